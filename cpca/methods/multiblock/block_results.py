"""What the models and the results of all the block methods share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from cpca.arguments import Groups, PermutationsLike, Seed, Series
from cpca.engine.scaling import Scaling, scaled_text
from cpca.errors import CPCAError, NotFitted, check_choice, check_count, counted, warn
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.labels import label_text
from cpca.inference.permutation.between_blocks import BlockTest
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.rearrangements import Permutations
from cpca.inference.permutation.statistics.block_association import (
    TestedBlock,
)
from cpca.inference.resampling.checks import tied_components
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, check_fits
from cpca.methods.multiblock.block_bootstrap import Replicate, bootstrap
from cpca.methods.multiblock.blocks import Blocks, Covariances, RowBlocks, Standardised
from cpca.methods.multiblock.summary_layout import Layout, MainTable, permutation_note
from cpca.report.display import Reported, Shown
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.loadings import bars
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.bootstrap import Bootstrap, Inferences, is_bootstrap_of
from cpca.results.labels import sampling_of
from cpca.results.partition_tables import grid


class BlockModel(Shown):
    """A checked model of blocks, ready to fit."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def _summary(self) -> Summary:
        blocks = self._blocks
        return Summary("Model, not yet fitted: call .fit()", blocks.facts, {}, list(blocks.notes))


class TwoBlockModel(BlockModel):
    def __init__(self, blocks: Blocks, formula: str) -> None:
        super().__init__(blocks)
        self._formula = " ".join(formula.split())

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._formula


AnyModel = TypeVar("AnyModel", bound=BlockModel)


