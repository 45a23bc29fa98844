"""Components that can be rotated and drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal, Self

import pandas as pd

from cpca.arguments import (
    Axes,
    MatrixLike,
    NameOrVector,
    RotationMethod,
)
from cpca.engine.internal import internal_analysis
from cpca.engine.limits import Trait
from cpca.engine.projection import Choice
from cpca.engine.rotation import BY_SHAPES, rotation_of
from cpca.engine.term_spaces import RESIDUAL_ALONE, Selection
from cpca.formula.tables.axis import aligned_matrix
from cpca.report.plots.maps import Layer
from cpca.results import ordination
from cpca.results.bootstrap import Bootstrap
from cpca.results.component_plots import PlotOptions, Plotted, plot_components
from cpca.results.component_tables import ComponentTables
from cpca.results.predictor_weights import curves_and_shapes


class PlottedComponents(ComponentTables):
    def rotate(
        self,
        method: RotationMethod = "varimax",
        *,
        target: MatrixLike | None = None,
        normalize: bool | None = None,
        power: float = 4,
    ) -> Self:
        """New components, rotated from the unrotated ones.

        Args:
            method: `"varimax"`, `"quartimax"`, `"promax"`, `"oblimin"` or `"procrustes"`; or
                `"shapes"` or `"oblique_shapes"`, which turn `predictor_weights` to a target.
            target: For Procrustes, the loadings to approach. For shapes, a column for each of the
                first components, and a row for each `bin`, or for other labels of the weights.
            normalize: Whether to give each response equal weight (Kaiser). The default is R's:
                yes for varimax and promax, no for quartimax and oblimin.
            power: Promax's power.
        """
        goal = None
        curves = None
        if target is not None and method in BY_SHAPES:
            unrotated = ComponentTables(self._labels, self._gsvd, self._part_name)
            curves, goal = curves_and_shapes(unrotated.predictor_weights, len(self), target)
        elif target is not None:
            goal = aligned_matrix(target, self._labels.study.cols, "target")
        rotation = rotation_of(self._gsvd, method, goal, normalize, power, curves)
        rotated = type(self)(self._labels, self._gsvd, self._part_name, rotation)
        rotated._further_rows = self._further_rows
        return rotated

    def plot(
        self,
        kind: Literal["biplot", "stimuli", "effects", "loadings", "scree"] = "biplot",
        *,
        x: int = 1,
        y: int = 2,
        scaling: Literal["correlation", "distance", "symmetric"] | None = None,
        scores: Literal["wa", "lc"] = "wa",
        color: NameOrVector | None = None,
        labels: int | None = None,
        layers: str
        | Sequence[Literal["rows", "responses", "predictors", "centroids"]]
        | None = None,
        outline: Literal["ellipse", "hull"] | None = None,
        bootstrap: Bootstrap | None = None,
        regions: Hashable | Sequence[Hashable] | None = None,
        envfit: str | pd.DataFrame | None = None,
        over: str | None = None,
        reference: Hashable | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the components, and return the matplotlib Axes.

        Args:
            kind: `"biplot"`; `"stimuli"`, for the column design's weights with the rows as vectors;
                `"effects"`, for mean scores or predictor weights, beside the leading loadings;
                `"loadings"`, a heat map; or `"scree"`.
            x: The component on the horizontal axis, or whose effects are drawn.
            y: The component on the vertical axis. A single constrained component is drawn
                against the first residual one.
            scaling: `"correlation"` keeps the angles among responses, `"distance"` the distances
                among rows, and `"symmetric"`, the default for counts, scales both by √eigenvalue.
            scores: `"wa"` places each row by its responses, and `"lc"` by `scores`.
            color: A column name or a vector that colours the rows.
            labels: How many of each set's outermost points to name. By default, all of a small set
                and 15 of a large one, as far as they fit. Or how many loadings to show.
            layers: Which of `"rows"`, `"responses"`, `"predictors"` and `"centroids"` to draw.
            outline: An `"ellipse"` or a `"hull"` around each group of `color`.
            bootstrap: The result of `bootstrap()`, which adds confidence regions to a biplot, and
                bands and error bars to the effects. Those of loadings lie around
                `adjusted_loadings`.
            regions: The labels of the points that get one. By default, all of a small set, and the
                six outermost of a large one.
            envfit: Further variables to draw: names joined by `+`, or what `envfit()` returned.
            over: For effects, the factor along the axis. `color` names a second.
            reference: For effects, a level of `color`, or else of `over`, to measure from.
            alpha: One less the level of the intervals, regions and ellipses.
            ax: The Axes to draw on.
        """
        options = PlotOptions(
            x,
            y,
            scaling,
            scores,
            color,
            labels,
            layers,
            outline,
            bootstrap,
            regions,
            envfit,
            over,
            reference,
            alpha,
        )
        plotted = Plotted(
            self,
            self._labels,
            self._gsvd.part,
            self._scaling,
            self._layers,
            self._first_residual,
        )
        return plot_components(plotted, kind, options, ax)

    @property
    def _scaling(self) -> str:
        """The biplot's default."""
        traits = self._gsvd.analysis.traits
        if Trait.COUNTS in traits:
            return "symmetric"
        return "distance" if Trait.DISTANCES in traits else "correlation"

    def _layers(
        self, view: ordination.View, tables: Any, scaling: str | None, scores: str
    ) -> list[Layer]:
        return ordination.biplot(view, tables, scaling or self._scaling, scores)

    def _first_residual(self) -> Self | None:
        """Of what the row design leaves, if this is a part of the design and there is any."""
        part = self._gsvd.part
        rows = part.analysis.rows
        if part.has_residual_rows or len(part.choices) != 1 or part.analysis.lazy_row_chunks:
            return None
        left = RESIDUAL_ALONE if part.has_error_lines else Selection.unexplained(rows)
        _, cols, typ = part.choices[0]
        if rows.error_terms and typ == 1:
            typ = 2  # the strata are those of what the whole model leaves
        gsvd = internal_analysis(part.like([Choice(left, cols, typ)]), 1)
        return type(self)(self._labels, gsvd, "Residual") if len(gsvd.d) else None
