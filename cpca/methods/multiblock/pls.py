"""Partial least squares for two blocks."""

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
    NameOrVector,
    NewData,
    PermutationsLike,
    PLSMethod,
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
    counted,
    warn,
)
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.weights import RowWeights
from cpca.linalg.arrays import Array, check_fits, squared_norm
from cpca.methods.multiblock import pls_inference
from cpca.methods.multiblock.block_results import (
    TwoBlockModel,
    warn_if_fewer,
)
from cpca.methods.multiblock.blocks import Blocks
from cpca.methods.multiblock.component_pairs import ComponentPairs
from cpca.methods.multiblock.covariance_roots import (
    is_covariance,
    two_from_covariance,
)
from cpca.methods.multiblock.pls_algorithm import PLSArrays, solve_pls
from cpca.methods.multiblock.pls_refits import Refits
from cpca.methods.multiblock.spellings import OF_PLS
from cpca.methods.multiblock.summary_layout import Layout, LoadingTable, MainTable
from cpca.methods.multiblock.two_blocks import read_blocks
from cpca.report.formats import percent
from cpca.report.keywords import explaining_keywords
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.layers import Layer
from cpca.report.plots.loadings import bars
from cpca.report.plots.maps import draw_map
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.plots.words import plain
from cpca.report.summary import SummaryOptions
from cpca.results.bootstrap import Bootstrap
from cpca.results.labels import component_labels

_METHODS = {"svd": "PLS-SVD", "w2a": "Wold's two-block mode A", "regression": "PLS regression"}


