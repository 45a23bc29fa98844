"""What users hold of a ridge fit. Each method delegates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from cpca.arguments import Axes, Groups, NewData, PermutationsLike, Seed, Series
from cpca.engine.ridge import FOLDS, Penalised
from cpca.errors import check_choice, check_count, counted, warn
from cpca.inference.permutation.between_blocks import BlockTest
from cpca.inference.permutation.outcome import Outcome
from cpca.inference.permutation.statistics.block_association import squares
from cpca.inference.resampling.cross_validation import fold_errors
from cpca.inference.side_data import shortened
from cpca.linalg.arrays import Array, ratio, squared_norm
from cpca.methods.multiblock.block_results import block_test
from cpca.methods.multiblock.penalised_tests import (
    at_neutral_penalties,
    not_below,
    rescaled,
    tested_block,
)
from cpca.methods.multiblock.pls_inference import component_outcomes
from cpca.methods.ridge.components import (
    RidgeComponents,
    RidgeGSVD,
    coefficient_table,
    prediction_table,
)
from cpca.methods.ridge.fit import RidgeFit, RidgeProblem
from cpca.report.describe import model_facts
from cpca.report.display import Reported
from cpca.report.loadings import largest_loadings
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import LegendPlace, Palette
from cpca.report.spellings import spelled
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.inference_tables import block_tests_table, component_tests_table, press_table
from cpca.results.labels import Labeller, component_labels, sampling_of
from cpca.results.partition_base import Unfitted

_MOST_COMPONENTS = 3  # in the summary
_MOST_TESTED = 5


class RidgeResults(Reported):
    """A fit whose coefficients are shrunk, so that there may be many or collinear predictors.

    Its parts do not add up, so it has no ANOVA table. Judge it by `rsquared_cv` and
    `permutation_test()`, and read its `components()`.
    """

    _model: Unfitted
    _spellings = spelled(
        {
            "anova part effect_table mv_test response_tests pairwise_test compare": (
                "A ridge fit does not split by term. Use permutation_test(), with the other terms "
                "in Condition()."
            ),
            "bse tvalues pvalues conf_int cov_params": (
                "Shrunk coefficients have no standard errors. Use components().bootstrap()."
            ),
            "rsquared_adj": "A ridge fit has rsquared_cv in its place.",
            "alpha_ alpha lambda_": "The penalty is ridge.",
        }
    )

    def __init__(self, fit: RidgeFit) -> None:
        self._fit = fit

    @property
    def model(self) -> Unfitted:
        """The unfitted model that gave these results. It has the `formula`, and `fit()`."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows analysed, or the sum of `freq_weights`."""
        return self._fit.blocks.nobs

    @property
    def ridge(self) -> float:
        """The penalty, as given or chosen. It is scikit-learn's `alpha` after `StandardScaler`."""
        return self._fit.penalty

    @property
    def ridge_path(self) -> pd.DataFrame:
        """For 30 penalties, the fit's effective `df` and its leave-one-out `rsquared_loo`.

        `"cv"` takes the best of these. Under `Error()`, whole units are left out.
        """
        penalised = self._fit.smoother.penalised
        path = penalised.path()
        errors = self._fit.errors_along_path
        df = [penalised.shares(penalty).sum() for penalty in path]
        table = {"df": df, "rsquared_loo": (1 - ratio(errors[:-1], errors[-1])) * self._inside}
        return pd.DataFrame(table, pd.Index(path, name="ridge"))

    @property
    def df_model(self) -> float:
        """The effective number of predictors: the trace of the smoother."""
        return float(self._fit.smoother.penalised.shares(self.ridge).sum())

    @property
    def total_ss(self) -> float:
        """The total sum of squares."""
        return float(self._fit.base.total_ss)

    @property
    def rsquared(self) -> float:
        """The share of `total_ss` by which the predictors lower these same rows' residuals."""
        smoother = self._fit.smoother
        shares = smoother.penalised.shares(self.ridge)
        sizes = np.sum((smoother.penalised.u.T @ smoother.whitened(self._fit.y)) ** 2, axis=1)
        return float(ratio(shares * (2 - shares) @ sizes, self.total_ss))

    @property
    def rsquared_cv(self) -> float:
        """The share by which the predictors lower the error in new rows, beyond any conditions.

        It comes from ten folds, which are dealt without a seed. Under `"cv"` each fold chooses its
        own penalty, so the choice does not flatter it. What lies outside a column design counts as
        error, as it does in `rsquared`.
        """
        return self._fit.rsquared_cv * self._inside

    @cached_property
    def _outside(self) -> Array:
        """What the column design leaves of the responses, whitened as the fit's `y` is."""
        fit = self._fit
        if not fit.base.cols.model:
            return np.zeros((len(fit.y), 0))
        cols = fit.base.cols
        left = cols.project(cols.residual, fit.free_responses.T)
        return shortened(cols.metric.whiten(left).T)

    @cached_property
    def _free_ss(self) -> float:
        """Of the responses, beyond the means and the conditions."""
        whitened = self._fit.smoother.whitened
        return squared_norm(whitened(self._fit.y)) + squared_norm(whitened(self._outside))

    @property
    def _inside(self) -> float:
        return float(ratio(squared_norm(self._fit.smoother.whitened(self._fit.y)), self._free_ss))

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, for predictors in their own units. Every level of a factor has one.

        With `scale=`, they are in the units of the scaled responses.
        """
        fit = self._fit
        return coefficient_table(fit, fit.rule(fit.all_slopes, of_responses=True).coefficients())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """What the fit predicts for its own rows."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less `fittedvalues`."""
        return self._fit.base.problem.Z.toarray() - self.predict()

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """The responses that the fit predicts.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted.

        Returns:
            A line for each row and a column for each response, in the data's units.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), ridge="cv").fit()
            >>> table = res.predict({"alt": [300], "slo": [2], "oxy": [90]})
        """
        return prediction_table(self._fit.rule(self._fit.all_slopes, of_responses=True), new)

    def components(self, n: int | None = None) -> RidgeComponents:
        """The principal components of the fit, which also give the fit of that rank.

        Args:
            n: How many. The default is all.

        Returns:
            `RidgeComponents`, with `loadings`, `scores`, `g_loadings`, `predict()` and `plot()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), ridge="cv").fit()
            >>> res.components(2).g_loadings.shape
            (3, 2)
        """
        gsvd = RidgeGSVD(self._fit, None if n is None else check_count("n", n))
        if n is not None and len(gsvd.d) < n:
            warn(f"Asked for {n} components, but the fit has {counted(len(gsvd.d), 'component')}.")
        return self._components(gsvd)

    def cross_validate(
        self,
        n: int | None = None,
        *,
        folds: int = FOLDS,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """The error in predicting new rows at each rank. Under `"cv"`, each fold chooses a penalty.

        Args:
            n: The highest rank. The default is 10, or as many as the fit has.
            folds: How many parts the rows are split into.
            strata: Groups that are each spread evenly over the folds.
            clusters: Groups of rows that stay in one fold. The default is any `Error()` unit.
            seed: A number that makes the folds repeatable.

        Returns:
            A line for each rank from 0, with the squared error `press`, its `se` over the folds,
            the cross-validated R² `q2`, and whether it is the `best`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), ridge="cv").fit()
            >>> table = res.cross_validate(seed=1)
        """
        fit = self._fit
        blocks = fit.blocks
        sampling = sampling_of(blocks.study, blocks.errors, blocks.counts, strata, clusters)
        cols = fit.base.cols
        most = min(len(fit.smoother.penalised.squares), cols.df(cols.default))
        ranks = min(10 if n is None else check_count("n", n), most)
        rows = replace(fit.rows, clusters=sampling.clusters)

        def errors(train: Array, test: Array) -> Array:
            inside = rows.held_out_errors(fit.y, train, test, fit.asked.penalty, ranks)
            if not self._outside.size:
                return inside
            return np.asarray(inside + rows.held_out_errors(self._outside, train, test, 1, None)[0])

        return press_table(fold_errors(errors, sampling, folds, seed))

    def permutation_test(
        self,
        by: Literal["model", "component"] = "model",
        *,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Test whether the predictors explain anything, beyond any conditions.

        Under `"cv"` the test tries a light, a middling and a heavy penalty, and allows for that. So
        it owes nothing to the one that was chosen.

        Args:
            by: `"model"`, or `"component"` for a test of each of the first five.
            permutations: How many, or a matrix with one permutation in each row.
            strata: Groups within which the permutation stays.
            clusters: Groups whose rows stay together. The default is the outermost `Error()` unit.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False flips the signs of the rows, in place of reordering them. That allows
                for a spread that depends on the predictors.
            seed: A number that makes the draws repeatable.

        Returns:
            A line for each test. Its `statistic` is the sum of squares of the components. `PR(>F)`
            comes from the `scheme`, and `min_p` is the least p that could have been reached.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), ridge="cv").fit()
            >>> table = res.permutation_test(permutations=99, seed=1)
        """
        check_choice("by", by, ("model", "component"))
        fit = self._fit
        blocks = fit.short_blocks()
        data = blocks.standardised(scale=False)
        test = block_test(blocks, data, permutations, strata, clusters, series, equal_var, seed)
        x, y = test.blocks
        penalised = Penalised(x.values)

        def at(penalty: float) -> BlockTest:
            return replace(test, blocks=[tested_block(x, penalised, penalty), y])

        def overall(penalties: Sequence[float]) -> Outcome:
            return test.run(at(penalties[0]).blocks, squares)

        shown = squared_norm(penalised.vectors(self.ridge).T @ y.values)
        is_chosen = fit.asked.penalty is None
        if by == "model" and not is_chosen:
            return block_tests_table({"Model": rescaled(overall([self.ridge]), shown)}, by)
        if by == "model":
            return block_tests_table(
                {"Model": at_neutral_penalties(overall, [penalised], shown)}, by
            )
        d = RidgeGSVD(fit, _MOST_TESTED).d
        # Unless the rows are many, the earlier components leave the blocks related by chance.
        is_wide = x.values.shape[1] + y.values.shape[1] >= data.df / 2
        tests = component_outcomes(at(self.ridge), "svd", component_labels(len(d)), is_wide)
        outcomes = {k: rescaled(one, s**2, 2) for (k, one), s in zip(tests.items(), d, strict=True)}
        if is_chosen:
            outcomes = not_below(outcomes, at_neutral_penalties(overall, [penalised], shown))
        return component_tests_table(outcomes)

    def plot(
        self,
        kind: Literal["ridge"] = "ridge",
        *,
        ax: Axes | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the cross-validation curve of `ridge_path`, with the penalty that was used.

        Args:
            kind: `"ridge"`. For a biplot, use `components(2).plot()`.
            ax: The Axes to draw on.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), ridge="cv").fit()
            >>> ax = res.plot()
        """
        check_choice("kind", kind, ("ridge",))
        curve = {"": self.ridge_path["rsquared_loo"]}
        canvas = Canvas(ax, palette, title, legend)
        return charts.ridge_curves(canvas, curve, [self.ridge], "Leave-one-out R²")

    def _components(self, gsvd: RidgeGSVD) -> RidgeComponents:
        return RidgeComponents(Labeller(self._fit.blocks.study, gsvd.analysis), gsvd, "Ridge fit")

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        fit = self._fit
        facts = ridge_facts(fit.asked)
        chosen = ", chosen by cross-validation" if fit.asked.penalty is None else ""
        facts["Ridge"] = f"{self.ridge:.4g}{chosen}; {self.df_model:.3g} effective df"
        fitted = self.rsquared * ratio(self.total_ss, self._free_ss)
        has_conditions = fit.base.rows.conditions or fit.base.cols.conditions
        facts["Partial R-squared" if has_conditions else "R-squared"] = (
            f"{self.rsquared_cv:.3f} in new rows, by cross-validation; {fitted:.3f} in these"
        )
        notes = list(fit.blocks.study.notes)
        if options.permutations:
            test = self.permutation_test(permutations=options.permutations, seed=options.seed)
            facts["PR(perm)"] = f"{test['PR(>F)'].iloc[0]:.4f}, by {test['scheme'].iloc[0]}"
        else:
            notes.append("summary(permutations=999) tests whether the predictors explain anything.")
        notes.append("A ridge fit has no ANOVA table, since shrunk parts do not add up.")
        components = self._components(RidgeGSVD(fit, _MOST_COMPONENTS))
        sections = {}
        if len(components):
            shares = {n: getattr(components, n) for n in ("proportion", "proportion_of_part")}
            table = pd.DataFrame(shares)
            sections["Components"] = table.assign(
                **{"largest loadings": largest_loadings(components.loadings)}
            )
            leading = largest_loadings(components.g_loadings.fillna(0))
            sections["Predictors"] = leading.to_frame("largest correlations with the scores")
        if options.full:
            sections |= {"Penalties": self.ridge_path, "Coefficients": self.params}
        return Summary("Constrained PCA with a ridge penalty", facts, sections, notes)

    def _tables(self) -> dict[str, Any]:
        components = self._components(RidgeGSVD(self._fit, 10))
        return self._named("ridge_path", "params") | components._tables()


def ridge_facts(asked: RidgeProblem) -> dict[str, Any]:
    facts = {}
    blocks = asked.blocks.facts
    for name, fact in model_facts(asked.blocks.study, asked.problem).items():
        if name == "Row design":
            facts["Predictors"] = blocks["x"]
            facts |= {key: blocks[key] for key in ("Conditions", "Error units") if key in blocks}
        elif fact != "none":
            facts[name] = fact
    return facts
