"""Correspondence analysis: Z = P / (r c'), in the metrics of the row and column masses."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from cpca.core.pose import Options, rows_and_responses
from cpca.core.problem import TableProblem
from cpca.core.shares import parts_table
from cpca.errors import CPCAError, check_choice, counted, listing, show, warn
from cpca.formula.long import Counted, key_names
from cpca.formula.newdata import NewRows
from cpca.formula.numeric import holds_numbers
from cpca.formula.scope import Scope
from cpca.formula.study import Study, open_study
from cpca.formula.tables import as_frame
from cpca.linalg.arrays import Matrix, dense, is_lazy
from cpca.linalg.metrics import Diagonal
from cpca.linalg.source import compact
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
        return self._count * self.total_ss

    def chi2_test(self) -> pd.DataFrame:
        """The chi-square of each part. It assumes that the counted individuals are independent."""
        table = parts_table(self._partition)
        chi2 = table["sum_sq"] * self._count
        p = np.where(table["df"] > 0, chdtrc(table["df"], chi2), np.nan)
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
        return super()._facts() | {
            "Count": f"{self._count:,.10g}",
            "Chi-square": f"{self.chi2:,.2f}",
        }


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
    study = open_study(formula, data, columns, scope, layout if long else None)
    values, rows = rows_and_responses(study, Options(missing=missing), partial(_screened, study))
    cols = study.column_design(centre=True)
    metrics = Diagonal(len(study.rows)), Diagonal(len(study.cols))
    return CAModel(study, TableProblem(values, study.cols.labels, rows, cols, *metrics))


def _is_records(formula: Any, data: Any) -> bool:
    """Whether the response is one categorical column."""
    name = str(formula).partition("~")[0].strip().strip("`")
    column = data.get(name) if isinstance(data, pd.DataFrame) else None
    return isinstance(column, pd.Series) and not holds_numbers(column)


def _screened(study: Study, values: Matrix) -> Matrix:
    values = compact(values)
    if float(values.min()) < 0:
        where = "Some count"
        if not is_lazy(values):
            row, column = (int(k[0]) for k in (values < 0).nonzero())
            where = f"{show(study.cols.labels[column])} in row {show(study.rows.labels[row])}"
        raise CPCAError(
            f"{where} is negative. Correspondence analysis divides by the row and "
            "column totals, so it needs raw counts, not centred or standardised values. For "
            "those, use cpca()."
        )
    empty_rows, empty_cols = (dense(values.sum(axis=axis)) == 0 for axis in (1, 0))
    if min(np.sum(~empty_rows), np.sum(~empty_cols)) < 2:
        raise CPCAError(
            "A table needs at least two rows and two columns that hold counts. For long records "
            "with a count, say what makes the columns with category=."
        )
    if empty_rows.any() and study.lazy_index is not None:
        raise CPCAError(
            f"{counted(empty_rows.sum(), 'row')} of the Dask table hold no counts. Filter them out."
        )
    for empty, axis, noun in ((empty_rows, study.rows, "row"), (empty_cols, study.cols, "column")):
        if empty.any():
            study.notes.append(
                f"Dropped {counted(empty.sum(), noun)} of zeros: {listing(axis.labels[empty])}."
            )
            warn(study.notes[-1])
    study.rows, study.cols = study.rows.without(empty_rows), study.cols.without(empty_cols)
    values = values[np.flatnonzero(~empty_rows)] if empty_rows.any() else values
    values = values[:, np.flatnonzero(~empty_cols)] if empty_cols.any() else values
    return sparse.csr_array(values) if sparse.issparse(values) else values
