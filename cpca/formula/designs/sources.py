"""The single variables that a factor reads, wherever they are kept."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from cpca.errors import CPCAError
from cpca.formula.designs.variables import Namespace, Variable
from cpca.formula.expressions.uses import uses
from cpca.formula.text.terms import Factor


class Source(NamedTuple):
    """A name with a value for each row, or one column of the table that the name stands for."""

    name: str
    column: str | None = None

    @property
    def label(self) -> str:
        return self.name if self.column is None else f"{self.name}.{self.column}"


def sources(factor: Factor, variable: Variable) -> list[Source]:
    """Constants from the scope are not among them."""
    if variable.learned is None:
        return [Source(factor.text)]
    used = uses(factor.code)
    read = []
    for name in variable.learned.by_row:
        columns = [_column(node) for node in used.selections.get(name, [])]
        is_picked = name not in used.whole and set(columns) <= set(variable.frames.get(name, []))
        read += [Source(name, column) for column in columns] if is_picked else [Source(name)]
    return list(dict.fromkeys(read))


def scoped_vectors(variables: Mapping[Factor, Variable], names: Namespace) -> dict[str, pd.Series]:
    """Copies of the sources that are vectors from the scope, on the analysed rows."""
    vectors = {}
    for factor, variable in variables.items():
        for source in (s for s in sources(factor, variable) if s.name not in names.table):
            with suppress(CPCAError):  # such as a degree of a trend
                value = names.lookup(source.name)
                if source.column is not None:
                    value = value.iloc[:, variable.frames[source.name].index(source.column)]
                if getattr(value, "ndim", 0) == 1 and value.dtype.kind != "V":
                    vectors[source.label] = pd.Series(value, copy=True).infer_objects()
    return vectors


def _column(node: ast.expr) -> str | None:
    """The x of d.x and d['x'], whatever follows it."""
    while isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.value, ast.Name):
        node = node.value
    if isinstance(node, ast.Subscript):
        key = getattr(node.slice, "value", None)
        return key if isinstance(key, str) else None
    return getattr(node, "attr", None)
