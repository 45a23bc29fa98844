"""Users' tables: one form for every kind, names as text, and alignment by label."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, listing
from cpca.formula.scope import ABSENT
from cpca.io.reader import read_table
from cpca.linalg.arrays import Array, is_lazy

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any, argument: str) -> Any:
    """A pandas or Dask DataFrame, or None."""
    if data is None or isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if is_lazy(data) and hasattr(data, "columns"):
        return data
    with explained(f"Cannot read {argument} as a table"):
        if isinstance(data, pd.Series):
            return data.to_frame()
        if is_foreign_table(data):
            return _from_foreign(data)
        if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame(data)
    raise CPCAError(
        f"{argument} must be a table (pandas, Polars, Arrow, Dask, a dict of columns) or a path, "
        f"not {type(data).__name__}. To use an array, name it in the formula."
    )


def is_foreign_table(value: Any) -> bool:
    library = type(value).__module__.split(".")[0]
    return library in ("polars", "pyarrow") and hasattr(value, "schema")


def _from_foreign(table: Any) -> pd.DataFrame:
    table = table.collect() if hasattr(table, "collect") else table
    try:
        return table.to_pandas()
    except ImportError:  # Polars needs pyarrow for that
        return pd.DataFrame({column.name: column.to_numpy() for column in table})


class Table:
    """A frame whose columns, and then index levels, are found by their names as text."""

    def __init__(self, frame: Any) -> None:
        self.frame = pd.DataFrame() if frame is None else frame
        self.nested = isinstance(self.frame.columns, pd.MultiIndex)

    @cached_property
    def names(self) -> list[str]:
        """The name of each column: its top-level key where the columns are nested."""
        keys = self.frame.columns.get_level_values(0) if self.nested else self.frame.columns
        return list(map(str, keys.tolist()))

    @cached_property
    def _positions(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self.names)), strict=True))

    def __contains__(self, name: str) -> bool:
        return name in self._positions or name in self._levels

    def positions(self, name: str) -> list[int]:
        if name not in self._positions:
            return []
        if len(self._positions) == len(self.names):
            return [self._positions[name]]
        found = [at for at, other in enumerate(self.names) if other == name]
        if len(found) > 1 and not self.nested:
            raise CPCAError(f"The table has {len(found)} columns named {name!r}. Rename them.")
        return found

    def get(self, name: str) -> Any:
        found = self.positions(name)
        if len(found) == 1:
            return self.frame.iloc[:, found[0]]
        if found:
            return self.frame.iloc[:, found].droplevel(0, axis=1)
        if name in self._levels:
            index = self.frame.index
            return pd.Series(index.get_level_values(self._levels[name]), index=index)
        return ABSENT

    def view(self, positions: list[int]) -> pd.DataFrame:
        """These columns, without a copy where they are neighbours. It must never be written to."""
        if not positions or positions != list(range(positions[0], positions[0] + len(positions))):
            return self.frame.iloc[:, positions]
        with nullcontext() if COPY_ON_WRITE else pd.option_context("mode.copy_on_write", True):
            return self.frame.iloc[:, positions[0] : positions[-1] + 1]

    def select(self, names: Any) -> pd.DataFrame:
        return self.frame.iloc[:, sorted(at for name in set(names) for at in self.positions(name))]

    @cached_property
    def _levels(self) -> dict[str, int]:
        names = () if is_lazy(self.frame) else self.frame.index.names
        return {str(name): level for level, name in enumerate(names) if name is not None}


def is_labelled(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def is_default(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def same_labels(labels: pd.Index, target: pd.Index) -> bool:
    """Whether `labels` are the target's, in any order."""
    if len(labels) != len(target) or labels.nlevels != target.nlevels:
        return False
    return labels.equals(target) or (labels.is_unique and bool(labels.isin(target).all()))


def matching(labels: pd.Index, target: pd.Index, what: str, side: str) -> Array | None:
    """Where each target label sits in `labels`; None when they are already in step."""
    if labels.equals(target):
        return None
    if not (labels.is_unique and target.is_unique):
        repeated = labels[labels.duplicated()] if target.is_unique else target[target.duplicated()]
        raise CPCAError(
            f"Cannot match {what} to the {side} by label: the indexes differ, and "
            f"{listing(repeated.unique())} is repeated. Give both the same index."
        )
    labels, target = labels.to_flat_index(), target.to_flat_index()
    found = labels.get_indexer(target)
    absent, extra = target[found < 0], labels[~labels.isin(target)]
    if len(absent) or len(extra):
        problems = [f"lacks {listing(absent)}"] if len(absent) else []
        problems += [f"has {listing(extra)}, which the {side} lack"] if len(extra) else []
        raise CPCAError(
            f"The labels of {what} do not match the {side}: it {' and '.join(problems)}. "
            "Give both the same labels, or pass an array to match by position."
        )
    return np.asarray(found)


def label_text(label: Any) -> str:
    return ":".join(str(p) for p in label if p != "") if isinstance(label, tuple) else str(label)
