"""What `cpca().fit()` returns. Each method delegates."""

from __future__ import annotations

from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd

from cpca.arguments import (
    Adjustment,
    Axes,
    ContrastAdjustment,
    Factors,
    Groups,
    Interaction,
    MatrixLike,
    NamedContrasts,
    Reference,
    SSType,
    TermLabels,
    TestType,
)
from cpca.engine.coefficients import (
    column_effects,
    row_effects,
)
from cpca.engine.limits import Offer, check_offered, limit_on
from cpca.engine.projection import Projection
from cpca.engine.rank_reduction import guttman, lagrange, rao
from cpca.engine.scaling import units_text
from cpca.errors import CPCAError, NotFitted, check_choice, warn
from cpca.formula.tables.axis import aligned_matrix
from cpca.report.caveats import overlap_caveats
from cpca.report.doubts import table_doubts
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.summary import SummaryOptions
from cpca.results.coefficient_results import CoefficientResults
from cpca.results.effect_tables import effect_table, planned_table
from cpca.results.fit_plots import FitOptions, FitPlot
from cpca.results.inference_tables import multivariate_table
from cpca.results.margins import Margins
from cpca.results.mean_plots import plot_means
from cpca.results.means import as_names, contrasts_table, means_table
from cpca.results.part import Part
from cpca.results.printed_lines import has_lines_by_contrast, named_contrast_terms
from cpca.results.residual_cells import of_row_design, plot_residuals
from cpca.results.simple_effects import simple_effect_table
from cpca.results.spellings import OF_RESULTS
from cpca.results.term_labels import selection_label, selection_of

_MOST_PLANNED = 26  # lines, in the short summary


class _Default(int):
    """A number that can be told from the same one given by the user."""


_FIRST_TYPE = cast(TestType, _Default(1))


