"""The components of a mixed model's effect matrices: RM-ASCA+ and LiMM-PCA.

An effect matrix is analysed as the data of a small fit of its own, and so by the one internal
analysis. Fixed effects get the residuals added, which are orthogonal to the design. The part that
the design explains is then the effect itself, and `wa_scores` show each row's scatter about it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast, get_args

import numpy as np
import pandas as pd

from cpca.arguments import Alignment, Groups, Seed
from cpca.engine.design import CENTRE, CONDITION, MODEL, Design, Term
from cpca.engine.fit import analyse
from cpca.engine.internal import internal_analysis
from cpca.engine.mixed.effects import random_parts, residuals
from cpca.engine.mixed.fit import MixedFit
from cpca.engine.projection import Choice, Projection
from cpca.errors import CPCAError, check_choice, check_count, warn
from cpca.inference.draws import seed_of
from cpca.inference.mixed.unit_bootstrap import drawn_grouping, sampled_coefficients
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, check_fits, ratio
from cpca.linalg.groups import crossed, is_nested
from cpca.linalg.metrics import Diagonal
from cpca.linalg.storage.choice import stored
from cpca.methods.mixed.labels import MixedLabeller, Named
from cpca.methods.mixed.margins import EffectMargins
from cpca.results.axis_titles import of_part
from cpca.results.bootstrap import Bootstrap, Inferences
from cpca.results.component_resampling import bootstrap_of
from cpca.results.labels import Labeller
from cpca.results.margins import Margins
from cpca.results.means import means_table
from cpca.results.plotted_components import PlottedComponents
from cpca.results.term_effects import effect_map


@dataclass(frozen=True)
class _EffectLabeller(Labeller):
    """`analysis` is that of the effect matrix."""

    model: MixedLabeller
    fit: MixedFit
    effect: Array | None  # for fixed terms, their `effect_map`
    total_ss: float


class MixedComponents(PlottedComponents):
    """The components of some terms of a mixed model. They have the tables of `Components`."""

    _labels: _EffectLabeller

    @property
    def proportion(self) -> pd.Series:
        """Each component's share of the total variance, which is that of the fit's `anova()`."""
        return self._series(ratio(self._d**2, self._labels.total_ss), "proportion")

    def means(self, *factors: str) -> pd.DataFrame:
        """The marginal means of the scores of fixed terms. For intervals, see `bootstrap()`.

        Args:
            *factors: Variables of the fixed terms.

        Returns:
            A line for each combination of their levels and each component, with its `mean`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("taxon ~ C(week) + (1 | ditch)", datasets.load("pyrifos")).fit()
            >>> table = res.components(1).means("week")
        """
        return means_table(self._score_margins(list(self._names)), factors, 0.05)[["mean"]]

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        align: Alignment = "procrustes",
    ) -> Bootstrap:
        """Draw whole subjects, estimate the effects again, and align their components with these.

        Each response keeps its variances. Predicted random effects and residuals are drawn as they
        are. Pass the result to `plot("effects", bootstrap=...)` for bands.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: Groups of subjects, such as the arms of a trial, that each keep their size.
            align: `"procrustes"` judges the loadings up to rotation, and `"sign"` only reflects.

        Returns:
            A `Bootstrap` of the loadings, with `se` and `conf_int()`. For fixed terms its
            `means(*factors)` gives the mean scores with their intervals.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("taxon ~ C(week) + (1 | ditch)", datasets.load("pyrifos")).fit()
            >>> table = res.components(1).bootstrap(20, seed=1).means("week")
        """
        check_choice("align", align, get_args(Alignment))
        check_count("samples", samples, 2)
        labels = self._labels
        design = labels.fit.design
        drawn = drawn_grouping(design)
        blocks = labels.study.groups(strata, "strata")
        if blocks is not None and not is_nested(drawn.codes, blocks):
            raise CPCAError(
                f"Each {drawn.name} is drawn whole, so strata must not vary within one."
            )
        for outer in design.holders(drawn):
            blocks = outer.codes if blocks is None else crossed(blocks, outer.codes)
        for other in design.groupings:
            if not is_nested(other.codes, drawn.codes):
                warn(
                    f"Only the units of {drawn.name} are drawn, so the intervals hold for these "
                    f"same units of {other.name}."
                )
        if labels.effect is None:
            sampling = Sampling(np.ones(len(design.X)), blocks, drawn.codes)
            return bootstrap_of(self, samples, seed, sampling, align)
        check_fits(samples * self.loadings.size, "These replicates", "Draw fewer samples.")
        rng = np.random.default_rng(seed_of(seed))
        coefficients = sampled_coefficients(labels.fit, drawn, blocks, samples, rng)
        replicator = _Replicator(self, labels.effect, align)
        loadings, ss, scores = map(np.array, zip(*map(replicator, coefficients), strict=True))
        stacks = {"loadings": loadings, "ss": ss, "scores": scores}
        df = drawn.count - (1 if blocks is None else blocks.max() + 1)
        return _EffectBootstrap(self, stacks, drawn.count, df)

    def _axis_name(self, number: int) -> str:
        return of_part(number, self._part_name)

    def _score_margins(self, names: list[str], bootstrap: Bootstrap | None = None) -> Margins:
        labels = self._labels
        if labels.effect is None:
            raise CPCAError(
                "Only the components of fixed terms have means. Use the scores, or the biplot."
            )
        scores = self.scores[names]
        own = self.wa_scores[names].to_numpy()
        if bootstrap is None:
            return EffectMargins(labels.model, labels.fit, scores, own)
        return cast(_EffectBootstrap, bootstrap)._margins(scores, own)


class _Replicator:
    """From a sample's coefficients to its loadings, sums of squares, and scores on X."""

    def __init__(self, components: MixedComponents, effect: Array, align: Alignment) -> None:
        gsvd = components._gsvd
        design = components._labels.fit.design
        X = design.X
        self._effect = effect
        if gsvd.analysis.rows.centre:
            mean = np.outer(X.sum(axis=0), design.weights @ X) / design.weights.sum()
            self._effect = effect - mean @ effect
        self._root = np.linalg.qr(X * np.sqrt(design.weights / (len(X) - 1))[:, None], mode="r")
        self._unrotated = gsvd.v * gsvd.d / np.sqrt(len(X) - 1)
        loadings = components.loadings.to_numpy()
        self._turn = np.linalg.lstsq(self._unrotated, loadings, rcond=None)[0]
        self._scoring = np.linalg.pinv(loadings).T
        self._align = align

    def __call__(self, coefficients: Array | None) -> tuple[Array, Array, Array]:
        count = len(self._turn)
        if coefficients is None:
            shapes = self._unrotated.shape, count, (len(self._root), count)
            loadings, ss, scores = (np.full(shape, np.nan) for shape in shapes)
            return loadings, ss, scores
        effect = self._effect @ coefficients.T
        white = self._root @ effect
        loadings = white.T @ np.linalg.eigh(white @ white.T)[1][:, ::-1][:, :count]
        products = loadings.T @ self._unrotated
        if self._align == "sign":
            loadings = loadings * np.where(np.diag(products) < 0, -1, 1)
        else:
            left, _, right = np.linalg.svd(products)
            loadings = loadings @ left @ right
        loadings = loadings @ self._turn
        return loadings, np.sum(loadings**2, axis=0), effect @ self._scoring