class PLSResults(ComponentPairs["PLSModel"]):
    """A fitted PLS model.

    The weights are the saliences, of unit length. The loadings are regression coefficients of
    the variables on their block's scores; in PLS regression, of both blocks on the x scores.
    """

    _solution: PLSArrays
    _spellings = OF_PLS

    def __init__(self, model: PLSModel, method: str, scale: Scaling, n: int) -> None:
        blocks = model._blocks
        data = blocks.standardised(scale)
        solution = solve_pls(data.x, data.y, method, n)
        if not len(solution.d):
            raise CPCAError("The two blocks have no covariance at all, so there are no components.")
        warn_if_fewer(len(solution.d), n)
        super().__init__(model, data, scale, component_labels(len(solution.d), "LV"))
        self._solution = solution
        self._method = method
        self._notes = blocks.constant_notes(data) if scale else []
        for note in self._notes:
            warn(note)

    @property
    def covariances(self) -> pd.Series:
        """The covariance of each pair of scores."""
        return pd.Series(self._solution.d / self._data.divisor, self._names, name="covariances")

    @property
    def correlations(self) -> pd.Series:
        """The correlation of each pair of scores."""
        solution = self._solution
        lengths = np.linalg.norm(solution.x_scores, axis=0) * np.linalg.norm(
            solution.y_scores, axis=0
        )
        return pd.Series(solution.d / lengths, self._names, name="correlations")

    @property
    def proportion(self) -> pd.Series:
        """Each squared covariance over the sum of all squared cross-covariances.

        Only for `method="svd"` do all the components' shares sum to 1.
        """
        return pd.Series(self._solution.d**2 / self._solution.total, self._names, name="proportion")

    @property
    def x_explained(self) -> pd.Series:
        """The share of the variance of x that each x score explains, beyond the earlier ones."""
        return pd.Series(self._explained(0), self._names, name="x_explained")

    @property
    def y_explained(self) -> pd.Series:
        """The same for y. Their sum is the R² of the regression on the x scores."""
        return pd.Series(self._explained(1), self._names, name="y_explained")

    @property
    def vip(self) -> pd.Series:
        """Each x variable's importance in the projection (Wold), over the components fitted.

        It is the root of the variable's squared weights, each counted by the `y_explained` of its
        component. The squares have a mean of 1, so a value over 1 is more than the average.
        """
        weights = self._solution.x_weights
        shares = self._explained(1)
        values = np.sqrt(len(weights) * weights**2 @ shares / shares.sum())
        return pd.Series(values, self._blocks.labels[0], name="vip")

    @property
    def params(self) -> pd.DataFrame:
        """Slopes of y on x through the x scores, in the data's units."""
        labels = self._blocks.labels
        check_fits(len(labels[0]) * len(labels[1]), "params", "Use predict().")
        x_rule, y_rule = self._data.rules
        rotations = self._solution.x_rotations / x_rule.spread[:, None]
        slopes = rotations @ (self._solution.regression(self._data.y) * y_rule.spread)
        return pd.DataFrame(slopes, *labels, copy=False)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """y as fitted from the conditions and the x scores."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """y less the fitted values."""
        return self._blocks.rows("resid").blocks[1].values - self.fittedvalues

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """Predict y from x, through the components.

        Args:
            new: A table with the x variables, and any conditions. The default is the rows that were
                fitted.

        Returns:
            A line for each row and a column for each y variable, in the data's units.

        Examples:
            >>> from cpca import datasets, pls
            >>> river = datasets.load("doubs")
            >>> res = pls("pho + nit ~ dfs + alt", river, method="regression").fit()
            >>> table = res.predict(river.head())
        """
        blocks = self._blocks.rows("A prediction")
        data = self._data
        scores = self._scores(new, "x", "")
        basis = data.sides[1].vectors
        if new is not None:
            basis = blocks.basis(data, 1, NewRows(blocks.study, new))
        values = data.rules[1].restore(scores.to_numpy() @ self._solution.regression(data.y), basis)
        return pd.DataFrame(values, scores.index, blocks.labels[1])

    def leave_one_out(self, component: int = 1) -> pd.DataFrame:
        """The saliences with each variable left out in turn, as a check of the model.

        If one latent variable accounts for each block, the saliences keep their order.

        Args:
            component: Which one, counted from 1.

        Returns:
            A line for each variable that is left out, after one for none, and a column for each
            variable.

        Examples:
            >>> from cpca import datasets, pls
            >>> river = datasets.load("doubs")
            >>> res = pls("pho + nit ~ dfs + alt", river).fit()
            >>> table = res.leave_one_out()
        """
        self._component(component)
        table = pls_inference.leave_one_out(self._data, self._method, self._solution, component)
        columns = [
            (side, label_text(x))
            for side, labels in zip("xy", self._blocks.labels, strict=True)
            for x in labels
        ]
        index = pd.Index(["(none)", *(label for _, label in columns)], name="left out")
        return pd.DataFrame(table, index, pd.MultiIndex.from_tuples(columns))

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
        """Test each `"component"` by its covariance, or the `"model"` by the norm of X'Y.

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
            >>> from cpca import pls, datasets
            >>> river = datasets.load("doubs")
            >>> res = pls("pho + nit ~ dfs + alt", river).fit()
            >>> table = res.permutation_test(permutations=99, seed=1)
        """
        test = self._test(permutations, strata, clusters, series, equal_var, seed)
        return pls_inference.permutation_test(test, self._data, self._method, self._names, by)

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        align: Alignment | None = None,
    ) -> Bootstrap:
        """Draw the rows again with replacement, and refit, for standard errors and intervals.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: Groups of rows that each keep their size.
            clusters: Groups of rows, such as subjects, that are drawn whole.
            align: `"sign"` only reflects each sample's components to match these. `"procrustes"`
                also rotates them, and so describes them only as a set. That makes the saliences of
                a small block look certain even in noise, so the default is `"sign"`.

        Returns:
            A `Bootstrap` of both blocks' weights and loadings.

        Examples:
            >>> from cpca import datasets, pls
            >>> river = datasets.load("doubs")
            >>> res = pls("pho + nit ~ dfs + alt", river, method="regression").fit()
            >>> errors = res.bootstrap(50, seed=1).se
        """
        refits = Refits(self._blocks.rows("bootstrap()"), self._data, self._scale, self._method)
        refit = refits.replicator(len(self._names))
        return self._bootstrap(refit, samples, seed, (strata, clusters), align or "sign")

    def cross_validate(
        self,
        n: int | None = None,
        *,
        folds: int = 10,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """The error in predicting y for new rows, by the number of components.

        Args:
            n: The most components. The default is 10.
            folds: How many parts the rows are split into.
            strata: Groups, such as the classes, that are each spread evenly over the folds.
            clusters: Groups of rows that stay in one fold. The default is any `Error()` unit.
            seed: A number that makes the folds repeatable.

        Returns:
            A line for each number from 0, with the squared error `press`, its `se` over the folds,
            the cross-validated R² `q2`, and whether it is the `best`. Where y is a class,
            `error_rate` is the share of the rows whose largest prediction is another class.

        Examples:
            >>> from cpca import datasets, pls
            >>> res = pls("Management ~ species", datasets.load("dune"), method="regression").fit()
            >>> table = res.cross_validate(3, folds=5, seed=1)
        """
        n = 10 if n is None else check_count("n", n)
        blocks = self._blocks.rows("cross_validate()")
        sampling = self._sampling(strata, clusters, "")
        return pls_inference.cross_validate(
            blocks, self._data, self._scale, self._method, n, folds, sampling, seed
        )

    def plot(
        self,
        kind: Literal["saliences", "leave_one_out", "scores", "vip"] = "saliences",
        *,
        component: int = 1,
        bootstrap: Bootstrap | None = None,
        ax: Axes | None = None,
        color: NameOrVector | None = None,
        marker: NameOrVector | None = None,
        labels: Labels | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the weights of a component, the scores of the rows, or the variables' importance.

        Args:
            kind: A component's `"saliences"` or its `"leave_one_out"` check; the x `"scores"` of a
                component and the next; or the largest `"vip"`.
            component: Which one, counted from 1.
            bootstrap: The result of `bootstrap()`, which gives the saliences their intervals.
            ax: The Axes to draw on.
            color: A column name or a vector that colours the scores. The default is y, if that is
                a class.
            marker: A second factor, which sets the markers of the scores.
            labels: How many bars to show, a list of the bars or rows to name, or a mapping to
                new names.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import datasets, pls
            >>> res = pls("Management ~ species", datasets.load("dune"), method="regression").fit()
            >>> ax = res.plot("scores")
        """
        check_choice("kind", kind, ("saliences", "leave_one_out", "scores", "vip"))
        name = self._component(component)
        canvas = Canvas(ax, palette, title, legend, labels)
        if (color is not None or marker is not None) and kind != "scores":
            warn(f"color= and marker= have no effect on the {kind} plot.")
        if bootstrap is not None and kind != "saliences":
            warn(f"bootstrap= has no effect on the {kind} plot.")
        if kind == "scores":
            return self._score_map(canvas, component, color, marker)
        if kind == "vip":
            largest = self.vip.sort_values(ascending=False).to_frame("value")
            return bars(canvas, {"x": largest}, "Importance in the projection (VIP)", line=1)
        axis = f"Salience on {name} ({100 * self.proportion[name]:.1f}%)"
        if kind == "leave_one_out":
            titles = ("Variable left out", axis, "Variable")
            return charts.profiles(canvas, self.leave_one_out(component), titles)
        return self._bars("weights", axis, name, bootstrap, canvas)

    def _explained(self, block: int) -> Array:
        """In this basis each score keeps only what the earlier ones lack, so the shares add up."""
        basis = np.linalg.qr(self._solution.x_scores)[0]
        values = self._data.values[block]
        return np.asarray(np.sum((basis.T @ values) ** 2, axis=1) / squared_norm(values))

    def _score_map(self, canvas: Canvas, first: int, color: Any, marker: Any) -> Any:
        blocks = self._blocks.rows("The plot of the scores")
        names = list(self._names[first - 1 : first + 1])
        classes = pls_inference.classes_of(blocks)
        groups = None
        if color is not None:
            groups = pd.Series(blocks.study.variable(color, "color")).infer_objects()
        elif classes is not None:
            labels = blocks.labels[1]
            if len(labels) == 1:
                groups = pd.Series(classes, name=labels[0])
            else:
                levels = [plain(label) for label in labels]
                groups = pd.Series(pd.Categorical.from_codes(classes, levels), name="Class")
        shapes = None if marker is None else pd.Series(blocks.study.variable(marker, "marker"))
        layer = Layer("Rows", self.x_scores[names], groups=groups, shapes=shapes)
        shares = zip(names, self.x_explained[names], self.y_explained[names], strict=True)
        titles = [f"{name} ({100 * x:.1f}% of x, {100 * y:.1f}% of y)" for name, x, y in shares]
        return draw_map(canvas, [layer], titles)

    def _overview(self) -> pd.DataFrame:
        return pd.DataFrame(self._named("covariances", "correlations", "proportion"))

    def _variance_table(self) -> pd.DataFrame:
        return pd.DataFrame(self._named("x_explained", "y_explained"))

    def _component_table(self) -> MainTable:
        table = pd.DataFrame(self._named("covariances", "correlations"))
        notes = [
            "covariances and correlations are those of a pair's x and y scores. '% of x' and '% "
            "of y' are the variance that its x score explains, beyond the earlier x scores."
        ]
        if self._method == "svd":  # under the other deflations, the shares can pass 100% in all
            table["% of cov"] = self.proportion.map(percent)
            notes.append("'% of cov' is its share of the squared covariances between x and y.")
        for block, side in enumerate("xy"):
            table[f"% of {side}"] = [percent(share) for share in self._explained(block)]
        return MainTable("Pairs of components", table, notes)

    def _details(self) -> dict[str, pd.DataFrame]:
        return {
            "Components": self._overview(),
            "Saliences of y": self.y_weights,
            "Saliences of x": self.x_weights,
            "Loadings of y": self.y_loadings,
            "Loadings of x": self.x_loadings,
            "Importance in the projection": self.vip.to_frame(),
        }

    def _layout(self, options: SummaryOptions) -> Layout:
        fitted = (
            f"{counted(len(self._names), 'pair')} of latent variables (LV): the weighted sums of "
            "x and of y that covary most"
        )
        return Layout(
            f"Partial least squares: {_METHODS[self._method]}",
            self._blocks.facts | self._scaling | {"Fitted": fitted},
            self._with_permutations(self._component_table(), options, "each covariance"),
            LoadingTable("weights", {"y": self.y_weights, "x": self.x_weights}),
            self._details,
            caveats=[*self._blocks.notes, *self._notes],
            legend=["The weights (saliences) form the scores. In a block, their squares sum to 1."],
            full_legend=[
                "Under Components, % is a squared covariance over the sum of all those between x "
                "and y. Only for method='svd' do these add up to 100.",
                "A loading is a variable's slope on its block's scores; in PLS regression, on the "
                "x scores.",
            ],
        )

    def _tables(self) -> dict[str, Any]:
        more = {"explained": self._variance_table(), "vip": self.vip}
        return {"components": self._overview()} | super()._tables() | more


