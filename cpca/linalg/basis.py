"""An orthonormal basis of a design, column by column. A design's rank is decided here.

A design G is written F R' with F'KF = I. Every later question about terms (their order, the type
of sums of squares, aliasing) is answered from the small R, without returning to the N rows.

A column is aliased when what earlier columns leave of it falls under its floor: ALIASED of its own
spread, or 1e-13 of its own size. So neither units nor origin change the rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from cpca.linalg.arrays import (
    Array,
    Matrix,
    check_columns,
    dense,
    is_lazy,
    row_blocks,
    upper_triangle,
)
from cpca.linalg.metrics import Metric
from cpca.linalg.tolerances import ALIASED, EXACT_FIT

_ALIASED_IN_GRAM = 1e-5  # a cross-product holds half the digits
_ROUNDING = 1e-13


class Columns(NamedTuple):
    """Some columns as coordinates, and the length under which each counts as nothing."""

    values: Array
    floors: Array

    @staticmethod
    def beside(blocks: Sequence[Columns]) -> Columns:
        values, floors = zip(*blocks, strict=True)
        return Columns(np.hstack(values), np.concatenate(floors))


@dataclass(eq=False)
class Basis:
    """F = carrier @ mix, kept in that form so that a sparse or lazy design stays so."""

    carrier: Matrix
    mix: Matrix
    centred: Array  # R, for the design less `shift`
    shift: Array
    kept: Array
    floors: Array

    @property
    def rank(self) -> int:
        return int(self.centred.shape[0])

    @property
    def bulks(self) -> tuple[slice, ...]:
        """See `absorption.py` and `stratified.py`. They follow each other."""
        return ()

    @property
    def root_weight(self) -> float:
        """The length of the intercept, if that is the first column."""
        return float(self.centred[0, 0])

    @cached_property
    def coordinates(self) -> Array:
        """R: the design's columns in this basis."""
        return self._unshifted(self.centred, self.shift)

    def expand(self, coordinates: Array) -> Matrix:
        """F c."""
        return self.carrier @ (self.mix @ coordinates)

    def read(self, vectors: Matrix) -> Array:
        """F' y."""
        return np.asarray(self.mix.T @ dense(self.carrier.T @ vectors))

    def locate(self, columns: Matrix, metric: Metric, intercept: bool) -> Array:
        """Coordinates of another coding of the same design."""
        shifted, shift = _shifted(columns, intercept)
        return self._unshifted(self.read(metric.apply(shifted)), shift)

    def rows_for(self, design: Matrix) -> Array:
        """F for new rows of the design."""
        shifted = (dense(design) - self.shift)[:, self.kept]
        return solve_upper(self.centred[:, self.kept], shifted.T, transposed=True).T

    def of_first(self, count: int) -> Basis:
        """The basis of the design's first columns, which is the start of this one."""
        rank = int(self.kept[:count].sum())
        firsts = (vector[:count] for vector in (self.shift, self.kept, self.floors))
        return Basis(self.carrier, self.mix[:, :rank], self.centred[:rank, :count], *firsts)

    def _unshifted(self, centred: Array, shift: Array) -> Array:
        if not shift.any():
            return centred
        coordinates = centred.copy()
        coordinates[0] += self.root_weight * shift
        return coordinates


