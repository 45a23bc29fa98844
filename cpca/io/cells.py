"""Columns of cells to numbers, categories and missing values. Each distinct cell is read once."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing
from cpca.io.dates import in_time_order, is_named_for_dates, may_be_date
from cpca.io.decimals import Evidence, looks_numeric, marks_of, numbers
from cpca.io.options import Options

_REAL_WORDS = ("none", "NONE", "Na", "na")  # among categories, these are more often meant
_PADDING = " \t\r\n\xa0\u200b\ufeff\u202f\u3000"
_MANY_COLUMNS = 50  # from which it pays to read their cells together
_DITTOS = ('"', "''", "〃", "″", "”", "„", '-"-', "ditto", "Ditto")


def clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.strip(_PADDING)
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.replace("\xa0", " "))


def cleaned(cells: list[Any]) -> list[Any]:
    if set(map(type, cells)) == {str} and all(map(str.isascii, cells)):
        return list(map(str.strip, cells, repeat(_PADDING)))
    return list(map(clean, cells))


@dataclass(frozen=True)
class Cells:
    """A column as it was written."""

    codes: Any
    distinct: list[Any]

    @classmethod
    def of(cls, column: Any) -> Cells:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        written = distinct.tolist()
        tidy = cleaned(written)
        if tidy == written:
            return cls(codes, written)
        merged, distinct = pd.factorize(np.array(tidy, dtype=object), use_na_sentinel=False)
        return cls(merged[codes], distinct.tolist())

    @classmethod
    def of_columns(cls, grid: Any) -> list[Cells]:
        """Of each column of an array. pandas' cost for a call outweighs that of a short column."""
        height, width = grid.shape
        is_wide = width >= max(_MANY_COLUMNS, height / 4)
        # Text alone, since 1 in one column and True in another would be taken for one cell.
        if not is_wide or pd.api.types.infer_dtype(grid.ravel("K"), skipna=False) != "string":
            return list(map(cls.of, grid.T))
        whole = cls.of(grid.T.ravel())
        count = len(whole.distinct)
        # Pairs of a column and a cell are numbered as they come, so each column has a run.
        codes, pairs = pd.factorize(whole.codes + np.repeat(np.arange(width) * count, height))
        codes = codes.reshape(width, height)
        starts = [*codes[:, 0].tolist(), len(pairs)]
        distinct = np.array(whole.distinct, dtype=object)[pairs % count].tolist()
        own = codes - codes[:, :1]
        return [cls(own[k], distinct[starts[k] : starts[k + 1]]) for k in range(width)]

    @property
    def values(self) -> Any:
        return np.array(self.distinct, dtype=object)[self.codes]

    def among(self, wanted: Iterable[Any]) -> Any:
        """A mask of the rows that hold one of these."""
        return np.isin(self.codes, [self.distinct.index(x) for x in wanted if x in self.distinct])

    def present(self, options: Options) -> list[Any]:
        return options.present(self.distinct)


def convert(
    columns: Mapping[str, Cells], options: Options, others: Iterable[list[str]] = ()
) -> dict[str, Any]:
    """`others` are cells of the file's other columns, which may show the decimal mark."""
    names = list(columns)
    converted = _plain_labels(columns, options)
    plain = {name: columns[name] for name in converted}
    columns = {n: _without_dittos(n, c, options) for n, c in columns.items() if n not in plain}
    by_column = {name: options.within(name) for name in columns}
    present = {name: cells.present(by_column[name]) for name, cells in columns.items()}
    marks = {
        name: set() if name in options.text else marks_of(cells, options.decimal)
        for name, cells in present.items()
    }
    evidence = Evidence.of(
        [(marks[name], present[name]) for name in columns]
        + [(marks_of(cells, options.decimal), cells) for cells in others]
    )
    for name in names:
        if name in plain:
            _warn_of_guesses(name, filter(options.is_missing, plain[name].distinct), options)
            continue
        cells = columns[name]
        kept = [cell for cell in options.keep if cell in cells.distinct]
        if marks[name] and (present[name] or not kept):
            for cell in kept:
                options.warn(
                    f"The column {name!r} holds numbers, so {cell!r} is missing there. To keep it, "
                    f"name the column: keep={{{name!r}: [{cell!r}]}}."
                )
            mark = evidence.mark(name, present[name], marks[name], options)
            values = numbers(name, cells.distinct, present[name], mark, by_column[name])
            converted[name] = values[cells.codes]
        else:
            rules = replace(by_column[name], keep=options.keep | by_column[name].keep)
            converted[name] = _categories(name, cells, present[name], rules)
    return {name: converted[name] for name in names}


