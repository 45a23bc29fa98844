"""What R saved, with the classes that rdata lacks: dates, time series and haven's labels."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, require, shorten
from cpca.io.cells import Cells, as_labels
from cpca.io.options import Options

AsTable = Callable[[Any], pd.DataFrame | None]
Convert = Callable[[Any], Any]

# The attributes that say what a table or a column holds.
_OF_TABLES = {"class", "names", "row.names"}
_OF_COLUMNS = {"class", "names", "dim", "dimnames", "levels", "tzone"}
_OF_COLUMNS |= {"labels", "na_values", "na_range"}


@dataclass(frozen=True)
class Unreadable:
    """A table that could not be converted. It is still offered, lest another be taken for it."""

    error: CPCAError


def r_objects(file: Path, kind: str, options: Options, as_table: AsTable) -> dict[str, Any]:
    rdata = require("rdata", "files")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": partial(_data_frame, as_table),
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").array,
        "POSIXct": _moments,
        "haven_labelled": _Labelled,
        "ts": lambda values, _: values,
        **dict.fromkeys(("dist", "ftable", "integer64"), lambda *_: None),  # no plain matrices
    }
    convert = partial(
        rdata.conversion.convert,
        constructor_dict=classes,
        default_encoding=options.encoding or "utf-8",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes that it reads as their base type
        try:
            tree = rdata.parser.parse_file(file, extension=f".{kind}").object
            _drop_blank_names(tree)
            members = _members(tree, convert)
        except Exception as error:
            raise _only_for_r(error) from error
        return {name: _converted(node, convert) for name, node in members.items()}


def _only_for_r(error: Exception) -> CPCAError:
    return CPCAError(
        f"It holds something that only R can read ({shorten(str(error), 80)}). In R, save the "
        "table with write.csv()."
    )


def _members(tree: Any, convert: Convert) -> dict[str, Any]:
    """The objects of a workspace or of a named list, so that each can be converted alone."""
    if tree.info.type.name == "LIST":
        return {name: pair.value[0] for name, pair in _pairs(tree, convert).items()}
    attributes = _pairs(tree.attributes, convert)
    if tree.info.type.name == "VEC" and "names" in attributes and not _is_frame(tree, convert):
        return dict(zip(map(str, convert(attributes["names"].value[0])), tree.value, strict=True))
    return {"object": tree}


def _pairs(node: Any, convert: Convert) -> dict[str, Any]:
    """The links of a pairlist by name. Each holds its value, and then the next link."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            pairs[str(convert(node.tag))] = node
        node = node.value[1]
    return pairs


def _is_frame(node: Any, convert: Convert) -> bool:
    classes = _pairs(node.attributes, convert).get("class")
    return classes is not None and "data.frame" in list(convert(classes.value[0]))


def _converted(node: Any, convert: Convert) -> Any:
    """None for what holds no table, such as a function or a fitted model."""
    is_frame = _is_frame(node, convert)
    if not is_frame and node.info.type.name not in ("LGL", "INT", "REAL", "STR"):
        return None
    try:
        _drop_bookkeeping(node, convert)
        return convert(node)
    except Exception as error:
        if not is_frame and "dim" not in _pairs(node.attributes, convert):
            return None
        return Unreadable(error if isinstance(error, CPCAError) else _only_for_r(error))


def _drop_bookkeeping(node: Any, convert: Convert) -> None:
    """Packages hang anything on a table or a column, such as dplyr's groups or nlme's formula."""
    is_frame = _is_frame(node, convert)
    pairs = _pairs(node.attributes, convert)
    meaningful = _OF_TABLES if is_frame else _OF_COLUMNS
    if pairs:
        rest = list(pairs.values())[-1].value[1]
        for pair in reversed([pair for name, pair in pairs.items() if name in meaningful]):
            pair.value = (pair.value[0], rest)
            rest = pair
        node.attributes = rest if rest.info.type.name == "LIST" else None
    for column in node.value if is_frame else ():
        _drop_bookkeeping(column, convert)


def r_labels(labels: Any) -> pd.Index:
    return as_labels(Cells.of(np.array(np.asarray(labels).tolist(), dtype=object)))


def _drop_blank_names(tree: Any) -> None:
    """table() names both dimensions "", and rdata would take them for one."""
    pending = [tree]
    while pending:
        node = pending.pop()
        if node.info.type.name == "VEC" and node.attributes is not None:
            names, rest = node.attributes.value
            if names.info.type.name == "STR" and rest.info.type.name == "NILVALUE":
                node.attributes = node.attributes if any(x.value for x in names.value) else None
        inner = node.value if isinstance(node.value, list | tuple) else ()
        pending += [x for x in (*inner, node.attributes) if hasattr(x, "info")]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _moments(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """As the clock read in their own time zone; in UTC, if they name none."""
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    moments = pd.to_datetime(_floats(seconds), unit="s", utc=True)
    return moments.tz_convert(zone).tz_localize(None).array


class _Labelled:
    """Codes that haven read from SPSS or Stata. Those that are declared missing become so."""

    def __init__(self, codes: Any, attributes: Mapping[str, Any]) -> None:
        self.values = pd.Series(_floats(codes) if codes.dtype.kind in "fiu" else codes)
        missing = self.values.isin(np.ravel(attributes.get("na_values", [])))
        if "na_range" in attributes:
            missing |= self.values.between(*attributes["na_range"])
        self.values = self.values.mask(missing)
        labels: Any = attributes.get("labels", [])
        names = labels.coords[labels.dims[0]].values.tolist() if hasattr(labels, "dims") else []
        self.labels = dict(zip(np.ravel(labels).tolist(), names, strict=False))


def _data_frame(
    as_table: AsTable, columns: Mapping[str, Any], attributes: Mapping[str, Any]
) -> pd.DataFrame:
    """A matrix that is a column becomes several, named as R prints them."""
    if len(columns) != len(attributes.get("names", columns)):
        raise CPCAError("A data frame repeats a column name. Rename them in R with make.unique().")
    flat = {}
    labels = {}
    for name, values in columns.items():
        if isinstance(values, _Labelled):
            flat[str(name)] = values.values.array
            labels[str(name)] = values.labels
        elif isinstance(values, pd.api.extensions.ExtensionArray):
            flat[str(name)] = values
        elif (table := as_table(values)) is None:
            raise CPCAError(f"The column {str(name)!r} is not a plain vector. Convert it in R.")
        else:
            for part, column in table.items():
                flat[str(name) if np.ndim(values) == 1 else f"{name}.{part}"] = column.array
    frame = pd.DataFrame(flat)
    rows = attributes["row.names"]
    is_counted = np.ma.is_masked(rows) or len(rows) != len(frame)  # R's short form of 1 to n
    frame.index = r_labels(np.arange(1, len(frame) + 1) if is_counted else rows)
    frame.attrs["labels"] = labels
    return frame
