"""Gaps in the responses, filled from a working model."""

from __future__ import annotations

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import project
from cpca.engine.term_spaces import term_space
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import membership
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.tolerances import ROUNDING


def starting_values(values: Array, individuals: Array, signed: bool) -> Array:
    """A gap starts at its response's mean; if nobody gave that, at a tie or the grand mean."""
    missing = np.isnan(values)
    seen = np.where(missing, 0, individuals[:, None])
    sums = np.sum(seen * np.nan_to_num(values), axis=0)
    means = ratio(sums, seen.sum(axis=0), 0.0 if signed else sums.sum() / seen.sum())
    return np.where(missing, means, values)


def imputed(analysis: ExternalAnalysis, values: Array, missing: Array, fit: Array) -> Array:
    """`values`, with the gaps that bring them nearest to `fit` in the metrics."""
    data = analysis.preprocessed
    errors = _gap_errors(data.standardise(values) - fit, missing, data.K, analysis.cols.metric)
    return np.where(missing, data.unscaled(fit + errors), values)


def has_own_means(analysis: ExternalAnalysis, seen: Array, missing: Array) -> bool:
    """Whether each response was seen on enough rows to have its own regression on G.

    If not, its means must come from the column design. If they cannot, the fit is refused.
    """
    basis = analysis.rows.vectors
    unseen = [
        column
        for column in np.flatnonzero(missing.any(axis=0))
        if not seen[:, column].any()
        or np.linalg.matrix_rank(basis[seen[:, column]]) < basis.shape[1]
    ]
    if not unseen:
        return True
    names = analysis.problem.named(np.array(unseen))
    lacking = f"Cannot impute {names}: some group has no observed value of it"
    if not analysis.cols.model:
        raise CPCAError(
            f"{lacking}. Leave it out, simplify the row design, or add a column design."
        )
    if not _is_determined(analysis, seen):
        raise CPCAError(
            f"{lacking}, and the column design does not tie it to the other responses. Leave it "
            "out, or simplify a design."
        )
    return False


def shrunk(analysis: ExternalAnalysis, d: Array, imputed_cells: int) -> Array:
    """Take the noise out of each singular value, or the components would chase the gaps."""
    rows = analysis.rows
    cols = analysis.cols
    residual = project(analysis, rows.residual, cols.rest(cols.fixed))
    height = rows.df(rows.residual)
    width = cols.df(cols.default)
    free = residual.df - imputed_cells - len(d) * (height + width - len(d))
    noise = max(residual.ss - float(d @ d), 0) / max(free, 1)
    return np.maximum(d - noise * max(height, width) / d, 0)


def unit_effects(analysis: ExternalAnalysis, missing: Array) -> Array:
    """Of the Error() units, shrunk for each response as a mixed model would predict them."""
    rows = analysis.rows
    across = analysis.cols.default
    effects = np.zeros(missing.shape)
    if not rows.error_terms:
        return effects
    df = np.maximum(rows.df(rows.residual) - rows.repeats @ missing, 1)
    noise = project(analysis, rows.residual, across).squared_lengths(analysis.cols) / df
    for k, units in zip(rows.error_terms, rows.design.errors, strict=True):
        space = term_space(rows, [k], 2)
        stratum = project(analysis, space, across)
        kept = 1 - ratio(noise * rows.df(space), stratum.squared_lengths(analysis.cols), 1)
        is_seen = (membership(units.codes).T @ ~missing)[units.codes] > 0
        effects += stratum.matrix() * np.maximum(kept, 0) * is_seen
    return effects


def _gap_errors(errors: Array, missing: Array, rows: Metric, cols: Metric) -> Array:
    """The errors in the gaps that make tr(E'KEL) least, given the errors that were observed.

    Under diagonal metrics they are zero. Otherwise a gap shares the errors of its neighbours, and
    they solve (K E L)[missing] = 0, here by conjugate gradients on a system of unit diagonal.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    gap_errors = np.zeros_like(errors)
    if isinstance(rows, Diagonal) and isinstance(cols, Diagonal):
        return gap_errors
    # Weights on one side cancel from these equations, and zero weights would only spoil them.
    rows, cols = (Diagonal(m.size) if isinstance(m, Diagonal) else m for m in (rows, cols))
    unwhitening = ratio(1, np.sqrt(np.outer(rows.diagonal, cols.diagonal)[missing]), 0)

    def pull(cells: Array) -> Array:
        return cols.apply(rows.apply(cells).T).T[missing] * unwhitening

    def times(gaps: Array) -> Array:
        gap_errors[missing] = gaps.ravel() * unwhitening
        return pull(gap_errors)

    system = LinearOperator((len(unwhitening),) * 2, times, dtype=float)
    wanted = -pull(np.where(missing, 0, errors))
    size = np.abs(wanted).max() or 1.0
    gap_errors[missing] = cg(system, wanted / size, rtol=1e-12)[0] * size * unwhitening
    return gap_errors


def _is_determined(analysis: ExternalAnalysis, seen: Array) -> bool:
    """Whether the observed cells fix M in G M H'."""
    rows = analysis.rows.vectors
    cols = analysis.cols.vectors
    if analysis.cols.design.constraints is not None or rows.shape[1] * cols.shape[1] > 2000:
        return True
    rows, cols = (np.linalg.qr(vectors)[0] for vectors in (rows, cols))
    if not rows.shape[1]:
        rows = np.full((len(rows), 1), len(rows) ** -0.5)
    gram = sum(
        np.kron(rows[is_seen].T @ rows[is_seen], np.outer(h, h))
        for is_seen, h in zip(seen.T, cols, strict=True)
    )
    return bool(np.linalg.eigvalsh(gram)[0] > ROUNDING)
