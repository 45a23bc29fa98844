"""Designs for the columns, as plain functions that return labelled DataFrames."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, check_count, explained, listing, show, warn
from cpca.formula.tables import is_default, label_text
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.basis import complement, span

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "quintic")
_SEPARATORS = (r"\s+vs\.?\s+|[._]vs[._]", r"\s*:\s*", r"\s+-\s+", r"\s*-\s*")
_CODED = re.compile(r"(.+?)\s*(?:[._: ](t\d+)|<=\s*(.+))")


def trend(degree: int, labels: Any = None, *, at: Any = None) -> pd.DataFrame:
    """Orthonormal polynomials over the responses, in their order.

    Args:
        degree: The highest power. The columns are `linear`, `quadratic`, and so on.
        labels: The responses. A formula supplies them.
        at: Where each response was measured. The default is equal steps, with a warning if the
            labels end in numbers that are not equally spaced.
    """
    degree = check_count("The degree of trend()", degree)
    if labels is None and at is None:
        raise CPCAError("trend() needs labels, or the positions in at=.")
    index = pd.RangeIndex(np.size(at)) if labels is None else _index(labels)
    if at is None:
        _warn_if_uneven(index)
    with explained("at= of trend() must hold numbers"):
        points = np.arange(len(index), dtype=float) if at is None else np.asarray(at, dtype=float)
    if points.shape != (len(index),) or not np.isfinite(points).all():
        raise CPCAError(f"at= of trend() needs a finite number for each of {len(index)} responses.")
    if degree >= len(np.unique(points)):
        raise CPCAError(
            f"trend({degree}) needs over {degree} distinct positions, and there are "
            f"{len(np.unique(points))}. Lower the degree."
        )
    points = points - points.mean()
    columns = np.full((len(points), degree + 1), len(points) ** -0.5)
    for power in range(1, degree + 1):
        column = points * columns[:, power - 1]
        for _ in range(2):
            column = column - columns[:, :power] @ (columns[:, :power].T @ column)
        columns[:, power] = column / np.linalg.norm(column)
    names = [_DEGREES[k] if k < len(_DEGREES) else f"degree {k + 1}" for k in range(degree)]
    return pd.DataFrame(columns[:, 1:], index=index, columns=names)


def pairs(first: Any, second: Any = None, *, features: Any = None) -> pd.DataFrame:
    """The design of pair comparisons: +1 for the first stimulus and -1 for the second.

    Args:
        first: Labels such as `a-b`, `a:b` or `a vs b`; or, with `second`, each pair's first
            stimulus. A formula supplies the labels when neither is given.
        second: Each pair's second stimulus.
        features: A table with one row a stimulus. The result is then A·S, with one column a
            feature; categories become indicator columns.
    """
    if second is None:
        index = _index(first)
        members = _read_pairs(index)
    else:
        members = _zipped(first, second, "pairs()")
        index = first.index if isinstance(first, pd.Series) else pd.RangeIndex(len(members))
    twice = [pair for pair in members if pair[0] == pair[1]]
    if twice:
        raise CPCAError(f"The pair {show(twice[0])} compares a stimulus with itself. Leave it out.")
    codes, stimuli = pd.factorize(pd.Series([member for pair in members for member in pair]))
    identity = np.eye(len(stimuli))
    design = identity[codes[::2]] - identity[codes[1::2]]
    return _through(pd.DataFrame(design, index=index, columns=pd.Index(stimuli)), features)


_pairs = pairs


def successive(
    stimulus: Any,
    boundary: Any = None,
    *,
    boundaries: int | None = None,
    pairs: bool = False,
    features: Any = None,
) -> pd.DataFrame:
    """The design of successive categories: +1 for the boundary and -1 for the stimulus.

    Args:
        stimulus: The labels that `thresholds()` makes, or labels such as `m1.t1` and `m1<=2`;
            or, with `boundary`, each response's stimulus. A formula supplies the labels.
        boundary: Each response's boundary.
        boundaries: For coded data with other labels: the number of boundaries. The responses
            then run through the boundaries of one stimulus before the next.
        pairs: Whether the rated things are pairs of stimuli, as in Sjöberg's design.
        features: A table of stimulus features, as in `pairs()`.
    """
    if boundary is None:
        index = _index(stimulus)
        members = _read_coded(index, boundaries)
    else:
        members = _zipped(stimulus, boundary, "successive()")
        index = stimulus.index if isinstance(stimulus, pd.Series) else pd.RangeIndex(len(members))
    rated, cuts = (_indicators(column, index) for column in zip(*members, strict=True))
    if pairs:
        rated = rated @ _pairs(rated.columns)
    return pd.concat([cuts, -_through(rated, features) + 0.0], axis=1)


def equal(*members: Any, labels: Any) -> pd.DataFrame:
    """A design for the vectors that are equal on `members` and free on the other `labels`."""
    index = _index(labels)
    tied = np.flatnonzero(np.abs(equality(members, index)).sum(axis=1))
    check_fits(len(index) ** 2, "This design", "Write equal() in the formula, which needs none.")
    names = [label_text(label) for label in index]
    design = np.eye(len(index))
    design[tied, tied[0]] = 1
    names[tied[0]] = "=".join(names[at] for at in tied)
    free = np.setdiff1d(np.arange(len(index)), tied[1:])
    return pd.DataFrame(design[:, free], index=index, columns=[names[at] for at in free])


def null(constraints: Any) -> pd.DataFrame:
    """An orthonormal design for the vectors v with R'v = 0. R has one column a constraint."""
    with explained("null() needs a matrix of numbers"):
        frame = pd.DataFrame(constraints).astype(float)
    if not np.isfinite(frame.to_numpy()).all():
        raise CPCAError("null() was given a missing or infinite value. Mend the constraints.")
    check_fits(len(frame) ** 2, "This design", "Write null() in the formula, which needs none.")
    design = complement(span(frame.to_numpy()))
    names = [f"null{k + 1}" for k in range(design.shape[1])]
    return pd.DataFrame(design, index=frame.index, columns=names)


