"""The components of a part, as labelled tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, check_offered
from cpca.engine.rotation import Rotation
from cpca.engine.side import Side
from cpca.inference.resampling.refitting import FurtherRows
from cpca.linalg.arrays import Array, ratio
from cpca.report.describe import component_sections
from cpca.report.display import Reported
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.bootstrap import Bootstrap
from cpca.results.labels import Labeller, component_labels, model_columns
from cpca.results.margins import Margins
from cpca.results.predictor_weights import tidy_weights
from cpca.results.score_margins import ScoreMargins, effect_scores
from cpca.results.spellings import OF_COMPONENTS


class ComponentTables(Reported):
    _spellings = OF_COMPONENTS
    _further_rows: FurtherRows | None = None  # whose U D the bootstrap follows too

    def __init__(
        self, labels: Labeller, gsvd: GSVD, part_name: str, rotation: Rotation | None = None
    ) -> None:
        self._labels = labels
        self._gsvd = gsvd
        self._part_name = part_name
        self._rotation = rotation or Rotation(np.eye(len(gsvd.d)))
        self._names = component_labels(len(gsvd.d), "PC" if rotation is None else "RC")
        self._root = np.sqrt(gsvd.analysis.preprocessed.divisor)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def singular_values(self) -> pd.Series:
        """Each component's size: the square root of its `ss`."""
        return self._series(self._d, "singular_values")

    @property
    def ss(self) -> pd.Series:
        """Each component's sum of squares. Those of all of them add up to the part's."""
        return self._series(self._d**2, "ss")

    @property
    def eigenvalues(self) -> pd.Series:
        """Each component's variance, `ss` over N − 1. For counts, its principal inertia."""
        return self._series((self._d / self._root) ** 2, "eigenvalues")

    @property
    def proportion(self) -> pd.Series:
        """Each component's share of the total variation, which is what a plot's axes show."""
        return self._series(ratio(self._d**2, self._gsvd.part.total_ss), "proportion")

    @property
    def proportion_of_part(self) -> pd.Series:
        """Each component's share of its own part, such as of the explained variation."""
        return self._series(ratio(self._d**2, self._gsvd.part.ss), "proportion_of_part")

    @property
    def u(self) -> pd.DataFrame:
        """The `scores` at length 1: the left singular vectors.

        On tall Dask input, this and the other tables of rows are lazy.
        """
        return self._labels.by_row(self._gsvd.u @ self._rotation.left, self._names)

    @property
    def v(self) -> pd.DataFrame:
        """Each component's direction among the responses: the `loadings` at length 1.

        These are the right singular vectors, and scikit-learn's `components_` transposed.
        """
        return self._labels.by_response(self._gsvd.v @ self._right, self._names)

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's position on each component, with a variance of 1.

        In a part that the design explains they come from the design alone, so a group's rows share
        theirs; see `wa_scores`. For counts they are the standard row coordinates.
        """
        return self._labels.by_row(self._gsvd.u @ (self._rotation.left * self._root), self._names)

    @property
    def wa_scores(self) -> pd.DataFrame:
        """Each row's position from its own responses, on the scale of `scores`.

        They scatter about the `scores`, and so show how much groups overlap. A biplot draws these.
        """
        return self._labels.by_row(
            self._gsvd.averaged() @ (self._rotation.left * self._root), self._names
        )

    @property
    def loadings(self) -> pd.DataFrame:
        """How much each response changes when a component's score rises by 1.

        Read a column for its largest entries and their signs. The sign of a whole column is
        arbitrary. `scores @ loadings.T` is the part. For counts they are the principal column
        coordinates.
        """
        return self._labels.by_response(
            self._gsvd.v @ self._right * (self._d / self._root), self._names
        )

    @property
    def pattern(self) -> pd.DataFrame:
        """The loadings, under the name that oblique rotations give them."""
        return self.loadings

    @property
    def structure(self) -> pd.DataFrame:
        """The covariance of each response's part with each component's scores.

        It differs from `loadings` only after an oblique rotation: it is `pattern @ correlations`.
        """
        loadings = self.loadings
        values = loadings.to_numpy() @ self.correlations.to_numpy()  # pandas needs a component
        return pd.DataFrame(values, loadings.index, loadings.columns)

    @property
    def correlations(self) -> pd.DataFrame:
        """Correlations among the scores: the identity, unless the rotation is oblique."""
        return pd.DataFrame(self._rotation.left.T @ self._rotation.left, self._names, self._names)

    @property
    def g_weights(self) -> pd.DataFrame:
        """The weight of each predictor in each component, like a regression coefficient.

        The row design times these is `u`, once any conditions are taken out of it. They are
        unstable where predictors are collinear, so read `g_loadings` too.
        """
        return self._weights(self._gsvd.analysis.rows, self._rotation.left)

    @property
    def h_weights(self) -> pd.DataFrame:
        """The weight of each column of the column design in each component.

        That design times these is `v`, once any conditions are taken out of it.
        """
        return self._weights(self._gsvd.analysis.cols, self._right)

    @property
    def g_loadings(self) -> pd.DataFrame:
        """The correlation of each predictor with each component's scores.

        They say which predictors a component goes with. With `center=False` they are taken about
        zero, and not about the means.
        """
        return self._correlations(self._gsvd.analysis.rows, self._rotation.left)

    @property
    def h_loadings(self) -> pd.DataFrame:
        """The correlation, over the responses, of each column of the column design with `v`.

        They are taken about zero, unless that side is centred.
        """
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
        """`g_weights` for scores of variance 1, as a tidy table.

        It has a column for each label and each component. For a `fir()` design the labels are
        `subject`, `trial_type` and `bin`, and the weights are the response curves.
        """
        return tidy_weights(self._labels, self.g_weights)

    @property
    def _d(self) -> Array:
        return self._rotation.lengths(self._gsvd.d)

    @property
    def _right(self) -> Array:
        return self._rotation.right(self._gsvd.d)

    def _score_margins(self, names: list[str], bootstrap: Bootstrap | None = None) -> Margins:
        """Of these components' scores, with the errors of any bootstrap of the rows."""
        check_offered(Offer.ROWS_IN_MEMORY, self._gsvd.analysis.traits, "A table of means")
        scores = self.wa_scores
        of_effect = effect_scores(self._labels, self._gsvd)
        if of_effect is not None:
            scores = self._labels.by_row(of_effect @ self._rotation.left * self._root, self._names)
        samples = None if bootstrap is None else bootstrap._inferences.samples
        return ScoreMargins(self._labels, scores[names], samples)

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
        columns, correlations = self._gsvd.partial_correlations(side)
        return pd.DataFrame(
            correlations @ matrix, [side.design.names[c] for c in columns], self._names
        )

    def _resampled(self, stacks: dict[str, Array]) -> dict[str, pd.DataFrame]:
        """The tables that a bootstrap's stacks estimate."""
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
        tables |= self._named("loadings")
        if oblique:
            tables |= self._named("structure", "correlations")
        for side, prefix in ((analysis.rows, "g"), (analysis.cols, "h")):
            tables |= (
                self._named(f"{prefix}_weights", f"{prefix}_loadings") if side.has_columns else {}
            )
        scores = self.scores
        return tables | ({"scores": scores} if isinstance(scores, pd.DataFrame) else {})
