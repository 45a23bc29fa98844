"""A factor's value, checked, and reduced to numbers or category codes.

formulaic would do this itself, but it codes text that holds numbers as categories and an unseen
level as the reference, and it cannot align a table in scope. It receives the checked values.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cpca.errors import CPCAError, explained, listing, show
from cpca.formula.expressions.values import Categories, Unlabelled, data_of
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_array, plain_column
from cpca.formula.tables.labels import is_labelled, label_text
from cpca.formula.tables.numeric import (
    check_not_numbers,
    factorize,
    floats,
    holds_numbers,
    is_number_type,
    sparse_cells,
)
from cpca.linalg.arrays import Array, check_in_memory

SPARSE_FROM = 200  # columns of categories or of a sparse matrix, beyond which a design is sparse


@dataclass(frozen=True)
class Coding:
    """What a factor turned out to be. New rows are coded the same way."""

    names: tuple[str, ...] | None = None  # of a matrix's columns
    labelled: bool = False  # those names came from a DataFrame
    levels: pd.Index | None = None
    contrasts: Any = None
    spans_intercept: bool = True
    whole: bool = False  # a matrix from the caller's scope
    labels: pd.MultiIndex | None = None  # of a matrix's columns, where they have several levels
    is_sparse: bool = False  # a wide matrix of sparse columns, whose values stay sparse
    given: bool = False  # weights of the responses, as the user gave them

    @property
    def width(self) -> int:
        return len(self.levels) if self.levels is not None else len(self.names or "1")


@dataclass(frozen=True)
class Coder:
    """Codes values that have an entry for each remaining label of an axis."""

    axis: Axis

    def code(
        self, name: str, value: Any, coding: Coding | None, whole: bool = False
    ) -> tuple[Coding, Array]:
        """The factor's numbers or codes; `coding` is what training learned, if anything."""
        request = value if isinstance(value, Categories) else None
        value = self._one_per_row(name, data_of(value))
        value = plain_column(value)
        if isinstance(value, pd.DataFrame) and request is None:
            return self._matrix(name, value, coding, whole)
        if isinstance(value, pd.DataFrame):
            raise CPCAError(f"{name} is given a matrix. C() takes one variable.")
        if coding is not None and coding.levels is not None:
            return coding, self._known_codes(name, value, coding.levels)
        if request is None and holds_numbers(value) and not types.is_bool_dtype(value.dtype):
            return Coding(), self._finite(name, np.array(floats(value))[:, None])
        if coding is not None:
            raise CPCAError(
                f"{name!r} was numeric in the fit, but holds {show(value.iloc[0])} here."
            )
        return self._categories(name, value, request)

    def _one_per_row(self, name: str, value: Any) -> Any:
        check_in_memory(value, f"A Dask collection as the design term {name!r}")
        if isinstance(value, Mapping) and self.axis.side == "rows":
            raise CPCAError(
                f"{name!r} is a dict, not a variable with one value for each of the rows. If it "
                f"holds contrasts of the responses, put it right of the bar: 'Z ~ group | {name}'."
            )
        if is_labelled(value) and not isinstance(value, Unlabelled):
            same = value.index.equals(self.axis.labels)
            return value if same else self.axis.align(value, repr(name))
        if isinstance(value, pd.Categorical | pd.api.extensions.ExtensionArray | pd.Index):
            value = pd.Series(value)
        elif not isinstance(value, Unlabelled):
            with explained(f"Cannot use {name!r} as a variable"):
                array = as_array(value)
            if array.ndim not in (1, 2):
                raise CPCAError(
                    f"{name!r} is a {type(value).__name__}, not a variable with one value for each "
                    f"of the {self.axis.side}. Is a column of that name missing from the table?"
                )
            value = pd.Series(array) if array.ndim == 1 else Unlabelled(array)
        if len(value) != len(self.axis):
            self.axis.align(value.to_numpy(), repr(name))  # for its message
            self.axis.check_length(len(value), repr(name), len(self.axis))
        return value

    def _matrix(
        self, name: str, frame: pd.DataFrame, coding: Coding | None, whole: bool
    ) -> tuple[Coding, Array]:
        names = tuple(label_text(label) for label in frame.columns)
        for position, kind in enumerate(frame.dtypes):
            if not (is_number_type(kind) or holds_numbers(frame.iloc[:, position])):
                raise CPCAError(
                    f"The matrix {name!r} has a column that is not numeric, {names[position]!r}. "
                    "Pass such a table as data= or columns=, and name its variables."
                )
        if coding is not None and names != coding.names:
            if sorted(names) != sorted(coding.names or ()):
                raise CPCAError(f"{name!r} needs the columns {listing(coding.names or ())}.")
            frame = frame.iloc[:, [names.index(label) for label in coding.names or ()]]
        labels = frame.columns.copy() if frame.columns.nlevels > 1 else None
        is_new = coding is None
        coding = coding or Coding(
            names, not isinstance(frame, Unlabelled), whole=whole, labels=labels
        )
        if frame.shape[1] >= SPARSE_FROM and (cells := sparse_cells(frame)) is not None:
            if np.isfinite(cells.data).all():
                return replace(coding, is_sparse=True) if is_new else coding, cells
        return coding, self._finite(name, np.array(floats(frame)))

    def _finite(self, name: str, values: Array) -> Array:
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise CPCAError(
                f"{name!r} is {values[row, column]} at {show(self.axis.labels[row])}. "
                "A design needs finite values: mend or drop that entry."
            )
        return values

    def _categories(
        self, name: str, column: pd.Series, request: Categories | None
    ) -> tuple[Coding, Array]:
        if request is None and column.dtype.kind in "mMc":
            raise CPCAError(
                f"{name!r} has the type {column.dtype}. Convert it to a number, or write C({name})."
            )
        with explained(f"Cannot use {name!r} as categories"):
            codes, levels = factorize(column)
        if request is None and not isinstance(column.dtype, pd.CategoricalDtype):
            check_not_numbers(name, codes, levels)
        if request is not None and request.levels is not None:
            wanted = pd.Index(list(request.levels))
            levels = wanted[wanted.isin(levels)]
            codes = self._known_codes(name, column, levels)
        self._finite(name, np.where(codes < 0, np.nan, 0)[:, None])
        request = request or Categories(None)
        contrasts = copy.deepcopy(request.contrasts)  # it may be the caller's own list
        return Coding(None, False, levels, contrasts, request.spans_intercept), codes

    def _known_codes(self, name: str, column: pd.Series, levels: pd.Index) -> Array:
        codes, seen = pd.factorize(column)
        places = levels.astype(object).get_indexer(pd.Index(seen).astype(object))
        self._finite(name, np.where(codes < 0, np.nan, 0)[:, None])
        if np.any(places < 0):
            raise CPCAError(
                f"{name!r} has the level {listing(seen[places < 0])}, which is not among "
                f"{listing(levels, 8)}. Recode or drop those rows."
            )
        return np.asarray(places[codes])
