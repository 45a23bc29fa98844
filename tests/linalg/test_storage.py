"""Large, sparse, memory-mapped and Dask inputs give the dense answers."""

import subprocess
import sys
import tracemalloc
from contextlib import contextmanager

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import block, close, sample

from cpca import CPCAError, ca, cpca, hellinger, mca, pls
from cpca.report import doubts


@contextmanager
def memory_under(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def computed(table):
    return table.compute() if hasattr(table, "compute") else table


def same_answers(res, expected):
    close(res.anova(), expected.anova(), 1e-8)
    close(res.anova(3), expected.anova(3), 1e-8)
    for part in ({}, {"rows": "Residual", "cols": "Total"}):
        found, wanted = (r.components(2, **part) for r in (res, expected))
        for table in ("eigenvalues", "loadings", "scores", "wa_scores"):
            close(computed(getattr(found, table)), getattr(wanted, table), 1e-8)
    close(res.components(2).g_weights, expected.components(2).g_weights, 1e-8)


def wide_frame(rows, width):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        rng.normal(size=(rows, width)), columns=[f"y{k}" for k in range(width)], copy=False
    )
    design = pd.DataFrame(
        {"g": pd.Categorical(rng.integers(10, size=rows)), "x": rng.normal(size=rows)}
    )
    return pd.concat([design, frame], axis=1)


@pytest.mark.parametrize("shape", [(200_000, 100), (500, 50_000)])
@pytest.mark.slow
def test_memory_is_under_half_of_the_data(shape):
    df = wide_frame(*shape)
    with memory_under(8 * shape[0] * shape[1] / 2):
        res = cpca("y ~ g + x", df).fit()
        table = res.anova()
        shapes = [res.components(2, rows).scores.shape for rows in (None, "Residual")]
    assert shapes == [(shape[0], 2)] * 2
    close(table.loc[("Total", "Total"), "sum_sq"], df.iloc[:, 2:].var().sum() * (shape[0] - 1))
    lines = str(res.summary()).splitlines()
    assert len(lines) < 60 and max(map(len, lines)) <= 80


def test_a_later_change_to_borrowed_data_is_detected():
    z = np.random.default_rng(0).normal(size=(30_000, 40))
    res = cpca("Z ~ 1", context={"Z": z}).fit()
    two, total = res.components(2), res.total_ss
    z[5, 5] += 1e-6
    with pytest.raises(CPCAError, match="changed after"):
        two.scores  # noqa: B018
    assert res.total_ss == total


def test_large_frames_of_mixed_types_and_with_gaps_are_read_in_blocks():
    df = wide_frame(30_000, 40).astype({"y3": "Float64", "y7": "float32"})
    df.loc[[5, 20_000], "y3"] = pd.NA
    clean = df.dropna()
    expected = cpca(
        "Z ~ g + x", clean[["g", "x"]], scale=True, context={"Z": clean.iloc[:, 2:].to_numpy(float)}
    ).fit()
    same_answers(cpca("y ~ g + x", df, scale=True).fit(), expected)


def test_memory_mapped_float32_is_accumulated_in_float64(tmp_path):
    df = wide_frame(100_000, 60)
    np.save(tmp_path / "z.npy", (block(df) + 100).astype(np.float32))
    mapped = np.load(tmp_path / "z.npy", mmap_mode="r")
    with memory_under(8 * mapped.size):
        res = cpca("Z ~ x", df[["x"]], context={"Z": mapped}).fit()
        res.components(2, "Residual").scores  # noqa: B018
    expected = cpca("Z ~ x", df[["x"]], context={"Z": np.array(mapped, float)}).fit()
    close(res.anova(), expected.anova(), 1e-12)


def counts(shape, density=0.2):
    rng = np.random.default_rng(0)
    z = rng.poisson(3, shape) * (rng.random(shape) < density) + np.eye(*shape)
    z[:, 0] += 1
    z[0] += 1
    return z, sample(rows=shape[0])[["g", "h", "x", "w"]]


@pytest.mark.parametrize("shape", [(60, 12), (25, 70), (700, 300), (300, 700)])
@pytest.mark.parametrize("options", [{}, {"scale": True, "weights": "w"}, {"center": False}])
def test_sparse_equals_dense(shape, options):
    z, df = counts(shape)
    fits = [
        cpca("Z ~ g * h + x | trend(2)", df, context={"Z": v}, **options).fit()
        for v in (sparse.csc_matrix(z), z)
    ]
    same_answers(*fits)
    close(fits[0].params, fits[1].params)


