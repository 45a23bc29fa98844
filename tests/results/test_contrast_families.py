"""Tukey's and Dunnett's adjustments, polynomials and interaction contrasts, against emmeans."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import STRATA, close, long_scores, sample

from cpca import CPCAError, CPCAWarning, cpca, datasets, gmanova
from cpca.inference.parametric.largest_t import of_all_pairs, of_correlated

R = json.loads((Path(__file__).parents[1] / "reference" / "contrasts.json").read_text())
STUDY = pd.DataFrame(R["study"])
PLOTS = pd.DataFrame(STRATA["plots"])
# Cells of two to four rows differ in spread, and R does not say so.
despite_spread = pytest.mark.filterwarnings("ignore:.*may be much too small")


@pytest.fixture(scope="module", params=["wide", "long"])
def scores(request):
    if request.param == "long":
        return cpca("y ~ treatment * gender | phase * hour", long_scores(), subject="id").fit()
    tables = datasets.load("obrien_kaiser"), datasets.load("obrien_kaiser_columns")
    return cpca(". ~ treatment * gender | phase * hour", *tables).fit()


def agrees(ours, name, tol=1e-8):
    """R finds Tukey's quantile to 1e-4 only, and simulates the p and the quantile of "mvt"."""
    theirs = pd.DataFrame(R[name])
    for column in ("estimate", "se", "df", "t"):
        close(ours[column], theirs[column], tol)
    limits = ["lower", "upper"]
    if "dunnett" in name:
        np.testing.assert_allclose(ours["p_adj"], theirs["p_exact"], rtol=0, atol=3e-5)
        np.testing.assert_allclose(ours["p_adj"], theirs["p_adj"], rtol=0, atol=3e-3)
        close(ours[limits], theirs[limits], 1e-2)
    else:
        np.testing.assert_allclose(ours["p_adj"], theirs["p_adj"], rtol=0, atol=max(tol, 1e-6))
        close(ours[limits], theirs[limits], max(tol, 1e-6))


def visits(seed=0, sizes=(7, 13), times=3):
    rng = np.random.default_rng(seed)
    group = np.repeat(list("ab"), sizes)
    values = rng.normal(size=(len(group), times)) + rng.normal(size=(len(group), 1))
    cells = [(i, g, f"t{t + 1}") for i, g in enumerate(group) for t in range(times)]
    return pd.DataFrame(cells, columns=["id", "group", "time"]).assign(y=values.ravel()), values


def test_tukey_agrees_with_emmeans(scores):
    agrees(scores.contrasts("treatment", "phase", adjust="tukey"), "tukey_between")
    agrees(scores.contrasts("hour", "gender", adjust="tukey"), "tukey_within")
    agrees(scores.contrasts(["treatment", "phase"], adjust="tukey"), "tukey_cells")


@despite_spread
def test_dunnett_agrees_with_emmeans(scores):
    def dunnett(factor, reference, **options):
        return scores.contrasts(factor, reference=reference, adjust="dunnett", **options)

    agrees(dunnett("treatment", "control"), "dunnett_between")
    agrees(dunnett("hour", 1), "dunnett_within")
    agrees(dunnett(["gender", "phase"], "F pre"), "dunnett_cells")
    controls = {"treatment": "control", "phase": "pre"}
    agrees(dunnett(list(controls), controls, interaction="reference"), "dunnett_products")
    pd.testing.assert_frame_equal(dunnett("hour", 1), dunnett("hour", 1), check_exact=True)


@despite_spread
def test_polynomials_and_products_agree_with_emmeans(scores):
    agrees(scores.contrasts("hour", "treatment", coefficients="poly", adjust="none"), "poly")
    products = scores.contrasts(["treatment", "phase"], "gender", interaction="pairwise")
    agrees(products, "products")
    assert products.index.names == ["gender", "treatment", "phase"]
    assert products.index[1] == ("F", "control - A", "pre - fup")
    kinds = ["pairwise", "reference", "poly"]
    trends = scores.contrasts(
        ["phase", "treatment", "hour"], interaction=kinds, reference="control", adjust="none"
    )
    agrees(trends, "trends")


def test_error_strata_agree_with_emmeans():
    res = cpca("y1 ~ V * N + Error(B/V)", PLOTS).fit()
    agrees(res.contrasts(["V", "N"], adjust="tukey"), "strata_tukey")
    agrees(res.contrasts("N", reference="n1", adjust="dunnett"), "strata_dunnett")
    products = res.contrasts(["V", "N"], interaction=["pairwise", "poly"], adjust="none")
    agrees(products, "strata_products")


