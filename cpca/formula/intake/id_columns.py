"""Which column of a table holds the labels that another input has for its rows.

A table may know its rows by its index, or by a column of IDs. Numbers can fit both ways, and then a
wrong choice would be silent. So whatever is in doubt is an error or a warning.
"""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from cpca.errors import CPCAError, listing, show, warn
from cpca.formula.responses.suspects import looks_like_id
from cpca.formula.tables.labels import keys
from cpca.formula.tables.numeric import holds_numbers


def are_ids(index: pd.Index) -> bool:
    """Unnamed numbers may be those of a table that was cut and numbered afresh."""
    return index.dtype.kind not in "iu" or index.name is not None


def id_column(
    given: pd.Index,
    what: str,
    data: pd.DataFrame,
    predictors: Collection[str],
    is_only_counted: bool = False,
) -> pd.Index | None:
    """The column to match the `given` labels by, or None for the index.

    `is_only_counted` says that those labels are no more than row numbers.
    """
    labels = keys(given)
    index = keys(data.index)
    index_fits = index.is_unique and index.isin(labels).all()
    if are_ids(data.index) and (index_fits or _holds_all(index, labels)):
        return None
    sure = {}
    possible = []
    for place, (name, column) in enumerate(data.items()):
        if str(name) in predictors or column.dtype.kind in "fb":
            continue
        column_keys = keys(pd.Index(column))
        is_text = not holds_numbers(column)
        is_named = is_text or looks_like_id(str(name), None) or (place == 0 and not index_fits)
        if column_keys.is_unique and column_keys.isin(labels).all():
            if is_named:
                sure[name] = pd.Index(column)
            elif not column_keys.equals(index):
                possible.append(name)
        elif is_named and _holds_all(column_keys, labels):
            sure[name] = pd.Index(column)
        elif is_named and not index_fits:
            _check_no_slip(column, column_keys, labels, what)
    orders = {tuple(keys(ids)) for ids in sure.values()}
    is_counting = isinstance(data.index, pd.RangeIndex) and not is_only_counted
    if index_fits and not is_counting:
        orders.add(tuple(index))
    if len(orders) > 1:
        also = " and the index" if index_fits else ""
        raise CPCAError(
            f"The labels of {what} fit {listing(sure)}{also} of the design, in different orders. "
            f"Say which is meant, as in data.set_index({show(next(iter(sure)))}), or drop the "
            "other."
        )
    if sure:
        return next(iter(sure.values()))
    if possible and (is_counting or not index_fits):
        advice = (
            f"The labels of {what} fit the column {show(possible[0])}. If that holds the rows' "
            f"IDs, pass data.set_index({show(possible[0])})."
        )
        if not index_fits:
            raise CPCAError(advice)
        warn(f"{advice} They were matched to the row numbers.")
    return None


def _holds_all(ids: pd.Index, labels: pd.Index) -> bool:
    return ids.is_unique and bool(labels.isin(ids).all())


def _check_no_slip(column: pd.Series, ids: pd.Index, labels: pd.Index, what: str) -> None:
    if ids.unique().isin(labels).sum() <= len(ids) / 2:
        return
    start = f"{show(column.name)} seems to hold the labels of {what}, but"
    if not ids.is_unique:
        raise CPCAError(f"{start} {listing(column[ids.duplicated()])} is repeated. Mend that ID.")
    raise CPCAError(
        f"{start} {listing(column[~ids.isin(labels)])} is not among them, and it lacks "
        f"{listing(labels[~labels.isin(ids)])}. If an ID is mistyped, mend it. If these are "
        "different samples, drop those of one table, and the other's are then left out."
    )
