"""The test of a term where the rows are independent and equal in spread.

`IndependentTester._scheme` chooses among four schemes.

                            moves the residuals    moves the predictors
    an ordinary term        FREEDMAN_LANE          PREDICTORS
    a term with the mean    SIGNS                  FLIPPED_PREDICTORS

The residuals are moved if they can be. They cannot be reordered under unequal weights, and on wide
data moving them blurs the test (see `_blur`).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.arguments import TestType
from cpca.inference.diagnostics.unequal_spread import Finding, SpreadCheck
from cpca.inference.permutation.comparisons import Comparison
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.outcome import Doubts, Move, NoTest, Outcome, Scheme, judged
from cpca.inference.permutation.rearrangements import Draws
from cpca.inference.permutation.statistics.base import evaluated
from cpca.inference.permutation.statistics.data_forms import permuted_fit, shares_of
from cpca.inference.permutation.statistics.f_ratio import PermutedFit
from cpca.inference.permutation.statistics.within_groups import WithinGroupsFit, is_within
from cpca.inference.permutation.tester import Tester
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import extend
from cpca.linalg.groups import group_means
from cpca.linalg.tolerances import ALIASED

# Added to the relative variance of the permuted F, these take a level of 5% to about 3.5% and 2%.
# Calibration: "Model, with the covariate as a condition" is below, and "24 × 2,000, four
# conditions" above.
_BLURRED = 0.2
_MUCH_BLURRED = 1.0


class IndependentTester(Tester[Comparison]):
    def step(self, terms: list[int], chosen: list[int]) -> Comparison:
        """The terms that are not yet chosen are part of the error."""
        given = self.side.fixed + chosen
        tested = self.side.span(terms, given).axes
        if is_within(self.analysis, self.side, given, self.design):
            return Comparison(self.side.span(given).thin, tested, is_whole=False, is_within=True)
        return Comparison(self.side.span(given).axes, tested, is_whole=False)

    def _against(
        self, terms: list[int], given: list[int], typ: TestType = 2, whole: bool = False
    ) -> Comparison:
        sum_coded = typ == 3
        reduced = self.side.span(given, (), sum_coded)
        tested = self.side.span(terms, given, sum_coded)
        if is_within(self.analysis, self.side, given, self.design):
            return Comparison(reduced.thin, tested.thin, is_whole=True, is_within=True)
        return Comparison.in_whole_model(reduced.axes, tested.axes)

    def _outcomes(self, comparisons: list[Comparison], data: SideData) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        for within in {comparison.is_within for comparison in comparisons}:
            places = [k for k, one in enumerate(comparisons) if one.is_within == within]
            if within:
                fit: PermutedFit = WithinGroupsFit(data, rows_stay=self.design.blocks is not None)
            else:
                fit = permuted_fit(data)
            tests = self._on_one_fit([comparisons[k] for k in places], fit)
            outcomes.update(zip(places, tests, strict=True))
        return [outcomes[k] for k in range(len(comparisons))]

    def _on_one_fit(self, comparisons: list[Comparison], fit: PermutedFit) -> list[Outcome]:
        """The comparisons that have the same scheme meet the same draws."""
        design = self.design.of_rows(fit.row_of)
        spread = SpreadCheck(fit.data, self.side.residual)
        schemes = [self._scheme(fit, comparison, design) for comparison in comparisons]
        outcomes = {k: Outcome(one) for k, one in enumerate(schemes) if isinstance(one, NoTest)}
        for scheme in dict.fromkeys(one for one in schemes if isinstance(one, Scheme)):
            places = [k for k, one in enumerate(schemes) if one is scheme]
            tests = self._by_scheme(scheme, [comparisons[k] for k in places], fit, design)
            can_be_liberal = scheme.reorders and design.clusters is None
            for k, outcome in zip(places, tests, strict=True):
                finding = None if comparisons[k].first_only else Finding.of(outcome.f, outcome.p)
                tested = comparisons[k].tested
                is_liberal = can_be_liberal and spread.is_harmful(tested, None, finding)
                outcomes[k] = replace(outcome, doubts=Doubts(is_liberal))
        return [outcomes[k] for k in range(len(comparisons))]

    def _scheme(
        self, fit: PermutedFit, comparison: Comparison, design: PermutationDesign
    ) -> Scheme | NoTest:
        located = fit.located(comparison)
        if located.tested.shape[1] == 0:
            return NoTest("0 df")
        if sum(fit.sums_of_squares(located)) == 0 or fit.residual_ss == 0:
            return NoTest("no residual variation")
        # A ready matrix is mostly a comparison with vegan, so its scheme is kept for longer.
        most_blur = _BLURRED if design.source.given is None else _MUCH_BLURRED
        if self.carries_mean(comparison.tested):
            signs = design.signs_of_independent_rows(len(fit.row_of))
            if isinstance(signs, NoTest):
                return signs
            if _blur(fit, located, None, flips=True) < most_blur:
                return Scheme.SIGNS
            return Scheme.FLIPPED_PREDICTORS
        groups = design.closed_groups
        if groups is not None and _lies_between(fit, located, groups):
            if design.clusters is not None:
                return NoTest("the term is the same in all the clusters that change places")
            return NoTest("the term is constant within the strata")
        if fit.equal_weights and _blur(fit, located, groups, flips=False) < most_blur:
            return Scheme.FREEDMAN_LANE
        return Scheme.PREDICTORS

    def _by_scheme(
        self,
        scheme: Scheme,
        comparisons: list[Comparison],
        fit: PermutedFit,
        design: PermutationDesign,
    ) -> list[Outcome]:
        located = [fit.located(comparison) for comparison in comparisons]
        statistic = shares_of(fit, located, scheme)
        draws = _draws(scheme, fit, design, statistic.cells_each)
        observed, permuted = evaluated(statistic, draws)
        rows = self.side.name
        if self.side.metric.kind == "serial":
            rows = f"whitened {rows}"
        what = rows + design.words
        if not scheme.reorders and design.clusters is None and design.blocks is not None:
            what = "whole strata"
        moves = [Move(scheme, what)]
        outcomes = []
        for k, comparison in enumerate(located):
            shares = permuted[:, k]
            tested_ss, error_ss = fit.sums_of_squares(comparison)
            error_df = self.side.outer_df + comparison.unused.shape[1]
            factor = error_df / comparison.df
            outcome = replace(
                judged(moves, draws, observed[k], shares),
                f=factor * tested_ss / error_ss,
                null=factor * ratio(shares, 1 - shares, np.inf),
                df_num=comparison.df,
                df_den=error_df,
            )
            outcomes.append(outcome)
        return outcomes


def _draws(
    scheme: Scheme, fit: PermutedFit, design: PermutationDesign, cells_each: int
) -> Draws[Array]:
    if scheme.reorders:
        return design.orders(fit.kinds, cells_each)
    groups = design.signs_of_independent_rows(len(fit.row_of))
    assert not isinstance(groups, NoTest)
    return design.source.flips(groups, cells_each)


def _lies_between(fit: PermutedFit, comparison: Comparison, groups: Array) -> bool:
    """Whether the tested term varies within the groups only as the reduced model does."""
    reduced = comparison.reduced
    vectors = fit.basis.T @ np.hstack([reduced, comparison.tested])
    within = vectors - group_means(vectors, groups)[groups]
    floors = ALIASED * np.linalg.norm(vectors, axis=0)
    adds_an_axis = extend(within[:, :0], within, floors)[1]
    return not adds_an_axis[reduced.shape[1] :].any()


def _blur(fit: PermutedFit, comparison: Comparison, groups: Array | None, flips: bool) -> float:
    """By what share permuted residuals would vary more than the term does by chance.

    Residuals have a hole where the reduced model was, and permuting moves the hole. With q such
    dimensions among n, that adds about 2q/n² to the relative variance of a term's sum of squares.
    Its own is 2/p for p independent responses, so on wide data the test would never reject.
    """
    if fit.metric_is_estimated:
        return 0.0
    size = len(fit.row_of)
    moved, reduced = fit.hole(comparison, groups, flips)
    for_each_response = moved / (size * (size - reduced))
    at_most = for_each_response * fit.data.most_dimensions
    if at_most < _BLURRED:  # which spares the cost of counting the independent responses
        return at_most
    return for_each_response * fit.dimensions
