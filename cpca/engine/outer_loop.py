"""Imputation, robust weights and monotone scaling: one outer loop around the analysis.

Each round analyses the data and forms the working model: the row design's fit, all that column
conditions hold, and `n` components of the residuals within the column design. The data or the
weights are then moved towards it. Nothing else in the engine knows that it is being iterated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from cpca.engine.coefficients import fitted_space
from cpca.engine.design import Units
from cpca.engine.external import ExternalAnalysis
from cpca.engine.imputation import has_own_means, imputed, shrunk, starting_values, unit_effects
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.iteration import History, Iteration
from cpca.engine.limits import Offer, check_offered, side_traits
from cpca.engine.monotone import MonotoneScaler
from cpca.engine.problem import MeasurementProblem, Problem
from cpca.engine.projection import project
from cpca.engine.robust import least_weights, robust_weights
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Diagonal
from cpca.linalg.progress import progress
from cpca.linalg.storage.choice import stored

Analyse: TypeAlias = Callable[[Problem], ExternalAnalysis]


def iterate(problem: Problem, analyse: Analyse, errors: tuple[Units, ...]) -> ExternalAnalysis:
    """The `errors` are no part of the problem, but a gap takes its units' effects."""
    assert isinstance(problem, MeasurementProblem) and problem.iteration is not None
    options = problem.iteration
    check_offered(Offer.ITERATION, problem.traits, "An imputed, robust or monotone fit")
    if options.robust or options.monotone:
        check_offered(
            Offer.REWEIGHTING, side_traits(problem.G, problem.K), "A robust or monotone fit"
        )
    loop = _Loop(problem, options, analyse, errors)
    if not loop.steps:  # imputation was allowed, and there is no gap
        return loop.analysis
    n = _components(loop.analysis, options.n, only_robust=loop.steps == ("robust weighting",))
    loop.settle_conditions()
    rounds = 0
    change = np.inf
    with progress(None, "iterations") as advance:
        while change >= options.tol and rounds < options.max_iter:
            rounds += 1
            change = loop.advance(n, rounds)
            advance(1)
    weights = loop.weights if options.robust else None
    converged = change < options.tol
    history = History(
        loop.steps, n, rounds, change, converged, loop.imputed_cells, weights, loop.scaler
    )
    return replace(loop.analysis, posed=problem, history=history)


