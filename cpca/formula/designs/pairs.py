"""Designs for pair comparisons and successive categories (Takane and Shibayama, section 3)."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.arguments import LabelsLike, TableLike
from cpca.errors import CPCAError, check_count, listing, show, warn
from cpca.formula.tables.containers import from_foreign, is_foreign, plain
from cpca.formula.tables.labels import as_index, is_default
from cpca.linalg.arrays import Array

_SEPARATORS = (r"\s+vs\.?\s+|[._]vs[._]", r"\s*:\s*", r"\s+-\s+", r"\s*-\s*")
_CODED = re.compile(r"(.+?)\s*(?:[._: ](t\d+)|<=\s*(.+))")


def pairs(
    first: LabelsLike, second: LabelsLike | None = None, *, features: TableLike | None = None
) -> pd.DataFrame:
    """The design of pair comparisons: +1 for the first stimulus and -1 for the second.

    Args:
        first: Labels such as `a-b`, `a:b` or `a vs b`; or, with `second`, each pair's first
            stimulus. A formula supplies the labels when neither is given.
        second: Each pair's second stimulus.
        features: A table with one row a stimulus. The result is then A·S, with one column a
            feature; categories become indicator columns.

    Returns:
        A row for each pair, and a column for each stimulus or feature.

    Examples:
        >>> from cpca import pairs
        >>> pairs(["a-b", "a-c", "b-c"]).loc["a-c"].tolist()
        [1.0, 0.0, -1.0]
    """
    if second is None:
        index = as_index(first)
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
    if features is None:
        _warn_if_disconnected(codes, stimuli)
    return _through(pd.DataFrame(design, index=index, columns=pd.Index(stimuli)), features)


_pairs = pairs


def successive(
    stimulus: LabelsLike,
    boundary: LabelsLike | None = None,
    *,
    boundaries: int | None = None,
    pairs: bool = False,
    features: TableLike | None = None,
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

    Returns:
        A row for each coded response, and a column for each boundary and then each stimulus.

    Examples:
        >>> from cpca import successive
        >>> successive(["m1.t1", "m1.t2", "m2.t1", "m2.t2"]).shape
        (4, 4)
    """
    if boundary is None:
        index = as_index(stimulus)
        members = _read_coded(index, boundaries)
    else:
        members = _zipped(stimulus, boundary, "successive()")
        index = stimulus.index if isinstance(stimulus, pd.Series) else pd.RangeIndex(len(members))
    rated, cuts = (_indicators(column, index) for column in zip(*members, strict=True))
    if pairs:
        rated = rated @ _pairs(rated.columns)
    stimuli = -_through(rated, features) + 0.0
    if cuts.columns.map(str).isin(stimuli.columns.map(str)).any():
        cuts = cuts.add_prefix("boundary ")  # both may be numbered from 1
    return pd.concat([cuts, stimuli], axis=1)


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
    # In `Q1: a-b`, the colon ends a prefix. It cannot separate a pair whose second half is one.
    parts = [str(label).partition(":") for label in index] if index.nlevels == 1 else []
    if len(parts) > 1 and len({before for before, _, _ in parts}) == 1:
        if all(re.search("|".join(_SEPARATORS), after.strip()) for _, _, after in parts):
            index = pd.Index([after for _, _, after in parts])
    members = []
    for label in _in_order(index, "first", "second"):
        splits = (re.split(separator, str(label).strip()) for separator in _SEPARATORS)
        pair = label if isinstance(label, tuple) else next((s for s in splits if len(s) > 1), ())
        if len(pair) != 2 or "" in pair:
            raise CPCAError(
                f"pairs() cannot read {show(label)} as a pair. Accepted forms are 'a-b', 'a:b' "
                "and 'a vs b'. Or name two variables of the columns table: pairs(first, second)."
            )
        members.append(tuple(pair))
    return members if index.nlevels == 2 else _without_prefix(members)


def _in_order(index: pd.Index, first: str, second: str) -> pd.Index:
    """Two levels of labels go by their names where those say which is which, else by position."""
    names = [str(name).lower() for name in index.names]
    return (
        index.swaplevel()
        if len(names) == 2 and (names[0] == second or names[1] == first)
        else index
    )


def _without_prefix(members: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """In `choice.a-b` and `choice.b-c`, the prefix belongs to the label and not to a stimulus.

    In `diet coke vs pepsi` and `diet pepsi vs coke` it belongs to the stimuli. The labels settle
    the matter if the prefix ends as a stem does, or leaves most pairs of three or more stimuli.
    """
    firsts, seconds = ({str(pair[k]) for pair in members} for k in (0, 1))
    shared = "" if firsts & seconds or len(firsts) < 2 else os.path.commonprefix(list(firsts))
    for length in range(len(shared), 0, -1):
        prefix = shared[:length]
        short = [(str(a)[length:], str(b)) for a, b in members]
        stimuli = {member for pair in short for member in pair}
        if not {a for a, _ in short} & seconds or any(a in (b, "") for a, b in short):
            continue
        compared = len(set(map(frozenset, short))) / math.comb(len(stimuli), 2)
        if prefix[-1] in "._/" or (len(stimuli) > 2 and compared > 2 / 3):
            return short
        if len(stimuli) > 2 and not prefix.isdigit():
            warn(
                f"pairs() takes {prefix!r} as a prefix of every label, and the stimuli as "
                f"{listing(sorted(stimuli))}. If it belongs to their names, use "
                "pairs(first, second)."
            )
            return short
    return members


def _warn_if_disconnected(codes: Array, stimuli: pd.Index) -> None:
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array(
        (np.ones(len(codes) // 2), (codes[::2], codes[1::2])), (len(stimuli),) * 2
    )
    count, group = connected_components(links.toarray(), directed=False)
    if count > 1:
        warn(
            f"No chain of pairs links {listing(stimuli[group == 0])} with "
            f"{listing(stimuli[group != 0])}, so their scale values cannot be compared: each of "
            f"the {count} sets is centred on its own. Check the labels, or analyse the sets apart."
        )


def _read_coded(index: pd.Index, boundaries: int | None) -> list[tuple[Any, ...]]:
    if boundaries is not None:
        count = check_count("boundaries", boundaries)
        if len(index) % count:
            raise CPCAError(f"{len(index)} responses cannot have {count} boundaries a stimulus.")
        return [(f"m{k // count + 1}", f"t{k % count + 1}") for k in range(len(index))]
    if index.nlevels == 2:
        return list(_in_order(index, "stimulus", "boundary"))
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
    features = from_foreign(features) if is_foreign(features) else plain(features)
    table = pd.DataFrame(features)
    stimuli = design.columns.map(str)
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