def _plain_labels(columns: Mapping[str, Cells], options: Options) -> dict[str, Any]:
    """The columns, such as genotypes, that `_categories` would leave as they were written.

    They share a few words, each of which is judged once.
    """
    if len(columns) < _MANY_COLUMNS or options.keep:
        return {}
    uses = Counter(
        x for cells in columns.values() if len(cells.distinct) < 200 for x in cells.distinct
    )
    shared = [cell for cell, count in uses.items() if count > 2 and isinstance(cell, str)]
    missing = {cell for cell in shared if options.is_missing(cell)}
    words = [cell for cell in shared if cell not in missing and not looks_numeric(cell)]
    spellings = Counter(map(_folded, words))
    allowed = {
        word
        for word in words
        if spellings[_folded(word)] == 1
        and word.lower() not in ("true", "false")
        and not may_be_date(word)
    }
    allowed = (allowed | missing) - {*_DITTOS, *_REAL_WORDS}
    named = options.named
    plain = {
        name: cells
        for name, cells in columns.items()
        if allowed.issuperset(cells.distinct)
        and not missing.issuperset(cells.distinct)
        and name not in named
        and not is_named_for_dates(name)
    }
    if not plain:
        return {}
    values = [np.nan if x in missing else x for cells in plain.values() for x in cells.distinct]
    counts = np.array([len(cells.distinct) for cells in plain.values()])
    codes = np.array([cells.codes for cells in plain.values()])
    codes += (np.cumsum(counts) - counts)[:, None]
    joined = _inferred(values).take(codes.ravel())
    height = codes.shape[1]
    return {name: joined[k * height : (k + 1) * height] for k, name in enumerate(plain)}


def _inferred(values: list[Any]) -> Any:
    return pd.Series(np.array(values, dtype=object)).infer_objects().array


def as_labels(cells: Cells) -> pd.Index:
    """Row labels, in which nothing is missing or merged."""
    are_whole = all(str(cell).isdecimal() and len(str(cell)) < 19 for cell in cells.distinct)
    if are_whole and len(set(map(int, cells.distinct))) == len(cells.distinct):
        return pd.Index(np.array(list(map(int, cells.distinct)))[cells.codes])
    return pd.Index(pd.Series(cells.values).infer_objects().array)


def labels_of(texts: Iterable[str]) -> pd.Index:
    return as_labels(Cells.of(np.array(list(texts), dtype=object)))


def _without_dittos(name: str, cells: Cells, options: Options) -> Cells:
    marks = [mark for mark in _DITTOS if mark in cells.distinct and mark not in options.keep]
    marks = [mark for mark in marks if mark not in options.na_values]
    if not marks or (is_ditto := cells.among(marks))[0]:
        return cells
    options.warn(
        f"In the column {name!r}, the ditto mark {marks[0]!r} was read as the cell above it. If "
        f"it is a category, pass keep={marks!r}."
    )
    above = np.maximum.accumulate(np.where(is_ditto, 0, np.arange(len(is_ditto))))
    return Cells.of(cells.values[above])


def _categories(name: str, cells: Cells, present: list[Any], options: Options) -> Any:
    mostly_numbers = sum(map(looks_numeric, present[:1000])) > len(present[:1000]) / 2
    meant = () if mostly_numbers else set(_REAL_WORDS) - options.na_values
    absent = [] if len(present) == len(cells.distinct) else cells.distinct
    gone = [cell for cell in absent if options.is_missing(cell) and cell not in meant]
    if not mostly_numbers:
        _warn_of_guesses(name, gone, options)
    values = [np.nan if cell in gone else cell for cell in cells.distinct]
    known = (cell for cell in cells.distinct if cell not in gone)
    if all(str(cell).lower() in ("true", "false") for cell in known) and not options.keep:
        truths = [None if cell in gone else str(cell).lower() == "true" for cell in cells.distinct]
        return pd.array(truths, dtype="boolean" if gone else bool)[cells.codes]
    if name in options.text:
        values = [
            str(value) if looks_numeric(value) and value == value else value for value in values
        ]
    values = _one_case(name, values, np.bincount(cells.codes), options.case)
    column = _inferred(values).take(cells.codes)
    labels = [value for value in dict.fromkeys(values) if isinstance(value, str)]
    if name in options.text and mostly_numbers:
        return pd.Categorical(column)  # a formula refuses plain text that looks like numbers
    named = len(labels) + 1 if gone else len(labels)
    is_text = named >= len(set(values))
    order = in_time_order(name, labels, options) if is_text else None
    if order is None or (order == sorted(labels) and order[0][:4].isdigit()):
        return column  # dates written as 2024-01-15 sort as text
    return pd.Categorical(column, order, ordered=True)


def _warn_of_guesses(name: str, gone: Iterable[Any], options: Options) -> None:
    guessed = [c for c in gone if isinstance(c, str) and c != "" and c not in options.na_values]
    if guessed:
        options.warn(
            f"In the column {name!r}, {listing(guessed)} was read as missing. If it is a real "
            f"category, pass keep={guessed!r}; to confirm it, pass na_values={guessed!r}."
        )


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
