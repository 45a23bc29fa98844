"""The one place that asks how a matrix is held."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Matrix, is_lazy, row_blocks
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
    pieces = []
    for block in (matrix[b] for b in row_blocks(rows, width)):
        flat = np.flatnonzero(np.ascontiguousarray(block != 0))
        row, column = np.divmod(flat, width)
        starts = np.searchsorted(row, np.arange(len(block) + 1)).astype(np.int32)
        pieces.append(
            sparse.csr_array((block[row, column], column.astype(np.int32), starts), block.shape)
        )
    return sparse.vstack(pieces, format="csr")
