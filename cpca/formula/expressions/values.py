"""What an expression can give, and the few things that are done with any of them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.formula.tables.containers import plain
from cpca.formula.tables.holding import in_memory
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import all_numbers, floats, numeric_frame
from cpca.linalg.arrays import Array


@dataclass(frozen=True)
class Categories:
    """What `C()` returns in a design. Its arguments are formulaic's."""

    data: Any
    contrasts: Any = None
    levels: Any = field(default=None, kw_only=True)
    spans_intercept: bool = field(default=True, kw_only=True)


class Unlabelled(pd.DataFrame):
    """A matrix whose rows go by position, and whose column names are a transform's suffixes."""


def unwrapped(value: Any) -> Any:
    """The plain value of one of formulaic's transforms."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value) if metadata else value
    if isinstance(value, dict) and metadata:
        columns = {k: np.asarray(v) for k, v in value.items() if not str(k).startswith("__")}
        return Unlabelled(np.column_stack(list(columns.values())), columns=list(columns))
    if metadata and metadata.kind.value == "categorical":
        return Categories(value)
    if metadata and metadata.column_names and getattr(value, "ndim", 0) == 2:
        return Unlabelled(np.asarray(value), columns=list(metadata.column_names))
    if isinstance(value, Categories):
        return replace(value, data=unwrapped(value.data))
    if isinstance(value, list | tuple | range):
        with suppress(ValueError):  # a ragged list is refused by whoever asked for it
            return np.asarray(value)
    return plain(value)


def data_of(value: Any) -> Any:
    return value.data if isinstance(value, Categories) else value


def height(value: Any) -> int | None:
    """The number of rows, or None for what has none."""
    shape = getattr(data_of(value), "shape", ())
    return shape[0] if isinstance(shape, tuple) and shape else None


def take(value: Any, rows: Array) -> Any:
    if isinstance(value, Categories):
        return replace(value, data=take(value.data, rows))
    if isinstance(value, Unlabelled):
        return Unlabelled(value.to_numpy()[rows], columns=value.columns)
    if is_labelled(value):
        return value.iloc[rows]
    return value[rows]


def as_table(value: Any) -> pd.DataFrame:
    """Any of them as a DataFrame, to compare or to look for gaps in."""
    value = data_of(value)
    if isinstance(value, pd.Series):
        return value.to_frame(0)
    return pd.DataFrame(in_memory(value))


def agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two tables of one shape hold the same values, up to rounding."""
    if not (all_numbers(first) and all_numbers(second)):
        texts = [table.astype(object).map(str).to_numpy() for table in (first, second)]
        return bool(np.all(texts[0] == texts[1]))
    a, b = (floats(numeric_frame(table)) for table in (first, second))
    size = np.abs(np.where(np.isfinite(b), b, 0)).max(axis=0, initial=0)
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(a - b) <= 1e-9 * size) | (a == b) | np.isnan(a) & np.isnan(b)))
