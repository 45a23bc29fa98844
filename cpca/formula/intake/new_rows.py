"""New rows, read as the training rows were."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from cpca.engine.design import Units
from cpca.errors import CPCAError, listing, show
from cpca.formula.designs.variables import Namespace, names_in
from cpca.formula.intake.study import BlockLabels, Study
from cpca.formula.responses.replay import read_again
from cpca.formula.responses.transforms import with_indicators
from cpca.formula.tables.axis import axis_of
from cpca.formula.tables.containers import as_frame, from_foreign, is_foreign, plain
from cpca.formula.tables.holding import in_memory
from cpca.formula.tables.labels import is_labelled, label_text
from cpca.formula.tables.long import constants, groups
from cpca.formula.tables.numeric import numeric_matrix
from cpca.formula.tables.table import Table
from cpca.linalg.arrays import Array, check_in_memory, dense

Method = TypeVar("Method", bound=Callable[..., Any])
_PANDAS = threading.RLock()


def _one_at_a_time(method: Method) -> Method:
    """pandas swaps the global warning filters inside many calls, and threads would mix them up."""

    @wraps(method)
    def guarded(*arguments: Any, **options: Any) -> Any:
        with _PANDAS:
            return method(*arguments, **options)

    return cast(Method, guarded)


class NewRows:
    @_one_at_a_time
    def __init__(self, study: Study, new: Any) -> None:
        self._study = study
        new, self._matrices = _table_and_matrices(new, study.blocks[0].recipe.text)
        check_in_memory(new, "Coding new rows")
        self._long = Table(as_frame(new, "The new rows"))
        self._frame = self._long.frame
        if len(self._frame) == 0:
            raise CPCAError("The new table has no rows.")
        layout = study.layout
        if layout is not None and all(key in self._long for key in layout.keys):
            code, subjects = groups(self._long, layout.keys, sort=layout.absent is not None)
            self._frame = constants(self._long, code, subjects, self._predictors, "subject")

    @property
    def index(self) -> pd.Index:
        return self._frame.index

    @property
    def has_responses(self) -> bool:
        """Whether they bring any."""
        recipe = self._study.blocks[0].recipe
        selected = {label_text(x) for labels in recipe.selections.values() for x in labels}
        known = (
            selected | {label_text(x) for x in self._study.cols.labels} | {recipe.text.strip("`")}
        )
        return bool((known | set(recipe.selections)) & {*self._long.names, *self._matrices})

    @_one_at_a_time
    def design(self) -> Array:
        """G, and beside it any further designs without their intercepts."""
        first, *others = (
            dense(e.new_rows(self._frame, self._matrices)) for e in self._study.encoders
        )
        return np.hstack([first, *(design[:, 1:] for design in others)])

    @_one_at_a_time
    def one_design(self, place: int) -> Array:
        """One of the study's row designs, whole."""
        return dense(self._study.encoders[place].new_rows(self._frame, self._matrices))

    @_one_at_a_time
    def units(self) -> list[Units]:
        """Their Error() units, which must be units of the fit."""
        coder = self._study.encoders[0].units
        assert coder is not None
        return coder.units(Namespace.of_new_rows(self._frame, self._matrices))

    @_one_at_a_time
    def responses(self, block: int = 0) -> Array:
        """Z, or a further block."""
        responses = self._study.blocks[block]
        frame = self._block(responses)
        if responses.items is not None:
            return dense(responses.items.encode(frame))
        values = dense(numeric_matrix(frame))
        if responses.within is not None:
            by, within = responses.within
            names = Namespace.of_new_rows(self._frame, self._matrices)
            values = within.apply(values, names.groupings(by))
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise CPCAError(
                f"The new response {show(frame.columns[column])} is {values[row, column]} in row "
                f"{show(self.index[row])}. Fill it in or drop the row."
            )
        return values

    @property
    def _predictors(self) -> list[str]:
        return [name for encoder in self._study.encoders for name in names_in(encoder.terms)]

    def _block(self, responses: BlockLabels) -> pd.DataFrame:
        """The variables of one block, in the order of the fit."""
        table = self._long
        recipe = responses.recipe
        layout = self._study.layout
        cols = responses.cols if responses.items is None else responses.supplied
        for name, matrix in self._matrices.items():
            labels = recipe.selections.get(name, cols.full if name == recipe.text else None)
            if labels is not None and name not in self._predictors:
                if not isinstance(matrix, pd.DataFrame):
                    cols.check_length(matrix.shape[1], "A new row", len(labels))
                    matrix = pd.DataFrame(in_memory(matrix), self.index, labels)
                table = Table(pd.concat([table.frame, matrix], axis=1))
        block = pd.DataFrame(read_again(recipe, table))
        if responses.levels:
            block = with_indicators(block, dict(responses.levels))
        if layout is not None:
            wide = layout.widen(table, block, ())
            block = pd.DataFrame(dense(wide.responses), wide.rows.index, wide.columns.index)
            if layout.absent is not None:
                block = block.reindex(columns=cols.labels, fill_value=layout.absent)
        if isinstance(block.columns, pd.RangeIndex) and block.shape[1] == len(cols.full):
            block = block.set_axis(cols.full, axis=1)
        absent = cols.labels[~cols.labels.isin(block.columns)]
        if len(absent):
            raise CPCAError(f"The new rows lack the responses {listing(absent)}. Add them.")
        return block.iloc[:, block.columns.get_indexer(cols.labels)]


def _table_and_matrices(new: Any, responses: str) -> tuple[Any, dict[str, Any]]:
    """A dict may hold, beside its columns, the matrices that the fit took from the scope."""
    if hasattr(new, "dtype") and new.ndim == 2 and new.dtype.names is None:
        new = {responses: new}
    if isinstance(new, pd.Series):
        return new.to_frame().T.infer_objects(), {}
    if not isinstance(new, Mapping):
        return new, {}
    new = {k: from_foreign(v) if is_foreign(v) else plain(v) for k, v in new.items()}
    matrices = {name: value for name, value in new.items() if np.ndim(value) == 2}
    if not matrices:
        return (pd.DataFrame([new]) if all(np.ndim(v) == 0 for v in new.values()) else new), {}
    matrices = {k: np.asarray(v) if isinstance(v, list) else v for k, v in matrices.items()}
    labelled = [value for value in new.values() if is_labelled(value)]
    index = axis_of((labelled or list(matrices.values()))[0]).full
    return pd.DataFrame({k: v for k, v in new.items() if k not in matrices}, index=index), matrices