class _Loop:
    """The values and the weights as they now stand, and their analysis."""

    def __init__(
        self,
        problem: MeasurementProblem,
        options: Iteration,
        analyse: Analyse,
        errors: tuple[Units, ...],
    ) -> None:
        self._errors = errors
        self.problem = problem
        self.options = options
        self._analyse = analyse
        given = problem.Z.toarray()
        self.missing = np.isnan(given)
        self.precisions = problem.row_weights()
        self.individuals = problem.repeats * (self.precisions > 0)
        self.imputed_cells = int(self.individuals @ self.missing.sum(axis=1))
        self.scaler = None
        common = options.monotone == "common"
        if options.monotone:
            weights = self.precisions * problem.repeats
            self.scaler = MonotoneScaler(given, weights, common, odd=common and problem.signed)
        used = (self.missing.any(), options.robust, options.monotone)
        names = ("imputation", "robust weighting", "monotone scaling")
        self.steps = tuple(name for name, on in zip(names, used, strict=True) if on)
        self.values = starting_values(given, self.individuals, problem.signed)
        self.weights = np.ones(len(given))
        self._floors = np.zeros(len(given))
        self.analysis = self._analysed(problem.strict)
        seen = ~self.missing & (self.individuals > 0)[:, None]
        self.own_means = has_own_means(self.analysis, seen, self.missing)

    def settle_conditions(self) -> None:
        """Fill the gaps with no components, which would chase what a condition puts into them."""
        has_conditions = self.analysis.rows.conditions or self.analysis.cols.fixed
        for _ in range(self.options.max_iter if has_conditions and self.missing.any() else 0):
            values = imputed(self.analysis, self.values, self.missing, self._fixed_part())
            if self._move_to(values) < self.options.tol:
                return

    def advance(self, n: int, number: int) -> float:
        """Round `number`, with `n` components. It returns the largest change."""
        analysis = self.analysis
        values = self.values
        rows = analysis.rows
        cols = analysis.cols
        data = analysis.preprocessed
        leading = internal_analysis(project(analysis, rows.residual, cols.default), n)
        U = leading.u
        d = leading.d
        V = leading.v
        change = self._reweigh((U * d) @ V.T, number) if self.options.robust else 0.0
        if self.scaler is not None or self.missing.any():
            fixed = self._fixed_part()
            if self.scaler is not None:
                target = data.unscaled(fixed + (U * d) @ V.T)
                values = self.scaler.update(values, target, self.weights, cols.metric, data.factors)
            if self.missing.any():
                fit = fixed + self._beyond_design(leading, n)
                values = imputed(analysis, values, self.missing, fit)
        return max(change, self._move_to(values))

    def _beyond_design(self, leading: GSVD, n: int) -> Array:
        """What the working model expects of the residuals: any units' effects, and components."""
        analysis = self.analysis.with_errors(self._errors)
        if self._errors:
            within = project(analysis, analysis.rows.residual, analysis.cols.default)
            leading = internal_analysis(within, n)
        expected = (leading.u * shrunk(analysis, leading.d, self.imputed_cells)) @ leading.v.T
        return np.asarray(expected + unit_effects(analysis, self.missing))

    def _move_to(self, values: Array) -> float:
        change = 0.0 if values is self.values else self._distance_to(values)
        self.values = values
        self.analysis = self._analysed(strict=False)
        return change

    def _analysed(self, strict: bool) -> ExternalAnalysis:
        problem = replace(self.problem, Z=stored(self.values), iteration=None, strict=strict)
        if self.options.robust:
            weights = self.precisions * np.maximum(self.weights, self._floors)
            rescale = problem.normalise or bool(np.all(self.precisions == 1))
            problem = replace(problem, K=Diagonal(len(weights), weights), normalise=rescale)
        return self._analyse(problem)

    def _fixed_part(self) -> Array:
        """The working model short of its components."""
        analysis = self.analysis
        rows = self.analysis.rows
        cols = self.analysis.cols
        across = cols.rest([]) if self.own_means else fitted_space(cols)
        fixed = project(analysis, rows.span(rows.everything), across).matrix()
        if cols.fixed:
            fixed += project(analysis, rows.residual, cols.span(cols.fixed)).matrix()
        return fixed

    def _reweigh(self, components: Array, number: int) -> float:
        """A row's distance is in units of its own precision, and free of the column conditions."""
        rows = self.analysis.rows
        cols = self.analysis.cols
        residual = project(self.analysis, rows.residual, cols.rest(cols.fixed)).matrix()
        errors = [residual]
        if components.any():
            errors.append(residual - components)
        typical = np.average(self.precisions, weights=self.individuals)
        roots = np.sqrt(np.where(self.precisions > 0, self.precisions, typical))
        distances = [roots * np.linalg.norm(cols.metric.whiten(e.T), axis=0) for e in errors]
        # Huber's weights converge from any start, and so give the bisquare a safe one.
        method = "huber" if number <= 5 else str(self.options.robust)
        weights = robust_weights(distances, self.individuals, method)
        self._floors = least_weights(distances[0], self.individuals)
        change = 1.0 if method != self.options.robust else np.abs(weights - self.weights).max()
        self.weights = weights if number < 30 else (weights + self.weights) / 2
        return float(change)

    def _distance_to(self, values: Array) -> float:
        """The largest step, in SDs of what the conditions leave of its own response."""
        analysis = self.analysis
        rows = self.analysis.rows
        cols = self.analysis.cols
        fixed = sorted({*rows.fixed, 0}) if rows.design.intercept else rows.fixed
        free = project(analysis, rows.rest(fixed), cols.rest(cols.fixed)).matrix()
        free = analysis.preprocessed.unscaled(free)
        spread = np.sqrt(np.average(free**2, axis=0, weights=self.individuals))
        step = np.abs(values - self.values).max(axis=0)
        rounding = 1e-13 * np.abs(values).max(axis=0)
        return float(np.max(ratio(step, spread, np.inf), where=step > rounding, initial=0))


def _components(analysis: ExternalAnalysis, wanted: int | None, only_robust: bool) -> int:
    rows = analysis.rows
    cols = analysis.cols
    within = cols.df(cols.default)
    free = cols.df(cols.rest(cols.fixed))
    most = within - 1 if within == free else within
    room = max(min(most, rows.df(rows.residual) - 1), 0)
    if wanted is None:
        return 0 if only_robust else min(2, room)
    if wanted > room:
        raise CPCAError(
            f"n={wanted} components would reproduce the data whatever they are. "
            f"Choose at most {room}."
        )
    return wanted
