"""Blocks of responses, lined up with the rows and with each other."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError
from cpca.formula.expressions.values import Unlabelled, take
from cpca.formula.tables.axis import Axis, axis_of
from cpca.formula.tables.labels import is_labelled, label_text
from cpca.linalg.arrays import check_in_memory, is_lazy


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
    if all(is_lazy(block) and hasattr(block, "columns") for block in blocks):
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
    if any(map(sparse.issparse, blocks)):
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