@despite_spread
def test_a_covariate_and_unequal_doses_agree_with_emmeans():
    res = cpca("y ~ a * b * C(dose) + x", STUDY).fit()
    agrees(res.contrasts("dose", reference=0, adjust="dunnett"), "plain_dunnett")
    agrees(res.contrasts("dose", "a", coefficients="poly", adjust="none"), "plain_poly")


def test_a_mixed_model_agrees_with_emmeans():
    res = cpca("z ~ a * C(dose) + x + (1 | unit)", STUDY).fit()
    agrees(res.contrasts("dose", "a", adjust="tukey"), "mixed_tukey", 1e-6)
    agrees(res.contrasts("dose", reference=0, adjust="dunnett"), "mixed_dunnett", 1e-6)
    kinds = ["pairwise", "reference"]
    products = res.contrasts(["a", "dose"], interaction=kinds, reference=0, adjust="none")
    agrees(products, "mixed_products", 1e-6)


@pytest.mark.parametrize("size", range(2, 13))
def test_polynomials_have_emmeans_weights(size):
    data = pd.DataFrame({"g": np.tile(np.arange(size) / 10, 2), "y": np.cos(np.arange(2 * size))})
    weights = cpca("y ~ C(g)", data).fit().contrasts("g", coefficients="poly").attrs["weights"]
    assert [list(one.values()) for one in weights.values()] == R["weights"][size - 2]


def test_polynomials_follow_numbers_and_dates_in_any_order():
    def linear(dose):
        res = cpca("y ~ C(dose)", STUDY.assign(dose=dose)).fit()
        return res.contrasts("dose", coefficients="poly").loc["linear", "t"]

    expected = linear(STUDY.dose)
    close(linear(pd.Categorical(STUDY.dose, [3, 0, 10, 1])), expected)
    close(linear(pd.Timestamp("2020-01-01") + pd.to_timedelta(STUDY.dose, "D")), expected)
    ranks = STUDY.dose.rank(method="dense")
    close(linear(pd.Categorical(ranks, [2, 4, 1, 3])), linear(ranks))
    with pytest.warns(CPCAWarning, match="equal steps"):
        linear(STUDY.dose.astype(str) + " mg")


@pytest.mark.parametrize("equal_var", [True, False])
def test_a_group_by_time_contrast_is_the_t_test_of_the_changes(equal_var):
    data, values = visits(times=2)
    change = values[:, 1] - values[:, 0]
    expected = stats.ttest_ind(change[7:], change[:7], equal_var=equal_var)
    wide = cpca("y ~ group | time", data, subject="id").fit()
    long = cpca("y ~ group * time + Error(id)", data).fit()
    for res in (wide, long):
        for options in ({"coefficients": {"both": [1, -1, -1, 1]}}, {"interaction": "pairwise"}):
            line = res.contrasts(["group", "time"], equal_var=equal_var, **options).iloc[0]
            close(line[["t", "df", "p_adj"]], [expected.statistic, expected.df, expected.pvalue])


@pytest.mark.parametrize("equal_var", [True, False])
@pytest.mark.parametrize("factors", [["group", "time"], ["time", "group"]])
def test_cells_mean_the_same_in_long_and_in_wide_data(factors, equal_var):
    data, _ = visits()
    wide = cpca("y ~ group | time", data, subject="id").fit()
    long = cpca("y ~ group * time + Error(id)", data).fit()
    weights = {"any": [3, -1, 0, 2, -5, 1]}
    for options in ({}, {"coefficients": weights}, {"interaction": "pairwise"}):
        first, second = (r.contrasts(factors, equal_var=equal_var, **options) for r in (wide, long))
        assert first.index.equals(second.index)
        columns = ["estimate"] if equal_var else ["estimate", "se", "df", "p_adj"]
        close(first[columns], second[columns])


def test_two_groups_at_two_times_get_welchs_test():
    data, values = visits()
    res = cpca("y ~ group | time", data, subject="id").fit()
    line = res.contrasts(["group", "time"], equal_var=False).loc["a t1 - b t3"]
    expected = stats.ttest_ind(values[:7, 0], values[7:, 2], equal_var=False)
    close(line[["t", "df"]], [expected.statistic, expected.df])


def test_cells_of_both_designs_beside_error_strata():
    res = cpca("y1 + y2 ~ V * N + Error(B/V) | response", PLOTS).fit()
    # The first variety on y1 less the second on y2: the blocks count only by their y1 - y2.
    line = res.contrasts(["V", "response"]).iloc[2]
    means = PLOTS.groupby(["B", "V"])[["y1", "y2"]].mean().to_numpy().reshape(-1, 3, 2)
    blocks = means.mean(axis=1, keepdims=True)
    left = (means - blocks - means.mean(axis=0) + blocks.mean(axis=0)).reshape(-1, 2)
    count = len(means)
    of_plots = left.T @ left / (2 * (count - 1))
    of_blocks = np.cov(blocks[:, 0].T) - of_plots / 3
    variance = (np.trace(of_plots) + of_blocks @ [1, -1] @ [1, -1]) / count
    close(line[["estimate", "se"]], [np.mean(means[:, 0, 0] - means[:, 1, 1]), np.sqrt(variance)])


