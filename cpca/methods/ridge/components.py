"""The components of a ridge fit.

The matrix U √F U'Z is analysed as the data of a small fit of its own, and so by the one internal
analysis. That gives V and D. The scores are one more step of shrinkage away.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from cpca.arguments import Alignment, Groups, NewData, Seed
from cpca.engine.coefficients import column_weights
from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import GSVD
from cpca.engine.projection import Choice, Projection
from cpca.engine.scaling import divisors, scaled_deviations
from cpca.errors import CPCAError, check_choice, check_count
from cpca.formula.intake.new_rows import NewRows
from cpca.inference.draws import seed_of
from cpca.inference.resampling.chance import first_axes, leading_axes
from cpca.inference.resampling.checks import tied_components, warn_of_few_draws
from cpca.inference.resampling.recentring import Reading, Recentring
from cpca.inference.resampling.replicates import Replicates, on_column_design
from cpca.inference.resampling.score_samples import Samples
from cpca.linalg.arrays import Array, check_fits, ratio
from cpca.linalg.progress import progress
from cpca.linalg.storage.choice import stored
from cpca.linalg.svd import leading_eigen
from cpca.methods.ridge.fit import RidgeFit, Rule
from cpca.report.plots.layers import Layer
from cpca.results import ordination
from cpca.results.bootstrap import Bootstrap, Inferences
from cpca.results.labels import Labeller, sampling_of
from cpca.results.margins import Margins
from cpca.results.means import means_table
from cpca.results.plotted_components import PlottedComponents
from cpca.results.scalings import Scaling
from cpca.results.score_margins import GroupMargins


class RidgeGSVD(GSVD):
    """U'KU is under 1 by the penalty, as U'KU + λW'W = I for the weights W."""

    def __init__(self, fit: RidgeFit, count: int | None) -> None:
        self.fit = fit
        base = fit.base
        penalised = fit.smoother.penalised
        white = penalised.vectors(fit.penalty) @ (penalised.u.T @ fit.smoother.whitened(fit.part))
        Z = stored(base.preprocessed.unscaled(white * ratio(1, fit.smoother.root, 0)))
        analysis = ExternalAnalysis.of(
            replace(base.problem, Z=Z), replace(base.preprocessed, Z=Z), base.cols.metric
        )
        part = Projection.chosen(analysis, Choice.default(analysis))
        most = min(part.most_components, len(penalised.squares))
        super().__init__(part, most if count is None else min(count, most))
        self.scoring = base.cols.metric.apply(self.v) / self.d
        self.on_short = fit.short_slopes(fit.part @ self.scoring)

    @cached_property
    def u(self) -> Array:
        return self.fit.free_x(self.on_short)

    def averaged(self) -> Array:
        return np.asarray(self.fit.part @ self.scoring)

    def rule(self) -> Rule:
        """The fit, with this part cut to these components."""
        fit = self.fit
        left_out = fit.short_slopes(fit.part) - (self.on_short * self.d) @ self.v.T
        return fit.rule(fit.all_slopes - left_out, of_responses=True)


