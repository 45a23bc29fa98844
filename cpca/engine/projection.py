"""A part of the data: a sum of cells P_i Z P_j' (T&S, equation 8; T&H, equation 33)."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import NamedTuple

import numpy as np

from cpca.arguments import SSType
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.side import Side
from cpca.engine.term_spaces import Selection, selected_space, term_space
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, dense
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Cell, Subspace


class Choice(NamedTuple):
    """A cell, in terms that also find it in the analysis of a resample."""

    rows: Selection
    cols: Selection
    typ: SSType = 1

    @classmethod
    def default(cls, analysis: ExternalAnalysis) -> Choice:
        return cls(Selection.default(analysis.rows), Selection.default(analysis.cols))

    def cell(self, analysis: ExternalAnalysis) -> Cell:
        rows = selected_space(analysis.rows, self.rows, self.typ)
        return Cell(rows, selected_space(analysis.cols, self.cols, self.typ))


@dataclass(frozen=True)
class _Factors:
    """The part is `whole * Z + F_G coefficients + thin F_H'`."""

    whole: bool
    coefficients: Array
    thin: Array


class Projection:
    """It is never formed unless `matrix()` is asked for."""

    def __init__(
        self, analysis: ExternalAnalysis, cells: Sequence[Cell], choices: Sequence[Choice] = ()
    ) -> None:
        self.analysis = analysis
        self.cells = list(cells)
        self.choices = list(choices)
        self.data = analysis.data_for(*(cell.rows for cell in cells))

    @staticmethod
    def chosen(analysis: ExternalAnalysis, *choices: Choice) -> Projection:
        cells = [choice.cell(analysis) for choice in choices]
        return projection_type(analysis.data)(analysis, cells, choices)

    @cached_property
    def ss(self) -> float:
        return self.data.ss(self.cells) if self.df else 0.0

    @property
    def whole(self) -> ExternalAnalysis:
        """The analysis of whose total this is a share."""
        return self.analysis

    @property
    def total_ss(self) -> float:
        return self.whole.total_ss

    @property
    def df(self) -> int:
        rows = self.analysis.rows
        cols = self.analysis.cols
        df = sum(rows.df(cell.rows) * cols.df(cell.cols) for cell in self.cells)
        imputed = self.analysis.history.imputed_cells
        spaces = [cell.cols for cell in self.cells if imputed and cell.rows.outer]
        return df - round(
            sum(_cost_from_last(cols, imputed, rows.df(rows.residual), s) for s in spaces)
        )

    @property
    def most_components(self) -> int:
        rows = self.analysis.rows
        cols = self.analysis.cols
        ranks = (min(rows.df(cell.rows), cols.df(cell.cols)) for cell in self.cells)
        return min(sum(ranks), rows.metric.rank, cols.metric.rank)

    @property
    def traits(self) -> set[Trait]:
        return self.analysis.traits.union([] if self.choices else [Trait.UNNAMED])

    @property
    def has_residual_rows(self) -> bool:
        """Whether a row's share of the part needs its own responses, and not only its design."""
        return any(cell.rows.outer for cell in self.cells)

    @property
    def has_error_lines(self) -> bool:
        return any(k in self.analysis.rows.error_terms for c in self.choices for k in c.rows.terms)

    @property
    def stratum(self) -> int:
        """How many of the Error() terms, from the coarsest, the whole part is adjusted for."""
        return min((choice.rows.stratum(self.analysis.rows) for choice in self.choices), default=0)

    @property
    def is_fit_or_rest(self) -> bool:
        """Whether its rows are P_G, Q_G or both, which Error() terms do not change."""
        rows = self.analysis.rows
        same = (Selection.default(rows), Selection.total(rows))
        return all(choice.rows in same for choice in self.choices)

    def with_first_errors(self, count: int) -> Projection:
        """The part in an analysis that has only so many of the Error() terms."""
        rows = self.analysis.rows
        choices = []
        for choice in self.choices:
            terms = [k for k in choice.rows.terms if k not in rows.error_terms]
            choices.append(choice._replace(rows=Selection(terms, choice.rows.residual)))
        return self.like(choices, self.analysis.with_errors(rows.design.errors[:count]))

    def like(self, choices: list[Choice], analysis: ExternalAnalysis | None = None) -> Projection:
        """Another part of the same kind."""
        part = copy.copy(self)
        part.choices = choices
        return part.within(analysis or self.analysis)

    def overlaps(self, other: Projection) -> bool:
        return not all(a.separate_from(b) for a in self.cells for b in other.cells)

    def __add__(self, other: Projection) -> Projection:
        """The sum has a meaning only if the parts do not overlap."""
        if other.analysis is not self.analysis or type(other) is not type(self):
            raise CPCAError("Only parts of the same partition can be added.")
        choices = self.choices + other.choices if self.choices and other.choices else []
        return projection_type(self.data)(self.analysis, self.cells + other.cells, choices)

    def within(self, analysis: ExternalAnalysis) -> Projection:
        """The same part of another analysis."""
        return Projection.chosen(analysis, *self.choices)

    def leading(self, count: int, rough: bool = False) -> Array:
        """The sums of squares of the first components, without their vectors."""
        return self.data.spectrum(self.cells, min(count, self.most_components), rough)[0] ** 2

    def matrix(self) -> Array:
        self.analysis.check_whole()
        analysis = self.analysis
        factors = self._factors
        matrix = dense(analysis.rows.basis.expand(factors.coefficients))
        if factors.thin.any():
            matrix += factors.thin @ analysis.cols.vectors.T
        if factors.whole:
            matrix += self.data.toarray()
        return matrix

    def times(self, thin: Array) -> Array:
        """part @ thin."""
        analysis = self.analysis
        factors = self._factors
        product = dense(analysis.rows.basis.expand(factors.coefficients @ thin))
        product += factors.thin @ (analysis.cols.vectors.T @ thin)
        return product + dense(self.data.times(thin)) if factors.whole else product

    def transposed_times(self, thin: Array) -> Array:
        """part' @ thin."""
        analysis = self.analysis
        factors = self._factors
        product = factors.coefficients.T @ analysis.rows.basis.read(thin)
        product += analysis.cols.vectors @ (factors.thin.T @ thin)
        return product + self.data.transposed_times(thin) if factors.whole else product

    def squared_lengths(self, side: Side) -> Array:
        """The squared length, in the other side's metric, of each row or each column."""
        rows = self.analysis.rows
        cols = self.analysis.cols
        other = cols if side is rows else rows
        diagonal = isinstance(rows.metric, Diagonal) and isinstance(cols.metric, Diagonal)
        if not (self.analysis.problem.Z.avoids_copies and diagonal):
            matrix = self.matrix().T if side is rows else self.matrix()
            return np.sum(other.metric.whiten(matrix) ** 2, axis=0)
        # The part is Z + left right', and the square of that sum is expanded.
        factors = self._factors
        data = self.data.orientation.upright(self.data.operand.scaled_data())
        left = np.hstack([rows.vectors, factors.thin])
        right = np.hstack([factors.coefficients.T, cols.vectors])
        data, near, far = (data, left, right) if side is rows else (data.T, right, left)
        weighted = other.metric.apply(far)
        lengths = np.sum((near @ (far.T @ weighted)) * near, axis=1)
        if factors.whole:
            lengths += data.power(2) @ other.metric.diagonal
            lengths += 2 * np.sum(near * (data @ weighted), axis=1)
        return np.maximum(lengths, 0)

    @cached_property
    def _factors(self) -> _Factors:
        """A residual projector is I - F F'K, so only its I needs Z itself."""
        cols = self.analysis.cols
        inner = self.data.inner
        coefficients = np.zeros_like(inner)
        mix = np.zeros((cols.basis.rank,) * 2)
        for rows, space in self.cells:
            coefficients += cols.project(space, rows.beside_identity(inner).T).T
            if rows.outer:
                mix += space.transposed().beside_identity(np.eye(len(mix)))
        thin = np.zeros((self.analysis.rows.metric.size, len(mix)))
        if mix.any():
            thin = dense(self.data.times(cols.metric.apply(cols.vectors) @ mix))
        return _Factors(any(r.outer and c.outer for r, c in self.cells), coefficients, thin)


