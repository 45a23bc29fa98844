"""The data as the engine touches them: products with thin matrices, and one pass of moments.

An operand is always tall; wide data are read transposed. It stands for

    left * (data - offset) * right  -  carrier @ coefficients

without storing that matrix. Dense data are read in blocks here. Sparse and Dask data override
the same few methods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from cpca.linalg.arrays import (
    Array,
    Matrix,
    add_product,
    dense,
    row_blocks,
    squared_norm,
    upper_triangle,
)
from cpca.linalg.krylov import block_lanczos, block_width, random_start
from cpca.linalg.progress import counted_off
from cpca.linalg.storage.borrowed import Borrowed
from cpca.linalg.tiles import tiled
from cpca.linalg.tolerances import ORTHOGONAL

GRAM_LIMIT = 8000  # the widest short side whose cross-product is formed
_COPIES = 5  # a block is at least this many times as tall as wide, which keeps BLAS efficient

GramProduct: TypeAlias = Callable[["Operand", Array], Array]


class Moments(NamedTuple):
    """For data X, a long-side carrier C and orthonormal short-side axes Q."""

    inner: Array  # C'X
    cross: Array  # (XQ)'(XQ)
    squares: Array  # the squared norm of X, or of X - XQQ' in an exact pass
    gram: Array  # X'X, or empty when not asked for


def block_moments(x: Array, carrier: Matrix, axes: Matrix, gram: bool, exact: bool) -> Moments:
    product = x.T @ x if gram else np.zeros((0, 0))
    cross = None if exact else cross_from_gram(product, axes)
    if cross is not None:
        return Moments(carrier.T @ x, cross, np.array(np.trace(product)), product)
    y = x @ axes
    if exact:
        squares = squared_norm(x - y @ axes.T)
    else:
        squares = np.trace(product) if gram else squared_norm(x)
    return Moments(carrier.T @ x, y.T @ y, np.array(squares), product)


def cross_from_gram(gram: Array, axes: Matrix) -> Array | None:
    """Q'X'XQ without reading X again, unless an axis holds so little that it would lose digits."""
    if not gram.size or not isinstance(axes, np.ndarray) or 3 * axes.shape[1] > len(gram):
        return None
    cross = axes.T @ gram @ axes
    return cross if np.all(np.diag(cross) > np.diag(gram).max() / 10) else None


def _times(block: Array, thin: Array) -> Array:
    """BLAS is quickest along the direction in which the block lies in memory."""
    if 0 < thin.shape[1] <= 2:  # a matrix product would first copy the block
        return np.column_stack([block @ vector for vector in np.ascontiguousarray(thin.T)])
    return (thin.T @ block.T).T if block.strides[0] < block.strides[1] else block @ thin


@dataclass(frozen=True)
class Operand:
    data: Matrix
    transposed: bool = False
    offset: Array | None = None  # of the data's own columns
    left: Array | None = None
    right: Array | None = None  # a vector of factors, or a matrix
    fitted: tuple[Matrix, Array] | None = None
    is_checked: bool = False  # borrowed data were found unchanged a moment ago

    # Up to this width, the cross-product costs little more than reading the data.
    eager_gram: ClassVar[int] = 1000
    takes_factored_axes: ClassVar[bool] = True

    def passes_allowed(self, count: int) -> float:
        """For how many passes leading vectors come cheaper from products than from X'X."""
        width = self.shape[1]
        if count > width // 10 or width <= self.eager_gram:
            return 0
        # In products with one vector, X'X costs half its width, and reading the data about 40.
        return np.inf if width > GRAM_LIMIT else width / 2 / (40 + 2 * block_width(count))

    def eigen(
        self, times: GramProduct, count: int, allowed: Callable[[Array], Array]
    ) -> tuple[Array, Array] | None:
        """Of a matrix that `times` makes from X'X, or None if forming X'X is the better way."""
        most = self.passes_allowed(count)
        start = random_start(self.shape[1], count)
        if most < 4:
            return None
        if isinstance(self.data, Borrowed):
            self.data.verify()
        checked = replace(self, is_checked=True)
        if most == np.inf and (single := checked._in_single_precision()) is not None:
            # These passes are several times quicker, and they only choose where the rest start.
            near = partial(times, single), start, count, lambda v: 5e-7 * np.abs(v) + allowed(0 * v)
            start = block_lanczos(*near, most, patience=8).vectors
        solution = block_lanczos(partial(times, checked), start, count, allowed, most, patience=200)
        return (
            (solution.values[:count], solution.vectors[:, :count]) if solution.converged else None
        )

    def gram_times(self, thin: Array) -> Array:
        """X'X y, in one pass."""
        out = np.zeros(thin.shape)
        for _, block in self._blocks():
            thin = thin.astype(block.dtype, copy=False)
            out += block.T @ _times(block, thin)
        return out

    def _in_single_precision(self) -> Operand | None:
        data = self.data.in_single_precision() if isinstance(self.data, Borrowed) else None
        steps = {name: getattr(self, name) for name in ("offset", "left", "right")}
        sizes = [np.abs(step).max() for step in steps.values() if step is not None]
        if data is None or not all(ORTHOGONAL < size < 1e8 for size in sizes):
            return None
        single = {k: v.astype(np.float32) for k, v in steps.items() if v is not None}
        return replace(self, data=data, **single)

    @property
    def shape(self) -> tuple[int, int]:
        long, short = self.data.shape[::-1] if self.transposed else self.data.shape
        return long, short if self.right is None else self.right.shape[-1]

    def scaled_data(self) -> Matrix:
        """The whole matrix, for the kinds of data that are not read in blocks."""
        return self.data

    def less(self, carrier: Matrix, coefficients: Array) -> Operand:
        return replace(self, fitted=(carrier, coefficients))

    def dot(self, thin: Array) -> Matrix:
        out = np.empty((self.shape[0], thin.shape[1]))
        # A block of wide data is a strip of columns, and a narrow one is slow to read.
        for rows, block in self._blocks(100 if self.transposed else 16):
            out[rows] = _times(block, thin)
        return out

    def tdot(self, thin: Matrix) -> Array:
        out = np.zeros((thin.shape[1], self.shape[1]))
        thin = tiled(thin)
        for rows, block in self._blocks(len(out)):
            add_product(thin[rows], block, out)
        return out.T

    def moments(self, carrier: Matrix, axes: Matrix, gram: bool, exact: bool = False) -> Moments:
        inner = np.zeros((carrier.shape[1], self.shape[1]))
        carrier = tiled(carrier)
        total = block_moments(inner[:0], np.zeros((0, 0)), axes, gram, exact)
        for rows, block in self._blocks(self.shape[1] if gram else max(len(inner), axes.shape[1])):
            add_product(carrier[rows], block, inner)
            of_block = block_moments(block, block[:, :0], axes, gram, exact)
            for summed, more in zip(total, of_block, strict=True):
                summed += more
        return total._replace(inner=inner)

    def triangle(self) -> Array:
        """R of the QR decomposition: the cross-product's root, with no digits lost."""
        triangle = np.zeros((0, self.shape[1]))
        for _, block in self._blocks(self.shape[1]):
            triangle = upper_triangle(np.vstack([triangle, block]))
        return triangle

    def toarray(self) -> Array:
        out = np.empty(self.shape)
        for rows, block in self._blocks():
            out[rows] = block
        return out

    def _blocks(self, summed: int = 16) -> Iterator[tuple[slice, Array]]:
        """Each block adds to a matrix of `summed` lines, so it should have more of its own."""
        long, short = self.shape
        steps = (self.offset, self.left, self.right, self.fitted)
        views = getattr(self.data, "in_place", False) and all(step is None for step in steps)
        least = min(_COPIES * summed, max(2**22 // max(short, 1), min(summed, 2000)))
        pieces = list(row_blocks(long, short, max(least, views * 2**22 // max(short, 1))))
        if isinstance(self.data, Borrowed):
            raws = self.data.blocks(pieces, self.transposed, not self.is_checked)
        else:
            raws = (dense(self.data[:, b] if self.transposed else self.data[b]) for b in pieces)
        for raw, rows in zip(raws, counted_off(pieces, "reading the data"), strict=True):
            yield rows, self._finish(raw.T if self.transposed else raw, rows)

    def _finish(self, block: Matrix, rows: slice) -> Matrix:
        if self.offset is not None:
            block = block - (self.offset[rows, None] if self.transposed else self.offset)
        if self.left is not None:
            block = block * self.left[rows, None]
        if self.right is not None:
            block = block * self.right if self.right.ndim == 1 else block @ self.right
        if self.fitted is not None:
            block = block - self._times(self.fitted[0][rows], self.fitted[1])
        return block

    def _times(self, carrier: Matrix, coefficients: Array) -> Matrix:
        return carrier @ coefficients
