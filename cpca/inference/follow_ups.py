"""After a significant term: which of its levels differ, and which responses carry it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice, project, rounding_share
from cpca.errors import CPCAError
from cpca.inference.permutation_tests import Tested, by_model, question_of, testers_for
from cpca.inference.permutations import Exchange, Permutations, reaches
from cpca.inference.side_data import SideData
from cpca.inference.studentised import Studentised, as_f
from cpca.inference.unit_schemes import UnitComparison, UnitTester
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Diagonal
from cpca.linalg.progress import progress
from cpca.linalg.subspace import Subspace


def among_rows(
    analysis: ExternalAnalysis, kept: Array, choice: Choice, draws: Permutations, exchange: Exchange
) -> tuple[Tested, float]:
    """The test of a part, and its R², on some rows alone. The scales stay those of all the rows."""
    data, size = analysis.preprocessed, len(kept)
    weighted = replace(data, K=Diagonal(size, data.K.diagonal * kept))
    some = ExternalAnalysis.of(
        replace(analysis.problem, strict=False), weighted, analysis.cols.metric
    )
    test = by_model(some, testers_for(some, None, draws, exchange), choice)
    return test, float(ratio(test.sum_sq, some.total_ss))


class ByResponse(NamedTuple):
    f: Array
    rsquared: Array
    p: Array
    p_max_t: Array
    least_p: float
    df_num: Array
    df_den: Array


def by_response(
    analysis: ExternalAnalysis, choice: Choice, draws: Permutations, exchange: Exchange
) -> ByResponse:
    """Every response meets the same permutations, which keeps their correlations."""
    rows, cols = analysis.rows, analysis.cols
    for offer in (Offer.RESPONSES, Offer.ROWS_IN_MEMORY):
        check_offered(offer, analysis.traits, "response_tests()")
    if rows.errors:
        draws.check_not_given("Error()")
    tester = UnitTester(analysis, rows, draws, exchange)
    if tester.limit:
        raise CPCAError(f"The responses have no tests: {tester.limit.reason}.")
    question = question_of(tester, choice.rows, choice.typ)
    if not isinstance(question, UnitComparison) or not question.tested.shape[1]:
        raise CPCAError("response_tests() needs terms of the row design that have some df.")
    if tester.carries_mean(question.tested):
        raise CPCAError("Reordering cannot test the mean. Centre the data, and leave it out.")
    data, strata = SideData(analysis, rows, cols.rest(cols.fixed), by_response=True), tester.strata

    def squares(space: Subspace) -> Array:
        return project(analysis, space, data.across).squared_lengths(cols)

    space, home = Subspace.of(question.tested), question.strata[0]
    ss, total, hypothesis = squares(space), squares(rows.total), strata.hypothesis(space, home)
    mean_squares = ratio([squares(error) for error in strata.spaces], strata.dfs[:, None], 0)
    # A constant response leaves only rounding. One that the term fits exactly needs some error to
    # be compared with its permutations, and has an F without bound.
    left = ss + mean_squares[home]
    varies = (left > 1e-20 * total) & (total > rounding_share(analysis) * squares(rows.rest([])))
    is_exact = varies & (mean_squares[home] < 1e-10 * left)
    mean_squares[home:] = np.maximum(mean_squares[home:], 1e-10 * left)
    errors = np.array([hypothesis.error(column) for column in mean_squares.T])
    f = ratio(ss / space.width, errors * varies)
    statistic = Studentised(data, strata, question.tested, question.above, False)
    moves = tester.moves(question, statistic)
    if isinstance(moves, str) or not varies.any():
        reason = moves if isinstance(moves, str) else "there is no residual variation"
        raise CPCAError(f"The responses have no tests: {reason}.")
    variances = strata.variances(mean_squares[:, varies])

    def ratios(moved: Array) -> Array:
        return statistic.by_response(moved, variances, varies)

    scale = ratio(f[varies], ratios(moves.observed[:, None])[0], 1)

    def permuted() -> Iterator[Array]:
        with progress(moves.draws.size, "permutations") as advance:
            for moved in moves.batches:
                yield as_f(ratios(moved) * scale, f[varies], space.width, strata.dfs[home])
                advance(moved.shape[1])

    p, p_max_t = np.full((2, len(f)), np.nan)
    p[varies], p_max_t[varies], count = step_down(f[varies], permuted())
    dfs = np.full((2, len(f)), np.nan)
    if rows.errors:  # in an unbalanced design, they depend on the response's own variances
        dfs[:, varies] = np.transpose([hypothesis.dfs(one) for one in mean_squares.T[varies]])
    else:
        dfs[:, varies] = [[space.width], [strata.dfs[home]]]
    return ByResponse(
        np.where(is_exact, np.inf, f), ratio(ss, total * varies), p, p_max_t, 1 / count, *dfs
    )


def step_down(observed: Array, batches: Iterator[Array]) -> tuple[Array, Array, int]:
    """Each p, Westfall and Young's adjusted p, and the number of draws with the observed one.

    The r-th largest statistic is compared with the permuted maximum over ranks r and later.
    """
    order, count = np.argsort(observed), 1
    own, of_maxima = np.ones((2, len(order)))
    for batch in batches:
        own += reaches(batch, observed).sum(axis=0)
        maxima = np.maximum.accumulate(batch[:, order], axis=1)
        of_maxima += reaches(maxima, observed[order]).sum(axis=0)
        count += len(batch)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(of_maxima[::-1])[::-1]
    return own / count, adjusted / count, count
