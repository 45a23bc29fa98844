"""Deciding what is a number. Text that looks like numbers is never taken for categories."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from cpca.errors import CPCAError, explained, show
from cpca.formula.tables.containers import plain_column
from cpca.formula.tables.holding import holding
from cpca.linalg.arrays import Array, Matrix
from cpca.linalg.storage.borrowed import COPY_CELLS, Borrowed

_NUMBER = re.compile(r"\s*[-+−<>]?\s*[$€£]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_PLAIN = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", ".", "?", "#n/a", "missing"}
_OBJECT_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def is_number_type(dtype: Any) -> bool:
    numeric = types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)
    return numeric and not types.is_complex_dtype(dtype) and dtype != "category"


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return types.infer_dtype(column, skipna=True) in _OBJECT_NUMBERS
    return is_number_type(column.dtype)


def all_numbers(block: Any) -> bool:
    if not isinstance(block, pd.DataFrame) or all(map(is_number_type, set(block.dtypes))):
        return True
    return all(holds_numbers(column) for _, column in block.items())


def floats(values: Any) -> Array:
    """A Series or DataFrame of numbers as float64, with NaN for every kind of missing."""
    if isinstance(values, pd.Series) and values.dtype == object:
        values = values.where(values.notna(), np.nan)
    return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))


def widened(value: Any, integers: type = np.float64) -> Any:
    """Numbers in 64 bits, so that an expression neither overflows a byte nor rounds to float16."""

    def wide(dtype: Any) -> Any:
        narrow = is_number_type(dtype) and getattr(dtype, "itemsize", 8) < 8
        if not narrow or (dtype.kind == "b" and integers is not np.float64):
            return None
        return integers if dtype.kind != "f" and isinstance(dtype, np.dtype) else np.float64

    if is_sparse_frame(value):
        if _fills_with_zero(value):
            return value.astype(pd.SparseDtype(np.float64, 0))
        _check_small(value)
        value = value.sparse.to_dense()
    if hasattr(value, "columns") and getattr(value, "ndim", 0) == 2:
        kinds = {kind: wide(kind) for kind in set(value.dtypes)}
        if len(kinds) == 1 and any(kinds.values()):
            return value.astype(*kinds.values())
        changes = {name: kinds[kind] for name, kind in value.dtypes.items() if kinds[kind]}
        return value.astype(changes) if changes else value
    kind = wide(value.dtype) if hasattr(value, "astype") and hasattr(value, "dtype") else None
    return value if kind is None else value.astype(kind)


def is_sparse_frame(value: Any) -> bool:
    if not isinstance(value, pd.DataFrame) or value.shape[1] == 0:
        return False
    return all(isinstance(kind, pd.SparseDtype) for kind in value.dtypes)


def sparse_cells(frame: pd.DataFrame) -> Matrix | None:
    """Its values as a sparse matrix, if that is how it holds them."""
    if not (is_sparse_frame(frame) and _fills_with_zero(frame)):
        return None
    return sparse.csr_array(frame.sparse.to_coo(), dtype=np.float64)


def sparse_frame(matrix: Matrix, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame.sparse.from_spmatrix(matrix, index, columns)
    # Some versions of pandas take the cells that are not stored for missing.
    return frame if _fills_with_zero(frame) else _refilled(frame)


def _refilled(frame: pd.DataFrame) -> pd.DataFrame:
    arrays = (column.array for _, column in frame.items())
    refilled = [pd.arrays.SparseArray(a.sp_values, a.sp_index, fill_value=0.0) for a in arrays]
    return pd.DataFrame(dict(enumerate(refilled)), frame.index).set_axis(frame.columns, axis=1)


def numeric_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with only numeric columns, or an error that names a column and a value."""
    kinds = frame.dtypes.to_numpy()
    odd = {kind for kind in set(kinds) if not is_number_type(kind)}
    if not odd:
        return frame
    frame = frame.copy(deep=False)
    for position in [k for k, kind in enumerate(kinds) if any(kind is o or kind == o for o in odd)]:
        column = plain_column(frame.iloc[:, position])
        if not (holds_numbers(column) or types.infer_dtype(column, skipna=True) == "boolean"):
            raise _not_numeric(column)
        frame.isetitem(position, floats(column))
    return frame


