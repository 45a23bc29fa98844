"""The test of two levels or two cells, on their own rows (Anderson 2001).

Two cells are tested as the two levels of one factor, which takes the place of the terms that made
them. Its Error() stratum is found anew on those rows. So one table can hold pairs within subjects
and pairs between them, each with its own error and its own permutations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from cpca.engine.design import CONDITION, MODEL, Design, Term
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.preprocessing import Preprocessed
from cpca.engine.problem import MeasurementProblem
from cpca.engine.projection import Choice
from cpca.engine.term_spaces import Selection
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart, by_model, testers_for
from cpca.inference.permutation.sub_designs import TermColumns, design_of, errors_among, on_rows
from cpca.inference.side_data import SideData, narrowed, shortened
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.choice import stored

_OWN_DATA = {Trait.DISTANCES, Trait.ITEMS}
_MOST_CONTRAST = 300
_PAIR = "<pair>"  # the name of that factor, which no formula can write


class CellPair(NamedTuple):
    first: Array  # which rows are in the cell
    second: Array
    differing: frozenset[str]  # the factors in which the two cells differ
    shared: frozenset[str]  # those that have one level in both


@dataclass(frozen=True, kw_only=True)
class _NarrowedProblem(MeasurementProblem):
    """Its few columns stand for many, whose number a test still needs."""

    responses: int

    def column_df(self, L: Metric) -> int:
        return self.responses


class PairData:
    """A fit's data, made ready once for the tests of many sets of its rows."""

    def __init__(self, analysis: ExternalAnalysis) -> None:
        self.analysis = analysis
        self._values = _whitened(analysis)

    def among_rows(
        self, kept: Array, choice: Choice, design: PermutationDesign, G: Design | None = None
    ) -> tuple[TestedPart, float]:
        """The test of a part, and its R², on some rows alone. The scales stay those of all."""
        analysis = self.analysis
        G = G or analysis.problem.G
        data = analysis.preprocessed
        masses = np.where(kept, data.K.diagonal, 0)
        if self._values is None:
            problem = replace(analysis.problem, G=G, strict=False)
            weighted = replace(data, K=Diagonal(len(kept), masses))
            some = ExternalAnalysis.of(problem, weighted, analysis.cols.metric)
        else:
            # Error() units keep their numbers, and so their draws, only among all the rows.
            is_cut = not G.errors and design.clusters is None
            rows = np.flatnonzero(kept) if is_cut else np.arange(len(kept))
            some = self._of_rows(
                self._values[rows], on_rows(G, rows) if is_cut else G, masses, rows
            )
            design = design.of_rows(rows) if is_cut else design
            choice = choice._replace(cols=Selection.default(some.cols))
        testers = testers_for(some, None, design)
        test = by_model(testers[0].analysis, testers, choice)
        return test, float(ratio(test.sum_sq, some.total_ss))

    def _of_rows(self, values: Array, G: Design, masses: Array, rows: Array) -> ExternalAnalysis:
        whole = self.analysis
        counts = whole.problem.counts
        size, width = values.shape
        problem = _NarrowedProblem(
            Z=stored(values),
            G=G,
            H=Design.empty(width),
            K=Diagonal(size, ratio(masses, whole.problem.repeats, 0)[rows]),
            L=Diagonal(width),
            names=range(width),
            counts=None if counts is None else counts[rows],
            strict=False,
            rows_are_long=True,
            responses=whole.cols.df(whole.cols.default),
        )
        L = Diagonal(width)
        data = Preprocessed(problem.Z, None, Diagonal(size, masses[rows]), L, 1)
        return ExternalAnalysis.of(problem, data, L)


def _whitened(analysis: ExternalAnalysis) -> Array | None:
    """The responses in no more columns than they need; or None if they must stay as they are."""
    rows = analysis.rows
    cols = analysis.cols
    is_array = not analysis.problem.Z.avoids_copies
    if not is_array or cols.model or cols.conditions or analysis.traits & _OWN_DATA:
        return None
    if rows.design.intercept and not rows.centre:  # the mean then counts in the total
        return None
    data = SideData(analysis, rows, cols.default)
    size, width = analysis.problem.Z.shape
    if width <= 3 * size:
        return cast(Array, data.values(rows.rest(rows.centre)))
    coordinates = rows.rest(rows.centre).inner(data.coordinates())
    residuals = cast(Array, data.values(rows.residual))
    # Cross-products lose twice the digits by which a far group dwarfs the rows of a close pair.
    finest = np.linalg.norm(residuals, axis=1)[rows.repeats > 0].min()
    is_resolved = np.linalg.norm(coordinates, axis=1).max() < _MOST_CONTRAST * finest
    shorten = narrowed if is_resolved else shortened
    coordinates, residuals = np.split(
        shorten(np.vstack([coordinates, residuals])), [len(coordinates)]
    )
    return np.asarray(dense(rows.basis.expand(coordinates)) + residuals)


def between_cells(
    data: PairData, pair: CellPair, cols: Selection, design: PermutationDesign
) -> tuple[TestedPart, float]:
    """The test and the R² of a pair, after the terms that hold no factor in which it differs."""
    analysis = data.analysis
    kept = pair.first | pair.second
    individuals = np.repeat(np.flatnonzero(kept), analysis.rows.repeats[kept].astype(int))
    if design.clusters is not None:
        clusters = design.clusters[individuals]
        if len(np.unique(clusters)) == len(clusters):  # each has one row here
            design = replace(design, clusters=None)
    terms = _terms_of(analysis.rows.design, pair)
    G = design_of(terms, errors_among(analysis.rows.design.errors, individuals))
    place = [term.label for term in G.terms].index(_PAIR)
    return data.among_rows(kept, Choice(Selection([place], False), cols, 2), design, G)


def _terms_of(G: Design, pair: CellPair) -> list[TermColumns]:
    def renamed(factors: frozenset[str]) -> frozenset[str]:
        return frozenset(_PAIR if f in pair.differing else f for f in factors - pair.shared)

    before: list[TermColumns] = []
    after: list[TermColumns] = []
    if not G.intercept:  # the cells' own columns stood for it
        ones = np.ones((len(pair.first), 1))
        before.append(TermColumns(Term("Intercept", range(1), CONDITION), ones, ("Intercept",)))
    for term in G.terms:
        factors = renamed(term.factors)
        if term.role != MODEL or not term.factors:
            before.append(TermColumns.of(G, term))
        elif factors - {_PAIR}:
            own = replace(term, factors=factors, categorical=renamed(term.categorical))
            (after if _PAIR in factors else before).append(TermColumns.of(G, own))
    name = frozenset([_PAIR])
    term = Term(_PAIR, range(1), factors=name, categorical=name)
    return [*before, TermColumns(term, pair.second[:, None].astype(float), (_PAIR,)), *after]
