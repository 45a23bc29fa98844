"""What cannot fit in memory is done another way, or is refused at once."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpca import cpca
from cpca.inference.resampling.sampling import Sampling, dealt_counts


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_that_is_set_after_a_first_fit_is_respected(kind):
    script = f"""
import resource, numpy as np, cpca
Y = np.random.default_rng(0).random((25_000, 2))
cpca.dbrda("Y ~ 1", context=dict(Y=Y[:50])).fit()
resource.setrlimit(resource.{kind}, (2 * 10**9, 2 * 10**9))
cpca.dbrda("Y ~ 1", context=dict(Y=Y[:50])).fit()
try:
    cpca.dbrda("Y ~ 1").fit()
except cpca.CPCAError as error:
    print(error)
"""
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | threads
    )
    assert "would take 2.5 GB" in done.stdout, done.stderr


def test_counts_are_dealt_as_a_shuffled_list_would_be():
    rng = np.random.default_rng(0)
    counts = np.array([3.0, 2, 4])
    draws = np.array([dealt_counts(rng, counts, None, 3) for _ in range(3000)])
    for fold in range(3):
        outcomes, observed = np.unique(draws[:, fold], axis=0, return_counts=True)
        expected = 3000 * stats.multivariate_hypergeom.pmf(outcomes.astype(int), [3, 2, 4], 3)
        assert stats.chisquare(observed, expected).pvalue > 0.001


def test_huge_counts_are_dealt_evenly_within_strata():
    counts = np.array([10**10 + 1, 0, 3 * 10**10, 7, 10**12], float)
    blocks = np.array([0, 0, 0, 1, 1])
    dealt = Sampling(counts, blocks).folds(np.random.default_rng(0), 3)
    assert np.array_equal(dealt.sum(axis=0), counts)
    for rows in (blocks == 0, blocks == 1, blocks >= 0):
        assert np.ptp(dealt[:, rows].sum(axis=1)) <= 1


def test_huge_counts_can_be_cross_validated():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=["x", "y1", "y2"])
    res = cpca("y ~ x", data, freq_weights=np.full(50, 10**10)).fit()
    assert np.isfinite(res.cross_validate(1, seed=1).to_numpy(float)).all()
