"""The finite impulse response design of task fMRI, from BIDS events."""

from __future__ import annotations

import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.arguments import TableLike
from cpca.errors import CPCAError, check_count, counted, listing, show, warn
from cpca.formula.designs.events import described, read_events, table_of, usable, with_entities
from cpca.formula.designs.runs import levels_of, runs_of
from cpca.formula.expressions.reach import on_whole_table
from cpca.formula.tables.numeric import sparse_frame
from cpca.linalg.arrays import Array

_LONG_TR = 50  # no fMRI takes so many seconds for a scan, and hardly any so few milliseconds


@on_whole_table
def fir(
    events: TableLike | Sequence[str | os.PathLike[str]],
    scans: int | TableLike,
    *,
    tr: float,
    bins: int,
    slice_time_ref: float = 0.0,
) -> pd.DataFrame:
    """A design with a column for each subject, trial type and scan after the onset.

    Bin b of an event is at the scan floor(onset / tr - slice_time_ref) + b, counted from 0 and cut
    at both ends of the run. Overlapping events add. A subject's runs share their columns, so the
    design is block diagonal.

    Args:
        events: A table, a path, or a list of paths whose BIDS names give each one's run. `onset`
            is in seconds from the start of the run's first scan, and may be negative. Without
            `trial_type`, all events have the type `"event"`. `modulation` is an event's height,
            as in nilearn. An event in which one of these three is missing is left out, with a
            warning. Durations are not used.
        scans: Their number; or a table or a path with a row for each, in time order within each
            run. Runs are matched by `subject` (or `participant_id`), `session`, `run`, `task`,
            `acq`, `ce`, `rec`, `dir` and `echo`, as columns or in the index of both tables.
        tr: The seconds from one scan to the next.
        bins: How many scans the response lasts.
        slice_time_ref: The time within a scan to which its slices were corrected, as a share of
            `tr` from 0 to 1, as in nilearn.

    Returns:
        A table with a row for each scan. Its sparse columns are labelled by `subject`, if the scans
        have one, `trial_type` and `bin`. A column that no scan reaches is left out.

    Examples:
        >>> from cpca import fir
        >>> events = {"onset": [-2.0, 4.0], "modulation": [1, 3]}
        >>> fir(events, 4, tr=2, bins=2).to_numpy().tolist()
        [[0.0, 1.0], [0.0, 0.0], [3.0, 0.0], [0.0, 3.0]]
    """
    if not _is_number(tr) or not 0 < float(tr) < np.inf:
        raise CPCAError(f"tr must be the seconds between scans, such as 2.0, not {show(tr)}.")
    if not _is_number(slice_time_ref) or not 0 <= float(slice_time_ref) <= 1:
        raise CPCAError(
            "slice_time_ref must be a share of tr from 0 to 1, such as 0.5 for the middle of a "
            f"scan, not {show(slice_time_ref)}. Divide a time in seconds by tr."
        )
    bins = check_count("bins", bins)
    events, named = read_events(events)
    events = usable(events)
    scans, by_subject = _scans(scans)
    starts, lengths = runs_of(events, scans, float(tr), named)
    first = _first_scans(events, lengths, float(tr), float(slice_time_ref), bins)
    types, type_labels = levels_of(events, "trial_type", "event")
    if "n/a" in type_labels:
        warn("'n/a' is taken as a trial_type. If it marks a missing one, drop those events.")
    owners = np.zeros(len(events), int)
    subjects = pd.Index([""])
    if by_subject:
        codes, subjects = levels_of(scans, "subject", "scan")
        owners = codes[starts]
        if len(idle := subjects.delete(np.unique(owners))):
            warn(f"The subject {listing(idle)} has scans but no events, and so no columns.")
    steps = np.arange(bins)
    reached = first[:, None] + steps
    is_within = (reached >= 0) & (reached < lengths[:, None])
    cells = ((owners * len(type_labels) + types) * bins)[:, None] + steps
    used, columns = np.unique(cells[is_within], return_inverse=True)
    rows = (starts[:, None] + reached)[is_within]
    heights = np.repeat(events["modulation"].to_numpy(), is_within.sum(axis=1))
    matrix = sparse.csc_array((heights, (rows, columns)), (len(scans), len(used)))
    matrix.eliminate_zeros()
    levels = {"subject": subjects, "trial_type": type_labels, "bin": pd.Index(steps)}
    places = np.unravel_index(used, [len(level) for level in levels.values()])
    labels = pd.MultiIndex.from_arrays(
        [level[at].infer_objects() for level, at in zip(levels.values(), places, strict=True)],
        names=list(levels),
    )
    return sparse_frame(matrix, scans.index, labels if by_subject else labels.droplevel(0))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _scans(given: Any) -> tuple[pd.DataFrame, bool]:
    """The table of scans, and whether the design's columns are labelled by subject."""
    if isinstance(given, numbers.Number):
        return pd.DataFrame(index=pd.RangeIndex(check_count("scans", given))), False
    written = table_of(given, "scans")
    if not len(written):
        raise CPCAError("scans has no rows. Give a row for each scan, or their number.")
    scans = with_entities(written)
    # Programs that note one person's participant_id rely on labels without a subject.
    has_several = "subject" in scans and scans["subject"].nunique() > 1
    return scans, "subject" in written or has_several


def _first_scans(
    events: pd.DataFrame, lengths: Array, tr: float, slice_time_ref: float, bins: int
) -> Array:
    """The scan of each event's bin 0, counted from the start of its run."""
    onsets = events["onset"].to_numpy()
    times = onsets / tr
    # 2.4 / 0.8 falls just short of 3, and a header's single-precision tr is further off.
    times = times * (1 + 2e-7 * np.sign(times))
    for event in np.flatnonzero(np.isinf(times) | (times >= lengths))[:1]:
        raise CPCAError(
            f"The event {described(events, event)} has the onset {onsets[event]:g} s, outside its "
            f"run of {lengths[event]:,} scans, from 0 to {lengths[event] * tr:g} s. Check tr and "
            "the units of the onsets, or drop that event."
        )
    # Onsets that are in milliseconds too spread over the run, and give the right design.
    if tr >= _LONG_TR and onsets.any() and np.all(times < lengths / 500):
        raise CPCAError(
            f"tr={tr:g} seems to be in milliseconds: a run would last {lengths.max() * tr:,.0f} s, "
            f"but the last onset is at {onsets.max():g} s. Give it in seconds, as tr={tr / 1000:g}."
        )
    first = np.maximum(np.floor(times - slice_time_ref), -bins).astype(int)
    is_early = first == -bins
    if is_early.all():
        raise CPCAError(
            "Every event ends before the first scan. Count the onsets from the start of that "
            "scan, or raise bins."
        )
    if is_early.any():
        warn(
            f"Left out {counted(is_early.sum(), 'event')} whose last bin is before the first scan; "
            f"the first is the event {described(events, int(is_early.argmax()))}."
        )
    return np.asarray(first)
