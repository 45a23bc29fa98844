"""Estimates of l'B for combinations l of the row design's coefficients, with their errors.

Each is a'Ky for a vector a with G'Ka = l. Without Error() terms, a is that of least squares. With
them, it is the one that carries least of the units' own effects. So a contrast within subjects is
taken within them, and in a mean a subject counts by its weight and not by its number of visits. In
a balanced design the two agree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.design_weights import estimable_rows
from cpca.engine.error_strata import ErrorStrata
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import group_means


class Estimates(NamedTuple):
    """Each is combinations by responses."""

    value: Array
    se: Array
    df: Array


def coordinates_of(side: Side, combinations: Array) -> Array:
    """The least-squares a of each line, in G's part of the basis. NaN if it is not estimable."""
    basis = side.basis.of_first(combinations.shape[1])
    # The basis shifts a row of G, whose intercept is 1. A contrast's is 0.
    as_rows = combinations + (1 - combinations[:, :1]) * basis.shift
    coordinates = basis.rows_for(as_rows)
    return np.where(estimable_rows(basis, as_rows, coordinates)[:, None], coordinates, np.nan)


def linear_estimates(
    error_strata: ErrorStrata, combinations: Array, y: Array, repeats: Array
) -> Estimates:
    side = error_strata.side
    plain = coordinates_of(error_strata.side, combinations)
    known = ~np.isnan(plain).any(axis=1)
    rank = plain.shape[1]
    a = np.zeros((side.basis.rank, len(plain)))
    a[:rank, known] = plain[known].T
    if side.error_terms:
        weights = (side.metric.diagonal / repeats)[:, None]
        means = np.concatenate([group_means(weights, u.codes, repeats) for u in side.design.errors])
        units = np.hstack(side.unit_coordinates) * ratio(1, np.sqrt(means[:, 0]), 0)
        a[rank:] = -np.linalg.lstsq(units[rank:].T, units.T @ a, rcond=None)[0]
    fit = side.basis.read(side.metric.apply(y))
    residuals = side.metric.whiten(y - dense(side.basis.expand(fit)))
    squares = [np.sum(space.read(fit) ** 2, axis=0) for space in error_strata.spaces[:-1]]
    sums = np.array([*squares, np.sum(residuals**2, axis=0)])
    # Rounding is all that a constant response leaves, and all that is fitted of a residual.
    rounding = 1e-14 * np.sqrt(np.sum(fit**2, axis=0) + sums[-1])
    mean_squares = ratio(sums * (sums > (10 * rounding) ** 2), error_strata.dfs[:, None], 0)
    values = a.T @ fit
    values[np.abs(values) < np.outer(np.linalg.norm(a, axis=0), rounding)] = 0
    se, df = np.full((2, len(plain), y.shape[1]), np.nan)
    for k in np.flatnonzero(a.any(axis=0)):
        length = np.linalg.norm(a[:, k])
        variance, df[k] = error_strata.pooled(a[:, [k]] / length, mean_squares)
        se[k] = length * np.sqrt(variance)
    return Estimates(np.where(known[:, None], values, np.nan), se, df)
