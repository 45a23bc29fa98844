"""Robust weights for the rows, from their distances to the fit."""

from __future__ import annotations

import numpy as np

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import EXACT_FIT, ORTHOGONAL

# in robust standard deviations above the median distance
_HUBER = 2.0
_BISQUARE = 4.685


def robust_weights(distances: list[Array], counts: Array, method: str) -> Array:
    """Each row takes the least of the weights that its distances earn."""
    return np.min([_weights(distance, counts, method) for distance in distances], axis=0)


def least_weights(distance: Array, counts: Array) -> Array:
    """A floor keeps a group in the design even if all its rows are rejected.

    It falls with the squared distance, so that even a code such as 9999999 adds nothing to a sum
    of squares.
    """
    return EXACT_FIT * np.minimum(ratio(_median(distance, counts), distance, 1), 1) ** 2


def _weights(distance: Array, counts: Array, method: str) -> Array:
    normal = distance ** (2 / 3)  # Wilson and Hilferty: near normal, whatever the dimension
    middle = _median(normal, counts)
    spread = 1.4826 * _median(np.abs(normal - middle), counts)
    if spread <= ORTHOGONAL * normal.max():
        raise CPCAError(
            "Over half of the rows lie equally far from the fit, so every other row would count as "
            "an outlier. A robust fit does not suit such data: leave out robust=."
        )
    if method == "huber":
        # Squared, so that a row's pull on the cross-product is bounded too.
        return np.minimum(ratio(middle + _HUBER * spread, normal, 1), 1) ** 3
    return (1 - np.clip((normal - middle) / (_BISQUARE * spread), 0, 1) ** 2) ** 2


def _median(values: Array, counts: Array) -> float:
    order = np.argsort(values)
    reached = np.cumsum(counts[order])
    sides = [np.sum(reached < reached[-1] / 2), np.sum(reached <= reached[-1] / 2)]
    return float(values[order[sides]].mean())
