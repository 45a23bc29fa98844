"""Welch's statistic for the centroids of several groups: W*d of Hamidi and others (2019).

With V_g a group's sum of squares over n_g - 1, w_g = n_g / V_g, W their sum, and c̄ the mean of the
centroids c_g under those weights,

    W*d = [Σ w_g |c_g - c̄|² / (k - 1)] / [1 + 2 (k - 2) h / (k² - 1)],
    h = Σ (1 - w_g / W)² / (n_g - 1).

For one response it is the F of Welch's ANOVA.
"""

from __future__ import annotations

import numpy as np

from cpca.inference.permutation.statistics.base import Statistic
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array
from cpca.linalg.tolerances import ROUNDING


class WelchStatistic(Statistic[Array]):
    def __init__(self, data: SideData, groups: Array) -> None:
        """`groups` has a code for each individual."""
        _, row_of = data.individuals()
        centred = data.side.rest([0])
        self._groups = groups
        self._sizes = np.bincount(groups)
        self._forms = data.forms(centred, row_of, np.ones(len(row_of)))
        self._squares = data.squared_lengths(centred)[row_of]
        self.cells_each = len(self._sizes) * data.cells_each

    def observed(self) -> Array:
        return np.asarray(self.permuted(np.arange(len(self._groups))[None])[0])

    def error_df(self) -> float:
        """Welch's, (k² - 1) / 3h."""
        h = self._parts(np.arange(len(self._groups))[None])[1][0]
        return float((len(self._sizes) ** 2 - 1) / (3 * h))

    def permuted(self, batch: Array) -> Array:
        k = len(self._sizes)
        between, h = self._parts(batch)
        return np.asarray(between / (1 + 2 * (k - 2) * h / (k**2 - 1)))[:, None]

    def _parts(self, batch: Array) -> tuple[Array, Array]:
        n = self._sizes
        k = len(n)
        members = (self._groups[batch.T][:, :, None] == np.arange(k)).astype(float)
        products = self._forms(members) / np.outer(n, n)  # of the centroids
        lengths = np.diagonal(products, axis1=1, axis2=2)
        within = np.tensordot(self._squares, members, 1) - n * lengths
        # A group without spread has all the weight, and the statistic has a limit there.
        w = n * (n - 1) / np.maximum(within, ROUNDING * self._squares.sum())
        shares = w / w.sum(axis=1, keepdims=True)
        with_mean = np.sum(products * shares[:, None], axis=2)
        distances = lengths - 2 * with_mean + np.sum(shares * with_mean, axis=1, keepdims=True)
        h = np.sum((1 - shares) ** 2 / (n - 1), axis=1)
        return np.sum(w * distances, axis=1) / (k - 1), h
