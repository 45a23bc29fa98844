"""What the results of `cpca()`, `ca()` and `mca()` have in common. Each method delegates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, cast

import pandas as pd

from cpca.arguments import (
    Axes,
    Groups,
    Seed,
    SSType,
    TermLabels,
)
from cpca.errors import CPCAError, warn
from cpca.inference.diagnostics.influence import influence, variance_inflation
from cpca.inference.resampling.cross_validation import cross_validate
from cpca.report.caveats import overlap_caveats
from cpca.report.doubts import dropout_doubts, strata_doubts, table_doubts
from cpca.report.plots import charts, spread, venn
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import LegendPlace, Palette, Renaming
from cpca.report.plots.words import plain
from cpca.results.components import Components
from cpca.results.fit_plots import FitOptions
from cpca.results.inference_tables import (
    press_table,
)
from cpca.results.part import Part
from cpca.results.partition_base import PartitionBase
from cpca.results.partition_summary import SummarisedPartition
from cpca.results.partition_tables import (
    anova_table,
    commonality_table,
    importance_table,
    leading_table,
    parts_table,
)
from cpca.results.partition_tests import TestedPartition
from cpca.results.printed_lines import part_names
from cpca.results.term_labels import choice_of

PARTITION_PLOTS = ("partition", "scree", "commonality", "dispersion")


class PartitionResults(SummarisedPartition, TestedPartition):
    """What `cpca()`, `ca()` and `mca()` have in common.

    `rows=` and `cols=` take the labels that the table prints: a term, a list of terms,
    `"Residual"` or `"Total"`. The default is the side's model terms, or else its Residual.
    `typ` is 1 (sequential), 2, 3, or `"simultaneous"` (oblique, and not additive in SS).
    """

    def anova(self, typ: SSType = 1, split: bool = False) -> pd.DataFrame:
        """The sum of squares of each row term within each column term, with its F test.

        Args:
            typ: Each term is adjusted for the earlier terms (1), for those that do not contain it
                (2), or for all others (3). `"simultaneous"` gives oblique parts, without tests.
            split: True gives a line for each column of H.

        Returns:
            A line for each pair of `rows` and `cols` labels. `df` is `df_rows` times `df_cols`.
            `sum_sq`, `mean_sq` and `proportion`, its share of the total, describe the part.
            `PR(>F)` is the tail of `F` on `df_num` and `df_den`, which have the Greenhouse-Geisser
            correction for the responses. Under `Error()`, the column `error` names the line that F
            is tested against. `effect_table()` and the summary also correct the factors within
            those units for sphericity, which this table does not.

        Examples:
            >>> from cpca import cpca, datasets
            >>> table = cpca("distance ~ sex | trend(1)", datasets.load("growth")).fit().anova()
        """
        if isinstance(typ, PartitionBase):
            raise CPCAError("To test one fit against another, write larger.compare(smaller).")
        table = anova_table(self._partitioned, typ, split)
        for message in table_doubts(self._analysis, table, typ) + strata_doubts(
            self._analysis, typ
        ):
            warn(message)
        for message in overlap_caveats(self._analysis.cols, typ):
            warn(message)
        return table

    def part(
        self, rows: TermLabels | None = None, cols: TermLabels | None = None, typ: SSType = 1
    ) -> Part:
        """One part of the data: what some row terms explain, within some column terms.

        Args:
            rows: A term, a list of terms, `"Residual"` or `"Total"`. The default is all the model
                terms. Without `cols`, it may also be any label that the summary prints.
            cols: The same for the column design. The default is its terms, or all the responses.
            typ: How the terms are adjusted for each other, as in `anova()`.

        Returns:
            A `Part`, which has its `ss`, its `matrix` and its own `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> res.part("sex:linear").ss == res.part("sex", "linear").ss
            True
        """
        if rows is None:
            for message in dropout_doubts(self._analysis):
                warn(message)
        return self._labelled_part(rows, cols, typ)

    def components(
        self,
        n: int | None = None,
        rows: TermLabels | None = None,
        cols: TermLabels | None = None,
        typ: SSType = 1,
    ) -> Components:
        """The principal components of one part. It is short for `part(...).components(n)`.

        Args:
            n: How many. The default is all that the part has.
            rows: The row terms of the part, as in `part()`. The default is all the model terms.
            cols: Its column terms.
            typ: How the terms are adjusted for each other, as in `anova()`.

        Returns:
            `Components`, with `loadings`, `scores`, `eigenvalues`, `proportion` and `plot()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ Management", datasets.load("dune")).fit()
            >>> res.components(2).loadings.shape
            (30, 2)
        """
        return self.part(rows, cols, typ).components(n)

    def commonality(
        self, *sets: TermLabels | Mapping[str, TermLabels], cols: TermLabels | None = None
    ) -> pd.DataFrame:
        """The unique and shared fractions of two to four sets of row terms, as vegan's `varpart`.

        Each set is a term or a list of terms; or pass one dict of named sets. The default is one
        set for each term.
        """
        return commonality_table(self._partitioned, sets, self._within(cols))

    def importance(
        self, *sets: TermLabels | Mapping[str, TermLabels], cols: TermLabels | None = None
    ) -> pd.DataFrame:
        """Each row term's Shapley share of R²: what it adds, averaged over all orders of entry.

        An interaction enters only after its main effects. Without any, each term gets an equal part
        of each `commonality()` fraction that it shares. Up to 12 terms, or sets of them, are taken.
        """
        return importance_table(self._partitioned, sets, self._within(cols))

    def vif(self) -> pd.DataFrame:
        """The variance inflation factor of each column of the row design; NaN if aliased."""
        names, factors = variance_inflation(self._partitioned.plain)
        return pd.DataFrame({"VIF": factors}, names)

    def plot(
        self,
        kind: Literal["partition", "scree", "commonality", "dispersion"] = "partition",
        *,
        ax: Axes | None = None,
        over: Groups | None = None,
        center: Literal["centroid", "median"] = "centroid",
        labels: Renaming | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the fit as a whole. For a biplot, use `components(2).plot()`.

        Args:
            kind: The `"partition"` of the total among the terms, or among the components if there
                are no terms; each part's `"scree"`; the terms' `"commonality"`, as a Venn diagram;
                or a box plot of the rows' `"dispersion"` about their groups' centres.
            ax: The Axes to draw on.
            over: For dispersion, the groups. The default is the design's first factor.
            center: For dispersion, the groups' `"centroid"` or spatial `"median"`.
            labels: A mapping from the names of terms, variables or levels to those to print.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes. `plots.data(ax)` gives the table that was drawn.

        Examples:
            >>> from cpca import datasets, dbrda
            >>> res = dbrda("species ~ Management", datasets.load("dune")).fit()
            >>> ax = res.plot("dispersion", over="Management")
        """
        canvas = Canvas(ax, palette, title, legend, labels)
        options = FitOptions(over=cast(str, over), center=center)
        options.check(kind, PARTITION_PLOTS, canvas)
        return self._partition_plot(canvas, kind, options)

    def _partition_plot(self, canvas: Canvas, kind: str, options: FitOptions) -> Axes:
        if kind == "commonality":
            return venn.diagram(canvas, self.commonality())
        if kind == "dispersion":
            return self._dispersion_plot(canvas, options)
        analysis = self._partitioned
        sides = (analysis.rows, analysis.cols)
        if kind == "partition" and any(s.model or s.conditions or s.error_terms for s in sides):
            return charts.partition(canvas, anova_table(analysis))
        names = part_names(self._study, analysis)
        shares = {
            plain(names[name]): part.leading(10, rough=True) / self.total_ss
            for name, part in self._main_parts().items()
            if part.ss > 0
        }
        return charts.scree(canvas, shares)

    def _dispersion_plot(self, canvas: Canvas, options: FitOptions) -> Axes:
        group: Any = options.over
        if group is None:
            factors = [levels.name for levels in self._study.grid.factors.values()]
            if not factors:
                raise CPCAError("The design has no factor. Name the groups with over=.")
            group = factors[0]
        variables = self._study.grouping(group, "over")
        table = self.dispersion(group, cast(Any, options.center))
        return spread.dispersion(
            canvas, table, variables, f"Distance to the group's {options.center}"
        )

    def _tables(self) -> dict[str, Any]:
        """The default part's first ten components stand for the internal analysis."""
        tables = {"parts": parts_table(self._partitioned), "anova": self.anova()}
        tables["leading"] = leading_table(self._main_parts())
        return tables | self._first_components(10)._tables()


class RowResults(PartitionResults):
    """What applies where each row's responses are predicted: `cpca()` and `ca()`."""

    def cross_validate(
        self,
        n: int | None = None,
        rows: TermLabels | None = None,
        cols: TermLabels | None = None,
        *,
        folds: int = 10,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """The prediction error of a part with 0 to `n` components (by default, up to 10).

        The columns are `press`, its `se` over the folds, `q2`, and `best`. Means, scales and
        metrics are estimated within each fold. `clusters` are held out whole; the default is the
        outermost `Error()` unit.
        """
        part = self._projection(choice_of(self._analysis, rows, cols))
        sampling = self._labels.sampling(strata, clusters)
        return press_table(cross_validate(part, n, folds, sampling, seed))

    def influence(self, cols: TermLabels | None = None) -> pd.DataFrame:
        """Each row's leverage, residual SS, Cook's distance and effect on the model SS."""
        columns = influence(self._analysis.plain, self._within(cols))
        return pd.DataFrame(columns, self._study.rows.labels)
