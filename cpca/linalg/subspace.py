"""A subspace of one side of the data, in the coordinates of that side's basis F.

The space has two pieces: the few dimensions that F spans (inner), and all the others (outer).
A subspace takes some axes of the first, and all or none of the second. That covers every term,
the residual and the total, and no projector is ever formed.

Beside a factor of very many levels, it also takes all or none of a long run of F's own axes: the
bulk of `absorption.py`. The methods here never form those axes, but `axes` and `dual` do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpca.linalg.arrays import Array, check_columns
from cpca.linalg.tolerances import ORTHOGONAL


@dataclass(frozen=True)
class Subspace:
    """The projector `axes @ dual.T` on the inner piece. It is oblique when the two differ."""

    thin: Array  # the axes beside the bulk
    thin_dual: Array
    outer: bool = False
    bulk: slice | None = None

    @classmethod
    def of(cls, axes: Array, outer: bool = False, bulk: slice | None = None) -> Subspace:
        return cls(axes, axes, outer, bulk)

    @cached_property
    def axes(self) -> Array:
        return self._with_bulk(self.thin)

    @cached_property
    def dual(self) -> Array:
        return self._with_bulk(self.thin_dual) if self.oblique else self.axes

    @property
    def width(self) -> int:
        return int(self.thin.shape[1] + (self.bulk.stop - self.bulk.start if self.bulk else 0))

    @property
    def oblique(self) -> bool:
        return self.thin_dual is not self.thin

    def read(self, coordinates: Array) -> Array:
        """dual' c."""
        read = self.thin_dual.T @ coordinates
        return np.concatenate([read, coordinates[self.bulk]]) if self.bulk else read

    def inner(self, coordinates: Array) -> Array:
        projected = self.thin @ (self.thin_dual.T @ coordinates)
        if self.bulk:
            projected[self.bulk] += coordinates[self.bulk]
        return projected

    def beside_identity(self, coordinates: Array) -> Array:
        """`inner`, less the identity that a space with the outer piece applies to everything."""
        if self.outer:
            return self.inner(coordinates) - coordinates
        return self.inner(coordinates)

    def project(self, rows: Array, basis: Array) -> Array:
        """Project each row of `rows`, given the orthonormal F as an array."""
        if self.outer and self.width == basis.shape[1] and not self.oblique:
            return rows
        coordinates = rows @ basis
        inner = (coordinates @ self.dual) @ self.axes.T
        return rows + (inner - coordinates) @ basis.T if self.outer else inner @ basis.T

    def transposed(self) -> Subspace:
        return Subspace(self.thin_dual, self.thin, self.outer, self.bulk) if self.oblique else self

    def separate_from(self, other: Subspace) -> bool:
        """Whether each projector sends the other's range to zero."""
        overlap = (self.read(other.thin), other.read(self.thin))
        shared = (self.outer and other.outer) or (self.bulk and other.bulk)
        return not shared and all(np.abs(o).max(initial=0) < ORTHOGONAL for o in overlap)

    def equals(self, other: Subspace) -> bool:
        is_alike = (self.width, self.outer) == (other.width, other.outer)
        if not is_alike:
            return False
        axes = other.thin if self.bulk else other.axes
        return bool(np.abs(self.inner(axes) - axes).max(initial=0) < ORTHOGONAL)

    def __add__(self, other: Subspace) -> Subspace:
        axes = np.hstack([self.thin, other.thin])
        outer = self.outer or other.outer
        bulk = self.bulk or other.bulk
        if not (self.oblique or other.oblique):
            return Subspace.of(axes, outer, bulk)
        axes, triangle = np.linalg.qr(axes)
        return Subspace(
            axes, np.hstack([self.thin_dual, other.thin_dual]) @ triangle.T, outer, bulk
        )

    def _with_bulk(self, thin: Array) -> Array:
        if self.bulk is None:
            return thin
        check_columns(size := self.bulk.stop - self.bulk.start)
        return np.hstack([thin, np.eye(len(thin), size, -self.bulk.start)])


class Cell(NamedTuple):
    """P Z S': the data within a subspace of their rows and a subspace of their columns."""

    rows: Subspace
    cols: Subspace

    def separate_from(self, other: Cell) -> bool:
        return self.rows.separate_from(other.rows) or self.cols.separate_from(other.cols)
