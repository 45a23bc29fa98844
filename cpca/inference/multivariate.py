"""The four classical multivariate tests, with the F approximations that R uses."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np
from scipy.special import fdtrc

from cpca.arguments import TestType
from cpca.engine.anova_lines import Line, is_tested, lines
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import analyse
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.projection import project
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.linalg.arrays import Array, is_constant, squared_norm
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Cell

STATISTICS = ("Wilks", "Pillai", "Lawley-Hotelling", "Roy")


class Criterion(NamedTuple):
    value: float
    f: float
    df_num: float
    df_denom: float
    p: float


def criteria(roots: Array, p: int, q: int, error_df: int) -> dict[str, Criterion]:
    """From the eigenvalues of H E^-1, for p variables and q hypothesis df."""
    if p == 0 or q == 0 or error_df < p:
        return dict.fromkeys(STATISTICS, Criterion(*[np.nan] * 5))
    s, m, n = min(p, q), (abs(p - q) - 1) / 2, (error_df - p - 1) / 2
    log_wilks, pillai = -np.log1p(roots).sum(), np.sum(roots / (1 + roots))
    power = np.sqrt((p**2 * q**2 - 4) / (p**2 + q**2 - 5)) if p**2 + q**2 > 5 else 1.0
    wilks_df = (error_df - (p - q + 1) / 2) * power - (p * q - 2) / 2
    spare = np.sum(1 / (1 + np.sort(roots)[::-1][:s])) + max(s - len(roots), 0)  # s - pillai
    found = [
        (np.exp(log_wilks), np.expm1(-log_wilks / power), p * q, wilks_df),
        (pillai, pillai / spare, s * (2 * m + s + 1), s * (2 * n + s + 1)),
        (roots.sum(), roots.sum() / s, s * (2 * m + s + 1), 2 * (s * n + 1)),
        (roots.max(), roots.max(), max(p, q), error_df - max(p, q) + q),
    ]
    table = {}
    for name, (value, odds, top, bottom) in zip(STATISTICS, found, strict=True):
        f = odds * bottom / top if bottom > 0 else np.nan
        table[name] = Criterion(value, f, top, bottom, fdtrc(top, bottom, f))
    return table


def mv_test(
    analysis: ExternalAnalysis, typ: TestType
) -> list[tuple[Line, Line, dict[str, Criterion]]]:
    """The criteria for each row term within each column line."""
    check_choice("typ", typ, get_args(TestType))
    check_offered(Offer.MULTIVARIATE_TEST, analysis.traits, "mv_test()")
    analysis = _in_neutral_metric(analysis)
    rows, cols = analysis.rows, analysis.cols
    tested = [line for line in lines(analysis, rows, typ) if is_tested(analysis, line.term)]
    if not tested:
        raise CPCAError("mv_test() needs ordinary terms in the row design.")
    error_df = rows.df(rows.residual)
    col_lines = [line for line in lines(analysis, cols, typ) if cols.df(line.space)]
    errors = [
        internal_analysis(
            project(analysis, rows.residual, col.space),
            None if cols.df(col.space) <= error_df else 0,
        )
        for col in col_lines
    ]
    singular = [col.label for col, error in zip(col_lines, errors, strict=True) if not len(error.d)]
    if singular:
        message = (
            f"The residual cross-product of {listing(singular)} is singular ({error_df} residual "
            "df), so it has no multivariate test. Use permutation_test()."
        )
        if len(singular) == len(col_lines):
            raise CPCAError(message)
        warn(message)
    return [
        (row, col, _cell_criteria(analysis, Cell(row.space, col.space), error, error_df))
        for row in tested
        for col, error in zip(col_lines, errors, strict=True)
    ]


def _cell_criteria(
    analysis: ExternalAnalysis, cell: Cell, error: GSVD, error_df: int
) -> dict[str, Criterion]:
    """The roots of H E⁻¹ are the squared singular values of the effect, in the error's units."""
    keep = error.d > 1e-10 * error.d[:1].sum()
    coordinates = cell.rows.dual.T @ analysis.data_for(cell.rows).inner
    effect = coordinates @ analysis.cols.metric.apply(error.v[:, keep])
    # Responses that determine each other are tested within the space that they span.
    ss = project(analysis, *cell).ss
    spanned = keep.any() and ss - squared_norm(effect) <= 1e-7 * (ss + error.part.ss)
    roots = np.linalg.svd(effect / error.d[keep], compute_uv=False) ** 2 if effect.size else effect
    return criteria(roots, int(keep.sum() * spanned), cell.rows.width, error_df)


def _in_neutral_metric(analysis: ExternalAnalysis) -> ExternalAnalysis:
    problem, L = analysis.problem, analysis.cols.metric
    if Trait.ESTIMATED_METRIC in analysis.traits:
        # Contrasts must be fixed in advance, not shaped by a metric fitted to these residuals.
        return analyse(replace(problem, L=Diagonal(L.size)))
    if not (problem.H.bare and isinstance(L, Diagonal)) or problem.scale:
        return analysis
    # Without a column design the tests are free of units, but the numerical rank is not.
    mean, squares = problem.Z.column_moments(np.ones(problem.Z.shape[0]))
    varying = ~is_constant(mean, squares, problem.nobs)
    sizes = (squares * L.vector)[varying & (L.vector > 0)]
    if not sizes.size or sizes.max() < 1e6 * sizes.min():
        return analysis
    weights = (L.vector > 0) / np.where(varying, squares, np.maximum(mean**2, 1))
    return analyse(replace(problem, L=Diagonal(L.size, weights)))
