"""Lines of text to cells, one by one: for a file's first lines, and for an irregular file."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from cpca.errors import CPCAError
from cpca.io.options import Options

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the rarer in ordinary text, the earlier
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')
_DECIMAL = re.compile(r"[-+−]?[\d.]*,\d+([eE][-+]?\d*)?%?")
_LONGEST_CELL = 1000  # lines


def separator(lines: list[str]) -> str:
    """The separator that splits the most lines into the same number of cells."""
    # Separators and line ends within a quoted cell are text.
    bare = _QUOTED_CELL.sub("x", "".join(lines)).split("\n")
    bare = [line.rstrip("\r") for line in bare if line.strip()]
    bare = [line for line in bare if not line.startswith("# ")] or bare
    bare = bare[:50] + bare[50:][-250:]
    numbers = all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in bare[1:])
    if len(bare) > 1 and "," not in bare[0] and numbers:
        return ";"  # one column of numbers with decimal commas

    # A decimal comma splits lines as evenly as a separator does, but not the line of names.
    words = [re.split(r"[\s;|]+", line[:2000].strip()) for line in bare]
    commas = [word for line in words for word in line if "," in word]
    are_decimal = bool(commas) and len(words[-1]) > 1 and all(map(_DECIMAL.fullmatch, commas))

    def agreement(sep: str) -> float:
        widths = [len(line.split()) if sep == " " else line.count(sep) + 1 for line in bare]
        split = Counter(width for width in widths if width > 1)
        if sep == "," and are_decimal:
            return 0
        if not split or (sep == " " and any(re.search(r"[,;|](\s|$)", x) for x in bare[-3:])):
            return 0
        width = max(split, key=lambda w: (split[w], w))
        if split[width] < widths.count(1) and widths[-1] == 1:
            return 0
        first = widths.index(width)
        short_header = first > 0 and widths[first - 1] == width - 1 > 1  # R names no row labels
        # White space also splits titles and names, so it must be clearly the better. So must a
        # separator that the last lines lack, as they would if it were found only in metadata.
        count = split[width] / (1 if width in widths[-len(widths) // 4 :] else 100)
        bonus = 0.5 if short_header else 0
        penalty = 0.75 if sep == " " else 0
        return count + bonus - penalty

    return max(_SEPARATORS, key=agreement)


def records(lines: Iterable[str], sep: str, options: Options) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, and the number of lines read by then. A skipped record has no cells."""
    source = iter(lines)
    ahead = list[str]()
    read = width = number = 0
    while (line := ahead.pop(0) if ahead else next(source, None)) is not None:
        cells = _split(line, sep)
        used = 1
        if '"' in line:
            try:
                cells, used = _quoted(line, _peeking(ahead, source), sep, width)
            except csv.Error as error:
                if number not in options.skipped:
                    raise CPCAError(
                        f"Line {read + 1} has an unbalanced quote ({error}). Mend it, or pass "
                        f"skiprows=[{number}]."
                    ) from error
            if used > 1 and all(len(_split(x, sep)) == width for x in [line, *ahead[: used - 1]]):
                options.warn(
                    f"A quote joins lines {read + 1} to {read + used} into one row, though each "
                    "looks like a row. If they are, remove the quotes."
                )
            del ahead[: used - 1]
        read += used
        cells = [] if number in options.skipped else cells
        width = len(cells) if len(cells) > 1 else width
        number = number + 1
        yield read, cells


def _peeking(ahead: list[str], source: Iterator[str]) -> Iterator[str]:
    """The lines to come, which stay in `ahead` to be read again."""
    yield from list(ahead)
    for line in source:
        ahead.append(line)
        yield line


def _split(line: str, sep: str) -> list[str]:
    return re.findall(r"[^ \t\r\n]+", line) if sep == " " else line.rstrip("\r\n").split(sep)


def _quoted(line: str, more: Iterator[str], sep: str, width: int) -> tuple[list[str], int]:
    """The cells of a line with quotes, and the lines that they take. `width` is the last line's.

    A quote that opens no cell is text: a ditto mark, or a quoted word in a file without quoting.
    """
    literal = _literal(line, sep)
    spanned = list[str]()
    fits = literal is not None and width in (0, len(literal))
    try:
        cells = _strict(chain([line], islice(more, _LONGEST_CELL)), sep, spanned)
    except csv.Error:
        if '\\"' in line:  # as R's write.table escapes a quote
            return _strict([line.replace('\\"', '""')], sep, []), 1
        if literal is None or not (fits or len(literal) < width or sep == "\t"):
            raise
        return literal, 1
    are_rows = len(spanned) > 1 and all(len(_split(x, sep)) >= width for x in spanned if x.strip())
    if literal is not None and len(literal) == width and (len(cells) != width or are_rows):
        return literal, 1
    return cells, len(spanned)


def _strict(lines: Iterable[str], sep: str, taken: list[str]) -> list[str]:
    def padless() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            line = line.rstrip("\r\n")
            if sep == " ":
                yield line.replace("\t", " ").strip(" ") + "\n"
            else:  # padding after a closing quote is harmless
                yield re.sub(f'" +(?={re.escape(sep)}|$)', '"', line) + "\n"

    return next(csv.reader(padless(), delimiter=sep, skipinitialspace=True, strict=True), [])


def _literal(line: str, sep: str) -> list[str] | None:
    """The line's cells with stray quotes as text; None if one of them surely opens a cell."""
    if sep == " ":
        return None
    s = re.escape(sep)
    pattern = rf'(?:^|{s})(?: *" *(?={s}|$)()| *"((?:[^"]|"")*)" *(?={s}|$)|([^{s}]*))'
    cells = []
    for match in re.finditer(pattern, "x" + sep + line.rstrip("\r\n")):
        ditto, quoted, bare = match.groups()
        if bare and bare.lstrip().startswith('"') and bare.count('"') % 2 and sep != "\t":
            return None
        cells.append(
            '"' if ditto is not None else bare if quoted is None else quoted.replace('""', '"')
        )
    return cells[1:]
