"""The tables of events and of scans, read as BIDS defines them."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, counted, explained, show, warn
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.numeric import floats
from cpca.linalg.arrays import Array, check_in_memory

# The entities that tell one functional run from another: our name, then the other spellings. The
# first of those is the one in file names.
ENTITIES = {
    "subject": ("sub", "participant_id"),
    "session": ("ses", "session_id"),
    "run": ("run",),
    "task": ("task",),
    "acq": ("acq", "acquisition"),
    "ce": ("ce", "ceagent"),
    "rec": ("rec", "reconstruction"),
    "dir": ("dir", "direction"),
    "echo": ("echo",),
}
KEYS = ("subject", "session", "run")  # the others may also be names for a trial's properties
_ONLY_TYPE = "event"


def table_of(given: Any, name: str) -> pd.DataFrame:
    """The table, in which the named levels of the index are columns too."""
    is_array = isinstance(given, np.ndarray) and not given.dtype.names
    if given is None or is_array or isinstance(given, list | tuple):
        raise CPCAError(
            f"{name} must be a table or a path, not {type(given).__name__}. Put its values in a "
            "DataFrame with named columns."
        )
    frame = as_frame(given, name)
    check_in_memory(frame, f"A Dask table as {name}")
    levels = [key for key in frame.index.names if isinstance(key, str) and key not in frame]
    return frame.assign(**{key: frame.index.get_level_values(key) for key in levels})


def with_entities(table: pd.DataFrame) -> pd.DataFrame:
    """Each entity under our name for it, whichever of BIDS' spellings the table has."""
    names = {}
    for entity, spellings in ENTITIES.items():
        present = [spelling for spelling in spellings if spelling in table]
        if present and entity not in table:
            names[present[0]] = entity
    return table.rename(columns=names)


def read_events(given: Any) -> tuple[pd.DataFrame, list[str]]:
    """The events, and the entities that the names of their files gave."""
    is_list = isinstance(given, list | tuple) and len(given) > 0
    if is_list and all(isinstance(path, str | os.PathLike) for path in given):
        return _stacked(given)
    if isinstance(given, str | os.PathLike):
        return with_entities(_with_numbers(_events_file(given))), []
    return with_entities(table_of(given, "events")), []


def usable(events: pd.DataFrame) -> pd.DataFrame:
    """The events that can be placed, each with an onset, a trial type and a modulation."""
    if "onset" not in events or events.empty:
        raise CPCAError("events needs the column 'onset', and a row for each event.")
    with explained("onset must hold numbers of seconds"):
        onsets = _numbers(events["onset"])
    events = events.assign(onset=onsets, modulation=_heights(events))
    if "trial_type" not in events or events["trial_type"].isna().all():
        events = events.assign(trial_type=_ONLY_TYPE)
    for name in ("onset", "trial_type", "modulation"):
        lacking = events[name].isna().to_numpy()
        if lacking.all():
            raise CPCAError(f"No event is left that has its {name}. Fill in {name!r}.")
        if lacking.any():
            warn(
                f"Left out {counted(lacking.sum(), 'event')} with no {name}; the first is the "
                f"event {described(events, int(lacking.argmax()))}. To model them, fill in "
                f"{name!r} and pass the table."
            )
            events = events[~lacking]
    for event in np.flatnonzero(np.isinf(events["modulation"]))[:1]:
        raise CPCAError(f"The event {described(events, event)} needs a finite modulation.")
    return events


def described(table: pd.DataFrame, row: int) -> str:
    names = [name for name in (*ENTITIES, "trial_type") if name in table]
    phrases = [f"{name} {show(table[name].iloc[row])}" for name in names]
    return show(table.index[row]) + (f" ({', '.join(phrases)})" if phrases else "")


def _events_file(path: Any) -> pd.DataFrame:
    """A file that departs from BIDS is read like any other table."""
    table = _bids_table(Path(path).expanduser())
    return table_of(path, "events") if table is None else table


