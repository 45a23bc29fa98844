"""The share between the groups of a one-way design, from each group's sum."""

from __future__ import annotations

import numpy as np

from cpca.inference.permutation.statistics.base import Statistic
from cpca.linalg.arrays import Array, squared_norm


class BetweenGroups(Statistic[Array]):
    """Under an order, row i takes the group of row `order[i]`. All rows have one weight."""

    def __init__(self, values: Array, groups: Array) -> None:
        self._values = values - values.mean(axis=0)
        self._sizes = np.bincount(groups)
        self._by_group = np.argsort(groups, kind="stable")
        self.total = squared_norm(self._values)
        self.cells_each = values.size + 2 * len(values)

    def observed(self) -> Array:
        return np.asarray(self.permuted(np.arange(len(self._values))[None])[0])

    def permuted(self, batch: Array) -> Array:
        holders = np.empty_like(batch)
        np.put_along_axis(holders, batch, np.arange(batch.shape[1]), axis=1)
        members = self._values.take(holders.take(self._by_group, axis=1), axis=0)
        sums = np.add.reduceat(members, np.cumsum(self._sizes) - self._sizes, axis=1)
        between = np.einsum("dgp,dgp->dg", sums, sums) @ (1 / self._sizes)
        return np.asarray(between / np.maximum(between, max(self.total, 1e-300)))[:, None]
