"""Where the names of a formula are found, and how its Python expressions are run."""

from __future__ import annotations

import ast
import builtins
import importlib
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from cpca.errors import CPCAError, explained, shorten, suggestion
from cpca.formula.syntax import hide_names

ABSENT: Any = object()


class Scope(Mapping[str, Any]):
    """The caller's objects that a formula mentions. Nothing else of theirs is kept alive."""

    def __init__(self, values: dict[str, Any], explicit: bool) -> None:
        self._values, self.explicit = values, explicit

    @classmethod
    def capture(cls, formula: Any, context: Any, depth: int = 2) -> Scope:
        """`depth` counts frames up from here to the user's."""
        if context is None:
            frame = sys._getframe(depth)
            layers: list[Mapping[str, Any]] = [frame.f_globals, frame.f_locals]
        elif isinstance(context, Mapping):
            layers = [context]
        else:
            raise CPCAError(f"context must be a dict of names, not {type(context).__name__}.")
        names = {n for pattern in (r"\w+", r"[\w.]+") for n in re.findall(pattern, str(formula))}
        names |= set(re.findall(r"`([^`]*)`", str(formula)))
        values = {name: layer[name] for layer in layers for name in names if name in layer}
        return cls(values, context is not None)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def lookup(self, name: str) -> Any:
        return self._values.get(name, ABSENT)

    def only(self, names: set[str]) -> Scope:
        return Scope({k: v for k, v in self._values.items() if k in names}, self.explicit)

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.items() if k not in modules}
        return _restored, (others, modules, self.explicit)


def _restored(values: dict[str, Any], modules: dict[str, str], explicit: bool) -> Scope:
    return Scope(values | {k: importlib.import_module(v) for k, v in modules.items()}, explicit)


@dataclass(frozen=True)
class Expression:
    """Python code with its names made safe: a column may be called `C`, or `x y`."""

    text: str
    code: str
    values: dict[str, str]  # identifier in `code` -> name as written
    functions: dict[str, str]
    outermost: str | None  # the function that makes the final value

    def run(
        self,
        lookup: Callable[[str], Any],
        builders: Mapping[str, Any],
        scope: Scope,
        state: dict[str, Any],
        known: Any = (),
    ) -> Any:
        names = {alias: lookup(name) for alias, name in self.values.items()}
        names = {
            k: TRANSFORMS.get(self.values[k], v) if v is ABSENT else v for k, v in names.items()
        }
        for alias, name in self.functions.items():
            own = scope.get(name)
            usable = callable(own) and not str(getattr(own, "__module__", "")).startswith("cpca")
            default = own if usable else TRANSFORMS.get(name, own if callable(own) else ABSENT)
            names[alias] = builders.get(name, default)
        written = self.values | self.functions
        for alias in [alias for alias, value in names.items() if value is ABSENT]:
            names[alias] = getattr(builtins, written[alias], ABSENT)
            if names[alias] is ABSENT or (alias in self.values and written[alias] not in _TYPES):
                if alias in self.functions:
                    raise _unknown_function(written[alias], [*builders, *TRANSFORMS, "Condition"])
                raise unknown_name(written[alias], [*known, *builders])
        with (
            explained(f"Cannot evaluate {shorten(self.text, 60)!r}"),
            np.errstate(divide="ignore", over="ignore"),
        ):
            return stateful_eval(self.code, names, None, state, None)


_TYPES = ("int", "float", "str", "bool", "abs", "len", "max", "min", "round")


@lru_cache(maxsize=512)
def expression(text: str) -> Expression:
    hidden, quoted = hide_names(text)
    with explained(f"Cannot read {shorten(text, 60)!r} as Python"):
        tree = ast.parse(hidden.strip(), mode="eval")
        renamer = _Renamer(tree, quoted)
        top = tree.body
        called = (
            top.func.id if isinstance(top, ast.Call) and isinstance(top.func, ast.Name) else None
        )
        code = ast.unparse(renamer.visit(tree))
    return Expression(text, code, renamer.values, renamer.functions, called)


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
            return self._alias(str(node.args[0].value), self.values, "value")
        node.func = self._alias(function.id, self.functions, "function")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        return self._alias(self._quoted.get(node.id, node.id), self.values, "value")

    @staticmethod
    def _alias(name: str, table: dict[str, str], prefix: str) -> ast.Name:
        alias = next((k for k, v in table.items() if v == name), f"_{prefix}_{len(table)}")
        table[alias] = name
        return ast.Name(alias, ast.Load())


def _unknown_function(name: str, known: list[str]) -> CPCAError:
    hints = {"factor": " Write C() for a factor.", "Error": " For long data, pass subject=."}
    hint = f" Write np.{name}()." if callable(getattr(np, name, None)) else suggestion(name, known)
    return CPCAError(
        f"There is no function {name}() on this side of a formula, nor in "
        f"scope.{hints.get(name, hint)}"
    )


def unknown_name(name: str, known: Any) -> CPCAError:
    known = list(known)
    begun = [k for k in map(str, known[:20_000]) if re.match(re.escape(name) + r"\W", k)]
    hint = f" Did you mean `{begun[0]}`?" if begun else suggestion(name, known)
    return CPCAError(
        f"{shorten(name, 60)!r} is neither a column nor a name in scope.{hint} "
        "Put a name that holds spaces or symbols in back-quotes, as in `body mass`."
    )
