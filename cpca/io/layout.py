"""Rows of cells to a table: the title, the header, empty lines and row labels."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, warn
from cpca.io.cells import Conventions, convert, looks_numeric

_SUMMARY = r"(?i)(grand )?(totals?|sum|mean|average):?"
_PADDING = " \t\n\xa0\u200b\ufeff\u202f\u3000"


def table_of(
    rows: list[list[Any]],
    header: Any,
    row_labels: bool,
    duplicates: str | None,
    conventions: Conventions,
    quoted: bool,
) -> pd.DataFrame:
    cleaned = ([_clean(cell) for cell in row] for row in rows)
    lines = {number: row for number, row in enumerate(cleaned) if any(cell != "" for cell in row)}
    if not lines:
        raise CPCAError("The file is empty.")
    at = (
        -1
        if header is False
        else _header_line(lines)
        if header is None or header is True
        else header
    )
    if at != -1 and at not in lines:
        raise CPCAError(f"header={header!r} is not a line with text in it. Lines count from 0.")
    body = {number: row for number, row in lines.items() if number > at}
    if not body:
        raise CPCAError("The file has a header but no data.")
    width = Counter(map(len, body.values())).most_common(1)[0][0]
    names = [f"V{k + 1}" for k in range(width)] if at == -1 else [_name(cell) for cell in lines[at]]
    if len(names) == width - 1 and any(row[-1] != "" for row in body.values()):
        names = _with_row_labels(names, body, width, quoted)
    grid = np.empty((len(body), len(names)), dtype=object)
    for position, (number, row) in enumerate(body.items()):
        grid[position] = _checked(row, names, number)
    filled = (grid != "").any(axis=0)
    kept = [k for k, name in enumerate(names) if name or filled[k]]
    names, grid = [names[k] for k in kept], grid[:, kept]
    _check_body(names, grid, list(body), guessed=header is None)
    labelled = row_labels and len(names) > 1 and names[0] in ("", "Unnamed: 0")
    names = _unique([name or f"Unnamed: {k}" for k, name in enumerate(names)], duplicates)
    frame = convert(
        dict(zip(names, grid.T, strict=True)), conventions, names[0] if labelled else None
    )
    _warn_of_summaries(frame, list(body))
    return _with_index(frame) if labelled else frame


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.strip(_PADDING)
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.replace("\xa0", " "))


def _name(cell: Any) -> str:
    return (
        str(int(cell))
        if isinstance(cell, float) and cell.is_integer()
        else " ".join(str(cell).split())
    )


def _header_line(lines: dict[int, list[Any]]) -> int:
    """The first line that is about as full as the data. Sparser lines above it are a title."""
    head = dict(list(lines.items())[:200])
    filled = {number: sum(cell != "" for cell in row) for number, row in head.items()}
    usual = sorted(filled.values())[len(filled) // 2]
    numbers = list(head)
    for number, following in zip(numbers, numbers[1:], strict=False):
        row, below = head[number], head[following]
        texts_below = all(isinstance(c, str) and not looks_numeric(c) for c in below)
        comment = str(row[0]).startswith("#") and len(row) != len(below)
        cornered = row[0] == "" and filled[number] == usual - 1 and not texts_below
        sparse = filled[number] <= usual / 2 and usual > 1 and not cornered
        # A title may hold separators. It gives itself away by a fuller line of names below it.
        numeric_later = any(
            looks_numeric(c) for n in numbers[numbers.index(following) + 1 :] for c in head[n]
        )
        outdone = (
            texts_below
            and numeric_later
            and (filled[following] > filled[number] + (row[0] == "") or len(row) != len(below))
        )
        if not (comment or sparse or outdone):
            return number
    return numbers[0]


def _with_row_labels(
    names: list[str], body: dict[int, list[Any]], width: int, quoted: bool
) -> list[str]:
    """R's write.table gives the row labels no name. Anything else one cell short is a fault."""
    first = [row[0] for row in body.values()]
    if len(set(first)) < len(first):
        raise CPCAError(
            f"The header has {len(names)} names, but the lines below have {width} cells. Mend the "
            "header, or pass sep= or header=."
        )
    if not quoted:
        warn(
            f"The header has one name fewer than the lines below, so their first cells "
            f"({listing(first, 3)}) were taken as row labels. If they are not, mend the file."
        )
    return ["", *names]


def _checked(row: list[Any], names: list[str], number: int) -> list[Any]:
    if len(row) == len(names):
        return row
    if any(cell != "" for cell in row[len(names) :]) or any(names[len(row) :]):
        raise CPCAError(
            f"Line {number + 1} has {len(row)} cells, starting {row[0]!r}, but the header has "
            f"{len(names)}. Mend or remove that line, or pass sep= or header=."
        )
    return (row + [""] * len(names))[: len(names)]


def _check_body(names: list[str], grid: Any, numbers: list[int], guessed: bool) -> None:
    same = grid == np.array(names, dtype=object)
    if len(names) > 1 and same.all(axis=1).any():
        line = numbers[int(np.argmax(same.all(axis=1)))] + 1
        raise CPCAError(f"Line {line} repeats the header. Remove it.")
    numeric = [name for name in names if looks_numeric(name)]
    recurring = any(
        same[:, k].any() for k, name in enumerate(names) if name and not looks_numeric(name)
    )
    fractions = len(numeric) == len(names) and any(not name.isdigit() for name in numeric)
    if guessed and numeric and (recurring or fractions):
        raise CPCAError(
            f"The first line, {listing(names, 4)}, looks like data and not like names. Pass "
            "header=False if there are no names, or header=0 if these are the names."
        )


def _warn_of_summaries(frame: pd.DataFrame, numbers: list[int]) -> None:
    """A line at the foot that is called a total or a mean, or that adds up the lines above."""
    values = frame.select_dtypes("number").to_numpy(dtype=float)
    for at in range(max(len(frame) - 3, 2), len(frame)):
        labels = [
            str(cell) for cell in frame.iloc[at, :2] if (frame.iloc[:, :2] == cell).sum().sum() == 1
        ]
        named = any(re.fullmatch(_SUMMARY, label) for label in labels)
        sums = np.isclose(np.nansum(values[:at], axis=0), values[at], rtol=1e-6) & (values[at] != 0)
        if named or (at > 2 and sums.sum() >= max(2, 0.75 * np.isfinite(values[at]).sum())):
            warn(
                f"Line {numbers[at] + 1} looks like a total or a mean, and was read as data. "
                "If it is, remove it."
            )
            return


def _unique(names: list[str], duplicates: str | None) -> list[str]:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated and duplicates is None:
        raise CPCAError(
            f"The header repeats {listing(repeated)}. Rename them, or pass duplicates='rename'."
        )
    taken, result = set(names), []
    seen: Counter[str] = Counter()
    for name in names:
        new = name
        while seen[name] and new in taken:
            new, seen[name] = f"{name}.{seen[name]}", seen[name] + 1
        seen[name] = seen[name] or 1
        taken.add(new)
        result.append(new)
    return result


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Row labels that only count the rows carry nothing, and must not be matched to anything."""
    labels, rest = frame.iloc[:, 0], frame.iloc[:, 1:]
    if any(labels.tolist() == list(range(start, start + len(labels))) for start in (0, 1)):
        return rest
    return rest.set_axis(pd.Index(labels.array))
