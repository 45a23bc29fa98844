"""Which row of some labelled distances belongs to each row of the design.

The design may know its rows by its index, or by a column of IDs. Numbers can fit both ways, and
then a wrong choice would be silent. So whatever is in doubt is an error or a warning.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import cast

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing, show, warn
from cpca.formula.responses.suspects import looks_like_id
from cpca.formula.tables.labels import is_default, keys
from cpca.formula.tables.numeric import holds_numbers
from cpca.methods.distance.ready_made import Ready


def places_in(ready: Ready, data: pd.DataFrame | None, predictors: Collection[str]) -> pd.Series:
    """Places among the distances, by the design's labels. What is unmatched keeps its own label."""
    labels = cast(pd.Index, ready.labels)
    places = np.arange(len(labels), dtype=float)
    if data is None:
        return pd.Series(places, labels)
    ids = _id_column(ready, data, predictors)
    if ids is None:
        ready.warn_if_only_counted(data.index, "by label")
    # A file and scikit-bio know labels only as text, where the design may have numbers.
    row_keys = keys(labels)
    wanted = keys(data.index if ids is None else ids)
    is_used = row_keys.isin(wanted)
    # Default labels are no IDs: they may be those of a table that was cut and numbered afresh.
    may_be_cut = ids is not None or not is_default(data.index)
    if is_used.sum() == len(data) and (may_be_cut or is_used.all()):
        if not is_used.all():
            warn(
                f"The design has no row for {listing(labels[~is_used])} of {ready.name}, so "
                "their distances are left out."
            )
        return pd.Series(places[row_keys.get_indexer(wanted)], data.index)
    known = dict(zip(wanted, data.index, strict=True))
    return pd.Series(
        places, [known.get(k, label) for k, label in zip(row_keys, labels, strict=True)]
    )


def _id_column(ready: Ready, data: pd.DataFrame, predictors: Collection[str]) -> pd.Index | None:
    """The column to match by, or None for the index."""
    labels = keys(cast(pd.Index, ready.labels))
    index = keys(data.index)
    index_fits = index.is_unique and index.isin(labels).all()
    if index_fits and (data.index.dtype.kind not in "iu" or data.index.name is not None):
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
        elif (
            is_named
            and not index_fits
            and column_keys.unique().isin(labels).sum() > len(column_keys) / 2
        ):
            is_wrong = column_keys.duplicated() | ~column_keys.isin(labels)
            raise CPCAError(
                f"{show(name)} seems to hold the labels of {ready.name}, but "
                f"{listing(column[is_wrong])} is repeated or is not among them. Mend that ID."
            )
    orders = {tuple(keys(ids)) for ids in sure.values()}
    is_counting = isinstance(data.index, pd.RangeIndex) and not ready.is_only_counted
    if len(orders | ({tuple(index)} if index_fits and not is_counting else set())) > 1:
        also = " and the index" if index_fits else ""
        raise CPCAError(
            f"The labels of {ready.name} fit {listing(sure)}{also} "
            f"of the design, in different orders. Say which is meant, as in "
            f"data.set_index({show(next(iter(sure)))}), or drop the other."
        )
    if sure:
        return next(iter(sure.values()))
    if possible and (is_counting or not index_fits):
        advice = (
            f"The labels of {ready.name} fit the column {show(possible[0])}. If that holds the "
            f"rows' IDs, pass data.set_index({show(possible[0])})."
        )
        if not index_fits:
            raise CPCAError(advice)
        warn(f"{advice} They were matched to the row numbers.")
    return None
