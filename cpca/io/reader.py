"""`read_table()`: its arguments, and the reader for each kind of file."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import pandas as pd

from cpca.arguments import FilePath, Names, Spellings
from cpca.errors import CPCAError, check_choice, explained, require, warn
from cpca.io import objects, sheets, statistical
from cpca.io.biom_tables import read_biom
from cpca.io.formats import Scratch, suffix_of, unpacked
from cpca.io.options import Options, line_numbers, texts
from cpca.io.parquet import read_parquet
from cpca.io.text import read_text
from cpca.io.typed import arranged, with_missing

_MOST_WARNINGS = 20
_MOST_SKIPPED = 10**7


def read_table(
    path: FilePath | IO[bytes] | IO[str],
    *,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | bool | Sequence[int] | None = None,
    index_col: str | int | Literal[False] | None = None,
    na_values: Spellings = (),
    keep: Spellings = (),
    text: Names = (),
    case: Literal["keep", "merge"] | None = None,
    duplicates: Literal["rename"] | None = None,
    sheet: str | int | None = None,
    value_labels: bool = True,
    skiprows: int | Sequence[int] = 0,
    dayfirst: bool | None = None,
    transpose: bool = False,
) -> pd.DataFrame:
    """Read a text table, a workbook, or a file of R, SPSS, Stata, SAS, MATLAB, NumPy or Arrow.

    What the file shows is detected. Where it is ambiguous, the message names the argument that
    settles it. Nothing in the file is evaluated.

    It also reads BIOM, PHYLIP distances, and the files of QIIME 2 and mothur. BIOM tables and
    mothur's shared files come with samples as rows, and a taxonomy with a column for each rank.

    Args:
        path: A file on this machine, which may be compressed; an open file; or a folder of
            Parquet files.
        sep: The separator of a text file; `" "` for any run of white space.
        decimal: `"."` or `","`. The other is then the thousands separator.
        encoding: The encoding of a text file, such as `"cp1250"`.
        header: The line that holds the names, counted from 0 without the skipped lines; several
            lines, for MultiIndex columns; or False if none does.
        index_col: The name or position of a column of row labels, or False for none. By default
            a first column without a name is one.
        na_values: Further spellings of missing, such as `[-99]`, or a dict of them by column.
        keep: Spellings that are real categories, such as `["NA", "None"]`. Among numbers
            they are still missing, unless you name the column: `{"dose": ["None"]}`.
        text: Columns that hold labels, though they look like numbers.
        case: For levels that differ only in case: `"keep"` them apart or `"merge"` them.
        duplicates: `"rename"` numbers repeated column names.
        sheet: The name or position of a worksheet, of an object in an R, MATLAB or NumPy file,
            or of a file in a zip archive. For mothur's shared file, a label such as `"0.03"`.
            For BIOM, `"counts"` (the default), `"taxonomy"` or `"samples"`.
        value_labels: Whether fully labelled SPSS and Stata variables become categories.
        skiprows: How many lines to skip at the top, or a list of lines, counted from 0.
        dayfirst: Whether 01/02/2024 is in February, where the other dates do not show it.
        transpose: Whether each line is a variable, such as a taxon or a gene. The first column,
            or `index_col`, then holds the names, and the header the row labels.

    Returns:
        A pandas DataFrame.

    Examples:
        >>> from io import StringIO
        >>> from cpca import read_table
        >>> read_table(StringIO("site;depth\\nA;1,5\\nB;2,25\\n"))["depth"].tolist()
        [1.5, 2.25]
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("case", case, (None, "keep", "merge"))
    check_choice("duplicates", duplicates, (None, "rename"))
    check_choice("dayfirst", dayfirst, (None, True, False))
    check_choice("transpose", transpose, (True, False))
    sep = {r"\t": "\t", "tab": "\t", r"\s+": " "}.get(sep or "", sep)
    if sep and (len(sep) != 1 or sep in '"\r\n'):
        raise CPCAError(f"sep must be one character, and not a quote or a line end: {sep!r}.")
    with explained(f"Cannot read {_name(path)!r}"):
        spellings = {"na_values": na_values, "keep": keep}
        by_column = {k: v for k, v in spellings.items() if isinstance(v, Mapping)}
        options = Options(
            sep=sep or None,
            decimal=decimal,
            encoding=encoding,
            header=_header_lines(header),
            skipped=_skipped_lines(skiprows),
            index_col=index_col,
            na_values=texts(() if "na_values" in by_column else na_values),
            keep=texts(() if "keep" in by_column else keep),
            by_column={k: {str(n): texts(x) for n, x in v.items()} for k, v in by_column.items()},
            text=texts(text),
            case=case,
            duplicates=duplicates,
            sheet=sheet,
            value_labels=value_labels,
            dayfirst=dayfirst,
            transpose=transpose,
        )
    return _table(path, options)


