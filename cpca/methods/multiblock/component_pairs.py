"""What canonical correlation and PLS both give: weights, scores and loadings for each block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from cpca.arguments import NewData
from cpca.errors import check_choice
from cpca.linalg.arrays import Array
from cpca.methods.multiblock.block_results import AnyModel, BlockResults
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.loadings import bars
from cpca.results.bootstrap import Bootstrap

TABLES = ("x_weights", "y_weights", "x_loadings", "y_loadings")


@dataclass(frozen=True)
class PairArrays:
    x_weights: Array
    y_weights: Array
    x_scores: Array  # of the whitened rows, as are those of y
    y_scores: Array
    x_loadings: Array
    y_loadings: Array
    x_rotations: Array  # x, as it was before any deflation, times this gives its scores
    y_rotations: Array
    y_by_x: Array  # where y is deflated by the x scores, their share in the y scores

    def tables(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in TABLES}


class ComponentPairs(BlockResults[AnyModel]):
    """Pairs of components, one from each block."""

    _solution: PairArrays

    @property
    def x_weights(self) -> pd.DataFrame:
        """The weights of the variables right of the `~`."""
        return self._frame(self._solution.x_weights, self._blocks.labels[0])

    @property
    def y_weights(self) -> pd.DataFrame:
        """The weights of the variables left of the `~`."""
        return self._frame(self._solution.y_weights, self._blocks.labels[1])

    @property
    def x_scores(self) -> pd.DataFrame:
        """Each row's scores on the x components."""
        return self._scores(None, "x", "x_scores")

    @property
    def y_scores(self) -> pd.DataFrame:
        """Each row's scores on the y components."""
        return self._scores(None, "y", "y_scores")

    @property
    def x_loadings(self) -> pd.DataFrame:
        """How each x variable follows the components."""
        return self._frame(self._solution.x_loadings, self._blocks.labels[0])

    @property
    def y_loadings(self) -> pd.DataFrame:
        """How each y variable follows the components."""
        return self._frame(self._solution.y_loadings, self._blocks.labels[1])

    def transform(self, new: NewData, block: Literal["x", "y"] = "x") -> pd.DataFrame:
        """The scores of new rows.

        Args:
            new: A table with the variables of that block, and of any conditions.
            block: `"x"`, right of the `~`, or `"y"`.

        Returns:
            A line for each new row, and a column for each component.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> river = datasets.load("doubs")
            >>> res = cancorr("pho + nit ~ dfs + alt", river).fit()
            >>> scores = res.transform(river.head())
        """
        check_choice("block", block, ("x", "y"))
        return self._scores(new, block, "transform()")

    def _scores(self, new: Any, block: str, what: str) -> pd.DataFrame:
        index, values = self._rows(new, what)
        solution = self._solution
        if block == "x":
            return self._frame(values(0) @ solution.x_rotations, index)
        scores = values(1) @ solution.y_rotations
        if solution.y_by_x.any():
            scores -= values(0) @ solution.x_rotations @ solution.y_by_x
        return self._frame(scores, index)

    def _bars(
        self, table: str, title: str, name: str, boot: Bootstrap | None, canvas: Canvas
    ) -> Any:
        tables = {side: self._with_intervals(f"{side}_{table}", name, boot) for side in "xy"}
        return bars(canvas, tables, title)

    def _tables(self) -> dict[str, Any]:
        return self._offered(*TABLES, "x_scores", "y_scores")
