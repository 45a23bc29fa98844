"""How every test calls its statistic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from cpca.inference.permutation.rearrangements import Batch, Draws
from cpca.linalg.arrays import Array
from cpca.linalg.progress import progress
from cpca.linalg.threads import read_ahead


class Statistic(ABC, Generic[Batch]):
    """It is bound to its data and its hypotheses. Larger values speak against a hypothesis."""

    reads_ahead = False  # whether the next batch is worth drawing while this one is computed

    @abstractmethod
    def observed(self) -> Array:
        """One value for each hypothesis."""

    @abstractmethod
    def permuted(self, batch: Batch) -> Array:
        """Rearrangements by hypotheses. NaN marks a rearrangement that has no statistic."""


def permuted_batches(statistic: Statistic[Batch], draws: Draws[Batch]) -> Iterator[Array]:
    batches = read_ahead(draws.batches) if statistic.reads_ahead else draws.batches
    with progress(draws.size, "permutations") as advance:
        for batch in batches:
            values = statistic.permuted(batch)
            advance(len(values))
            yield values


def evaluated(statistic: Statistic[Batch], draws: Draws[Batch]) -> tuple[Array, Array]:
    """The observed values, and those of every rearrangement."""
    observed = statistic.observed()
    return observed, np.vstack([np.zeros((0, len(observed))), *permuted_batches(statistic, draws)])


def null_means(statistic: Statistic[Batch], draws: Draws[Batch], most: int = 200) -> Array:
    """Each hypothesis' mean, over the observed arrangement and the first of the others."""
    values = [statistic.observed()[None]]
    for batch in draws.batches:
        values.append(statistic.permuted(batch))
        if sum(map(len, values)) > most:
            break
    return np.asarray(np.nanmean(np.vstack(values)[: most + 1], axis=0))


@dataclass(frozen=True)
class Widened(Statistic[Batch]):
    """For rearrangements that show only a part of the statistic's variance."""

    statistic: Statistic[Batch]
    factors: Array

    def observed(self) -> Array:
        return self.statistic.observed()

    def permuted(self, batch: Batch) -> Array:
        return np.asarray(self.statistic.permuted(batch) * self.factors)
