"""A subspace of one side of the data, in the coordinates of that side's basis F.

The space has two pieces: the few dimensions that F spans (inner), and all the others (outer).
A subspace takes some axes of the first, and all or none of the second. That covers every term,
the residual and the total, and no projector is ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpca.linalg.arrays import Array


@dataclass(frozen=True)
class Subspace:
    """The projector `axes @ dual.T` on the inner piece. It is oblique when the two differ."""

    axes: Array
    dual: Array
    outer: bool = False

    @classmethod
    def of(cls, axes: Array, outer: bool = False) -> Subspace:
        return cls(axes, axes, outer)

    @property
    def width(self) -> int:
        return int(self.axes.shape[1])

    @property
    def oblique(self) -> bool:
        return self.dual is not self.axes

    def inner(self, coordinates: Array) -> Array:
        return self.axes @ (self.dual.T @ coordinates)

    def project(self, rows: Array, basis: Array) -> Array:
        """Project each row of `rows`, given the orthonormal F as an array."""
        coordinates = rows @ basis
        inner = (coordinates @ self.dual) @ self.axes.T
        return rows + (inner - coordinates) @ basis.T if self.outer else inner @ basis.T

    def transposed(self) -> Subspace:
        return Subspace(self.dual, self.axes, self.outer) if self.oblique else self

    def separate_from(self, other: Subspace) -> bool:
        """Whether each projector sends the other's range to zero."""
        overlap = (self.dual.T @ other.axes, other.dual.T @ self.axes)
        shared = self.outer and other.outer
        return not shared and all(np.abs(o).max(initial=0) < 1e-8 for o in overlap)

    def equals(self, other: Subspace) -> bool:
        is_alike = (self.width, self.outer) == (other.width, other.outer)
        return is_alike and np.abs(self.inner(other.axes) - other.axes).max(initial=0) < 1e-8

    def __add__(self, other: Subspace) -> Subspace:
        axes, outer = np.hstack([self.axes, other.axes]), self.outer or other.outer
        if not (self.oblique or other.oblique):
            return Subspace.of(axes, outer)
        axes, triangle = np.linalg.qr(axes)
        return Subspace(axes, np.hstack([self.dual, other.dual]) @ triangle.T, outer)


class Cell(NamedTuple):
    """P Z S': the data within a subspace of their rows and a subspace of their columns."""

    rows: Subspace
    cols: Subspace

    def separate_from(self, other: Cell) -> bool:
        return self.rows.separate_from(other.rows) or self.cols.separate_from(other.cols)
