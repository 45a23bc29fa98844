"""One quick pass over a file's bytes, to learn whether pandas can be trusted with it as it is.

pandas pads a short line, and forgives a stray quote, without a word. Counting finds both.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_BLOCK = 1 << 18  # bytes; a block and its masks stay in the processor's cache
_QUOTE, _NEWLINE, _RETURN, _SPACE, _TAB, _ZERO = b'"\n\r \t0'


@dataclass(frozen=True)
class Scan:
    rows: int
    has_codes: bool  # some cell is a number with a leading zero, such as 007


def is_utf8(block: bytes) -> bool:
    """Whether whole lines are UTF-8 that needs no mending."""
    if b"\0" in block or b"\x1a" in block:
        return False
    if b"\r" in block:
        data = np.frombuffer(block + b"\n", np.uint8)
        if np.any((data[:-1] == _RETURN) & (data[1:] != _NEWLINE)):
            return False
    try:
        return block.isascii() or bool(block.decode())
    except UnicodeDecodeError:
        return False


class NotUTF8(Exception):
    """The file must be decoded first."""


def scan(file: Path, offset: int, sep: str, width: int, codes: bool) -> Scan | None:
    """None unless every line from `offset` on has `width` cells, quoted by the rules."""
    rows = 0
    is_regular = sep.isascii()
    has_codes = False
    with file.open("rb") as stream:
        stream.seek(offset)
        while block := stream.read(_BLOCK) + stream.readline():
            if not is_utf8(block):
                raise NotUTF8
            if not stream.peek(1):
                block = block.rstrip(b"\r\n") + b"\n"
            if not is_regular or block == b"\n":
                continue
            data = np.frombuffer(block, np.uint8)
            ends = data == _NEWLINE
            cuts = data == ord(sep)
            if sep == " ":
                cuts |= (data == _TAB) | (data == _RETURN)
            lines = np.count_nonzero(ends)
            cells = _cells(data, cuts, ends, sep == " ", b'"' in block)
            is_regular = cells == lines * width
            rows = rows + int(lines)
            if codes and not has_codes:
                opens = np.r_[True, (cuts | ends | (data == _QUOTE))[:-2]]
                has_codes = bool(np.any(opens & (data[:-1] == _ZERO) & (data[1:] - _ZERO < 10)))
    return Scan(rows, has_codes) if is_regular else None


def _cells(data: Any, cuts: Any, ends: Any, runs: bool, has_quotes: bool) -> int:
    """The number of cells, or -1 if a quote is out of place. With `runs`, cuts run together."""
    if runs:
        blank = cuts | ends
        marks = np.r_[False, blank[1:] & ~blank[:-1]]  # the byte after each cell
        count = np.count_nonzero(marks)
    else:
        marks = cuts
        count = np.count_nonzero(cuts) + np.count_nonzero(ends)
    if not has_quotes:
        return int(count)
    quotes = np.flatnonzero(data == _QUOTE)
    opening = quotes[::2]
    closing = quotes[1::2]
    if len(opening) != len(closing):
        return -1
    for beside in (opening - 1, closing + 1):  # a block ends a line, so -1 serves its first byte
        if not np.all(cuts[beside] | ends[beside] | np.isin(data[beside], (_QUOTE, _RETURN))):
            return -1
    lengths = closing - opening
    inside = np.repeat(opening - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    return -1 if ends[inside].any() else int(count - np.count_nonzero(marks[inside]))
