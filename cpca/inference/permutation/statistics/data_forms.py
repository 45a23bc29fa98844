"""Which form of the data a permutation test reads: the responses, their twin or Gower's matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.side import Side
from cpca.inference.permutation.comparisons import Comparison
from cpca.inference.permutation.outcome import Scheme
from cpca.inference.permutation.statistics.f_ratio import FShares, PermutedFit, Shares
from cpca.inference.permutation.statistics.gower import GowerFit, GowerSideData
from cpca.inference.permutation.statistics.many_terms import TermShares
from cpca.inference.resampling.short_twin import ShortTwin
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array
from cpca.linalg.subspace import Subspace

_MANY_TERMS = 8


def side_data(analysis: ExternalAnalysis, side: Side, across: Subspace) -> SideData:
    if Trait.DASK in analysis.traits:
        return TwinSideData(analysis, side, across)
    if Trait.DISTANCES in analysis.traits:
        return GowerSideData(analysis, side, across)
    return SideData(analysis, side, across)


def permuted_fit(data: SideData) -> PermutedFit:
    return GowerFit(data) if isinstance(data, GowerSideData) else PermutedFit(data)


def shares_of(fit: PermutedFit, comparisons: list[Comparison], scheme: Scheme) -> Shares:
    """The quickest form of the statistic that these comparisons allow."""
    if scheme.moves_predictors or fit.metric_is_estimated:
        return FShares(fit, comparisons, scheme)
    if len(comparisons) == 1:
        summed = fit.group_sums(comparisons[0]) if scheme is Scheme.FREEDMAN_LANE else None
        return summed or FShares(fit, comparisons, scheme)
    are_plain = all(one.is_whole and not (one.first_only or one.is_within) for one in comparisons)
    if are_plain and len(comparisons) >= _MANY_TERMS:
        return TermShares(fit, comparisons, scheme)
    return FShares(fit, comparisons, scheme)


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
