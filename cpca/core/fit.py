"""A partition together with the labels of its rows and columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.core.coefficients import has_own_labels
from cpca.core.partition import Partition
from cpca.core.side import Side
from cpca.errors import CPCAError, explained
from cpca.formula.axis import Axis
from cpca.formula.study import Study
from cpca.formula.tables import is_labelled, label_text
from cpca.formula.weights import entries
from cpca.linalg.arrays import Array, Matrix, is_lazy


@dataclass(frozen=True)
class Fit:
    partition: Partition
    study: Study

    def by_row(self, values: Matrix, columns: Any) -> Any:
        data = self.partition.prepared.values
        if is_lazy(values) or (is_lazy(data) and not self.partition.wide):
            from cpca.formula.partitions import lazy_frame

            return lazy_frame(values, data.chunks[0], self.study, columns)
        return pd.DataFrame(values, self.study.rows.labels, columns, copy=True)

    def by_response(self, values: Array, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self.study.cols.labels, columns, copy=True)

    def like_data(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.study.rows.labels, self.study.cols.labels, copy=False)

    def axis(self, side: Side) -> Axis:
        return self.study.rows if side is self.partition.rows else self.study.cols

    def parameter_labels(self, side: Side) -> pd.Index:
        names = [side.design.names[column] for column in side.parameter_columns]
        if not has_own_labels(side):
            return pd.Index(names)
        own = self.axis(side).labels
        return pd.Index([*names, *map(label_text, own)]) if names else own

    def model_labels(self, side: Side) -> pd.Index:
        return pd.Index([side.design.names[column] for column in side.columns_of(side.model)])

    def variable(self, value: Any, argument: str, side: str = "rows") -> Any:
        """A column name or a vector, as one entry for each analysed row or response."""
        if side == "rows":
            return entries(value, argument, self.study.table, self.study.rows)
        return entries(value, argument, self.study.columns, self.study.cols)


def aligned_matrix(value: Any, axis: Axis, argument: str) -> Array:
    """A user's matrix with one row for each of the axis' labels."""
    with explained(f"{argument} must be a matrix of numbers"):
        given = value if is_labelled(value) else np.asarray(value)
        if is_labelled(given) or given.shape[:1] != (len(axis),):
            given = axis.align(given, argument)
        matrix = np.array(given, dtype=float).reshape(len(axis), -1)
    if not np.isfinite(matrix).all():
        raise CPCAError(f"{argument} has a missing or infinite value. Mend it.")
    return matrix


def component_labels(count: int, prefix: str = "PC") -> pd.Index:
    return pd.Index([f"{prefix}{k + 1}" for k in range(count)], dtype=object)
