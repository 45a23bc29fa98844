"""Columns of text to numbers, categories and missing values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, warn

_MISSING = frozenset(
    ["na", "n/a", "n.a.", "nan", "null", "none", "missing", "<na>", ".", "-", "--", "–", "—", "?"]
    + ["#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#nv", "\\n"]
)
_REAL_WORDS = ("none", "NONE", "Na", "na")  # among categories, these are more often meant


def _pattern(point: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}' \u202f’]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?|[iI]nf)", re.ASCII
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Conventions:
    decimal: str | None
    na_values: frozenset[str]
    keep: frozenset[str]
    case: str | None
    continental: bool  # semicolons separate the cells, so 1.234 may be a thousand
    text: frozenset[str]  # columns that are never numbers
    by_column: Mapping[str, Mapping[str, frozenset[str]]]  # of na_values and of keep

    def within(self, name: str) -> Conventions:
        """The rules for one column's numbers, among which only its own `keep` counts."""
        own = {option: values.get(name, frozenset()) for option, values in self.by_column.items()}
        return replace(self, na_values=self.na_values | own["na_values"], keep=own["keep"])

    def check_names(self, names: Collection[str]) -> None:
        for option, named in {"text": self.text, **self.by_column}.items():
            unknown = [name for name in named if name not in names]
            if unknown:
                raise CPCAError(
                    f"{option}= names {listing(unknown)}, but the columns are {listing(names)}."
                )

    def is_missing(self, cell: Any) -> bool:
        if not isinstance(cell, str):
            return bool(self.na_values) and (
                str(cell) in self.na_values or f"{cell}.0" in self.na_values
            )
        return (
            cell == ""
            or cell in self.na_values
            or (cell.lower() in _MISSING and cell not in self.keep)
        )


@dataclass(frozen=True)
class _Column:
    codes: Any
    cells: list[Any]  # the distinct ones
    present: list[Any]  # those that are not missing
    marks: set[str]  # the decimal marks under which all of them are numbers

    @property
    def unclear(self) -> str | None:
        """A cell whose value depends on the decimal mark."""
        if len(self.marks) < 2:
            return None
        return next((c for c in self.present if isinstance(c, str) and re.search("[.,]", c)), None)


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def convert(
    columns: Mapping[str, Any], conventions: Conventions, labels: str | None
) -> pd.DataFrame:
    """`labels` names a column of row labels, in which nothing is missing or merged."""
    conventions.check_names(columns)
    own = {name: conventions.within(name) for name in columns}
    read = {name: _read(cells, own[name]) for name, cells in columns.items()}
    read |= {name: replace(read[name], marks=set()) for name in conventions.text}
    evident = {mark for column in read.values() if len(column.marks) == 1 for mark in column.marks}
    converted = {}
    for name, column in read.items():
        if name == labels and not all(str(cell).isdigit() for cell in column.cells):
            converted[name] = pd.Series(columns[name]).infer_objects()
        elif column.marks and (column.present or not conventions.keep & set(column.cells)):
            for cell in conventions.keep & set(column.cells):
                warn(
                    f"The column {name!r} holds numbers, so {cell!r} is missing there. To keep it, "
                    f"name the column: keep={{{name!r}: [{cell!r}]}}."
                )
            converted[name] = _numbers(
                name, column, _mark(name, column, evident, conventions), own[name]
            )
        else:
            rules = replace(own[name], keep=conventions.keep | own[name].keep)
            converted[name] = _categories(name, column, rules)
    return pd.DataFrame(converted)


def _read(cells: Any, conventions: Conventions) -> _Column:
    codes, distinct = pd.factorize(cells)
    distinct = list(distinct)
    present = [cell for cell in distinct if not conventions.is_missing(cell)]
    texts = [cell for cell in present if isinstance(cell, str)]
    typed = all(isinstance(c, str | int | float) and not isinstance(c, bool) for c in present)
    candidates = [conventions.decimal] if conventions.decimal else list(_NUMBER)
    marks = {mark for mark in candidates if typed and all(map(_NUMBER[mark].fullmatch, texts))}
    # 007 and 7 are different codes, though the same number.
    digits = [text for text in texts if text.isdigit()]
    padded = any(len(text) > 1 and text[0] == "0" for text in digits)
    if marks and len(digits) == len(texts) and (padded or max(map(len, digits), default=0) > 15):
        marks = marks if len({float(text) for text in digits}) == len(digits) else set()
    return _Column(codes, distinct, present, marks)


