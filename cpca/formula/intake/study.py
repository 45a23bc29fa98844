"""What a fit keeps of its inputs: labels, and the means to read new rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.formula.designs.encoder import Encoder
from cpca.formula.designs.grid import Grid
from cpca.formula.expressions.within_groups import WithinGroups
from cpca.formula.responses.items import Items
from cpca.formula.responses.recipe import Recipe
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.long import Counted, Repeated
from cpca.formula.tables.numeric import factorize
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import entries
from cpca.formula.text.terms import Factor
from cpca.linalg.arrays import Array, Matrix
from cpca.linalg.groups import crossed


@dataclass(frozen=True)
class BlockLabels:
    """The labels of one block, and how it was read."""

    recipe: Recipe
    supplied: Axis  # the variables as they were read
    cols: Axis  # the columns of Z, which differ from those where categories were coded
    items: Items | None = None
    levels: dict[str, list[Any]] | None = None  # of the variables that became indicators
    within: tuple[list[str], WithinGroups] | None = None  # the names and groups of scale(by=)


@dataclass(frozen=True)
class Study:
    """It holds nothing that the caller can still change, and nothing unused from their scope."""

    formula: str
    rows: Axis
    blocks: tuple[BlockLabels, ...]  # the responses, then any further blocks
    table: Table  # the other variables of the rows, which later calls may name
    columns: Table  # the variables of the responses
    column_variables: tuple[str, ...]  # those that the column design reads
    encoders: tuple[Encoder, ...]  # of the row design, then of any further designs
    row_values: Mapping[Factor, Array]  # the numbers or codes of all its factors
    scoped_row_variables: Mapping[str, pd.Series]  # the vectors that G took from the scope
    scoped_column_variables: Mapping[str, pd.Series]  # the vectors that H took from the scope
    reserved: frozenset[str]  # the columns that were responses, keys or weights
    counts: Array | None
    layout: Repeated | Counted | None
    notes: tuple[str, ...]
    lazy_index: Any = None  # for a Dask DataFrame, the labels of each partition's rows
    dropped: str = ""  # the note about rows with missing values, if there is one

    @property
    def cols(self) -> Axis:
        return self.blocks[0].cols

    @property
    def groupings(self) -> dict[str, pd.Categorical]:
        """The row design's categorical variables."""
        return self.encoders[0].groupings(self.row_values) if self.encoders else {}

    @cached_property
    def grid(self) -> Grid:
        return Grid(
            self.encoders[0],
            self.row_values,
            self.table,
            self.scoped_row_variables,
            self.rows,
            self.counts,
        )

    def row_labels(self) -> pd.Index:
        """For a Dask DataFrame, this takes a pass over the table."""
        if self.lazy_index is None:
            return self.rows.labels
        import dask

        first, *others = dask.compute(*self.lazy_index[0])
        return first.append(others)

    def groups(self, given: Any, argument: str, side: str = "rows") -> Array | None:
        """A code for each row or response, from one variable or the combinations of several."""
        if given is None:
            return None
        codes = [pd.factorize(variable)[0] for variable in self.grouping(given, argument, side)]
        if not codes or min(one.min() for one in codes) < 0:
            raise CPCAError(f"{argument} has a missing value. Every row needs one.")
        return np.asarray(pd.factorize(crossed(*codes))[0])

    def grouping(self, given: Any, argument: str, side: str = "rows") -> list[pd.Series]:
        return [pd.Series(self.variable(v, argument, side)) for v in self._several(given, side)]

    def times(self, series: Any, side: str = "rows") -> Array | None:
        """A rank in time for each row or response. True stands for their order."""
        if series is None or isinstance(series, bool | np.bool_):
            return np.arange(len(self.rows if side == "rows" else self.cols)) if series else None
        column = pd.Series(self.variable(series, "series", side))
        is_text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)
        if column.isna().any() or (is_text and isinstance(column.iloc[0], str)):
            raise CPCAError(
                "series needs a number, a date or an ordered category in every row. If the rows "
                "are in order already, pass series=True."
            )
        return factorize(column)[0]

    def _several(self, given: Any, side: str) -> list[Any]:
        """A list is a vector, unless it holds vectors or names columns."""
        table, axis = (self.table, self.rows) if side == "rows" else (self.columns, self.cols)
        if isinstance(given, pd.DataFrame):
            return [column for _, column in given.items()]
        if isinstance(given, list | tuple) and len(given) not in (len(axis), len(axis.full)):
            are_names = all(isinstance(one, str) for one in given)
            if any(one in table for one in given) if are_names else all(map(np.ndim, given)):
                return list(given)
        return [given]

    def variable(self, value: Any, argument: str, side: str = "rows") -> Any:
        """A column name or a vector, as one entry for each analysed row or response."""
        if side == "rows":
            return entries(value, argument, self.table, self.rows)
        return entries(value, argument, self.columns, self.cols)


@dataclass(frozen=True)
class Block:
    """A set of variables on the analysed rows."""

    values: Matrix
    labels: BlockLabels

    @property
    def cols(self) -> Axis:
        return self.labels.cols
