"""The three two-block PLS algorithms (Wegelin 2001, sections 3.5, 3.6 and 3.9), on arrays.

A block with more variables than rows is first written in an orthonormal basis of its rows. All
three algorithms are invariant to that, so no p x q matrix is ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.linalg.arrays import Array, squared_norm
from cpca.linalg.svd import signs
from cpca.methods.multiblock.component_pairs import PairArrays


@dataclass(frozen=True)
class PLSArrays(PairArrays):
    d: Array  # the cross-product of each pair of scores
    total: float  # the squared norm of X'Y

    def regression(self, y: Array, count: int | None = None) -> Array:
        """Coefficients of y on the first x scores."""
        return np.linalg.lstsq(self.x_scores[:, :count], y, rcond=None)[0]


def narrowed(block: Array) -> tuple[Array, Array | None]:
    if block.shape[1] <= len(block):
        return block, None
    basis, triangle = np.linalg.qr(block.T)
    return triangle.T, basis


def deflated(
    x: Array, y: Array, method: str, u: Array, v: Array
) -> tuple[Array, Array, Array, Array]:
    """What one pair of components leaves of each block, and its loadings."""
    xi = x @ u
    omega = y @ v
    along = xi if method == "regression" else omega
    gamma = x.T @ xi / (xi @ xi)
    delta = y.T @ along / (along @ along)
    if method == "svd":
        return x - np.outer(xi, u), y - np.outer(omega, v), gamma, delta
    return x - np.outer(xi, gamma), y - np.outer(along, delta), gamma, delta


def solve_pls(x: Array, y: Array, method: str, count: int) -> PLSArrays:
    x, x_basis = narrowed(x)
    y, y_basis = narrowed(y)
    floor = 1e-13 * np.linalg.norm(x) * np.linalg.norm(y)
    total = squared_norm(x.T @ y)
    u, v, xi, omega, gamma, delta = (_svd if method == "svd" else _deflation)(
        x, y, method, count, floor
    )
    x_turn = u if method == "svd" else u @ np.linalg.inv(gamma.T @ u)
    y_turn = v @ np.linalg.inv(delta.T @ v) if method == "w2a" else v
    y_by_x = np.triu(delta.T @ v, 1)
    if method != "regression":
        y_by_x[:] = 0
    if x_basis is not None:
        u = x_basis @ u
        gamma = x_basis @ gamma
        x_turn = x_basis @ x_turn
    if y_basis is not None:
        v = y_basis @ v
        delta = y_basis @ delta
        y_turn = y_basis @ y_turn
    flips = signs(u)
    tables = (u, v, xi, omega, gamma, delta, x_turn, y_turn, y_by_x * flips[:, None])
    d = np.sum(xi * omega, axis=0)
    return PLSArrays(*(table * flips for table in tables), d=d, total=total)  # type: ignore[misc]


def _svd(x: Array, y: Array, method: str, count: int, floor: float) -> list[Array]:
    left, values, right = np.linalg.svd(x.T @ y, full_matrices=False)
    count = min(count, int(np.sum(values > floor)))
    u = left[:, :count]
    v = right[:count].T
    xi = x @ u
    omega = y @ v
    return [
        u,
        v,
        xi,
        omega,
        x.T @ xi / np.sum(xi**2, axis=0),
        y.T @ omega / np.sum(omega**2, axis=0),
    ]


def _deflation(x: Array, y: Array, method: str, count: int, floor: float) -> list[Array]:
    sizes = (x.shape[1], y.shape[1], len(x), len(x), x.shape[1], y.shape[1])
    stages = []
    for _ in range(min(count, x.shape[1])):
        left, values, right = np.linalg.svd(x.T @ y, full_matrices=False)
        if values[0] <= floor:
            break
        u = left[:, 0]
        v = right[0]
        scores = x @ u, y @ v
        x, y, gamma, delta = deflated(x, y, method, u, v)
        stages.append((u, v, *scores, gamma, delta))
    return [
        np.array([step[k] for step in stages]).reshape(len(stages), size).T
        for k, size in enumerate(sizes)
    ]
