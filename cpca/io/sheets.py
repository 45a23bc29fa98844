"""Workbooks: which sheet, and its cells."""

from __future__ import annotations

from contextlib import closing
from itertools import pairwise
from pathlib import Path

import pandas as pd

from cpca.errors import require
from cpca.io.header.finding import find_header
from cpca.io.header.top import Lines
from cpca.io.layout import table_of_lines
from cpca.io.options import Options
from cpca.io.workbooks import Grid, Span, check_cells, open_workbook

ENGINES = {"xlsx": "openpyxl", "xls": "xlrd", "ods": "python_calamine"}
_HEAD = 200  # rows that show whether a sheet holds a table
_WIDEST_GAP = 10  # columns; a wider gap tells no more about the layout


def read_sheet(file: Path, kind: str, options: Options) -> pd.DataFrame:
    require(ENGINES[kind], "files")
    with closing(open_workbook(file.read_bytes(), kind)) as book:
        candidates = book.names if options.sheet is None and len(book.names) > 1 else []
        heads = {name: book.cells(name, _HEAD) for name in candidates}
        # A sheet of notes has no two lines with two cells each.
        filled = [n for n, head in heads.items() if sum(len(row) > 1 for row in head.values()) > 1]
        filled = filled or [name for name, head in heads.items() if head][:1]
        name = options.chosen(book.names, filled, "sheet")
        grid = book.cells(name)
        if _has_blanks(grid):
            _fill_down(grid, book.merged_down(name, grid, options))
    lines = _lines({at: grid[at] for at in sorted(grid) if at not in options.skipped})
    return table_of_lines(lines, find_header(lines, options), options)


def _has_blanks(grid: Grid) -> bool:
    width = max((max(row) + 1 for row in grid.values()), default=0)
    return sum(map(len, grid.values())) < width * (max(grid, default=0) + 1)


def _fill_down(grid: Grid, spans: list[Span]) -> None:
    last = max(grid)
    for top, bottom, column in spans:
        if column in grid.get(top, ()):
            for at in range(top + 1, min(bottom, last) + 1):
                grid.setdefault(at, {})[column] = grid[top][column]


def _lines(grid: Grid) -> Lines:
    """The rows with their blanks. A table may start in any column."""
    columns = sorted(set().union(*grid.values()))
    kept = columns[:1]
    for before, column in pairwise(columns):
        kept.extend(range(max(before + 1, column - _WIDEST_GAP), column + 1))
    check_cells(len(grid) * len(kept))
    return {at: [row.get(column, "") for column in kept] for at, row in grid.items()}
