"""After a significant term: which of its levels differ, and which responses carry it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice, project, rounding_share
from cpca.errors import CPCAError
from cpca.inference.permutation.comparisons import UnitComparison
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart, by_model, question_of, testers_for
from cpca.inference.permutation.outcome import NoTest, reaches
from cpca.inference.permutation.statistics.base import permuted_batches
from cpca.inference.permutation.statistics.studentised import RatioByResponse, Studentiser, as_f
from cpca.inference.permutation.whole_units import UnitTester
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT


def among_rows(
    analysis: ExternalAnalysis, kept: Array, choice: Choice, design: PermutationDesign
) -> tuple[TestedPart, float]:
    """The test of a part, and its R², on some rows alone. The scales stay those of all the rows."""
    data = analysis.preprocessed
    weighted = replace(data, K=Diagonal(len(kept), np.where(kept, data.K.diagonal, 0)))
    problem = replace(analysis.problem, strict=False)
    some = ExternalAnalysis.of(problem, weighted, analysis.cols.metric)
    test = by_model(some, testers_for(some, None, design), choice)
    return test, float(ratio(test.sum_sq, some.total_ss))


class ByResponse(NamedTuple):
    f: Array
    rsquared: Array
    p: Array
    p_max_t: Array
    least_p: float
    df_num: Array
    df_den: Array


class _Observed(NamedTuple):
    f: Array
    rsquared: Array
    mean_squares: Array  # strata by responses
    varies: Array  # whether the response has a test
    is_exact: Array  # whether the term fits it exactly


def by_response(
    analysis: ExternalAnalysis, choice: Choice, design: PermutationDesign
) -> ByResponse:
    """Every response meets the same permutations, which keeps their correlations."""
    tester, comparison = _question(analysis, choice, design)
    rows = analysis.rows
    error_strata = tester.error_strata
    data = SideData(analysis, rows, analysis.cols.rest(analysis.cols.fixed), by_response=True)
    hypothesis = error_strata.hypothesis(Subspace.of(comparison.tested), comparison.homes[0])
    observed = _observed(data, hypothesis)
    varies = observed.varies
    studentiser = Studentiser(data, error_strata, comparison)
    moved = tester.reordered(comparison, studentiser)
    if isinstance(moved, NoTest) or not varies.any():
        reason = moved.reason if isinstance(moved, NoTest) else "there is no residual variation"
        raise CPCAError(f"The responses have no tests: {reason}.")
    predictors = moved[0]
    variances = error_strata.variances(observed.mean_squares[:, varies])
    statistic = RatioByResponse(studentiser, predictors, variances, varies)
    f = observed.f[varies]
    scale = ratio(f, statistic.observed(), 1)
    error_df = error_strata.dfs[hypothesis.home]
    permuted = (
        as_f(ratios * scale, f, comparison.df, error_df)
        for ratios in permuted_batches(statistic, predictors.draws)
    )
    p, p_max_t, *dfs = np.full((4, len(varies)), np.nan)
    p[varies], p_max_t[varies], count = step_down(f, permuted)
    if rows.error_terms:  # in an unbalanced design, they depend on the response's own variances
        by_response = [hypothesis.dfs(one) for one in observed.mean_squares.T[varies]]
        dfs[0][varies], dfs[1][varies] = np.transpose(by_response)
    else:
        dfs[0][varies] = comparison.df
        dfs[1][varies] = error_df
    shown = np.where(observed.is_exact, np.inf, observed.f)
    return ByResponse(shown, observed.rsquared, p, p_max_t, 1 / count, *dfs)


def _question(
    analysis: ExternalAnalysis, choice: Choice, design: PermutationDesign
) -> tuple[UnitTester, UnitComparison]:
    for offer in (Offer.RESPONSES, Offer.ROWS_IN_MEMORY):
        check_offered(offer, analysis.traits, "response_tests()")
    if analysis.rows.error_terms:
        design.source.check_not_given("Error()")
    tester = UnitTester(analysis, analysis.rows, design)
    if tester.limit:
        raise CPCAError(f"The responses have no tests: {tester.limit.reason}.")
    comparison = question_of(tester, choice.rows, choice.typ)
    if comparison is None or not comparison.tested.shape[1]:
        raise CPCAError("response_tests() needs terms of the row design that have some df.")
    if tester.carries_mean(comparison.tested):
        raise CPCAError("Reordering cannot test the mean. Centre the data, and leave it out.")
    return tester, comparison


def _observed(data: SideData, hypothesis: StratumHypothesis) -> _Observed:
    analysis = data.analysis
    error_strata = hypothesis.error_strata
    home = hypothesis.home

    def squares(space: Subspace) -> Array:
        return project(analysis, space, data.across).squared_lengths(analysis.cols)

    ss = squares(hypothesis.space)
    total = squares(analysis.rows.total)
    sums = [squares(space) for space in error_strata.spaces]
    mean_squares = ratio(sums, error_strata.dfs[:, None], 0)
    # A constant response leaves only rounding. One that the term fits exactly needs some error to
    # be compared with its permutations, and has an F without bound.
    left = ss + mean_squares[home]
    rounding = rounding_share(analysis) * squares(analysis.rows.rest([]))
    varies = (left > 1e-20 * total) & (total > rounding)
    is_exact = varies & (mean_squares[home] < EXACT_FIT * left)
    mean_squares[home:] = np.maximum(mean_squares[home:], EXACT_FIT * left)
    errors = np.array([hypothesis.error(column) for column in mean_squares.T])
    f = ratio(ss / hypothesis.space.width, np.where(varies, errors, 0))
    return _Observed(f, ratio(ss, np.where(varies, total, 0)), mean_squares, varies, is_exact)


def step_down(observed: Array, batches: Iterator[Array]) -> tuple[Array, Array, int]:
    """Each p, Westfall and Young's adjusted p, and the number of draws with the observed one.

    The r-th largest statistic is compared with the permuted maximum over ranks r and later.
    """
    order = np.argsort(observed)
    count = 1
    reached, of_maxima = np.ones((2, len(order)))
    for batch in batches:
        reached += reaches(batch, observed).sum(axis=0)
        maxima = np.maximum.accumulate(batch[:, order], axis=1)
        of_maxima += reaches(maxima, observed[order]).sum(axis=0)
        count += len(batch)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(of_maxima[::-1])[::-1]
    return reached / count, adjusted / count, count
