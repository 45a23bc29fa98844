"""Where the names are: under any title or metadata, and over one line or several."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from cpca.errors import CPCAError, listing
from cpca.io.decimals import looks_numeric
from cpca.io.options import Options

Lines = dict[int, list[Any]]  # the cleaned cells of the lines that hold any, by number from 0
_LINES, _COLUMNS = 300, 300  # how many are examined
_MOST_LEVELS = 4
_QIIME = re.compile(r"#(Sample|OTU|Feature) ?ID")
_LABELS = re.compile(r"(?i)(.*[\s._])?(id|subj(ect)?|participant|site|plot|sample|name|species)")
_MEASURED = re.compile(r"[-<>≤≥~$€£]?\s*\d[\d.,]*\s*[a-z%*]{0,3}")  # as in <0.5 and 12 kg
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
        return _nested(rows, last, width, below[0], body)
    if given is None:
        top.check_names(rows[0], at[0], last, body)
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

    def _is_all_names(self, number: int) -> bool:
        """A full line of words, with numbers below it."""
        row = self.lines[number]
        is_worded = len(row) == self.width and all(map(self.is_word, row[:_COLUMNS]))
        return is_worded and self.holds_names(number)

    def first_names(self) -> int:
        """The first line that is about as full as the data. Sparser lines above it are a title."""
        for number, following in pairwise(self.numbers[:50]):
            # Metadata can be as wide as a narrow table. A blank line and names then end it.
            if following > number + 1 and self._is_all_names(following):
                if number == self.numbers[0] or not self.holds_names(self.numbers[0]):
                    is_table = any(
                        map(self.holds_names, self.numbers[1 : self.numbers.index(number)])
                    )
                    if not is_table and following != self.numbers[-1]:
                        return following
        for number, following in pairwise(self.numbers):
            if not self._is_preamble(number, following):
                return number
        return self.numbers[0]

    def _is_preamble(self, number: int, following: int) -> bool:
        row, below, filled = self.lines[number], self.lines[following], self.filled[number]
        has_names_below = self.holds_names(following)
        if _QIIME.fullmatch(str(row[0])):
            return False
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
        above, row = self.lines.get(first - 1, []), self.lines[first]
        is_enough = self.holds_names(first) and row[1:2] != [""]  # names with a blank corner
        is_above = len(above) == len(row) and row[0] == "" != above[0] and above[-1] == ""
        if is_above and not is_enough and self.filled[first - 1] > 1:
            if self._is_second_line(first - 1, first) and not self._is_ambiguous(
                [first - 1, first]
            ):
                return [first - 1, first]  # one name spans most columns, so it looked like a title
        if self.options.duplicates or not self._is_ambiguous([first]):
            return [first]
        for up in range(_MOST_LEVELS):
            for count in range(max(up + 1, 2), _MOST_LEVELS + 1):
                at = list(range(first - up, first - up + count))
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
        if rows and (re.match(_TYPES, str(rows[0][0])) or _QIIME.match(str(self.lines[at[0]][0]))):
            is_comment = (str(self.lines.get(n, [""])[0]).startswith("#") for n in below)
            return sum(takewhile(bool, is_comment))
        later = [self.lines[number][:_COLUMNS] for number in below[1:] if number in self.lines]
        if len(rows) < 3 or self.options.header is not None:
            return 0
        words = self._units(below[0], later) or _questions(rows[0], later)
        if not words:
            return 0
        self.options.warn(
            f"Line {below[0] + 1} has words such as {listing(words, 2)}, unlike those below, "
            f"and was left out as units or descriptions. To confirm that, pass "
            f"skiprows=[{below[0]}]; to make it part of the names, "
            f"header={self._given(at + below[:1])}."
        )
        return 1

    def _units(self, number: int, later: list[list[Any]]) -> list[str]:
        """A line's words over numbers, unless it is a first subject with entries such as <0.5."""
        if not self.holds_names(number):
            return []
        numeric, row = self.numeric_columns(number), self.lines[number]
        words = [str(row[k]) for k in numeric if k < len(row) and self.is_word(row[k])]
        recurs = any(a != "" and a == b for line in later for a, b in zip(row, line, strict=False))
        if recurs or not words or any(map(_MEASURED.fullmatch, words)):
            return []
        is_all = len(words) == self.filled[number] < len(row) or words[0][0] in "(["
        return words if is_all or len(words) > max(len(numeric) / 2, 1) else []

    def _given(self, at: list[int]) -> list[int]:
        return [n - sum(skipped < n for skipped in self.options.skipped) for n in at]

    def check_names(self, names: list[str], first: int, last: int, body: list[list[Any]]) -> None:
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
        if not names[0] and all(names[k].isdigit() for k in over if k):
            is_nameless = False  # R numbers its columns, and leaves the corner blank
        is_under_names = self.filled.get(first - 1, 0) > 1 and self.lines[first - 1][-1] == ""
        is_data = is_nameless and (is_under_names or not _are_occasions(names, body, over))
        others = [n for n in self.numbers[:50] if n > last + 1 and self._is_all_names(n)]
        if others and len(over) > 1 and self.lines[others[0]][: len(names)] != names:
            self.options.warn(
                f"Line {others[0] + 1} looks like a line of names, and was read as data. If the "
                f"table starts there, pass skiprows={others[0]}."
            )
        elif len(recurring) > len(words) / 2 or is_data:
            if len(set(names)) < len(names) and not self.options.duplicates:
                raise CPCAError(message)
            self.options.warn(message)
        elif any(k and not names[k] for k in over) and any(names[1:]):
            self.options.warn(
                f"Column {next(k for k in over if k and not names[k]) + 1} has numbers but no "
                f"name. If the names take two lines, pass header={self._given([first, first + 1])}."
            )


