"""Data held by Dask. Each operation is one pass over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask import delayed
from dask.callbacks import Callback
from scipy import sparse

from cpca.linalg.arrays import Array, Matrix, check_in_memory, dense, is_lazy, upper_triangle
from cpca.linalg.group_scaling import GroupScaling, moments
from cpca.linalg.progress import progress
from cpca.linalg.storage.base import Storage
from cpca.linalg.storage.borrowed import large_offset
from cpca.linalg.storage.operand import GRAM_LIMIT, Moments, Operand, block_moments

Join: TypeAlias = Callable[[list[Array]], Any]


class DaskStorage(Storage):
    kind = "dask"

    @property
    def row_chunks(self) -> tuple[int, ...]:
        return self.array.chunks[0]

    def large_offset(self) -> Array | None:
        return large_offset(dense(self.array[:16]))

    def scaled_within(self, codes: Array, counts: Array) -> tuple[Matrix, GroupScaling]:
        array = self.array.astype(np.float64)
        lines = []
        for rows in (np.flatnonzero(codes == code) for code in range(codes.max() + 1)):
            of_group = array[rows].rechunk({0: -1, 1: "auto"})
            chunks = ((2,), of_group.chunks[1])
            lines.append(
                of_group.map_blocks(_moments, counts[rows], chunks=chunks, meta=np.empty((0, 0)))
            )
        scaling = GroupScaling(*dense(da.stack(lines, axis=1)))
        places = da.from_array(codes, chunks=(array.chunks[0],))
        means, factors = (
            da.from_array(table, chunks=(-1, array.chunks[1]))
            for table in (scaling.means, scaling.factors)
        )
        inputs = array, "ij", places, "i", means, "gj", factors, "gj"
        return da.blockwise(
            _scaled, "ij", *inputs, concatenate=True, meta=np.empty((0, 0))
        ), scaling

    def operand(
        self, transposed: bool, offset: Array | None, left: Array | None, right: Array | None
    ) -> Operand:
        return DaskOperand(self.array, transposed, offset, left, right)

    def _check_long_metric(self) -> None:
        check_in_memory(self.array, "A metric that is not diagonal on the longer side of the data")

    def _passes(self) -> Iterator[slice]:
        yield slice(None)


class DaskOperand(Operand):
    eager_gram = GRAM_LIMIT  # another pass costs more than any cross-product
    takes_factored_axes = False

    def passes_allowed(self, count: int) -> float:
        return 0

    @cached_property
    def array(self) -> Matrix:
        return self._finish(self._tall, slice(None)).rechunk({1: -1})

    @cached_property
    def _tall(self) -> Matrix:
        tall = (self.data.T if self.transposed else self.data).astype(np.float64)
        return tall if tall.numblocks[1] == 1 else tall.rechunk({0: "auto", 1: -1})

    def dot(self, thin: Array) -> Matrix:
        return self._times(self.array, thin)

    def tdot(self, thin: Matrix) -> Array:
        return self.moments(thin, np.zeros((self.shape[1], 0)), gram=False).inner.T

    def moments(self, carrier: Matrix, axes: Array, gram: bool, exact: bool = False) -> Moments:
        width = self.shape[1]
        count = axes.shape[1]
        shapes = [(carrier.shape[1], width), (count, count), (), (width, width) if gram else (0, 0)]
        sizes = [int(np.prod(shape)) for shape in shapes]
        packed = da.map_blocks(
            _packed_moments,
            self.array,
            self._aligned(carrier),
            axes=axes,
            gram=gram,
            exact=exact,
            chunks=((1,) * self.array.numblocks[0], (sum(sizes),)),
            meta=np.empty((0, 0)),
        )
        pieces = np.split(computed(packed.sum(axis=0)), np.cumsum(sizes)[:-1])
        return Moments(*(piece.reshape(s) for piece, s in zip(pieces, shapes, strict=True)))

    def reduced(self, share: Callable[..., Array], join: Join, *by_row: Matrix | None) -> Array:
        """Each chunk's `share(rows of the data, the same rows of each by_row)`, joined."""
        ends = np.cumsum([0, *self._tall.chunks[0]])
        count = self._tall.numblocks[0]
        # The lazy ones meet within one graph. Apart, each would read the source for itself, and
        # might find its rows in another order.
        lazy = [self.array, *(self._aligned(matrix) for matrix in by_row if is_lazy(matrix))]
        met = da.map_blocks(_together, *lazy, chunks=((1,) * count, (1,)), meta=np.empty((0, 0)))
        are_lazy = [True, *map(is_lazy, by_row)]
        shares = []
        for blocks, (a, b) in zip(met.to_delayed()[:, 0], pairwise(ends), strict=True):
            pieces = [None if m is None or is_lazy(m) else m[a:b] for m in (None, *by_row)]
            held = delayed(pieces, traverse=False)
            shares.append(delayed(_share_of)(share, blocks, held, are_lazy))
        return joined(shares, join)

    def triangle(self) -> Array:
        return tall_triangle(self.array)

    def _times(self, carrier: Matrix, coefficients: Array) -> Matrix:
        chunks = (self._tall.chunks[0], (coefficients.shape[1],))
        aligned = self._aligned(carrier)
        return da.map_blocks(
            _product, aligned, small=coefficients, chunks=chunks, meta=np.empty((0, 0))
        )

    def _aligned(self, thin: Matrix) -> Matrix:
        chunks = (self._tall.chunks[0], (thin.shape[1],))
        if is_lazy(thin):
            return thin.rechunk(chunks)
        if sparse.issparse(thin):
            return da.from_array(sparse.csr_matrix(thin), chunks=chunks, asarray=False)
        return da.from_array(thin, chunks=chunks)


