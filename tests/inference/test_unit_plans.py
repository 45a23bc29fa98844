"""How units move in designs that are small, unalike, crossed or large, and the shared arguments."""

import inspect
import itertools

import numpy as np
import pandas as pd
import pytest
from laws.designs import STUDIES, grid, named
from scipy import stats
from support import block, close, dummies, projector, ss

import cpca as cp
from cpca import CPCAError, CPCAWarning, cpca
from cpca.inference.permutation.statistics import studentised

FEW = {"permutations": 99, "seed": 1}
P = "PR(>F)"


def drawn(name, effect=0.0, seed=0):
    return STUDIES[name].draw(np.random.default_rng(seed), effect)


@pytest.mark.parametrize("effect", [0.3, 10])
@pytest.mark.parametrize("equal_var", [True, False])
def test_an_effect_beside_its_interaction_has_the_exact_p(effect, equal_var):
    d = drawn("three groups of two pairs", effect)
    differences = block(d)[1::2] - block(d)[::2]
    groups = projector(dummies(d.g[::2]))

    def f(values):
        return ss(values.mean(axis=0)[None]) / ss(values - groups @ values)

    every = [f(differences * np.c_[list(s)]) for s in itertools.product([1, -1], repeat=6)]
    expected = np.mean(np.array(every) >= every[0] * (1 - 1e-9))
    assert effect < 1 or expected == 2 / 64
    res = cpca("y ~ g * t + Error(s)", d).fit()
    table = res.permutation_test("model", rows="t", equal_var=equal_var)
    close(table[P], expected)
    distances = cp.dbrda("y ~ g * t + Error(s)", d, distance="euclidean").fit()
    close(distances.permutation_test("model", rows="t", equal_var=equal_var)[P], expected)
    one = cpca("y0 ~ g * t + Error(s)", d).fit()
    close(one.response_tests("t")[P], one.permutation_test("model", rows="t")[P].item())


def test_response_tests_across_two_strata_count_each_on_its_own_scale():
    rng = np.random.default_rng(0)
    d = grid(s=20, t=4).assign(g=lambda d: d.s // 10)
    Y = rng.normal(size=(80, 100)) + rng.normal(0, 3, (20, 100))[d.s] + 0.5 * d[["t"]].to_numpy()
    table = cpca("Y ~ g * C(t) + Error(s)", d).fit().response_tests(adjust="none", **FEW)
    assert np.mean(table[P] <= 0.05) > 0.9
    lines = (
        cpca("y ~ g * C(t) + Error(s)", d.assign(y=Y[:, 0])).fit().anova().dropna(subset="F")[1:]
    )
    close(table["F"].iloc[0], np.average(lines["F"], weights=lines["df"]))
    expected = np.sum(lines["df"] * lines["df_den"] / (lines["df_den"] - 2))
    close(table["df_den"].iloc[0], 2 * expected / (expected - 7))


@pytest.mark.parametrize("error", ["s + item", "item + s"])
def test_subjects_who_saw_different_lists_hold_the_level_in_either_order(error):
    rng = np.random.default_rng(0)
    d = drawn("lists of items")
    Y = rng.normal(size=(48, 1000)) + rng.normal(size=(16, 1000))[d.s]
    Y += rng.normal(0, 3, (12, 1000))[d.item]
    res = cpca(f"Y ~ g + Error({error})", d).fit()
    assert 0.03 < np.mean(res.response_tests("g", adjust="none", seed=1)[P] <= 0.05) < 0.07


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("split plot", "residualised predictors, whole s"),
        ("sizes by group", "sign flips, whole s"),
        ("a small precise group", "sign flips, whole s"),
        ("a small deep group", "sign flips, whole s"),
        ("own items", "sign flips, whole item, widened for whole s"),
        ("own items, items first", "sign flips, whole item, widened for whole s"),
        ("very many subjects", "sign flips, whole s"),
    ],
)
def test_units_change_places_only_where_they_are_alike(name, scheme):
    res = STUDIES[name].fit(drawn(name))
    assert res.permutation_test("model", rows="g", **FEW).scheme.item() == scheme


