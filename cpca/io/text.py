"""Text files. The first lines show the dialect and the header, and pandas parses the rest.

A column that pandas cannot be trusted with is read as text, and converted cell by cell. A file
that it cannot be trusted with is first checked line by line, and written out regular.
"""

from __future__ import annotations

import codecs
import csv
import re
import sys
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.io.cells import Cells, clean, cleaned
from cpca.io.decimals import Evidence, is_code, looks_numeric, marks_of
from cpca.io.declared import with_declarations
from cpca.io.encodings import as_utf8
from cpca.io.formats import Scratch, holds
from cpca.io.header.finding import find_header
from cpca.io.header.programs import is_tabbed
from cpca.io.header.top import Header, Lines
from cpca.io.identifiers import candidates
from cpca.io.layout import Body, fitted, table_of, table_of_lines
from cpca.io.mothur_shared import read_shared
from cpca.io.options import MISSING, Options
from cpca.io.records import records, separator
from cpca.io.scan import NotUTF8, is_utf8, scan
from cpca.io.triangles import read_triangle

WHOLE_BYTES = 1 << 16  # a file no longer than this is read cell by cell
_SAMPLE_BYTES = 1 << 17
_TAIL_BYTES = 1 << 18
_SAMPLE_LINES = 8  # at least, however long they are
_ENOUGH_LINES = 200
_SAMPLE_CELLS = 4000  # that are examined for the kind of each column
_CELLS_AT_ONCE = 10**7
_LEADING = 100  # in a wider table, only these columns are examined
_TALL = 2000  # lines, beside which pandas' cost for each column is nothing
_FEW_LABELS = 6  # more columns than this of values such as 1.1 are measurements
_SPELLINGS = {f(x) for x in MISSING for f in (str, str.upper, str.title)} | {"NaN"}
# Before 3.1, pandas' default parser could miss a number's last digit.
_EXACT: dict[str, Any] = {"float_precision": "round_trip"}
if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1):
    _EXACT = {}


def read_text(file: Path, options: Options, scratch: Scratch) -> pd.DataFrame:
    if options.encoding is None or codecs.lookup(options.encoding).name in ("utf-8", "utf-8-sig"):
        try:
            return _read(file, options, scratch)
        except NotUTF8:
            pass
    recoded = scratch.new()
    recoded.write_bytes(as_utf8(file.read_bytes(), options).replace(b"\x1a", b""))
    return _read(recoded, options, scratch)


def _read(file: Path, options: Options, scratch: Scratch) -> pd.DataFrame:
    if (frame := _in_its_own_layout(file, options)) is not None:
        return frame
    head = _Head.of(file, options)
    options = head.options
    header = find_header(head.lines, options, head.is_quoted)
    if head.is_whole:
        return table_of_lines(head.lines, header, options)
    rows = [row for n, row in head.lines.items() if n > header.last and not header.is_comment(row)]
    columns = _Columns(rows, header, with_declarations(header, options))
    start = head.ends[header.last] if header.last >= 0 else 0
    scanned = scan(file, head.offset(start), head.sep, len(header.names), columns.has_wholes)
    if header.comments != "none" and holds(file, rb'\n[ "]*#', max(head.offset(start) - 1, 0)):
        scanned = None
    body = None
    if scanned is not None and max(options.skipped, default=-1) <= header.last:
        spare = min(_blank_lines_at_end(file, head.sep), max(scanned.rows - 1, 0))
        numbers = range(header.last + 1, header.last + 1 + scanned.rows - spare)
        # pandas counts the lines to skip in its own way if they are blank or hold quotes.
        skip = start if all(_is_simple(line) for line in head.text[:start]) else None
        source = _Source(file, head.sep, skip, head.offset(start), len(numbers) if spare else None)
        body = columns.parse(source, numbers, scanned.has_codes)
    if body is None:
        tidy = scratch.new()
        kept = _tidy(file, tidy, head, header)
        scanned = scan(tidy, 0, "\t", len(header.names), columns.has_wholes)
        body = columns.parse(
            _Source(tidy, "\t"), kept, not scanned or scanned.has_codes, is_tidy=True
        )
    assert body is not None
    return table_of(body, header, options)


def _in_its_own_layout(file: Path, options: Options) -> pd.DataFrame | None:
    """Formats whose lines need not be of one length."""
    with file.open("rb") as stream:
        raw = list(islice(filter(bytes.strip, stream), _SAMPLE_LINES))
    if not raw:
        return None
    if not is_utf8(b"".join(raw)):
        raise NotUTF8
    first = [line.decode().removeprefix("\ufeff") for line in raw]
    try:
        square = read_triangle(file, first, options)
        if square is None:
            return read_shared(file, first[0], options)
    except UnicodeDecodeError:
        raise NotUTF8 from None
    return square


def _blank_lines_at_end(file: Path, sep: str) -> int:
    """Lines of separators alone, as a spreadsheet writes for rows that were once in use."""
    with file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - _TAIL_BYTES, 0))
        lines = stream.read().rstrip(b"\r\n").splitlines()[1:]
    blank = takewhile(lambda line: line and not line.strip(sep.encode()), reversed(lines))
    return 0 if sep == " " else len(list(blank))


