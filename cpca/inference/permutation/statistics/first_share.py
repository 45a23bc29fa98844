"""The first component's share of a matrix whose cells have been given signs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpca.inference.permutation.statistics.base import Statistic
from cpca.linalg.arrays import Array, ratio, squared_norm
from cpca.linalg.basis import complement
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT


@dataclass(frozen=True)
class Projector:
    """On the span of orthonormal vectors, or on all that they leave."""

    vectors: Array
    is_rest: bool

    @classmethod
    def of(cls, basis: Array, space: Subspace) -> Projector:
        """`basis` is a side's, whitened."""
        if space.outer or basis.shape[0] == basis.shape[1]:
            return cls(basis @ complement(space.axes), True)
        return cls(basis @ space.axes, False)

    def __call__(self, x: Array) -> Array:
        within = self.vectors @ (self.vectors.T @ x)
        return x - within if self.is_rest else within

    def without(self, axes: Array) -> Projector:
        if self.is_rest:
            return Projector(np.hstack([self.vectors, axes]), True)
        return Projector(self.vectors @ complement(self.vectors.T @ axes), False)


@dataclass(frozen=True)
class FirstShare(Statistic[Array]):
    """The signed cells are projected as the data were."""

    cells: Array
    on_rows: Projector
    on_cols: Projector
    share: float  # of the data themselves, whose cells had not yet been rescaled

    def observed(self) -> Array:
        return np.array([self.share])

    def permuted(self, batch: Array) -> Array:
        batch *= self.cells
        # The projectors are applied to the cross-product on the short side, which is small.
        if batch.shape[1] <= batch.shape[2]:
            flipped, short, long = batch, self.on_rows, self.on_cols
        else:
            flipped, short, long = batch.transpose(0, 2, 1), self.on_cols, self.on_rows
        within = flipped @ long.vectors
        products = within @ within.transpose(0, 2, 1)
        if long.is_rest:
            products = flipped @ flipped.transpose(0, 2, 1) - products
        squares = np.linalg.eigvalsh(short(short(products).transpose(0, 2, 1)))
        total = squares.sum(axis=1, keepdims=True)
        is_left = total > EXACT_FIT * self._size
        return np.asarray(ratio(squares[:, -1:], np.where(is_left, total, 0)))

    @cached_property
    def _size(self) -> float:
        return squared_norm(self.cells)
