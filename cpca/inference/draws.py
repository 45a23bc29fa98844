"""Seeds and batches, which permutation and resampling share."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpca.arguments import Seed
from cpca.errors import explained
from cpca.linalg.arrays import Array

BATCH_CELLS = 2**20


def seed_of(seed: Seed) -> np.random.SeedSequence:
    """A seed from which the same draws can be made again."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    with explained("seed must be a whole number that is not negative, a Generator or None"):
        return seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)


def batch_sizes(total: int, cells_each: int) -> Iterator[int]:
    step = max(BATCH_CELLS // max(cells_each, 1), 1)
    return (min(step, total - start) for start in range(0, total, step))


def rows_by_group(size: int, groups: Array | None) -> list[Array]:
    if groups is None:
        return [np.arange(size)]
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
