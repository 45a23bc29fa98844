"""Estimates of l'B for combinations l of the row design's coefficients, with their errors.

Each is a'Ky for a vector a with G'Ka = l. Without Error() terms, a is that of least squares. With
them, it is the one that carries least of the units' own effects. So a contrast within subjects is
taken within them, and in a mean a subject counts by its weight and not by its number of visits. In
a balanced design the two agree.

A covariate can leave next to nothing to go by within the units, as age at each visit does. So
beside a covariate, a is that of generalised least squares, which recovers what the strata know
together (Yates 1940; Nelder 1968). Each response has its own variances, from its own mean squares.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpca.engine.design_weights import estimable_rows
from cpca.engine.error_strata import ErrorStrata
from cpca.engine.side import Side
from cpca.inference.parametric.generalised import GeneralisedLeastSquares
from cpca.inference.parametric.sandwich import sandwich_variances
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
    as_rows = np.nan_to_num(combinations + (1 - combinations[:, :1]) * basis.shift)
    coordinates = basis.rows_for(as_rows)
    is_known = estimable_rows(basis, as_rows, coordinates) & ~np.isnan(combinations).any(axis=1)
    return np.where(is_known[:, None], coordinates, np.nan)


def linear_estimates(
    error_strata: ErrorStrata, combinations: Array, y: Array, equal_var: bool = True
) -> Estimates:
    side = error_strata.side
    plain = coordinates_of(side, combinations)
    known = ~np.isnan(plain).any(axis=1)
    wanted = np.where(known, plain.T, 0)
    fit = side.basis.read(side.metric.apply(y))
    residuals = side.metric.whiten(y - dense(side.basis.expand(fit)))
    squares = [np.sum(space.read(fit) ** 2, axis=0) for space in error_strata.spaces[:-1]]
    sums = np.array([*squares, np.sum(residuals**2, axis=0)])
    # Rounding is all that a constant response leaves, and all that is fitted of a residual.
    rounding = 1e-14 * np.sqrt(np.sum(fit**2, axis=0) + sums[-1])
    mean_squares = ratio(sums * (sums > (10 * rounding) ** 2), error_strata.dfs[:, None], 0)
    values, se, df = np.full((3, len(plain), y.shape[1]), np.nan)
    for responses, a in estimators(error_strata, wanted, mean_squares):
        lengths = np.linalg.norm(a, axis=0)
        values[:, responses] = a.T @ fit[:, responses]
        values[:, responses] *= np.abs(values[:, responses]) >= np.outer(
            lengths, rounding[responses]
        )
        used = np.flatnonzero(lengths)
        axes = a[:, used] / lengths[used]
        # The strata's mean squares do not show how the units' levels and slopes covary.
        if equal_var and not side.design.has_own_slopes:
            variance, its_df = error_strata.pooled(axes, mean_squares[:, responses])
        else:
            variance, its_df = sandwich_variances(side, axes, y[:, responses])
        se[used, responses] = lengths[used, None] * np.sqrt(variance)
        df[used, responses] = its_df
    return Estimates(np.where(known[:, None], values, np.nan), se, df)


def estimators(
    error_strata: ErrorStrata, wanted: Array, mean_squares: Array
) -> Iterator[tuple[slice, Array]]:
    """Some responses, and their vectors a in the side's basis. `wanted` is those on G's axes."""
    side = error_strata.side
    if not side.error_terms:
        yield slice(None), wanted
    elif not side.placement.covariates or not error_strata.dfs.all():
        weights = ratio(side.metric.diagonal, side.repeats, 0)[:, None]
        means = (group_means(weights, units.codes, side.repeats) for units in side.design.errors)
        scales = [ratio(1, np.sqrt(mean[:, 0]), 0) for mean in means]
        yield slice(None), side.with_least_of_units(wanted, scales)
    else:
        estimator = GeneralisedLeastSquares(side)
        for k, variances in enumerate(error_strata.variances(mean_squares).T):
            yield slice(k, k + 1), estimator.vectors(wanted, variances)
