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

from cpca.engine.error_strata import ErrorStrata
from cpca.inference.draws import BATCH_CELLS
from cpca.inference.permutation.comparisons import UnitComparison
from cpca.inference.permutation.rearrangements import Draws
from cpca.inference.permutation.statistics.base import Statistic
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, Matrix, dense, ratio, side_by_side
from cpca.linalg.basis import complement, orthonormal_basis
from cpca.linalg.groups import group_means, is_nested, membership, numbered
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import NEGLIGIBLE

_LINES_TOGETHER = 48  # lines of one product with the data, enough to keep BLAS busy
_CELLS_TOGETHER = 2**23  # the most numbers that those lines may hold, 64 MB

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
    """For each of the `chosen` responses. A draw without a statistic is left out."""

    studentiser: Studentiser
    predictors: MovedPredictors
    variances: Array  # the variance components of those responses
    chosen: Array

    def observed(self) -> Array:
        return np.asarray(self._of(self.predictors.observed[:, None])[0])

    def permuted(self, batch: tuple[Array, ...]) -> Array:
        return self._of(self.predictors.move(batch))

    def _of(self, moved: Array) -> Array:
        return self.studentiser.by_response(moved, self.variances, self.chosen)


class Studentiser:
    """Stacks of predictors are (individuals, draws, columns)."""

    def __init__(
        self, data: SideData, error_strata: ErrorStrata, comparison: UnitComparison
    ) -> None:
        """The tested axes are free of the Error() terms above them, and so is every move."""
        side = data.side
        tested = comparison.tested
        self.data = data
        self.weights, self.row_of = data.individuals()
        self.units = [numbered(units.codes[self.row_of]) for units in side.design.errors]
        self._above = self.units[: comparison.above]
        self._first_only = comparison.first_only
        model = side.span(side.everything, side.error_terms[: comparison.above]).axes
        self._others = dense(side.basis.expand(model @ complement(model.T @ tested)))[self.row_of]
        self._removed = self._others
        self._precisions: Array | None = None
        self._left = sum(error_strata.spaces[comparison.above :], Subspace.of(tested))
        # A product of very few lines would spend its time reading the data, so draws share it.
        width = tested.shape[1]
        wanted = max(_LINES_TOGETHER // width, 1)
        together = min(wanted, _CELLS_TOGETHER // (width * data.cells_each))
        self.cells_each = min(4 * width * data.cells_each, BATCH_CELLS // max(together, 1))

    def ratios(self, moved: Array, expected: Expectation) -> Array:
        """NaN for a draw that falls, in some direction, within the rest of the model."""
        axes, is_regular = self._axes(moved)
        squares = self._forms(axes)
        if self._first_only:
            ss = np.linalg.eigvalsh(squares)[:, -1] * moved.shape[2]
        else:
            ss = np.trace(squares, axis1=1, axis2=2)
        return np.where(is_regular, ss / np.where(is_regular, expected(axes), 1), np.nan)

    def by_response(self, moved: Array, variances: Array, chosen: Array) -> Array:
        axes, is_regular = self._axes(moved)
        fit = self._read(axes.reshape(len(axes), -1)).reshape(*axes.shape[1:], -1)
        ss = np.sum(fit[is_regular] ** 2, axis=1)[:, chosen]
        return np.asarray(ss / (self._coefficients(axes)[is_regular] @ variances))

    def weigh_strata(self, predictors: Array, sums: Array, dfs: Array) -> None:
        """Count each stratum on its own scale, so that subjects' differences swamp nothing.

        It holds for every later statistic, so call it before the observed one is taken.
        `sums` and `dfs` are the errors'. With the predictors' own, no permutation changes them.
        """
        pieces = self._swept(self._axes(predictors[:, None])[0][:, 0])
        fitted_ss = np.array([np.trace(self._forms(piece[:, None])[0]) for piece in pieces])
        fitted_df = np.array([np.sum(self.weights @ piece**2) for piece in pieces])
        self._precisions = np.sqrt(ratio(dfs + fitted_df, sums + fitted_ss, 0))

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
        """From each row's own variance."""
        return lambda axes: (self.weights * variances[self.row_of]) @ np.sum(axes**2, axis=2)

    @cached_property
    def _forms(self) -> Callable[[Array], Array]:
        return self.data.forms(self._left, self.row_of, self.weights)

    @cached_property
    def _read(self) -> Callable[[Array], Array]:
        return self.data.reader(self._left, self.row_of, self.weights)

    def _swept(self, x: Array) -> list[Array]:
        """Its piece in each stratum."""
        pieces = []
        for codes in self.units:
            pieces.append(group_means(x, codes, self.weights)[codes])
            x = x - pieces[-1]
        return [*pieces, x]

    def _axes(self, moved: Array) -> tuple[Array, Array]:
        """Each draw's orthonormal axes, and whether it has all of them."""
        size = len(moved)
        flat = self._freed(moved.reshape(size, -1))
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
        if self._precisions is not None:
            pieces = self._swept(axes.reshape(size, -1))
            axes = np.tensordot(self._precisions, pieces, 1).reshape(moved.shape)
        return axes, squares[:, 0] > NEGLIGIBLE

    def _coefficients(self, axes: Array) -> Array:
        """For each draw, those of the variance components in its expected sum of squares."""
        flat = axes.reshape(len(axes), -1)
        # The axes sum to zero in the units above, unless the strata were weighted.
        skipped = len(self._above) if self._precisions is None else 0
        shares = [np.zeros(axes.shape[1])] * skipped
        for summing in self._unit_sums[skipped:]:
            totals = (summing @ flat).reshape(-1, *axes.shape[1:])
            shares.append(np.sum(totals**2, axis=(0, 2)))
        of_residual = (self.weights @ flat**2).reshape(axes.shape[1:]).sum(axis=1)
        return np.column_stack([*shares, of_residual])

    @cached_property
    def _unit_sums(self) -> list[Matrix]:
        return [membership(codes, self.weights).T.tocsr() for codes in self.units]

    def _freed(self, x: Array) -> Array:
        x = x - self._removed @ ((self._others * self.weights[:, None]).T @ x)
        # A move within the units, of rows that weigh the same, is free of them already.
        rounding = 1e-14 * np.sqrt(self.weights.max())
        above = self._unit_sums[: len(self._above)]
        if any(np.abs(summing @ x).max() > rounding for summing in above):
            x -= self._unit_effects(x)
        return x

    @cached_property
    def _unit_effects(self) -> Callable[[Array], Array]:
        finest = self._above[-1]
        if all(is_nested(finest, codes) for codes in self._above):
            return lambda x: group_means(x, finest, self.weights)[finest]
        metric = Diagonal(len(self.weights), self.weights)
        basis = orthonormal_basis(side_by_side(list(map(membership, self._above))), metric, False)
        return lambda x: basis.expand(basis.read(metric.apply(x)))


def as_f(ratios: Array, observed: Array | float, df: int, error_df: int) -> Array:
    """Ratios to the observed error, as F: what a move takes from the term, it adds to the error."""
    return np.asarray(ratio(ratios * error_df, error_df + df * (observed - ratios), np.inf))