class FittedBlocks(Generic[AnyModel], Reported):
    """The results of any model of blocks."""

    def __init__(self, model: AnyModel) -> None:
        self._model = model
        self._blocks: Blocks = model._blocks

    @property
    def model(self) -> AnyModel:
        """The unfitted model that gave these results, which can be fitted again.

        Examples:
            >>> from cpca import datasets, pls
            >>> res = pls("fish ~ dfs + alt + slo", datasets.load("doubs")).fit(1)
            >>> res.model.fit(3).covariances.size
            3
        """
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows analysed, the sum of `freq_weights`, or the `nobs` given with `cov`.

        Examples:
            >>> from cpca import datasets, latent
            >>> latent("pho + nit ~ dfs + alt", datasets.load("doubs")).fit().nobs
            30
        """
        if self._blocks.nobs is None:
            raise NotFitted("A covariance matrix does not tell its sample size. Pass nobs=.")
        return self._blocks.nobs

    @abstractmethod
    def _layout(self, options: SummaryOptions) -> Layout: ...

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        return self._layout(options).summary(options.full)


class BlockResults(FittedBlocks[AnyModel]):
    """Components of several blocks. From a covariance matrix, there is nothing that needs rows."""

    def __init__(
        self, model: AnyModel, data: Standardised, scale: Scaling, names: pd.Index
    ) -> None:
        super().__init__(model)
        self._data = data
        self._scale = scale
        self._names = names

    @abstractmethod
    def permutation_test(self, *, permutations: PermutationsLike, seed: Seed) -> pd.DataFrame:
        """A test for each line of the summary's main table."""

    def _with_permutations(
        self, main: MainTable, options: SummaryOptions, tested: str
    ) -> MainTable:
        """`tested` says in words what `permutation_test()` tests in each line."""
        if isinstance(self._blocks, Covariances):
            options.refuse_permutations("It needs the rows: pass the data in place of cov=.")
            return main
        if not options.permutations:
            advice = f"summary(permutations=999) tests {tested}."
            return main if "PR(>F)" in main.frame else replace(main, notes=[*main.notes, advice])
        tests = self.permutation_test(permutations=options.permutations, seed=options.seed)
        frame = main.frame.assign(**{"PR(perm)": tests["PR(>F)"].to_numpy()})
        note = permutation_note(tests, options.permutations, tested)
        return replace(main, frame=frame, notes=[*main.notes, note])

    @property
    def _scaling(self) -> dict[str, str]:
        return {"Data": f"centred, {scaled_text(self._scale)}"}

    def _split(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """A table that has a line for each block and variable, as one table for each block."""
        ends = np.cumsum([len(labels) for labels in self._blocks.labels])
        return {
            block: table.iloc[end - len(axis) : end].set_axis(axis.labels)
            for (block, axis), end in zip(self._blocks.axes.items(), ends, strict=True)
        }

    def _frame(self, values: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, self._names, copy=True)

    def _by_variable(self, values: Array) -> pd.DataFrame:
        axes = self._blocks.axes
        keys = [(block, label_text(x)) for block, axis in axes.items() for x in axis.labels]
        return grid(dict(zip(keys, values, strict=True)), list(self._names), ("block", "variable"))

    def _by_block(self, scores: list[Array], index: pd.Index) -> pd.DataFrame:
        columns = {
            (block, name): of_block[:, k]
            for block, of_block in zip(self._blocks.axes, scores, strict=True)
            for k, name in enumerate(self._names)
        }
        return pd.DataFrame(columns, index)

    def _rows(self, new: Any, what: str) -> tuple[pd.Index, Callable[[int], Array]]:
        """The labels of new rows, or else of the fit's, and the way to each of their blocks."""
        blocks = self._blocks.rows(what)
        rows = None if new is None else NewRows(blocks.study, new)
        index = blocks.study.rows.labels if rows is None else rows.index
        return index, lambda place: blocks.free(self._data, place, rows)

    def _sampling(self, strata: Groups | None, clusters: Groups | None, what: str) -> Sampling:
        blocks = self._blocks.rows(what)
        return sampling_of(blocks.study, blocks.errors, blocks.counts, strata, clusters)

    def _test(
        self,
        permutations: PermutationsLike,
        strata: Groups | None,
        clusters: Groups | None,
        series: Series,
        equal_var: bool,
        seed: Seed,
    ) -> BlockTest:
        blocks = self._blocks.rows("permutation_test()")
        return block_test(
            blocks, self._data, permutations, strata, clusters, series, equal_var, seed
        )

    def _sample(self, counts: Array) -> Standardised:
        """The blocks of a resample in which each row occurs so often."""
        blocks = self._blocks.rows("bootstrap()")
        if counts is blocks.counts:
            return self._data
        return blocks.standardised(self._scale, counts, self._data)

    def _bootstrap(
        self,
        refit: Callable[[Array], Replicate],
        samples: int,
        seed: Seed,
        drawn: tuple[Groups | None, Groups | None],
        align: str,
        fragile: Collection[str] = (),
    ) -> Bootstrap:
        """`drawn` holds the strata and the clusters."""
        blocks = self._blocks.rows("bootstrap()")
        sampling = self._sampling(*drawn, "bootstrap()")
        stacks, deficient, cosines, ss = bootstrap(
            blocks, refit, samples, seed, sampling, align, fragile
        )
        tables = self._named(*(name for name in stacks if name != "ss"))
        inferences = Inferences(tied_components(cosines))
        return Bootstrap(self, tables, stacks, pd.Series(ss, self._names), deficient, inferences)

    def _component(self, number: int) -> str:
        if check_count("component", number) > len(self._names):
            raise CPCAError(f"There is no component {number}: {len(self._names)} were fitted.")
        return str(self._names[number - 1])

    def _with_intervals(self, table: str, name: str, boot: Bootstrap | None) -> pd.DataFrame:
        """One component's column of a table as `value`, and with a bootstrap its limits."""
        estimates = getattr(self, table)[name].to_frame("value")
        if boot is None:
            return estimates
        self._check_own(boot)
        return pd.concat([estimates, boot[table]._intervals(0.05, [name])[name]], axis=1)

    def _check_own(self, boot: Bootstrap) -> None:
        if not is_bootstrap_of(boot, self):
            raise CPCAError("bootstrap= must be what bootstrap() of these same results returned.")

    def _loading_bars(self, component: int, boot: Bootstrap | None, canvas: Canvas) -> Any:
        name = self._component(component)
        table = self._with_intervals("loadings", name, boot)
        by_block = {block: table.loc[block] for block in self._blocks.axes}
        return bars(canvas, by_block, f"Loading on {name}")

    def _offered(self, *names: str) -> dict[str, Any]:
        """Those of the tables that this fit has."""
        return self._named(*(name for name in names if hasattr(self, name)))


def block_test(
    blocks: RowBlocks,
    data: Standardised,
    permutations: PermutationsLike,
    strata: Groups | None,
    clusters: Groups | None,
    series: Series,
    equal_var: bool,
    seed: Seed,
) -> BlockTest:
    check_choice("equal_var", equal_var, (True, False))
    source = Permutations(permutations, seed)
    sampling = sampling_of(blocks.study, blocks.errors, blocks.counts, strata, clusters)
    design = PermutationDesign(
        source,
        sampling.blocks,
        blocks.study.times(series),
        sampling.clusters,
        equal_var=equal_var,
    )
    if design.clusters is not None:
        source.check_not_given("clusters= and Error()")
    width = sum(values.shape[1] for values in data.values)
    cells = blocks.nobs * (1.5 * width + 8)  # the orders and the weights take room too
    check_fits(cells, "One row for each individual", "Use smaller freq_weights.")
    repeats = np.where(blocks.weights > 0, blocks.counts, 0).astype(int)
    row_of = np.repeat(np.arange(len(repeats)), repeats)
    root = np.sqrt(blocks.weights[row_of])[:, None]
    tested = [
        TestedBlock(blocks.free(data, k)[row_of] * root, side.vectors[row_of] * root)
        for k, side in enumerate(data.sides)
    ]
    return BlockTest(tested, root, design.of_rows(row_of))


def warn_if_fewer(count: int, wanted: int | None) -> None:
    if wanted is not None and count < wanted:
        warn(f"Asked for {wanted} components, but the blocks have {counted(count, 'component')}.")
