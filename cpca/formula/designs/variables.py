"""The factors of a design: where their variables are found, and what each one learns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, listing, show
from cpca.formula.designs.builders import BUILDERS, bound_builders
from cpca.formula.designs.coding import Coder, Coding
from cpca.formula.designs.constraints import CONSTRAINTS
from cpca.formula.designs.given_contrasts import as_column_matrix
from cpca.formula.designs.named_codings import is_coding, is_coding_name
from cpca.formula.expressions.expression import expression, outermost, variable_names
from cpca.formula.expressions.gaps import lacking_rows
from cpca.formula.expressions.learning import Bound, Individuals, Learned, learn
from cpca.formula.expressions.scope import Scope
from cpca.formula.expressions.values import Categories, Unlabelled, height
from cpca.formula.responses.selection import columns_behind, predictors_behind
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import missing_cells, plain, plain_column
from cpca.formula.tables.holding import holding
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import widened
from cpca.formula.tables.table import ABSENT, Table, unknown_name
from cpca.formula.text.terms import Factor, Terms, Vocabulary
from cpca.linalg.arrays import Array
from cpca.linalg.contrasts import sum_to_zero


@dataclass(frozen=True)
class Variable:
    """All that is needed to code one factor for new rows."""

    coding: Coding
    learned: Learned | None = None  # for an expression
    # For a DataFrame from the caller's scope, its columns: new rows may supply those instead.
    frames: dict[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Namespace:
    """One side's table, then the caller's scope, and the labels that remain."""

    table: Table
    rows: Individuals
    scope: Scope

    @classmethod
    def of_new_rows(cls, frame: pd.DataFrame, matrices: Mapping[str, Any] | None) -> Namespace:
        rows = Individuals(Axis(frame.index, "rows"))
        return cls(Table(frame), rows, Scope(dict(matrices or {})))

    @property
    def axis(self) -> Axis:
        return self.rows.axis

    def supplied(self, name: str) -> Any:
        """What a name stands for, on all labels as supplied."""
        value = self.table.get(name)
        if value is ABSENT and name not in self.scope and name.split(".")[0] in self.scope:
            code = expression(name)  # an attribute, such as survey.age
            return self.axis.adopt(code.run(code.bind(self.scope.lookup), {}))
        return self.axis.adopt(self.scope.lookup(name)) if value is ABSENT else value

    def lookup(self, name: str) -> Any:
        """A plain variable, on the labels that remain."""
        return self._aligned(name, self.supplied(name))

    def _aligned(self, name: str, value: Any) -> Any:
        if value is ABSENT:
            raise unknown_name(name, self.table.names)
        if isinstance(value, list | tuple | range | pd.Index):
            with explained(f"Cannot use {name!r} as a variable"):
                value = np.asarray(value, dtype=object)
        has_entries = not holding(value).is_deferred and height(value) is not None
        return plain_column(self.axis.align(value, repr(name))) if has_entries else value

    def groupings(self, names: Iterable[str]) -> list[Any]:
        """The vectors of `scale(by=)`. A table stands for all its columns."""
        vectors = []
        for name, value in ((name, self.lookup(name)) for name in names):
            if height(value) != len(self.axis):
                raise CPCAError(f"by= needs a value for each row, which {name!r} does not have.")
            vectors += [plain_column(column) for _, column in pd.DataFrame(value).items()]
        return vectors

    def missing(self, factor: Factor) -> dict[str, Array]:
        """For each variable that the factor reads, the rows that lack it."""
        if factor.kind == "python":
            return lacking_rows(self._bound(factor), self.axis)
        value = self.lookup(factor.text)
        if not holding(value).is_dense or height(value) != len(self.axis):
            return {}
        return {
            factor.text: np.asarray(missing_cells(value).reshape(len(self.axis), -1).any(axis=1))
        }

    def learn(self, factor: Factor, as_levels: bool = False) -> tuple[Variable, Array]:
        """With `as_levels`, numbers too are only names."""
        learned = None
        names = variable_names(factor)
        if factor.kind == "python":
            # Only rows can be new or repeated, and a builder is bound to the labels of all of them.
            probed = self.axis.side == "rows" and outermost(factor) not in BUILDERS
            with np.errstate(invalid="ignore"):  # a NaN is refused later, with its row
                learned, value = learn(self._bound(factor), self.rows, probed)
        else:
            value = self._plain_factor(factor.text)
        scoped = {name: self.supplied(name) for name in names if name not in self.table}
        whole = any(getattr(given, "ndim", 0) == 2 for given in scoped.values())
        if self.axis.side == "responses" and _is_given_whole(factor, names, self.table, value):
            if factor.kind == "python":
                value = self._written_matrix(factor.text, value)
            whole |= getattr(value, "ndim", 0) == 2
        if as_levels and not isinstance(value, Categories):
            value = Categories(value)
        coding, values = Coder(self.axis).code(factor.text, value, None, whole)
        if self.axis.side == "responses" and _are_weights(factor, learned, coding, values, whole):
            coding = replace(coding, given=True)
        frames = {
            name: list(map(str, given.columns))
            for name, given in scoped.items()
            if isinstance(given, pd.DataFrame)
        }
        return Variable(coding, learned, frames), values

    def _plain_factor(self, name: str) -> Any:
        if self.axis.side == "rows" or name in self.table:
            return self.lookup(name)
        value = self.scope.lookup(name)
        if value is ABSENT:
            value = name if is_coding_name(name) else self.supplied(name)
        return self._aligned(name, plain(as_column_matrix(value, self.axis, name)))

    def _written_matrix(self, text: str, value: Any) -> Any:
        """The value of an expression such as `contr.helmert()` or `np.array([[-1, 0, 1]])`."""
        if height(value) == len(self.axis) and not is_labelled(value):
            return value  # it may already lack the responses that were dropped
        return self._aligned(text, as_column_matrix(value, self.axis, text))

    def recode(self, factor: Factor, variable: Variable) -> Array:
        """These rows as the fit would have coded them. The scope holds only what came with them."""

        def row_value(name: str) -> Any:
            if name in self.table or name in self.scope:
                return self.lookup(name)
            wanted = variable.frames.get(name, [])
            if not wanted or not all(label in self.table for label in wanted):
                raise CPCAError(
                    f"The new rows lack {name!r}. Add it as "
                    + (f"the columns {listing(wanted)}" if wanted else "a column")
                    + f", or pass a dict such as {{{name!r}: values}}."
                )
            return pd.concat([self.table.get(label) for label in wanted], axis=1)

        if variable.learned is None:
            value = row_value(factor.text)
        else:
            bound = variable.learned.bound(
                lambda n: widened(row_value(n), np.int64), self._builders
            )
            # A comparison would hide a missing value, and the row be predicted as if it were False.
            for name, gaps in lacking_rows(bound, self.axis).items():
                for row in np.flatnonzero(gaps)[:1]:
                    raise CPCAError(
                        f"{name!r} is missing at {show(self.axis.labels[row])}. Fill it in or "
                        "drop the row."
                    )
            with np.errstate(invalid="ignore"):
                value = variable.learned.replay(bound)
        return Coder(self.axis).code(factor.text, value, variable.coding)[1]

    @cached_property
    def _builders(self) -> dict[str, Any]:
        return {"C": Categories, **bound_builders(self.axis)}

    def _bound(self, factor: Factor) -> Bound:
        code = expression(factor.code)
        values = code.bind(
            lambda name: widened(self.supplied(name), np.int64), [*self.table.names, *self.scope]
        )
        # A vector with the wrong labels must not slip through a function by position.
        if "@" not in factor.text and code.outermost not in BUILDERS:
            for name, value in values.items():
                if (
                    name not in self.table
                    and is_labelled(value)
                    and len(value) == len(self.axis.full)
                ):
                    self.axis.positions(value.index, repr(name))
        return Bound(code, values, code.callables(self.scope, self._builders), self.scope)


def _is_given_whole(factor: Factor, names: list[str], table: Table, value: Any) -> bool:
    """Whether a factor of the column design comes from the user, and not from a variable."""
    if any(name in table for name in names) or outermost(factor) in BUILDERS:
        return False
    if factor.kind == "lookup":
        return True
    if isinstance(value, Unlabelled):  # a transform made it, as poly() does
        return False
    is_literal = not set(names) - {"np", "pd"} and getattr(value, "ndim", 0) == 2
    is_table = isinstance(value, pd.DataFrame) and len(value) != len(table.frame)
    return is_literal or is_table or isinstance(value, Mapping) or is_coding(value)


def _are_weights(
    factor: Factor, learned: Learned | None, coding: Coding, values: Array, reads_matrix: bool
) -> bool:
    """Whether a factor of the column design holds contrasts, and not a variable or a basis."""
    if coding.levels is not None or outermost(factor) in BUILDERS:
        return False
    is_written_out = not set(variable_names(factor)) - {"np", "pd"}
    if learned is not None and (learned.state or not (reads_matrix or is_written_out)):
        return False  # a spline, or a function of a variable
    if coding.names is not None:
        return coding.whole
    return bool(sum_to_zero(values)[0])


def vocabulary(table: Table, scope: Scope) -> Vocabulary:
    return Vocabulary(
        table.names,
        lambda name: name in table or name in scope,
        partial(columns_behind, table, scope),
        partial(predictors_behind, table, scope),
    )


def names_in(terms: Terms | None) -> list[str]:
    """The variables that a design reads. A constraint names labels instead."""
    every = [*terms.factors, *terms.error_factors, *terms.slope_factors] if terms else []
    factors = [factor for factor in every if outermost(factor) not in CONSTRAINTS]
    return list(dict.fromkeys(name for factor in factors for name in variable_names(factor)))
