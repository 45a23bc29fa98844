"""Files of distances whose lines make no ordinary table: triangles, and pairs.

A triangle has lines of unequal length, and a list of pairs often has no header. In both, an ID such
as 10317.100 must stay text. Every other file is left to `read_table()`. That reads triangles too,
but must leave those whose IDs look like numbers, since it cannot know that a file holds distances.
"""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained
from cpca.formula.tables.advice import advising_read_table
from cpca.io.encodings import as_utf8
from cpca.io.formats import Scratch, unpacked
from cpca.io.options import Options
from cpca.io.reader import read_table

Lines = list[list[str]]
_BLANKS = {"", "-", "NA", "NaN", "nan"}
_HEAD = 5  # lines that show the layout
_HEAD_BYTES = 2**22  # enough for those lines of the largest square that fits in memory


def read_distances(path: str | os.PathLike[str]) -> Any:
    """A table, an unlabelled array, or a Series by pair."""
    distances = triangle_or_pairs(path)
    if distances is not None:
        return distances
    with advising_read_table():
        return read_table(path)


def triangle_or_pairs(path: str | os.PathLike[str]) -> Any:
    """None for a file of any other layout."""
    file = Path(path).expanduser()
    distances = None
    with explained(f"Cannot read {str(path)!r}"), closing(Scratch()) as scratch:
        kind = None
        if file.is_file():
            with suppress(CPCAError):  # read_table() will say the same, with the file's name
                file, kind, _ = unpacked(file, Options(), scratch)
        if kind == "text":
            distances = _from_text(file, str(path))
    return distances


def _from_text(file: Path, name: str) -> Any:
    with file.open("rb") as stream:
        start = stream.read(_HEAD_BYTES)
    is_wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = start.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    top = list(islice(_with_content(text), _HEAD))
    if len(top) < 3 or "\0" in text:
        return None
    sep = next((sep for sep in "\t;," if sep in top[1] and sep in top[2]), " ")
    if sep == " ":  # the first lines of a triangle may have a single cell
        sep = next((sep for sep in "\t;," if sep in top[2]), " ")
    head = list(_cells(top, sep))
    is_triangle = _step(head[1:]) != 0
    if not (is_triangle or _is_pairs(head)) or _is_phylip(head):
        return None
    text = as_utf8(file.read_bytes(), Options()).decode()
    if is_triangle:
        return _triangle(list(_cells(_with_content(text), sep)), name)
    return _pairs(_unstripped(_with_content(text), sep), name)


def _with_content(text: str) -> Iterator[str]:
    lines = io.StringIO(text, newline=None)
    return (line.rstrip("\n") for line in lines if line.strip() and not line.startswith("# "))


def _cells(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    return (list(map(str.strip, cells)) for cells in _unstripped(lines, sep))


def _unstripped(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    lines = map(str.strip, lines) if sep == " " else lines
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _number(cell: str) -> float | None:
    try:
        return np.nan if cell in _BLANKS else float(cell.replace(",", "."))
    except ValueError:
        return None


def _numbers(cells: list[str], name: str) -> list[Any]:
    with suppress(ValueError):
        return list(map(float, cells))
    numbers = [_number(cell) for cell in cells]
    if None in numbers:
        cell = cells[numbers.index(None)]
        raise CPCAError(f"{name!r} holds {cell!r} where a distance should be. Mend that cell.")
    return numbers


def _filled(line: list[str]) -> list[str]:
    return [cell for place, cell in enumerate(line) if cell not in _BLANKS or (cell and not place)]


def _step(lines: Lines) -> int:
    """1 if each line has one cell more than the last, -1 if one fewer, and otherwise 0."""
    steps = set(np.diff([len(_filled(line)) for line in lines]).tolist())
    return int(steps.pop()) if steps in ({1}, {-1}) else 0


def _is_phylip(head: Lines) -> bool:
    """Its first line is the number of samples, and the next starts with a name."""
    first = _filled(head[0])
    return len(first) == 1 and first[0].isdigit() and int(first[0]) > 0 and _step(head) == 0


def _is_pairs(head: Lines) -> bool:
    width = len(head[1])
    if {len(line) for line in head[1:]} != {width} or width not in (3, 4):
        return False
    if width == 4 and len(head[0]) == 4 and head[0][0]:
        return False  # a fourth column can only be the unnamed row numbers of R or pandas
    ids = [cell for line in head for cell in line[-3:-1]]
    return len(set(ids)) < len(ids)


def _pairs(lines: Iterator[list[str]], name: str) -> pd.Series | None:
    top = [cell.strip() for cell in next(lines)[-3:]]
    body = []  # flat, since a list for each of a million lines would keep the collector busy
    widths = set()
    for line in lines:
        widths.add(len(line))
        body += line[-3:]
    if len(widths) != 1 or len(top) < 3:
        return None
    body = list(map(str.strip, body))
    # A header names no sample, unless it is pandas' 0, 1, 2 above the row numbers.
    if widths == {3} and _number(top[2]) is not None and {*body[::3], *body[1::3]} & {*top[:2]}:
        body = top + body
    first, second, cells = (body[place::3] for place in range(3))
    if len(cells) == 3 and (len(set(first + second)) != 3 or _are_zeros(body[::4])):
        return None  # the square table of three samples
    return pd.Series(_numbers(cells, name), pd.MultiIndex.from_arrays([first, second]))


def _are_zeros(cells: list[str]) -> bool:
    return all(_number(cell) == 0 for cell in cells)


def _triangle(lines: Lines, name: str) -> Any:
    step = _step(lines[1:])
    top, *body = map(_filled, lines)
    if not step or not all(body):
        return None
    labels = [line[0] for line in body]
    if len(set(labels) - set(top)) <= 1 < len(set(labels)) == len(labels):
        header = top[1:] if lines[0][0] and len(top) > len(labels) else top
        values = [_numbers(line[1:], name) for line in body]
        if max(map(len, values)) > len(header):
            return None
        return pd.DataFrame(_padded(values, len(header), step), labels, header)
    if _step(lines) != step or any(_number(cell) is None for cell in top[1:]):
        return None
    return _without_header([top, *body], step, name)


def _without_header(lines: Lines, step: int, name: str) -> Any:
    labels = [line[0] for line in lines]
    shortest = min(map(len, lines))
    if shortest > 2:
        return None
    if shortest == 2 or any(_number(label) is None for label in labels):
        values = [_numbers(line[1:], name) for line in lines]
        return pd.DataFrame(_padded(values, len(lines), step), labels, labels)
    square = _padded([_numbers(line, name) for line in lines], len(lines), step)
    if np.diag(square).any():
        raise CPCAError(
            f"{name!r} is a triangle of numbers without a header, so its first column could hold "
            "IDs or distances. Start each line with its sample's ID, and add a first line that "
            "lists the IDs."
        )
    return square


def _padded(values: list[list[float]], width: int, step: int) -> Any:
    """The lines of a lower triangle start at the left, and those of an upper end at the right."""
    square = np.full((len(values), width), np.nan)
    for row, line in zip(square, values, strict=True):
        start = 0 if step > 0 else width - len(line)
        row[start : start + len(line)] = line
    return square
