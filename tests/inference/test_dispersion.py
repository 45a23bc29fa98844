"""Distances to group centres, and their pairwise tests, against vegan's betadisper."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import block, close, sample

from cpca import CPCAError, CPCAWarning, cpca, datasets, dbrda

R = json.loads((Path(__file__).parents[1] / "reference" / "follow_ups.json").read_text())
FEW = {"permutations": 199, "seed": 1}
P = "PR(>F)"


@pytest.fixture(scope="module")
def bray():
    return dbrda("species ~ Management", datasets.load("dune")).fit()


@pytest.mark.parametrize("groups", ["management", "with_two"])
@pytest.mark.parametrize(("center", "tol"), [("centroid", 1e-9), ("median", 1e-5)])
def test_distances_and_f_agree_with_betadisper(bray, groups, center, tol):
    """vegan's search for a median stops early. `exact` is that search, run to the end."""
    group = R[groups]["group"]
    expected = R[groups][center]
    table = bray.dispersion(group, center)
    assert list(table) == ["group", "distance"] and list(table.group) == group
    assert table.index.equals(datasets.load("dune").index)
    close(table.distance, expected["distances"], tol)
    if center == "median":
        close(table.distance, R[groups]["exact"])
    line = bray.dispersion_test(group, center, **FEW).iloc[0]
    close(line.F, expected["F"], tol)
    close(line[["df_num", "df_den"]], expected["df"])


def test_pairs_have_vegans_t(bray):
    table = bray.dispersion_test("Management", pairwise=True, adjust="bonferroni", **FEW)
    assert list(table.index[:2]) == ["BF - HF", "BF - NM"]
    close(np.sign(table.difference) * np.sqrt(table.F), R["management"]["centroid"]["t"])
    close(table.p_adj, np.minimum(6 * table[P], 1))
    with pytest.warns(CPCAWarning, match="so few arrangements"):
        table = bray.dispersion_test(R["with_two"]["group"], pairwise=True, **FEW)
    close(table.F, np.square(R["with_two"]["centroid"]["t"]))


def test_pairs_of_large_groups_have_vegans_p():
    res = dbrda("Y ~ soil", pd.DataFrame(R["sites"]), context={"Y": np.array(R["counts"])}).fit()
    table = res.dispersion_test("soil", "median", pairwise=True, permutations=9999, seed=1)
    errors = np.sqrt(2 * table[P] * (1 - table[P]) / 9999)
    assert np.all(np.abs(table[P] - R["soil_dispersion"]) < 4 * errors)


def test_f_is_the_anova_of_the_table_under_weights_and_conditions():
    df = sample(rows=120)
    res = cpca("y ~ g + Condition(x)", df, weights="w").fit()
    table = res.dispersion(["g", "h"])
    by_group = table.groupby("group", observed=True).distance
    test = res.dispersion_test(["g", "h"], **FEW)
    close(test.F.item(), stats.f_oneway(*(values for _, values in by_group))[0])
    close(pd.Series(test.attrs["distances"]).sort_index(), by_group.mean())


def test_rows_keep_their_own_distances_under_error_units():
    df = sample().assign(s=np.arange(40) // 2, g=np.repeat(["b", "a"], 20))
    df["g"] = pd.Categorical(df.g, ["b", "unused", "a"])
    table = cpca("y ~ g + Error(s)", df).fit().dispersion("g")
    values = pd.DataFrame(block(df))
    centred = values - values.groupby(np.arange(40) < 20).transform("mean")
    close(table.distance, np.linalg.norm(centred, axis=1))
    assert list(table.group.cat.categories) == ["b", "a"]


def test_a_centroid_that_falls_on_a_row_is_not_taken_for_the_median():
    points = np.array([[0, 0], [3, 0], [-1, 1], [-1, -1], [-1, 0.0]])
    res = cpca("Y ~ 1", context={"Y": points}).fit()
    best = optimize.minimize_scalar(lambda x: np.linalg.norm(points - [x, 0], axis=1).sum())
    close(res.dispersion(["a"] * 5, "median").distance.sum(), best.fun)


def test_a_group_of_two_is_one_observation():
    """So beside a group of eight, p is a multiple of 1/9, however far apart the two rows are."""
    values = np.random.default_rng(0).normal(size=(10, 3))
    values[0] += 100
    res = cpca("Y ~ 1", context={"Y": values}).fit()
    with pytest.warns(CPCAWarning, match="so few arrangements"):
        table = res.dispersion_test(np.arange(10) < 2, "median", **FEW)
    close(table[P].item(), 1 / 9)


def test_groups_without_an_error_are_refused(bray):
    twos = np.arange(20) // 2
    with pytest.raises(CPCAError, match="Every group has two"):
        bray.dispersion_test(twos)
    close(*bray.dispersion(twos).distance.to_numpy().reshape(10, 2).T)
    with pytest.raises(CPCAError, match="as few as 1"):
        bray.dispersion_test(np.arange(20) < 1)
    with pytest.raises(CPCAError, match="two strata"):
        bray.dispersion_test(np.arange(20) < 2, strata=np.arange(20) % 2)
    with pytest.warns(CPCAWarning, match="so few arrangements"):
        table = bray.dispersion_test(np.minimum(twos, 2), pairwise=True, **FEW)
    assert table[P].isna().tolist() == [True, False, False]


def test_pairs_of_cells_are_tested_within_or_between_subjects():
    long = datasets.load("growth_long").query("age < 12")
    res = cpca("distance ~ sex * C(age) + Error(subject)", long).fit()
    table = res.dispersion_test(["sex", "age"], "median", pairwise=True, **FEW)
    cells = res.dispersion(["sex", "age"], "median").groupby("group", observed=True).distance
    for (first, a), (second, b) in combinations(cells, 2):
        test = stats.ttest_rel if first[0] == second[0] else stats.ttest_ind
        close(table.F[f"{first} - {second}"], test(a, b).statistic ** 2)


def test_cells_across_strata_are_tested_on_all_their_df():
    data = datasets.load("growth_long")
    cells = ["sex", "age"]
    within = (
        cpca("distance ~ sex + Error(subject)", data).fit().dispersion_test(cells, "median", seed=1)
    )
    plain = cpca("distance ~ sex", data).fit().dispersion_test(cells, "median", seed=1)
    close(within[["df", "sum_sq"]], plain[["df", "sum_sq"]])
