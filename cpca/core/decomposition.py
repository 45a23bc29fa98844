"""The internal analysis: the generalised SVD of a part, U D V' with U'KU = V'LV = I."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cpca.core.side import TOTAL, Side
from cpca.errors import warn
from cpca.formula.intake.new_rows import NewRows
from cpca.linalg.arrays import Array, Matrix, dense
from cpca.linalg.svd import signs

if TYPE_CHECKING:
    from cpca.core.piece import Piece


class Decomposition:
    """`d` and `v` are found at once, and `u` on first use."""

    def __init__(self, piece: Piece, count: int) -> None:
        self.piece, self.partition = piece, piece.partition
        self.d, self._white = piece.reduction.spectrum(piece.cells, count)
        vectors = dense(self._long()) if self.partition.wide else self._short()
        flips = signs(vectors)
        self.v, self._white = vectors * flips, self._white * flips

    @cached_property
    def u(self) -> Matrix:
        return self._short() if self.partition.wide else self._long()

    def coordinates(self, side: Side) -> Array:
        """F'KU or F'LV."""
        reduction = self.piece.reduction
        if side is self.partition.short:
            return reduction.axes.T @ self._white
        coefficients, direct = reduction.long_side(self.piece.cells, self._white / self.d)
        return coefficients if direct is None else coefficients + reduction.inner @ direct

    def weights(self, side: Side) -> Matrix:
        """On a side whose design is the identity or a constraint, the vectors are the weights."""
        if has_columns(side):
            return side.weights(self.coordinates(side))
        return self.u if side is self.partition.rows else self.v

    def correlations(self, side: Side) -> Array:
        return side.unit_columns.T @ self.coordinates(side)

    def averaged(self) -> Matrix:
        """U with each row's own residual put back, where the part left it out."""
        partition, rows = self.partition, self.partition.rows
        if any(block.rows.outer for block in self.piece.blocks):
            return self.u
        weighted = partition.cols.metric.apply(self.v) / self.d
        shifted = partition.shifts(rows.residual)
        fitted = rows.basis.expand(partition.inner(shifted) @ weighted)
        return partition.times(weighted, shifted) - fitted + self.u

    def project(self, new: NewRows) -> Array:
        """U for new rows."""
        partition, piece = self.partition, self.piece
        rows, cols = partition.rows, partition.cols
        inner = partition.inner(piece.shifted)
        weighted = cols.metric.apply(self.v) / self.d
        coefficients, direct = np.zeros((len(inner), len(self.d))), np.zeros_like(weighted)
        for block in piece.blocks:
            turned = cols.project_dual(block.cols, weighted)
            coefficients += block.rows.inner(inner @ turned) - block.rows.outer * (inner @ turned)
            direct += block.rows.outer * turned
        scores = new_basis(rows, new.design()) @ coefficients
        if any(block.rows.outer for block in piece.blocks):
            scores += partition.shift(new.responses(), piece.shifted) @ direct
        return scores

    def project_averaged(self, new: NewRows) -> Array:
        """`averaged` for new rows. Their design is read only if some term must be taken out."""
        partition, rows = self.partition, self.partition.rows
        counted = rows.select(TOTAL)
        kept = [
            block.rows if block.rows.outer else block.rows + rows.residual
            for block in self.piece.blocks
        ]
        weighted = partition.cols.metric.apply(self.v) / self.d
        own, inner = (
            partition.shift(new.responses(), False) @ weighted,
            partition.inner(False) @ weighted,
        )
        if all(space.outer and space.width == counted.width for space in kept):
            return own - rows.basis.expand(inner - counted.inner(inner))[:1]
        if any(block.rows.outer for block in self.piece.blocks):
            return self.project(new)
        return self.project(new) + own - new_basis(rows, new.design()) @ inner

    def _long(self) -> Matrix:
        partition = self.partition
        coefficients, direct = self.piece.reduction.long_side(
            self.piece.cells, self._white / self.d
        )
        vectors = partition.long.basis.expand(coefficients)
        if direct is None or not direct.size:
            return vectors
        return (
            partition.data(self.piece.shifted).dot(partition.short.metric.adjoint(direct)) + vectors
        )

    def _short(self) -> Array:
        partition = self.partition
        if not partition.short.metric.singular:
            return partition.short.metric.unwhiten(self._white)
        # The metric leaves some entries free. The transition formula keeps U = G U_M there too.
        weighted = partition.long.metric.apply(dense(self._long())) / self.d
        return (
            self.piece.times(weighted) if partition.wide else self.piece.transposed_times(weighted)
        )


def has_columns(side: Side) -> bool:
    return bool(side.model) and side.design.constraints is None


def new_basis(side: Side, design: Array) -> Array:
    """F for new rows, with a warning where the training rows could not determine it."""
    vectors = side.basis.rows_for(design)
    if not side.basis.kept.all() and not estimable(side, design, vectors).all():
        warn(
            "The design has aliased columns, and some new rows break the relation among them. "
            "Their results are not determined by the data."
        )
    return vectors


def estimable(side: Side, design: Array, vectors: Array) -> Array:
    basis = side.basis
    shifted = design - basis.shift
    typical = np.linalg.norm(basis.centred, axis=0) * np.linalg.norm(vectors, axis=1)[:, None]
    slack = 1e-6 * (np.abs(shifted) + typical) + 1e-12 * np.abs(basis.shift)
    return np.all(np.abs(shifted - vectors @ basis.centred) <= slack, axis=1)
