"""Permutation tests by term, of a whole part, and by component: which hypotheses each makes."""

from __future__ import annotations

from typing import Any, NamedTuple, cast, get_args

import numpy as np

from cpca.arguments import PermutedSide, SSType, TestType
from cpca.engine.anova_lines import Line, is_tested, lines
from cpca.engine.design import Units
from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import internal_analysis
from cpca.engine.limits import Trait
from cpca.engine.projection import Choice, Projection, project
from cpca.engine.side import Side
from cpca.engine.term_spaces import Selection, selected_space
from cpca.errors import CPCAError, check_choice
from cpca.inference.permutation.comparisons import Question
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.independent_rows import IndependentTester
from cpca.inference.permutation.outcome import NoTest, Outcome, in_sequence
from cpca.inference.permutation.tester import Form, Tester
from cpca.inference.permutation.unconstrained import unconstrained_components
from cpca.inference.permutation.whole_units import UnitTester
from cpca.linalg.progress import each_of
from cpca.linalg.subspace import Subspace

Testers = list[Tester[Any]]  # one for each side that is permuted


class TestedPart(NamedTuple):
    df: int
    sum_sq: float
    outcomes: list[Outcome]  # one for each side that was permuted; the largest p counts


def testers_for(
    analysis: ExternalAnalysis, side: PermutedSide | None, design: PermutationDesign
) -> Testers:
    """By default the rows are permuted; in a table that has a column design, both sides."""
    check_choice("side", side, (None, *get_args(PermutedSide)))
    analysis = with_clusters_as_units(analysis, design)
    rows = analysis.rows
    cols = analysis.cols
    if side in ("cols", "both") and not cols.model:
        raise CPCAError(f"side={side!r} permutes the columns, which needs a column design.")
    if side is None and Trait.COUNTS in analysis.traits and cols.model:
        side = "both" if rows.model else "cols"
    if side == "cols":
        return [_tester(analysis, cols, design)]
    if side == "both" and design.source.given is not None and not has_fixed_columns(analysis):
        raise CPCAError("A ready matrix of permutations fits one side. Pass side='rows' or 'cols'.")
    if rows.error_terms:
        design.source.check_not_given("Error()")
    testers = [_tester(analysis, rows, design)]
    if side == "both":
        testers.append(_tester(analysis, cols, design.for_the_other_side()))
    return testers


def with_clusters_as_units(
    analysis: ExternalAnalysis, design: PermutationDesign
) -> ExternalAnalysis:
    """clusters= takes the place of any Error() terms. Matched clusters need no stratum."""
    if design.clusters is None:
        return analysis
    if design.places is not None or design.clusters.max() + 1 == analysis.problem.nobs:
        return analysis.plain
    return analysis.with_errors((Units("clusters", design.clusters),))


def _tester(analysis: ExternalAnalysis, side: Side, design: PermutationDesign) -> Tester[Any]:
    if side.error_terms or not design.equal_var:
        return UnitTester(analysis, side, design)
    return IndependentTester(analysis, side, design)


def has_fixed_columns(analysis: ExternalAnalysis) -> bool:
    """Whether the columns are no sample, so that the rows alone decide a test."""
    return Trait.CATEGORIES in analysis.traits_with(analysis.cols)


def by_term(
    analysis: ExternalAnalysis, testers: Testers, typ: TestType
) -> list[tuple[Line, Line, TestedPart]]:
    row_lines = lines(analysis, analysis.rows, typ)
    col_lines = lines(analysis, analysis.cols, typ)
    by_cell: dict[tuple[int, int], list[Outcome]] = {}
    for tester in testers:
        if tester.side is analysis.rows:
            outcomes = _within_each(tester, row_lines, col_lines, typ)
        else:
            turned = _within_each(tester, col_lines, row_lines, typ)
            outcomes = {(row, col): outcome for (col, row), outcome in turned.items()}
        for (row, col), outcome in outcomes.items():
            term = row_lines[row].term
            if term in analysis.rows.everything and not is_tested(analysis, term):
                outcome = Outcome(NoTest("the responses are scaled"))
            by_cell.setdefault((row, col), []).append(outcome)
    if not by_cell:
        raise _nothing_to_test()
    table = []
    for (row, col), of_sides in sorted(by_cell.items()):
        cell = project(analysis, row_lines[row].space, col_lines[col].space)
        test = TestedPart(cell.df, cell.ss, _decisive(analysis, of_sides))
        table.append((row_lines[row], col_lines[col], test))
    return table


