"""Distances by name. Each is one of SciPy's, between rows that were prepared once, together."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cpca.errors import CPCAError, explained, listing, show, suggestion
from cpca.linalg.arrays import Array
from cpca.linalg.tolerances import ALIASED, ROUNDING

Between = Callable[[slice, slice], Array]  # the distances from some rows to some others

OF_PRESENCE = {"dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"}
# These ignore the size of a row, so that proportional rows are at distance 0.
OF_PROFILES = {"aitchison", "chord", "correlation", "cosine", "hellinger", "jensenshannon"}
_OF_ABUNDANCE = {"aitchison", "braycurtis", "hellinger", "jensenshannon", "ruzicka"}
_NEED_SOMETHING = _OF_ABUNDANCE | {"chord", "cosine", "dice", "jaccard", "sokalsneath"}
_OTHERS = {"canberra", "chebyshev", "cityblock", "euclidean", "hamming", "sqeuclidean"}
_LEARNING = {"gower", "mahalanobis", "seuclidean"}
NAMES = sorted(OF_PRESENCE | OF_PROFILES | _NEED_SOMETHING | _OTHERS | _LEARNING)
_VEGAN = {"bray": "braycurtis", "manhattan": "cityblock"}
_METRIC_AFTER_PREPARING = {
    "aitchison": "euclidean",
    "chord": "euclidean",
    "gower": "cityblock",
    "hellinger": "euclidean",
    "mahalanobis": "euclidean",
    "ruzicka": "braycurtis",
    "seuclidean": "euclidean",
}


def checked_name(distance: Any) -> Any:
    if callable(distance):
        return distance
    if not isinstance(distance, str):
        raise CPCAError(
            "distance= is a name or a function. Put a ready matrix left of the '~', with "
            "distance='precomputed'."
        )
    name = _VEGAN.get(distance.lower(), distance.lower())
    if name not in (*NAMES, "precomputed"):
        raise CPCAError(
            f"There is no distance {distance!r}.{suggestion(distance, NAMES)} Choose from "
            f"{listing(NAMES, 30)}, or pass a function."
        )
    return name


def by_name(
    name: str, values: Array, rows: pd.Index, cols: pd.Index, is_indicator: Array
) -> Between:
    """`is_indicator` marks the columns that stand for the levels of a categorical response."""
    _check_values(values, name, rows, cols)
    points = np.ascontiguousarray(_prepared(name, values, is_indicator))
    metric = _METRIC_AFTER_PREPARING.get(name, name)

    def between(first: slice, second: slice) -> Array:
        with explained("The distance cannot be computed"):
            distances = np.asarray(cdist(points[first], points[second], metric))
        if name == "ruzicka":
            return 2 * distances / (1 + distances)
        if name == "jensenshannon":  # SciPy takes the root of a 0 that was rounded below 0
            return np.nan_to_num(distances)
        return distances

    return between


def whitening(values: Array) -> Array:
    """W, such that WW' inverts the covariance matrix. Aliased responses add nothing to it."""
    scales = _reciprocal_spreads(values)
    standard = (values - values.mean(axis=0)) * scales
    _, sizes, axes = np.linalg.svd(standard, full_matrices=False)
    rank = int(np.sum(sizes > ALIASED * sizes[0]))
    size, width = values.shape
    # A few repeated rows lower the rank, and leave the other rows just as evenly spread.
    distinct = len(np.unique(values, axis=0))
    if rank >= size - 1 or (width >= size and rank + 1 >= distinct > size / 2):
        raise CPCAError(
            f"The Mahalanobis distance needs more rows than responses, by two at least. With "
            f"{size:,} rows and {width:,} responses, it cannot tell near rows from far ones. Use "
            "fewer responses, or distance='seuclidean'."
        )
    return np.asarray(scales[:, None] * axes[:rank].T / sizes[:rank] * np.sqrt(size - 1))


def _prepared(name: str, values: Array, is_indicator: Array) -> Array:
    if name in OF_PRESENCE:
        return values > 0
    if name in ("hellinger", "jensenshannon"):
        shares = values / values.sum(axis=1, keepdims=True)
        return np.asarray(np.sqrt(shares) if name == "hellinger" else shares)
    if name == "chord":
        return np.asarray(values / np.linalg.norm(values, axis=1, keepdims=True))
    if name == "aitchison":
        logs = np.log(values)
        return np.asarray(logs - logs.mean(axis=1, keepdims=True))
    if name == "seuclidean":
        return np.asarray((values - values.mean(axis=0)) * _reciprocal_spreads(values))
    if name == "mahalanobis":
        return np.asarray((values - values.mean(axis=0)) @ whitening(values))
    if name == "gower":
        return _gower_points(values, is_indicator)
    return values


def _gower_points(values: Array, is_indicator: Array) -> Array:
    """Points whose city-block distance is Gower's (1971): the mean over the variables."""
    # Two rows of different levels differ in two indicators, and must differ by 1 in all.
    ranges = np.where(is_indicator, 2, np.ptp(values, axis=0))
    # A row has one level of each categorical variable, so its indicators count those variables.
    variables = np.sum(~is_indicator) + values[:, is_indicator].sum(axis=1).max()
    scaled = (values - values.min(axis=0)) / np.where(_varies(values, 0), ranges, np.inf)
    return np.asarray(scaled / variables)


def _reciprocal_spreads(values: Array) -> Array:
    """0 for a constant response, which sets no two rows apart."""
    return np.asarray(1 / np.where(_varies(values, 0), values.std(axis=0, ddof=1), np.inf))


def _varies(values: Array, axis: int) -> Array:
    """By more than rounding, which a division by the spread would blow up."""
    return np.asarray(np.ptp(values, axis=axis) > ROUNDING / 100 * np.abs(values).max(axis=axis))


def _check_values(values: Array, name: str, rows: pd.Index, cols: pd.Index) -> None:
    if name in _OF_ABUNDANCE | OF_PRESENCE:
        for row, column in np.argwhere(values < 0)[:1]:
            raise CPCAError(
                f"{show(cols[column])} is negative in row {show(rows[row])}, but the {name} "
                "distance is for abundances. Choose another, such as distance='euclidean'."
            )
    if name in _NEED_SOMETHING and (is_empty := ~values.any(axis=1)).any():
        raise CPCAError(
            f"The row {listing(rows[is_empty])} is empty, so it has no {name} distance that means "
            "anything. Drop it, or add a constant dummy response."
        )
    if name == "aitchison":
        for row, column in np.argwhere(values == 0)[:1]:
            raise CPCAError(
                f"{show(cols[column])} is 0 in row {show(rows[row])}, but the aitchison distance "
                "takes logarithms. Add a pseudocount: for responses y, write "
                "clr(y, pseudocount=1) left of the '~', with distance='euclidean'."
            )
    if name == "correlation" and (is_flat := ~_varies(values, 1)).any():
        raise CPCAError(
            f"The row {listing(rows[is_flat])} has the same value for every response, so it has "
            "no correlation with another row. Drop it, or use distance='euclidean'."
        )
