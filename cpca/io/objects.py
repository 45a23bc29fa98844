"""Files of named objects, from R, MATLAB and NumPy. Nothing in them is run."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, listing
from cpca.io.options import Options
from cpca.io.r_objects import Unreadable, r_labels, r_objects
from cpca.io.statistical import with_labels
from cpca.linalg.arrays import check_fits

KINDS = ("rds", "rda", "mat", "npy", "npz")


def read_object(file: Path, kind: str, options: Options) -> pd.DataFrame:
    fields: dict[str, Any] = {}
    if kind in ("rds", "rda"):
        objects = r_objects(file, kind, options, _table)
    elif kind == "mat":
        from scipy.io import loadmat

        objects = loadmat(str(file), appendmat=False, simplify_cells=False)
        objects = {name: value for name, value in objects.items() if not name.startswith("__")}
        fields = _fields(objects)
    else:
        objects = _numpy_arrays(file, kind)
    table = _chosen(objects, fields, options)
    if labels := table.attrs.pop("labels", None):
        table = with_labels(table, labels, options)
    is_from_r = kind in ("rds", "rda") and isinstance(table.index, pd.RangeIndex)
    return table.set_axis(r_labels(np.arange(1, len(table) + 1))) if is_from_r else table


def _numpy_arrays(file: Path, kind: str) -> dict[str, Any]:
    try:
        if kind == "npy":
            return {"array": np.load(file, allow_pickle=False)}
        with np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise CPCAError(
            "It holds Python objects, and loading those could run code. If you trust the file, "
            "load it with np.load(path, allow_pickle=True), and pass the array."
        ) from None


def _chosen(objects: dict[str, Any], fields: dict[str, Any], options: Options) -> pd.DataFrame:
    """A field of a struct is read only if it is named, or if no whole object is a table."""
    everything = objects | fields
    tables = {name: _offered(value) for name, value in everything.items()}
    names = [name for name, table in tables.items() if table is not None]
    if not names or (options.sheet in everything and options.sheet not in names):
        raise CPCAError(
            f"{listing([options.sheet] if names else objects) or 'Its content'} is not a data "
            "frame or a matrix of real numbers. Save it as one, or as CSV."
        )
    whole = [name for name in names if name in objects]
    table = tables[options.chosen(names, whole or names, "object")]
    if isinstance(table, Unreadable):
        raise table.error
    return table


def _offered(value: Any) -> Any:
    if isinstance(value, Unreadable):
        return value
    try:
        table = _struct_table(value) if _is_struct(value) else _table(value)
    except CPCAError as error:
        return Unreadable(error)
    return table if table is not None and table.size > 1 else None


def _is_struct(value: Any) -> bool:
    """SciPy gives a MATLAB struct as a matrix of records, with an array in each field."""
    if type(value).__name__ == "MatlabFunction":  # a function handle is stored in the same way
        return False
    names = value.dtype.names if isinstance(value, np.ndarray) and value.ndim == 2 else None
    return bool(names) and all(value.dtype[name].kind == "O" for name in names or ())


def _fields(objects: dict[str, Any]) -> dict[str, Any]:
    """The fields of each single struct, at any depth, under names such as `data.Z`."""
    fields = {
        f"{name}.{field}": _as_variable(value[field][0, 0])
        for name, value in objects.items()
        if _is_struct(value) and value.size == 1
        for field in value.dtype.names
    }
    return fields | _fields(fields) if fields else {}


def _as_variable(values: Any) -> Any:
    """A field that is a vector is one variable, whichever way it lies."""
    is_vector = isinstance(values, np.ndarray) and values.ndim == 2 and 1 in values.shape
    if not is_vector or _is_struct(values):
        return values
    values = values.ravel()
    return _unboxed(values) if values.dtype == object else values


def _struct_table(struct: Any) -> pd.DataFrame | None:
    """The fields side by side. A matrix Z gives Z_1, Z_2 and so on, as in MATLAB's writetable."""
    blocks = []
    for name in struct.dtype.names:
        block = _table(_as_variable(struct[name][0, 0] if struct.size == 1 else struct[name]))
        if block is None:
            return None
        numbered = [f"{name}_{k + 1}" for k in range(block.shape[1])]
        blocks.append(block.set_axis(numbered if len(numbered) > 1 else [name], axis=1))
    if len(set(map(len, blocks))) > 1:
        return None
    table = pd.concat(blocks, axis=1)
    return table if table.columns.is_unique else None


def _unboxed(cells: Any) -> Any:
    """Cells, or a field of an array of structs, if each holds one number, one text or nothing."""
    if not all(isinstance(cell, np.ndarray) and cell.size <= 1 for cell in cells):
        return None
    kinds = {cell.dtype.kind for cell in cells if cell.size}
    if kinds == {"U"}:
        return np.array([cell.item() if cell.size else None for cell in cells], object)
    if kinds <= set("fiub"):
        return np.array([cell.item() if cell.size else np.nan for cell in cells])
    return None


def _table(value: Any) -> pd.DataFrame | None:
    if isinstance(value, pd.DataFrame):
        return value
    names = [dict(value.coords).get(dim) for dim in value.dims] if hasattr(value, "coords") else []
    if sparse.issparse(value):
        what = "Its sparse matrix of {:,} x {:,}, as a table,".format(*value.shape)
        remedy = "Load it with scipy.io.loadmat(), and pass the sparse matrix itself."
        check_fits(value.shape[0] * value.shape[1], what, remedy)
    value = value.toarray() if sparse.issparse(value) else value.values if names else value
    if not isinstance(value, np.ndarray) or value.ndim not in (1, 2) or not value.size:
        return None
    if value.dtype.names:
        fields = {name: value[name] for name in value.dtype.names}
        is_plain = all(f.ndim == 1 and f.dtype.kind in "fiubUM" for f in fields.values())
        return (
            pd.DataFrame(fields) if is_plain and len(set(map(len, fields.values()))) == 1 else None
        )
    if value.dtype == object and not all(isinstance(x, str | None) for x in value.flat):
        return None
    if value.dtype.kind not in "fiubUO":
        return None
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    value = np.asarray(value).reshape(len(value), -1)
    if value.dtype.kind in "fiu":  # MATLAB stores whole numbers in as few bytes as it can
        value = value.astype(np.int64 if value.dtype.kind != "f" else value.dtype.newbyteorder("="))
    frame = pd.DataFrame(value, columns=[f"V{k + 1}" for k in range(value.shape[1])])
    if names and names[0] is not None:
        frame.index = r_labels(names[0].values)
    if len(names) > 1 and names[1] is not None:
        frame.columns = pd.Index(list(map(str, names[1].values)))
    return frame.infer_objects()
