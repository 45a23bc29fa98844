"""Every method's bootstrap samples and folds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpca.errors import CPCAError, check_count
from cpca.inference.draws import rows_by_group
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.groups import is_nested, of_groups

_MOST_LISTED = 20_000_000  # individuals; a fixed number, so that a seed means the same everywhere


@dataclass(frozen=True)
class Sampling:
    """How the rows were sampled: one individual at a time or in clusters, and within strata."""

    counts: Array  # how many individuals each row stands for
    blocks: Array | None = None  # the user's strata=; each keeps its number of individuals
    clusters: Array | None = None

    def __post_init__(self) -> None:
        if self.clusters is not None:
            check_nested(self.clusters, self.blocks)

    @property
    def size(self) -> int:
        """How many things are drawn independently."""
        return int(self._drawn[0].sum())

    def bootstrap(self, rng: np.random.Generator) -> Array:
        """How often each row occurs in one sample."""
        return self._by_row(bootstrap_counts(rng, *self._drawn))

    def folds(self, rng: np.random.Generator, folds: Any) -> Array:
        """Deal evenly into folds: how many of each row's individuals go to each."""
        if check_count("folds", folds, 2) > self.size:
            things = "rows" if self.clusters is None else "clusters"
            raise CPCAError(f"folds={folds} exceeds the {self.size} {things}. Use fewer folds.")
        counts, blocks = self._drawn
        if self.size > _MOST_LISTED:
            return self._by_row(dealt_counts(rng, counts, blocks, folds))
        check_fits(self.size, "One row for each counted individual", "Use smaller freq_weights.")
        owners = rng.permutation(np.repeat(np.arange(len(counts)), counts.astype(int)))
        if blocks is not None:
            owners = owners[np.argsort(blocks[owners], kind="stable")]
        cells = np.arange(len(owners)) % folds * len(counts) + owners
        dealt = np.bincount(cells, minlength=folds * len(counts)).reshape(folds, -1)
        return self._by_row(dealt.astype(float))

    @cached_property
    def _drawn(self) -> tuple[Array, Array | None]:
        """The counts and the strata of what is drawn."""
        if self.clusters is None:
            return self.counts, self.blocks
        blocks = None if self.blocks is None else of_groups(self.blocks, self.clusters)
        return np.ones(self.clusters.max() + 1), blocks

    def _by_row(self, drawn: Array) -> Array:
        return drawn if self.clusters is None else drawn[..., self.clusters] * self.counts


def check_nested(clusters: Array, blocks: Array | None) -> None:
    if blocks is not None and not is_nested(clusters, blocks):
        raise CPCAError(
            "Whole clusters are drawn, which are the Error() units unless clusters= is given. So "
            "strata must not vary within a cluster. Leave it out, or name a coarser variable."
        )


def dealt_counts(
    rng: np.random.Generator, counts: Array, blocks: Array | None, folds: int
) -> Array:
    """Folds with the distribution of a shuffled list of the individuals, but without the list."""
    dealt = np.zeros((folds, len(counts)))
    start = 0
    for rows in rows_by_group(len(counts), blocks):
        left = counts[rows].astype(np.int64)
        size = int(left.sum())
        for turn in range(folds):
            drawn = _without_replacement(rng, left, len(range(turn, size, folds)))
            dealt[(start + turn) % folds, rows] = drawn
            left = left - drawn
        start += size
    return dealt


def _without_replacement(rng: np.random.Generator, counts: Array, size: int) -> Array:
    """A multivariate hypergeometric draw. NumPy's takes fewer than 10^9 individuals.

    Tossing a coin for each individual gives a subset that is uniform, given its size. One that is
    too large is drawn from again, and one that is too small is filled up from the rest.
    """
    drawn = np.zeros_like(counts)
    while size:
        subset = rng.binomial(counts, size / counts.sum())
        if subset.sum() > size:
            counts = subset
        else:
            drawn += subset
            counts = counts - subset
            size -= int(subset.sum())
    return drawn


def bootstrap_counts(rng: np.random.Generator, counts: Array, blocks: Array | None) -> Array:
    """How often each row is drawn when the individuals are resampled."""
    drawn = np.zeros(len(counts))
    for rows in rows_by_group(len(counts), blocks):
        in_block = counts[rows]
        if in_block.max() == 1:
            drawn[rows] = np.bincount(
                rng.integers(len(in_block), size=len(in_block)), minlength=len(in_block)
            )
        else:
            drawn[rows] = rng.multinomial(round(in_block.sum()), in_block / in_block.sum())
    return drawn
