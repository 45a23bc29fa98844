"""Contrasts among the fitted means of a growth curve model."""

from __future__ import annotations

import numpy as np

from cpca.formula.designs.grid import Levels
from cpca.inference.parametric.linear_estimates import Estimates, coordinates_of
from cpca.linalg.arrays import Array
from cpca.linalg.tolerances import EXACT_FIT
from cpca.methods.growth.curves import GrowthMargins


class GrowthContrasts(GrowthMargins):
    """The covariance of the means is the product of one for the rows and one for the columns."""

    def estimates(self, chosen: list[Levels], rows: Array, cols: Array | None) -> Estimates:
        """What the designs fix at zero, such as the bend of a straight line, has no test."""
        value, se, df = super().estimates(chosen, rows, cols)
        is_fixed = se == 0
        if cols is not None:
            vectors = self.analysis.cols.vectors
            sizes = np.linalg.norm(np.abs(cols) @ np.abs(vectors), axis=1)
            is_fixed |= np.linalg.norm(cols @ vectors, axis=1) <= EXACT_FIT * sizes
        return Estimates(
            np.where(is_fixed, 0, value),
            np.where(is_fixed, np.nan, se),
            np.where(is_fixed, np.nan, df),
        )

    def _variance_of_sum(
        self, chosen: list[Levels], rows: Array, cols: Array
    ) -> tuple[float, float]:
        growth = self.growth
        a = coordinates_of(self.analysis.rows, rows)
        b = cols @ self.analysis.cols.vectors
        weights = a.T @ b
        if np.linalg.norm(weights) <= EXACT_FIT * np.linalg.norm(np.abs(a).T @ np.abs(b)):
            return np.nan, np.nan
        return np.vdot(weights, growth.inflation @ weights) / growth.error_df, growth.error_df
