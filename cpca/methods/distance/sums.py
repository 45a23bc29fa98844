"""Σ f(a, b) over the responses, for every pair of rows.

Rare responses are summed where two rows meet in them. Common ones are held dense, and go to BLAS
if the sum is one of squares, or else to SciPy. The first two find a distance as a difference, so
pairs that are near enough to lose digits by that are summed again, term by term.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array, Matrix, dense, row_blocks
from cpca.methods.distance.rare_responses import RareResponses
from cpca.methods.distance.summands import Summand

_NEAR = 1e-4  # a difference under this share of its terms may have fewer than 11 digits
_PLAIN_UP_TO = 2 * 10**6  # rows × rows × responses
_FEW_RESPONSES = 24  # SciPy sums these in the time that it takes to check a product
_EXACT_IN_FLOAT32 = 2**24
_TILE = 1024  # responses, so that a strip stays in the cache


class Sums:
    """The points are an array or a CSR array. Booleans are counted, which loses no digits."""

    def __init__(self, points: Matrix, summand: Summand) -> None:
        self.points = points
        self.summand = summand
        self.is_exact = points.dtype == bool
        size, width = points.shape
        is_plain = size * size * width <= _PLAIN_UP_TO or width <= _FEW_RESPONSES
        is_rare = np.zeros(width, bool) if is_plain else _rare(points, summand)
        self.has_products = summand.is_product and not is_plain
        self.common = self._held_dense(points[:, ~is_rare] if is_rare.any() else points)
        self.rare = None
        self.alone = np.zeros(size)  # Σ f(a, 0), over the responses whose overlaps are taken off
        if self.has_products:
            self.alone += np.einsum("ij,ij->i", self.common, self.common)
        if is_rare.any():
            table = sparse.csr_array(points if is_rare.all() else points[:, is_rare], dtype=float)
            self.rare = RareResponses(table)
            parts = (summand.alone(table.data), table.indices, table.indptr)
            self.alone += sparse.csr_array(parts, table.shape).sum(axis=1)

    def products(self, rows: slice) -> Array:
        """Of the common responses, between some rows and all the rows up to their last."""
        return np.asarray(self.common[rows] @ self.common[: rows.stop].T)

    def of_strip(self, strip: slice, products: Array) -> Array:
        """Between a strip's rows and all before them. `products` is read if `has_products`."""
        if self.has_products:
            sums = -2 * products
        else:
            sums = self._of_common(strip)
            if self.rare is None:
                return sums
        if self.rare is not None:
            sums -= 2 * self.rare.overlaps(strip, self.summand.half_overlap)
        terms = self.alone[strip, None] + self.alone[: strip.stop]
        sums += terms
        if not self.is_exact:
            is_near = ~(sums >= _NEAR * terms) | np.isinf(sums)  # or it overflowed on the way
            is_near[:, strip] &= np.tri(len(sums), k=-1, dtype=bool)
            self._sum_again(sums, is_near, strip)
        return sums

    def _held_dense(self, common: Matrix) -> Array:
        is_counted = self.is_exact and self.has_products and common.shape[1] < _EXACT_IN_FLOAT32
        common = common.astype(np.float32 if is_counted else float, copy=False)
        common = common.toarray() if sparse.issparse(common) else common
        if self.has_products and not self.is_exact:
            # Large means would make every pair near. An outlier does not move a median.
            first, middle, last = common[[0, len(common) // 2, -1]]
            median = np.clip(middle, np.minimum(first, last), np.maximum(first, last))
            return np.asarray(common - median)
        return np.ascontiguousarray(common)

    def _of_common(self, strip: slice) -> Array:
        width = self.common.shape[1]
        step = _TILE if self.summand.is_separable else width
        if not width:
            return np.zeros((strip.stop - strip.start, strip.stop))
        tiles = (self.common[:, start : start + step] for start in range(0, width, step))
        parts = (
            self.summand.from_scipy(by_scipy(tile, strip, self.summand.metric), tile.shape[1])
            for tile in tiles
        )
        return reduce(np.add, parts)

    def _sum_again(self, sums: Array, is_near: Array, strip: slice) -> None:
        for row in np.flatnonzero(is_near.any(axis=1)):
            others = np.flatnonzero(is_near[row])
            if not len(others):
                continue
            # The rows of a tight cluster are near the same others, and are summed together.
            rows = np.flatnonzero(is_near[:, others].mean(axis=1) > 0.5)
            for block in row_blocks(len(others), self.points.shape[1], least=len(rows)):
                cells = np.ix_(rows, others[block])
                sums[cells] = self._term_by_term(strip.start + rows, others[block])
                is_near[cells] = False

    def _term_by_term(self, rows: Array, others: Array) -> Array:
        from scipy.spatial.distance import cdist

        both = _without_empty_columns(self.points[np.concatenate([rows, others])])
        distances = cdist(both[: len(rows)], both[len(rows) :], self.summand.metric)
        return self.summand.from_scipy(distances, both.shape[1])


def by_scipy(points: Matrix, strip: slice, metric: str) -> Array:
    """SciPy's distances between the rows of a strip and all the rows up to its last."""
    from scipy.spatial.distance import cdist, pdist, squareform

    own = np.ascontiguousarray(dense(points[strip]))
    distances = np.empty((len(own), strip.stop))
    distances[:, strip] = squareform(pdist(own, metric))
    for block in row_blocks(strip.start, points.shape[1]):
        # In this order, each earlier row is fetched from memory once.
        distances[:, block] = cdist(dense(points[block]), own, metric).T
    return distances


def _rare(points: Matrix, summand: Summand) -> Array:
    """A mask of the responses that are quicker summed where rows meet."""
    size, width = points.shape
    if sparse.issparse(points):
        shares = np.bincount(points.indices, minlength=width) / size
    else:
        shares = np.mean(points[:: max(size // 200, 4)] != 0, axis=0)
    costs = (shares / summand.common_from) ** 2  # beside that of a dense response
    is_rare = costs < 1
    if not summand.is_separable:
        return np.full(width, costs.mean() < 1)
    if not sparse.issparse(points) and np.minimum(costs, 1).mean() > 0.5:
        return np.zeros(width, bool)
    return np.asarray(is_rare)


def _without_empty_columns(points: Matrix) -> Array:
    if not sparse.issparse(points) or not points.nnz:
        return dense(points)
    held, columns = np.unique(points.indices, return_inverse=True)
    parts = (points.data, columns, points.indptr)
    return dense(sparse.csr_array(parts, (points.shape[0], len(held))))
