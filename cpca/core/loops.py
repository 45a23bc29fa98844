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
from cpca.core.updates import MonotoneScaler, robust_weights
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, check_in_memory, dense, ratio
from cpca.linalg.metrics import Diagonal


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
        self.base = problem.row_weights() if options.robust or options.monotone else None
        self.weights = np.ones(len(self.values))
        self.record.imputed_cells = int(self.counts @ self.missing.sum(axis=1))
        if options.monotone:
            assert self.base is not None
            common = options.monotone == "common"
            self.record.scaler = MonotoneScaler(self.values, self.base * self.counts, common)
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
        while not record.converged and record.rounds < options.max_iter:
            record.rounds += 1
            record.change = self._update(partition, own_means)
            record.converged = record.change < options.tol
            partition = self._fit(strict=False)
        record.weights = self.weights if options.robust else None
        partition.loops = record
        return partition

    def _start(self) -> None:
        seen = ~self.missing
        sums = np.where(seen, self.values, 0).sum(axis=0)
        means = ratio(sums, seen.sum(axis=0), sums.sum() / seen.sum())
        self.values[self.missing] = np.broadcast_to(means, seen.shape)[self.missing]

    def _fit(self, strict: bool) -> Partition:
        problem = replace(self.record.problem, values=self.values, iteration=None, strict=strict)
        if self.options.robust:
            assert self.base is not None
            # The floor keeps a group in the design even if all its rows are rejected.
            metric = Diagonal(len(self.base), self.base * np.maximum(self.weights, 1e-10))
            rescale = problem.normalise or bool(np.all(self.base == 1))
            problem = replace(problem, row_metric=metric, normalise=rescale)
        return Partition(problem)

    def _components(self, partition: Partition) -> int:
        rows, cols = partition.rows, partition.cols
        room = cols.df(coefficients.fitted_space(cols)) - (cols.design.bare or not cols.outer_df)
        room = max(min(room, rows.df(rows.residual) - 1), 0)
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
        if not self.missing.any():
            return True
        basis = partition.rows.vectors
        unseen = [
            column
            for column in np.flatnonzero(self.missing.any(axis=0))
            if self.missing[:, column].all()
            or np.linalg.matrix_rank(basis[~self.missing[:, column]]) < basis.shape[1]
        ]
        if unseen and partition.cols.design.bare:
            raise CPCAError(
                f"Cannot impute {listing(partition.problem.labels[unseen])}: some group has no "
                "observed value of it. Leave it out, simplify the row design, or "
                "add a column design."
            )
        return not unseen

    def _update(self, partition: Partition, own_means: bool) -> float:
        rows, cols = partition.rows, partition.cols
        within = coefficients.fitted_space(cols)
        mean = partition.cell(rows.span(rows.everything), cols.rest([]) if own_means else within)
        leading = partition.cell(rows.residual, within).decompose(self.record.n)
        fit, u, v = mean.matrix(), leading.u, leading.v
        change = 0.0
        if self.options.robust:
            residual = partition.cell(rows.residual, cols.rest([])).matrix()
            distances = [residual] + [residual - (u * leading.d) @ v.T] * bool(len(leading.d))
            lengths = [np.linalg.norm(cols.metric.whiten(e.T), axis=0) for e in distances]
            # Huber's weights converge from any start, and so give the bisquare a safe one.
            method = "huber" if self.record.rounds <= 5 else self.options.robust
            weights = robust_weights(lengths, self.counts * (np.asarray(self.base) > 0), method)
            change = 1.0 if method != self.options.robust else np.abs(weights - self.weights).max()
            self.weights = weights if self.record.rounds < 30 else (weights + self.weights) / 2
        if self.record.scaler is None and not self.missing.any():
            return float(change)
        values = self.values.copy()
        if self.record.scaler is not None:
            target = coefficients.in_data_units(partition, fit + (u * leading.d) @ v.T)
            self.record.scaler.update(values, target, self.weights)
        if self.missing.any():
            shrunk = fit + (u * self._shrunk(partition, leading.d)) @ v.T
            values[self.missing] = coefficients.in_data_units(partition, shrunk)[self.missing]
        spread = np.sqrt(np.mean(np.var(values, axis=0))) or 1.0
        change = max(change, float(np.abs(values - self.values).max() / spread))
        self.values = values
        return float(change)

    def _shrunk(self, partition: Partition, d: Array) -> Array:
        """Take the noise out of each singular value, or the components would chase the gaps."""
        rows, cols = partition.rows, partition.cols
        residual = partition.cell(rows.residual, cols.rest([]))
        height, width = rows.df(rows.residual), cols.df(coefficients.fitted_space(cols))
        free = residual.df - self.record.imputed_cells - len(d) * (height + width - len(d))
        noise = max(residual.ss - float(d @ d), 0) / max(free, 1)
        return np.maximum(d - noise * max(height, width) / d, 0)
