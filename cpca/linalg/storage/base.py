"""What the engine may ask of the data matrix. These defaults serve dense data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array, Matrix, dense, row_blocks, scale_columns, scale_rows
from cpca.linalg.group_scaling import GroupScaling
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.borrowed import Borrowed, large_offset, take_rows
from cpca.linalg.storage.operand import Operand
from cpca.linalg.tolerances import ROUNDING


@dataclass(frozen=True)
class Storage:
    array: Matrix

    kind: ClassVar[Literal["dense", "sparse", "dask"]]
    # Whether to work with products of the data, where a dense copy would be the simpler way.
    avoids_copies: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @property
    def row_chunks(self) -> tuple[int, ...] | None:
        """How the rows are divided, if a table with a line for each is to be lazy too."""
        return None

    def take(self, rows: Array) -> Self:
        return type(self)(take_rows(self.array, rows))

    def toarray(self) -> Array:
        """It may be the stored array itself, so it must not be written to."""
        return dense(self.array)

    def suspect_rows(self) -> Array:
        """Positions of the rows that may hold a NaN or an infinity."""
        with np.errstate(all="ignore"):
            return np.flatnonzero(~np.isfinite(self.row_sums()))

    def row_sums(self) -> Array:
        return dense(self.array @ np.ones(self.shape[1]))

    def column_sums(self, weights: Array) -> Array:
        return dense(self.array.T @ weights)

    def column_moments(self, weights: Array) -> tuple[Array, Array]:
        """Weighted column means and centred sums of squares, by the two-pass formula."""
        matrix = self.array
        first = int(np.argmax(weights > 0))
        origin = dense(matrix[first : first + 1])[0]
        shift = (
            sum(dense(weights[b] @ (matrix[b] - origin)) for b in self._passes()) / weights.sum()
        )
        squares = sum(dense(weights[b] @ (matrix[b] - origin - shift) ** 2) for b in self._passes())
        return origin + shift, np.asarray(squares)

    def large_offset(self) -> Array | None:
        """A typical row, if some column sits so far from zero that products would lose digits."""
        return large_offset(dense(self.array[:: max(self.shape[0] // 16, 1)]))

    def holds_whole_numbers(self) -> bool:
        return bool(np.all(np.abs(self.array - np.round(self.array)) <= ROUNDING * self.array))

    def scaled(self, rows: Array, columns: Array) -> Self:
        return type(self)(scale_columns(scale_rows(self.array, rows), columns))

    def scaled_within(self, codes: Array, counts: Array) -> tuple[Matrix, GroupScaling]:
        """The matrix with its columns standardised within groups of rows, and how."""
        scaling = GroupScaling.of(self.array, codes, counts)
        if isinstance(self.array, Borrowed):
            return self.array.scaled_within(scaling, codes), scaling
        return scaling.apply(self.toarray(), codes), scaling

    def cells(self) -> tuple[Array, Array]:
        """The values that are not zero, and the row of each."""
        table = sparse.csr_array(self.array)
        return table.data, np.repeat(np.arange(self.shape[0]), np.diff(table.indptr))

    def with_cells(self, values: Array) -> Self:
        """The same matrix, with other values in its `cells()`."""
        matrix = np.zeros(self.shape)
        matrix[np.nonzero(self.array)] = values
        return type(self)(matrix)

    def operand(
        self,
        transposed: bool,
        offset: Array | None,
        left: Array | None,
        right: Array | None,
    ) -> Operand:
        """left * (data - offset) * right, where `right` may be a matrix."""
        return Operand(self.array, transposed, offset, left, right)

    def whitened(
        self,
        transposed: bool,
        offset: Array | None,
        factors: tuple[Array | None, Array | None],
        metrics: tuple[Metric, Metric],
    ) -> Operand:
        """R_K' Z R_L. The `factors` and `metrics` are those of the long side and of the short."""
        left, right = factors
        long, short = metrics
        if isinstance(short, Diagonal):
            right = _product(right, short.root)
        else:
            right = short.whiten(np.diag(np.ones(short.size) if right is None else right)).T
        if isinstance(long, Diagonal):
            return self.operand(transposed, offset, _product(left, long.root), right)
        self._check_long_metric()
        return Operand(long.whiten(self.operand(transposed, offset, left, right).toarray()))

    def _check_long_metric(self) -> None:
        """A metric that is not diagonal on the longer side needs a dense copy."""

    def _passes(self) -> Iterator[slice]:
        return row_blocks(*self.shape)


def _product(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first * second
