"""Leading eigenvectors of a matrix whose every product costs a pass over the data.

A pass costs as much for a dozen vectors as for one, so this is Lanczos' method by blocks, with
thick restarts. A block at least as wide as the number wanted also sees every copy of a repeated
eigenvalue. SciPy's block method, LOBPCG, keeps only three blocks, and so needs more passes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpca.linalg.arrays import Array
from cpca.linalg.progress import progress

_BLOCKS = 30  # held before a restart


def block_width(count: int) -> int:
    """The spare vectors keep a close neighbour from slowing the last one that is wanted."""
    return 8 * math.ceil((count + max(8, count / 2)) / 8)  # BLAS works on eight at a time


class Ritz(NamedTuple):
    """A whole block of values and vectors, of which the first are those that were wanted."""

    values: Array
    vectors: Array
    converged: bool


def block_lanczos(
    times: Callable[[Array], Array],
    start: Array,
    count: int,
    allowed: Callable[[Array], Array],
    most: float,
    patience: float = np.inf,
) -> Ritz:
    """`allowed` gives the largest residual that each value may keep.

    It gives up once it is plain that `most` passes will not do, or after `patience` without gain.
    """
    size, width = start.shape
    block = start.T
    room = min(max(min(_BLOCKS * width, 600), 4 * width), size)
    Q = np.empty((room, size))
    AQ = np.empty((room, size))
    small = np.zeros((room, room))
    held = 0
    excesses = list[float]()
    with progress(None, "passes for components") as advance:
        while True:
            new = slice(held, held := held + width)
            Q[new] = _beyond(Q[: new.start], block)
            AQ[new] = times(Q[new].T).T
            small[new, :held] = AQ[new] @ Q[:held].T
            values, turn = np.linalg.eigh(small[:held, :held], "L")
            values = values[::-1]
            turn = turn[:, ::-1].T
            vectors = turn[:width] @ Q[:held]
            block = turn[:width] @ AQ[:held] - values[:width, None] * vectors
            excesses.append(np.max(np.linalg.norm(block[:count], axis=1) / allowed(values[:count])))
            is_stuck = len(excesses) - 1 - np.argmin(excesses) >= patience
            if excesses[-1] <= 1 or is_stuck or _is_hopeless(excesses, most):
                return Ritz(values[:width], vectors.T, excesses[-1] <= 1)
            if held + width > room:
                kept = max(room // 3, width)
                Q[:kept] = turn[:kept] @ Q[:held]
                AQ[:kept] = turn[:kept] @ AQ[:held]
                small[:kept, :kept] = np.diag(values[:kept])
                held = kept
            advance(1)


def random_start(size: int, count: int) -> Array:
    """Always the same, so that fits repeat exactly."""
    return np.random.default_rng(0).standard_normal((size, block_width(count)))


def _beyond(held: Array, block: Array) -> Array:
    """Orthonormal rows that the `held` ones lack. Rounding supplies any that the block lacks."""
    for _ in range(3):
        block, triangle = np.linalg.qr((block - (block @ held.T) @ held).T)
        block = block.T
        left = np.abs(np.diag(triangle))
        if 0.5 < left.min() and left.max() < 1.001:
            break
    return block


def _is_hopeless(excesses: list[float], most: float) -> bool:
    """Convergence quickens as it goes, so the latest rate is doubled."""
    if len(excesses) < 4 or most == np.inf:
        return False
    rate = 2 * np.log(excesses[-2] / excesses[-1])
    return bool(np.log(excesses[-1]) > max(rate, 0) * (most - len(excesses)))