class RidgeComponents(PlottedComponents):
    """The components of a ridge fit, which are its fit of that rank.

    They have the tables of `Components`. `scores @ loadings.T` is the fit, so the penalty leaves
    the scores a variance of less than 1.
    """

    _gsvd: RidgeGSVD

    @property
    def proportion(self) -> pd.Series:
        """Each component's share of the total: what it takes off the penalised sum of squares."""
        return self._series(ratio(self._d**2, self._gsvd.fit.base.total_ss), "proportion")

    @property
    def correlations(self) -> pd.DataFrame:
        """Those that a rotation gives the components: the identity, unless it is oblique."""
        return super().correlations

    @property
    def g_weights(self) -> pd.DataFrame:
        """The weights on the predictors that give `u`, in the predictors' own units."""
        gsvd = self._gsvd
        return self._by_predictor(gsvd.fit.predictors.slopes(gsvd.on_short) @ self._rotation.left)

    @property
    def g_loadings(self) -> pd.DataFrame:
        """The predictors' correlations with the scores."""
        fit = self._gsvd.fit
        masses = fit.blocks.weights * fit.blocks.counts
        scores = self._gsvd.u @ self._rotation.left
        return self._by_predictor(_correlations(fit.predictors.values, scores, masses))

    @property
    def g_partial_loadings(self) -> pd.DataFrame:
        """`g_loadings`, once the conditions are taken out of the predictors."""
        fit = self._gsvd.fit
        rows = fit.base.rows
        free = rows.project(rows.unexplained, fit.predictors.values)
        scores = self._gsvd.u @ self._rotation.left
        return self._by_predictor(_correlations(free, scores, rows.metric.diagonal))

    @property
    def predictor_weights(self) -> pd.DataFrame:
        """√N times `g_weights`, with the predictors' names in a column."""
        weights = self.g_weights * np.sqrt(self._gsvd.fit.blocks.nobs)
        return weights.rename_axis("predictor").reset_index()

    @property
    def adjusted_loadings(self) -> pd.DataFrame:
        """The loadings of what the fit predicts for rows that it has not seen.

        They come from the responses' covariances with their leave-one-out predictions, and so hold
        nothing by chance. The intervals of `bootstrap()` lie around them.
        """
        tables = _recentring(self._gsvd).adjusted().around_first(self._gsvd, self._rotation, "sign")
        return self._labels.by_response(tables["loadings"][0], self._names)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of the fit of this rank, in the data's units."""
        fit = self._gsvd.fit
        return coefficient_table(
            fit, fit.base.preprocessed.unscaled(self._gsvd.rule().coefficients())
        )

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fit of this rank, in the data's units."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less `fittedvalues`."""
        return self._gsvd.fit.base.problem.Z.toarray() - self.predict()

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """What the fit of this rank predicts.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted.

        Returns:
            A line for each row and a column for each response, in the data's units.

        Examples:
            >>> from cpca import cpca, datasets
            >>> river = datasets.load("doubs")
            >>> two = cpca("fish ~ alt + slo + oxy", river, ridge=1).fit().components(2)
            >>> two.predict(river.iloc[:3]).shape
            (3, 27)
        """
        return prediction_table(self._gsvd.rule(), new)

    def transform(self, new: NewData) -> pd.DataFrame:
        """The `scores` of new rows.

        Args:
            new: A table or a dict with the variables of the row design.

        Returns:
            A line for each row and a column for each component.

        Examples:
            >>> from cpca import cpca, datasets
            >>> river = datasets.load("doubs")
            >>> two = cpca("fish ~ alt + slo + oxy", river, ridge=1).fit().components(2)
            >>> two.transform(river.iloc[:3]).shape
            (3, 2)
        """
        rows = NewRows(self._labels.study, new)
        scores = self._gsvd.fit.rule(self._gsvd.on_short, of_responses=False).values(rows)
        return pd.DataFrame(scores @ self._rotation.left * self._root, rows.index, self._names)

    def means(self, *factors: str, alpha: float = 0.05) -> pd.DataFrame:
        """The plain means of `wa_scores` in groups of rows, with intervals.

        Args:
            *factors: Variables of the rows.
            alpha: One less the intervals' level.

        Returns:
            A line for each combination of their levels and each component, with its `mean`, `se`
            and `df`, and the interval from `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("species ~ A1 + Use", datasets.load("dune"), ridge=1).fit()
            >>> table = res.components(1).means("Use")
        """
        return means_table(self._score_margins(list(self._names)), factors, alpha)

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        align: Alignment = "procrustes",
    ) -> Bootstrap:
        """Resample the rows, refit with the same penalty, and align each solution with this one.

        The predictors keep their scales. The intervals are for the penalised fit, which is shrunk
        towards 0. Those of the loadings lie around `adjusted_loadings`.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: Groups within which the rows are resampled.
            clusters: Groups of rows that are drawn whole. The default is any `Error()` unit.
            align: `"procrustes"` judges the loadings up to rotation, and `"sign"` only reflects.

        Returns:
            A `Bootstrap` of the `loadings`, `g_weights` and `g_loadings`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), ridge=1).fit()
            >>> table = res.components(1).bootstrap(50, seed=1).se
        """
        check_choice("align", align, get_args(Alignment))
        gsvd = self._gsvd
        blocks = gsvd.fit.blocks
        sampling = sampling_of(blocks.study, blocks.errors, blocks.counts, strata, clusters)
        warn_of_few_draws(sampling)
        drawn = Samples(sampling, seed_of(seed), check_count("samples", samples, 2))
        recentring = _recentring(gsvd, sampling.clusters)
        size = recentring.probe.size + 4 * len(self) * len(gsvd.fit.predictors.means)
        check_fits(2.0 * samples * size, "The replicates", "Ask for fewer samples or components.")
        parts = []
        with progress(samples, "bootstrap") as advance:
            for factors in drawn:
                parts.append(_replicate(gsvd, factors * blocks.counts, recentring.probe))
                advance(1)
        replicates = Replicates.joined(parts)
        stacks = replicates.tables(gsvd, self._rotation, align)
        recentred = recentring.replicates(replicates.readings)
        around = recentred.around_first(gsvd, self._rotation, align)
        cosines = gsvd.analysis.cols.metric.apply(first_axes(gsvd)[:, : len(self) + 1]).T
        first = len(self) - 1 if self._rotation.method else 0
        inferences = Inferences(
            tied_components(cosines @ np.nan_to_num(replicates.loadings), first),
            {name: stack for name, stack in around.items() if stack.shape[1]},
            max(sampling.size - 1, 2),
            samples=drawn,
        )
        return Bootstrap(self, self._resampled(stacks), stacks, self.ss, 0, inferences)

    def _by_predictor(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._gsvd.fit.blocks.labels[0], self._names)

    def _score_margins(self, names: list[str], bootstrap: Bootstrap | None = None) -> Margins:
        samples = None if bootstrap is None else bootstrap._inferences.samples
        analysis = self._gsvd.analysis.with_errors(self._gsvd.fit.blocks.errors)
        return GroupMargins(Labeller(self._labels.study, analysis), self.wa_scores[names], samples)

    def _layers(
        self, view: ordination.View, tables: Any, scaling: Scaling, scores: str
    ) -> list[Layer]:
        asked = self._gsvd.fit.asked
        x = asked.blocks.blocks[0]
        levels = {c for term in asked.design.terms if term.categorical for c in term.columns}
        arrows = np.array([column not in levels for column in x.columns], bool)
        if x.source is not None:
            arrows = np.ones(x.values.shape[1], bool)
        view = replace(view, design=asked.design, arrows=arrows, terms=())
        return super()._layers(view, tables, scaling, scores)

    def _axis_name(self, number: int) -> str:
        return f"{'CPC' if self._gsvd.analysis.cols.model else 'RDA'}{number}"

    def _design_tables(self) -> dict[str, str]:
        return {"g_loadings": "Row design loadings"} | super()._design_tables()

    def _tables(self) -> dict[str, Any]:
        return super()._tables() | self._named("g_weights", "g_loadings")


