"""The external analysis (T&S, section 2.1; T&H, section 3.1).

The model Z = G M H' + B H' + G C + E (T&S, equation 1) is fitted by projection:

    Z = P_G Z P_H' + Q_G Z P_H' + P_G Z Q_H' + Q_G Z Q_H'     (T&S, equations 6 and 28)

The four parts are orthogonal in the metrics, so their sums of squares add up (T&H, equation 21).
This object holds what they all come from. `projection.py` gives any one of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpca.engine.absorbed_side import AbsorbedSide, can_absorb
from cpca.engine.design import Design, Units
from cpca.engine.error_strata import ErrorStrata
from cpca.engine.iteration import History
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.preprocessing import Preprocessed
from cpca.engine.problem import Problem
from cpca.engine.reduced_data import ReducedData, reduced
from cpca.engine.side import Side
from cpca.engine.stratified_side import StratifiedSide, can_stratify
from cpca.linalg.arrays import check_fits
from cpca.linalg.metrics import Metric
from cpca.linalg.subspace import Cell, Subspace
from cpca.linalg.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class ExternalAnalysis:
    problem: Problem  # as analysed: after any imputation, reweighting or monotone scaling
    preprocessed: Preprocessed
    rows: Side  # G in the metric K
    cols: Side  # H in the metric L
    data: ReducedData
    near_data: ReducedData  # for parts without the row intercept
    posed: Problem  # as first asked, which is where resampling starts
    history: History = History()

    @classmethod
    def of(cls, problem: Problem, data: Preprocessed, L: Metric) -> ExternalAnalysis:
        individuals = (
            data.K.rank
            if problem.counts is None
            else int(problem.counts[data.K.diagonal > 0].sum())
        )
        kind = Side
        if can_absorb(problem, data.K):
            kind = AbsorbedSide
        elif problem.G.errors and can_stratify(problem, data.K):
            kind = StratifiedSide
        rows = kind(problem.G, data.K, "rows", individuals, problem.strict, problem.counts)
        cols = Side(problem.H, L, "cols", problem.column_df(L), problem.strict)
        return cls(problem, data, rows, cols, *reduced(problem, data, rows, cols), posed=problem)

    def with_errors(self, errors: tuple[Units, ...]) -> ExternalAnalysis:
        """The same fit, with its residual split by other Error() terms."""
        if not errors and not self.rows.error_terms:
            return self
        problem, posed = (p.with_errors(errors) for p in (self.problem, self.posed))
        again = ExternalAnalysis.of(problem, self.preprocessed, self.cols.metric)
        return replace(again, posed=posed, history=self.history)

    def with_designs(
        self, G: Design | None = None, H: Design | None = None, L: Metric | None = None
    ) -> ExternalAnalysis:
        """The same data, as they were scaled and weighted, under other designs or another L."""
        changes: dict[str, Any] = {"G": G, "H": H, "L": L}
        changes = {name: value for name, value in changes.items() if value is not None}
        problem = replace(self.problem, strict=False, **changes)
        posed = replace(self.posed, strict=False, **changes)
        again = ExternalAnalysis.of(problem, self.preprocessed, L or self.cols.metric)
        return replace(again, posed=posed, history=self.history)

    @property
    def plain(self) -> ExternalAnalysis:
        """Without Error() terms, for all that concerns the fit and not its tests."""
        return self._plain if self.rows.error_terms else self

    @cached_property
    def _plain(self) -> ExternalAnalysis:
        return self.with_errors(())

    @cached_property
    def error_strata(self) -> ErrorStrata:
        return ErrorStrata(self.rows)

    def data_for(self, *row_spaces: Subspace) -> ReducedData:
        """The most accurate form of the data for a part with these rows."""
        if self.near_data is self.data:
            return self.data
        holds_mean = any(
            np.abs(space.thin_dual[0]).max(initial=0) >= ROUNDING for space in row_spaces
        )
        return self.data if holds_mean else self.near_data

    @cached_property
    def total_ss(self) -> float:
        rows = self.rows
        cols = self.cols
        spaces = [rows.total]
        if self.data_for(rows.total) is not self.near_data:  # the large mean is summed apart
            spaces = [rows.span([0]), rows.rest([0])]
        counted = (space for space in spaces if rows.df(space) * cols.df(cols.total))
        return float(sum(self.data_for(s).ss([Cell(s, cols.total)]) for s in counted))

    @cached_property
    def traits(self) -> set[Trait]:
        return self.traits_with(self.rows)

    def traits_with(self, side: Side) -> set[Trait]:
        traits = self.problem.traits | side.traits
        if self.history.steps:
            traits.add(Trait.ITERATED)
        if side is self.cols:
            traits |= self.problem.column_traits
        return traits

    @property
    def lazy_row_chunks(self) -> tuple[int, ...] | None:
        """The chunks of tables with a line for each row, where those tables are lazy."""
        if self.problem.Z.row_chunks is None:
            return None
        return self.data.orientation.pair(self.problem.Z.row_chunks, None)[0]

    def check_whole(self) -> None:
        """Refuse to form a dense matrix of the data's shape where that is not safe."""
        check_offered(Offer.ROWS_IN_MEMORY, self.traits, "A whole rows x columns matrix")
        check_fits(math.prod(self.problem.Z.shape), "This matrix", "Use its components instead.")
