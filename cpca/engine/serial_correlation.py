"""The serial correlation of the rows, estimated for a row metric (T&H, section 2.3).

The lag-one correlation of residuals is biased low, and the more so the larger the design.
Restricted maximum likelihood allows for that. Each response has its own variance, so that units do
not matter, and their likelihoods are added as if they were independent.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cpca.engine.limits import Offer, check_offered, side_traits
from cpca.engine.problem import Problem
from cpca.engine.scaling import divisors
from cpca.engine.side import Side
from cpca.errors import CPCAError, warn
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.metrics import Autoregressive, Diagonal, Metric
from cpca.linalg.tolerances import EXACT_FIT

P = TypeVar("P", bound=Problem)
_BOUND = 0.999


def with_estimated_rho(problem: P) -> P:
    K = problem.K
    if not isinstance(K, Autoregressive) or K.rho is not None:
        return problem
    what = "serial() without rho"
    check_offered(Offer.ROWS_IN_MEMORY, problem.traits, what)
    check_offered(Offer.TERM_BY_TERM, side_traits(problem.G, K), what)
    plain, residuals = _residuals(problem)
    if plain.outer_df < 2 or not K.steps.any() or not residuals.size:
        raise CPCAError(f"{what} needs series of several rows that leave some residual variation.")

    from scipy.optimize import minimize_scalar

    def deviance(rho: float) -> float:
        metric = Autoregressive(K.steps, rho)
        side = Side(problem.G, metric, "rows", metric.size, False)
        squares = np.sum(metric.whiten(side.project(side.residual, residuals)) ** 2, axis=0)
        information = 2 * np.log(np.abs(np.diag(side.basis.centred[:, side.basis.kept]))).sum()
        return float(plain.outer_df * np.log(squares).mean() - metric.log_determinant + information)

    grid = np.array([-_BOUND, -0.8, -0.4, 0, 0.4, 0.8, _BOUND])  # there may be several minima
    best = 1 + int(np.argmin([deviance(rho) for rho in grid[1:-1]]))
    rough = minimize_scalar(deviance, bounds=grid[[best - 1, best + 1]], options={"xatol": 1e-6}).x
    rho = _polished(deviance, float(rough))
    if abs(rho) > 0.98:
        warn(
            f"rho is estimated as {rho:.3f}, so the series may not be stationary, and tests may "
            "mislead. Fit its trend, or give serial() the groups that are separate series."
        )
    return replace(problem, K=Autoregressive(K.steps, rho))


def _polished(deviance: Callable[[float], float], rho: float, step: float = 1e-4) -> float:
    """Rounding hides a minimum's last digits from a search, but not from a parabola through it."""
    if abs(rho) > _BOUND - 2 * step:
        return rho
    below, at, above = (deviance(rho + k * step) for k in (-1, 0, 1))
    bend = below - 2 * at + above
    return (
        rho + float(np.clip(step * (below - above) / (2 * bend), -step, step)) if bend > 0 else rho
    )


def _residuals(problem: Problem) -> tuple[Side, Array]:
    """Of least squares, less the column conditions, for the responses that count and vary."""
    check_fits(
        math.prod(problem.Z.shape), "serial() without rho", "Estimate it on fewer responses."
    )
    values = problem.Z.toarray()
    size, width = problem.Z.shape
    if np.isnan(values).any():
        raise CPCAError(
            "Imputed cells follow their neighbours, so rho cannot be estimated with them. "
            "Estimate it with missing='drop', and pass that fit's rho to serial()."
        )
    rows = Side(problem.G, Diagonal(size), "rows", size, False)
    if problem.G.intercept:
        values = values - values[0]
    if problem.scale:
        deviations = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
        values = values / divisors(deviations, problem.scale)
    L: Metric = Diagonal(width) if isinstance(problem.L, str) else problem.L
    cols = Side(problem.H, L, "cols", L.rank, False)
    residuals = cols.project(cols.rest(cols.fixed), rows.project(rows.residual, values).T).T
    varies = np.linalg.norm(residuals, axis=0) > EXACT_FIT * np.linalg.norm(values, axis=0)
    return rows, residuals[:, varies & (L.diagonal > 0)]
