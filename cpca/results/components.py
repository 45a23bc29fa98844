"""The components of a part, as labelled tables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from cpca.arguments import (
    Alignment,
    Axes,
    Context,
    Groups,
    MatrixLike,
    NameOrVector,
    NewData,
    PermutationsLike,
    RotationMethod,
    Seed,
    TableLike,
)
from cpca.engine.goodness import total_lengths
from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.reduced_rank import ReducedRankFit
from cpca.engine.rotation import BY_SHAPES, Rotation, rotation_of
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_choice
from cpca.formula.designs.variables import Namespace
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.axis import Axis, aligned_matrix
from cpca.formula.tables.table import Table
from cpca.inference.diagnostics.component_influence import component_influence
from cpca.inference.resampling.bootstrap import bootstrap
from cpca.inference.resampling.checks import tied_components
from cpca.inference.resampling.refitting import FurtherRows
from cpca.inference.resampling.sampling import Sampling
from cpca.inference.resampling.split_half import split_half
from cpca.linalg.arrays import Array, check_in_memory, ratio
from cpca.linalg.metrics import Diagonal, Metric
from cpca.report.describe import component_sections
from cpca.report.display import Reported
from cpca.report.plots import ordination
from cpca.report.plots.maps import Layer
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.bootstrap import Bootstrap
from cpca.results.circularity import circular_variables
from cpca.results.component_plots import PlotOptions, plot_components
from cpca.results.envfit import envfit_table, further_variables
from cpca.results.labels import Labeller, component_labels, model_columns
from cpca.results.margins import ScoreMargins
from cpca.results.means import means_table
from cpca.results.predictor_weights import curves_and_shapes, tidy_weights
from cpca.results.regression import Regression, regression
from cpca.results.spellings import OF_COMPONENTS


class Components(Reported):
    """The generalised SVD of a part, U D V' with U'KU = V'LV = I.

    After a rotation, `scores @ loadings.T` is unchanged, and each component's `ss` is that of its
    loadings.
    """

    _spellings = OF_COMPONENTS
    _further_rows: FurtherRows | None = None  # whose U D the bootstrap follows too

    def __init__(
        self, labels: Labeller, gsvd: GSVD, part_name: str, rotation: Rotation | None = None
    ) -> None:
        self._labels, self._gsvd, self._part_name = labels, gsvd, part_name
        self._rotation = rotation or Rotation(np.eye(len(gsvd.d)))
        self._names = component_labels(len(gsvd.d), "PC" if rotation is None else "RC")
        self._root = np.sqrt(gsvd.analysis.preprocessed.divisor)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def singular_values(self) -> pd.Series:
        """The diagonal of D."""
        return self._series(self._d, "singular_values")

    @property
    def ss(self) -> pd.Series:
        """Sums of squares, d²."""
        return self._series(self._d**2, "ss")

    @property
    def eigenvalues(self) -> pd.Series:
        """d² / (N − 1), as in vegan and prcomp. For counts, the principal inertias."""
        return self._series((self._d / self._root) ** 2, "eigenvalues")

    @property
    def proportion(self) -> pd.Series:
        """Each component's share of the total sum of squares."""
        return self._series(ratio(self._d**2, self._gsvd.part.total_ss), "proportion")

    @property
    def proportion_of_part(self) -> pd.Series:
        """Each component's share of its own part."""
        return self._series(ratio(self._d**2, self._gsvd.part.ss), "proportion_of_part")

    @property
    def u(self) -> pd.DataFrame:
        """U. On tall Dask input, this and the other tables of rows are lazy."""
        return self._labels.by_row(self._gsvd.u @ self._rotation.left, self._names)

    @property
    def v(self) -> pd.DataFrame:
        """V."""
        return self._labels.by_response(self._gsvd.v @ self._right, self._names)

    @property
    def scores(self) -> pd.DataFrame:
        """√(N − 1)·U, which has unit variance. For counts, standard row coordinates."""
        return self._labels.by_row(self._gsvd.u @ (self._rotation.left * self._root), self._names)

    @property
    def wa_scores(self) -> pd.DataFrame:
        """Scores from each row's own responses, where `scores` may come from its design alone."""
        return self._labels.by_row(
            self._gsvd.averaged() @ (self._rotation.left * self._root), self._names
        )

    @property
    def loadings(self) -> pd.DataFrame:
        """V·D / √(N − 1), the pattern. For counts, principal column coordinates."""
        return self._labels.by_response(
            self._gsvd.v @ self._right * (self._d / self._root), self._names
        )

    @property
    def pattern(self) -> pd.DataFrame:
        """The loadings, under the name that oblique rotations give them."""
        return self.loadings

    @property
    def structure(self) -> pd.DataFrame:
        """Covariances of the part with the scores: `pattern @ correlations`."""
        return self.loadings @ self.correlations

    @property
    def correlations(self) -> pd.DataFrame:
        """Correlations among the scores: the identity, unless the rotation is oblique."""
        return pd.DataFrame(self._rotation.left.T @ self._rotation.left, self._names, self._names)

    @property
    def g_weights(self) -> pd.DataFrame:
        """The least-norm U_M with U = G·U_M, the conditions partialled from G."""
        return self._weights(self._gsvd.analysis.rows, self._rotation.left)

    @property
    def h_weights(self) -> pd.DataFrame:
        """The least-norm V_M with V = H·V_M, the conditions partialled from H."""
        return self._weights(self._gsvd.analysis.cols, self._right)

    @property
    def g_loadings(self) -> pd.DataFrame:
        """Correlations of the row design's columns with U; about zero with `center=False`."""
        return self._correlations(self._gsvd.analysis.rows, self._rotation.left)

    @property
    def h_loadings(self) -> pd.DataFrame:
        """Correlations of H's columns with V; about zero, unless that side is centred."""
        return self._correlations(self._gsvd.analysis.cols, self._right)

    @property
    def g_partial_loadings(self) -> pd.DataFrame:
        """`g_loadings` of the part's own columns, once they are adjusted as the part is."""
        return self._partial(self._gsvd.analysis.rows, self._rotation.left)

    @property
    def h_partial_loadings(self) -> pd.DataFrame:
        """`h_loadings` of the part's own columns, once they are adjusted as the part is."""
        return self._partial(self._gsvd.analysis.cols, self._right)

    @property
    def predictor_weights(self) -> pd.DataFrame:
        """√N times `g_weights` as a tidy table, with a column for each label and each component.

        For a `fir()` design the labels are `subject`, `trial_type` and `bin`.
        """
        return tidy_weights(self._labels, self.g_weights)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The model's fit with this part cut to these components, in the data's units."""
        return self._labels.like_data(ReducedRankFit(self._gsvd).fitted_values())

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less `fittedvalues`."""
        fitted = self.fittedvalues
        return self._gsvd.analysis.problem.Z.toarray() - fitted

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of `fittedvalues`, in the data's units: reduced-rank regression."""
        return self._labels.like_params(ReducedRankFit(self._gsvd).coefficients())

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """`fittedvalues` for new rows. A residual part needs their responses too."""
        if new is None:
            return self.fittedvalues
        fit, rows = ReducedRankFit(self._gsvd), self._new_rows(new)
        return pd.DataFrame(fit.predicted(rows), rows.index, self._labels.study.cols.labels)

    def influence(self) -> pd.DataFrame:
        """What leaving out each row does to each component, and to `"All"` of them together.

        `ss_change` is the change in the sum of squares. `angle` is how far the loadings turn, in
        degrees. Weights, scales and metrics are held fixed.
        """
        if self._rotation.method:
            raise CPCAError("Influence belongs to unrotated components. Take it before rotate().")
        found = component_influence(self._gsvd)
        columns = pd.MultiIndex.from_product([[*self._names, "All"], found._fields])
        return self._labels.by_row(np.stack(found, axis=2).reshape(-1, len(columns)), columns)

    def rotate(
        self,
        method: RotationMethod = "varimax",
        *,
        target: MatrixLike | None = None,
        normalize: bool | None = None,
        power: float = 4,
    ) -> Self:
        """New components, rotated from the unrotated ones.

        Args:
            method: `"varimax"`, `"quartimax"`, `"promax"`, `"oblimin"` or `"procrustes"`; or
                `"shapes"` or `"oblique_shapes"`, which turn `predictor_weights` to a target.
            target: For Procrustes, the loadings to approach. For shapes, a column for each of the
                first components, and a row for each `bin`, or for other labels of the weights.
            normalize: Whether to give each response equal weight (Kaiser). The default is R's:
                yes for varimax and promax, no for quartimax and oblimin.
            power: Promax's power.
        """
        goal, curves = None, None
        if target is not None and method in BY_SHAPES:
            unrotated = Components(self._labels, self._gsvd, self._part_name)
            curves, goal = curves_and_shapes(unrotated.predictor_weights, len(self), target)
        elif target is not None:
            goal = aligned_matrix(target, self._labels.study.cols, "target")
        rotation = rotation_of(self._gsvd, method, goal, normalize, power, curves)
        found = type(self)(self._labels, self._gsvd, self._part_name, rotation)
        found._further_rows = self._further_rows
        return found

    def transform(self, new: NewData, scores: Literal["lc", "wa"] = "lc") -> pd.DataFrame:
        """Scores of new rows. A part within the row design needs only their design variables.

        `scores="wa"` gives their `wa_scores`, from the responses. That needs the design too only
        where the part leaves out a condition or a term.
        """
        check_choice("scores", scores, ("lc", "wa"))
        rows = self._new_rows(new)
        found = (self._gsvd.project if scores == "lc" else self._gsvd.project_averaged)(rows)
        return pd.DataFrame(found @ self._rotation.left * self._root, rows.index, self._names)

    def goodness(
        self, of: Literal["responses", "rows"] = "responses", *, cumulative: bool = True
    ) -> pd.DataFrame:
        """The share of each response's, or each row's, total SS that the components account for."""
        check_choice("of", of, ("responses", "rows"))
        check_choice("cumulative", cumulative, (True, False))
        if self._rotation.is_oblique or (self._rotation.method and of == "rows"):
            raise CPCAError("These rotated components overlap, so their shares do not add up.")
        squares = self.loadings * self._root if of == "responses" else self.u * self._d
        found = squares**2 * ratio(1, total_lengths(self._gsvd.part.whole, of == "rows"))[:, None]
        return found.cumsum(axis=1, skipna=False) if cumulative else found

    def envfit(
        self,
        variables: str,
        data: TableLike | None = None,
        *,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        seed: Seed = None,
        context: Context | None = None,
    ) -> pd.DataFrame:
        """How well each further variable follows `wa_scores`, as vegan's `envfit`.

        A number gets the direction in which it rises fastest, and a factor the share of the scores'
        spread that lies between its levels. Pass the table, or some of its lines, to `plot()`.

        Args:
            variables: Names or expressions joined by `+`.
            data: Their table. The default is the model's own.
            permutations: How many, or a matrix with one permutation in each row.
            strata: Groups within which the permutation stays. `Error()` units are respected too.
            seed: A number that makes the draws repeatable.
            context: Names for the formula. The default is the caller's scope.
        """
        design = self._labels.permutation_design(permutations, seed, strata)
        encoded, names = further_variables(self._labels, len(self), variables, data, context)
        own = circular_variables(self._labels.study, self._gsvd.part, encoded, names)
        return envfit_table(self._gsvd, self.wa_scores, encoded, own, design)

    def means(self, *factors: str, alpha: float = 0.05) -> pd.DataFrame:
        """The marginal means of `wa_scores` over variables of the rows, with intervals.

        The intervals take the components as given, so they are no test of the part's own terms.
        """
        return means_table(ScoreMargins(self._labels, self.wa_scores), factors, alpha)

    def regress(
        self,
        design: str | MatrixLike,
        on: Literal["u", "scores", "v", "loadings", "g_weights", "h_weights"] = "u",
        *,
        data: TableLike | None = None,
        context: Context | None = None,
    ) -> Regression:
        """Regress one of the tables on a further design, in that side's metric.

        Args:
            design: The right side of a formula, or a matrix.
            on: `"u"`, `"scores"`, `"v"`, `"loadings"`, `"g_weights"` or `"h_weights"`.
            data: The design's variables. The default is the model's own table for that side.
            context: Names for the formula. The default is the caller's scope.
        """
        check_choice("on", on, ("u", "scores", "v", "loadings", "g_weights", "h_weights"))
        target, study, analysis = getattr(self, on), self._labels.study, self._gsvd.analysis
        check_in_memory(target, "regress()")
        metric: Metric = Diagonal(len(target))
        table, rows = (
            Table(pd.DataFrame(index=target.index)),
            Individuals(Axis(target.index, "responses")),
        )
        if on in ("u", "scores"):
            table, rows, metric = (
                study.table,
                Individuals(study.rows, study.counts),
                analysis.rows.metric,
            )
        elif on in ("v", "loadings"):
            table, rows, metric = study.columns, Individuals(study.cols), analysis.cols.metric
        scope = Scope.capture(design if isinstance(design, str) else "", context)
        return regression(
            target, design, data, Namespace(table, rows, scope), metric, study.reserved
        )

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        align: Alignment = "procrustes",
    ) -> Bootstrap:
        """Resample the rows, refit, and align each solution with this one.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: A column name, several, or a vector; rows are resampled within its groups.
            clusters: Likewise, groups of rows that are drawn whole, such as subjects. The default
                is the outermost `Error()` unit.
            align: `"procrustes"` judges the configuration up to rotation. `"sign"` only reflects,
                so the uncertainty about each axis' direction stays in.
        """
        sampling = self._labels.sampling(strata, clusters)
        return self._bootstrap(samples, seed, sampling, align, cells=False)

    def split_half(
        self,
        splits: int = 100,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
    ) -> pd.DataFrame:
        """Reliability: the mean congruence of the loadings between random halves of the rows.

        `noise` is what the loadings of this part would score if it held nothing. `strata` and
        `clusters` are as in `bootstrap()`.
        """
        sampling = self._labels.sampling(strata, clusters)
        found = split_half(self._gsvd, self._rotation, splits, seed, sampling)
        return pd.DataFrame(found, self._names)

    def plot(
        self,
        kind: Literal["biplot", "stimuli", "effects", "loadings", "scree"] = "biplot",
        *,
        x: int = 1,
        y: int = 2,
        scaling: Literal["correlation", "distance", "symmetric"] | None = None,
        scores: Literal["wa", "lc"] = "wa",
        color: NameOrVector | None = None,
        labels: int | None = None,
        layers: str
        | Sequence[Literal["rows", "responses", "predictors", "centroids"]]
        | None = None,
        outline: Literal["ellipse", "hull"] | None = None,
        bootstrap: Bootstrap | None = None,
        regions: Hashable | Sequence[Hashable] | None = None,
        envfit: str | pd.DataFrame | None = None,
        over: str | None = None,
        reference: Hashable | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the components, and return the matplotlib Axes.

        Args:
            kind: `"biplot"`; `"stimuli"`, for the column design's weights with the rows as vectors;
                `"effects"`, for mean scores or predictor weights, beside the leading loadings;
                `"loadings"`, a heat map; or `"scree"`.
            x: The component on the horizontal axis, or whose effects are drawn.
            y: The component on the vertical axis. A single constrained component is drawn
                against the first residual one.
            scaling: `"correlation"` keeps the angles among responses, `"distance"` the distances
                among rows, and `"symmetric"`, the default for counts, scales both by √eigenvalue.
            scores: `"wa"` places each row by its responses, and `"lc"` by `scores`.
            color: A column name or a vector that colours the rows.
            labels: How many of each set's outermost points to name. By default, all of a small set
                and 15 of a large one, as far as they fit. Or how many loadings to show.
            layers: Which of `"rows"`, `"responses"`, `"predictors"` and `"centroids"` to draw.
            outline: An `"ellipse"` or a `"hull"` around each group of `color`.
            bootstrap: The result of `bootstrap()`, which adds confidence regions.
            regions: The labels of the points that get one. By default, all of a small set, and the
                six outermost of a large one.
            envfit: Further variables to draw: names joined by `+`, or what `envfit()` returned.
            over: For effects, the factor along the axis. `color` names a second.
            reference: For effects, a level of `color`, or else of `over`, to measure from.
            alpha: One less the level of the intervals, regions and ellipses.
            ax: The Axes to draw on.
        """
        options = PlotOptions(
            x,
            y,
            scaling,
            scores,
            color,
            labels,
            layers,
            outline,
            bootstrap,
            regions,
            envfit,
            over,
            reference,
            alpha,
        )
        return plot_components(self, kind, options, ax)

    @property
    def _scaling(self) -> str:
        """The biplot's default."""
        traits = self._gsvd.analysis.traits
        if Trait.COUNTS in traits:
            return "symmetric"
        return "distance" if Trait.DISTANCES in traits else "correlation"

    @property
    def _d(self) -> Array:
        return self._rotation.lengths(self._gsvd.d)

    @property
    def _right(self) -> Array:
        return self._rotation.right(self._gsvd.d)

    def _new_rows(self, new: NewData) -> NewRows:
        check_offered(Offer.NEW_ROWS, self._gsvd.part.traits, "Scoring new rows")
        return NewRows(self._labels.study, new)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, copy=True)

    def _weights(self, side: Side, matrix: Array) -> pd.DataFrame:
        if not side.has_columns:
            return self.u if side.name == "rows" else self.v
        return pd.DataFrame(self._gsvd.weights(side) @ matrix, model_columns(side), self._names)

    def _correlations(self, side: Side, matrix: Array) -> pd.DataFrame:
        labels = model_columns(side)
        return pd.DataFrame(self._gsvd.correlations(side) @ matrix, labels, self._names)

    def _partial(self, side: Side, matrix: Array) -> pd.DataFrame:
        columns, found = self._gsvd.partial_correlations(side)
        return pd.DataFrame(found @ matrix, [side.design.names[c] for c in columns], self._names)

    def _layers(
        self, view: ordination.View, tables: Any, scaling: str | None, scores: str
    ) -> list[Layer]:
        return ordination.biplot(view, tables, scaling or self._scaling, scores)

    def _bootstrap(
        self, samples: int, seed: Seed, sampling: Sampling, align: Alignment, cells: bool
    ) -> Bootstrap:
        stacks, deficient, cosines = bootstrap(
            self._gsvd, self._rotation, samples, seed, sampling, align, cells, self._further_rows
        )
        # A rotation mixes its components anyway, so only a tie with one left out matters.
        first = len(self) - 1 if self._rotation.method else 0
        tied = tied_components(cosines, first)
        return Bootstrap(self, self._resampled(stacks), stacks, self.ss, deficient, tied=tied)

    def _resampled(self, stacks: dict[str, Array]) -> dict[str, pd.DataFrame]:
        """The tables that these stacks estimate."""
        names = [name for name, stack in stacks.items() if name != "ss" and stack.shape[1]]
        return {
            n: self.scores * self._d if n == "row_coordinates" else getattr(self, n) for n in names
        }

    def _design_tables(self) -> dict[str, str]:
        analysis = self._gsvd.analysis
        tables = {"g_loadings": "Row design loadings"} if analysis.rows.has_columns else {}
        return tables | (
            {"h_weights": "Column design weights"} if analysis.cols.has_columns else {}
        )

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        options.refuse_permutations("Call summary(permutations=999) on the fit itself.")
        facts = {"Part": self._part_name, "Components": len(self)}
        facts |= {"Rotation": self._rotation.method} if self._rotation.method else {}
        tables = {"loadings": "Loadings", **self._design_tables()}
        if self._rotation.is_oblique:
            tables["correlations"] = "Correlations"
        return Summary("Components", facts, component_sections(self, tables))

    def _tables(self) -> dict[str, Any]:
        analysis = self._gsvd.analysis
        shares = self._named("ss", "eigenvalues", "proportion", "proportion_of_part")
        tables = {"components": pd.DataFrame(shares).rename(columns={"ss": "sum_sq"})}
        oblique = self._rotation.is_oblique
        tables |= self._named("loadings", *("structure", "correlations") * oblique)
        for side, prefix in ((analysis.rows, "g"), (analysis.cols, "h")):
            tables |= (
                self._named(f"{prefix}_weights", f"{prefix}_loadings") if side.has_columns else {}
            )
        scores = self.scores
        return tables | ({"scores": scores} if isinstance(scores, pd.DataFrame) else {})
