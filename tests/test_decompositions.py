"""Finer splits, components inside the data space, rotation, and regression of components."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm
from support import block, close, dummies, projector, sample, singular_values, ss

from cpca import CPCAError, cpca, trend


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_types_on_the_rows_agree_with_statsmodels(typ):
    df = sample(rows=120)
    theirs = anova_lm(smf.ols("y1 ~ C(g, Sum) * C(h, Sum) * x", df).fit(), typ=typ)
    theirs.index = theirs.index.str.replace(r"C\((\w), Sum\)", r"\1", regex=True)
    formula = "y1 ~ g * h * x"
    if typ == 1:  # patsy orders the terms by their numeric factors first
        theirs = anova_lm(smf.ols("y1 ~ g * h", df).fit())
        formula = "y1 ~ g * h"
    ours = cpca(formula, df).fit().anova(typ).droplevel("cols")
    close(ours.loc[theirs.index, "sum_sq"], theirs["sum_sq"])
    close(ours.loc[theirs.index, "F"], theirs["F"])


@pytest.mark.parametrize("typ", [2, 3])
def test_types_on_the_columns_mirror_those_on_the_rows(typ, df):
    z = block(df)
    rows = cpca("Z ~ g * h", df, center=False, context={"Z": z}).fit().anova(typ)
    cols = cpca("Z ~ 0 | g * h", columns=df, center=False, context={"Z": z.T}).fit().anova(typ)
    close(cols["sum_sq"], rows["sum_sq"])


def test_split_gives_a_line_for_each_column(df):
    res = cpca("y ~ g | H", df, context={"H": trend(3, range(5))}).fit()
    split = res.anova(split=True)
    assert list(split.loc["g"].index) == ["linear", "quadratic", "cubic", "Residual"]
    close(split.loc["g"].iloc[:3], cpca("y ~ g | 0 + trend(3)", df).fit().anova().loc["g"].iloc[:3])


def test_simultaneous_split_is_equation_31(df):
    res = cpca("y ~ g + x", df, row_metric="w").fit()
    k, z = np.diag(df.w), block(df)
    centre = np.eye(40) - projector(np.ones(40), k)
    x, y = centre @ dummies(df.g)[:, 1:], centre @ df[["x"]].to_numpy()
    q = np.eye(40) - projector(y, k)
    expected = x @ np.linalg.inv(x.T @ k @ q @ x) @ x.T @ k @ q @ z
    first, second = (res.part(term, typ="simultaneous") for term in ("g", "x"))
    close(first.matrix, expected)
    close(first.ss, ss(expected, k))
    close(first.components().singular_values, singular_values(np.sqrt(k) @ expected))
    close((first + second).matrix, res.part().matrix)
    close((first + second).ss, res.part().ss)
    assert abs(first.ss + second.ss - res.part().ss) > 0.1
    assert "not additive" in repr(res.anova("simultaneous"))
    assert res.anova("simultaneous")["F"].isna().all()


def test_oblique_columns_with_residual_rows(df):
    a, b = np.arange(5.0), np.array([1.0, 0, 2, 0, 5])
    res = cpca("y ~ x | 0 + a + b", df, context={"a": a, "b": b}).fit()
    resid = block(df) - projector(np.column_stack([np.ones(40), df.x])) @ block(df)
    expected = np.outer(np.linalg.lstsq(np.column_stack([a, b]), resid.T, rcond=None)[0][0], a)
    part = res.part("Residual", "a", typ="simultaneous")
    close(part.ss, ss(expected))
    close(part.components().scores @ part.components().loadings.T, expected)


def test_rao_guttman_and_lagrange(df):
    res, z = cpca("y ~ g", df).fit(), block(df) - block(df).mean(axis=0)
    g = dummies(df.g)[:, 1:] - dummies(df.g)[:, 1:].mean(axis=0)
    rao = res.rao()
    close(rao.matrix, z - z @ projector(z.T @ g))
    scores = rao.components().scores.to_numpy()
    assert scores.shape[1] == 3
    close(g.T @ scores, 0)
    close(projector(z) @ scores, scores)
    w = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 1]]).T
    close(res.guttman(w).matrix, projector(z @ w) @ z)
    close(res.guttman(w).proportion + res.guttman(w, residual=True).proportion, 1)
    a = df[["x", "z"]].to_numpy()
    reduced = res.lagrange(a, w)
    close(reduced.matrix, z - z @ w @ np.linalg.inv(a.T @ z @ w) @ a.T @ z)
    assert len(reduced.components()) == 5 - 2
    with pytest.raises(CPCAError, match="not offered"):
        rao.components(1).bootstrap(5)


@pytest.mark.parametrize("method", ["varimax", "quartimax", "promax", "oblimin"])
def test_everything_rotates_together(method, df):
    h = trend(3, range(5))
    before = cpca("y ~ g + x + z | H", df, context={"H": h}).fit().components(3)
    after = before.rotate(method)
    close(after.scores @ after.loadings.T, before.scores @ before.loadings.T)
    close(after.correlations, after.scores.cov())
    close(after.structure, (after.loadings @ after.scores.T) @ after.scores / 39)
    g = np.column_stack([dummies(df.g)[:, 1:], df.x, df.z])
    close((g - g.mean(axis=0)) @ after.g_weights, after.u)
    close(h.to_numpy() @ after.h_weights, after.v)
    close(after.g_loadings, np.corrcoef(g.T, after.scores.T)[:4, 4:])
    close(after.transform(df), after.scores)
    close(after.rotate(method).loadings, after.loadings)


def test_varimax_leaves_a_symmetric_stationary_point():
    f = np.random.default_rng(0).normal(size=(50, 2))
    f = np.linalg.qr(f - f.mean(axis=0))[0] * 7
    z = f @ np.array([[0.8, 0.8, 0.8, 0.8], [0.5, 0.5, -0.5, -0.5]])
    loadings = cpca("Z ~ 1", context={"Z": z}).fit().components(2).rotate().loadings
    assert np.abs(loadings.to_numpy()).min() < 0.25


def test_procrustes_recovers_a_known_rotation(df):
    two = cpca("y ~ 1", df).fit().components(2)
    target = two.loadings @ np.array([[0.6, 0.8], [0.8, -0.6]])
    close(two.rotate("procrustes", target=target.iloc[::-1]).loadings, target)


def test_regression_of_components_is_equation_37(df):
    two = cpca("y ~ g + x", df, weights="w").fit().components(2)
    t, k = np.column_stack([np.ones(40), df.z]), np.diag(df.w)
    expected = np.linalg.solve(t.T @ k @ t, t.T @ k @ two.u)
    close(two.regress("z").params, expected)
    close(two.regress(t).params, expected)
    close(
        two.regress("z").rsquared["PC1"],
        smf.wls("u ~ z", df.assign(u=two.u.PC1), weights=df.w).fit().rsquared,
    )
    design = pd.DataFrame({"factor": [0, 1.0, 1]}, index=["x", "g[T.b]", "g[T.c]"])
    close(two.regress(design, on="g_weights").params.iloc[0], two.g_weights.iloc[:2].mean())
