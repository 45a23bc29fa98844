"""Least squares for responses with gaps, each on the rows where it was observed.

The design is complete, so every response has an exact fit, and all are solved together. Only the
design's cross-product differs among them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.problem import Problem
from cpca.engine.scaling import divisors
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, check_fits, ratio
from cpca.linalg.metrics import Diagonal
from cpca.linalg.storage.choice import stored

_LOST = 1e-9  # of a column's sum of squares, which is 1 on all the rows
_MOST_INFLATION = 1e5  # of the sum of the coefficients' variances, which are 1 on all the rows


@dataclass(frozen=True)
class Observed:
    """The responses about their means, with 0 for a gap."""

    y: Array
    seen: Array  # 1 or 0
    means: Array
    masses: Array  # of all the individuals in each row
    repeats: Array

    @classmethod
    def of(cls, values: Array, masses: Array, repeats: Array) -> Observed:
        is_seen = ~np.isnan(values)
        seen = is_seen.astype(float)
        y = np.where(is_seen, values, 0)
        means = np.zeros(y.shape[1])
        for _ in range(2):  # the second takes out the rounding of a large mean
            more = ratio(masses @ y, masses @ seen, 0)
            y -= more * seen
            means += more
        y[:, masses @ y**2 <= (1e-14 * means) ** 2 * masses.sum()] = 0
        return cls(y, seen, means, masses, np.where(masses > 0, repeats, 0))

    @cached_property
    def counts(self) -> Array:
        return np.asarray(self.repeats @ self.seen)

    @property
    def deviations(self) -> Array:
        """Each one's SD on its own rows. A constant response has 1."""
        variances = ratio(self.masses @ self.y**2, self.masses @ self.seen, 0)
        variances *= ratio(self.counts, self.counts - 1, 0)
        return np.where(variances > 0, np.sqrt(variances), 1)

    def times(self, factors: Array) -> Observed:
        return replace(self, y=self.y * factors, means=self.means * factors)

    def of_responses(self, chosen: Array) -> Observed:
        return replace(
            self, y=self.y[:, chosen], seen=self.seen[:, chosen], means=self.means[chosen]
        )


