"""Cells as numbers: which mark is the decimal point, and what each cell is then worth."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpca.errors import CPCAError
from cpca.io.options import Options


def _pattern(point: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}' \u202f’]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?|[iI]nf)", re.ASCII
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DROPPED = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(set(".,' \u202f’%") - {mark}))
    for mark in ".,"
}
_MAY_BE_LABEL = re.compile(r"[1-9]\d*(\.\d\d?)?")  # as plot 1.1 and item 2.10 are


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    cell = cell.removesuffix("%").rstrip()
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def marks_of(present: list[Any], decimal: str | None) -> set[str]:
    """The decimal marks under which all these distinct cells are numbers."""
    kinds = set(map(type, present))
    if bool in kinds or not all(issubclass(kind, str | int | float) for kind in kinds):
        return set()
    texts = [cell for cell in present if isinstance(cell, str)]
    # Beside 25%, a plain 0.3 could be either 30% or 0.3%. Zero is the same both ways.
    if all(str(cell).endswith("%") or cell in ("0", 0) for cell in present):
        texts = [text.removesuffix("%").rstrip() for text in texts]
    marks = {m for m in decimal or ".," if all(map(_NUMBER[m].fullmatch, texts))}
    if marks and all(map(str.isdigit, texts)) and any(map(is_code, texts)):
        # 007 and 7 are different codes, though the same number.
        return marks if len(set(map(float, texts))) == len(texts) else set()
    return marks


def is_code(text: str) -> bool:
    """Whether digits would lose something as a number."""
    return text.isdigit() and (len(text) > 15 or (len(text) > 1 and text[0] == "0"))


@dataclass(frozen=True)
class Evidence:
    """The decimal marks that some column of the file proves."""

    marks: frozenset[str]
    is_weak: bool  # every such column could hold labels and not numbers

    @classmethod
    def of(cls, columns: Iterable[tuple[set[str], list[Any]]]) -> Evidence:
        """`columns` gives each one's possible marks, and its cells."""
        clear = [(marks, cells) for marks, cells in columns if len(marks) == 1]
        is_weak = all(_MAY_BE_LABEL.fullmatch(str(c)) for _, cells in clear for c in cells)
        return cls(frozenset(mark for marks, _ in clear for mark in marks), is_weak)

    def mark(self, name: str, present: list[Any], marks: set[str], options: Options) -> str:
        """The decimal mark of one column."""
        marked = (c for c in present if isinstance(c, str) and ("." in c or "," in c))
        cell = next(marked, None) if len(marks) > 1 else None
        if cell is None:
            return max(marks)
        doubt = (
            f"In the column {name!r}, {cell!r} could be {cell.replace(',', '.')} or "
            f"{re.sub('[.,]', '', cell)}. "
        )
        remedy = "Say which mark is the decimal point: decimal='.' or decimal=','."
        is_continental = options.sep == ";"
        if not self.marks and "," not in cell and not is_continental:
            return "."
        mark = next(iter(self.marks)) if len(self.marks) == 1 else ""
        # To read thousands on another column's word is too bold, unless this column has plain
        # whole numbers as well.
        has_wholes = any(not re.search("[.,]", str(c)) for c in present)
        is_grouped = mark not in cell
        if not mark or (is_grouped and (not has_wholes or (is_continental and self.is_weak))):
            raise CPCAError(doubt + remedy)
        if mark == "." and (
            (is_continental or self.is_weak) if is_grouped else (is_continental and self.is_weak)
        ):
            options.warn(
                f"{doubt}It was read as the {'second' if is_grouped else 'first'}. {remedy}"
            )
        return mark


def numbers(name: str, cells: list[Any], present: list[Any], mark: str, options: Options) -> Any:
    """The value of each distinct cell."""
    table = _DROPPED[mark]
    worth = {c: float(c.translate(table) if isinstance(c, str) else c) for c in present}
    first: dict[float, str] = {}
    for cell, number in worth.items() if len(set(worth.values())) < len(worth) else ():
        if isinstance(cell, str) and number % 1 > 0 and first.setdefault(number, cell) != cell:
            options.warn(
                f"In the column {name!r}, {first[number]!r} and {cell!r} were read as one number. "
                f"If they are different labels, pass text=[{name!r}]."
            )
            break
    values = np.array([worth.get(cell, np.nan) for cell in cells])
    codes = [float(text) for text in options.na_values if re.fullmatch(r"-?\d+(\.\d+)?", text)]
    if codes:
        values[np.isin(values, codes)] = np.nan  # -99 is also written -99.0
    written = any(isinstance(cell, float) or mark in str(cell) for cell in present)
    whole = not written and bool(np.all((np.abs(values) < 2**53) & (values == np.round(values))))
    return values.astype(np.int64) if whole else values
