"""The one place that asks how a matrix is held."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array, Matrix, is_lazy, row_blocks
from cpca.linalg.storage.base import Storage
from cpca.linalg.storage.borrowed import Borrowed
from cpca.linalg.storage.dense import DenseStorage
from cpca.linalg.storage.sparse import SparseStorage


def stored(matrix: Matrix) -> Storage:
    if sparse.issparse(matrix):
        return SparseStorage(matrix)
    if is_lazy(matrix):
        from cpca.linalg.storage.dask import DaskStorage

        return DaskStorage(matrix)
    return DenseStorage(matrix)


def compact(matrix: Matrix) -> Matrix:
    """An in-memory copy of a table of counts: sparse, if it is large and mostly zeros."""
    if not isinstance(matrix, Borrowed):
        return matrix
    rows, width = matrix.shape
    if np.mean(matrix[:: max(rows // 50, 1)] != 0) > 0.2:
        return np.array(matrix[:])
    if matrix[:2].flags.c_contiguous or not matrix[:, :2].flags.f_contiguous:
        return _sparse_rows(matrix[block] for block in row_blocks(rows, width))
    # A DataFrame lies in memory by column, and is read quickest that way.
    return _sparse_rows(matrix[:, block].T for block in row_blocks(width, rows)).T.tocsr()


def _sparse_rows(blocks: Iterable[Array]) -> sparse.csr_array:
    pieces = []
    for block in blocks:
        flat = np.flatnonzero(block != 0)
        width = block.shape[1]
        starts = np.searchsorted(flat, np.arange(len(block) + 1) * width).astype(np.int32)
        columns = (flat - np.repeat(np.arange(len(block)) * width, np.diff(starts))).astype(
            np.int32
        )
        pieces.append(sparse.csr_array((block.ravel()[flat], columns, starts), block.shape))
    return sparse.csr_array(sparse.vstack(pieces, format="csr"))
