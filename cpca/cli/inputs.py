"""The command's files as the tables that a method takes."""

from __future__ import annotations

import inspect
import io
import re
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cpca.cli.flags import FILES, MODEL
from cpca.cli.messages import about_file, say
from cpca.errors import CPCAError, counted, explained, listing, show, warn
from cpca.formula.responses.suspects import warn_of_swept
from cpca.formula.tables.labels import counts_from_one, is_default, label_text, matching
from cpca.formula.text.syntax import has_dot, hide_names, split_formula
from cpca.io.reader import read_column_table, read_table
from cpca.methods.distance.files import triangle_or_pairs
from cpca.methods.distance.pairs import Pairs
from cpca.methods.distance.ready_made import Ready
from cpca.report.export import check_target

_ARGUMENTS = [*list(inspect.signature(read_table).parameters)[1:], "na_values_in", "keep_in"]
# What holds for a whole study, and so passes from DATA to the other files.
_SHARED = (
    "decimal",
    "encoding",
    "na_values",
    "keep",
    "value_labels",
    "case",
    "duplicates",
    "dayfirst",
)
_LONE_DOT = r"(?<![\w.)\]])\.(?![\w.])"


class _Piped(io.BytesIO):
    name = "standard input"


def check_output(given: Mapping[str, Any]) -> None:
    target = check_target(given["out"])
    for path in (given[file] for file in FILES if file in given):
        with explained(f"Cannot read {path!r}"):
            source = Path(path).expanduser().resolve()
        if target == source or target in source.parents:
            raise CPCAError("--out would replace an input file. Choose another name.")


def read_inputs(given: Mapping[str, Any]) -> dict[str, Any]:
    """A method's `formula`, `data`, `columns` and `context`."""
    if sum(given.get(file) == "-" for file in FILES) > 1:
        raise CPCAError("Only one of the files can come from standard input.")
    piped = sys.stdin.buffer.read() if "-" in map(given.get, FILES) else b""
    files = [file for file in FILES if _is_asked_for(file, given)]
    tables = {}
    if given.get("distance") == "precomputed" and "design" in files:
        tables["data"] = _distances(given, piped)
    tables |= {file: _read(file, given, piped) for file in files if file not in tables}
    inputs = {"formula": given["formula"], "data": tables["data"], "context": {}}
    if "design" in tables:
        inputs |= _with_design(given, tables["data"], tables["design"])
    return inputs | ({"columns": tables["columns"]} if "columns" in tables else {})


def _is_asked_for(file: str, given: Mapping[str, Any]) -> bool:
    """A sheet alone is one of DATA's."""
    if file in given or f"{file}.sheet" in given:
        return True
    for name in (name for name in given if name.startswith(f"{file}.")):
        raise CPCAError(f"--{name.replace('.', '-').replace('_', '-')} needs --{file}.")
    return False


def _read(file: str, given: Mapping[str, Any], piped: bytes) -> pd.DataFrame:
    prefix = "" if file == "data" else f"{file}."
    options = {name: given[name] for name in _SHARED if name in given}
    options |= {name: given[prefix + name] for name in _ARGUMENTS if prefix + name in given}
    for name in ("na_values", "keep"):
        if pairs := options.pop(f"{name}_in", None):
            if prefix + name in given:
                flag = f"--{prefix}{name}".replace(".", "-").replace("_", "-")
                raise CPCAError(f"Give {flag} for all columns or {flag}-in for each, not both.")
            options[name] = {column: [x for c, x in pairs if c == column] for column, _ in pairs}
    path = given.get(file, given["data"])
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: say("warning", about_file(text, file))
            if file == "columns" and path != "-" and not options:
                return read_column_table(path)
            return read_table(_Piped(piped) if path == "-" else path, **options)
    except CPCAError as error:
        raise CPCAError(about_file(error, file)) from error


def _distances(given: Mapping[str, Any], piped: bytes) -> pd.DataFrame:
    """DATA as a square, if it holds a triangle or one pair a line."""
    path = given["data"]
    distances = None if path == "-" else triangle_or_pairs(path)
    if distances is None:
        distances = _read("data", given, piped)
        is_half_empty = distances.isna().to_numpy().mean() > 0.25
        if not is_half_empty and Pairs.of(distances) is None:
            return distances
    return Ready.of(distances, show(path)).as_table()


def _with_design(given: Mapping[str, Any], data: pd.DataFrame, design: pd.DataFrame) -> Any:
    """One table of both. Among the responses, `.` stands for the columns of DATA alone."""
    names = [show(given.get(file, given["data"])) for file in ("design", "data")]
    data, design = _on_same_rows(data, design, *names)
    for name in (name for name in design.columns if name in data.columns.to_flat_index()):
        if not design[name].astype(object).equals(data[name].astype(object)):
            raise CPCAError(
                f"{names[0]} and {names[1]} both have a column {show(name)}, and they differ. "
                "Rename one. If it labels the rows, name it with --index-col and "
                "--design-index-col."
            )
    data = data.drop(columns=[name for name in design.columns if name in data.columns])
    formula, context = _with_dot_named(given, data)
    if data.shape[1] and data.columns.nlevels > 1:
        blanks = ("",) * (data.columns.nlevels - 1)
        labels = pd.MultiIndex.from_tuples([(label_text(x), *blanks) for x in design.columns])
        design = design.set_axis(labels.set_names(data.columns.names), axis=1)
    joined = pd.concat([data, design], axis=1) if data.shape[1] else design
    return {"formula": formula, "data": joined, "context": context}