def equality(members: Sequence[Any], *indexes: pd.Index) -> Array:
    """Constraints R that tie `members` together. Later indexes are other names for the first."""
    if len(members) == 1 and isinstance(members[0], list):
        members = members[0]
    names = [[label_text(label) for label in index] for index in indexes]
    found = []
    for member in members:
        text = label_text(member)
        hits = next(
            (hits for n in names if (hits := [k for k, x in enumerate(n) if x == text])), []
        )
        if len(hits) != 1:
            raise CPCAError(
                f"equal() names {show(member)}, which must be exactly one of {listing(names[0])}."
            )
        found += hits
    if len(set(found)) < 2:
        raise CPCAError("equal() needs at least two different labels, as in equal(a, b).")
    constraints = np.zeros((len(indexes[0]), len(found) - 1))
    constraints[found[0]] = 1
    constraints[found[1:], np.arange(len(found) - 1)] -= 1
    return constraints


def _index(labels: Any) -> pd.Index:
    if isinstance(labels, pd.DataFrame):
        return labels.columns
    if isinstance(labels, pd.Index):
        return labels
    with explained("The labels must be a list"):
        return pd.Index(labels if isinstance(labels, range) else list(labels))


def _zipped(first: Any, second: Any, where: str) -> list[tuple[Any, Any]]:
    if isinstance(first, str) or len(first) != len(second):
        raise CPCAError(f"{where} needs two lists of equal length, with one entry a response.")
    if pd.isna(list(first)).any() or pd.isna(list(second)).any():
        raise CPCAError(f"{where} was given a missing value. Each response needs both entries.")
    return list(zip(first, second, strict=True))


def _indicators(values: Sequence[Any], index: pd.Index) -> pd.DataFrame:
    codes, levels = pd.factorize(pd.Series(values))
    return pd.DataFrame(np.eye(len(levels))[codes], index=index, columns=pd.Index(levels))


