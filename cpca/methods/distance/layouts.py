"""Tables of distances that are not full squares, and tables that only resemble distances."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.formula.responses.suspects import looks_like_distances
from cpca.formula.tables.labels import is_default, keys
from cpca.formula.tables.numeric import all_numbers, floats, holds_numbers
from cpca.linalg.arrays import Array

_SAMPLE = 50  # rows that suffice to tell what a table is


def with_row_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its first column as the index, if that column holds the labels."""
    if not is_default(frame.index) or frame.shape[1] < 2 or not len(frame):
        return frame
    first = frame.iloc[:, 0]
    if holds_numbers(first):
        ids = keys(pd.Index(first))
        if is_default(frame.columns) or not (
            ids.is_unique and ids.isin(keys(frame.columns[1:])).all()
        ):
            return frame
        if len(frame) == frame.shape[1]:
            return frame
    return frame.iloc[:, 1:].set_axis(first)


def squared_off(frame: pd.DataFrame) -> pd.DataFrame:
    """Mend the shape of a table that was cut on one side, or of a triangle without its diagonal."""
    rows, cols = map(keys, frame.axes)
    if not (rows.is_unique and cols.is_unique):
        return frame
    has_column = rows.isin(cols)
    has_row = cols.isin(rows)
    odd = (np.sum(~has_column), np.sum(~has_row))
    if max(odd) == 0 or not has_column.any():
        return frame
    is_counted = is_default(frame.index) or is_default(frame.columns)
    if max(odd) == 1 and not is_counted and frame.isna().to_numpy().mean() > 0.2:
        # The row and the column that the triangle leaves empty are often not written.
        named = dict(zip(rows, frame.index, strict=True))
        named = dict(zip(cols, frame.columns, strict=True)) | named
        order = list(dict.fromkeys([*rows, *cols] if has_row[0] else [*cols, *rows]))
        whole = frame.set_axis(rows).set_axis(cols, axis=1).reindex(index=order, columns=order)
        if mirrored_triangle(floats(whole)) is not None:
            labels = pd.Index([named[key] for key in order])
            return whole.set_axis(labels).set_axis(labels, axis=1)
    if min(odd) > 0:
        return frame
    shared = frame.iloc[has_column, cols.get_indexer(rows[has_column])]
    # Labels that only count may have been given after the cut, so the zeros must bear them out.
    if is_counted and (len(shared) < 3 or np.diag(floats(shared)).any()):
        return frame
    return shared


def mirrored_triangle(square: Array) -> Array | None:
    """A full copy, if the other triangle is blank or all zeros. Otherwise None."""
    if len(square) < 2 or np.any((np.abs(square[0, 1:]) > 0) & (np.abs(square[1:, 0]) > 0)):
        return None  # one row settles nearly every full table
    is_given = ~np.isnan(square)
    np.fill_diagonal(is_given, False)
    if not is_given.any():
        return None
    if (is_given & is_given.T).any():
        is_given &= square != 0
        if np.triu(is_given).any() == np.tril(is_given).any():
            return None
        is_given = np.tri(len(square), k=-1, dtype=bool) ^ np.triu(is_given).any()
    full = np.where(is_given, square, square.T)
    np.fill_diagonal(full, np.nan_to_num(np.diag(square)))
    return full


def is_table_of_distances(block: Any) -> bool:
    """Whether it is a square of distances, a triangle, or by its labels a square with rows cut."""
    if isinstance(block, pd.DataFrame):
        block = with_row_labels(block)
    if not _is_numeric_table(block):
        return False
    if isinstance(block, pd.DataFrame) and len(block) <= block.shape[1]:
        block = squared_off(block)
    if looks_like_distances(block):
        return True
    if len(block) != block.shape[1]:
        return False
    is_named = False
    if isinstance(block, pd.DataFrame) and not is_default(block.columns):
        rows, cols = map(keys, block.axes)
        is_named = rows.is_unique and bool(cols.isin(rows).all())
        block = block.iloc[rows.get_indexer(cols[:_SAMPLE])] if is_named else block
    corner = _values(block, slice(_SAMPLE), slice(_SAMPLE))
    # Unlabelled counts can form a triangle of zeros, as nested communities do, but not of blanks.
    if not (is_named or np.isnan(corner).any()):
        return False
    return looks_like_distances(mirrored_triangle(corner))


def is_cut_distances(block: Any) -> bool:
    """Whether it is some rows, or some columns, of a square of distances. Labels are not used."""
    if not _is_numeric_table(block) or len(block) == block.shape[1]:
        return False
    if len(block) < block.shape[1]:
        lines = _values(block, slice(_SAMPLE), slice(None))
    else:
        lines = _values(block, slice(None), slice(_SAMPLE)).T
    among = lines[:, lines.argmin(axis=1)]  # a line's zero marks the sample that it belongs to
    return looks_like_distances(among) and len(np.unique(among)) > 3


def is_similarities(block: Any) -> bool:
    """Whether it is square and symmetric, and each row has the same largest value, for itself."""
    if not _is_numeric_table(block):
        return False
    if isinstance(block, pd.DataFrame):
        block = squared_off(block)
    if len(block) != block.shape[1]:
        return False
    lines = _values(block, slice(_SAMPLE), slice(None))
    among = lines[:, lines.argmax(axis=1)]
    top = np.diag(among)
    is_level = top[0] > 0 and np.allclose(top, top[0], rtol=1e-6, atol=0)
    is_graded = len(np.unique(among)) > 3 and np.mean(among < top.min()) > 0.5
    return bool(is_level and is_graded and np.allclose(among, among.T, rtol=1e-5, atol=0))


def _is_numeric_table(block: Any) -> bool:
    if isinstance(block, np.ndarray):
        return block.ndim == 2 and min(block.shape) > 3 and block.dtype.kind in "fiu"
    return isinstance(block, pd.DataFrame) and min(block.shape) > 3 and all_numbers(block)


def _values(block: Any, rows: slice, cols: slice) -> Array:
    if isinstance(block, pd.DataFrame):
        return floats(block.iloc[rows, cols])
    return np.asarray(block[rows, cols], dtype=float)
