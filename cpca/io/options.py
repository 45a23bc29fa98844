"""What the user said about a file."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from cpca.errors import CPCAError, listing, show

MISSING = frozenset(
    ["na", "n/a", "n.a.", "nan", "null", "none", "missing", "<na>", ".", "-", "--", "–", "—", "?"]
    + ["#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#nv", "\\n"]
)


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table()`, and the warnings that reading has led to."""

    sep: str | None = None  # once it is known: with semicolons, 1.234 may be a thousand
    decimal: str | None = None
    encoding: str | None = None
    header: tuple[int, ...] | None = None  # the lines of names; None is to detect them
    skipped: frozenset[int] = frozenset()
    index_col: Any = None
    na_values: frozenset[str] = frozenset()
    keep: frozenset[str] = frozenset()
    by_column: Mapping[str, Mapping[str, frozenset[str]]] = field(default_factory=dict)
    text: frozenset[str] = frozenset()  # columns that are never numbers
    case: str | None = None
    duplicates: str | None = None
    sheet: str | int | None = None
    value_labels: bool = True
    dayfirst: bool | None = None
    transpose: bool = False
    inferred_text: frozenset[str] = frozenset()  # those of `text` that the file itself declares
    suffix: str = ""  # of the file's name, for what its content cannot show
    for_columns: bool = False  # it is to describe the responses, so a taxonomy is wanted
    doubts: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        self.doubts.append(message)

    @property
    def named(self) -> set[str]:
        """The columns that have rules of their own."""
        return set(self.text).union(*self.by_column.values())

    def within(self, name: str) -> Options:
        """The rules for one column's numbers, among which only its own `keep` counts."""
        na_values, keep = (
            self.by_column.get(option, {}).get(name, frozenset())
            for option in ("na_values", "keep")
        )
        if not na_values and keep == self.keep:
            return self
        return replace(self, na_values=self.na_values | na_values, keep=keep)

    def check_names(self, names: Collection[str]) -> None:
        for option, named in {"text": self.text, **self.by_column}.items():
            unknown = [name for name in named if name not in names]
            if unknown:
                raise CPCAError(
                    f"{option}= names {listing(unknown)}, but the columns are {listing(names)}."
                )

    def is_missing(self, cell: Any) -> bool:
        if not isinstance(cell, str):
            return cell != cell or str(cell) in self.na_values or f"{cell}.0" in self.na_values
        return (
            cell == ""
            or cell in self.na_values
            or (cell.lower() in MISSING and cell not in self.keep)
        )

    def present(self, cells: list[Any]) -> list[Any]:
        """The cells that are not missing."""
        if len(cells) > 100 and set(map(type, cells)) == {str}:
            codes = self.na_values | {""}
            if codes.isdisjoint(cells) and MISSING.isdisjoint(map(str.lower, cells)):
                return list(cells)
        return [cell for cell in cells if not self.is_missing(cell)]

    def chosen(self, names: list[str], tables: list[str], noun: str) -> str:
        """The sheet, object or member to read. `tables` are those of `names` that hold data."""
        if self.sheet is None:
            if len(tables) > 1:
                raise CPCAError(
                    f"It has data in the {noun}s {listing(tables, 10)}. Choose one with sheet=."
                )
            if not names:
                raise CPCAError("It holds no table.")
            return (tables or names)[0]
        if self.sheet in names:
            return str(self.sheet)
        return names[position(self.sheet, names, f"It has no {noun} {show(self.sheet)}. It has")]


def position(key: Any, names: list[str], complaint: str) -> int:
    """Where a name stands. A number, or digits that are no name, give a position from 0."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if str(key).isdecimal() and int(key) < len(names):
        return int(key)
    raise CPCAError(f"{complaint} {listing(names, 10)}.")


def texts(values: Any) -> frozenset[str]:
    return frozenset(map(str, [values] if isinstance(values, str | int | float) else values))


def line_numbers(argument: str, value: Any) -> tuple[int, ...]:
    lines = list(value) if isinstance(value, Collection) else [value]
    if not all(isinstance(line, Integral) and int(line) >= 0 for line in lines):
        raise CPCAError(f"{argument}= takes lines counted from 0, not {show(value)}.")
    return tuple(sorted({int(line) for line in lines}))
