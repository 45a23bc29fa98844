"""`subset=` equals filtering the data first, and every fit knows its model."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from support import close, sample

from cpca import (
    CPCAWarning,
    ca,
    datasets,
    dbrda,
    dcdd,
    gmanova,
    mca,
    permanova,
    preference,
)


def measurements():
    data = sample(rows=60)
    return data.set_axis([f"s{k}" for k in range(60)])


def counts():
    data = measurements()
    responses = data.filter(regex=r"y\d").columns
    drawn = np.random.default_rng(1).integers(1, 5, (60, len(responses)))
    return data.assign(**dict(zip(responses, drawn.T, strict=True)))


PAIRS = pd.DataFrame({"a": list("uuuvv"), "b": list("vwzwz")})
METHODS = {
    "gmanova": (measurements, lambda d, **o: gmanova("y ~ g + x | trend(1)", d, **o)),
    "dcdd": (measurements, lambda d, **o: dcdd(["y ~ g", "y ~ z"], d, ranks=1, scale=True, **o)),
    "preference": (measurements, lambda d, **o: preference("y ~ g | pairs(a, b)", d, PAIRS, **o)),
    "ca": (counts, lambda d, **o: ca("y ~ g + x", d, **o)),
    "mca": (counts, lambda d, **o: mca("y1 + y2 + y3 ~ g + x", d, **o)),
    "mca_by_item": (counts, lambda d, **o: mca("y1 + y2 ~ 1", d, row_designs={"y1": "g"}, **o)),
    "dbrda": (counts, lambda d, **o: dbrda("y ~ g + x", d, distance="seuclidean", **o)),
}


def answer(res):
    if hasattr(res, "group_vectors"):
        return res.fitted_judgements
    return res.fittedvalues if hasattr(res, "fittedvalues") else res.components(2).scores


@pytest.mark.parametrize("method", METHODS)
def test_a_query_a_mask_and_labels_equal_filtering_first(method):
    table, build = METHODS[method]
    data, least = table(), -0.8
    is_chosen = (data.g != "c") & (data.x > least)
    expected = answer(build(data[is_chosen]).fit())
    for subset in ("g != 'c' and x > least", is_chosen.iloc[::-1], data.index[is_chosen]):
        model = build(data, subset=subset, context={"least": least})
        res = model.fit()
        assert res.model is model
        pd.testing.assert_frame_equal(answer(res), expected, rtol=1e-7)
        assert f"Used {is_chosen.sum()} of 60 rows" in str(res.summary())


def test_long_records_are_chosen_before_they_are_gathered():
    long = datasets.load("growth_long")
    chosen = gmanova("distance ~ sex | age", long, subject="subject", subset="age > 8").fit()
    filtered = gmanova("distance ~ sex | age", long[long.age > 8], subject="subject").fit()
    close(chosen.bse, filtered.bse)
    records = datasets.load("shoplifting").melt(["sex", "age"], var_name="goods", value_name="n")
    is_chosen = (records.age != "65+") & (records.goods != records.goods[0])
    close(
        ca("n ~ sex + age", records, category="goods", subset=is_chosen).fit().chi2,
        ca("n ~ sex + age", records[is_chosen], category="goods").fit().chi2,
    )


@pytest.fixture
def sites(dune):
    return dune.set_axis([f"s{k}" for k in range(20)])


@pytest.fixture
def square(sites):
    values = squareform(pdist(sites.filter(like="species"), "braycurtis"))
    return pd.DataFrame(values, sites.index, sites.index)


def pseudo_f(square, groups):
    """Anderson's (2001) F, from the squared distances within the groups."""
    squares, size = square.loc[groups.index, groups.index] ** 2, len(groups)
    members = groups.groupby(groups).groups.values()
    within = sum(squares.loc[rows, rows].to_numpy().sum() / 2 / len(rows) for rows in members)
    between = squares.to_numpy().sum() / 2 / size - within
    return between / (len(members) - 1) / (within / (size - len(members)))


@pytest.mark.parametrize(
    "form", ["table", "shuffled", "array", "condensed", "only_chosen", "gaps", "ids", "columns"]
)
def test_ready_distances_lose_rows_and_columns(form, sites, square):
    is_chosen = sites.Management != "NM"
    design, left = sites[["Management"]], "D"
    given = {
        "shuffled": square.sample(frac=1, random_state=1),
        "array": square.to_numpy(),
        "condensed": squareform(square),
        "only_chosen": square.loc[is_chosen, is_chosen],
        "gaps": square.where(np.outer(is_chosen, is_chosen)),
    }.get(form, square)
    if form == "ids":
        design = design.sample(frac=1, random_state=2).reset_index(names="site")
    if form == "columns":
        design, left = design.join(square), "."
    table = permanova(
        f"{left} ~ Management",
        design,
        distance="precomputed",
        permutations=9,
        context={"D": given},
        subset="Management != 'NM'",
    )
    close(table.loc["Management", "F"], pseudo_f(square, sites.Management[is_chosen]))


def test_distances_that_are_not_declared_are_still_recognised(sites, square):
    is_chosen = sites.Management != "NM"
    with pytest.warns(CPCAWarning, match="distances already"):
        table = permanova("square ~ Management", sites, permutations=9, subset=is_chosen)
    close(table.loc["Management", "F"], pseudo_f(square, sites.Management[is_chosen]))


def test_distances_without_a_table_of_data(sites, square):
    groups = sites.Management
    table = permanova(
        "square ~ groups", distance="precomputed", permutations=9, subset="groups != 'NM'"
    )
    close(table.loc["groups", "F"], pseudo_f(square, groups[groups != "NM"]))


def test_chosen_rows_without_distances_are_left_out(sites, square):
    context = {"D": square.iloc[2:, 2:]}
    with pytest.warns(CPCAWarning, match="Left out 2 rows of the design.*'s0', 's1'"):
        model = dbrda(
            "D ~ Use", sites, distance="precomputed", context=context, subset="Management != 'NM'"
        )
    left = sites.iloc[2:].query("Management != 'NM'")
    close(model.fit().anova().loc["Use", "F"], pseudo_f(square, left.Use.astype(str)))


def test_permanova_permutes_the_chosen_rows_alone(sites):
    options = {"strata": "Use", "permutations": 99, "seed": 1}
    chosen = permanova("species ~ A1", sites, subset="Management != 'NM'", **options)
    filtered = permanova("species ~ A1", sites[sites.Management != "NM"], **options)
    pd.testing.assert_frame_equal(chosen, filtered)


def test_permanova_warns_of_the_rows_that_it_drops(sites):
    sites.loc[["s1", "s4"], "A1"] = np.nan
    with pytest.warns(CPCAWarning, match="Dropped 2 of 20 rows for missing values in 'A1'"):
        table = permanova("species ~ A1", sites, permutations=9, seed=1)
    pd.testing.assert_frame_equal(
        table, permanova("species ~ A1", sites.dropna(), permutations=9, seed=1)
    )
