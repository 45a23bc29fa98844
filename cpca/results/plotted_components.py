"""Components that can be rotated and drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal, Self

import pandas as pd

from cpca.arguments import (
    Axes,
    Groups,
    MatrixLike,
    NameOrVector,
    RotationMethod,
)
from cpca.engine.internal import internal_analysis
from cpca.engine.projection import Choice
from cpca.engine.rotation import BY_SHAPES, rotation_of
from cpca.engine.term_spaces import RESIDUAL_ALONE, Selection
from cpca.formula.tables.axis import aligned_matrix
from cpca.report.plots.layers import Layer
from cpca.report.plots.options import BiplotScaling, Labels, LegendPlace, Palette
from cpca.results import ordination
from cpca.results.axis_titles import axis_name
from cpca.results.bootstrap import Bootstrap
from cpca.results.component_plots import PlotOptions, Plotted, coordinates_table, plot_components
from cpca.results.component_tables import ComponentTables
from cpca.results.predictor_weights import curves_and_shapes
from cpca.results.scalings import Scaling


class PlottedComponents(ComponentTables):
    def rotate(
        self,
        method: RotationMethod = "varimax",
        *,
        target: MatrixLike | None = None,
        normalize: bool | None = None,
        power: float = 4,
    ) -> Self:
        """Turn the axes, so that the loadings are easier to read.

        The components together explain what they did. The rotation always starts from the unrotated
        ones.

        Args:
            method: `"varimax"`, `"quartimax"`, `"promax"`, `"oblimin"` or `"procrustes"`; or
                `"shapes"` or `"oblique_shapes"`, which turn `predictor_weights` to a target.
            target: For Procrustes, the loadings to approach. For shapes, a column for each of the
                first components, and a row for each `bin`, or for other labels of the weights.
            normalize: Whether to give each response equal weight (Kaiser). The default is R's:
                yes for varimax and promax, no for quartimax and oblimin.
            power: Promax's power.

        Returns:
            New components, named RC1, RC2 and so on.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> loadings = res.components(3).rotate("varimax").loadings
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

    def coordinates(
        self, scaling: BiplotScaling | None = None, scores: Literal["wa", "lc"] = "wa"
    ) -> pd.DataFrame:
        """The points and arrows of the biplot as one tidy table, to report or to draw yourself.

        Args:
            scaling: `"correlation"` keeps the angles among the responses, `"distance"` the
                distances among the rows, and `"symmetric"` scales both by √eigenvalue. 1, 2 and 3
                are vegan's scalings. The default is the biplot's.
            scores: `"wa"` places each row by its own responses, and `"lc"` by its design alone.

        Returns:
            A line for each point, with its `layer`, its `label` and a column for each component.
            The layers are `"rows"`, `"responses"`, `"predictors"` (the arrows of the numeric ones),
            `"centroids"` (the mean row of each level of a factor) and `"traits"` (the same two for
            the column design). A plot lengthens each layer of arrows to fill the page.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> res.components(2).coordinates(scaling=2)["layer"].unique().tolist()
            ['rows', 'responses', 'predictors', 'centroids']
        """
        return coordinates_table(self._plotted, scaling, scores)

    def plot(
        self,
        kind: Literal[
            "biplot", "stimuli", "effects", "loadings", "design_loadings", "map", "scree"
        ] = "biplot",
        *,
        x: int = 1,
        y: int = 2,
        scaling: BiplotScaling | None = None,
        scores: Literal["wa", "lc"] = "wa",
        color: Groups | None = None,
        labels: Labels | None = None,
        layers: str | Sequence[str] | None = None,
        outline: Literal["ellipse", "hull"] | None = None,
        bootstrap: Bootstrap | None = None,
        regions: Hashable | Sequence[Hashable] | None = None,
        envfit: str | pd.DataFrame | None = None,
        over: str | Sequence[str] | MatrixLike | None = None,
        reference: Hashable | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        marker: NameOrVector | None = None,
        response_color: NameOrVector | None = None,
        panel: str | None = None,
        raw: bool = False,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the components.

        Args:
            kind: `"biplot"`; `"effects"`, for mean scores or predictor weights, beside the
                loadings; `"loadings"`, as a heat map, or as lines along a spectrum, or with
                `bootstrap` as one component's bars or band; `"design_loadings"`, for bars of the
                predictors' correlations with a component; `"map"`, for its scores over the rows'
                coordinates; `"stimuli"`, for the column design's weights with the rows as vectors;
                or `"scree"`.
            x: The component on the horizontal axis, or the one that is drawn.
            y: The component on the vertical axis. A single constrained component is drawn
                against the first residual one.
            scaling: As in `coordinates()`. The default is `"correlation"`, but `"symmetric"` for
                counts and `"distance"` for distances.
            scores: `"wa"` places each row by its own responses, and `"lc"` by its design alone.
            color: A column name, several, or a vector that colours the rows. For effects, the
                factor that has a line for each level.
            labels: Which points or loadings to name. A number takes that many of each layer's
                outermost, and a list those that it names. A mapping gives new names to points,
                levels, variables or the legend's entries. The name of a variable of `columns`, or
                of the data, names the responses or the rows by it.
            layers: Which of the layers of `coordinates()` to draw.
            outline: An `"ellipse"` or a `"hull"` around each group of `color`.
            bootstrap: The result of `bootstrap()`, which adds confidence regions, bands and error
                bars. Those of loadings lie around `adjusted_loadings`.
            regions: The labels of the points that get a region. By default, all of a small layer,
                and the six outermost of a large one.
            envfit: Further variables to draw: names joined by `+`, or what `envfit()` returned.
            over: For effects, the factor along the axis. For loadings, the variable of `columns`
                along which they run, or `"response"` for their own order. For the map, the two
                coordinates, as names or as a table.
            reference: For effects, a level of `color`, or else of `over`, to measure from.
            alpha: One less the level of the intervals, regions and ellipses.
            ax: The Axes to draw on.
            marker: A second factor, which sets the rows' markers, or the lines' markers and dashes.
            response_color: A variable of `columns`, or a Series by response, that colours the
                responses.
            panel: For effects, a factor that gets a panel for each level.
            raw: For effects, whether to show each subject's own scores too.
            palette: A list of colours, a mapping from levels to colours, or a matplotlib colour map
                or its name. The default follows your matplotlib or seaborn style.
            title: A title for the plot.
            legend: Its place: `"right"`, `"top"` or `"bottom"` outside the Axes; `"best"` or a
                corner, such as `"upper left"`, inside them; or False for none.

        Returns:
            The matplotlib Axes, or the first of several. `plots.data(ax)` gives the drawn table.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> two = res.components(2)
            >>> ax = two.plot(color="Management", marker="Use", labels={"A1": "Soil depth"})
        """
        options = PlotOptions(
            x=x,
            y=y,
            scaling=scaling,
            scores=scores,
            color=color,
            labels=labels,
            layers=layers,
            outline=outline,
            bootstrap=bootstrap,
            regions=regions,
            envfit=envfit,
            over=over,
            reference=reference,
            alpha=alpha,
            marker=marker,
            response_color=response_color,
            panel=panel,
            raw=raw,
            palette=palette,
            title=title,
            legend=legend,
        )
        return plot_components(self._plotted, kind, options, ax)

    @property
    def _plotted(self) -> Plotted:
        titles = {}
        for number, (name, share) in enumerate(self.proportion.items(), 1):
            axis = name if self._rotation.method else self._axis_name(number)
            titles[str(name)] = f"{axis} ({100 * share:.1f}%)"
        part = self._gsvd.part
        return Plotted(self, self._labels, part, titles, self._layers, self._first_residual)

    def _axis_name(self, number: int) -> str:
        return axis_name(self._gsvd.part, number, self._part_name)

    def _layers(
        self, view: ordination.View, tables: Any, scaling: Scaling, scores: str
    ) -> list[Layer]:
        return ordination.biplot(view, tables, scaling, scores)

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
