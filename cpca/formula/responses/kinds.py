"""The kinds of response that methods take, and how each becomes the matrix Z."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, counted, listing, show
from cpca.formula.responses.items import Items
from cpca.formula.responses.transforms import with_indicators
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import missing_cells, plain_column
from cpca.formula.tables.holding import holding
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import (
    all_numbers,
    check_not_numbers,
    factorize,
    holds_numbers,
    numeric_matrix,
)
from cpca.linalg.arrays import Array, Matrix, check_in_memory, dense, row_blocks
from cpca.linalg.storage.choice import compact, stored


@dataclass(frozen=True)
class Coded:
    values: Matrix
    cols: Axis
    items: Items | None = None
    empty_rows: Array | None = None  # a mask of rows that turn out to hold nothing
    notes: tuple[str, ...] = ()
    levels: dict[str, list[Any]] | None = None  # of the variables that became indicators


@dataclass(frozen=True)
class Measurements:
    """Numbers, in any kind of storage."""

    method: str  # how to name the caller in a message
    keeps_rows: tuple[str, ...] = ()  # the values of missing= with which this model would
    as_items: ClassVar[bool] = False
    weighs_by_totals: ClassVar[bool] = False
    defers_scaling: ClassVar[bool] = True  # scale(Z, by=) may be left until Z is a matrix

    @property
    def for_gaps(self) -> str:
        """What this method offers for missing responses, other than to drop their rows."""
        effects = {"available": "keeps the rows and the tests", "impute": "fills the gaps"}
        options = [f"missing={name!r} {effects[name]}" for name in self.keeps_rows]
        return f"For gaps in the responses, {', and '.join(options)}." if options else ""

    @property
    def takes_long_data(self) -> bool:
        """Whether the method has subject=, so that a message may advise it."""
        return self.method in ("cpca()", "ca()", "gmanova()", "preference()")

    def check_storage(self, data: Any) -> None:
        """Refuse a table or a block that is held in a way that the method cannot use."""

    def checked(self, block: Any) -> Any:
        """The block as a matrix, or as a DataFrame if it has categories to code later."""
        return numeric_matrix(block)

    def gaps(self, data: Any, rows: pd.Index, labels: pd.Index) -> dict[str, Array]:
        """The rows with a missing response, under the names of some. Infinity is refused."""
        if isinstance(data, pd.DataFrame):
            return {label_text(name): missing_cells(column) for name, column in data.items()}
        suspects = stored(data).suspect_rows()
        lacking = {}
        mask = np.zeros(data.shape[0], bool)
        for chunk in (suspects[b] for b in row_blocks(len(suspects), data.shape[1])):
            cells = dense(data[chunk])
            check_finite(cells, rows[chunk], labels)
            mask[chunk] = np.isnan(cells).any(axis=1)
            for column in np.flatnonzero(np.isnan(cells).any(axis=0))[:6]:
                lacking[label_text(labels[column])] = mask
        return lacking

    def coded(self, data: Any, rows: Axis, cols: Axis) -> Coded:
        """Z, from the analysed rows alone."""
        return Coded(data, cols)


@dataclass(frozen=True)
class InMemory(Measurements):
    """Numbers, for a method that is not offered on Dask input."""

    def check_storage(self, data: Any) -> None:
        check_in_memory(data, self.method)


@dataclass(frozen=True)
class Mixed(InMemory):
    """Dense numbers, among which a categorical variable becomes its indicators."""

    defers_scaling: ClassVar[bool] = False

    def checked(self, block: Any) -> Any:
        if not holding(block).is_dense:
            raise CPCAError(f"{self.method} is not offered on sparse input. Pass a dense array.")
        if all_numbers(block):
            return dense(numeric_matrix(block))
        for label, column in block.items():
            column = plain_column(column)
            if not holds_numbers(column) and not isinstance(column.dtype, pd.CategoricalDtype):
                codes, levels = factorize(column)
                check_not_numbers(label_text(label), codes, levels)
                if len(levels) == len(column) > 2:
                    raise CPCAError(
                        f"{label_text(label)!r} differs in every row, and looks like an ID. "
                        "Leave it out."
                    )
        return block

    def coded(self, data: Any, rows: Axis, cols: Axis) -> Coded:
        if not isinstance(data, pd.DataFrame):
            return Coded(data, cols)
        levels: dict[str, list[Any]] = {}
        frame = with_indicators(data, levels)
        values = dense(numeric_matrix(frame))
        check_finite(values, rows.labels, frame.columns)
        return Coded(values, Axis(frame.columns, "responses"), levels=levels)


@dataclass(frozen=True)
class Counts(Measurements):
    """A table that is divided by its margins, so that an empty row or column must go."""

    weighs_by_totals: ClassVar[bool] = True
    defers_scaling: ClassVar[bool] = False

    @property
    def for_gaps(self) -> str:
        return "If a blank count means zero, write np.nan_to_num() around the responses."

    def coded(self, data: Any, rows: Axis, cols: Axis) -> Coded:
        values = compact(data)
        if float(values.min()) < 0:
            where = "Some count"
            if not holding(values).is_deferred:
                row, column = (int(k[0]) for k in (values < 0).nonzero())
                where = f"{show(cols.labels[column])} in row {show(rows.labels[row])}"
            raise CPCAError(
                f"{where} is negative. Correspondence analysis divides by the row and "
                "column totals, so it needs raw counts, not centred or standardised values. For "
                "those, use cpca()."
            )
        empty_rows, empty_cols = (dense(values.sum(axis=axis)) == 0 for axis in (1, 0))
        if min(np.sum(~empty_rows), np.sum(~empty_cols)) < 2:
            raise CPCAError(
                "A table needs at least two rows and two columns that hold counts. For long "
                "records with a count, say what makes the columns with category=."
            )
        notes = tuple(
            f"Dropped {counted(empty.sum(), noun)} of zeros: {listing(axis.labels[empty])}."
            for empty, axis, noun in ((empty_rows, rows, "row"), (empty_cols, cols, "column"))
            if empty.any()
        )
        values = values[np.flatnonzero(~empty_rows)] if empty_rows.any() else values
        values = values[:, np.flatnonzero(~empty_cols)] if empty_cols.any() else values
        return Coded(values, cols.without(empty_cols), empty_rows=empty_rows, notes=notes)


@dataclass(frozen=True)
class Answers(InMemory):
    """Categorical items, whose indicator matrix is analysed."""

    keep_missing: bool = False  # as a category of its own
    as_items: ClassVar[bool] = True
    defers_scaling: ClassVar[bool] = False

    @property
    def for_gaps(self) -> str:
        return "To keep a missing answer as a category, pass missing='category'."

    def checked(self, block: Any) -> Any:
        if not holding(block).is_dense or block.shape[1] < 2:
            raise CPCAError(
                f"{self.method} needs two or more categorical items, one in each column. For "
                "counts, use ca()."
            )
        return pd.DataFrame(block)

    def gaps(self, data: Any, rows: pd.Index, labels: pd.Index) -> dict[str, Array]:
        return {} if self.keep_missing else super().gaps(data, rows, labels)

    def coded(self, data: Any, rows: Axis, cols: Axis) -> Coded:
        items, indicator = Items.of(data)
        return Coded(indicator, Axis(items.table.index, "responses"), items)


def check_finite(cells: Array, rows: pd.Index, labels: pd.Index) -> None:
    for row, column in np.argwhere(np.isinf(cells))[:1]:
        raise CPCAError(
            f"The response {show(labels[column])} is {cells[row, column]} in row "
            f"{show(rows[row])}. Mend that cell, or set it to NaN."
        )