def test_pandas_sparse_and_sparse_transforms():
    z, df = counts((60, 12))
    frame = pd.DataFrame(z).astype(pd.SparseDtype(float, 0))
    expected = cpca("Z ~ g + x", df, context={"Z": hellinger(z)}).fit()
    for values in (frame, sparse.csr_array(z)):
        res = cpca("hellinger(Z) ~ g + x", df, context={"Z": values}).fit()
        assert sparse.issparse(res._analysis.problem.Z.array)
        same_answers(res, expected)


def test_large_sparse_ca_is_never_dense():
    rng = np.random.default_rng(0)
    rows, cols = np.repeat(np.arange(40_000), 8), rng.integers(10_000, size=320_000)
    z = sparse.csr_array((np.ones(320_000), (rows, cols // 2 * 2 + rows % 2)))  # two closed groups
    with memory_under(100e6):
        one = ca("Z ~ 1", context={"Z": z}).fit().components(1)
        close(one.eigenvalues, [1])
        assert one.row_cos2.shape == (40_000, 1)


def test_mostly_zero_dense_counts_take_the_sparse_route():
    z, df = counts((3000, 400), 0.05)
    res = ca("Z ~ g + x", df, context={"Z": z}).fit()
    assert sparse.issparse(res._analysis.problem.Z.array)
    p = z / z.sum()
    r, c = p.sum(axis=1), p.sum(axis=0)
    same = cpca(
        "Z ~ g + x", df, row_metric=r, col_metric=c, context={"Z": p / np.outer(r, c)}
    ).fit()
    close(res.components(2, "Residual").v, same.components(2, "Residual").v, 1e-8)


def test_a_factor_with_many_levels_stays_sparse():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(100_000, 4)), columns=["y1", "y2", "y3", "x"])
    df["g"] = pd.Categorical(rng.integers(1000, size=100_000))
    df["x"] += 1e6
    df["coarse"] = df.g.astype(int) % 2
    with (
        memory_under(8 * 100_000 * 1000 / 4),
        pytest.warns(UserWarning, match="'coarse' is aliased"),
    ):
        res = cpca("y ~ g + coarse + x", df).fit()
        table, scores = res.anova(), res.components(2, "Residual").scores
    within = df.groupby("g", observed=True)[["y1", "y2", "y3", "x"]].transform(
        lambda v: v - v.mean()
    )
    expected = cpca("y ~ x", within).fit()
    close(
        table.loc[["x", "Residual"], "sum_sq"],
        expected.anova().loc[["x", "Residual"], "sum_sq"],
        1e-8,
    )
    close(scores, expected.components(2, "Residual").scores, 1e-8)
    close(res.predict(df.iloc[:3]), res.fittedvalues.iloc[:3], 1e-8)


def test_a_million_respondents_take_under_a_gigabyte():
    rng = np.random.default_rng(0)
    items = {
        f"q{k}": pd.Categorical.from_codes(rng.integers(5, size=10**6), list("abcde"))
        for k in range(20)
    }
    df = pd.DataFrame(items)
    with memory_under(1e9):
        res = mca("q ~ 1", df).fit()
        assert res.components(2).scores.shape == (10**6, 2)
    close(res.total_ss, 4)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((90, 12), (20, 12)), ((90, 12), (25, 5)), ((25, 70), (25, 16)), ((25, 70), (6, 70))],
)
@pytest.mark.parametrize("options", [{}, {"scale": True, "weights": "w"}])
def test_dask_arrays_equal_dense(shape, chunks, options):
    z, df = counts(shape)
    z += 1e6
    z[3, 2] = np.nan
    fits = [
        cpca("Z ~ g * h + x | trend(2)", df, context={"Z": v}, **options).fit()
        for v in (da.from_array(z, chunks), z)
    ]
    same_answers(*fits)
    close(fits[0].params, fits[1].params, 1e-8)
    assert isinstance(fits[0].components(1).scores, dd.DataFrame) == (shape[0] > shape[1])


def test_dask_counts_equal_dense():
    z, df = counts((90, 12))
    frame = df.join(pd.DataFrame(z).add_prefix("y"))
    expected = ca("y ~ g + x", frame).fit()
    same_answers(ca("Z ~ g + x", df, context={"Z": da.from_array(z, (20, 12))}).fit(), expected)
    same_answers(ca("y ~ g + x", dd.from_pandas(frame, 4)).fit(), expected)


