"""Correspondence analysis (Takane and Hunter 2001, section 5.1)."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cpca.arguments import (
    Adjustment,
    Alignment,
    Context,
    DropOrRaise,
    Groups,
    Names,
    NewData,
    Seed,
    Series,
    SSType,
    Subset,
    TableLike,
    TermLabels,
)
from cpca.engine.coefficients import fitted_values, predicted
from cpca.engine.limits import Offer, check_offered
from cpca.engine.problem import TableProblem
from cpca.engine.projection import project
from cpca.errors import CPCAError, NotFitted, check_choice, warn
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.intake.problems import table_problem
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.responses.kinds import Counts
from cpca.formula.tables.containers import as_frame, plain_column
from cpca.formula.tables.long import Counted, key_names
from cpca.formula.tables.numeric import holds_numbers
from cpca.linalg.arrays import Array
from cpca.methods.correspondence.coordinates import TableComponents, TableResults
from cpca.methods.correspondence.fourth_corner_table import check_fourth_corner, fourth_corner_table
from cpca.report.keywords import explaining_keywords
from cpca.results.bootstrap import Bootstrap
from cpca.results.model import BaseModel
from cpca.results.partition_results import RowResults
from cpca.results.partition_tables import parts_table

_OVERDISPERSED = 1.3  # at which an interval of 95% covers 91%


class CAComponents(TableComponents):
    """The components of a correspondence analysis."""

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The counts that the fit of rank r predicts, given the margins. Some can be negative."""
        analysis = self._gsvd.analysis
        return super().fittedvalues * np.outer(
            analysis.problem.row_weights(), analysis.cols.metric.diagonal
        )

    @property
    def params(self) -> pd.DataFrame:
        """Not offered for counts."""
        raise NotFitted("A table of counts has no coefficients. Use g_weights, or predict().")

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """The counts that these components predict.

        Args:
            new: A table with the variables of the row design, and perhaps the counts. The default
                is the rows that were fitted.

        Returns:
            A line for each row and a column for each category: counts out of the row's own total,
            or shares that sum to 1 if the new rows bring no counts.

        Examples:
            >>> from cpca import ca, datasets
            >>> dune = datasets.load("dune")
            >>> res = ca("species ~ A1 + Management", dune).fit()
            >>> shares = res.components(1).predict(dune[["A1", "Management"]])
        """
        if new is None:
            return self.fittedvalues
        shares = super().predict(new) * self._gsvd.analysis.cols.metric.diagonal
        return shares * _totals(self._new_rows(new))

    def supplementary_rows(self, new: NewData) -> pd.DataFrame:
        """Place further rows on the map, by the weighted averages of their counts.

        Args:
            new: A table with the same columns of counts. Where the part leaves out some row terms,
                it needs the design's variables too.

        Returns:
            Their principal coordinates, with a column for each component.

        Examples:
            >>> from cpca import ca, datasets
            >>> dune = datasets.load("dune")
            >>> res = ca("species ~ A1 + Management", dune).fit()
            >>> points = res.components(2).supplementary_rows(dune.head())
        """
        rows = self._new_rows(new)
        scores = self._gsvd.project_averaged(rows) @ self._rotation.left
        return pd.DataFrame(scores * self._d, rows.index, self._names)

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        align: Alignment = "procrustes",
        resample: Literal["individuals", "rows"] | None = None,
    ) -> Bootstrap:
        """Draw the counted individuals or the rows again, and refit.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: Groups of rows that each keep their size.
            clusters: Groups of rows that are drawn whole. The default is any `Error()` unit.
            align: `"procrustes"` judges the loadings up to rotation, and `"sign"` only reflects.
            resample: `"individuals"` suits a table of people, each counted once. `"rows"` suits
                rows that are a sample, such as sites, whose counts are not independent. That is the
                default with `clusters` or `Error()`, and otherwise it is `"individuals"`.

        Returns:
            A `Bootstrap`, with `se` and `conf_int()`.

        Examples:
            >>> from cpca import ca, datasets
            >>> two = ca("species ~ WatrCont + SubsDens", datasets.load("mite")).fit().components(2)
            >>> boot = two.bootstrap(50, seed=1, resample="rows")
        """
        check_choice("resample", resample, ("individuals", "rows", None))
        sampling = self._labels.sampling(strata, clusters)
        if resample == "individuals" and sampling.clusters is not None:
            raise CPCAError(
                "resample='individuals' takes all the counts for independent, which clusters= and "
                "Error() say that they are not. Leave it out."
            )
        cells = resample != "rows" and sampling.clusters is None
        bootstrap = self._bootstrap(samples, seed, sampling, align, cells)
        if cells and resample is None:
            self._warn_if_overdispersed()
        return bootstrap

    def _warn_if_overdispersed(self) -> None:
        """Where most rows replicate the design, what it leaves shows how independent counts are."""
        analysis = self._gsvd.analysis
        rows = analysis.rows
        if not rows.model or rows.df(rows.unexplained) <= rows.df(rows.default):
            return
        left = project(analysis, rows.unexplained, analysis.cols.rest(analysis.cols.fixed))
        chi2 = left.ss * float(analysis.problem.row_weights() @ analysis.problem.repeats)
        if chi2 > _OVERDISPERSED * left.df and chdtrc(left.df, chi2) < 0.001:
            warn(
                f"Rows with the same design differ {chi2 / left.df:.1f} times as much as "
                "independent counts would. If the rows are a sample, as sites are, these intervals "
                "are much too narrow: use bootstrap(resample='rows'). If they are fixed "
                "categories, say so with resample='individuals'."
            )


