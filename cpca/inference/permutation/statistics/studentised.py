"""A term's sum of squares over what it would be by chance, for any move of its predictors.

The responses stay where they are. The predictors are moved, freed again of the rest of the model,
and made orthonormal. Their sum of squares is then divided by its own expectation, which keeps the
ratio's distribution nearly the same when the rows or the units differ in variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpca.engine.design import Units
from cpca.engine.error_strata import ErrorStrata
from cpca.engine.limits import Trait
from cpca.inference.draws import BATCH_CELLS
from cpca.inference.individuals import Individuals
from cpca.inference.permutation.comparisons import UnitComparison
from cpca.inference.permutation.rearrangements import Draws
from cpca.inference.permutation.statistics.base import Statistic
from cpca.inference.permutation.statistics.flipped_scores import FlippedScores, Freeing
from cpca.inference.side_data import SideData, shortened
from cpca.linalg.arrays import Array, Matrix, ratio
from cpca.linalg.basis import complement, extend
from cpca.linalg.groups import group_means, is_nested, membership
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import NEGLIGIBLE

_LINES_TOGETHER = 48  # lines of one product with the data, enough to keep BLAS busy
_CELLS_TOGETHER = 2**23  # the most numbers that those lines may hold, 64 MB
_FEWEST_ROWS = 6  # in a unit; with fewer, its sums are hardly less work than its rows
_CONFOUNDED = 1e-5  # what crossed units leave of an axis that lies between them, with rounding

Expectation = Callable[[Array], Array]  # of a stack of axes, their expected sum of squares


class MovedPredictors(NamedTuple):
    observed: Array  # individuals by columns
    draws: Draws[tuple[Array, ...]]  # a batch has orders or signs for each piece that moves
    move: Callable[[tuple[Array, ...]], Array]  # from a batch to a stack of predictors


@dataclass(frozen=True)
class StudentisedRatio(Statistic[tuple[Array, ...]]):
    """Over all the responses together."""

    studentiser: Studentiser
    predictors: MovedPredictors
    expected: Expectation

    def observed(self) -> Array:
        return self.studentiser.ratios(self.predictors.observed[:, None], self.expected)

    def permuted(self, batch: tuple[Array, ...]) -> Array:
        return self.studentiser.ratios(self.predictors.move(batch), self.expected)[:, None]


@dataclass(frozen=True)
class RatioByResponse(Statistic[tuple[Array, ...]]):
    """For each of the `chosen` responses."""

    studentiser: Studentiser
    predictors: MovedPredictors
    expected: Expectation  # with a column for each of them
    chosen: Array

    def observed(self) -> Array:
        return np.asarray(self._of(self.predictors.observed[:, None])[0])

    def permuted(self, batch: tuple[Array, ...]) -> Array:
        return self._of(self.predictors.move(batch))

    def _of(self, moved: Array) -> Array:
        return self.studentiser.by_response(moved, self.expected, self.chosen)


@dataclass(frozen=True)
class MeanOfStrata(Statistic[tuple[Array, ...]]):
    """For each of the `chosen` responses, the mean F of the pieces in several strata.

    Each is against the error that its move would leave, so a large effect in a stratum of few df
    counts for all that it is.
    """

    studentiser: Studentiser
    predictors: MovedPredictors
    expected: Expectation
    chosen: Array
    error_dfs: Array

    def observed(self) -> Array:
        return np.asarray(self._of(self.predictors.observed[:, None])[0])

    def permuted(self, batch: tuple[Array, ...]) -> Array:
        return self._of(self.predictors.move(batch))

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        return self.studentiser.by_stratum(
            self.predictors.observed[:, None], self.expected, self.chosen
        )

    def _of(self, moved: Array) -> Array:
        ratios, dfs = self.studentiser.by_stratum(moved, self.expected, self.chosen)
        own_ratios, own_dfs = self._own
        error_dfs = self.error_dfs[:, None, None]
        left = error_dfs + own_dfs * own_ratios - dfs * ratios
        f = ratios * ratio(error_dfs, np.maximum(left, NEGLIGIBLE * error_dfs), 0)
        return np.asarray(np.sum(dfs * f, axis=0) / dfs.sum(axis=0))


class Studentiser:
    """Stacks of predictors are (individuals, draws, columns)."""

    def __init__(
        self,
        data: SideData,
        error_strata: ErrorStrata,
        comparison: UnitComparison,
        individuals: Individuals,
    ) -> None:
        """The tested axes are free of the Error() terms above them, and so is every move."""
        tested = comparison.tested
        self.data = data
        self.individuals = individuals
        self.weights = individuals.weights
        self.row_of = individuals.row_of
        self.units = individuals.units
        self._first_only = comparison.first_only
        self._tested = self.at_individuals(tested)
        model = error_strata.model_space(comparison.above).axes
        self._others = self.at_individuals(model @ complement(model.T @ tested))
        self._above = list(range(comparison.above))
        self.frees_crossed_units = False
        self.is_confounded = False  # the term lies between the units of crossed Error() terms
        self._take_out_crossed_units(comparison)
        self._removed = self._others
        self._precisions: Array | None = None
        errors = error_strata.spaces[comparison.above :]
        if individuals.sizes.max() > 1:  # no move of whole cells meets the residual
            errors = errors[:-1]
        self._left = sum(errors, Subspace.of(tested))
        # A product of very few lines would spend its time reading the data, so draws share it.
        width = tested.shape[1]
        wanted = max(_LINES_TOGETHER // width, 1)
        cells_each = data.cells_each
        if individuals.sizes.max() > 1:
            cells_each = max(len(self.weights), data.most_dimensions)
        together = min(wanted, _CELLS_TOGETHER // (width * cells_each))
        self.cells_each = min(4 * width * cells_each, BATCH_CELLS // max(together, 1))

    def at_individuals(self, axes: Array) -> Array:
        return self.data.side.vectors_at(axes, self.row_of)

    def _take_out_crossed_units(self, comparison: UnitComparison) -> None:
        """Subjects who saw different items are alike only once the items' effects are out.

        So the order in which crossed Error() terms are written does not matter, unless the term
        lies between the units of both.
        """
        units = self.units
        later = range(comparison.homes[-1] + 1, len(units))
        crossing = [
            j for j in later if not any(is_nested(units[j], u) for u in units[: later.start])
        ]
        if not crossing or len(comparison.homes) > 1:
            return
        effects = self.individuals.unit_effects([*self._above, *crossing])
        root = np.sqrt(self.weights)[:, None]
        columns = np.hstack([self._others, self._tested])
        left = (columns - effects(columns)) * root
        axes, adds_one = extend(left[:, :0], left, np.full(left.shape[1], _CONFOUNDED))
        count = self._others.shape[1]
        self.is_confounded = not adds_one[count:].all()
        if not self.is_confounded:
            self.frees_crossed_units = True
            self._above += crossing
            self._others = axes[:, : adds_one[:count].sum()] / root

    def ratios(self, moved: Array, expected: Expectation) -> Array:
        """NaN for a draw that falls, in some direction, within the rest of the model."""
        axes, is_regular = self._axes(moved)
        if self._precisions is not None:
            pieces = self._swept(axes.reshape(len(axes), -1))
            axes = np.tensordot(self._precisions, pieces, 1).reshape(moved.shape)
        squares = self._forms(axes)
        if self._first_only:
            ss = np.linalg.eigvalsh(squares)[:, -1] * moved.shape[2]
        else:
            ss = np.trace(squares, axis1=1, axis2=2)
        return np.where(is_regular, ss / np.where(is_regular, expected(axes), 1), np.nan)

    def by_response(self, moved: Array, expected: Expectation, chosen: Array) -> Array:
        """A draw without a statistic is left out."""
        axes, is_regular = self._axes(moved)
        axes = axes[:, is_regular]
        flat = axes.reshape(len(axes), -1)
        if self._precisions is None:
            fit = self._read(flat)[:, chosen]
            by_chance = expected(axes)
        else:
            pairs = list(zip(self._precisions[:, chosen], self._swept(flat), strict=True))
            fit = np.sum([p * self._read(piece)[:, chosen] for p, piece in pairs], axis=0)
            shares = [p**2 * expected(piece.reshape(axes.shape)) for p, piece in pairs]
            by_chance = np.sum(shares, axis=0)
        ss = np.sum(fit.reshape(*axes.shape[1:], chosen.sum()) ** 2, axis=1)
        return np.asarray(ratio(ss, by_chance, 0))

    def by_stratum(self, moved: Array, expected: Expectation, chosen: Array) -> tuple[Array, Array]:
        """The ratios of each stratum's piece, and its df, as strata by draws by responses."""
        axes, is_regular = self._axes(moved)
        axes = axes[:, is_regular]
        ratios = []
        dfs = []
        for piece in self._swept(axes.reshape(len(axes), -1)):
            fit = self._read(piece)[:, chosen].reshape(*axes.shape[1:], chosen.sum())
            ratios.append(ratio(np.sum(fit**2, axis=1), expected(piece.reshape(axes.shape)), 0))
            dfs.append((self.weights @ piece**2).reshape(axes.shape[1:]).sum(axis=1, keepdims=True))
        return np.array(ratios), np.array(dfs)

    def tied_share(self, moved: Array) -> float:
        """How many of these draws are the observed predictors only because they were freed."""
        axes, is_regular = self._axes(moved)
        weighted = self._tested * self.weights[:, None]
        width = moved.shape[2]
        cosines = np.sum(np.tensordot(weighted, axes, (0, 0)) ** 2, axis=(0, 2)) / width
        kept = np.sum(np.tensordot(weighted, moved, (0, 0)) ** 2, axis=(0, 2)) / width
        return float(np.mean(is_regular & (cosines > 0.99) & (kept < 0.9)))

    def weigh_strata(self, predictors: Array, sums: Array, dfs: Array) -> None:
        """Count each stratum on its own scale, so that subjects' differences swamp nothing.

        It holds for every later statistic, so call it before the observed one is taken.
        `sums` and `dfs` are the errors'. With the predictors' own, no permutation changes them.
        Each response gets its own scales if `sums` has a column for it.
        """
        pieces = self._swept(self._axes(predictors[:, None])[0][:, 0])
        dfs = dfs + [np.sum(self.weights @ piece**2) for piece in pieces]
        if sums.ndim == 1:
            fitted = [np.trace(self._forms(piece[:, None])[0]) for piece in pieces]
        else:
            fitted = [np.sum(self._read(piece) ** 2, axis=0) for piece in pieces]
        self._precisions = np.sqrt(ratio(dfs, (sums + fitted).T, 0).T)

    def weigh_others(self, variances: Array) -> None:
        """Fit the rest of the model by generalised least squares, given each individual's variance.

        Otherwise it takes in part of a noisy group's chance effect, which the flips then lack.
        It holds for every later statistic, so call it before the observed one is taken.
        """
        precise = self._others / variances[:, None]
        self._removed = precise @ np.linalg.inv((self._others * self.weights[:, None]).T @ precise)

    def by_components(self, variances: Array) -> Expectation:
        """From each Error() term's variance, and last the residual's."""
        return lambda axes: self._coefficients(axes) @ variances

    def by_rows(self, variances: Array) -> Expectation:
        """From each individual's own variance."""
        return lambda axes: np.sum(axes**2, axis=2).T * self.weights @ variances

    def flipped_scores(self, x: Array, groups: Array, variances: Array) -> FlippedScores | None:
        """The quicker form of `ratios` under flips of these groups, where there is one."""
        has_few_rows = len(groups) < _FEWEST_ROWS * (groups.max() + 1)
        if has_few_rows or self._first_only or self._precisions is not None:
            return None
        # A flip must leave x free of the units above, as it does if those lie within the groups.
        if not all(is_nested(self.units[j], groups) for j in self._above):
            return None
        if (
            Trait.DISTANCES in self.data.analysis.traits
            or self.data.analysis.problem.Z.avoids_copies
        ):
            return None
        values = self.data.values(self._left)
        assert isinstance(values, np.ndarray)
        freeing = Freeing(self.weights, self._others, self._removed)
        values = shortened(values)[self.row_of]
        return FlippedScores(x, groups, freeing, values, variances)

    def free_of_units(self, x: Array) -> Array:
        # A move within the units, of rows that weigh the same, is free of them already.
        rounding = 1e-14 * np.sqrt(self.weights.max())
        if any(np.abs(self._unit_sums[j] @ x).max(initial=0) > rounding for j in self._above):
            return x - self._unit_effects(x)
        return x

    @cached_property
    def _forms(self) -> Callable[[Array], Array]:
        return self.data.forms(self._left, self.row_of, self.weights)

    @cached_property
    def _read(self) -> Callable[[Array], Array]:
        return self.data.reader(self._left, self.row_of, self.weights)

    def _swept(self, x: Array) -> list[Array]:
        """Its piece in each stratum."""
        pieces = []
        for units in self.individuals.errors:
            pieces.append(unit_fit(x, units, self.weights))
            x = x - pieces[-1]
        return [*pieces, x]

    def _axes(self, moved: Array) -> tuple[Array, Array]:
        """Each draw's orthonormal axes, and whether it has all of them."""
        flat = moved.reshape(len(moved), -1)
        flat = flat - self._removed @ ((self._others * self.weights[:, None]).T @ flat)
        flat = self.free_of_units(flat)
        axes = np.empty(moved.shape)
        if moved.shape[2] == 1:
            squares = (self.weights @ flat**2)[:, None]
            np.divide(flat, np.sqrt(np.maximum(squares.T, NEGLIGIBLE)), out=axes[:, :, 0])
        else:
            free = flat.reshape(moved.shape).transpose(1, 0, 2)
            weighted = (flat * self.weights[:, None]).reshape(moved.shape).transpose(1, 0, 2)
            squares, turn = np.linalg.eigh(free.transpose(0, 2, 1) @ weighted)
            turn /= np.sqrt(np.maximum(squares, NEGLIGIBLE))[:, None]
            np.matmul(free, turn, out=axes.transpose(1, 0, 2))
        return axes, squares[:, 0] > NEGLIGIBLE

    def _coefficients(self, axes: Array) -> Array:
        """For each draw, those of the variance components in its expected sum of squares."""
        flat = axes.reshape(len(axes), -1)
        shares = np.zeros((axes.shape[1], len(self.units) + 1))
        for j, summing in enumerate(self._unit_sums):
            # The axes sum to zero in the units above, unless the strata were weighted.
            if j not in self._above or self._precisions is not None:
                totals = (summing @ flat).reshape(summing.shape[0], *axes.shape[1:])
                shares[:, j] = np.sum(totals**2, axis=(0, 2))
        shares[:, -1] = (self.weights @ flat**2).reshape(axes.shape[1:]).sum(axis=1)
        return shares

    @cached_property
    def _unit_sums(self) -> list[Matrix]:
        errors = self.individuals.errors
        return [membership(one.codes, self.weights * one.values).T.tocsr() for one in errors]

    @cached_property
    def _unit_effects(self) -> Callable[[Array], Array]:
        return self.individuals.unit_effects(self._above)


def unit_fit(x: Array, units: Units, weights: Array) -> Array:
    """Each unit's mean of x; or where the units have slopes, its line about that mean."""
    codes = units.codes
    if units.slopes is None:
        return np.asarray(group_means(x, codes, weights)[codes])
    t = units.slopes[:, None] - group_means(units.slopes[:, None], codes, weights)[codes]
    slopes = ratio(group_means(t * x, codes, weights), group_means(t**2, codes, weights), 0)
    return np.asarray(t * slopes[codes])


def as_f(ratios: Array, observed: Array | float, df: int, error_df: int) -> Array:
    """Ratios to the observed error, as F: what a move takes from the term, it adds to the error."""
    return np.asarray(ratio(ratios * error_df, error_df + df * (observed - ratios), np.inf))
