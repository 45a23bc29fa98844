"""Workbooks: which sheet, and its cells."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import pandas as pd

from cpca.errors import require
from cpca.io.cells import clean
from cpca.io.header.finding import find_header
from cpca.io.layout import table_of_lines
from cpca.io.options import Options

ENGINES = {"xlsx": "openpyxl", "xls": "xlrd", "ods": "python_calamine"}


def read_sheet(file: Path, kind: str, options: Options) -> pd.DataFrame:
    engine = require(ENGINES[kind], "files").__name__.removeprefix("python_")
    content = file.read_bytes()
    as_stored: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
    with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
        names = list(map(str, book.sheet_names))
        candidates = names if options.sheet is None else []
        heads = {n: pd.read_excel(book, n, nrows=200, **as_stored) != "" for n in candidates}
        # A sheet of notes has no two lines with two cells each.
        filled = [name for name, head in heads.items() if (head.sum(axis=1) > 1).sum() > 1]
        filled = filled or [name for name, head in heads.items() if head.size][:1]
        name = options.chosen(names, filled, "sheet")
        rows = pd.read_excel(book, name, **as_stored).fillna("").to_numpy().tolist()
    if any("" in row for row in rows):
        for top, bottom, column in _merged_down(content, kind, name, rows, options):
            for row in rows[top + 1 : bottom + 1] if column < len(rows[0]) else ():
                row[column] = rows[top][column]
    cleaned = (list(map(clean, row)) for row in rows)
    lines = {
        number: row
        for number, row in enumerate(cleaned)
        if row.count("") < len(row) and number not in options.skipped
    }
    # A table may start in any column.
    margin = min((next(k for k, c in enumerate(r) if c != "") for r in lines.values()), default=0)
    lines = {number: row[margin:] for number, row in lines.items()}
    return table_of_lines(lines, find_header(lines, options), options)


def _merged_down(
    content: bytes, kind: str, name: str, rows: list[list[Any]], options: Options
) -> list[tuple[int, int, int]]:
    """The first row, last row and column of each cell that is merged with those below it."""
    if kind == "xlsx":
        from openpyxl import load_workbook

        sheet = load_workbook(io.BytesIO(content))[name]
        _warn_of_formulas(sheet, rows, options)
        merged = [(m.min_row, m.max_row, m.min_col, m.max_col) for m in sheet.merged_cells.ranges]
        return [(top - 1, end - 1, left - 1) for top, end, left, right in merged if left == right]
    if kind == "xls":
        from xlrd import open_workbook

        sheet = open_workbook(file_contents=content, formatting_info=True).sheet_by_name(name)
        return [
            (t, end - 1, left) for t, end, left, right in sheet.merged_cells if right == left + 1
        ]
    return _spans_of_ods(content, name)


def _spans_of_ods(content: bytes, name: str) -> list[tuple[int, int, int]]:
    """calamine does not report these, so they are read from the sheet's XML."""
    import zipfile
    from xml.etree import ElementTree

    table = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        xml = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"rows-spanned" not in xml:
        return []
    sheets = ElementTree.fromstring(xml).iter(f"{table}table")
    spans = []
    top = 0
    for row in next(s for s in sheets if s.get(f"{table}name") == name).iter(f"{table}table-row"):
        left = 0
        for cell in row:
            down, across = (
                int(cell.get(f"{table}number-{n}-spanned", 1)) for n in ("rows", "columns")
            )
            if down > 1 and across == 1:
                spans.append((top, top + down - 1, left))
            left += int(cell.get(f"{table}number-columns-repeated", 1))
        top += int(row.get(f"{table}number-rows-repeated", 1))
    return spans


def _warn_of_formulas(sheet: Any, rows: list[list[Any]], options: Options) -> None:
    blank = ((r, c) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell == "")
    for cell in (sheet.cell(r + 1, c + 1) for r, c in blank):
        if cell.data_type == "f":
            options.warn(
                f"The formula in cell {cell.coordinate} has no stored value, so it is read as "
                "missing. If it should have one, open the workbook in a spreadsheet and save it."
            )
            return