class OwnFits:
    """Of some columns that are orthonormal on all the rows, taken in their order."""

    def __init__(self, observed: Observed, columns: Array, has_mean: bool) -> None:
        """`has_mean` says that the first column is constant, and so fits the responses' means."""
        size, width = columns.shape
        check_fits(
            (size + 3.0 * observed.y.shape[1]) * width**2,
            "A fit for each response",
            "Use fewer terms, or missing='drop'.",
        )
        self.observed = observed
        self.columns = columns
        self._has_mean = has_mean
        self.y = observed.y if has_mean else observed.y + observed.means * observed.seen
        weighted = columns * observed.masses[:, None]
        if len(observed.means) < width:  # the columns' products would outnumber the responses'
            self.gram = np.array([(weighted.T * seen) @ columns for seen in observed.seen.T])
        else:
            products = (weighted[:, :, None] * columns[:, None]).reshape(size, -1)
            self.gram = (observed.seen.T @ products).reshape(len(observed.means), width, width)
        self.turn = _orthonormalising(self.gram)
        self._sums = self.y.T @ weighted
        # Responses by columns: each one's coordinate on what it adds, and whether it adds anything.
        self.effects = np.einsum("pij,pi->pj", self.turn, self._sums)
        self.is_kept = np.einsum("pii->pi", self.turn) > 0

    def residuals(self, count: int) -> Array:
        """Of the first columns, with 0 for a gap."""
        fitted = np.einsum("pij,pj->ip", self.turn[:, :, :count], self.effects[:, :count])
        return np.asarray((self.y - self.columns @ fitted) * self.observed.seen)

    @cached_property
    def is_well_determined(self) -> Array:
        """Whether a response's gaps leave so much of every column that no order would lose one."""
        inflation = np.einsum("pij,pij->p", self.turn, self.turn)
        return np.asarray(self.is_kept.all(axis=1) & (inflation < _MOST_INFLATION))

    def added_last(self, tested: Array, omitted: Array) -> Array:
        """For each response, what some axes add to all but them and the `omitted` ones.

        That is what holding their coefficients at zero takes away, so nothing is fitted again. The
        axes are in the coordinates of `effects`, and hold for the well determined responses.
        """
        held = np.hstack([omitted, tested]).T @ self.turn
        return np.asarray(np.linalg.qr(held.transpose(0, 2, 1))[0][:, :, omitted.shape[1] :])

    def own_columns(self, start: int, chosen: Array | slice) -> Array:
        """What those from `start` on add for some responses, as rows by responses by columns."""
        added = np.tensordot(self.columns, self.turn[chosen, :, start:], (1, 1))
        return np.asarray(added * self.observed.seen[:, chosen, None])

    @cached_property
    def df_resid(self) -> Array:
        return np.asarray(self.observed.counts - self.is_kept.sum(axis=1))

    @cached_property
    def rss(self) -> Array:
        rss = self.observed.masses @ self.residuals(self.columns.shape[1]) ** 2
        return np.where(rss > 1e-26 * np.sum(self.effects**2, axis=1), rss, 0)

    @cached_property
    def mean_squares(self) -> Array:
        return np.asarray(ratio(self.rss, self.df_resid))

    @cached_property
    def coefficients(self) -> Array:
        """Columns by responses. What the gaps leave open is filled so that the fit varies least."""
        coefficients = np.einsum("pij,pj->pi", self.turn, self.effects)
        is_open = ~self.is_kept.all(axis=1) & (self.observed.counts > 0)
        penalty = _LOST * np.diag(np.arange(self.columns.shape[1]) >= self._has_mean)
        solved = np.linalg.solve(self.gram[is_open] + penalty, self._sums[is_open, :, None])
        coefficients[is_open] = solved[:, :, 0]
        if self._has_mean:
            coefficients[:, 0] += self.observed.means / self.columns[0, 0]
        return np.asarray(coefficients.T)

    def spread(self, combinations: Array, chosen: Array | slice = slice(None)) -> Array:
        """For each column of weights on the coefficients and each response, its variance over σ².

        It is NaN where the response's gaps leave that combination open.
        """
        read = combinations.T @ self.turn[chosen]
        reached = read @ self.turn[chosen].transpose(0, 2, 1) @ self.gram[chosen]
        missed = np.linalg.norm(reached - combinations.T, axis=2)
        is_known = missed <= 1e-6 * np.linalg.norm(combinations, axis=0)
        return np.where(is_known, np.sum(read**2, axis=2), np.nan).T

    def leverages(self, chosen: Array | slice = slice(None)) -> Array:
        """Rows by responses, for a row of unit weight."""
        F = self.columns
        turns = self.turn[chosen]
        if 0 < len(turns) < F.shape[1]:
            return np.column_stack([np.sum((F @ turn) ** 2, axis=1) for turn in turns])
        products = (F[:, :, None] * F[:, None]).reshape(len(F), -1)
        inverses = (turns @ turns.transpose(0, 2, 1)).reshape(len(turns), -1)
        return np.asarray(products @ inverses.T)

    def completed(self) -> Array:
        """Complete data that have these fits, and residuals that show how well they are known.

        A residual counts for the gaps that are like its row, by the ratio of its leverage among the
        response's own rows to that among all. In one factor that is a group's size over the number
        seen in it, as in weighting by the inverse of the chance of being seen.
        """
        F = self.columns
        errors = self.residuals(F.shape[1])
        errors *= ratio(self.leverages(), np.sum(F**2, axis=1)[:, None], 1)
        errors += F @ (self.coefficients - (F.T * self.observed.masses) @ errors)
        return errors


def own_fits(problem: Problem) -> OwnFits:
    """Of the whole row design, in the responses' own units."""
    masses = problem.row_weights() * problem.repeats
    masses = masses * (problem.weight_in_all() / masses.sum())
    rows = Side(problem.G, Diagonal(len(masses), masses), "rows", problem.nobs, False)
    observed = Observed.of(problem.Z.toarray(), masses, problem.repeats)
    return OwnFits(observed, rows.vectors, problem.G.intercept)


def analyse_own_rows(
    problem: Problem, fits: OwnFits, analyse: Callable[[Problem], ExternalAnalysis]
) -> ExternalAnalysis:
    """The analysis of the completed data, which has the fits' coefficients and components."""
    completed = replace(problem, Z=stored(fits.completed()), scale=False)
    analysis = analyse(completed)
    if problem.scale:
        factors = 1 / divisors(fits.observed.deviations, problem.scale)
        data = replace(analysis.preprocessed, factors=factors)
        scaled = replace(completed, scale=problem.scale)
        analysis = ExternalAnalysis.of(scaled, data, analysis.cols.metric)
    return replace(analysis, posed=problem)


def _orthonormalising(gram: Array) -> Array:
    """Upper triangles T with T'GT = I, and a column of zeros for one that adds nothing."""
    turn = np.zeros(gram.shape)
    for k in range(gram.shape[1]):
        earlier = turn[:, :k, :k]
        along = np.einsum("pij,pi->pj", earlier, gram[:, :k, k])
        left = gram[:, k, k] - np.sum(along**2, axis=1)
        scale = np.where(left > _LOST, 1 / np.sqrt(np.maximum(left, _LOST)), 0)
        turn[:, :k, k] = -np.einsum("pij,pj->pi", earlier, along) * scale[:, None]
        turn[:, k, k] = scale
    return turn