@pytest.mark.parametrize(
    "name", ["unequal trials", "random slopes, dropout", "covariate at each level"]
)
def test_flips_from_the_units_sums_are_those_from_their_rows(name, monkeypatch):
    res = STUDIES[name].fit(drawn(name))
    nulls = []
    for fewest in (0, 10**6):
        monkeypatch.setattr(studentised, "_FEWEST_ROWS", fewest)
        nulls.append(res.permutation_test(equal_var=False, **FEW).attrs["null"])
    close(*(np.concatenate(list(null.values())) for null in nulls))


def test_every_test_takes_the_same_design():
    res = cp.Results
    calls = [res.permutation_test, res.pairwise_test, res.response_tests, res.dispersion_test]
    calls += [res.forward_select, res.compare, cp.Components.envfit, cp.permanova]
    for name in set(cp.__all__) - {"MixedResults"}:  # whose formula gives its design
        if hasattr(getattr(cp, name), "permutation_test"):
            calls.append(getattr(cp, name).permutation_test)
    for call in calls:
        names = list(inspect.signature(call).parameters)
        start = names.index("strata")
        assert names[start : start + 4] == ["strata", "clusters", "series", "equal_var"], call


FOLLOW_UPS = {
    "permutation_test": lambda res, **a: res("g").permutation_test(**a),
    "pairwise_test": lambda res, **a: res("g").pairwise_test("g", **a),
    "response_tests": lambda res, **a: res("g").response_tests(**a),
    "forward_select": lambda res, **a: res("g").forward_select(**a),
    "compare": lambda res, **a: res("g").compare(res("1"), **a),
    "envfit": lambda res, **a: res("1").components(2).envfit("g", **a),
}


@pytest.mark.parametrize("call", FOLLOW_UPS)
def test_clusters_of_unequal_size_are_error_units(call):
    d = drawn("split plot", 0.3).drop([1, 2, 9, 50])

    def fits(error):
        return lambda right: cpca(f"y ~ {right}{error}", d).fit()

    expected = FOLLOW_UPS[call](fits(" + Error(s)"), **FEW)
    close(FOLLOW_UPS[call](fits(""), clusters="s", **FEW)[P], expected[P])


def test_a_term_within_unequal_clusters_flips_them_whole():
    d = drawn("random slopes").drop([1, 2, 30])
    table = cpca("y ~ time", d).fit().permutation_test(clusters="s", **FEW)
    expected = cpca("y ~ time + Error(s)", d).fit().permutation_test(equal_var=False, **FEW)
    close(table[P], expected[P])
    assert table.scheme.item() == "sign flips, whole clusters"
    with pytest.raises(CPCAError, match="Leave out series="):
        cpca("y ~ time", d).fit().permutation_test(clusters="s", series=True)


@pytest.mark.parametrize("call", FOLLOW_UPS)
def test_follow_ups_warn_of_unequal_spread_and_the_remedy_works(call):
    d = drawn("unequal spread", seed=14)

    def fits(right):
        return cpca(f"y ~ {right}", d).fit()

    with pytest.warns(CPCAWarning, match=rf"Use {call}\(equal_var=False\)"):
        assert FOLLOW_UPS[call](fits, **FEW)[P].min() <= 0.05
    table = FOLLOW_UPS[call](fits, equal_var=False, **FEW)
    assert table.get("p_adj", table[P]).min() > 0.05


def test_contrasts_warn_of_unequal_spread():
    res = cpca("y ~ g", drawn("unequal spread", seed=14)).fit()
    with pytest.warns(CPCAWarning, match=r"Use contrasts\(equal_var=False\)"):
        res.contrasts("g")


