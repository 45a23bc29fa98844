"""The truncated solver against the full SVD."""

import numpy as np
import pytest
from scipy import linalg, sparse
from support import close

from cpca import cpca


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
