"""The factors of a design: evaluated, checked, and reduced to numbers or category codes.

formulaic would do this itself, but it codes text that holds numbers as categories and an unseen
level as the reference, and it cannot align a table in scope. It receives the checked values.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from cpca.errors import CPCAError, explained, listing, show
from cpca.formula.axis import Axis
from cpca.formula.numeric import check_not_numbers, floats, holds_numbers, is_number_type, widened
from cpca.formula.scope import ABSENT, Scope, expression, unknown_name
from cpca.formula.syntax import Factor
from cpca.formula.tables import Table, as_frame, is_foreign_table, is_labelled, label_text
from cpca.linalg.arrays import Array, check_in_memory, dense

_MINDS_MISSING = re.compile(r"\b(fillna|isna|notna|isnull|notnull|isnan|nan_to_num)\b")


@dataclass(frozen=True)
class Categories:
    """What `C()` returns here. Its arguments are formulaic's."""

    data: Any
    contrasts: Any = None
    levels: Any = field(default=None, kw_only=True)
    spans_intercept: bool = field(default=True, kw_only=True)


@dataclass(frozen=True)
class Coding:
    """What a factor turned out to be. New rows are coded the same way."""

    names: tuple[str, ...] | None = None  # of a matrix's columns
    labelled: bool = False  # those names came from a DataFrame
    levels: pd.Index | None = None
    contrasts: Any = None
    spans_intercept: bool = True
    whole: bool = False  # a matrix from the caller's scope

    @property
    def width(self) -> int:
        return len(self.levels) if self.levels is not None else len(self.names or "1")


