"""The test of a term under Error(), or where spreads may differ.

`UnitTester._outcome` chooses among three schemes.

    PREDICTORS   The units of the term's stratum change places, within the units that hold them
                 (Anderson and ter Braak 2003). A part that spans several strata is split into a
                 piece for each, and each piece moves in its own way.
    SIGNS        For a term that carries the mean, and, studentised, for equal_var=False. Unequal
                 rows are not exchangeable, and a sign leaves every row where it is.
    WELCH        For equal_var=False, if the model is one factor and nothing else.

`PermutationDesign.moving_units` says where a unit may go, and `signs_of_units` what shares a sign.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from cpca.engine.error_strata import ErrorStrata
from cpca.engine.limits import Offer
from cpca.inference.diagnostics.unequal_spread import SpreadCheck
from cpca.inference.permutation.comparisons import UnitComparison
from cpca.inference.permutation.design import Grouping
from cpca.inference.permutation.outcome import Move, NoTest, Outcome, Scheme, judged
from cpca.inference.permutation.statistics.base import evaluated
from cpca.inference.permutation.statistics.studentised import (
    MovedPredictors,
    StudentisedRatio,
    Studentiser,
    as_f,
)
from cpca.inference.permutation.statistics.welch import WelchStatistic
from cpca.inference.permutation.tester import Tester
from cpca.inference.permutation.unit_moves import (
    StratumPiece,
    flipped,
    pieces_of,
    reordered,
    summed,
)
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import group_means, is_nested, like_rows
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED, ROUNDING


class UnitTester(Tester[UnitComparison]):
    needs = (Offer.PERMUTING_A_SIDE, Offer.MOVING_UNITS)

    @cached_property
    def error_strata(self) -> ErrorStrata:
        if self.side is self.analysis.rows:
            return self.analysis.error_strata
        return ErrorStrata(self.side)

    def step(self, terms: list[int], chosen: list[int]) -> UnitComparison:
        return self._against(terms, self.side.fixed + chosen, whole=len(terms) > 1)

    def reordered(
        self, comparison: UnitComparison, studentiser: Studentiser
    ) -> tuple[MovedPredictors, Move] | NoTest:
        """The predictors, with each stratum's units changing places."""
        pieces = self._pieces(comparison, studentiser)
        design = self.design.of_rows(studentiser.row_of)
        predictors = reordered(pieces, studentiser.units, design, studentiser.cells_each)
        if isinstance(predictors, NoTest):
            return predictors
        if pieces[-1].stratum < len(studentiser.units):  # only single rows make a series
            design = replace(design, times=None)
        what = " and ".join(map(self._piece_name, pieces)) + design.words
        return predictors, Move(Scheme.PREDICTORS, what)

    def _against(
        self, terms: list[int], given: list[int], sum_coded: bool = False, whole: bool = False
    ) -> UnitComparison:
        """The test of `terms` after `given`. With `whole`, no Error() term is taken out first."""
        side = self.side
        homes = tuple(sorted({side.stratum_of[k] for k in terms}))
        above = 0 if whole else homes[0]
        # A term within subjects is tested after the subjects, and one between them is not.
        given = [k for k in given if k not in side.error_terms] + side.error_terms[:above]
        tested = side.span(terms, self.error_strata.freed(terms, given), sum_coded).axes
        # Adjusting for a term of a later stratum would make the tested axes vary within the units,
        # and then whole units could not move. So what moves is the same terms without that
        # adjustment, in the basis whose projection on the tested axes is those axes.
        not_later = [k for k in given if side.stratum_of[k] <= homes[-1]]
        unadjusted = side.span(terms, not_later, sum_coded).axes
        moved = unadjusted @ np.linalg.pinv(tested.T @ unadjusted)
        return UnitComparison(tested, moved, homes, above)

    def _outcomes(self, comparisons: list[UnitComparison], data: SideData) -> list[Outcome]:
        error_strata = self.error_strata
        sums = [data.part(space).ss for space in error_strata.spaces]
        mean_squares = ratio(sums, error_strata.dfs, 0)
        outcomes = []
        for comparison in comparisons:
            outcome = self._outcome(comparison, data, mean_squares)
            if self.side.error_terms:
                error = " + ".join(error_strata.labels[home] for home in comparison.homes)
                outcome = replace(outcome, error=error)
            if not np.isnan(outcome.f):
                space = Subspace.of(comparison.tested)
                df_num, df_den = error_strata.hypothesis(space, comparison.homes[0]).dfs(
                    mean_squares
                )
                df_num = 1 if comparison.first_only else df_num
                outcome = replace(outcome, df_num=df_num, df_den=df_den)
            outcomes.append(outcome)
        return outcomes

    def _outcome(self, comparison: UnitComparison, data: SideData, mean_squares: Array) -> Outcome:
        homes = list(comparison.homes)
        if not comparison.tested.shape[1]:
            return Outcome(NoTest("0 df"))
        if not self.error_strata.dfs[homes].all():
            return Outcome(NoTest("its error has 0 df"))
        if not mean_squares[homes].all():
            return Outcome(NoTest("no residual variation"))
        if not self.design.equal_var:
            groups = self._plain_groups(comparison, data)
            if groups is not None:
                return self._by_welch(data, groups)
        studentiser = Studentiser(data, self.error_strata, comparison)
        if self.design.equal_var and not self.carries_mean(comparison.tested):
            return self._by_reordering(comparison, studentiser, mean_squares)
        return self._by_signs(comparison, studentiser, mean_squares)

    def _by_reordering(
        self, comparison: UnitComparison, studentiser: Studentiser, mean_squares: Array
    ) -> Outcome:
        moved = self.reordered(comparison, studentiser)
        if isinstance(moved, NoTest):
            return Outcome(moved)
        predictors, move = moved
        error_strata = self.error_strata
        home, *later_homes = comparison.homes
        if later_homes:
            sums = mean_squares * error_strata.dfs
            studentiser.weigh_strata(predictors.observed, sums, error_strata.dfs)
        expected = studentiser.by_components(error_strata.variances(mean_squares))
        statistic = StudentisedRatio(studentiser, predictors, expected)
        observed, permuted = evaluated(statistic, predictors.draws)
        outcome = judged([move], predictors.draws, observed[0], permuted[:, 0])
        f, error = self._f(comparison, studentiser.data, mean_squares)
        ratios = outcome.null * ratio(f, outcome.f, 1)
        spread = SpreadCheck(studentiser.data, error_strata.spaces[home], home)
        return replace(
            outcome,
            f=f,
            null=as_f(ratios, f, comparison.df, error_strata.dfs[home]),
            is_liberal=not later_homes and spread.is_harmful(comparison.tested, error),
        )

    def _by_signs(
        self, comparison: UnitComparison, studentiser: Studentiser, mean_squares: Array
    ) -> Outcome:
        pieces = self._pieces(comparison, studentiser)
        groups = self._sharing_signs(comparison, studentiser, pieces[0])
        if isinstance(groups, NoTest):
            return Outcome(groups)
        values = summed(pieces)
        variances = self._row_variances(pieces, studentiser, mean_squares)
        studentiser.weigh_others(_smoothed(variances[studentiser.row_of], values, groups.codes))
        predictors = flipped(values, self.design.source.flips(groups.codes, studentiser.cells_each))
        statistic = StudentisedRatio(studentiser, predictors, studentiser.by_rows(variances))
        observed, permuted = evaluated(statistic, predictors.draws)
        scheme = Scheme.SIGNS if self.design.equal_var else Scheme.STUDENTISED_SIGNS
        outcome = judged([Move(scheme, groups.name)], predictors.draws, observed[0], permuted[:, 0])
        if not self.design.equal_var:
            return outcome
        f = self._f(comparison, studentiser.data, mean_squares)[0]
        return replace(outcome, f=f, null=outcome.null * ratio(f, outcome.f, 1))

    def _by_welch(self, data: SideData, groups: Array) -> Outcome:
        design = self.design.of_rows(data.individuals()[1])
        if np.bincount(groups).min() < 2:
            return Outcome(NoTest("a group of one has no spread of its own"))
        if design.blocks is not None and is_nested(design.blocks, groups):
            return Outcome(NoTest("the term is constant within the strata"))
        statistic = WelchStatistic(data, groups)
        draws = design.orders(groups, statistic.cells_each)
        observed, permuted = evaluated(statistic, draws)
        move = Move(Scheme.WELCH, self.side.name + design.words)
        return judged([move], draws, observed[0], permuted[:, 0])

    def _sharing_signs(
        self, comparison: UnitComparison, studentiser: Studentiser, piece: StratumPiece
    ) -> Grouping | NoTest:
        """`piece` is that of the term's first stratum."""
        units = Grouping(piece.units, self._stratum_name(piece.stratum))
        holders = None
        if piece.holder is not None:
            holders = Grouping(studentiser.units[piece.holder], self._stratum_name(piece.holder))
        design = self.design.of_rows(studentiser.row_of)
        is_mean = self.carries_mean(comparison.tested)
        return design.signs_of_units(units, holders, studentiser.units, is_mean)

    def _pieces(self, comparison: UnitComparison, studentiser: Studentiser) -> list[StratumPiece]:
        predictors = dense(self.side.basis.expand(comparison.moved))[studentiser.row_of]
        return pieces_of(predictors, studentiser.units, studentiser.weights)

    def _row_variances(
        self, pieces: list[StratumPiece], studentiser: Studentiser, mean_squares: Array
    ) -> Array:
        """Each row's own, averaged over the strata by their shares of the predictors."""
        weights = studentiser.weights
        variances = np.zeros(self.side.metric.size)
        for piece in pieces:
            share = np.sum(weights @ piece.values[piece.units] ** 2)
            by_row = studentiser.data.variances(self.error_strata.spaces[piece.stratum])
            variances += share * np.where(np.isnan(by_row), mean_squares[piece.stratum], by_row)
        return np.asarray(variances / np.sum(weights @ summed(pieces) ** 2))

    def _plain_groups(self, comparison: UnitComparison, data: SideData) -> Array | None:
        """Each individual's group, if the model is one factor and nothing else."""
        side = self.side
        weights, row_of = data.individuals()
        if side.error_terms or comparison.first_only or np.ptp(weights) > ROUNDING * weights.max():
            return None
        is_whole_model = comparison.tested.shape[1] == side.basis.rank - 1 and side.design.intercept
        if not is_whole_model or self.carries_mean(comparison.tested):
            return None
        groups = like_rows(side.vectors[row_of])
        return groups if groups.max() + 1 == side.basis.rank else None

    def _f(
        self, comparison: UnitComparison, data: SideData, mean_squares: Array
    ) -> tuple[float, float]:
        """F as in the table of sums of squares, and its error."""
        space = Subspace.of(comparison.tested)
        error = self.error_strata.hypothesis(space, comparison.homes[0]).error(mean_squares)
        part = data.part(space)
        mean_square = part.leading(1).sum() if comparison.first_only else part.ss / space.width
        return float(ratio(mean_square, error)), error

    def _stratum_name(self, stratum: int) -> str:
        errors = self.side.design.errors
        return f"whole {errors[stratum].name}" if stratum < len(errors) else self.side.name

    def _piece_name(self, piece: StratumPiece) -> str:
        name = self._stratum_name(piece.stratum)
        if piece.holder is None:
            return name
        return f"{name} within {self.side.design.errors[piece.holder].name}"


def _smoothed(variances: Array, predictors: Array, groups: Array) -> Array:
    """The variances as a line in each group's leverage. For two levels, these are their own."""
    sizes = np.sqrt(group_means(np.sum(predictors**2, axis=1, keepdims=True), groups))[groups]
    design = np.column_stack([np.ones(len(groups)), sizes / sizes.max()])
    fitted = design @ np.linalg.lstsq(design, variances, rcond=ALIASED)[0]
    # A line can dip below zero. Calibration: "Groups of 10 and 40, with a covariate".
    return np.asarray(np.maximum(fitted, variances.mean() / 10))
