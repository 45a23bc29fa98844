"""The marginal means of components' scores: as the model has them, and in bootstrap samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cpca.engine.design import Design
from cpca.engine.error_strata import ErrorStrata
from cpca.engine.internal import GSVD
from cpca.engine.limits import Trait
from cpca.engine.side import Side
from cpca.engine.term_spaces import Selection
from cpca.formula.designs.grid import Levels
from cpca.inference.parametric.linear_estimates import Estimates, coordinates_of, linear_estimates
from cpca.inference.resampling.score_samples import Samples
from cpca.linalg.arrays import Array, check_columns, dense
from cpca.linalg.groups import membership
from cpca.results.labels import Labeller
from cpca.results.margins import Margins, cell_codes
from cpca.results.term_effects import effect_map


class ScoreMargins(Margins):
    """Scores may be averaged by any variable of the rows, and not only by the design's."""

    def __init__(
        self, labels: Labeller, scores: pd.DataFrame, samples: Samples | None = None
    ) -> None:
        # The scores of rows with gaps are the more variable, as their residuals count for those.
        super().__init__(labels, equal_var=Trait.GAPS not in labels.analysis.traits)
        self._scores = scores
        self._samples = samples

    def kept_apart(self, names: Sequence[str]) -> list[Levels]:
        return [Levels("component", self._scores.columns, np.arange(self._scores.shape[1]))]

    def observed(self, cols: Array | None) -> Array:
        return self._scores.to_numpy()

    def row_combinations(self, chosen: list[Levels]) -> Array:
        if self._are_in_design(chosen):
            return super().row_combinations(chosen)
        return np.eye(math.prod(map(len, chosen)))

    def column_combinations(self, chosen: list[Levels]) -> None:
        return None

    def estimates(self, chosen: list[Levels], rows: Array, cols: Array | None) -> Estimates:
        estimates = super().estimates(chosen, rows, cols)
        if self._samples is None:
            return estimates
        side = self._error_strata(chosen).side
        axes = coordinates_of(side, rows)
        replicates = axes @ self._samples.deviations(side, self._scores.to_numpy())
        on_rows = side.basis.expand(side.basis_axes(0, axes.shape[1]) @ np.nan_to_num(axes.T))
        df = self._samples.dfs(dense(side.metric.apply(on_rows)))[:, None]
        se = np.sqrt(np.mean(replicates**2, axis=0) * self._samples.corrections(df))
        df = df + np.zeros(se.shape)
        return Estimates(estimates.value, np.where(np.isnan(df), np.nan, se), df)

    def _error_strata(self, chosen: list[Levels]) -> ErrorStrata:
        """For variables outside the design, each cell has its own mean."""
        rows = self.analysis.rows
        if self._are_in_design(chosen):
            return super()._error_strata(chosen)
        cells = membership(cell_codes(chosen, rows.metric.size))
        cells.resize(rows.metric.size, math.prod(map(len, chosen)))
        design = replace(Design.of(dense(cells), "cells"), errors=rows.design.errors)
        kind = type(rows) if rows.error_terms else Side
        counts = self.analysis.problem.counts
        return ErrorStrata(kind(design, rows.metric, "rows", rows.df(rows.rest([])), False, counts))

    def _are_in_design(self, chosen: list[Levels]) -> bool:
        known = (self.study.grid.levels(levels.name) is not None for levels in chosen)
        return all(known) and not self.analysis.rows.design.bare

    def _values(self, cols: Array | None) -> Array:
        return self._scores.to_numpy()

    def _of_rows(self, name: str) -> Levels | None:
        row_levels = super()._of_rows(name)
        if row_levels is None and name in self.study.table:
            return Levels.of(name, self.study.variable(name, name))
        return row_levels

    def _of_columns(self, name: str) -> None:
        return None

    @property
    def column_names(self) -> list[str]:
        return []


class GroupMargins(ScoreMargins):
    """Each cell has its own plain mean, whatever the design."""

    def _are_in_design(self, chosen: list[Levels]) -> bool:
        return False


def effect_scores(labels: Labeller, gsvd: GSVD) -> Array | None:
    """U for X_f B_f + E, where the part is that of the terms f; or None if `averaged` is that.

    In an unbalanced design the part itself is another matrix, whose means show other terms'
    effects.
    """
    part = gsvd.part
    rows = gsvd.analysis.rows
    terms = sorted({k for choice in part.choices for k in choice.rows.terms})
    is_effect = bool(terms) and set(terms) <= set(rows.model) and not part.has_residual_rows
    is_whole = part.choices and part.choices[0].rows == Selection.default(rows)
    if not is_effect or (is_whole and not rows.conditions) or type(gsvd) is not GSVD:
        return None
    if rows.design.constraints is not None or not labels.study.row_values:
        return None
    rank = rows.rank_of(rows.everything)
    check_columns(rank)
    scores = gsvd.of_responses()
    design = rows.basis.coordinates[:rank, : len(rows.design.names)]
    fit = linear_estimates(gsvd.analysis.error_strata, design, scores).value
    effect = effect_map(labels, terms) @ fit
    return np.asarray(scores + dense(rows.basis.expand(rows.basis_axes(0, rank) @ (effect - fit))))
