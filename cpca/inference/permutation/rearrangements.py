"""Orders and signs: drawn at random, or all of them if they are few.

`design.py` decides which are allowed. This only makes them.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Generic, TypeVar

import numpy as np
from scipy.special import gammaln

from cpca.arguments import PermutationsLike, Seed
from cpca.errors import CPCAError, check_count, explained
from cpca.inference.draws import batch_sizes, rows_by_group, seed_of
from cpca.linalg.arrays import Array
from cpca.linalg.groups import numbered
from cpca.linalg.tolerances import NEGLIGIBLE

Batch = TypeVar("Batch")

# Arrangements are listed up to this many times the number asked for. Groups of one size can swap
# places without changing F, so the distinct ones are often 2 or 6 times fewer.
_LISTED = 6
_MOST_COMPARED = 6  # rows in a block, up to which comparing their keys is quicker than sorting


@dataclass(frozen=True)
class Draws(Generic[Batch]):
    """Batches with one rearrangement a line. The observed one is not listed among them."""

    batches: Iterator[Batch]
    size: int
    is_complete: bool = False


def together(each: Sequence[Draws[Array]]) -> Draws[tuple[Array, ...]]:
    """For things that are rearranged at once, each in its own way."""
    batches = zip(*(draws.batches for draws in each), strict=True)
    return Draws(batches, each[0].size, each[0].is_complete)


class Permutations:
    """A repeatable source of draws. `cells_each` is the memory that one draw needs.

    A given permutation p makes row `p[i]` of the responses their row i, as in vegan. The tests move
    the predictors instead, so the draws are the inverses.
    """

    def __init__(self, permutations: PermutationsLike, seed: Seed) -> None:
        self._seed = seed_of(seed)
        with explained("permutations must be a count, or a matrix with one row a permutation"):
            self.given = None if np.ndim(permutations) == 0 else np.asarray(permutations)
        if self.given is None:
            self.count = check_count("permutations", permutations)
        else:
            self.count = len(self.given)
        self._most_listed: float = _LISTED * (self.count + 1)

    def orders(
        self, kinds: Array, blocks: Array | None, times: Array | None, cells_each: int
    ) -> Draws[Array]:
        """`kinds` has a code for each row, and rows of one kind have the same predictors."""
        if self.given is not None:
            if times is not None:
                self.check_not_given("series")
            if blocks is not None:
                self.check_not_given("strata")
            return Draws(
                _in_batches(iter(self._inverses(len(kinds))), self.count, cells_each), self.count
            )
        if times is None:
            log_count = _log_arrangements(kinds, blocks)
        else:
            log_count = sum(math.log(len(rows)) for rows in _series(times, blocks))
        if log_count > math.log(self._most_listed) + NEGLIGIBLE:
            return self.random_orders(len(kinds), blocks, times, cells_each)
        others = round(math.exp(log_count)) - 1
        batches = _all_orders(kinds, blocks, times, batch_sizes(others, cells_each))
        return Draws(batches, others, is_complete=True)

    def random_orders(
        self, size: int, blocks: Array | None, times: Array | None, cells_each: int, stream: int = 0
    ) -> Draws[Array]:
        """Draws of different streams are independent."""
        rng = np.random.Generator(np.random.PCG64(self._seed).jumped(stream))
        counts = batch_sizes(self.count, cells_each)
        if times is not None:
            return Draws(_shifts(rng, counts, _series(times, blocks)), self.count)
        return Draws(_shuffles(rng, counts, size, blocks), self.count)

    def flips(self, groups: Array, cells_each: int) -> Draws[Array]:
        """A sign for each row, which is the same within each of the `groups`."""
        count = int(groups.max()) + 1
        if count < 60 and 2**count <= self._most_listed:
            others = 2**count - 1
            shifts = count - 1 - groups
            numbers = _numbers(batch_sizes(others, cells_each))
            return Draws((1.0 - 2 * (k[:, None] >> shifts & 1) for k in numbers), others, True)
        rng = np.random.default_rng(self._seed)
        sizes = batch_sizes(self.count, cells_each)
        return Draws((_signs(rng, (size, count))[:, groups] for size in sizes), self.count)

    def cell_flips(self, rows: Array, columns: Array, stream: int) -> Draws[Array]:
        """A sign for each cell, shared by the cells of one row code and one column code."""
        rng = np.random.Generator(np.random.PCG64(self._seed).jumped(stream))
        shape = (rows.max() + 1, columns.max() + 1)
        sizes = batch_sizes(self.count, len(rows) * len(columns))
        batches: Iterator[Array] = (_signs(rng, (size, *shape)) for size in sizes)
        if not np.array_equal(rows, np.arange(len(rows))):
            batches = (batch.take(rows, axis=1) for batch in batches)
        if not np.array_equal(columns, np.arange(len(columns))):
            batches = (batch.take(columns, axis=2) for batch in batches)
        return Draws(batches, self.count)

    def independent(self, stream: int) -> Permutations:
        """Draws to combine with those of other streams. They are random even where they are few."""
        source = copy.copy(self)
        source._seed = np.random.SeedSequence(
            self._seed.entropy, spawn_key=(*self._seed.spawn_key, stream)
        )
        source._most_listed = 0.5
        return source

    def inverted(self) -> Permutations:
        """For a test in which a given permutation reorders the predictors, not the responses."""
        source = copy.copy(self)
        if self.given is not None and self.given.ndim == 2:
            source.given = self._inverses(self.given.shape[1])
        return source

    def check_not_given(self, other: str) -> None:
        if self.given is not None:
            raise CPCAError(
                f"A ready matrix of permutations already fixes the design. Leave out {other}."
            )

    def _inverses(self, size: int) -> Array:
        given = self.given
        assert given is not None
        if given.ndim == 2 and given.size and given.shape[1] == size and given.dtype.kind in "iuf":
            if given.min() == 1:  # as R numbers them
                given = given - 1
            if np.all(np.sort(given, axis=1) == np.arange(size)):
                return np.argsort(given, axis=1)
        raise CPCAError(
            f"Each row of permutations must hold the numbers 0 to {size - 1} once "
            f"(or 1 to {size}); the matrix given has the shape {given.shape}."
        )


def _in_batches(lines: Iterator[Array], count: int, cells_each: int) -> Iterator[Array]:
    return (np.array(list(islice(lines, size))) for size in batch_sizes(count, cells_each))


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """-1 where `rng.random(shape)` is under a half. That is its first bit, which sets the sign."""
    bits = rng.bit_generator.random_raw(shape)
    bits &= np.uint64(1 << 63)
    bits ^= np.float64(-1).view(np.uint64)
    return np.asarray(bits.view(np.float64))


def _numbers(sizes: Iterator[int]) -> Iterator[Array]:
    """Those of the arrangements, in batches. The observed one has the number 0."""
    start = 1
    for size in sizes:
        yield np.arange(start, start + size)
        start += size


def _shuffles(
    rng: np.random.Generator, counts: Iterator[int], size: int, blocks: Array | None
) -> Iterator[Array]:
    if blocks is None:
        for count in counts:
            orders = np.tile(np.arange(size), (count, 1))
            yield rng.permuted(orders, axis=1, out=orders)
        return
    by_block = np.argsort(blocks, kind="stable")
    sizes = np.bincount(blocks)
    are_small = np.ptp(sizes) == 0 and sizes[0] <= _MOST_COMPARED
    for count in counts:
        keys = rng.random((count, size))
        if are_small:
            yield _ranked_within(keys, by_block.reshape(-1, sizes[0]))
        else:
            orders = np.empty((count, size), dtype=np.intp)
            orders[:, by_block] = np.argsort(blocks + keys / 2, axis=1)
            yield orders


def _ranked_within(keys: Array, members: Array) -> Array:
    """What sorting the keys within equal blocks gives. `members` has a line for each block."""
    size = members.shape[1]
    by_place = [keys.take(rows, axis=1) for rows in members.T]
    ranks = np.zeros((size, *by_place[0].shape), np.int8)
    for first, second in combinations(range(size), 2):
        is_later = by_place[first] > by_place[second]
        ranks[first] += is_later
        ranks[second] += ~is_later
    # Which of a block's rows has each rank. Masks are multiplied here for their speed.
    holders = [
        sum((ranks[place] == rank) * np.int8(place) for place in range(size))
        for rank in range(size)
    ]
    starts = np.arange(0, members.size, size)[:, None]
    orders = members.take(np.stack(holders, -1) + starts).reshape(keys.shape)
    if np.all(np.diff(members.ravel()) == 1):
        return np.asarray(orders)
    return np.asarray(orders.take(np.argsort(members.ravel()), axis=1))


def _shifts(
    rng: np.random.Generator, counts: Iterator[int], series: list[Array]
) -> Iterator[Array]:
    rows = np.concatenate(series)
    sizes = np.array([len(one) for one in series])
    owner = np.repeat(np.arange(len(series)), sizes)
    start = (np.cumsum(sizes) - sizes)[owner]
    for count in counts:
        steps = (rng.random((count, len(series))) * sizes).astype(int)[:, owner]
        orders = np.empty((count, len(rows)), dtype=np.intp)
        orders[:, rows] = rows[start + (np.arange(len(rows)) - start + steps) % sizes[owner]]
        yield orders


def _series(times: Array, blocks: Array | None) -> list[Array]:
    """The rows of each block, in the order of time."""
    series = [rows[np.argsort(times[rows])] for rows in rows_by_group(len(times), blocks)]
    if any(np.any(np.diff(times[rows]) == 0) for rows in series):
        raise CPCAError(
            "series= has two rows at the same time. For several series, say which is which with "
            "strata= or Error()."
        )
    return series


def _log_arrangements(kinds: Array, blocks: Array | None) -> float:
    """The logarithm of the product of the blocks' multinomial coefficients."""
    if blocks is None:
        blocks = np.zeros(len(kinds), int)
    alike = np.unique(blocks * (kinds.max() + 1) + kinds, return_counts=True)[1]
    return float(gammaln(np.bincount(blocks) + 1).sum() - gammaln(alike + 1).sum())


