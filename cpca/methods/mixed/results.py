"""What users hold of a fitted mixed model. Each method delegates."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cpca.arguments import (
    Adjustment,
    Axes,
    ContrastAdjustment,
    Factors,
    Interaction,
    NamedContrasts,
    NewData,
    PermutationsLike,
    Reference,
    Seed,
    TermLabels,
    TestType,
)
from cpca.engine.anova_lines import TOTAL
from cpca.engine.design_weights import new_basis
from cpca.engine.mixed.effects import residuals
from cpca.engine.mixed.fit import MixedFit
from cpca.errors import CPCAError, check_choice, check_level
from cpca.formula.intake.new_rows import NewRows
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.linalg.arrays import Array, ratio
from cpca.methods.mixed import summary, tables
from cpca.methods.mixed.components import MixedComponents, components_of
from cpca.methods.mixed.labels import MixedLabeller
from cpca.methods.mixed.margins import MixedMargins
from cpca.report.display import Reported
from cpca.report.loadings import largest_loadings
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.spellings import spelled
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.fit_plots import FitOptions
from cpca.results.mean_plots import plot_means
from cpca.results.means import contrasts_table, means_table
from cpca.results.partition_base import Unfitted
from cpca.results.prediction import under_each_column
from cpca.results.residual_cells import Residuals, plot_residuals

_MOST_COMPONENTS = 3


class MixedResults(Reported):
    """A linear mixed model of each response, with its own REML variances.

    The tables by response have a column for each. `anova()`, `permutation_test()` and
    `components()` describe all the responses together.
    """

    _model: Unfitted
    _spellings = spelled(
        {
            "fe_params fixef coef": "The fixed coefficients are params.",
            "cov_re vcomp VarCorr": "The random terms' variances are variance_components.",
            "ranef": "The predicted effects are random_effects.",
            "effect_table mv_test": "Each response's F tests are response_tests(term).",
            "part": "A mixed model has effect matrices in place of parts. Use components(n, rows).",
        }
    )

    def __init__(self, labels: MixedLabeller, fit: MixedFit) -> None:
        self._labels = labels
        self._fit = fit

    @property
    def model(self) -> Unfitted:
        """The unfitted model that gave these results. It has the `formula`, and `fit()`."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows analysed. A response with gaps has fewer."""
        return len(self._fit.Y)

    @property
    def params(self) -> pd.DataFrame:
        """The fixed coefficients, with a column for each response; in its scaled units, if any."""
        return self._by_coefficient(self._estimates.value)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`. NaN for a response that did not converge."""
        return self._by_coefficient(self._estimates.se)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params` over `bse`."""
        return self._by_coefficient(ratio(self._estimates.value, self._estimates.se))

    @property
    def df_resid(self) -> pd.DataFrame:
        """Satterthwaite's df of each of `tvalues`."""
        return self._by_coefficient(self._estimates.df)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p of each of `tvalues`, on Satterthwaite's df. They are not adjusted."""
        return self._by_coefficient(2 * stdtr(self._estimates.df, -np.abs(self.tvalues.to_numpy())))

    @property
    def scale(self) -> pd.Series:
        """Each response's residual variance."""
        return self._series(np.where(self._fit.has_variances, self._fit.scale, np.nan), "scale")

    @property
    def llf(self) -> pd.Series:
        """Each response's REML log-likelihood. Twice its negative is lme4's REML criterion."""
        return self._series(tables.log_likelihoods(self._labels, self._fit), "llf")

    @property
    def converged(self) -> pd.Series:
        """Whether each response's variances were found. One that has none gets no p."""
        return self._series(self._fit.converged, "converged")

    @property
    def variance_components(self) -> pd.DataFrame:
        """The variances and covariances by `group` and `effect`, with a column a response."""
        return tables.variance_table(self._labels, self._fit)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects, by `group`, `effect` and `unit`, with a column a response."""
        return tables.random_effect_table(self._labels, self._fit)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """What the fixed terms predict for the fitted rows, without the units' own effects."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less `fittedvalues`. They still hold the units' own effects."""
        return self._labels.like_data(self._fit.Y * self._labels.sizes) - self.predict()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`, on Satterthwaite's df.

        Args:
            alpha: One less their level.

        Returns:
            The rows of `params`, with a `lower` and an `upper` column under each response.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ age + (1 | subject)", datasets.load("growth_long")).fit()
            >>> table = res.conf_int()
        """
        half = stdtrit(self._estimates.df, 1 - check_level(alpha) / 2) * self._estimates.se
        return under_each_column({"lower": self.params - half, "upper": self.params + half})

    def anova(self, typ: TestType = 1) -> pd.DataFrame:
        """Each term's share of the variance, summed over the responses.

        A fixed term has the variance over the rows of what it adds to the fitted values. A random
        term has the variance that it gives a row, on average. The tests are `response_tests()` and
        `permutation_test()`.

        Args:
            typ: A fixed term adds to the earlier terms (1), to those that do not contain it (2),
                or to all others (3). Only with 1 do the lines add up to the total.

        Returns:
            A line for each fixed term, random term, the `Residual` and the `Total`, with its
            `variance` and its `proportion` of the total. Fixed terms have their `df`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ age + (1 | subject)", datasets.load("growth_long")).fit()
            >>> list(res.anova().index)
            ['age', '(1 | subject)', 'Residual', 'Total']
        """
        return tables.share_table(self._labels, self._fit, typ)

    def response_tests(
        self, rows: TermLabels | None = None, *, typ: TestType = 2, adjust: Adjustment = "fdr"
    ) -> pd.DataFrame:
        """Each response's F test of some fixed terms, with Satterthwaite's df, as in lmerTest.

        Args:
            rows: A term or a list of terms, tested together. The default is all.
            typ: They are adjusted for the earlier terms (1), for those that do not contain them
                (2), or for all others (3), which is lmerTest's default. Type 3 is NaN for a
                response whose gaps leave a cell of the design empty.
            adjust: `"fdr"`, `"holm"`, `"bonferroni"` or `"none"`, over the responses.

        Returns:
            A line for each response, with its `F` on `df_num` and `df_den`, `PR(>F)`, and the
            adjusted `p_adj`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("taxon ~ C(week) + (1 | ditch)", datasets.load("pyrifos")).fit()
            >>> table = res.response_tests("week")
        """
        return tables.response_table(self._labels, self._fit, rows, typ, adjust)

    def permutation_test(
        self,
        by: Literal["term", "model"] = "term",
        *,
        typ: TestType = 2,
        permutations: PermutationsLike = 999,
        seed: Seed = None,
        rows: TermLabels | None = None,
    ) -> pd.DataFrame:
        """Test each fixed term over all the responses, by flipping the signs of whole subjects.

        The test holds even if the random terms are wrong, or groups of six or more differ in
        spread. Only where dropout follows the responses must the random terms be right. The
        subjects are those of the formula, so it takes no `strata`, `clusters` or `series`.

        Args:
            by: `"term"` for a line for each, or `"model"` for one test of `rows`.
            typ: A term is adjusted for the earlier terms (1), for those that do not contain it
                (2), or for all others (3).
            permutations: How many sets of signs to draw. Where there are few, all are taken.
            seed: A number that makes the draws repeatable.
            rows: With `by="model"`, the terms to test together. The default is all.

        Returns:
            A line for each test, with its `df` and `PR(>F)`. `F` is the mean of the responses'
            score statistics, which is about 1 without an effect. Every response counts equally in
            it. `scheme` says what was flipped, or why there is no test, and `min_p` is the least p
            that could have been reached.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("taxon ~ C(week) + (1 | ditch)", datasets.load("pyrifos")).fit()
            >>> table = res.permutation_test(permutations=99, seed=1)
        """
        check_choice("by", by, ("term", "model"))
        labels = self._labels
        tested: dict[str, TermLabels | None] = {"Model": rows}
        if by == "term" and rows is not None:
            raise CPCAError("rows= goes with by='model'.")
        if by == "term":
            names = (labels.analysis.rows.terms[k].label for k in labels.fixed_terms)
            tested = {name: name for name in names}
        return tables.permutation_table(labels, self._fit, tested, typ, permutations, seed)

    def components(self, n: int | None = None, rows: TermLabels | None = None) -> MixedComponents:
        """The principal components of an effect matrix, as in RM-ASCA+ and LiMM-PCA.

        That of fixed terms is their columns times their coefficients, in sum-to-zero coding. That
        of a random term holds each row's predicted effect.

        Args:
            n: How many. The default is all.
            rows: A fixed term, a random term or its grouping's name, or `"Residual"`; or a list of
                those, whose matrices are added. The default is all the fixed terms.

        Returns:
            `MixedComponents`, with `loadings`, `scores`, `proportion`, `plot()` and `bootstrap()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("taxon ~ C(week) + (1 | ditch)", datasets.load("pyrifos")).fit()
            >>> over_time = res.components(2, "week")
            >>> between_ditches = res.components(2, "ditch")
        """
        named = self._labels.named(rows)
        if not any(named):
            raise CPCAError(
                "The model has no fixed term. Name a random term, or 'Residual', in rows=."
            )
        total_ss = self.anova().loc[TOTAL, "variance"] * self.nobs
        return components_of(self._labels, self._fit, named, n, total_ss)

    def means(self, *factors: str, alpha: float = 0.05) -> pd.DataFrame:
        """Each response's marginal means, in the data's units, as emmeans gives them for lmer.

        Args:
            *factors: Variables of the fixed terms. The others' levels count equally.
            alpha: One less the intervals' level.

        Returns:
            A line for each combination and response, with its `mean`, `se` and `df`, and the
            interval from `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> visits = datasets.load("growth_long")
            >>> res = cpca("distance ~ sex * age + (1 | subject)", visits).fit()
            >>> table = res.means("sex", "age")
        """
        return means_table(MixedMargins(self._labels, self._fit), factors, alpha)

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
    ) -> pd.DataFrame:
        """Differences between the marginal means of a factor's levels: by default, every pair.

        Args:
            factor: A variable of the fixed terms, or several.
            by: Variables within whose levels to compare.
            reference: A level, such as the control, with which each other one is compared.
            coefficients: Named contrasts, as in `{"ends": {"a": 1, "c": -1}}`, or `"poly"`.
            adjust: `"holm"`, `"bonferroni"`, `"fdr"`, `"tukey"`, `"dunnett"` or `"none"`, as in
                `Results.contrasts()`, within each `by` level and each response.
            alpha: One less the intervals' level.
            interaction: Gives the products of each factor's contrasts, as in `Results.contrasts()`.

        Returns:
            A line for each contrast and response, with its `estimate`, `se`, `df`, `t` and
            `PR(>|t|)`, the adjusted `p_adj`, and the interval from `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> visits = datasets.load("growth_long")
            >>> res = cpca("distance ~ sex * age + (1 | subject)", visits).fit()
            >>> table = res.contrasts("sex", by="age")
        """
        margins = MixedMargins(self._labels, self._fit)
        return contrasts_table(
            margins, factor, by, reference, coefficients, adjust, alpha, interaction
        )

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """What the fixed terms predict: the responses of an average subject.

        Args:
            new: A table or a dict with the variables of the fixed terms. The default is the rows
                that were fitted.

        Returns:
            A line for each row and a column for each response, in the data's units. A value is NaN
            where a response's gaps leave it undetermined.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ age + (1 | subject)", datasets.load("growth_long")).fit()
            >>> res.predict({"age": [9, 11]}).shape
            (2, 1)
        """
        labels = self._labels
        index = labels.study.rows.labels
        X = self._fit.design.X
        if new is not None:
            rows = NewRows(labels.study, new)
            index = rows.index
            X = new_basis(labels.analysis.rows, rows.design())
        values = X @ self._fit.coefficients.T * labels.sizes
        values[:, ~self._fit.has_variances] = np.nan
        for some in (some for some in self._fit.estimated() if some.unseen.any()):
            is_open = np.linalg.norm(X @ some.unseen, axis=2) > 1e-6 * np.linalg.norm(X, axis=1)
            values[:, some.places] = np.where(is_open.T, np.nan, values[:, some.places])
        return pd.DataFrame(values, index, labels.study.cols.labels)

    def plot(
        self,
        kind: Literal["variance", "means", "residuals", "qq"] = "variance",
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
        """Draw each term's share of the variance, the marginal means, or the residuals.

        Args:
            kind: `"variance"` shows how each term's share varies over the responses, as a box, or
                as points for a few. `"means"` is an interaction plot, for up to 12 responses.
                `"residuals"` and `"qq"` show what the fixed and the random terms leave.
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
            >>> res = cpca("taxon ~ C(week) + (1 | ditch)", datasets.load("pyrifos")).fit()
            >>> ax = res.plot()
        """
        canvas = Canvas(ax, palette, title, legend, labels)
        options = FitOptions(over, color, marker, panel, raw, interval, alpha)
        options.check(kind, ("variance", "means", "residuals", "qq"), canvas)
        if kind == "means":
            return plot_means(canvas, MixedMargins(self._labels, self._fit), options)
        if kind == "variance":
            return charts.variance_shares(canvas, self._shares())
        fit = self._fit
        left = np.where(np.isnan(fit.Y) | ~fit.converged, np.nan, residuals(fit))
        standardised = ratio(left * np.sqrt(fit.design.weights)[:, None], np.sqrt(fit.scale))
        cells = Residuals((fit.Y - left) * self._labels.sizes, standardised)
        return plot_residuals(canvas, self._labels.study, cells, kind, is_one_measure=False)

    @cached_property
    def _estimates(self) -> Estimates:
        return tables.coefficient_estimates(self._labels, self._fit)

    def _by_coefficient(self, values: Array) -> pd.DataFrame:
        labels = self._labels
        return labels.each_response(values, labels.parameters(labels.analysis.rows))

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._labels.study.cols.labels, name=name, copy=True)

    def _shares(self) -> pd.DataFrame:
        """Responses by terms."""
        variances = tables.variances_by_response(self._labels, self._fit, 1)[0].T
        return variances.drop(columns=TOTAL).div(
            variances[TOTAL].where(variances[TOTAL] > 0), axis=0
        )

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        labels = self._labels
        terms = summary.term_section(labels, self._fit)
        notes = summary.fit_notes(labels, self._fit)
        if options.permutations:
            tests = self.permutation_test(permutations=options.permutations, seed=options.seed)
            terms["PR(perm)"] = tests["PR(>F)"]
            schemes = "; ".join(dict.fromkeys(tests["scheme"]))
            notes.append(f"PR(perm) is over all the responses. Method: {schemes}.")
        elif labels.fixed_terms:
            notes.append("summary(permutations=999) tests each term over all the responses.")
        sections = {"Shares of the variance": terms}
        if self._fit.Y.shape[1] == 1:
            sections |= summary.sections_of_one(labels, self._fit, self.pvalues)
        elif labels.fixed_terms:
            sections |= self._component_section()
        if options.full and self._fit.Y.shape[1] > 1:
            sections["Coefficients"] = self.params.T
            sections["Each response's shares"] = self._shares()
        return Summary("Linear mixed models, by REML", summary.mixed_facts(labels), sections, notes)

    def _component_section(self) -> dict[str, pd.DataFrame]:
        components = self.components()
        if not len(components):
            return {}
        columns = {name: getattr(components, name) for name in ("proportion", "proportion_of_part")}
        frame = pd.DataFrame(columns).iloc[:_MOST_COMPONENTS]
        frame["largest loadings"] = largest_loadings(components.loadings.iloc[:, :_MOST_COMPONENTS])
        return {"Components of the fixed terms": frame}

    def _tables(self) -> dict[str, Any]:
        # A sheet has room for many more rows than columns.
        names = ("params", "bse", "pvalues", "variance_components")
        by_response = {name: getattr(self, name).T for name in names}
        fit = pd.concat([self.scale, self.llf, self.converged], axis=1)
        return {"anova": self.anova(), **by_response, "fit": fit}
