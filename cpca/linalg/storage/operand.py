"""The data as the engine touches them: products with thin matrices, and one pass of moments.

An operand is always tall; wide data are read transposed. It stands for

    left * (data - offset) * right  -  carrier @ coefficients

without storing that matrix. Dense data are read in blocks here. Sparse and Dask data override
the same few methods.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from cpca.linalg.arrays import Array, Matrix, dense, row_blocks, squared_norm, upper_triangle
from cpca.linalg.storage.borrowed import Borrowed

GRAM_LIMIT = 8000  # the widest short side whose cross-product is formed
_COPIES = 5  # a block is at least this many times as tall as wide, which keeps BLAS efficient


class Moments(NamedTuple):
    """For data X, a long-side carrier C and orthonormal short-side axes Q."""

    inner: Array  # C'X
    cross: Array  # (XQ)'(XQ)
    squares: Array  # the squared norm of X, or of X - XQQ' in an exact pass
    gram: Array  # X'X, or empty when not asked for


def block_moments(x: Array, carrier: Matrix, axes: Array, gram: bool, exact: bool) -> Moments:
    y = x @ axes
    product = x.T @ x if gram else np.zeros((0, 0))
    if exact:
        squares = squared_norm(x - y @ axes.T)
    else:
        squares = np.trace(product) if gram else squared_norm(x)
    return Moments(carrier.T @ x, y.T @ y, np.array(squares), product)


@dataclass(frozen=True)
class Operand:
    data: Matrix
    transposed: bool = False
    offset: Array | None = None  # of the data's own columns
    left: Array | None = None
    right: Array | None = None  # a vector of factors, or a matrix
    fitted: tuple[Matrix, Array] | None = None

    # Up to this width, the cross-product costs little more than reading the data.
    eager_gram: ClassVar[int] = 1000

    def prefers_products(self, count: int, has_gram: bool) -> bool:
        """Whether `count` leading vectors come cheaper from products than from X'X."""
        return self.shape[1] > GRAM_LIMIT and count <= self.shape[1] // 10

    @property
    def shape(self) -> tuple[int, int]:
        long, short = self.data.shape[::-1] if self.transposed else self.data.shape
        return long, short if self.right is None else self.right.shape[-1]

    def less(self, carrier: Matrix, coefficients: Array) -> Operand:
        return replace(self, fitted=(carrier, coefficients))

    def dot(self, thin: Array) -> Matrix:
        out = np.empty((self.shape[0], thin.shape[1]))
        for rows, block in self._blocks():
            # BLAS is quickest along the direction in which the block lies in memory.
            by_column = block.strides[0] < block.strides[1]
            out[rows] = (thin.T @ block.T).T if by_column else block @ thin
        return out

    def tdot(self, thin: Matrix) -> Array:
        out = np.zeros((thin.shape[1], self.shape[1]))
        for rows, block in self._blocks():
            out += thin[rows].T @ block
        return out.T

    def moments(self, carrier: Matrix, axes: Array, gram: bool, exact: bool = False) -> Moments:
        parts = (block_moments(x, carrier[rows], axes, gram, exact) for rows, x in self._blocks())
        total = next(parts)
        for part in parts:
            for summed, more in zip(total, part, strict=True):
                summed += more
        return total

    def triangle(self) -> Array:
        """R of the QR decomposition: the cross-product's root, with no digits lost."""
        triangle = np.zeros((0, self.shape[1]))
        for _, block in self._blocks():
            triangle = upper_triangle(np.vstack([triangle, block]))
        return triangle

    def toarray(self) -> Array:
        out = np.empty(self.shape)
        for rows, block in self._blocks():
            out[rows] = block
        return out

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        if isinstance(self.data, Borrowed):
            self.data.verify()
        long, short = self.shape
        steps = (self.offset, self.left, self.right, self.fitted)
        views = getattr(self.data, "in_place", False) and all(step is None for step in steps)
        cells = 2**22 if views else min(_COPIES * short**2, 2**22)  # a view costs no memory
        for rows in row_blocks(long, short, least=cells // max(short, 1)):
            raw = dense(self.data[:, rows]).T if self.transposed else dense(self.data[rows])
            yield rows, self._finish(raw, rows)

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
