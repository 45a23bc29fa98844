"""A header and the lines below it to a table: row labels, names, transposition and the footer."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, show
from cpca.io.cells import Cells, as_labels, clean, convert
from cpca.io.decimals import looks_numeric
from cpca.io.declared import as_declared, with_declarations
from cpca.io.footer import warn_of_summaries, warn_of_totals
from cpca.io.header.top import Header, Lines
from cpca.io.identifiers import are_ids, candidates
from cpca.io.options import Options, position
from cpca.io.taxonomy import with_ranks


@dataclass(frozen=True)
class Body:
    """The data, column by column. Those that are not among `cells` are numbers in `parsed`."""

    cells: dict[int, Cells]
    numbers: Sequence[int]  # of each row's line, from 0
    parsed: pd.DataFrame = field(default_factory=pd.DataFrame)
    samples: list[list[str]] = field(default_factory=list)  # of the parsed columns, as written

    def is_blank(self, k: int) -> Any:
        return self.cells[k].among([""]) if k in self.cells else self.parsed[k].isna().to_numpy()

    def may_have_blank_rows(self) -> bool:
        blank = np.ones(len(self.numbers), bool)
        for k in range(max(self.parsed.shape[1], len(self.cells))):
            blank &= self.is_blank(k)
            if not blank.any():
                return False
        return True

    def column(self, k: int) -> Cells:
        return self.cells[k] if k in self.cells else Cells.of(self.parsed[k].to_numpy())


def table_of_lines(lines: Lines, header: Header, options: Options) -> pd.DataFrame:
    numbers = [number for number in lines if number > header.last]
    numbers = [number for number in numbers if not header.is_comment(lines[number])]
    if not numbers:
        raise CPCAError("The file has a header but no data.")
    grid = np.empty((len(numbers), len(header.names)), dtype=object)
    for row, number in enumerate(numbers):
        grid[row] = fitted(header.padded(lines[number]), header.names, number)
    return table_of(Body(dict(enumerate(Cells.of_columns(grid))), numbers), header, options)


def fitted(row: list[Any], names: list[str], number: int) -> list[Any]:
    """A line's cells, one for each name. Only blank ones may be missing or spare."""
    if len(row) == len(names):
        return row
    if any(clean(cell) != "" for cell in row[len(names) :]) or any(names[len(row) :]):
        raise CPCAError(
            f"Line {number + 1} has {len(row)} cells, starting {show(row[0])}, but the header has "
            f"{len(names)}. Mend that line, leave it out with skiprows=[{number}], or pass sep= "
            "or header=."
        )
    return (row + [""] * len(names))[: len(names)]


def table_of(body: Body, header: Header, options: Options) -> pd.DataFrame:
    _check_not_repeated(body, header.names)
    options = with_declarations(header, options)
    kept = [k for k, name in enumerate(header.names) if name or not body.is_blank(k).all()]
    given = [header.names[k] for k in kept]
    names = unique([name or f"Unnamed: {at}" for at, name in enumerate(given)], options, "header")
    labels = _label_column(given, names, options)
    if options.transpose:
        return _transposed(body, kept, names, labels, header, options)
    options.check_names(names)
    is_unnamed = labels is not None and options.index_col is None
    columns = dict(zip(names, kept, strict=True))
    index = _index(body.column(columns.pop(names[0])), header) if is_unnamed else None
    texts = {name: body.cells[k] for name, k in columns.items() if k in body.cells}
    ids = _id_columns(body, columns, header, options)
    converted = convert({n: c for n, c in texts.items() if n not in ids}, options, body.samples)
    converted = as_declared(converted, texts, header, options)
    for name in ids:
        written = pd.Series([np.nan if options.is_missing(x) else x for x in texts[name].values])
        # A formula refuses plain text that looks like numbers.
        is_index = labels is not None and name == names[labels]
        converted[name] = written.array if is_index else pd.Categorical(written)
    frame = _assembled(body, columns, converted)
    frame.index = frame.index if index is None else index
    warn_of_summaries(frame, body.numbers, options)
    _warn_of_comments(body, names[0], options)
    if labels is not None and not is_unnamed:
        frame.index = pd.Index(frame.pop(names[labels]))
        del columns[names[labels]]
    if len(header.levels) > 1:
        frame.columns = _nested_labels(header, columns)
    if header.lineage and header.lineage in frame.columns and _has_ranks(frame[header.lineage]):
        if options.index_col is None or labels == 0:
            # As text, since the features are the names of another table's columns.
            frame.index = pd.Index(list(map(str, body.column(0).values)), name=frame.index.name)
        return with_ranks(frame, header.lineage)
    return _without_bookkeeping(frame, names, options)


