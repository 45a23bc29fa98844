"""Names that take several lines, as a condition above its occasions does."""

from __future__ import annotations

from typing import Any

from cpca.errors import CPCAError
from cpca.io.header.top import COLUMNS, Header, Top, is_heading, name_of

_MOST_LEVELS = 4


def levels(top: Top, first: int) -> list[int]:
    """Names that repeat, or span several columns, take a neighbouring line to tell apart."""
    above = top.lines.get(first - 1, [])
    row = top.lines[first]
    is_enough = top.holds_names(first) and row[1:2] != [""]  # names with a blank corner
    is_above = len(above) == len(row) and row[0] == "" != above[0] and above[-1] == ""
    if is_above and not is_enough and top.filled[first - 1] > 1:
        if _is_second_line(top, first - 1, first) and not _is_ambiguous(top, [first - 1, first]):
            return [first - 1, first]  # one name spans most columns, so it looked like a title
    if top.options.duplicates or not any(map(top.is_word, row + above)):
        return [first]
    if not _is_ambiguous(top, [first]):
        return [first]
    for up in range(_MOST_LEVELS):
        for count in range(max(up + 1, 2), _MOST_LEVELS + 1):
            at = list(range(first - up, first - up + count))
            if all(len(top.lines.get(n, ())) == top.width for n in at):
                is_second = all(_is_second_line(top, first, n) for n in at if n > first)
                if is_second and not _is_ambiguous(top, at):
                    return at
    return [first]


def _is_ambiguous(top: Top, at: list[int]) -> bool:
    rows = [list(map(name_of, top.lines[number][:COLUMNS])) for number in at]
    if len(rows[0]) != min(top.width, COLUMNS):
        return False
    labels = list(zip(*_spread(rows), strict=True))
    named = [label for label in labels if any(label)]
    unnamed = len(at) == 1 and any(k and not any(labels[k]) for k in top.numeric_columns(at[0]))
    return len(set(named)) < len(named) or (unnamed and any(rows[0][:-1]))


def _is_second_line(top: Top, first: int, number: int) -> bool:
    """It has words over numbers, or the same few values under each name of the first line."""
    if top.holds_names(number):
        return True
    upper, row = (list(map(name_of, top.lines[n][:COLUMNS])) for n in (first, number))
    spans: dict[str, list[str]] = {}
    for name, cell in zip(_spread([upper, row])[0], row, strict=True):
        spans.setdefault(name, []).append(cell)
    groups = [cells for name, cells in spans.items() if name and len(cells) > 1]
    single = [cells[0] for cells in spans.values() if len(cells) == 1]
    repeats = len(groups) > 1 and groups[0] == groups[1]
    return bool(groups) and (repeats or (bool(single) and not any(single)))


def _spread(rows: list[list[str]]) -> list[list[str]]:
    """A name in a merged cell also belongs to the blank cells on its right."""
    rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
    for level, row in enumerate(rows[:-1]):
        for k in range(1, len(row)):
            lower = rows[level + 1 :]
            is_within = all(upper[k] == upper[k - 1] for upper in rows[:level])
            if (
                not row[k]
                and is_within
                and any(r[k] for r in lower)
                and any(r[k - 1] for r in lower)
            ):
                row[k] = row[k - 1]
    return rows


def nested(
    rows: list[list[str]], last: int, width: int, number: int, body: list[list[Any]]
) -> Header:
    rows = _spread(rows)
    names = tuple[str, ...]()
    index_name = None
    corner = [row[0] for row in rows]
    if all(corner) and len(set(corner)) == len(corner) and corner[0] not in rows[0][1:]:
        names = tuple(corner)  # as pandas writes them
    first = body[0]
    if (names or not any(corner)) and first[0] != "" and first.count("") == len(first) - 1:
        if is_heading(first[0], body[1:]):
            index_name = name_of(first[0])
            last = number
    grouped = {low for top, low in zip(rows[0], rows[-1], strict=True) if top and low}
    for k in range(1, len(rows[0]) - 1):
        if not rows[0][k] and rows[0][k + 1] and rows[-1][k] in grouped:
            raise CPCAError(
                f"In the header, {rows[-1][k]!r} in column {k + 1} has no name above it. Put "
                f"{rows[0][k + 1]!r} and the like over the first of their columns, or over each."
            )
    labels = [list(parts) for parts in zip(*rows, strict=True)]
    for k, parts in enumerate(labels):
        # A column outside the design has its one name on top, where a formula finds it.
        is_alone = len(set(filter(None, parts))) == 1 and rows[0].count(parts[0]) == 1
        if names and k == 0:
            labels[k] = [""] * len(rows)
        elif is_alone or not parts[0]:
            labels[k] = [":".join(dict.fromkeys(filter(None, parts)))] + [""] * (len(rows) - 1)
    return Header([list(row) for row in zip(*labels, strict=True)], last, width, names, index_name)
