"""A design that is zero outside a few rectangles, as one with a block for each subject is.

Each rectangle is multiplied densely, at about a thirtieth of a sparse product's cost a cell.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array, Matrix, add_product, dense

_FEWEST_COLUMNS = 100
_MOST_TILES = 1000


class Tile(NamedTuple):
    rows: slice
    columns: slice
    values: Array


@dataclass(frozen=True)
class Tiles:
    tiles: list[Tile]  # no two share a column
    shape: tuple[int, int]

    __array_ufunc__ = None

    def __getitem__(self, rows: slice) -> Tiles:
        selected = []
        for tile_rows, columns, values in self.tiles:
            start = max(tile_rows.start, rows.start)
            stop = min(tile_rows.stop, rows.stop)
            if start < stop:
                moved = slice(start - rows.start, stop - rows.start)
                selected.append(
                    Tile(moved, columns, values[start - tile_rows.start : stop - tile_rows.start])
                )
        return Tiles(selected, (rows.stop - rows.start, self.shape[1]))

    def __rmatmul__(self, left: Array) -> Array:
        product = np.zeros((self.shape[1], len(left)))
        for rows, columns, values in self.tiles:
            np.matmul(values.T, left[:, rows].T, out=product[columns])
        return product.T


@add_product.register
def _(left: Tiles, right: Array, total: Array) -> None:
    for rows, columns, values in left.tiles:
        total[columns] += values.T @ right[rows]


def tiled(matrix: Matrix) -> Matrix:
    """As `Tiles` where that saves work, and otherwise as it is."""
    is_sparse = sparse.issparse(matrix)
    if matrix.shape[1] < _FEWEST_COLUMNS or not (is_sparse or isinstance(matrix, np.ndarray)):
        return matrix
    if not is_sparse and np.mean(matrix[:: len(matrix) // 50 + 1] != 0) > 0.25:
        return matrix
    cells = sparse.csc_array(matrix)
    cells.sort_indices()
    places = _rectangles(cells)
    area = sum((r.stop - r.start) * (c.stop - c.start) for r, c in places)
    if len(places) > _MOST_TILES or area > min(30 * cells.nnz, cells.shape[0] * cells.shape[1] / 4):
        return matrix
    return Tiles([Tile(r, c, dense(cells[:, c][r])) for r, c in places], matrix.shape)


def _rectangles(cells: sparse.csc_array) -> list[tuple[slice, slice]]:
    """A column joins those before it, unless that adds half as much again to what they cover."""
    rectangles: list[tuple[slice, slice]] = []
    covered = 0
    for column in np.flatnonzero(np.diff(cells.indptr)):
        top = cells.indices[cells.indptr[column]]
        bottom = cells.indices[cells.indptr[column + 1] - 1]
        rectangle = slice(int(top), int(bottom) + 1), slice(column, column + 1)
        covered += (height := rectangle[0].stop - rectangle[0].start)
        if rectangles:
            rows, columns = rectangles[-1]
            rows = slice(min(rows.start, rectangle[0].start), max(rows.stop, rectangle[0].stop))
            if (rows.stop - rows.start) * (column + 1 - columns.start) <= 1.5 * covered:
                rectangles[-1] = rows, slice(columns.start, column + 1)
                continue
        rectangles.append(rectangle)
        covered = height
    return rectangles


@dataclass(frozen=True)
class Factored:
    """Dense axes, which are quicker to multiply by as a mostly empty carrier and then a mix."""

    carrier: Matrix
    mix: Matrix

    __array_ufunc__ = None

    @staticmethod
    def or_whole(carrier: Matrix, mix: Array, axes: Array) -> Factored | Array:
        carrier = tiled(carrier)
        is_thin = sparse.issparse(carrier) and carrier.nnz < axes.size / 100
        is_quicker = (is_thin or isinstance(carrier, Tiles)) and len(axes) > 2 * len(mix)
        return Factored(carrier, tiled(mix)) if is_quicker else axes

    @property
    def shape(self) -> tuple[int, int]:
        return self.carrier.shape[0], self.mix.shape[1]

    def __rmatmul__(self, left: Array) -> Array:
        return np.asarray(left @ self.carrier @ self.mix)
