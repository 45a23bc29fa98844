"""Components regressed on a further design T (T&H, section 4.2, equations 35 to 37)."""

from __future__ import annotations

import numpy as np

from cpca.engine.design import Design
from cpca.engine.design_weights import coefficients_for
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Metric
from cpca.linalg.tolerances import ALIASED


def regress(vectors: Array, T: Design, K: Metric) -> tuple[Array, Array, Array]:
    """W = (T'KT)⁻T'K vectors, the fit T W, and each vector's R²."""
    side = Side(T, K, "rows", K.rank, strict=True)
    ones = np.ones((len(vectors), 1))

    def squares(columns: Array) -> Array:
        return np.sum(K.whiten(columns) ** 2, axis=0)

    fitted = side.project(side.span(side.everything), vectors)
    # As in statsmodels, R² is about the mean if the design spans a constant, however it is coded.
    total = vectors
    if squares(side.project(side.residual, ones)) <= ALIASED**2 * squares(ones):
        total = vectors - ratio(K.masses @ vectors, squares(ones), 0)
    # As for the model's own R², what the conditions explain counts in the total alone.
    before = side.project(side.rest(side.conditions), vectors) if side.conditions else total
    share = ratio(squares(before) - squares(vectors - fitted), squares(total))
    share[squares(total) <= 1e-24 * squares(vectors)] = np.nan  # a constant component
    return coefficients_for(side, side.basis.read(K.apply(vectors))), fitted, share
