"""What canonical correlation and PLS both give: weights, scores and loadings for each block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cpca.arguments import NewData
from cpca.engine.design_weights import new_basis
from cpca.linalg.arrays import Array
from cpca.methods.multiblock.two_blocks import Standardised, TwoBlocks
from cpca.report.display import Reported


@dataclass(frozen=True)
class PairArrays:
    x_weights: Array
    y_weights: Array
    x_scores: Array
    y_scores: Array
    x_loadings: Array
    y_loadings: Array
    x_rotations: Array  # x, as it was before any deflation, times this gives its scores


class ComponentPairs(Reported):
    """Pairs of components, one from each block."""

    def __init__(
        self, blocks: TwoBlocks, data: Standardised, solution: PairArrays, names: pd.Index
    ) -> None:
        self._blocks, self._data, self._solution, self._names = blocks, data, solution, names

    @property
    def nobs(self) -> int:
        """The number of rows analysed."""
        return len(self._blocks.x)

    @property
    def x_weights(self) -> pd.DataFrame:
        """The weights of the variables right of the `~`."""
        return self._frame(self._solution.x_weights, self._blocks.x_labels)

    @property
    def y_weights(self) -> pd.DataFrame:
        """The weights of the variables left of the `~`."""
        return self._frame(self._solution.y_weights, self._blocks.y_labels)

    @property
    def x_scores(self) -> pd.DataFrame:
        """Each row's scores on the x components."""
        return self._frame(self._solution.x_scores, self._blocks.study.rows.labels)

    @property
    def y_scores(self) -> pd.DataFrame:
        """Each row's scores on the y components."""
        return self._frame(self._solution.y_scores, self._blocks.study.rows.labels)

    @property
    def x_loadings(self) -> pd.DataFrame:
        """How each x variable follows the components."""
        return self._frame(self._solution.x_loadings, self._blocks.x_labels)

    @property
    def y_loadings(self) -> pd.DataFrame:
        """How each y variable follows the components."""
        return self._frame(self._solution.y_loadings, self._blocks.y_labels)

    def transform(self, new: NewData) -> pd.DataFrame:
        """The x scores of new rows."""
        index, _, scores = self._new_scores(new)
        return self._frame(scores, index)

    def _new_scores(self, new: Any) -> tuple[pd.Index, Array, Array]:
        index, conditions, x = self._blocks.new_x(new)
        basis = new_basis(self._data.side, conditions)
        return index, basis, self._data.x_rule.apply(x, basis) @ self._solution.x_rotations

    def _frame(self, values: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, self._names, copy=True)

    def _tables(self) -> dict[str, Any]:
        return self._named(
            *(f"{b}_{table}" for table in ("weights", "loadings", "scores") for b in "xy")
        )
