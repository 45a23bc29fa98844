"""The names that Python itself would see where the user's call stands.

A comprehension, a lambda or an inner function holds only those outer variables that its own code
mentions. A formula is text, so its names must be fetched from the functions around it.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FrameType
from typing import Any

from cpca.errors import listing, warn


def visible_names(frame: FrameType, wanted: set[str]) -> dict[str, Any]:
    """Those of the wanted names that are bound, each in its innermost scope."""
    values: dict[str, Any] = {}
    left = set(wanted)

    def take(layer: Mapping[str, Any]) -> None:
        for name in [name for name in left if name in layer]:
            values[name] = layer[name]
            left.remove(name)

    take(frame.f_locals)
    inner = frame
    while _is_nested(inner.f_code):
        outer = _defining_frame(inner)
        if outer is None:
            # The function has returned, and its variables are gone. A global of the same name
            # must not stand in for one.
            hidden = left & _outer_variables(inner) & set(frame.f_globals)
            if hidden:
                warn(
                    f"{listing(sorted(hidden))} belongs to a function that has returned, so the "
                    "formula cannot see it. Pass it in context=."
                )
            left -= hidden
            break
        if outer.f_code.co_flags & inspect.CO_OPTIMIZED:  # a class's names are not inherited
            take(outer.f_locals)
        inner = outer
    take(frame.f_globals)
    return values


def _is_nested(code: CodeType) -> bool:
    return bool(code.co_flags & inspect.CO_NESTED)


def _defining_frame(inner: FrameType) -> FrameType | None:
    """The running call of the function in whose text the inner one stands."""

    def defines(frame: FrameType) -> bool:
        return any(constant is inner.f_code for constant in frame.f_code.co_consts)

    for frame in filter(defines, _stack(inner.f_back)):
        return frame
    # A pool runs the inner function while the outer one waits in another thread.
    waiting = [f for top in sys._current_frames().values() for f in _stack(top) if defines(f)]
    return waiting[0] if len(waiting) == 1 else None


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _outer_variables(inner: FrameType) -> set[str]:
    """The variables of the functions around this one, found by its qualified name."""
    first, *attributes = inner.f_code.co_qualname.partition(".<locals>")[0].split(".")
    function = inner.f_globals.get(first)
    for attribute in attributes:
        function = getattr(function, attribute, None)
    code = getattr(inspect.unwrap(function), "__code__", None) if callable(function) else None
    return set() if code is None else _variables_around(code, inner.f_code) or set()


def _variables_around(code: CodeType, inner: CodeType) -> set[str] | None:
    """None if the inner code does not stand in this one."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            deeper = set() if constant is inner else _variables_around(constant, inner)
            if deeper is not None:
                return deeper | {*code.co_varnames, *code.co_cellvars}
    return None
