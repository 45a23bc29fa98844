"""Rows and columns that are probably not data: IDs, margins, and responses among the predictors.

A column that the user named is never doubted. These checks are for what came in with others,
through `.`, a stem or a table in scope.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import show, warn
from cpca.formula.tables.holding import holding
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import all_numbers, floats, holds_numbers
from cpca.linalg.arrays import Array, Matrix, dense
from cpca.linalg.storage.borrowed import COPY_CELLS

_ID = re.compile(r"(?i:(.*[\s._])?id|subj(ect)?|participant|unnamed: ?\d+|index)|.*[a-z]I[Dd]")
_MARGIN = re.compile(r"All|\(all\)|(?i:(grand )?totals?|sum)")  # as pandas, R and Excel name one
_MAY_BE_MARGIN = re.compile(r"(?i)total|sum|all|mean|average")  # its values must agree
_FEW = 2000  # in a wider table, only the columns at its ends are examined


def suspect_columns(block: Any, gathered: Sequence[int], runs: bool) -> Iterator[tuple[str, str]]:
    """The names of the `gathered` columns that look wrong, and what each looks like.

    With `runs`, a column that counts 1, 2, 3 and so on is taken for an ID.
    """
    labels = getattr(block, "columns", range(block.shape[1]))
    frame = pd.DataFrame(block, copy=False) if isinstance(block, np.ndarray) else block
    is_at_hand = isinstance(frame, pd.DataFrame)
    head = _numeric_head(frame) if is_at_hand and len(labels) <= _FEW else None
    places = gathered if len(gathered) <= _FEW else (*gathered[:3], *gathered[-3:])
    for at, name in zip(
        places, map(label_text, pd.Index(labels)[list(places)].tolist()), strict=True
    ):
        may_count = runs and is_at_hand and (head is None or np.all(np.diff(head[:8, at]) == 1))
        column = frame.iloc[:, at] if is_at_hand and (may_count or _ID.fullmatch(name)) else None
        if column is not None and not holds_numbers(column):
            continue  # it is refused, or coded, where its categories are read
        is_placed = at in (0, len(labels) - 1) or _MAY_BE_MARGIN.search(name) is not None
        if looks_like_id(name, column if runs else None):
            yield name, "an ID"
        elif _MARGIN.fullmatch(name) or (
            is_placed and head is not None and _ends_in_summary(np.roll(head.T, -1 - at, axis=0))
        ):
            yield name, "a total"


def warn_of_swept(block: Any, swept: Sequence[int]) -> None:
    """`swept` are the places of the columns that `.` took in."""
    for name, kind in suspect_columns(block, swept, runs=True):
        warn(f"'.' took in {name!r}, which looks like {kind}. To leave it out, write . - `{name}`.")


def looks_like_id(name: str, column: Any) -> bool:
    if _ID.fullmatch(name):
        return True
    if not isinstance(column, pd.Series) or len(column) < 8:
        return False
    return bool(
        np.all(np.diff(floats(column.iloc[:8])) == 1) and np.all(np.diff(floats(column)) > 0)
    )


def warn_of_margins(values: Any, labels: pd.Index, noun: str = "row") -> None:
    """A row is a margin if it is labelled so, or if it is the last and sums up the others."""
    if len(labels) < 3:
        return
    near = (labels if len(labels) <= _FEW else labels[-1:]).tolist()
    named = [x for x in near if isinstance(x, str | tuple) and _MARGIN.fullmatch(label_text(x))]
    is_matrix = hasattr(values, "dtype") and not holding(values).is_deferred
    if not named and is_matrix and 1 < values.shape[1] <= COPY_CELLS / len(labels):
        named = [labels[-1]] if _ends_in_summary(dense(values)) else []
    for label in named[:1]:
        warn(
            f"The {noun} {show(label)} looks like a total of the others, and is analysed as one "
            f"more {noun}. If it is one, drop it from the table."
        )


def warn_if_responses(
    term: str, names: Sequence[str], columns: Matrix, block: Any, by_name: bool = True
) -> None:
    """For predictors that came in together. `block` holds the responses on the same rows."""
    rows = np.arange(0, columns.shape[0], columns.shape[0] // 24 + 1)
    if holding(block.values).is_deferred:
        return
    predictors = dense(columns[rows])
    responses = dense(block.values[rows])
    seen = {column.tobytes(): at for at, column in enumerate(np.ascontiguousarray(responses.T))}
    for k, column in enumerate(np.ascontiguousarray(predictors.T)):
        at = seen.get(column.tobytes())
        same = at is not None and np.ptp(column) > 0
        same = same and np.array_equal(dense(columns[:, [k]]), dense(block.values[:, [at]]))
        if same or (by_name and names[k] in block.cols.labels and not names[k].isdigit()):
            warn(
                f"{names[k]!r} is both a response and, through {term!r}, a predictor, so it "
                "explains itself. Leave it out of one side."
            )
            return


def _numeric_head(frame: pd.DataFrame) -> Array | None:
    """The first rows, if they are all numbers."""
    with suppress(ValueError, TypeError):
        return floats(frame if len(frame) <= 50 else frame.iloc[:50])
    return None


def _ends_in_summary(values: Array) -> bool:
    """Whether the last row is the sum of two or more before it, or the mean of three or more."""
    if len(values) < 3:
        return False
    *above, corner = values[:, 0].tolist()  # one column settles nearly every table
    gap = min(abs(sum(above) - corner), abs(sum(above) / len(above) - corner))
    if gap > 1e-8 * (sum(map(abs, above)) + abs(corner)):
        return False
    for width in (2, values.shape[1]):
        others = values[:-1, :width]
        last = values[-1, :width]
        with np.errstate(invalid="ignore"):
            sums = np.nansum(others, axis=0)
            spread = np.ptp(others, axis=0)
            is_sum = np.all(np.abs(sums - last) <= 1e-9 * np.abs(last))
            is_mean = len(others) > 2 and np.all(np.abs(sums / len(others) - last) <= 1e-9 * spread)
        if not (is_sum or is_mean):
            return False
    holds_several = np.count_nonzero(np.any(others != 0, axis=1)) > 1
    return bool(np.any(last) and holds_several and (is_sum or spread.any()))


def looks_like_distances(block: Any) -> bool:
    """Whether it is square and symmetric, with a zero for each row. A sample of rows is enough.

    The rows may be in another order than the columns, so a row's zero marks its own column.
    """
    if not isinstance(block, pd.DataFrame | np.ndarray):
        return False
    size = len(block)
    if block.shape != (size, size) or size < 4:
        return False
    some = np.unique(np.linspace(0, size - 1, 50).astype(int))
    sample = block.iloc[some] if isinstance(block, pd.DataFrame) else pd.DataFrame(block[some])
    if not all_numbers(sample):
        return False
    values = floats(sample)
    if np.mean(values > 0) <= 0.5 or not np.all(values.min(axis=1) == 0):
        return False
    among = values[:, values.argmin(axis=1)]
    return bool(np.mean(among > 0) > 0.5 and np.allclose(among, among.T, rtol=1e-5, atol=0))


def warn_if_distances(block: Any) -> None:
    if looks_like_distances(block):
        warn(
            "The responses look like a matrix of distances, whose columns are no variables. Use "
            "dbrda() or permanova(), with distance='precomputed'."
        )
