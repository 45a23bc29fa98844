"""How an expression uses each of its names, as far as its text shows."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from cpca.formula.expressions.expression import expression

_MINDS_MISSING = {
    *("fillna", "isna", "notna", "isnull", "notnull", "isnan", "isfinite", "nan_to_num"),
    *("ffill", "bfill", "interpolate", "combine_first"),
}
_FOLLOWS_ORDER = {
    *("shift", "lag", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin"),
    *("rolling", "expanding", "ewm", "ffill", "bfill", "interpolate", "roll", "gradient"),
}
_COMPARES = {
    *("gt", "ge", "lt", "le", "eq", "ne", "between", "isin", "astype", "any", "all"),
    *("argmax", "argmin", "greater", "less", "digitize"),
}
_SUMMARIES = {"mean", "median", "mode", "std", "var", "min", "max", "sum", "quantile", "rank"}


@dataclass(frozen=True)
class Uses:
    whole: frozenset[str]  # used as they are, somewhere
    selections: dict[str, list[ast.expr]]  # by name, its uses such as d.x and M[:, 0]
    options: frozenset[str]  # used only as a later argument or a subscript, as knots are
    minded: frozenset[str]  # within fillna() or the like, which gives a missing value a meaning
    summarised: frozenset[str]  # as in x.mean()
    follows_order: bool  # as shift() and cumsum() do
    arithmetic: bool  # nothing but names, constants, operators and calls
    compared: tuple[ast.expr, ...]  # the parts whose gaps a comparison would turn into False


@lru_cache(maxsize=2**14)
def uses(text: str) -> Uses:
    parsed = expression(text)
    names = {identifier: name for name, identifier in parsed.values.items()}
    functions = {identifier: name for name, identifier in parsed.functions.items()}
    nodes = list(ast.walk(parsed.tree))
    parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
    calls = {
        node: functions.get(getattr(node.func, "id", ""), getattr(node.func, "attr", ""))
        for node in nodes
        if isinstance(node, ast.Call)
    }
    whole = set()
    data = set()
    minded = set()
    summarised = set()
    selections: dict[str, list[ast.expr]] = {}
    for node in (n for n in nodes if isinstance(n, ast.Name) and n.id in names):
        name = names[node.id]
        selection = _selection(node, parents)
        if selection is node:
            whole.add(name)
        else:
            selections.setdefault(name, []).append(selection)
        if _is_coordinate(node, parents, calls) or not _is_option(node, parents):
            data.add(name)
        if any(calls.get(above) in _MINDS_MISSING for above in _ancestors(node, parents)):
            minded.add(name)
        if getattr(parents.get(node), "attr", None) in _SUMMARIES:
            summarised.add(name)
    compared = [o for n in nodes if isinstance(n, ast.Compare) for o in (n.left, *n.comparators)]
    for call in (call for call, name in calls.items() if name in _COMPARES):
        compared += [
            *call.args[:1],
            *([call.func.value] if isinstance(call.func, ast.Attribute) else []),
        ]
    opaque = (ast.Subscript, ast.MatMult, ast.Lambda, ast.comprehension, ast.Starred, ast.IfExp)
    return Uses(
        frozenset(whole),
        selections,
        frozenset(set(names.values()) - data),
        frozenset(minded),
        frozenset(summarised),
        follows_order=bool(_FOLLOWS_ORDER & set(calls.values())),
        arithmetic=not any(isinstance(node, opaque) for node in nodes),
        compared=tuple(n for n in compared if names.get(getattr(n, "id", "")) not in minded),
    )


def _ancestors(node: ast.AST, parents: Mapping[ast.AST, ast.AST]) -> Iterator[Any]:
    while node in parents:
        node = parents[node]
        yield node


def _selection(name: ast.expr, parents: Mapping[ast.AST, ast.AST]) -> ast.expr:
    """The longest chain of attributes and subscripts on a name, short of a method."""
    node = name
    for above in _ancestors(name, parents):
        if not isinstance(above, ast.Attribute | ast.Subscript) or above.value is not node:
            break
        if getattr(parents.get(above), "func", None) is above:
            break
        node = above
    return node


def _is_coordinate(node: ast.AST, parents: Mapping[ast.AST, ast.AST], calls: Any) -> bool:
    """The y of mem(x, y) is a later argument, but has a value for each row."""
    return calls.get(parents.get(node)) in ("mem", "poly")


def _is_option(node: ast.AST, parents: Mapping[ast.AST, ast.AST]) -> bool:
    above = parents.get(node)
    if isinstance(above, ast.Tuple):
        return _is_option(above, parents)
    if isinstance(above, ast.Call):
        is_method = isinstance(above.func, ast.Attribute) and above.func.attr in ("isin", "map")
        return is_method or node is not above.args[0]
    return isinstance(above, ast.keyword) or getattr(above, "slice", None) is node
