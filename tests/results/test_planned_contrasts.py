"""Each contrast is its score, analysed as one response."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests
from support import block, close, long_scores

from cpca import CPCAError, CPCAWarning, cpca

# More contrasts than they have dimensions, and none orthogonal to all the others.
CONTRASTS = {"y3 - y1": [-1, 0, 1, 0, 0], "y2 - y1": [-1, 1, 0, 0, 0], "late": [0, 0, -1, 0.5, 0.5]}


def fit(df, rows="g * h + x", **options):
    return cpca(f"y ~ {rows} | contrasts", df, context={"contrasts": CONTRASTS}, **options).fit()


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"col_metric": [1, 2, 3, 4, 5]}])
def test_the_tests_are_those_of_statsmodels_on_the_scores(df, typ, options):
    table = fit(df, "g + h + g:h + x", **options).planned_contrasts(typ)
    names = {"C(g, Sum)": "g", "C(h, Sum)": "h", "C(g, Sum):C(h, Sum)": "g:h"}
    for name, weights in CONTRASTS.items():
        scores = df.assign(score=block(df) @ weights)
        root = np.sqrt(df.w) if "weights" in options else 1
        ols = smf.wls("score ~ C(g, Sum) * C(h, Sum) + x", scores, weights=root**2).fit()
        terms = ["g", "h", "g:h", "x"] if typ > 1 else []
        expected = anova_lm(ols, typ=max(typ, 2)).rename(names)
        close(table.loc[name].loc[terms, ["F", "PR(>F)"]], expected.loc[terms, ["F", "PR(>F)"]])
        if typ == 1:
            first = smf.wls("score ~ g", scores, weights=root**2).fit()
            close(table.loc[(name, "g"), "F"], first.mse_model / ols.scale)
        if typ == 3:
            ours = table.loc[name].loc[["Intercept", "x", "h"]]
            theirs = ["Intercept", "x", "C(h, Sum)[S.u]"]
            close(ours["estimate"], ols.params[theirs] * [1, 1, -2])
            close(ours["se"], ols.bse[theirs] * [1, 1, 2])
    close(stats.f.sf(table["F"], table["df_num"], table["df_den"]), table["PR(>F)"])


def test_two_groups_give_the_t_test_of_the_change(df):
    table = fit(df, "h").planned_contrasts()
    change = df.y3 - df.y1
    test = stats.ttest_ind(change[df.h == "v"], change[df.h == "u"])
    line = table.loc[("y3 - y1", "h")]
    close([line["estimate"] / line["se"], line["PR(>F)"]], [test.statistic, test.pvalue])
    close(table.loc[("y3 - y1", "Intercept"), "estimate"], change.mean())
    assert table.attrs["coefficients"]["h"] == "h[T.v]"
    assert list(table.attrs["weights"]["late"].values()) == CONTRASTS["late"]


@pytest.mark.parametrize("adjust, method", [("holm", "holm"), ("fdr", "fdr_bh")])
def test_the_contrasts_of_a_term_are_a_family(df, adjust, method):
    table = fit(df).planned_contrasts(adjust=adjust).xs("g", level="term")
    close(table["p_adj"], multipletests(table["PR(>F)"], method=method)[1])


def test_under_error_a_contrast_has_the_tests_of_its_score():
    wide = long_scores().pivot(index=["id", "treatment", "phase"], columns="hour", values="y")
    wide = wide.add_prefix("y").reset_index()
    rows = "treatment * phase + Error(id/phase)"
    ours = fit(wide, rows).planned_contrasts().loc["y3 - y1"].drop("Intercept")
    alone = cpca(f"{{y3 - y1}} ~ {rows}", wide).fit().effect_table()
    columns = ["df_num_corrected", "df_den_corrected", "F", "PR(>F)"]
    close(ours[["df_num", "df_den", "F", "PR(>F)"]], alone[columns])


def test_a_coded_variable_has_the_contrast_of_its_coefficient(growth):
    ages = pd.DataFrame({"age": [8.0, 10, 12, 14]})
    slopes = np.polyfit(ages.age, block(growth, "distance").T, 1)[0]
    table = cpca("distance ~ sex | age", growth, ages).fit().planned_contrasts()
    close(table.loc[("age", "Intercept"), "estimate"], slopes.mean())
    table = cpca("distance ~ sex | response", growth).fit().planned_contrasts()
    gain = (growth.distance14 - growth.distance8).mean()
    close(table.loc[("response[T.distance14]", "Intercept"), "estimate"], gain)


def test_the_main_effect_stays_beside_contrasts(df):
    res = fit(df, "g")
    expected = smf.ols("mean ~ g", df.assign(mean=block(df).mean(axis=1))).fit()
    close(res.effect_table().loc["g", ["F", "PR(>F)"]], [expected.fvalue, expected.f_pvalue])
    close(res.part("g (mean)").ss, 5 * expected.ess)


def test_contrasts_as_terms_warn_where_they_are_adjusted_for_each_other(df):
    columns = pd.DataFrame({"a": CONTRASTS["y2 - y1"], "b": CONTRASTS["y3 - y1"]})
    res = cpca("y ~ g | a + b", df, columns).fit()
    for table in (res.anova, res.effect_table):
        with pytest.warns(CPCAWarning, match=r"planned_contrasts\(\)"):
            table()
    expected = smf.ols("I(y3 - y1) ~ g", df).fit().fvalue
    close(res.planned_contrasts().loc[("b", "g"), "F"], expected)


def test_without_contrasts_the_message_shows_how_to_give_them(df):
    with pytest.raises(CPCAError, match=r"group \| contrasts"):
        cpca("y ~ g", df).fit().planned_contrasts()
