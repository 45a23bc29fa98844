"""Rotations of loadings A to simple structure. Each returns T, and the rotated pattern is A @ T.

The defaults are R's: varimax and promax normalise the rows (Kaiser), as `stats` does; quartimax
and oblimin do not, as `GPArotation` does not.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpca.errors import warn
from cpca.linalg.arrays import Array, ratio, upper_triangle

_STEPS = 10_000
_OBLIMIN_STEPS = 2000
_ROUNDING = 1e-17  # a gain under this share of a criterion cannot show in it
_NOISE = 1e-11  # a row this much shorter than the longest is zero, and has no direction


def simple_structure(loadings: Array, method: str, normalize: bool | None, power: float) -> Array:
    if loadings.shape[1] < 2:
        return np.eye(loadings.shape[1])
    if normalize is None:
        normalize = method in ("varimax", "promax")
    if normalize:
        lengths = np.linalg.norm(loadings, axis=1)
        lengths[lengths < _NOISE * lengths.max()] = 0
        scaled = loadings * ratio(1, lengths, 0)[:, None]
    else:  # the criteria are homogeneous, and the stopping rule should be too
        scaled = loadings / np.sqrt(np.sum(loadings**2) / len(loadings))
    if method == "oblimin":
        return _oblimin(scaled)
    turn = _orthomax(scaled, 0.0 if method == "quartimax" else 1.0)
    return turn @ _promax(loadings @ turn, power) if method == "promax" else turn


def _orthomax(loadings: Array, gamma: float) -> Array:
    """Kaiser's planar rotations.

    statsmodels' varimax forms an n x n matrix at each step, and as a gradient method it stops at
    once on the symmetric loadings that contrasts produce. Here each angle is the best in its plane.
    """
    rotated = loadings.copy()
    turn = np.eye(loadings.shape[1])
    for _ in range(_STEPS):
        largest = 0.0
        for pair in zip(*np.triu_indices(len(turn), 1), strict=True):
            plane = list(pair)
            squares = (rotated[:, pair[0]] + 1j * rotated[:, pair[1]]) ** 2
            criterion = np.sum(squares**2) - gamma * np.sum(squares) ** 2 / len(rotated)
            if abs(criterion) <= 1e-13 * len(rotated):
                continue
            angle = float(np.angle(criterion)) / 4
            step = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            rotated[:, plane] = rotated[:, plane] @ step
            turn[:, plane] = turn[:, plane] @ step
            largest = max(largest, abs(angle))
        if largest < 1e-11:
            return turn
    warn("The rotation did not converge. Rotate fewer components.")
    return turn


def _promax(varimax: Array, power: float) -> Array:
    """Hendrickson and White's step. statsmodels' promax takes another target than R's."""
    varimax = varimax / np.abs(varimax).max()
    turn = np.linalg.lstsq(varimax, varimax * np.abs(varimax) ** (power - 1), rcond=None)[0]
    return turn * np.sqrt(np.diag(np.linalg.inv(turn.T @ turn)))


def _oblimin(loadings: Array) -> Array:
    """Jennrich's (2002) gradient projection, from the varimax solution.

    statsmodels' version cannot tell when rounding hides any further gain, and then spends all its
    remaining steps on line searches that fail.
    """
    start = _orthomax(loadings, 1.0)
    products_of = _fourth_products(loadings @ start)
    axes = np.eye(len(start))
    criterion, gradient = _quartimin(products_of, axes)
    step = 1.0
    for _ in range(_OBLIMIN_STEPS):
        slope = np.vdot(gradient, gradient)
        step *= 2
        if slope < 1e-14 * len(loadings) or slope * step < _ROUNDING * criterion:
            break
        for _ in range(11):
            moved = axes - step * gradient
            moved /= np.sqrt((moved * moved).sum(axis=0))
            reached = _quartimin(products_of, moved)
            if reached[0] < criterion - slope * step / 2:
                break
            step /= 2
        axes = moved
        criterion, gradient = reached
    else:
        warn("The rotation did not converge. Rotate fewer components.")
    return start @ np.linalg.inv(axes).T


def _quartimin(products_of: Callable[[Array], Array], axes: Array) -> tuple[float, Array]:
    """The criterion, and its gradient among axes of length 1."""
    inverse = np.linalg.inv(axes)
    products = products_of(inverse)
    gradient = -inverse.T @ products
    return float(products.trace()) / 4, gradient - axes * (axes * gradient).sum(axis=0)


def _fourth_products(loadings: Array) -> Callable[[Array], Array]:
    """From M to each Σ L_i L_j (|L|² - L_i²), over the rows L of the pattern `loadings @ M'`."""
    size, count = loadings.shape
    others = 1 - np.eye(count)

    def of_rows(turn: Array) -> Array:
        pattern = turn @ loadings.T
        return np.asarray(pattern * (others @ pattern**2) @ pattern.T)

    if size <= count**3:
        return of_rows
    # Only the cross-product of the rows' outer products counts, and a few matrices have the same.
    first, second = np.triu_indices(count)
    triangle = upper_triangle(loadings[:, first] * loadings[:, second])
    outers = np.zeros((len(triangle), count, count))
    outers[:, first, second] = triangle
    outers[:, second, first] = triangle

    def of_outers(turn: Array) -> Array:
        turned = turn @ outers @ turn.T
        return np.asarray(np.einsum("rij,ri->ij", turned, turned.diagonal(0, 1, 2) @ others))

    return of_outers
