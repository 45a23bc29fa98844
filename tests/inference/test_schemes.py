"""Units, series, enumeration, wide data and unequal spread, against explicit loops."""

import warnings
from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from support import STRATA, block, close, projector, ss

from cpca import CPCAError, CPCAWarning, ca, cpca, mca, pls

PLOTS = pd.DataFrame(STRATA["plots"])


def f_of(y, x):
    y, p = y - y.mean(axis=0), projector(x - x.mean(axis=0))
    return ss(p @ y) / np.trace(p) / (ss(y - p @ y) / (len(y) - 1 - np.trace(p)))


def subjects(count=10, times=3, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(list(product(range(count), range(times))), columns=["s", "t"])
    d["g"] = (d.s < count // 2) * 1.0
    d[["y1", "y2"]] = (
        rng.normal(size=(count, 2))[d.s] + rng.normal(size=(len(d), 2)) + d[["g"]].values
    )
    return d


def test_whole_subjects_are_enumerated_when_they_are_few():
    d = subjects()
    table = cpca("y ~ g * C(t) + Error(s)", d).fit().permutation_test(seed=1)
    means = block(d.groupby("s").mean())
    every = np.array([f_of(means, np.isin(range(10), c) * 1.0) for c in combinations(range(10), 5)])
    line = table.loc["g", "Total"]
    close(line[["F", "PR(>F)", "min_p"]], [every[0], np.mean(every >= every[0] - 1e-9), 1 / 126])
    close(np.sort(table.attrs["null"]["g x Total"]), np.sort(every[1:]))
    assert line.scheme == "residualised predictors, whole s, all 252 arrangements"
    assert list(table.error) == ["Error(s)", "Residual", "Residual"]
    assert table.scheme["C(t)", "Total"] == "residualised predictors, rows within s"


def test_pairs_get_the_exact_paired_test():
    d = subjects(9, 2)
    y = d.pivot(index="s", columns="t", values="y1")
    exact = stats.permutation_test(
        (y[1] - y[0],), lambda x: abs(x.mean()), permutation_type="samples", alternative="greater"
    )
    for design, options in (
        ("t + Error(s)", {}),
        ("t + Error(s)", {"equal_var": False}),
        ("t + Condition(C(s))", {"strata": "s"}),
    ):
        line = cpca(f"y1 ~ {design}", d).fit().permutation_test(**options).iloc[0]
        close(line[["F", "PR(>F)"]], [stats.ttest_rel(y[0], y[1])[0] ** 2, exact.pvalue])


def test_plots_move_within_their_blocks():
    d = PLOTS[PLOTS.B < "b4"]
    table = cpca("y ~ V * N + Error(B/V)", d).fit().permutation_test()
    means = block(d.groupby(["B", "V"]).mean(numeric_only=True)).reshape(3, 3, 3)
    means = means - means.mean(axis=1, keepdims=True)
    orders = product(permutations(range(3)), repeat=3)
    every = np.array(
        [ss(sum(m[list(o)] for m, o in zip(means, one, strict=True))) for one in orders]
    )
    close(
        table.loc[("V", "Total"), ["PR(>F)", "min_p"]], [np.mean(every > every[0] - 1e-9), 1 / 36]
    )


@pytest.mark.parametrize("by", ["term", "model", "component"])
@pytest.mark.parametrize("equal_var", [True, False])
@pytest.mark.filterwarnings("ignore:The effect of")  # copies of a row agree more than chance says
def test_storage_and_frequencies_change_no_draw_of_units(by, equal_var):
    d = subjects(14).assign(f=lambda d: 1 + d.index % 2)
    options = {"permutations": 30, "seed": 1, "equal_var": equal_var}
    repeated = cpca("y ~ g + t + Error(s)", d.loc[d.index.repeat(d.f)]).fit()
    names = {"Z": sparse.csr_array(block(d))}
    counted = cpca("Z ~ g + t + Error(s)", d, freq_weights="f", context=names).fit()
    expected, found = (res.permutation_test(by, **options) for res in (repeated, counted))
    close(found[["F", "PR(>F)"]], expected[["F", "PR(>F)"]])
    close(*(np.concatenate(list(t.attrs["null"].values())) for t in (found, expected)), 1e-7)


def test_a_series_is_shifted_in_a_circle(df):
    shifts = [np.roll(np.arange(40), k) for k in range(1, 40)]
    expected = cpca("y ~ z + x", df).fit().permutation_test(permutations=shifts)
    shuffled = df.assign(day=range(40)).sample(frac=1, random_state=0)
    for data, series in ((df, True), (shuffled, "day")):
        found = cpca("y ~ z + x", data).fit().permutation_test(series=series)
        close(found[["PR(>F)", "min_p"]], expected[["PR(>F)", "min_p"]])
    res = cpca("y ~ z", df).fit()
    options = {"series": True, "strata": "h", "seed": 0}
    every, drawn = (res.permutation_test(permutations=n, **options).attrs["null"] for n in (99, 30))
    assert len(every["z x Total"]) == 20 * 20 - 1
    possible = [*every["z x Total"], res.anova().F["z", "Total"]]
    assert set(np.round(drawn["z x Total"], 8)) <= set(np.round(possible, 8))
    with pytest.raises(CPCAError, match="same time"):
        res.permutation_test(series=np.arange(40) // 2)


def test_strata_may_come_from_several_columns(df):
    res = cpca("y ~ z", df).fit()
    expected = res.permutation_test(strata=df.g + df.h, permutations=30, seed=0)
    for strata in (["g", "h"], df[["g", "h"]], (df.g, df.h)):
        found = res.permutation_test(strata=strata, permutations=30, seed=0)
        assert found.attrs["null"] == expected.attrs["null"]
    with pytest.raises(CPCAError, match="'hh'"):
        res.permutation_test(strata=["g", "hh"])


def test_too_few_arrangements_are_announced():
    with pytest.warns(CPCAWarning, match="cannot fall below 0.1"):
        cpca("y ~ g + Error(s)", subjects(6)).fit().permutation_test()


def test_wide_data_with_conditions_permute_the_predictors():
    rng = np.random.default_rng(0)
    c, x, y = rng.normal(size=(20, 4)), rng.normal(size=(20, 1)), rng.normal(size=(20, 500))
    orders = [rng.permutation(20) for _ in range(9)]
    res = cpca("y ~ x + Condition(c)", context={"y": y, "x": x, "c": c}).fit()
    free = np.eye(20) - projector(np.c_[np.ones(20), c])
    moved = [projector(free @ (free @ x)[np.argsort(order)]) for order in orders]
    expected = [14 * ss(p @ y) / ss((free - p) @ y) for p in moved]
    close(res.permutation_test(permutations=orders).attrs["null"]["x x Total"], expected)


def welch(y, groups):
    """Hamidi and others' formula, with its sum over pairs."""
    own = [y[groups == k] for k in np.unique(groups)]
    n, k = np.array([len(one) for one in own]), len(own)
    w = n / np.array([one.var(axis=0, ddof=1).sum() for one in own])
    h = np.sum((1 - w / w.sum()) ** 2 / (n - 1))
    pairs = combinations(zip(w, [one.mean(axis=0) for one in own], strict=True), 2)
    top = sum(v * u * np.sum((a - b) ** 2) for (v, a), (u, b) in pairs) / (w.sum() * (k - 1))
    return top / (1 + 2 * (k - 2) * h / (k**2 - 1))


def test_plain_groups_get_welchs_statistic(dune, df):
    table = cpca("A1 ~ Management", dune).fit().permutation_test(equal_var=False, permutations=9)
    close(table.F.item(), STRATA["welch"])
    orders = [np.random.default_rng(k).permutation(40) for k in range(9)]
    table = cpca("y ~ g", df).fit().permutation_test(equal_var=False, permutations=orders)
    close(table.attrs["null"]["g x Total"], [welch(block(df)[o], df.g.values) for o in orders])


def test_with_covariates_f_is_the_square_of_the_hc2_t(df):
    import statsmodels.formula.api as smf

    table = cpca("y1 ~ z + h", df).fit().permutation_test(typ=2, equal_var=False, permutations=9)
    robust = smf.ols("y1 ~ z + h", df).fit(cov_type="HC2").tvalues
    close(table.F, robust[["z", "h[T.v]"]] ** 2)


@pytest.mark.parametrize(
    ("sizes", "spread", "warned"),
    [((10, 40), 2, 20), ((10, 40), 1, 0), ((10, 40), 0.5, 0), ((25, 25), 2, 0)],
)
def test_only_the_harmful_kind_of_unequal_spread_is_announced(sizes, spread, warned):
    rng, g = np.random.default_rng(0), np.repeat(["a", "b"], sizes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(20):
            y = rng.normal(size=(50, 8)) * np.where(g == "a", spread, 1)[:, None]
            res = cpca("y ~ g", context={"y": y, "g": g}).fit()
            res.permutation_test(permutations=9)
    assert len(caught) == warned
    res = cpca("y ~ g", context={"y": y + 3 * (g == "a")[:, None], "g": g}).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.anova(), res.mv_test()
    assert len(caught) == 2 * bool(warned)
    assert ("equal_var=False" in str(res.summary())) == bool(warned)


@pytest.mark.parametrize(("center", "tol"), [("centroid", 1e-9), ("median", 1e-4)])
def test_dispersion_agrees_with_betadisper(dune, center, tol):
    """vegan finds the median with a general optimiser, to about five digits."""
    table = cpca("species ~ 1", dune).fit().dispersion_test("Management", center, seed=0)
    close(table.F["Management"], STRATA[center], tol)


def test_dispersion_of_one_response_is_levenes_test(df):
    for center, theirs in (("centroid", "mean"), ("median", "median")):
        table = cpca("y1 ~ g", df).fit().dispersion_test("g", center, permutations=9)
        close(table.F.item(), stats.levene(*(y for _, y in df.y1.groupby(df.g)), center=theirs)[0])
    close(
        table.attrs["distances"]["a"],
        (df.y1 - df.y1[df.g == "a"].median())[df.g == "a"].abs().mean(),
    )
    with pytest.raises(CPCAError, match="at least 2"):
        cpca("y ~ g", df).fit().dispersion_test(np.arange(40) < 1)


def test_dispersion_between_subjects_is_that_of_their_means():
    d = subjects(16)
    found = cpca("y ~ g + t + Error(s)", d).fit().dispersion_test("g", seed=1)
    expected = cpca("y ~ g", d.groupby("s").mean()).fit().dispersion_test("g", seed=1)
    close(found[["F", "PR(>F)"]], expected[["F", "PR(>F)"]])


def test_dropout_adds_no_effect_of_time_to_the_dispersion():
    d = subjects(16, 4).query("g == 1 or t <= s % 3")
    tables = [
        cpca("y ~ g + C(t) + Error(s)", d.assign(y1=d.y1 + k * d.t))
        .fit()
        .dispersion_test("g", seed=1)
        for k in (0, 30)
    ]
    close(*(table[["F", "PR(>F)"]] for table in tables))


def test_subjects_differences_do_not_swamp_a_model_within_them():
    d = subjects(12, 4)
    d["y1"] = np.random.default_rng(1).normal(0, 30, 12)[d.s] + d.y1 + d.t
    res = cpca("y1 ~ g + t + Error(s)", d).fit()
    assert res.permutation_test("model", seed=1)["PR(>F)"].item() < 0.01


def test_selection_passes_over_a_term_without_a_test():
    d = subjects(12, 4).assign(y1=lambda d: d.y1 + 6 * d.g + d.t)
    table = cpca("y ~ g + t", d).fit().forward_select(strata="s", seed=1, cap=False)
    assert table.stop["g"].startswith("no test") and table.selected.tolist() == [False, False, True]
    table = cpca("y ~ g + t + Error(s)", d).fit().forward_select(seed=1, cap=False)
    assert table.selected[["g", "t"]].all()


def test_selection_in_a_two_sided_table_permutes_both_sides(df):
    rng = np.random.default_rng(0)
    names = {"Y": rng.poisson(np.exp(2 + np.outer(df.x, rng.normal(0, 0.5, 20))))}
    res = ca("Y ~ x | t", df, context=names | {"t": rng.normal(size=20)}).fit()
    with warnings.catch_warnings(action="ignore", category=CPCAWarning):
        expected = res.permutation_test("model", seed=1)["PR(>F)"].item()
    assert res.forward_select(seed=1)["PR(>F)"].iloc[0] == expected > 0.05


def test_the_categories_of_an_mca_are_never_permuted(df):
    answers = pd.DataFrame(np.digitize(block(df)[:, :3], [2, 3, 4]), columns=list("abc"))
    res = mca("a + b + c ~ x | equal(a[0], a[1])", answers.assign(x=df.x)).fit()
    both, rows = (res.permutation_test(side=side, seed=1) for side in (None, "rows"))
    close(both.loc[rows.index, "PR(>F)"], rows["PR(>F)"])
    assert "no sample" in both.drop(rows.index).scheme.item()


def test_pls_moves_whole_clusters():
    d = subjects()
    line = pls("y ~ g + Error(s)", d).fit().permutation_test().iloc[0]
    expected = cpca("y ~ g + Error(s)", d).fit().permutation_test()["PR(>F)"].item()
    close(line["PR(>F)"], expected)
    x, v = (d[name] - d[name].mean() for name in ("y1", "y2"))
    sums = np.array(list(product((1, -1), repeat=10)))[:, d.s] * x.values
    sums -= sums.mean(axis=1, keepdims=True)
    every = np.abs(sums @ v) / np.linalg.norm(sums, axis=1)
    found = pls("y2 ~ y1", d).fit().permutation_test(clusters="s")["PR(>F)"].item()
    close(found, np.mean(every >= every[0] - 1e-9))
    assert "constant within" in pls("y ~ g", d).fit().permutation_test(strata="s").scheme.item()


def test_a_later_component_of_wide_pls1_has_no_test():
    rng = np.random.default_rng(0)
    names = {"X": rng.normal(size=(20, 100)), "y": rng.normal(size=20)}
    with pytest.warns(CPCAWarning, match="cross_validate"):
        table = pls("y ~ X", method="regression", context=names).fit(2).permutation_test(seed=1)
    assert table["PR(>F)"].isna().tolist() == [False, True]


def own_slopes(subjects, visits):
    rng = np.random.default_rng(0)
    t = np.linspace(-1, 1, visits)
    y = rng.normal(0.5, 1, (subjects, 1)) * t + rng.normal(size=(subjects, visits))
    long = pd.DataFrame({"y": y.ravel(), "t": np.tile(t, subjects)})
    return long.assign(s=np.repeat(range(subjects), visits)), y @ t / (t @ t)


@pytest.mark.parametrize("visits", [4, 8, 9, 30])
@pytest.mark.parametrize("strata", [None, "s"])
def test_whole_subjects_flip_however_many_rows_they_have(visits, strata):
    """The exact p is that of Fisher's sign-flip test of the subjects' own slopes."""
    long, slopes = own_slopes(8, visits)
    fit = cpca("y ~ t + Error(s)" if strata is None else "y ~ t + Condition(C(s))", long).fit()
    table = fit.permutation_test(equal_var=False, strata=strata)
    sums = np.abs(np.array(list(product([1, -1], repeat=8))) @ slopes)
    close(table["PR(>F)"].item(), np.mean(sums >= sums[0] - 1e-12))


def test_five_subjects_are_too_few_to_flip():
    table = cpca("y ~ t + Error(s)", own_slopes(5, 30)[0]).fit().permutation_test(equal_var=False)
    assert np.isnan(table["PR(>F)"].item())
    assert "too few units" in table["scheme"].item()
