"""Wold's general PLS algorithm: several blocks on a path diagram (Wegelin 2001, section 3.8)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from cpca.arguments import (
    Axes,
    Context,
    DropOrRaise,
    Groups,
    Mode,
    NameOrVector,
    NewData,
    PermutationsLike,
    Seed,
    Series,
    Subset,
    TableLike,
)
from cpca.engine.scaling import Scaling, checked_scaling
from cpca.errors import (
    CPCAError,
    check_choice,
    check_count,
    check_tolerance,
    counted,
    warn,
)
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import split, split_formula
from cpca.inference.permutation.outcome import NoTest, Outcome
from cpca.inference.permutation.statistics.block_association import (
    TestedBlock,
    first_value,
    squares,
)
from cpca.linalg.arrays import Array
from cpca.linalg.basis import span
from cpca.methods.multiblock.block_bootstrap import Replicate, check_enough
from cpca.methods.multiblock.block_results import (
    BlockModel,
    BlockResults,
)
from cpca.methods.multiblock.blocks import Blocks
from cpca.methods.multiblock.covariance_roots import (
    is_covariance,
    named_from_covariance,
)
from cpca.methods.multiblock.named_blocks import block_texts, read_named
from cpca.methods.multiblock.narrowing import for_a_test
from cpca.methods.multiblock.path_algorithm import (
    Diagram,
    Stage,
    relations,
    scores_of,
    solve_stages,
)
from cpca.methods.multiblock.path_refits import PathRefits
from cpca.methods.multiblock.several_tests import tests_progress
from cpca.methods.multiblock.spellings import OF_PATHS
from cpca.methods.multiblock.summary_layout import BLOCK_FACT, Layout, LoadingTable, MainTable
from cpca.report.formats import some
from cpca.report.keywords import explaining_keywords
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.plots.paths import path_diagram
from cpca.report.summary import SummaryOptions
from cpca.results.bootstrap import Bootstrap
from cpca.results.inference_tables import block_tests_table
from cpca.results.labels import component_labels
from cpca.results.partition_tables import grid


class PathResults(BlockResults["PathModel"]):
    """A fitted path model. Weights have unit length, and scores unit variance."""

    _spellings = OF_PATHS

    def __init__(
        self, model: PathModel, diagram: Diagram, scale: Scaling, n: int, max_iter: int, tol: float
    ) -> None:
        blocks = model._blocks
        data = blocks.standardised(scale)
        super().__init__(model, data, scale, component_labels(n, "LV"))
        self._diagram = replace(diagram, divisor=data.divisor, df=data.df)
        self._limits = (max_iter, tol)
        self._stages = solve_stages(self._diagram, data.values, n, max_iter, tol)
        self._notes = blocks.constant_notes(data) if scale else []
        for note in self._notes:
            warn(note)
        for number in (k + 1 for k, stage in enumerate(self._stages) if not stage.converged):
            warn(
                f"Component {number} did not converge in {counted(max_iter, 'iteration')}. "
                "Raise max_iter."
            )

    @property
    def converged(self) -> bool:
        """Whether the weights of every component settled."""
        return all(stage.converged for stage in self._stages)

    @property
    def weights(self) -> pd.DataFrame:
        """The weights of each block's variables."""
        return self._by_variable(relations(self._diagram, self._stages)["weights"])

    @property
    def loadings(self) -> pd.DataFrame:
        """The outer relations: each variable's slope on its block's scores."""
        return self._by_variable(relations(self._diagram, self._stages)["loadings"])

    @property
    def scores(self) -> pd.DataFrame:
        """The latent variable scores, with a column for each block and component."""
        return self._scores(None, "scores")

    @property
    def params(self) -> pd.DataFrame:
        """The inner relations: each block's scores regressed on those that point to it."""
        slopes = relations(self._diagram, self._stages)["params"]
        return grid(dict(zip(self._paths, slopes, strict=True)), list(self._names), ("to", "from"))

    @property
    def rsquared(self) -> pd.DataFrame:
        """The R² of each inner relation."""
        shares = relations(self._diagram, self._stages)["rsquared"]
        return self._frame(shares, pd.Index(list(self._diagram.parents)))

    def transform(self, new: NewData) -> pd.DataFrame:
        """The `scores` of new rows.

        Args:
            new: A table with the variables of every block.

        Returns:
            A line for each new row, and a column for each block and component.

        Examples:
            >>> from cpca import datasets, pls_path
            >>> river = datasets.load("doubs")
            >>> blocks = {"site": "dfs + alt", "water": "pho + nit"}
            >>> res = pls_path("water ~ site", blocks, river).fit()
            >>> scores = res.transform(river.head())
        """
        return self._scores(new, "transform()")

    def permutation_test(
        self,
        by: Literal["model", "path"] = "path",
        *,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Test each `"path"`, or the `"model"` against blocks that are all unrelated.

        A path is the association of its two blocks, given all the variables of the other blocks
        that point to the same one. It is a test of whole blocks, and so of no one component.

        Args:
            by: `"path"` or `"model"`.
            permutations: How many, or a matrix with one permutation in each row.
            strata: Groups within which the permutation stays.
            clusters: Groups whose rows stay together. The default is the outermost `Error()` unit.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False flips the signs of the rows, in place of reordering them. That allows
                for one block's spread to depend on another.
            seed: A number that makes the draws repeatable.

        Returns:
            A line for each test, with its `statistic`, its permutation `PR(>F)`, the `scheme`
            that gave it, and `min_p`, the least p that could have been reached.

        Examples:
            >>> from cpca import pls_path, datasets
            >>> river = datasets.load("doubs")
            >>> res = pls_path("B ~ A", {"A": "dfs + alt", "B": "pho + nit"}, river).fit()
            >>> table = res.permutation_test(permutations=99, seed=1)
        """
        check_choice("by", by, ("model", "path"))
        test = self._test(permutations, strata, clusters, series, equal_var, seed)
        modes = self._diagram.modes
        blocks = {
            name: TestedBlock(
                _columns(block.values, modes[name]), block.conditions, modes[name] == "B"
            )
            for name, block in zip(modes, test.blocks, strict=True)
        }
        if by == "model":
            links = [(list(blocks).index(a), list(blocks).index(b)) for a, b in self._paths]
            whole = test.run(list(blocks.values()), partial(squares, links=links))
            return block_tests_table({"Model": whole}, by)
        outcomes = {}
        with tests_progress(len(self._paths)) as advance:
            for block, parent in self._paths:
                others = [blocks[b].values for b in self._diagram.parents[block] if b != parent]
                given = span(np.hstack([blocks[block].conditions, *others]))
                pair = [blocks[name]._replace(conditions=given) for name in (parent, block)]
                outcome = Outcome(NoTest("the other blocks that point there leave nothing"))
                if not any(one.is_used_up for one in pair):
                    outcome = test.run(pair, first_value)
                outcomes[f"{block} ~ {parent}"] = outcome
                advance(1)
        return block_tests_table(outcomes, by)

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
    ) -> Bootstrap:
        """Draw the rows again with replacement, and refit, for standard errors and intervals.

        In each sample, every block's scores are reflected to match these.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: Groups of rows that each keep their size.
            clusters: Groups of rows, such as subjects, that are drawn whole.

        Returns:
            A `Bootstrap` of `params`, `rsquared`, the weights and the loadings. Its `ss` is the
            mean squared correlation of a path.

        Examples:
            >>> from cpca import datasets, pls_path
            >>> river = datasets.load("doubs")
            >>> blocks = {"site": "dfs + alt", "water": "pho + nit"}
            >>> res = pls_path("water ~ site", blocks, river).fit()
            >>> errors = res.bootstrap(50, seed=1).se
        """
        blocks = self._blocks.rows("bootstrap()")
        refits = PathRefits(
            blocks, self._data, self._scale, self._diagram, self._stages, self._limits
        )

        def refit(counts: Array) -> Replicate:
            diagram, stages = refits.of(counts)
            check_enough(
                sum(stage.converged for stage in stages), len(stages) if self.converged else 0
            )
            stages = [self._aligned(k, stage) for k, stage in enumerate(stages)]
            ss = np.array([np.mean(diagram.strength(stage) ** 2) for stage in stages])
            return Replicate(relations(diagram, stages), ss, np.eye(len(stages)))

        return self._bootstrap(refit, samples, seed, (strata, clusters), "sign")

    def plot(
        self,
        kind: Literal["paths", "loadings"] = "paths",
        *,
        component: int = 1,
        bootstrap: Bootstrap | None = None,
        ax: Axes | None = None,
        labels: Labels | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the path diagram of a component, or its loadings.

        Args:
            kind: `"paths"` or `"loadings"`.
            component: Which one, counted from 1.
            bootstrap: The result of `bootstrap()`, which adds intervals.
            ax: The Axes to draw on.
            labels: How many loadings to show, a list of them, or a mapping to new names.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import datasets, pls_path
            >>> blocks = {"site": "dfs + alt", "water": "pho + nit"}
            >>> ax = pls_path("water ~ site", blocks, datasets.load("doubs")).fit().plot()
        """
        check_choice("kind", kind, ("paths", "loadings"))
        canvas = Canvas(ax, palette, title, legend, labels)
        if kind == "loadings":
            return self._loading_bars(component, bootstrap, canvas)
        name = self._component(component)
        paths = self._with_intervals("params", name, bootstrap)
        return path_diagram(canvas, list(self._diagram.modes), paths, self.rsquared[name])

    @property
    def _paths(self) -> list[tuple[str, str]]:
        return [
            (block, parent)
            for block, its_parents in self._diagram.parents.items()
            for parent in its_parents
        ]

    def _aligned(self, k: int, stage: Stage) -> Stage:
        """By the covariance, in all the rows, of each block's scores with the fitted ones."""
        fitted = self._stages[k].loadings
        flips = {block: np.copysign(1, w @ fitted[block]) for block, w in stage.weights.items()}
        weights, scores, loadings = (
            {block: table[block] * flip for block, flip in flips.items()}
            for table in (stage.weights, stage.scores, stage.loadings)
        )
        return replace(stage, weights=weights, scores=scores, loadings=loadings)

    def _scores(self, new: Any, what: str) -> pd.DataFrame:
        index, values = self._rows(new, what)
        blocks = enumerate(self._diagram.modes)
        return self._by_block([scores_of(self._stages, b, values(k)) for k, b in blocks], index)

    def _details(self) -> dict[str, pd.DataFrame]:
        return {
            "Inner relations": self.params,
            "R-squared": self.rsquared,
            "Outer relations": self.loadings,
            "Weights": self.weights,
        }

    def _path_table(self) -> MainTable:
        labels = [f"{block} ~ {parent}" for block, parent in self._paths]
        note = (
            "Each block has a latent variable (LV): a weighted sum of its variables, with "
            "variance 1. A path coefficient is a slope in the regression of one block's LV on "
            "all those that point to it, which explain 'R2 %' of it."
        )
        return MainTable("Path coefficients", self.params.set_axis(labels), [note])

    def _layout(self, options: SummaryOptions) -> Layout:
        rounds = counted(max(stage.rounds for stage in self._stages), "iteration")
        verdict = "converged" if self.converged else "NOT converged"
        rivals = [
            f"{name} has several solutions. This has the strongest correlations along the paths."
            for name, stage in zip(self._names, self._stages, strict=True)
            if stage.has_rivals
        ]
        tested = "whether a path's two blocks are related in any way, and not its coefficient"
        shares = {"R2 %": self.rsquared.reindex(list(self._blocks.axes))}
        loading = "correlation with" if self._scale else "slope on"
        return Layout(
            "PLS path model",
            self._blocks.facts | self._scaling | {"Iteration": f"{verdict} after {rounds}"},
            self._with_permutations(self._path_table(), options, tested),
            LoadingTable("loadings", self._split(self.loadings), shares),
            self._details,
            caveats=[*self._blocks.notes, *self._notes, *rivals],
            legend=[
                f"A loading is a variable's {loading} its block's LV. Mode A weighs the variables "
                "one by one, and mode B by multiple regression."
            ],
            full_legend=[
                "The inner relations are the path coefficients, and the outer ones the loadings."
            ],
        )

    def _tables(self) -> dict[str, Any]:
        return self._offered("params", "rsquared", "weights", "loadings", "scores")


def _columns(values: Array, mode: str) -> Array:
    """Few columns that a test can use in place of the block's own."""
    return span(values) if mode == "B" else for_a_test(values)


class PathModel(BlockModel):
    """What `pls_path()` returns."""

    def __init__(self, blocks: Blocks, diagram: Diagram, scale: Scaling) -> None:
        super().__init__(blocks)
        self._diagram = diagram
        self._scale = scale

    def fit(self, n: int = 1, *, max_iter: int = 1000, tol: float = 1e-10) -> PathResults:
        """Iterate to the blocks' scores, and warn if they do not settle.

        Args:
            n: How many components to fit, each on what the earlier ones leave.
            max_iter: The most iterations to run for a component.
            tol: Stop when no block's scores change by more than this.

        Returns:
            The `PathResults`.

        Examples:
            >>> from cpca import datasets, pls_path
            >>> blocks = {"Course": "dfs + alt", "Water": "pho + nit"}
            >>> pls_path("Water ~ Course", blocks, datasets.load("doubs")).fit().converged
            True
        """
        counts = check_count("n", n), check_count("max_iter", max_iter)
        return PathResults(self, self._diagram, self._scale, *counts, check_tolerance(tol))


@explaining_keywords
def pls_path(
    paths: str | Sequence[str],
    blocks: Mapping[str, str | Sequence[str]],
    data: TableLike | None = None,
    *,
    mode: Mode | Mapping[str, Mode] = "A",
    scale: Scaling = False,
    weights: NameOrVector | None = None,
    freq_weights: NameOrVector | None = None,
    cov: TableLike | None = None,
    nobs: int | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> PathModel:
    """Build a PLS path model, by Wold's algorithm with sign-weighted sums of neighbours.

    Args:
        paths: The inner relations, as a list of formulas or as one text: `"C ~ A + B; B ~ A"`.
        blocks: Each block's variables, named as responses are: `{"A": "a1 + a2", ...}`.
        data: A table or a path.
        mode: `"A"` (simple regressions) or `"B"` (multiple regression), or a dict by block.
        scale: True divides each variable by its standard deviation, and `"pareto"` by the square
            root of that. A constant variable stays at 0, with a warning.
        weights: Row weights, by name or as a vector. They are rescaled to mean 1.
        freq_weights: How many times each row occurred.
        cov: In place of `data`, a labelled covariance matrix.
        nobs: With `cov`, the sample size.
        missing: `"drop"` or `"raise"`.
        context: Names for the blocks. The default is the caller's scope.
        subset: The rows to use: a boolean mask, a list of row labels, or a query such as
            `"age > 8"`. It gives the same answer as filtering the data first.

    Returns:
        A `PathModel`, checked and not yet fitted. Call its `fit()`.

    Examples:
        >>> from cpca import datasets, pls_path
        >>> river = datasets.load("doubs")
        >>> blocks = {"Course": "dfs + alt", "Water": "pho + nit"}
        >>> pls_path("Water ~ Course", blocks, river, scale=True, subset="dfs > 100").fit().nobs
        28

    References:
        Wegelin (2001). Latent models for cross-covariance. Dissertation.
    """
    scale = checked_scaling(scale)
    texts = block_texts(blocks)
    parents = _parents(paths, list(blocks))
    modes = {block: mode.get(block, "A") if isinstance(mode, Mapping) else mode for block in blocks}
    for block in mode if isinstance(mode, Mapping) else ():
        check_choice("A key of mode", block, list(blocks))
    for chosen in modes.values():
        check_choice("mode", chosen, ("A", "B"))
    scope = Scope.capture(" ".join(texts.values()), context, subset)
    named_blocks: Blocks
    if is_covariance(
        cov, nobs, missing, subset, data=data, weights=weights, freq_weights=freq_weights
    ):
        named_blocks = named_from_covariance(texts, cov, nobs, scope)
    else:
        rows = RowWeights(weights, freq_weights)
        named_blocks = read_named(texts, {}, data, scope, missing, "pls_path()", rows, subset)
    facts = {
        "Paths": "; ".join(
            f"{block} ~ {' + '.join(its_parents)}" for block, its_parents in parents.items()
        )
    }
    facts |= named_blocks.facts
    for number, (block, axis) in enumerate(named_blocks.axes.items(), 1):
        facts[f"{BLOCK_FACT}{number}"] = f"{block} (mode {modes[block]}): {some(axis.labels)}"
    return PathModel(replace(named_blocks, facts=facts), Diagram(parents, modes), scale)


def _parents(paths: Any, blocks: list[str]) -> dict[str, list[str]]:
    parents: dict[str, list[str]] = {}
    texts = paths if isinstance(paths, list | tuple) else str(paths).replace("\n", ";").split(";")
    for sides in (split_formula(text) for text in texts if str(text).strip()):
        if sides.cols is not None:
            raise CPCAError("A path takes no bar. Write 'C ~ A + B; B ~ A'.")
        targets, sources = (
            [name.strip("`") for _, name in split(s, "+")] for s in (sides.responses, sides.rows)
        )
        for name in (*targets, *sources):
            check_choice("A name in paths", name, blocks)
        for target in targets:
            parents[target] = list(dict.fromkeys(parents.get(target, []) + sources))
    linked = {name for target, sources in parents.items() for name in (target, *sources)}
    if set(blocks) - linked or any(target in sources for target, sources in parents.items()):
        raise CPCAError("Each block needs a path to or from another block, and none to itself.")
    return parents
