"""A rotation of components, as the two small matrices that turn U and V."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.core.decomposition import Decomposition
from cpca.errors import CPCAError, check_choice
from cpca.linalg.arrays import Array
from cpca.linalg.rotation import METHODS, rotation
from cpca.linalg.svd import procrustes, signs


@dataclass(frozen=True)
class Turn:
    """The loadings become `loadings @ pattern`, and U becomes `U @ left`."""

    pattern: Array
    method: str | None = None

    @property
    def left(self) -> Array:
        return np.linalg.inv(self.pattern).T

    def lengths(self, d: Array) -> Array:
        """The root sum of squares of each rotated component's loadings."""
        return d if self.method is None else np.linalg.norm(d[:, None] * self.pattern, axis=0)

    def right(self, d: Array) -> Array:
        return d[:, None] * self.pattern / self.lengths(d)


def turn_for(
    found: Decomposition, method: str, target: Array | None, normalize: bool | None, power: float
) -> Turn:
    check_choice("method", method, METHODS)
    if (method == "procrustes") != (target is not None):
        raise CPCAError("target= goes with method='procrustes', and that method needs one.")
    if not isinstance(power, int | float) or power <= 1:
        raise CPCAError("power must be a number over 1.")
    loadings = found.v * found.d
    if target is not None:
        if target.shape != loadings.shape:
            raise CPCAError(f"target needs the shape of the loadings, {loadings.shape}.")
        return Turn(procrustes(found.partition.cols.metric.apply(loadings), target), method)
    pattern = rotation(loadings, method, normalize, power)
    sizes = Turn(pattern, method).lengths(found.d)
    pattern = pattern[:, np.argsort(-np.round(sizes / sizes.max(initial=1e-300), 9), kind="stable")]
    return Turn(pattern * signs(loadings @ pattern), method)