def _bids_table(file: Path) -> pd.DataFrame | None:
    """The cells as text, of which only n/a and an empty one are missing; None if not BIDS."""
    if file.suffix.lower() != ".tsv" or not file.is_file():
        return None
    try:
        with file.open(encoding="utf-8-sig", newline="") as stream:
            lines = csv.reader(stream, delimiter="\t", strict=True)
            rows = [[cell.strip() for cell in line] for line in lines]
    except (OSError, UnicodeError, csv.Error):
        return None
    header, *rows = [row for row in rows if any(row)] or [[]]
    if "onset" not in header or len(set(header)) < len(header):
        return None
    if any(len(row) != len(header) for row in rows):
        return None
    table = pd.DataFrame(rows, columns=header, dtype=object)
    table = table.mask(table.isin(["n/a", ""]))
    # R's NA or a decimal comma among the numbers shows that the file has other conventions.
    for name in table.columns.intersection(["onset", "modulation"]):
        if pd.to_numeric(table[name].dropna(), errors="coerce").isna().any():
            return None
    return table


def _with_numbers(table: pd.DataFrame, text: Sequence[str] = ()) -> pd.DataFrame:
    """Columns of numerals become numbers, unless two labels would become one, as 1.1 and 1.10."""
    table = table.copy()
    for name in table.columns[table.dtypes == "object"].difference(text, sort=False):
        column = table[name]
        values = pd.to_numeric(column, errors="coerce")
        is_measured = name in ("onset", "modulation") and values.count() == column.count()
        if is_measured or values.nunique() == column.nunique():
            # A missing trial type must not turn the others from 1 and 2 into 1.0 and 2.0.
            is_whole = values.hasnans and column.dropna().astype(str).str.isdecimal().all()
            table[name] = values.convert_dtypes() if is_whole else values
        elif set(column.dropna().astype(str).str.lower()) <= {"true", "false"}:
            table[name] = column.astype(str).str.lower().map({"true": True, "false": False})
    return table


def _stacked(paths: Sequence[Any]) -> tuple[pd.DataFrame, list[str]]:
    """The events of several files, each with the entities in its name."""
    tables = []
    runs: dict[tuple[tuple[str, str], ...], str] = {}
    for path in paths:
        name = Path(path).name
        pairs = dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name))
        labels = {key: pairs[short] for key, (short, *_) in ENTITIES.items() if short in pairs}
        run = tuple(labels.items())
        if run in runs:
            raise CPCAError(
                f"The names {runs[run]!r} and {name!r} do not tell their runs apart. List each "
                "run once, named as in 'sub-01_task-faces_run-1_events.tsv', or stack the tables "
                "yourself with 'subject' and 'run' as columns."
            )
        runs[run] = name
        table = with_entities(_events_file(path))
        if "onset" not in table:
            raise CPCAError(f"{name!r} needs the column 'onset'.")
        if "trial_type" not in table:
            table = table.assign(trial_type=_ONLY_TYPE)
        tables.append(table.assign(**labels))
    if any("modulation" in table for table in tables):
        tables = [table.assign(modulation=table.get("modulation", 1)) for table in tables]
    named = list(dict.fromkeys(key for run in runs for key, _ in run))
    stacked = pd.concat([table.astype(object) for table in tables])
    return _with_numbers(stacked, named), named


def _numbers(column: pd.Series) -> Array:
    if column.dtype.kind == "m":
        return floats(column.dt.total_seconds())
    return floats(column.mask(column.isin(["n/a"])) if column.dtype.kind in "OU" else column)


def _heights(events: pd.DataFrame) -> Array:
    if "modulation" not in events or events["modulation"].isna().all():
        return np.ones(len(events))
    try:
        return _numbers(events["modulation"])
    except (TypeError, ValueError):
        warn(
            "The column 'modulation' does not hold numbers, so every event has the height 1. "
            "Convert it to numbers, or rename it."
        )
        return np.ones(len(events))
