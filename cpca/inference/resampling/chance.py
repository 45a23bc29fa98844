"""What a part's cross-product holds by chance, and the components of what is left.

The fit of q predictors has the cross-product S = Z'KPZ, which holds about q times the residual
covariance even if they are unrelated to Z. That is why R² needs adjusting, and loadings need it no
less. The share of chance, C, is a sum of the coefficients' covariances. It is estimated by the
bias-reduced sandwich, as the rows may differ in spread and the rows of a cluster may covary.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Trait
from cpca.engine.projection import Projection, project
from cpca.inference.parametric.sandwich import leverage_adjusted
from cpca.linalg.arrays import Array, dense, ratio, squared_norm
from cpca.linalg.groups import membership
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.subspace import Cell, Subspace
from cpca.linalg.tolerances import NEGLIGIBLE, ORTHOGONAL

_MOST_STEPS = 40


def holds_chance(gsvd: GSVD) -> bool:
    """Whether these are the components of what some predictors explain."""
    part = gsvd.part
    is_fitted = not part.has_residual_rows and not part.has_error_lines
    return is_fitted and bool(gsvd.analysis.rows.model)


def one_cell(gsvd: GSVD) -> Cell | None:
    """The part as rows by columns, if its share of chance can be had from the residuals."""
    first, *others = gsvd.part.cells
    if type(gsvd) is not GSVD or Trait.DASK in gsvd.analysis.traits:
        return None
    for cell in others:
        if cell.cols.equals(first.cols):
            first = Cell(first.rows + cell.rows, first.cols)
        elif cell.rows.equals(first.rows):
            first = Cell(first.rows, first.cols + cell.cols)
        else:
            return None
    return first


class Chance:
    """C, by its products. `inflation` is the mean of 1 / (1 - leverage) over what it sums."""

    def __init__(self, part: Projection, cell: Cell, clusters: Array | None) -> None:
        analysis = part.analysis
        self._rows = analysis.rows
        self._residual = project(analysis, self._rows.unexplained, cell.cols)
        reader = cell.rows.transposed()
        self._clusters = clusters
        if not isinstance(self._rows.metric, Diagonal):
            self._clusters = None
            share = ratio(self._rows.df(reader), self._rows.df(self._rows.unexplained), 0)
            self._shares = np.full(self._rows.metric.size, share)
            self.inflation = 1.0 if share else np.inf
        elif clusters is None:
            self._by_row(reader)
        else:
            self._by_cluster(reader, clusters)

    def times(self, dual: Array) -> Array:
        errors = self._residual.times(dual)
        if self._clusters is None:
            weighted = self._rows.metric.apply(errors * self._shares[:, None])
        else:
            summing = membership(self._clusters).T
            weighted = np.zeros(errors.shape)
            for k, column in enumerate(errors.T):
                sums = summing @ (self._readers * column[:, None])
                weighted[:, k] = np.einsum("ij,ij->i", self._readers, sums[self._clusters])
        return self._residual.transposed_times(weighted)

    def _by_row(self, reader: Subspace) -> None:
        rows = self._rows
        weights = ratio(rows.metric.diagonal, rows.repeats, 0)
        own = weights * rows.squared_rows(reader)
        left = 1 - weights * rows.squared_rows(rows.span(rows.everything))
        self._shares = ratio(own, np.where(left > ORTHOGONAL, left, 0), 0)
        # A row that is fitted exactly, as a level's only one is, tells nothing of its own error.
        is_seen = (left > ORTHOGONAL) * rows.repeats
        seen = own @ is_seen
        self.inflation = float(ratio(self._shares @ rows.repeats, seen, np.inf))
        self._shares *= ratio(own @ rows.repeats, seen, 0)

    def _by_cluster(self, reader: Subspace, clusters: Array) -> None:
        rows = self._rows
        root = np.sqrt(rows.metric.diagonal)[:, None]
        vectors = dense(rows.basis.expand(reader.thin)) * root
        model = dense(rows.basis.expand(rows.span(rows.everything).thin)) * root
        adjusted = leverage_adjusted(vectors, model, clusters)[0]
        self._readers = adjusted * root
        self.inflation = float(ratio(squared_norm(adjusted), squared_norm(vectors), 0))
        # Where each cluster has coefficients of its own, their errors belong to what is drawn.
        if self.inflation < ORTHOGONAL and reader.width <= clusters.max():
            self.inflation = np.inf


def first_axes(gsvd: GSVD) -> Array:
    """Those of the components, and a few more, towards which a sample's may turn."""
    return internal_analysis(gsvd.part, probe_width(len(gsvd.d), len(gsvd.v))).v


def probe_width(count: int, responses: int) -> int:
    return count + (8 if responses <= 2000 else 2)


def leading_axes(times: Callable[[Array], Array], L: Metric, start: Array, count: int) -> Array:
    """The first axes of a symmetric cross-product that need not be definite, orthonormal in L.

    They come from a block Krylov space. The first `count` are exact, and the rest only span what
    lies nearest to them.
    """

    def white_times(white: Array) -> Array:
        return dense(L.whiten(times(L.adjoint(white))))

    basis = dense(L.whiten(start))
    images = newest = white_times(basis)
    width = probe_width(count, len(start))
    for _ in range(_MOST_STEPS):
        values, turn = np.linalg.eigh(basis.T @ images)
        size = np.abs(values).max()
        turn = turn[:, ::-1][:, :width]
        errors = images @ turn - basis @ turn * values[::-1][:width]
        axes = basis @ turn
        if turn.shape[1] == width and np.abs(errors[:, :count]).max() <= 1e-10 * size:
            break
        for _ in range(2):
            newest = newest - basis @ (basis.T @ newest)
        vectors, lengths, _ = np.linalg.svd(newest, full_matrices=False)
        vectors = vectors[:, lengths > NEGLIGIBLE * size]
        if not vectors.size:
            break
        vectors = np.linalg.qr(vectors - basis @ (basis.T @ vectors))[0]
        newest = white_times(vectors)
        basis = np.hstack([basis, vectors])
        images = np.hstack([images, newest])
    return L.unwhiten(axes)
