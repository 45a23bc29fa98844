"""Whether an expression's value in one row depends on the others. It is decided here, at the fit.

Arithmetic and the known transforms go row by row. Anything else is run again on a few subsets of
the rows, with its state fixed, and must give each row the value that it had. The subsets include
the rows at which an input or the result is least, greatest or missing, for those are the ones that
a clip, a threshold or a fill treats differently.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from enum import Enum
from itertools import chain
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from cpca.errors import CPCAError
from cpca.formula.expressions.state import is_stateful
from cpca.formula.expressions.uses import Uses
from cpca.formula.expressions.values import Categories, agree, as_table, data_of, height, take
from cpca.formula.tables.containers import missing_cells
from cpca.formula.tables.labels import is_default
from cpca.formula.tables.numeric import floats, holds_numbers
from cpca.linalg.arrays import Array

_PROBE_CELLS = 200_000


class Reach(Enum):
    OWN_ROW = "its own row"
    OTHER_ROWS = "the other rows"  # such as x - x.mean()
    FIXED = "the whole table"  # such as Y.T, which has no meaning on a subset


def row_by_row(function: Any) -> Any:
    """Mark a function whose result in each row comes from that row alone."""
    function.row_by_row = True
    return function


def on_whole_table(function: Any) -> Any:
    """Mark a function that counts rows, and so must see those that will be dropped."""
    function.on_whole_table = True
    return function


def is_plainly_row_by_row(
    used: Uses, functions: Sequence[Any], values: Mapping[str, Any], by_row: Collection[str]
) -> bool:
    """Whether the text and the functions that it called leave no doubt."""

    def is_known(function: Any) -> bool:
        if isinstance(function, np.ufunc):
            return function.signature is None
        ours = function is Categories or hasattr(function, "row_by_row")
        return ours or is_stateful(function) or function is TRANSFORMS["I"]

    constants = (values[name] for name in values if name not in by_row)
    return (
        used.arithmetic
        and all(map(is_known, functions))
        and not any(name in used.selections for name in by_row)
        and len({values[name].ndim for name in by_row}) == 1
        and all(np.isscalar(c) or callable(c) or isinstance(c, ModuleType) for c in constants)
    )


def probe(
    run: Callable[[Array], Any], inputs: Sequence[Any], value: Any, subsets: Iterable[Array] = ()
) -> Reach:
    """`run(rows)` is the expression on some rows of the `inputs`, and `value` on all of them."""
    reach = Reach.FIXED
    for rows in chain(_subsets(inputs, value), subsets):
        try:
            with np.errstate(all="ignore"):
                on_subset = as_table(run(rows))
        except (CPCAError, ValueError, Warning):
            continue  # qcut() fails on two rows, which shows nothing either way
        expected = as_table(take(value, rows))
        if not on_subset.columns.equals(expected.columns) and not is_default(on_subset.columns):
            expected = expected.loc[:, expected.columns.isin(on_subset.columns)]  # fewer dummies
        if on_subset.shape == expected.shape:
            if not agree(on_subset, expected):
                return Reach.OTHER_ROWS
            reach = Reach.OWN_ROW
        elif len(on_subset) != len(rows):
            return Reach.FIXED
    return reach


def _subsets(inputs: Sequence[Any], value: Any) -> Iterator[Array]:
    count = height(value) or 0
    width = max(np.prod(data_of(x).shape[1:], dtype=int) for x in (*inputs, value))
    most = max(_PROBE_CELLS // max(width, 1), 8)
    spread = np.arange(0, count, count // most + 1)
    yield from (
        np.array(p)
        for p in dict.fromkeys(p for x in (value, *inputs[:4]) for p in _telling_pairs(x, spread))
    )
    yield from (rows for rows in (spread[::2][::-1], spread[1:]) if len(rows) > 1)


def _telling_pairs(value: Any, spread: Array) -> list[tuple[int, ...]]:
    """Pairs, because a lone row has no variance and NumPy would warn of it."""
    rows = np.arange(height(value) or 0) if data_of(value).ndim == 1 else spread
    table = as_table(take(value, rows))
    if table.shape[1] == 0 or len(rows) < 2:
        return []
    column = table.iloc[:, 0]
    gaps = missing_cells(table).any(axis=1)
    sizes = floats(column) if holds_numbers(column) else pd.factorize(column.map(str))[0]
    order = rows[~gaps][np.argsort(sizes[~gaps])].tolist()
    with_gap = [(int(row), *end) for row in rows[gaps][:1] for end in (order[:1], order[-1:])]
    return [tuple(order[:2]), tuple(order[-2:]), *with_gap] if len(order) > 1 else []
