"""A rotation of components, as the two small matrices that act on U and V."""

from __future__ import annotations

from dataclasses import dataclass
from typing import get_args

import numpy as np

from cpca.arguments import RotationMethod
from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, check_offered
from cpca.errors import CPCAError, check_choice, warn
from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement, span
from cpca.linalg.simple_structure import simple_structure
from cpca.linalg.svd import procrustes, signs
from cpca.linalg.tolerances import EXACT_FIT, ORTHOGONAL

PROMAX_POWER = 4
BY_SHAPES = ("shapes", "oblique_shapes")


@dataclass(frozen=True)
class Rotation:
    """The loadings become `loadings @ pattern`, and U becomes `U @ left`."""

    pattern: Array
    method: str | None = None

    @property
    def is_oblique(self) -> bool:
        return self.method in ("promax", "oblimin", "oblique_shapes")

    @property
    def left(self) -> Array:
        return np.linalg.inv(self.pattern).T

    def lengths(self, d: Array) -> Array:
        """The root sum of squares of each rotated component's loadings."""
        return d if self.method is None else np.linalg.norm(d[:, None] * self.pattern, axis=0)

    def right(self, d: Array) -> Array:
        return d[:, None] * self.pattern / self.lengths(d)


def rotation_of(
    gsvd: GSVD,
    method: str,
    target: Array | None,
    normalize: bool | None,
    power: float,
    curves: Array | None = None,
) -> Rotation:
    """For a rotation to shapes, `curves` holds the mean weights that are to approach the target."""
    check_choice("method", method, get_args(RotationMethod))
    check_offered(Offer.ROTATION, gsvd.analysis.traits, "rotate()")
    if (method in ("procrustes", *BY_SHAPES)) != (target is not None):
        raise CPCAError("target= goes with method='procrustes' or 'shapes', and those need one.")
    if not isinstance(power, int | float) or power <= 1:
        raise CPCAError("power must be a number over 1.")
    check_choice("normalize", normalize, (None, True, False))
    if power != PROMAX_POWER and method != "promax":
        warn("power= has no effect unless the method is 'promax'.")
    if normalize and target is not None:
        warn("normalize= has no effect on a Procrustes rotation, or on one to shapes.")
    if target is not None and curves is not None:
        return _to_shapes(curves, target, gsvd.d, method)
    loadings = gsvd.v * gsvd.d
    if target is not None:
        if target.shape != loadings.shape:
            raise CPCAError(f"target needs the shape of the loadings, {loadings.shape}.")
        return Rotation(procrustes(gsvd.analysis.cols.metric.apply(loadings), target), method)
    # A criterion compares the loadings of different responses, so it takes them in the metric.
    lengths = np.sqrt(gsvd.analysis.cols.metric.diagonal)
    pattern = simple_structure(loadings * lengths[:, None], method, normalize, power)
    sizes = Rotation(pattern, method).lengths(gsvd.d)
    pattern = pattern[:, np.argsort(-np.round(sizes / sizes.max(initial=1e-300), 9), kind="stable")]
    return Rotation(pattern * signs(loadings @ pattern), method)


def _to_shapes(curves: Array, shapes: Array, d: Array, method: str) -> Rotation:
    """Each shape counts equally. Components without one are the principal axes of what is left."""
    shapes = shapes / np.linalg.norm(shapes, axis=0)
    left, agreement, right = np.linalg.svd(curves.T @ shapes, full_matrices=False)
    if agreement[-1] <= ORTHOGONAL * np.linalg.norm(curves):
        raise CPCAError(
            "The shapes repeat each other, or one is unlike every curve of these components, so "
            "they do not fix a rotation. Give fewer or more distinct shapes."
        )
    turn = left @ right
    if method == "oblique_shapes":
        turn = np.linalg.lstsq(curves, shapes, rcond=EXACT_FIT)[0]
        turn /= np.linalg.norm(turn, axis=0)
    rest = complement(span(turn))
    if rest.size:
        rest = rest @ np.linalg.eigh(rest.T * d**2 @ rest)[1][:, ::-1]
        rest = rest * signs(curves @ rest)
    return Rotation(np.linalg.inv(np.hstack([turn, rest])).T, method)