class Results(CoefficientResults):
    """A fitted `cpca()` model: Z = G M H' + B H' + G C + E.

    Start with `summary()`. `params`, `bse`, `pvalues` and `conf_int()` are as in statsmodels, with
    a column for each response. `planned_contrasts()` tests the contrasts right of the bar, and
    `components()` has the loadings and the scores.
    """

    _spellings = OF_RESULTS

    @property
    def B(self) -> pd.DataFrame:
        """How each row departs from its group, in the coefficients of the column design.

        For a trend, these are each subject's own level and slope, less what the row design
        predicts.
        """
        labels = self._labels.parameters(self._analysis.cols)
        return self._labels.by_row(row_effects(self._analysis.plain), labels)

    @property
    def C(self) -> pd.DataFrame:
        """The row design's effects on the responses, beyond what the column design describes."""
        labels = self._labels.parameters(self._analysis.rows)
        return pd.DataFrame(column_effects(self._analysis.plain), labels, self._study.cols.labels)

    @property
    def converged(self) -> bool:
        """False if imputation, robust fitting or monotone scaling ran out of iterations."""
        return self._analysis.history.converged

    @property
    def responses(self) -> pd.DataFrame:
        """The responses as analysed: with any imputed cells, and after any monotone scaling."""
        self._analysis.check_whole()
        return self._labels.like_data(np.array(self._analysis.problem.Z.toarray()))

    @property
    def robust_weights(self) -> pd.Series:
        """The final weight of each row, from 0 to 1, after `fit(robust=...)`."""
        weights = self._analysis.history.weights
        if weights is None:
            raise NotFitted("There are no robust weights. Call fit(robust='huber') or 'bisquare'.")
        return pd.Series(weights, self._study.rows.labels, name="weight", copy=True)

    @property
    def rho(self) -> float:
        """The serial correlation of `row_metric=serial()`, as given or as estimated."""
        rho = getattr(self._analysis.rows.metric, "rho", None)
        if rho is None:
            raise NotFitted("There is no serial correlation. Pass row_metric=serial().")
        return float(rho)

    @property
    def transformation(self) -> pd.DataFrame:
        """After `fit(monotone=...)`: the scale value of each observed value, by response."""
        scaler = self._analysis.history.scaler
        if scaler is None:
            raise NotFitted("There is no transformation. Call fit(monotone=True).")
        columns = [pd.Series(*pair) for pair in zip(scaler.scaled, scaler.levels, strict=True)]
        labels = ["common"] if scaler.common else self._study.cols.labels
        return pd.concat(columns, axis=1).sort_index().set_axis(labels, axis=1).rename_axis("value")

    def mv_test(self, typ: TestType = 1) -> pd.DataFrame:
        """The MANOVA tests of each term, which allow for any correlations among the responses.

        They need more residual df than responses.

        Args:
            typ: Each term is adjusted for the earlier terms (1), for those that do not contain it
                (2), or for all others (3).

        Returns:
            For each row term within each column term, a line each for Wilks, Pillai,
            Lawley–Hotelling and Roy, with the criterion's `value`, and its approximate `F` on
            `df_num` and `df_denom`, with `PR(>F)`. Roy's p is a lower bound.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> table = res.mv_test().loc["sex"]
        """
        table = multivariate_table(self._analysis, typ)
        for message in table_doubts(self._analysis, table.drop("Roy", level=2), typ):
            warn(message)
        return table

    def effect_table(
        self, typ: TestType = _FIRST_TYPE, *, by: Factors | None = None
    ) -> pd.DataFrame:
        """The effects of a repeated-measures or mixed ANOVA, as a paper reports them.

        Args:
            typ: Each term is adjusted for the earlier terms (1), for those that do not contain it
                (2), or for all others (3).
            by: Variables of either design, within whose levels to test the other effects. These
                simple effects use the error of the whole model. They compare marginal means, as
                emmeans' `joint_tests` does, and so are always of type 3, with each covariate at
                its mean.

        Returns:
            A line for each effect, such as `group`, `time` and `group:time`. `F` has `df_num` and
            `df_den`, which are uncorrected. `PR(>F)` is its tail on `df_num_corrected` and
            `df_den_corrected`, which are those times the Greenhouse-Geisser `epsilon`. The sizes
            are `partial_eta_sq` and `generalized_eta_sq`. `epsilon_hf` and `p_hf` are Huynh and
            Feldt's correction, `p_uncorrected` has none, and `mauchly_w` and `p_mauchly` test
            sphericity. `MSE` is the error's sum of squares over `df_den_corrected`, as afex prints
            it, and `MSE_uncorrected` is the denominator of `F`. With `by`, the index starts with
            its levels, and there is no `generalized_eta_sq`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | response", datasets.load("growth")).fit()
            >>> list(res.effect_table().index)
            ['sex', 'response', 'sex:response']
            >>> res.effect_table(by="sex").index.tolist()
            [('Female', 'response'), ('Male', 'response')]
        """
        if as_names(by):
            check_choice("typ", typ, get_args(TestType))
            if typ is not _FIRST_TYPE and typ != 3:
                raise CPCAError(
                    "Simple effects compare marginal means, which makes them of type 3. Pass typ=3."
                )
            table, caveats = simple_effect_table(self._labels, as_names(by))
            for message in caveats:
                warn(message)
            return table
        table, caveats = effect_table(self._labels, typ)
        if table.empty:
            raise CPCAError("There is no effect to report: neither design has a term.")
        if (table["F"].notna() & table["PR(>F)"].isna()).any():
            caveats.append(
                "F has no p-value here, as the summary explains. Use permutation_test()."
            )
        caveats += overlap_caveats(self._analysis.cols, typ)
        for message in caveats:
            warn(message)
        return table

    def planned_contrasts(self, typ: TestType = 1, adjust: Adjustment = "none") -> pd.DataFrame:
        """Estimate and test each contrast right of the bar, on its own.

        Each row gets a score on a contrast: its responses times the weights, summed. Those scores
        are then analysed by the row design, as one response. A column that codes a variable, as in
        `| response` or `| age`, has the weights that give its coefficient, such as t2 less t1.

        Args:
            typ: Each row term is adjusted for the earlier terms (1), for those that do not contain
                it (2), or for all others (3).
            adjust: `"none"`, `"holm"`, `"bonferroni"` or `"fdr"`. The contrasts of one row term
                are a family.

        Returns:
            A line for each `contrast` and row `term`. The `Intercept` tests whether the mean score
            is 0; with `typ=3`, that is the mean of the groups' means where each covariate is 0.
            Any other term tests whether the score depends on it.
            A term of 1 df has an `estimate`, such as the difference
            between two groups, and its `se`. `PR(>F)` is the tail of `F` on `df_num` and `df_den`,
            and `p_adj` is that p adjusted. `attrs["weights"]` holds each contrast's weights, and
            `attrs["coefficients"]` names the coefficient that each term's estimate is.

        Examples:
            >>> from cpca import cpca, datasets
            >>> contrasts = {"gain": [-1, 0, 0, 1], "bend": [1, -1, -1, 1]}
            >>> res = cpca("distance ~ sex | contrasts", datasets.load("growth")).fit()
            >>> float(res.planned_contrasts().loc[("gain", "Intercept"), "estimate"].round(2))
            3.91
        """
        if isinstance(typ, str) and not typ.isupper() and not typ.isdigit():
            raise CPCAError(
                "planned_contrasts() tests the contrasts right of the bar, and its first argument "
                "is the type of sums of squares. To compare the levels of a row factor, use "
                f"contrasts({typ!r}, coefficients={{'name': [1, -1, 0]}})."
            )
        table, caveats = planned_table(self._labels, typ, adjust)
        if table["F"].isna().all():
            check_offered(Offer.F_RATIO, self._analysis.traits, "A test of contrasts")
        for message in caveats:
            warn(message)
        return table

    def means(self, *factors: str, alpha: float = 0.05, equal_var: bool = True) -> pd.DataFrame:
        """Marginal means over variables of the row design or the column design, with intervals.

        The other factors' levels count equally, and numeric variables stand at their means, as in
        R's emmeans. The factor `"response"` keeps the responses apart. A factor that is nested in
        another is averaged within each of that one's levels.

        Args:
            *factors: The variables whose levels, or combinations of them, get a mean.
            alpha: One less the intervals' level.
            equal_var: False gives errors that allow for groups that differ in spread, and for
                effects that differ among `Error()` units.

        Returns:
            A line for each combination, with its `mean`, `se` and `df`, and the interval from
            `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | response", datasets.load("growth")).fit()
            >>> table = res.means("sex", "response")
        """
        return means_table(Margins(self._labels, equal_var), factors, alpha)

    def contrasts(
        self,
        factor: Factors,
        by: Factors | None = None,
        *,
        reference: Reference | None = None,
        coefficients: NamedContrasts | None = None,
        adjust: ContrastAdjustment = "holm",
        alpha: float = 0.05,
        equal_var: bool = True,
        interaction: Interaction | None = None,
    ) -> pd.DataFrame:
        """Differences between the marginal means of a factor's levels: by default, every pair.

        Args:
            factor: A variable of either design. With several, their cells are compared. A cell is
                labelled by its levels, as `"Male 8"` is, and the last factor varies fastest.
            by: Variables within whose levels to compare. Each level is a family of its own.
            reference: A level, such as the control, with which each other one is compared. For
                several factors of an `interaction`, it maps each one's name to its level.
            coefficients: Named contrasts, as in `{"ends": {"a": 1, "c": -1}, "bend": [1, -2, 1]}`.
                `"poly"` gives orthogonal polynomials up to degree 6, with emmeans' whole numbers
                for equal steps. Levels that are text count as equal steps, in their order. Numbers
                and dates that are unequally spaced keep their spacing, which they do not in
                emmeans, and the weights then have length 1.
            adjust: `"holm"`, `"bonferroni"` or `"fdr"`, whose intervals are Bonferroni's; or
                `"none"`. `"tukey"`, for all pairs, and `"dunnett"`, for a `reference`, have their
                own intervals. Dunnett's uses the estimates' correlations, as emmeans' `"mvt"` does.
            alpha: One less the intervals' level.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units. For groups and nothing else, that is Welch's t test, and
                with `"tukey"` it is Games and Howell's.
            interaction: Gives the products of each factor's own contrasts, such as differences of
                differences. It is `"pairwise"`, `"reference"` or `"poly"` for all the factors, or a
                list with an entry for each. An entry may also be named contrasts.

        Returns:
            A line for each contrast, with its `estimate`, `se`, `df`, `t` and `PR(>|t|)`, the
            adjusted `p_adj`, and the interval from `lower` to `upper`. With `interaction`, the
            index has a level for each factor. For polynomials, `attrs["weights"]` has the weights.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | response", datasets.load("growth")).fit()
            >>> table = res.contrasts("sex", by="response", equal_var=False)
            >>> table = res.contrasts("response", adjust="tukey")
            >>> table = res.contrasts(["sex", "response"], interaction=["pairwise", "poly"])
            >>> table.index[0]
            ('Female - Male', 'linear')
        """
        margins = Margins(self._labels, equal_var)
        return contrasts_table(
            margins, factor, by, reference, coefficients, adjust, alpha, interaction
        )

    def rao(self, rows: TermLabels | None = None, *, residual: bool = True) -> Part:
        """The part whose components are composites of the responses, unrelated to some row terms.

        The scores of an ordinary residual part are unrelated to the terms too, but are no weighted
        sums of the responses (Rao 1964).

        Args:
            rows: The terms. The default is all the model's.
            residual: False gives what is taken out instead.

        Returns:
            A `Part`, which has its `ss`, its `matrix` and its own `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> loadings = res.rao("sex").components(1).loadings
        """
        side = self._analysis.rows
        selection = selection_of(side, rows)
        check_offered(Offer.TERM_BY_TERM, self._analysis.traits, "rao()")
        if selection.residual or set(selection.terms) & set(side.error_terms):
            raise CPCAError("rao() needs ordinary terms of the row design to be orthogonal to.")
        name = f"Rao's reduction by {selection_label(side, selection)}"
        return self._reduction(rao(self._analysis, selection.terms, residual), name, residual)

    def guttman(self, weights: MatrixLike, *, residual: bool = False) -> Part:
        """The part that some composites of the responses explain, as in Guttman's group method.

        Args:
            weights: A matrix with a row for each response, and a column for each composite.
            residual: True gives what the composites leave instead.

        Returns:
            A `Part`, which has its `ss`, its `matrix` and its own `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> share = res.guttman([[1], [1], [1], [1]]).proportion
        """
        matrix = aligned_matrix(weights, self._study.cols, "weights")
        return self._reduction(
            guttman(self._analysis, matrix, residual), "Guttman's reduction", residual
        )

    def lagrange(self, a: MatrixLike, b: MatrixLike, *, residual: bool = True) -> Part:
        """Lagrange's rank reduction of the responses Z, which leaves Z − Z·b·(a'Z·b)⁻·a'Z.

        The rank falls by that of a'Z·b. `rao()` and `guttman()` are special cases.

        Args:
            a: A matrix with a row for each row of the data.
            b: A matrix with a row for each response.
            residual: False gives what is taken out instead.

        Returns:
            A `Part`, which has its `ss`, its `matrix` and its own `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> left = res.lagrange(res.G[["sex[T.Male]"]], [[1], [1], [1], [1]]).matrix
        """
        study = self._study
        matrices = aligned_matrix(a, study.rows, "a"), aligned_matrix(b, study.cols, "b")
        return self._reduction(
            lagrange(self._analysis, *matrices, residual), "Lagrange's reduction", residual
        )

    def plot(
        self,
        kind: FitPlot = "partition",
        *,
        over: Groups | None = None,
        color: Factors | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        center: Literal["centroid", "median"] = "centroid",
        marker: str | None = None,
        panel: str | None = None,
        raw: bool = False,
        interval: Literal["model", "within"] | None = "model",
        labels: Labels | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the fit as a whole. For a biplot, use `components(2).plot()`.

        Args:
            kind: The `"partition"` of the total among the terms, or among the components if there
                are no terms; each part's `"scree"`; the terms' `"commonality"`; the marginal
                `"means"`, as an interaction plot; the `"residuals"` against the fitted values, or
                their normal quantiles, `"qq"`; a box plot of the groups' `"dispersion"`; or the
                monotone `"transformation"`.
            over: For means, the factor along the axis, from either design. For dispersion, the
                groups.
            color: For means, the factor, or factors, with a line for each level.
            alpha: One less the level of their intervals.
            ax: The Axes to draw on.
            center: For dispersion, the groups' `"centroid"` or spatial `"median"`.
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
            The matplotlib Axes, or the first of several. `plots.data(ax)` gives the drawn table.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | response", datasets.load("growth")).fit()
            >>> ax = res.plot("means", over="response", color="sex", interval="within", raw=True)
        """
        options = FitOptions(cast(str, over), color, marker, panel, raw, interval, alpha, center)
        return self._fit_plot(Canvas(ax, palette, title, legend, labels), kind, options)

    def _fit_plot(self, canvas: Canvas, kind: str, options: FitOptions) -> Axes:
        options.check(kind, get_args(FitPlot), canvas)
        if kind == "means":
            return plot_means(canvas, Margins(self._labels), options)
        if kind == "transformation":
            titles = ("Observed value", "Scale value", "Response")
            return charts.profiles(canvas, self.transformation, titles, numeric=True)
        if kind in ("residuals", "qq"):
            is_one_measure = not Margins(self._labels).kept_apart([])
            residuals = of_row_design(self._analysis)
            return plot_residuals(canvas, self._study, residuals, kind, is_one_measure)
        return self._partition_plot(canvas, kind, options)

    def _reduction(self, part: Projection, name: str, residual: bool) -> Part:
        return Part(self._labels, part, f"residual of {name}" if residual else name)

    def _effects(self, typ: SSType) -> pd.DataFrame | None:
        analysis = self._analysis
        is_tested = not limit_on(Offer.P_VALUE, analysis.traits) and not limit_on(
            Offer.F_RATIO, analysis.traits
        )
        is_repeated = analysis.cols.model or (
            analysis.rows.error_terms and len(self._study.cols) == 1
        )
        if typ == "simultaneous" or not (is_tested and is_repeated and analysis.rows.terms):
            return None
        table = effect_table(self._labels, typ)[0].dropna(subset="F")
        return None if table.empty else table

    def _estimate_sections(self, options: SummaryOptions) -> dict[str, pd.DataFrame]:
        analysis = self._analysis
        sections = {}
        cols = analysis.cols
        is_tested = analysis.rows.terms and not limit_on(Offer.F_RATIO, analysis.traits)
        if named_contrast_terms(cols) and not has_lines_by_contrast(cols) and is_tested:
            typ = 1 if options.typ == "simultaneous" else options.typ
            planned = planned_table(self._labels, typ, "none")[0].drop(columns="p_adj")
            if options.full or len(planned) <= _MOST_PLANNED:
                sections["Planned contrasts"] = planned
        has_errors = not limit_on(Offer.STANDARD_ERRORS, analysis.traits)
        if len(self._study.cols) == 1 and cols.design.bare and has_errors:
            sections |= self._coefficient_section(options.full)
        elif options.full and not (analysis.rows.design.has_own_labels):
            where = "" if cols.design.bare else " on the columns of H"
            scaled = f", in {units_text(analysis.problem.scale)}" if analysis.problem.scale else ""
            sections[f"Coefficients{where} (params{scaled})"] = self.params
        return sections

    def _more_notes(self) -> list[str]:
        has_errors = not limit_on(Offer.STANDARD_ERRORS, self._analysis.traits)
        return self._blends if len(self._study.cols) == 1 and has_errors else []

    def _iteration_tables(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("robust_weights", "transformation")
            if hasattr(self, name)
        }

    def _more_sections(self) -> dict[str, pd.DataFrame]:
        return (
            {"Monotone transformation": self.transformation.iloc[:15]}
            if hasattr(self, "transformation")
            else {}
        )

    def _tables(self) -> dict[str, Any]:
        params = self.params
        params = params.T if params.shape[1] > max(len(params), 50) else params
        effects = self._effects(1)
        tables = super()._tables() | ({} if effects is None else {"effects": effects})
        return tables | {"params": params} | self._iteration_tables()
