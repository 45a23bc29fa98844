"""Contrasts of the responses in any container, as one table with a row for each response."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, listing, show, suggestion, warn
from cpca.formula.designs.named_codings import formulaic_coding, is_coding
from cpca.formula.designs.trend import degree_name, warn_if_uneven
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_array, from_foreign, is_foreign, plain
from cpca.formula.tables.labels import is_default, label_text
from cpca.formula.tables.numeric import holds_numbers
from cpca.linalg.arrays import Array, dense
from cpca.linalg.contrasts import are_orthogonal, coefficient_weights, sum_to_zero


def as_column_matrix(value: Any, responses: Axis, name: str) -> Any:
    """`value` with a row for each response as supplied. What is no matrix is returned as it is."""
    responses = replace(responses, keep=None)
    if is_foreign(value):
        value = from_foreign(value)
    if isinstance(value, str) or is_coding(value) or hasattr(value, "column_suffixes"):
        return _from_coding(value, responses, name)
    if isinstance(value, Mapping):
        return _from_dict(value, responses, name)
    if isinstance(value, pd.DataFrame):
        return _upright_table(value, responses, name)
    if isinstance(value, list | tuple) and any(np.ndim(entry) for entry in value):
        value = _from_nested_list(value, responses, name)
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return _upright_array(plain(value), responses, name)
    return value


def goes_by_name(value: Any) -> bool:
    """Whether these weights are matched to the responses by their names, and not by position."""
    if isinstance(value, Mapping):
        return all(np.isscalar(entry) or goes_by_name(entry) for entry in value.values())
    if isinstance(value, pd.Series | pd.DataFrame):
        return not is_default(value.index)
    return False


def _from_coding(chosen: Any, responses: Axis, name: str) -> pd.DataFrame:
    """The weights of what the coding's coefficients estimate, under names that say so."""
    levels = [label_text(label) for label in responses.full]
    if len(levels) < 2:
        raise CPCAError(f"{name!r} compares responses, so it needs at least two.")
    with explained(f"Cannot code the responses by {name!r}"):
        coding = formulaic_coding(chosen, levels, name)
        matrix = dense(np.asarray(coding.get_coding_matrix(levels, reduced_rank=True), float))
        fields = [str(field) for field in coding.get_coding_column_names(levels, True)]
    responses.check_length(len(matrix), repr(name), len(levels))
    if fields[0] in (".L", "Linear"):
        if getattr(chosen, "scores", None) is None:
            warn_if_uneven(responses.full, f"The coding {name!r}", "write trend(2, at=[...])")
        return pd.DataFrame(matrix, responses.full, map(degree_name, range(1, len(fields) + 1)))
    is_standard = not hasattr(chosen, "column_suffixes") or fields[0][:2] in ("T.", "S.", "D.")
    if hasattr(chosen, "contrasts") or not is_standard:  # the user's own matrix, in a wrapper
        return pd.DataFrame(matrix, responses.full, fields)
    if not (sum_to_zero(matrix).all() and are_orthogonal(matrix)):
        matrix = coefficient_weights(matrix)
    names = [_described(weights, levels) or f for weights, f in zip(matrix.T, fields, strict=True)]
    return pd.DataFrame(matrix, responses.full, names)


def _described(weights: Array, levels: list[str]) -> str:
    """A name for the usual contrasts, such as "t2 - t1". It is empty for any other."""
    positive = np.flatnonzero(weights > 0)
    negative = np.flatnonzero(weights < 0)
    if (
        len(positive) != 1
        or not len(negative)
        or not np.allclose(*np.sort(weights[negative])[[0, -1]])
    ):
        return ""
    level = levels[positive[0]]
    if len(negative) == 1 and np.isclose(weights[positive[0]], 1):
        return f"{level} - {levels[negative[0]]}"
    if np.isclose(weights[positive[0]], 1 - 1 / len(levels)) and len(negative) == len(levels) - 1:
        return f"{level} - mean"
    if np.array_equal(negative, np.arange(positive[0])):
        return f"{level} vs earlier"
    if np.array_equal(negative, np.arange(positive[0] + 1, len(levels))):
        return f"{level} vs later"
    return ""