def _questions(row: list[Any], later: list[list[Any]]) -> list[str]:
    """The questions of a survey, in a line above its answers."""

    def asked(line: list[Any]) -> list[str]:
        return [cell for cell in line[:_COLUMNS] if re.search(r"\s\S.*\?", str(cell))]

    return asked(row) if len(asked(row)) > 1 and not any(map(asked, later)) else []


def _is_heading(name: Any, body: list[list[Any]]) -> bool:
    """Whether text over the first column is its name, and not one more of its labels."""

    def form(text: Any) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", str(text)))

    return bool(_LABELS.fullmatch(str(name))) or all(form(row[0]) != form(name) for row in body)


def _are_occasions(names: list[str], body: list[list[Any]], over: list[int]) -> bool:
    """Numbers are names if they run in an order that the data do not, as years or hours do."""

    def is_orderly(row: list[Any], is_headed: bool = False) -> bool:
        try:
            values = np.array([float(str(row[k]).replace(",", ".")) for k in over])
        except (ValueError, IndexError):
            return False
        steps = np.diff(values)
        are_years = bool(np.all((values > 1800) & (values < 2100) & (values % 1 == 0)))
        is_even = len(steps) > 1 and np.ptp(steps) < 1e-9
        return bool(np.all(steps > 0)) and (is_headed or are_years or is_even or len(steps) > 4)

    if 0 not in over and _is_heading(names[0], body):
        return is_orderly(names, is_headed=True)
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


def _nested(
    rows: list[list[str]], last: int, width: int, number: int, body: list[list[Any]]
) -> Header:
    rows, names, index_name = _spread(rows), tuple[str, ...](), None
    corner = [row[0] for row in rows]
    if all(corner) and len(set(corner)) == len(corner) and corner[0] not in rows[0][1:]:
        names = tuple(corner)  # as pandas writes them
    first = body[0]
    if (names or not any(corner)) and first[0] != "" and first.count("") == len(first) - 1:
        if _is_heading(first[0], body[1:]):
            index_name, last = _name(first[0]), number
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