class _EffectBootstrap(Bootstrap):
    def __init__(self, source: MixedComponents, stacks: dict[str, Array], units: int, df: int):
        ss = stacks["ss"] * (len(source.scores) - 1)
        lost = int(np.isnan(ss[:, 0]).sum())
        kept = {"loadings": stacks["loadings"], "ss": ss}
        super().__init__(
            source, {"loadings": source.loadings}, kept, source.ss, lost, Inferences(own_means=True)
        )
        scores = stacks["scores"][self._usable]
        # A sample's variance has the divisor n, where the units' own has their df.
        mean = scores.mean(axis=0)
        self._scores = mean + (scores - mean) * np.sqrt(units / max(df, 1))
        self._df = df

    def _margins(self, scores: pd.DataFrame, own_scores: Array) -> EffectMargins:
        labels = self._source._labels
        replicates = self._scores[:, :, self._ss.index.get_indexer(scores.columns)]
        return EffectMargins(labels.model, labels.fit, scores, own_scores, replicates, self._df)


def components_of(
    labels: MixedLabeller, fit: MixedFit, named: Named, n: int | None, total_ss: float
) -> MixedComponents:
    rows = labels.analysis.rows
    design = fit.design
    size = len(design.X)
    check_fits(fit.Y.size, "An effect matrix", "Use fewer responses.")
    effect = None
    G = Design(np.ones((size, 1)), ("Intercept",), (Term("Intercept", range(1), CENTRE),), True)
    if named.fixed:
        effect = effect_map(labels, named.fixed)
    if named.fixed and not (named.random or named.residual):
        values = residuals(fit)
        # The effect is X_f B_f itself, of which the conditions are not to take a share.
        terms = (replace(t, role=MODEL) if t.role == CONDITION else t for t in rows.design.terms)
        G = replace(rows.design, terms=tuple(terms))
    else:
        values = random_parts(fit, named.random)
        if named.residual:
            values += residuals(fit)
    if effect is not None:
        values += design.X @ (effect @ fit.coefficients.T)
    values[:, ~fit.converged] = 0  # as they are left out of the shares
    problem = replace(
        labels.analysis.problem, Z=stored(values), G=G, K=Diagonal(size, design.weights)
    )
    analysis = analyse(problem)
    part = Projection.chosen(analysis, Choice.default(analysis))
    names = [rows.terms[k].label for k in named.fixed]
    names += [design.terms[k].label for k in named.random]
    name = " + ".join([*names, "Residual"] if named.residual else names)
    gsvd = internal_analysis(part, None if n is None else check_count("n", n))
    if n is not None and len(gsvd.d) < n:
        warn(f"{name} has only {len(gsvd.d)} of the {n} components that were asked for.")
    of_effect = effect if analysis.rows.model else None
    effect_labels = _EffectLabeller(labels.study, analysis, labels, fit, of_effect, total_ss)
    return MixedComponents(effect_labels, gsvd, name)
