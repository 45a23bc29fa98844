"""A subspace of one side of the data, in the coordinates of that side's basis F.

The space has two pieces: the few dimensions that F spans (inner), and all the others (outer).
A subspace takes some axes of the first, and all or none of the second. That covers every term,
the residual and the total, and no projector is ever formed.

Beside very many levels or units, it also takes all or none of some long runs of F's own axes: the
bulks of `absorption.py` and `stratified.py`. The methods here never form those axes, but `axes` and
`dual` do.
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

    thin: Array  # the axes beside the bulks
    thin_dual: Array
    outer: bool = False
    bulks: tuple[slice, ...] = ()

    @classmethod
    def of(cls, axes: Array, outer: bool = False, bulks: tuple[slice, ...] = ()) -> Subspace:
        return cls(axes, axes, outer, bulks)

    @cached_property
    def axes(self) -> Array:
        return self._with_bulk(self.thin)

    @cached_property
    def dual(self) -> Array:
        return self._with_bulk(self.thin_dual) if self.oblique else self.axes

    @property
    def width(self) -> int:
        return int(self.thin.shape[1] + sum(bulk.stop - bulk.start for bulk in self.bulks))

    @property
    def oblique(self) -> bool:
        return self.thin_dual is not self.thin

    def read(self, coordinates: Array) -> Array:
        """dual' c."""
        read = self.thin_dual.T @ coordinates
        if not self.bulks:
            return np.asarray(read)
        return np.concatenate([read, *(coordinates[bulk] for bulk in self.bulks)])

    def inner(self, coordinates: Array) -> Array:
        projected = self.thin @ (self.thin_dual.T @ coordinates)
        for bulk in self.bulks:
            projected[bulk] += coordinates[bulk]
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
        return Subspace(self.thin_dual, self.thin, self.outer, self.bulks) if self.oblique else self

    def separate_from(self, other: Subspace) -> bool:
        """Whether each projector sends the other's range to zero."""
        overlap = (self.read(other.thin), other.read(self.thin))
        shared = (self.outer and other.outer) or any(bulk in other.bulks for bulk in self.bulks)
        return not shared and all(np.abs(o).max(initial=0) < ORTHOGONAL for o in overlap)

    def equals(self, other: Subspace) -> bool:
        is_alike = (self.width, self.outer) == (other.width, other.outer)
        if not is_alike:
            return False
        axes = other.thin if self.bulks == other.bulks else other.axes
        return bool(np.abs(self.inner(axes) - axes).max(initial=0) < ORTHOGONAL)

    def __add__(self, other: Subspace) -> Subspace:
        axes = np.hstack([self.thin, other.thin])
        outer = self.outer or other.outer
        bulks = tuple(sorted(self.bulks + other.bulks, key=lambda bulk: bulk.start))
        if not (self.oblique or other.oblique):
            return Subspace.of(axes, outer, bulks)
        axes, triangle = np.linalg.qr(axes)
        return Subspace(
            axes, np.hstack([self.thin_dual, other.thin_dual]) @ triangle.T, outer, bulks
        )

    def _with_bulk(self, thin: Array) -> Array:
        if not self.bulks:
            return thin
        check_columns(self.width - thin.shape[1])
        runs = (np.eye(len(thin), bulk.stop - bulk.start, -bulk.start) for bulk in self.bulks)
        return np.hstack([thin, *runs])


class Cell(NamedTuple):
    """P Z S': the data within a subspace of their rows and a subspace of their columns."""

    rows: Subspace
    cols: Subspace

    def separate_from(self, other: Cell) -> bool:
        return self.rows.separate_from(other.rows) or self.cols.separate_from(other.cols)