def by_model(analysis: ExternalAnalysis, testers: Testers, choice: Choice) -> TestedPart:
    chosen = _chosen(testers, choice)
    outcomes = [tester.run([question], across)[0] for tester, question, across in chosen]
    part = Projection.chosen(analysis, choice)
    return TestedPart(part.df, part.ss, _decisive(analysis, outcomes))


def by_component(analysis: ExternalAnalysis, testers: Testers, choice: Choice) -> list[TestedPart]:
    """Each component is tested as the first of what the earlier ones leave."""
    if _is_unconstrained(testers, choice):
        if testers[0].design.clusters is not None:  # they share signs, and are no part of the model
            terms = [k for k in choice.rows.terms if k not in analysis.rows.error_terms]
            choice = choice._replace(rows=Selection(terms, choice.rows.residual))
            analysis = analysis.plain
        tests = unconstrained_components(analysis, testers[0].side, testers[0].design, choice)
        if not tests:
            raise CPCAError("This part has no components to test.")
        return [TestedPart(1, ss, [outcome]) for ss, outcome in tests]
    chosen = _chosen(testers, choice)
    components = internal_analysis(Projection.chosen(analysis, choice), None)
    if not len(components.d):
        raise _nothing_to_test()
    by_side = []
    for tester, whole, across in chosen:
        axes = components.coordinates(tester.side)
        comparisons = [whole.after(axes[:, :k]) for k in range(len(components.d))]
        by_side.append(in_sequence(tester.run(comparisons, across)))
    return [
        TestedPart(1, d**2, _decisive(analysis, outcomes))
        for d, *outcomes in zip(components.d, *by_side, strict=True)
    ]


def question_of(tester: Tester[Form], selection: Selection, typ: SSType) -> Form | None:
    """None if the selection holds an error, which has no test."""
    side = tester.side
    if selection.residual or set(selection.terms) & set(side.error_terms):
        return None
    order = [k for k in side.order if k not in side.error_terms]
    if typ == 1 and np.ptp([order.index(k) for k in selection.terms]) >= len(selection.terms):
        raise CPCAError("With typ=1 the terms tested together must be neighbours. Use typ=2 or 3.")
    return tester.comparison(selection, cast(TestType, typ))


def _within_each(
    tester: Tester[Form], permuted: list[Line], others: list[Line], typ: TestType
) -> dict[tuple[int, int], Outcome]:
    """By their places, each term of the permuted side within each line of the other."""
    places = [k for k, line in enumerate(permuted) if _is_listed(tester, line)]
    if not places:
        return {}
    comparisons = [
        tester.comparison(Selection([permuted[k].term or 0], False), typ) for k in places
    ]
    return {
        (place, other_place): outcome
        for other_place, other in enumerate(each_of(others, "tests"))
        for place, outcome in zip(places, tester.run(comparisons, other.space), strict=True)
    }


def _decisive(analysis: ExternalAnalysis, outcomes: list[Outcome]) -> list[Outcome]:
    return outcomes[:1] if has_fixed_columns(analysis) else outcomes


def _is_unconstrained(testers: Testers, choice: Choice) -> bool:
    """Whether the part holds an error on every side that is permuted."""
    analysis = testers[0].analysis
    if not (choice.rows.residual or set(choice.rows.terms) & set(analysis.rows.error_terms)):
        return False
    permutes_columns = any(tester.side is analysis.cols for tester in testers)
    return not permutes_columns or choice.cols.residual or has_fixed_columns(analysis)


def _is_listed(tester: Tester[Form], line: Line) -> bool:
    """The mean is worth a line only where a column design gives it a meaning."""
    if line.term in tester.side.centre:
        return not tester.analysis.cols.design.bare
    return line.term in tester.side.model


def _chosen(testers: Testers, choice: Choice) -> list[tuple[Tester[Any], Question, Subspace]]:
    """For each side on which the part has terms to test: those, and its space on the other side."""
    analysis = testers[0].analysis
    terms = [term for term in choice.rows.terms if term not in analysis.rows.error_terms]
    if not all(is_tested(analysis, term) for term in terms):
        raise CPCAError("With scaled responses the intercept has no test. Fit without scaling.")
    chosen = []
    for tester in testers:
        by_rows = tester.side is analysis.rows
        question = question_of(tester, choice.rows if by_rows else choice.cols, choice.typ)
        if question is not None:
            across = choice.cols if by_rows else choice.rows
            chosen.append((tester, question, selected_space(tester.other, across, choice.typ)))
    if not chosen:
        raise _nothing_to_test()
    return chosen


def _nothing_to_test() -> CPCAError:
    return CPCAError(
        "There is no term to test on the permuted side. To choose a number of unconstrained "
        "components, use permutation_test('component') or cross_validate()."
    )