@pytest.fixture
def sorted_frame():
    """Each partition sees one or two levels, and its own range of x."""
    df = sample(rows=200).sort_values(["g", "x"], ignore_index=True)
    df.loc[[3, 150], "y2"] = np.nan
    df.loc[77, "x"] = np.nan
    return df.assign(k=np.arange(200) // 70)


@pytest.mark.parametrize(
    "design", ["g * h + poly(x, 2)", "C(g, contr.sum) + bs(x, df=4) + Condition(z)", "C(k) + x"]
)
@pytest.mark.parametrize("options", [{}, {"scale": True, "weights": "w"}])
def test_dask_frames_learn_from_all_partitions(design, options, sorted_frame, monkeypatch):
    monkeypatch.setattr(doubts, "liberal_terms", lambda *_: [])  # which is checked only in memory
    lazy = dd.from_pandas(sorted_frame, 7)
    res, expected = (
        cpca(f"y ~ {design} | trend(2)", d, **options).fit() for d in (lazy, sorted_frame)
    )
    same_answers(res, expected)
    close(res.predict(sorted_frame.iloc[:5]), expected.predict(sorted_frame.iloc[:5]), 1e-8)
    assert res.components(1).scores.compute().index.equals(expected.components(1).scores.index)
    assert str(res.summary()) == str(expected.summary())


def test_dask_input_is_read_in_a_few_passes(sorted_frame):
    reads = []
    lazy = dd.from_map(
        lambda k: reads.append(k) or sorted_frame.iloc[50 * k : 50 * k + 50],
        range(4),
        meta=sorted_frame.iloc[:0],
    )
    res = cpca("y ~ g + x", lazy).fit()
    res.summary(), res.components(2).scores, res.components(2, "Residual").scores
    assert 0 < max(np.bincount(reads)) <= 5


def test_what_dask_input_cannot_do_says_so(sorted_frame):
    lazy = dd.from_pandas(sorted_frame, 3)
    res = cpca("y ~ g", lazy).fit()
    refused = [
        lambda: res.fittedvalues,
        lambda: res.B,
        res.permutation_test,
        lambda: res.cross_validate(strata="g"),
        res.influence,
        res.components(1).split_half,
        lambda: cpca("y ~ g", lazy, missing="impute"),
        lambda: cpca("y ~ g", lazy).fit(robust="huber"),
        lambda: cpca("y ~ {x - x.mean()}", lazy),
        lambda: cpca("y1 ~ g | k", lazy, subject="h"),
        lambda: mca("g + h ~ 1", lazy),
        lambda: pls("y ~ x", lazy),
    ]
    for call in refused:
        with pytest.raises(CPCAError, match="Dask"):
            call()


@pytest.mark.slow
def test_a_cluster_survives_losing_a_worker(sorted_frame, tmp_path):
    from distributed import Client, LocalCluster

    dd.from_pandas(sorted_frame, 6).to_parquet(tmp_path / "table")
    marker, formula = str(tmp_path / "lost"), "y ~ g + poly(x, 2) | trend(2)"

    def die_once(frame, partition_info=None):
        import os

        if partition_info and partition_info["number"] == 3 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return frame

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster),
    ):
        lazy = dd.read_parquet(tmp_path / "table")
        res = cpca(formula, lazy.map_partitions(die_once, meta=lazy._meta)).fit()
        same_answers(res, cpca(formula, sorted_frame).fit())
    assert (tmp_path / "lost").exists()


def test_import_loads_nothing_heavy():
    heavy = {"matplotlib", "dask", "statsmodels", "scipy.optimize", "scipy.spatial"}
    code = f"import sys, cpca; print({heavy} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


def test_influence_of_sparse_rows_in_a_full_metric():
    z, df = counts((30, 4))
    fits = [
        cpca("Z ~ x", df, col_metric=np.eye(4) + 1, context={"Z": v}).fit()
        for v in (sparse.csr_array(z), z)
    ]
    close(fits[0].influence(), fits[1].influence())


def test_float32_dask_transforms_run_in_float64():
    z = (counts((60, 8))[0] + 1000).astype(np.float32)
    fits = [
        cpca("clr(Z) ~ 1", context={"Z": v}).fit()
        for v in (da.from_array(z, (20, 8)), z.astype(float))
    ]
    close(fits[0].total_ss, fits[1].total_ss, 1e-10)
