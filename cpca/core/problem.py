"""What the engine is asked: Z, G, H, K and L as arrays, with no formula or table behind them.

Everything estimated from the rows (means, scales, metrics) is estimated in `prepare`. So a
bootstrap sample or a training fold is only another Problem, and repeats all of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, check_choice, check_count, check_tolerance, listing, warn
from cpca.formula.design import Design
from cpca.linalg.arrays import Array, Matrix, dense, ratio, scale_columns, scale_rows
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.source import column_moments, is_constant, take_rows

MAX_ITER, TOL = 1000, 1e-6


@dataclass(frozen=True)
class Iteration:
    """The outer loops that `fit()` was asked for."""

    n: int | None
    robust: str | None
    monotone: str | None
    max_iter: int
    tol: float

    @classmethod
    def of(
        cls, n: Any, impute: bool, robust: Any, monotone: Any, max_iter: Any, tol: Any
    ) -> Iteration | None:
        check_choice("robust", robust, (None, "huber", "bisquare"))
        check_choice("monotone", monotone, (False, True, "common"))
        if not (impute or robust or monotone):
            if n is not None:
                raise CPCAError(
                    "fit(n) is for imputed, robust or monotone fits. For the components of an "
                    "ordinary fit, call .fit().components(n)."
                )
            if (max_iter, tol) != (MAX_ITER, TOL):
                warn("max_iter and tol act only on imputed, robust and monotone fits.")
            return None
        n = None if n is None else check_count("n", n, 0)
        scaling = {True: "each", False: None}.get(monotone, monotone)
        return cls(n, robust, scaling, check_count("max_iter", max_iter), check_tolerance(tol))


@dataclass(frozen=True)
class Prepared:
    values: Matrix
    factors: Array | None  # multiply the columns
    row_metric: Metric
    col_metric: Metric | None  # None: estimate it from the residuals
    divisor: float  # turns sums of squares into eigenvalues


@dataclass(frozen=True)
class Problem:
    values: Matrix
    labels: pd.Index  # of the responses, for messages
    rows: Design
    cols: Design
    row_metric: Metric
    col_metric: Metric | str
    counts: Array | None = None  # how many individuals each row stands for
    normalise: bool = False  # rescale the row weights to mean 1
    scale: bool = False
    indicators: Array | None = None  # which responses are category indicators
    iteration: Iteration | None = None
    strict: bool = True  # False for a resample, which may lose a level
    signed: bool = False  # the responses judge pairs, so that 0 is a tie and a sign can be turned
    whole_moments: tuple[Array, Array] | None = None  # for a resample, those of all the rows
    tall: bool = False  # reduce along the rows even if there are more columns

    is_table = False

    @property
    def nobs(self) -> int:
        return int(self.values.shape[0] if self.counts is None else self.counts.sum())

    def prepare(self) -> Prepared:
        metric = self._row_metric()
        factors, col_metric = None, self.col_metric
        if self.scale or col_metric == "blocks":
            mean, variance = self._moments(metric)
            factors = variance**-0.5 if self.scale else None
            if col_metric == "blocks":
                col_metric = Diagonal(len(mean), self._block_weights(mean, variance))
        estimated = None if isinstance(col_metric, str) else col_metric
        return Prepared(self.values, factors, metric, estimated, max(self.nobs - 1, 1))

    def standardise(self, values: Array, prepared: Prepared) -> Array:
        """New rows on the scale of the prepared ones."""
        return values if prepared.factors is None else values * prepared.factors

    def row_weights(self) -> Array:
        """The weight of one individual in each row."""
        return self._independent().vector

    def resample(self, counts: Array) -> Problem:
        """The same problem, in which each row occurs `counts` times."""
        rows, weights = np.flatnonzero(counts), self._independent().weights
        return replace(
            self,
            values=take_rows(self.values, rows),
            rows=self.rows.take(rows),
            row_metric=Diagonal(len(rows), None if weights is None else weights[rows]),
            counts=counts[rows].astype(float),
            whole_moments=self._own_moments,
            strict=False,
        )

    @cached_property
    def _own_moments(self) -> tuple[Array, Array] | None:
        if not (self.scale or self.col_metric == "blocks"):
            return None
        values = self.values
        if self.iteration is not None:
            values = np.where(
                np.isnan(dense(values)), np.nanmean(dense(values), axis=0), dense(values)
            )
        return replace(self, values=values)._moments(self._row_metric())

    def _independent(self) -> Diagonal:
        if not isinstance(self.row_metric, Diagonal) or self.rows.constraints is not None:
            raise CPCAError(
                "This takes the rows as independent, but here they are tied by a row_metric that "
                "is not diagonal, or by equal() or null() on the rows."
            )
        return self.row_metric

    def _row_metric(self) -> Metric:
        if self.counts is None and not self.normalise:
            return self.row_metric
        assert isinstance(self.row_metric, Diagonal)
        weights = self.row_metric.vector * (1 if self.counts is None else self.counts)
        return Diagonal(
            len(weights), weights * (self.nobs / weights.sum() if self.normalise else 1)
        )

    def _moments(self, metric: Metric) -> tuple[Array, Array]:
        if isinstance(metric, Diagonal):
            mean, squares = column_moments(self.values, metric.weights)
            unit = metric.vector.sum()
        else:
            values = dense(self.values) - dense(self.values[:1])
            ones = metric.whiten(np.ones((len(values), 1)))
            white, unit = metric.whiten(values), float(np.sum(ones**2))
            mean = ratio((ones.T @ white)[0], unit, 0)
            squares = np.sum((white - ones * mean) ** 2, axis=0)
            mean = mean + dense(self.values[:1])[0]
        constant = is_constant(mean, squares, unit)
        variance = squares / max(self.nobs - 1, 1)
        if self.whole_moments is not None:
            # A rare response may be constant in one sample. It then keeps the scale that it has
            # in all the rows, so that it loads on nothing there and its units still do not matter.
            whole_mean, whole_variance = self.whole_moments
            return np.where(constant, whole_mean, mean), np.where(
                constant, whole_variance, variance
            )
        if constant.any():
            raise CPCAError(
                f"The response {listing(self.labels[constant])} is constant, so it cannot be "
                "scaled. Leave it out, or do not scale."
            )
        return mean, variance

    def _block_weights(self, mean: Array, variance: Array) -> Array:
        """Kiers' scaling: a number counts 1, and an item one less than its categories."""
        spread = variance.copy()
        if self.indicators is not None:
            spread[self.indicators] /= 1 - mean[self.indicators]
        return (variance if self.scale else 1) / spread


@dataclass(frozen=True)
class TableProblem(Problem):
    """Correspondence analysis: the values are counts, and their margins are the metrics."""

    is_table = True

    def prepare(self) -> Prepared:
        totals = self._totals()
        weights = totals if self.counts is None else totals * self.counts
        repeats = np.ones(len(totals)) if self.counts is None else self.counts
        masses = dense(self.values.T @ repeats) / weights.sum()
        profiles = scale_rows(self.values, ratio(1, totals, 0))
        values = scale_columns(profiles, ratio(1, masses, 0))
        rows = Diagonal(len(totals), weights / weights.sum())
        return Prepared(values, None, rows, Diagonal(len(masses), masses), 1.0)

    def standardise(self, values: Array, prepared: Prepared) -> Array:
        if np.any(values < 0) or not values.sum(axis=1).all():
            raise CPCAError("Each new row needs counts that are not negative and not all zero.")
        assert isinstance(prepared.col_metric, Diagonal)
        masses = prepared.col_metric.vector
        return values / values.sum(axis=1, keepdims=True) * ratio(1, masses, 0)

    def row_weights(self) -> Array:
        return self._totals()

    def _totals(self) -> Array:
        return dense(self.values @ np.ones(self.values.shape[1]))
