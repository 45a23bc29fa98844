"""After a significant term: which responses carry it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpca.engine.error_strata import ErrorStrata, StratumHypothesis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice, project, rounding_share
from cpca.errors import CPCAError
from cpca.inference.diagnostics.unequal_spread import Finding, ResponseSpreadCheck
from cpca.inference.permutation.comparisons import UnitComparison
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import question_of
from cpca.inference.permutation.outcome import Doubts, NoTest, Scheme, reaches
from cpca.inference.permutation.statistics.base import permuted_batches
from cpca.inference.permutation.statistics.studentised import as_f
from cpca.inference.permutation.unit_plans import Plan, Planner
from cpca.inference.permutation.whole_units import UnitTester
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT

_MOST_CHECKED = 50  # responses, of the least p, whose spread is checked


class ByResponse(NamedTuple):
    f: Array
    rsquared: Array
    p: Array
    p_max_t: Array
    least_p: float
    df_num: Array
    df_den: Array
    doubts: Doubts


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
    error_strata = tester.error_strata
    across = analysis.cols.rest(analysis.cols.fixed)
    data = SideData(analysis, analysis.rows, across, by_response=True)
    hypothesis = error_strata.hypothesis(Subspace.of(comparison.tested), comparison.homes[0])
    observed = _observed(data, hypothesis)
    varies = observed.varies
    if not varies.any() or not error_strata.dfs[list(comparison.homes)].all():
        raise CPCAError("The responses have no tests: there is no residual variation.")
    planner = Planner(design, data, error_strata, observed.mean_squares, varies)
    plan = planner.plan(comparison, is_mean=False)
    if isinstance(plan, NoTest):
        raise CPCAError(f"The responses have no tests: {plan.reason}.")
    error_df = error_strata.dfs[hypothesis.home] if len(comparison.homes) == 1 else None
    f = observed.f.copy()
    df_num, df_den = _dfs(hypothesis, observed)
    if not design.equal_var and plan.move.scheme is Scheme.STUDENTISED_SIGNS:
        f[varies] = plan.statistic.observed()
    elif len(comparison.homes) > 1:
        f, df_den = _over_strata(data, error_strata, comparison, observed)
        df_num[varies] = comparison.df
    p, p_max_t = np.full((2, len(varies)), np.nan)
    p[varies], p_max_t[varies], count = _by_plan(plan, f[varies], comparison.df, error_df)
    doubts = Doubts()
    if len(comparison.homes) == 1 and np.any(p <= 0.05):
        values = _some_responses(data, np.flatnonzero(varies)[np.argsort(p[varies])])
        spread = ResponseSpreadCheck(data, error_strata, hypothesis.home, values)
        best = np.nanargmax(f)
        finding = Finding.of(f[best], p_max_t[best], 0.05 * p[best] / p_max_t[best])
        doubts = planner.doubts(plan, hypothesis, spread, finding)
    shown = np.where(observed.is_exact, np.inf, f)
    return ByResponse(shown, observed.rsquared, p, p_max_t, 1 / count, df_num, df_den, doubts)


def _some_responses(data: SideData, in_order: Array) -> Array:
    chosen = in_order[:_MOST_CHECKED]
    picks = np.zeros((data.other.metric.size, len(chosen)))
    picks[chosen, np.arange(len(chosen))] = 1
    return data.part(data.side.rest(data.side.fixed)).times(picks)


def _by_plan(plan: Plan, f: Array, df: int, error_df: int | None) -> tuple[Array, Array, int]:
    """The statistics are put on a scale on which the responses can be compared.

    That is F's, if the units change places. Otherwise each response counts in units
    of its own mean over the draws, which like F does not favour the observed arrangement.
    """
    observed = plan.statistic.observed()
    batches = permuted_batches(plan.statistic, plan.new_draws())
    batches = (batch[~np.isnan(batch).any(axis=1)] for batch in batches)
    if plan.move.scheme is Scheme.PREDICTORS and error_df is not None:
        f = observed if plan.frees_crossed_units else f
        factors = ratio(f, observed, 1)
        return step_down(f, (as_f(ratios * factors, f, df, error_df) for ratios in batches))
    is_f = plan.move.scheme in (Scheme.PREDICTORS, Scheme.REFITTED)
    scale = 1 if is_f else ratio(1, plan.null_means, 0)
    return step_down(observed * scale, (ratios * scale for ratios in batches))


def _dfs(hypothesis: StratumHypothesis, observed: _Observed) -> tuple[Array, Array]:
    """In an unbalanced design, they depend on the response's own variances."""
    varies = observed.varies
    dfs = np.full((len(varies), 2), np.nan)
    if hypothesis.error_strata.side.error_terms:
        dfs[varies] = [hypothesis.dfs(one) for one in observed.mean_squares.T[varies]]
    else:
        dfs[varies] = hypothesis.dfs(observed.mean_squares[:, 0])
    return dfs[:, 0], dfs[:, 1]


def _over_strata(
    data: SideData, error_strata: ErrorStrata, comparison: UnitComparison, observed: _Observed
) -> tuple[Array, Array]:
    """Wald's F for terms of several strata, each against its own error, and its error df.

    It is the mean of the axes' own F. The df are those of Fai and Cornelius (1996), as in lmerTest.
    """
    side = error_strata.side
    # Along these axes the units' effects are uncorrelated: exactly so in a balanced design.
    on_units = np.hstack(side.on_units(comparison.tested))
    axes = comparison.tested @ np.linalg.eigh(on_units @ on_units.T)[1]
    variances, dfs = error_strata.pooled(axes, observed.mean_squares)
    cols = data.analysis.cols
    squares = [data.part(Subspace.of(axis[:, None])).squared_lengths(cols) for axis in axes.T]
    f = ratio(squares, variances).mean(axis=0)
    expected = ratio(dfs, dfs - 2).sum(axis=0)
    df_den = np.where(np.isnan(expected), dfs.min(axis=0), ratio(2 * expected, expected - len(dfs)))
    return np.where(observed.varies, f, np.nan), np.where(observed.varies, df_den, np.nan)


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