def _from_dict(given: Mapping[Any, Any], responses: Axis, name: str) -> Any:
    if not given:
        raise CPCAError(f"{name!r} is empty. Write it as {{'last - first': [-1, 0, 1]}}.")
    if all(np.isscalar(entry) for entry in given.values()):  # one value for each response
        if _are_responses(pd.Index(list(given)), responses):
            return pd.Series(dict(given))
        weights = _weights(given, responses, repr(name))
        if not sum_to_zero(weights[:, None])[0]:
            raise CPCAError(
                f"{name!r} leaves out some responses. Give each a value, or for a contrast give "
                "weights that sum to zero."
            )
        return pd.Series(weights, responses.full)
    if _are_responses(pd.Index(list(given)), responses):
        with explained(f"Cannot read {name!r} as a table of contrasts"):
            return _upright_table(pd.DataFrame(dict(given)), responses, name)
    columns = {
        key: _weights(entry, responses, f"The contrast {show(key)} of {name!r}")
        for key, entry in given.items()
    }
    return pd.DataFrame(columns, responses.full)


def _weights(given: Any, responses: Axis, what: str) -> Array:
    """One contrast: weights in the responses' order, or by name with 0 for those left out."""
    if isinstance(given, pd.Series) and not is_default(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        given = _by_name(given, responses, what)
    with explained(f"{what} must be a list of numbers, with a weight for each response"):
        weights = as_array(given).astype(float)
    if weights.shape != (len(responses.full),):
        raise CPCAError(
            f"{what} has {weights.size} weights, but there are {len(responses.full):,} responses: "
            f"{listing(responses.full)}. Give one for each, in that order."
        )
    return weights


def _by_name(given: Mapping[Any, Any], responses: Axis, what: str) -> list[Any]:
    places = {label_text(label): k for k, label in enumerate(responses.short)}
    places |= {label_text(label): k for k, label in enumerate(responses.full)}
    weights: list[Any] = [0.0] * len(responses.full)
    for label, weight in given.items():
        if label_text(label) not in places:
            raise CPCAError(
                f"{what} names {show(label)}, which is no response."
                f"{suggestion(label_text(label), responses.full)} The responses are "
                f"{listing(responses.full)}."
            )
        weights[places[label_text(label)]] = weight
    return weights


def _from_nested_list(given: Any, responses: Axis, name: str) -> Array:
    if len({np.shape(entry) for entry in given}) > 1:
        raise CPCAError(
            f"The lists in {name!r} differ in length. Each contrast needs a weight for each of "
            f"the {len(responses.full):,} responses."
        )
    if all(isinstance(entry, pd.Series) for entry in given):  # their labels must be heeded
        return np.column_stack([_weights(entry, responses, repr(name)) for entry in given])
    with explained(f"{name!r} must hold numbers"):
        return np.array(given, dtype=float)


def _upright_table(table: pd.DataFrame, responses: Axis, name: str) -> pd.DataFrame:
    table = _with_label_column_as_index(table, responses)
    if _are_responses(table.index, responses):
        return table
    if _are_responses(table.columns, responses):
        turned = table.T.infer_objects()
        if is_default(table.index):
            return turned.set_axis([f"{name}[{k}]" for k in range(len(table))], axis=1)
        return turned
    size = len(responses.full)
    if is_default(table.columns) and table.shape[1] == size != len(table):
        return table.T
    if is_default(table.index) and is_default(table.columns):
        _warn_if_rows_are_contrasts(table.to_numpy(), name)
    return table


def _with_label_column_as_index(table: pd.DataFrame, responses: Axis) -> pd.DataFrame:
    """A table from a file has the names of the responses, or of the contrasts, in a column."""
    if not is_default(table.index) or not table.columns.is_unique:
        return table
    texts = [label for label, column in table.items() if not holds_numbers(column)]
    if len(texts) != 1:
        return table
    indexed = table.set_index(texts[0])
    if _are_responses(indexed.index, responses) or _are_responses(indexed.columns, responses):
        return indexed
    return table


def _upright_array(matrix: Array, responses: Axis, name: str) -> Array:
    if matrix.shape[1] == len(responses.full) != len(matrix):
        return matrix.T
    _warn_if_rows_are_contrasts(matrix, name)
    return matrix


def _warn_if_rows_are_contrasts(matrix: Array, name: str) -> None:
    """Nothing but its numbers tells which way round a square matrix without labels is meant."""
    if matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "fi":
        return
    in_rows = sum_to_zero(matrix.T).sum()
    if in_rows >= len(matrix) - 1 and in_rows > sum_to_zero(matrix).sum():
        warn(
            f"Each column of {name!r} is taken as a contrast, but it is the rows that sum to zero. "
            f"If each row is a contrast, pass np.transpose({name}), or name them in a dict."
        )


def _are_responses(labels: pd.Index, responses: Axis) -> bool:
    return not is_default(labels) and responses.matches(labels)
