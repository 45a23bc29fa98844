"""K-set canonical correlation (Hwang and Takane 2002, equations 10 to 13 and 16 to 18).

The components are the eigenvectors of the mean of the blocks' projectors. No projector is formed:
they are the left singular vectors of the blocks' orthonormal bases, set side by side.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpca.errors import (
    CPCAError,
)
from cpca.linalg.arrays import Array
from cpca.linalg.svd import signs
from cpca.methods.multiblock.blocks import Standardised
from cpca.methods.multiblock.spaces import (
    AnySpace,
    exact_rank,
)


@dataclass(frozen=True)
class GCCAArrays:
    eigenvalues: Array  # all of them
    u: Array  # the components on the whitened rows, at unit length
    weights: list[Array]
    loadings: list[Array]
    shares: Array  # blocks by components: their squared multiple correlations


def solve_gcca(data: Standardised, spaces: Sequence[AnySpace], n: int) -> GCCAArrays:
    if not all(space.rank and exact_rank(space) < data.df for space in spaces):
        raise CPCAError("A block has no variance left, or fits any rows.")
    u, values, _ = np.linalg.svd(np.hstack([s.vectors for s in spaces]), full_matrices=False)
    eigenvalues = values[values > 1e-6] ** 2 / len(spaces)
    u = u[:, : min(n, len(eigenvalues))]
    u = u * signs(np.vstack([space.correlations(u) for space in spaces]))
    by_block = [space.vectors.T @ u for space in spaces]
    weights = [s.weights(c * np.sqrt(data.divisor)) for s, c in zip(spaces, by_block, strict=True)]
    shares = np.array([np.sum(coordinates**2, axis=0) for coordinates in by_block])
    return GCCAArrays(eigenvalues, u, weights, [s.correlations(u) for s in spaces], shares)


def first_eigenvalue(stacks: list[Array], count: int) -> Array:
    draws = max(map(len, stacks))
    whole = np.concatenate([np.broadcast_to(s, (draws, *s.shape[1:])) for s in stacks], axis=2)
    return np.asarray(np.linalg.eigvalsh(whole.transpose(0, 2, 1) @ whole)[:, -1] / count)