def _mark(name: str, column: _Column, evident: set[str], conventions: Conventions) -> str:
    cell = column.unclear
    if cell is None:
        return max(column.marks)
    # Another column may show the decimal mark. To read thousands on that alone is too bold, unless
    # this column has plain whole numbers as well.
    mark = next(iter(evident)) if len(evident) == 1 else None
    if mark and (mark in cell or any(not re.search("[.,]", str(c)) for c in column.present)):
        return mark
    if "," not in cell and not conventions.continental and not evident:
        return "."
    raise CPCAError(
        f"In the column {name!r}, {cell!r} could be {cell.replace(',', '.')} or "
        f"{re.sub('[.,]', '', cell)}. Say which mark is the decimal point: "
        "decimal='.' or decimal=','."
    )


def _numbers(name: str, column: _Column, mark: str, conventions: Conventions) -> Any:
    table = str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(set(".,' \u202f’") - {mark}))

    def value(cell: Any) -> float:
        if conventions.is_missing(cell):
            return np.nan
        return float(cell.translate(table) if isinstance(cell, str) else cell)

    values = np.array([value(cell) for cell in column.cells])
    first: dict[float, Any] = {}
    for cell, number in zip(column.cells, values, strict=True):
        if (
            np.isfinite(number)
            and number % 1
            and isinstance(cell, str)
            and str(first.setdefault(number, cell)) != cell
        ):
            warn(
                f"In the column {name!r}, {first[number]!r} and {cell!r} were read as one number. "
                f"If they are different labels, pass text=[{name!r}]."
            )
            break
    codes = [float(text) for text in conventions.na_values if re.fullmatch(r"-?\d+(\.\d+)?", text)]
    values[np.isin(values, codes)] = np.nan  # -99 is also written -99.0
    written = any(isinstance(cell, float) or mark in str(cell) for cell in column.present)
    whole = not written and bool(np.all((np.abs(values) < 2**53) & (values == np.round(values))))
    return (values.astype(np.int64) if whole else values)[column.codes]


def _categories(name: str, column: _Column, conventions: Conventions) -> Any:
    cells = column.cells
    mostly_numbers = sum(map(looks_numeric, column.present)) > len(column.present) / 2
    meant = () if mostly_numbers else set(_REAL_WORDS) - conventions.na_values
    gone = [cell for cell in cells if conventions.is_missing(cell) and cell not in meant]
    guessed = [cell for cell in gone if cell != "" and str(cell) not in conventions.na_values]
    if guessed and not mostly_numbers:
        warn(
            f"In the column {name!r}, {listing(guessed)} was read as missing. If it is a real "
            f"category, pass keep={guessed!r}; to confirm it, pass na_values={guessed!r}."
        )
    values = [np.nan if cell in gone else cell for cell in cells]
    present = [cell for cell in cells if cell not in gone]
    if {str(cell).lower() for cell in present} <= {"true", "false"} and not conventions.keep:
        truths = [None if cell in gone else str(cell).lower() == "true" for cell in cells]
        return pd.array(truths, dtype="boolean" if gone else bool)[column.codes]
    values = _one_case(name, values, np.bincount(column.codes), conventions.case)
    return pd.Series(np.array(values, dtype=object)[column.codes]).infer_objects()


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def _one_case(name: str, values: list[Any], counts: Any, case: str | None) -> list[Any]:
    """Merge spellings into the commonest, or ask. Free text is left alone."""
    if case == "keep" or (case is None and len(values) > max(20, counts.sum() / 2)):
        return values
    commonest: dict[str, str] = {}
    for k in np.argsort(-counts, kind="stable"):
        value = values[k]
        if (
            isinstance(value, str)
            and commonest.setdefault(_folded(value), value) != value
            and case is None
        ):
            raise CPCAError(
                f"The column {name!r} has levels that differ only in case or form: "
                f"{commonest[_folded(value)]!r} and {value!r}. Pass case='merge' or case='keep'."
            )
    return [commonest[_folded(v)] if isinstance(v, str) else v for v in values]
