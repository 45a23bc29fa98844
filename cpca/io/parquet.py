"""A Parquet file, or a folder of them that make one table, as Dask, Spark and Arrow write."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from cpca.errors import CPCAError, listing, require
from cpca.linalg.memory import memory_limit


def read_parquet(path: Path) -> pd.DataFrame:
    parts = _parts(path) if path.is_dir() else [path]
    parquet = require("pyarrow.parquet", "files")
    # Repeated values take next to no room in the file, so its size says little.
    cells = sum(x.num_rows * x.num_columns for x in map(parquet.read_metadata, parts))
    if cells > memory_limit():  # a cell takes a byte at least
        raise CPCAError(
            f"It expands to {cells:,} cells, which this machine's memory cannot hold. Load it "
            "with dask.dataframe.read_parquet(), and pass that table."
        )
    return _joined(path, parts) if path.is_dir() else pd.read_parquet(path)


def _joined(folder: Path, parts: list[Path]) -> pd.DataFrame:
    arrow = require("pyarrow", "files")
    datasets = require("pyarrow.dataset", "files")
    layout = {"format": "parquet", "partitioning": "hive", "partition_base_dir": folder.as_posix()}
    paths = [part.as_posix() for part in parts]
    dataset = datasets.dataset(paths, **layout)
    schemas = [fragment.physical_schema for fragment in dataset.get_fragments()]
    for part, schema in zip(parts, schemas, strict=True):
        if differing := set(schema.names) ^ set(schemas[0].names):
            raise CPCAError(
                f"{parts[0].name!r} and {part.name!r} are not parts of one table: only one has "
                f"{listing(sorted(differing))}. Pass the path of one file."
            )
    # Arrow would go by the first part, where a column may be empty or hold only whole numbers.
    schema = arrow.unify_schemas([dataset.schema, *schemas], promote_options="permissive")
    frame = datasets.dataset(paths, schema=schema, **layout).to_table().to_pandas()
    for name in set(schema.names) - set(schemas[0].names):
        if name in frame.columns:
            frame[name] = frame[name].astype("category")  # as pandas reads the folders' keys
    if frame.index.name == "__null_dask_index__":
        frame.index.name = None
    is_counted = frame.index.name is None and frame.index.dtype.kind == "i"
    return frame.reset_index(drop=True) if is_counted and not frame.index.is_unique else frame


def _parts(folder: Path) -> list[Path]:
    """In the order of their numbers, so that part 10 follows part 9."""
    if (folder / "_delta_log").exists():
        raise CPCAError(
            "This is a Delta table, whose files may hold deleted rows. Load it with the "
            "deltalake package, and pass the table."
        )
    entries = sorted(
        (entry for entry in folder.iterdir() if not entry.name.startswith(("_", "."))),
        key=lambda entry: re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry.name),
    )
    parts = []
    for entry in entries:
        if entry.is_dir() and "=" in entry.name:
            parts += _parts(entry)
        elif entry.is_file() and _is_parquet(entry):
            parts.append(entry)
        elif entry.is_dir() or entry.suffix.lower() in (".parquet", ".parq", ".pq"):
            raise CPCAError(
                f"This is a folder, and {entry.name!r} in it is no Parquet file. Pass the path "
                "of one file."
            )
    if not parts:
        raise CPCAError("This is a folder without Parquet files. Pass the path of one file.")
    return parts


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"
