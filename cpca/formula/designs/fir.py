"""The finite impulse response design of task fMRI, from BIDS events."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.arguments import TableLike
from cpca.errors import CPCAError, check_count, explained, listing, show, warn
from cpca.formula.expressions.reach import on_whole_table
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.labels import keys
from cpca.formula.tables.numeric import factorize, floats, sparse_frame
from cpca.linalg.arrays import Array, check_in_memory
from cpca.linalg.groups import crossed

_KEYS = ("subject", "session", "run")


@on_whole_table
def fir(events: TableLike, scans: int | TableLike, *, tr: float, bins: int) -> pd.DataFrame:
    """A design with a column for each subject, trial type and scan after the onset.

    Bin b of an event is at the scan floor(onset / tr) + b, counted from 0 and cut at the end of the
    run. Overlapping events add. A subject's runs share their columns, so the design is block
    diagonal. Its columns are sparse, and one that no scan reaches is left out.

    Args:
        events: A table or a path, with BIDS' `onset` in seconds from the run's first scan, and
            `trial_type`. It may have `subject`, `session` and `run`. Durations are not used.
        scans: Their number; or a table with a row for each, in time order within each run, and
            with the same `subject`, `session` and `run` columns.
        tr: The seconds from one scan to the next.
        bins: How many scans the response lasts.
    """
    if isinstance(tr, bool) or not isinstance(tr, numbers.Real) or not 0 < float(tr) < np.inf:
        raise CPCAError(f"tr must be the seconds between scans, such as 2.0, not {show(tr)}.")
    bins = check_count("bins", bins)
    events = _table(events, "events")
    if isinstance(scans, numbers.Number):
        scans = pd.DataFrame(index=pd.RangeIndex(check_count("scans", scans)))
    index = _table(scans, "scans", False).index
    scans = _table(scans, "scans")
    for name in (name for name in ("onset", "trial_type") if name not in events or events.empty):
        raise CPCAError(f"events needs the column {name!r}, and a row for each event.")
    _warn_of_other_keys(events, scans)
    starts, lengths = _runs(events, scans)
    first = _first_scans(events, lengths, float(tr))
    types, type_labels = _levels(events, "trial_type", "event")
    if "n/a" in type_labels:
        warn("'n/a' is taken as a trial_type. If it marks a missing one, drop those events.")
    owners = np.zeros(len(events), int)
    subjects = pd.Index([""])
    if "subject" in scans:
        codes, subjects = _levels(scans, "subject", "scan")
        owners = codes[starts]
        if len(idle := subjects.delete(np.unique(owners))):
            warn(f"The subject {listing(idle)} has scans but no events, and so no columns.")
    steps = np.arange(bins)
    is_within = first[:, None] + steps < lengths[:, None]
    cells = ((owners * len(type_labels) + types) * bins)[:, None] + steps
    used, columns = np.unique(cells[is_within], return_inverse=True)
    rows = ((starts + first)[:, None] + steps)[is_within]
    matrix = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (len(scans), len(used)))
    levels = {"subject": subjects, "trial_type": type_labels, "bin": pd.Index(steps)}
    places = np.unravel_index(used, [len(level) for level in levels.values()])
    labels = pd.MultiIndex.from_arrays(
        [level[at].infer_objects() for level, at in zip(levels.values(), places, strict=True)],
        names=list(levels),
    )
    return sparse_frame(matrix, index, labels if "subject" in scans else labels.droplevel(0))


def _table(given: Any, name: str, with_index: bool = True) -> pd.DataFrame:
    """With `with_index`, any keys that the index holds are columns too."""
    frame = as_frame(given, name)
    check_in_memory(frame, f"A Dask table as {name}")
    if not isinstance(frame, pd.DataFrame):
        raise CPCAError(f"{name} must be a table.")
    in_index = [key for key in (*_KEYS, "onset") if key in frame.index.names and key not in frame]
    return frame.assign(**{k: frame.index.get_level_values(k) for k in in_index if with_index})


def _levels(table: pd.DataFrame, name: str, noun: str) -> tuple[Array, pd.Index]:
    codes, labels = factorize(table[name])
    if codes.min() < 0:
        raise CPCAError(f"The {noun} {show(table.index[np.argmin(codes)])} has no {name}.")
    return codes, labels


def _warn_of_other_keys(events: pd.DataFrame, scans: pd.DataFrame) -> None:
    """A column such as participant_id would be ignored, and its events put in the wrong scans."""
    known = [key for key in _KEYS if key in scans]
    for name in events.columns.intersection(scans.columns).difference(
        [*_KEYS, "onset", "trial_type"]
    ):
        within = (
            scans.groupby(known, observed=True)[name].nunique() if known else scans[name].nunique()
        )
        if np.max(within) > 1:
            warn(
                f"events and scans both have {name!r}, but only {listing(_KEYS)} match an event "
                "to its scans. If it tells people or runs apart, rename it as one of those."
            )


def _runs(events: pd.DataFrame, scans: pd.DataFrame) -> tuple[Array, Array]:
    """For each event, the first row of its run and the number of scans in that."""
    of_scans = [np.zeros(len(scans), int)]
    of_events = [np.zeros(len(events), int)]
    for key in (key for key in _KEYS if key in events or key in scans):
        if key not in events or key not in scans:
            has, lacks, table = (
                ("scans", "events", scans) if key in scans else ("events", "scans", events)
            )
            if table[key].nunique(dropna=False) > 1:
                raise CPCAError(f"{has} has several of {key!r}, so {lacks} needs that column too.")
            continue
        codes, known = _levels(scans, key, "scan")
        event_runs, wanted = _levels(events, key, "event")
        of_scans.append(codes)
        of_events.append(_as_text(known).get_indexer(_as_text(wanted))[event_runs])
    both = crossed(*map(np.append, of_scans, of_events))
    runs = both[: len(scans)]
    event_runs = both[len(scans) :]
    firsts = np.flatnonzero(np.append(True, runs[1:] != runs[:-1]))
    for row in firsts[pd.Index(runs[firsts]).duplicated()][:1]:
        raise CPCAError(
            f"The scans of a run must follow each other, but the scan {_described(scans, row)} "
            "returns to an earlier run. Sort them, or tell the runs apart by 'session'."
        )
    places = pd.Index(runs[firsts]).get_indexer(event_runs)
    for event in np.flatnonzero(places < 0)[:1]:
        raise CPCAError(f"The event {_described(events, event)} is in a run that has no scans.")
    idle = np.delete(firsts, places)
    if "subject" in scans:  # one without any events has a warning of its own
        idle = idle[scans["subject"].iloc[idle].isin(scans["subject"].iloc[firsts[places]])]
    for row in idle[:1]:
        warn(f"The run that starts at the scan {_described(scans, row)} has no events.")
    return firsts[places], np.diff(np.append(firsts, len(scans)))[places]


def _first_scans(events: pd.DataFrame, lengths: Array, tr: float) -> Array:
    with explained("onset must hold numbers of seconds"):
        given = events["onset"]
        onsets = floats(given.dt.total_seconds() if given.dtype.kind == "m" else given)
    # 2.4 / 0.8 falls just short of 3, and a header's single-precision tr is further off.
    first = np.floor(onsets / tr * (1 + 2e-7))
    for event in np.flatnonzero(~((first >= 0) & (first < lengths)))[:1]:
        raise CPCAError(
            f"The event {_described(events, event)} has the onset {onsets[event]:g} s, outside its "
            f"run of {lengths[event]:,} scans, from 0 to {lengths[event] * tr:g} s. Check tr and "
            "the units of the onsets, or drop that event."
        )
    return np.asarray(first.astype(int))


def _as_text(labels: pd.Index) -> pd.Index:
    return keys(pd.Index([int(x) if isinstance(x, float) and x % 1 == 0 else x for x in labels]))


def _described(table: pd.DataFrame, row: int) -> str:
    phrases = [f"{k} {show(table[k].iloc[row])}" for k in (*_KEYS, "trial_type") if k in table]
    return f"{show(table.index[row])} ({', '.join(phrases)})"
