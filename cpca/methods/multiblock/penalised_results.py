"""What `cancorr()` and `gcca()` have in common: blocks that may each have a ridge penalty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cpca.engine.ridge import Penalised
from cpca.errors import NotFitted
from cpca.inference.permutation.between_blocks import BlockTest
from cpca.inference.permutation.outcome import Outcome
from cpca.inference.permutation.statistics.block_association import Measure
from cpca.linalg.arrays import Array
from cpca.methods.multiblock.block_penalties import Penalties, ridge_spaces
from cpca.methods.multiblock.block_results import AnyModel, BlockResults
from cpca.methods.multiblock.blocks import Standardised
from cpca.methods.multiblock.penalised_tests import (
    at_neutral_penalties,
    not_below,
    rescaled,
    tested_block,
)
from cpca.methods.multiblock.spaces import AnySpace, spaces_of
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas


class PenalisedResults(BlockResults[AnyModel]):
    _designs: list[Array | None]
    _penalties: Penalties | None

    @property
    def ridge(self) -> pd.Series:
        """Each block's penalty, as given or as chosen; 0 without `ridge=`."""
        values = 0.0 if self._penalties is None else self._penalties.values
        return pd.Series(values, pd.Index(list(self._blocks.axes), name="block"), name="ridge")

    @property
    def ridge_path(self) -> pd.DataFrame:
        """By `block` and `ridge`, the `correlation_cv` of the first scores in rows held out.

        One block's penalty varies, and the others stay as in `ridge`. The highest value flatters a
        penalty that was chosen by it.
        """
        if self._penalties is None:
            raise NotFitted("There is no penalty. Fit with ridge='cv'.")
        return self._penalties.path_table()

    def _spaces(self, data: Standardised) -> Sequence[AnySpace]:
        if self._penalties is None:
            return spaces_of(data, self._designs)
        return ridge_spaces(data, self._designs, self._penalties.values)

    def _on_individuals(self, test: BlockTest) -> list[Penalised]:
        spaces = ridge_spaces(self._data, self._designs, self.ridge.tolist())
        pairs = zip(spaces, test.blocks, strict=True)
        return [Penalised(space.standardised(block.values)) for space, block in pairs]

    def _shrunk(self, test: BlockTest) -> BlockTest:
        each = zip(test.blocks, self._on_individuals(test), self.ridge, strict=True)
        return replace(test, blocks=[tested_block(*one) for one in each])

    def _penalised_overall(self, test: BlockTest, measure: Measure) -> Outcome:
        svds = self._on_individuals(test)

        def run(penalties: Sequence[float]) -> Outcome:
            each = zip(test.blocks, svds, penalties, strict=True)
            return test.run([tested_block(*one) for one in each], measure)

        pairs = zip(svds, self.ridge, strict=True)
        shown = float(measure([block.vectors(penalty)[None] for block, penalty in pairs])[0])
        if self._penalties is not None and self._penalties.given is None:
            return at_neutral_penalties(run, svds, shown)
        return rescaled(run(self.ridge.tolist()), shown)

    def _allowing_for_choice(
        self, outcomes: dict[str, Outcome], test: BlockTest, measure: Measure
    ) -> dict[str, Outcome]:
        if self._penalties is None or self._penalties.given is not None:
            return outcomes
        return not_below(outcomes, self._penalised_overall(test, measure))

    def _ridge_plot(self, canvas: Canvas) -> Any:
        path = self.ridge_path["correlation_cv"]
        curves = {block: path.loc[block] for block in self._blocks.axes}
        return charts.ridge_curves(
            canvas, curves, self.ridge.tolist(), "Correlation in rows held out"
        )

    @property
    def _ridge_fact(self) -> dict[str, str]:
        if self._penalties is None:
            return {}
        text = ", ".join(f"{value:.4g} for {block}" for block, value in self.ridge.items())
        return {"Ridge": text if self._penalties.given else f"{text}, by cross-validation"}
