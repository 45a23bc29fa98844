"""The sampling errors of M, and of the means that it predicts.

Each is a'KZw, for a vector a in the span of G and weights w on the responses. So it is an estimate
from the regression of the one score Zw, and has that score's error. Under Error(), its variance is
the sum of the strata's mean squares that has the right expectation, with Satterthwaite's df.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpca.engine.coefficients import column_weights, fitted_space
from cpca.engine.design_weights import coefficients_for, estimable_coefficients
from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import project, rounding_share
from cpca.errors import CPCAError
from cpca.inference.parametric.sandwich import sandwich_variances
from cpca.linalg.arrays import Array, check_fits, dense, ratio
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import NEGLIGIBLE


class Spread(NamedTuple):
    """Each is estimates by scores."""

    variance: Array
    df: Array


class ScoreErrors:
    """The errors of the scores ZW. Without `weights`, the scores are the responses."""

    def __init__(self, analysis: ExternalAnalysis, weights: Array | None) -> None:
        self.analysis = analysis
        self.weights = weights
        self.error_strata = analysis.error_strata

    @cached_property
    def mean_squares(self) -> Array:
        """Strata by scores."""
        sums = np.array([self._squares(space) for space in self.error_strata.spaces])
        whole = self._squares(self.analysis.rows.rest([]))
        # Rounding is all that a constant response leaves.
        sums[sums <= rounding_share(self.analysis) * whole] = 0
        return ratio(sums, self.error_strata.dfs[:, None], 0)

    def of_estimates(self, axes: Array) -> Spread:
        """For each column of `axes`, which is an a in the basis of the fit without Error()."""
        lengths = np.sum(axes**2, axis=0)
        shape = (len(lengths), self.mean_squares.shape[1])
        if not self.error_strata.dfs[-1]:
            return Spread(np.full(shape, np.nan), np.full(shape, np.nan))
        if not self.analysis.rows.error_terms:
            variance = np.outer(lengths, self.mean_squares[0])
            return Spread(variance, np.full(shape, float(self.error_strata.dfs[0])))
        located = self._among_units(axes)
        variance = np.zeros(shape)
        df = np.full(shape, float(self.error_strata.dfs[-1]))
        used = np.flatnonzero(lengths)
        normalised = located[:, used] / np.sqrt(lengths[used])
        if self.analysis.rows.design.has_own_slopes:  # see linear_estimates.py
            scores = self._scores(self.analysis.rows.rest([]))
            along_axes, df[used] = sandwich_variances(self.analysis.rows, normalised, scores)
        else:
            along_axes, df[used] = self.error_strata.pooled(normalised, self.mean_squares)
        variance[used] = lengths[used, None] * along_axes
        return Spread(variance, df)

    def of_new_rows(self, weights: Array) -> Spread:
        """How far rows with these weights lie from their means, each in new Error() units."""
        if self.analysis.rows.design.has_own_slopes:  # that depends on where the row lies on them
            return Spread(*np.full((2, len(weights), self.mean_squares.shape[1]), np.nan))
        distinct, places = np.unique(weights, return_inverse=True)
        of_units = np.ones(len(self.error_strata.dfs) - 1)
        spreads = [
            self.error_strata.matched(np.append(of_units, 1 / weight), self.mean_squares)
            for weight in distinct
        ]
        variance, df = np.transpose(spreads, (1, 0, 2))
        return Spread(variance[places], df[places])

    def covariance(self, axes: Array) -> Array:
        """Of all the estimates, taken row by row: a sum over the random terms."""
        if self.analysis.rows.design.has_own_slopes:
            raise CPCAError("Beside the units' own slopes there is no cov_params(). Use bse.")
        size = axes.shape[1] * self.mean_squares.shape[1]
        check_fits(size**2, "The covariance of all the coefficients", "Use bse.")
        products = np.array([self._cross_product(space) for space in self.error_strata.spaces])
        mean_products = ratio(products, self.error_strata.dfs[:, None, None], 0)
        if not self.analysis.rows.error_terms:
            return np.kron(axes.T @ axes, mean_products[0])
        components = self.error_strata.covariances(mean_products)
        on_units = self.analysis.rows.on_units(self._among_units(axes))
        shares = [*(one @ one.T for one in on_units), axes.T @ axes]
        return np.sum([np.kron(a, b) for a, b in zip(shares, components, strict=True)], axis=0)

    def _among_units(self, axes: Array) -> Array:
        rows = self.analysis.rows
        vectors = dense(self.analysis.plain.rows.basis.expand(axes))
        return rows.basis.read(rows.metric.apply(vectors))

    def _squares(self, space: Subspace) -> Array:
        if self.weights is not None:
            return np.asarray(np.sum(self._whitened(space) ** 2, axis=0))
        cols = self.analysis.cols
        return project(self.analysis, space, cols.rest([])).squared_lengths(cols)

    def _cross_product(self, space: Subspace) -> Array:
        scores = self._whitened(space)
        return np.asarray(scores.T @ scores)

    def _whitened(self, space: Subspace) -> Array:
        return dense(self.analysis.rows.metric.whiten(self._scores(space)))

    def _scores(self, space: Subspace) -> Array:
        analysis = self.analysis
        # A singular column metric leaves the scores whole, as `rest` holds what it ignores.
        part = project(analysis, space, analysis.cols.rest([]))
        return dense(part.matrix() if self.weights is None else part.times(self.weights))


class CoefficientErrors:
    """Those of M. A coefficient that aliasing leaves undetermined has none."""

    def __init__(self, analysis: ExternalAnalysis) -> None:
        self.analysis = analysis
        rows = analysis.plain.rows
        self._axes = coefficients_for(rows, np.eye(rows.basis.rank)).T
        self._scores = ScoreErrors(analysis, column_weights(analysis.cols))

    @cached_property
    def spread(self) -> Spread:
        variance, df = self._scores.of_estimates(self._axes)
        return Spread(np.where(self._is_known, variance, np.nan), df)

    def covariance(self) -> Array:
        covariance = self._scores.covariance(self._axes)
        # Where a component was taken as zero, the diagonal would differ from the tests' variances.
        deviations = np.sqrt(self.spread.variance.ravel())
        factors = ratio(deviations, np.sqrt(np.abs(np.diag(covariance))), 0) + 0 * deviations
        return np.asarray(covariance * np.outer(factors, factors))

    @cached_property
    def _is_known(self) -> Array:
        rows = self.analysis.plain.rows
        cols = self.analysis.cols
        by_row = estimable_coefficients(rows)
        if self.analysis.problem.scale and not cols.design.bare:
            # Scaling turns each mean into mean/SD, and the SDs' own errors would fake a trend.
            mean = rows.basis.read(rows.metric.masses[:, None])[:, 0]
            lengths = np.linalg.norm(self._axes, axis=0) * np.linalg.norm(mean)
            by_row &= np.abs(mean @ self._axes) <= NEGLIGIBLE * lengths
        by_column = np.ones(self._scores.mean_squares.shape[1], bool)
        if not cols.design.has_own_labels:
            by_column = estimable_coefficients(cols)
        return np.outer(by_row, by_column)


def prediction_errors(analysis: ExternalAnalysis, axes: Array) -> Spread:
    """Of G M H' for rows with these basis vectors, in the units that are analysed."""
    cols = analysis.cols
    weights = None
    if not cols.design.bare:
        check_fits(cols.metric.size**2, "These predictions", "Use predict().")
        weights = cols.project(fitted_space(cols), np.eye(cols.metric.size)).T
    distinct, places = np.unique(axes, axis=0, return_inverse=True)
    variance, df = ScoreErrors(analysis, weights).of_estimates(distinct.T)
    return Spread(variance[places.ravel()], df[places.ravel()])
