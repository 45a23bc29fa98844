"""The scores in bootstrap samples, on the components of the data.

That is the partial bootstrap (Greenacre 1984; Husson, Lê and Pagès 2005). It needs only the scores,
so the samples are drawn again from their seed when they are asked for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpca.engine.side import Side
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, check_columns, check_fits, dense, ratio
from cpca.linalg.groups import group_means, membership
from cpca.linalg.tolerances import NEGLIGIBLE


@dataclass(frozen=True)
class Samples:
    sampling: Sampling
    seed: np.random.SeedSequence
    count: int

    def __iter__(self) -> Iterator[Array]:
        """What each sample multiplies the rows' weights by."""
        rng = np.random.default_rng(self.seed)
        for _ in range(self.count):
            yield ratio(self.sampling.bootstrap(rng), self.sampling.counts, 0)

    def corrections(self, df: Array) -> Array:
        """For variances. A sample's has the divisor n, and not n - 1, in each stratum and group."""
        size = self.sampling.size
        blocks = self.sampling.blocks
        overall = size / max(size - (1 if blocks is None else blocks.max() + 1), 1)
        return np.asarray(np.fmax(overall, (df + 1) / df))

    def deviations(self, side: Side, scores: Array) -> Array:
        """How the scores' regression on the design moves, as samples by axes by components.

        What a sample cannot estimate, as when it lacks a level, stays as it is in the data.
        """
        rank = side.rank_of(side.everything)
        check_columns(rank)
        check_fits(rank * (len(scores) + self.count * scores.shape[1]), "These replicates", "")
        F = dense(side.basis.expand(side.basis_axes(0, rank)))
        weights = side.metric.diagonal
        residuals = scores - F @ (F.T @ (weights[:, None] * scores))
        deviations = []
        for counts in self:
            weighted = F.T * (counts * weights)
            inverse = np.linalg.pinv(weighted @ F, NEGLIGIBLE, hermitian=True)
            deviations.append(inverse @ (weighted @ residuals))
        return np.array(deviations)

    def group_covariances(self, scores: Array, codes: Array, weights: Array) -> tuple[Array, Array]:
        """Of each group's mean scores, with their df."""
        means = group_means(scores, codes, weights)
        products = np.zeros((len(means), scores.shape[1], scores.shape[1]))
        drawn = np.zeros(len(means))
        for counts in self:
            is_drawn = np.bincount(codes, counts * weights) > 0
            moved = (group_means(scores, codes, counts * weights) - means) * is_drawn[:, None]
            products += moved[:, :, None] * moved[:, None]
            drawn += is_drawn
        df = self.dfs(dense(membership(codes, weights)))
        return ratio(products, (drawn / self.corrections(df))[:, None, None]), df

    def dfs(self, estimators: Array) -> Array:
        """For each column of weights on the rows: how many things carry it, less one."""
        counts = self.sampling.counts[:, None]
        if self.sampling.clusters is None:
            shares = ratio(estimators, counts, 0) ** 2
        else:
            shares = membership(self.sampling.clusters).T @ estimators**2
            counts = np.ones((len(shares), 1))
        effective = ratio(np.sum(counts * shares, axis=0) ** 2, np.sum(counts * shares**2, axis=0))
        return np.where(effective > 1.5, effective - 1, np.nan)
