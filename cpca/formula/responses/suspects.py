"""Rows and columns that are probably not data: IDs, margins, and responses among the predictors.

A column that the user named is never doubted. These checks are for what came in with others,
through `.`, a stem or a table in scope.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import show, warn
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import all_numbers, floats, holds_numbers, numeric_frame
from cpca.linalg.arrays import Array, Matrix, dense, is_lazy
from cpca.linalg.source import take_rows

_ID = re.compile(r"(?i:(.*[\s._])?id|subj(ect)?|participant|unnamed: ?\d+|index)|.*[a-z]I[Dd]")
_MARGIN = re.compile(r"(?i)(.*[\s._])?(totals?|sums?)|all|\(all\)|margin|mean|average")
_FEW = 2000  # in a wider table, only the columns at its ends are examined


def suspect_columns(block: Any, gathered: Sequence[int], runs: bool) -> Iterator[tuple[str, str]]:
    """The names of the `gathered` columns that look wrong, and what each looks like.

    With `runs`, a column that counts 1, 2, 3 and so on is taken for an ID.
    """
    labels = getattr(block, "columns", range(block.shape[1]))
    ends = {*gathered[:3], *gathered[-3:]}
    is_frame = isinstance(block, pd.DataFrame | np.ndarray)
    frame = pd.DataFrame(block, copy=False) if is_frame else None
    for at in gathered if len(gathered) <= _FEW else sorted(ends):
        name = label_text(labels[at])
        column = (
            frame.iloc[:, at] if frame is not None and (at in ends or len(labels) <= 100) else None
        )
        if column is not None and not holds_numbers(column):
            continue  # it is refused, or coded, where its categories are read
        if looks_like_id(name, column if runs else None):
            yield name, "an ID"
        elif len(labels) > 2 and (
            _MARGIN.fullmatch(name) and not _all_alike(labels) or _is_sum(frame, at)
        ):
            yield name, "a total"


def looks_like_id(name: str, column: Any) -> bool:
    if _ID.fullmatch(name):
        return True
    if not isinstance(column, pd.Series) or len(column) < 8:
        return False
    return bool(
        np.all(np.diff(floats(column.iloc[:8])) == 1) and np.all(np.diff(floats(column)) > 0)
    )


def warn_of_margin_row(values: Matrix, labels: pd.Index) -> None:
    """A table's last row is its margin if it is labelled so, or is the sum of the others."""
    if len(labels) < 3:
        return
    last = labels[-1]
    name = next((part for part in last if part != ""), "") if isinstance(last, tuple) else last
    named = isinstance(name, str) and _MARGIN.fullmatch(name) and not _all_alike(labels)
    if named or (isinstance(values, np.ndarray) and values.shape[1] > 1 and _ends_in_sum(values)):
        warn(
            f"The last row, {show(last)}, looks like a total of the others, and is analysed as one "
            "more row. To leave it out, pass the table's .iloc[:-1]."
        )


def warn_if_responses(
    term: str, names: Sequence[str], columns: Matrix, block: Any, by_name: bool = True
) -> None:
    """For predictors that came in together. `block` holds the responses on the same rows."""
    rows = np.arange(0, columns.shape[0], columns.shape[0] // 24 + 1)
    if is_lazy(columns) or is_lazy(block.values):
        return
    own, responses = dense(columns[rows]), dense(take_rows(block.values, rows))
    seen = {column.tobytes(): at for at, column in enumerate(np.ascontiguousarray(responses.T))}
    for k, column in enumerate(np.ascontiguousarray(own.T)):
        at = seen.get(column.tobytes())
        same = at is not None and np.ptp(column) > 0
        same = same and np.array_equal(dense(columns[:, [k]]), dense(block.values[:, [at]]))
        if same or (by_name and names[k] in block.cols.labels and not names[k].isdigit()):
            warn(
                f"{names[k]!r} is both a response and, through {term!r}, a predictor, so it "
                "explains itself. Leave it out of one side."
            )
            return


def _all_alike(labels: Any) -> bool:
    """In `verbal_total` and `maths_total`, the word names what was measured."""
    words = [label for label in (*labels[:3], *labels[-3:]) if _MARGIN.fullmatch(label_text(label))]
    return len(set(words)) > 1


def _is_sum(frame: pd.DataFrame | None, at: int) -> bool:
    if frame is None or at not in (0, frame.shape[1] - 1) or frame.shape[1] > _FEW:
        return False
    head = frame.iloc[:200]
    return all_numbers(head) and _ends_in_sum(
        np.roll(floats(numeric_frame(head)).T, -1 - at, axis=0)
    )


def _ends_in_sum(values: Array) -> bool:
    """Whether the last row is the sum of those before it, at least two of which hold something."""
    for width in (2, values.shape[1]):  # two columns settle nearly every table
        others, last = values[:-1, :width], values[-1, :width]
        if not np.allclose(np.nansum(others, axis=0), last, rtol=1e-9, atol=0):
            return False
    return bool(np.any(last) and np.count_nonzero(np.any(others != 0, axis=1)) > 1)
