"""Distances from the responses: by name, or by the user's function."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, show, warn
from cpca.linalg.arrays import Array, Matrix, dense, row_blocks
from cpca.linalg.progress import counted_off
from cpca.linalg.tolerances import ALIASED, ROUNDING
from cpca.methods.distance.named import OF_PRESENCE, OF_PROFILES, by_name, store_strip, strips_of
from cpca.methods.distance.points import extremes, whitening
from cpca.methods.distance.ready_made import Ready, check_distances

Between = Callable[[slice, slice], Array]  # the distances from some rows to some others

_RESULT = "the distance function's result"
# SciPy's functions of these names cannot serve as they stand, so each is taken for its name.
_TAKEN_BY_NAME = ("jensenshannon", "mahalanobis", "seuclidean")


def distances_of(
    values: Matrix,
    distance: Any,
    rows: pd.Index,
    cols: pd.Index,
    is_indicator: Array,
    is_tested: bool,
) -> Array:
    """A new square matrix, filled in blocks so that no second one is needed."""
    distance = next((name for name in _TAKEN_BY_NAME if _is_scipys(distance, name)), distance)
    if not callable(distance):
        distances = by_name(distance, values, rows, cols, is_indicator)
        _check_finite(distances, rows)
    elif _takes_two_rows(distance):
        distances = _filled(_by_function(distance, dense(values)), rows)
        _check_finite(distances, rows)
    else:
        with explained("The distance function failed"):
            returned = distance(np.array(dense(values)))
        ready = Ready.of(returned, _RESULT)
        distances = ready.square(ready.places_of(rows), rows)
    _check_not_all_equal(distances, values, "" if callable(distance) else distance, is_tested)
    return distances


def _filled(between: Between, rows: pd.Index) -> Array:
    distances = np.empty((len(rows), len(rows)))
    for strip in counted_off(strips_of(len(rows)), "distances"):
        lower = between(strip, slice(strip.stop))
        # Only in these corners has the function met pairs both ways round.
        check_distances(lower[:, strip], rows[strip], _RESULT)
        store_strip(distances, strip, lower)
    return distances


def _check_finite(distances: Array, rows: pd.Index) -> None:
    if distances.min() >= 0 and distances.max() < np.inf:
        return
    for block in row_blocks(*distances.shape):
        for row, other in np.argwhere(~((distances[block] >= 0) & (distances[block] < np.inf)))[:1]:
            raise CPCAError(
                f"The distance between the rows {show(rows[block][row])} and {show(rows[other])} "
                f"is {distances[block][row, other]}. Choose another distance, or drop such rows."
            )


def _by_function(function: Callable[..., Any], values: Array) -> Between:
    """Not through cdist, which changes the arguments of a function that has a name it knows."""
    learned = _learned_arguments(function, values)
    if any(_is_scipys(function, name) for name in OF_PRESENCE):
        values = values != 0  # they are defined for booleans only

    def between(first: slice, second: slice) -> Array:
        others = list(values[second])
        distances = np.empty((len(values[first]), len(others)))
        with explained("The distance cannot be computed"):
            for place, row in enumerate(values[first]):
                for other_place, other in enumerate(others):
                    # It is the user's code, and may write to its arguments.
                    distances[place, other_place] = function(row.copy(), other.copy(), **learned)
        return distances

    return between


def _learned_arguments(function: Callable[..., Any], values: Array) -> dict[str, Array]:
    """SciPy's V and VI, from all the rows, for a function that cannot be called without them."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[2:]
    except (TypeError, ValueError):
        return {}
    required = {parameter.name for parameter in parameters if parameter.default is parameter.empty}
    learned = {}
    if "V" in required:
        learned["V"] = values.var(axis=0, ddof=1)
    if "VI" in required:
        root = whitening(values)
        learned["VI"] = root @ root.T
    return learned


def _is_scipys(function: Any, name: str) -> bool:
    """Whoever holds one of those functions has loaded their module."""
    module = sys.modules.get("scipy.spatial.distance")
    return callable(function) and function is getattr(module, name, None)


def _takes_two_rows(function: Any) -> bool:
    """As SciPy's functions do. One that can be called with one argument takes the whole matrix."""
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        return True
    return False


def _check_not_all_equal(distances: Array, values: Matrix, name: str, is_tested: bool) -> None:
    """Equal distances give every design the same F, however much the rows differ."""
    common = distances[0, 1]
    slack = ROUNDING * common
    if name in OF_PROFILES:  # these have no units, and a root may have magnified their rounding
        slack = ALIASED if name == "jensenshannon" else ROUNDING
    if any(np.any(np.abs(line[k + 1 :] - common) > slack) for k, line in enumerate(distances)):
        return
    is_zero = common <= slack
    # Three rows can be an equilateral triangle by chance, and equal rows are rightly at 0.
    if (len(distances) == 3 and not is_zero) or np.array_equal(*extremes(values, 0)):
        return
    cause = "it cannot tell near rows from far ones"
    if is_zero and name in OF_PRESENCE:
        cause = "it counts only presence, and the same responses are above 0 in every row"
    elif is_zero and name in OF_PROFILES:
        cause = "it compares the responses within a row, and all rows have the same profile"
    elif name == "hamming":
        cause = "it counts unequal values, however near they are"
    elif name and (values != 0).sum(axis=0).max() == 1:
        cause = "no response occurs in two rows"
    remedy = "Choose another distance"
    if name != "euclidean":
        remedy += ", such as distance='euclidean'"
    message = (
        f"The {name or 'given'} distance is {0 if is_zero else common:g} for every pair of rows: "
        f"{cause}. {remedy}."
    )
    if is_tested or is_zero:
        raise CPCAError(message)
    warn(message)  # a design's F would mean nothing, but the coordinates are what they are
