"""New rows, read as the training rows were."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, show
from cpca.formula.encoder import depends_on_other_rows
from cpca.formula.long import constants, groups
from cpca.formula.numeric import floats, numeric_matrix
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
        design = dense(self._study.encoder.encode(self.frame, extra=self._extra))
        self._study.encoder.check_row_by_row(self._study.row_names)
        return design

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
        block = self._read(table)
        if set("({") & set(study.sides.responses) and self._depends_on_others(table, block):
            raise depends_on_other_rows(study.sides.responses)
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

    def _read(self, table: Table) -> pd.DataFrame:
        reader = ResponseReader(table, self._study.scope, memory=self._study.memory)
        return pd.DataFrame(reader.read(self._study.sides.responses))

    def _depends_on_others(self, table: Table, block: pd.DataFrame) -> bool:
        """Whether the first row's responses change when its only neighbour is a made-up row."""
        probe = table.frame.iloc[[0, 0]].reset_index(drop=True)
        numbers = probe.select_dtypes("number").columns
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            probe[numbers] = probe[numbers].astype(float).mul([1, 2], axis=0).add([0, 1], axis=0)
            alone, among = (floats(b.iloc[:1]) for b in (self._read(Table(probe)), block))
            return not np.allclose(alone, among, 1e-6, 1e-9 * np.abs(among).max(), equal_nan=True)
        return False  # the made-up row is not valid, as with ratings
