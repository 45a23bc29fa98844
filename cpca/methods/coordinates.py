"""Components of a count table, under the names that correspondence analysis gives them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.components import Components
from cpca.core.fit import aligned_matrix
from cpca.core.side import Side
from cpca.errors import CPCAError, check_choice
from cpca.formula.numeric import holds_numbers
from cpca.formula.tables import is_labelled
from cpca.formula.transforms import indicators
from cpca.linalg.arrays import Array, check_in_memory, ratio
from cpca.report.plots import ordination
from cpca.report.plots.maps import Layer
from cpca.results import PartitionResults


def masses(side: Side) -> Array:
    return side.metric.apply(np.ones((side.metric.size, 1)))[:, 0]


class TableResults(PartitionResults):
    """What `ca()` and `mca()` have in common. Sums of squares are inertias."""

    _unit = "Inertia"

    @property
    def row_masses(self) -> pd.Series:
        """Each row's share of the counts."""
        return pd.Series(masses(self._fit.partition.rows), self._fit.study.rows.labels, name="mass")

    @property
    def col_masses(self) -> pd.Series:
        """Each column's share of the counts."""
        return pd.Series(masses(self._fit.partition.cols), self._fit.study.cols.labels, name="mass")


class TableComponents(Components):
    """`eigenvalues` are principal inertias, `scores` standard row coordinates, and `loadings`
    principal column coordinates."""

    def row_coordinates(self, kind: str = "principal") -> pd.DataFrame:
        """`"principal"` or `"standard"` coordinates of the rows."""
        check_choice("kind", kind, ("principal", "standard"))
        return self.scores * self._d if kind == "principal" else self.scores

    def col_coordinates(self, kind: str = "principal") -> pd.DataFrame:
        """`"principal"` or `"standard"` coordinates of the columns."""
        check_choice("kind", kind, ("principal", "standard"))
        return self.loadings if kind == "principal" else self.v

    @property
    def row_contributions(self) -> pd.DataFrame:
        """Each row's share of each component's inertia."""
        check_in_memory(self._found.partition.prepared.values, "row_contributions")
        return self.scores**2 * masses(self._found.partition.rows)[:, None]

    @property
    def col_contributions(self) -> pd.DataFrame:
        """Each column's share of each component's inertia."""
        return self.v**2 * masses(self._found.partition.cols)[:, None]

    @property
    def row_cos2(self) -> pd.DataFrame:
        """Each component's share of each row's inertia within this part."""
        return self._cos2(self.row_coordinates(), "rows")

    @property
    def col_cos2(self) -> pd.DataFrame:
        """Each component's share of each column's inertia within this part."""
        return self._cos2(self.loadings, "cols")

    def supplementary_cols(self, new: Any) -> pd.DataFrame:
        """Principal coordinates of further columns: counts, or categories, for the fitted rows."""
        check_in_memory(self._found.partition.prepared.values, "supplementary_cols()")
        frame = pd.DataFrame(new)
        if not all(holds_numbers(column) for _, column in frame.items()):
            frame = indicators(frame, {}).fillna(0)
        counts = aligned_matrix(
            frame if is_labelled(new) else frame.to_numpy(), self._fit.study.rows, "new"
        )
        if np.any(counts < 0) or not counts.sum(axis=0).all():
            raise CPCAError("Each new column needs counts that are not negative and not all zero.")
        repeats = self._found.partition.problem.counts
        counts = counts if repeats is None else counts * repeats[:, None]
        return pd.DataFrame(
            (counts / counts.sum(axis=0)).T @ self._found.u @ self._turn.pattern,
            frame.columns,
            self._names,
        )

    def _cos2(self, coordinates: pd.DataFrame, side: str) -> pd.DataFrame:
        if self._turn.method:
            raise CPCAError(
                "Squared cosines belong to unrotated components. Take them before rotate()."
            )
        return coordinates**2 * ratio(1, self._found.piece.squared_lengths(side))[:, None]

    def _layers(self, view: ordination.View, scaling: str | None, scores: str) -> list[Layer]:
        return ordination.biplot(view, self, scaling or "symmetric", scores, as_points=True)

    def _tables(self) -> dict[str, Any]:
        return super()._tables() | self._named("col_contributions")
