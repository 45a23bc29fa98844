"""Distances in lines of unequal length, or under their count: PHYLIP's layouts and triangular CSV.

The number of values in each line tells the layout. The result is always the whole square.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, counted, listing
from cpca.io.cells import clean, labels_of
from cpca.io.decimals import looks_numeric
from cpca.io.options import Options

_COUNT = re.compile(r'\s*"?([1-9]\d{0,8})"?[\s,;]*')
_NAME_WIDTH = 10  # in strict PHYLIP, where a name may hold spaces or touch the first value


@dataclass(frozen=True)
class _Layout:
    lower: bool
    diagonal: bool
    upper: bool

    def span(self, row: int, size: int) -> range:
        """The columns that a row lists."""
        start = 0 if self.lower else row if self.diagonal else row + 1
        return range(start, size if self.upper else row + 1 if self.diagonal else row)


_LAYOUTS = [
    _Layout(lower=True, diagonal=True, upper=True),
    _Layout(lower=True, diagonal=False, upper=False),
    _Layout(lower=True, diagonal=True, upper=False),
    _Layout(lower=False, diagonal=False, upper=True),
    _Layout(lower=False, diagonal=True, upper=True),
]
Split = Callable[[str], list[str]]  # a line to its label and its values


def read_triangle(file: Path, first: list[str], options: Options) -> pd.DataFrame | None:
    """`first` are the first lines that hold text. None if the file is something else."""
    if len(first) < 3 or options.header is not None or options.skipped:
        return None
    for at, line in enumerate(first[:-2]):  # a title may stand above the count
        # Further down, a number before empty cells is a row of an ordinary table.
        count = _COUNT.fullmatch(line) if at == 0 or line.strip(" \r\n").isdigit() else None
        if count and _phylip_start(first[at + 1 : at + 4], int(count[1])):
            square = _phylip(list(_lines(file))[at + 1 :], int(count[1]), options)
            if square is not None:
                return square
            break
    for sep in options.sep or "\t;, ":
        widths = [len(_raw_cells(line, sep)) for line in first[1:5]]
        if len(widths) > 1 and set(np.diff(widths)) in ({1}, {-1}):
            square = _ragged(list(_lines(file)), partial(_cells, sep=sep), options)
            if square is not None:
                return square
    return None


def _lines(file: Path) -> Iterator[str]:
    with file.open(encoding="utf-8-sig") as stream:
        yield from (line.rstrip("\n") for line in stream if line.strip())


def _raw_cells(line: str, sep: str) -> list[str]:
    if sep == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    line = line.rstrip("\r\n")
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(sep)
    return next(csv.reader([line], delimiter=sep))


def _cells(line: str, sep: str) -> list[str]:
    cells = list(map(clean, _raw_cells(line, sep)))
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _fixed_width(line: str) -> list[str]:
    if "\t" in line or re.fullmatch(r"[\d.]{2}", line[_NAME_WIDTH - 1 : _NAME_WIDTH + 1]):
        return line.split()  # the cut would go through a number
    return [line[:_NAME_WIDTH].strip(), *line[_NAME_WIDTH:].split()]


def _phylip_start(lines: list[str], size: int) -> bool:
    """Whether these may be the first rows, and not more of a single column of numbers."""
    return size > 1 and any(re.search(r"\S[\s,;]+\S", x) for x in lines)


def _phylip(lines: list[str], size: int, options: Options) -> pd.DataFrame | None:
    if len(lines) > size:
        lines = _unwrapped(lines)
    splits: list[Split] = [partial(_cells, sep=sep) for sep in "\t ;,"]
    splits.append(_fixed_width)
    for split in splits if len(lines) == size else ():
        square = _square(lines, split, options)
        if square is not None:
            return square
    starts = [line.split() for line in lines[:3]]
    is_lower = [len(cells) for cells in starts] == [1, 2, 3]
    is_lower |= len(lines) == len(lines[-1].split()) == size and len(starts[0]) == 1
    is_square = len(starts[0]) == size + 1 and re.fullmatch(r"0(\.0*)?", starts[0][1])
    if not (is_lower or is_square) or not any(looks_numeric(x[-1]) for x in starts[1:]):
        return None
    fault = f"it has {len(lines):,} rows"
    for row, line in enumerate(lines if len(lines) == size else ()):
        name, *values = line.split()
        due = row if is_lower else size
        if len(values) != due or not all(map(looks_numeric, values)):
            fault = f"the row {name!r} does not hold {counted(due, 'number')}"
            break
    raise CPCAError(
        f"It starts as PHYLIP distances between {size:,} samples, but {fault}. Mend it, or have "
        "its program write it again."
    )


def _unwrapped(lines: list[str]) -> list[str]:
    """PHYLIP's own programs carry a long row on in indented lines."""
    rows: list[list[str]] = []
    for line in lines:
        if rows and line[0].isspace() and looks_numeric(line.split(None, 1)[0]):
            rows[-1].append(line)
        else:
            rows.append([line])
    return [" ".join(row) for row in rows]


