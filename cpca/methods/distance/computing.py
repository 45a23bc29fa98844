"""Distances from the responses: SciPy's by name, or a function's."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cpca.errors import CPCAError, explained, listing, show, suggestion
from cpca.linalg.arrays import Array, row_blocks
from cpca.linalg.progress import counted_off
from cpca.methods.distance.ready_made import Ready, check_distances

_OF_PRESENCE = {"dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"}
_OF_ABUNDANCE = {"braycurtis", "jensenshannon", "ruzicka"}
_NEED_SOMETHING = _OF_ABUNDANCE | {"cosine", "dice", "jaccard", "sokalsneath"}
_OTHERS = {"canberra", "chebyshev", "cityblock", "correlation", "euclidean", "hamming"}
NAMES = sorted(
    _OF_PRESENCE | _NEED_SOMETHING | _OTHERS | {"mahalanobis", "seuclidean", "sqeuclidean"}
)
_VEGAN = {"bray": "braycurtis", "manhattan": "cityblock"}


def checked_name(distance: Any) -> Any:
    if callable(distance) or distance == "precomputed" if np.ndim(distance) == 0 else False:
        return distance
    if not isinstance(distance, str):
        raise CPCAError(
            "distance= is a name or a function. Put a ready matrix left of the '~', with "
            "distance='precomputed'."
        )
    name = _VEGAN.get(distance.lower(), distance.lower())
    if name not in NAMES:
        raise CPCAError(
            f"There is no distance {distance!r}.{suggestion(distance, NAMES)} Choose from "
            f"{listing(NAMES, 30)}, or pass a function."
        )
    return name


def distances_of(values: Array, distance: Any, rows: pd.Index, cols: pd.Index) -> Array:
    """A new square matrix, filled in blocks so that no second one is needed."""
    if callable(distance) and not _takes_two_rows(distance):
        with explained("The distance function failed"):
            distances = distance(values.copy())
        ready = Ready.of(distances, "the distance function's result")
        return ready.square(ready.places_of(rows), rows)
    between = _between(values, distance, rows, cols)
    size = len(values)
    distances = np.empty((size, size))
    blocks = [slice(start, start + 64) for start in range(0, size, 64)]
    for block in counted_off(blocks, "distances"):
        stop = min(block.stop, size)
        distances[block, :stop] = between(block, slice(stop))
        distances[: block.start, block] = distances[block, : block.start].T
        if callable(distance):  # only in these corners has it met pairs both ways round
            check_distances(distances[block, block], rows[block], "the distance function's result")
        corner = np.tril(distances[block, block], -1)
        distances[block, block] = corner + corner.T
    for block in row_blocks(size, size):
        for row, other in np.argwhere(~((distances[block] >= 0) & (distances[block] < np.inf)))[:1]:
            raise CPCAError(
                f"The distance between the rows {show(rows[block][row])} and {show(rows[other])} "
                f"is {distances[block][row, other]}. Choose another distance, or drop such rows."
            )
    return distances


def _between(
    values: Array, distance: Any, rows: pd.Index, cols: pd.Index
) -> Callable[[slice, slice], Array]:
    if not callable(distance):
        _check_values(values, distance, rows, cols)
    values = np.ascontiguousarray(values)
    options = {}
    if distance in _OF_PRESENCE:
        values = values > 0
    elif distance == "seuclidean":  # these two learn from the rows, and must from all of them
        options = {"V": values.var(axis=0, ddof=1)}
    elif distance == "mahalanobis":
        spreads = values.std(axis=0)
        values = values / np.where(spreads > 0, spreads, 1)
        options = {"VI": np.linalg.pinv(np.atleast_2d(np.cov(values.T)), hermitian=True)}
    elif callable(distance):
        values = values.copy()  # it is the user's code, and may write to its arguments

    def between(first: slice, second: slice) -> Array:
        with explained("The distance cannot be computed"):
            name = "braycurtis" if distance == "ruzicka" else distance
            distances = cdist(values[first], values[second], name, **options)
        return np.asarray(2 * distances / (1 + distances) if distance == "ruzicka" else distances)

    return between


def _check_values(values: Array, name: str, rows: pd.Index, cols: pd.Index) -> None:
    if name in _OF_ABUNDANCE | _OF_PRESENCE:
        for row, column in np.argwhere(values < 0)[:1]:
            raise CPCAError(
                f"{show(cols[column])} is negative in row {show(rows[row])}, but the {name} "
                "distance is for abundances. Choose another, such as distance='euclidean'."
            )
    empty = ~values.any(axis=1) & (name in _NEED_SOMETHING)
    if empty.any():
        raise CPCAError(
            f"The row {listing(rows[empty])} is empty, so it has no {name} distance that means "
            "anything. Drop it, or add a constant dummy response."
        )


def _takes_two_rows(function: Any) -> bool:
    """As SciPy's functions do. One that can be called with one argument takes the whole matrix."""
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        return True
    return False
