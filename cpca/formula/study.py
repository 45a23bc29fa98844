"""A formula and its tables, resolved step by step into labelled Z, G and H.

Every method opens a Study, drops the rows it must, and only then builds the designs. So one mask
serves everything, and levels and stateful transforms see only the rows that are analysed.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, counted, listing, show, warn
from cpca.formula.axis import Axis
from cpca.formula.design import Design
from cpca.formula.encoder import Encoder
from cpca.formula.long import Counted, Repeated
from cpca.formula.numeric import holds_numbers, numeric_matrix, warn_if_identifier
from cpca.formula.responses import Memory, ResponseReader
from cpca.formula.scope import Scope
from cpca.formula.special import CONSTRAINTS, Constrainer, bound_builders, called
from cpca.formula.syntax import Sides, Terms, has_dot, read_terms, split_formula
from cpca.formula.tables import (
    COPY_ON_WRITE,
    Table,
    as_frame,
    is_default,
    is_labelled,
    label_text,
    matching,
)
from cpca.formula.variables import Namespace, variable_names
from cpca.linalg.arrays import Array, Matrix, check_in_memory, dense, is_lazy, row_blocks
from cpca.linalg.source import suspect_rows, take_rows


@dataclass
class Study:
    formula: str
    sides: Sides
    scope: Scope
    table: Table  # the variables that describe the rows
    block: Any  # the responses as found, before they are checked
    rows: Axis
    cols: Axis
    row_terms: Terms
    col_terms: Terms | None
    columns: Table
    memory: Memory
    layout: Repeated | Counted | None = None  # None for wide data
    notes: list[str] = field(default_factory=list)
    encoder: Encoder | None = None
    lazy_index: Any = None
    items: Axis | None = None  # in MCA, the responses as given; `cols` then holds their categories

    @property
    def row_names(self) -> Namespace:
        return Namespace(
            self.table, self.rows, self.scope, self._builders(self.rows, self.row_terms)
        )

    def responses(self) -> Matrix:
        """The responses as numbers, for the rows that now remain."""
        matrix = numeric_matrix(self.block)
        self.block = None
        return matrix if self.rows.keep is None else take_rows(matrix, self.rows.keep)

    def missing_in_design(self, terms: Terms | None = None) -> dict[str, Array]:
        factors = [f for f in (terms or self.row_terms).factors if called(f) not in CONSTRAINTS]
        return {k: v for factor in factors for k, v in self.row_names.missing(factor).items()}

    def missing_in(self, matrix: Matrix, labels: pd.Index | None = None) -> dict[str, Array]:
        """The rows with a missing response, under the name of the first. Infinity is refused."""
        suspects, found = suspect_rows(matrix), {}
        labels = self.cols.labels if labels is None else labels
        mask = np.zeros(matrix.shape[0], bool)
        for chunk in (suspects[b] for b in row_blocks(len(suspects), matrix.shape[1])):
            cells = dense(matrix[chunk])
            for row, column in np.argwhere(np.isinf(cells))[:1]:
                raise CPCAError(
                    f"The response {show(labels[column])} is {cells[row, column]} in row "
                    f"{show(self.rows.labels[chunk[row]])}. Mend that cell, or set it to NaN."
                )
            mask[chunk] = np.isnan(cells).any(axis=1)
            for column in np.flatnonzero(np.isnan(cells).any(axis=0))[:6]:
                found[label_text(labels[column])] = mask
        return found

    def drop_missing(self, missing: dict[str, Array], policy: str) -> Array:
        """Apply the policy, and return the mask of the rows that went."""
        missing = {name: mask for name, mask in missing.items() if mask.any()}
        dropped = np.any([np.zeros(len(self.rows), bool), *missing.values()], axis=0)
        if missing:
            first = self.rows.labels[np.argmax(dropped)]
            names = sorted(missing, key=lambda name: -missing[name].sum())
            note = missing_note(int(dropped.sum()), len(dropped), names, first, policy)
            self.drop(dropped, note)
        return dropped

    def drop(self, mask: Array, note: str | None) -> None:
        self.rows = self.rows.without(mask)
        self.notes += [note] if note and mask.any() else []

    def row_design(self, centre: bool, full: bool = False) -> Design:
        self.encoder = Encoder(self.row_terms, centre, full)
        return self.encoder.design(self.row_names)

    def column_design(self, centre: bool = False, constrain: Constrainer | None = None) -> Design:
        if self.col_terms is None:
            empty = Design.empty(len(self.cols))
            return empty.after(np.ones((len(self.cols), 1)), "Intercept", True) if centre else empty
        builders = self._builders(self.cols, self.col_terms)
        names = Namespace(self.columns, self.cols, self.scope, builders)
        for name in names_in(self.col_terms):
            if name not in self.columns and name not in self.scope and name in self.table:
                raise CPCAError(
                    f"{name!r} is a column of data, but right of the bar a name describes the "
                    "responses. Pass a columns= table with one row a response, or subject= if "
                    "the data are long."
                )
        return Encoder(self.col_terms, centre).design(names, constrain)

    def _builders(self, axis: Axis, terms: Terms) -> dict[str, Any]:
        return bound_builders(axis) if any(f.kind == "python" for f in terms.factors) else {}


def open_study(
    formula: Any,
    data: Any,
    columns: Any,
    scope: Scope,
    layout: Repeated | Counted | None = None,
    reserved: Iterable[Any] = (),
) -> Study:
    """`reserved` holds other arguments of the call; those that are text name columns."""
    sides = split_formula(formula)
    table = Table(as_frame(data, "data"))
    row_terms = read_terms(sides.rows)
    col_terms = None if sides.cols is None else read_terms(sides.cols)
    others = {name for name in reserved if isinstance(name, str)}
    if layout is not None:
        within = [name for name in (names_in(col_terms) if col_terms else ()) if name in table]
        layout = replace(layout, within=tuple(within))
    long_keys = set(layout.reserved if layout else ())
    if has_dot(sides.responses) and has_dot(sides.rows):
        raise CPCAError("'.' can stand for the responses or for the row design, not for both.")
    reader = ResponseReader(table, scope, others | long_keys | set(names_in(row_terms)))
    block = reader.read(sides.responses)
    if has_dot(sides.rows):
        taken = others | long_keys | {table.names[at] for at in reader.used}
        row_terms = _swept_terms(sides.rows, table, taken, set(names_in(row_terms)))
    if data is not None and is_labelled(block) and not is_lazy(table.frame):
        order = matching(block.index, table.frame.index, "the responses", "rows of data")
        block = block if order is None else block.iloc[order]
    column_table = as_frame(columns, "columns")
    if layout is not None:
        _check_long(table, block, columns if layout.within else None)
        layout = replace(layout, keys=layout.keys or _row_keys(row_terms, table))
        wide = layout.widen(table, block, others | set(names_in(row_terms)))
        block, table = wide.responses, Table(wide.rows)
        column_table = wide.columns if column_table is None else column_table
    elif reader.used and not is_lazy(table.frame):
        table = _without_responses(table, reader.used, others | set(names_in(row_terms)))
    rows = _row_axis(table if data is not None else None, block, row_terms, scope)
    labels = block.columns if hasattr(block, "columns") else pd.RangeIndex(block.shape[1])
    labels = _column_labels(block, labels, column_table, col_terms, scope)
    cols = Axis(labels, "responses", stem="" if layout else reader.memory.stem)
    described = column_variables(column_table, cols)
    if sides.cols is not None and has_dot(sides.cols):
        col_terms = read_terms(sides.cols, lambda: described.names)
    return Study(
        " ".join(formula.split()), sides, scope, table, block, rows, cols, row_terms, col_terms,
        described, reader.memory, layout,
    )  # fmt: skip


def names_in(terms: Terms) -> list[str]:
    factors = [factor for factor in terms.factors if called(factor) not in CONSTRAINTS]
    return list(dict.fromkeys(name for factor in factors for name in variable_names(factor)))


def missing_note(dropped: int, total: int, names: list[str], first: Any, policy: str) -> str:
    if policy == "raise":
        raise CPCAError(
            f"{counted(dropped, 'row')} with missing values, in {listing(names)}; the first is "
            f"{show(first)}. Fill them in, or pass missing='drop'."
        )
    if dropped == total:
        raise CPCAError(
            f"Every row has a missing value, in {listing(names)}. Leave out the empty variables; "
            "for gaps in the responses, cpca() offers missing='impute'."
        )
    note = f"Dropped {dropped:,} of {counted(total, 'row')} for missing values in {listing(names)}."
    if dropped > total / 2:
        warn(note)
    return note


def column_variables(frame: Any, cols: Axis) -> Table:
    """The `columns` table in the responses' order; by default, the levels of their labels."""
    if frame is None:
        return Table(pd.DataFrame(index=cols.full))
    check_in_memory(frame, "A Dask table as columns=")
    if is_default(frame.index) and len(frame) == len(cols):
        # A table read from a file lists the responses in a column, perhaps in another order.
        wanted = pd.Index([label_text(label) for label in cols.full])
        for _, column in frame.items():
            if not holds_numbers(column) and set(column.map(str)) == set(wanted):
                order = pd.Index(column.map(str)).get_indexer(wanted)
                return Table(frame.iloc[order].set_axis(cols.full))
    return Table(cols.align(frame, "the columns table"))


