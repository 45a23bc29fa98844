"""Tables from the caller's scope whose row labels are not those of the data, and yet match them.

A feature table is labelled by sample, while its metadata hold the IDs in a column, and list the
samples that rarefying removed too. And a file from R counts its rows from 1, where pandas counts
from 0. Each such table is given the data's labels here, before anything is read.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpca.errors import counted, listing
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.id_columns import are_ids, id_column
from cpca.formula.tables.labels import (
    counts_from_one,
    counts_from_zero,
    is_labelled,
    keys,
    same_labels,
    warn_of_counting,
)
from cpca.linalg.arrays import Array


class Match(NamedTuple):
    """How one table's rows answer to those of the data."""

    what: str  # the table, as a message names it
    ids: pd.Index  # of the rows of the data
    order: Array  # for each of them, its row of the table, or -1
    unused: pd.Index  # the table's labels that the data lack

    def notes(self, chosen: Array) -> list[str]:
        """What is left out, among the `chosen` rows of the data and from the table."""
        absent = self.ids[chosen][self.order[chosen] < 0]
        notes = []
        if len(absent):
            notes.append(
                f"Left out {counted(len(absent), 'row')} of the design, which {self.what} does "
                f"not have: {listing(absent)}."
            )
        if len(self.unused):
            notes.append(
                f"Left out {counted(len(self.unused), 'row')} of {self.what}, which the design "
                f"does not have: {listing(self.unused)}."
            )
        return notes


class Joined(NamedTuple):
    data: Any
    scope: Scope
    matches: tuple[Match, ...] = ()


def joined(data: Any, scope: Scope, text: str, predictors: Collection[str]) -> Joined:
    """`text` is all of the formula that describes rows."""
    if data is not None and not isinstance(data, pd.DataFrame):
        return Joined(data, scope)
    columns = () if data is None else data.columns
    tables = {
        name: value
        for name, value in scope.items()
        if is_labelled(value) and name not in columns and _stands_for_rows(name, text)
    }
    matches = []
    for name, table in tables.items():
        if data is None:
            break
        match = _match(table.index, repr(name), data, predictors)
        if match is not None:
            # A row that the table lacks gets a stand-in, which is left out before it is looked at.
            tables[name] = table.iloc[np.maximum(match.order, 0)].set_axis(data.index)
            matches.append(match)
    data, tables = _counted_alike(data, tables)
    return Joined(data, Scope({**scope, **tables}, scope.explicit), tuple(matches))


def _stands_for_rows(name: str, text: str) -> bool:
    """Whether it is used whole, and not turned, indexed or looked up in."""
    word = rf"(?<![\w.]){re.escape(name)}(?!\w)"
    otherwise = rf"{word}`?\s*[.\[@]|(\.(map|isin|replace)\(|[@=])\s*`?{word}"
    return re.search(word, text) is not None and re.search(otherwise, text) is None


def _match(
    labels: pd.Index, what: str, data: pd.DataFrame, predictors: Collection[str]
) -> Match | None:
    """None leaves the table as it is: it matches already, or a later step will say why not."""
    if counts_from_zero(labels) or same_labels(labels, data.index) or not keys(labels).is_unique:
        return None
    ids = id_column(labels, what, data, predictors)
    if ids is None and not are_ids(data.index):
        return None
    wanted = data.index if ids is None else ids
    order = keys(labels).get_indexer(keys(wanted))
    absent = wanted[order < 0]
    unused = labels.delete(order[order >= 0])
    # Labels that fail on both sides are slips, and not samples that were left out.
    if (len(absent) and len(unused)) or not keys(wanted).is_unique:
        return None
    return Match(what, wanted, np.asarray(order), unused)


def _counted_alike(data: Any, tables: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Rows 0 to n - 1 take the labels 1 to n of a table that has those."""
    every = {repr(name): table for name, table in tables.items()}
    if data is not None:
        every["the data"] = data
    from_one = [what for what, table in every.items() if counts_from_one(table.index)]
    if not from_one:
        return data, tables
    labels = every[from_one[0]].index
    from_zero = [
        what
        for what, table in every.items()
        if counts_from_zero(table.index) and len(table) == len(labels)
    ]
    if from_zero:
        warn_of_counting(from_one[0], from_zero[0])
    if "the data" in from_zero:
        data = data.set_axis(labels)
    relabelled = {name: t.set_axis(labels) for name, t in tables.items() if repr(name) in from_zero}
    return data, tables | relabelled
