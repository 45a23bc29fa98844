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
    NewData,
    PermutationsLike,
    PLSMethod,
    Seed,
    Series,
    TableLike,
)
from cpca.errors import CPCAError, check_choice, check_count, counted, warn
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.labels import label_text
from cpca.inference.draws import Sampling
from cpca.inference.permutations import Exchange, Permutations
from cpca.inference.resampling_checks import tied_components
from cpca.linalg.arrays import Array, check_fits
from cpca.methods.multiblock import pls_inference
from cpca.methods.multiblock.component_pairs import ComponentPairs
from cpca.methods.multiblock.pls_algorithm import PLSArrays, solve_pls
from cpca.methods.multiblock.pls_permutation import permutation_test
from cpca.methods.multiblock.two_blocks import BlockModel, TwoBlocks, read_blocks
from cpca.report.plots import charts
from cpca.report.summary import Summary
from cpca.results.bootstrap import Bootstrap
from cpca.results.labels import component_labels, sampling_of

_METHODS = {"svd": "PLS-SVD", "w2a": "Wold's two-block mode A", "regression": "PLS regression"}


class PLSResults(ComponentPairs):
    """A fitted PLS model.

    The weights are the saliences, of unit length. The loadings are regression coefficients of
    the variables on their block's scores; in PLS regression, of both blocks on the x scores.
    """

    _solution: PLSArrays

    def __init__(self, blocks: TwoBlocks, method: str, scale: bool, n: int) -> None:
        data = blocks.standardised(scale)
        solution = solve_pls(data.x, data.y, method, n)
        if not len(solution.d):
            raise CPCAError("The two blocks have no covariance at all, so there are no components.")
        if len(solution.d) < n:
            warn(
                f"Asked for {n} components, but the blocks have "
                f"{counted(len(solution.d), 'component')}."
            )
        super().__init__(blocks, data, solution, component_labels(len(solution.d), "LV"))
        self._method, self._scale = method, scale

    @property
    def covariances(self) -> pd.Series:
        """The covariance of each pair of scores."""
        return pd.Series(self._solution.d / (self.nobs - 1), self._names, name="covariances")

    @property
    def correlations(self) -> pd.Series:
        """The correlation of each pair of scores."""
        return (self.covariances / self.x_scores.std() / self.y_scores.std()).rename("correlations")

    @property
    def proportion(self) -> pd.Series:
        """Each squared covariance over the sum of all squared cross-covariances.

        Only for `method="svd"` do all the components' shares sum to 1.
        """
        return pd.Series(self._solution.d**2 / self._solution.total, self._names, name="proportion")

    @property
    def params(self) -> pd.DataFrame:
        """Slopes of y on x through the x scores, in the data's units."""
        blocks, data = self._blocks, self._data
        check_fits(len(blocks.x_labels) * len(blocks.y_labels), "params", "Use predict().")
        slopes = self._solution.x_rotations @ self._solution.regression(data.y)
        return pd.DataFrame(
            slopes * data.y_rule.spread / data.x_rule.spread[:, None],
            blocks.x_labels,
            blocks.y_labels,
        )

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """y as fitted from the conditions and the x scores."""
        return self._predicted(
            self._blocks.study.rows.labels, self._data.side.vectors, self._solution.x_scores
        )

    @property
    def resid(self) -> pd.DataFrame:
        """y less the fitted values."""
        return self._blocks.y - self.fittedvalues

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """y for new rows."""
        return self.fittedvalues if new is None else self._predicted(*self._new_scores(new))

    def leave_one_out(self, component: int = 1) -> pd.DataFrame:
        """The saliences with each variable left out in turn. A new order marks misfit."""
        blocks = self._blocks
        table = pls_inference.leave_one_out(
            self._data, self._method, self._solution, self._checked(component)
        )
        columns = [
            (side, label_text(x))
            for side, labels in (("x", blocks.x_labels), ("y", blocks.y_labels))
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
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Test each `"component"` by its covariance, or the `"model"` by the norm of X'Y.

        `clusters` move whole; the default is the outermost `Error()` unit. The other arguments are
        as for `cpca()`.
        """
        draws, sampling = Permutations(permutations, seed), self._sampling(strata, clusters)
        exchange = Exchange(sampling.strata, self._blocks.study.times(series))
        return permutation_test(
            self._data, self._method, self._names, by, draws, exchange, sampling.clusters
        )

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        align: Alignment | None = None,
    ) -> Bootstrap:
        """Resample the rows, or whole `clusters`, and align each solution by its `"sign"`.

        `align="procrustes"` also rotates. It describes the components only as a set, and makes
        the saliences of a small block look certain even in noise.
        """
        arguments = self._blocks, self._scale, self._method, self._solution
        stacks, deficient, cosines = pls_inference.bootstrap(
            *arguments, samples, seed, self._sampling(strata, clusters), align or "sign"
        )
        tables, tied = self._named(*pls_inference.TABLES), tied_components(cosines)
        return Bootstrap(self, tables, stacks, self.covariances**2, deficient, tied=tied)

    def cross_validate(
        self,
        n: int | None = None,
        *,
        folds: int = 10,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """The error in predicting y from 0 to `n` components (by default, up to 10)."""
        n = 10 if n is None else check_count("n", n)
        return pls_inference.cross_validate(
            self._blocks,
            self._scale,
            self._method,
            n,
            folds,
            self._sampling(strata, clusters),
            seed,
        )

    def plot(
        self,
        kind: Literal["saliences", "leave_one_out"] = "saliences",
        *,
        component: int = 1,
        bootstrap: Bootstrap | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a component's `"saliences"` or `"leave_one_out"` check; return the Axes."""
        check_choice("kind", kind, ("saliences", "leave_one_out"))
        name = self._names[self._checked(component) - 1]
        title = f"Salience on {name} ({100 * self.proportion[name]:.1f}%)"
        if kind == "leave_one_out":
            return charts.profiles(self.leave_one_out(component), "Variable left out", title, ax)
        if bootstrap is not None and getattr(bootstrap, "_source", None) is not self:
            raise CPCAError("bootstrap= must be what bootstrap() of these same results returned.")
        tables = {side: getattr(self, f"{side}_weights")[name].to_frame("value") for side in "xy"}
        if bootstrap is not None:
            tables = {
                k: pd.concat([t, bootstrap[f"{k}_weights"]._intervals(0.05, [name])[name]], axis=1)
                for k, t in tables.items()
            }
        return charts.saliences(tables, title, ax)

    def _sampling(self, strata: Groups | None, clusters: Groups | None) -> Sampling:
        blocks = self._blocks
        return sampling_of(blocks.study, blocks.errors, np.ones(self.nobs), strata, clusters)

    def _checked(self, component: int) -> int:
        if check_count("component", component) > len(self._names):
            raise CPCAError(f"There is no component {component}: {len(self._names)} were fitted.")
        return component

    def _predicted(self, index: pd.Index, basis: Array, scores: Array) -> pd.DataFrame:
        values = self._data.y_rule.restore(scores @ self._solution.regression(self._data.y), basis)
        return pd.DataFrame(values, index, self._blocks.y_labels)

    def _overview(self) -> pd.DataFrame:
        return pd.DataFrame(self._named("covariances", "correlations", "proportion"))

    def _summary(self) -> Summary:
        sections = {
            "Components": self._overview(),
            "Saliences of y": self.y_weights.iloc[:, :5],
            "Saliences of x": self.x_weights.iloc[:, :5],
        }
        facts = self._blocks.facts() | {"Data": "centred" + ", scaled" * self._scale}
        notes = [*self._blocks.study.notes, "% is the share of the squared cross-covariance."]
        return Summary(_METHODS[self._method], facts, sections, notes)

    def _tables(self) -> dict[str, Any]:
        return {"components": self._overview()} | super()._tables()


class PLSModel(BlockModel):
    """What `pls()` returns."""

    def __init__(self, blocks: TwoBlocks, method: str, scale: bool) -> None:
        super().__init__(blocks)
        self._method, self._scale = method, scale

    def fit(self, n: int | None = None) -> PLSResults:
        """Fit `n` pairs of components. The default is two, or one if a block has no more."""
        blocks = self._blocks
        widths = [blocks.x.shape[1]] + [blocks.y.shape[1]] * (self._method != "regression")
        return PLSResults(
            blocks, self._method, self._scale, min(2, *widths) if n is None else check_count("n", n)
        )


def pls(
    formula: str,
    data: TableLike | None = None,
    *,
    method: PLSMethod = "svd",
    scale: bool = False,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
) -> PLSModel:
    """Build a two-block partial least squares model.

    Args:
        formula: `"Y ~ X"`. Either side may be a block, and `Condition()` is taken out of both.
            `Error(subject)` names the clusters of the tests and the resampling.
        data: A table or a path.
        method: `"svd"`; `"w2a"`, Wold's two-block mode A; or `"regression"`, for PLS1 and PLS2.
        scale: Whether to divide each variable by its standard deviation.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
    """
    check_choice("method", method, tuple(_METHODS))
    check_choice("scale", scale, (True, False))
    return PLSModel(
        read_blocks(formula, data, Scope.capture(formula, context), missing, "pls()", errors=True),
        method,
        scale,
    )