class CAResults(TableResults, RowResults):
    """A fitted `ca()` model."""

    _title = "Correspondence analysis"
    _components = CAComponents

    @property
    def chi2(self) -> float:
        """Pearson's chi-square for independence: the total count times the total inertia."""
        self._warn_if_not_counts()
        return self._count * self.total_ss

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The counts that the designs predict, given the margins. Some can be negative."""
        totals = self._analysis.problem.row_weights()[:, None]
        return self._labels.like_data(self._shares(fitted_values(self._analysis.plain)) * totals)

    @property
    def resid(self) -> pd.DataFrame:
        """The counts less the fitted values."""
        fitted = self.fittedvalues
        return self._analysis.problem.Z.toarray() - fitted

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """The counts that the designs predict.

        Args:
            new: A table with the variables of the row design, and perhaps the counts. The default
                is the rows that were fitted.

        Returns:
            A line for each row and a column for each category: counts out of the row's own total,
            or shares that sum to 1 if the new rows bring no counts.

        Examples:
            >>> from cpca import ca, datasets
            >>> dune = datasets.load("dune")
            >>> res = ca("species ~ A1 + Management", dune).fit()
            >>> shares = res.predict(dune[["A1", "Management"]])
        """
        if new is None:
            return self.fittedvalues
        check_offered(Offer.NEW_ROWS, self._analysis.traits, "predict() for new rows")
        rows = NewRows(self._study, new)
        shares = self._shares(predicted(self._analysis.plain, rows.design()))
        return pd.DataFrame(shares * _totals(rows), rows.index, self._study.cols.labels)

    def chi2_test(self) -> pd.DataFrame:
        """The chi-square test of each part of the table.

        It assumes that the counted individuals are independent, as in a survey. For sites or
        samples, use `permutation_test()`.

        Returns:
            A line for each part, with its `df`, `chi2` and `PR(>chi2)`.

        Examples:
            >>> from cpca import ca, datasets
            >>> table = ca(". ~ sex + age", datasets.load("shoplifting")).fit().chi2_test()
        """
        table = parts_table(self._analysis)
        chi2 = table["sum_sq"] * self._count
        tested = (table["df"] > 0) & self._are_counts
        p = np.where(tested, chdtrc(table["df"], chi2), np.nan)
        self._warn_if_not_counts()
        if self._analysis.rows.error_terms:
            warn("With Error() the counts are not independent. Use permutation_test().")
            p = p * np.nan
        return pd.DataFrame({"df": table["df"], "chi2": chi2, "PR(>chi2)": p})

    def fourth_corner(
        self,
        *,
        adjust: Adjustment = "holm",
        permutations: int = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Relate each row variable to each column variable, as ade4's `fourthcorner(modeltype=6)`.

        Each pair is taken by itself, after any conditions. It is tested by permuting the rows and
        by permuting the columns, and the larger p counts (ter Braak, Cormont and Dray 2012).
        A factor is one variable, each column of a matrix is one, and interactions are left out.

        Args:
            adjust: `"holm"`, `"bonferroni"`, `"fdr"` or `"none"`, over the whole table.
            permutations: How many to draw on each side.
            strata: Groups of rows within which the permutation stays.
            clusters: Groups, such as plots, whose rows stay together.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units.
            seed: A number that makes the draws repeatable.

        Returns:
            A line for each pair. `r` is the correlation of the two variables over the counted
            individuals; with one factor it is the correlation ratio, and with two Cramér's V,
            which have no sign. `statistic` and `value` are ade4's: r, F or chi2. `p_rows` and
            `p_cols` come from permuting each side, and `p_max` is the larger. As in ade4, `p_adj`
            adjusts each side's p-values and then takes the larger. `scheme` and `min_p` are
            those of `permutation_test()`.

        Examples:
            >>> import numpy as np
            >>> from cpca import ca, datasets
            >>> traits = {"height": np.random.default_rng(0).normal(size=30)}  # made up
            >>> res = ca("species ~ A1 + Use | height", datasets.load("dune"), traits).fit()
            >>> table = res.fourth_corner(seed=1)
        """
        analysis = self._analysis
        check_fourth_corner(analysis)
        design = self._labels.permutation_design(
            permutations, seed, strata, clusters, series, equal_var
        )
        return fourth_corner_table(analysis, adjust, design.with_matched_clusters(analysis))

    def components(
        self,
        n: int | None = None,
        rows: TermLabels | None = None,
        cols: TermLabels | None = None,
        typ: SSType = 1,
    ) -> CAComponents:
        """The components of one part. It is short for `part(...).components(n)`.

        Args:
            n: How many. The default is all that the part has.
            rows: The row terms of the part, as in `part()`. The default is all the model terms.
            cols: Its column terms.
            typ: How the terms are adjusted for each other, as in `anova()`.

        Returns:
            `CAComponents`, with the rows' and the columns' coordinates, and `plot()`.

        Examples:
            >>> from cpca import ca, datasets
            >>> dune = datasets.load("dune")
            >>> res = ca("species ~ A1 + Management", dune).fit()
            >>> points = res.components(2).col_coordinates()
        """
        return cast(CAComponents, super().components(n, rows, cols, typ))

    def _shares(self, profiles: Array) -> Array:
        """From counts over what the margins predict, to each row's shares."""
        return np.asarray(profiles * self._analysis.cols.metric.diagonal)

    @property
    def _count(self) -> float:
        return float(self._analysis.problem.row_weights().sum())

    def _facts(self) -> dict[str, Any]:
        if not self._are_counts:
            return super()._facts() | {"Sum": f"{self._count:,.10g}"}
        chi2 = self._count * self.total_ss
        return super()._facts() | {"Count": f"{self._count:,.10g}", "Chi-square": f"{chi2:,.2f}"}

    @cached_property
    def _are_counts(self) -> bool:
        return self._analysis.problem.Z.holds_whole_numbers()

    def _warn_if_not_counts(self) -> None:
        """Chi-square grows with the number counted, which percentages and covers have lost."""
        problem = self._analysis.problem
        remedy = "Pass the counts, or use permutation_test()."
        if not self._are_counts:
            warn(f"The table does not hold whole numbers, so its chi-square has no test. {remedy}")
            return
        height, width = problem.Z.shape
        margins = (problem.row_weights(), width), (problem.Z.column_sums(problem.repeats), height)
        # Rounding moves a sum of percentages by about half the root of their number.
        if any(
            np.all(np.abs(sums - 100) <= min(count**0.5, count // 2)) for sums, count in margins
        ):
            warn(
                f"Each row or each column sums to about 100. If these are percentages, "
                f"chi-square is wrong. {remedy}"
            )


class CAModel(BaseModel):
    """What `ca()` returns."""

    def fit(self) -> CAResults:
        """Fit the model.

        Returns:
            The results. Print their `summary()`, or take their `components()`.

        Examples:
            >>> from cpca import ca, datasets
            >>> res = ca("species ~ Management", datasets.load("dune")).fit()
        """
        return self._owning(CAResults(self._study, self._analysed()))


@explaining_keywords
def ca(
    formula: str,
    data: TableLike | None = None,
    columns: TableLike | None = None,
    *,
    subject: Names | None = None,
    category: str | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> CAModel:
    """Build a correspondence analysis: plain, canonical, partial, or constrained on both sides.

    The response is a wide block of counts. For long records it is a count, with `category=`, or
    the categorical variable itself.

    Args:
        formula: `"counts ~ row design | column design"`.
        data: A table or a path.
        columns: A table with one row for each column of counts.
        subject: For long records, the column or columns that identify the rows. The default is
            the variables of the row design.
        category: For long records with a count, the column that identifies the columns.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, row labels, or a query such as `"age > 8"`.
            With long data it chooses among the records.

    Returns:
        The checked model. Its `fit()` gives a `CAResults`.

    Examples:
        >>> from cpca import ca, datasets
        >>> dune = datasets.load("dune")
        >>> ca("species ~ Management", dune).fit().nobs
        20

    References:
        ter Braak (1986). Canonical correspondence analysis. Ecology 67, 1167-1179.
        Takane and Hunter (2001). Constrained principal component analysis: a comprehensive theory.
    """
    check_choice("missing", missing, ("drop", "raise"))
    scope = Scope.capture(formula, context, subset)
    data = as_frame(data, "data")
    layout = Counted(key_names(subject), category=None if category is None else str(category))
    long = subject is not None or category is not None or _is_records(formula, data)
    request = Request(
        formula, data, scope, Counts("ca()"), missing, columns, takes_errors=True, subset=subset
    )
    sample = take_in(replace(request, layout=layout) if long else request)
    rows = sample.row_design(centre=True)
    cols = sample.column_design(centre=True)
    return CAModel(sample.study(rows), table_problem(sample, rows.design, cols, TableProblem))


def _totals(rows: NewRows) -> Array | float:
    return rows.responses().sum(axis=1, keepdims=True) if rows.has_responses else 1.0


def _is_records(formula: Any, data: Any) -> bool:
    """Whether the response is one categorical column."""
    name = str(formula).partition("~")[0].strip().strip("`")
    column = data.get(name) if isinstance(data, pd.DataFrame) else None
    return isinstance(column, pd.Series) and not holds_numbers(plain_column(column))
