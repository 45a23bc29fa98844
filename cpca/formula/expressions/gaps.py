"""Which rows of an expression are missing.

Python answers `NaN > 0` with False, so the result alone does not show a gap: a missing variable
makes its row missing. The exceptions are a variable inside `fillna()` or the like, and a matrix
that is reduced, as by a mean of its columns. Their row is missing if a gap reaches the result or a
comparison, or if the matrix has nothing in that row.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.formula.expressions.learning import Bound
from cpca.formula.expressions.state import Calls
from cpca.formula.expressions.uses import uses
from cpca.formula.expressions.values import as_table, height, unwrapped
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import missing_cells
from cpca.formula.tables.holding import holding, in_memory, is_dask_table
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import all_numbers, is_sparse_frame
from cpca.linalg.arrays import Array


class _Input(NamedTuple):
    name: str
    value: Any
    minded: bool


def lacking_rows(bound: Bound, axis: Axis) -> dict[str, Array]:
    """For each variable that the expression reads, the rows that are missing for want of it."""
    inputs = bound.row_inputs(axis)
    result = None
    reached = np.zeros(len(axis), bool)
    lacking: dict[str, Any] = {}
    for name, value, minded in (i for i in _inputs(bound, inputs) if holding(i.value).is_dense):
        cells = missing_cells(value).reshape(len(axis), -1)
        gaps = cells.any(axis=1)
        if gaps.any() and (minded or value.ndim == 2):
            if result is None:
                result = _result_gaps(bound, inputs, len(axis))
                hidden = [missing_cells(as_table(part)) for part in _compared(bound, inputs)]
                reached |= np.hstack([result, *hidden]).any(axis=1)
            if minded or result.shape != cells.shape:
                gaps &= reached | (cells.all(axis=1) & (not minded))
        lacking[name] = lacking.get(name, False) | gaps
    return lacking


def with_gaps(bound: Bound, axis: Axis, block: Any) -> Any:
    """A block of responses, missing wherever what it was made of is."""
    inputs = bound.row_inputs(axis)
    if holding(block).is_deferred:
        return _with_lazy_gaps(bound, inputs, block)
    lacking = np.any([np.zeros(len(axis), bool), *lacking_rows(bound, axis).values()], axis=0)
    if not holding(block).is_dense or not lacking.any() or len(block) != len(axis):
        return block
    frame = block.sparse.to_dense() if is_sparse_frame(block) else pd.DataFrame(block)
    cells = missing_cells(frame)
    for _, value, minded in _inputs(bound, inputs):
        if not minded and value.shape == frame.shape:  # cell by cell, so that gaps can be imputed
            cells = cells | missing_cells(value)
    frame = frame.mask(cells | (lacking & ~cells.any(axis=1))[:, None])
    return frame if is_labelled(block) else frame.to_numpy()


def only_own_gaps(block: Any, lacking: Mapping[str, Array]) -> Any:
    """A stand-in for a block in which one row's gap may have spread to others, as by a mean."""
    if not holding(block).is_dense or not all_numbers(block):
        return block
    gaps = np.any([np.zeros(len(block), bool), *lacking.values()], axis=0)
    spread = missing_cells(block) & ~gaps[:, None]
    if not spread.any():
        return block
    return (
        type(block)(block.mask(spread, 1.0)) if is_labelled(block) else np.where(spread, 1.0, block)
    )


def _inputs(bound: Bound, inputs: Mapping[str, Any]) -> Iterator[_Input]:
    """The variables that are read: of a table d, only the column in d.x or d['x']."""
    used = uses(bound.code.text)
    for name, value in inputs.items():
        stored = value.sparse.to_coo() if is_sparse_frame(value) else value
        if not holding(stored).may_have_gaps(stored):
            continue
        deferred = holding(value).is_deferred
        value = value if deferred else in_memory(value)
        chosen = [value]
        if value.ndim == 2 and name not in used.whole and not deferred:
            with suppress(CPCAError):
                values = bound.values | dict(inputs)
                parts = [
                    bound.code.run(values, bound.callables, part=p) for p in used.selections[name]
                ]
                chosen = [part for part in parts if height(part) == height(value)]
        yield from (_Input(name, part, name in used.minded) for part in chosen)


def _compared(bound: Bound, inputs: Mapping[str, Any]) -> Iterator[Any]:
    """The values, row by row, that the expression compares."""
    like = next(iter(inputs.values()), None)
    for part in uses(bound.code.text).compared:
        with suppress(CPCAError), np.errstate(invalid="ignore"):
            values = bound.values | dict(inputs)
            calls = Calls.replaying({})
            value = unwrapped(bound.code.run(values, bound.callables, calls, part))
            if _has_rows_of(like, value):
                yield value


def _result_gaps(bound: Bound, inputs: Mapping[str, Any], rows: int) -> Array:
    with suppress(CPCAError), np.errstate(invalid="ignore"):
        value = bound.run(inputs, Calls.replaying({}))
        if height(value) == rows:
            return missing_cells(as_table(value))
    return np.ones((rows, 1), bool)


def _with_lazy_gaps(bound: Bound, inputs: Mapping[str, Any], block: Any) -> Any:
    """The same rule, added to Dask's graph. Plain arithmetic needs none, as it keeps its gaps."""
    used = uses(bound.code.text)
    if used.arithmetic and not used.compared and not bound.callables:
        return block
    sources = [
        value for _, value, minded in _inputs(bound, inputs) if not minded and value.ndim == 1
    ]
    for value in (*sources, *_compared(bound, inputs)):
        block = holding(value).mask(block, value)
    return block


def _has_rows_of(like: Any, value: Any) -> bool:
    if is_dask_table(like):
        return is_dask_table(value) and hasattr(value, "index")  # not a scalar such as x.mean()
    return height(value) == height(like)
