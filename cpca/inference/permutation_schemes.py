"""Which scheme of permutation tests a hypothesis about one side, and its p-value."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cpca.arguments import TestType
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered, limit_on
from cpca.engine.side import Side
from cpca.engine.term_spaces import reduced_model
from cpca.inference.draws import Permutations, p_value
from cpca.inference.permuted_statistic import (
    FREEDMAN_LANE,
    PREDICTORS,
    SIGNS,
    Comparison,
    PermutedStatistic,
)
from cpca.inference.progress import progress
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import ALIASED, extend
from cpca.linalg.subspace import Subspace

_FEWEST_FLIPPED = 6  # with fewer strata, p cannot fall below 0.05


@dataclass(frozen=True)
class Outcome:
    scheme: str  # or "no test: " and the reason
    f: float = np.nan
    p: float = np.nan
    null: Array = field(default_factory=lambda: np.zeros(0))


class Tester:
    """Runs the tests of one side. Comparisons within one subspace of the other share the work."""

    def __init__(
        self, analysis: ExternalAnalysis, side: Side, draws: Permutations, strata: Array | None
    ) -> None:
        check_offered(Offer.PERMUTATION, analysis.traits, "A permutation test")
        self.analysis, self.side, self.draws, self.strata = analysis, side, draws, strata
        self.other = analysis.cols if side is analysis.rows else analysis.rows
        self.limit = limit_on(Offer.PERMUTING_A_SIDE, analysis.traits_with(side), side.name)

    def run(self, comparisons: list[Comparison], across: Subspace) -> list[Outcome]:
        if self.limit or not self.other.df(across):
            return [Outcome(f"no test: {self.limit.reason if self.limit else '0 df'}")] * len(
                comparisons
            )
        statistic = PermutedStatistic(self.analysis, self.side, across)
        outcomes = [Outcome(self._scheme(statistic, c)) for c in comparisons]
        strata = None if self.strata is None else self.strata[statistic.units]
        for scheme in (FREEDMAN_LANE, PREDICTORS, SIGNS):
            chosen = [k for k, outcome in enumerate(outcomes) if outcome.scheme == scheme]
            if not chosen:
                continue
            draw = self.draws.flips if scheme == SIGNS else self.draws.orders
            batches = draw(len(statistic.units), strata, statistic.cells_each)
            with progress(self.draws.count, "permutations") as advance:
                shares = statistic.permuted(
                    [comparisons[k] for k in chosen], scheme, batches, advance
                )
            for k, permuted in zip(chosen, shares.T, strict=True):
                outcomes[k] = self._outcome(statistic, comparisons[k], scheme, permuted)
        return outcomes

    def comparison(self, terms: list[int], typ: TestType) -> Comparison:
        side = self.side
        given = side.fixed if terms == side.model else reduced_model(side, terms, typ)
        balanced = typ == 3 and terms != side.model
        reduced, tested = side.span(given, (), balanced), side.span(terms, given, balanced)
        return Comparison.within_basis(reduced.axes, tested.axes)

    def _scheme(self, statistic: PermutedStatistic, comparison: Comparison) -> str:
        if comparison.tested.shape[1] == 0:
            return "no test: 0 df"
        if sum(statistic.observed(comparison)) == 0 or statistic.residual_ss == 0:
            return "no test: no residual variation"
        # Reordering leaves the mean in place, so a term that carries it needs sign flips.
        masses = self.side.metric.masses
        mean = self.side.basis.read(masses[:, None])[:, 0]
        if np.linalg.norm(comparison.tested.T @ mean) <= 1e-7 * np.sqrt(abs(masses.sum())):
            if self._is_between_strata(comparison):
                return "no test: the term is constant within the strata"
            return FREEDMAN_LANE if statistic.equal_weights else PREDICTORS
        if self.draws.given is not None:
            return "no test: reordering cannot test the mean"
        if self.strata is not None and self.strata.max() + 1 < _FEWEST_FLIPPED:
            return "no test: too few strata to flip their signs"
        return SIGNS

    def _is_between_strata(self, comparison: Comparison) -> bool:
        """Whether the tested term varies within the strata only as the reduced model does."""
        if self.strata is None:
            return False
        vectors = self.side.vectors @ np.hstack([comparison.reduced, comparison.tested])
        means = np.array([np.bincount(self.strata, v) for v in vectors.T]) / np.bincount(
            self.strata
        )
        within, floors = vectors - means.T[self.strata], ALIASED * np.linalg.norm(vectors, axis=0)
        return not extend(within[:, :0], within, floors)[1][comparison.reduced.shape[1] :].any()

    def _outcome(
        self, statistic: PermutedStatistic, comparison: Comparison, scheme: str, shares: Array
    ) -> Outcome:
        tested, error = statistic.observed(comparison)
        used = sum(a.shape[1] for a in (comparison.reduced, comparison.tested, comparison.others))
        error_df = self.side.outer_df + self.side.basis.rank - used
        factor = error_df / (1 if comparison.first_only else comparison.tested.shape[1])
        whitened = "whitened " * (self.side.metric.kind == "serial")
        name = f"{scheme}, {whitened}{self.side.name}" + " in strata" * (self.strata is not None)
        null = factor * ratio(shares, 1 - shares, np.inf)
        return Outcome(
            name, factor * tested / error, p_value(tested / (tested + error), shares), null
        )
