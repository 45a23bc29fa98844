"""GMANOVA, the growth curve model: Z = G M H' + E, fitted in the metric L = S^-1."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cpca.arguments import (
    Aggregate,
    Axes,
    Context,
    ContrastAdjustment,
    ContrastWeights,
    DropOrRaise,
    Factors,
    Interaction,
    MatrixLike,
    NamedContrasts,
    NameOrVector,
    Names,
    NewData,
    Reference,
    Subset,
    TableLike,
    TermLabels,
)
from cpca.engine.design_weights import estimable_coefficients
from cpca.engine.external import ExternalAnalysis
from cpca.errors import CPCAError, check_choice, check_level
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.problems import measurement_problem
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.study import Study
from cpca.formula.responses.kinds import InMemory
from cpca.formula.tables.long import Repeated
from cpca.formula.tables.weights import RowWeights
from cpca.linalg.arrays import Array
from cpca.methods.growth.curves import GrowthMargins, plot_curves
from cpca.methods.growth.hypothesis import Growth, Hypothesis
from cpca.methods.growth.margins import GrowthContrasts
from cpca.methods.growth.spellings import OF_RESULTS
from cpca.methods.growth.summaries import fit_summary
from cpca.report.display import Reported
from cpca.report.keywords import explaining_keywords
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import LegendPlace, Palette, Renaming
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.inference_tables import criteria_table
from cpca.results.labels import Labeller
from cpca.results.means import contrasts_table, means_table
from cpca.results.model import BaseModel
from cpca.results.results import Results


class GMANOVAResults(Reported):
    """A fitted growth curve model.

    Standard errors are conditional on the part of the data that H leaves, so t tests and
    intervals are exact for normal errors, on `df_resid` degrees of freedom.
    """

    _model: GMANOVAModel
    _spellings = OF_RESULTS

    def __init__(self, study: Study, analysis: ExternalAnalysis) -> None:
        self._study = study
        self._analysis = analysis
        self._growth = Growth(analysis)
        self._base = Results(study, analysis)

    @property
    def model(self) -> GMANOVAModel:
        """The unfitted model that these results came from."""
        return self._model

    @property
    def G(self) -> pd.DataFrame:
        """The design matrix of the predictors: a row a subject, and a column a row of `params`."""
        return self._base.G

    @property
    def H(self) -> pd.DataFrame:
        """The design matrix of the curve: a row a response, and a column a column of `params`."""
        return self._base.H

    @property
    def nobs(self) -> int:
        """The number of subjects."""
        return self._base.nobs

    @property
    def df_model(self) -> int:
        """The rank of `G`, less 1 for a constant, as in statsmodels."""
        return self._base.df_model

    @property
    def df_resid(self) -> int:
        """The df of the t tests.

        For N subjects and n responses it is N − rank(G) − (n − rank(H)).
        """
        return self._growth.error_df

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of the curves, by maximum likelihood: row terms by column terms."""
        return self._base.params

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors of `params`; NaN for a coefficient that aliasing leaves undetermined."""
        rows, cols = self._covariances
        return pd.DataFrame(np.sqrt(np.outer(np.diag(rows), np.diag(cols))), *self.params.axes)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of `tvalues`."""
        return 2 * stdtr(self.df_resid, -self.tvalues.abs())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each subject's fitted curve, which is that of its group."""
        return self._base.fittedvalues

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less the fitted values."""
        return self._base.resid

    def cov_params(self) -> pd.DataFrame:
        """The covariances of the coefficients.

        Returns:
            A square table, with a line and a column for each cell of `params`, taken row by row.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> res.cov_params().shape
            (4, 4)
        """
        return pd.DataFrame(np.kron(*self._covariances), self._cells, self._cells)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Args:
            alpha: One less their level.

        Returns:
            The rows of `params`, with a `lower` and an `upper` column under each of its columns.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> table = res.conf_int()
        """
        half = stdtrit(self.df_resid, 1 - check_level(alpha) / 2) * self.bse
        limits = pd.concat({"lower": self.params - half, "upper": self.params + half}, axis=1)
        return limits.swaplevel(axis=1)[self.params.columns]

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """The fitted curves of new rows.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted.

        Returns:
            A line for each row and a column for each response, in the data's units.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> curves = res.predict({"sex": ["Female", "Male"]})
        """
        return self._base.predict(new)

    def goodness_of_fit(self) -> pd.DataFrame:
        """Test whether the means follow the column design (Grizzle and Allen 1969).

        A small p says that the curves need more terms.

        Returns:
            A line for each of four multivariate criteria, with the criterion's `value`, and its
            approximate `F` on `df_num` and `df_denom`, with `PR(>F)`.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> table = res.goodness_of_fit()
        """
        rows = self._analysis.rows
        cols = self._analysis.cols
        roots = np.linalg.svd(self._growth.misfit, compute_uv=False)[: cols.outer_df] ** 2
        return criteria_table(roots, cols.outer_df, rows.basis.rank, rows.outer_df)

    def hypothesis(
        self,
        rows: TermLabels | MatrixLike | ContrastWeights | None = None,
        cols: TermLabels | MatrixLike | ContrastWeights | None = None,
        value: float | MatrixLike = 0,
    ) -> Hypothesis:
        """State that some contrasts of the coefficients have given values: R'MC = Θ.

        Args:
            rows: R: names of terms or of rows of `params`, a matrix with a column for each
                contrast, or named contrasts such as `{"B - A": {"g[T.B]": 1, "g[T.A]": -1}}`. The
                default is all rows.
            cols: C: the same for the columns of `params`.
            value: Θ: what the contrasts are said to equal.

        Returns:
            A `Hypothesis`, whose `mv_test()` tests it.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> same_slope = res.hypothesis("sex", "linear").mv_test()
        """
        return Hypothesis(Labeller(self._study, self._analysis), self._growth, rows, cols, value)

    def means(self, *factors: str, alpha: float = 0.05) -> pd.DataFrame:
        """The marginal means of the fitted curves, with intervals.

        Args:
            *factors: Variables of either design, or `"response"`.
            alpha: One less the intervals' level.

        Returns:
            A line for each combination, with its `mean`, `se` and `df`, and the interval from
            `lower` to `upper`.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> table = res.means("sex", "response")
        """
        return means_table(self._margins, factors, alpha)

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
        """Contrasts among the fitted marginal means: by default, every pair.

        Args:
            factor: A variable of either design, or several, whose cells are then compared.
            by: Variables within whose levels to compare.
            reference: A level, such as the control, with which each other one is compared.
            coefficients: Named contrasts, as in `{"ends": {"a": 1, "c": -1}}`, or `"poly"`.
            adjust: As in `Results.contrasts()`, within each `by` level.
            alpha: One less the intervals' level.
            interaction: Gives the products of each factor's contrasts, as in `Results.contrasts()`.

        Returns:
            A line for each contrast, with its `estimate`, `se`, `df`, `t` and `PR(>|t|)`, the
            adjusted `p_adj`, and the interval from `lower` to `upper`.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> table = res.contrasts("response", reference="distance8", adjust="dunnett")
        """
        margins = GrowthContrasts(Labeller(self._study, self._analysis), self._growth)
        return contrasts_table(
            margins, factor, by, reference, coefficients, adjust, alpha, interaction
        )

    def plot(
        self,
        *,
        over: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        labels: Renaming | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw each group's curve, with its pointwise band and the observed means.

        Args:
            over: Of several variables in the column design, the one along the axis. The others get
                a curve for each level. The default is the one with most levels.
            alpha: One less the bands' level.
            ax: The Axes to draw on.
            labels: A mapping from the names of variables or levels to those to print.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> ax = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit().plot()
        """
        canvas = Canvas(ax, palette, title, legend, labels)
        return plot_curves(canvas, self._margins, over, check_level(alpha))

    @property
    def _margins(self) -> GrowthMargins:
        return GrowthMargins(Labeller(self._study, self._analysis), self._growth)

    @property
    def _covariances(self) -> tuple[Array, Array]:
        growth = self._growth
        analysis = self._analysis
        rows, cols = (
            np.where(estimable_coefficients(s), 1, np.nan)[:, None]
            for s in (analysis.rows, analysis.cols)
        )
        g = growth.g * rows
        h = growth.h * cols
        return g @ growth.inflation @ g.T, h @ h.T / self.df_resid

    @property
    def _cells(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(self.params.axes, names=["rows", "cols"])

    def _estimates(self) -> pd.DataFrame:
        tables = {
            "coef": self.params,
            "std err": self.bse,
            "t": self.tvalues,
            "PR(>|t|)": self.pvalues,
        }
        return pd.DataFrame(
            {name: table.to_numpy().ravel() for name, table in tables.items()}, self._cells
        )

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        lack_of_fit = self.goodness_of_fit() if self._analysis.cols.outer_df else None
        estimates = self._estimates().assign(df=self.df_resid)
        return fit_summary(Labeller(self._study, self._analysis), estimates, lack_of_fit, options)

    def _tables(self) -> dict[str, Any]:
        return {"params": self._estimates(), "goodness_of_fit": self.goodness_of_fit()}


class GMANOVAModel(BaseModel):
    """What `gmanova()` returns."""

    def fit(self) -> GMANOVAResults:
        """Fit the model by maximum likelihood.

        Returns:
            The results. Print their `summary()`, or test a `hypothesis()`.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> long = datasets.load("growth_long")
            >>> res = gmanova("distance ~ sex | age", long, subject="subject").fit()
        """
        analysis = self._analysed()
        if analysis.rows.design.has_own_labels or analysis.cols.design.has_own_labels:
            raise CPCAError(
                "gmanova() needs ordinary terms on both sides, as in 'y ~ group | "
                "age'. In place of equal() or null() in the formula, pass the matrix that "
                "cpca.equal() or cpca.null() returns."
            )
        return self._owning(GMANOVAResults(self._study, analysis))


@explaining_keywords
def gmanova(
    formula: str,
    data: TableLike | None = None,
    columns: TableLike | None = None,
    *,
    subject: Names | None = None,
    aggregate: Aggregate | None = None,
    freq_weights: NameOrVector | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> GMANOVAModel:
    """Build a growth curve model: each subject's curve has coefficients that its group predicts.

    The repeated measures may have any covariance matrix, the same for all subjects.

    Args:
        formula: `"responses ~ predictors | curve"`, as in `"distance ~ sex | age"`.
        data: A table or a path.
        columns: For wide data, a table with one row for each response, or a path.
        subject: For long data, the column that identifies the subjects.
        aggregate: With `subject`, the `"mean"` or `"median"` of several trials in a cell.
        freq_weights: How many times each row occurred.
        missing: `"drop"` to leave out a subject with a missing value, or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, row labels, or a query such as `"age > 8"`.
            With long data it chooses among the records.

    Returns:
        The checked model. Its `fit()` gives a `GMANOVAResults`.

    Examples:
        >>> from cpca import datasets, gmanova
        >>> long = datasets.load("growth_long")
        >>> res = gmanova("distance ~ sex | age", long, subject="subject").fit()
        >>> res.params.shape
        (2, 2)

    References:
        Potthoff and Roy (1964). A generalized multivariate analysis of variance model useful
            especially for growth curve problems. Biometrika 51, 313-326.
        Takane and Hunter (2001). Constrained principal component analysis: a comprehensive theory.
    """
    check_choice("missing", missing, ("drop", "raise"))
    request = Request(
        formula,
        data,
        Scope.capture(formula, context, subset),
        InMemory("gmanova()"),
        missing,
        columns,
        Repeated.of(subject, aggregate),
        RowWeights(freq_weights=freq_weights),
        subset=subset,
    )
    return GMANOVAModel(*measurement_problem(take_in(request), center=False, col_metric="residual"))