def _with_dot_named(given: Mapping[str, Any], data: pd.DataFrame) -> tuple[str, dict[str, Any]]:
    """The formula with DATA for the responses' `.`, and the list of columns that it stands for."""
    formula = given["formula"]
    responses = split_formula(formula).responses
    if not has_dot(responses):
        return formula, {}

    def is_named(name: Any, text: str) -> bool:
        return re.search(rf"(?<![\w.]){re.escape(label_text(name))}(?![\w.])", text) is not None

    elsewhere = " ".join([formula.partition("~")[2], *(str(given.get(n, "")) for n in MODEL)])
    keys = data.columns.get_level_values(0)
    swept = [at for at, key in enumerate(keys) if not is_named(key, f"{responses} {elsewhere}")]
    warn_of_swept(data, swept)
    hidden, quoted = hide_names(responses)
    names = [k for k in keys.unique() if is_named(k, responses) or not is_named(k, elsewhere)]
    # Within a function, `. - id` removes a column, where `DATA - id` would subtract it.
    within = re.search(r"(?<!\bI)\(\s*\.((?:\s*-\s*[^\W\d][\w.]*)+)", hidden)
    if within:
        removed = [quoted.get(name, name) for name in re.findall(r"[\w.]+", within[1])]
        if unknown := [name for name in removed if name not in names]:
            raise CPCAError(
                f"Cannot take {listing(unknown)} out of the responses. With --design, name whole "
                "columns of DATA there."
            )
        names = [name for name in names if name not in removed]
        hidden = hidden[: within.start(1)] + hidden[within.end(1) :]
    renamed = re.sub(_LONE_DOT, "DATA", hidden)
    renamed = re.sub(r"_quoted_\d+_", lambda match: f"`{quoted[match[0]]}`", renamed)
    return formula.replace(responses, renamed, 1), {"DATA": names}


def _on_same_rows(
    data: pd.DataFrame, design: pd.DataFrame, what: str, other: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By row labels, or a column of IDs. Only if there are none, by position."""
    # R's row numbers are left as a column when another holds the labels.
    data, design = (x.drop(columns=["Unnamed: 0"], errors="ignore") for x in (data, design))
    # Row numbers change when a table is sorted, so a column of IDs in both comes first.
    if all(is_default(x.index) or counts_from_one(x.index) for x in (data, design)):
        shared = [x for x in data.columns if x in design.columns]
        for key in [x for x in shared if data[x].is_unique and design[x].is_unique][:1]:
            data = data.set_index(key)
            design = design.set_index(key)
    data, design = _labelled_like(data, design), _labelled_like(design, data)
    _check_not_turned(data, design, what, other)
    for table in (x for x in (data, design) if counts_from_one(x.index)):
        for name, column in table.select_dtypes("integer").iloc[:, :50].items():
            is_shuffled = not column.is_monotonic_increasing and set(column) == set(table.index)
            if is_shuffled and len(table) > 5:
                warn(
                    f"The rows were matched by their numbers, but {show(name)} numbers them in "
                    "another order. If it holds their labels, name it with --index-col or "
                    "--design-index-col."
                )
    is_plain = [is_default(table.index) or counts_from_one(table.index) for table in (data, design)]
    if not (is_default(data.index) or is_default(design.index)):
        is_used = design.index.map(str).isin(data.index.map(str))
        if is_used.sum() == len(data) < len(design) and not is_plain[1]:
            warn(
                f"Left out {counted(len(design) - len(data), 'row')} of {what}, which {other} does "
                f"not have: {listing(design.index[~is_used])}."
            )
            design = design[is_used]
        try:
            order = matching(design.index.map(str), data.index.map(str), what, f"rows of {other}")
        except CPCAError as error:
            raise CPCAError(
                re.sub(r" Give both.*", " Give both the same rows.", str(error))
            ) from None
        return data, (design if order is None else design.iloc[order]).set_axis(data.index)
    if len(data) != len(design) or not all(is_plain):
        raise CPCAError(
            f"Cannot match the {len(design):,} rows of {what} to the {len(data):,} of {other}, "
            f"which start {listing(design.index[:2])} and {listing(data.index[:2])}. Name each "
            "file's column of row labels with --index-col and --design-index-col."
        )
    warn(
        f"{what} and {other} share no row labels, so their rows were matched by position. To match "
        "them by a column, name it with --index-col and --design-index-col."
    )
    return data, design.set_axis(data.index)


def _check_not_turned(data: pd.DataFrame, design: pd.DataFrame, what: str, other: str) -> None:
    """A feature table often has the samples for its columns."""
    names = set(map(str, data.columns))
    if len(data) == len(design) or names & set(map(str, data.index)):
        return
    for ids in (design.index, *(column for _, column in design.iloc[:, :20].items())):
        if not is_default(pd.Index(ids)) and len(names & set(map(str, ids))) > 0.9 * len(names):
            raise CPCAError(f"The columns of {other} are the rows of {what}. Add --transpose.")


def _labelled_like(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """A table without row labels takes for them a column that holds the other's."""
    if not is_default(table.index) or is_default(other.index):
        return table
    if other.index.name in table.columns:
        return table.set_index(other.index.name)
    wanted = set(other.index.map(str))
    # Whole numbers further right could be a variable that happens to run from 1 to n.
    for at, name in enumerate(table.columns[:20]):
        column = table[name]
        if (at == 0 or column.dtype.kind not in "fiu") and column.is_unique:
            if len(wanted & set(column.map(str))) > len(wanted) / 2:
                return table.set_index(name)
    return table
