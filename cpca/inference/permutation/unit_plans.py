"""How a term under Error() is moved, and what is computed of each move.

`whole_units.py` lists the schemes. The tests of all the responses together and of each response
take the same plans, so they never disagree on what may move.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from cpca.engine.error_strata import ErrorStrata, StratumHypothesis
from cpca.inference.diagnostics.rough_tests import checked_data
from cpca.inference.diagnostics.unequal_spread import Finding, SpreadCheck
from cpca.inference.diagnostics.varying_effects import VaryingEffects
from cpca.inference.individuals import Individuals
from cpca.inference.permutation.comparisons import UnitComparison
from cpca.inference.permutation.design import Grouping, PermutationDesign, weights_follow
from cpca.inference.permutation.outcome import Doubts, Move, NoTest, Scheme
from cpca.inference.permutation.rearrangements import Draws, together
from cpca.inference.permutation.statistics.base import Statistic, Widened, null_means
from cpca.inference.permutation.statistics.refitted import RefittedRatio
from cpca.inference.permutation.statistics.studentised import (
    Expectation,
    MeanOfStrata,
    MovedPredictors,
    RatioByResponse,
    StudentisedRatio,
    Studentiser,
)
from cpca.inference.permutation.unit_moves import (
    StratumPiece,
    flipped,
    pieces_of,
    reordered,
    summed,
)
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import complement, span
from cpca.linalg.groups import crossed, group_means, is_nested, of_groups
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED

# The share of the draws that may tie with the observed one before the stratum is refitted. Ties are
# looked for up to so many error df. Calibration: the designs "three groups of two pairs", which has
# them, and "split plot", which has not.
_MOST_TIES = 0.002
_FEW_DF = 40
# From these on, flipping whole subjects is as powerful as reordering their cells, and far quicker.
# It assumes less. Calibration: "very many subjects" is above, and the other designs are below.
_MANY_SUBJECTS = 50
_MANY_CELLS = 1000


class Plan(NamedTuple):
    move: Move
    statistic: Statistic[tuple[Array, ...]]
    new_draws: Callable[[], Draws[tuple[Array, ...]]]  # the same ones at each call
    reorders: bool = False
    frees_crossed_units: bool = False  # so that its statistic is not the F of the table

    @property
    def null_means(self) -> Array:
        return null_means(self.statistic, self.new_draws())


Mover = Callable[[list[StratumPiece]], MovedPredictors | NoTest]


@dataclass(frozen=True)
class Planner:
    design: PermutationDesign
    data: SideData
    error_strata: ErrorStrata
    mean_squares: Array  # of the strata; for tests by response, with a column for each
    chosen: Array | None = None  # the responses that get a test of their own
    _known: dict[int, Array] = field(default_factory=dict, init=False)

    def plan(self, comparison: UnitComparison, is_mean: bool) -> Plan | NoTest:
        studentiser = self._studentiser(comparison)
        pieces = pieces_of(studentiser.at_individuals(comparison.moved), studentiser.individuals)
        design = self.design.of_rows(studentiser.row_of)
        errors = [Grouping(codes, self._name(j)) for j, codes in enumerate(studentiser.units)]
        units = Grouping(pieces[0].units, self._name(pieces[0].stratum))
        groupings = design.signs_of_units(units, errors, is_mean)
        if not is_mean and self._can_reorder(comparison):
            if isinstance(groupings, NoTest) or self._are_alike(comparison, studentiser, pieces):
                return self._by_reordering(comparison, studentiser, pieces)
        if isinstance(groupings, NoTest):
            return groupings
        if len(groupings) == 1:
            return self._by_signs(comparison, pieces, groupings[0], studentiser)
        return self._by_crossed_signs(comparison, pieces, groupings)

    def _are_alike(
        self, comparison: UnitComparison, studentiser: Studentiser, pieces: list[StratumPiece]
    ) -> bool:
        """Whether the units that would change places are exchangeable, as far as the design shows.

        They are not if their weight in all follows the term: their size, precision or depth. With
        very many subjects in several strata, nothing is gained by taking them to be.
        """
        piece = pieces[0]
        if not studentiser.units or len(comparison.homes) > 1 or self.design.blocks is not None:
            return True
        if studentiser.is_confounded:
            return False
        if piece.holder is not None and _has_many_subjects(studentiser.individuals):
            return False
        holders = None
        if piece.holder is not None:
            holders = of_groups(studentiser.units[piece.holder], piece.units)
        masses = np.bincount(piece.units, studentiser.weights)
        return not weights_follow(piece.values, masses, holders)

    def _by_crossed_signs(
        self, comparison: UnitComparison, pieces: list[StratumPiece], groupings: list[Grouping]
    ) -> Plan:
        """The units among which the effect varies most are flipped, and the others' variance added.

        The whole variance is the sum of those of the groupings, less that of their cells, which
        each of them holds (Cameron, Gelbach and Miller 2011).
        """
        cells = Grouping(crossed(*(groups.codes for groups in groupings)), "")
        # Each plan changes how its studentiser frees the predictors, and so needs its own.
        *plans, of_cells = (
            self._by_signs(comparison, pieces, groups, self._studentiser(comparison), refits=False)
            for groups in [*groupings, cells]
        )
        means = np.array([plan.null_means for plan in plans])
        beyond = np.maximum(means - of_cells.null_means, 0)
        main = int(np.argmax(ratio(means, means.sum(axis=0), 0).sum(axis=1)))
        factors = 1 + ratio(beyond.sum(axis=0) - beyond[main], means[main], 0)
        others = " and ".join(plan.move.what for k, plan in enumerate(plans) if k != main)
        plan = plans[main]
        move = Move(plan.move.scheme, f"{plan.move.what}, widened for {others}")
        return plan._replace(move=move, statistic=Widened(plan.statistic, factors))

    def doubts(
        self,
        plan: Plan,
        hypothesis: StratumHypothesis,
        spread: SpreadCheck,
        finding: Finding | None,
    ) -> Doubts:
        """What the data say against the exchangeability that a plan may rest on."""
        if not plan.reorders:
            return Doubts()
        error = 1.0 if self.chosen is not None else hypothesis.error(self.mean_squares)
        varying = ""
        if self.data.side.error_terms and checked_data(self.data.analysis) is not None:
            varying = self._varying_effects.among(hypothesis)
        return Doubts(spread.is_harmful(hypothesis.space.axes, error, finding), varying)

    @cached_property
    def _varying_effects(self) -> VaryingEffects:
        return VaryingEffects(self.data, self.error_strata)

    def _can_reorder(self, comparison: UnitComparison) -> bool:
        errors = self.data.side.design.errors
        homes = comparison.homes
        if not self.design.equal_var or any(
            errors[j].slopes is not None for j in homes if errors[j:]
        ):
            return False
        return self.design.clusters is None or homes == (0,)

    def _by_reordering(
        self, comparison: UnitComparison, studentiser: Studentiser, pieces: list[StratumPiece]
    ) -> Plan | NoTest:
        design = replace(self.design.of_rows(studentiser.row_of), clusters=None)
        mover = partial(
            reordered, units=studentiser.units, design=design, cells_each=studentiser.cells_each
        )
        predictors = mover(pieces)
        if isinstance(predictors, NoTest):
            return predictors
        if pieces[-1].stratum < len(studentiser.units):  # only single rows make a series
            design = replace(design, times=None)
        what = " and ".join(map(self._piece_name, pieces)) + design.words
        if self._has_ties(comparison, studentiser, pieces, mover):
            return self._refitted(comparison, studentiser, mover, what)._replace(reorders=True)
        dfs = self.error_strata.dfs
        mean_squares = self._of_chosen(self.mean_squares)
        expected = studentiser.by_components(self.error_strata.variances(mean_squares))
        if len(comparison.homes) > 1 and self.chosen is not None:
            statistic = MeanOfStrata(studentiser, predictors, expected, self.chosen, dfs)
            return Plan(Move(Scheme.PREDICTORS, what), statistic, partial(_draws, mover, pieces))
        if len(comparison.homes) > 1:
            studentiser.weigh_strata(predictors.observed, self.mean_squares * dfs, dfs)
        plan = self._plan(Move(Scheme.PREDICTORS, what), studentiser, mover, pieces, expected)
        return plan._replace(reorders=True, frees_crossed_units=studentiser.frees_crossed_units)

    def _by_signs(
        self,
        comparison: UnitComparison,
        pieces: list[StratumPiece],
        groups: Grouping,
        studentiser: Studentiser,
        refits: bool = True,
    ) -> Plan:
        def mover(pieces: list[StratumPiece]) -> MovedPredictors:
            signs = self.design.source.flips(groups.codes, studentiser.cells_each)
            return flipped(summed(pieces), signs)

        if refits and self._has_ties(comparison, studentiser, pieces, mover):
            return self._refitted(comparison, studentiser, mover, f"signs of {groups.name}")
        predictors = mover(pieces)
        variances = self._own_variances(comparison, pieces, studentiser)
        pooled = variances
        if self.chosen is not None:
            pooled = ratio(variances, variances.mean(axis=0), 1).mean(axis=1)
        sizes = studentiser.individuals.sizes
        studentiser.weigh_others(_smoothed(pooled, predictors.observed, groups.codes, sizes))
        dfs = self.error_strata.dfs
        if len(comparison.homes) > 1:
            studentiser.weigh_strata(predictors.observed, (self.mean_squares.T * dfs).T, dfs)
        scheme = Scheme.SIGNS if self.design.equal_var else Scheme.STUDENTISED_SIGNS
        if self.chosen is None:
            scores = studentiser.flipped_scores(predictors.observed, groups.codes, variances)
            if scores is not None:
                signs = partial(self.design.source.flips, np.arange(groups.size), scores.cells_each)
                return Plan(Move(scheme, groups.name), scores, lambda: together([signs()]))
        expected = studentiser.by_rows(variances)
        return self._plan(Move(scheme, groups.name), studentiser, mover, pieces, expected)

    def _plan(
        self,
        move: Move,
        studentiser: Studentiser,
        mover: Mover,
        pieces: list[StratumPiece],
        expected: Expectation,
    ) -> Plan:
        predictors = _moved(mover, pieces)
        draws = partial(_draws, mover, pieces)
        if self.chosen is None:
            return Plan(move, StudentisedRatio(studentiser, predictors, expected), draws)
        return Plan(move, RatioByResponse(studentiser, predictors, expected, self.chosen), draws)

    def _has_ties(
        self,
        comparison: UnitComparison,
        studentiser: Studentiser,
        pieces: list[StratumPiece],
        mover: Mover,
    ) -> bool:
        home = comparison.homes[0]
        if not studentiser.units or len(pieces) > 1 or comparison.first_only:
            return False
        if pieces[0].stratum != home or self.error_strata.dfs[home] > _FEW_DF:
            return False
        predictors = _moved(mover, pieces)
        first = islice(predictors.draws.batches, 1)
        return any(studentiser.tied_share(predictors.move(batch)) > _MOST_TIES for batch in first)

    def _refitted(
        self, comparison: UnitComparison, studentiser: Studentiser, mover: Mover, what: str
    ) -> Plan:
        home = comparison.homes[0]
        tested = comparison.tested
        model = self.error_strata.model_space(comparison.above).axes
        later = model @ complement(span(model.T @ np.hstack([comparison.reduced, tested])))
        before, after = (self._in_stratum(axes, home) for axes in (comparison.reduced, later))
        columns = studentiser.at_individuals(np.hstack([before, comparison.moved, after]))
        pieces = [one for one in pieces_of(columns, studentiser.individuals) if one.stratum == home]
        predictors = _moved(mover, pieces)
        left = Subspace.of(np.hstack([tested, after])) + self.error_strata.spaces[home]
        squares, totals = self._squares(left, studentiser)
        places = slice(before.shape[1], before.shape[1] + tested.shape[1])
        statistic = RefittedRatio(
            predictors, places, studentiser.weights, studentiser.free_of_units, squares, totals
        )
        return Plan(Move(Scheme.REFITTED, what), statistic, partial(_draws, mover, pieces))

    def _in_stratum(self, axes: Array, stratum: int) -> Array:
        """Those combinations that lie mostly in it. All are free of the strata above."""
        side = self.data.side
        if stratum == len(side.error_terms):
            return axes
        own = side.span([side.error_terms[stratum]], side.error_terms[:stratum]).read(axes)
        shares, turn = np.linalg.eigh(own.T @ own)
        return np.asarray(axes @ turn[:, shares > 0.5])

    def _squares(
        self, space: Subspace, studentiser: Studentiser
    ) -> tuple[Callable[[Array], Array], Array]:
        """A part's sums of squares along a stack of axes, and in all."""
        part = self.data.part(space)
        if self.chosen is None:
            forms = self.data.forms(space, studentiser.row_of, studentiser.weights)
            return lambda axes: np.einsum("dkk->dk", forms(axes))[:, :, None], np.array([part.ss])
        read = self.data.reader(space, studentiser.row_of, studentiser.weights)

        def squares(axes: Array) -> Array:
            fit = read(axes.reshape(len(axes), -1))[:, self.chosen]
            return np.asarray(fit.reshape(*axes.shape[1:], -1) ** 2)

        return squares, part.squared_lengths(self.data.other)[self.chosen]

    def _own_variances(
        self, comparison: UnitComparison, pieces: list[StratumPiece], studentiser: Studentiser
    ) -> Array:
        """Each individual's own, averaged over the strata by their shares of the predictors."""
        weights = studentiser.weights
        errors = self.data.side.design.errors
        slopes = [j for j in comparison.homes if errors[j:] and errors[j].slopes is not None]
        variances = []
        shares = []
        for piece in pieces:
            # A slope is no mean of any units, so its piece is found among the later ones.
            stratum = max((j for j in slopes if j < piece.stratum), default=piece.stratum)
            if piece.stratum in comparison.homes:
                stratum = piece.stratum
            by_row = self._row_variances(stratum)[studentiser.row_of]
            variances.append(np.where(np.isnan(by_row), self.mean_squares[stratum], by_row))
            shares.append(np.sum(weights @ piece.values[piece.units] ** 2))
        whole = np.sum(weights @ summed(pieces) ** 2)
        return self._of_chosen(np.tensordot(shares, variances, 1) / whole)

    def _row_variances(self, stratum: int) -> Array:
        if stratum not in self._known:
            data = self.data
            estimate = data.variances if self.chosen is None else data.variances_by_response
            self._known[stratum] = estimate(self.error_strata.spaces[stratum])
        return self._known[stratum]

    def _of_chosen(self, values: Array) -> Array:
        return values if self.chosen is None else values[:, self.chosen]

    def _studentiser(self, comparison: UnitComparison) -> Studentiser:
        moves_rows = comparison.homes[-1] == len(self._individuals.errors)
        individuals = self._individuals if moves_rows else self._cells
        return Studentiser(self.data, self.error_strata, comparison, individuals)

    @cached_property
    def _individuals(self) -> Individuals:
        return Individuals.of(self.data)

    @cached_property
    def _cells(self) -> Individuals:
        return self._individuals.in_cells(self.data, self.design.blocks)

    def _name(self, stratum: int) -> str:
        errors = self.data.side.design.errors
        return f"whole {errors[stratum].name}" if stratum < len(errors) else self.data.side.name

    def _piece_name(self, piece: StratumPiece) -> str:
        name = self._name(piece.stratum)
        if piece.holder is None:
            return name
        return f"{name} within {self.data.side.design.errors[piece.holder].name}"


