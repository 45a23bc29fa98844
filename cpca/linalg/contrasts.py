"""What the columns of a matrix of contrasts are, and what their coefficients estimate."""

from __future__ import annotations

import numpy as np

from cpca.linalg.arrays import Array
from cpca.linalg.tolerances import NEGLIGIBLE


def sum_to_zero(weights: Array) -> Array:
    """For each column, whether it has some weights and they cancel."""
    sizes = np.abs(weights).sum(axis=0)
    return np.asarray((sizes > 0) & (np.abs(weights.sum(axis=0)) <= NEGLIGIBLE * sizes))


def are_orthogonal(weights: Array) -> bool:
    lengths = np.linalg.norm(weights, axis=0)
    products = np.abs(np.triu(weights.T @ weights, 1))
    return bool(np.all(products <= NEGLIGIBLE * np.outer(lengths, lengths)))


def coefficient_weights(columns: Array, given: Array | None = None) -> Array:
    """For each column, the weights whose sum over the levels is its regression coefficient.

    The regression also holds the columns of `given`, which is by default an intercept. So the
    indicator of a treatment has the weights of that treatment less the control.
    """
    if given is None:
        given = np.ones((len(columns), 1))
    adjusted = columns - given @ np.linalg.lstsq(given, columns, rcond=None)[0]
    left, lengths, right = np.linalg.svd(adjusted, full_matrices=False)
    is_kept = lengths > NEGLIGIBLE * np.linalg.norm(columns)  # or the others leave only rounding
    weights = left[:, is_kept] / lengths[is_kept] @ right[is_kept]
    weights[np.abs(weights) < NEGLIGIBLE * np.abs(weights).max(axis=0, initial=0)] = 0
    return np.asarray(weights)
