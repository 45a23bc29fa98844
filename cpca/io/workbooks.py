"""The cells of each kind of workbook.

Only filled cells are kept. A sheet has 17 billion, and a stray one far from the table must not
bring all those between into memory.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, Protocol, TypeAlias
from xml.etree.ElementTree import Element, fromstring, iterparse

import pandas as pd

from cpca.errors import CPCAError
from cpca.io.cells import clean
from cpca.io.options import Options
from cpca.linalg.arrays import check_fits

Grid: TypeAlias = dict[int, dict[int, Any]]  # by row and then by column, both from 0
Span: TypeAlias = tuple[int, int, int]  # the first row, last row and column of merged cells

_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_LONGEST_TEXT = 32_767


class Workbook(Protocol):
    names: list[str]

    def cells(self, name: str, rows: int | None = None) -> Grid:
        """A sheet's filled cells, in its first rows or in all. An error is a blank."""

    def merged_down(self, name: str, grid: Grid, options: Options) -> list[Span]:
        """The cells that are merged with those below them, and with none beside them."""

    def close(self) -> None: ...


def open_workbook(content: bytes, kind: str) -> Workbook:
    if kind == "xlsx":
        return _Xlsx(content)
    if kind == "xls":
        return _Xls(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return _Ods(archive) if "content.xml" in archive.namelist() else _Xlsb(content)


def check_cells(count: int) -> None:
    remedy = "Delete the cells outside the table, or save the table as CSV."
    check_fits(4 * count, f"The {count:,} cells of this sheet", remedy)


def _filled(cells: Iterable[tuple[int, Any]]) -> dict[int, Any]:
    row = {}
    for column, value in cells:
        value = clean(value)
        if value is not None and value != "":
            row[column] = int(value) if isinstance(value, float) and value.is_integer() else value
    return row


def _grid(rows: Iterable[Iterable[tuple[int, Any]]], most: int | None) -> Grid:
    return {at: row for at, row in enumerate(map(_filled, islice(rows, most))) if row}


class _Xlsx:
    def __init__(self, content: bytes) -> None:
        from openpyxl import load_workbook

        self._content = content
        self._book = load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
        self.names = [sheet.title for sheet in self._book.worksheets]

    def cells(self, name: str, rows: int | None = None) -> Grid:
        sheet = self._book[name]
        sheet.reset_dimensions()  # or each row is padded to the size that the file declares
        return _grid(map(self._values, sheet.rows), rows)

    @staticmethod
    def _values(row: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        for column, cell in enumerate(row):
            if cell.value is not None and cell.data_type != "e":
                yield column, cell.value

    def merged_down(self, name: str, grid: Grid, options: Options) -> list[Span]:
        """openpyxl reports these only after making every cell, so they are read from the XML.

        The same pass warns of a formula that was never calculated.
        """
        from openpyxl.utils import coordinate_to_tuple, range_boundaries

        spans = []
        uncalculated = []
        with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
            for _, element in iterparse(archive.open(_part_of_sheet(archive, name))):
                tag = element.tag.rpartition("}")[2]
                if tag == "mergeCell":
                    left, top, right, bottom = range_boundaries(element.get("ref"))
                    if left and top and left == right:
                        spans.append((top - 1, bottom - 1, left - 1))
                elif tag == "row":
                    uncalculated += [cell.get("r") for cell in element if _is_uncalculated(cell)]
                    element.clear()
        height = max(grid) + 1
        width = max(map(max, grid.values())) + 1
        for place in filter(None, uncalculated):
            row, column = coordinate_to_tuple(place)
            if row <= height and column <= width:
                options.warn(
                    f"The formula in cell {place} has no stored value, so it is read as missing. "
                    "If it should have one, open the workbook in a spreadsheet and save it."
                )
                break
        return spans

    def close(self) -> None:
        self._book.close()


def _is_uncalculated(cell: Element) -> bool:
    namespace = cell.tag.removesuffix("c")
    stored = cell.findtext(f"{namespace}v")
    is_empty_text = stored == "" and cell.get("t") == "str"
    return not stored and not is_empty_text and cell.find(f"{namespace}f") is not None


def _part_of_sheet(archive: zipfile.ZipFile, name: str) -> str:
    """The package's relationships lead to the workbook, and the workbook's to its sheets."""
    book = next(
        path for link, path in _links(archive, "") if link["Type"].endswith("/officeDocument")
    )
    sheets = fromstring(archive.read(book)).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == name)
    key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    return next(path for link, path in _links(archive, book) if link["Id"] == key)


def _links(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[dict[str, str], str]]:
    folder, file = posixpath.split(part)
    for link in fromstring(archive.read(posixpath.join(folder, "_rels", f"{file}.rels"))):
        path = posixpath.normpath(posixpath.join(folder, link.attrib["Target"]))
        yield link.attrib, path.lstrip("/")


class _Xls:
    def __init__(self, content: bytes) -> None:
        from xlrd import open_workbook

        self._content = content
        self._book = open_workbook(file_contents=content, ragged_rows=True)
        self.names = self._book.sheet_names()

    def cells(self, name: str, rows: int | None = None) -> Grid:
        lines = self._book.sheet_by_name(name).get_rows()
        return _grid((enumerate(map(self._value, line)) for line in lines), rows)

    def _value(self, cell: Any) -> Any:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
            except OverflowError:
                return cell.value
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def merged_down(self, name: str, grid: Grid, options: Options) -> list[Span]:
        from xlrd import open_workbook

        book = open_workbook(file_contents=self._content, formatting_info=True, ragged_rows=True)
        merged = book.sheet_by_name(name).merged_cells
        return [(top, end - 1, left) for top, end, left, right in merged if right == left + 1]

    def close(self) -> None:
        self._book.release_resources()


class _Xlsb:
    def __init__(self, content: bytes) -> None:
        self._book = pd.ExcelFile(io.BytesIO(content), engine="calamine")
        self.names = list(map(str, self._book.sheet_names))

    def cells(self, name: str, rows: int | None = None) -> Grid:
        sheet = self._book.parse(name, header=None, dtype=object, na_filter=False, nrows=rows)
        return _grid(map(enumerate, sheet.fillna("").to_numpy().tolist()), rows)

    def merged_down(self, name: str, grid: Grid, options: Options) -> list[Span]:
        return []

    def close(self) -> None:
        self._book.close()


class _Ods:
    """Read from the XML, since calamine fills in every repeated blank and reports no merging."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._sheets: dict[str, _OdsSheet] = {}
        sheet = _OdsSheet()
        manifest = "META-INF/manifest.xml"
        if manifest in archive.namelist() and b"encryption-data" in archive.read(manifest):
            raise CPCAError("It is protected by a password. Save a copy without one.")
        for _, element in iterparse(archive.open("content.xml")):
            if element.tag == f"{_TABLE}table-row":
                sheet.add(element)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                self._sheets[element.get(f"{_TABLE}name", "")] = sheet
                sheet = _OdsSheet()
        self.names = list(self._sheets)

    def cells(self, name: str, rows: int | None = None) -> Grid:
        grid = self._sheets[name].grid
        return {at: row for at, row in grid.items() if rows is None or at < rows}

    def merged_down(self, name: str, grid: Grid, options: Options) -> list[Span]:
        sheet = self._sheets[name]
        starts = [left for _, left, _, across in sheet.merged if across == 0]
        if not starts:
            return [(top, top + down - 1, left) for top, left, down, n in sheet.merged if n == 1]
        # pandas writes a span's last row and column in place of its size, counted from the
        # table's corner. So its outermost labels span 0 columns, which no spreadsheet writes.
        return [
            (top, sheet.first_row + last_row, left)
            for top, left, last_row, last_column in sheet.merged
            if left == starts[0] + last_column
        ]

    def close(self) -> None:
        self._sheets.clear()


class _OdsSheet:
    def __init__(self) -> None:
        self.grid: Grid = {}
        self.merged: list[tuple[int, int, int, int]] = []  # row, column, rows and columns spanned
        self.first_row = 0  # that has any cell, even a blank one
        self._top = 0
        self._count = 0

    def add(self, row: Element) -> None:
        repeats = int(row.get(f"{_TABLE}number-rows-repeated", 1))
        cells: dict[int, Any] = {}
        left = 0
        for cell in row:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if down := cell.get(f"{_TABLE}number-rows-spanned"):
                across = cell.get(f"{_TABLE}number-columns-spanned", 1)
                self.merged.append((self._top, left, int(down), int(across)))
            for value in _filled([(left, _ods_value(cell))]).values():
                self._count += width * repeats
                if width * repeats > 1:
                    check_cells(self._count)
                cells.update(dict.fromkeys(range(left, left + width), value))
            left += width
        if cells:
            self.grid.update({at: dict(cells) for at in range(self._top, self._top + repeats)})
        if not left and self.first_row == self._top:
            self.first_row += repeats
        self._top += repeats


def _ods_value(cell: Element) -> Any:
    """By OpenDocument's office:value-type. The paragraphs are only what is displayed."""
    kind = cell.get(f"{_OFFICE}value-type")
    if (truth := cell.get(f"{_OFFICE}boolean-value")) is not None:
        return truth.lower() == "true"
    if (day := cell.get(f"{_OFFICE}date-value")) is not None:
        try:
            return datetime.fromisoformat(day)
        except ValueError:
            return day
    if (duration := cell.get(f"{_OFFICE}time-value")) is not None:
        return _time_of_day(duration)
    if kind != "string" and (number := cell.get(f"{_OFFICE}value")) is not None:
        return float(number)
    if (text := cell.get(f"{_OFFICE}string-value")) is not None:
        return text
    return "\n".join(map(_ods_text, cell.iterfind(f"{_TEXT}p")))


def _time_of_day(duration: str) -> Any:
    parts = re.fullmatch(r"PT(\d+)H(\d+)M([\d.]+)S", duration)
    if not parts or int(parts[1]) > 23:
        return duration
    elapsed = timedelta(hours=int(parts[1]), minutes=int(parts[2]), seconds=float(parts[3]))
    return (datetime.min + elapsed).time()


def _ods_text(element: Element) -> str:
    if element.tag == f"{_TEXT}s":
        return " " * min(int(element.get(f"{_TEXT}c", 1)), _LONGEST_TEXT)
    start = {f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}.get(element.tag, element.text or "")
    return start + "".join(_ods_text(child) + (child.tail or "") for child in element)
