"""`read_table()`: which kind of file this is, and the formats that carry their own types."""

from __future__ import annotations

import gzip
import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from cpca.arguments import FilePath, Names, Spellings
from cpca.errors import CPCAError, check_choice, explained, listing, require, warn
from cpca.io.cells import Conventions
from cpca.io.layout import table_of
from cpca.io.text import text_rows


def read_table(
    path: FilePath,
    *,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | bool | None = None,
    index_col: str | int | Literal[False] | None = None,
    na_values: Spellings = (),
    keep: Spellings = (),
    text: Names = (),
    case: Literal["keep", "merge"] | None = None,
    duplicates: Literal["rename"] | None = None,
    sheet: str | int | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace, Excel, SPSS, Stata or Parquet file.

    What the file shows is detected. Where it is ambiguous, the message names the argument that
    settles it. Nothing in the file is evaluated.

    Args:
        path: A file on this machine.
        sep: The separator of a text file; `" "` for any run of white space.
        decimal: `"."` or `","`. The other is then the thousands separator.
        encoding: The encoding of a text file, such as `"cp1250"`.
        header: The line that holds the names, counted from 0, or False if none does.
        index_col: The name or position of a column of row labels, or False for none. By default
            a first column without a name is one.
        na_values: Further spellings of missing, such as `[-99]`, or a dict of them by column.
        keep: Spellings that are real categories, such as `["NA", "None"]`. Among numbers
            they are still missing, unless you name the column: `{"dose": ["None"]}`.
        text: Columns that hold labels, though they look like numbers.
        case: For levels that differ only in case: `"keep"` them apart or `"merge"` them.
        duplicates: `"rename"` numbers repeated column names.
        sheet: The name or position of a worksheet.
        value_labels: Whether fully labelled SPSS and Stata variables become categories.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("case", case, (None, "keep", "merge"))
    check_choice("duplicates", duplicates, (None, "rename"))
    with explained(f"Cannot read {str(path)!r}"):
        file, given = Path(path).expanduser(), {"na_values": na_values, "keep": keep}
        if not file.is_file():
            raise CPCAError(f"There is no file {str(path)!r}. Check the name and the folder.")
        by_column = {
            option: {str(k): _texts(v) for k, v in value.items()}
            if isinstance(value, Mapping)
            else {}
            for option, value in given.items()
        }
        missing, kept = (_texts(() if isinstance(v, Mapping) else v) for v in given.values())
        conventions = Conventions(decimal, missing, kept, case, False, _texts(text), by_column)
        with file.open("rb") as stream:
            start = stream.read(16)
        if start.startswith(b"PAR1"):
            require("pyarrow", "files")
            return _indexed(_with_missing(pd.read_parquet(file), conventions), index_col)
        if start.startswith((b"$FL2", b"$FL3", b"<stata_dta>")) or file.suffix.lower() == ".dta":
            spss = start.startswith(b"$FL")
            return _indexed(_labelled(file, spss, encoding, value_labels, conventions), index_col)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            rows, quoted = _sheet_rows(file, start.startswith(b"PK"), sheet), False
        else:
            raw = file.read_bytes()
            raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
            rows, used, quoted = text_rows(raw, sep, encoding)
            conventions = replace(conventions, continental=used == ";")
        frame = table_of(rows, header, index_col is None, duplicates, conventions, quoted)
        return _indexed(frame, index_col)


def _with_missing(frame: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    """Apply the user's codes for missing to a table that came with its own types."""
    conventions.check_names([str(name) for name in frame.columns])
    for name in frame.columns:
        codes: Any = list(conventions.within(str(name)).na_values)
        if frame[name].dtype.kind in "fiu":
            codes = pd.to_numeric(codes, errors="coerce")
        if len(codes):
            frame[name] = frame[name].mask(frame[name].isin(codes))
        if str(name) in conventions.text:
            frame[name] = frame[name].astype("category")
    return frame


def _texts(values: Any) -> frozenset[str]:
    return frozenset(map(str, [values] if isinstance(values, str | int | float) else values))


def _indexed(frame: pd.DataFrame, index_col: Any) -> pd.DataFrame:
    if index_col is None or index_col is False:
        return frame
    by_position = isinstance(index_col, int) and 0 <= index_col < frame.shape[1]
    if not by_position and index_col not in frame:
        raise CPCAError(
            f"index_col={index_col!r} is not among the columns {listing(frame.columns)}."
        )
    return frame.set_index(frame.columns[index_col] if by_position else index_col)


def _sheet_rows(file: Path, modern: bool, sheet: str | int | None) -> list[list[Any]]:
    engine = require("openpyxl" if modern else "xlrd", "files").__name__
    with pd.ExcelFile(io.BytesIO(file.read_bytes()), engine=engine) as book:
        names = book.sheet_names
        if sheet is not None and sheet not in names and sheet not in range(len(names)):
            raise CPCAError(f"The workbook has no sheet {sheet!r}. It has {listing(names, 10)}.")
        options = {"header": None, "dtype": object, "na_filter": False}
        heads = {
            n: pd.read_excel(book, n, nrows=200, **options) != "" for n in names if sheet is None
        }
        # A sheet of notes has no two lines with two cells each.
        filled = [name for name, head in heads.items() if (head.sum(axis=1) > 1).sum() > 1]
        if len(filled) > 1:
            raise CPCAError(
                f"The workbook has data on the sheets {listing(filled)}. Choose one with sheet=."
            )
        chosen = sheet if sheet is not None else (filled or names)[0]
        grid = pd.read_excel(book, chosen, **options).fillna("")
    if modern and (grid == "").any(axis=None):
        _check_blanks(file, chosen if isinstance(chosen, str) else names[chosen], grid)
    return list(grid.to_numpy().tolist())


def _check_blanks(file: Path, name: str, grid: pd.DataFrame) -> None:
    """Fill merged cells down, and warn of a formula that was never calculated."""
    from openpyxl import load_workbook

    sheet = load_workbook(io.BytesIO(file.read_bytes()))[name]
    for merged in sheet.merged_cells.ranges:
        if merged.min_col == merged.max_col and merged.max_row <= len(grid):
            first = grid.iat[merged.min_row - 1, merged.min_col - 1]
            grid.iloc[merged.min_row : merged.max_row, merged.min_col - 1] = first
    for row, column in zip(*(grid == "").to_numpy().nonzero(), strict=True):
        cell = sheet.cell(int(row) + 1, int(column) + 1)
        if cell.data_type == "f":
            warn(
                f"The formula in cell {cell.coordinate} has no stored value, so it "
                "is read as missing. If it should have one, open the workbook in a "
                "spreadsheet and save it."
            )
            return


def _labelled(
    file: Path, spss: bool, encoding: str | None, value_labels: bool, conventions: Conventions
) -> pd.DataFrame:
    """User-missing codes become missing, as pyreadstat reads them by default."""
    library = require("pyreadstat", "files")
    frame, meta = (library.read_sav if spss else library.read_dta)(str(file), encoding=encoding)
    for name in frame.columns[[kind.kind not in "fiuMm" for kind in frame.dtypes]]:
        frame[name] = frame[name].mask(frame[name] == "").infer_objects()
    frame = _with_missing(frame, conventions)
    for name, labels in meta.variable_value_labels.items() if value_labels else ():
        values = sorted(frame[name].dropna().unique())
        if values and all(value in labels for value in values):
            names = [labels[value] for value in values]
            names = [
                n if names.count(n) == 1 else f"{n} ({v})"
                for n, v in zip(names, values, strict=True)
            ]
            codes = sorted(labels) if len(set(labels.values())) == len(labels) else values
            order = [labels[code] for code in codes] if codes is not values else names
            column = frame[name].map(dict(zip(values, names, strict=True)))
            frame[name] = pd.Categorical(column, order, ordered=True)
    return frame
