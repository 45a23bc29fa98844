"""The studentised ratio under sign flips of whole units, from a few sums for each unit.

With x = Σ ε_s x_s for the units' signs ε, everything that `studentised.py` needs of x is either
the same for all signs or a sum Σ ε_s (x_s'B) for a fixed B. So a draw costs nothing in the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.inference.permutation.statistics.base import Statistic
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import membership, of_groups
from cpca.linalg.tolerances import NEGLIGIBLE


class Freeing(NamedTuple):
    """A move x becomes x - removed (others' W x). All have a line for each individual."""

    weights: Array
    others: Array
    removed: Array


class FlippedScores(Statistic[tuple[Array, ...]]):
    """Over all the responses together. A batch has a sign for each unit."""

    def __init__(
        self, x: Array, units: Array, freeing: Freeing, values: Array, variances: Array
    ) -> None:
        weights, others, removed = freeing
        self._width = x.shape[1]
        self._signs = of_groups(np.ones(len(units)), units)
        by_variance = variances[:, None] * removed
        blocks = [others, removed, by_variance, values]
        self._ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
        beside = np.hstack(blocks)
        sums = [membership(units, weights * column).T @ beside for column in x.T]
        self._sums = np.hstack(sums)
        weighted_x = x * weights[:, None]
        weighted = removed * weights[:, None]
        self._products = weighted_x.T @ x, weighted.T @ removed
        self._with_variances = weighted_x.T @ (x * variances[:, None]), weighted.T @ by_variance
        self._of_removed = weighted.T @ values
        self.cells_each = len(self._signs) + 4 * self._sums.shape[1]

    def observed(self) -> Array:
        return np.asarray(self.permuted((self._signs[None],))[0])

    def permuted(self, batch: tuple[Array, ...]) -> Array:
        sums = (batch[0] @ self._sums).reshape(len(batch[0]), self._width, -1)
        on_others, on_removed, by_variance, fit = np.split(sums, self._ends, axis=2)

        def of_freed(own: Array, of_removed: Array, between: Array) -> Array:
            cross = between @ on_others.transpose(0, 2, 1)
            both = on_others @ of_removed @ on_others.transpose(0, 2, 1)
            return np.asarray(own - cross - cross.transpose(0, 2, 1) + both)

        squares, turn = np.linalg.eigh(of_freed(*self._products, on_removed))
        turn /= np.sqrt(np.maximum(squares, NEGLIGIBLE))[:, None]
        fit = turn.transpose(0, 2, 1) @ (fit - on_others @ self._of_removed)
        expected = np.sum(turn * (of_freed(*self._with_variances, by_variance) @ turn), axis=(1, 2))
        ratios = ratio(np.sum(fit**2, axis=(1, 2)), expected)
        return np.where(squares[:, 0] > NEGLIGIBLE, ratios, np.nan)[:, None]