def _together(*blocks: Matrix) -> tuple[Matrix, ...]:
    return blocks


def _share_of(
    share: Callable[..., Array], blocks: tuple[Matrix, ...], held: list[Any], are_lazy: list[bool]
) -> Array:
    read = iter(blocks)
    return share(
        *(next(read) if lazy else value for value, lazy in zip(held, are_lazy, strict=True))
    )


def computed(lazy: Any) -> Array:
    """With a bar for the local schedulers. A cluster has its own dashboard."""
    with progress(None, "Dask tasks") as advance:
        callbacks = None, None, None, lambda *_: advance(1), None
        return np.asarray(lazy.compute(callbacks=[callbacks, *Callback.active]))


def joined(shares: list[Any], join: Join = sum) -> Array:
    """A few at a time, so that no worker holds them all, and always in the same order."""
    while len(shares) > 1:
        shares = [delayed(join)(shares[k : k + 4]) for k in range(0, len(shares), 4)]
    return computed(shares[0])


def summed_over_rows(share: Callable[[Array], Array], matrix: Matrix) -> Array:
    return joined([delayed(share)(chunk) for chunk in matrix.rechunk({1: -1}).to_delayed()[:, 0]])


def tall_triangle(array: Matrix) -> Array:
    """R of Dask's tall-skinny QR, taken over the chunks' own triangles.

    Padding those to be square lets chunks have fewer rows than columns, or none.
    """
    array = array.rechunk({1: -1})
    width = array.shape[1]
    chunks = ((width,) * array.numblocks[0], (width,))
    squares = da.map_blocks(_square_triangle, array, chunks=chunks, meta=np.empty((0, 0)))
    return dense(da.linalg.tsqr(squares)[1])


def _square_triangle(block: Array) -> Array:
    width = block.shape[1]
    padded = np.vstack([block, np.zeros((width, width))]) if len(block) < width else block
    return upper_triangle(padded)


def _moments(block: Array, counts: Array) -> Array:
    return np.array(moments(block, counts))


def _scaled(block: Array, codes: Array, means: Array, factors: Array) -> Array:
    return GroupScaling(means, factors).apply(block, codes)


def _product(block: Matrix, small: Array) -> Array:
    return np.asarray(block @ small)


def _packed_moments(x: Array, carrier: Matrix, axes: Array, gram: bool, exact: bool) -> Array:
    return np.concatenate([m.ravel() for m in block_moments(x, carrier, axes, gram, exact)])[None]
