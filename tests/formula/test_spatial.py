"""Moran's eigenvector maps and trend surfaces. tests/reference/spatial.R has R's numbers."""

import json
import pickle
from itertools import product
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.spatial.distance import pdist, squareform
from support import close, close_up_to_sign, same_fit

from cpca import CPCAError, CPCAWarning, cpca, mem

R = json.loads((Path(__file__).parents[1] / "reference" / "spatial.json").read_text())


@pytest.fixture
def d():
    return pd.DataFrame(R["data"]).rename(index="site {}".format)


def grid(width, height):
    return pd.DataFrame(product(range(width), range(height)), columns=["x", "y"], dtype=float)


@pytest.mark.parametrize(("key", "threshold"), [("mem", None), ("mem_wider", 3)])
def test_maps_are_rs(d, key, threshold):
    maps = mem(d[["x", "y"]], threshold=threshold)
    close_up_to_sign(maps, R[key]["vectors"])
    close(list(maps.attrs["morans_i"].values()), R[key]["moran"])
    close(maps.attrs["threshold"], R[key]["threshold"])
    assert maps.index.equals(d.index)
    assert (
        list(maps) == list(maps.attrs["morans_i"]) == [f"MEM{k + 1}" for k in range(maps.shape[1])]
    )


def test_maps_are_the_leading_vectors_of_pcnm(d):
    close_up_to_sign(mem(d[["x", "y"]]) / np.sqrt(len(d)), R["pcnm"]["vectors"])


def test_one_coordinate_may_be_a_number_or_a_date(d):
    close_up_to_sign(mem(d.x.unique()), R["mem_line"]["vectors"])
    days = pd.Series([0, 1, 2, 5, 6, 8, 9, 12, 13, 14, None])
    spans = pd.to_timedelta(days, unit="D")
    for times in (spans, pd.Timestamp("2020-01-01") + spans, pd.Timestamp(0, tz="CET") + spans):
        close(mem(times), mem(days))
        close(mem(times).attrs["threshold"], 3)


def test_a_term_gives_vegans_partition_and_partial_analysis(d):
    xy = d[["x", "y"]].iloc[::-1]
    array = d[["x", "y"]].to_numpy()
    for term in ("mem(x, y)", "mem(xy)", "mem(array)"):
        context = {"xy": xy, "array": array}
        res = cpca(f"hellinger(n) ~ depth + soil + {term}", d, context=context).fit()
        close(res.commonality(["depth", "soil"], term)["rsquared_adj"], R["varpart"])
        res = cpca(f"hellinger(n) ~ depth + Condition({term})", d, context=context).fit()
        close(res.part("depth").ss / (len(d) - 1), R["partial"])


def test_joined_maps_are_selected_one_by_one(d):
    maps = mem(d[["x", "y"]])
    noise = np.random.default_rng(0).normal(0, 0.05, (len(d), 2))
    joined = pd.concat([d, maps], axis=1).assign(a=3 * maps.MEM4, b=maps.MEM2)
    joined[["a", "b"]] += noise
    steps = cpca("a + b ~ MEM", joined).fit().forward_select(permutations=99, seed=0, cap=False)
    assert list(steps.index[1:3]) == ["MEM4", "MEM2"]
    same_fit(cpca("n ~ maps", d).fit(), cpca("n ~ mem(x, y)", d).fit())


@pytest.mark.parametrize("shape", [(6, 6), (9, 9), (4, 10), (25, 1)])
def test_a_grid_has_the_same_maps_in_any_order_unit_or_origin(shape):
    sites = grid(*shape)
    maps = mem(sites)
    W = squareform(np.where(pdist(sites) == 1, 15 / 16, 0))
    centring = np.eye(len(W)) - 1 / len(W)
    values = np.linalg.eigvalsh(centring @ W @ centring)[::-1]
    values = values[values > 1e-9]
    close(centring @ W @ maps.to_numpy(), maps * values)
    close(maps.T @ maps / len(W), np.eye(len(values)))
    close(mem(sites.sample(frac=1, random_state=1)).sort_index(), maps)
    for moved in (sites * 1e-9, sites * 0.1, sites * 0.3 + [512345.1, 5123456.7]):
        close(mem(moved), maps, 1e-6)


def test_rows_at_one_site_share_its_maps(d):
    visits = np.arange(len(d)) % 3 + 1
    repeated = d.loc[d.index.repeat(visits)]
    close(mem(repeated[["x", "y"]]), mem(d[["x", "y"]]).loc[repeated.index])
    for formula in ("n ~ mem(x, y)", "n ~ poly(x, y, degree=2)"):
        counted = cpca(formula, d, freq_weights=visits).fit()
        close(counted.params, cpca(formula, repeated).fit().params)


@pytest.mark.parametrize("term", ["mem(x, y)", "mem(xy)", "poly(x, y, degree=2)", "poly(xy, 2)"])
def test_dropped_rows_leave_no_trace(d, term):
    d.loc["site 3", "y"] = np.nan
    d.loc["site 8", "n2"] = np.nan
    fits = [
        cpca(f"n ~ {term}", one, context={"xy": one[["x", "y"]]}).fit() for one in (d, d.dropna())
    ]
    close(fits[0].params, fits[1].params)


def test_a_missing_coordinate_gives_missing_maps(d):
    d.loc["site 3", "y"] = np.nan
    maps = mem(d[["x", "y"]])
    assert maps.loc["site 3"].isna().all()
    close(maps.dropna(), mem(d.dropna()[["x", "y"]]))


