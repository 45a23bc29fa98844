"""Which form of the data a permutation test reads: the responses, their twin or Gower's matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.side import Side
from cpca.inference.permutation.statistics.f_ratio import PermutedFit
from cpca.inference.permutation.statistics.gower import GowerFit, GowerSideData
from cpca.inference.resampling.short_twin import ShortTwin
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array
from cpca.linalg.subspace import Subspace


def side_data(analysis: ExternalAnalysis, side: Side, across: Subspace) -> SideData:
    if Trait.DASK in analysis.traits:
        return TwinSideData(analysis, side, across)
    if Trait.DISTANCES in analysis.traits:
        return GowerSideData(analysis, side, across)
    return SideData(analysis, side, across)


def permuted_fit(data: SideData) -> PermutedFit:
    return GowerFit(data) if isinstance(data, GowerSideData) else PermutedFit(data)


class TwinSideData(SideData):
    """The rows of wide Dask data."""

    @cached_property
    def _twin(self) -> Array:
        return ShortTwin(self.analysis).within(self.across)

    def coordinates(self) -> Array:
        return self.side.basis.read(self.side.metric.apply(self._twin))

    def values(self, space: Subspace) -> Array:
        return self.side.project(space, self._twin)

    def squared_lengths(self, space: Subspace) -> Array:
        return np.asarray(np.sum(self.values(space) ** 2, axis=1))

    @property
    def cells_each(self) -> int:
        return max(int(self.repeats.sum()), self._twin.shape[1])
