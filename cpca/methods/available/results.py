"""What users hold of a fit to the available rows. Each method delegates."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cpca.arguments import (
    Axes,
    ContrastAdjustment,
    Factors,
    Groups,
    Interaction,
    NamedContrasts,
    NewData,
    PermutationsLike,
    Reference,
    ResponseAdjustment,
    Seed,
    Series,
    SSType,
    TermLabels,
    TestType,
)
from cpca.engine.anova_lines import TOTAL
from cpca.engine.design_weights import coefficients_for, estimable_coefficients
from cpca.engine.external import ExternalAnalysis
from cpca.engine.own_rows import OwnFits
from cpca.engine.projection import Projection
from cpca.errors import CPCAError, check_choice, check_level, listing, warn
from cpca.formula.intake.study import Study
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.linalg.arrays import Array, ratio
from cpca.methods.available import tables
from cpca.methods.available.components import GapComponents
from cpca.methods.available.margins import GapMargins
from cpca.methods.available.spread import (
    doubtful_responses,
    liberal_terms,
    unequal_spread,
    whitened_residuals,
)
from cpca.methods.available.tables import GapLabeller
from cpca.report.caveats import caveats
from cpca.report.describe import model_facts
from cpca.report.display import Reported
from cpca.report.loadings import largest_loadings
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.spellings import spelled
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.components import Components
from cpca.results.fit_plots import FitOptions
from cpca.results.mean_plots import plot_means
from cpca.results.means import contrasts_table, means_table
from cpca.results.part import Part
from cpca.results.partition_base import Unfitted
from cpca.results.prediction import under_each_column
from cpca.results.residual_cells import Residuals, plot_residuals, studentised
from cpca.results.term_labels import choice_of, part_label

_MOST_COMPONENTS = 3


class AvailableResults(Reported):
    """A fit in which each response uses the rows where it was observed.

    `params`, `bse` and `means()` are each response's own least squares. `anova()` adds up their
    sums of squares. `components()` describe what the fits predict for all the rows.
    """

    _model: Unfitted
    _spellings = spelled(
        {
            "pairwise_test": "With gaps, compare the levels by contrasts(factor).",
            "mv_test effect_table planned_contrasts dispersion_test forward_select compare "
            "dispersion "
            "cross_validate commonality importance influence vif part cov_params get_prediction": (
                "That needs complete rows. Fit with missing='drop'."
            ),
        }
    )

    def __init__(self, study: Study, analysis: ExternalAnalysis, fits: OwnFits) -> None:
        self._labels = GapLabeller(study, analysis, fits)

    @property
    def model(self) -> Unfitted:
        """The unfitted model that gave these results. It has the `formula`, and `fit()`."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows that have any response, or the sum of their `freq_weights`."""
        return self._labels.analysis.problem.nobs

    @property
    def df_resid(self) -> pd.Series:
        """Each response's residual df."""
        labels = self._labels
        return pd.Series(labels.unscaled.df_resid, labels.study.cols.labels, int, "df_resid")

    @property
    def total_ss(self) -> float:
        """The total sum of squares of the values that were observed."""
        return float(self._labels.totals.sum())

    @property
    def rsquared(self) -> float:
        """The share of `total_ss` that the model terms explain."""
        labels = self._labels
        explained = labels.tested(labels.analysis.rows.model, 1).ss.sum()
        return float(ratio(explained, self.total_ss))

    @property
    def params(self) -> pd.DataFrame:
        """Each response's coefficients, in scaled units if any. NaN if its gaps leave one open."""
        return self._by_coefficient(self._estimates.value * self._labels.factors)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._by_coefficient(self._estimates.se * self._labels.factors)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params` over `bse`."""
        return self._by_coefficient(ratio(self._estimates.value, self._estimates.se))

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p of each of `tvalues`. They are not adjusted."""
        return self._by_coefficient(2 * stdtr(self._estimates.df, -np.abs(self.tvalues.to_numpy())))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """What the model predicts for every cell, also for the gaps."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less `fittedvalues`, with NaN for a gap."""
        return self._labels.like_data(self._labels.analysis.posed.Z.toarray()) - self.predict()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Args:
            alpha: One less their level.

        Returns:
            The rows of `params`, with a `lower` and an `upper` column under each response.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.conf_int()
        """
        half = stdtrit(self._estimates.df, 1 - check_level(alpha) / 2) * self.bse
        return under_each_column({"lower": self.params - half, "upper": self.params + half})

    def anova(self, typ: TestType = 1) -> pd.DataFrame:
        """Each term's sum of squares, added up over the responses, with its F test.

        Args:
            typ: Each term is adjusted for the earlier terms (1), for those that do not contain it
                (2), or for all others (3).

        Returns:
            The columns of `Results.anova()`. `df` is the sum of the responses' own. The error of
            `F` is the mean of their residual mean squares. Where the responses outnumber its df
            there is no `PR(>F)`, and `permutation_test()` has one.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.anova()
        """
        table = tables.anova_table(self._labels, typ)
        for message in self._doubts(table, typ):
            warn(message)
        return table

    def permutation_test(
        self,
        by: Literal["model", "term"] = "term",
        *,
        typ: TestType = 1,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
        rows: TermLabels | None = None,
    ) -> pd.DataFrame:
        """Test the terms over all the responses, by flipping the signs of the rows' residuals.

        Each row keeps its gaps, so the test holds even if some groups have more of them.

        Args:
            by: `"term"` for a line for each, or `"model"` for one test of `rows`.
            typ: A term is adjusted for the earlier terms (1), for those that do not contain it
                (2), or for all others (3).
            permutations: How many sets of signs to draw. Where there are few, all are taken.
            strata: Groups whose own means are taken out before the test.
            clusters: Groups, such as subjects, whose rows share a sign.
            series: Not offered with gaps.
            equal_var: It makes no difference, as the test always allows for unequal spread.
            seed: A number that makes the draws repeatable.
            rows: With `by="model"`, the terms to test together. The default is all.

        Returns:
            A line for each test, with the columns of `Results.permutation_test()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.permutation_test(seed=1)
        """
        check_choice("by", by, ("model", "term"))
        labels = self._labels
        design = labels.flipping_design(permutations, seed, strata, clusters, series, equal_var)
        if by == "term" and rows is not None:
            raise CPCAError("rows= goes with by='model'.")
        terms = labels.terms_of(rows)
        by_line = {labels.analysis.rows.terms[k].label: [k] for k in terms}
        if by == "model":
            by_line = {"Model" if rows is None else " + ".join(by_line): terms}
        return tables.permutation_table(labels, by_line, typ, design)

    def response_tests(
        self,
        rows: TermLabels | None = None,
        *,
        adjust: ResponseAdjustment = "maxT",
        typ: TestType = 1,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Which responses carry some terms, by default all: a test of each by sign flips.

        Args:
            rows: A term or a list of terms, tested together.
            adjust: `"maxT"` holds the chance of any false finding, and `"fdr"` their expected
                share. `"holm"`, `"bonferroni"` and `"none"` are the others.
            typ: The terms are adjusted for the earlier terms (1), for those that do not contain
                them (2), or for all others (3).
            permutations: How many sets of signs to draw. Where there are few, all are taken.
            strata: Groups whose own means are taken out before the test.
            clusters: Groups, such as subjects, whose rows share a sign.
            series: Not offered with gaps.
            equal_var: It makes no difference, as the test always allows for unequal spread.
            seed: A number that makes the draws repeatable.

        Returns:
            A line for each response, with the `F` of its own rows on `df_num` and `df_den`, the
            share `rsquared` that the terms explain, `PR(>F)` from the flips, and `p_adj`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.response_tests(seed=1)
        """
        labels = self._labels
        design = labels.flipping_design(permutations, seed, strata, clusters, series, equal_var)
        terms = labels.terms_of(rows)
        table = tables.response_table(labels, terms, typ, adjust, design)
        for message in doubtful_responses(labels, terms, typ, table):
            warn(message)
        return table

    def components(
        self, n: int | None = None, rows: TermLabels | None = None, typ: SSType = 1
    ) -> Components:
        """The principal components of what some terms predict, for all the rows.

        In `wa_scores`, a row's residuals count for the gaps too. So the scatter around the fit is
        not hidden, and the residual's components are a little too large.

        Args:
            n: How many. The default is all that the part has.
            rows: A term, a list of terms or `"Residual"`. The default is all the model terms.
            typ: How the terms are adjusted for each other, as in `anova()`.

        Returns:
            `Components`, with `loadings`, `scores`, `plot()` and `bootstrap()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.components(1).loadings
        """
        analysis = self._labels.analysis
        projection = Projection.chosen(analysis, choice_of(analysis, rows, None, typ))
        return Part(self._labels, projection, part_label(projection), GapComponents).components(n)

    def means(self, *factors: str, alpha: float = 0.05, equal_var: bool = True) -> pd.DataFrame:
        """Each response's marginal means, in the data's units.

        Args:
            *factors: Variables of the row design. The others' levels count equally, and a number
                stands at its mean over all the rows.
            alpha: One less the intervals' level.
            equal_var: False gives errors that allow for groups that differ in spread.

        Returns:
            A line for each combination and response, with its `mean`, `se` and `df`, and the
            interval from `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.means("sex")
        """
        return means_table(GapMargins(self._labels, equal_var), factors, alpha)

    def contrasts(
        self,
        factor: Factors,
        by: Factors | None = None,
        *,
        reference: Reference | None = None,
        coefficients: NamedContrasts | None = None,
        adjust: ContrastAdjustment = "holm",
        alpha: float = 0.05,
        interaction: Interaction | None = None,
        equal_var: bool = True,
    ) -> pd.DataFrame:
        """Differences between the marginal means of a factor's levels: by default, every pair.

        Args:
            factor: A variable of the row design, or several.
            by: Variables within whose levels to compare.
            reference: A level, such as the control, with which each other one is compared.
            coefficients: Named contrasts, as in `{"ends": {"a": 1, "c": -1}}`, or `"poly"`.
            adjust: As in `Results.contrasts()`, within each `by` level and each response.
            alpha: One less the intervals' level.
            interaction: Gives the products of each factor's contrasts, as in `Results.contrasts()`.
            equal_var: False allows for groups that differ in spread, as Welch's t test does.

        Returns:
            A line for each contrast and response, with its `estimate`, `se`, `df`, `t` and
            `PR(>|t|)`, the adjusted `p_adj`, and the interval from `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.contrasts("sex")
        """
        margins = GapMargins(self._labels, equal_var)
        return contrasts_table(
            margins, factor, by, reference, coefficients, adjust, alpha, interaction
        )

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """The responses that the model predicts.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted.

        Returns:
            A line for each row and a column for each response, in the data's units. A value is NaN
            where a response's gaps leave it undetermined.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> table = res.predict({"sex": ["Female"]})
        """
        return tables.predictions(self._labels, new)

    def plot(
        self,
        kind: Literal["partition", "means", "residuals", "qq"] = "partition",
        *,
        over: str | None = None,
        color: Factors | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        marker: str | None = None,
        panel: str | None = None,
        raw: bool = False,
        interval: Literal["model", "within"] | None = "model",
        labels: Labels | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw each term's share of the total, the marginal means, or the residuals.

        Args:
            kind: `"partition"`; `"means"`, for an interaction plot of up to 12 responses; the
                `"residuals"` against the fitted values; or their normal quantiles, `"qq"`.
            over: For means, the factor along the axis.
            color: For means, the factor, or factors, with a line for each level.
            alpha: One less the level of their intervals.
            ax: The Axes to draw on.
            marker: For means, a further factor, which sets the lines' markers and dashes.
            panel: For means, a factor that gets a panel for each level.
            raw: For means, whether to show each subject's own mean in each cell too.
            interval: For means, the `"model"`'s intervals, which are those of `means()`; intervals
                `"within"` subjects (Morey 2008), which compare cells within a group; or None.
            labels: A mapping from the names of terms, variables or levels to those to print. For
                residuals, a list of the responses to show.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> res = cpca("distance ~ sex", growth, missing="available").fit()
            >>> ax = res.plot()
        """
        canvas = Canvas(ax, palette, title, legend, labels)
        options = FitOptions(over, color, marker, panel, raw, interval, alpha)
        options.check(kind, ("partition", "means", "residuals", "qq"), canvas)
        if kind == "means":
            return plot_means(canvas, GapMargins(self._labels), options)
        if kind == "partition":
            return charts.partition(canvas, tables.anova_table(self._labels, 1))
        standardised = studentised(*whitened_residuals(self._labels.unscaled))
        cells = Residuals(self.predict().to_numpy(), standardised)
        return plot_residuals(canvas, self._labels.study, cells, kind, is_one_measure=False)

    @cached_property
    def _estimates(self) -> Estimates:
        rows = self._labels.analysis.rows
        combinations = coefficients_for(rows, np.eye(rows.basis.rank)).T
        value, se, df = tables.estimates(self._labels, combinations)
        is_known = estimable_coefficients(rows)[:, None]
        return Estimates(value, np.where(is_known, se, np.nan), np.where(is_known, df, np.nan))

    def _doubts(self, table: pd.DataFrame, typ: TestType) -> list[str]:
        liberal = liberal_terms(self._labels, table, typ)
        return [unequal_spread(liberal, "permutation_test()")] if liberal else []

    def _by_coefficient(self, values: Array) -> pd.DataFrame:
        return self._labels.like_params(np.array(values))

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        labels = self._labels
        analysis = labels.analysis
        observed = labels.observed
        facts = model_facts(labels.study, analysis.problem)
        missing = 1 - observed.counts.mean() / observed.repeats.sum()
        facts["Gaps"] = f"{100 * missing:.3g}% of the cells; each response uses its own rows"
        whole = tables.anova_table(labels, 1)
        table = whole.xs(TOTAL, level="cols").rename_axis("effect")
        table = table[["sum_sq", "proportion", "F", "df_num", "df_den", "PR(>F)"]]
        notes = [*labels.study.notes, *caveats(analysis), *self._doubts(whole, 1)]
        if options.permutations:
            tests = self.permutation_test(permutations=options.permutations, seed=options.seed)
            table["PR(perm)"] = tests["PR(>F)"].droplevel("cols")
            notes.append(f"PR(perm) comes from {'; '.join(dict.fromkeys(tests['scheme']))}.")
        elif labels.tested_terms:
            notes.append("summary(permutations=999) adds a test that assumes less.")
        is_open = ~labels.unscaled.is_kept.all(axis=1)
        if is_open.any():
            notes.append(
                f"{listing(labels.study.cols.labels[is_open])} lacks a whole group, and so has no "
                "mean there. In the components, that group stands at the response's own mean."
            )
        sections = {"Analysis of variance (sequential)": table.dropna(axis=1, how="all")}
        components = self.components()
        if len(components):
            shares = {n: getattr(components, n) for n in ("proportion", "proportion_of_part")}
            first = pd.DataFrame(shares).iloc[:_MOST_COMPONENTS]
            first["largest loadings"] = largest_loadings(components.loadings[first.index])
            sections["Components"] = first
        if options.full:
            sections["Coefficients"] = self.params.T
        return Summary("Constrained PCA of responses with gaps", facts, sections, notes)

    def _tables(self) -> dict[str, Any]:
        by_response = {name: getattr(self, name).T for name in ("params", "bse", "pvalues")}
        return {"anova": self.anova(), **by_response}
