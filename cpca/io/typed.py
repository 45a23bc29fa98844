"""The options that still apply to a table that came with its own names and types."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cpca.errors import CPCAError, listing
from cpca.io.layout import unique
from cpca.io.options import Options, position


def with_missing(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Apply the user's codes for missing, and make the columns of labels categories."""
    options.check_names([str(name) for name in frame.columns])
    named = options.named
    changed = {}
    for at, name in enumerate(map(str, frame.columns)):
        if options.na_values or name in named:
            column = without_codes(frame.iloc[:, at], options.within(name))
            changed[at] = column.astype("category") if name in options.text else column
    return with_columns(frame, changed)


def with_columns(frame: pd.DataFrame, changed: dict[int, Any]) -> pd.DataFrame:
    """With these columns, by place. To replace one takes pandas a time that grows with all."""
    if len(changed) < 100:
        for at, column in changed.items():
            frame.isetitem(at, column)
        return frame
    columns = {at: changed.get(at, column) for at, (_, column) in enumerate(frame.items())}
    joined = pd.DataFrame(columns, frame.index, copy=False)
    joined.columns = frame.columns
    joined.attrs = frame.attrs
    return joined


def without_codes(column: pd.Series, options: Options) -> pd.Series:
    codes: Any = list(options.na_values)
    if column.dtype.kind in "fiu":
        codes = pd.to_numeric(codes, errors="coerce")
    return column.mask(column.isin(codes)) if len(codes) else column


def arranged(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """With its row labels, and transposed if that was asked."""
    key = options.index_col
    names = list(map(str, frame.columns))
    if key is None and options.transpose and len(names) > 1:
        is_counted = frame.index.dtype.kind == "i"
        key = 0 if is_counted and frame.dtypes.iloc[0].kind not in "fiub" else None
    if key is not None and key is not False:
        at = position(key, names, f"index_col={key!r} is not among the columns")
        frame = frame.set_index(frame.columns[at])
    if not options.transpose:
        return frame
    others = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiub"]
    if others:
        raise CPCAError(
            f"Only numbers can be transposed here, and {listing(others)} holds something else. "
            "Name it with index_col=, or remove it."
        )
    frame = frame.T.rename_axis(columns=None)
    if not frame.columns.is_unique:
        frame.columns = pd.Index(unique(list(map(str, frame.columns)), options, "column of labels"))
    return frame
