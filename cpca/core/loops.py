"""Imputation, robust weights and monotone scaling: one outer loop around the engine.

Each round fits the engine and forms the working model: the row design's fit, plus `n` components
of what it leaves within the column design. The data or the weights are then moved towards it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from cpca.core import coefficients
from cpca.core.partition import Partition
from cpca.core.problem import Iteration, Problem
from cpca.core.side import Side
from cpca.core.updates import MonotoneScaler, gap_errors, robust_weights
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, check_in_memory, dense, ratio
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Subspace


@dataclass
class Loops:
    """What the iteration did. `problem` is the one first posed, which resampling starts from."""

    problem: Problem
    n: int = 0
    rounds: int = 0
    change: float = np.inf
    converged: bool = False
    imputed_cells: int = 0
    weights: Array | None = None
    scaler: MonotoneScaler | None = None
    steps: list[str] = field(default_factory=list)

    @property
    def reason(self) -> str:
        return " and ".join(self.steps) + " used the fit itself, which would flatter any test"


def solve(problem: Problem) -> Partition:
    options = problem.iteration
    if options is None:
        return Partition(problem)
    check_in_memory(problem.values, "Imputation, robust fitting or monotone scaling")
    if sparse.issparse(problem.values):
        raise CPCAError("Imputation, robust fitting and monotone scaling need dense responses.")
    if isinstance(problem.col_metric, str) and problem.col_metric == "residual":
        raise CPCAError(
            "col_metric='residual' makes all residual components equal, which leaves imputation, "
            "robust fitting and monotone scaling nothing to work on. Fit without it first, and "
            "then analyse that fit's responses or robust_weights."
        )
    return _Run(problem, options).finish()


def original_problem(partition: Partition) -> Problem:
    return partition.problem if partition.loops is None else partition.loops.problem


class _Run:
    def __init__(self, problem: Problem, options: Iteration) -> None:
        self.options, self.record = options, Loops(problem)
        self.values = np.array(dense(problem.values))
        self.missing = np.isnan(self.values)
        self.counts = np.ones(len(self.values)) if problem.counts is None else problem.counts
        self.precisions = problem.row_weights() if options.robust or options.monotone else None
        self.individuals = self.counts * (problem.row_metric.diagonal > 0)
        self.weights = np.ones(len(self.values))
        self.record.imputed_cells = int(self.individuals @ self.missing.sum(axis=1))
        if options.monotone:
            assert self.precisions is not None
            common = options.monotone == "common"
            self.record.scaler = MonotoneScaler(
                self.values, self.precisions * self.counts, common, odd=common and problem.signed
            )
        used = (self.missing.any(), options.robust, options.monotone)
        names = ("imputation", "robust weighting", "monotone scaling")
        self.record.steps = [name for name, on in zip(names, used, strict=True) if on]
        self._start()

    def finish(self) -> Partition:
        record, options = self.record, self.options
        partition = self._fit(strict=record.problem.strict)
        if not record.steps:
            return partition
        record.n = self._components(partition)
        own_means = self._columns_identified(partition)
        if self.missing.any() and (partition.rows.conditions or partition.cols.conditions):
            partition = self._fill_from_conditions(partition, own_means)
        while not record.converged and record.rounds < options.max_iter:
            record.rounds += 1
            record.change = self._update(partition, own_means)
            record.converged = record.change < options.tol
            partition = self._fit(strict=False)
        record.weights = self.weights if options.robust else None
        partition.loops = record
        return partition

    def _start(self) -> None:
        """A gap starts at its response's mean; if nobody gave it, at a tie or the grand mean."""
        seen = np.where(self.missing, 0, self.individuals[:, None])
        sums = np.sum(seen * np.nan_to_num(self.values), axis=0)
        overall = 0.0 if self.record.problem.signed else sums.sum() / seen.sum()
        means = ratio(sums, seen.sum(axis=0), overall)
        self.values[self.missing] = np.broadcast_to(means, seen.shape)[self.missing]

    def _fill_from_conditions(self, partition: Partition, own_means: bool) -> Partition:
        """Settle the gaps with no components, which would chase what a condition puts into them."""
        for _ in range(self.options.max_iter):
            values = self._imputed(partition, self.values, _fixed_part(partition, own_means))
            change = self._change(partition, values)
            self.values = values
            partition = self._fit(strict=False)
            if change < self.options.tol:
                break
        return partition

    def _fit(self, strict: bool) -> Partition:
        problem = replace(self.record.problem, values=self.values, iteration=None, strict=strict)
        if self.options.robust:
            assert self.precisions is not None
            # The floor keeps a group in the design even if all its rows are rejected.
            weights = self.precisions * np.maximum(self.weights, 1e-10)
            rescale = problem.normalise or bool(np.all(self.precisions == 1))
            problem = replace(
                problem, row_metric=Diagonal(len(weights), weights), normalise=rescale
            )
        return Partition(problem)

    def _components(self, partition: Partition) -> int:
        rows, cols = partition.rows, partition.cols
        within, free = cols.df(cols.select(None)), cols.df(_beyond_conditions(cols))
        room = max(min(within - (within == free), rows.df(rows.residual) - 1), 0)
        if self.options.n is None:
            return 0 if self.record.steps == ["robust weighting"] else min(2, room)
        if self.options.n > room:
            raise CPCAError(
                f"n={self.options.n} components would reproduce the data whatever they are. "
                f"Choose at most {room}."
            )
        return self.options.n

    def _columns_identified(self, partition: Partition) -> bool:
        """Whether each response was seen on enough rows to have its own regression on G."""
        basis, cols = partition.rows.vectors, partition.cols
        seen = ~self.missing & (self.individuals > 0)[:, None]
        unseen = [
            column
            for column in np.flatnonzero(self.missing.any(axis=0))
            if not seen[:, column].any()
            or np.linalg.matrix_rank(basis[seen[:, column]]) < basis.shape[1]
        ]
        names = listing(partition.problem.labels[unseen])
        if unseen and not cols.model:
            raise CPCAError(
                f"Cannot impute {names}: some group has no observed value of it. Leave it out, "
                "simplify the row design, or add a column design."
            )
        if unseen and not _is_determined(partition, seen):
            raise CPCAError(
                f"Cannot impute {names}: some group has no observed value of it, and the column "
                "design does not tie it to the other responses. Leave it out, or simplify a design."
            )
        return not unseen

    def _update(self, partition: Partition, own_means: bool) -> float:
        rows, cols = partition.rows, partition.cols
        leading = partition.cell(rows.residual, cols.select(None)).decompose(self.record.n)
        u, v, scaler = leading.u, leading.v, self.record.scaler
        change = self._reweigh(partition, (u * leading.d) @ v.T) if self.options.robust else 0.0
        if scaler is None and not self.missing.any():
            return change
        fixed, values = _fixed_part(partition, own_means), self.values
        if scaler is not None:
            target = coefficients.in_data_units(partition, fixed + (u * leading.d) @ v.T)
            values = scaler.update(
                values, target, self.weights, cols.metric, partition.prepared.factors
            )
        if self.missing.any():
            shrunk = fixed + (u * self._shrunk(partition, leading.d)) @ v.T
            values = self._imputed(partition, values, shrunk)
        change = max(change, self._change(partition, values))
        self.values = values
        return change

    def _reweigh(self, partition: Partition, components: Array) -> float:
        """A row's distance is in units of its own precision, and free of the column conditions."""
        assert self.precisions is not None
        rows, cols = partition.rows, partition.cols
        residual = partition.cell(rows.residual, _beyond_conditions(cols)).matrix()
        residuals = [residual] + [residual - components] * bool(components.any())
        typical = np.average(self.precisions, weights=self.individuals)
        roots = np.sqrt(np.where(self.precisions > 0, self.precisions, typical))
        distances = [roots * np.linalg.norm(cols.metric.whiten(e.T), axis=0) for e in residuals]
        # Huber's weights converge from any start, and so give the bisquare a safe one.
        method = "huber" if self.record.rounds <= 5 else str(self.options.robust)
        weights = robust_weights(distances, self.individuals, method)
        change = 1.0 if method != self.options.robust else np.abs(weights - self.weights).max()
        self.weights = weights if self.record.rounds < 30 else (weights + self.weights) / 2
        return float(change)

    def _imputed(self, partition: Partition, values: Array, fit: Array) -> Array:
        factors = 1.0 if partition.prepared.factors is None else partition.prepared.factors
        metrics = partition.rows.metric, partition.cols.metric
        errors = gap_errors(values * factors - fit, self.missing, *metrics)
        return np.where(self.missing, (fit + errors) / factors, values)

    def _change(self, partition: Partition, values: Array) -> float:
        """The largest step, in SDs of what the conditions leave of its own response."""
        rows, cols = partition.rows, partition.cols
        fixed = sorted({*rows.centre, *rows.conditions, *[0] * rows.design.intercept})
        free = partition.cell(rows.rest(fixed), _beyond_conditions(cols)).matrix()
        free = coefficients.in_data_units(partition, free)
        spread = np.sqrt(np.average(free**2, axis=0, weights=self.individuals))
        step = np.abs(values - self.values).max(axis=0)
        rounding = 1e-13 * np.abs(values).max(axis=0)
        return float(np.max(ratio(step, spread, np.inf), where=step > rounding, initial=0))

    def _shrunk(self, partition: Partition, d: Array) -> Array:
        """Take the noise out of each singular value, or the components would chase the gaps."""
        rows, cols = partition.rows, partition.cols
        residual = partition.cell(rows.residual, _beyond_conditions(cols))
        height, width = rows.df(rows.residual), cols.df(cols.select(None))
        free = residual.df - self.record.imputed_cells - len(d) * (height + width - len(d))
        noise = max(residual.ss - float(d @ d), 0) / max(free, 1)
        return np.maximum(d - noise * max(height, width) / d, 0)


