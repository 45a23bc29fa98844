"""Pairs of cells, and pairs within levels, against vegan, t tests and fits of their own rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from support import STRATA, close, sample

from cpca import CPCAError, CPCAWarning, cpca, datasets, dbrda

R = json.loads((Path(__file__).parents[1] / "reference" / "follow_ups.json").read_text())
SITES = pd.DataFrame(R["sites"])
COUNTS = {"Y": np.array(R["counts"])}
GROWTH = datasets.load("growth_long")
FEW = {"permutations": 49, "seed": 1, "adjust": "none"}
P = "PR(>F)"


def test_pairs_of_cells_agree_with_adonis2():
    res = dbrda("Y ~ soil * season", SITES, context=COUNTS).fit()
    table = res.pairwise_test(["soil", "season"], seed=1)
    expected = pd.DataFrame(R["cells"])
    assert list(table.index) == list(expected.pair)
    close(table[["F", "rsquared"]], expected[["F", "rsquared"]])
    errors = np.sqrt(expected.p * (1 - expected.p) * (1 / 999 + 1 / 9999))
    assert np.all(np.abs(table[P].to_numpy() - expected.p) < 4 * errors + 0.001)
    after = dbrda("Y ~ soil * season + moisture", SITES, context=COUNTS).fit()
    close(after.pairwise_test(["soil", "season"], **FEW).F, expected.F_after)


def test_cells_of_three_rows_have_andersons_f():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(2, 0.5, (3, 12))).repeat(6, axis=0) * rng.uniform(0.5, 2, (18, 1))
    counts = rng.poisson(means)
    design = {"soil": np.repeat(["clay", "loam", "sand"], 6), "season": ["dry", "wet"] * 9}
    res = dbrda("Y ~ soil * season", design, context={"Y": counts}).fit()
    with pytest.warns(CPCAWarning, match="so few arrangements"):
        table = res.pairwise_test(["soil", "season"], permutations=19, seed=1)
    squares = squareform(pdist(counts[:6], "braycurtis")) ** 2
    within = (squares[::2, ::2].sum() + squares[1::2, 1::2].sum()) / 6
    close(table.F["clay dry - clay wet"], (squares.sum() / 12 - within) / (within / 4))


@pytest.mark.parametrize(
    ("data", "formula", "own_formula", "factor", "by", "options"),
    [
        (sample(rows=120), "y ~ g * h + x", "y ~ g + x", "g", "h", {}),
        (sample(rows=120), "y ~ g * h * x | trend(2)", "y ~ h * x | trend(2)", "h", "g", {}),
        (sample(rows=120), "y ~ g", "y ~ g", "g", "h", {"equal_var": False}),
        (sample(rows=120), "y ~ h / g + Condition(z)", "y ~ g + Condition(z)", "g", "h", {}),
        (pd.DataFrame(STRATA["plots"]), "y ~ V * N + Error(B/V)", "y ~ V + Error(B)", "V", "N", {}),
        (pd.DataFrame(STRATA["plots"]), "y ~ V * N + Error(B/V)", "y ~ N + Error(B)", "N", "V", {}),
        (GROWTH, "distance ~ sex * age + Error(subject/age)", "distance ~ sex", "sex", "age", {}),
    ],
)
def test_a_pair_within_a_level_is_the_fit_of_its_rows(
    data, formula, own_formula, factor, by, options
):
    table = cpca(formula, data).fit().pairwise_test(factor, by=by, **FEW, **options)
    assert table.index.names == [by, "contrast"]
    for (level, pair), line in table.iterrows():
        rows = data[(data[by] == level) & data[factor].isin(pair.split(" - "))]
        own = cpca(own_formula, rows).fit().pairwise_test(factor, **FEW, **options).iloc[0]
        close(line[["F", "rsquared", P, "df_den"]], own[["F", "rsquared", P, "df_den"]])


@pytest.mark.parametrize(
    ("error", "options"), [(" + Error(subject)", {}), ("", {"clusters": "subject"})]
)
def test_each_pair_is_tested_within_or_between_subjects(error, options):
    data = GROWTH.query("age < 12").drop(index=GROWTH.index[[0]])
    res = cpca(f"distance ~ sex * C(age){error}", data).fit()
    table = res.pairwise_test(["sex", "age"], **FEW, **options)
    wide = data.pivot(index=["sex", "subject"], columns="age", values="distance")
    for pair, line in table.iterrows():
        (sex, age), (other_sex, other_age) = (cell.split() for cell in pair.split(" - "))
        cells = wide.loc[sex, int(age)], wide.loc[other_sex, int(other_age)]
        test = stats.ttest_rel if sex == other_sex else stats.ttest_ind
        expected = test(*cells, nan_policy="omit")
        close(line[["F", "df_den"]], [expected.statistic**2, expected.df])


def test_one_subject_in_both_cells_leaves_no_test_until_it_is_left_out():
    data = pd.DataFrame({"s": [0, *range(15)], "t": ["a", "b"] * 8, "g": "u"})
    data["y"] = np.random.default_rng(0).normal(size=16)
    data = pd.concat([data, data.assign(s=np.arange(16) // 2 + 20, g="v")], ignore_index=True)
    with pytest.warns(CPCAWarning, match="leave those units out"):
        table = cpca("y ~ g * t + Error(s)", data).fit().pairwise_test("t", by="g", **FEW)
    assert table[P].isna().tolist() == [True, False]
    res = cpca("y ~ g * t + Error(s)", data, subset="s != 0").fit()
    expected = stats.ttest_ind(data.y[2:16:2], data.y[3:16:2]).statistic ** 2
    close(res.pairwise_test("t", by="g", **FEW).F.iloc[0], expected)


def test_each_level_is_a_family():
    res = cpca("y ~ g * h", sample(rows=120)).fit()
    table = res.pairwise_test("g", by="h", adjust="bonferroni", permutations=99, seed=1)
    close(table.p_adj, np.minimum(3 * table[P], 1))


def test_a_design_without_an_intercept_compares_the_same_cells():
    tables = [
        cpca(formula, sample(rows=120), center=False).fit().pairwise_test(["g", "h"], **FEW)
        for formula in ("y ~ 0 + g:h", "y ~ g * h")
    ]
    close(*(table.F for table in tables))


def test_an_empty_cell_is_in_no_pair():
    res = cpca("y ~ g + h", sample(rows=120).query("g != 'c' or h != 'u'")).fit()
    assert len(res.pairwise_test(["g", "h"], **FEW)) == 10
    assert len(res.pairwise_test("g", by="h", **FEW)) == 1 + 3


def test_the_first_argument_has_both_names():
    res = cpca("y ~ g * h", sample(rows=120)).fit()
    expected = res.pairwise_test("g", **FEW)
    for given in ({"factor": "g"}, {"factors": "g"}, {"factors": ["g"]}):
        pd.testing.assert_frame_equal(res.pairwise_test(**given, **FEW), expected)


def test_pairs_between_strata_and_hopeless_families_are_warned_of():
    res = cpca("distance ~ sex * C(age)", GROWTH.query("age < 12")).fit()
    with pytest.warns(CPCAWarning, match="clusters="):
        table = res.pairwise_test(["sex", "age"], strata="subject", **FEW)
    assert table[P].isna().sum() == 4
    with pytest.warns(CPCAWarning, match="Pass permutations=599"):
        res.pairwise_test(["sex", "age"], permutations=49, seed=1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "Name the factors"),
        ({"factors": []}, "name of a factor"),
        ({"factors": ["g", "x"]}, r"C\(x\)"),
        ({"factors": "g", "by": "g"}, "named twice"),
        ({"factors": "g", "by": "x"}, "no pair"),
        ({"factors": "g", "by": "absent"}, "absent"),
    ],
)
def test_bad_factors_are_refused(given, message):
    with pytest.raises(CPCAError, match=message):
        cpca("y ~ g * h + x", sample(rows=120)).fit().pairwise_test(**given)


@pytest.mark.parametrize("distance", [10, 1e4, 1e6])
def test_a_far_group_costs_the_other_pairs_of_wide_data_no_digits(distance):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(list("abcd"), 6)})
    Y = rng.normal(size=(24, 300))
    Y[:6] += distance * rng.normal(size=300)
    table = cpca("Y ~ g", data).fit().pairwise_test("g", permutations=19, seed=0)
    b, c = Y[6:12], Y[12:18]
    between = 3 * np.sum((b.mean(axis=0) - c.mean(axis=0)) ** 2)
    within = 6 * np.sum(b.var(axis=0) + c.var(axis=0)) / 10
    assert table["F"].iloc[3] == pytest.approx(between / within, rel=1e-8)
