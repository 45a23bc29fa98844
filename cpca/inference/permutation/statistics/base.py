"""How every test calls its statistic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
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
