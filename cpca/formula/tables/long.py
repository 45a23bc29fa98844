"""Long data to wide: one row a subject, one column a within-subject cell."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, check_choice, listing, show
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import factorize, floats, holds_numbers, numeric_frame
from cpca.formula.tables.table import Table, unknown_name
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.storage.borrowed import COPY_CELLS

_SPARE = 50  # other variables kept, where constant, for later use as strata or colours


@dataclass(frozen=True)
class Wide:
    responses: Any
    rows: pd.DataFrame
    columns: pd.DataFrame
    owners: Array  # the row that each long record went to
    doubt: str = ""  # what looks wrong about the cells
    trials: Array | None = None  # with an aggregate, how many records each filled cell had


@dataclass(frozen=True)
class Repeated:
    """One row an observation. `within` holds the variables right of the bar."""

    keys: tuple[str, ...]
    within: tuple[str, ...] = ()
    aggregate: str | None = None  # of the records that share a cell
    absent = None  # a cell that no row fills is missing

    @classmethod
    def of(cls, subject: Any, aggregate: str | None = None) -> Repeated | None:
        check_choice("aggregate", aggregate, ("mean", "median", None))
        if subject is None and aggregate is not None:
            raise CPCAError(
                "aggregate= pools a subject's rows in each cell, so it needs subject=, and the "
                "cells' variables right of the bar. With Error(), write Error(subject/condition)."
            )
        return None if subject is None else cls(key_names(subject), aggregate=aggregate)

    @property
    def reserved(self) -> tuple[str, ...]:
        return self.keys + self.within

    def widen(self, table: Table, block: pd.DataFrame, between: Collection[str]) -> Wide:
        return _pivot(table, block, self.keys, self.within, between, self.aggregate)


@dataclass(frozen=True)
class Counted:
    """One row a record, or a count of records. Records of the same cell add up."""

    keys: tuple[str, ...]
    within: tuple[str, ...] = ()
    category: str | None = None
    absent = 0.0

    @property
    def reserved(self) -> tuple[str, ...]:
        return self.keys + self.within + ((self.category,) if self.category else ())

    def widen(self, table: Table, block: pd.DataFrame, between: Collection[str]) -> Wide:
        if block.shape[1] != 1:
            raise CPCAError("Long records take one response: the count, or the category.")
        name = label_text(block.columns[0])
        counted = self.category is not None or (self.within and holds_numbers(block.iloc[:, 0]))
        names = [self.category] if self.category else list(self.within) if counted else [name]
        row, units = groups(table, self.keys)
        cell, cells = groups(table, names)
        counts = np.ones(len(block))
        if counted and name != self.category:
            counts = floats(numeric_frame(block))[:, 0]
        for at in np.flatnonzero(counts < 0)[:1]:
            raise CPCAError(f"The count in row {show(block.index[at])} is negative. Mend it.")
        matrix = sparse.csr_array((counts, (row, cell)), shape=(len(units), len(cells)))
        if len(units) * len(cells) <= COPY_CELLS:
            matrix = pd.DataFrame(matrix.toarray(), units.index, cells.index)
        rows = constants(table, row, units, between, "row")
        return Wide(matrix, rows, constants(table, cell, cells, self.within, "category"), row)


def key_names(subject: Any) -> tuple[str, ...]:
    names = [] if subject is None else subject if isinstance(subject, list | tuple) else [subject]
    if not all(isinstance(name, str | int) for name in names):
        raise CPCAError("subject must be the name of a column, or a list of names.")
    return tuple(map(str, names))


def _pivot(
    table: Table,
    responses: pd.DataFrame,
    keys: Sequence[str],
    within: Sequence[str],
    between: Collection[str],
    aggregate: str | None,
) -> Wide:
    row, subjects = groups(table, keys, sort=False)
    cell, cells = groups(table, within)
    repeated = np.flatnonzero(pd.Series(row * len(cells) + cell).duplicated())
    if len(repeated) and aggregate is None:
        at = repeated[0]
        place = ", ".join(f"{name} = {show(table.get(name).iloc[at])}" for name in within)
        raise CPCAError(
            f"Subject {show(subjects.index[row[at]])} has more than one row"
            + (f" with {place}. " if within else ". ")
            + _remedy_for_repeats(table, keys, row, cell, between)
        )
    values = floats(numeric_frame(responses))
    remedy = f"Do {listing(within)} take the same values for every subject?"
    check_fits(len(subjects) * len(cells) * values.shape[1], "The wide table", remedy)
    wide = np.full((len(subjects), values.shape[1], len(cells)), np.nan)
    trials = None
    if aggregate is None:
        wide[row, :, cell] = values
    else:  # a missing trial is left out of its cell
        grouped = pd.DataFrame(values).groupby(row * len(cells) + cell)
        pooled = grouped.agg(aggregate)
        trials = grouped.size().to_numpy()
        wide[pooled.index // len(cells), :, pooled.index % len(cells)] = pooled.to_numpy()
    columns = _column_table(cells, [label_text(name) for name in responses.columns])
    frame = pd.DataFrame(wide.reshape(len(subjects), -1), subjects.index, columns.index)
    rows = constants(table, row, subjects, between, "subject")
    return Wide(frame, rows, columns, row, _stray_cell(row, cell, subjects, cells), trials)


def _remedy_for_repeats(
    table: Table, keys: Sequence[str], row: Array, cell: Array, between: Collection[str]
) -> str:
    """Averaging is the wrong cure where the repeats are different people with one number."""
    others = [name for name in table.names[:_SPARE] if table.names.count(name) == 1]
    for name in (n for n in dict.fromkeys([*sorted(between), *others]) if n in table):
        with suppress(TypeError):  # cells that are lists
            codes, levels = pd.factorize(table.get(name))
            cells = pd.DataFrame({"row": row, "cell": cell, "other": codes})
            # A variable that tells people apart leaves each of them most of the cells.
            people = len(cells.drop_duplicates(["row", "other"]))
            fills_cells = (
                people * (cell.max() + 1) <= 1.5 * len(row) and len(levels) <= len(row) / 4
            )
            if fills_cells and not cells.duplicated().any():
                return (
                    f"Its rows differ in {name!r}. If the subjects are numbered afresh within each "
                    f"{name}, pass subject={[name, *keys]}. If each subject has every {name}, name "
                    "it right of the bar."
                )
    return (
        "Name every within-subject variable right of the bar, as in '| time' or "
        "'| trend(1, at=time)', or average the repeats with aggregate='mean'."
    )


def _stray_cell(row: Array, cell: Array, subjects: pd.DataFrame, cells: pd.DataFrame) -> str:
    """A mistyped occasion makes a response of its own, which all the other subjects lack."""
    filled = np.unique(row * len(cells) + cell)  # a subject's trials count once
    row, cell = np.divmod(filled, len(cells))
    seen = np.bincount(cell)
    common = seen >= 0.5 * len(subjects)
    stray = np.flatnonzero((seen <= max(1, 0.02 * len(subjects))) & (seen <= seen.max() / 4))
    if not len(stray) or not common.any():
        return ""
    place = ", ".join(f"{name} = {show(cells[name].iloc[stray[0]])}" for name in cells)
    return (
        f"Only subject {listing(subjects.index[row[cell == stray[0]]])} has a row with {place}, "
        "so it is missing for all the others. If it is a typing error, mend it."
    )


def groups(table: Table, names: Sequence[str], sort: bool = True) -> tuple[Array, pd.DataFrame]:
    """A code for each distinct combination of the variables, and a table of the combinations."""
    code = np.zeros(len(table.frame), dtype=np.int64)
    for name in names:
        if name not in table:
            raise unknown_name(name, table.names)
        codes, levels = factorize(table.get(name))
        if np.any(codes < 0):
            row = table.frame.index[np.argmax(codes < 0)]
            raise CPCAError(f"{name!r} is missing in row {show(row)}. Fill it in or drop that row.")
        code = pd.factorize(code * len(levels) + codes, sort=sort)[0]
    first = np.unique(code, return_index=True)[1]
    distinct = pd.DataFrame({name: table.get(name).iloc[first].array for name in names})
    if not names:
        return code, pd.DataFrame(index=range(1))
    return code, distinct.set_index(list(names), drop=False)


def constants(
    table: Table, code: Array, distinct: pd.DataFrame, names: Collection[str], unit: str
) -> pd.DataFrame:
    """Each group's variables. Those in `names` must not vary within a group; others may go."""
    result = distinct.copy()
    spare = [n for n in table.names[:_SPARE] if table.names.count(n) == 1]
    for name in (n for n in dict.fromkeys([*names, *spare]) if n in table and n not in distinct):
        grouped = table.get(name).reset_index(drop=True).groupby(code, observed=True)
        if name not in names and grouped.obj.dtype == object:
            grouped = grouped.obj.map(str, na_action="ignore").groupby(code)  # cells may be lists
        varying = np.flatnonzero(grouped.nunique().to_numpy() > 1)
        if len(varying) and name in names:
            renumbered = ""
            if unit != "category":
                renumbered = (
                    f" If the numbers start again within each {name}, pass "
                    f"subject={[name, *distinct.columns]}."
                )
            raise CPCAError(
                f"{name!r} changes within {unit} {show(distinct.index[varying[0]])}, so it cannot "
                f"describe the {unit} as a whole. Mend it, or move it across the bar.{renumbered}"
            )
        if not len(varying):
            result[name] = grouped.first().array
    return result


def _column_table(cells: pd.DataFrame, responses: list[str]) -> pd.DataFrame:
    if len(responses) == 1 and cells.shape[1]:
        return cells
    if "response" in cells:
        raise CPCAError("With several responses, 'response' names them. Rename that column.")
    table = cells.iloc[np.tile(np.arange(len(cells)), len(responses))].reset_index(drop=True)
    table.insert(0, "response", pd.Categorical(np.repeat(responses, len(cells)), responses))
    return table.set_index(list(table.columns), drop=False)
