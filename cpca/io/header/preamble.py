"""The lines that are neither names nor data: titles and metadata above, and units below."""

from __future__ import annotations

import re
from itertools import pairwise, takewhile
from typing import Any

from cpca.errors import listing
from cpca.io.decimals import looks_numeric
from cpca.io.header.top import COLUMNS, Top

_QIIME = re.compile(r"#(Sample|OTU|Feature) ?ID")
_MEASURED = re.compile(r"[-<>≤≥~$€£]?\s*\d[\d.,]*\s*[a-z%*]{0,3}")  # as in <0.5 and 12 kg
_TYPES = "#q2:types"  # the second line of a QIIME table


def first_names(top: Top) -> int:
    """The first line that is about as full as the data. Sparser lines above it are a title."""
    for number, following in pairwise(top.numbers[:50]):
        # Metadata can be as wide as a narrow table. A blank line and names then end it.
        if following > number + 1 and top.is_all_names(following):
            if number == top.numbers[0] or not top.holds_names(top.numbers[0]):
                is_table = any(map(top.holds_names, top.numbers[1 : top.numbers.index(number)]))
                if not is_table and following != top.numbers[-1]:
                    return following
    for number, following in pairwise(top.numbers):
        if not _is_preamble(top, number, following):
            return number
    return top.numbers[0]


def _is_preamble(top: Top, number: int, following: int) -> bool:
    row = top.lines[number]
    below = top.lines[following]
    filled = top.filled[number]
    has_names_below = top.holds_names(following)
    if _QIIME.fullmatch(str(row[0])):
        return False
    if str(row[0]).startswith("#") and not re.match(_TYPES, str(below[0])):
        if len(row) != len(below) or has_names_below or re.match(r"#\D", f"{below[0]} "):
            return True  # a comment, unless it is the last and fits the data
    if len(row) == len(below) - 1 == top.width - 1 and not has_names_below:
        # R writes no name over the row labels.
        if top.quoted or any(map(looks_numeric, below)):
            return not top.quoted and _has_fuller_names_later(top, number)
    is_cornered = row[0] == "" and filled == top.usual - 1 and not has_names_below
    if filled <= top.usual / 2 and top.usual > 1 and not is_cornered:
        return True
    if len(row) < top.width - 1 and len(below) != top.width:
        return True
    return _has_fuller_names_later(top, number)


def _has_fuller_names_later(top: Top, number: int) -> bool:
    """Titles and metadata may hold separators. A fuller line of names gives them away."""
    row = top.lines[number]
    for later in (n for n in top.numbers if n > number):
        other = top.lines[later]
        if len(other) not in (top.width, top.width - 1):
            continue
        is_fuller = top.filled[later] + (other[0] == "") > top.filled[number] + (row[0] == "")
        if is_fuller or len(other) != len(row):
            return top.holds_names(later)
        if top.filled[later] >= top.usual - (other[0] == ""):
            return False
    return False


def descriptions(top: Top, at: list[int], below: list[int]) -> int:
    """How many lines under the names describe the columns."""
    rows = [top.lines[number] for number in below[:3] if number in top.lines]
    for count, row in enumerate(rows[:2], 1):
        if all(str(cell).startswith('{"ImportId"') for cell in row):  # Qualtrics
            return count
    if rows and (re.match(_TYPES, str(rows[0][0])) or _QIIME.match(str(top.lines[at[0]][0]))):
        is_comment = (str(top.lines.get(n, [""])[0]).startswith("#") for n in below)
        return sum(takewhile(bool, is_comment))
    later = [top.lines[number][:COLUMNS] for number in below[1:] if number in top.lines]
    if len(rows) < 3 or top.options.header is not None:
        return 0
    words = _units(top, below[0], later) or _questions(rows[0], later)
    if not words:
        return 0
    top.options.warn(
        f"Line {below[0] + 1} has words such as {listing(words, 2)}, unlike those below, "
        f"and was left out as units or descriptions. To confirm that, pass "
        f"skiprows=[{below[0]}]; to make it part of the names, "
        f"header={top.as_given(at + below[:1])}."
    )
    return 1


def _units(top: Top, number: int, later: list[list[Any]]) -> list[str]:
    """A line's words over numbers, unless it is a first subject with entries such as <0.5."""
    if not top.holds_names(number):
        return []
    numeric = top.numeric_columns(number)
    row = top.lines[number]
    words = [str(row[k]) for k in numeric if k < len(row) and top.is_word(row[k])]
    recurs = any(a != "" and a == b for line in later for a, b in zip(row, line, strict=False))
    if recurs or not words or any(map(_MEASURED.fullmatch, words)):
        return []
    is_all = len(words) == top.filled[number] < len(row) or words[0][0] in "(["
    return words if is_all or len(words) > max(len(numeric) / 2, 1) else []


def _questions(row: list[Any], later: list[list[Any]]) -> list[str]:
    """The questions of a survey, in a line above its answers."""

    def asked(line: list[Any]) -> list[str]:
        return [cell for cell in line[:COLUMNS] if re.search(r"\s\S.*\?", str(cell))]

    return asked(row) if len(asked(row)) > 1 and not any(map(asked, later)) else []
