"""Random draws, in batches. Every method's permutations, samples and folds come from here."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from cpca.core.fit import Fit
from cpca.errors import CPCAError, check_count, explained
from cpca.linalg.arrays import Array, check_in_memory

_BATCH_CELLS = 2**20
_TIE = 1e-9


def seed_of(seed: Any) -> np.random.SeedSequence:
    """A seed from which the same draws can be made again."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    with explained("seed must be a whole number that is not negative, a Generator or None"):
        return seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)


def batch_sizes(total: int, cells_each: int) -> Iterator[int]:
    step = max(_BATCH_CELLS // max(cells_each, 1), 1)
    return (min(step, total - start) for start in range(0, total, step))


def strata_codes(values: Any) -> Array:
    codes = pd.factorize(pd.Series(values))[0]
    if codes.min() < 0:
        raise CPCAError("strata has a missing value. Every row needs a stratum.")
    return np.asarray(codes)


class Permutations:
    """A repeatable stream of permutations.

    A given permutation p makes row `p[i]` of the responses their row i, as in vegan. The tests move
    the predictors instead, so the stream holds the inverses.
    """

    def __init__(self, permutations: Any, seed: Any) -> None:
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


class NullDistributions(dict[str, list[float]]):
    """The permuted statistics, carried in a table's `attrs` for plotting."""

    def __deepcopy__(self, memo: Any) -> NullDistributions:
        return self  # pandas would copy it at every operation on the table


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


@contextmanager
def progress(total: int, what: str) -> Iterator[Any]:
    """A function that advances a bar, which appears after two seconds in a terminal or notebook."""
    notebook = "ipykernel" in sys.modules
    if not (notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda count: None
        return
    from tqdm import tqdm

    stream = sys.stdout if notebook else sys.stderr  # Jupyter paints stderr red
    with tqdm(total=total, desc=what, delay=2, leave=False, file=stream) as bar:
        yield bar.update


def _groups(size: int, strata: Array | None) -> list[Any]:
    if strata is None:
        return [slice(size)]
    return np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1])


def strata_of(fit: Fit, strata: Any, side: str = "rows") -> Array | None:
    if strata is None:
        return None
    check_in_memory(fit.partition.prepared.values, "Resampling")
    return strata_codes(fit.study.variable(strata, "strata", side))
