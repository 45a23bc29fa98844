"""The few operations that differ between dense, sparse and Dask matrices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cpca.errors import CPCAError
from cpca.linalg.memory import memory_limit

Array: TypeAlias = np.ndarray
Matrix: TypeAlias = Any  # an ndarray, a Borrowed, a sparse array or a Dask array

_BLOCK_CELLS = 2**19  # 4 MB: a block stays in cache between the products that use it


MAX_COLUMNS = 10_000  # of a design whose basis is found column by column, at a cubic cost


@dataclass(frozen=True)
class SideBySide:
    """A few dense columns and many sparse ones, each multiplied in its own way."""

    few: Array
    many: Matrix
    transposed: bool = False

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.few), self.few.shape[1] + self.many.shape[1])[
            :: -1 if self.transposed else 1
        ]

    @property
    def T(self) -> SideBySide:
        return SideBySide(self.few, self.many, not self.transposed)

    def __getitem__(self, rows: slice | Array) -> SideBySide:
        return SideBySide(self.few[rows], self.many[rows])

    def __matmul__(self, other: Matrix) -> Array:
        if self.transposed:
            return np.concatenate([self.few.T @ other, dense(self.many.T @ other)])
        product = self.many @ other[self.few.shape[1] :]
        product += self.few @ other[: self.few.shape[1]]
        return np.asarray(product)


@singledispatch
def add_product(left: Matrix, right: Array, total: Array) -> None:
    """total += left' right. A few rows of a sparse `left` touch only a few lines of the total."""
    if not sparse.issparse(left):
        total += left.T @ right
        return
    left = sparse.csr_array(left)
    touched, places = np.unique(left.indices, return_inverse=True)
    compact = sparse.csc_array((left.data, places, left.indptr), (len(touched), left.shape[0]))
    is_run = len(touched) and touched[-1] - touched[0] == len(touched) - 1
    total[slice(touched[0], touched[-1] + 1) if is_run else touched] += compact @ right


@add_product.register
def _(left: SideBySide, right: Array, total: Array) -> None:
    add_product(left.few, right, total[: left.few.shape[1]])
    add_product(left.many, right, total[left.few.shape[1] :])


def is_lazy(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def dense(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        if matrix.ndim == 2 and matrix.shape[0] * matrix.shape[1] > 1e8:
            what = "This needs a sparse matrix of {:,} x {:,} as a dense one, which"
            check_fits(matrix.shape[0] * matrix.shape[1], what.format(*matrix.shape), "")
        matrix = matrix.toarray()
    return np.asarray(matrix, dtype=np.float64)


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, SideBySide):
        return SideBySide(scale_rows(matrix.few, factors), scale_rows(matrix.many, factors))
    if sparse.issparse(matrix):
        scaled = sparse.csr_array(matrix)
        if len(factors) and np.all(factors == factors[0]):
            data = scaled.data * np.float64(factors[0])
        else:
            data = np.repeat(np.asarray(factors, dtype=float), np.diff(scaled.indptr))
            data *= scaled.data
        return sparse.csr_array((data, scaled.indices, scaled.indptr), shape=scaled.shape)
    return matrix * factors[:, None]


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if sparse.issparse(matrix):
        scaled = sparse.csr_array(matrix)
        data = np.empty(len(scaled.data))
        factors = np.asarray(factors, dtype=float)
        for piece in row_blocks(len(data), 16):  # which stay in the cache
            factors.take(scaled.indices[piece], out=data[piece], mode="clip")
            data[piece] *= scaled.data[piece]
        return sparse.csr_array((data, scaled.indices, scaled.indptr), shape=scaled.shape)
    return matrix * factors


def side_by_side(matrices: list[Matrix]) -> Matrix:
    if any(map(sparse.issparse, matrices)):
        return sparse.hstack([sparse.csr_array(m) for m in matrices], format="csr")
    return np.concatenate(matrices, axis=1)


def squared_norm(matrix: Array) -> float:
    return float(np.einsum("ij,ij->", matrix, matrix))


def upper_triangle(matrix: Array) -> Array:
    """R of the QR decomposition. A long and narrow matrix goes by blocks that fit the cache."""
    if len(matrix) > 20_000 and 0 < matrix.shape[1] <= 50:
        blocks = row_blocks(len(matrix), 16 * matrix.shape[1])
        matrix = np.vstack([np.linalg.qr(matrix[rows], mode="r") for rows in blocks])
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def ratio(top: Any, bottom: Any, otherwise: float = np.nan) -> Any:
    """top / bottom, and `otherwise` where bottom is not positive."""
    top, bottom = np.broadcast_arrays(np.asarray(top, float), np.asarray(bottom, float))
    return np.divide(top, bottom, out=np.full(top.shape, otherwise, float), where=bottom > 0)[()]


def row_blocks(rows: int, width: int, least: int = 1) -> Iterator[slice]:
    step = max(least, _BLOCK_CELLS // max(width, 1), 1)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def check_fits(cells: float, what: str, remedy: str) -> None:
    """Refuse a dense array that, with its working copies, would exhaust this machine."""
    if 8 * cells > memory_limit() / 4:
        raise CPCAError(
            f"{what} would take {8 * cells / 1e9:,.1f} GB, over a quarter of the "
            f"{memory_limit() / 1e9:,.1f} GB of memory that may be used here. {remedy}".strip()
        )


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise CPCAError(
            f"This needs a column for each level of the largest factor or Error() term, and they "
            f"are over the limit of {MAX_COLUMNS:,}. The manual's page on large data lists the "
            "calls and options that need that."
        )


def check_in_memory(matrix: Matrix, what: str) -> None:
    if is_lazy(matrix):
        raise CPCAError(
            f"{what} is not offered on Dask input, because it would load all the data. "
            "Call .compute() on the data, or on a sample of it, and fit that."
        )


def is_constant(mean: Array, squares: Array, weight: float) -> Array:
    """Which columns vary by no more than rounding, given their moments and the total weight."""
    return squares <= weight * (1e-15 * mean) ** 2
