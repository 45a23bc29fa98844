"""BIOM 1 (JSON) and BIOM 2 (HDF5): counts, and what is known of the features and the samples."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.io.cells import Cells, clean, convert, labels_of
from cpca.io.header.programs import LINEAGE
from cpca.io.options import Options
from cpca.io.taxonomy import with_ranks

DENSE_CELLS = 10**8  # a larger table stays sparse, as it is in the file
_PARTS = ["counts", "taxonomy", "samples"]


def read_biom(file: Path, options: Options) -> pd.DataFrame:
    table = _library().load_table(str(file))
    part = options.chosen(_PARTS, ["taxonomy" if options.for_columns else "counts"], "part")
    if 0 in table.shape:
        raise CPCAError("This BIOM table is empty.")
    samples = labels_of(map(str, table.ids("sample")))
    features = pd.Index(list(map(str, table.ids("observation"))))
    if part == "counts":
        return _counts(table.matrix_data, samples, features)
    if part == "samples":
        cells = _cells(table.metadata(axis="sample"), "the samples", "metadata")
        return pd.DataFrame(convert(cells, options)).set_axis(samples)
    cells = _cells(table.metadata(axis="observation"), "the features", "taxonomy")
    lineages = {name: cells.pop(name).values for name in list(cells) if LINEAGE.fullmatch(name)}
    frame = pd.DataFrame(lineages | convert(cells, options)).set_axis(features)
    return with_ranks(frame, next(iter(lineages))) if lineages else frame


def _library() -> Any:
    try:
        return importlib.import_module("biom")
    except ImportError as error:
        # require() would name the module, which is not the name to install.
        raise CPCAError(
            "This needs biom-format, which is in the 'biom' extra. Run: "
            f"{sys.executable or 'python'} -m pip install biom-format"
        ) from error


def _counts(matrix: Any, samples: pd.Index, features: pd.Index) -> pd.DataFrame:
    matrix = matrix.tocsr()
    if len(samples) * len(features) > DENSE_CELLS:
        columns = {
            name: pd.arrays.SparseArray(matrix[[k]].toarray().ravel(), fill_value=0.0)
            for k, name in enumerate(features)
        }
        return pd.DataFrame(columns, samples)
    if np.all((matrix.data % 1 == 0) & (np.abs(matrix.data) < 2**53)):
        matrix = matrix.astype(np.int64)
    return pd.DataFrame(matrix.toarray().T, samples, features, copy=False)


def _cells(entries: Any, subject: str, remedy: str) -> dict[str, Cells]:
    """As text, since BIOM stores most numbers so."""
    entries = [entry or {} for entry in entries or ()]
    names = dict.fromkeys(name for entry in entries for name in entry)
    if not names:
        raise CPCAError(
            f"This BIOM table has counts, but does not describe {subject}. Pass the study's "
            f"{remedy} file instead."
        )
    return {
        str(name): Cells.of(np.array([_text(entry.get(name)) for entry in entries], dtype=object))
        for name in names
    }


def _text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return "; ".join(map(_text, value))
    if isinstance(value, bytes):
        value = value.decode()
    return "" if value is None else str(clean(value))
