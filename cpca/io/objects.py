"""Files of named objects, from R, MATLAB and NumPy. Nothing in them is run."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, listing
from cpca.io.options import Options
from cpca.io.r_objects import r_labels, r_objects

KINDS = ("rds", "rda", "mat", "npy", "npz")


def read_object(file: Path, kind: str, options: Options) -> pd.DataFrame:
    if kind in ("rds", "rda"):
        objects = r_objects(file, kind, options, _table)
    elif kind == "mat":
        from scipy.io import loadmat

        objects = loadmat(str(file), appendmat=False, simplify_cells=False)
        objects = {name: value for name, value in objects.items() if not name.startswith("__")}
    elif kind == "npz":
        with np.load(file, allow_pickle=False) as archive:
            objects = dict(archive)
    else:
        objects = {"array": np.load(file, allow_pickle=False)}
    tables = {name: table for name, x in objects.items() if (table := _table(x)) is not None}
    tables = {name: table for name, table in tables.items() if table.size > 1}
    if not tables or (options.sheet in objects and options.sheet not in tables):
        raise CPCAError(
            f"{listing([options.sheet] if tables else objects) or 'Its content'} is not a data "
            "frame or a matrix of real numbers. Save it as one, or as CSV."
        )
    table = tables[options.chosen(list(tables), list(tables), "object")]
    is_from_r = kind in ("rds", "rda") and isinstance(table.index, pd.RangeIndex)
    return table.set_axis(r_labels(np.arange(1, len(table) + 1))) if is_from_r else table


def _table(value: Any) -> pd.DataFrame | None:
    if isinstance(value, pd.DataFrame):
        return value
    names = [dict(value.coords).get(dim) for dim in value.dims] if hasattr(value, "coords") else []
    value = value.toarray() if sparse.issparse(value) else value.values if names else value
    if not isinstance(value, np.ndarray) or value.ndim not in (1, 2) or not value.size:
        return None
    if value.dtype.names:
        fields = {name: value[name] for name in value.dtype.names}
        if value.shape == (1, 1):  # a MATLAB struct, with a vector in each field
            fields = {name: np.ravel(field[0, 0]) for name, field in fields.items()}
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
