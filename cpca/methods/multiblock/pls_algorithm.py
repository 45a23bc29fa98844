"""The three two-block PLS algorithms (Wegelin 2001, sections 3.5, 3.6 and 3.9), on arrays.

All three are invariant to a rotation of either block, so a wide block may be narrowed first. Of
two wide blocks both are, so no large p x q matrix is ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cpca.linalg.arrays import Array, squared_norm
from cpca.linalg.svd import signs
from cpca.methods.multiblock.component_pairs import PairArrays
from cpca.methods.multiblock.narrowing import Narrowed, narrowed


@dataclass(frozen=True)
class PLSArrays(PairArrays):
    d: Array  # the cross-product of each pair of scores
    total: float  # the squared norm of X'Y

    def regression(self, y: Array, count: int | None = None) -> Array:
        """Coefficients of y on the first x scores."""
        return np.linalg.lstsq(self.x_scores[:, :count], y, rcond=None)[0]

    def widened(self, x: Narrowed, y: Narrowed) -> PLSArrays:
        """On the variables of the blocks that were narrowed, whose weights then set the signs."""
        of_x = x.widened(np.hstack([self.x_weights, self.x_loadings, self.x_rotations]))
        of_y = y.widened(np.hstack([self.y_weights, self.y_loadings, self.y_rotations]))
        flips = signs(of_x[:, : len(self.d)])
        u, gamma, x_turn = (table * flips for table in np.hsplit(of_x, 3))
        v, delta, y_turn = (table * flips for table in np.hsplit(of_y, 3))
        return replace(
            self,
            x_weights=u,
            y_weights=v,
            x_scores=self.x_scores * flips,
            y_scores=self.y_scores * flips,
            x_loadings=gamma,
            y_loadings=delta,
            x_rotations=x_turn,
            y_rotations=y_turn,
            y_by_x=self.y_by_x * np.outer(flips, flips),
        )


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
    deflations = 0 if method == "svd" else count
    blocks = (_narrowed_beside(x, y, deflations), _narrowed_beside(y, x, deflations))
    x, y = (block.short for block in blocks)
    floor = 1e-13 * np.linalg.norm(x) * np.linalg.norm(y)
    cross = x.T @ y
    solve = _svd if method == "svd" else _deflation
    u, v, xi, omega, gamma, delta = solve(x, y, cross, method, count, floor)
    x_turn = u if method == "svd" else u @ np.linalg.inv(gamma.T @ u)
    y_turn = v @ np.linalg.inv(delta.T @ v) if method == "w2a" else v
    y_by_x = np.triu(delta.T @ v, 1)
    if method != "regression":
        y_by_x[:] = 0
    d = np.sum(xi * omega, axis=0)
    tables = (u, v, xi, omega, gamma, delta, x_turn, y_turn, y_by_x)
    return PLSArrays(*tables, d=d, total=squared_norm(cross)).widened(*blocks)


def _narrowed_beside(block: Array, other: Array, deflations: int) -> Narrowed:
    rows, width = other.shape
    if width > rows:
        return narrowed(block)
    # In passes over the block: the product with the other one, its SVD, the scores and loadings.
    solving = width / 10 + width**2 / rows + 3
    return narrowed(block, solving + deflations * (solving + 5))


def _svd(x: Array, y: Array, cross: Array, method: str, count: int, floor: float) -> list[Array]:
    left, values, right = np.linalg.svd(cross, full_matrices=False)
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


def _deflation(
    x: Array, y: Array, cross: Array, method: str, count: int, floor: float
) -> list[Array]:
    sizes = (x.shape[1], y.shape[1], len(x), len(x), x.shape[1], y.shape[1])
    stages = []
    for _ in range(min(count, x.shape[1])):
        left, values, right = np.linalg.svd(cross, full_matrices=False)
        if values[0] <= floor:
            break
        u = left[:, 0]
        v = right[0]
        scores = x @ u, y @ v
        x, y, gamma, delta = deflated(x, y, method, u, v)
        cross = x.T @ y
        stages.append((u, v, *scores, gamma, delta))
    return [
        np.array([step[k] for step in stages]).reshape(len(stages), size).T
        for k, size in enumerate(sizes)
    ]