def _ragged(lines: list[str], split: Split, options: Options) -> pd.DataFrame | None:
    labels = [split(line)[0] for line in lines]
    header = split(lines[0])
    for names in (header[1:], header):
        if names in (labels[1:], labels[1:-1]):
            return _square(lines[1:], split, options, is_headed=True)
        if len(names) > 1 and names[1:] == labels[1 : len(names)] and len(names) >= len(lines) - 1:
            # Without a diagonal, the first sample's row is empty, and is often left out.
            empty_row = f'"{names[0]}"'
            return _square([empty_row, *lines[1:]], split, options, is_headed=True)
    if not all(map(looks_numeric, labels[1:])):
        return _square(lines, split, options)

    def unlabelled(line: str) -> list[str]:
        return ["", *split(line)]

    if len(header) == len(lines) - 1 and not any(map(looks_numeric, header)):
        square = _square(lines[1:], unlabelled, options, names=header)
        if square is not None:
            return square
    # Only zeros on the diagonal show that the first numbers are distances, and not labels.
    if all(re.fullmatch(r"0([.,]0*)?", split(line)[-1]) for line in lines) and len(header) == 1:
        return _square(lines, unlabelled, options, names=list(map(str, range(len(lines)))))
    return None


def _square(
    lines: list[str],
    split: Split,
    options: Options,
    names: list[str] | None = None,
    is_headed: bool = False,
) -> pd.DataFrame | None:
    """None unless the lines fit a layout, and hold numbers."""
    size = len(lines)
    counts = [len(split(line)) - 1 for line in lines]
    fitting = (x for x in _LAYOUTS if counts == [len(x.span(k, size)) for k in range(size)])
    layout = next(fitting, None)
    if layout is None or size < 2:
        return None
    square = np.zeros((size, size))
    labels = []
    for row, line in enumerate(lines):
        label, *cells = split(line)
        span = layout.span(row, size)
        if layout.diagonal and options.is_missing(cells[row - span.start]) and is_headed:
            cells[row - span.start] = "0"
        values = _numbers(cells, options)
        if values is None:
            return None
        labels.append(label)
        square[row, span.start : span.stop] = values
        if not (layout.lower and layout.upper):
            square[span.start : span.stop, row] = values
    index = labels_of(names or labels)
    if not index.is_unique:
        raise CPCAError(
            f"The distances have two rows named {listing(index[index.duplicated()].unique())}. "
            "Give each sample its own name."
        )
    return pd.DataFrame(square, index, index, copy=False)


def _numbers(cells: list[str], options: Options) -> np.ndarray | None:
    if not options.na_values:
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    if options.decimal is None and any(re.fullmatch(r"[1-9]\d{0,2},\d{3}", x) for x in cells):
        raise CPCAError(
            "A comma in its distances could mark decimals or thousands. Say which mark is the "
            "decimal point: decimal='.' or decimal=','."
        )
    comma = "" if options.decimal == "." else "."
    texts = ["nan" if options.is_missing(cell) else cell.replace(",", comma) for cell in cells]
    try:
        return np.array(texts, dtype=float)
    except ValueError:
        return None
