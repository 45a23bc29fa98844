"""Write tables to a workbook, an HTML report or a folder of CSV files: whole, or not at all."""

from __future__ import annotations

import html
import io
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, require, shorten
from cpca.formula.tables.labels import label_text
from cpca.linalg.progress import progress
from cpca.report.replacing import CONTENTS, SUMMARY, check_replaceable, put_in_place
from cpca.report.summary import Summary
from cpca.report.table_names import file_stems, sheet_names

Advance = Callable[[int], Any]  # tells the progress bar of cells that were written

_CELLS_AT_ONCE = 100_000
_SHEET = (1_048_575, 16_000)
_HTML_ROWS = 2000
_FIRST_YEAR = 1900  # of Excel's calendar, which has no time zones either


def export(path: Any, summary: Summary, tables: Mapping[str, Any]) -> Path:
    target = check_target(path)
    writer = {".xlsx": _workbook, ".html": _report, ".htm": _report}.get(
        target.suffix.lower(), _folder
    )
    frames = {name: _flat(pd.DataFrame(table)) for name, table in tables.items() if table.size}
    cells = sum(frame.size for frame in frames.values())
    with explained(f"Cannot write {str(target)!r}"), progress(cells, "cells to export") as advance:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".cpca-") as scratch:
            draft = Path(scratch, "new" + target.suffix)
            writer(draft, summary, frames, advance)
            put_in_place(draft, target)
    return target


def check_target(path: Any) -> Path:
    """Refuse a path that cannot be written, or whose contents are not ours to replace."""
    with explained("The output must be a path"):
        target = Path(path).expanduser()
    with explained(f"Cannot write {shorten(str(path), 200)!r}"):
        return _checked(target.resolve())


def _checked(target: Path) -> Path:
    is_file = target.suffix.lower() in (".xlsx", ".html", ".htm")
    if not target.parent.is_dir():
        raise CPCAError(f"The folder {str(target.parent)!r} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise CPCAError(f"You may not write to {str(target.parent)!r}. Choose another folder.")
    if not is_file and (target.is_file() or (target.suffix[1:].isalpha() and not target.is_dir())):
        raise CPCAError(
            f"Cannot write {target.name!r}. Name an .xlsx file, an .html file, or a folder."
        )
    if is_file and target.is_dir():
        raise CPCAError(f"{target.name!r} is a folder. Choose another name.")
    check_replaceable(target)
    if target.suffix.lower() == ".xlsx":
        require("openpyxl", "files")
    return target


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as leading columns, and every header as text."""
    labels = frame.index.to_frame(index=False)
    header = [name or "" for name in frame.index.names] + list(frame.columns)
    flat = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
    return flat.set_axis(["" if _is_missing(name) else label_text(name) for name in header], axis=1)


def _is_missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _summary_lines(summary: Summary, places: Mapping[str, str]) -> list[str]:
    """The summary, and where to find each table whose name had to change."""
    renamed = [
        f"The table {name!r} is saved as {place!r}."
        for name, place in places.items()
        if place != name
    ]
    return summary.as_text().splitlines() + (["", *renamed] if renamed else [])


def _workbook(
    path: Path, summary: Summary, frames: Mapping[str, pd.DataFrame], advance: Advance
) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    for name, frame in frames.items():
        if len(frame) > _SHEET[0] or frame.shape[1] > _SHEET[1]:
            raise CPCAError(
                f"The table {name!r} is too large for a worksheet. Write a folder instead."
            )

    def cell(sheet: Any, value: Any, font: Any = None) -> Any:
        if _is_missing(value):
            return None
        if isinstance(value, np.bool_):
            return bool(value)
        if isinstance(value, int | float | np.integer | np.floating) and abs(value) != np.inf:
            return value
        if isinstance(value, pd.Timestamp) and value.tz is None and value.year >= _FIRST_YEAR:
            return value.to_pydatetime(warn=False)
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        text.data_type = "s"  # never a formula, whatever it starts with
        if font:
            text.font = font
        return text

    titles = sheet_names(frames)
    book = Workbook(write_only=True)
    content = io.BytesIO()
    try:
        sheet = book.create_sheet("summary")
        fixed = Font(name="Courier New")
        bold = Font(bold=True)
        for line in _summary_lines(summary, titles):
            sheet.append([cell(sheet, line, fixed)])
        for name, frame in frames.items():
            sheet = book.create_sheet(titles[name])
            sheet.column_dimensions["A"].width = 24
            sheet.append([cell(sheet, header, bold) for header in frame.columns])
            for row in frame.itertuples(index=False, name=None):
                sheet.append([cell(sheet, value) for value in row])
                advance(len(row))
        for sheet in book.worksheets:
            sheet.close()
        book.save(content)
    except BaseException:
        # openpyxl streams each sheet to a file. One that is left open fails again, loudly, later.
        for sheet in book.worksheets:
            for stream in (sheet._rows, sheet._writer):
                with suppress(Exception):
                    stream.close()
        raise
    path.write_bytes(content.getvalue())


def _report(
    path: Path, summary: Summary, frames: Mapping[str, pd.DataFrame], advance: Advance
) -> None:
    blocks = [summary.as_html(), '<div class="cpca">']
    for name, frame in frames.items():
        blocks.append(f"<h4>{html.escape(name)}</h4>")
        shown = _with_blanks(frame.iloc[:_HTML_ROWS, :100])
        blocks.append(shown.to_html(index=False, na_rep="", border=0, escape=True))
        if len(frame) > _HTML_ROWS or frame.shape[1] > 100:
            blocks.append(
                f"<p>Cut from {len(frame):,} x {frame.shape[1]:,}. A folder holds it all.</p>"
            )
        advance(frame.size)
    head = (
        '<meta charset="utf-8"><meta name="color-scheme" content="light dark"><title>cpca</title>'
    )
    body = "\n".join(blocks)
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head>\n'
    page += '<body style="font-family:sans-serif">\n'
    path.write_text(f"{page}{body}</div>\n</body></html>\n", encoding="utf-8")


def _with_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """to_html() applies na_rep to NaN alone, and spells out None, NA and NaT."""
    shown = frame.copy()
    for at, (_, column) in enumerate(frame.items()):
        is_float = isinstance(column.dtype, np.dtype) and column.dtype.kind == "f"
        if column.hasnans and not is_float:
            cells = column.astype(str) if column.dtype.kind in "mM" else column
            shown.isetitem(at, cells.astype(object).where(column.notna(), np.nan).array)
    return shown


def _folder(
    path: Path, summary: Summary, frames: Mapping[str, pd.DataFrame], advance: Advance
) -> None:
    path.mkdir()
    stems = file_stems(frames)
    for name, frame in frames.items():
        safe = frame.copy(deep=False)
        for at, kind in enumerate(frame.dtypes):
            if kind.kind not in "fiub":
                safe.isetitem(at, frame.iloc[:, at].map(_inert))
        header = [_inert(label) for label in frame.columns]
        step = max(_CELLS_AT_ONCE // frame.shape[1], 1)
        with (path / f"{stems[name]}.csv").open("w", encoding="utf-8-sig", newline="") as stream:
            for start in range(0, len(safe), step):
                rows = safe.iloc[start : start + step]
                rows.to_csv(stream, index=False, header=False if start else header)
                advance(rows.size)
    (path / SUMMARY).write_text("\n".join(_summary_lines(summary, stems)) + "\n", encoding="utf-8")
    names = sorted([CONTENTS, *os.listdir(path)])
    (path / CONTENTS).write_text("\n".join(names) + "\n", encoding="utf-8")


def _inert(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    return (
        "'" + value if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value
    )
