"""The rows that `subset=` chooses: by a mask, by their labels, or by a query."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, counted, explained, listing, shorten
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.holding import in_memory
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.table import ABSENT, Table, unknown_name
from cpca.formula.text.syntax import QUOTED, hide_names, plain_name, quote_dotted
from cpca.linalg.arrays import Array

_FORMS = 'a boolean mask, a list of row labels, or a query such as "age > 8"'
_WORD = re.compile(QUOTED.pattern + r"|(?<![\w.])(?P<at>@?)(?P<name>[^\W\d]\w*)", re.DOTALL)


@dataclass(frozen=True)
class Chosen:
    """The rows of a subset, and what a summary says of them."""

    rows: Axis
    note: str


def choose_rows(subset: Any, axis: Axis, table: Table, scope: Scope) -> Chosen:
    """`axis` holds every row that was supplied. Those chosen stay in its order."""
    if isinstance(subset, str):
        subset = _query(subset, axis, table, scope)
    entries = _as_vector(subset, axis)
    undecided = 0
    if pd.api.types.infer_dtype(entries, skipna=True) == "boolean":
        mask = pd.Series(axis.align(entries, "The mask in subset="))
        undecided = int(mask.isna().sum())
        is_chosen = mask.astype("boolean").to_numpy(dtype=bool, na_value=False)
    else:
        is_chosen = _mask_of_labels(pd.Index(entries.tolist()), axis)
    if not is_chosen.any():
        raise CPCAError(
            f"subset= chooses none of the {counted(len(axis), 'row')}. Check its condition, and "
            "the spelling of any level in it."
        )
    note = f"Used {is_chosen.sum():,} of {counted(len(axis), 'row')} (subset=)."
    if undecided:
        note += f" It is missing in {counted(undecided, 'row')}, which counts as False."
    rows = axis.without(~is_chosen)
    return Chosen(replace(rows, chosen=rows.keep), note)


def _as_vector(subset: Any, axis: Axis) -> Any:
    """A Series, which is matched by label if it is a mask, or else an array."""
    if isinstance(subset, list | tuple | range | set | frozenset | pd.Index):
        return pd.Series(list(subset), dtype=object).to_numpy()
    with explained("Cannot read subset="):
        entries = in_memory(axis.adopt(subset))
        if not is_labelled(entries):
            entries = np.asarray(entries)
    if entries.ndim != 1:
        raise CPCAError(f"subset= must be {_FORMS}, not this {type(subset).__name__}.")
    if isinstance(entries.dtype, pd.CategoricalDtype):
        return entries.astype(object)
    return entries


def _mask_of_labels(labels: pd.Index, axis: Axis) -> Array:
    if len(labels) == len(axis) > 2 and labels.dropna().isin([0, 1]).all():
        raise CPCAError(
            "subset= holds a 0 or a 1 for each row, but numbers are read as row labels. For a "
            "mask, pass booleans, as in subset=np.asarray(flags) == 1."
        )
    known = axis.full
    if known.nlevels > 1 and labels.nlevels == 1:
        known = known.get_level_values(0)  # as .loc takes them
    if isinstance(known, pd.DatetimeIndex | pd.PeriodIndex):
        with explained("The labels in subset= must be dates, as those of the rows are"):
            labels = type(known)(labels, dtype=known.dtype)
    with explained("Cannot match the labels in subset= to the rows"):
        unknown = labels[~labels.isin(known)].unique()
    if len(unknown):
        raise CPCAError(
            f"subset= names {listing(unknown)}, but the rows are labelled "
            f"{listing(known.unique(), 3)}. Pass {_FORMS}. For positions, pass "
            "data.index[positions]."
        )
    if known.is_unique and not labels.is_unique:
        raise CPCAError(
            f"subset= repeats the label {listing(labels[labels.duplicated()].unique())}, but it "
            "only chooses rows. Name each once. To count a row several times, use freq_weights=."
        )
    return np.asarray(known.isin(labels))


def _query(text: str, axis: Axis, table: Table, scope: Scope) -> Any:
    """As `DataFrame.query` reads it, except that a name in scope needs no @."""
    name = plain_name(text.strip().removeprefix("@"))
    if name is not None and name not in table and name in scope:
        if not isinstance(scope[name], str):
            return scope[name]
    code, quoted = hide_names(quote_dotted(text, table.__contains__))
    values: dict[str, Any] = {}

    def bound(match: re.Match[str]) -> str:
        if match["name"] is None or match["name"] in ("and", "or", "not", "in", "True", "False"):
            return match[0]
        word = quoted.get(match["name"], match["name"])
        value = _value_of(word, bool(match["at"]), axis, table, scope)
        if value is ABSENT:
            return match["name"]  # pandas may know it, as it does abs and inf
        identifier = f"_name_{len(values)}"
        values[identifier] = value
        return identifier

    code = _WORD.sub(bound, " ".join(code.splitlines()).strip())
    what = f"Cannot evaluate subset={shorten(text, 60)!r}"
    if re.search(r"(?<![=!<>])=(?!=)", re.sub(r"\(.*\)", "", QUOTED.sub("q", code))):
        raise CPCAError(f"{what}. To compare, write '==' in place of '='.")
    with explained(what):
        try:
            mask = pd.eval(code, engine="python", resolvers=[values], local_dict={}, global_dict={})
        except pd.errors.UndefinedVariableError as error:
            word = str(error).split("'")[1]
            raise CPCAError(
                f"subset=: {unknown_name(quoted.get(word, word), table.names)} A level needs "
                "quotes, as in \"group == 'ctrl'\", and row labels go in a list."
            ) from None
    if np.ndim(mask) != 1 or pd.api.types.infer_dtype(mask, skipna=True) != "boolean":
        raise CPCAError(
            f"subset={shorten(text, 60)!r} must give True or False for each row. Write a "
            'comparison, such as "age > 8" or "keep == 1".'
        )
    return mask


def _value_of(name: str, has_at: bool, axis: Axis, table: Table, scope: Scope) -> Any:
    if not has_at and name in table:
        return table.get(name)
    if name in scope:
        value = axis.adopt(scope[name])
        if is_labelled(value) and axis.fits(value):
            return axis.align(value, repr(name))
        return value
    if name == "index":
        return pd.Series(axis.full.to_flat_index(), axis.full)
    return np if name == "np" else ABSENT