def _swept_terms(text: str, table: Table, taken: set[str], named: set[str]) -> Terms:
    terms = read_terms(text, lambda: [n for n in dict.fromkeys(table.names) if n not in taken])
    for name in (name for name in names_in(terms) if name not in named and name in table):
        column = table.get(name)
        if not isinstance(column, pd.Series) or holds_numbers(column):
            warn_if_identifier(name, column)
        elif len(column) > 2 and column.is_unique:
            raise CPCAError(
                f"'.' took in {name!r}, which differs in every row and looks like an ID. "
                f"Leave it out: . - `{name}`."
            )
    return terms


def _row_keys(terms: Terms, table: Table) -> tuple[str, ...]:
    keys = tuple(name for name in names_in(terms) if name in table)
    if not keys:
        raise CPCAError("Say which variable makes the rows of the table, as in subject='site'.")
    return keys


def _check_long(table: Table, block: Any, columns: Any) -> None:
    check_in_memory(table.frame, "subject=")
    if columns is not None:
        raise CPCAError("With subject=, the column variables come from data. Leave out columns=.")
    if not isinstance(block, pd.DataFrame) or len(block) != len(table.frame):
        raise CPCAError("With subject=, the responses must be columns of data.")


def _without_responses(table: Table, used: set[int], needed: set[str]) -> Table:
    """A copy of the other columns, which later calls may name as strata or colours."""
    kept = {at for name in needed for at in table.positions(name)}
    others = sorted(set(range(len(table.names))) - used | kept)
    frame = table.frame.iloc[:, others]
    return Table(frame if COPY_ON_WRITE else frame.copy())


