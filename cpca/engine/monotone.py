"""Monotone transformations of ordinal responses."""

from __future__ import annotations

import numpy as np

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.tolerances import EXACT_FIT, ROUNDING


class MonotoneScaler:
    """Kruskal's least-squares monotone transformation, in which tied values stay tied.

    Each transformation keeps the mean and spread of the values it replaces, which stops the
    scale from collapsing. An `odd` one has f(-x) = -f(x), so that a pair can be written either way.
    """

    def __init__(self, values: Array, weights: Array, common: bool, odd: bool = False) -> None:
        self.common = common
        self._odd = odd
        rows, columns = np.nonzero(~np.isnan(values))
        masks = [columns >= 0] if common else [columns == k for k in range(values.shape[1])]
        self._cells = [(rows[mask], columns[mask]) for mask in masks]
        seen = [values[cells] for cells in self._cells]
        self.levels = [np.unique(np.append(x, -x) + 0.0 if odd else x) for x in seen]
        self._codes = [np.searchsorted(*pair) for pair in zip(self.levels, seen, strict=True)]
        self.scaled = [levels.copy() for levels in self.levels]
        self._weights = weights

    def update(
        self, values: Array, target: Array, robust: Array, metric: Metric, factors: Array | None
    ) -> Array:
        """New values, nearer to `target` in the column metric. `factors` standardise them."""
        values = values.copy()
        factors = np.ones(metric.size) if factors is None else factors
        if self.common and not isinstance(metric, Diagonal):
            raise CPCAError("monotone='common' needs a diagonal col_metric. Use monotone=True.")
        importance = metric.diagonal * factors**2 if self.common else np.ones(metric.size)
        for k, (rows, columns) in enumerate(self._cells):
            if len(self.levels[k]) < 2:
                continue
            goals = target[rows, columns]
            if not isinstance(metric, Diagonal) and metric.diagonal[k]:
                # With the other responses held, this one does best to follow their errors.
                pull = metric.apply(np.eye(metric.size, 1, -k))[:, 0] * factors
                goals = values[rows, k] - ((values - target) @ pull)[rows] / pull[k]
            weights = (self._weights * robust)[rows] * importance[columns]
            self._fit(k, goals, np.maximum(weights, ROUNDING * weights.max() or 1))
            values[rows, columns] = self.scaled[k][self._codes[k]]
        return values

    def _fit(self, k: int, goals: Array, weights: Array) -> None:
        from scipy.optimize import isotonic_regression

        count = len(self.levels[k])
        mass, sums = (np.bincount(self._codes[k], w, count) for w in (weights, weights * goals))
        if self._odd:  # as if each judgement had also been written the other way round
            mass = mass + mass[::-1]
            sums = sums - sums[::-1]
        fitted = isotonic_regression(sums / mass, weights=mass).x
        (centre, spread), (own_centre, own_spread) = (
            _moments(x, mass) for x in (fitted, self.levels[k])
        )
        if spread > EXACT_FIT * own_spread:
            self.scaled[k] = own_centre + (fitted - centre) * own_spread / spread

    @property
    def has_freedom(self) -> bool:
        """Two values are fixed by their mean and spread, and so are -1, 0 and 1 if it is odd."""
        fixed = 3 if self._odd else 2
        return any(len(levels) > fixed for levels in self.levels)

    def collapsed(self) -> Array:
        """Which transformations have merged a scale of several values into two."""
        steps = [np.sum(np.diff(scaled) > 1e-3 * np.ptp(scaled)) for scaled in self.scaled]
        return (np.array(steps) < 2) & (np.array([len(levels) for levels in self.levels]) > 3)

    def apply(self, values: Array) -> Array:
        """New rows, by linear interpolation between the levels that were seen."""
        pairs = list(zip(self.levels, self.scaled, strict=True)) * (
            values.shape[1] if self.common else 1
        )
        return np.column_stack(
            [np.interp(x, *pair) for x, pair in zip(values.T, pairs, strict=True)]
        )


def _moments(values: Array, mass: Array) -> tuple[float, float]:
    mean = float(np.average(values, weights=mass))
    return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=mass)))
