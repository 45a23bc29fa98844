"""Influence of each row, and variance inflation of each predictor."""

from __future__ import annotations

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import project
from cpca.linalg.arrays import Array, ratio, upper_triangle
from cpca.linalg.basis import solve_upper
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT


def influence(analysis: ExternalAnalysis, cols: Subspace) -> dict[str, Array]:
    """For one individual of each row, with the weights, scales and metrics held fixed."""
    check_offered(Offer.INFLUENCE, analysis.traits, "influence()")
    rows = analysis.rows
    weights = rows.metric.masses / analysis.problem.repeats

    def deletion(terms: list[int]) -> tuple[Array, Array, Array]:
        """Leverage, squared residual, and the fall in residual SS when the row is left out."""
        leverage = weights * rows.squared_rows(rows.span(terms))
        squares = weights * project(analysis, rows.rest(terms), cols).squared_lengths(rows)
        return (
            leverage,
            squares,
            ratio(squares, np.where(leverage > 1 - EXACT_FIT, 0, 1 - leverage), 0),
        )

    leverage, squares, fall = deletion(rows.everything)
    variance = ratio(project(analysis, rows.residual, cols).ss, rows.outer_df)
    free = np.where(leverage > 1 - EXACT_FIT, 0, 1 - leverage)
    return {
        "leverage": leverage,
        "resid_ss": squares,
        "cooks_d": ratio(fall * leverage, free * rows.basis.rank * variance),
        "model_ss_change": fall - deletion(rows.fixed)[2],
    }


def variance_inflation(analysis: ExternalAnalysis) -> tuple[list[str], Array]:
    """NaN marks an aliased column."""
    rows = analysis.rows
    check_offered(Offer.TERM_BY_TERM, analysis.traits, "vif()")
    start = int(rows.design.intercept)
    kept = rows.basis.kept
    triangle = rows.basis.centred[:, kept][start:, start:]
    inverse = solve_upper(upper_triangle(triangle), np.eye(len(triangle)))
    factors = np.full(len(kept) - start, np.nan)
    factors[kept[start:]] = np.sum(inverse**2, axis=1) * np.sum(triangle**2, axis=0)
    return list(rows.design.names[start:]), factors