@singledispatch
def projection_type(data: object) -> type[Projection]:
    """Data that are not reduced responses register their own kind of part here."""
    return Projection


def project(analysis: ExternalAnalysis, rows: Subspace, cols: Subspace) -> Projection:
    return projection_type(analysis.data)(analysis, [Cell(rows, cols)])


def _cost_from_last(side: Side, cost: int, each: int, space: Subspace) -> float:
    """A subspace's share of a loss of df, which falls on the last lines of the table first.

    That is the classical missing-plot ANOVA. Each dimension can bear `each` df.
    """
    left = float(cost)
    share = 0.0
    for line in (side.residual, *(term_space(side, [k], 1) for k in reversed(side.everything))):
        borne = min(left, each * side.outer_df) if line.outer else 0
        if space.outer:
            share += borne
        left = left - borne
        for axis in line.axes.T[::-1]:
            borne = min(left, each)
            share = share + borne * axis @ space.inner(axis)
            left = left - borne
        if not left:
            break
    return share


def rounding_share(analysis: ExternalAnalysis) -> float:
    """The share of a response's uncentred SS below which what is left of it is only rounding.

    Sparse data are never centred, so their residual SS is a difference of squares.
    """
    return 1e-13 if Trait.SPARSE in analysis.traits else 1e-26
