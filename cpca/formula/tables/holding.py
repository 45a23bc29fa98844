"""How a user's table or array is held, and what can be done with it before it is a matrix.

The rest of the formula layer asks these objects, and not whether a value is sparse or lazy.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, dense, is_lazy


class Holding:
    """In memory, cell by cell: NumPy, pandas, and anything that is no array at all."""

    is_dense: ClassVar[bool] = True
    is_deferred: ClassVar[bool] = False  # looking at a cell would start a computation
    has_height: ClassVar[bool] = True  # its number of rows is known

    def as_array(self, value: Any) -> Matrix:
        """As an array that is held in the same way."""
        return np.asanyarray(value)

    def as_matrix(self, value: Any) -> Matrix | None:
        """As the engine reads it, or None where the cells must first be examined."""
        return None

    def cells(self, value: Any) -> Any:
        """With every cell in memory."""
        return value

    def head(self, value: Any, count: int) -> Any:
        """The first rows, in memory."""
        return value.iloc[:count] if hasattr(value, "iloc") else value[:count]

    def may_have_gaps(self, value: Any) -> bool:
        """False only where that is known without a look at every cell."""
        return True

    def mask(self, block: Any, source: Any) -> Any:
        """A deferred block, missing wherever `source` is."""
        return block


class _Sparse(Holding):
    is_dense = False

    def as_array(self, value: Any) -> Matrix:
        return sparse.csr_array(value, dtype=float)

    def as_matrix(self, value: Any) -> Matrix:
        matrix = sparse.csr_array(value, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        return matrix

    def cells(self, value: Any) -> Array:
        return dense(value)

    def may_have_gaps(self, value: Any) -> bool:
        return bool(np.isnan(value.data).any())


class _DaskArray(Holding):
    is_dense = False
    is_deferred = True

    def as_array(self, value: Any) -> Matrix:
        if np.isnan(value.shape).any():
            raise CPCAError(
                "The Dask array's chunk sizes are unknown. Call .compute_chunk_sizes()."
            )
        return value

    def as_matrix(self, value: Any) -> Matrix:
        """Without its empty chunks, on which some of Dask's reductions fail."""
        chunks = tuple(tuple(filter(None, sizes)) or (0,) for sizes in value.chunks)
        return value if chunks == value.chunks else value.rechunk(chunks)

    def cells(self, value: Any) -> Any:
        return value.compute()

    def head(self, value: Any, count: int) -> Any:
        return value[:count].compute()

    def mask(self, block: Any, source: Any) -> Any:
        gaps = np.isnan(source.astype(float).reshape(source.shape[0], -1))
        return np.where(
            gaps if gaps.shape == block.shape else gaps.any(axis=1, keepdims=True), np.nan, block
        )


class _DaskFrame(_DaskArray):
    has_height = False

    def as_array(self, value: Any) -> Matrix:
        return value

    def head(self, value: Any, count: int) -> Any:
        return value.map_partitions(lambda part: part.head(count)).compute().head(count)

    def mask(self, block: Any, source: Any) -> Any:
        if source.ndim == 2 and source.columns.equals(block.columns):
            return block.astype(float).mask(source.isna())
        gaps = source.isna() if source.ndim == 1 else source.isna().any(axis=1)
        return block.assign(
            **{name: block[name].astype(float).mask(gaps) for name in block.columns}
        )


_IN_MEMORY = Holding()
_SPARSE = _Sparse()
_DASK_ARRAY = _DaskArray()
_DASK_FRAME = _DaskFrame()


def holding(value: Any) -> Holding:
    if is_lazy(value):
        return _DASK_ARRAY if hasattr(type(value), "map_blocks") else _DASK_FRAME
    return _SPARSE if sparse.issparse(value) else _IN_MEMORY


def in_memory(value: Any) -> Any:
    return holding(value).cells(value)


def is_dask_table(value: Any) -> bool:
    """A Dask DataFrame or Series, whose rows are met one partition at a time."""
    return not holding(value).has_height
