"""Tables as plain text, measured in the cells of a terminal and not in characters."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

WIDTH = 80
_GAP = 2  # between columns
_WIDEST_CELL = 46
_LEAST_FOR_LABELS = 32  # the labels of a row are never cut to less, taken together


def width_of(text: str) -> int:
    """Chinese and Japanese characters fill two cells, and a combining accent none."""
    if text.isascii():
        return len(text)
    return sum(map(_character_width, text))


def padded(text: str, width: int, left: bool) -> str:
    padding = " " * max(width - width_of(text), 0)
    return text + padding if left else padding + text


def wrapped(text: str, width: int) -> list[str]:
    """Lines that break at spaces, or within a word that is longer than a line."""
    lines = [""]
    for word in text.split():
        if lines[-1] and width_of(lines[-1]) + 1 + width_of(word) <= width:
            lines[-1] += " " + word
            continue
        if lines[-1]:
            lines.append("")
        while width_of(word) > width:
            lines[-1] = _start_of(word, width)
            word = word[len(lines[-1]) :]
            lines.append("")
        lines[-1] = word
    return lines


def table_lines(rows: Sequence[Sequence[str]], is_left: Sequence[bool]) -> list[str]:
    """A header, a rule and the rows. `is_left` gives each column's alignment."""
    widths = _column_widths(rows)
    lines = [(" " * _GAP).join(map(padded, row, widths, is_left)) for row in rows]
    rule = "-" * width_of(lines[0])
    return [lines[0], rule, *lines[1:]]


def pieces_that_fit(
    rows: Sequence[Sequence[str]], stubs: int
) -> list[tuple[list[int], list[list[str]]]]:
    """Shorten the labels, and then split by columns. Each piece comes with its columns' places."""
    widths = _column_widths(rows)
    widths[stubs:] = [min(width, _WIDEST_CELL) for width in widths[stubs:]]
    while _total(widths) > WIDTH and max(widths[:stubs]) > _LEAST_FOR_LABELS // stubs:
        widths[widths.index(max(widths[:stubs]))] -= 1
    labels = list(range(stubs))
    groups = [labels.copy()]
    for column in range(stubs, len(widths)):
        has_values = len(groups[-1]) > stubs
        if has_values and _total([widths[k] for k in [*groups[-1], column]]) > WIDTH:
            groups.append(labels.copy())
        groups[-1].append(column)
    return [(group, [[_cut(row[k], widths[k]) for k in group] for row in rows]) for group in groups]


def encodable(text: str, encoding: str | None) -> str:
    """With an escape, such as \\u03b4, for each character that a console cannot print."""
    if encoding is None or text.isascii():
        return text
    try:
        return text.encode(encoding, "backslashreplace").decode(encoding)
    except LookupError:  # a stream may name an encoding that Python lacks
        return text


def _character_width(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in ("W", "F") else 1


def _column_widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(width_of, column)) for column in zip(*rows, strict=True)]


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _start_of(text: str, width: int) -> str:
    used = 0
    for place, character in enumerate(text):
        used += _character_width(character)
        if used > width:
            return text[: max(place, 1)]
    return text


def _cut(text: str, width: int) -> str:
    """Labels often differ only at the end, so the middle goes."""
    if width_of(text) <= width:
        return text
    tail = (width - 2) // 2
    return _start_of(text, width - 2 - tail) + ".." + _start_of(text[::-1], tail)[::-1]
