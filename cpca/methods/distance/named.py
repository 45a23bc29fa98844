"""Distances by name. Each is a function of one sum, between rows that were prepared together."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, explained, listing, show, suggestion
from cpca.linalg.arrays import Array, Matrix, dense
from cpca.linalg.progress import progress
from cpca.linalg.threads import each_in_threads
from cpca.methods.distance import summands
from cpca.methods.distance.points import points_for, varies
from cpca.methods.distance.sums import Sums, by_scipy

OF_PRESENCE = {"dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"}
# These ignore the size of a row, so that proportional rows are at distance 0.
OF_PROFILES = {"aitchison", "chord", "correlation", "cosine", "hellinger", "jensenshannon"}
_OF_ABUNDANCE = {"aitchison", "braycurtis", "hellinger", "jensenshannon", "ruzicka"}
_NEED_SOMETHING = _OF_ABUNDANCE | {"chord", "cosine", "dice", "jaccard", "sokalsneath"}
_OTHERS = {"canberra", "chebyshev", "cityblock", "euclidean", "hamming", "sqeuclidean"}
_LEARNING = {"gower", "mahalanobis", "seuclidean"}
NAMES = sorted(OF_PRESENCE | OF_PROFILES | _NEED_SOMETHING | _OTHERS | _LEARNING)
_VEGAN = {"bray": "braycurtis", "manhattan": "cityblock"}
_SUMMANDS = {  # the others are sums of squares
    "braycurtis": summands.ABSOLUTE_OF_ABUNDANCES,
    "canberra": summands.CANBERRA,
    "cityblock": summands.ABSOLUTE,
    "gower": summands.ABSOLUTE_OF_ABUNDANCES,
    "hamming": summands.UNEQUAL,
    "jensenshannon": summands.JENSEN_SHANNON,
    "ruzicka": summands.ABSOLUTE_OF_ABUNDANCES,
}
_STRIP = 64  # rows that a thread takes at once
_PANEL = 512  # rows that BLAS takes at once
_THREADS_FROM = 10**7  # rows × rows × responses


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
    name: str, values: Matrix, rows: pd.Index, cols: pd.Index, is_indicator: Array
) -> Array:
    """The square matrix. The values are an array, or a CSR array that stores no zeros."""
    _check_values(values, name, rows, cols)
    points = values > 0 if name in OF_PRESENCE else points_for(name, values, is_indicator)
    points = sparse.csr_array(points) if sparse.issparse(points) else points
    size, width = points.shape
    distances = np.empty((size, size))
    summand = _SUMMANDS.get(name, summands.SQUARED)
    if summand is summands.ABSOLUTE and points.min() >= 0:
        summand = summands.ABSOLUTE_OF_ABUNDANCES
    # A distance that overflows is refused later, with the names of its rows.
    with np.errstate(all="ignore"):
        sums = None if name == "chebyshev" else Sums(points, summand)
        finished = _from_sums(name, points)

    def fill(strip: slice) -> int:
        with np.errstate(all="ignore"):
            if sums is None:
                lower = by_scipy(points, strip, name)
            else:
                lower = finished(sums.of_strip(strip, distances[strip, : strip.stop]), strip)
        store_strip(distances, strip, lower)
        return lower.size

    strips = strips_of(size)
    panels = strips_of(size, _PANEL) if sums and sums.has_products else []
    pairs = sum((piece.stop - piece.start) * piece.stop for piece in strips + panels)
    with explained("The distance cannot be computed"), progress(pairs, "distances") as advance:
        for panel in panels:  # not in our threads, since BLAS has its own
            assert sums is not None
            with np.errstate(all="ignore"):
                distances[panel, : panel.stop] = sums.products(panel)
            advance(distances[panel, : panel.stop].size)
        each = each_in_threads if size * size * width >= _THREADS_FROM else map
        for count in each(fill, strips[::-1]):  # the longest first, so that all end together
            advance(count)
    return distances


def strips_of(size: int, step: int = _STRIP) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def store_strip(distances: Array, strip: slice, lower: Array) -> None:
    """Put the distances from a strip's rows to all before them on both sides of the diagonal."""
    before = lower[:, : strip.start]
    distances[strip, : strip.start] = before
    distances[: strip.start, strip] = before.T
    corner = np.tril(lower[:, strip], -1)
    distances[strip, strip] = corner + corner.T


def _from_sums(name: str, points: Matrix) -> Callable[[Array, slice], Array]:
    """What turns the sums of a strip into its distances."""
    width = points.shape[1]
    totals = np.asarray(points.sum(axis=1), float)

    def finished(sums: Array, strip: slice) -> Array:
        own = totals[strip, None]
        others = totals[: strip.stop]
        if name in OF_PRESENCE:
            return _of_presence(name, sums, own, others, width)
        if name in ("braycurtis", "ruzicka"):
            sums /= own + others
            bray = np.minimum(sums, 1, out=sums)
            return np.asarray(bray if name == "braycurtis" else 2 * bray / (1 + bray))
        if name == "correlation":  # sparse rows still have their means
            return np.asarray(np.maximum(sums - (own - others) ** 2 / width, 0) / 2)
        if name == "cosine":
            return sums / 2
        if name == "hamming":
            return sums / width
        if name in ("canberra", "cityblock", "gower", "sqeuclidean"):
            return sums
        return np.sqrt(sums, out=sums)

    return finished


def _of_presence(name: str, unshared: Array, own: Array, others: Array, width: int) -> Array:
    """From the numbers of responses that only one of two rows holds, and that each holds."""
    shared = (own + others - unshared) / 2
    if name == "jaccard":
        return np.asarray(unshared / (shared + unshared))
    if name == "dice":
        return np.asarray(unshared / (own + others))
    if name == "sokalsneath":
        return np.asarray(2 * unshared / (shared + 2 * unshared))
    if name == "rogerstanimoto":
        return np.asarray(2 * unshared / (width + unshared))
    if name == "russellrao":
        return np.asarray((width - shared) / width)
    discordant = (own - shared) * (others - shared)
    concordant = shared * (width - shared - unshared)
    return np.where(discordant == 0, 0, 2 * discordant / (concordant + discordant))  # Yule's


def _holds_something(values: Matrix) -> Array:
    return np.diff(values.indptr) > 0 if sparse.issparse(values) else values.any(axis=1)


def _check_values(values: Matrix, name: str, rows: pd.Index, cols: pd.Index) -> None:
    if name in _OF_ABUNDANCE | OF_PRESENCE and values.min() < 0:
        for row, column in np.transpose((values < 0).nonzero())[:1]:
            raise CPCAError(
                f"{show(cols[column])} is negative in row {show(rows[row])}, but the {name} "
                "distance is for abundances. Choose another, such as distance='euclidean'."
            )
    if name in _NEED_SOMETHING and (is_empty := ~_holds_something(values)).any():
        raise CPCAError(
            f"The row {listing(rows[is_empty])} is empty, so it has no {name} distance that means "
            "anything. Drop it, or add a constant dummy response."
        )
    if name == "aitchison":
        for row, column in np.argwhere(dense(values) == 0)[:1]:
            raise CPCAError(
                f"{show(cols[column])} is 0 in row {show(rows[row])}, but the aitchison distance "
                "takes logarithms. Add a pseudocount: for responses y, write "
                "clr(y, pseudocount=1) left of the '~', with distance='euclidean'."
            )
    if name == "correlation" and (is_flat := ~varies(values, 1)).any():
        raise CPCAError(
            f"The row {listing(rows[is_flat])} has the same value for every response, so it has "
            "no correlation with another row. Drop it, or use distance='euclidean'."
        )
