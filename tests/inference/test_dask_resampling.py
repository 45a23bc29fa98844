"""Resampling of Dask input gives what the same seed gives in memory."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, sample

from cpca import CPCAError, CPCAWarning, ca, cpca


@pytest.fixture(autouse=True)
def quiet():
    warnings.simplefilter("ignore", CPCAWarning)


def fits(rows, width, formula, method=cpca, offset=0.0, **options):
    rng, frame = np.random.default_rng(0), sample(rows=rows)
    frame["n"], frame["id"] = rng.integers(1, 4, rows), np.arange(rows) // 4
    frame["w0"] = np.where(np.arange(rows) % 7 == 3, 0, rng.uniform(0.5, 2, rows))
    frame["rare"] = np.where(np.arange(rows) < 2, "a", np.resize(["b", "c", "d"], rows))
    Z = rng.normal(size=(rows, width)) + rng.normal(size=(rows, 2)) @ rng.normal(size=(2, width))
    Z += np.outer(frame["x"], rng.normal(size=width)) + offset
    if method is ca:
        Z = rng.poisson(np.exp(Z / 3)) + 1.0
        Z[2:, 0] = 0
    columns = pd.DataFrame({"t": rng.normal(size=width), "k": np.resize(list("ppqrs"), width)})
    chunks = (rows // 3, width) if rows > width else (rows, width // 3)
    return [
        method(formula, frame, columns=columns, context={"Z": values}, **options).fit()
        for values in (da.from_array(Z, chunks), Z)
    ]


def same_bootstrap(pair, rows=None, cols=None, typ=1, **options):
    lazy, plain = (
        res.components(2, rows, cols, typ=typ).bootstrap(12, seed=1, **options) for res in pair
    )
    assert lazy.deficient == plain.deficient
    for name in (
        set(plain.keys())
        - {"scores"}
        - ({"g_loadings", "g_weights"} if rows == "Residual" else set())
    ):
        close(lazy[name].replicates, plain[name].replicates, 1e-8)
    close(lazy.ss, plain.ss, 1e-8)


def same_errors(pair, rows=None, **options):
    lazy, plain = (res.cross_validate(3, rows, folds=4, seed=1, **options) for res in pair)
    close(lazy[["press", "se"]], plain[["press", "se"]], 1e-8)


def same_tests(pair, *by, **options):
    lazy, plain = (res.permutation_test(*by, permutations=49, seed=1, **options) for res in pair)
    assert list(lazy["scheme"]) == list(plain["scheme"]) and plain["PR(>F)"].notna().any()
    close(lazy[["F", "PR(>F)"]], plain[["F", "PR(>F)"]], 1e-8)
    for name, null in plain.attrs["null"].items():
        close(lazy.attrs["null"][name], null, 1e-8)


BOTH = [
    ("Z ~ g + x", {}),
    ("Z ~ g + x", {"offset": 1e5}),
    ("Z ~ g + x + Condition(h) | t + k", {"weights": "w0"}),
    ("Z ~ g * x | k + Condition(t)", {"freq_weights": "n", "center": "both"}),
    ("Z ~ 0 + g:x | 0 + k", {"center": False}),
]


@pytest.mark.parametrize("shape", [(600, 7), (32, 90)])
@pytest.mark.parametrize(("formula", "options"), BOTH)
def test_the_bootstrap_and_cross_validation(shape, formula, options):
    pair = fits(*shape, formula, **options)
    for rows in (None, "Residual"):
        same_bootstrap(pair, rows)
        same_errors(pair, rows)


@pytest.mark.parametrize("shape", [(600, 7), (48, 90)])
def test_strata_clusters_and_types(shape):
    pair = fits(*shape, "Z ~ g * h + x | k")
    same_bootstrap(pair, "g", typ=3, strata="g")
    same_bootstrap(pair, clusters="id", align="sign")
    same_errors(fits(*shape, "Z ~ g + x + Condition(C(id // 3))"), clusters="id")


@pytest.mark.parametrize(
    "options", [{"scale": True, "weights": "w0"}, {"col_metric": "residual"}, {"method": ca}]
)
def test_tall_samples_estimate_their_own_scales(options):
    pair = fits(600, 7, "Z ~ g + x", **options)
    same_bootstrap(pair, **({"resample": "rows"} if "method" in options else {}))
    same_errors(pair)


def test_error_strata():
    wide, tall = (fits(*shape, "Z ~ g + x + Error(id)") for shape in ((48, 90), (600, 7)))
    same_tests(wide)
    for pair, rows in ((wide, None), (wide, "Residual"), (tall, None)):
        same_bootstrap(pair, rows)
        same_errors(pair, rows)
    with pytest.raises(CPCAError, match="adjusted for Error"):
        tall[0].cross_validate(rows="Residual")


@pytest.mark.parametrize("where", ["response", "predictor"])
def test_a_gross_outlier_leaves_the_other_samples_alone(where):
    frame = sample(rows=400)
    frame.loc[3, "y2" if where == "response" else "x"] = 99999999
    pair = [cpca("y ~ g + x", d, scale=True).fit() for d in (dd.from_pandas(frame, 4), frame)]
    same_bootstrap(pair)
    same_errors(pair)


def test_one_wide_response_may_dwarf_the_others():
    frame, Z = sample(rows=32), np.random.default_rng(0).normal(size=(32, 90))
    Z[:, 0] *= 1e6
    same_bootstrap(
        [cpca("Z ~ g + x", frame, context={"Z": z}).fit() for z in (da.from_array(Z), Z)]
    )


def test_folds_with_fewer_rows_than_columns():
    same_errors(fits(24, 7, "Z ~ h + x"), "Residual")


def test_a_tall_sample_may_lose_a_level():
    pair = fits(600, 7, "Z ~ rare + x")
    assert pair[0].components(2).bootstrap(12, seed=1).deficient
    same_bootstrap(pair)


@pytest.mark.parametrize(
    ("formula", "options"),
    [*BOTH, ("Z ~ g + x", {"scale": True}), ("Z ~ g + x", {"method": ca})],
)
def test_wide_permutations(formula, options):
    pair = fits(32, 90, formula, **options)
    same_tests(pair)
    same_tests(pair, "component", strata="h" if options.get("center", True) else None)
    same_tests(pair, "model", equal_var=False)


def test_what_would_need_every_column_is_refused():
    wide, tall = fits(32, 90, "Z ~ g + x | t", scale=True)[0], fits(600, 7, "Z ~ g")[0]
    for call in (
        wide.cross_validate,
        wide.components(1).bootstrap,
        wide.response_tests,
        lambda: wide.permutation_test("component", rows="Residual"),
        tall.permutation_test,
        fits(32, 90, "Z ~ g + x", ca)[0].forward_select,
        tall.components(1).split_half,
    ):
        with pytest.raises(CPCAError, match="Dask"):
            call()
    assert wide.permutation_test(side="cols")["scheme"].loc["g"].str.contains("Dask").all()


@pytest.mark.slow
def test_on_a_cluster():
    from distributed import Client, LocalCluster

    frame = sample(rows=300)
    frame.loc[5, "x"] = np.nan
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster),
    ):
        wide = fits(32, 90, "Z ~ g + x | t")
        tall = [cpca("y ~ g + x", d, scale=True).fit() for d in (dd.from_pandas(frame, 3), frame)]
        same_tests(wide)
        for pair in (wide, tall):
            same_bootstrap(pair)
            same_errors(pair, "Residual")


def test_rows_that_change_their_order_keep_their_design():
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=200)})
    frame = frame.assign(y0=frame.x, y1=-frame.x + np.resize([0.01, -0.01], 200))
    table = dd.from_pandas(frame, 4).map_partitions(lambda p: p.sample(frac=1), meta=frame[:0])
    res = cpca("y0 + y1 ~ x", table).fit()
    assert res.cross_validate(1, seed=1).q2.iloc[1] > 0.999
    assert np.abs(res.components(1).bootstrap(10, seed=1).replicates).min() > 0.6


def test_a_chunk_without_rows_is_harmless():
    Z, design = np.random.default_rng(0).poisson(3, (60, 4)) + 1.0, sample(rows=60)
    lazy, plain = (
        ca("Z ~ x", design, context={"Z": values}).fit()
        for values in (da.from_array(Z, ((30, 0, 30), 4)), Z)
    )
    close(lazy.components(1).loadings, plain.components(1).loadings)
