"""Permutation statistics from Gower's matrix, which need no coordinates: only forms x'Γx."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from cpca.engine.distances import GowerData
from cpca.inference.permuted_statistic import (
    FLIPPED_PREDICTORS,
    FREEDMAN_LANE,
    PREDICTORS,
    Comparison,
    PermutedStatistic,
    Products,
)
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement
from cpca.linalg.gower import quadratic_forms
from cpca.linalg.subspace import Subspace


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
        return self.side.metric.size // 8  # Γ is read once a batch, so the batches are large

    def forms(self, space: Subspace, rows: Array, factors: Array) -> Callable[[Array], Array]:
        gamma = self.gamma_of(rows)
        removed = (self.side.vectors @ complement(space.axes))[rows]

        def forms(stack: Array) -> Array:
            flat = stack.reshape(len(rows), -1)
            return quadratic_forms(
                gamma, (flat - removed @ (removed.T @ flat)).reshape(stack.shape)
            )

        return forms

    def gamma_of(self, rows: Array) -> Array:
        gamma = self.gower.gamma
        return gamma if len(rows) == len(gamma) else gamma[np.ix_(rows, rows)]


class GowerStatistic(PermutedStatistic):
    """With A A' = F'ΓF, E A' = QΓF and E E' = QΓQ, the derivation is that of its parent."""

    data: GowerSideData

    def _read_data(self) -> None:
        gower, vectors = self.data.gower, self.basis.T
        self._gamma, self._inner = self.data.gamma_of(self.units), gower.inner
        self._error_by_fit = gower.on_basis[self.units] - vectors @ gower.inner

    @property
    def cells_each(self) -> int:
        return len(self.basis) * max(self.data.cells_each, len(self.basis))

    def observed(self, comparison: Comparison) -> tuple[float, float]:
        used = np.hstack([comparison.reduced, comparison.tested, comparison.others])
        tested, rest = map(self._fit_squares, (comparison.tested, complement(used)))
        ss = np.linalg.eigvalsh(tested)[-1] if comparison.first_only else np.trace(tested)
        return float(ss), self.residual_ss + float(np.trace(rest))

    def _fit_squares(self, axes: Array) -> Array:
        return np.asarray(axes.T @ self._inner @ axes)

    def _products(self, moved: Array, scheme: str) -> Products:
        width, draws, size = moved.shape
        flat = moved.reshape(-1, size)
        with_basis = flat @ self.basis.T
        # Reordering leaves the mean's axis in place, and it has no share in the error.
        start = int(scheme in (FREEDMAN_LANE, PREDICTORS))
        left = flat[start * draws :] - with_basis[start * draws :] @ self.basis
        stack = np.ascontiguousarray(left.reshape(width - start, draws, size).T)
        squares = np.zeros((draws, width, width))
        squares[:, start:, start:] = quadratic_forms(self._gamma, stack)
        by_fit, with_basis = (
            product.reshape(width, draws, -1).transpose(1, 0, 2)
            for product in (flat @ self._error_by_fit, with_basis)
        )
        own = np.broadcast_to(np.eye(width), squares.shape)
        return Products(
            squares, by_fit, with_basis, own if scheme in (PREDICTORS, FLIPPED_PREDICTORS) else None
        )
