"""Canonical correlation: the weighted sums of two blocks that correlate most."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from cpca.arguments import (
    Alignment,
    Axes,
    Context,
    DropOrRaise,
    Groups,
    MatrixLike,
    NameOrVector,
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
    warn,
)
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import split_formula
from cpca.inference.parametric.multivariate import criteria
from cpca.inference.permutation.between_blocks import BlockTest
from cpca.inference.permutation.statistics.block_association import (
    first_value,
    squares,
)
from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement
from cpca.methods.multiblock.block_bootstrap import Replicate, check_enough, cosines_with
from cpca.methods.multiblock.block_penalties import Penalties
from cpca.methods.multiblock.block_results import (
    TwoBlockModel,
    warn_if_fewer,
)
from cpca.methods.multiblock.blocks import Blocks, RowBlocks
from cpca.methods.multiblock.cancorr_algorithm import cross_loadings, solve_cancorr, variance_shares
from cpca.methods.multiblock.component_pairs import ComponentPairs
from cpca.methods.multiblock.covariance_roots import (
    is_covariance,
    two_from_covariance,
)
from cpca.methods.multiblock.penalised_results import PenalisedResults
from cpca.methods.multiblock.penalised_tests import rescaled
from cpca.methods.multiblock.pls_inference import component_outcomes
from cpca.methods.multiblock.several_tests import tests_progress
from cpca.methods.multiblock.spaces import (
    aliasing_notes,
    as_spans,
    constraint_design,
    principal_angles,
)
from cpca.methods.multiblock.spellings import OF_CANCORR
from cpca.methods.multiblock.summary_layout import Layout, LoadingTable, MainTable
from cpca.methods.multiblock.two_blocks import read_blocks
from cpca.report.caveats import PRECISIONS
from cpca.report.keywords import explaining_keywords
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.colours import BLUE, RED
from cpca.report.plots.layers import Layer
from cpca.report.plots.maps import draw_map
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.summary import SummaryOptions
from cpca.results.bootstrap import Bootstrap
from cpca.results.inference_tables import (
    CRITERIA,
    block_tests_table,
    component_tests_table,
    criteria_table,
)
from cpca.results.labels import component_labels


class CanCorrResults(ComponentPairs["CanCorrModel"], PenalisedResults["CanCorrModel"]):
    """A fitted canonical correlation analysis.

    The scores are the canonical variates, of unit variance, and the loadings are the variables'
    correlations with their own block's variates.
    """

    _spellings = OF_CANCORR

    def __init__(self, model: CanCorrModel, designs: list[Array | None], n: int | None) -> None:
        blocks = model._blocks
        data = blocks.standardised(scale=False)
        self._designs = designs
        self._penalties = model._penalties
        spaces = self._spaces(data)
        if n is None and self._penalties is not None:
            n = min(5, *(max(space.rank, 1) for space in spaces))
        self._solution, self._all = solve_cancorr(data, spaces, n)
        self._ranks = (spaces[0].rank, spaces[1].rank)
        super().__init__(model, data, False, component_labels(len(self._all[:n]), "CV"))
        self._notes = aliasing_notes(spaces, blocks.labels)
        warn_if_fewer(len(self._all), n)
        for note in self._notes:
            warn(note)

    @property
    def correlations(self) -> pd.Series:
        """The canonical correlations. Under `ridge=` they are shrunk, and below the scores' own."""
        return pd.Series(self._all[: len(self._names)], self._names, name="correlations", copy=True)

    @property
    def redundancy(self) -> pd.DataFrame:
        """The share of each block's standardised variance that the other's variate explains.

        Returns:
            A line for each pair of variates, with the columns `x` and `y`.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> res = cancorr("pho + nit ~ dfs + alt", datasets.load("doubs")).fit()
            >>> res.redundancy.shape
            (2, 2)
        """
        shares = variance_shares(self._data, *cross_loadings(self._data, self._solution))
        return pd.DataFrame(shares, self._names)

    @property
    def yanai(self) -> float:
        """Yanai's generalised coefficient of determination: tr(P_x P_y) / √(rank x · rank y)."""
        return float(self._all @ self._all / np.sqrt(np.prod(self._ranks)))

    def wilks_test(self) -> pd.DataFrame:
        """Test how many canonical correlations are real.

        Each line tests, by Wilks' lambda and Rao's F, that its correlation and all later ones are
        zero. Stop at the first that is not significant.

        Returns:
            A line for each pair of variates, with the criterion's `value`, and its approximate `F`
            on `df_num` and `df_denom`, with `PR(>F)`.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> river = datasets.load("doubs")
            >>> res = cancorr("pho + nit ~ dfs + alt", river).fit()
            >>> table = res.wilks_test()
        """
        q, p = self._ranks
        roots = self._roots
        lines = [
            criteria(roots[k:], p - k, q - k, self._df - q)["Wilks"]
            for k in range(len(self._names))
        ]
        return pd.DataFrame(lines, self._names, CRITERIA)

    def mv_test(self) -> pd.DataFrame:
        """Test whether the two blocks are related at all.

        Returns:
            A line each for Wilks, Pillai, Lawley–Hotelling and Roy, with the criterion's `value`,
            and its approximate `F` on `df_num` and `df_denom`, with `PR(>F)`. Roy's p is a lower
            bound.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> river = datasets.load("doubs")
            >>> res = cancorr("pho + nit ~ dfs + alt", river).fit()
            >>> table = res.mv_test()
        """
        return criteria_table(
            self._roots, self._ranks[1], self._ranks[0], self._df - self._ranks[0]
        )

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
        """Test each `"component"` by its correlation, or the `"model"` by Pillai's trace.

        A later pair is tested on what the earlier ones leave of each block.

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
            >>> from cpca import cancorr, datasets
            >>> river = datasets.load("doubs")
            >>> res = cancorr("pho + nit ~ dfs + alt", river).fit()
            >>> table = res.permutation_test(permutations=99, seed=1)
        """
        check_choice("by", by, ("model", "component"))
        test = self._test(permutations, strata, clusters, series, equal_var, seed)
        if self._penalties is not None:
            return self._penalised_tests(test, by)
        outcomes = {}
        blocks = as_spans(test, self._data, self._designs)
        if by == "model":
            return block_tests_table({"Model": test.run(blocks, squares)}, by)
        _, *axes = principal_angles(blocks[0].values, blocks[1].values)
        with tests_progress(len(self._names)) as advance:
            for k, name in enumerate(self._names):
                left = [
                    block._replace(values=block.values @ complement(block_axes[:, :k]))
                    for block, block_axes in zip(blocks, axes, strict=True)
                ]
                outcomes[name] = test.run(left, first_value)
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
            A `Bootstrap` of both blocks' weights and loadings. Its `ss` are the squared
            correlations.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> river = datasets.load("doubs")
            >>> res = cancorr("pho + nit ~ dfs + alt", river).fit()
            >>> errors = res.bootstrap(50, seed=1)["x_loadings"].se
        """
        count = len(self._names)
        whole = self._data
        further = solve_cancorr(whole, self._spaces(whole), count + 1)[0]
        axes = np.vstack([further.x_scores, further.y_scores]) / np.sqrt(2 * whole.divisor)

        def refit(counts: Array) -> Replicate:
            data = self._sample(counts)
            again, correlations = solve_cancorr(data, self._spaces(data), count)
            check_enough(len(correlations), count)
            variates = np.vstack([whole.x @ again.x_weights, whole.y @ again.y_weights])
            return Replicate(
                again.tables(), correlations[:count] ** 2, cosines_with(axes, variates)
            )

        fragile = ("x_weights", "y_weights")
        return self._bootstrap(refit, samples, seed, (strata, clusters), align, fragile)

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
            kind: The `"map"` of both blocks' correlations with the first x variates; one
                component's `"loadings"` as bars; or the curves of `"ridge"`.
            labels: How many of each block's variables to name, a list of them, or a mapping to new
                names.
            component: For the bars, which one, counted from 1.
            bootstrap: The result of `bootstrap()`, which gives the bars their intervals.
            ax: The Axes to draw on.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> ax = cancorr("pho + nit ~ dfs + alt", datasets.load("doubs")).fit().plot()
        """
        check_choice("kind", kind, ("map", "loadings", "ridge"))
        canvas = Canvas(ax, palette, title, legend, labels)
        if kind == "ridge":
            return self._ridge_plot(canvas)
        if kind == "loadings":
            name = self._component(component)
            return self._bars("loadings", f"Loading on {name}", name, bootstrap, canvas)
        if bootstrap is not None or component != 1:
            warn("component= and bootstrap= have no effect on the map. Use kind='loadings'.")
        across = self._frame(cross_loadings(self._data, self._solution)[1], self._blocks.labels[1])
        layers = [
            Layer("x", self.x_loadings.iloc[:, :2], BLUE, None, canvas.count),
            Layer("y", across.iloc[:, :2], RED, None, canvas.count),
        ]
        shares = zip(self._names[:2], self._all, self.redundancy["y"], strict=False)
        titles = [f"{name} (r = {r:.2f}; {100 * share:.1f}% of y)" for name, r, share in shares]
        return draw_map(canvas, layers, titles)

    def _penalised_tests(self, test: BlockTest, by: str) -> pd.DataFrame:
        if by == "model":
            return block_tests_table({"Model": self._penalised_overall(test, squares)}, by)
        is_wide = sum(self._ranks) >= self._data.df / 2
        outcomes = component_outcomes(self._shrunk(test), "svd", self._names, is_wide)
        outcomes = {name: rescaled(one, self.correlations[name]) for name, one in outcomes.items()}
        return component_tests_table(self._allowing_for_choice(outcomes, test, squares))

    @property
    def _roots(self) -> Array:
        return np.asarray(self._all**2 / np.maximum(1 - self._all**2, 1e-16))

    @property
    def _untested(self) -> str:
        """Why there are no parametric tests, if there are none."""
        if self._blocks.nobs is None:
            return "The tests need the sample size: pass nobs=."
        if self._penalties is not None:
            return "Shrunk correlations have no F test. Use permutation_test()."
        if isinstance(self._blocks, RowBlocks) and self._blocks.errors:
            return "With Error() the rows are not independent. Use permutation_test()."
        return ""

    @property
    def _df(self) -> int:
        if self._untested:
            raise CPCAError(self._untested)
        return int(self._data.df)

    def _correlation_table(self) -> MainTable:
        table = self.correlations.to_frame("r")
        if self._penalties is not None:
            meaning = (
                "r is a pair's correlation, shrunk by the penalty. It still flatters the fit: "
                "ridge_path has the correlation in rows that were held out."
            )
            return MainTable("Correlations", table, [meaning, self._untested])
        if self._untested:
            return MainTable("Correlations", table, ["r is a pair's correlation.", self._untested])
        table = table.join(self.wilks_test().rename(columns={"value": "Wilks"}))
        notes = [
            "r is a pair's correlation. Wilks' lambda and its F (Rao's approximation) test that "
            "this r and all later ones are 0."
        ]
        if isinstance(self._blocks, RowBlocks) and np.ptp(self._blocks.weights):
            notes.append(PRECISIONS)
        return MainTable("Correlations and sequential tests", table, notes)

    def _details(self) -> dict[str, pd.DataFrame]:
        main = self._correlation_table()
        return {
            main.title: main.frame,
            "Redundancy": self.redundancy,
            "Loadings of y": self.y_loadings,
            "Loadings of x": self.x_loadings,
            "Weights of y": self.y_weights,
            "Weights of x": self.x_weights,
            "Tests of no association": pd.DataFrame() if self._untested else self.mv_test(),
        }

    def _layout(self, options: SummaryOptions) -> Layout:
        facts = self._blocks.facts | self._ridge_fact
        for side, design, rank in zip("xy", self._designs, self._ranks, strict=True):
            if design is not None:
                facts[f"{side} weights"] = f"constrained to {counted(rank, 'dimension')}"
        facts["Fitted"] = (
            f"{counted(len(self._names), 'pair')} of canonical variates (CV): the weighted sums "
            "of x and of y that correlate most"
        )
        facts["Yanai's GCD"] = f"{self.yanai:.4f} (the overlap of the two blocks, from 0 to 1)"
        within = variance_shares(self._data, self._solution.x_loadings, self._solution.y_loadings)
        shares = {"% own": pd.DataFrame(within, self._names).T, "% other": self.redundancy.T}
        return Layout(
            "Canonical correlation analysis",
            facts,
            self._with_permutations(self._correlation_table(), options, "each r"),
            LoadingTable("loadings", {"y": self.y_loadings, "x": self.x_loadings}, shares),
            self._details,
            caveats=[*self._blocks.notes, *self._notes],
            legend=[
                "A loading is a variable's correlation with its own block's variate. That variate "
                "explains '% own' of the block's standardised variance, and the other block's "
                "variate explains '% other' (the redundancy)."
            ],
        )

    def _tables(self) -> dict[str, Any]:
        tests = (
            {} if self._untested else {"wilks_test": self.wilks_test(), "mv_test": self.mv_test()}
        )
        return self._named("correlations", "redundancy") | tests | super()._tables()


