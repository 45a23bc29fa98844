"""Components that stay inside the data's own space (Takane and Hunter, section 5.3).

All three are Lagrange's rank reduction, Z - Z b (a'Z b)^+ a'Z, for some a and b.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from cpca.core.decomposition import Decomposition
from cpca.core.partition import Partition
from cpca.core.piece import Piece
from cpca.core.side import TOTAL
from cpca.errors import CPCAError
from cpca.formula.design import Design
from cpca.formula.intake.new_rows import NewRows
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import extend, span


def rao(partition: Partition, rows: Any, residual: bool) -> Piece:
    side = partition.rows
    terms, has_residual = side.find(rows)
    if has_residual or side.design.constraints is not None:
        raise CPCAError("rao() needs ordinary terms of the row design to be orthogonal to.")
    data = _total(partition)
    a = side.metric.apply(
        dense(side.basis.expand(side.span(side.with_margins(terms), side.centre).axes))
    )
    b = partition.cols.metric.apply(data.T @ a)
    return _reduced(partition, data, a, b, residual, f"Rao's reduction by {side.label(rows)}")


def guttman(partition: Partition, weights: Array, residual: bool) -> Piece:
    data = _total(partition)
    a = partition.rows.metric.apply(data @ weights)
    return _reduced(partition, data, a, weights, residual, "Guttman's reduction")


def lagrange(partition: Partition, a: Array, b: Array, residual: bool) -> Piece:
    # a'Z sums over the individuals, so a row counts as often as it occurred.
    a = a * _counts(partition)
    return _reduced(partition, _total(partition), a, b, residual, "Lagrange's reduction")


class DerivedPiece(Piece):
    """A matrix derived from the data, analysed whole in the same metrics."""

    def __init__(
        self, parent: Partition, values: Array, shape: tuple[int, int], label: str
    ) -> None:
        height, width = values.shape
        problem = replace(
            parent.problem,
            values=values,
            rows=Design.empty(height),
            cols=Design.empty(width),
            col_metric=parent.cols.metric,
            scale=False,
            iteration=None,
        )
        partition = Partition(problem)
        super().__init__(partition, partition.piece().blocks, name=label)
        self._parent, self._shape = parent, shape

    @property
    def total_ss(self) -> float:
        return self._parent.total_ss

    @property
    def df(self) -> int:
        return self._shape[0] * self._shape[1]

    @property
    def most_components(self) -> int:
        return min(*self._shape, *self.partition.problem.values.shape)

    def decompose(self, count: int | None) -> Decomposition:
        return _Fixed(self, min(count or self.most_components, self.most_components))


class _Fixed(Decomposition):
    def project(self, new: NewRows) -> NoReturn:
        raise CPCAError(f"transform() is not offered for {self.piece.label}.")


def _counts(partition: Partition) -> Array:
    counts = partition.problem.counts
    return np.ones((1, 1)) if counts is None else counts[:, None]


def _rank(a: Array, data: Array, b: Array) -> int:
    """Of a'Z b, from the angles between a and Z b, which the responses' units cannot hide."""
    composites = data @ b
    rounding = 1e-12 * np.linalg.norm(np.abs(data) @ np.abs(b), axis=0)
    axes = extend(composites[:, :0], composites, rounding)[0]
    return int(np.sum(np.linalg.svd(span(a).T @ axes, compute_uv=False) > 1e-10))


def _total(partition: Partition) -> Array:
    return partition.piece(TOTAL, TOTAL).matrix()


def _reduced(
    partition: Partition, data: Array, a: Array, b: Array, residual: bool, name: str
) -> Piece:
    a, b = span(a), span(b)
    rank = _rank(a, data, b)
    if rank < max(a.shape[1], b.shape[1]):
        # The g-inverse then depends on the bases. These are orthonormal over the individuals,
        # and over the responses as the metric weighs them.
        repeats, units = np.sqrt(_counts(partition)), np.sqrt(partition.cols.metric.diagonal)
        units = np.where(units > 0, units, 1)[:, None]
        a, b = span(a / repeats) * repeats, span(b / units) * units
    left, values, right = np.linalg.svd(a.T @ data @ b, full_matrices=False)
    taken = (data @ b @ right[:rank].T / values[:rank]) @ ((a @ left[:, :rank]).T @ data)
    height, width = (side.df(side.select(TOTAL)) for side in (partition.rows, partition.cols))
    if residual:
        return DerivedPiece(
            partition, data - taken, (height - rank, width - rank), f"residual of {name}"
        )
    return DerivedPiece(partition, taken, (rank, height + width - rank), name)