def _row_axis(table: Table | None, block: Any, terms: Terms, scope: Scope) -> Axis:
    if is_lazy(block) and hasattr(block, "columns"):
        return Axis(pd.RangeIndex(0), "rows")  # counted when the partitions are first read
    if is_lazy(block) and np.isnan(block.shape).any():
        raise CPCAError("The Dask array's chunk sizes are unknown. Call .compute_chunk_sizes().")
    if table is not None and is_lazy(table.frame):
        raise CPCAError("With a Dask DataFrame as data, the responses must be its columns.")
    if block.shape[0] == 0:
        raise CPCAError("The responses have no rows.")
    candidates = [] if table is None else [table.frame]
    candidates += [block, *(scope.lookup(name) for name in names_in(terms))]
    labelled = [
        c for c in candidates if is_labelled(c) and (c is candidates[0] or len(c) == block.shape[0])
    ]
    axis = Axis(labelled[0].index if labelled else pd.RangeIndex(block.shape[0]), "rows")
    axis.check_length(block.shape[0], "The block of responses", len(axis))
    return axis


def _column_labels(
    block: Any, labels: pd.Index, table: Any, terms: Terms | None, scope: Scope
) -> pd.Index:
    """An array has no labels of its own, so it takes those of a table that describes it."""
    if hasattr(block, "columns"):
        return labels
    candidates = [table, *(scope.lookup(name) for name in (names_in(terms) if terms else ()))]
    labelled = [c for c in candidates if is_labelled(c) and len(c) == len(labels)]
    return labelled[0].index if labelled and labelled[0].index.is_unique else labels