class CanCorrModel(TwoBlockModel):
    """What `cancorr()` returns."""

    def __init__(
        self, blocks: Blocks, formula: str, designs: list[Array | None], ridge: Any
    ) -> None:
        super().__init__(blocks, formula)
        self._penalties = Penalties.of(ridge, blocks, designs)
        self._designs = designs

    def fit(self, n: int | None = None) -> CanCorrResults:
        """Find the pairs of canonical variates.

        Args:
            n: How many pairs to keep. The default is all of them, or under `ridge=` at most five.

        Returns:
            The `CanCorrResults`.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> model = cancorr("pho + nit ~ dfs + alt", datasets.load("doubs"))
            >>> model.fit(1).x_scores.shape
            (30, 1)
        """
        return CanCorrResults(self, self._designs, None if n is None else check_count("n", n))


@explaining_keywords
def cancorr(
    formula: str,
    data: TableLike | None = None,
    *,
    x_design: str | MatrixLike | None = None,
    y_design: str | MatrixLike | None = None,
    weights: NameOrVector | None = None,
    freq_weights: NameOrVector | None = None,
    cov: TableLike | None = None,
    nobs: int | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
    ridge: PenaltiesLike | None = None,
) -> CanCorrModel:
    """Build a canonical correlation analysis.

    `Condition()` makes it partial, and a categorical side makes it a discriminant analysis.

    Args:
        formula: `"y1 + y2 ~ x1 + x2"`. A column design after a bar is `y_design`.
        data: A table or a path.
        x_design: Linear constraints on the x weights: a matrix whose columns span them, or text
            such as `"equal(x1, x2)"` or `"null(R)"`.
        y_design: The same for the y weights.
        weights: Row weights, by name or as a vector. They are rescaled to mean 1.
        freq_weights: How many times each row occurred.
        cov: In place of `data`, a labelled covariance matrix.
        nobs: With `cov`, the sample size.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, a list of row labels, or a query such as
            `"age > 8"`. It gives the same answer as filtering the data first.
        ridge: For blocks of many or collinear variables, a penalty on their standardised weights:
            one number, one for each block as in `{"x": 10, "y": 0}`, or `"cv"`.

    Returns:
        A `CanCorrModel`, checked and not yet fitted. Call its `fit()`.

    Examples:
        >>> from cpca import cancorr, datasets
        >>> river = datasets.load("doubs")
        >>> cancorr("pho + nit ~ dfs + alt", river, subset="dfs > 100").fit().nobs
        28

    References:
        Hotelling (1936). Relations between two sets of variates. Biometrika 28, 321-377.
        Takane and Hunter (2001). Constrained principal component analysis: a comprehensive theory.
    """
    texts = " ".join(text for text in (formula, x_design, y_design) if isinstance(text, str))
    scope = Scope.capture(texts, context, subset)
    blocks: Blocks
    if is_covariance(
        cov, nobs, missing, subset, data=data, weights=weights, freq_weights=freq_weights
    ):
        blocks = two_from_covariance(formula, cov, nobs, scope, bar=y_design is None)
    else:
        rows = RowWeights(weights, freq_weights)
        blocks = read_blocks(
            formula,
            data,
            scope,
            missing,
            "cancorr()",
            rows,
            subset,
            bar=y_design is None,
            errors=True,
        )
    y_design = split_formula(formula).cols if y_design is None else y_design
    designs = [
        constraint_design(x_design, blocks.axes["x"], scope, "x_design"),
        constraint_design(y_design, blocks.axes["y"], scope, "y_design"),
    ]
    return CanCorrModel(blocks, formula, designs, ridge)
