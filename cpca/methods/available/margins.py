"""The marginal means of responses that were each fitted on their own rows."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from cpca.errors import CPCAError, warn
from cpca.formula.designs.grid import Levels
from cpca.inference.parametric.linear_estimates import Estimates, coordinates_of
from cpca.inference.permutation.outcome import Doubts
from cpca.linalg.arrays import Array, ratio
from cpca.methods.available.spread import is_liberal_contrast, robust_errors, unequal_spread
from cpca.methods.available.tables import GapLabeller, estimates
from cpca.results.margins import RESPONSE, Margins

_MOST_CHECKED = 10  # contrasts


class GapMargins(Margins):
    """The responses are always kept apart."""

    def __init__(self, labels: GapLabeller, equal_var: bool = True) -> None:
        super().__init__(labels, equal_var)
        self._labels = labels

    @property
    def remedy_for_unknown(self) -> str:
        return "A response has no mean in a group where all its values are missing."

    def column_combinations(self, chosen: list[Levels]) -> None:
        return None

    def estimates(self, chosen: list[Levels], rows: Array, cols: Array | None) -> Estimates:
        if cols is not None:
            raise CPCAError(
                "The responses were seen on different rows, so their means are not compared. Give "
                "each measurement a row, and write a mixed model with (1 | subject)."
            )
        combinations = coordinates_of(self.analysis.rows, rows).T
        value, se, df = estimates(self._labels, combinations)
        if not self._equal_var:
            robust = robust_errors(self._labels.unscaled, np.nan_to_num(combinations))
            se, df = (np.where(np.isnan(value), np.nan, one) for one in robust)
        df[~rows.any(axis=1)] = np.nan  # the model fixes these at zero
        return Estimates(value, se, df)

    def doubts(self, rows: Array, cols: Array | None, estimates: Estimates) -> list[Doubts]:
        """It warns itself, since the usual remedy names a test that needs complete rows."""
        if not self._equal_var:
            return []
        t = ratio(estimates.value, estimates.se)
        p = np.nan_to_num(2 * stdtr(estimates.df, -np.abs(t)), nan=1)
        combinations = coordinates_of(self.analysis.rows, rows)
        for k in np.argsort(p.min(axis=1))[:_MOST_CHECKED]:
            best = int(np.argmin(p[k]))
            fits = self._labels.unscaled
            if p[k, best] <= 0.05 and is_liberal_contrast(
                fits, combinations[k], best, t[k, best] ** 2
            ):
                name = self.study.cols.labels[best]
                warn(unequal_spread([name], "contrasts(equal_var=False)"))
                break
        return []

    def _of_columns(self, name: str) -> Levels | None:
        return super()._of_columns(name) if name == RESPONSE else None