class PLSModel(TwoBlockModel):
    """What `pls()` returns."""

    def __init__(self, blocks: Blocks, formula: str, method: str, scale: Scaling) -> None:
        super().__init__(blocks, formula)
        self._method = method
        self._scale = scale

    def fit(self, n: int | None = None) -> PLSResults:
        """Find the pairs of components.

        Args:
            n: How many pairs to fit. The default is two, or one if a block has no more.

        Returns:
            The `PLSResults`.

        Examples:
            >>> from cpca import datasets, pls
            >>> model = pls("fish ~ dfs + alt + slo", datasets.load("doubs"), scale=True)
            >>> model.fit(2).x_weights.shape
            (3, 2)
        """
        if n is None:
            x_width, y_width = map(len, self._blocks.labels)
            n = min(2, x_width) if self._method == "regression" else min(2, x_width, y_width)
        return PLSResults(self, self._method, self._scale, check_count("n", n))


@explaining_keywords
def pls(
    formula: str,
    data: TableLike | None = None,
    *,
    method: PLSMethod = "svd",
    scale: Scaling = False,
    weights: NameOrVector | None = None,
    freq_weights: NameOrVector | None = None,
    cov: TableLike | None = None,
    nobs: int | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> PLSModel:
    """Build a two-block partial least squares model.

    Args:
        formula: `"Y ~ X"`. Either side may be a block, and `Condition()` is taken out of both.
            `Error(subject)` names the clusters of the tests and the resampling. A factor gets a
            column for every level, and a boolean is one column of 0 and 1.
        data: A table or a path.
        method: `"svd"`; `"w2a"`, Wold's two-block mode A; or `"regression"`, for PLS1 and PLS2.
        scale: True divides each variable by its standard deviation, and `"pareto"` by the square
            root of that. A constant variable stays at 0, with a warning.
        weights: Row weights, by name or as a vector. They are rescaled to mean 1.
        freq_weights: How many times each row occurred.
        cov: In place of `data`, a labelled covariance matrix.
        nobs: With `cov`, the sample size.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, a list of row labels, or a query such as
            `"age > 8"`. It gives the same answer as filtering the data first.

    Returns:
        A `PLSModel`, checked and not yet fitted. Call its `fit()`.

    Examples:
        >>> from cpca import datasets, pls
        >>> river = datasets.load("doubs")
        >>> pls("fish ~ dfs + alt", river, scale=True, subset="dfs > 100").fit().nobs
        28

    References:
        Wegelin (2001). Latent models for cross-covariance. Dissertation.
    """
    check_choice("method", method, tuple(_METHODS))
    scale = checked_scaling(scale)
    scope = Scope.capture(formula, context, subset)
    blocks: Blocks
    if is_covariance(
        cov, nobs, missing, subset, data=data, weights=weights, freq_weights=freq_weights
    ):
        blocks = two_from_covariance(formula, cov, nobs, scope)
    else:
        rows = RowWeights(weights, freq_weights)
        blocks = read_blocks(
            formula, data, scope, missing, "pls()", rows, subset, errors=True, numeric_booleans=True
        )
    return PLSModel(blocks, formula, method, scale)
