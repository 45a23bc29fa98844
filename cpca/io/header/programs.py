"""Headers that QIIME and mothur define, so that nothing about them has to be guessed."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import takewhile
from typing import Any

from cpca.errors import CPCAError, listing
from cpca.io.decimals import looks_numeric
from cpca.io.header.top import Header, Lines, is_heading, name_of
from cpca.io.options import Options

LINEAGE = re.compile(r"(?i)taxon(omy)?|consensus ?lineage")
_QIIME_ID = re.compile(r"(?i:id|(sample|feature)[- ]?id)|#(Sample|OTU|Feature) ?ID|sample_name")
_QIIME_ONLY = re.compile(r"(?i:(sample|feature)-id)|#.*")  # the other names are in general use
_FEATURE = re.compile(r"(?i)#?(otu|asv|feature)([- _]?id)?")
_BESIDE_LINEAGE = ("size", "confidence", "consensus")
_TABBED = re.compile(rf"(#q2:types|{_QIIME_ID.pattern}|OTU)\t|[^\t;]+\t[^\t;]+(;[^\t;]*){{2,}}$")
_INSDC = ("not applicable", "missing", "not collected", "not provided", "restricted access")


def is_tabbed(lines: list[str]) -> bool:
    """Whether tabs separate the cells, however many semicolons and spaces the cells hold."""
    for line in lines:
        if _TABBED.match(line.rstrip("\r\n")):
            return True
        if line.strip() and not line.startswith("#"):
            return False
    return False


def program_header(lines: Lines, options: Options) -> Header | None:
    """None for a table that follows no program's rules, or whose header was put elsewhere."""
    first = _first_line(lines)
    if first is None:
        return None
    position = first - sum(skipped < first for skipped in options.skipped)
    if options.header not in (None, (position,)):
        return None
    names = list(map(name_of, lines[first]))
    below = {number: row for number, row in lines.items() if number > first}
    if not below:
        return None
    header = (
        _qiime(names, first, below, options)
        or _design(names, first, below, options)
        or _headless(names, first, below, options)
    )
    lineage = lineage_column(names, options)
    if lineage is None:
        return header
    return replace(header or Header([names], first, len(names)), lineage=lineage)


def _first_line(lines: Lines) -> int | None:
    """QIIME's directives follow the header, whatever stands above it."""
    possible = [number for number, row in lines.items() if _may_be_header(row)]
    directive = next((n for n, row in lines.items() if str(row[0]).startswith("#q2:")), None)
    if directive is None:
        return min(possible, default=None)
    above = [number for number in lines if number < directive]
    return max(set(above) & set(possible) or above, default=None)


def _may_be_header(row: list[Any]) -> bool:
    return not str(row[0]).startswith("#") or bool(_QIIME_ID.fullmatch(str(row[0])))


def lineage_column(names: list[str], options: Options) -> str | None:
    """The column of lineages in a taxonomy, or in a feature table that is asked for its own."""
    lineages = [name for name in names[1:] if LINEAGE.fullmatch(name)]
    if options.transpose or len(lineages) != 1 or not _FEATURE.fullmatch(names[0]):
        return None
    others = [x for x in names[1:] if x and x not in lineages and x.lower() not in _BESIDE_LINEAGE]
    return lineages[0] if not others or options.for_columns or options.sheet == "taxonomy" else None


def _qiime(names: list[str], first: int, below: Lines, options: Options) -> Header | None:
    comments = list(takewhile(lambda n: str(below[n][0]).startswith("#"), below))
    directives = {str(below[n][0]): below[n] for n in comments if re.match("#q2:", below[n][0])}
    if not directives and not _QIIME_ID.fullmatch(names[0]):
        return None
    rows = [row for row in below.values() if not str(row[0]).startswith("#")]
    is_sure = bool(directives) or bool(rows and _QIIME_ONLY.fullmatch(names[0]))
    if not is_sure:
        # A table that merely starts with `id` may have a subject named #4, but in a full line.
        remarks = [row for row in below.values() if is_remark(row, len(names))]
        if options.sep != "\t" or not remarks or len(set(names)) < len(names):
            return None
        return Header([names], first, len(names), comments="short")
    if not rows and len(below) < 100:
        raise CPCAError("The file has a header but no data.")
    types = _declared(directives.get("#q2:types", []), names, options)
    schemes = dict(zip(names, directives.get("#q2:missing", []), strict=False))
    return Header(
        [names],
        comments[-1] if comments else first,
        len(names),
        comments="all",
        # In a table of counts, a short line is one that was cut off.
        is_padded=bool(directives) or "sample" in names[0].lower(),
        categorical=frozenset(name for name in types if types[name] == "categorical"),
        numeric=frozenset(name for name in types if types[name] == "numeric"),
        missing={x: frozenset(_INSDC) for x in schemes if schemes[x] == "INSDC:missing"},
    )


def is_remark(row: list[Any], width: int) -> bool:
    return len(row) < width and str(row[0]).startswith("#")


def _declared(row: list[Any], names: list[str], options: Options) -> dict[str, str]:
    types = {name: str(cell).lower() for name, cell in zip(names[1:], row[1:], strict=False)}
    unknown = [name for name in types if types[name] not in ("", "categorical", "numeric")]
    if unknown:
        options.warn(
            f"#q2:types gives {listing(unknown)} a type such as {types[unknown[0]]!r}, which was "
            "ignored. Write categorical or numeric."
        )
    return types


def _design(names: list[str], first: int, below: Lines, options: Options) -> Header | None:
    """mothur's design file lists categories, with a header or without."""
    body = list(below.values())
    if options.suffix != ".design" or len(names) < 2 or len(body[0]) != len(names):
        return None
    recurs = any(a == b for row in body for a, b in zip(names[1:], row[1:], strict=False))
    is_named = names[0].lower() == "group" or options.header is not None
    if not is_named and (recurs or not is_heading(names[0], body)):
        names = ["group", "treatment", *(f"treatment{k}" for k in range(2, len(names)))]
        first = first - 1
    return Header([names], first, len(names), categorical=frozenset(names[1:]))


def _headless(names: list[str], first: int, below: Lines, options: Options) -> Header | None:
    """The taxonomy of each sequence, and distances with one pair a line."""
    if options.header is not None or any(len(row) != len(names) for row in below.values()):
        return None
    if len(names) == 2 and options.sep == "\t" and names[1].count(";") > 1:
        is_marked = re.search(r"\w__|\(\d+\);", names[1]) or options.suffix in (".taxonomy", ".tax")
        if is_marked:
            return Header([["Feature ID", "Taxon"]], first - 1, 2, lineage="Taxon")
    if len(names) == 3 and options.suffix == ".dist" and looks_numeric(names[2]) and names[0]:
        return Header([["V1", "V2", "V3"]], first - 1, 3)
    return None
