"""The four classical multivariate tests, with the F approximations that R uses."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast, get_args

import numpy as np
from scipy.special import fdtrc

from cpca.arguments import TestType
from cpca.engine.anova import Errors
from cpca.engine.anova_lines import Line, is_tested, lines
from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import analyse
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.projection import project
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.linalg.arrays import Array, is_constant, ratio, squared_norm
from cpca.linalg.metrics import Diagonal
from cpca.linalg.tolerances import ALIASED, EXACT_FIT

STATISTICS = ("Wilks", "Pillai", "Lawley-Hotelling", "Roy")


class Criterion(NamedTuple):
    value: float
    f: float
    df_num: float
    df_denom: float
    p: float


def criteria(roots: Array, p: int, q: int, error_df: float) -> dict[str, Criterion]:
    """From the eigenvalues of H E^-1, for p variables and q hypothesis df."""
    if p == 0 or q == 0 or error_df < p:
        return dict.fromkeys(STATISTICS, Criterion(*[np.nan] * 5))
    s = min(p, q)
    m = (abs(p - q) - 1) / 2
    n = (error_df - p - 1) / 2
    log_wilks = -np.log1p(roots).sum()
    pillai = np.sum(roots / (1 + roots))
    power = np.sqrt((p**2 * q**2 - 4) / (p**2 + q**2 - 5)) if p**2 + q**2 > 5 else 1.0
    wilks_df = (error_df - (p - q + 1) / 2) * power - (p * q - 2) / 2
    spare = np.sum(1 / (1 + np.sort(roots)[::-1][:s])) + max(s - len(roots), 0)  # s - pillai
    statistics = [
        (np.exp(log_wilks), np.expm1(-log_wilks / power), p * q, wilks_df),
        (pillai, pillai / spare, s * (2 * m + s + 1), s * (2 * n + s + 1)),
        (roots.sum(), roots.sum() / s, s * (2 * m + s + 1), 2 * (s * n + 1)),
        (roots.max(), roots.max(), max(p, q), error_df - max(p, q) + q),
    ]
    table = {}
    for name, (value, odds, top, bottom) in zip(STATISTICS, statistics, strict=True):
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
    rows = analysis.rows
    cols = analysis.cols
    tested = [line for line in lines(analysis, rows, typ) if is_tested(analysis, line.term)]
    if not tested:
        raise CPCAError("mv_test() needs ordinary terms in the row design.")
    error_strata = analysis.error_strata
    hypotheses = [error_strata.of_line(cast(int, line.term), line.space, typ) for line in tested]
    col_lines = [line for line in lines(analysis, cols, typ) if cols.df(line.space)]
    errors = [Errors(analysis, col.space) for col in col_lines]
    error_axes = {
        (home, k): internal_analysis(
            error.parts[home], None if cols.df(error.cols) <= error_strata.dfs[home] else 0
        )
        for home in sorted({hypothesis.home for hypothesis in hypotheses})
        for k, error in enumerate(errors)
    }
    _check_regular(analysis, col_lines, error_axes)
    return [
        (row, col, _cell_criteria(hypothesis, errors[k], error_axes[hypothesis.home, k]))
        for row, hypothesis in zip(tested, hypotheses, strict=True)
        for k, col in enumerate(col_lines)
    ]


def _check_regular(
    analysis: ExternalAnalysis, col_lines: list[Line], errors: dict[tuple[int, int], GSVD]
) -> None:
    error_strata = analysis.error_strata
    singular = [key for key, error in errors.items() if not len(error.d)]
    for home in dict.fromkeys(home for home, _ in singular):
        labels = listing(col_lines[k].label for stratum, k in singular if stratum == home)
        name = error_strata.labels[home] if analysis.rows.error_terms else "residual"
        message = (
            f"The {name} cross-product of {labels} is singular ({error_strata.dfs[home]} residual "
            "df), so it has no multivariate test. Use permutation_test()."
        )
        if len(singular) == len(errors):
            raise CPCAError(message)
        warn(message)


def _cell_criteria(
    hypothesis: StratumHypothesis, errors: Errors, error: GSVD
) -> dict[str, Criterion]:
    """The roots of H E⁻¹ are the squared singular values of the effect, in the error's units."""
    analysis = errors.analysis
    space = hypothesis.space
    keep = error.d > EXACT_FIT * error.d[:1].sum()
    scoring = analysis.cols.metric.apply(error.v[:, keep])
    effect = space.dual.T @ analysis.data_for(space).inner @ scoring
    # Responses that determine each other are tested within the space that they span.
    ss = project(analysis, space, errors.cols).ss
    spanned = keep.any() and ss - squared_norm(effect) <= ALIASED * (ss + error.part.ss)
    effect = effect / error.d[keep]
    error_df = hypothesis.error_strata.dfs[hypothesis.home]
    if analysis.rows.error_terms and spanned and effect.size:
        pooled, error_df = _pooled(hypothesis, errors, scoring / error.d[keep])
        effect = np.linalg.solve(np.linalg.cholesky(pooled * error_df), effect.T)
    roots = np.linalg.svd(effect, compute_uv=False) ** 2 if effect.size else effect
    return criteria(roots, int(keep.sum()) if spanned else 0, space.width, error_df)


