"""Permutation statistics from Gower's matrix, which need no coordinates: only forms x'Γx."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from cpca.engine.distances import GowerData
from cpca.inference.permutation.comparisons import Comparison
from cpca.inference.permutation.outcome import Scheme
from cpca.inference.permutation.statistics.f_ratio import PermutedFit, Products, Shares
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement
from cpca.linalg.gower import between_groups, quadratic_forms
from cpca.linalg.subspace import Subspace

_CELLS_PER_READ = 25  # a matrix product covers about this many in the time that one is looked up


class GowerSideData(SideData):
    """Every individual has the weight 1."""

    @property
    def gower(self) -> GowerData:
        return cast(GowerData, self.analysis.data)

    @property
    def most_dimensions(self) -> int:
        return self.side.metric.size

    @property
    def cells_each(self) -> int:
        return min(self.side.metric.size, 2000)  # Γ is read once a batch, so none may be small

    def forms(self, space: Subspace, rows: Array, factors: Array) -> Callable[[Array], Array]:
        gamma = self.gamma_of(rows)
        removed = (self.side.vectors @ complement(space.axes))[rows]

        def forms(stack: Array) -> Array:
            flat = stack.T.reshape(-1, len(rows))
            left = flat - flat @ removed @ removed.T
            return quadratic_forms(gamma, left.reshape(stack.T.shape))

        return forms

    def gamma_of(self, rows: Array) -> Array:
        gamma = self.gower.gamma
        return gamma if len(rows) == len(gamma) else gamma[np.ix_(rows, rows)]


class GowerFit(PermutedFit):
    """With A A' = F'ΓF, E A' = QΓF and E E' = QΓQ, the derivation is that of its parent."""

    data: GowerSideData

    @property
    def cells_each(self) -> int:
        return len(self.basis) * max(self.data.cells_each, len(self.basis))

    def group_sums(self, comparison: Comparison) -> Shares | None:
        """A product grows with the number of groups, and the sums of Γ within them shrink."""
        width, size = self.basis.shape
        groups = self.one_way_groups(comparison)
        if groups is None or _CELLS_PER_READ * np.bincount(groups).max() >= (width - 1) * size:
            return None
        return GroupSums(self, [comparison], groups)

    def sums_of_squares(self, comparison: Comparison) -> tuple[float, float]:
        tested = self.fit_squares(comparison.tested)
        unused = self.fit_squares(comparison.unused)
        ss = np.linalg.eigvalsh(tested)[-1] if comparison.first_only else np.trace(tested)
        return float(ss), self.residual_ss + float(np.trace(unused))

    def products(self, batch: Array, scheme: Scheme) -> Products:
        moved = self._moved(batch, scheme)
        width, draws, size = moved.shape
        both = (moved.reshape(-1, size) @ self._beside).reshape(width, draws, -1).transpose(1, 0, 2)
        by_fit = both[:, :, :width]
        with_basis = both[:, :, width:]
        # Γ = (FA + E)(FA + E)', and this is what it holds beside E E'.
        half = (by_fit + with_basis @ self._inner / 2) @ with_basis.transpose(0, 2, 1)
        of_fit = half + half.transpose(0, 2, 1)
        # Reordering leaves the mean's axis in place, and it has no share in the error.
        axes = slice(1 if scheme.reorders else 0, None)
        squares = np.zeros((draws, width, width))
        squares[:, axes, axes] = quadratic_forms(self.gamma, moved[axes]) - of_fit[:, axes, axes]
        with_itself = None
        if scheme.moves_predictors:
            with_itself = np.broadcast_to(np.eye(width), squares.shape)
        return Products(squares, by_fit, with_basis, with_itself)

    def _read_data(self) -> None:
        gower = self.data.gower
        vectors = self.basis.T
        self.gamma = self.data.gamma_of(self.row_of)
        self._inner = gower.inner
        self._beside = np.hstack([gower.on_basis[self.row_of] - vectors @ gower.inner, vectors])

    def fit_squares(self, axes: Array) -> Array:
        return np.asarray(axes.T @ self._inner @ axes)


class GroupSums(Shares):
    """The share of one factor, from the sums of Γ within its groups."""

    def __init__(self, fit: GowerFit, comparisons: list[Comparison], groups: Array) -> None:
        super().__init__(fit, comparisons, Scheme.FREEDMAN_LANE)
        self._gamma = fit.gamma
        self._groups = groups
        self._of_mean = fit.gamma.mean() * len(groups)
        self._total = max(np.trace(fit.gamma) - self._of_mean, 1e-300)
        # Here a draw needs a ring for each group, which is much less than a moved basis.
        self.cells_each = int((groups.max() + 1) * np.bincount(groups).max())
        self.reads_ahead = False

    def permuted(self, batch: Array) -> Array:
        between = between_groups(self._gamma, self._groups, batch) - self._of_mean
        return np.asarray(between / np.maximum(between, self._total))[:, None]