@pytest.mark.parametrize("term", ["mem(x, y)", "poly(x, y, degree=2)"])
def test_every_container_gives_one_answer(d, term):
    expected = cpca(f"n ~ {term}", d).fit()
    for table in (pl.from_pandas(d), dd.from_pandas(d, 3, sort=False)):
        close(cpca(f"n ~ {term}", table).fit().params, expected.params)
    lists = {"x": list(d.x), "y": list(d.y)}
    res = cpca(f"n ~ {term}", d.drop(columns=["x", "y"]), context=lists).fit()
    close(res.predict(d.iloc[::-1]), expected.fittedvalues.iloc[::-1])


def test_maps_predict_only_at_their_sites(d):
    xy = d[["x", "y"]]
    res = pickle.loads(pickle.dumps(cpca("n ~ mem(xy)", d, context={"xy": xy}).fit()))
    close(res.predict(d.iloc[[7, 2]]), res.fittedvalues.iloc[[7, 2]])
    close(res.predict({"xy": xy[["y", "x"]]}), res.fittedvalues)
    with pytest.raises(CPCAError, match="only at the sites of the fit"):
        res.predict(pd.DataFrame(R["new"]))


@pytest.mark.parametrize("shape", [(5, 5), (2, 12)])
def test_means_hold_the_maps_at_their_means(shape):
    sites = grid(*shape)
    rng = np.random.default_rng(0)
    sites["g"] = rng.permutation(np.resize(["a", "b"], len(sites)))
    sites["v"] = rng.normal(size=len(sites))
    expected = cpca("v ~ g + MEM", sites.join(mem(sites[["x", "y"]]))).fit().means("g")
    close(cpca("v ~ g + mem(x, y)", sites).fit().means("g"), expected)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ([0, 1, 1], {}, "at least 3 distinct sites"),
        (range(9), {"threshold": 0.5}, "No two sites"),
        (range(9), {"threshold": 50}, "No map has a positive"),
        (range(9), {"threshold": -1}, "positive distance"),
        (np.eye(6), {}, "matrix of distances"),
        ([0, 1, 2, np.inf], {}, "infinite"),
        (pd.Series(list("abcd"), name="plot"), {}, "needs numbers, and 'plot'"),
    ],
)
def test_bad_coordinates_are_refused(given, options, message):
    with pytest.raises(CPCAError, match=message):
        mem(given, **options)


def test_a_threshold_that_splits_the_sites_is_doubted():
    with pytest.warns(CPCAWarning, match="The default, 6,"):
        mem([0, 1, 2, 3, 9, 10, 11], threshold=1)


@pytest.mark.parametrize(
    ("term", "key"),
    [
        ("poly(x, y, degree=3)", "poly"),
        ("poly(xy, degree=3)", "poly"),
        ("poly(x, y, degree=3, raw=True)", "poly_raw"),
        ("poly(x, y, depth, degree=2)", "poly_three"),
    ],
)
def test_a_surface_has_rs_columns(d, term, key):
    close(cpca(f"n ~ {term}", d, context={"xy": d[["x", "y"]]}).fit().G.iloc[:, 1:], R[key])


def test_a_surface_has_rs_coefficients_and_predictions(d):
    new = pd.DataFrame(R["new"])
    res = cpca("n ~ poly(x, y, degree=3)", d).fit()
    close(res.params, R["poly_params"])
    assert list(res.params.index[1:]) == [f"poly(x, y, degree=3)[{k}]" for k in R["poly_names"]]
    close(res.predict(new), R["poly_predicted"])
    raw = cpca("n ~ poly(x, y, degree=3, raw=True)", d).fit()
    close(raw.predict(new), R["poly_predicted"], 1e-8)
    far = cpca("n ~ poly(x, y, degree=3)", d.assign(x=d.x + 5e5, y=d.y + 5e6)).fit()
    close(far.predict(new + [5e5, 5e6]), R["poly_predicted"], 1e-7)


def test_a_second_number_is_still_the_degree(d):
    for term in ("poly(x, 3)", "poly(x, degree=3)", "poly(x, k)"):
        G = cpca(f"n ~ {term}", d, context={"k": 3}).fit().G
        close(G.iloc[:, 1:], np.array(R["poly"])[:, :3])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("poly(x, y, 3)", "by its name"),
        ("mem(x, y, 3)", "by its name"),
        ("poly(x, y, degree=0)", "at least 1"),
        ("poly(x, y, degree=500)", "the limit is"),
        ("poly(x, y > 3, degree=2)", "over 2 distinct values"),
        ("poly(x, soil)", "needs numbers"),
    ],
)
def test_bad_terms_are_refused(d, term, message):
    with pytest.raises(CPCAError, match=message):
        cpca(f"n ~ {term}", d)


def test_an_ordination_of_coordinates_keeps_them_and_has_vegans_envfit(d):
    """The recipe of docs/other-libraries.md."""
    vegan = R["envfit"]
    nmds = pd.DataFrame(vegan["points"], d.index)
    orders = np.array(vegan["orders"])
    axes = cpca("nmds ~ 1", d).fit().components(2)
    close(pdist(axes.wa_scores * axes.eigenvalues**0.5), pdist(nmds))
    table = axes.envfit("depth + y + soil", permutations=orders, scaling="distance")
    close(table["rsquared"], vegan["r2"])
    close(table["PR(>F)"], vegan["p"])
    close(table.iloc[:2, 2:] @ axes.v.T, vegan["arrows"])
    groups = cpca("nmds ~ soil", d).fit()
    close(groups.rsquared, vegan["r2"][2])
    test = groups.permutation_test(permutations=np.argsort(orders, axis=1))
    close(test["PR(>F)"].iloc[0], vegan["p"][2])
