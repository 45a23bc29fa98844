"""The builders as a formula calls them, bound to the labels of its side."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained
from cpca.formula import builders
from cpca.formula.axis import Axis
from cpca.formula.scope import Scope, expression
from cpca.formula.syntax import Factor, hide_names
from cpca.formula.tables import is_labelled, label_text
from cpca.linalg.arrays import Array

CONSTRAINTS = ("equal", "null", "linear")
WHOLE = ("pairs", "successive")

Constrainer = Callable[[str, list[Any], dict[str, Any]], Array]


def called(factor: Factor) -> str | None:
    return expression(factor.text).outermost if factor.kind == "python" else None


def bound_builders(axis: Axis) -> dict[str, Any]:
    def relabelled(design: pd.DataFrame) -> pd.DataFrame:
        axis.check_length(len(design), "The design", len(axis))
        return design.set_axis(axis.labels)

    def trend(degree: int = 1, *others: Any, at: Any = None) -> pd.DataFrame:
        if others:
            raise CPCAError(
                "trend() takes its degree, and then positions by name: trend(1, at=time)."
            )
        if is_labelled(at) or (at is not None and np.shape(at) == (len(axis.full),)):
            at = axis.align(at if is_labelled(at) else np.asarray(at), "at=")
        return relabelled(builders.trend(degree, axis.labels, at=at))

    def read_from_labels(function: Any) -> Any:
        def build(*arguments: Any, **options: Any) -> pd.DataFrame:
            separated = all(label_text(x)[len(axis.stem) :][:1] in "._" for x in axis.labels)
            labels = axis.short if separated else axis.labels
            return relabelled(function(*(arguments or [labels]), **options))

        return build

    return {"trend": trend, **{n: read_from_labels(getattr(builders, n)) for n in WHOLE}}


@dataclass(frozen=True)
class Constraints:
    """R for `equal(a, b)` and `null(R)`."""

    axis: Axis

    def __call__(self, function: str, arguments: list[Any], options: dict[str, Any]) -> Array:
        if function == "linear" or options:
            raise CPCAError(f"{function}() with these arguments is offered only in mca().")
        if function == "equal":
            return builders.equality(arguments, self.axis.labels, self.axis.short)
        if len(arguments) != 1 or isinstance(arguments[0], str):
            raise CPCAError("null() takes one matrix in scope, with one column a constraint.")
        with explained("null() needs a matrix of numbers"):
            given = arguments[0] if is_labelled(arguments[0]) else np.asarray(arguments[0])
            matrix = np.array(self.axis.align(given, "The matrix in null()"), dtype=float)
        if not np.isfinite(matrix).all():
            raise CPCAError("null() was given a missing or infinite value. Mend the constraints.")
        return matrix.reshape(len(self.axis), -1)


def constraint_of(factor: Factor, scope: Scope, constrain: Constrainer) -> Array:
    """Evaluate a constraint, in which a bare name is a label unless it is a list in scope."""
    code, quoted = hide_names(factor.text)
    call: Any = ast.parse(code.strip(), mode="eval").body

    def value(node: ast.expr) -> Any:
        text = ast.unparse(node)
        if call.func.id != "null" and re.fullmatch(r"[\w.]+(\[[\w.]+\])?", text):
            listed = isinstance(scope.get(text), list)
            return scope[text] if listed else quoted.get(text, text)
        for alias, name in quoted.items():
            text = text.replace(alias, f"`{name}`")
        return expression(text).run(scope.lookup, {}, scope, {}, scope)

    options = {keyword.arg: value(keyword.value) for keyword in call.keywords}
    return constrain(call.func.id, [value(node) for node in call.args], options)