def _read_pairs(index: pd.Index) -> list[tuple[Any, ...]]:
    members = []
    for label in index:
        splits = (re.split(separator, str(label).strip()) for separator in _SEPARATORS)
        pair = label if isinstance(label, tuple) else next((s for s in splits if len(s) > 1), ())
        if len(pair) != 2 or "" in pair:
            raise CPCAError(
                f"pairs() cannot read {show(label)} as a pair. Accepted forms are 'a-b', 'a:b' "
                "and 'a vs b'. Or name two variables of the columns table: pairs(first, second)."
            )
        members.append(tuple(pair))
    return _without_prefix(members)


def _without_prefix(members: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """In `choice.a-b` and `choice.b-c`, the prefix belongs to the label and not to a stimulus."""
    firsts, seconds = ({str(pair[k]) for pair in members} for k in (0, 1))
    prefix = "" if firsts & seconds else os.path.commonprefix(list(firsts))
    for length in range(len(prefix), 0, -1):
        if {first[length:] for first in firsts} & seconds and len(firsts) > 1:
            return [(str(first)[length:], second) for first, second in members]
    return members


def _read_coded(index: pd.Index, boundaries: int | None) -> list[tuple[Any, ...]]:
    if boundaries is not None:
        count = check_count("boundaries", boundaries)
        if len(index) % count:
            raise CPCAError(f"{len(index)} responses cannot have {count} boundaries a stimulus.")
        return [(f"m{k // count + 1}", f"t{k % count + 1}") for k in range(len(index))]
    if index.nlevels == 2:
        return list(index)
    matches = [_CODED.fullmatch(str(label)) for label in index]
    if not all(matches):
        raise CPCAError(
            f"successive() cannot read {show(index[matches.index(None)])} as a stimulus and a "
            "boundary. Code ratings with thresholds(), or label coded data as 'm1.t1' or 'm1<=2', "
            "or write successive(stimulus, boundary) or successive(boundaries=2)."
        )
    return [(match[1], match[2] or f"<={match[3]}") for match in matches if match]


def _through(design: pd.DataFrame, features: Any) -> pd.DataFrame:
    """A·S."""
    if features is None:
        return design
    table, stimuli = pd.DataFrame(features), design.columns.map(str)
    table = table.set_axis(table.columns.map(str), axis=1)
    keys = [name for name in table if set(table[name].map(str)) >= set(stimuli)]
    if is_default(table.index) and keys:
        table = table.set_index(keys[0])
    elif isinstance(features, np.ndarray) and len(table) == len(stimuli):
        table.index = stimuli
        if list(stimuli) not in (sorted(stimuli), sorted(stimuli, key=lambda s: (len(s), s))):
            warn(
                f"features has no labels, so its rows are taken as {listing(stimuli, 12)}. To be "
                "sure, pass a DataFrame indexed by stimulus."
            )
    table.index = table.index.map(str)
    absent = stimuli[~stimuli.isin(table.index)]
    if len(absent) or not table.index.is_unique:
        raise CPCAError(
            "features needs exactly one row for each of "
            f"{listing(absent if len(absent) else stimuli)}. Index the table by stimulus."
        )
    table = table.loc[stimuli]
    if table.isna().any(axis=None):
        raise CPCAError(
            f"features has missing values in {listing(table.columns[table.isna().any()])}."
        )
    coded = pd.get_dummies(table, prefix_sep="=").astype(float)
    return pd.DataFrame(design.to_numpy() @ coded.to_numpy(), design.index, coded.columns)


def _warn_if_uneven(index: pd.Index) -> None:
    endings = [re.search(r"(?:(?<!\w)-)?\d+(?:\.\d+)?$", label_text(label)) for label in index]
    if len(index) < 3 or not all(endings):
        return
    numbers = [float(ending[0]) for ending in endings if ending]
    steps = np.diff(numbers)
    if not np.allclose(steps, steps[0]) or steps[0] < 0:
        shown = ", ".join(f"{number:g}" for number in numbers[:8]) + ", ..." * (len(numbers) > 8)
        warn(
            f"trend() takes the responses as equal steps upwards, but their labels end in {shown}. "
            "If those are the positions, pass them as at=[...]."
        )
