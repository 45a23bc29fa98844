"""Error() strata, against aov, afex and explicit projectors."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from support import STRATA, block, close, dummies, long_scores, projector, singular_values, ss

from cpca import CPCAError, CPCAWarning, ca, cpca, gmanova, latent, mca

PLOTS = pd.DataFrame(STRATA["plots"]).assign(plot=lambda d: d.B + d.V)
GAPS = PLOTS.drop(np.array(STRATA["dropped"]) - 1)


def lines(res, typ=1):
    return res.anova(typ).droplevel("cols")


def of_aov(name):
    table = pd.DataFrame(STRATA[name])
    errors = ("Error(" + table.stratum + ")").replace("Error(Within)", "Residual")
    return table.assign(error=errors).set_index(table.term.where(table.term != "Residuals", errors))


def test_a_split_plot_agrees_with_aov():
    ours, theirs = lines(cpca("y1 ~ V * N + Error(B/V)", PLOTS).fit()), of_aov("split_plot")
    assert list(ours.index) == ["Intercept", *theirs.index, "Total"]
    for column, name in (("df", "df"), ("sum_sq", "sum_sq"), ("F", "F"), ("PR(>F)", "p")):
        close(ours.loc[theirs.index, column], theirs[name])
    assert list(ours.error[["V", "N", "V:N", "Residual"]]) == ["Error(B:V)", *["Residual"] * 2, ""]


def test_multivariate_tests_agree_with_manova():
    table = cpca("y ~ V * N + Error(B/V)", PLOTS).fit().mv_test().xs("Wilks", level="statistic")
    close(table.iloc[1:, :5], np.array(STRATA["split_plot_wilks"])[:, 1:])


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_crossed_strata_agree_with_aov_and_afex(typ):
    formula = "y ~ treatment * gender * phase * hour + Error(id/(phase * hour))"
    res = cpca(formula, long_scores()).fit()
    theirs = of_aov("crossed") if typ == 1 else pd.DataFrame(STRATA[f"afex{typ}"]).set_index("term")
    theirs = theirs.dropna().rename({"(Intercept)": "Intercept"})
    ours = lines(res, typ).loc[theirs.index]
    close(ours["F"] / theirs["F"], 1, 1e-8)
    close(ours["PR(>F)"], theirs["p"], 1e-8)
    assert res.part("Error(id:hour:phase)").ss == res.part("Residual").ss > 0


def test_missing_visits_give_the_within_stratum_of_aov_and_lose_nothing():
    res = cpca("y1 ~ N * V + Error(plot)", GAPS).fit()
    ours, theirs = lines(res).rename({"N:V": "V:N"}), of_aov("with_gaps").iloc[-3:]
    close(ours.loc[theirs.index, ["df", "sum_sq", "F"]], theirs[["df", "sum_sq", "F"]])
    close(ours.sum_sq.iloc[1:-1].sum(), res.total_ss)
    assert res.nobs == len(GAPS) and "unbalanced" in str(res.summary())


def test_an_unbalanced_term_is_tested_by_hendersons_method():
    y, units = GAPS[["y1"]].to_numpy(), dummies(GAPS["plot"])
    N, both, cells = dummies(GAPS.N), dummies(GAPS.V), dummies(GAPS.V + GAPS.N)
    whole = projector(np.c_[cells, units])
    spaces = [projector(np.c_[N, both]) - projector(N), whole - projector(cells)]
    spaces.append(np.eye(len(y)) - whole)
    top, between, within = (ss(p @ y) / np.trace(p) for p in spaces)
    k = [ss(p @ units) / np.trace(p) for p in spaces[:2]]
    shares = np.array([k[0] / k[1] * between, (1 - k[0] / k[1]) * within])
    V = (between - within) / k[1] * units @ units.T + within * np.eye(len(y))
    dfs = [np.trace(p @ V) ** 2 / np.trace(p @ V @ p @ V) for p in spaces]
    f, df = top / shares.sum(), shares.sum() ** 2 / np.sum(shares**2 / dfs[1:])
    ours = lines(cpca("y1 ~ V * N + Error(plot)", GAPS).fit())
    close(ours.loc["V", ["F", "PR(>F)"]], [f, stats.f.sf(f, dfs[0], df)])


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_an_effect_within_units_never_reaches_a_test_between_them(typ):
    def tests(data):
        res = cpca("y ~ V * N + Error(plot)", data).fit()
        permuted = res.permutation_test(typ=typ, permutations=49, seed=1)
        found = [table.loc["V", ["F", "PR(>F)"]] for table in (res.anova(typ), res.mv_test(typ))]
        close(permuted.F["V"], found[0].F)
        return np.vstack([*found, permuted.loc["V", ["F", "PR(>F)"]]])

    shifted = GAPS.assign(y1=GAPS.y1 + 50 * (GAPS.N == "n1"), y2=GAPS.y2 - 9 * (GAPS.N == "n3"))
    close(tests(shifted), tests(GAPS))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_error_lines_are_parts_with_components(storage):
    y = block(PLOTS)
    res = cpca("Z ~ V + Error(plot) | trend(1)", PLOTS, context={"Z": storage(y)}).fit()
    between = (projector(dummies(PLOTS["plot"])) - projector(dummies(PLOTS.V))) @ y
    close(res.part("Error(plot)", "Total").matrix, between)
    close(res.components(2, "Error(plot)", "Total").singular_values, singular_values(between)[:2])
    trend = projector([-1, 0, 1])
    f = ss(res.part("V", "linear").matrix.to_numpy()) / 2 / (ss(between @ trend) / 15)
    close(res.anova().F["V", "linear"], f)


def test_error_changes_no_fit():
    data = GAPS.assign(y2=GAPS.y2.mask(np.arange(len(GAPS)) % 9 == 0))
    for options in ({"col_metric": "residual"}, {"scale": True}):
        plain, ours = (cpca(f"y ~ V + N{e}", data, **options).fit() for e in ("", "+ Error(plot)"))
        for name in ("params", "fittedvalues", "resid", "rsquared", "rsquared_adj"):
            close(getattr(ours, name), getattr(plain, name))
        for name in ("loadings", "g_weights", "wa_scores"):
            close(getattr(ours.components(2), name), getattr(plain.components(2), name))
        new = pd.DataFrame({"V": ["v1"], "N": ["n2"]})
        close(ours.components(2).transform(new), plain.components(2).transform(new))


def test_new_rows_need_their_unit_only_where_the_part_does():
    res = cpca("y ~ V + N + Error(plot)", GAPS).fit()
    for rows in ("N", "Error(plot)", "Residual"):
        one = res.components(1, rows)
        close(one.transform(GAPS.iloc[5:9]), one.scores.iloc[5:9])
        with pytest.raises(CPCAError, match="own Error.. units.*'new'"):
            one.transform(GAPS.assign(plot="new"))
    partial = cpca("y ~ N + Condition(plot)", GAPS).fit().components(1)
    close(res.components(1, "N").g_weights.loc[partial.g_weights.index], partial.g_weights)


def test_counts_and_items_have_strata():
    counts = np.round(np.exp(block(PLOTS) / 3) * 5)
    for method, z in ((ca, counts), (mca, block(PLOTS) > 0.5)):
        ours = lines(method("z ~ V + N + Error(plot)", PLOTS, context={"z": z}).fit())
        partial = lines(method("z ~ N + Condition(plot)", PLOTS, context={"z": z}).fit())
        close(ours.loc["N", ["sum_sq", "F"]], partial.loc["N", ["sum_sq", "F"]])
        close(ours.sum_sq[["V", "Error(plot)"]].sum(), partial.sum_sq["Condition(plot)"])
        assert ours.error["V"] == "Error(plot)"


def test_units_are_factors_in_any_order_and_are_not_swept_in():
    expected = lines(cpca("y ~ V + N + Error(B/V)", PLOTS).fit())["F"]
    data = PLOTS.assign(B=PLOTS.B.str[1:].astype(int), plot=pd.factorize(PLOTS["plot"])[0])
    for design in (
        "V + N + Error(plot + B)",
        "N + Error(B) + V + Error(plot)",
        ". + Error(B/plot)",
    ):
        close(lines(cpca(f"y ~ {design}", data).fit())["F"], expected)
    assert cpca("y ~ V + Error(B)", data.assign(B=data.B.mask(data.index < 2))).fit().nobs == 70


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("V + Error(plot:N)", "single row"),
        ("V + Error(plot + B:V)", "same units"),
        ("V + Error(plot/N)", "named only in Error"),
        ("V + Condition(subject)", "only a slope"),
        ("plot + Error(plot)", "no df"),
        ("V:N + Error(plot)", "2 df of 'V:N' lie between"),
    ],
)
def test_strata_that_cannot_serve_are_announced(design, message):
    with pytest.warns(CPCAWarning, match=message):
        cpca(f"y ~ {design}", PLOTS.assign(t=PLOTS.index % 4, subject=PLOTS.index // 4)).fit()


def test_a_term_that_hides_an_effect_within_unbalanced_units_is_announced():
    assert lines(cpca("y ~ V/N + Error(plot)", PLOTS).fit()).error["V"] == "Error(plot)"
    with pytest.warns(CPCAWarning, match="holds the effect of 'N'"):
        cpca("y ~ V/N + Error(plot)", GAPS).fit()


def test_terms_that_carry_the_mean_are_not_freed_of_later_ones():
    ours = lines(cpca("y ~ 0 + V + N + Error(plot)", PLOTS, center=False).fit())
    close(ours.F["V"], ours.mean_sq["V"] / ours.mean_sq["Error(plot)"])


def test_error_is_refused_where_it_has_no_meaning():
    for call, message in (
        (lambda: cpca("y ~ V:Error(B)", PLOTS), "term of its own"),
        (lambda: cpca("y ~ V + Error()", PLOTS), "must name the units"),
        (lambda: cpca("y ~ V | Error(B)", PLOTS), "row design"),
        (lambda: cpca("y ~ V + Error(B)", dd.from_pandas(PLOTS, 2)), "Dask"),
        (lambda: gmanova("y ~ V + Error(B) | trend(1)", PLOTS), "takes no Error"),
        (lambda: latent("y ~ V + Error(B)", PLOTS), "takes no Error"),
    ):
        with pytest.raises(CPCAError, match=message):
            call()
