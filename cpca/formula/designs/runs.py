"""Which run of the scans each event belongs to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, show, warn
from cpca.formula.designs.events import ENTITIES, KEYS, described
from cpca.formula.tables.labels import keys
from cpca.formula.tables.numeric import factorize
from cpca.linalg.arrays import Array
from cpca.linalg.groups import crossed


def runs_of(
    events: pd.DataFrame, scans: pd.DataFrame, tr: float, named: Sequence[str]
) -> tuple[Array, Array]:
    """For each event, the first row of its run and the number of scans in that.

    `named` are the entities that came from file names, and so certainly mark runs.
    """
    entities = [key for key in ENTITIES if key in KEYS or key in named]
    for key in ENTITIES:
        if key not in entities and _marks_runs(key, events, scans, entities, tr):
            entities.append(key)
    _warn_of_other_keys(events, scans, entities)
    runs, event_runs = _run_codes(events, scans, entities, named)
    firsts = _firsts(runs)
    for row in firsts[pd.Index(runs[firsts]).duplicated()][:1]:
        raise CPCAError(
            f"The scans of a run must follow each other, but the scan {described(scans, row)} "
            "returns to an earlier run. Sort them, or tell the runs apart by 'session'."
        )
    places = pd.Index(runs[firsts]).get_indexer(event_runs)
    for event in np.flatnonzero(places < 0)[:1]:
        raise CPCAError(
            f"The event {described(events, event)} is in a run that has no scans. Add its scans, "
            "or drop the events of that run."
        )
    idle = np.delete(firsts, places)
    if "subject" in scans:  # one without any events has a warning of its own
        idle = idle[scans["subject"].iloc[idle].isin(scans["subject"].iloc[firsts[places]])]
    for row in idle[:1]:
        warn(f"The run that starts at the scan {described(scans, row)} has no events.")
    return firsts[places], np.diff(np.append(firsts, len(scans)))[places]


def levels_of(table: pd.DataFrame, name: str, noun: str) -> tuple[Array, pd.Index]:
    codes, labels = factorize(table[name])
    if codes.min() < 0:
        raise CPCAError(f"The {noun} {show(table.index[np.argmin(codes)])} has no {name}.")
    return codes, labels


def _firsts(codes: Array) -> Array:
    return np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))


def _run_codes(
    events: pd.DataFrame, scans: pd.DataFrame, entities: Sequence[str], named: Sequence[str] = ()
) -> tuple[Array, Array]:
    """A number for the run of each scan, and of each event."""
    of_scans = [np.zeros(len(scans), int)]
    of_events = [np.zeros(len(events), int)]
    shared = [key for key in entities if key in events and key in scans]
    for key in entities:
        if key in shared:
            codes, event_codes = _matched(key, events, scans, key in named)
            of_scans.append(codes)
            of_events.append(event_codes)
        elif key in scans and scans[key].nunique(dropna=False) > 1:
            raise CPCAError(f"scans has several of {key!r}, so events needs that column too.")
        elif key in events and _varies(events, key, [] if key in KEYS else shared):
            raise CPCAError(f"events has several of {key!r}, so scans needs that column too.")
    both = crossed(*map(np.append, of_scans, of_events))
    return both[: len(scans)], both[len(scans) :]


def _matched(
    key: str, events: pd.DataFrame, scans: pd.DataFrame, is_named: bool = False
) -> tuple[Array, Array]:
    """The codes of the scans, and of the events, with -1 for a label that no scan has."""
    # A file's name leaves out an entity that it does not need, as `run` for a task done once.
    if key not in KEYS or (is_named and key != "subject"):
        codes, known = factorize(scans[key])
        event_codes, wanted = factorize(events[key])
    else:
        codes, known = levels_of(scans, key, "scan")
        event_codes, wanted = levels_of(events, key, "event")
    places = _as_text(known, key).get_indexer(_as_text(wanted, key))
    absent = len(known)
    return np.where(codes < 0, absent, codes), np.append(places, absent)[event_codes]


def _as_text(labels: pd.Index, key: str) -> pd.Index:
    """BIDS writes one label as sub-01 in participant_id and as 01 elsewhere."""
    whole = [int(x) if isinstance(x, float) and x % 1 == 0 else x for x in labels]
    prefix = f"{ENTITIES[key][0]}-"
    bare = keys(pd.Index([str(label).removeprefix(prefix) for label in whole]))
    return bare if bare.is_unique else keys(pd.Index(whole))


def _varies(table: pd.DataFrame, name: str, within: Sequence[str]) -> bool:
    """Whether a column has several values in one run."""
    groups = [table[key].to_numpy() for key in within if key in table] or [np.zeros(len(table))]
    column = table[name].reset_index(drop=True)
    return bool(column.groupby(groups, dropna=False).nunique(dropna=False).max() > 1)


def _marks_runs(
    key: str, events: pd.DataFrame, scans: pd.DataFrame, entities: Sequence[str], tr: float
) -> bool:
    """Whether a column such as `task` tells runs apart, and not the periods of one run."""
    if key not in events or key not in scans:
        return False
    codes, event_codes = _matched(key, events, scans)
    if np.all(event_codes < 0):
        return False
    if not _varies(scans, key, entities):
        return _is_stacked(events, key, entities)
    runs, event_runs = _run_codes(events, scans, entities)
    firsts = _firsts(runs)
    if not pd.Index(runs[firsts]).is_unique:
        return True
    if len(_firsts(crossed(runs, codes))) > len(np.unique(crossed(runs, codes))):
        return False  # a run does not come back, as a block of one condition does
    # If the labels are periods, the onsets of each count from the common start and fall within it.
    starts = firsts[pd.Index(runs[firsts]).get_indexer(event_runs)]
    rows = np.clip(starts + events["onset"].to_numpy() / tr, 0, len(scans) - 1).astype(int)
    agrees = pd.Series(codes[rows] == event_codes)
    return bool(agrees.groupby([event_runs, event_codes]).mean().min() < 0.5)


def _warn_of_other_keys(events: pd.DataFrame, scans: pd.DataFrame, entities: Sequence[str]) -> None:
    """A column that tells runs apart and is ignored would put events in the wrong scans."""
    shared = events.columns.intersection(scans.columns)
    for name in shared.difference([*entities, "onset", "trial_type", "modulation"]):
        if _varies(scans.dropna(subset=[name]), name, entities):
            warn(
                f"events and scans both have {name!r}, but only {listing(entities, 9)} match an "
                "event to its scans. If it tells people or runs apart, rename it as one of those."
            )
    for key in (key for key in ENTITIES if key not in entities and key not in shared):
        if key in events and _is_stacked(events, key, entities):
            warn(
                f"events has several of {key!r}, and their onsets start again. If they are "
                "separate runs, scans needs that column too. If not, sort the events by onset."
            )
        if key in scans and _is_stacked(scans, key, entities):
            warn(
                f"scans has several of {key!r}, which are taken as one run. If they are separate "
                "runs, events needs that column too. If not, drop it from scans."
            )


def _is_stacked(table: pd.DataFrame, key: str, entities: Sequence[str]) -> bool:
    """Whether the rows of one run come in a single stretch for each of several labels."""
    columns = [factorize(table[name])[0] for name in entities if name in table]
    runs = crossed(np.zeros(len(table), int), *columns)
    stretches = crossed(runs, factorize(table[key])[0])
    firsts = _firsts(stretches)[1:]
    if len(firsts) >= len(np.unique(stretches)):
        return False
    within = firsts[runs[firsts] == runs[firsts - 1]]
    if "onset" not in table:
        return len(within) > 0
    onsets = table["onset"].to_numpy()
    return bool(np.any(onsets[within] < onsets[within - 1]))