def coefficient_table(fit: RidgeFit, coefficients: Array) -> pd.DataFrame:
    labels = Labeller(fit.blocks.study, fit.base)
    on_design = column_weights(fit.base.cols)
    values = coefficients if on_design is None else coefficients @ on_design
    index = labels.parameters(fit.base.rows).append(fit.blocks.labels[0])
    return pd.DataFrame(values, index, labels.parameters(fit.base.cols))


def prediction_table(rule: Rule, new: NewData | None) -> pd.DataFrame:
    study = rule.fit.blocks.study
    rows = None if new is None else NewRows(study, new)
    values = rule.fit.base.preprocessed.unscaled(rule.values(rows))
    return pd.DataFrame(
        values, study.rows.labels if rows is None else rows.index, study.cols.labels
    )


def _correlations(x: Array, scores: Array, masses: Array) -> Array:
    """The scores have the mean 0."""
    squares = np.einsum("i,ij,ij->j", masses, x, x)
    spreads = squares - (masses @ x) ** 2 / masses.sum()
    lengths = np.sqrt(np.where(spreads > 1e-12 * squares, spreads, 0))[:, None]
    return np.asarray(
        ratio(x.T @ (scores * masses[:, None]), lengths * np.sqrt(masses @ scores**2))
    )


def _reading(small: Array, dual: Array) -> Reading:
    loadings = small.T @ (small @ dual)
    return Reading(dual.T @ loadings, loadings, loadings[:0], loadings[:0])


