"""The table of variables that describe the responses."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, show
from cpca.formula.intake.request import Request
from cpca.formula.intake.study import BlockLabels
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import is_vector
from cpca.formula.tables.labels import counts_from_one, is_default, label_text, same_labels
from cpca.formula.tables.numeric import floats, holds_numbers
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import split_formula
from cpca.linalg.arrays import Array, check_in_memory

RESPONSE = "response"


def column_table(given: Any, responses: BlockLabels, request: Request) -> Table:
    """The variables of the responses, in their order; by default, the levels of their labels."""
    cols = responses.cols
    frame = (
        pd.DataFrame(index=cols.full)
        if given is None
        else _in_order(given, replace(cols, keep=None))
    )
    if responses.items is not None:
        of_items = responses.items.table.drop(columns=frame.columns, errors="ignore")
        frame = pd.concat([of_items, frame], axis=1)
    if RESPONSE not in Table(frame) and _names_the_responses(request, cols):
        levels = [label_text(label) for label in cols.full]
        frame = frame.assign(**{RESPONSE: pd.Categorical(levels, list(dict.fromkeys(levels)))})
    return Table(frame)


def _names_the_responses(request: Request, cols: Axis) -> bool:
    """Whether `response` stands right of the bar, and is no variable of the caller's."""
    text = split_formula(request.formula).cols or ""
    if not re.search(rf"(?<![\w.]){RESPONSE}(?!\w)", text):
        return False
    from_scope = request.scope.lookup(RESPONSE)
    return not (is_vector(from_scope, len(cols.full)) or cols.fits(from_scope))


def _in_order(frame: Any, cols: Axis) -> pd.DataFrame:
    check_in_memory(frame, "A Dask table as columns=")
    # R numbers the rows of any table that it writes, so 1 to n need not be labels.
    is_numbered = counts_from_one(frame.index) and not same_labels(frame.index, cols.full)
    if not (is_default(frame.index) or is_numbered):
        if frame.index.is_unique and cols.full.is_unique and cols.full.isin(frame.index).all():
            return frame.loc[cols.full]  # a taxonomy also lists the taxa that were filtered out
        return cols.align(frame, "the columns table")
    order = _listed_order(frame, cols)
    if order is None and is_numbered and same_labels(frame.index.map(str), cols.full.map(str)):
        order = frame.index.map(str).get_indexer(cols.full.map(str))
    if order is not None:
        return frame.iloc[order].set_axis(cols.full)
    return cols.align(frame.reset_index(drop=True), "the columns table")


def _listed_order(frame: pd.DataFrame, cols: Axis) -> Array | None:
    """A table read from a file lists the responses in a column, perhaps in another order."""
    texts = {
        n: pd.Index(c.astype(object).map(str)) for n, c in frame.items() if not holds_numbers(c)
    }
    wanted = pd.Index([label_text(label) for label in cols.full])
    spellings = [wanted, cols.short] if cols.stem else [wanted]
    for labels in spellings:
        for listed in texts.values():
            if same_labels(listed, labels) and labels.is_unique:
                return np.asarray(listed.get_indexer(labels))
    for labels in spellings:
        for name, listed in texts.items():
            _check_not_near(name, listed, labels)
    return None if is_default(cols.full) else _numbered_order(frame, wanted)


def _numbered_order(frame: pd.DataFrame, wanted: pd.Index) -> Array | None:
    """Responses that are named by numbers, such as years, may be listed in the first column."""
    if not frame.shape[1] or not holds_numbers(frame.iloc[:, 0]) or not wanted.is_unique:
        return None
    listed = pd.Index(floats(frame.iloc[:, 0]))
    numbers = pd.Index(pd.to_numeric(wanted, errors="coerce"), dtype=float)
    if numbers.hasnans or not listed.is_unique or not numbers.is_unique:
        return None
    places = np.asarray(listed.get_indexer(numbers))
    if len(listed) == len(numbers) and np.all(places >= 0):
        return places
    is_moved = (places >= 0) & (places != np.arange(len(places)))
    if (
        is_moved.any()
        and np.sum(places < 0) <= len(places) / 3
        and not listed.is_monotonic_increasing
    ):
        _check_not_near(frame.columns[0], listed.map("{:g}".format), numbers.map("{:g}".format))
    return None


def _check_not_near(name: Any, listed: pd.Index, labels: pd.Index) -> None:
    """A list of the responses with a slip in it must not fall back to matching by position."""
    bare, wanted = (
        [re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", x).casefold() for x in names]
        for names in (listed, labels)
    )
    if bare == wanted:
        return  # whichever was meant, the order is the same
    shared = len(set(bare) & set(wanted))
    is_list = listed.is_unique or shared > len(labels) / 2
    if not (is_list and shared):
        return
    extra = listed[~listed.isin(labels)]
    absent = labels[~labels.isin(listed)]
    faults = []
    if len(extra):
        faults.append(f"has {listing(extra)}, which is no response")
    if len(absent):
        faults.append(f"lacks {listing(absent)}")
    if not listed.is_unique:
        faults.append(f"repeats {listing(listed[listed.duplicated()])}")
    raise CPCAError(
        f"In the columns table, {show(name)} seems to list the responses, but it "
        f"{' and '.join(faults)}. Give it each response's name once, or remove it to match the "
        "rows by position."
    )
