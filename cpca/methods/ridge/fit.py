"""A ridge fit on arrays, with what its tables need to know of the designs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cpca.engine.coefficients import fitted_space
from cpca.engine.design import Design
from cpca.engine.design_weights import coefficients_for, new_basis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import analyse
from cpca.engine.problem import Problem
from cpca.engine.projection import project
from cpca.engine.ridge import Penalised, RidgeRows, Smoother
from cpca.errors import CPCAError
from cpca.formula.intake.new_rows import NewRows
from cpca.inference.side_data import shortened
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.progress import progress
from cpca.methods.multiblock.blocks import RowBlocks, VariableBlock


class Predictors:
    """Standardised, and in no more columns than there are rows."""

    def __init__(self, values: Array, masses: Array, units: Array) -> None:
        """`units` is what each column is divided by, or NaN for its own SD."""
        self.means = masses @ values / masses.sum()
        self.values = values - self.means
        squares = np.einsum("i,ij,ij->j", masses, self.values, self.values)
        deviations = np.sqrt(squares / masses.sum())
        varies = deviations > 1e-13 * np.abs(self.means)
        self.factors = ratio(1, np.where(np.isnan(units), deviations, units) * varies, 0)
        self.values *= self.factors
        self.short = self.values
        self._whole = None
        if values.shape[1] > len(values):
            self._whole = Penalised(self.values)
            self.short = self._whole.u * np.sqrt(self._whole.squares)

    def slopes(self, on_short: Array) -> Array:
        """In the predictors' own units."""
        weights = on_short if self._whole is None else self._whole.on_columns(on_short)
        return np.asarray(weights * self.factors[:, None])

    def times(self, x: Array, on_short: Array) -> Array:
        """New rows, centred, times the slopes."""
        rank, responses = on_short.shape
        if self._whole is not None and responses > rank:  # no matrix of predictors by responses
            return np.asarray((x - self.means) @ self.slopes(np.eye(rank)) @ on_short)
        return np.asarray((x - self.means) @ self.slopes(on_short))


@dataclass(frozen=True)
class RidgeProblem:
    blocks: RowBlocks
    problem: Problem  # of the intercept and the conditions alone
    design: Design  # all of the row design, unless the predictors are a plain block
    units: Array  # see `Predictors`
    penalty: float | None  # None until cross-validation has chosen it


class RidgeFit:
    def __init__(self, asked: RidgeProblem) -> None:
        blocks = asked.blocks
        self.asked = asked
        self.blocks = blocks
        self.base: ExternalAnalysis = analyse(asked.problem)
        self.predictors = Predictors(
            blocks.blocks[0].values, blocks.weights * blocks.counts, asked.units
        )
        clusters = (
            np.unique(blocks.errors[0].codes, return_inverse=True)[1] if blocks.errors else None
        )
        self.rows = RidgeRows(
            self.predictors.short, self.base.rows.vectors, blocks.weights, blocks.counts, clusters
        )
        self.smoother: Smoother = self.rows.smoother()
        if not len(self.smoother.penalised.squares):
            raise CPCAError("The predictors are constant, or follow from the conditions.")
        self.penalty = asked.penalty if asked.penalty is not None else self._best_penalty()

    def _best_penalty(self) -> float:
        path = self.smoother.penalised.path()
        return float(path[np.argmin(self.errors_along_path[:-1])])

    @cached_property
    def free_responses(self) -> Array:
        """As analysed, less what the free columns explain."""
        return project(self.base, self.base.rows.unexplained, self.base.cols.rest([])).matrix()

    @cached_property
    def part(self) -> Array:
        """The same, within the column design."""
        return self.base.cols.project(self.base.cols.default, self.free_responses.T).T

    @cached_property
    def y(self) -> Array:
        """That part whitened on the column side, in no more columns than it needs."""
        return shortened(self.base.cols.metric.whiten(self.part.T).T)

    @cached_property
    def errors_along_path(self) -> Array:
        """The last is that without any predictor."""
        path = self.smoother.penalised.path()
        penalties = np.append(path, 1e20 * path[-1])
        return self.smoother.errors_along(self.smoother.whitened(self.y), penalties)

    @cached_property
    def rsquared_cv(self) -> float:
        errors = np.zeros(2)
        folds = self.rows.folds(self.y)
        with progress(len(folds), "folds") as advance:
            for test in folds:
                train = self.rows.counts - test
                errors += self.rows.held_out_errors(self.y, train, test, self.asked.penalty, None)
                advance(1)
        return float(1 - ratio(errors[1], errors[0]))

    def short_slopes(self, responses: Array) -> Array:
        return self.smoother.penalised.slopes(self.penalty, self.smoother.whitened(responses))

    def free_x(self, on_short: Array) -> Array:
        """Some combinations of the predictors, less what the free columns explain."""
        rows = self.base.rows
        return rows.project(rows.unexplained, self.rows.x @ on_short)

    def rule(self, on_short: Array, of_responses: bool) -> Rule:
        """For these slopes. `of_responses` adds what the free columns explain of the responses."""
        rows = self.base.rows
        coordinates = -rows.basis.read(rows.metric.apply(self.rows.x @ on_short))
        if of_responses:
            cols = self.base.cols
            coordinates += cols.project(fitted_space(cols), self.base.data.inner.T).T
        return Rule(self, on_short, coordinates, self.rows.x @ on_short)

    @cached_property
    def all_slopes(self) -> Array:
        cols = self.base.cols
        return self.short_slopes(cols.project(fitted_space(cols), self.free_responses.T).T)

    def short_blocks(self) -> RowBlocks:
        """For a test, of which only the cross-products count."""
        conditions = self.blocks.blocks[0].conditions
        blocks = [VariableBlock(values, conditions, None) for values in (self.rows.x, self.y)]
        return replace(self.blocks, blocks=blocks)


@dataclass(frozen=True)
class Rule:
    """A linear function of the predictors and the free columns."""

    fit: RidgeFit
    on_short: Array  # the slopes on the short predictors
    coordinates: Array  # on the free columns' basis, for predictors at their means
    by_predictors: Array  # on the fit's own rows

    def values(self, new: NewRows | None = None) -> Array:
        rows = self.fit.base.rows
        if new is None:
            return np.asarray(self.by_predictors + rows.vectors @ self.coordinates)
        block = self.fit.blocks.blocks[0]
        design = new.one_design(0)
        x = design[:, list(block.columns)] if block.source is None else new.responses(block.source)
        free = new_basis(rows, design[:, : len(block.conditions.names)])
        return np.asarray(self.fit.predictors.times(x, self.on_short) + free @ self.coordinates)

    def coefficients(self) -> Array:
        """Of the free columns, and then of the predictors."""
        rows = self.fit.base.rows
        coordinates = self.coordinates.copy()
        slopes = self.fit.predictors.slopes(self.on_short)
        coordinates[0] -= rows.basis.root_weight * self.fit.predictors.means @ slopes
        return np.vstack([coefficients_for(rows, coordinates), slopes])
