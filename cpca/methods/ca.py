"""Correspondence analysis: Z = P / (r c'), in the metrics of the row and column masses."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from cpca.core.problem import TableProblem
from cpca.core.shares import parts_table
from cpca.errors import check_choice, warn
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.responses.kinds import Counts
from cpca.formula.tables.containers import as_frame, plain_column
from cpca.formula.tables.long import Counted, key_names
from cpca.formula.tables.numeric import holds_numbers
from cpca.linalg.arrays import dense
from cpca.linalg.metrics import Diagonal
from cpca.methods.coordinates import TableComponents, TableResults
from cpca.model import Posed
from cpca.results import RowResults
from cpca.uncertainty import Bootstrap


class CAComponents(TableComponents):
    """The components of a correspondence analysis."""

    def supplementary_rows(self, new: Any) -> pd.DataFrame:
        """Principal coordinates of further rows, as weighted averages of their counts.

        Where the part leaves out some row terms, the new rows need the design's variables too.
        """
        rows = NewRows(self._fit.study, new)
        scores = self._found.project_averaged(rows) @ self._turn.left
        return pd.DataFrame(scores * self._d, rows.index, self._names)

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Any = None,
        *,
        strata: Any = None,
        align: str = "procrustes",
        resample: str = "individuals",
    ) -> Bootstrap:
        """Resample the counted `"individuals"`, or the `"rows"`, and refit.

        Choose `"rows"` where the rows are a sample and the counts within them are not independent,
        as with sites. The other arguments are those of `Components.bootstrap`.
        """
        check_choice("resample", resample, ("individuals", "rows"))
        return self._bootstrap(samples, seed, strata, align, cells=resample == "individuals")


class CAResults(TableResults, RowResults):
    """A fitted `ca()` model."""

    _title = "Correspondence analysis"
    _components = CAComponents

    @property
    def chi2(self) -> float:
        """Pearson's chi-square for independence: the total count times the total inertia."""
        self._warn_if_not_counts()
        return self._count * self.total_ss

    def chi2_test(self) -> pd.DataFrame:
        """The chi-square of each part. It assumes that the counted individuals are independent."""
        table = parts_table(self._partition)
        chi2 = table["sum_sq"] * self._count
        tested = (table["df"] > 0) & self._are_counts
        p = np.where(tested, chdtrc(table["df"], chi2), np.nan)
        self._warn_if_not_counts()
        return pd.DataFrame({"df": table["df"], "chi2": chi2, "PR(>chi2)": p})

    def components(
        self, n: int | None = None, rows: Any = None, cols: Any = None, typ: int | str = 1
    ) -> CAComponents:
        """Short for `part(rows, cols, typ).components(n)`."""
        return cast(CAComponents, super().components(n, rows, cols, typ))

    @property
    def _count(self) -> float:
        return float(self._partition.problem.row_weights().sum())

    def _facts(self) -> dict[str, Any]:
        if not self._are_counts:
            return super()._facts() | {"Sum": f"{self._count:,.10g}"}
        chi2 = self._count * self.total_ss
        return super()._facts() | {"Count": f"{self._count:,.10g}", "Chi-square": f"{chi2:,.2f}"}

    @cached_property
    def _are_counts(self) -> bool:
        values = self._partition.problem.values
        cells = values.data if sparse.issparse(values) else values
        return bool(np.all(np.abs(cells - np.round(cells)) <= 1e-12 * cells))

    def _warn_if_not_counts(self) -> None:
        """Chi-square grows with the number counted, which percentages and covers have lost."""
        problem = self._partition.problem
        remedy = "Pass the counts, or use permutation_test()."
        if not self._are_counts:
            warn(f"The table does not hold whole numbers, so its chi-square has no test. {remedy}")
            return
        height, width = problem.values.shape
        margins = (problem.row_weights(), width), (dense(problem.values.sum(axis=0)), height)
        # Rounding moves a sum of percentages by about half the root of their number.
        if any(
            np.all(np.abs(sums - 100) <= min(count**0.5, count // 2)) for sums, count in margins
        ):
            warn(
                f"Each row or each column sums to about 100. If these are percentages, "
                f"chi-square is wrong. {remedy}"
            )


class CAModel(Posed):
    """What `ca()` returns."""

    def fit(self) -> CAResults:
        """Fit the model."""
        return CAResults(self._solve())


def ca(
    formula: str,
    data: Any = None,
    columns: Any = None,
    *,
    subject: Any = None,
    category: str | None = None,
    missing: str = "drop",
    context: Any = None,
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
    """
    check_choice("missing", missing, ("drop", "raise"))
    scope, data = Scope.capture(formula, context), as_frame(data, "data")
    layout = Counted(key_names(subject), category=None if category is None else str(category))
    long = subject is not None or category is not None or _is_records(formula, data)
    sample = take_in(
        Request(formula, data, scope, Counts("ca()"), missing, columns, layout if long else None)
    )
    rows, cols = sample.row_design(centre=True), sample.column_design(centre=True)
    metrics = sample.row_metric, Diagonal(len(sample.cols))
    problem = TableProblem(sample.values, sample.cols.labels, rows.design, cols, *metrics)
    return CAModel(sample.study(rows), problem)


def _is_records(formula: Any, data: Any) -> bool:
    """Whether the response is one categorical column."""
    name = str(formula).partition("~")[0].strip().strip("`")
    column = data.get(name) if isinstance(data, pd.DataFrame) else None
    return isinstance(column, pd.Series) and not holds_numbers(plain_column(column))
