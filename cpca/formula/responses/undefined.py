"""An expression that has no value for some rows is refused, so that they do not pass for gaps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, shorten
from cpca.formula.expressions.learning import Bound
from cpca.formula.expressions.state import Calls, State
from cpca.formula.expressions.values import data_of
from cpca.formula.tables.containers import missing_cells
from cpca.formula.tables.holding import holding, in_memory, is_dask_table
from cpca.formula.tables.labels import is_labelled

_ROWS_TRIED = 100  # of each partition: one is enough to show the fault


@contextmanager
def invalid_operations() -> Iterator[list[Any]]:
    """A list that gains an entry whenever NumPy makes a NaN out of numbers."""
    invalid: list[Any] = []
    with np.errstate(invalid="call", call=lambda *flag: invalid.append(flag)):
        yield invalid


def check_defined(text: str, invalid: list[Any], value: Any) -> None:
    if invalid and not holding(value).is_deferred and np.any(pd.isna(data_of(value))):
        raise CPCAError(
            f"{shorten(text, 60)!r} is not defined for some values, such as the logarithm of a "
            "negative number. Mend them, or set them to NaN to have those rows dropped."
        )


def check_columns_met(text: str, inputs: Iterable[Any], value: Any) -> None:
    """pandas matches the columns of two tables by name, and gives NaN where they differ."""
    tables = [given for given in inputs if is_labelled(given)]
    widths = [given.shape[1] for given in tables if given.ndim == 2]
    if len(tables) > 1 and widths and np.ndim(value) == 2 and value.shape[1] > max(widths):
        if holding(value).is_dense and missing_cells(value).all():
            raise CPCAError(
                f"{shorten(text, 60)!r} matches columns by name, and finds none in common. To "
                "match two blocks by position write {a - b.to_numpy()}, and to take one variable "
                "from every column {a.sub(b, axis=0)}."
            )


@dataclass(frozen=True)
class DeferredExpression:
    """An expression on Dask data, whose workers do not report invalid operations."""

    text: str
    bound: Bound
    state: State
    inputs: Mapping[str, Any]
    value: Any

    def check_defined(self) -> None:
        """Work out again, here, some rows that lack a value although their inputs do not."""
        is_table = is_dask_table(self.value)
        if any(is_dask_table(given) != is_table for given in self.inputs.values()):
            return
        suspect = _lacking(self.value)
        for given in self.inputs.values():
            suspect = suspect & ~_lacking(given)
        if is_table:
            few = self._rows_of_tables(suspect)
        else:
            at = np.flatnonzero(in_memory(suspect))[:_ROWS_TRIED]
            few = {name: _rows_at(given, at) for name, given in self.inputs.items()}
        if not few or not all(len(given) for given in few.values()):
            return
        with invalid_operations() as invalid:
            value = self.bound.run(few, Calls.replaying(self.state))
        check_defined(self.text, invalid, value)

    def _rows_of_tables(self, suspect: Any) -> dict[str, Any]:
        import dask

        heads = {
            name: given[suspect].map_partitions(lambda part: part.head(_ROWS_TRIED))
            for name, given in self.inputs.items()
        }
        return dict(dask.compute(heads)[0])


def _lacking(value: Any) -> Any:
    """For each row, whether it has a gap."""
    if is_dask_table(value):
        gaps = value.isna()
    elif holding(value).is_deferred:
        gaps = value != value  # only NaN differs from itself
    else:
        gaps = np.asarray(pd.isna(value))
    return gaps if gaps.ndim == 1 else gaps.any(axis=1)


def _rows_at(value: Any, positions: Any) -> Any:
    return in_memory(getattr(value, "iloc", value)[positions])
