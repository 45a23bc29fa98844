"""Where the names are: under any title or metadata, and over one line or several."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cpca.errors import CPCAError, listing
from cpca.io.decimals import looks_numeric
from cpca.io.options import Options

Lines = dict[int, list[Any]]  # the cleaned cells of the lines that hold any, by number from 0
_LINES, _COLUMNS = 300, 300  # how many are examined
_MOST_LEVELS = 4
_TYPES = "#q2:types"  # the second line of a QIIME table


@dataclass(frozen=True)
class Header:
    levels: list[list[str]]  # for each line of names, one for each column
    last: int  # the last line that is not data
    width: int  # the usual number of cells in a line of data
    level_names: tuple[str, ...] = ()  # if the first column gives them; it is then the row labels
    index_name: str | None = None

    @cached_property
    def names(self) -> list[str]:
        """One name for each column, such as `easy:1`."""
        if len(self.levels) == 1:
            return self.levels[0]
        return [":".join(filter(None, parts)) for parts in zip(*self.levels, strict=True)]


def find_header(lines: Lines, options: Options, quoted: bool = False) -> Header:
    """`quoted` says that lines start with a quote, as those of R's write.table do."""
    if not lines:
        raise CPCAError("The file is empty.")
    top = _Top(dict(list(lines.items())[:_LINES]), options, quoted)
    given = options.header
    if given is not None:
        # As in pandas, the lines that are skipped do not count.
        counted = [n for n in range(max(lines) + 1) if n not in options.skipped]
        if any(at >= len(counted) or counted[at] not in lines for at in given):
            raise CPCAError(
                f"header= names line {listing(given)}, where there is no text. Lines count from 0."
            )
        given = tuple(counted[at] for at in given)
    at = top.levels(top.first_names()) if given is None else list(given)
    last = max(at, default=-1)
    below = [number for number in lines if number > last]
    described = top.descriptions(at, below) if len(at) == 1 else 0
    last, below = below[described - 1] if described else last, below[described:]
    if not below:
        raise CPCAError("The file has a header but no data.")
    body = [lines[number] for number in below[:_LINES]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    rows = [list(map(_name, lines[number])) for number in at]
    rows = rows or [[f"V{k + 1}" for k in range(width)]]
    if len(rows[-1]) == width - 1 and any(row[-1] != "" for row in body):
        _check_row_labels(body, width, quoted, options)
        rows = [["", *row] if len(row) == width - 1 else row for row in rows]
    if len(rows) > 1:
        return _nested(rows, last, width, below[0], body[0])
    if given is None:
        top.check_names(rows[0], at[0], body)
    return Header(rows, last, width)


class _Top:
    """The first lines of a table."""

    def __init__(self, lines: Lines, options: Options, quoted: bool) -> None:
        self.lines, self.options, self.quoted = lines, options, quoted
        self.numbers = list(lines)
        self.filled = {number: len(row) - row.count("") for number, row in lines.items()}
        # Lines of metadata can outnumber the data, but they hold few cells.
        by_size = sorted(self.filled.values())
        self.usual = by_size[int(np.searchsorted(np.cumsum(by_size), sum(by_size) / 2, "right"))]
        cells: Counter[int] = Counter()
        for number, row in lines.items():
            cells[len(row)] += self.filled[number]
        self.width = max(cells, key=lambda width: (cells[width], width))

    def numeric_columns(self, after: int) -> list[int]:
        """The columns that hold mostly numbers below a line."""
        rows = [
            row[:_COLUMNS] for n, row in self.lines.items() if n > after and len(row) == self.width
        ]
        columns = (
            [cell for cell in column if not self.options.is_missing(cell)]
            for column in zip(*rows[-20:], strict=True)
        )
        return [k for k, c in enumerate(columns) if sum(map(looks_numeric, c)) > len(c) / 2]

    def is_word(self, cell: Any) -> bool:
        return not (looks_numeric(cell) or self.options.is_missing(cell))

    def holds_names(self, number: int) -> bool:
        """Whether a line has words, and no numbers, over the columns of numbers."""
        row, shift = self.lines[number], self.width - len(self.lines[number])
        if shift not in (0, 1):
            return False
        over = [row[k - shift] for k in self.numeric_columns(number) if k >= shift]
        return any(map(self.is_word, over)) and not any(map(looks_numeric, over))

    def first_names(self) -> int:
        """The first line that is about as full as the data. Sparser lines above it are a title."""
        for number, following in pairwise(self.numbers):
            if not self._is_preamble(number, following):
                return number
        return self.numbers[0]

    def _is_preamble(self, number: int, following: int) -> bool:
        row, below, filled = self.lines[number], self.lines[following], self.filled[number]
        has_names_below = self.holds_names(following)
        if str(row[0]).startswith("#") and not re.match(_TYPES, str(below[0])):
            if len(row) != len(below) or has_names_below or re.match(r"#\D", f"{below[0]} "):
                return True  # a comment, unless it is the last and fits the data
        if len(row) == len(below) - 1 == self.width - 1 and not has_names_below:
            # R writes no name over the row labels.
            if self.quoted or any(map(looks_numeric, below)):
                return not self.quoted and self._has_fuller_names_later(number)
        is_cornered = row[0] == "" and filled == self.usual - 1 and not has_names_below
        if filled <= self.usual / 2 and self.usual > 1 and not is_cornered:
            return True
        if len(row) < self.width - 1 and len(below) != self.width:
            return True
        return self._has_fuller_names_later(number)

    def _has_fuller_names_later(self, number: int) -> bool:
        """Titles and metadata may hold separators. A fuller line of names gives them away."""
        row = self.lines[number]
        for later in (n for n in self.numbers if n > number):
            other = self.lines[later]
            if len(other) not in (self.width, self.width - 1):
                continue
            is_fuller = self.filled[later] + (other[0] == "") > self.filled[number] + (row[0] == "")
            if is_fuller or len(other) != len(row):
                return self.holds_names(later)
            if self.filled[later] >= self.usual - (other[0] == ""):
                return False
        return False

    def levels(self, first: int) -> list[int]:
        """Names that repeat, or span several columns, take a neighbouring line to tell apart."""
        if self.options.duplicates or not self._is_ambiguous([first]):
            return [first]
        for above in range(_MOST_LEVELS):
            for count in range(max(above + 1, 2), _MOST_LEVELS + 1):
                at = list(range(first - above, first - above + count))
                if all(len(self.lines.get(n, ())) == self.width for n in at):
                    is_heading = all(self._is_second_line(first, n) for n in at if n > first)
                    if is_heading and not self._is_ambiguous(at):
                        return at
        return [first]

    def _is_ambiguous(self, at: list[int]) -> bool:
        rows = [list(map(_name, self.lines[number][:_COLUMNS])) for number in at]
        if len(rows[0]) != min(self.width, _COLUMNS):
            return False
        labels = list(zip(*_spread(rows), strict=True))
        named = [label for label in labels if any(label)]
        unnamed = len(at) == 1 and any(
            k and not any(labels[k]) for k in self.numeric_columns(at[0])
        )
        return len(set(named)) < len(named) or (unnamed and any(rows[0][:-1]))

    def _is_second_line(self, first: int, number: int) -> bool:
        """It has words over numbers, or the same few values under each name of the first line."""
        if self.holds_names(number):
            return True
        top, row = (list(map(_name, self.lines[n][:_COLUMNS])) for n in (first, number))
        spans: dict[str, list[str]] = {}
        for name, cell in zip(_spread([top, row])[0], row, strict=True):
            spans.setdefault(name, []).append(cell)
        groups = [cells for name, cells in spans.items() if name and len(cells) > 1]
        single = [cells[0] for cells in spans.values() if len(cells) == 1]
        repeats = len(groups) > 1 and groups[0] == groups[1]
        return bool(groups) and (repeats or (bool(single) and not any(single)))

    def descriptions(self, at: list[int], below: list[int]) -> int:
        """How many lines under the names describe the columns."""
        rows = [self.lines[number] for number in below[:3] if number in self.lines]
        for count, row in enumerate(rows[:2], 1):
            if all(str(cell).startswith('{"ImportId"') for cell in row):  # Qualtrics
                return count
        if rows and re.match(_TYPES, str(rows[0][0])):
            return 1
        if len(rows) < 3 or self.options.header is not None or not self.holds_names(below[0]):
            return 0
        # Units or questions, unless they are a first subject with entries such as "<0.5".
        numeric, row = self.numeric_columns(below[0]), rows[0]
        words = [str(row[k]) for k in numeric if k < len(row) and self.is_word(row[k])]
        later = [self.lines[number] for number in below[1:] if number in self.lines]
        recurs = any(
            cell != "" and cell == other
            for line in later
            for cell, other in zip(row[:_COLUMNS], line, strict=False)
        )
        if recurs or any(re.match(r"[-<>≤≥~$€£]?\s*\d", word) for word in words):
            return 0
        if len(words) <= len(numeric) / 2 or (len(words) < 2 and words[0][0] not in "(["):
            return 0
        self.options.warn(
            f"Line {below[0] + 1} has words such as {listing(words, 2)} over columns of numbers, "
            f"and was left out as units or descriptions. To confirm that, pass "
            f"skiprows=[{below[0]}]; to make it part of the names, "
            f"header={self._given(at + below[:1])}."
        )
        return 1

    def _given(self, at: list[int]) -> list[int]:
        return [n - sum(skipped < n for skipped in self.options.skipped) for n in at]

    def check_names(self, names: list[str], first: int, body: list[list[Any]]) -> None:
        """A file without a header would lose its first row."""
        names = names[:_COLUMNS]
        columns = list(zip(*(row for row in body if len(row) >= len(names)), strict=False))
        columns = columns[: len(names)] or [() for _ in names]
        numeric = [name for name in names if looks_numeric(name)]
        words = [k for k, name in enumerate(names) if name and not looks_numeric(name)]
        recurring = [k for k in words if names[k] in columns[k]]
        if len(names) > 1 and any(row[: len(names)] == names for row in body):
            if not numeric and any(looks_numeric(cell) for cell in body[0] + body[-1]):
                return  # the header is repeated, which has its own message
        message = (
            f"The first line, {listing(names, 4)}, looks like data and not like names. Pass "
            f"header=False if there are no names, or header={self._given([first])[0]} if these are "
            "the names."
        )
        fractions = len(numeric) == len(names) and not all(name.isdigit() for name in numeric)
        if numeric and (recurring or fractions):
            raise CPCAError(message)
        over = [k for k in self.numeric_columns(first) if k < len(names)]
        is_nameless = bool(over) and not any(self.is_word(names[k]) for k in over)
        if len(recurring) > len(words) / 2 or (
            is_nameless and names[0] and not _are_occasions(names, body, over)
        ):
            if len(set(names)) < len(names) and not self.options.duplicates:
                raise CPCAError(message)
            self.options.warn(message)
        elif any(k and not names[k] for k in over) and any(names[1:]):
            self.options.warn(
                f"Column {next(k for k in over if k and not names[k]) + 1} has numbers but no "
                f"name. If the names take two lines, pass header={self._given([first, first + 1])}."
            )


def _are_occasions(names: list[str], body: list[list[Any]], over: list[int]) -> bool:
    """Numbers are names if they run in an order that the data do not, as years or hours do."""

    def is_orderly(row: list[Any]) -> bool:
        try:
            values = np.array([float(str(row[k]).replace(",", ".")) for k in over])
        except (ValueError, IndexError):
            return False
        steps = np.diff(values)
        are_years = bool(np.all((values > 1800) & (values < 2100) & (values % 1 == 0)))
        is_even = len(steps) > 1 and np.ptp(steps) < 1e-9
        return bool(np.all(steps > 0)) and (are_years or is_even or len(steps) > 4)

    return is_orderly(names) and sum(map(is_orderly, body)) < len(body) / 2


def _name(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return " ".join(str(cell).split())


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


def _nested(rows: list[list[str]], last: int, width: int, number: int, first: list[Any]) -> Header:
    rows, names, index_name = _spread(rows), tuple[str, ...](), None
    corner = [row[0] for row in rows]
    if all(corner) and len(set(corner)) == len(corner) and corner[0] not in rows[0][1:]:
        names = tuple(corner)  # as pandas writes them
    if (names or not any(corner)) and first[0] != "" and first.count("") == len(first) - 1:
        index_name, last = _name(first[0]), number
    labels = [list(parts) for parts in zip(*rows, strict=True)]
    for k, parts in enumerate(labels):
        # A column outside the design has its one name on top, where a formula finds it.
        is_alone = len(set(filter(None, parts))) == 1 and rows[0].count(parts[0]) == 1
        if names and k == 0:
            labels[k] = [""] * len(rows)
        elif is_alone or not parts[0]:
            labels[k] = [":".join(dict.fromkeys(filter(None, parts)))] + [""] * (len(rows) - 1)
    return Header([list(row) for row in zip(*labels, strict=True)], last, width, names, index_name)


def _check_row_labels(body: list[list[Any]], width: int, quoted: bool, options: Options) -> None:
    """R's write.table gives the row labels no name. Anything else one cell short is a fault."""
    first = [row[0] for row in body]
    if len(set(first)) < len(first):
        raise CPCAError(
            f"The header has {width - 1} names, but the lines below have {width} cells. Mend the "
            "header, or pass sep= or header=."
        )
    if not quoted:
        options.warn(
            f"The header has one name fewer than the lines below, so their first cells "
            f"({listing(first, 3)}) were taken as row labels. If they are not, mend the file."
        )
