"""What `cpca().fit()` returns. Each method delegates."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from cpca.arguments import Axes, MatrixLike, NewData, TermLabels, TestType
from cpca.engine.coefficients import (
    column_effects,
    fitted_values,
    joint_effects,
    predicted,
    residuals,
    row_effects,
)
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Projection
from cpca.engine.rank_reduction import guttman, lagrange, rao
from cpca.errors import CPCAError, NotFitted, check_choice, warn
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.axis import aligned_matrix
from cpca.report.caveats import spread_caveats
from cpca.report.plots import charts
from cpca.results.inference_tables import multivariate_table
from cpca.results.part import Part
from cpca.results.partition_results import RowResults
from cpca.results.term_labels import selection_label, selection_of


class Results(RowResults):
    """A fitted `cpca()` model: Z = G M H' + B H' + G C + E."""

    @property
    def params(self) -> pd.DataFrame:
        """M, of least norm, on the uncentred data; in SD units with `scale=True`."""
        return self._labels.like_params(joint_effects(self._analysis.plain))

    @property
    def B(self) -> pd.DataFrame:
        """Each row's own coefficients on H, beyond what G predicts."""
        labels = self._labels.parameters(self._analysis.cols)
        return self._labels.by_row(row_effects(self._analysis.plain), labels)

    @property
    def C(self) -> pd.DataFrame:
        """The effects of G on the responses, beyond what H describes."""
        labels = self._labels.parameters(self._analysis.rows)
        return pd.DataFrame(column_effects(self._analysis.plain), labels, self._study.cols.labels)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """G M H', in the data's units."""
        return self._labels.like_data(fitted_values(self._analysis.plain))

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less the fitted values."""
        return self._labels.like_data(residuals(self._analysis.plain))

    @property
    def converged(self) -> bool:
        """False if imputation, robust fitting or monotone scaling ran out of iterations."""
        return self._analysis.history.converged

    @property
    def responses(self) -> pd.DataFrame:
        """The responses as analysed: with any imputed cells, and after any monotone scaling."""
        self._analysis.check_whole()
        return self._labels.like_data(np.array(self._analysis.problem.Z.toarray()))

    @property
    def robust_weights(self) -> pd.Series:
        """The final weight of each row, from 0 to 1, after `fit(robust=...)`."""
        weights = self._analysis.history.weights
        if weights is None:
            raise NotFitted("There are no robust weights. Call fit(robust='huber') or 'bisquare'.")
        return pd.Series(weights, self._study.rows.labels, name="weight", copy=True)

    @property
    def transformation(self) -> pd.DataFrame:
        """After `fit(monotone=...)`: the scale value of each observed value, by response."""
        scaler = self._analysis.history.scaler
        if scaler is None:
            raise NotFitted("There is no transformation. Call fit(monotone=True).")
        columns = [pd.Series(*pair) for pair in zip(scaler.scaled, scaler.levels, strict=True)]
        labels = ["common"] if scaler.common else self._study.cols.labels
        return pd.concat(columns, axis=1).sort_index().set_axis(labels, axis=1).rename_axis("value")

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """G M H' for new rows, which need only the variables of the row design."""
        if new is None:
            return self.fittedvalues
        for offer in (Offer.PREDICTION, Offer.NEW_ROWS):
            check_offered(offer, self._analysis.traits, "predict() for new rows")
        rows = NewRows(self._study, new)
        values = predicted(self._analysis.plain, rows.design())
        return pd.DataFrame(values, rows.index, self._study.cols.labels)

    def mv_test(self, typ: TestType = 1) -> pd.DataFrame:
        """Wilks, Pillai, Lawley–Hotelling and Roy for each cell. Roy's p is a lower bound."""
        table = multivariate_table(self._analysis, typ)
        for message in spread_caveats(self._analysis, table.drop("Roy", level=2), typ):
            warn(message)
        return table

    def rao(self, rows: TermLabels | None = None, *, residual: bool = True) -> Part:
        """The part whose components lie in the data's space and are orthogonal to the row terms."""
        side = self._analysis.rows
        selection = selection_of(side, rows)
        check_offered(Offer.TERM_BY_TERM, self._analysis.traits, "rao()")
        if selection.residual or set(selection.terms) & set(side.errors):
            raise CPCAError("rao() needs ordinary terms of the row design to be orthogonal to.")
        name = f"Rao's reduction by {selection_label(side, selection)}"
        return self._reduction(rao(self._analysis, selection.terms, residual), name, residual)

    def guttman(self, weights: MatrixLike, *, residual: bool = False) -> Part:
        """The part explained by the composites Z·W, or with `residual=True` what they leave."""
        matrix = aligned_matrix(weights, self._study.cols, "weights")
        return self._reduction(
            guttman(self._analysis, matrix, residual), "Guttman's reduction", residual
        )

    def lagrange(self, a: MatrixLike, b: MatrixLike, *, residual: bool = True) -> Part:
        """Z − Z·b·(a'Z·b)⁻·a'Z, whose rank is lower by that of a'Z·b; or what it takes out."""
        study = self._study
        matrices = aligned_matrix(a, study.rows, "a"), aligned_matrix(b, study.cols, "b")
        return self._reduction(
            lagrange(self._analysis, *matrices, residual), "Lagrange's reduction", residual
        )

    def plot(
        self,
        kind: Literal["partition", "scree", "transformation"] = "partition",
        *,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the `"partition"`, a `"scree"` plot, or the monotone `"transformation"`."""
        check_choice("kind", kind, ("partition", "scree", "transformation"))
        if kind == "transformation":
            return charts.profiles(
                self.transformation, "Observed value", "Scale value", ax, numeric=True
            )
        return super().plot(kind, ax=ax)

    def _reduction(self, part: Projection, name: str, residual: bool) -> Part:
        return Part(self._labels, part, f"residual of {name}" if residual else name)

    def _iteration_tables(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("robust_weights", "transformation")
            if hasattr(self, name)
        }

    def _more_sections(self) -> dict[str, pd.DataFrame]:
        return (
            {"Monotone transformation": self.transformation.iloc[:15]}
            if hasattr(self, "transformation")
            else {}
        )

    def _tables(self) -> dict[str, Any]:
        params = self.params
        params = params.T if params.shape[1] > max(len(params), 50) else params
        return super()._tables() | {"params": params} | self._iteration_tables()