def _has_many_subjects(individuals: Individuals) -> bool:
    units = individuals.units
    if len(units) < 2 or not all(is_nested(codes, units[0]) for codes in units):
        return False
    return bool(units[0].max() + 1 >= _MANY_SUBJECTS and len(units[0]) >= _MANY_CELLS)


def _draws(mover: Mover, pieces: list[StratumPiece]) -> Draws[tuple[Array, ...]]:
    return _moved(mover, pieces).draws


def _moved(mover: Mover, pieces: list[StratumPiece]) -> MovedPredictors:
    """For pieces that are known to move."""
    predictors = mover(pieces)
    assert not isinstance(predictors, NoTest)
    return predictors


def _smoothed(variances: Array, predictors: Array, groups: Array, sizes: Array) -> Array:
    """The variances as a line in each group's leverage. For two levels, these are their own."""
    squares = np.sum(predictors**2, axis=1, keepdims=True)
    leverages = np.sqrt(group_means(squares, groups, sizes))[groups]
    design = np.column_stack([np.ones(len(groups)), leverages / leverages.max()])
    root = np.sqrt(sizes)
    fitted = design @ np.linalg.lstsq(design * root[:, None], variances * root, rcond=ALIASED)[0]
    # A line can dip below zero. Calibration: "Groups of 10 and 40, with a covariate".
    return np.asarray(np.maximum(fitted, np.average(variances, weights=sizes) / 10))