@pytest.mark.parametrize("call", FOLLOW_UPS)
def test_a_series_is_shifted_by_every_follow_up(call):
    d = named(grid(g=2, day=20), "g").assign(y=np.sin(np.arange(40) / 9), y2=np.arange(40) % 7)
    table = FOLLOW_UPS[call](lambda right: cpca(f"y + y2 ~ {right}", d).fit(), series=True, **FEW)
    close(table[P] * 40, np.round(table[P] * 40))


def test_blocks_of_unequal_spread_are_tested_by_signs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=10)
    y = x * rng.normal(size=10)
    table = cp.cancorr("y ~ x").fit().permutation_test("model", equal_var=False)
    flipped = (1 - 2 * np.indices([2] * 10).reshape(10, -1).T) * (x - x.mean())
    every = np.array([abs(np.corrcoef(one, y)[0, 1]) for one in flipped])
    close(table[P], np.mean(every >= every[0] - 1e-9))


@pytest.mark.parametrize("method", [cpca, lambda *a: cp.dbrda(*a, distance="euclidean")])
def test_dispersion_of_skewed_data_names_the_median(method):
    d = pd.DataFrame({"g": np.repeat(["a", "b"], 20)})
    y = np.random.default_rng(1).lognormal(size=40)
    res = method("y ~ g", d.assign(y=y)).fit()
    with pytest.warns(CPCAWarning, match="center='median'"):
        res.dispersion_test("g", seed=1)
    assert res.dispersion_test("g", center="median", seed=1)[P].item() > 0.05


@pytest.mark.parametrize("center", ["centroid", "median"])
def test_rows_that_are_all_equally_far_from_their_centres_have_no_test(center):
    with pytest.warns(CPCAWarning, match="for every pair"):
        res = cp.dbrda("Y ~ 1", context={"Y": np.eye(15)}).fit()
    table = res.dispersion_test(np.repeat(list("abc"), 5), center, **FEW)
    assert table["F"].isna().all() and "equally far" in table.scheme.item()


def test_response_tests_across_two_strata_find_an_effect_between_the_subjects():
    rng = np.random.default_rng(0)
    d = grid(s=20, t=4).assign(g=lambda d: d.s // 10)
    Y = rng.normal(size=(80, 100)) + rng.normal(size=(20, 100))[d.s]
    Y[:, :5] += 5 * d[["g"]].to_numpy()
    table = cpca("Y ~ g * C(t) + Error(s)", d).fit().response_tests(**FEW)
    assert np.all(table["p_adj"].iloc[:5] == 0.01)


@pytest.mark.parametrize(("small", "scheme"), [(3, "residualised predictors"), (12, "sign flips")])
def test_blocks_reorder_only_clusters_whose_sizes_do_not_follow_them(small, scheme):
    s = np.repeat(range(30), [small] * 5 + [3] * 25)
    names = {"x": 1.0 * (s < 5), "y": np.random.default_rng(0).normal(size=(len(s), 3))}
    table = cp.cancorr("y ~ x", context=names).fit().permutation_test(clusters=s, **FEW)
    assert table.scheme.item().startswith(scheme)


def test_blocks_and_parametric_comparisons_warn_of_unequal_spread():
    d = drawn("unequal spread", seed=14)
    with pytest.warns(CPCAWarning, match="spread follows the other block"):
        cp.pls("y ~ g", d).fit(1).permutation_test(seed=1)
    with pytest.warns(CPCAWarning, match=r"compare\(permutations=999, equal_var=False\)"):
        cpca("y ~ g", d).fit().compare(cpca("y ~ 1", d).fit())


def test_welchs_statistic_has_welchs_df():
    d = drawn("unequal spread")
    expected = stats.ttest_ind(d.y0[:10], d.y0[10:], equal_var=False)
    table = cpca("y0 ~ g", d).fit().permutation_test(equal_var=False, **FEW)
    close(table[["F", "df_den"]].iloc[0], [expected.statistic**2, expected.df])
