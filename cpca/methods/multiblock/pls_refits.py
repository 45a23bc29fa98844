"""PLS refitted to a sample or a fold: on the blocks narrowed once, where that gives the same."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from cpca.engine.scaling import Scaling
from cpca.linalg.arrays import Array
from cpca.methods.multiblock.block_bootstrap import Replicate, check_enough
from cpca.methods.multiblock.blocks import RowBlocks, Standardised
from cpca.methods.multiblock.narrowing import Narrowed
from cpca.methods.multiblock.pls_algorithm import PLSArrays, solve_pls
from cpca.methods.multiblock.short_blocks import ShortBlocks


class Refit(NamedTuple):
    blocks: RowBlocks  # all the rows, in the columns that the sample has
    data: Standardised
    solution: PLSArrays
    axes: list[Narrowed] | None  # None if those columns are the variables

    def on_variables(self) -> PLSArrays:
        return self.solution if self.axes is None else self.solution.widened(*self.axes)


class Refits:
    def __init__(
        self,
        blocks: RowBlocks,
        whole: Standardised,
        scale: Scaling,
        method: str,
        places: Collection[int] = (0, 1),
    ) -> None:
        """Only the blocks at these `places` may be narrowed."""
        self._blocks = blocks
        self._whole = whole
        self._scale = scale
        self._method = method
        self._short = ShortBlocks.of(blocks, whole, scale, places)

    def of(self, counts: Array, count: int) -> Refit:
        """With `count` components, to the sample in which each row occurs so often."""
        short = self._short
        if short is not None:
            data = short.sample(counts)
            solution = solve_pls(data.x, data.y, self._method, count)
            scores = (solution.x_scores, solution.y_scores)
            if short.resolves([np.linalg.norm(one, axis=0) for one in scores]):
                return Refit(short.blocks, data, solution, short.axes)
        data = self._whole
        if counts is not self._blocks.counts:
            data = self._blocks.standardised(self._scale, counts, self._whole)
        return Refit(self._blocks, data, solve_pls(data.x, data.y, self._method, count), None)

    def replicator(self, count: int) -> Callable[[Array], Replicate]:
        further = self.of(self._blocks.counts, count + 1).on_variables()
        axes = np.vstack([further.x_weights, further.y_weights])

        def replicate(counts: Array) -> Replicate:
            refit = self.of(counts, count)
            again = refit.on_variables()
            check_enough(len(again.d), count)
            cosines = axes.T @ np.vstack([again.x_weights, again.y_weights])
            return Replicate(again.tables(), (again.d / refit.data.divisor) ** 2, cosines)

        return replicate
