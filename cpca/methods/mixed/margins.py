"""Marginal means of a mixed model: of its responses, and of its components' scores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpca.engine.mixed.fit import MixedFit
from cpca.errors import CPCAError
from cpca.formula.designs.grid import Levels
from cpca.inference.mixed.satterthwaite import estimates
from cpca.inference.parametric.linear_estimates import Estimates, coordinates_of
from cpca.linalg.arrays import Array
from cpca.linalg.groups import is_nested
from cpca.methods.mixed.labels import MixedLabeller
from cpca.results.margins import RESPONSE, Margins


class MixedMargins(Margins):
    """Only the variables of the fixed terms make means, and the responses are always kept apart."""

    def __init__(self, labels: MixedLabeller, fit: MixedFit) -> None:
        super().__init__(labels)
        self._labels = labels
        self._fit = fit

    @property
    def factor_names(self) -> list[str]:
        """Those that vary within the units come first, as they most often stand for time."""
        units = self._labels.design.groupings[0].codes
        grid = self.study.grid
        names = [levels.name for levels in grid.factors.values()]
        names += [name for name in grid.names if name not in names]
        levels = {name: one for name in names if (one := grid.levels(name)) is not None}
        return sorted(levels, key=lambda name: is_nested(units, levels[name].codes))

    @property
    def subjects(self) -> Array:
        return self._labels.design.groupings[0].codes

    def observed(self, cols: Array | None) -> Array:
        return np.asarray(self._fit.Y * self._labels.sizes)

    def column_combinations(self, chosen: list[Levels]) -> None:
        return None

    def estimates(self, chosen: list[Levels], rows: Array, cols: Array | None) -> Estimates:
        if cols is not None:
            raise CPCAError(
                "A mixed model fits each response on its own, and so cannot compare them. Put "
                "their contrasts right of the bar."
            )
        value, se, df = estimates(self._fit, coordinates_of(self.analysis.rows, rows).T)
        return Estimates(value * self._labels.sizes, se * self._labels.sizes, df)

    def _of_columns(self, name: str) -> Levels | None:
        return super()._of_columns(name) if name == RESPONSE else None


class EffectMargins(MixedMargins):
    """The mean scores of fixed effects. Only a bootstrap gives them errors."""

    def __init__(
        self,
        labels: MixedLabeller,
        fit: MixedFit,
        scores: pd.DataFrame,
        own_scores: Array,
        replicates: Array | None = None,
        df: float = np.nan,
    ) -> None:
        """`own_scores` have each row's residuals added. `replicates` are the scores' coordinates on
        X, as samples by columns by components."""
        super().__init__(labels, fit)
        self._scores = scores
        self._replicates = replicates
        self._df = df
        self._own_scores = own_scores

    def observed(self, cols: Array | None) -> Array:
        return self._own_scores

    def kept_apart(self, names: Sequence[str]) -> list[Levels]:
        return [Levels("component", self._scores.columns, np.arange(self._scores.shape[1]))]

    def estimates(self, chosen: list[Levels], rows: Array, cols: Array | None) -> Estimates:
        combinations = coordinates_of(self.analysis.rows, rows)
        value = combinations @ (self._labels.design.X.T @ self._scores.to_numpy())
        se = np.full(value.shape, np.nan)
        if self._replicates is not None:
            se = np.std(combinations @ self._replicates, axis=0, ddof=1)
        return Estimates(value, se, np.full(value.shape, self._df))

    def _of_columns(self, name: str) -> None:
        return None
