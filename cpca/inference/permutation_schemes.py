"""Which scheme of permutation tests a hypothesis about independent rows, and its p-value."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cpca.arguments import TestType
from cpca.engine.anova import reported_width
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered, limit_on
from cpca.engine.side import Side
from cpca.engine.term_spaces import Selection, reduced_model
from cpca.inference.permutations import Draws, Exchange, Permutations
from cpca.inference.permuted_statistic import (
    FLIPPED_PREDICTORS,
    FREEDMAN_LANE,
    PREDICTORS,
    SIGNS,
    Comparison,
    PermutedStatistic,
    Question,
)
from cpca.inference.side_data import SideData
from cpca.inference.statistics import permuted_statistic, side_data
from cpca.inference.unequal_spread import SpreadCheck
from cpca.inference.within_statistic import WithinStatistic, is_within
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import ALIASED, complement, extend
from cpca.linalg.groups import group_means
from cpca.linalg.progress import progress
from cpca.linalg.subspace import Subspace

FEWEST_FLIPPED = 6  # with fewer units, p cannot fall below 0.05
# Added to the relative variance of the permuted F, these take a level of 5% to about 3.5% and 2%.
_BLURRED = 0.2
_MUCH_BLURRED = 1.0


@dataclass(frozen=True)
class Outcome:
    scheme: str  # or "no test: " and the reason
    f: float = np.nan
    p: float = np.nan
    least_p: float = np.nan
    null: Array = field(default_factory=lambda: np.zeros(0))
    is_liberal: bool = False  # the spreads differ in the way that makes p too small
    error: str = ""  # with Error() terms, the line that it is tested against
    df_num: float = np.nan  # those that F is scaled by; p does not come from them
    df_den: float = np.nan


def untested(reason: str) -> Outcome:
    return Outcome(f"no test: {reason}")


class Tester:
    """Runs the tests of one side. Comparisons within one subspace of the other share the work."""

    offers: tuple[Offer, ...] = (Offer.PERMUTING_A_SIDE,)  # what it needs

    def __init__(
        self, analysis: ExternalAnalysis, side: Side, draws: Permutations, exchange: Exchange
    ) -> None:
        check_offered(Offer.PERMUTATION, analysis.traits, "A permutation test")
        self.analysis, self.side, self.draws, self.exchange = analysis, side, draws, exchange
        self.other = analysis.cols if side is analysis.rows else analysis.rows
        limits = (limit_on(offer, analysis.traits_with(side), side.name) for offer in self.offers)
        self.limit = next(filter(None, limits), None)

    def run(self, comparisons: list[Question], across: Subspace) -> list[Outcome]:
        if self.limit or not self.other.df(across):
            return [untested(self.limit.reason if self.limit else "0 df")] * len(comparisons)
        outcomes = self._outcomes(comparisons, side_data(self.analysis, self.side, across))
        width = reported_width(self.other, across)
        return [
            replace(outcome, df_num=outcome.df_num * width, df_den=outcome.df_den * width)
            for outcome in outcomes
        ]

    def comparison(self, selection: Selection, typ: TestType) -> Question:
        side, terms = self.side, selection.terms
        if terms == side.model:
            return self.against(terms, side.fixed, whole=selection.whole)
        return self.against(terms, reduced_model(side, terms, typ), balanced=typ == 3)

    def against(
        self, terms: list[int], given: list[int], balanced: bool = False, whole: bool = False
    ) -> Question:
        reduced = self.side.span(given, (), balanced)
        tested = self.side.span(terms, given, balanced)
        if is_within(self.analysis, self.side, given, self.exchange):
            others = self.side.rest([]).thin
            others = others @ complement(others.T @ np.hstack([reduced.thin, tested.thin]))
            return Comparison(reduced.thin, tested.thin, others, is_within=True)
        return Comparison.within_basis(reduced.axes, tested.axes)

    def step(self, terms: list[int], chosen: list[int]) -> Question:
        """Of a selection, in which the terms not yet chosen are part of the error."""
        given = self.side.fixed + chosen
        tested = self.side.span(terms, given).axes
        if is_within(self.analysis, self.side, given, self.exchange):
            return Comparison(self.side.span(given).thin, tested, tested[:, :0], is_within=True)
        return Comparison(self.side.span(given).axes, tested, tested[:, :0])

    def carries_mean(self, tested: Array) -> bool:
        """Reordering leaves the mean in place, so a term that carries it needs sign flips."""
        masses = self.side.metric.masses
        mean = self.side.basis.read(masses[:, None])[:, 0]
        return bool(np.linalg.norm(tested.T @ mean) > 1e-7 * np.sqrt(abs(masses.sum())))

    def _outcomes(self, comparisons: list[Question], data: SideData) -> list[Outcome]:
        own = [comparison for comparison in comparisons if isinstance(comparison, Comparison)]
        found: dict[int, Outcome] = {}
        for within in {comparison.is_within for comparison in own}:
            chosen = [k for k, comparison in enumerate(own) if comparison.is_within == within]
            stay = self.exchange.strata is not None
            statistic = WithinStatistic(data, stay) if within else permuted_statistic(data)
            found.update(
                zip(chosen, self._by_scheme([own[k] for k in chosen], statistic), strict=True)
            )
        return [found[k] for k in range(len(own))]

    def _by_scheme(
        self, comparisons: list[Comparison], statistic: PermutedStatistic
    ) -> list[Outcome]:
        check, own = (
            SpreadCheck(statistic.data, self.side.residual),
            list(map(statistic.own, comparisons)),
        )
        exchange = self.exchange.of(statistic.units)
        outcomes = [Outcome(self._scheme(statistic, c, exchange)) for c in comparisons]
        for scheme in (FREEDMAN_LANE, PREDICTORS, SIGNS, FLIPPED_PREDICTORS):
            chosen = [k for k, outcome in enumerate(outcomes) if outcome.scheme == scheme]
            if not chosen:
                continue
            draws = self._draws(statistic, scheme, exchange)
            with progress(draws.size, "permutations") as advance:
                shares = statistic.permuted([own[k] for k in chosen], scheme, draws, advance)
            whitened = "whitened " * (self.side.metric.kind == "serial")
            name = f"{scheme}, {whitened}{self.side.name}{exchange.words}{draws.words}"
            for k, permuted in zip(chosen, shares.T, strict=True):
                tested, error = statistic.observed(own[k])
                df_num = 1 if own[k].first_only else own[k].tested.shape[1]
                df_den = self._error_df(own[k])
                factor = df_den / df_num
                outcomes[k] = Outcome(
                    name,
                    factor * tested / error,
                    *draws.judge(tested / (tested + error), permuted),
                    null=factor * ratio(permuted, 1 - permuted, np.inf),
                    is_liberal=scheme in (FREEDMAN_LANE, PREDICTORS)
                    and exchange.clusters is None
                    and check.is_harmful(comparisons[k].tested),
                    df_num=df_num,
                    df_den=df_den,
                )
        return outcomes

    def _draws(self, statistic: PermutedStatistic, scheme: str, exchange: Exchange) -> Draws:
        if scheme in (FREEDMAN_LANE, PREDICTORS):
            return self.draws.orders(statistic.kinds, exchange, statistic.cells_each)
        units = _flipped_units(exchange, len(statistic.units))
        return self.draws.flips(units, statistic.cells_each)

    def _scheme(
        self, statistic: PermutedStatistic, comparison: Comparison, exchange: Exchange
    ) -> str:
        strata, tested, comparison = exchange.blocks, comparison.tested, statistic.own(comparison)
        if comparison.tested.shape[1] == 0:
            return "no test: 0 df"
        if sum(statistic.observed(comparison)) == 0 or statistic.residual_ss == 0:
            return "no test: no residual variation"
        # A ready matrix is mostly a comparison with vegan, so its scheme is kept for longer.
        borne = _BLURRED if self.draws.given is None else _MUCH_BLURRED
        if not self.carries_mean(tested):
            if strata is not None and _is_between(statistic, comparison, strata):
                if exchange.clusters is not None:
                    return "no test: the term is the same in all the clusters that change places"
                return "no test: the term is constant within the strata"
            if statistic.equal_weights and _blur(statistic, comparison, strata) < borne:
                return FREEDMAN_LANE
            return PREDICTORS
        if self.draws.given is not None or exchange.series is not None:
            return "no test: reordering cannot test the mean"
        if strata is not None and _flipped_units(exchange, 0).max() + 1 < FEWEST_FLIPPED:
            return "no test: too few strata to flip their signs"
        return SIGNS if _blur(statistic, comparison, flips=True) < borne else FLIPPED_PREDICTORS

    def _error_df(self, comparison: Comparison) -> int:
        used = sum(a.shape[1] for a in (comparison.reduced, comparison.tested, comparison.others))
        return self.side.outer_df + len(comparison.tested) - used


def _flipped_units(exchange: Exchange, size: int) -> Array:
    """The rows of a cluster or a stratum may be dependent, so they share a sign."""
    given = (codes for codes in (exchange.clusters, exchange.strata) if codes is not None)
    return next(given, np.arange(size))


def _is_between(statistic: PermutedStatistic, comparison: Comparison, strata: Array) -> bool:
    """Whether the tested term varies within the strata only as the reduced model does."""
    vectors = statistic.basis.T @ np.hstack([comparison.reduced, comparison.tested])
    within = vectors - group_means(vectors, strata)[strata]
    floors = ALIASED * np.linalg.norm(vectors, axis=0)
    return not extend(within[:, :0], within, floors)[1][comparison.reduced.shape[1] :].any()


def _blur(
    statistic: PermutedStatistic,
    comparison: Comparison,
    strata: Array | None = None,
    flips: bool = False,
) -> float:
    """By what share permuted residuals would vary more than the term does by chance.

    Residuals have a hole where the reduced model was, and permuting moves the hole. With q such
    dimensions among n, that adds about 2q/n² to the relative variance of a term's sum of squares.
    Its own is 2/p for p independent responses, so on wide data the test would never reject.
    """
    data, size = statistic.data, len(statistic.units)
    if statistic.metric_is_estimated:
        return 0.0
    moved, reduced = statistic.hole(comparison, strata, flips)
    blur = moved / (size * (size - reduced))
    most = blur * data.most_dimensions
    return most if most < _BLURRED else blur * statistic.dimensions
