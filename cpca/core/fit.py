"""A partition together with the labels of its rows and columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cpca.core.coefficients import has_own_labels
from cpca.core.partition import Partition
from cpca.core.side import Side
from cpca.formula.intake.study import Study
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.labels import label_text
from cpca.linalg.arrays import Array, Matrix, is_lazy


@dataclass(frozen=True)
class Fit:
    partition: Partition
    study: Study

    def by_row(self, values: Matrix, columns: Any) -> Any:
        data = self.partition.prepared.values
        if is_lazy(values) or (is_lazy(data) and not self.partition.wide):
            from cpca.formula.intake.dask_sample import lazy_frame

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


def component_labels(count: int, prefix: str = "PC") -> pd.Index:
    return pd.Index([f"{prefix}{k + 1}" for k in range(count)], dtype=object)