def numeric_matrix(values: Any) -> Matrix:
    """Responses in the form that the engine reads. Large dense ones are not copied."""
    if (matrix := holding(values).as_matrix(values)) is not None:
        return matrix
    if isinstance(values, pd.DataFrame):
        return _frame_matrix(numeric_frame(values))
    if values.dtype.kind not in "fiub":
        return _frame_matrix(numeric_frame(pd.DataFrame(values)))
    if values.size > COPY_CELLS:
        return Borrowed(values if isinstance(values, np.memmap) else np.asarray(values))
    return np.array(values, dtype=np.float64)


def check_not_numbers(name: str, codes: Array, levels: pd.Index) -> None:
    """Refuse a text variable that is mostly numbers."""
    texts = [str(level) for level in levels[:5000]]
    numeric = np.array([_NUMBER.fullmatch(text) is not None for text in texts], dtype=bool)
    if not numeric.any():
        return
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))[: len(texts)]
    present = np.array([text.strip().lower() not in _MISSING for text in texts])
    if counts[numeric].sum() > counts[present].sum() / 2:
        raise CPCAError(
            f"{name!r} holds numbers stored as text, such as {show(_worst(texts))}. Convert it "
            f"with pd.to_numeric, or give read_table() its decimal= or na_values=; if its "
            f"values really are categories, write C({name})."
        )


def _frame_matrix(frame: pd.DataFrame) -> Matrix:
    if is_sparse_frame(frame):
        if (cells := sparse_cells(frame)) is not None:
            return cells
        _check_small(frame)
    if frame.size <= COPY_CELLS:
        return np.array(floats(frame))
    frame = frame.copy(deep=False)  # the caller may delete or rename the columns of their own
    head = frame.iloc[:1].to_numpy()
    if head.dtype.kind in "fiu" and np.may_share_memory(head, frame.iloc[:1, 0].to_numpy()):
        return Borrowed(frame.to_numpy(), owner=frame)  # one block: this is a view
    return Borrowed(frame)


def _fills_with_zero(frame: pd.DataFrame) -> bool:
    return all(kind.fill_value == 0 for kind in set(frame.dtypes))


def _check_small(frame: pd.DataFrame) -> None:
    if frame.size > COPY_CELLS:
        raise CPCAError(
            "The sparse responses have a fill value other than 0, so their empty cells count "
            "as missing. If those cells are zeros, call .fillna(0) first."
        )


def _worst(texts: list[str]) -> str:
    """The cell that keeps a column from being numbers: a word, or else one of the rarer style."""
    present = [text for text in texts if text.strip().lower() not in _MISSING]
    odd = [text for text in present if not _NUMBER.fullmatch(text) or re.search("[<>$€£]", text)]
    for styles in ((r"\.", ","), ("%$", "[^%]$")):
        groups = [[text for text in present if re.search(style, text)] for style in styles]
        rarer = min(groups, key=len)
        odd.extend(rarer)
    return next(iter(odd + [text for text in texts if not _PLAIN.fullmatch(text)]), texts[0])


def _not_numeric(column: pd.Series) -> CPCAError:
    with explained(f"The response {show(column.name)} is not numeric"):
        texts = [str(value) for value in column.dropna().unique()[:5000]] or ["nothing"]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return CPCAError(
            f"The response {show(column.name)} is not numeric: it has categories such as "
            f"{show(texts[0])}. Use its .cat.codes (for an SPSS or Stata file, "
            "read_table(path, value_labels=False)), leave it out (as in . - name), or write "
            "C(name) to analyse its categories."
        )
    return CPCAError(
        f"The response {show(column.name)} is not numeric: it holds {show(_worst(texts))}. "
        "Mend that, list it in the na_values= of read_table(), or convert the column with "
        "pd.to_numeric. Or leave it out (as in . - name), or write C(name) to analyse "
        "its categories."
    )


def _in_use(codes: Array, count: int) -> Array:
    """The first rows usually show all the levels."""
    for some in (codes[:1000], codes):
        used = np.bincount(some + np.int32(1), minlength=count + 1)[1:] > 0
        if used.all():
            break
    return used


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, with -1 for missing, and the levels in use: sorted, or in a Categorical's order."""
    column = plain_column(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        used = _in_use(codes, len(column.cat.categories))
        codes = codes if used.all() else np.append(np.cumsum(used) - 1, -1)[codes]
        return codes.astype(np.intp), pd.Index(
            list(column.cat.categories[used]), dtype=object, tupleize_cols=False
        )
    # A short column of text is quicker as an array, whose levels need no index of their own.
    is_short_text = len(column) < 2000 and isinstance(column.dtype, pd.StringDtype)
    values = column.to_numpy(dtype=object) if is_short_text else column
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(values)
    return np.asarray(codes), pd.Index(list(levels), dtype=object, tupleize_cols=False)
