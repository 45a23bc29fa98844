"""What a set of components predicts, and the scores that it gives new rows."""

from __future__ import annotations

from typing import Literal

import pandas as pd

from cpca.arguments import (
    NewData,
)
from cpca.engine.goodness import total_lengths
from cpca.engine.limits import Offer, check_offered
from cpca.engine.reduced_rank import ReducedRankFit
from cpca.errors import CPCAError, check_choice
from cpca.formula.intake.new_rows import NewRows
from cpca.linalg.arrays import ratio
from cpca.results.component_tables import ComponentTables


class ComponentFits(ComponentTables):
    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The model's fit with this part cut to these components, in the data's units."""
        return self._labels.like_data(ReducedRankFit(self._gsvd).fitted_values())

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less `fittedvalues`."""
        fitted = self.fittedvalues
        posed = self._gsvd.analysis.posed
        return (posed if posed.has_gaps else self._gsvd.analysis.problem).Z.toarray() - fitted

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of `fittedvalues`, in the data's units: reduced-rank regression."""
        return self._labels.like_params(ReducedRankFit(self._gsvd).coefficients())

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """What the model predicts with this part cut to these components: reduced-rank regression.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted. The components of a residual part need the responses too.

        Returns:
            A line for each row and a column for each response, in the data's units.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> table = res.components(2).predict({"A1": [4.0], "Management": ["NM"]})
        """
        if new is None:
            return self.fittedvalues
        fit = ReducedRankFit(self._gsvd)
        rows = self._new_rows(new)
        return pd.DataFrame(fit.predicted(rows), rows.index, self._labels.study.cols.labels)

    def transform(self, new: NewData, scores: Literal["lc", "wa"] = "lc") -> pd.DataFrame:
        """The scores of new rows.

        Args:
            new: A table or a dict with their variables.
            scores: `"lc"` gives their `scores`, which for a part that the design explains need only
                its variables. `"wa"` gives their `wa_scores`, from the responses. Those need the
                design too only where the part leaves out a condition or a term.

        Returns:
            A line for each new row, and a column for each component.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> scores = res.components(2).transform({"A1": [4.0], "Management": ["NM"]})
        """
        check_choice("scores", scores, ("lc", "wa"))
        rows = self._new_rows(new)
        projected = (self._gsvd.project if scores == "lc" else self._gsvd.project_averaged)(rows)
        return pd.DataFrame(projected @ self._rotation.left * self._root, rows.index, self._names)

    def goodness(
        self, of: Literal["responses", "rows"] = "responses", *, cumulative: bool = True
    ) -> pd.DataFrame:
        """How well the components represent each response, or each row.

        Args:
            of: `"responses"` or `"rows"`.
            cumulative: Whether each column includes the earlier components.

        Returns:
            A line for each, and a column for each component, with the share of that one's total sum
            of squares that is accounted for.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> table = res.components(2).goodness()
        """
        check_choice("of", of, ("responses", "rows"))
        check_choice("cumulative", cumulative, (True, False))
        if self._rotation.is_oblique or (self._rotation.method and of == "rows"):
            raise CPCAError("These rotated components overlap, so their shares do not add up.")
        squares = self.loadings * self._root if of == "responses" else self.u * self._d
        shares = squares**2 * ratio(1, total_lengths(self._gsvd.part.whole, of == "rows"))[:, None]
        return shares.cumsum(axis=1, skipna=False) if cumulative else shares

    def _new_rows(self, new: NewData) -> NewRows:
        check_offered(Offer.NEW_ROWS, self._gsvd.part.traits, "Scoring new rows")
        return NewRows(self._labels.study, new)
