"""The first component's share of a matrix whose cells have been given signs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.inference.permutation.statistics.base import Statistic
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import complement
from cpca.linalg.subspace import Subspace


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
        flipped = self.on_cols(self.on_rows(batch * self.cells).transpose(0, 2, 1))
        if flipped.shape[1] > flipped.shape[2]:
            flipped = flipped.transpose(0, 2, 1)
        squares = np.linalg.eigvalsh(flipped @ flipped.transpose(0, 2, 1))
        return np.asarray(ratio(squares[:, -1:], squares.sum(axis=1, keepdims=True)))
