"""The data made ready for analysis (T&H, section 2.1), and the metrics that go with them.

Centring is not done here. It is the first term of G, and is projected out like any other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, dense, is_constant, ratio
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.base import Storage


@dataclass(frozen=True)
class Preprocessed:
    """Z is analysed with its columns times `factors`, which are applied as it is read."""

    Z: Storage
    factors: Array | None
    K: Metric
    L: Metric | None  # None until it is estimated from the residuals
    divisor: float  # turns sums of squares into eigenvalues
    constant: Array | None = None  # which responses have no spread to be scaled by

    def check(self, responses: Array) -> None:
        """Refuse new rows that have no place in this analysis."""

    def standardise(self, responses: Array) -> Array:
        """New rows, as those of Z are analysed."""
        return responses if self.factors is None else responses * self.factors

    def unscaled(self, matrix: Array) -> Array:
        return matrix if self.factors is None else matrix / self.factors


class Profiles(Preprocessed):
    """Z times `factors` is each count over what its margins, K and L, predict."""

    def check(self, responses: Array) -> None:
        if np.any(responses < 0) or not responses.sum(axis=1).all():
            raise CPCAError("Each new row needs counts that are not negative and not all zero.")

    def standardise(self, responses: Array) -> Array:
        assert self.L is not None
        return responses / responses.sum(axis=1, keepdims=True) * ratio(1, self.L.diagonal, 0)

    def unscaled(self, matrix: Array) -> Array:
        return matrix


def means_and_squares(Z: Storage, K: Metric) -> tuple[Array, Array, Array]:
    """Each column's mean and centred sum of squares in K, and whether it is constant."""
    if isinstance(K, Diagonal):
        mean, squares = Z.column_moments(K.vector)
        return mean, squares, is_constant(mean, squares, K.vector.sum())
    origin = dense(Z.array[:1])[0]
    ones = K.whiten(np.ones((K.size, 1)))
    white = K.whiten(Z.toarray() - origin)
    weight = float(np.sum(ones**2))
    shift = ratio((ones.T @ white)[0], weight, 0)
    squares = np.sum((white - ones * shift) ** 2, axis=0)
    return origin + shift, squares, is_constant(origin + shift, squares, weight)
