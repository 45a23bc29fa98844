"""The few operations that differ between dense, sparse and Dask matrices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cpca.errors import CPCAError
from cpca.linalg.memory import memory_limit

Array: TypeAlias = np.ndarray
Matrix: TypeAlias = Any  # an ndarray, a Borrowed, a sparse array or a Dask array

_BLOCK_CELLS = 2**19  # 4 MB: a block stays in cache between the products that use it


def is_lazy(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def dense(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        matrix = matrix.toarray()
    return np.asarray(matrix, dtype=np.float64)


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if sparse.issparse(matrix):
        scaled = sparse.csr_array(matrix)
        data = np.repeat(np.asarray(factors, dtype=float), np.diff(scaled.indptr))
        data *= scaled.data
        return sparse.csr_array((data, scaled.indices, scaled.indptr), shape=scaled.shape)
    return matrix * factors[:, None]


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if sparse.issparse(matrix):
        scaled = sparse.csr_array(matrix)
        data = np.asarray(factors, dtype=float)[scaled.indices]
        data *= scaled.data
        return sparse.csr_array((data, scaled.indices, scaled.indptr), shape=scaled.shape)
    return matrix * factors


def side_by_side(matrices: list[Matrix]) -> Matrix:
    if any(map(sparse.issparse, matrices)):
        return sparse.hstack([sparse.csr_array(m) for m in matrices], format="csr")
    return np.concatenate(matrices, axis=1)


def squared_norm(matrix: Array) -> float:
    return float(np.einsum("ij,ij->", matrix, matrix))


def upper_triangle(matrix: Array) -> Array:
    """R of the QR decomposition."""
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
            f"{memory_limit() / 1e9:,.1f} GB of memory that may be used here. {remedy}"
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