def _is_simple(line: str) -> bool:
    return bool(line.strip()) and line.count('"') % 2 == 0


@dataclass(frozen=True)
class _Head:
    """The first lines of a file."""

    text: list[str]
    is_whole: bool
    options: Options  # with the separator
    lines: Lines
    ends: list[int]  # for each record, how many lines of text have been read by its end
    has_mark: bool  # a byte-order mark

    @classmethod
    def of(cls, file: Path, options: Options) -> _Head:
        with file.open("rb") as stream:
            raw = stream.readlines(_SAMPLE_BYTES)
            wanted = _SAMPLE_LINES + max(options.header or [0])
            wanted += sum(1 for n in options.skipped if n == 0 or n - 1 in options.skipped)
            raw += islice(stream, max(wanted - len(raw), 0))
            count = len(raw)
            is_whole = file.stat().st_size <= WHOLE_BYTES
            if raw and not is_utf8(b"".join(raw)):
                raise NotUTF8
            text = [line.decode() for line in raw]
            has_mark = bool(text) and text[0].startswith("\ufeff")
            text[:1] = [line.removeprefix("\ufeff") for line in text[:1]]
            declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*\r?\n', text[0]) if text else None
            sep = options.sep or (declared and declared[1])
            wanted_text = [x for n, x in enumerate(text) if n not in options.skipped]
            sep = sep or ("\t" if is_tabbed(wanted_text) else separator(wanted_text))
            options = replace(options, sep=sep)

            def further() -> Any:
                """A quoted cell may run on past the sample."""
                yield from list(text)
                for line in stream:
                    text.append(line.decode(errors="replace"))
                    yield text[-1]

            lines = {}
            ends = list[int]()
            enough = wanted + _ENOUGH_LINES
            for read, cells in records(further(), sep, options):
                row = cleaned(cells)
                if any(row) and not (declared and not ends):
                    lines[len(ends)] = row
                ends.append(read)
                if read >= count or (not is_whole and len(lines) >= enough):
                    break
        return cls(text, is_whole, options, lines, ends, has_mark)

    @property
    def sep(self) -> str:
        return self.options.sep or ""

    @property
    def is_quoted(self) -> bool:
        last = max(self.lines, default=0)
        return last > 0 and self.text[self.ends[last - 1]].startswith('"')

    def offset(self, lines: int) -> int:
        mark = 3 if self.has_mark else 0
        return mark + sum(len(line.encode()) for line in self.text[:lines])


def _tidy(file: Path, tidy: Path, head: _Head, header: Header) -> list[int]:
    """Write the data with tabs and strict quotes, and return the numbers of their lines."""
    kept = []
    with (
        file.open(encoding="utf-8-sig", newline="") as source,
        tidy.open("w", encoding="utf-8", newline="") as target,
    ):
        writer = csv.writer(target, delimiter="\t", lineterminator="\n")
        for number, (_, cells) in enumerate(records(source, head.sep, head.options)):
            if number > header.last and any(map(clean, cells)) and not header.is_comment(cells):
                writer.writerow(fitted(header.padded(cells), header.names, number))
                kept.append(number)
    return kept


@dataclass(frozen=True)
class _Source:
    file: Path
    sep: str
    skip: int | None = 0  # the lines before the data; None to go by `offset`
    offset: int = 0
    rows: int | None = None  # None is all

    def read(self, **options: Any) -> pd.DataFrame:
        options |= {
            "nrows": self.rows,
            "header": None,
            "sep": r"\s+" if self.sep == " " else self.sep,
        }
        options |= {"keep_default_na": False, "compression": None, "engine": "c", **_EXACT}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
            if self.skip is not None:  # given a path, pandas may use several cores
                return pd.read_csv(self.file, skiprows=self.skip, **options)
            with self.file.open("rb") as stream:
                stream.seek(self.offset)
                return pd.read_csv(stream, **options)

    def grid(self, height: int, width: int) -> Any:
        """Every cell as it was written; None unless the lines are of that shape."""
        if self.sep == " ":
            return None
        grid = np.empty((height, width), dtype=object)
        with self.file.open("rb") as stream:
            stream.seek(self.offset)
            rows = csv.reader(map(bytes.decode, stream), delimiter=self.sep)
            try:
                for line in grid:
                    cells = next(rows, [])
                    if len(cells) != width:
                        return None
                    line[:] = list(map(sys.intern, cells))  # so that each word is held once
            except csv.Error:
                return None
        return grid


