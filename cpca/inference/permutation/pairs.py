"""The test of two levels or two cells, on their own rows (Anderson 2001).

Two cells are tested as the two levels of one factor, which takes the place of the terms that made
them. Its Error() stratum is found anew on those rows. So one table can hold pairs within subjects
and pairs between them, each with its own error and its own permutations.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpca.engine.design import CONDITION, MODEL, Design, Term
from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import Choice
from cpca.engine.term_spaces import Selection
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart, by_model, testers_for
from cpca.inference.permutation.sub_designs import TermColumns, design_of, errors_among
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Diagonal

_PAIR = "<pair>"  # the name of that factor, which no formula can write


class CellPair(NamedTuple):
    first: Array  # which rows are in the cell
    second: Array
    differing: frozenset[str]  # the factors in which the two cells differ
    shared: frozenset[str]  # those that have one level in both


def among_rows(
    analysis: ExternalAnalysis,
    kept: Array,
    choice: Choice,
    design: PermutationDesign,
    G: Design | None = None,
) -> tuple[TestedPart, float]:
    """The test of a part, and its R², on some rows alone. The scales stay those of all the rows."""
    data = analysis.preprocessed
    weighted = replace(data, K=Diagonal(len(kept), np.where(kept, data.K.diagonal, 0)))
    problem = replace(analysis.problem, G=G or analysis.problem.G, strict=False)
    some = ExternalAnalysis.of(problem, weighted, analysis.cols.metric)
    testers = testers_for(some, None, design)
    test = by_model(testers[0].analysis, testers, choice)
    return test, float(ratio(test.sum_sq, some.total_ss))


def between_cells(
    analysis: ExternalAnalysis, pair: CellPair, cols: Selection, design: PermutationDesign
) -> tuple[TestedPart, float]:
    """The test and the R² of a pair, after the terms that hold no factor in which it differs."""
    kept = pair.first | pair.second
    individuals = np.repeat(np.flatnonzero(kept), analysis.rows.repeats[kept].astype(int))
    if design.clusters is not None:
        clusters = design.clusters[individuals]
        if len(np.unique(clusters)) == len(clusters):  # each has one row here
            design = replace(design, clusters=None)
    terms = _terms_of(analysis.rows.design, pair)
    G = design_of(terms, errors_among(analysis.rows.design.errors, individuals))
    place = [term.label for term in G.terms].index(_PAIR)
    return among_rows(analysis, kept, Choice(Selection([place], False), cols, 2), design, G)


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
