"""M, B and C of Z = G M H' + B H' + G C + E, and the fitted values.

They are T&S's equations 2 to 4, and with metrics T&H's equations 8, 10 and 11. A side without a
design has the identity for one, and its coefficients are the responses' own. A side with a
constraint has its ordinary columns, and then one coefficient for each of its labels.
"""

from __future__ import annotations

import numpy as np

from cpca.engine.design_weights import coefficients_for, new_basis, parameter_columns
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import project
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, dense
from cpca.linalg.subspace import Subspace


def fitted_space(side: Side) -> Subspace:
    """P_G or P_H."""
    return side.rest([]) if side.design.bare else side.span(side.everything)


def left_space(side: Side) -> Subspace:
    """Q_G or Q_H."""
    return side.span([]) if side.design.bare else side.residual


def joint_effects(analysis: ExternalAnalysis) -> Array:
    """M = (G'KG)⁻ G'KZLH (H'LH)⁻."""
    return _on_design(analysis.cols, _by_rows(analysis).T).T


def column_weights(cols: Side) -> Array | None:
    """W = L H (H'LH)⁻, with which M is the regression of ZW on G. None stands for the identity."""
    if cols.design.bare:
        return None
    if cols.design.constraints is not None:
        return _on_design(cols, np.eye(cols.metric.size)).T
    return coefficients_for(cols, dense(cols.metric.apply(cols.vectors)).T).T


def on_designs(
    analysis: ExternalAnalysis, *, coordinates: Array | None = None, by_row: Array | None = None
) -> Array:
    """M for another matrix than Z: one given in the row basis, or else row by row."""
    if coordinates is not None:
        by_design = coefficients_for(analysis.rows, coordinates)
    else:
        by_design = _on_design(analysis.rows, np.asarray(by_row))
    return _on_design(analysis.cols, by_design.T).T


def row_effects(analysis: ExternalAnalysis) -> Array:
    """B = Q_G Z L H (H'LH)⁻."""
    check_offered(Offer.ROWS_IN_MEMORY, analysis.traits, "B, which has a line for each row,")
    rows = analysis.rows
    cols = analysis.cols
    part = project(analysis, left_space(rows), fitted_space(cols))
    if cols.design.has_own_labels:
        return _on_design(cols, part.matrix().T).T
    return coefficients_for(cols, part.times(cols.metric.apply(cols.vectors)).T).T


def column_effects(analysis: ExternalAnalysis) -> Array:
    """C = (G'KG)⁻ G'KZ Q_H'."""
    return analysis.cols.project(left_space(analysis.cols), _by_rows(analysis).T).T


def fitted_values(analysis: ExternalAnalysis) -> Array:
    """G M H' = P_G Z P_H', in the data's units."""
    part = project(analysis, fitted_space(analysis.rows), fitted_space(analysis.cols))
    return analysis.preprocessed.unscaled(part.matrix())


def residuals(analysis: ExternalAnalysis) -> Array:
    """Summed from the other parts, because Z less the fit would lose digits to a large mean."""
    rows = analysis.rows
    cols = analysis.cols
    matrix = project(analysis, left_space(rows), cols.rest([])).matrix()
    matrix += project(analysis, fitted_space(rows), left_space(cols)).matrix()
    return analysis.preprocessed.unscaled(matrix)


def predicted(analysis: ExternalAnalysis, G: Array) -> Array:
    """G M H' for new rows of G."""
    cols = analysis.cols
    coordinates = cols.project(fitted_space(cols), analysis.data.inner.T).T
    return analysis.preprocessed.unscaled(new_basis(analysis.rows, G) @ coordinates)


def _by_rows(analysis: ExternalAnalysis) -> Array:
    """The regression of each response on the row design."""
    if not analysis.rows.design.has_own_labels:
        return coefficients_for(analysis.rows, analysis.data.inner)
    check_offered(Offer.ROWS_IN_MEMORY, analysis.traits, "A coefficient for each row")
    return _on_design(analysis.rows, analysis.data.toarray())


def _on_design(side: Side, vectors: Array) -> Array:
    if side.design.bare:
        return vectors
    weights = coefficients_for(side, side.basis.read(side.metric.apply(vectors)))
    if side.design.constraints is None:
        return weights
    ordinary = dense(side.design.matrix[:, parameter_columns(side)] @ weights)
    return np.vstack([weights, side.project(fitted_space(side), vectors) - ordinary])
