"""The external analysis: both sides' bases, and the data reduced on them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cpca.core.piece import Block, Piece
from cpca.core.problem import Problem
from cpca.core.side import RESIDUAL, TOTAL, Side
from cpca.errors import CPCAError
from cpca.formula.design import Design
from cpca.linalg.arrays import Array, Matrix, dense, is_lazy
from cpca.linalg.metrics import Diagonal, Full, Metric
from cpca.linalg.operand import Operand
from cpca.linalg.reduction import Reduction
from cpca.linalg.source import large_offset
from cpca.linalg.subspace import Subspace
from cpca.linalg.whitening import operand


class Partition:
    """Responses far from zero are shifted by a typical row before any product is taken.

    That changes no part but those that hold the row intercept, which use the data as they are.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.prepared = prepared = problem.prepare()
        row_metric = prepared.row_metric
        col_metric = prepared.col_metric or _residual_metric(problem)
        count = row_metric.rank
        if problem.counts is not None and isinstance(row_metric, Diagonal):
            count = int(problem.counts[row_metric.vector > 0].sum())
        self.rows = Side(problem.rows, row_metric, "rows", count, problem.strict)
        self.cols = Side(problem.cols, col_metric, "cols", col_metric.rank, problem.strict)
        height, width = prepared.values.shape
        self.wide = width > height and not (problem.tall or is_lazy(problem.rows.matrix))
        self.long, self.short = (self.cols, self.rows) if self.wide else (self.rows, self.cols)
        shiftable = problem.rows.intercept and not problem.is_table and self.rows.basis.kept[0]
        self.offset = large_offset(prepared.values) if shiftable else None
        self.loops: Any = None  # the record of any outer iteration
        self._reductions: dict[bool, Reduction] = {}
        self._operands: dict[bool, Operand] = {}
        self._inner: dict[bool, Array] = {}

    def piece(self, rows: Any = None, cols: Any = None, typ: Any = 1) -> Piece:
        block = Block(self.rows.select(rows, typ), self.cols.select(cols, typ))
        return Piece(self, [block], [(rows, cols, typ)])

    def cell(self, rows: Subspace, cols: Subspace) -> Piece:
        return Piece(self, [Block(rows, cols)])

    @cached_property
    def total_ss(self) -> float:
        if self.offset is None or self.rows.centre:
            return self.piece(TOTAL, TOTAL).ss
        cols = self.cols.select(TOTAL)
        return sum(self.cell(r, cols).ss for r in (self.rows.span([0]), self.rows.rest([0])))

    def shifts(self, rows: Subspace) -> bool:
        """Whether a part with these rows is computed from the shifted data."""
        if self.offset is None:
            return False
        return bool(np.abs(rows.dual[0]).max(initial=0) < 1e-12)

    def reduction(self, shifted: bool) -> Reduction:
        if shifted not in self._reductions:
            long, short = self.long, self.short
            self._reductions[shifted] = Reduction(
                self._operand(shifted, (long.metric, short.metric)),
                (long.metric.whiten(long.basis.carrier), long.basis.mix),
                short.metric.whiten(short.vectors),
                trivial=short.removed_rank if self.problem.is_table else 0,
                gram=shifted or self.offset is None,
            )
        return self._reductions[shifted]

    def data(self, shifted: bool) -> Operand:
        """Z, scaled but not whitened, with its longer side first."""
        if shifted not in self._operands:
            self._operands[shifted] = self._operand(shifted, None)
        return self._operands[shifted]

    def times(self, thin: Matrix, shifted: bool) -> Matrix:
        """Z y."""
        return self.data(shifted).tdot(thin) if self.wide else self.data(shifted).dot(thin)

    def transposed_times(self, thin: Matrix, shifted: bool) -> Array:
        """Z' y."""
        data = self.data(shifted)
        return dense(data.dot(dense(thin))) if self.wide else data.tdot(thin)

    def toarray(self, shifted: bool) -> Array:
        array = self.data(shifted).toarray()
        return array.T if self.wide else array

    def inner(self, shifted: bool) -> Array:
        """F'KZ: the responses' coordinates in the row basis."""
        if shifted not in self._inner:
            self._inner[shifted] = self._row_coordinates(shifted)
        return self._inner[shifted]

    def shift(self, values: Array, shifted: bool) -> Array:
        """New rows, as the engine would see them."""
        if self.loops is not None and self.loops.scaler is not None:
            values = self.loops.scaler.apply(values)
        return self.problem.standardise(values - self.offset if shifted else values, self.prepared)

    def _row_coordinates(self, shifted: bool) -> Array:
        basis = self.rows.basis
        if self.offset is not None and not shifted:
            inner = self.inner(True).copy()
            inner[0] += basis.centred[0, 0] * self.problem.standardise(self.offset, self.prepared)
            return inner
        products = self.transposed_times(self.rows.metric.apply(basis.carrier), shifted).T
        return basis.mix.T @ products

    def _operand(self, shifted: bool, metrics: tuple[Metric, Metric] | None) -> Operand:
        offset = self.offset if shifted else None
        return operand(self.prepared.values, self.wide, offset, self.prepared.factors, metrics)


def without_column_side(problem: Problem, metric: Metric | None = None) -> Problem:
    size = problem.values.shape[1]
    return replace(problem, cols=Design.empty(size), col_metric=metric or Diagonal(size))


def _residual_metric(problem: Problem) -> Metric:
    """(Z'Q_G Z)^-1, from the residuals' own SVD, on standardised columns so that units are moot."""
    size = problem.values.shape[1]
    advice = "Use fewer responses or terms, or leave out a response that the others determine."
    try:
        standard = Partition(replace(without_column_side(problem), scale=True, whole_moments=None))
    except CPCAError as error:
        raise CPCAError(f"The residual cross-product S is singular. {error}") from error
    residual = standard.piece(RESIDUAL).decompose(None)
    rank = int(np.sum(residual.d > 1e-7 * residual.d[:1].sum()))
    if rank < size or residual.d[0] ** 2 < 1e-24 * standard.total_ss:
        raise CPCAError(
            f"The residual cross-product S is singular (rank {min(rank, size - 1)} for {size} "
            f"responses, on {standard.rows.outer_df} residual df), so it has no inverse. {advice}"
        )
    units = 1.0 if problem.scale else np.asarray(standard.prepared.factors)[:, None]
    return Full(residual.v / residual.d * units, residual.v * residual.d / units)
