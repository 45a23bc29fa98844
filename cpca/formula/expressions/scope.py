"""The caller's objects that a formula mentions."""

from __future__ import annotations

import copy
import importlib
import re
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

from cpca.errors import CPCAError, caller
from cpca.formula.expressions.enclosing import visible_names
from cpca.formula.tables.table import ABSENT


class Scope(Mapping[str, Any]):
    """Names and their objects. `explicit` says that the user passed them, as `context=`."""

    def __init__(self, values: dict[str, Any], explicit: bool = True) -> None:
        self._values = values
        self.explicit = explicit

    @classmethod
    def capture(cls, formula: Any, context: Any, subset: Any = None) -> Scope:
        """The objects that the formula names, and that `subset` does if it is a query."""
        if isinstance(subset, str):
            formula = f"{formula} {subset}"
        if context is not None and not isinstance(context, Mapping):
            raise CPCAError(f"context must be a dict of names, not {type(context).__name__}.")
        names = {n for pattern in (r"\w+", r"[\w.]+") for n in re.findall(pattern, str(formula))}
        names |= set(re.findall(r"`([^`]*)`", str(formula)))
        if context is None:
            return cls(visible_names(caller()[0], names), explicit=False)
        return cls({name: context[name] for name in names if name in context})

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def lookup(self, name: str) -> Any:
        return self._values.get(name, ABSENT)

    def snapshot(self, names: Iterable[str]) -> Scope:
        """Copies of these objects alone, which is all that a fit may keep."""
        return Scope({name: _copied(self[name]) for name in names if name in self})

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.items() if k not in modules}
        return _restored, (others, modules, self.explicit)


def _restored(values: dict[str, Any], modules: dict[str, str], explicit: bool) -> Scope:
    return Scope(values | {k: importlib.import_module(v) for k, v in modules.items()}, explicit)


def _copied(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except Exception:  # a module or an open file has no copy
        return value
