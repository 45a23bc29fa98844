"""The arguments of `mem(x, y)` and `poly(x, y)`: several variables, or a table of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained
from cpca.formula.expressions.values import Unlabelled, unwrapped
from cpca.formula.tables.containers import from_foreign, is_foreign
from cpca.formula.tables.holding import in_memory
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import floats, numeric_frame
from cpca.linalg.arrays import Array, check_in_memory


def coordinate_table(arguments: Sequence[Any], where: str) -> pd.DataFrame:
    """The arguments side by side, with the row labels of the first that has any."""
    frames = []
    indexes = []
    for argument in arguments:
        check_in_memory(argument, where)
        value = from_foreign(argument) if is_foreign(argument) else unwrapped(argument)
        if np.ndim(value) not in (1, 2):
            raise CPCAError(
                f"{where} takes variables with a value for each row, or a table of them. Write "
                "any other argument by its name, as in poly(x, y, degree=3) and "
                "mem(x, y, threshold=2)."
            )
        if is_labelled(value) and not isinstance(value, Unlabelled):
            indexes.append(value.index)
        with explained(f"{where} cannot read its variables"):
            frames.append(pd.DataFrame(in_memory(value)).reset_index(drop=True))
    same_labels = all(index.equals(indexes[0]) for index in indexes)
    if not same_labels or len({len(frame) for frame in frames}) > 1:
        raise CPCAError(f"The variables of {where} differ in their rows. Put them in one table.")
    table = pd.concat(frames, axis=1)
    return table.set_axis(indexes[0]) if indexes else table


def coordinate_values(table: pd.DataFrame, where: str) -> Array:
    """As numbers, with NaN for a gap."""
    for label, column in table.items():
        try:
            numeric_frame(column.to_frame())
        except CPCAError:
            raise CPCAError(
                f"{where} needs numbers, and {label!r} has the type {column.dtype}. Convert it, or "
                "leave it out."
            ) from None
    values = floats(numeric_frame(table))
    if np.isinf(values).any():
        raise CPCAError(f"{where} was given an infinite value. Mend it, or set it to NaN.")
    return values


def in_fitted_order(
    table: pd.DataFrame, state: dict[Any, Any], arguments: int, where: str
) -> pd.DataFrame:
    """New rows may have a table's columns in another order. `state` keeps those."""
    labels = state.setdefault("labels", list(table.columns))
    if table.shape[1] != len(labels):
        raise CPCAError(
            f"{where} had {len(labels)} variables in the fit, and has {table.shape[1]} here. "
            "Give it the same ones."
        )
    is_named = table.columns.is_unique and set(table.columns) == set(labels)
    return table[labels] if is_named and arguments == 1 else table