def _pooled(hypothesis: StratumHypothesis, errors: Errors, scoring: Array) -> tuple[Array, float]:
    """The weighted sum of the strata's covariance matrices, and Krishnamoorthy and Yu's df for it.

    In a balanced design these are the home stratum's own matrix and df.
    """
    error_strata = hypothesis.error_strata
    size = scoring.shape[1]
    covariances = np.zeros((len(error_strata.dfs), size, size))
    for j in np.flatnonzero(error_strata.dfs):
        white = errors.analysis.rows.metric.whiten(errors.parts[j].times(scoring))
        covariances[j] = white.T @ white / error_strata.dfs[j]
    weights = np.maximum(hypothesis.weights, 0)
    safe = np.tensordot(weights, covariances, 1)
    # As for one response, a mean square is subtracted only if half is left, in every direction.
    if np.linalg.eigvalsh(np.tensordot(hypothesis.weights, covariances, 1) - safe / 2)[0] > 0:
        weights = hypothesis.weights
    pooled = np.tensordot(weights, covariances, 1)
    shares = np.linalg.solve(pooled, weights[:, None, None] * covariances)
    spread = np.einsum("jab,jba->j", shares, shares) + np.einsum("jaa->j", shares) ** 2
    dfs = error_strata.effective_dfs(np.einsum("jaa->j", np.linalg.solve(pooled, covariances)))
    if hypothesis.is_one_line:
        return pooled, dfs[hypothesis.home]
    return pooled, (size + size**2) / ratio(spread, dfs, 0).sum()


def _in_neutral_metric(analysis: ExternalAnalysis) -> ExternalAnalysis:
    problem = analysis.problem
    L = analysis.cols.metric
    if Trait.ESTIMATED_METRIC in analysis.traits:
        # Contrasts must be fixed in advance, not shaped by a metric fitted to these residuals.
        return analyse(replace(problem, L=Diagonal(L.size)))
    if problem.H.terms or not isinstance(L, Diagonal) or problem.scale is True:
        return analysis
    # Without a column design the tests are free of units, but the numerical rank is not.
    mean, squares = problem.Z.column_moments(np.ones(problem.Z.shape[0]))
    varying = ~is_constant(mean, squares, problem.nobs)
    if (factors := analysis.preprocessed.factors) is not None:  # Pareto scaling leaves some units
        mean = mean * factors
        squares = squares * factors**2
    sizes = (squares * L.vector)[varying & (L.vector > 0)]
    if not sizes.size or sizes.max() < 1e6 * sizes.min():
        return analysis
    weights = (L.vector > 0) / np.where(varying, squares, np.maximum(mean**2, 1))
    return analyse(replace(problem, L=Diagonal(L.size, weights)))
