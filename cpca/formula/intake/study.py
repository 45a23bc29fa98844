"""What a fit keeps of its inputs: labels, and the means to read new rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.formula.designs.encoder import Encoder
from cpca.formula.responses.items import Items
from cpca.formula.responses.recipe import Recipe
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.long import Counted, Repeated
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import entries
from cpca.linalg.arrays import Array, Matrix


@dataclass(frozen=True)
class BlockLabels:
    """The labels of one block, and how it was read."""

    recipe: Recipe
    supplied: Axis  # the variables as they were read
    cols: Axis  # the columns of Z, which differ from those where categories were coded
    items: Items | None = None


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
    groupings: Mapping[str, pd.Categorical]  # the row design's categorical variables
    reserved: frozenset[str]  # the columns that were responses, keys or weights
    counts: Array | None
    layout: Repeated | Counted | None
    notes: tuple[str, ...]
    lazy_index: Any = None  # for a Dask DataFrame, the labels of each partition's rows

    @property
    def cols(self) -> Axis:
        return self.blocks[0].cols

    def row_labels(self) -> pd.Index:
        """For a Dask DataFrame, this takes a pass over the table."""
        if self.lazy_index is None:
            return self.rows.labels
        import dask

        first, *others = dask.compute(*self.lazy_index[0])
        return first.append(others)

    def strata(self, strata: Any, side: str = "rows") -> Array | None:
        """A code for the stratum of each row or response."""
        if strata is None:
            return None
        codes = pd.factorize(pd.Series(self.variable(strata, "strata", side)))[0]
        if codes.min() < 0:
            raise CPCAError("strata has a missing value. Every row needs a stratum.")
        return np.asarray(codes)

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