def read_column_table(path: FilePath) -> pd.DataFrame:
    """The table that describes the responses. Of a feature table, that is its taxonomy."""
    return _table(path, Options(for_columns=True))


def _name(path: Any) -> str:
    return str(getattr(path, "name", "the open file") if hasattr(path, "read") else path)


def _table(path: Any, options: Options) -> pd.DataFrame:
    name = _name(path)
    options = replace(options, suffix=suffix_of(name))
    with explained(f"Cannot read {name!r}"), closing(Scratch()) as scratch:
        file, options = _on_disk(path, options, scratch)
        try:
            frame = _read(file, options, scratch)
        except CPCAError as error:
            raise CPCAError(f"{name!r}: {error}") from error.__cause__
    doubts = list(dict.fromkeys(options.doubts))
    if len(doubts) > _MOST_WARNINGS:
        doubts[_MOST_WARNINGS:] = [f"There are {len(doubts) - _MOST_WARNINGS:,} more warnings."]
    for doubt in doubts:
        warn(f"{name!r}: {doubt}")
    return frame


def _header_lines(header: Any) -> tuple[int, ...] | None:
    if header is None or header is True:
        return None
    return () if header is False or header == -1 else line_numbers("header", header)


def _skipped_lines(skiprows: Any) -> frozenset[int]:
    lines = line_numbers("skiprows", () if skiprows is None else skiprows)
    return frozenset(
        range(min(lines[0], _MOST_SKIPPED)) if isinstance(skiprows, Integral) else lines
    )


def _on_disk(path: Any, options: Options, scratch: Scratch) -> tuple[Path, Options]:
    """A pipe or an open file can be read only once, so it is copied."""
    if isinstance(path, io.TextIOBase):
        return scratch.copy_of(io.BytesIO(path.read().encode())), replace(options, encoding=None)
    if hasattr(path, "read"):
        return scratch.copy_of(path), options
    file = Path(path).expanduser()
    if file.is_fifo() or (str(file) == "/dev/stdin" and not file.is_file()):
        with file.open("rb") as stream:
            return scratch.copy_of(stream), options
    if not file.is_file() and not (file.is_dir() and str(path)):
        raise CPCAError(f"There is no file {str(path)!r}. Check the name and the folder.")
    return file.absolute(), options


def _read(file: Path, options: Options, scratch: Scratch) -> pd.DataFrame:
    kind = "parquet"
    if not file.is_dir():
        file, kind, options = unpacked(file, options, scratch)
    if kind == "text":
        return read_text(file, options, scratch)
    if kind in sheets.ENGINES:
        return sheets.read_sheet(file, kind, options)
    if options.skipped:
        raise CPCAError("skiprows= is for text files and workbooks. This file has no lines.")
    with explained(f"It cannot be read as a .{kind} file"):
        if kind in statistical.KINDS:
            return arranged(statistical.read_statistical(file, kind, options), options)
        if kind in objects.KINDS:
            frame = objects.read_object(file, kind, options)
        elif kind == "biom":
            frame = read_biom(file, options)
        elif kind == "parquet":
            frame = read_parquet(file)
        else:
            require("pyarrow", "files")
            frame = pd.read_feather(file)
        if kind in ("parquet", "feather"):  # Arrow's dates come as objects, and would be labels
            for at in np.flatnonzero(frame.dtypes == "object"):
                frame.isetitem(at, statistical.as_times(frame.iloc[:, at]))
    return arranged(with_missing(frame, options), options)
