"""Permutation tests that move whole units: for Error() strata, and for unequal spread.

A term is tested by permuting the units of its stratum within the units that hold them (Anderson
and ter Braak 2003). A part that spans several strata is split into a piece for each, and each piece
is moved in its own way. Where spreads may differ, nothing is exchangeable. Signs are flipped
instead, which leaves every row where it is; or, for plain groups, Welch's statistic is permuted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cpca.engine.error_strata import ErrorStrata
from cpca.engine.limits import Offer
from cpca.inference.draws import collected
from cpca.inference.permutation_schemes import FEWEST_FLIPPED, Outcome, Tester, untested
from cpca.inference.permuted_statistic import PREDICTORS, SIGNS, Question
from cpca.inference.side_data import SideData
from cpca.inference.studentised import Studentised, as_f
from cpca.inference.unequal_spread import SpreadCheck
from cpca.inference.unit_moves import Moves, Piece, permuted, pieces_of, summed
from cpca.inference.welch import WelchStatistic
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.basis import complement
from cpca.linalg.groups import (
    group_means,
    is_nested,
    like_rows,
)
from cpca.linalg.subspace import Subspace


@dataclass(frozen=True)
class UnitComparison:
    tested: Array
    moved: Array  # for each tested axis, the same before it was freed of later strata's terms
    strata: tuple[int, ...]  # those of the terms
    above: int  # how many Error() terms it is adjusted for
    first_only: bool = False

    def after(self, components: Array) -> Self:
        left = complement(self.tested.T @ components)
        return replace(self, tested=self.tested @ left, moved=self.moved @ left, first_only=True)


class UnitTester(Tester):
    offers = (Offer.PERMUTING_A_SIDE, Offer.MOVING_UNITS)

    @cached_property
    def strata(self) -> ErrorStrata:
        is_rows = self.side is self.analysis.rows
        return self.analysis.error_strata if is_rows else ErrorStrata(self.side)

    def against(
        self, terms: list[int], given: list[int], balanced: bool = False, whole: bool = False
    ) -> UnitComparison:
        side, strata = self.side, tuple(sorted({self.side.strata[k] for k in terms}))
        above = 0 if whole else strata[0]
        given = [k for k in given if k not in side.errors] + side.errors[:above]
        tested = side.span(terms, self.strata.freed(terms, given), balanced).axes
        own = side.span(terms, [k for k in given if side.strata[k] <= strata[-1]], balanced).axes
        return UnitComparison(tested, own @ np.linalg.pinv(tested.T @ own), strata, above)

    def step(self, terms: list[int], chosen: list[int]) -> UnitComparison:
        return self.against(terms, self.side.fixed + chosen, whole=len(terms) > 1)

    def _outcomes(self, comparisons: list[Question], data: SideData) -> list[Outcome]:
        parts = [data.part(space) for space in self.strata.spaces]
        mean_squares = ratio([part.ss for part in parts], self.strata.dfs, 0)
        outcomes = []
        for comparison in comparisons:
            assert isinstance(comparison, UnitComparison)
            labels = [self.strata.labels[j] for j in comparison.strata]
            error = " + ".join(labels) * bool(self.side.errors)
            outcome = replace(self._outcome(comparison, data, mean_squares), error=error)
            if not np.isnan(outcome.f):
                hypothesis = self.strata.hypothesis(
                    Subspace.of(comparison.tested), comparison.strata[0]
                )
                df_num, df_den = hypothesis.dfs(mean_squares)
                df_num = 1 if comparison.first_only else df_num
                outcome = replace(outcome, df_num=df_num, df_den=df_den)
            outcomes.append(outcome)
        return outcomes

    def _outcome(self, comparison: UnitComparison, data: SideData, mean_squares: Array) -> Outcome:
        tested, strata = comparison.tested, list(comparison.strata)
        if not tested.shape[1]:
            return untested("0 df")
        if not self.strata.dfs[strata].all():
            return untested("its error has 0 df")
        if not mean_squares[strata].all():
            return untested("no residual variation")
        groups = None if self.exchange.equal_var else self._plain_groups(comparison, data)
        if groups is not None:
            return self._welch(data, groups)
        statistic = Studentised(data, self.strata, tested, comparison.above, comparison.first_only)
        if self.exchange.equal_var and not self.carries_mean(tested):
            return self._permuted(comparison, data, statistic, mean_squares)
        return self._flipped(comparison, data, statistic, mean_squares)

    def moves(self, comparison: UnitComparison, statistic: Studentised) -> Moves | str:
        """The permuted predictors, or why there are none."""
        pieces, exchange = self._pieces(comparison, statistic), self.exchange.of(statistic.rows)
        found = permuted(pieces, statistic.units, self.draws, exchange, statistic.cells_each)
        if found is None:
            return "the term is constant within the strata"
        return found._replace(words=" and ".join(p.name(self.side) for p in pieces) + found.words)

    def _pieces(self, comparison: UnitComparison, statistic: Studentised) -> list[Piece]:
        predictors = dense(self.side.basis.expand(comparison.moved))[statistic.rows]
        return pieces_of(predictors, statistic.units, statistic.weights)

    def _permuted(
        self,
        comparison: UnitComparison,
        data: SideData,
        statistic: Studentised,
        mean_squares: Array,
    ) -> Outcome:
        moves = self.moves(comparison, statistic)
        if isinstance(moves, str):
            return untested(moves)
        if len(comparison.strata) > 1:
            statistic.weigh_strata(moves.observed, mean_squares * self.strata.dfs, self.strata.dfs)
        expected = statistic.by_components(self.strata.variances(mean_squares))
        observed = statistic(moves.observed[:, None], expected)[0]
        ratios = collected(moves.draws.size, moves.batches, lambda x: statistic(x, expected))
        f, error = self._f(comparison, data, mean_squares)
        df, home = 1 if comparison.first_only else comparison.tested.shape[1], comparison.strata[0]
        scaled = ratios[~np.isnan(ratios)] * ratio(f, observed, 1)
        check = SpreadCheck(data, self.strata.spaces[home], home)
        return Outcome(
            f"{PREDICTORS}, {moves.words}",
            f,
            *moves.draws.judge(observed, ratios),
            null=as_f(scaled, f, df, self.strata.dfs[home]),
            is_liberal=len(comparison.strata) == 1 and check.is_harmful(comparison.tested, error),
        )

    def _flipped(
        self,
        comparison: UnitComparison,
        data: SideData,
        statistic: Studentised,
        mean_squares: Array,
    ) -> Outcome:
        pieces = self._pieces(comparison, statistic)
        units, name = self._flipped_units(comparison, statistic, pieces[0])
        if units is None:
            return untested(name)
        predictors, variances = summed(pieces), np.zeros(self.side.metric.size)
        for piece in pieces:  # their shares of the predictors add up to 1
            share = statistic.weights @ piece.values[piece.units] ** 2
            own = data.variances(self.strata.spaces[piece.stratum])
            variances += share.sum() * np.where(np.isnan(own), mean_squares[piece.stratum], own)
        variances /= np.sum(statistic.weights @ predictors**2)
        statistic.weigh_others(_smoothed(variances[statistic.rows], predictors, units))
        expected = statistic.by_rows(variances)
        draws = self.draws.flips(units, statistic.cells_each)
        moves = (signs.T[:, :, None] * predictors[:, None] for signs in draws.batches)
        observed = statistic(predictors[:, None], expected)[0]
        flipped = collected(draws.size, moves, lambda x: statistic(x, expected))
        f = self._f(comparison, data, mean_squares)[0] if self.exchange.equal_var else observed
        return Outcome(
            f"{'studentised ' * (not self.exchange.equal_var)}{SIGNS}, {name}{draws.words}",
            f,
            *draws.judge(observed, flipped),
            null=flipped[~np.isnan(flipped)] * ratio(f, observed, 1),
        )

    def _flipped_units(
        self, comparison: UnitComparison, statistic: Studentised, piece: Piece
    ) -> tuple[Array | None, str]:
        """The units that share a sign, and their name; or None, and why there is no test."""
        strata = self.exchange.of(statistic.rows).strata
        is_mean = self.carries_mean(comparison.tested)
        if self.draws.given is not None or self.exchange.series is not None:
            return None, "reordering cannot test " + ("the mean" if is_mean else "unequal spreads")
        if is_mean and not all(is_nested(codes, piece.units) for codes in statistic.units):
            return None, "the mean has crossed errors"
        units, name = piece.units, piece._replace(holder=None).name(self.side)
        holders = [(strata, "whole strata")] if strata is not None else []
        if piece.holder is not None:
            whole = f"whole {self.side.design.errors[piece.holder].name}"
            holders.insert(0, (statistic.units[piece.holder], whole))
        # Small blocks are flipped whole, so that nothing is assumed of what happens within them.
        for codes, whole in holders:
            is_small = (codes.max() + 1) ** 2 >= units.max() + 1 >= FEWEST_FLIPPED
            if is_nested(units, codes) and (is_mean or is_small):
                if is_mean or codes.max() + 1 >= FEWEST_FLIPPED:
                    units, name = codes, whole
                    break
        if units.max() + 1 < FEWEST_FLIPPED:
            return None, "too few units to flip their signs"
        return units, name

    def _plain_groups(self, comparison: UnitComparison, data: SideData) -> Array | None:
        """Each individual's group, if the model is one factor and nothing else."""
        side, (weights, rows) = self.side, data.individuals()
        is_all = comparison.tested.shape[1] == side.basis.rank - 1 and side.design.intercept
        if side.errors or comparison.first_only or np.ptp(weights) > 1e-12 * weights.max():
            return None
        if not is_all or self.carries_mean(comparison.tested):
            return None
        groups = like_rows(side.vectors[rows])
        return groups if groups.max() + 1 == side.basis.rank else None

    def _welch(self, data: SideData, groups: Array) -> Outcome:
        exchange = self.exchange.of(data.individuals()[1])
        if np.bincount(groups).min() < 2:
            return untested("a group of one has no spread of its own")
        if exchange.strata is not None and is_nested(exchange.strata, groups):
            return untested("the term is constant within the strata")
        statistic = WelchStatistic(data, groups)
        draws = self.draws.orders(groups, exchange, statistic.cells_each)
        observed = statistic(np.arange(len(groups))[None])[0]
        null = collected(draws.size, draws.batches, statistic)
        scheme = f"Welch's statistic, {self.side.name}{exchange.words}{draws.words}"
        return Outcome(scheme, observed, *draws.judge(observed, null), null=null)

    def _f(
        self, comparison: UnitComparison, data: SideData, mean_squares: Array
    ) -> tuple[float, float]:
        """F as in the table of sums of squares, and its error."""
        space = Subspace.of(comparison.tested)
        error = self.strata.hypothesis(space, comparison.strata[0]).error(mean_squares)
        part = data.part(space)
        top = part.leading(1).sum() if comparison.first_only else part.ss / space.width
        return float(ratio(top, error)), error


def _smoothed(variances: Array, predictors: Array, units: Array) -> Array:
    """The variances as a line in each unit's leverage. For two groups, these are their own."""
    sizes = np.sqrt(group_means(np.sum(predictors**2, axis=1, keepdims=True), units))[units]
    design = np.column_stack([np.ones(len(units)), sizes / sizes.max()])
    fitted = design @ np.linalg.lstsq(design, variances, rcond=1e-7)[0]
    return np.asarray(np.maximum(fitted, variances.mean() / 10))
