"""The error of Σ l_j'B_j, in which each response has a row combination of its own.

One group at one time, less another group at another time, is such a sum. Its variance takes the
responses' mean cross-products in each stratum, where that of one response takes its mean squares.
"""

from __future__ import annotations

import numpy as np

from cpca.engine.error_strata import ErrorStrata
from cpca.inference.parametric.linear_estimates import coordinates_of, estimators
from cpca.inference.parametric.sandwich import sandwich_of_sum
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.tolerances import NEGLIGIBLE


def variance_of_sum(
    error_strata: ErrorStrata, combinations: Array, y: Array, equal_var: bool
) -> tuple[float, float]:
    """With its df. Each line of `combinations` is estimable, and goes with a column of `y`."""
    side = error_strata.side
    fit = side.basis.read(side.metric.apply(y))
    residuals = side.metric.whiten(y - dense(side.basis.expand(fit)))
    parts = [*(space.read(fit) for space in error_strata.spaces[:-1]), residuals]
    dfs = error_strata.dfs
    products = ratio(np.array([part.T @ part for part in parts]), dfs[:, None, None], 0)
    wanted = coordinates_of(side, combinations).T
    by_response = estimators(error_strata, wanted, np.einsum("sjj->sj", products))
    axes = np.hstack([a[:, responses] for responses, a in by_response])
    if not axes.any() or not dfs[-1]:
        return np.nan, np.nan
    if not equal_var or side.design.has_own_slopes:
        return sandwich_of_sum(side, axes, y)
    of_variances = np.array([one @ one.T for one in [*side.on_units(axes), axes.T]])
    weights = np.tensordot(error_strata.covariances(np.eye(len(dfs))).T, of_variances, 1)
    weights[np.abs(weights) < NEGLIGIBLE * np.abs(weights).max()] = 0
    shares = np.sum(weights * products, axis=(1, 2))
    # As for one response, nothing is subtracted where a difference comes near zero.
    if shares.sum() < np.maximum(shares, 0).sum() / 2:
        shares = np.maximum(shares, 0)
    return shares.sum(), ratio(shares.sum() ** 2, ratio(shares**2, dfs, 0).sum())
