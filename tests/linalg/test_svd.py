"""The truncated solver against the full SVD."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.stats import zscore
from support import close, close_up_to_sign

from cpca import cpca
from cpca.linalg.krylov import block_lanczos, random_start
from cpca.linalg.reduction import Reduction
from cpca.linalg.storage.operand import Operand


def leading(z, count, unit=1):
    res = cpca("Z ~ 1", context={"Z": z * unit}).fit()
    return res.components(count).singular_values / unit


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_do_not_stop_it_early(unit):
    z = np.random.default_rng(0).normal(size=(1000, 800))
    close(leading(z, 10, unit), linalg.svdvals(z - z.mean(axis=0))[:10])


def test_a_repeated_eigenvalue_is_found_as_often_as_it_occurs():
    rng = np.random.default_rng(2)
    z = linalg.circulant(rng.normal(size=900))  # its singular values come in pairs
    close(leading(z, 5), linalg.svdvals(z - z.mean(axis=0))[:5])
    z = sparse.block_diag([rng.poisson(0.2, (90, 70))] * 5, format="csr").astype(float)
    close(leading(z, 7), linalg.svdvals(z.toarray() - z.toarray().mean(axis=0))[:7])


def planted(rows, width, sizes, dtype=float):
    rng = np.random.default_rng(3)
    u, v = (np.linalg.qr(rng.normal(size=(n, len(sizes))))[0] for n in (rows, width))
    return ((u * sizes) @ v.T + rng.normal(size=(rows, width))).astype(dtype)


@pytest.mark.parametrize("shape", [(2000, 600), (600, 2000)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("sizes", [[0], [900, 300, 300]])
@pytest.mark.slow
def test_the_block_solver_gives_the_full_svd(monkeypatch, shape, dtype, sizes):
    """As if the data were too large for their cross-product."""
    monkeypatch.setattr("cpca.linalg.storage.operand.GRAM_LIMIT", 500)
    monkeypatch.setattr(Operand, "eager_gram", 100)
    monkeypatch.setattr(Reduction, "gram", None)
    z = planted(*shape, sizes, dtype) + dtype(100)
    res = cpca("Z ~ 1", scale=True, context={"Z": z}).fit()
    _, d, v = np.linalg.svd(zscore(z.astype(float), ddof=1), full_matrices=False)
    close(res.components(3).singular_values, d[:3], 1e-12)
    close_up_to_sign(res.components(3).v, v[:3].T)
    close(res.components(1)._gsvd.part.leading(2, rough=True), d[:2] ** 2)  # for the summary


@pytest.mark.parametrize("values", [[5, 5, 5, 1], [3, 0, 0, 0], [0, 0, 0, 0]])
def test_the_block_solver_on_repeated_and_zero_eigenvalues(values):
    diagonal = np.pad(np.array(values, float), (0, 296))[:, None]
    found = block_lanczos(lambda x: diagonal * x, random_start(300, 3), 3, lambda v: 1e-13, np.inf)
    assert found.converged
    close(found.values[:3], values[:3])


def test_noise_falls_back_on_the_cross_product():
    z = planted(1500, 1100, [0])
    close(leading(z, 2), linalg.svdvals(z - z.mean(axis=0))[:2], 1e-12)
