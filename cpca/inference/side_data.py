"""The data as a test of one side sees them: its individuals, within a subspace of the other."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import Projection, project
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, check_fits, dense, ratio, upper_triangle
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ORTHOGONAL

Values: TypeAlias = Array | Callable[[Array], Array]  # Y; or for sparse data, x -> Y'x


def repeated(values: Array, row_of: Array) -> Array:
    """A row for each individual, if there is room for that beside the rest of a test."""
    if len(row_of) > len(values):
        cells = len(row_of) * (values.shape[1] + 10)
        check_fits(cells, "One row for each individual", "Use smaller freq_weights.")
    return np.asarray(values[row_of])


class SideData:
    """Its "rows" are those of the side that is permuted, and may be the responses."""

    def __init__(
        self, analysis: ExternalAnalysis, side: Side, across: Subspace, by_response: bool = False
    ) -> None:
        """With `by_response`, the values keep a column for each response, in its own units."""
        self._by_response = by_response
        self.analysis = analysis
        self.side = side
        self.across = across
        self._by_rows = side is analysis.rows
        self.other = analysis.cols if self._by_rows else analysis.rows
        counts = analysis.problem.counts if self._by_rows else None
        self.repeats = np.ones(side.metric.size) if counts is None else counts

    def individuals(self) -> tuple[Array, Array]:
        """Each individual's weight and row. A row of zero weight is not in the data."""
        metric = self.side.metric
        repeats = self.repeats.astype(int)
        if not isinstance(metric, Diagonal):
            return np.ones(metric.size), np.arange(metric.size)
        # A test holds up to 40 numbers for each, and check_fits() allows for four copies.
        check_fits(
            self.repeats.sum() * 10,
            "One row for each counted individual",
            "Use smaller freq_weights.",
        )
        rows = np.repeat(np.arange(metric.size), repeats * (metric.vector > 0))
        return metric.vector[rows] / repeats[rows], rows

    def part(self, space: Subspace) -> Projection:
        cell = (space, self.across) if self._by_rows else (self.across, space)
        return project(self.analysis, *cell)

    def coordinates(self) -> Array:
        """F'Y, with Y whitened on the other side as in `values`."""
        side = self.side
        other = self.other
        if self._by_rows:
            by_other = other.project(self.across, self.analysis.data.inner.T)
        else:
            by_other = self._towards_other(
                self.part(side.rest([])), side.metric.apply(side.vectors)
            )
        return other.metric.whiten(by_other).T if self.across.outer else by_other.T @ self._thin()

    def values(self, space: Subspace) -> Values:
        """A part, whitened on the other side."""
        part = self.part(space)
        whiten = self.other.metric.whiten
        if self._by_response:
            return part.transposed_times if self.analysis.problem.Z.avoids_copies else part.matrix()
        if not self.across.outer:  # a few axes of the other side hold everything
            return dense((part.times if self._by_rows else part.transposed_times)(self._thin()))
        if self.analysis.problem.Z.avoids_copies:
            return lambda thin: whiten(self._towards_other(part, thin))
        matrix = part.matrix()
        return np.asarray(whiten(matrix.T if self._by_rows else matrix).T)

    def reader(self, space: Subspace, rows: Array, factors: Array) -> Callable[[Array], Array]:
        """x -> x'Y, for vectors x with an entry for each individual, which `factors` multiply."""
        values = self.values(space)
        if isinstance(values, np.ndarray):
            values = values if self._by_response else shortened(values)
            weighted = repeated(values, rows) * factors[:, None]
            return lambda x: x.T @ weighted
        summed = sparse.csr_array(
            (factors, (rows, np.arange(len(rows)))), (self.side.metric.size, len(rows))
        )
        return lambda x: values(summed @ x).T

    def forms(self, space: Subspace, rows: Array, factors: Array) -> Callable[[Array], Array]:
        """X -> X'YY'X, for a stack of X that is (individuals, draws, columns)."""
        read = self.reader(space, rows, factors)

        def forms(stack: Array) -> Array:
            fit = read(stack.reshape(len(stack), -1)).reshape(*stack.shape[1:], -1)
            return np.asarray(fit @ fit.transpose(0, 2, 1))

        return forms

    @property
    def most_dimensions(self) -> int:
        return self.other.df(self.across)

    @property
    def cells_each(self) -> int:
        """The memory that one column of one draw needs."""
        return max(int(self.repeats.sum()), self.most_dimensions)

    def leverages(self, space: Subspace) -> Array:
        """The diagonal of the space's projector, summed over the individuals of each row."""
        side = self.side
        weights = self.side.metric.diagonal
        leverages = weights * side.squared_rows(space)
        if space.outer:
            leverages += self.repeats * (weights > 0) - weights * side.squared_rows(side.rest([]))
        return np.asarray(leverages)

    def squared_lengths(self, space: Subspace) -> Array:
        return self.part(space).squared_lengths(self.side)

    def variances(self, space: Subspace) -> Array:
        """Each row's own estimate of an error space's mean square (HC2); NaN if it has none."""
        squares = self.side.metric.diagonal * self.squared_lengths(space)
        shares = self.leverages(space)
        return np.asarray(ratio(np.maximum(squares, 0), np.where(shares > ORTHOGONAL, shares, 0)))

    def variances_by_response(self, space: Subspace) -> Array:
        """`variances`, with a column for each response."""
        squares = self.side.metric.diagonal[:, None] * self.part(space).matrix() ** 2
        shares = self.leverages(space)[:, None]
        return np.asarray(ratio(squares, np.where(shares > ORTHOGONAL, shares, 0)))

    def dimensions(self, space: Subspace) -> float:
        """How many independent responses an error space behaves as: tr(Σ)² / tr(Σ²), unbiased."""
        part = self.part(space)
        df = self.side.df(space)
        most = self.most_dimensions
        if most == 1 or df < 2:
            return most
        fourth = part.data.fourth_power(part.cells)
        excess = (fourth - part.ss**2 / df) * df**2 / ((df + 2) * (df - 1))
        return float(np.clip(ratio(part.ss**2, excess, most), 1, most))

    def _thin(self) -> Array:
        return self.other.metric.apply(dense(self.other.basis.expand(self.across.axes)))

    def _towards_other(self, part: Projection, thin: Array) -> Array:
        return dense(part.transposed_times(thin) if self._by_rows else part.times(thin))


def shortened(values: Array) -> Array:
    """Rows with the same cross-products, which is all that matters, in fewer columns if wide."""
    return upper_triangle(values.T).T if values.shape[1] > 1.5 * len(values) else values


def narrowed(values: Array) -> Array:
    """As `shortened`, but from the cross-products themselves, which is several times quicker.

    Each product is as exact as before. A combination of rows that should vanish keeps 1e-8 of their
    size, so the rows must be residuals and coordinates, which are not fitted again.
    """
    if values.shape[1] <= 1.5 * len(values):
        return values
    products = values @ values.T
    lengths = np.sqrt(np.diag(products))
    squares, vectors = np.linalg.eigh(ratio(products, np.outer(lengths, lengths), 0))
    is_kept = squares > 1e-14 * squares[-1]
    is_kept[-1] = True
    return np.asarray(lengths[:, None] * vectors[:, is_kept] * np.sqrt(np.abs(squares[is_kept])))