class _Columns:
    """Which columns pandas may read as numbers, by a sample of their cells."""

    def __init__(self, rows: list[list[str]], header: Header, options: Options) -> None:
        self.names = header.names
        self.options = options
        self.ids = candidates(header, options)
        # Each spelling costs pandas time in each column. One that comes later is read as text.
        seen = _SPELLINGS.intersection(cell for row in rows for cell in row) | {"NA", "NaN"}
        self.spellings = seen
        spread = rows[-1][:: len(self.names) // _LEADING + 1] if rows else []
        words = sum(not (looks_numeric(cell) or options.is_missing(cell)) for cell in spread)
        self.is_mostly_words = words > 3 * sum(map(looks_numeric, spread))
        width = min(len(self.names), _LEADING)
        rows = [row[:width] for row in rows if len(row) >= width][: _SAMPLE_CELLS // width]
        columns = list(zip(*rows, strict=True))
        self.cells = [[cell for cell in c if not options.is_missing(cell)] for c in columns]
        self.marks = [marks_of(list(set(cells)), options.decimal) for cells in self.cells]
        self.evidence = Evidence.of(zip(self.marks, self.cells, strict=True))
        is_comma = self.evidence.marks == {","} and options.sep != ","
        self.mark = options.decimal or ("," if is_comma else ".")
        self.wholes = [k for k, c in enumerate(self.cells) if all(map(str.isdigit, c))]

    @property
    def has_wholes(self) -> bool:
        return bool(self.wholes)

    def parse(
        self, source: _Source, numbers: Any, has_codes: bool, is_tidy: bool = False
    ) -> Body | None:
        """None if the file turns out to be irregular."""
        texts = self._doubtful | set(self.wholes if has_codes else ())
        if source.sep == self.mark:
            return None
        width = len(self.names)
        is_tall = len(numbers) >= _TALL
        if self.is_mostly_words and width > _LEADING and not is_tall:
            # pandas would build each column twice: to look for numbers, and again as text.
            grid = source.grid(len(numbers), width)
            if grid is not None:
                words = Body(dict(enumerate(Cells.of_columns(grid))), numbers)
                return words if is_tidy or not words.may_have_blank_rows() else None
        at_once = len(self.names) <= 10 * _LEADING
        # To give each of many columns its own codes for missing costs more than a second reading.
        spellings = _SPELLINGS if is_tall else self.spellings
        codes: Any = list((spellings - self.options.keep) | self.options.na_values | {""})
        codes = {k: codes for k in range(width) if k not in texts} if at_once else codes
        kinds = dict.fromkeys(texts, object)
        # In pieces, pandas builds each column many times over, which a wide table cannot afford.
        in_pieces = at_once or len(numbers) * width > _CELLS_AT_ONCE
        try:
            frame = source.read(
                na_values=codes,
                dtype=kinds if kinds and at_once else None,
                decimal=self.mark,
                low_memory=in_pieces,
            )
        except pd.errors.ParserError:
            if is_tidy:
                raise
            return None
        if frame.shape != (len(numbers), width):
            if is_tidy:
                raise CPCAError("Its lines could not be told apart. Save it again as CSV.")
            return None
        cells = {k: Cells.of(frame[k].to_numpy()) for k in texts if at_once}
        kind = frame.dtypes.tolist()
        again = {k for k in range(width) if kind[k] not in (np.int64, np.float64)} | texts
        cells |= self._as_written(source, again - set(cells))
        if not self._is_mark_settled(cells):
            cells |= self._as_written(source, {k for k in range(width) if kind[k] == np.float64})
        samples = [self.cells[k] for k in range(len(self.cells)) if k not in cells]
        body = Body(cells, numbers, frame, samples)
        return body if is_tidy or not body.may_have_blank_rows() else None

    @cached_property
    def _doubtful(self) -> set[int]:
        """Text, codes, labels such as 1.10, and columns that have rules of their own."""
        doubtful = {k for k, marks in enumerate(self.marks) if self.mark not in marks}
        doubtful |= {k for k, cells in enumerate(self.cells) if any(map(is_code, cells))}
        dotted = [
            k
            for k, cells in enumerate(self.cells)
            if k not in self.wholes and all(re.fullmatch(r"[1-9]\d*\.\d\d?", c) for c in cells)
        ]
        doubtful |= set(dotted if len(dotted) <= _FEW_LABELS else dotted[:2])
        if self.options.transpose:
            return {k for k in doubtful if not self.marks[k]} | {0}
        doubtful |= self.ids
        named = self.options.named
        doubtful |= {k for k, name in enumerate(self.names) if name in named} if named else set()
        is_labels = self.names[0] in ("", "Unnamed: 0") and 0 not in self.wholes
        return doubtful | {0} if is_labels else doubtful

    def _as_written(self, source: _Source, columns: set[int]) -> dict[int, Cells]:
        if not columns:
            return {}
        frame = source.read(
            usecols=sorted(columns),
            dtype=object,
            na_filter=False,
            low_memory=len(columns) <= _LEADING,
        )
        return dict(zip(sorted(columns), Cells.of_columns(frame.to_numpy()), strict=True))

    def _is_mark_settled(self, texts: dict[int, Cells]) -> bool:
        """Whether nothing in the file could make 1.234, as pandas read it, a thousand."""
        if self.options.decimal:
            return True
        kinds = {tuple(cells.distinct) for cells in texts.values()}
        marks = [marks_of(self.options.present(list(distinct)), None) for distinct in kinds]
        if any(len(of_column) == 1 and self.mark not in of_column for of_column in marks):
            return False
        is_shown = self.evidence.marks == {self.mark} and not self.evidence.is_weak
        return is_shown or self.options.sep != ";"
