"""Sparse data, which are never centred or made dense whole."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
from scipy import sparse

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, dense, row_blocks, scale_columns, scale_rows
from cpca.linalg.progress import progress
from cpca.linalg.storage.base import Storage
from cpca.linalg.storage.operand import GramProduct, Moments, Operand, cross_from_gram
from cpca.linalg.svd import lanczos


class SparseStorage(Storage):
    """The array is in CSR form."""

    kind = "sparse"
    avoids_copies = True

    def column_moments(self, weights: Array) -> tuple[Array, Array]:
        matrix = self.array
        width = self.shape[1]
        mean = (matrix.T @ weights) / weights.sum()
        at = np.repeat(weights, np.diff(matrix.indptr))
        stored = np.bincount(matrix.indices, at * (matrix.data - mean[matrix.indices]) ** 2, width)
        has_zeros = np.bincount(matrix.indices, at > 0, width) < np.count_nonzero(weights)
        zeros = has_zeros * (weights.sum() - np.bincount(matrix.indices, at, width))
        return mean, stored + zeros * mean**2

    def large_offset(self) -> None:
        return None  # a shift would fill the matrix

    def holds_whole_numbers(self) -> bool:
        return Storage(self.array.data).holds_whole_numbers()

    def scaled_within(self, codes: Array, counts: Array) -> NoReturn:
        raise CPCAError("scale(by=) would make sparse responses dense. Pass a dense array.")

    def with_cells(self, values: Array) -> Self:
        return type(self)(
            sparse.csr_array((values, self.array.indices, self.array.indptr), self.shape)
        )

    def operand(
        self, transposed: bool, offset: Array | None, left: Array | None, right: Array | None
    ) -> Operand:
        data = sparse.csr_array(self.array.T if transposed else self.array)
        if right is not None and right.ndim == 2:
            return Operand(data, left=left, right=right)
        if right is not None and (left is None or np.all(left == left[0])) and self._holds_ones:
            return IndicatorOperand(data, right=right if left is None else right * left[0])
        return SparseOperand(_scaled(data, left, right))

    def scaled(self, rows: Array, columns: Array) -> Self:
        return type(self)(_scaled(self.array, rows, columns))

    @cached_property
    def _holds_ones(self) -> bool:
        values = self.array.data
        return bool(len(values) and values[0] == 1 and np.all(values == 1))

    def _check_long_metric(self) -> None:
        raise CPCAError(
            "A metric that is not diagonal on the longer side would make sparse responses dense. "
            "Use a vector of weights, or pass the responses as a dense array."
        )


class SparseOperand(Operand):
    """Sparse data, already scaled and tall. Only an exact pass makes dense blocks of them."""

    eager_gram = 250
    takes_factored_axes = False

    def eigen(
        self, times: GramProduct, count: int, allowed: Callable[[Array], Array]
    ) -> tuple[Array, Array] | None:
        """A sparse product's cost is in proportion to its vectors, so blocks would gain nothing."""
        width = self.shape[1]
        if count > width // 10:
            return None
        with progress(None, "passes for components") as advance:

            def counted(thin: Array) -> Array:
                advance(1)
                return times(self, thin)

            return lanczos(counted, width, count)

    def gram_times(self, thin: Array) -> Array:
        return np.asarray(self._turned @ (self.data @ thin))

    @cached_property
    def _turned(self) -> Matrix:
        return self.data.T  # which copies nothing, but checks much

    def less(self, carrier: Matrix, coefficients: Array) -> Operand:
        return Operand(self.data, fitted=(carrier, coefficients))

    def dot(self, thin: Array) -> Matrix:
        if 0 < thin.shape[1] <= 2:  # SciPy's loop over several vectors pays only from three
            return np.column_stack([self.data @ vector for vector in thin.T])
        return self.data @ thin

    def tdot(self, thin: Matrix) -> Array:
        return dense(thin.T @ self.data).T

    def moments(self, carrier: Matrix, axes: Array, gram: bool, exact: bool = False) -> Moments:
        if gram and self._is_full:
            return super().moments(carrier, axes, gram)  # BLAS on blocks beats sparse products
        product = dense(self.data.T @ self.data) if gram else np.zeros((0, 0))
        return self._with_gram(product, carrier, axes)

    def _with_gram(self, product: Array, carrier: Matrix, axes: Array) -> Moments:
        if (cross := cross_from_gram(product, axes)) is None:
            y = self.dot(axes)
            cross = y.T @ y
        squares = np.trace(product) if product.size else self.data.data @ self.data.data
        return Moments(self.tdot(carrier).T, cross, np.array(squares), product)

    @property
    def _is_full(self) -> bool:
        return bool(self.data.nnz > 0.03 * self.shape[0] * self.shape[1])


class IndicatorOperand(SparseOperand):
    """Zeros and ones, with a factor `right` for each column. No scaled copy is made."""

    right: Array

    def scaled_data(self) -> Matrix:
        return scale_columns(self.data, self.right)

    def gram_times(self, thin: Array) -> Array:
        return self.right[:, None] * super().gram_times(self.right[:, None] * thin)

    def less(self, carrier: Matrix, coefficients: Array) -> Operand:
        return Operand(self.data, right=self.right, fitted=(carrier, coefficients))

    def dot(self, thin: Array) -> Matrix:
        return super().dot(self.right[:, None] * thin)

    def tdot(self, thin: Matrix) -> Array:
        return self.right[:, None] * super().tdot(thin)

    def moments(self, carrier: Matrix, axes: Array, gram: bool, exact: bool = False) -> Moments:
        if not (gram and self._is_full):
            return SparseOperand(self.scaled_data()).moments(carrier, axes, gram)
        return self._with_gram(self._counts() * np.outer(self.right, self.right), carrier, axes)

    def _counts(self) -> Array:
        """How often each two columns occur together. Within a block, float32 counts exactly."""
        rows, width = self.shape
        ends = self.data.indptr
        counts = np.zeros((width, width))
        for block in row_blocks(rows, width):
            entries = slice(ends[block.start], ends[block.stop])
            ones = np.ones(entries.stop - entries.start, np.float32)
            parts = (
                ones,
                self.data.indices[entries],
                ends[block.start : block.stop + 1] - entries.start,
            )
            marks = sparse.csr_array(parts, (block.stop - block.start, width)).toarray()
            counts += marks.T @ marks
        return counts


def _scaled(data: sparse.csr_array, rows: Array | None, columns: Array | None) -> Matrix:
    if rows is not None and columns is not None and np.all(rows == rows[0]):
        return scale_columns(data, columns * rows[0])
    data = data if rows is None else scale_rows(data, rows)
    return data if columns is None else scale_columns(data, columns)
