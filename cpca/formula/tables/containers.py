"""Every kind of table, column and array that users hold, in the few forms that the rest reads."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, explained
from cpca.formula.tables.advice import advising_read_table
from cpca.formula.tables.holding import in_memory, is_dask_table
from cpca.formula.tables.labels import is_default
from cpca.io.reader import read_column_table, read_table
from cpca.linalg.arrays import Array, dense, is_lazy

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def is_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.path.isfile(os.path.expanduser(value))


def as_frame(data: Any, argument: str) -> Any:
    """A pandas or Dask DataFrame, or None."""
    if data is None or isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        with advising_read_table():
            return read_column_table(data) if argument == "columns" else read_table(data)
    if is_dask_table(data) and hasattr(data, "columns"):
        return data
    with explained(f"Cannot read {argument} as a table"):
        if isinstance(data, pd.Series):
            return data.to_frame()
        if is_foreign(data):
            return pd.DataFrame(from_foreign(data))
        if isinstance(data, Mapping):
            return pd.DataFrame({name: _unlabelled(column) for name, column in data.items()})
        if getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame({name: plain(data[name]) for name in data.dtype.names})
    raise CPCAError(
        f"{argument} must be a table (pandas, Polars, Arrow, Dask, a dict of columns) or a path, "
        f"not {type(data).__name__}. To use an array, name it in the formula."
    )


def is_foreign(value: Any) -> bool:
    """Whether this is a table or a column of Polars or Arrow."""
    library = type(value).__module__.split(".")[0]
    convertible = hasattr(type(value), "to_pandas") or hasattr(type(value), "collect")
    return library in ("polars", "pyarrow") and convertible


def from_foreign(value: Any, rows: pd.Index | None = None) -> Any:
    """As pandas. Polars has no row labels, so it takes those of `rows`, by position."""
    value = value.collect() if hasattr(type(value), "collect") else value
    if type(value).__module__.startswith("pyarrow"):
        converted = value.to_pandas()
    elif hasattr(value, "columns"):
        converted = _polars_table(value)
    else:
        converted = _polars_table(value.to_frame()).iloc[:, 0].rename(value.name or None)
    if rows is not None and len(rows) == len(converted) and is_default(converted.index):
        return converted.set_axis(rows)
    return converted


def plain(value: Any) -> Any:
    """A masked cell becomes a missing one, and an array's subclass cannot change what `*` means."""
    if np.ma.isMaskedArray(value):
        if not np.ma.is_masked(value):
            return np.asarray(value)
        numeric = value.dtype.kind in "fiu"
        return np.asarray(np.ma.filled(value.astype(float if numeric else object), np.nan))
    if isinstance(value, np.matrix):
        return np.asarray(value)
    if sparse.issparse(value):
        return value.tocsr()  # the one form whose rows can be taken
    if is_lazy(value) and hasattr(value, "map_blocks") and type(value._meta) is not np.ndarray:
        return value.map_blocks(_plain_chunk, meta=np.empty((0,) * value.ndim))
    return plain_column(value)


def plain_column(column: Any) -> Any:
    """A sparse, nullable or Arrow-backed Series in the type that NumPy would give it."""
    if not isinstance(column, pd.Series) or isinstance(column.dtype, np.dtype):
        return column
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        coded = column.array.__arrow_array__().to_pandas().array
        return pd.Series(coded, column.index, name=column.name)
    kind = getattr(column.dtype, "numpy_dtype", np.dtype(object))
    if kind.kind == "f" or str(column.dtype).startswith("decimal"):
        # These types can hold a NaN beside their own mark for a missing value.
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return pd.Series(values, column.index, name=column.name)
    return column.astype(kind) if kind.kind in "iub" and not column.hasnans else column


def is_vector(value: Any, length: int) -> bool:
    """Whether this is a list, an array or a column with so many single values."""
    if isinstance(value, list | tuple | range):
        return len(value) == length and not any(np.ndim(entry) for entry in value)
    shape = getattr(value, "shape", None)  # a module may have a function of this name
    return isinstance(shape, tuple) and shape == (length,)


def as_array(value: Any) -> Array:
    return np.asarray(in_memory(plain(value)))


def missing_cells(value: Any) -> Array:
    """A mask of the value's own shape."""
    if isinstance(value, pd.DataFrame) and set(value.dtypes) == {pd.SparseDtype(float, 0)}:
        if not any(np.isnan(column.array.sp_values).any() for _, column in value.items()):
            return np.zeros(value.shape, bool)
    if isinstance(value, pd.DataFrame) and not all(
        isinstance(k, np.dtype) for k in set(value.dtypes)
    ):
        return np.column_stack([missing_cells(column) for _, column in value.items()])
    return np.asarray(pd.isna(plain_column(value)))


def _polars_table(table: Any) -> pd.DataFrame:
    try:
        frame = table.to_pandas()
    except ImportError:  # Polars needs pyarrow for that
        frame = pd.DataFrame({column.name: column.to_numpy() for column in table})
    for name, kind in table.schema.items():
        if str(kind).startswith("Enum"):
            frame[name] = pd.Categorical(frame[name], list(kind.categories), ordered=True)
        elif isinstance(frame[name].dtype, pd.CategoricalDtype):
            # Polars sorts these as text; the order in which it stores them is an accident.
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def _unlabelled(column: Any) -> Any:
    return from_foreign(column).array if is_foreign(column) else plain(column)


def _plain_chunk(chunk: Any) -> Array:
    return dense(plain(chunk))
