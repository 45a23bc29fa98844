"""Tables that are large enough for products and for sums over shared responses, against SciPy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from cpca import CPCAError, dbrda, permanova
from cpca.linalg import threads
from cpca.methods.distance import named, rare_responses
from cpca.methods.distance.named import NAMES, OF_PRESENCE, by_name

FOR_COUNTS = sorted(set(NAMES) - {"aitchison", "mahalanobis"})
FOR_ANY_SIGN = ["canberra", "chebyshev", "chord", "cityblock", "correlation", "cosine"]
FOR_ANY_SIGN += ["euclidean", "hamming", "seuclidean", "sqeuclidean"]
HOLDERS = [np.asarray, sparse.csr_array]


def counts(size=150, width=300, seed=0, common=True):
    """A few taxa are common and most are rare. No row is empty, but one column is."""
    rng = np.random.default_rng(seed)
    shares = rng.lognormal(-3.5, 1.8, width) if common else np.full(width, 0.04)
    table = np.ceil(rng.lognormal(1, 1.5, (size, width))) * (rng.random((size, width)) < shares)
    table[np.arange(size), rng.integers(1, width, size)] += 1
    table[:, 0] = 0
    return table


def ours(name, table):
    size, width = table.shape
    return by_name(name, table, pd.RangeIndex(size), pd.RangeIndex(width), np.zeros(width, bool))


def scipys(name, table):
    varying = table[:, np.ptp(table, axis=0) > 0]
    if name in OF_PRESENCE:
        table = table > 0
    elif name == "hellinger":
        return scipys("euclidean", np.sqrt(table / table.sum(axis=1, keepdims=True)))
    elif name == "chord":
        return scipys("euclidean", table / np.linalg.norm(table, axis=1, keepdims=True))
    elif name == "gower":
        return scipys("cityblock", varying / np.ptp(varying, axis=0)) / table.shape[1]
    elif name == "ruzicka":
        return np.array([abs(table - row).sum(1) / np.maximum(table, row).sum(1) for row in table])
    elif name == "seuclidean":
        table = varying
    return squareform(pdist(table, name))


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(rare_responses, "_MEETINGS_AT_ONCE", 2000)
    monkeypatch.setattr(named, "_PANEL", 100)


@pytest.mark.parametrize("hold", HOLDERS)
@pytest.mark.parametrize("common", [True, False])
@pytest.mark.parametrize("name", FOR_COUNTS)
def test_counts(name, common, hold):
    table = counts(common=common)
    assert_allclose(ours(name, hold(table)), scipys(name, table), rtol=1e-10)


@pytest.mark.parametrize("hold", HOLDERS)
@pytest.mark.parametrize("name", FOR_ANY_SIGN)
def test_either_sign_beside_a_large_mean_and_an_empty_row(name, hold):
    rng = np.random.default_rng(1)
    table = counts() * rng.choice([-0.1, 0.3], (150, 300))
    if name not in ("chord", "correlation", "cosine"):
        table[70] = 0
    if name in ("cityblock", "euclidean", "seuclidean"):
        table[:, 5] = 1e9 + rng.normal(size=150)
    assert_allclose(ours(name, hold(table)), scipys(name, table), rtol=1e-10)


@pytest.mark.parametrize("hold", HOLDERS)
def test_correlation_with_a_row_of_large_mean(hold):
    table = counts()
    shifted = table.copy()
    shifted[3] += 1e9
    assert_allclose(ours("correlation", hold(shifted)), scipys("correlation", table), rtol=1e-8)


@pytest.mark.parametrize("hold", HOLDERS)
@pytest.mark.parametrize("name", sorted(set(FOR_COUNTS) - {"russellrao"}))
def test_identical_rows_are_at_zero_exactly(name, hold):
    source = np.random.default_rng(2).integers(20, size=150)
    table = (counts() * np.pi)[source]
    assert_array_equal(ours(name, hold(table))[source[:, None] == source], 0)


@pytest.mark.parametrize("hold", HOLDERS)
@pytest.mark.parametrize("spread", [1e-2, 1e-4, 1e-11])
@pytest.mark.parametrize("name", ["braycurtis", "canberra", "cityblock", "euclidean"])
def test_tight_clusters_keep_their_digits(name, spread, hold):
    rng = np.random.default_rng(3)
    table = counts()[rng.integers(3, size=150)] * rng.normal(1, spread, (150, 300))
    assert_allclose(ours(name, hold(table)), scipys(name, table), rtol=1e-10)


@pytest.mark.parametrize("name", ["braycurtis", "euclidean", "hamming", "jensenshannon"])
def test_dense_rows_longer_than_a_tile(name):
    table = np.random.default_rng(4).integers(1, 9, (70, 2100)).astype(float)
    assert_allclose(ours(name, table), scipys(name, table), rtol=1e-10)


def test_the_answer_does_not_depend_on_the_threads(monkeypatch):
    table = counts(300)
    answers = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        answers.append(ours("braycurtis", table))
    assert_array_equal(*answers)


def test_threadpoolctl_limits_the_threads():
    with pytest.importorskip("threadpoolctl").threadpool_limits(1):
        assert threads.thread_count() == 1


@pytest.mark.parametrize("left", ["Y", "relative(Y)", "hellinger(Y)", "wisconsin(Y)", "chord(Y)"])
def test_sparse_input_is_never_dense(left):
    rng = np.random.default_rng(5)
    cells = (np.repeat(np.arange(200), 30), rng.geometric(2e-4, 6000) % 50_000)
    table = sparse.csr_array((rng.integers(1, 9, 6000), cells), (200, 50_000))
    design = pd.DataFrame({"g": list("ab") * 100})
    tracemalloc.start()
    res = dbrda(f"{left} ~ g", design, context={"Y": table}).fit()
    loadings = res.components(1).loadings.to_numpy()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 50_000 * 8 / 3
    held = np.unique(table.indices)
    want = dbrda(f"{left} ~ g", design, context={"Y": table[:, held].toarray()}).fit()
    assert_allclose(res.anova()["sum_sq"], want.anova()["sum_sq"], rtol=1e-10)
    assert_allclose(loadings[held], want.components(1).loadings, atol=1e-12)


def test_loadings_of_a_sparse_response_with_a_large_mean():
    table = counts()
    shifted = table.copy()
    shifted[:, 4] += 1e12
    got, want = (
        dbrda("Y ~ 1", distance="cityblock", context={"Y": Y}).fit().components(2).loadings
        for Y in (sparse.csr_array(shifted), table)
    )
    assert_allclose(got, want, atol=1e-9)


def test_untidy_sparse_input_is_read_as_its_cells_and_left_alone():
    table = counts()
    tidy = sparse.csr_array(table)
    halves = np.repeat(tidy.data, 3) * np.tile([0.5, 0.5, 0], tidy.nnz)
    columns = np.repeat(tidy.indices, 3) * np.tile([1, 1, 0], tidy.nnz)
    untidy = sparse.csr_array((halves.copy(), columns, 3 * tidy.indptr), tidy.shape)
    design = pd.DataFrame({"g": list("abc") * 50})
    got = permanova("Y ~ g", design, distance="canberra", seed=1, context={"Y": untidy})
    ready = {"D": scipys("canberra", table)}
    want = permanova("D ~ g", design, distance="precomputed", seed=1, context=ready)
    assert_allclose(got, want, rtol=1e-10)
    assert_array_equal(untidy.toarray(), table)


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [
        ("braycurtis", -1, "negative in row 7"),
        ("jaccard", 0, "row 7 is empty"),
        ("aitchison", 1, "takes logarithms"),
        ("correlation", 0, "same value for every response"),
        ("euclidean", 1e200, "rows 0 and 7 is inf"),
    ],
)
def test_sparse_input_is_refused_as_dense_input_is(name, cell, message):
    table = counts()
    table[7] = 0
    table[7, 9] = cell
    with pytest.raises(CPCAError, match=message):
        dbrda("Y ~ 1", distance=name, context={"Y": sparse.csr_array(table)})


@pytest.mark.parametrize("width", [3, 500])
def test_cailliez_leaves_many_euclidean_distances_alone(width):
    scope = {"Y": np.random.default_rng(6).random((320, width))}
    got, want = (
        dbrda("Y ~ 1", distance="euclidean", correction=correction, context=scope).fit().total_ss
        for correction in ("cailliez", None)
    )
    assert got == want
