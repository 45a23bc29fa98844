"""New rows, read as the training rows were."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, show
from cpca.formula.long import constants, groups
from cpca.formula.numeric import numeric_matrix
from cpca.formula.responses import ResponseReader
from cpca.formula.study import Study, names_in
from cpca.formula.tables import Table, as_frame
from cpca.linalg.arrays import Array, check_in_memory, dense


class NewRows:
    def __init__(self, study: Study, new: Any) -> None:
        self._study, self._extra = study, {}
        if isinstance(new, np.ndarray) and new.ndim == 2 and new.dtype.names is None:
            new = {study.sides.responses: new}
        if isinstance(new, Mapping) and any(np.ndim(value) == 2 for value in new.values()):
            self._extra = {k: v for k, v in new.items() if np.ndim(v) == 2}
            first = next(iter(self._extra.values()))
            index = getattr(first, "index", pd.RangeIndex(len(first)))
            new = pd.DataFrame({k: v for k, v in new.items() if k not in self._extra}, index=index)
        elif isinstance(new, pd.Series):
            new = new.to_frame().T.infer_objects()
        elif isinstance(new, Mapping) and all(np.ndim(value) == 0 for value in new.values()):
            new = pd.DataFrame([new])
        check_in_memory(new, "Coding new rows")
        self._long = Table(as_frame(new, "The new rows"))
        self.frame = self._long.frame
        if len(self.frame) == 0:
            raise CPCAError("The new table has no rows.")
        layout = study.layout
        if layout is not None and all(key in self._long for key in layout.keys):
            code, subjects = groups(self._long, layout.keys, sort=layout.absent is not None)
            self.frame = constants(self._long, code, subjects, names_in(study.row_terms), "subject")

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    def design(self) -> Array:
        assert self._study.encoder is not None
        return dense(self._study.encoder.encode(self.frame, extra=self._extra))

    def block(self) -> Any:
        """The responses, in the order of the fit."""
        study, table = self._study, self._long
        cols = study.cols if study.items is None else study.items
        for name, matrix in self._extra.items():
            labels = study.memory.selections.get(name)
            if labels is None and name == study.sides.responses:
                labels = cols.full
            if labels is not None and name not in names_in(study.row_terms):
                if not isinstance(matrix, pd.DataFrame):
                    cols.check_length(matrix.shape[1], "A new row", len(labels))
                    matrix = pd.DataFrame(matrix, self.index, labels)
                table = Table(pd.concat([table.frame, matrix], axis=1))
        block = ResponseReader(table, study.scope, memory=study.memory).read(study.sides.responses)
        block = pd.DataFrame(block)
        if study.layout is not None:
            wide = study.layout.widen(table, block, ())
            block = pd.DataFrame(dense(wide.responses), wide.rows.index, wide.columns.index)
            if study.layout.absent is not None:
                block = block.reindex(columns=cols.labels, fill_value=study.layout.absent)
        if isinstance(block.columns, pd.RangeIndex) and block.shape[1] == len(cols.full):
            block = block.set_axis(cols.full, axis=1)
        absent = cols.labels[~cols.labels.isin(block.columns)]
        if len(absent):
            raise CPCAError(f"The new rows lack the responses {listing(absent)}. Add them.")
        return block.iloc[:, block.columns.get_indexer(cols.labels)]

    def responses(self) -> Array:
        values = dense(numeric_matrix(self.block()))
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise CPCAError(
                f"The new response {show(self._study.cols.labels[column])} is "
                f"{values[row, column]} in row {show(self.index[row])}. Fill it in or drop the row."
            )
        return values