def test_one_factor_agrees_with_scipy_and_with_games_and_howell(df):
    res = cpca("y1 ~ g", df).fit()
    groups = [df.y1[df.g == level].to_numpy() for level in "abc"]
    pairs = np.triu_indices(3, 1)
    theirs = stats.tukey_hsd(*groups)
    ours = res.contrasts("g", adjust="tukey")
    close(ours["p_adj"], theirs.pvalue[pairs], 1e-7)
    close(ours["lower"], theirs.confidence_interval().low[pairs], 1e-7)
    welch = [stats.ttest_ind(*two, equal_var=False) for two in combinations(groups, 2)]
    expected = [stats.studentized_range.sf(abs(w.statistic) * 2**0.5, 3, w.df) for w in welch]
    close(res.contrasts("g", adjust="tukey", equal_var=False)["p_adj"], expected, 1e-7)


def test_dunnett_takes_each_groups_own_variance():
    sizes = np.array([6, 9, 12, 20])
    rng = np.random.default_rng(3)
    groups = [rng.normal(0, sd, size) for sd, size in zip([3, 1, 2, 1], sizes, strict=True)]
    data = pd.DataFrame({"g": np.repeat(list("abcd"), sizes), "y": np.concatenate(groups)})
    ours = (
        cpca("y ~ g", data).fit().contrasts("g", reference="a", adjust="dunnett", equal_var=False)
    )
    variances = np.array([group.var(ddof=1) for group in groups]) / sizes
    covariances = variances[0] + np.diag(variances[1:])
    se = np.sqrt(np.diag(covariances))
    for _, line in ours.iterrows():
        t = stats.multivariate_t(shape=covariances / np.outer(se, se), df=line["df"])
        limits = np.full(3, abs(line["t"]))
        within = t.cdf(limits, lower_limit=-limits, maxpts=20_000, random_state=0)
        assert line["p_adj"] == pytest.approx(1 - within, abs=3e-4)


