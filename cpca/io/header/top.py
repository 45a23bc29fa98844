"""The first lines of a table, and what each of them holds."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cpca.io.decimals import looks_numeric
from cpca.io.options import Options

Lines = dict[int, list[Any]]  # the cleaned cells of the lines that hold any, by number from 0
# how many are examined
LINES = 300
COLUMNS = 300
_LABELS = re.compile(r"(?i)(.*[\s._])?(id|subj(ect)?|participant|site|plot|sample|name|species)")


@dataclass(frozen=True)
class Header:
    levels: list[list[str]]  # for each line of names, one for each column
    last: int  # the last line that is not data
    width: int  # the usual number of cells in a line of data
    level_names: tuple[str, ...] = ()  # if the first column gives them; it is then the row labels
    index_name: str | None = None
    # The rest is what a program's format defines.
    comments: Literal["none", "short", "all"] = "none"  # which lines that start with # are such
    is_padded: bool = False  # a line may leave out the empty cells at its end
    categorical: frozenset[str] = frozenset()
    numeric: frozenset[str] = frozenset()
    missing: Mapping[str, frozenset[str]] = field(default_factory=dict)
    lineage: str | None = None  # the column that is split into ranks

    def is_comment(self, row: list[Any]) -> bool:
        if self.comments == "none" or not str(row[0]).lstrip().startswith("#"):
            return False
        return self.comments == "all" or len(row) < self.width

    def padded(self, row: list[Any]) -> list[Any]:
        return row + [""] * (self.width - len(row)) if self.is_padded else row

    @cached_property
    def names(self) -> list[str]:
        """One name for each column, such as `easy:1`."""
        if len(self.levels) == 1:
            return self.levels[0]
        return [":".join(filter(None, parts)) for parts in zip(*self.levels, strict=True)]


class Top:
    """The first lines of a table."""

    def __init__(self, lines: Lines, options: Options, quoted: bool) -> None:
        self.lines = lines
        self.options = options
        self.quoted = quoted
        self.numbers = list(lines)
        self.filled = {number: len(row) - row.count("") for number, row in lines.items()}
        # Lines of metadata can outnumber the data, but they hold few cells.
        by_size = sorted(self.filled.values())
        self.usual = by_size[int(np.searchsorted(np.cumsum(by_size), sum(by_size) / 2, "right"))]
        cells: Counter[int] = Counter()
        for number, row in lines.items():
            cells[len(row)] += self.filled[number]
        self.width = max(cells, key=lambda width: (cells[width], width))
        self._voted: dict[int, Any] = {}

    def numeric_columns(self, after: int) -> list[int]:
        """The columns that hold mostly numbers below a line."""
        below = [n for n, row in self.lines.items() if n > after and len(row) == self.width]
        votes = np.sum([self._votes(number) for number in below[-20:]], axis=0)
        return list(np.flatnonzero(votes > 0).tolist())

    def _votes(self, number: int) -> Any:
        """For each cell of a line: 1 for a number, -1 for a word, and 0 if it is missing."""
        if number not in self._voted:
            row = self.lines[number][:COLUMNS]
            words = {cell: self._vote(cell) for cell in set(row) if isinstance(cell, str)}
            votes = [words[cell] if cell in words else self._vote(cell) for cell in row]
            self._voted[number] = np.array(votes)
        return self._voted[number]

    def _vote(self, cell: Any) -> int:
        if self.options.is_missing(cell):
            return 0
        return 1 if looks_numeric(cell) else -1

    def is_word(self, cell: Any) -> bool:
        return not (looks_numeric(cell) or self.options.is_missing(cell))

    def holds_names(self, number: int) -> bool:
        """Whether a line has words, and no numbers, over the columns of numbers."""
        row = self.lines[number]
        shift = self.width - len(self.lines[number])
        if shift not in (0, 1):
            return False
        over = [row[k - shift] for k in self.numeric_columns(number) if k >= shift]
        return any(map(self.is_word, over)) and not any(map(looks_numeric, over))

    def is_all_names(self, number: int) -> bool:
        """A full line of words, with numbers below it."""
        row = self.lines[number]
        if len(row) != self.width or not self.holds_names(number):
            return False
        return all(map(self.is_word, row[:COLUMNS]))

    def as_given(self, at: list[int]) -> list[int]:
        """These lines as `header=` counts them."""
        return [n - sum(skipped < n for skipped in self.options.skipped) for n in at]


def is_heading(name: Any, body: list[list[Any]]) -> bool:
    """Whether text over the first column is its name, and not one more of its labels."""

    def form(text: Any) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", str(text)))

    return bool(_LABELS.fullmatch(str(name))) or all(form(row[0]) != form(name) for row in body)


def name_of(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return " ".join(str(cell).split())