def _without_bookkeeping(frame: pd.DataFrame, names: list[str], options: Options) -> pd.DataFrame:
    """For a shared file of mothur that was edited, or saved as a workbook."""
    start = [name.lower().replace(" ", "") for name in names[:3]]
    if start != ["label", "group", "numotus"] or not {names[0], names[2]} <= set(frame.columns):
        return frame
    if frame[names[0]].nunique() > 1:
        options.warn(
            f"It has the columns of mothur's shared file, and the labels "
            f"{listing(frame[names[0]].unique())}. Keep the rows of one label, and drop "
            f"{names[0]!r} and {names[2]!r}, which are no taxa."
        )
        return frame
    frame = frame.drop(columns=[names[0], names[2]])
    if options.index_col is None:
        frame.index = pd.Index(frame.pop(names[1]).tolist(), name=names[1])
    return frame


def _has_ranks(column: pd.Series) -> bool:
    return any(";" in str(text) or "__" in str(text) for text in column)


def _id_columns(body: Body, columns: dict[str, int], header: Header, options: Options) -> list[str]:
    places = candidates(header, options) & set(body.cells)
    return [
        name
        for name, k in columns.items()
        if k in places and name not in options.text and are_ids(body.cells[k], k, header, options)
    ]


def _assembled(body: Body, columns: dict[str, int], converted: dict[str, Any]) -> pd.DataFrame:
    if len(converted) > 100 or len(converted) == len(columns):
        arrays = {n: converted[n] if n in converted else body.parsed[k] for n, k in columns.items()}
        return pd.DataFrame(arrays, copy=False)
    frame = body.parsed  # it is changed in place, since a copy would double the memory
    for name, values in converted.items():
        frame.isetitem(columns[name], values)
    for k in set(range(frame.shape[1])) - set(columns.values()):
        del frame[k]
    frame.columns = pd.Index(list(columns))
    return frame


def _label_column(given: list[str], names: list[str], options: Options) -> int | None:
    """The place of the row labels. By default a first column without a name holds them."""
    if options.index_col is False:
        return None
    if options.index_col is not None:
        return position(
            options.index_col, names, f"index_col={options.index_col!r} is not among the columns"
        )
    is_unnamed = len(given) > 1 and given[0] in ("", "Unnamed: 0")
    return 0 if is_unnamed or options.transpose else None


def _index(cells: Cells, header: Header) -> pd.Index:
    """Labels are kept, so that site 8 stays site 8. Only 0, 1, 2... are pandas' default."""
    labels = as_labels(cells)
    is_default = labels.dtype.kind == "i" and labels.equals(pd.RangeIndex(len(labels)))
    return (pd.RangeIndex(len(labels)) if is_default else labels).rename(header.index_name)


def _nested_labels(header: Header, columns: dict[str, int]) -> pd.MultiIndex:
    """A lower level that holds only numbers is a numeric variable of the column design."""
    levels: list[list[Any]] = [[level[k] for k in columns.values()] for level in header.levels]
    for at, (name, k) in enumerate(columns.items()):
        if name != header.names[k]:  # it was unnamed, or a repeat
            for depth, level in enumerate(levels):
                level[at] = "" if depth else name
    for level in levels[1:]:
        values = {text: _number(text) for text in level if text}
        if None not in values.values() and len(set(values.values())) == len(values):
            level[:] = [values.get(text, "") for text in level]
    names = header.level_names or [f"level_{depth}" for depth in range(len(levels))]
    return pd.MultiIndex.from_arrays([pd.Index(x, dtype=object) for x in levels], names=names)


def _number(text: str) -> float | None:
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    return float(text.replace(",", ".")) if re.fullmatch(r"-?\d+(\.\d+|,\d\d?)", text) else None