OPTIONS = [
    {"adjust": "tukey"},
    {"adjust": "dunnett", "reference": "a u"},
    {"interaction": ["poly", "pairwise"]},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_each_response_with_gaps_is_as_if_fitted_alone(options):
    data = sample(1, 60, 2)
    data.loc[:8, "y1"] = np.nan
    res = cpca("y ~ g * h", data, missing="available").fit()
    table = res.contrasts(["g", "h"], **options)
    for name in ("y1", "y2"):
        alone = cpca(f"{name} ~ g * h", data.dropna(subset=name)).fit()
        close(table.xs(name, level="response"), alone.contrasts(["g", "h"], **options), 1e-7)


def test_growth_curves(growth):
    free = gmanova("distance ~ sex | response", growth).fit()
    plain = cpca("distance ~ sex | response", growth).fit()
    for options in ({"adjust": "tukey"}, {"interaction": ["pairwise", "poly"]}):
        factors = ["sex", "response"]
        close(free.contrasts(factors, **options), plain.contrasts(factors, **options), 1e-7)
    line = gmanova("distance ~ sex | trend(1)", growth).fit()
    # On a straight line all the comparisons with the first age are one test.
    table = line.contrasts("response", reference="distance8", adjust="dunnett")
    np.testing.assert_allclose(table["p_adj"], table["PR(>|t|)"], rtol=1e-3)
    with pytest.warns(CPCAWarning, match="fixes some of these contrasts at 0"):
        table = line.contrasts(["sex", "response"], interaction=["pairwise", "poly"])
    assert table["t"].isna().tolist() == [False, True, True]
    close(table["p_adj"].iloc[0], line.pvalues.iloc[1, 1])


def test_what_the_model_fixes_at_zero_has_no_test():
    with pytest.warns(CPCAWarning, match="fixes some of these contrasts at 0"):
        table = cpca("y ~ a + dose", STUDY).fit().contrasts("dose", coefficients="poly")
    assert table["t"].isna().tolist() == [False, True, True]
    for formula in ("y ~ a + b + C(dose) + x", "z ~ a + C(dose) + (1 | unit)"):
        with pytest.warns(CPCAWarning, match="fixes some of these contrasts at 0"):
            table = cpca(formula, STUDY).fit().contrasts(["a", "dose"], interaction="poly")
        assert table["t"].isna().all() and not table["estimate"].any()


@despite_spread
@pytest.mark.parametrize("options", OPTIONS[:2])
def test_an_empty_cell_is_no_member_of_the_family(df, options):
    data = df[(df.g != "c") | (df.h != "v")]
    with pytest.warns(CPCAWarning, match="Aliased|not estimable"):
        table = cpca("y1 ~ g * h", data).fit().contrasts(["g", "h"], **options)
    cells = cpca("y1 ~ cell", data.assign(cell=data.g + " " + data.h)).fit()
    close(table.dropna(), cells.contrasts("cell", **options), 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_an_interval_ends_where_its_test_turns(seed):
    res = cpca("y ~ g * h + x", sample(seed, 90, 2)).fit()
    for options in OPTIONS[:2]:
        options = options | {"equal_var": False}
        table = res.contrasts(["g", "h"], **options)
        size = len(table) / 2
        assert (table["p_adj"] >= table["PR(>|t|)"]).all()
        assert (table["p_adj"] <= size * table["PR(>|t|)"] * (1 + 1e-12)).all()
        line = (table["p_adj"] - 0.1).abs().idxmin()
        at_p = res.contrasts(["g", "h"], alpha=table.loc[line, "p_adj"], **options).loc[line]
        assert at_p[["lower", "upper"]].abs().min() < 1e-6 * at_p["se"]


@pytest.mark.parametrize("count", [3, 12, 200])
def test_the_studentised_range_agrees_with_scipy(count):
    t, df = np.meshgrid([0.5, 2.5, 4, 9], [1, 3.7, 400])
    expected = stats.studentized_range.sf(t * 2**0.5, count, df)
    np.testing.assert_allclose(of_all_pairs(count).tail(t, df), expected, rtol=0, atol=1e-7)


def test_the_multivariate_t_of_all_pairs_is_the_studentised_range():
    pairs = np.array([a - b for a, b in combinations(np.eye(4), 2)])
    t, df = np.meshgrid([0.5, 2.5, 4, 12], [4.0, 400])
    expected = of_all_pairs(4).tail(t, df)
    np.testing.assert_allclose(of_correlated(pairs @ pairs.T / 2).tail(t, df), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("factor", "options", "message"),
    [
        ("a", {"adjust": "tukey", "reference": "a1"}, "adjust='dunnett'"),
        ("a", {"adjust": "tukey", "coefficients": "poly"}, "adjust='holm'"),
        (["a", "b"], {"adjust": "tukey", "interaction": "pairwise"}, "adjust='holm'"),
        ("a", {"adjust": "dunnett"}, "reference='a1'"),
        ("a", {"adjust": "dunnett", "coefficients": {"c": [1, -1, 0]}}, "adjust='holm'"),
        ("a", {"coefficients": "helmert"}, "'poly'"),
        (["a", "b"], {"coefficients": "poly"}, "interaction='poly'"),
        (["a", "b"], {"interaction": True}, "interaction='pairwise'"),
        (["a", "b"], {"interaction": ["poly"]}, "an entry for each of 'a', 'b'"),
        (["a", "b"], {"interaction": "trt.vs.ctrl"}, "'reference'"),
        (["a", "b"], {"interaction": "reference"}, "reference={'a': 'a1', 'b': 'b1'}"),
        (["a", "b"], {"interaction": "poly", "reference": "a1"}, "No factor"),
        (["a", "b"], {"interaction": "poly", "coefficients": "poly"}, "not both"),
    ],
)
def test_a_family_that_makes_no_sense_is_refused(factor, options, message):
    with pytest.raises(CPCAError, match=message):
        cpca("y ~ a * b", STUDY).fit().contrasts(factor, **options)


@pytest.mark.parametrize("adjust", ["tukey", "dunnett"])
def test_other_methods_refuse_these_adjustments(adjust):
    res = cpca("y + z ~ a | response", STUDY).fit()
    mixed = cpca("z ~ a + (1 | unit)", STUDY).fit()
    for call in (
        lambda: res.pairwise_test("a", adjust=adjust),
        lambda: res.planned_contrasts(adjust=adjust),
        lambda: cpca("y + z ~ a", STUDY).fit().response_tests(adjust=adjust),
        lambda: mixed.response_tests(adjust=adjust),
    ):
        with pytest.raises(CPCAError, match="adjust must be one of"):
            call()


def test_responses_that_were_fitted_apart_are_not_compared():
    res = cpca("z + I(z + y) ~ a + (1 | unit)", STUDY).fit()
    with pytest.raises(CPCAError, match="cannot compare them"):
        res.contrasts(["a", "response"], interaction="pairwise")