def orthonormal_basis(design: Matrix, metric: Metric, intercept: bool) -> Basis:
    """`intercept` says that the first column is all ones."""
    if design.shape[1] == 0:
        none = np.zeros(0)
        empty = np.zeros((0, 0))
        return Basis(np.zeros(design.shape), empty, empty, none, none > 0, none)
    check_columns(design.shape[1])
    shifted, shift = _shifted(design, intercept)
    factor = _factor_gram if sparse.issparse(design) else _factor_qr
    triangle, kept, floors = factor(metric.whiten(shifted), shift, metric.noise(shifted))
    inverse = np.zeros((design.shape[1], len(triangle)))
    inverse[kept] = solve_upper(triangle[:, kept], np.eye(len(triangle)))
    if sparse.issparse(shifted) and np.any(np.diag(triangle[:, kept]) < 1000 * floors[kept]):
        # A cross-product loses twice the digits. That of the basis found restores half of them.
        white = metric.whiten(shifted)
        product = np.zeros((len(triangle),) * 2)
        for block in (white[b] @ inverse for b in row_blocks(metric.size, len(kept), 2000)):
            product += block.T @ block
        again = np.linalg.cholesky(product).T
        inverse = solve_upper(again, inverse.T, transposed=True).T
        triangle = again @ triangle
    if not isinstance(shifted, np.ndarray) or _condition(triangle[:, kept]) <= 100:
        return Basis(shifted, inverse, triangle, shift, kept, floors)
    vectors = shifted @ inverse  # a second pass restores the orthogonality that this loses
    white = metric.whiten(vectors)
    again = np.linalg.cholesky(white.T @ white).T
    return Basis(vectors, np.linalg.inv(again), again @ triangle, shift, kept, floors)


def extend(axes: Array, columns: Array, floors: Array) -> tuple[Array, Array]:
    """Orthonormal axes that `columns` add to `axes`, in order, and which columns add one."""
    count = columns.shape[1]
    room = len(axes) - axes.shape[1]
    if count == 0 or room == 0:
        return columns[:, :0], np.zeros(count, bool)
    left = _without(axes, columns)
    is_left = np.einsum("ij,ij->j", left, left) > floors**2
    if not is_left.all():  # which spares the search for them
        kept = np.zeros(count, bool)
        new, kept[is_left] = extend(axes, columns[:, is_left], floors[is_left])
        return new, kept
    if count <= room:
        new, triangle = np.linalg.qr(_without(axes, left))
        if np.all(np.abs(np.diag(triangle)) > floors):
            new = new * np.sign(np.diag(triangle))
            again, triangle = np.linalg.qr(_without(axes, new))
            return again * np.sign(np.diag(triangle)), np.ones(count, bool)
    if count == 1:
        return columns[:, :0], np.zeros(1, bool)
    half = count // 2
    first, kept = extend(axes, columns[:, :half], floors[:half])
    second, more = extend(np.hstack([axes, first]), columns[:, half:], floors[half:])
    return np.hstack([first, second]), np.concatenate([kept, more])


def span(columns: Array) -> Array:
    """An orthonormal basis of the columns' span."""
    return extend(columns[:, :0], columns, ALIASED * np.linalg.norm(columns, axis=0))[0]


def complement(axes: Array) -> Array:
    """Orthonormal axes for what the orthonormal `axes` leave of their space."""
    if axes.shape[1] == 0:
        return np.eye(len(axes))
    return np.linalg.qr(axes, mode="complete")[0][:, axes.shape[1] :]


def least_norm(columns: Array, floors: Array, targets: Array) -> Array:
    """The shortest b that minimises |columns b - targets|, whatever the columns' units."""
    axes, kept = extend(columns[:, :0], columns, floors)
    triangle = axes.T @ columns[:, kept]
    solution = np.zeros((columns.shape[1], targets.shape[1]))
    solution[kept] = solve_upper(triangle, axes.T @ targets)
    if kept.all():
        return solution
    return _without(np.linalg.qr(null_space(columns, floors))[0], solution)


def null_space(columns: Array, floors: Array) -> Array:
    """A vector b with columns b = 0 for each aliased column, involving as few others as it can."""
    axes, kept = extend(columns[:, :0], columns, floors)
    shares = solve_upper(axes.T @ columns[:, kept], axes.T @ columns[:, ~kept])
    sizes = np.linalg.norm(columns, axis=0)
    shares[np.abs(shares) * sizes[kept, None] <= EXACT_FIT * sizes[~kept]] = 0
    null = np.zeros((len(kept), shares.shape[1]))
    null[kept] = -shares
    null[~kept] = np.eye(shares.shape[1])
    return null


