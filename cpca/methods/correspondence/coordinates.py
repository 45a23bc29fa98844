"""Components of a count table, under the names that correspondence analysis gives them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Coordinates, MatrixLike, Names
from cpca.engine.limits import Offer, check_offered
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_choice
from cpca.formula.responses.transforms import indicators
from cpca.formula.tables.axis import aligned_matrix
from cpca.formula.tables.numeric import all_numbers, floats, numeric_frame
from cpca.linalg.arrays import ratio
from cpca.report.plots.layers import Layer
from cpca.results import ordination
from cpca.results.components import Components
from cpca.results.partition_results import PartitionResults
from cpca.results.scalings import Scaling


class TableResults(PartitionResults):
    """What `ca()` and `mca()` have in common. Sums of squares are inertias."""

    _unit = "Inertia"

    @property
    def row_masses(self) -> pd.Series:
        """Each row's share of the counts."""
        return pd.Series(
            self._analysis.rows.metric.masses, self._study.row_labels(), name="mass", copy=True
        )

    @property
    def col_masses(self) -> pd.Series:
        """Each column's share of the counts."""
        return pd.Series(
            self._analysis.cols.metric.masses, self._study.cols.labels, name="mass", copy=True
        )


class TableComponents(Components):
    """`eigenvalues` are principal inertias, `scores` standard row coordinates, and `loadings`
    principal column coordinates."""

    def row_coordinates(self, kind: Coordinates = "principal") -> pd.DataFrame:
        """Where the rows lie on the map.

        Args:
            kind: `"principal"` coordinates have the variance of their component's inertia, so their
                distances are chi-square distances. `"standard"` ones have the variance 1.

        Returns:
            A line for each row, and a column for each component.

        Examples:
            >>> from cpca import ca, datasets
            >>> dune = datasets.load("dune")
            >>> res = ca("species ~ A1 + Management", dune).fit()
            >>> points = res.components(2).row_coordinates()
        """
        check_choice("kind", kind, ("principal", "standard"))
        return self.scores * self._d if kind == "principal" else self.scores

    def col_coordinates(self, kind: Coordinates = "principal") -> pd.DataFrame:
        """Where the columns lie on the map.

        Args:
            kind: `"principal"` coordinates have the variance of their component's inertia, so their
                distances are chi-square distances. `"standard"` ones have the variance 1.

        Returns:
            A line for each column of the table, and a column for each component.

        Examples:
            >>> from cpca import ca, datasets
            >>> dune = datasets.load("dune")
            >>> res = ca("species ~ A1 + Management", dune).fit()
            >>> points = res.components(2).col_coordinates("standard")
        """
        check_choice("kind", kind, ("principal", "standard"))
        return self.loadings if kind == "principal" else self.v

    @property
    def row_contributions(self) -> pd.DataFrame:
        """Each row's share of each component's inertia."""
        check_offered(Offer.ROWS_IN_MEMORY, self._gsvd.analysis.traits, "row_contributions")
        return self.scores**2 * self._gsvd.analysis.rows.metric.masses[:, None]

    @property
    def col_contributions(self) -> pd.DataFrame:
        """Each column's share of each component's inertia."""
        return self.v**2 * self._gsvd.analysis.cols.metric.masses[:, None]

    @property
    def row_cos2(self) -> pd.DataFrame:
        """Each component's share of each row's inertia within this part."""
        return self._cos2(self.row_coordinates(), self._gsvd.analysis.rows)

    @property
    def col_cos2(self) -> pd.DataFrame:
        """Each component's share of each column's inertia within this part."""
        return self._cos2(self.loadings, self._gsvd.analysis.cols)

    def supplementary_cols(self, new: Names | MatrixLike) -> pd.DataFrame:
        """Place further columns on the map, without letting them change it.

        Args:
            new: Counts or categories for the fitted rows: a table, a vector, or names of variables
                in the model's data.

        Returns:
            The principal coordinates of each new column or category, with a column for each
            component.

        Examples:
            >>> from cpca import ca, datasets
            >>> dune = datasets.load("dune")
            >>> res = ca("species ~ A1 + Management", dune).fit()
            >>> points = res.components(2).supplementary_cols("Use")
        """
        check_offered(Offer.ROWS_IN_MEMORY, self._gsvd.analysis.traits, "supplementary_cols()")
        study = self._labels.study
        names = [new] if isinstance(new, str) else new
        if (
            isinstance(names, list)
            and all(isinstance(n, str) for n in names)
            and len(names) != len(study.rows.full)
        ):
            frame = pd.DataFrame({name: study.variable(name, "new") for name in names})
        elif isinstance(new, Mapping):
            frame = pd.DataFrame(
                {k: pd.Series(study.variable(v, "new")).array for k, v in new.items()}
            )
        else:
            given = study.rows.entries(new, "new")
            frame = pd.DataFrame(given).infer_objects()
        # A row that lacks a category has none. A missing count is refused.
        parts = [frame.iloc[:, [k]] for k in range(frame.shape[1])]
        frame = pd.concat(
            [p if all_numbers(p) else indicators(p, {}).fillna(0) for p in parts], axis=1
        )
        counts = aligned_matrix(floats(numeric_frame(frame)), study.rows, "new")
        if np.any(counts < 0) or not counts.sum(axis=0).all():
            raise CPCAError("Each new column needs counts that are not negative and not all zero.")
        counts = counts if study.counts is None else counts * study.counts[:, None]
        return pd.DataFrame(
            (counts / counts.sum(axis=0)).T @ self._gsvd.u @ self._rotation.pattern,
            frame.columns,
            self._names,
        )

    def _cos2(self, coordinates: pd.DataFrame, side: Side) -> pd.DataFrame:
        if self._rotation.method:
            raise CPCAError(
                "Squared cosines belong to unrotated components. Take them before rotate()."
            )
        lengths = self._gsvd.part.squared_lengths(side)
        is_there = lengths > 1e-13 * lengths.max()  # a row may have nothing in this part
        return coordinates**2 * ratio(1, lengths * is_there)[:, None]

    def _layers(
        self, view: ordination.View, tables: Any, scaling: Scaling, scores: str
    ) -> list[Layer]:
        return ordination.biplot(view, tables, scaling, scores, as_points=True)

    def _tables(self) -> dict[str, Any]:
        return super()._tables() | self._named("col_contributions")
