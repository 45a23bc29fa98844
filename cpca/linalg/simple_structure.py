"""Rotations of loadings A to simple structure. Each returns T, and the rotated pattern is A @ T.

The defaults are R's: varimax and promax normalise the rows (Kaiser), as `stats` does; quartimax
and oblimin do not, as `GPArotation` does not.
"""

from __future__ import annotations

import numpy as np

from cpca.errors import warn
from cpca.linalg.arrays import Array, ratio

_STEPS = 10_000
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
    from statsmodels.multivariate.factor_rotation import rotate_factors

    start = _orthomax(loadings, 1.0)
    options = {"tol": 1e-7 * np.sqrt(len(loadings)), "max_tries": 2000}
    _, oblique = rotate_factors(loadings @ start, "oblimin", 0, "oblique", **options)
    return start @ np.linalg.inv(oblique).T