def _beyond_conditions(cols: Side) -> Subspace:
    return cols.rest(cols.centre + cols.conditions)


def _fixed_part(partition: Partition, own_means: bool) -> Array:
    """The working model short of its components: G's fit, and all that column conditions hold."""
    rows, cols = partition.rows, partition.cols
    across = cols.rest([]) if own_means else coefficients.fitted_space(cols)
    fixed = partition.cell(rows.span(rows.everything), across).matrix()
    if cols.conditions:
        fixed += partition.cell(rows.residual, cols.span(cols.centre + cols.conditions)).matrix()
    return fixed


def _is_determined(partition: Partition, seen: Array) -> bool:
    """Whether the observed cells fix M in G M H'."""
    rows, cols = partition.rows.vectors, partition.cols.vectors
    if partition.cols.design.constraints is not None or rows.shape[1] * cols.shape[1] > 2000:
        return True
    rows, cols = (np.linalg.qr(vectors)[0] for vectors in (rows, cols))
    if not rows.shape[1]:
        rows = np.full((len(rows), 1), len(rows) ** -0.5)
    gram = sum(
        np.kron(rows[own].T @ rows[own], np.outer(h, h))
        for own, h in zip(seen.T, cols, strict=True)
    )
    return bool(np.linalg.eigvalsh(gram)[0] > 1e-12)
