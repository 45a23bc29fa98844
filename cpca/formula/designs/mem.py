"""`mem()`: Moran's eigenvector maps as a row design, as a table and as a term of a formula."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import MatrixLike
from cpca.engine.moran_maps import MoranMaps, moran_maps
from cpca.errors import CPCAError, counted, show
from cpca.formula.expressions.coordinates import (
    coordinate_table,
    coordinate_values,
    in_fitted_order,
)
from cpca.formula.expressions.state import takes_counts
from cpca.formula.expressions.values import Unlabelled
from cpca.linalg.arrays import Array, check_fits

_MOST_DIMENSIONS = 3  # a wider table is a matrix of distances, or holds other variables too


def mem(coordinates: MatrixLike, *, threshold: float | None = None) -> pd.DataFrame:
    """Moran's eigenvector maps: uncorrelated spatial patterns, from the broadest to the finest.

    These are the distance-based maps of Dray, Legendre and Peres-Neto (2006) that have a positive
    Moran's I. Join the table to your data to choose among single maps. In a formula, `mem(x, y)`
    or `mem(xy)` makes one term of them all, from the rows that are analysed.

    Args:
        coordinates: One to three columns in a common unit, such as metres, with a row for each
            row of the data. Dates count in days. Rows with the same coordinates are one site,
            and share its values. A row with a missing coordinate gets missing values.
        threshold: The distance up to which two sites are neighbours. The default is the least
            that joins all the sites, which is the longest edge of their minimum spanning tree.

    Returns:
        A table with the rows' labels, and the columns `MEM1`, `MEM2` and so on. Over the sites,
        each has the mean 0 and the mean square 1. Its `attrs["morans_i"]` is a dict of each map's
        Moran's I, and its `attrs["threshold"]` is the threshold that was used.

    Examples:
        >>> from cpca import cpca, datasets, mem
        >>> river = datasets.load("doubs")
        >>> maps = mem(river["dfs"])
        >>> maps.attrs["threshold"]
        335.0
        >>> res = cpca("hellinger(fish) ~ MEM1 + MEM2", river.join(maps)).fit()
    """
    table = coordinate_table([coordinates], "mem()")
    sites = _Sites.of(table, None, threshold)
    maps = pd.DataFrame(sites.maps_at(table), table.index.copy(), sites.names)
    # Plain numbers, because pandas compares the attrs of the tables that it joins.
    maps.attrs["morans_i"] = dict(zip(sites.names, sites.maps.morans_i.tolist(), strict=True))
    maps.attrs["threshold"] = sites.maps.threshold
    return maps


@takes_counts
def mem_term(
    *coordinates: Any, threshold: float | None = None, _state: dict[str, Any], _counts: Array | None
) -> Unlabelled:
    """`mem()` in a formula. It remembers the sites, so that a new row may stand at one of them."""
    table = coordinate_table(coordinates, "mem()")
    if not _state:
        _state["sites"] = _Sites.of(table, _counts, threshold)
    table = in_fitted_order(table, _state, len(coordinates), "mem()")
    sites = _state["sites"]
    # The labels serve an expression that picks some of the maps.
    return Unlabelled(sites.maps_at(table), table.index, sites.names)


@dataclass(frozen=True)
class _Sites:
    points: Array  # distinct and sorted, so that the order of the rows decides nothing
    maps: MoranMaps

    @classmethod
    def of(cls, table: pd.DataFrame, counts: Array | None, threshold: Any) -> _Sites:
        points = _points(table)
        is_used = ~np.isnan(points).any(axis=1)
        if counts is not None:
            is_used &= counts > 0
        points = np.unique(points[is_used], axis=0)
        return cls(points, moran_maps(points, _checked(threshold)))

    @property
    def names(self) -> list[str]:
        return [f"MEM{k + 1}" for k in range(len(self.maps.morans_i))]

    def maps_at(self, table: pd.DataFrame) -> Array:
        points = _points(table)
        has_gap = np.isnan(points).any(axis=1)
        known = pd.MultiIndex.from_arrays(list(self.points.T))
        places = known.get_indexer(pd.MultiIndex.from_arrays(list(points.T)))
        if strange := int(np.sum((places < 0) & ~has_gap)):
            raise CPCAError(
                "Moran's eigenvector maps have values only at the sites of the fit, and so none "
                f"for {counted(strange, 'row')} here. To predict elsewhere, fit a trend surface "
                "such as poly(x, y, degree=3), or join mem() of all the sites to the data first."
            )
        check_fits(len(places) * len(self.names), "The maps", "Average the rows of each site.")
        values = self.maps.vectors[places]
        values[has_gap] = np.nan
        return values


def _points(table: pd.DataFrame) -> Array:
    if not 1 <= table.shape[1] <= _MOST_DIMENSIONS:
        raise CPCAError(
            f"mem() takes one to three coordinates, and was given {table.shape[1]:,} columns. "
            "Pass the coordinates alone, not the whole table or a matrix of distances."
        )
    column = table.iloc[:, 0]
    if table.shape[1] == 1 and column.dtype.kind in "mM":
        if column.dtype.kind == "M":
            column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
        table = (column / pd.Timedelta(days=1)).to_frame()
    return coordinate_values(table, "mem()") + 0.0  # which makes -0.0 the site of 0.0


def _checked(threshold: Any) -> float | None:
    if threshold is None:
        return None
    is_number = isinstance(threshold, numbers.Real) and not isinstance(threshold, bool)
    if not is_number or not 0 < float(threshold) < np.inf:
        raise CPCAError(f"threshold must be a positive distance, not {show(threshold)}.")
    return float(threshold)