def _recentring(gsvd: RidgeGSVD, clusters: Array | None = None) -> Recentring:
    fit = gsvd.fit
    if not len(gsvd.d):
        raise CPCAError("This fit has no components.")
    cols = fit.base.cols
    smoother = fit.smoother if clusters is None else replace(fit.rows, clusters=clusters).smoother()
    white = smoother.whitened(fit.part)
    predicted = smoother.predicted_from_others(white, fit.penalty)

    def times(dual: Array) -> Array:
        return np.asarray(white.T @ (predicted @ dual) + predicted.T @ (white @ dual)) / 2

    probe = leading_axes(times, cols.metric, first_axes(gsvd), len(gsvd.d))
    dual = cols.metric.apply(probe)
    fitted = _reading(smoother.penalised.vectors(fit.penalty).T @ white, dual)
    return Recentring(cols, gsvd.d, probe, fitted, fitted.loadings - times(dual), 1, False)


def _replicate(gsvd: RidgeGSVD, counts: Array, probe: Array) -> Replicates:
    fit = gsvd.fit
    cols = fit.base.cols
    masses = counts * fit.rows.weights
    counts = counts * fit.blocks.nobs / masses.sum()
    smoother = fit.rows.smoother(counts)
    part = fit.part
    if (factors := fit.base.preprocessed.factors) is not None:
        scale = fit.base.problem.scale
        values = fit.base.near_data.toarray() / scaled_deviations(factors, scale)
        squares = np.average((values - np.average(values, 0, masses)) ** 2, 0, masses)
        squares *= fit.blocks.nobs / fit.base.preprocessed.divisor
        change = np.sqrt(np.where(squares > 1e-12, squares, 1))
        rescaled = fit.free_responses / divisors(change, scale)
        part = cols.project(cols.default, rescaled.T).T
    vectors = smoother.penalised.vectors(fit.penalty)
    small = vectors.T @ smoother.whitened(part)
    white = cols.metric.whiten(small.T)
    count = len(gsvd.d)
    squares, left = leading_eigen(white.T @ white, count)
    is_short = len(squares) < count or squares[-1] <= 1e-12 * squares[0]
    if is_short:
        squares = np.full(count, np.nan)
        left = np.full((len(small), count), np.nan)
    on_short = smoother.penalised.weights(fit.penalty, left)
    scores = (vectors @ left) * ratio(1, smoother.root, 0)
    loadings = (small.T @ left)[None]
    none = loadings[:, :0]
    return Replicates(
        np.sqrt(squares)[None],
        loadings,
        fit.predictors.slopes(on_short)[None],
        _correlations(fit.predictors.values, scores, counts * fit.rows.weights)[None],
        *on_column_design(cols, np.nan_to_num(loadings)),
        none,
        none,
        _reading(small, cols.metric.apply(probe)).packed()[None],
        np.zeros(1, bool),
    )
