"""The components of a part, as labelled tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from cpca.core.decomposition import Decomposition, has_columns
from cpca.core.fit import Fit, component_labels
from cpca.core.regress import regress
from cpca.core.side import Side
from cpca.core.turning import Turn, turn_for
from cpca.errors import check_choice
from cpca.formula.designs.variables import Namespace
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.axis import Axis, aligned_matrix
from cpca.formula.tables.table import Table
from cpca.inference.bootstrap import bootstrap, split_half
from cpca.inference.resampling import strata_of
from cpca.linalg.arrays import Array, check_in_memory, ratio
from cpca.linalg.metrics import Diagonal, Metric
from cpca.report.describe import component_sections
from cpca.report.display import Reported, Tables
from cpca.report.plots import charts, ordination
from cpca.report.plots.maps import Layer, draw_map
from cpca.report.summary import Summary
from cpca.uncertainty import Bootstrap


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Tables):
    """Components regressed on a further design, with one column a component."""

    params: pd.DataFrame
    fittedvalues: pd.DataFrame
    resid: pd.DataFrame
    rsquared: pd.Series


class Components(Reported):
    """The generalised SVD of a part, U D V' with U'KU = V'LV = I.

    After a rotation, `scores @ loadings.T` is unchanged, and each component's `ss` is that of its
    loadings.
    """

    def __init__(self, fit: Fit, found: Decomposition, turn: Turn | None = None) -> None:
        self._fit, self._found = fit, found
        self._turn = turn or Turn(np.eye(len(found.d)))
        self._names = component_labels(len(found.d), "PC" if turn is None else "RC")
        self._root = np.sqrt(found.partition.prepared.divisor)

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
        return self._series(ratio(self._d**2, self._found.piece.total_ss), "proportion")

    @property
    def proportion_of_part(self) -> pd.Series:
        """Each component's share of its own part."""
        return self._series(ratio(self._d**2, self._found.piece.ss), "proportion_of_part")

    @property
    def u(self) -> pd.DataFrame:
        """U. On tall Dask input, this and the other tables of rows are lazy."""
        return self._fit.by_row(self._found.u @ self._turn.left, self._names)

    @property
    def v(self) -> pd.DataFrame:
        """V."""
        return self._fit.by_response(self._found.v @ self._right, self._names)

    @property
    def scores(self) -> pd.DataFrame:
        """√(N − 1)·U, which has unit variance. For counts, standard row coordinates."""
        return self._fit.by_row(self._found.u @ (self._turn.left * self._root), self._names)

    @property
    def wa_scores(self) -> pd.DataFrame:
        """Scores from each row's own responses, where `scores` may come from its design alone."""
        return self._fit.by_row(
            self._found.averaged() @ (self._turn.left * self._root), self._names
        )

    @property
    def loadings(self) -> pd.DataFrame:
        """V·D / √(N − 1), the pattern. For counts, principal column coordinates."""
        return self._fit.by_response(
            self._found.v @ self._right * (self._d / self._root), self._names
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
        return pd.DataFrame(self._turn.left.T @ self._turn.left, self._names, self._names)

    @property
    def g_weights(self) -> pd.DataFrame:
        """The least-norm U_M with U = G·U_M, the conditions partialled from G."""
        return self._weights(self._found.partition.rows, self._turn.left)

    @property
    def h_weights(self) -> pd.DataFrame:
        """The least-norm V_M with V = H·V_M, the conditions partialled from H."""
        return self._weights(self._found.partition.cols, self._right)

    @property
    def g_loadings(self) -> pd.DataFrame:
        """Correlations of the row design's columns with U; about zero with `center=False`."""
        return self._correlations(self._found.partition.rows, self._turn.left)

    @property
    def h_loadings(self) -> pd.DataFrame:
        """Correlations of H's columns with V; about zero, unless that side is centred."""
        return self._correlations(self._found.partition.cols, self._right)

    def rotate(
        self,
        method: str = "varimax",
        *,
        target: Any = None,
        normalize: bool | None = None,
        power: float = 4,
    ) -> Self:
        """New components, rotated from the unrotated ones.

        Args:
            method: `"varimax"`, `"quartimax"`, `"promax"`, `"oblimin"` or `"procrustes"`.
            target: For Procrustes, the loadings to approach.
            normalize: Whether to give each response equal weight (Kaiser). The default is R's:
                yes for varimax and promax, no for quartimax and oblimin.
            power: Promax's power.
        """
        goal = None if target is None else aligned_matrix(target, self._fit.study.cols, "target")
        return type(self)(
            self._fit, self._found, turn_for(self._found, method, goal, normalize, power)
        )

    def transform(self, new: Any) -> pd.DataFrame:
        """Scores of new rows. A part within the row design needs only their design variables."""
        rows = NewRows(self._fit.study, new)
        return pd.DataFrame(
            self._found.project(rows) @ self._turn.left * self._root, rows.index, self._names
        )

    def regress(
        self, design: Any, on: str = "u", *, data: Any = None, context: Any = None
    ) -> Regression:
        """Regress one of the tables on a further design, in that side's metric.

        Args:
            design: The right side of a formula, or a matrix.
            on: `"u"`, `"scores"`, `"v"`, `"loadings"`, `"g_weights"` or `"h_weights"`.
            data: The design's variables. The default is the model's own table for that side.
            context: Names for the formula. The default is the caller's scope.
        """
        check_choice("on", on, ("u", "scores", "v", "loadings", "g_weights", "h_weights"))
        target, study, partition = getattr(self, on), self._fit.study, self._found.partition
        check_in_memory(target, "regress()")
        table, rows = (
            Table(pd.DataFrame(index=target.index)),
            Individuals(Axis(target.index, "responses")),
        )
        metric: Metric = Diagonal(len(target))
        if on in ("u", "scores"):
            table, rows = study.table, Individuals(study.rows, study.counts)
            metric = partition.rows.metric
        elif on in ("v", "loadings"):
            table, rows, metric = study.columns, Individuals(study.cols), partition.cols.metric
        names = Namespace(
            table, rows, Scope.capture(design if isinstance(design, str) else "", context)
        )
        return Regression(**regress(target, design, data, names, metric))

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Any = None,
        *,
        strata: Any = None,
        align: str = "procrustes",
    ) -> Bootstrap:
        """Resample the rows, refit, and align each solution with this one.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: A column name or a vector; rows are resampled within its groups.
            align: `"procrustes"` judges the configuration up to rotation. `"sign"` only reflects,
                so the uncertainty about each axis' direction stays in.
        """
        return self._bootstrap(samples, seed, strata, align, cells=False)

    def split_half(
        self, splits: int = 100, seed: Any = None, *, strata: Any = None
    ) -> pd.DataFrame:
        """Reliability: the mean congruence of the loadings between random halves of the rows."""
        found = split_half(self._found, self._turn, splits, seed, strata_of(self._fit, strata))
        return pd.DataFrame(found, self._names)

    def plot(
        self,
        kind: str = "biplot",
        *,
        x: int = 1,
        y: int = 2,
        scaling: str | None = None,
        scores: str = "wa",
        color: Any = None,
        labels: int | None = None,
        bootstrap: Bootstrap | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the components, and return the matplotlib Axes.

        Args:
            kind: `"biplot"`; `"stimuli"`, for the column design's weights with the rows as vectors;
                `"loadings"`, a heat map; or `"scree"`.
            x: The component on the horizontal axis.
            y: The component on the vertical axis.
            scaling: `"correlation"` keeps the angles among responses, `"distance"` the distances
                among rows, and `"symmetric"`, the default for counts, scales both by √eigenvalue.
            scores: `"wa"` places each row by its responses, and `"lc"` by `scores`.
            color: A column name or a vector that colours the rows.
            labels: How many of each set's outermost points to name. By default, all of a small set
                and 15 of a large one.
            bootstrap: The result of `bootstrap()`, which adds 95% ellipses.
            ax: The Axes to draw on.
        """
        check_choice("kind", kind, ("biplot", "stimuli", "loadings", "scree"))
        view = ordination.View.of(self._fit, self, x, y, color, labels, bootstrap)
        if kind == "scree":
            return charts.scree({"": self.proportion}, ax)
        if kind == "loadings":
            return charts.heatmap(
                view.responses(self.loadings), ordination.titles(self, list(self._names)), ax
            )
        layers = (
            ordination.stimuli(view, self)
            if kind == "stimuli"
            else self._layers(view, scaling, scores)
        )
        return draw_map(ax, layers, ordination.titles(self, view.names))

    @property
    def _d(self) -> Array:
        return self._turn.lengths(self._found.d)

    @property
    def _right(self) -> Array:
        return self._turn.right(self._found.d)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, copy=True)

    def _weights(self, side: Side, turn: Array) -> pd.DataFrame:
        if not has_columns(side):
            return self.u if side.name == "rows" else self.v
        return pd.DataFrame(
            self._found.weights(side) @ turn, self._fit.model_labels(side), self._names
        )

    def _correlations(self, side: Side, turn: Array) -> pd.DataFrame:
        labels = self._fit.model_labels(side)
        return pd.DataFrame(self._found.correlations(side) @ turn, labels, self._names)

    def _layers(self, view: ordination.View, scaling: str | None, scores: str) -> list[Layer]:
        return ordination.biplot(view, self, scaling or "correlation", scores)

    def _bootstrap(
        self, samples: int, seed: Any, strata: Any, align: str, cells: bool
    ) -> Bootstrap:
        codes = strata_of(self._fit, strata)
        stacks, deficient = bootstrap(self._found, self._turn, samples, seed, codes, align, cells)
        names = [name for name, stack in stacks.items() if name != "ss" and stack.shape[1]]
        tables = {
            n: self.scores * self._d if n == "row_coordinates" else getattr(self, n) for n in names
        }
        return Bootstrap(self, tables, stacks, self.ss, deficient)

    def _design_tables(self) -> dict[str, str]:
        partition = self._found.partition
        tables = {"g_loadings": "Row design loadings"} if has_columns(partition.rows) else {}
        return tables | (
            {"h_weights": "Column design weights"} if has_columns(partition.cols) else {}
        )

    def _summary(self) -> Summary:
        facts = {"Part": self._found.piece.label, "Components": len(self)}
        facts |= {"Rotation": self._turn.method} if self._turn.method else {}
        tables = {"loadings": "Loadings", **self._design_tables()}
        if self._turn.method in ("promax", "oblimin"):
            tables["correlations"] = "Correlations"
        return Summary("Components", facts, component_sections(self, tables))

    def _tables(self) -> dict[str, Any]:
        partition = self._found.partition
        shares = self._named("ss", "eigenvalues", "proportion", "proportion_of_part")
        tables = {"components": pd.DataFrame(shares).rename(columns={"ss": "sum_sq"})}
        oblique = self._turn.method in ("promax", "oblimin")
        tables |= self._named("loadings", *("structure", "correlations") * oblique)
        for side, prefix in ((partition.rows, "g"), (partition.cols, "h")):
            tables |= (
                self._named(f"{prefix}_weights", f"{prefix}_loadings") if has_columns(side) else {}
            )
        scores = self.scores
        return tables | ({"scores": scores} if isinstance(scores, pd.DataFrame) else {})
