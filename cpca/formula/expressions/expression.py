"""One Python expression of a formula: its names, and how it is run.

formulaic has an evaluator of its own, but it keys a transform's state by the text of the call,
gives state to only one of two equal calls, and hides the formula's names from a lambda.
"""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, TypeAlias

import numpy as np
from formulaic.transforms import TRANSFORMS

from cpca.errors import CPCAError, explained, shorten, suggestion
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.table import ABSENT, unknown_name
from cpca.formula.text.r_spellings import check_spelling, translation
from cpca.formula.text.syntax import hide_names
from cpca.formula.text.terms import Factor

Watcher: TypeAlias = Callable[[int, Any], Any]  # (the call's place, its function) -> what to call


def _add(left: Any, right: Any) -> Any:
    """Conditions add up to a count, as in R. NumPy would take `+` for `or`."""
    kinds = [getattr(getattr(value, "dtype", None), "kind", "") for value in (left, right)]
    return (left.astype(float) if kinds == ["b", "b"] else left) + right


def _exp10(x: Any) -> Any:
    return np.power(10.0, x)  # formulaic's is x to the tenth


_TRANSFORMS = {**TRANSFORMS, "exp10": _exp10}
# Users had written functions of these names before the package had any, and theirs still win.
YIELDING = ("mem", "relative", "wisconsin")
_BUILTIN_VALUES = ("int", "float", "str", "bool", "abs", "len", "max", "min", "round")


@dataclass(frozen=True)
class Expression:
    """Python code with its names made safe: a column may be called `C`, or `x y`."""

    text: str
    tree: ast.expr  # with an identifier in place of each name
    code: CodeType
    values: dict[str, str]  # name as written -> identifier
    functions: dict[str, str]
    outermost: str | None  # the function that makes the final value

    def bind(self, lookup: Callable[[str], Any], known: Sequence[str] = ()) -> dict[str, Any]:
        """What each name that is used as a value stands for."""
        bound = {name: lookup(name) for name in self.values}
        for name in [name for name, value in bound.items() if value is ABSENT]:
            if not is_provided(name):
                raise unknown_name(name, known)
            bound[name] = _TRANSFORMS.get(name) or getattr(builtins, name)
        return bound

    def callables(self, scope: Scope, builders: Mapping[str, Any]) -> dict[str, Any]:
        """What each name that is called stands for: ours, the caller's, formulaic's or Python's."""
        functions = {}
        for name in self.functions:
            from_scope = scope.get(name)
            from_scope = from_scope if callable(from_scope) else None
            own = callers_own(name, scope)
            choices = (
                own if name in YIELDING else None,
                builders.get(name),
                own,
                _TRANSFORMS.get(name),
                from_scope,
            )
            functions[name] = next(
                (c for c in choices if c is not None), getattr(builtins, name, None)
            )
            if functions[name] is None:
                raise _unknown_function(name, [*builders, *_TRANSFORMS, "Condition", "Error"])
        return functions

    def run(
        self,
        values: Mapping[str, Any],
        callables: Mapping[str, Any],
        watcher: Watcher = lambda place, function: function,
        part: ast.expr | None = None,
    ) -> Any:
        """The value of the whole expression, or of one `part` of its tree."""
        names = {identifier: values[name] for name, identifier in self.values.items()}
        names |= {identifier: callables[name] for name, identifier in self.functions.items()}
        with (
            explained(f"Cannot evaluate {shorten(self.text, 60)!r}"),
            np.errstate(divide="ignore", over="ignore"),
        ):
            code = self.code if part is None else _compiled(part)
            return eval(code, names | {"_watch_": watcher, "_add_": _add})


@lru_cache(maxsize=2**14)  # a fit asks many times for each expression of its formula
def expression(text: str) -> Expression:
    check_spelling(text)
    hidden, quoted = hide_names(text)
    with explained(f"Cannot read {shorten(text, 60)!r} as Python"):
        tree = ast.parse(hidden.strip(), mode="eval").body
        function = tree.func if isinstance(tree, ast.Call) else None
        outermost = function.id if isinstance(function, ast.Name) else None
        renamer = _Renamer(tree, quoted)
        tree = renamer.visit(tree)
        return Expression(text, tree, _compiled(tree), renamer.values, renamer.functions, outermost)


def callers_own(name: str, scope: Scope) -> Any:
    """The function of this name in scope, unless it is the package's."""
    function = scope.get(name)
    is_ours = str(getattr(function, "__module__", "")).startswith("cpca.")
    return function if callable(function) and not is_ours else None


def is_provided(name: str) -> bool:
    """Whether every formula knows this name, as it does np and Helmert."""
    return name in _TRANSFORMS or name in _BUILTIN_VALUES


def outermost(factor: Factor) -> str | None:
    """The name of the function that makes a factor's value."""
    return expression(factor.code).outermost if factor.kind == "python" else None


def variable_names(factor: Factor) -> list[str]:
    if factor.kind == "python":
        return list(expression(factor.code).values)
    return [factor.text] if factor.kind == "lookup" else []


def _compiled(tree: ast.expr) -> CodeType:
    """Each f(x) becomes _watch_(place, f)(x), so that the watcher can hand it its own state."""
    watched = copy.deepcopy(tree)
    for place, node in enumerate([n for n in ast.walk(watched) if isinstance(n, ast.Call)]):
        node.func = ast.Call(ast.Name("_watch_", ast.Load()), [ast.Constant(place), node.func], [])
    whole = _Adder().visit(ast.Expression(watched))
    return compile(ast.fix_missing_locations(whole), "<formula>", "eval")


class _Adder(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Add):
            return node
        return ast.Call(ast.Name("_add_", ast.Load()), [node.left, node.right], [])


class _Renamer(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, quoted: dict[str, str]) -> None:
        self.values: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self._quoted = quoted
        nodes = list(ast.walk(tree))
        powers = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
        if any(not isinstance(n.right, ast.Compare) for n in powers):
            raise CPCAError(
                "Within a function, '^' is Python's exclusive or. For a power, write '**'."
            )
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._bound |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name) or function.id in self._bound:
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._identifier(str(node.args[0].value), self.values, "value")
        node.func = self._identifier(function.id, self.functions, "function")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        return self._identifier(self._quoted.get(node.id, node.id), self.values, "value")

    @staticmethod
    def _identifier(name: str, table: dict[str, str], prefix: str) -> ast.Name:
        return ast.Name(table.setdefault(name, f"_{prefix}_{len(table)}"), ast.Load())


def _unknown_function(name: str, known: list[str]) -> CPCAError:
    hint = f" Write np.{name}()." if callable(getattr(np, name, None)) else suggestion(name, known)
    is_term = name in ("Condition", "Error")
    hint = " It is a term of a design, added with '+'." if is_term else translation(name) or hint
    return CPCAError(
        f"There is no function {name}() on this side of a formula, nor in scope.{hint}"
    )
