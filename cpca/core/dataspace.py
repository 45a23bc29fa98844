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
from cpca.formula.newdata import NewRows
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import span


def rao(partition: Partition, rows: Any, residual: bool) -> Piece:
    side = partition.rows
    terms, has_residual = side.find(rows)
    if has_residual or side.design.constraints is not None:
        raise CPCAError("rao() needs ordinary terms of the row design to be orthogonal to.")
    data = _total(partition)
    a = side.metric.apply(dense(side.basis.expand(side.span(terms, side.centre).axes)))
    b = partition.cols.metric.apply(data.T @ a)
    return _reduced(partition, data, a, b, residual, f"Rao's reduction by {side.label(rows)}")


def guttman(partition: Partition, weights: Array, residual: bool) -> Piece:
    data = _total(partition)
    a = partition.rows.metric.apply(data @ weights)
    return _reduced(partition, data, a, weights, residual, "Guttman's reduction")


def lagrange(partition: Partition, a: Array, b: Array, residual: bool) -> Piece:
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


def _total(partition: Partition) -> Array:
    return partition.piece(TOTAL, TOTAL).matrix()


def _reduced(
    partition: Partition, data: Array, a: Array, b: Array, residual: bool, name: str
) -> Piece:
    a, b = span(a), span(b)
    left, values, right = np.linalg.svd(a.T @ data @ b, full_matrices=False)
    rank = int(np.sum(values > 1e-12 * np.linalg.norm(data)))
    taken = (data @ b @ right[:rank].T / values[:rank]) @ ((a @ left[:, :rank]).T @ data)
    height, width = (side.df(side.select(TOTAL)) for side in (partition.rows, partition.cols))
    if residual:
        return DerivedPiece(
            partition, data - taken, (height - rank, width - rank), f"residual of {name}"
        )
    return DerivedPiece(partition, taken, (rank, height + width - rank), name)
