"""Which row of some labelled distances belongs to each row of the design."""

from __future__ import annotations

from collections.abc import Collection
from typing import cast

import numpy as np
import pandas as pd

from cpca.errors import listing, warn
from cpca.formula.intake.id_columns import are_ids, id_column
from cpca.formula.tables.labels import is_default, keys
from cpca.methods.distance.ready_made import Ready


def places_in(ready: Ready, data: pd.DataFrame | None, predictors: Collection[str]) -> pd.Series:
    """Places among the distances, by the design's labels. What is unmatched keeps its own label."""
    labels = cast(pd.Index, ready.labels)
    places = np.arange(len(labels), dtype=float)
    if data is None:
        return pd.Series(places, labels)
    ids = id_column(labels, ready.name, data, predictors, ready.is_only_counted)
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
    if is_used.all() and (ids is not None or are_ids(data.index)):
        # The design has further rows, which go as they do beside any labelled responses.
        return pd.Series(places, labels)
    known = dict(zip(wanted, data.index, strict=True))
    return pd.Series(
        places, [known.get(k, label) for k, label in zip(row_keys, labels, strict=True)]
    )
