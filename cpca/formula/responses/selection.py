"""Which columns a name stands for: itself, a stem, `.`, a selector, or a list of names."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, shorten
from cpca.formula.expressions.expression import expression
from cpca.formula.expressions.scope import Scope
from cpca.formula.responses.transforms import OF_ABUNDANCES
from cpca.formula.tables.table import Table, unknown_name
from cpca.formula.text.syntax import call_of, plain_name, split

SELECTORS = ("starts_with", "matches")


@dataclass(frozen=True)
class Columns:
    """Columns of the table, by position."""

    positions: list[int]
    # Those that the text covers. `.` covers a predictor, although it does not take it.
    covered: frozenset[int] = frozenset()

    def __add__(self, other: Columns) -> Columns:
        return Columns(
            list(dict.fromkeys(self.positions + other.positions)), self.covered | other.covered
        )

    def without(self, other: Columns) -> Columns:
        gone = set(other.positions)
        return Columns([at for at in self.positions if at not in gone], self.covered | gone)

    def meets(self, other: Columns) -> bool:
        return not other.covered.union(other.positions).isdisjoint(
            self.covered.union(self.positions)
        )


def stem_positions(table: Table, stem: str) -> list[int]:
    pattern = re.compile(re.escape(stem) + r"(?:\d+(?:\.\d+)?|[._].+)", re.DOTALL)
    return list(compress(itertools.count(), map(pattern.fullmatch, table.names)))


def selector_positions(table: Table, scope: Scope, text: str) -> list[int]:
    """For `starts_with("t")` or `matches("regex")`."""
    tests = {
        "starts_with": lambda start: [name.startswith(start) for name in table.names],
        "matches": lambda pattern: list(map(re.compile(pattern).search, table.names)),
    }
    code = expression(text)
    hits = code.run(code.bind(scope.lookup, list(scope)), code.callables(scope, tests))
    return list(compress(itertools.count(), hits))


def lists_columns(table: Table, value: Any) -> bool:
    if not isinstance(value, list | tuple | pd.Index) or len(value) == 0:
        return False
    if all(isinstance(item, str) for item in value):
        return True
    return all(isinstance(k, int | np.integer) and str(k) in table for k in value)


def listed_positions(table: Table, names: Iterable[Any]) -> list[int]:
    for name in (str(name) for name in names if not table.positions(str(name))):
        raise unknown_name(name, table.names)
    return [at for name in names for at in table.positions(str(name))]


def columns_behind(table: Table, scope: Scope, text: str) -> list[str]:
    """The columns that the name of a block stands for; none, if it names no block."""
    name = plain_name(text)
    if name is None:
        is_selector = (call_of(text) or [""])[0] in SELECTORS
        positions = selector_positions(table, scope, text) if is_selector else []
    elif name in table or name.isdigit():
        positions = []
    elif lists_columns(table, scope.get(name)):
        positions = listed_positions(table, scope[name])
    elif isinstance(scope.get(name), pd.DataFrame):
        positions = [at for label in scope[name].columns for at in table.positions(str(label))]
    else:
        positions = stem_positions(table, name)
    return list(dict.fromkeys(table.names[at] for at in positions))


def predictors_behind(table: Table, scope: Scope, text: str, taken: Collection[str]) -> list[str]:
    """The columns that a stem, a selector or a list of names stands for in a design.

    A stem or a selector leaves out what is `taken`. Anything else gives no columns.
    """
    if text in table:
        return []
    if text in scope:
        return _listed_predictors(table, scope[text])
    is_selector = (call_of(text) or [""])[0] in SELECTORS
    if not is_selector and not text.isidentifier():
        return []
    names = columns_behind(table, scope, text)
    if not is_selector and len(names) < 2:  # more likely a slip for that one column
        return []
    left = [name for name in names if name not in taken]
    if not left:
        raise CPCAError(
            f"{text} finds no column that is not a response, among {listing(table.names)}."
        )
    return left


def _listed_predictors(table: Table, value: Any) -> list[str]:
    if not lists_columns(table, value):
        return []
    are_columns = [str(name) in table for name in value]
    # A list with an entry for each row is a variable, unless it plainly lists columns.
    are_names = all(are_columns) and len(set(value)) == len(value) and isinstance(value[0], str)
    if not any(are_columns) or (len(value) == len(table.frame.index) and not are_names):
        return []
    return list(dict.fromkeys(table.names[at] for at in listed_positions(table, value)))


def is_selection(text: str) -> bool:
    """Whether a design is only a choice of columns or blocks, as the responses are."""
    for _, piece in split(text, "+-"):
        name = (call_of(piece) or [None])[0]
        function = name in (*SELECTORS, *OF_ABUNDANCES) or str(name).startswith("np.")
        if not function and (plain_name(piece) is None or piece in ("0", "1")):
            return False
    return True


def signed_pieces(text: str) -> list[tuple[str, str]]:
    pieces: list[tuple[str, str]] = []
    for sign, piece in split(text, "+-"):
        if not piece:
            raise CPCAError(f"The responses {shorten(text, 60)!r} have a stray '+' or '-'.")
        if pieces and re.search(r"(?<![\w.])[\d.]+[eE]$", pieces[-1][1]):  # the sign in 1e-6
            pieces[-1] = (pieces[-1][0], pieces[-1][1] + sign + piece)
        else:
            pieces.append((sign, piece))
    return pieces
