"""The steps that the outer loop takes: new row weights, and new ordinal scale values."""

from __future__ import annotations

import numpy as np

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, ratio

_HUBER, _BISQUARE = 2.0, 4.685  # in robust standard deviations above the median distance


def robust_weights(distances: list[Array], counts: Array, method: str) -> Array:
    """Each row takes the least of the weights that its distances earn."""
    return np.min([_weights(distance, counts, method) for distance in distances], axis=0)


def _weights(distance: Array, counts: Array, method: str) -> Array:
    normal = distance ** (2 / 3)  # Wilson and Hilferty: near normal, whatever the dimension
    middle = _median(normal, counts)
    spread = 1.4826 * _median(np.abs(normal - middle), counts)
    if spread <= 1e-8 * normal.max():
        raise CPCAError(
            "Over half of the rows lie equally far from the fit, so every other row would count as "
            "an outlier. A robust fit does not suit such data: leave out robust=."
        )
    if method == "huber":
        # Squared, so that a row's pull on the cross-product is bounded too.
        return np.minimum(ratio(middle + _HUBER * spread, normal, 1), 1) ** 3
    return (1 - np.clip((normal - middle) / (_BISQUARE * spread), 0, 1) ** 2) ** 2


def _median(values: Array, counts: Array) -> float:
    order = np.argsort(values)
    reached = np.cumsum(counts[order])
    sides = [np.sum(reached < reached[-1] / 2), np.sum(reached <= reached[-1] / 2)]
    return float(values[order[sides]].mean())


class MonotoneScaler:
    """Kruskal's least-squares monotone transformation, in which tied values stay tied.

    Each transformation keeps the mean and spread of the values it replaces, which stops the
    scale from collapsing.
    """

    def __init__(self, values: Array, weights: Array, common: bool) -> None:
        self.common = common
        rows, columns = np.nonzero(~np.isnan(values))
        masks = [columns >= 0] if common else [columns == k for k in range(values.shape[1])]
        self._cells = [(rows[mask], columns[mask]) for mask in masks]
        coded = [np.unique(values[cells], return_inverse=True) for cells in self._cells]
        self.levels = [levels for levels, _ in coded]
        self._codes = [codes for _, codes in coded]
        self.scaled = [levels.copy() for levels in self.levels]
        self._weights = weights

    def update(self, values: Array, target: Array, robust: Array) -> None:
        from scipy.optimize import isotonic_regression

        for k, (cells, codes) in enumerate(zip(self._cells, self._codes, strict=True)):
            if len(self.levels[k]) < 2:
                continue
            weights = np.maximum((self._weights * robust)[cells[0]], 1e-12)
            mass = np.bincount(codes, weights)
            means = np.bincount(codes, weights * target[cells]) / mass
            fitted = isotonic_regression(means, weights=mass).x
            (centre, spread), (own_centre, own_spread) = (
                _moments(x, mass) for x in (fitted, self.levels[k])
            )
            if spread > 1e-10 * own_spread:
                self.scaled[k] = own_centre + (fitted - centre) * own_spread / spread
            values[cells] = self.scaled[k][codes]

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
