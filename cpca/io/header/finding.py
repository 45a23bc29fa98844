"""The header of a table, as given or as detected."""

from __future__ import annotations

from collections import Counter

from cpca.errors import CPCAError, listing
from cpca.io.header.doubts import check_names, check_row_labels
from cpca.io.header.levels import levels, nested
from cpca.io.header.preamble import descriptions, first_names
from cpca.io.header.programs import lineage_column, program_header
from cpca.io.header.top import LINES, Header, Lines, Top, name_of
from cpca.io.options import Options


def find_header(lines: Lines, options: Options, quoted: bool = False) -> Header:
    """`quoted` says that lines start with a quote, as those of R's write.table do."""
    if not lines:
        raise CPCAError("The file is empty.")
    if defined := program_header(lines, options):
        return defined
    top = Top(dict(list(lines.items())[:LINES]), options, quoted)
    given = options.header
    if given is not None:
        # As in pandas, the lines that are skipped do not count.
        counted = [n for n in range(max(lines) + 1) if n not in options.skipped]
        if any(at >= len(counted) or counted[at] not in lines for at in given):
            raise CPCAError(
                f"header= names line {listing(given)}, where there is no text. Lines count from 0."
            )
        given = tuple(counted[at] for at in given)
    at = levels(top, first_names(top)) if given is None else list(given)
    last = max(at, default=-1)
    below = [number for number in lines if number > last]
    described = descriptions(top, at, below) if len(at) == 1 else 0
    last = below[described - 1] if described else last
    below = below[described:]
    if not below:
        raise CPCAError("The file has a header but no data.")
    body = [lines[number] for number in below[:LINES]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    rows = [list(map(name_of, lines[number])) for number in at]
    rows = rows or [[f"V{k + 1}" for k in range(width)]]
    if len(rows[-1]) == width - 1 and any(row[-1] != "" for row in body):
        check_row_labels(body, width, quoted, options)
        rows = [["", *row] if len(row) == width - 1 else row for row in rows]
    if len(rows) > 1:
        return nested(rows, last, width, below[0], body)
    if given is None:
        check_names(top, rows[0], at[0], last, body)
    return Header(rows, last, width, lineage=lineage_column(rows[0], options))