@dataclass(frozen=True)
class Namespace:
    """One side's table, then the caller's scope, lined up with the labels that remain."""

    table: Table
    axis: Axis
    scope: Scope
    builders: Mapping[str, Any] = field(default_factory=dict)

    def lookup(self, name: str) -> Any:
        value = self.table.get(name)
        if value is not ABSENT:
            return value if self.axis.keep is None else value.iloc[self.axis.keep]
        value = self.scope.get(name, ABSENT)
        value = as_frame(value, name) if is_foreign_table(value) else value
        return self.axis.align(value, repr(name)) if self.axis.fits(value) else value

    def missing(self, factor: Factor) -> dict[str, Array]:
        """For each variable that the factor reads, the rows that lack it."""
        if factor.kind == "python" and _MINDS_MISSING.search(factor.text):
            return {}
        found: dict[str, Any] = {}
        for name in variable_names(factor):
            if name not in self.table and not self.axis.fits(self.scope.get(name)):
                continue
            value = self.lookup(name)
            if name not in self.table and value.ndim == 2 and factor.kind == "python":
                with explained(f"Cannot evaluate {factor.text!r}"):
                    if not re.search(r"\b(poly|bs|cr|cc|center|scale)\(", factor.text):
                        name, value = factor.text, self.evaluate(factor, {})
                        value = (
                            getattr(value, "data", value) if type(value) is Categories else value
                        )
            if not sparse.issparse(value) and np.shape(value)[:1] == (len(self.axis),):
                found[name] = np.asarray(pd.isna(value)).reshape(len(self.axis), -1).any(axis=1)
        return found

    def evaluate(self, factor: Factor, state: dict[str, Any]) -> Any:
        known = [*self.table.names, *self.scope]
        if factor.kind == "python" or self._is_attribute(factor.text):
            self._check_labels(factor)
            builders = {"C": Categories, **self.builders}
            with np.errstate(invalid="ignore"):  # a NaN is refused later, with its row
                return expression(factor.text).run(
                    self._operand, builders, self.scope, state, known
                )
        value = self.lookup(factor.text)
        if value is ABSENT:
            raise unknown_name(factor.text, self.table.names)
        if isinstance(value, list | tuple | range | pd.Index):
            with explained(f"Cannot use {factor.text!r} as a variable"):
                array = np.asarray(value, dtype=object)
            return self.axis.align(array, repr(factor.text))
        return value

    def learn(self, factor: Factor, state: dict[str, Any]) -> tuple[Coding, Array]:
        value = self.evaluate(factor, state)
        matrices = any(
            name not in self.table and getattr(self.scope.get(name), "ndim", 0) == 2
            for name in variable_names(factor)
        )
        return self.code(factor.text, value, None, matrices)

    def code(
        self, name: str, value: Any, coding: Coding | None, whole: bool = False
    ) -> tuple[Coding, Array]:
        """The factor's numbers or codes; `coding` is what training learned, if anything."""
        request = value if isinstance(value, Categories) else None
        value = self._one_per_row(name, request.data if request else _unwrapped(value))
        if isinstance(value, pd.DataFrame) and request is None:
            return self._matrix(name, value, coding, whole)
        if isinstance(value, pd.DataFrame):
            raise CPCAError(f"{name} is given a matrix. C() takes one variable.")
        if coding is not None and coding.levels is not None:
            return coding, self._known_codes(name, value, coding.levels)
        if request is None and holds_numbers(value) and not types.is_bool_dtype(value.dtype):
            return Coding(), self._finite(name, floats(value)[:, None])
        if coding is not None:
            raise CPCAError(
                f"{name!r} was numeric in the fit, but holds {show(value.iloc[0])} here."
            )
        return self._categories(name, value, request)

    def _operand(self, name: str) -> Any:
        return widened(self.lookup(name), np.int64)

    def _is_attribute(self, name: str) -> bool:
        return (
            name not in self.table and name not in self.scope and name.split(".")[0] in self.scope
        )

    def _check_labels(self, factor: Factor) -> None:
        """A vector with the wrong labels must not slip through a function by position."""
        if "@" in factor.text or expression(factor.text).outermost in self.builders:
            return
        for name in variable_names(factor):
            value = self.scope.lookup(name)
            if name not in self.table and is_labelled(value) and len(value) == len(self.axis.full):
                self.axis.positions(value.index, repr(name))

    def _one_per_row(self, name: str, value: Any) -> Any:
        check_in_memory(value, f"A Dask collection as the design term {name!r}")
        if is_labelled(value) and not isinstance(value, _Unlabelled):
            same = value.index.equals(self.axis.labels)
            return value if same else self.axis.align(value, repr(name))
        if isinstance(value, pd.Categorical | pd.api.extensions.ExtensionArray | pd.Index):
            value = pd.Series(value)
        elif not isinstance(value, _Unlabelled):
            with explained(f"Cannot use {name!r} as a variable"):
                array = dense(value) if sparse.issparse(value) else np.asarray(value)
            if array.ndim not in (1, 2):
                raise CPCAError(
                    f"{name!r} is a {type(value).__name__}, not a variable with one value for each "
                    f"of the {self.axis.side}. Is a column of that name missing from the table?"
                )
            value = pd.Series(array) if array.ndim == 1 else _Unlabelled(array)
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
        coding = coding or Coding(names, not isinstance(frame, _Unlabelled), whole=whole)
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
        return Coding(None, False, levels, request.contrasts, request.spans_intercept), codes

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


class _Unlabelled(pd.DataFrame):
    """A matrix whose column names are positions or a transform's suffixes."""


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, with -1 for missing, and the levels in use: sorted, or in a Categorical's order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        used = np.bincount(codes + np.int32(1), minlength=len(column.cat.categories) + 1)[1:] > 0
        codes = codes if used.all() else np.append(np.cumsum(used) - 1, -1)[codes]
        return codes.astype(np.intp), pd.Index(
            list(column.cat.categories[used]), dtype=object, tupleize_cols=False
        )
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        codes, levels = pd.factorize(column)
    return np.asarray(codes), pd.Index(list(levels), dtype=object, tupleize_cols=False)


def variable_names(factor: Factor) -> list[str]:
    if factor.kind == "python":
        return list(expression(factor.text).values.values())
    return [factor.text] if factor.kind == "lookup" else []


def _unwrapped(value: Any) -> Any:
    """The plain value of one of formulaic's transforms."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        columns = {k: np.asarray(v) for k, v in value.items() if not str(k).startswith("__")}
        return _Unlabelled(np.column_stack(list(columns.values())), columns=list(columns))
    if metadata and metadata.column_names and getattr(value, "ndim", 0) == 2:
        return _Unlabelled(np.asarray(value), columns=list(metadata.column_names))
    return value