def _transposed(
    body: Body, kept: list[int], names: list[str], at: int | None, header: Header, options: Options
) -> pd.DataFrame:
    """The file's lines become the columns, and its header the row labels."""
    columns = dict(zip(names, kept, strict=True))
    if options.index_col is None and header.names[kept[0]]:
        first = body.column(kept[0]).distinct
        if all(map(looks_numeric, first)):
            options.warn(
                f"The first column holds numbers, such as {show(first[0])}, and was taken for the "
                "names of the variables. If it is, pass index_col=0; if not, index_col=False."
            )
    if at is None:
        variables = [f"V{k + 1}" for k in range(len(body.numbers))]
    else:
        written = body.column(columns.pop(names[at])).values
        variables = [str(x) or f"Unnamed: {k}" for k, x in enumerate(written)]
        variables = unique(variables, options, f"column {names[at]!r}")
    options.check_names(variables)
    texts = {name: body.cells[k] for name, k in columns.items() if k in body.cells}
    present = {name: cells.present(options) for name, cells in texts.items()}
    notes = [
        name for name, cells in present.items() if cells and not any(map(looks_numeric, cells))
    ]
    if 0 < len(notes) < len(columns) / 2:
        options.warn(
            f"{listing(notes)} holds no numbers, so it describes the variables and was left out. "
            "To have it, read the file without transposing."
        )
        columns = {name: k for name, k in columns.items() if name not in notes}
    if options.named or any(k in body.cells for k in columns.values()):
        grid = np.array([body.column(k).values for k in columns.values()], dtype=object)
        cells = dict(zip(variables, Cells.of_columns(grid), strict=True))
        frame = pd.DataFrame(convert(cells, options, body.samples), copy=False)
    else:
        values = body.parsed.take(list(columns.values()), axis=1).to_numpy()
        frame = pd.DataFrame(values.T, columns=variables, copy=False)
    if len(header.levels) > 1:
        frame.index = _nested_labels(header, columns)
    elif options.header != ():
        frame.index = as_labels(Cells.of(np.array(list(columns), dtype=object)))
    warn_of_totals([*variables[-3:], *list(columns)[-3:]], options)
    return frame


def _warn_of_comments(body: Body, name: str, options: Options) -> None:
    """QIIME leaves out a sample whose line starts with #."""
    if 0 in body.cells and re.fullmatch(r"(?i)#?(sample|feature|otu)?[- ]?id", name):
        labels = body.cells[0]
        marked = [cell for cell in labels.distinct if str(cell).startswith("#")]
        if 0 < len(marked) < len(labels.distinct) / 2:
            lines = [body.numbers[at] for at in np.flatnonzero(labels.among(marked)).tolist()]
            options.warn(
                f"Line {lines[0] + 1} starts with #, and was read as data. If it is a comment, "
                f"pass skiprows={sorted({*lines, *options.skipped})}."
            )


def _check_not_repeated(body: Body, names: list[str]) -> None:
    """A header that comes again, as where two files were joined, makes every column text."""
    words = [k for k, name in enumerate(names[:50]) if name and not looks_numeric(name)]
    if len(names) < 2 or not words or any(k not in body.cells for k in words):
        return
    same = np.all([body.cells[k].among([names[k]]) for k in words], axis=0)
    holds_numbers = any(looks_numeric(c) for k in words for c in body.cells[k].distinct[:3])
    if same.any() and (holds_numbers or len(words) > 1):
        number = body.numbers[int(np.argmax(same))]
        raise CPCAError(
            f"Line {number + 1} repeats the header. Remove it, or pass skiprows=[{number}]. If "
            "the file has no header, pass header=False."
        )


def unique(names: list[str], options: Options, where: str) -> list[str]:
    if len(set(names)) == len(names):
        return names
    if options.duplicates is None:
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise CPCAError(
            f"The {where} repeats {listing(repeated)}. Rename them, or pass duplicates='rename'."
            + (" If the names take two lines, pass header=[0, 1]." if where == "header" else "")
        )
    taken = set(names)
    result = []
    seen: Counter[str] = Counter()
    for name in names:
        new = name
        while seen[name] and new in taken:
            new = f"{name}.{seen[name]}"
            seen[name] = seen[name] + 1
        seen[name] = seen[name] or 1
        taken.add(new)
        result.append(new)
    return result