def solve_upper(triangle: Array, targets: Array, transposed: bool = False) -> Array:
    if targets.size == 0:
        return targets
    if len(triangle) <= 200:
        # SciPy has its own BLAS, whose idle threads would compete with NumPy's. LU needs no
        # pivoting on an upper triangle, so this is the same back-substitution.
        if transposed:
            return np.linalg.solve(triangle.T[::-1, ::-1], targets[::-1])[::-1]
        return np.linalg.solve(triangle, targets)
    return linalg.solve_triangular(triangle, targets, trans=int(transposed), check_finite=False)


def _without(axes: Array, columns: Array) -> Array:
    return columns - axes @ (axes.T @ columns) if axes.shape[1] else columns


def _shifted(design: Matrix, intercept: bool) -> tuple[Matrix, Array]:
    """Move the columns near zero, which an intercept makes harmless and large means make wise."""
    shift = np.zeros(design.shape[1])
    if not intercept:
        return design, shift
    if sparse.issparse(design):
        design = sparse.csc_array(design, copy=True)
        for column in np.flatnonzero(np.diff(design.indptr) == design.shape[0])[1:]:
            values = design.data[design.indptr[column] : design.indptr[column + 1]]
            shift[column] = values.mean()
            values -= shift[column]
        return design.tocsr(), shift
    sample = dense(
        design.blocks[0][:1024] if is_lazy(design) else design[:: len(design) // 1024 + 1]
    )
    mean = sample.mean(axis=0)
    shift[1:] = np.where(np.abs(mean) > 3 * sample.std(axis=0), mean, 0)[1:]
    return (design - shift if shift.any() else design), shift


def _floors(spread: Array, shift: Array, noise: Array, tolerance: float) -> Array:
    return np.max([tolerance * spread, _ROUNDING * np.abs(shift) * spread[0], noise], axis=0)


def _factor_qr(white: Matrix, shift: Array, noise: Array) -> tuple[Array, Array, Array]:
    triangle = triangle_of(white)
    floors = _floors(np.linalg.norm(triangle, axis=0), shift, noise, ALIASED)
    diagonal = np.diag(triangle)
    if len(diagonal) == len(floors) and np.all(np.abs(diagonal) > floors):
        return triangle * np.sign(diagonal)[:, None], np.ones(len(floors), bool), floors
    axes, kept = extend(triangle[:, :0], triangle, floors)
    return axes.T @ triangle, kept, floors


def triangle_of(white: Matrix) -> Array:
    """R of the QR decomposition, up to signs."""
    if is_lazy(white):
        from cpca.linalg.storage.dask import tall_triangle

        return tall_triangle(white)
    try:  # several times quicker than Householder, and as good on a well-conditioned design
        triangle = np.linalg.cholesky(white.T @ white).T
        if _condition(triangle) < 1e3:
            return triangle
    except np.linalg.LinAlgError:
        pass
    return upper_triangle(white)


def _condition(triangle: Array) -> float:
    if triangle.size == 0:
        return 1.0
    normalised = triangle / np.linalg.norm(triangle, axis=0)
    return float(np.linalg.cond(normalised, 1))


def _factor_gram(white: Matrix, shift: Array, noise: Array) -> tuple[Array, Array, Array]:
    gram = dense(white.T @ white)
    floors = _floors(np.sqrt(np.diag(gram)), shift, noise, _ALIASED_IN_GRAM)
    return *_cholesky_skipping(gram, floors), floors


def _cholesky_skipping(gram: Array, floors: Array) -> tuple[Array, Array]:
    """A Cholesky factor with no row for the columns whose pivot is under its floor."""
    count = len(gram)
    triangle, failed = linalg.lapack.dpotrf(gram, clean=True)
    if not failed and np.all(np.diag(triangle) > floors):
        return triangle, np.ones(count, bool)
    if count == 1:
        return np.zeros((0, 1)), np.zeros(1, bool)
    half = count // 2
    top, kept = _cholesky_skipping(gram[:half, :half], floors[:half])
    corner = solve_upper(top[:, kept], gram[:half, half:][kept], transposed=True)
    bottom, more = _cholesky_skipping(gram[half:, half:] - corner.T @ corner, floors[half:])
    triangle = np.block([[top, corner], [np.zeros((len(bottom), half)), bottom]])
    return triangle, np.concatenate([kept, more])
