"""`equal()` and `null()`: the vectors v with R'v = 0."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import LabelsLike, MatrixLike
from cpca.errors import CPCAError, explained, listing, show
from cpca.formula.expressions.expression import expression
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.labels import as_index, is_labelled, label_text
from cpca.formula.text.syntax import hide_names
from cpca.formula.text.terms import Factor
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.basis import complement, span

CONSTRAINTS = ("equal", "null", "linear")


Constrainer = Callable[[str, list[Any], dict[str, Any]], Array]


def equal(*members: Hashable, labels: LabelsLike) -> pd.DataFrame:
    """A design that gives some rows or responses one common value, and leaves the others free.

    In a formula, write `| equal('a', 'b')`, which needs no labels.

    Args:
        *members: The labels that share a value.
        labels: All the labels.

    Returns:
        A row for each label. One column marks the members, and each other label has its own.

    Examples:
        >>> from cpca import equal
        >>> list(equal("a", "b", labels=["a", "b", "c"]))
        ['a=b', 'c']
    """
    index = as_index(labels)
    tied = np.flatnonzero(np.abs(equality(members, index)).sum(axis=1))
    check_fits(len(index) ** 2, "This design", "Write equal() in the formula, which needs none.")
    names = [label_text(label) for label in index]
    design = np.eye(len(index))
    design[tied, tied[0]] = 1
    names[tied[0]] = "=".join(names[at] for at in tied)
    free = np.setdiff1d(np.arange(len(index)), tied[1:])
    return pd.DataFrame(design[:, free], index=index, columns=[names[at] for at in free])


def null(constraints: MatrixLike) -> pd.DataFrame:
    """A design for the patterns on which some contrasts are zero.

    It states a hypothesis by what is absent, as in `| null(R)`.

    Args:
        constraints: A matrix R with a row for each response, and a column for each contrast.

    Returns:
        Orthonormal columns `null1`, `null2` and so on, which span all the patterns v with R'v = 0.

    Examples:
        >>> from cpca import null
        >>> null([[1], [-1], [0]]).shape
        (3, 2)
    """
    with explained("null() needs a matrix of numbers"):
        frame = pd.DataFrame(constraints).astype(float)
    if not np.isfinite(frame.to_numpy()).all():
        raise CPCAError("null() was given a missing or infinite value. Mend the constraints.")
    check_fits(len(frame) ** 2, "This design", "Write null() in the formula, which needs none.")
    design = complement(span(frame.to_numpy()))
    names = [f"null{k + 1}" for k in range(design.shape[1])]
    return pd.DataFrame(design, index=frame.index, columns=names)


def equality(members: Sequence[Any], *indexes: pd.Index) -> Array:
    """Constraints R that tie `members` together. Later indexes are other names for the first."""
    if len(members) == 1 and isinstance(members[0], list):
        members = members[0]
    names = [[label_text(label) for label in index] for index in indexes]
    places = []
    for member in members:
        text = label_text(member)
        hits = next(
            (hits for n in names if (hits := [k for k, x in enumerate(n) if x == text])), []
        )
        if len(hits) != 1:
            raise CPCAError(
                f"equal() names {show(member)}, which must be exactly one of {listing(names[0])}."
            )
        places += hits
    if len(set(places)) < 2:
        raise CPCAError("equal() needs at least two different labels, as in equal(a, b).")
    constraints = np.zeros((len(indexes[0]), len(places) - 1))
    constraints[places[0]] = 1
    constraints[places[1:], np.arange(len(places) - 1)] -= 1
    return constraints


@dataclass(frozen=True)
class Constraints:
    """R for `equal(a, b)` and `null(R)`."""

    axis: Axis

    def __call__(self, function: str, arguments: list[Any], options: dict[str, Any]) -> Array:
        if function == "linear" or options:
            raise CPCAError(f"{function}() with these arguments is offered only in mca().")
        if function == "equal":
            return equality(arguments, self.axis.labels, self.axis.short)
        if len(arguments) != 1 or isinstance(arguments[0], str):
            raise CPCAError("null() takes one matrix in scope, with one column a constraint.")
        with explained("null() needs a matrix of numbers"):
            given = self.axis.adopt(arguments[0])
            given = given if is_labelled(given) else np.asarray(given)
            matrix = np.array(self.axis.align(given, "The matrix in null()"), dtype=float)
        if not np.isfinite(matrix).all():
            raise CPCAError("null() was given a missing or infinite value. Mend the constraints.")
        return matrix.reshape(len(self.axis), -1)


def constraint_of(factor: Factor, scope: Scope, constrain: Constrainer) -> Array:
    """Evaluate a constraint, in which a bare name is a label unless it is a list in scope."""
    code, quoted = hide_names(factor.code)
    call: Any = ast.parse(code.strip(), mode="eval").body

    def value(node: ast.expr) -> Any:
        text = ast.unparse(node)
        if call.func.id != "null" and re.fullmatch(r"[\w.]+(\[[\w.]+\])?", text):
            listed = isinstance(scope.get(text), list)
            return scope[text] if listed else quoted.get(text, text)
        for alias, name in quoted.items():
            text = text.replace(alias, f"`{name}`")
        parsed = expression(text)
        return parsed.run(parsed.bind(scope.lookup, list(scope)), parsed.callables(scope, {}))

    options = {keyword.arg: value(keyword.value) for keyword in call.keywords}
    return constrain(call.func.id, [value(node) for node in call.args], options)
