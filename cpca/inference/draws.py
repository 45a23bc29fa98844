"""Random draws, in batches. Every method's permutations, samples and folds come from here."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpca.arguments import PermutationsLike, Seed
from cpca.errors import CPCAError, check_count, explained
from cpca.linalg.arrays import Array

_BATCH_CELLS = 2**20
_TIE = 1e-9


def seed_of(seed: Seed) -> np.random.SeedSequence:
    """A seed from which the same draws can be made again."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    with explained("seed must be a whole number that is not negative, a Generator or None"):
        return seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)


def batch_sizes(total: int, cells_each: int) -> Iterator[int]:
    step = max(_BATCH_CELLS // max(cells_each, 1), 1)
    return (min(step, total - start) for start in range(0, total, step))


class Permutations:
    """A repeatable stream of permutations.

    A given permutation p makes row `p[i]` of the responses their row i, as in vegan. The tests move
    the predictors instead, so the stream holds the inverses.
    """

    def __init__(self, permutations: PermutationsLike, seed: Seed) -> None:
        self._seed = seed_of(seed)
        with explained("permutations must be a count, or a matrix with one row a permutation"):
            self.given = None if np.ndim(permutations) == 0 else np.asarray(permutations)
        self.count = (
            check_count("permutations", permutations) if self.given is None else len(self.given)
        )

    def orders(self, size: int, strata: Array | None, cells_each: int) -> Iterator[Array]:
        given = None if self.given is None else self._checked(size, strata)
        rng, done = np.random.default_rng(self._seed), 0
        grouped = None if strata is None else np.argsort(strata, kind="stable")
        for count in batch_sizes(self.count, cells_each):
            if given is not None:
                yield given[done : done + count]
            elif strata is None:
                yield rng.permuted(np.broadcast_to(np.arange(size), (count, size)), axis=1)
            else:
                orders = np.empty((count, size), dtype=np.intp)
                orders[:, grouped] = np.argsort(strata + rng.random((count, size)) / 2, axis=1)
                yield orders
            done += count

    def flips(self, size: int, strata: Array | None, cells_each: int) -> Iterator[Array]:
        """Random signs: one a row, or one a stratum, whose rows may be dependent."""
        rng = np.random.default_rng(self._seed)
        units = np.arange(size) if strata is None else strata
        for count in batch_sizes(self.count, cells_each):
            yield np.where(rng.random((count, units.max() + 1)) < 0.5, -1.0, 1.0)[:, units]

    def _checked(self, size: int, strata: Array | None) -> Array:
        given = self.given
        assert given is not None
        if strata is not None:
            raise CPCAError(
                "A ready matrix of permutations already fixes the design. Leave out strata."
            )
        if given.ndim == 2 and given.size and given.shape[1] == size and given.dtype.kind in "iuf":
            given = given - (given.min() == 1)  # as R numbers them
            if np.all(np.sort(given, axis=1) == np.arange(size)):
                return np.argsort(given, axis=1)
        raise CPCAError(
            f"Each row of permutations must hold the numbers 0 to {size - 1} once "
            f"(or 1 to {size}); the matrix given has the shape {given.shape}."
        )


def p_value(observed: Any, permuted: Array) -> Any:
    """(1 + count) / (1 + permutations), counting ties up to rounding."""
    reached = permuted >= observed - _TIE * np.abs(observed)
    return (1 + reached.sum(axis=0)) / (1 + len(permuted))


def bootstrap_counts(rng: np.random.Generator, counts: Array, strata: Array | None) -> Array:
    """How often each row is drawn when the individuals are resampled."""
    drawn = np.zeros(len(counts))
    for rows in _groups(len(counts), strata):
        own = counts[rows]
        if own.max() == 1:
            drawn[rows] = np.bincount(rng.integers(len(own), size=len(own)), minlength=len(own))
        else:
            drawn[rows] = rng.multinomial(round(own.sum()), own / own.sum())
    return drawn


def fold_counts(rng: np.random.Generator, counts: Array, folds: int, strata: Array | None) -> Array:
    """Deal the individuals evenly into folds: how many of each row's go to each fold."""
    owners = rng.permutation(np.repeat(np.arange(len(counts)), counts.astype(int)))
    if strata is not None:
        owners = owners[np.argsort(strata[owners], kind="stable")]
    cells = np.arange(len(owners)) % folds * len(counts) + owners
    return np.bincount(cells, minlength=folds * len(counts)).reshape(folds, -1).astype(float)


def check_folds(folds: Any, individuals: int) -> int:
    if check_count("folds", folds, 2) > individuals:
        raise CPCAError(f"folds={folds} exceeds the {individuals} rows. Use fewer folds.")
    return int(folds)


def _groups(size: int, strata: Array | None) -> list[Any]:
    if strata is None:
        return [slice(size)]
    return np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1])
