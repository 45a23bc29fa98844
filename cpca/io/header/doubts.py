"""Names that may be data."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from cpca.errors import CPCAError, listing
from cpca.io.decimals import looks_numeric
from cpca.io.header.top import COLUMNS, Top, is_heading
from cpca.io.options import Options


def check_names(top: Top, names: list[str], first: int, last: int, body: list[list[Any]]) -> None:
    """A file without a header would lose its first row."""
    names = names[:COLUMNS]
    columns = list(zip(*(row for row in body if len(row) >= len(names)), strict=False))
    columns = columns[: len(names)] or [() for _ in names]
    numeric = [name for name in names if looks_numeric(name)]
    words = [k for k, name in enumerate(names) if name and not looks_numeric(name)]
    recurring = [k for k in words if names[k] in columns[k]]
    if len(names) > 1 and any(row[: len(names)] == names for row in body):
        if not numeric and any(looks_numeric(cell) for cell in body[0] + body[-1]):
            return  # the header is repeated, which has its own message
    if _are_samples(names, body):
        return
    message = (
        f"The first line, {listing(names, 4)}, looks like data and not like names. Pass "
        f"header=False if there are no names, or header={top.as_given([first])[0]} if these are "
        "the names."
    )
    fractions = len(numeric) == len(names) and not all(name.isdigit() for name in numeric)
    if numeric and (recurring or fractions):
        raise CPCAError(message)
    over = [k for k in top.numeric_columns(first) if k < len(names)]
    is_nameless = bool(over) and not any(top.is_word(names[k]) for k in over)
    if not names[0] and all(names[k].isdigit() for k in over if k):
        is_nameless = False  # R numbers its columns, and leaves the corner blank
    if not names[0] and top.quoted:
        return  # and it quotes its row labels
    is_under_names = top.filled.get(first - 1, 0) > 1 and top.lines[first - 1][-1] == ""
    is_data = is_nameless and (is_under_names or not _are_occasions(names, body, over))
    # A list of IDs and their groups has no numbers to give it away.
    is_data = is_data or (len(names) == 2 and recurring == [1] and not is_heading(names[0], body))
    others = [n for n in top.numbers[:50] if n > last + 1 and top.is_all_names(n)]
    if others and len(over) > 1 and top.lines[others[0]][: len(names)] != names:
        top.options.warn(
            f"Line {others[0] + 1} looks like a line of names, and was read as data. If the "
            f"table starts there, pass skiprows={others[0]}."
        )
    elif len(recurring) > len(words) / 2 or is_data:
        if len(set(names)) < len(names) and not top.options.duplicates:
            raise CPCAError(message)
        top.options.warn(message)
    elif any(k and not names[k] for k in over) and any(names[1:]):
        top.options.warn(
            f"Column {next(k for k in over if k and not names[k]) + 1} has numbers but no "
            f"name. If the names take two lines, pass header={top.as_given([first, first + 1])}."
        )


def _are_samples(names: list[str], body: list[list[Any]]) -> bool:
    """IDs such as 10317.100 are names if they label the rows too, or stand over whole counts."""
    labels = [str(row[0]) for row in body[: len(names) - 1]]
    if len(labels) > 1 and names[1 : len(labels) + 1] == labels:
        return True
    if len(names) < 3 or looks_numeric(names[0]):
        return False
    are_dotted = all(re.fullmatch(r"\d{3,}\.\d+", name) for name in names[1:])
    counts = (str(cell) for row in body[:20] for cell in row[1:COLUMNS])
    return are_dotted and all(re.fullmatch(r"\d+(\.0)?", count) for count in counts)


def _are_occasions(names: list[str], body: list[list[Any]], over: list[int]) -> bool:
    """Numbers are names if they run in an order that the data do not, as years or hours do."""

    def is_orderly(row: list[Any], is_headed: bool = False) -> bool:
        try:
            values = np.array([float(str(row[k]).replace(",", ".")) for k in over])
        except (ValueError, IndexError):
            return False
        steps = np.diff(values)
        are_years = bool(np.all((values > 1800) & (values < 2100) & (values % 1 == 0)))
        is_even = len(steps) > 1 and np.ptp(steps) < 1e-9
        return bool(np.all(steps > 0)) and (is_headed or are_years or is_even or len(steps) > 4)

    if 0 not in over and is_heading(names[0], body):
        return is_orderly(names, is_headed=True)
    return is_orderly(names) and sum(map(is_orderly, body)) < len(body) / 2


def check_row_labels(body: list[list[Any]], width: int, quoted: bool, options: Options) -> None:
    """R's write.table gives the row labels no name. Anything else one cell short is a fault."""
    first = [row[0] for row in body]
    if len(set(first)) < len(first):
        raise CPCAError(
            f"The header has {width - 1} names, but the lines below have {width} cells. Mend the "
            "header, or pass sep= or header=."
        )
    if not quoted:
        options.warn(
            f"The header has one name fewer than the lines below, so their first cells "
            f"({listing(first, 3)}) were taken as row labels. If they are not, mend the file."
        )