def _all_orders(
    kinds: Array, blocks: Array | None, times: Array | None, sizes: Iterator[int]
) -> Iterator[Array]:
    """Each distinct one but the observed, in batches of these sizes."""
    if times is None:
        groups = rows_by_group(len(kinds), blocks)
        choices = [rows[_distinct_orders(kinds[rows])] for rows in groups]
    else:
        groups = _series(times, blocks)
        steps = (np.arange(len(rows)) for rows in groups)
        choices = [rows[step - step[:, None]] for rows, step in zip(groups, steps, strict=True)]
    for numbers in _numbers(sizes):
        orders = np.empty((len(numbers), len(kinds)), np.intp)
        for rows, of_block in zip(groups[::-1], choices[::-1], strict=True):
            numbers, chosen = np.divmod(numbers, len(of_block))
            orders[:, rows] = of_block[chosen]
        yield orders


def _distinct_orders(kinds: Array) -> Array:
    """One order for each sequence of the kinds, the observed one first."""
    size = len(kinds)
    by_kind = sorted(rows_by_group(size, numbered(kinds)), key=len)
    orders = np.zeros((1, size), np.min_scalar_type(size))
    free = np.arange(size, dtype=orders.dtype)[None]  # each order's places that are still empty
    for alike in by_kind:
        left = free.shape[1]
        chosen = np.array(list(combinations(range(left), len(alike))))
        is_rest = np.ones((len(chosen), left), bool)
        np.put_along_axis(is_rest, chosen, False, axis=1)
        rest = np.nonzero(is_rest)[1].reshape(len(chosen), -1)
        orders = np.repeat(orders, len(chosen), axis=0)
        np.put_along_axis(orders, free[:, chosen].reshape(len(orders), -1), alike, axis=1)
        free = free[:, rest].reshape(len(orders), -1)
    observed = int(np.argmax(np.all(orders == np.arange(size), axis=1)))
    orders[: observed + 1] = np.roll(orders[: observed + 1], 1, axis=0)
    return orders
