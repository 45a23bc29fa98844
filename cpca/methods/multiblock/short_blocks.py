"""Wide blocks narrowed once, for all the samples or folds of a method that does not scale them.

The rows of a sample are combinations of the rows of the whole, whatever its weights and
conditions, and so lie on the same axes. Scaling each sample anew would move them off those axes.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpca.engine.scaling import Scaling
from cpca.linalg.arrays import Array
from cpca.methods.multiblock.blocks import RowBlocks, Standardised
from cpca.methods.multiblock.narrowing import Narrowed, narrowed

# Narrowing leaves rounding in proportion to the whole block. A component of a sample that holds
# less than this share of that norm may be made of it.
_RESOLVED = 1e-5


@dataclass(frozen=True)
class ShortBlocks:
    blocks: RowBlocks
    axes: list[Narrowed]

    @classmethod
    def of(
        cls, blocks: RowBlocks, whole: Standardised, scale: Scaling, places: Collection[int]
    ) -> ShortBlocks | None:
        """Only the blocks at these `places` may be narrowed. None if nothing would be gained."""
        wide = [k for k in places if whole.values[k].shape[1] > 2 * len(whole.values[k])]
        if scale or not wide:
            return None
        axes = [Narrowed(values) for values in whole.values]
        variables = list(blocks.blocks)
        for k in wide:
            axes[k] = narrowed(whole.values[k])
            values = np.zeros((len(blocks.counts), axes[k].short.shape[1]))
            values[blocks.counts > 0] = whole.sides[k].metric.unwhiten(axes[k].short)
            variables[k] = replace(variables[k], values=values)
        return cls(replace(blocks, blocks=variables), axes)

    def sample(self, counts: Array) -> Standardised:
        return self.blocks.standardised(False, counts)

    def resolves(self, lengths: Sequence[Array]) -> bool:
        """Whether a sample's components, of these lengths in each block, stand clear of rounding.

        They do not if the sample has lost a dimension, or a row that dwarfs the others. It must
        then be fitted on the variables themselves.
        """
        return all(
            len(of_block) and of_block.min() > _RESOLVED * np.linalg.norm(axes.short)
            for axes, of_block in zip(self.axes, lengths, strict=True)
            if axes.carrier is not None
        )
