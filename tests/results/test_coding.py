"""Tables whose lines must mean what their labels say, whatever the coding."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import block, close, dummies, projector, ss

from cpca import CPCAError, CPCAWarning, cpca, datasets, gmanova, mca, pls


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


def test_what_is_not_estimable_has_no_p_value(df):
    with pytest.warns(CPCAWarning, match="Aliased"):
        res = gmanova("y ~ G + x | trend(1)", df, context={"G": dummies(df.g)}).fit()
    assert res.pvalues.drop("x").isna().all(axis=None) and "not estimable" in str(res.summary())
    close(res.pvalues.loc["x"], gmanova("y ~ g + x | trend(1)", df).fit().pvalues.loc["x"])


def test_regress_reads_the_whole_formula_language(df):
    two = cpca("y ~ 1", df).fit().components(2)
    d = df.assign(u=two.u.PC1)
    full, partial = (smf.ols(f"u ~ {right}", d).fit().rsquared for right in ("g + x", "g"))
    close(two.regress("x + Condition(g)").rsquared.PC1, full - partial)
    close(two.regress(". - h - z - w").rsquared.PC1, full)
    close(two.regress("0 + g + x").rsquared.PC1, full)
    trend = smf.ols("v ~ t", pd.DataFrame({"v": two.v.PC1, "t": range(5)})).fit().rsquared
    close(two.regress("trend(1)", on="v").rsquared.PC1, trend)
    close(two.regress(np.c_[np.ones(5), range(5)], on="v").rsquared.PC1, trend)
    with pytest.raises(CPCAError, match="only the right side"):
        two.regress("u ~ x")


@pytest.mark.parametrize("method", ["varimax", "quartimax", "promax", "oblimin"])
def test_every_rotation_works_in_the_metric(method, doubs):
    formula = "dfs + alt + slo + flo + pH + har + pho + nit + amm + oxy + bdo ~ 1"
    fits = cpca(formula, doubs, col_metric="blocks"), cpca(formula, doubs, scale=True)
    close(*(model.fit().components(3).rotate(method).ss for model in fits), 1e-6)


def test_lagrange_and_guttman_with_repeats_and_extreme_units(df):
    f, a, b = np.arange(40) % 3 + 1, df[["x", "z"]].to_numpy(), np.eye(5)[:, :2]
    z = block(df).repeat(f, axis=0)
    z, every = z - z.mean(axis=0), a.repeat(f, axis=0)
    expected = z - z @ b @ np.linalg.solve(every.T @ z @ b, every.T @ z)
    close(cpca("y ~ 1", df, freq_weights=f).fit().lagrange(a, b).ss, ss(expected))
    shares = [
        cpca("y ~ 1", df.assign(y1=df.y1 * u)).fit().guttman(b[:, 0]).matrix.y2 for u in (1e-14, 1)
    ]
    close(*shares)


def test_a_response_that_is_constant_in_one_fold_or_sample(df):
    def answers(unit):
        d = df.assign(y5=(df.index == 5) * unit)
        res = cpca("y ~ x + z", d, scale=True).fit()
        boot = res.components(1).bootstrap(20, seed=0)
        assert boot.failed == 0
        partial = pls("y ~ x + z", d, scale=True).fit()
        return res.cross_validate(2, seed=1).press, boot.se, partial.cross_validate(seed=1).press

    for first, second in zip(answers(1.0), answers(1e6), strict=True):
        close(first, second)


def test_supplementary_columns_by_name(df):
    df["k"] = np.digitize(df.x, [-0.5, 0.5]) * 1.0
    df.loc[0, ["g", "k"]] = ["dropped", np.nan]
    two = mca("h + k + {z > 0} ~ 1", df).fit().components(2)
    expected = two.scores.groupby(df.g).mean()
    for new in ("g", ["g"], df.g, df[["g"]].iloc[::-1]):
        close(two.supplementary_cols(new), expected)
