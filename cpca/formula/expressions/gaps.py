"""Which rows of an expression are missing.

Python answers `NaN > 0` with False, so the result alone does not show a gap: a missing variable
makes its row missing. There are two exceptions, in which the result decides. One is a variable
inside `fillna()` or the like. The other is a matrix that is reduced, as by a mean of its columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError
from cpca.formula.expressions.learning import Bound
from cpca.formula.expressions.state import Calls
from cpca.formula.expressions.uses import uses
from cpca.formula.expressions.values import as_table, height
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import missing_cells
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import is_sparse_frame
from cpca.linalg.arrays import Array, dense, is_lazy


class _Input(NamedTuple):
    name: str
    value: Any
    minded: bool


def lacking_rows(bound: Bound, axis: Axis) -> dict[str, Array]:
    """For each variable that the expression reads, the rows that are missing for want of it."""
    inputs, result = bound.row_inputs(axis), None
    found: dict[str, Any] = {}
    for name, value, minded in (i for i in _inputs(bound, inputs) if not is_lazy(i.value)):
        cells = missing_cells(value).reshape(len(axis), -1)
        gaps = cells.any(axis=1)
        if gaps.any() and (minded or value.ndim == 2):
            result = _result_gaps(bound, inputs, len(axis)) if result is None else result
            if minded or result.shape != cells.shape:
                gaps &= result.any(axis=1)
        found[name] = found.get(name, False) | gaps
    return found


def with_gaps(bound: Bound, axis: Axis, block: Any) -> Any:
    """A block of responses, missing wherever what it was made of is."""
    if sparse.issparse(block):
        return block
    for _, value, minded in _inputs(bound, bound.row_inputs(axis)):
        if minded or (value.ndim == 2 and value.shape[1] != block.shape[1]):
            continue
        if is_lazy(block) or is_lazy(value):
            hides_gaps = is_lazy(block) and uses(bound.code.text).compares
            block = _with_lazy_gaps(block, value) if hides_gaps else block
            continue
        cells = missing_cells(value).reshape(value.shape[0], -1)
        if cells.any() and len(cells) == len(block):
            frame = pd.DataFrame(block)
            shown = missing_cells(frame)
            cells = cells & ~(shown.any(axis=1, keepdims=True) if value.ndim == 1 else shown)
            frame = frame.mask(np.broadcast_to(cells, frame.shape)) if cells.any() else frame
            block = frame if is_labelled(block) else frame.to_numpy()
    return block


def _inputs(bound: Bound, inputs: Mapping[str, Any]) -> Iterator[_Input]:
    """The variables that are read: of a table d, only the column in d.x or d['x']."""
    used = uses(bound.code.text)
    for name, value in inputs.items():
        if sparse.issparse(value) or is_sparse_frame(value):
            stored = value.data if sparse.issparse(value) else value.sparse.to_coo().data
            if not np.isnan(stored).any():
                continue
            value = dense(value) if sparse.issparse(value) else value.sparse.to_dense()
        chosen = [value]
        if value.ndim == 2 and name not in used.whole and not is_lazy(value):
            with suppress(CPCAError):
                values = bound.values | dict(inputs)
                parts = [
                    bound.code.run(values, bound.callables, part=p) for p in used.selections[name]
                ]
                chosen = [part for part in parts if height(part) == height(value)]
        yield from (_Input(name, part, name in used.minded) for part in chosen)


def _result_gaps(bound: Bound, inputs: Mapping[str, Any], rows: int) -> Array:
    with suppress(CPCAError), np.errstate(invalid="ignore"):
        value = bound.run(inputs, Calls.replaying({}))
        if height(value) == rows:
            return missing_cells(as_table(value))
    return np.ones((rows, 1), bool)


def _with_lazy_gaps(block: Any, value: Any) -> Any:
    if not hasattr(block, "columns"):
        return np.where(np.isnan(value.reshape(value.shape[0], -1)), np.nan, block)
    if value.ndim == 2:
        return block.astype(float).mask(value.isna())
    return block.assign(**{c: block[c].astype(float).mask(value.isna()) for c in block.columns})
