"""The ridge penalties of `cancorr()` and `gcca()`: as given, or chosen by cross-validation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.ridge import RidgeRows, check_penalty, even_folds
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.progress import progress
from cpca.methods.multiblock.blocks import Blocks, RowBlocks, Standardised
from cpca.methods.multiblock.penalty_fold import PenaltyFold
from cpca.methods.multiblock.spaces import RidgeSpace
from cpca.results.partition_tables import grid

_STEPS = 15  # penalties for each block
_ROUNDS = 2


@dataclass(frozen=True)
class Penalties:
    blocks: Blocks
    designs: list[Array | None]
    given: list[float] | None  # None for "cv"

    @classmethod
    def of(cls, ridge: Any, blocks: Blocks, designs: list[Array | None]) -> Penalties | None:
        if ridge is None:
            return None
        names = list(blocks.axes)
        if blocks.nobs is None:
            raise CPCAError("A penalty is weighed against the sample size, so cov= needs nobs=.")
        if isinstance(ridge, Mapping | pd.Series):
            if set(ridge.keys()) != set(names):
                raise CPCAError(f"ridge needs a number for each of the blocks {listing(names)}.")
            ridge = [ridge[name] for name in names]
        if not np.ndim(ridge):
            penalty = check_penalty(ridge)
            if penalty is None:
                blocks.rows("ridge='cv'")
            return cls(blocks, designs, None if penalty is None else [penalty] * len(names))
        if len(ridge) != len(names) or any(check_penalty(one) is None for one in ridge):
            raise CPCAError(
                f"ridge needs a number for each of the blocks {listing(names)}, or one 'cv' for "
                f"all."
            )
        return cls(blocks, designs, [float(one) for one in ridge])

    @cached_property
    def values(self) -> list[float]:
        """Each block's in turn is set to its best, given the others'."""
        if self.given is not None:
            return self.given
        chosen = [float(path[_STEPS // 2]) for path in self._paths]
        with progress(_ROUNDS * len(chosen), "penalties") as advance:
            for k in [*range(len(chosen))] * _ROUNDS:
                chosen[k] = float(self._paths[k][np.argmax(np.round(self._curve(chosen, k), 10))])
                advance(1)
        return chosen

    def path_table(self) -> pd.DataFrame:
        table = {}
        chosen = self.values
        with progress(len(chosen), "penalties") as advance:
            for k, name in enumerate(self.blocks.axes):
                for penalty, value in zip(self._paths[k], self._curve(chosen, k), strict=True):
                    table[name, float(penalty)] = (value,)
                advance(1)
        return grid(table, ["correlation_cv"], ("block", "ridge"))

    @cached_property
    def _whole(self) -> list[RidgeSpace]:
        data = self.blocks.standardised(scale=False)
        return ridge_spaces(data, self.designs, [0.0] * len(self.designs))

    @cached_property
    def _paths(self) -> list[Array]:
        return [space.penalised.path(_STEPS) for space in self._whole]

    @cached_property
    def _tried(self) -> dict[tuple[float, ...], float]:
        """A later round, and the table, ask again for many of the penalties of an earlier one."""
        return {}

    @cached_property
    def _reduced_folds(self) -> list[PenaltyFold]:
        blocks = self.blocks.rows("Cross-validation of the penalty")
        data = blocks.standardised(scale=False)
        masses = blocks.weights * blocks.counts
        # The variables keep the scales that they have in all the rows.
        short = [
            space.penalised.u
            * np.sqrt(space.penalised.squares)
            * ratio(1, masses, 0)[:, None] ** 0.5
            for space in self._whole
        ]
        keys = np.sum(np.hstack(short) ** 2, axis=1)[:, None]
        clusters = pd.factorize(blocks.errors[0].codes)[0] if blocks.errors else None
        folds = even_folds(np.c_[keys, blocks.weights], blocks.counts, clusters)
        return [_fold(blocks, data, short, test, clusters) for test in folds]

    def _curve(self, penalties: Sequence[float], block: int) -> Array:
        curve = [(*penalties[:block], one, *penalties[block + 1 :]) for one in self._paths[block]]
        for point in curve:
            if point not in self._tried:
                self._tried[point] = self._agreement(point)
        return np.array([self._tried[point] for point in curve])

    def _agreement(self, penalties: Sequence[float]) -> float:
        """The mean correlation of the blocks' first scores, in the rows that were held out."""
        scores = np.vstack([fold.first_scores(penalties) for fold in self._reduced_folds])
        products = scores.T @ scores
        lengths = np.sqrt(np.diag(products))
        correlations = ratio(products, np.outer(lengths, lengths), 0)
        return float(np.mean([correlations[pair] for pair in combinations(range(len(lengths)), 2)]))


def ridge_spaces(
    data: Standardised, designs: list[Array | None], penalties: Sequence[float]
) -> list[RidgeSpace]:
    blocks = zip(data.values, designs, penalties, strict=True)
    return [
        RidgeSpace(values, design, penalty, data.divisor + 1) for values, design, penalty in blocks
    ]


def _fold(
    blocks: RowBlocks, data: Standardised, short: list[Array], test: Array, clusters: Array | None
) -> PenaltyFold:
    held = np.flatnonzero(test)
    root = np.sqrt(test * blocks.weights)[held, None]
    fold = []
    for values, side in zip(short, data.sides, strict=True):
        rows = RidgeRows(values, side.vectors, blocks.weights, blocks.counts, clusters)
        smoother = rows.smoother(blocks.counts - test)
        fold.append((smoother.penalised, smoother.held_out(values, held, root)))
    return PenaltyFold(fold)
