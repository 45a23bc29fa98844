"""The fourth corner of a table of counts (Legendre, Galzin and Harmelin-Vivien 1997).

Each counted individual has the variables of its row and those of its column. The squared
correlation of two of them, over the individuals, is the inertia of the table's part GMH' when G and
H hold only those two (ter Braak, Šmilauer and Dray 2018). So each pair is a small analysis, tested
as any other: on both sides, with the larger p counting (ter Braak, Cormont and Dray 2012).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpca.engine.design import Design
from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import Choice, Projection
from cpca.engine.side import Side
from cpca.inference.permutation.design import PermutationDesign, weights_follow
from cpca.inference.permutation.hypotheses import TestedPart, by_model, testers_for
from cpca.inference.permutation.sub_designs import TermColumns, design_of
from cpca.linalg.arrays import dense, ratio


class Association(NamedTuple):
    r: float  # for a factor the correlation ratio, and for two Cramér's V
    statistic: str  # which one ade4 reports for such a pair
    value: float
    test: TestedPart  # by the rows, and then by the columns


def variables_of(side: Side) -> list[TermColumns]:
    """Each factor that has a term of its own, and each column of a numeric term."""
    variables = []
    for term in (side.terms[k] for k in side.model if len(side.terms[k].factors) == 1):
        whole = TermColumns.of(side.design, term)
        if term.categorical or len(whole.names) == 1:
            variables.append(whole)
            continue
        for k, name in enumerate(whole.names):
            variables.append(TermColumns(replace(term, label=name), whole.matrix[:, [k]], (name,)))
    return variables


def association(
    analysis: ExternalAnalysis, row: TermColumns, col: TermColumns, design: PermutationDesign
) -> Association:
    """Of two variables, after the conditions of their sides and nothing else."""
    small = analysis.with_designs(_alone(analysis.rows, row), _alone(analysis.cols, col))
    testers = testers_for(small, "both", design)
    test = by_model(testers[0].analysis, testers, Choice.default(testers[0].analysis))
    part = Projection.chosen(small, Choice.default(small))
    dfs = [side.df(side.default) for side in (small.rows, small.cols)]
    r = float(np.sqrt(ratio(part.ss, min(dfs))))
    count = float(analysis.problem.row_weights() @ analysis.problem.repeats)
    if row.term.categorical and col.term.categorical:
        return Association(r, "chi2", count * part.ss if min(dfs) else np.nan, test)
    if row.term.categorical or col.term.categorical:
        error_df = count - max(dfs) - 1
        f = ratio(r**2 * error_df, (1 - r**2) * max(dfs)) if error_df > 0 else np.nan
        return Association(r, "F", float(f), test)
    by_row = part.times(small.cols.metric.apply(dense(col.matrix)))
    r *= np.sign(np.sum(small.rows.metric.apply(dense(row.matrix)) * by_row))
    return Association(r, "r", r, test)


def may_owe_to_totals(
    analysis: ExternalAnalysis, row: TermColumns, col: TermColumns, design: PermutationDesign
) -> bool:
    """Whether a finding rests on totals that go with both variables, and falls without them.

    Calibration: "fourth corner, totals follow both".
    """
    if not design.equal_var or design.only_reorders:
        return False
    for side, variable in ((analysis.rows, row), (analysis.cols, col)):
        is_used = side.metric.masses > 0
        if not weights_follow(dense(variable.matrix)[is_used], side.metric.masses[is_used]):
            return False
    robust = association(analysis, row, col, replace(design, equal_var=False))
    return any(outcome.p > 0.05 for outcome in robust.test.outcomes)


def _alone(side: Side, variable: TermColumns) -> Design:
    fixed = [TermColumns.of(side.design, side.terms[k]) for k in side.fixed]
    return design_of([*fixed, variable], side.design.errors)
