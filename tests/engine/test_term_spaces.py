"""Types of sums of squares, split lines and commonality."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from support import block, close, dummies, projector, sample, singular_values, ss

from cpca import CPCAError, CPCAWarning, cpca, datasets, trend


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


@pytest.mark.parametrize("center", [True, False])
def test_an_interaction_in_commonality_spans_its_cells(center, df):
    z = block(df) - block(df).mean(axis=0)
    g, h, cells = (ss(projector(dummies(v)) @ z) for v in (df.g, df.h, df.g + df.h))
    additive = ss(projector(np.c_[dummies(df.g), dummies(df.h)]) @ z)
    for d in (df, df.replace({"a": "z", "u": "z"})):
        table = cpca("y ~ g * h", d, center=center).fit().commonality().sum_sq
        close(table[["g", "h", "g:h"]], [0, 0, cells - additive])
        close(table["g & h & g:h"], g + h - additive)
        close(table.sum(), ss(z if center else block(df)))


def test_a_term_that_leans_on_another_is_not_taken_alone(df):
    res = cpca("y ~ 0 + g + h", df, center=False).fit()
    for call in (res.commonality, lambda: res.anova(2), lambda: res.rao("h")):
        with pytest.raises(CPCAError, match="reference levels"):
            call()
    recoded = [cpca("y ~ g * h", d).fit().rao("g:h").ss for d in (df, df.replace({"a": "z"}))]
    close(*recoded)


def test_a_split_line_tests_the_contrast_that_names_it(growth):
    res = cpca("distance ~ 1 | C(age)", datasets.load("growth_long"), subject="subject").fit()
    with pytest.warns(CPCAWarning, match="do not add up"):
        table = res.anova(split=True).loc["Intercept"]
    for age in (10, 12, 14):
        paired = stats.ttest_rel(growth[f"distance{age}"], growth.distance8)
        close(table.loc[f"C(age)[T.{age}]", ["F", "PR(>F)"]], [paired.statistic**2, paired.pvalue])
    steps = np.array([[1, -1, 0, 0], [0, 1, -1, 0]]).T
    with pytest.warns(CPCAWarning, match="adds to those before it"):
        cpca("distance ~ sex | H", growth, context={"H": steps}).fit().anova(split=True)


@pytest.mark.parametrize("design", ["0 + g * h", "0 + h * g", "C(g, Sum) * C(h, Helmert)"])
def test_type_3_adjusts_the_intercept_however_it_is_coded(df, design):
    def table(rows):
        return cpca(f"y ~ {rows} | trend(1)", df).fit().anova(typ=3)

    close(table(design).loc["Intercept"], table("g * h").loc["Intercept"])
    close(np.sort(table(design).sum_sq), np.sort(table("g * h").sum_sq))


def test_type_3_says_when_an_empty_cell_defeats_it(df):
    with pytest.warns(CPCAWarning, match="Aliased"):
        res = cpca("y ~ g * h", df[(df.g != df.g.iloc[0]) | (df.h != df.h.iloc[0])]).fit()
    with pytest.warns(CPCAWarning, match="Type 3 leaves"):
        res.anova(typ=3)
