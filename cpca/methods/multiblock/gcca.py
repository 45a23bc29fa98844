"""K-set canonical correlation: the components that several blocks all predict."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from cpca.arguments import (
    Alignment,
    Axes,
    Context,
    DropOrRaise,
    Groups,
    NameOrVector,
    NewData,
    PenaltiesLike,
    PermutationsLike,
    Seed,
    Series,
    Subset,
    TableLike,
)
from cpca.errors import (
    CPCAError,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import split, split_formula
from cpca.inference.permutation.between_blocks import BlockTest
from cpca.inference.permutation.outcome import NoTest, Outcome
from cpca.inference.permutation.statistics.block_association import (
    squares,
)
from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement, extend, span
from cpca.linalg.tolerances import ALIASED
from cpca.methods.multiblock.block_bootstrap import Replicate, check_enough, cosines_with
from cpca.methods.multiblock.block_penalties import Penalties
from cpca.methods.multiblock.block_results import (
    BlockModel,
    warn_if_fewer,
)
from cpca.methods.multiblock.blocks import Blocks, Standardised
from cpca.methods.multiblock.gcca_algorithm import first_eigenvalue, solve_gcca
from cpca.methods.multiblock.named_blocks import block_texts, read_named
from cpca.methods.multiblock.penalised_results import PenalisedResults
from cpca.methods.multiblock.several_tests import tests_progress
from cpca.methods.multiblock.spaces import (
    AnySpace,
    aliasing_notes,
    as_spans,
    constraint_design,
    exact_rank,
)
from cpca.methods.multiblock.spellings import OF_GCCA
from cpca.methods.multiblock.summary_layout import BLOCK_FACT, Layout, LoadingTable, MainTable
from cpca.report.describe import design_text
from cpca.report.formats import some
from cpca.report.keywords import explaining_keywords
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.layers import Layer
from cpca.report.plots.maps import draw_map
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.summary import SummaryOptions
from cpca.results.bootstrap import Bootstrap, covariances
from cpca.results.inference_tables import block_tests_table, component_tests_table
from cpca.results.labels import component_labels


class GCCAResults(PenalisedResults["GCCAModel"]):
    """A fitted K-set canonical correlation. The scores are uncorrelated, and have unit variance."""

    _spellings = OF_GCCA

    def __init__(self, model: GCCAModel, designs: list[Array | None], n: int | None) -> None:
        blocks = model._blocks
        data = blocks.standardised(scale=False)
        self._designs = designs
        self._penalties = model._penalties
        spaces = self._spaces(data)
        self._notes = _checked_ranks(blocks, data, spaces)
        self._solution = solve_gcca(data, spaces, n or 2)
        super().__init__(model, data, False, component_labels(self._solution.u.shape[1], "CV"))
        warn_if_fewer(len(self._names), n)
        self._notes += aliasing_notes(spaces, blocks.labels)
        for note in self._notes:
            warn(note)

    @property
    def eigenvalues(self) -> pd.Series:
        """The mean of the blocks' squared correlations with each component.

        Among K unrelated blocks it is near 1/K, and not 0.
        """
        values = self._solution.eigenvalues[: len(self._names)]
        return pd.Series(values, self._names, name="eigenvalues", copy=True)

    @property
    def rsquared(self) -> pd.DataFrame:
        """Each block's squared multiple correlation with each component."""
        return self._frame(self._solution.shares, pd.Index(list(self._blocks.axes), name="block"))

    @property
    def weights(self) -> pd.DataFrame:
        """The regression of the scores on each block, of least norm, in the variables' units."""
        return self._by_variable(np.vstack(self._solution.weights))

    @property
    def loadings(self) -> pd.DataFrame:
        """Each variable's correlation with the scores, after its block's conditions."""
        return self._by_variable(np.vstack(self._solution.loadings))

    @property
    def scores(self) -> pd.DataFrame:
        """The components that the blocks have in common."""
        return self._scores(None)

    @property
    def block_scores(self) -> pd.DataFrame:
        """What each block predicts of `scores`, with a column for each block and component."""
        return self._by_block(*self._block_scores(None))

    def transform(self, new: NewData) -> pd.DataFrame:
        """The `scores` of new rows.

        Args:
            new: A table with the variables of every block.

        Returns:
            A line for each new row, and a column for each component.

        Examples:
            >>> from cpca import datasets, gcca
            >>> river = datasets.load("doubs")
            >>> res = gcca(["dfs + alt", "pho + nit"], river).fit()
            >>> scores = res.transform(river.head())
        """
        return self._scores(new)

    def permutation_test(
        self,
        by: Literal["model", "component"] = "component",
        *,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Permute the blocks against each other.

        A `"component"` is tested by the first eigenvalue of what each block holds beyond its own
        earlier scores. The `"model"` is tested by the sum of the squared canonical correlations
        of all pairs of blocks.

        Args:
            by: `"component"` or `"model"`.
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
            >>> from cpca import gcca, datasets
            >>> river = datasets.load("doubs")
            >>> res = gcca({"site": "dfs + alt", "water": "pho + nit"}, river).fit()
            >>> table = res.permutation_test(permutations=99, seed=1)
        """
        check_choice("by", by, ("model", "component"))
        test = self._test(permutations, strata, clusters, series, equal_var, seed)
        if self._penalties is not None:
            return self._penalised_tests(test, by)
        outcomes = {}
        blocks = as_spans(test, self._data, self._designs)
        if by == "model":
            links = list(combinations(range(len(blocks)), 2))
            return block_tests_table({"Model": test.run(blocks, partial(squares, links=links))}, by)
        pairs = zip(blocks, test.blocks, self._solution.weights, strict=True)
        scores = [b.values.T @ raw.values @ w / np.sqrt(self._data.divisor) for b, raw, w in pairs]
        with tests_progress(len(self._names)) as advance:
            for k, name in enumerate(self._names):
                earlier = (
                    extend(of_block[:, :0], of_block[:, :k], np.full(k, ALIASED))[0]
                    for of_block in scores
                )
                left = [
                    block._replace(values=block.values @ complement(axes))
                    for block, axes in zip(blocks, earlier, strict=True)
                    if axes.shape[1] < len(axes)
                ]
                outcomes[name] = Outcome(NoTest("the earlier scores use up the blocks"))
                if len(left) > 1:
                    outcomes[name] = test.run(left, partial(first_eigenvalue, count=len(blocks)))
                advance(1)
        return component_tests_table(outcomes)

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        align: Alignment = "sign",
    ) -> Bootstrap:
        """Draw the rows again with replacement, and refit, for standard errors and intervals.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: Groups of rows that each keep their size.
            clusters: Groups of rows, such as subjects, that are drawn whole.
            align: `"sign"` only reflects each sample's components to match these. `"procrustes"`
                also rotates them, and so describes them only as a set.

        Returns:
            A `Bootstrap` of the loadings and the weights. Its `ss` are the eigenvalues.

        Examples:
            >>> from cpca import datasets, gcca
            >>> river = datasets.load("doubs")
            >>> res = gcca(["dfs + alt", "pho + nit"], river).fit()
            >>> errors = res.bootstrap(50, seed=1).se
        """
        count = len(self._names)
        whole = self._data
        axes = solve_gcca(whole, self._spaces(whole), count + 1).u

        def refit(counts: Array) -> Replicate:
            data = self._sample(counts)
            again = solve_gcca(data, self._spaces(data), count)
            check_enough(again.u.shape[1], count)
            scores = sum(x @ w for x, w in zip(whole.values, again.weights, strict=True))
            tables = {"loadings": np.vstack(again.loadings), "weights": np.vstack(again.weights)}
            return Replicate(
                tables, again.eigenvalues[:count], cosines_with(axes, np.asarray(scores))
            )

        return self._bootstrap(refit, samples, seed, (strata, clusters), align, ["weights"])

    def plot(
        self,
        kind: Literal["map", "loadings", "ridge"] = "map",
        *,
        labels: Labels | None = None,
        component: int = 1,
        bootstrap: Bootstrap | None = None,
        ax: Axes | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the loadings, or the cross-validation curve of the penalties.

        Args:
            kind: The `"map"` of the first two loadings; one component's `"loadings"` as bars; or
                the curves of `"ridge"`.
            labels: How many of each block's variables to name, a list of them, or a mapping to new
                names.
            component: For the bars, which one, counted from 1.
            bootstrap: The result of `bootstrap()`, which adds regions or intervals.
            ax: The Axes to draw on.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import datasets, gcca
            >>> ax = gcca(["dfs + alt", "pho + nit"], datasets.load("doubs")).fit().plot()
        """
        check_choice("kind", kind, ("map", "loadings", "ridge"))
        canvas = Canvas(ax, palette, title, legend, labels)
        if kind == "ridge":
            return self._ridge_plot(canvas)
        if kind == "loadings":
            return self._loading_bars(component, bootstrap, canvas)
        if component != 1:
            warn("component= has no effect on the map. Use kind='loadings'.")
        names = list(self._names[:2])
        loadings = self.loadings
        cov = None
        layers = []
        if bootstrap is not None:
            self._check_own(bootstrap)
            cov = covariances(bootstrap, "loadings", names)
        for k, block in enumerate(self._blocks.axes):
            of_block = None if cov is None else cov[loadings.index.get_level_values(0) == block]
            layers.append(
                Layer(str(block), loadings.loc[block][names], k, None, canvas.count, cov=of_block)
            )
        titles = [f"{name} (eigenvalue {self.eigenvalues[name]:.2f})" for name in names]
        return draw_map(canvas, layers, titles)

    def _penalised_tests(self, test: BlockTest, by: str) -> pd.DataFrame:
        """A later component is tested on blocks that are free of all the earlier scores."""
        overall = partial(squares, links=list(combinations(range(len(test.blocks)), 2)))
        if by == "model":
            return block_tests_table({"Model": self._penalised_overall(test, overall)}, by)
        blocks = self._shrunk(test).blocks
        pairs = zip(test.blocks, self._solution.weights, strict=True)
        scores = np.stack([block.values @ weights for block, weights in pairs], axis=1)
        outcomes = {}
        with tests_progress(len(self._names)) as advance:
            for k, (name, value) in enumerate(self.eigenvalues.items()):
                earlier = scores[:, :, :k].reshape(len(scores), -1)
                left = [
                    b._replace(conditions=span(np.hstack([b.conditions, earlier]))) for b in blocks
                ]
                left = [block for block in left if not block.is_used_up]
                outcomes[name] = Outcome(NoTest("the earlier scores use up the blocks"), value)
                if len(left) > 1:
                    outcomes[name] = test.run(
                        left, partial(first_eigenvalue, count=len(left)), value
                    )
                advance(1)
        return component_tests_table(self._allowing_for_choice(outcomes, test, overall))

    def _block_scores(self, new: Any) -> tuple[list[Array], pd.Index]:
        index, values = self._rows(new, "")
        return [values(k) @ weights for k, weights in enumerate(self._solution.weights)], index

    def _scores(self, new: Any) -> pd.DataFrame:
        scores, index = self._block_scores(new)
        return self._frame(np.mean(scores, axis=0) / self.eigenvalues.to_numpy(), index)

    def _details(self) -> dict[str, pd.DataFrame]:
        return {
            "Components": self.eigenvalues.to_frame(),
            "Squared correlations of the blocks": self.rsquared,
            "Loadings": self.loadings,
            "Weights": self.weights,
        }

    def _layout(self, options: SummaryOptions) -> Layout:
        count = len(self._blocks.axes)
        fitted = (
            f"{counted(len(self._names), 'component')} (CV) that all {count} blocks predict best"
        )
        note = (
            "An eigenvalue is the mean of the blocks' R-squared with a component. It is 1 if they "
            f"agree perfectly, and near 1/{count} for unrelated blocks with many rows."
        )
        main = MainTable("Components", self.eigenvalues.to_frame(), [note])
        return Layout(
            "K-set canonical correlation analysis",
            self._blocks.facts | self._ridge_fact | {"Fitted": fitted},
            self._with_permutations(main, options, "each component"),
            LoadingTable("loadings", self._split(self.loadings), {"R2 %": self.rsquared}),
            self._details,
            caveats=[*self._blocks.notes, *self._notes],
            legend=[
                "'R2 %' is the share of the component's variance that the block explains. A "
                "loading is a variable's correlation with the component."
            ],
        )

    def _tables(self) -> dict[str, Any]:
        return self._named("eigenvalues", "rsquared", "weights", "loadings", "scores")


def _checked_ranks(blocks: Blocks, data: Standardised, spaces: Sequence[AnySpace]) -> list[str]:
    ranks = {name: space.rank for name, space in zip(blocks.axes, spaces, strict=True)}
    for name, rank in ranks.items():
        if not rank:
            raise CPCAError(f"The block {name!r} is constant, or follows from its conditions.")
    ranks = {name: exact_rank(space) for name, space in zip(ranks, spaces, strict=True)}
    widest = sorted(ranks, key=ranks.__getitem__)[-2:]
    total = sum(ranks[name] for name in widest)
    message = (
        f"Too few rows: the blocks {listing(widest)} have the rank {total} together, but there are "
        f"only {data.df:.0f} df, so they would agree perfectly whatever the data."
    )
    if total > data.df and (len(ranks) == 2 or ranks[widest[1]] >= data.df):
        raise CPCAError(f"{message} Pass ridge='cv', or use pls_path() or fewer variables.")
    return [message] if total > data.df else []


class GCCAModel(BlockModel):
    """What `gcca()` returns."""

    def __init__(self, blocks: Blocks, designs: list[Array | None], ridge: Any) -> None:
        super().__init__(blocks)
        self._penalties = Penalties.of(ridge, blocks, designs)
        self._designs = designs

    def fit(self, n: int | None = None) -> GCCAResults:
        """Find the components that the blocks have in common.

        Args:
            n: How many components to fit. The default is two.

        Returns:
            The `GCCAResults`.

        Examples:
            >>> from cpca import datasets, gcca
            >>> model = gcca(["dfs + alt", "pho + nit", "oxy + bdo"], datasets.load("doubs"))
            >>> model.fit(2).rsquared.shape
            (3, 2)
        """
        return GCCAResults(self, self._designs, None if n is None else check_count("n", n))


@explaining_keywords
def gcca(
    blocks: Mapping[str, str | Sequence[str]] | Sequence[str],
    data: TableLike | None = None,
    *,
    weights: NameOrVector | None = None,
    freq_weights: NameOrVector | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
    ridge: PenaltiesLike | None = None,
) -> GCCAModel:
    """Build a K-set canonical correlation analysis: the components that all the blocks predict.

    Args:
        blocks: A dict or a list of blocks, each named as responses are. A categorical variable
            becomes its indicators. A block may be a formula, with conditions and constraints of
            its own: `"a1 + a2 + a3 ~ Condition(age) | equal(a1, a2)"`.
        data: A table or a path.
        weights: Row weights, by name or as a vector. They are rescaled to mean 1.
        freq_weights: How many times each row occurred.
        missing: `"drop"` or `"raise"`.
        context: Names for the blocks. The default is the caller's scope.
        subset: The rows to use: a boolean mask, a list of row labels, or a query such as
            `"age > 8"`. It gives the same answer as filtering the data first.
        ridge: For blocks of many or collinear variables, a penalty on their standardised weights:
            one number, one for each block as a list or a dict, or `"cv"`.

    Returns:
        A `GCCAModel`, checked and not yet fitted. Call its `fit()`.

    Examples:
        >>> from cpca import datasets, gcca
        >>> blocks = {"Course": "dfs + alt", "Water": "pho + nit", "Air": "oxy + bdo"}
        >>> gcca(blocks, datasets.load("doubs"), subset="dfs > 100").fit().nobs
        28

    References:
        Carroll (1968). Generalization of canonical correlation analysis to three or more sets of
            variables.
        Hwang and Takane (2002). Generalized constrained multiple correspondence analysis.
    """
    if isinstance(blocks, list | tuple):
        blocks = list(block_texts(dict(enumerate(blocks))).values())
        names = [split(text, "~")[0][1] for text in blocks]
        names = names if len(set(names)) == len(names) else list(blocks)
        if len(set(names)) < len(names):
            raise CPCAError("blocks lists the same block twice. To count it twice, pass a dict.")
        blocks = dict(zip(names, blocks, strict=True))
    texts = block_texts(blocks)
    scope = Scope.capture(" ".join(texts.values()), context, subset)
    sides = {
        name: split_formula(text if len(split(text, "~")) > 1 else _with_empty_design(text))
        for name, text in texts.items()
    }
    responses = {name: parsed.responses for name, parsed in sides.items()}
    conditions = {name: parsed.rows for name, parsed in sides.items()}
    rows = RowWeights(weights, freq_weights)
    named_blocks = read_named(responses, conditions, data, scope, missing, "gcca()", rows, subset)
    designs = []
    facts = dict(named_blocks.facts)
    for (name, axis), block in zip(named_blocks.axes.items(), named_blocks.blocks, strict=True):
        bar = sides[name].cols
        designs.append(constraint_design(bar, axis, scope, "A block's column design"))
        words = [some(axis.labels), design_text(block.conditions, None), bar or "none"]
        facts[f"{BLOCK_FACT}{len(designs)}"] = f"{name}: " + "; ".join(
            w for w in words if w != "none"
        )
    return GCCAModel(replace(named_blocks, facts=facts), designs, ridge)


def _with_empty_design(text: str) -> str:
    first, *others = (piece for _, piece in split(text, "|"))
    return " | ".join([f"{first} ~ 1", *others])
