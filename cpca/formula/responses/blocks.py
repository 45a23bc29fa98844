"""Blocks of responses, lined up with the rows and with each other."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, shorten
from cpca.formula.expressions.values import Unlabelled, height, take
from cpca.formula.tables.axis import Axis, axis_of
from cpca.formula.tables.containers import from_foreign, is_foreign, plain
from cpca.formula.tables.holding import holding, is_dask_table
from cpca.formula.tables.labels import is_default, is_labelled, label_text
from cpca.linalg.arrays import check_in_memory


def has_row_labels(block: Any) -> bool:
    return is_labelled(block) and not isinstance(block, Unlabelled)


def on_axis(block: Any, axis: Axis, what: str) -> Any:
    """The block for the remaining rows: by label if it has labels, and else by position."""
    if has_row_labels(block):
        return axis.align(block, what)
    if block.shape[0] != len(axis):
        rows = axis.align(np.broadcast_to(np.arange(block.shape[0])[:, None], block.shape), what)
        block = take(block, rows[:, 0]) if not is_labelled(block) else block.iloc[rows[:, 0]]
    return pd.DataFrame(block).set_axis(axis.labels) if is_labelled(block) else block


def side_by_side_blocks(blocks: list[Any]) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if all(map(is_dask_table, blocks)):
        joined = blocks[0]
        for name, other in ((name, b) for b in blocks[1:] for name in b.columns):
            if name in joined.columns:
                raise CPCAError(f"The responses repeat the name {name!r}. Rename them.")
            joined = joined.assign(**{str(name): other[name]})
        return joined
    for block in blocks:
        check_in_memory(block, "Joining several blocks of responses")
    if len({block.shape[0] for block in blocks}) > 1:
        raise CPCAError("The blocks of responses differ in their numbers of rows.")
    if not all(holding(block).is_dense for block in blocks):
        raise CPCAError("Join sparse responses before the call, with scipy.sparse.hstack.")
    labelled = [block for block in blocks if has_row_labels(block)]
    axis = axis_of(labelled[0]) if labelled else Axis(pd.RangeIndex(blocks[0].shape[0]), "rows")
    frames = [
        block
        if is_labelled(block)
        else Unlabelled(pd.DataFrame(block).add_prefix(f"block{k + 1}."))
        for k, block in enumerate(blocks)
    ]
    frames = [on_axis(frame, axis, "one block of responses") for frame in frames]
    if len({frame.columns.nlevels for frame in frames}) > 1:
        frames = [f.set_axis([label_text(x) for x in f.columns], axis=1) for f in frames]
    joined = pd.concat(frames, axis=1)
    return joined if labelled else Unlabelled(joined)


def as_block(value: Any, text: Any, rename: bool) -> Any:
    if hasattr(value, "condensed_form"):  # scikit-bio's DistanceMatrix
        raise CPCAError(f"{shorten(text, 60)!r} holds distances. Use dbrda() or permanova().")
    is_positional = is_foreign(value)
    value = from_foreign(value) if is_positional else plain(value)
    if hasattr(value, "to_frame") and getattr(value, "ndim", 1) == 1:
        name = text if rename or value.name is None else value.name
        value = value.to_frame(name)
    if hasattr(value, "columns"):
        return Unlabelled(value) if is_positional and is_default(value.index) else value
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return Unlabelled({text: value})
    with explained(f"{shorten(text, 60)!r} is not a matrix"):
        array = holding(value).as_array(value)
    if array.ndim not in (1, 2):
        raise CPCAError(f"{shorten(text, 60)!r} is neither a variable nor a matrix.")
    if array.ndim == 1:
        return Unlabelled({text: array}) if holding(array).is_dense else array.reshape(-1, 1)
    return array


def with_labels_of(inputs: Iterable[Any], value: Any) -> Any:
    """An array that a function made of labelled rows keeps their labels."""
    first = next((given for given in inputs if is_labelled(given)), None)
    if first is None or height(value) != len(first):
        return value
    if isinstance(value, Unlabelled):
        return pd.DataFrame(value).set_axis(first.index)
    if not isinstance(value, np.ndarray) or value.ndim > 2:
        return value
    if value.ndim == 1:
        return pd.Series(value, first.index)
    columns = first.columns if value.shape == first.shape else None
    return pd.DataFrame(value, first.index, columns, copy=False)


def likely_axis(values: Iterable[Any]) -> Axis:
    """With no table to go by, the rows are those of the expression's first matrix or variable."""
    sized = [value for value in values if not is_dask_table(value) and height(value) is not None]
    first = min(sized, key=lambda value: (value.ndim != 2, not is_labelled(value)), default=None)
    return Axis(pd.RangeIndex(0), "rows") if first is None else axis_of(first)
