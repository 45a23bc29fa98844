"""How closely blocks of variables agree, when every block but the last has been moved.

A moved block is weighted and freed of its conditions again, as the residualised predictors of
`cpca()` are, and brought back to one size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cpca.inference.permutation.statistics.base import Statistic
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import ALIASED, NEGLIGIBLE

Measure: TypeAlias = Callable[[list[Array]], Array]  # of stacks: (draws, individuals, columns)
Mover: TypeAlias = Callable[[Array], Array]  # a batch of orders or signs, to one block's stack


class TestedBlock(NamedTuple):
    """A block on the individuals, whitened."""

    values: Array
    conditions: Array  # orthonormal
    as_span: bool = False  # only its span counts, and `values` is an orthonormal basis of that

    @property
    def is_used_up(self) -> bool:
        return not self.normalised(self.values[None]).any()

    def freed(self, stack: Array) -> Array:
        return np.asarray(stack - self.conditions @ (self.conditions.T @ stack))

    def normalised(self, stack: Array) -> Array:
        """Zero for a draw of which the conditions leave nothing."""
        left = self.freed(stack)
        if self.as_span:
            squares, turn = np.linalg.eigh(left.transpose(0, 2, 1) @ left)
            lengths = np.sqrt(np.where(squares > NEGLIGIBLE, squares, 0))
            return np.asarray(left @ (turn * ratio(1, lengths, 0)[:, None]))
        lengths = np.linalg.norm(left, axis=(1, 2), keepdims=True)
        least = ALIASED * np.linalg.norm(self.values)
        return np.asarray(left * ratio(1, np.where(lengths > least, lengths, 0), 0))


class BlockAssociation(Statistic[tuple[Array, ...]]):
    def __init__(self, blocks: Sequence[TestedBlock], root: Array, measure: Measure) -> None:
        """`root` is the square root of each individual's weight."""
        self._moved_blocks = blocks[:-1]
        self._fixed = blocks[-1].normalised(blocks[-1].values[None])
        self._root = root
        self._measure = measure
        self.unweighted = [block.freed(block.values) / root for block in self._moved_blocks]
        self.movers: list[Mover] = []  # one for each of those, set once the design has chosen

    def observed(self) -> Array:
        return self._of_stacks([values[None] for values in self.unweighted])

    def permuted(self, batch: tuple[Array, ...]) -> Array:
        stacks = [move(draws) for move, draws in zip(self.movers, batch, strict=True)]
        return self._of_stacks(stacks)[:, None]

    def _of_stacks(self, stacks: list[Array]) -> Array:
        pairs = zip(self._moved_blocks, stacks, strict=True)
        normalised = [block.normalised(stack * self._root) for block, stack in pairs]
        is_left = np.all([stack.any(axis=(1, 2)) for stack in normalised], axis=0)
        return np.where(is_left, self._measure([*normalised, self._fixed]), np.nan)


def first_value(stacks: list[Array]) -> Array:
    """The largest singular value of two blocks' cross-product."""
    return np.asarray(np.linalg.norm(stacks[0].transpose(0, 2, 1) @ stacks[1], 2, axis=(1, 2)))


def squares(stacks: list[Array], links: Sequence[tuple[int, int]] = ((0, 1),)) -> Array:
    """The sum of the squared cross-products of the linked blocks."""
    products = (stacks[a].transpose(0, 2, 1) @ stacks[b] for a, b in links)
    return np.asarray(sum(np.sum(product**2, axis=(1, 2)) for product in products))
