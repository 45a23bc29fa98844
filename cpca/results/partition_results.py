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
        """Split R² into what each of two to four sets of terms explains alone, and what they share.

        It is the variation partitioning of vegan's `varpart`. A shared fraction has no test, and
        can be negative.

        Args:
            *sets: Each is a term or a list of terms; or pass one dict of named sets. The default is
                a set for each term.
            cols: The column terms within which to look. The default is all of them, or without a
                column design all the responses.

        Returns:
            A line for each fraction, with its `df_rows`, its `sum_sq`, its share `rsquared` of the
            total, and `rsquared_adj`, which is the one to report.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> table = res.commonality({"soil": "A1", "use": "Management"})
        """
        return commonality_table(self._partitioned, sets, self._within(cols))

    def importance(
        self, *sets: TermLabels | Mapping[str, TermLabels], cols: TermLabels | None = None
    ) -> pd.DataFrame:
        """Share R² out among correlated terms, by what each adds over all the orders of entry.

        These are Shapley values. An interaction enters only after its main effects. Without any,
        each term gets an equal part of each `commonality()` fraction that it shares.

        Args:
            *sets: Each is a term or a list of terms; or pass one dict of named sets. The default is
                a set for each term. There may be up to 12.
            cols: The column terms within which to look. The default is all of them, or without a
                column design all the responses.

        Returns:
            A line for each, with its share of `rsquared` and of `rsquared_adj`. The lines add up to
            the model's.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> table = res.importance()
        """
        return importance_table(self._partitioned, sets, self._within(cols))

    def vif(self) -> pd.DataFrame:
        """How much collinearity inflates the variance of each coefficient.

        A value over about 10 says that the other predictors nearly determine this one.

        Returns:
            A line for each column of the row design, with its `VIF`. It is NaN if they determine it
            exactly.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> table = res.vif()
        """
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
        """Choose a number of components, by how well each number predicts rows that were held out.

        Means, scales and metrics are estimated anew within each fold.

        Args:
            n: The most components to try. The default is up to 10.
            rows: The row terms of the part, as in `part()`.
            cols: Its column terms.
            folds: How many parts the rows are split into.
            strata: Groups that are each spread evenly over the folds.
            clusters: Groups of rows that stay in one fold. The default is the outermost `Error()`
                unit.
            seed: A number that makes the folds repeatable.

        Returns:
            A line for each number from 0, with the squared error `press`, its `se` over the folds,
            the cross-validated R² `q2`, and whether it is the `best`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(fish) ~ alt + slo + oxy", datasets.load("doubs")).fit()
            >>> table = res.cross_validate(seed=1)
        """
        part = self._projection(choice_of(self._analysis, rows, cols))
        sampling = self._labels.sampling(strata, clusters)
        return press_table(cross_validate(part, n, folds, sampling, seed))

    def influence(self, cols: TermLabels | None = None) -> pd.DataFrame:
        """Find the rows that sway the fit most.

        Args:
            cols: The column terms within which to look. The default is all of them, or without a
                column design all the responses.

        Returns:
            A line for each row, with its `leverage`, its residual sum of squares `resid_ss`, Cook's
            distance `cooks_d` over all the responses, and `model_ss_change`, by which the explained
            sum of squares would change without it.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> row = res.influence()["cooks_d"].idxmax()
        """
        columns = influence(self._analysis.plain, self._within(cols))
        return pd.DataFrame(columns, self._study.rows.labels)
