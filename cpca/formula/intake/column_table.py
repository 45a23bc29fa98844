"""The table of variables that describe the responses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from cpca.formula.intake.study import BlockLabels
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.labels import is_default, label_text
from cpca.formula.tables.numeric import holds_numbers
from cpca.formula.tables.table import Table
from cpca.linalg.arrays import check_in_memory


def column_table(given: Any, responses: BlockLabels) -> Table:
    """The variables of the responses, in their order; by default, the levels of their labels."""
    cols = responses.cols
    frame = (
        pd.DataFrame(index=cols.full)
        if given is None
        else _in_order(given, replace(cols, keep=None))
    )
    if responses.items is not None:
        own = responses.items.table.drop(columns=frame.columns, errors="ignore")
        frame = pd.concat([own, frame], axis=1)
    return Table(frame)


def _in_order(frame: Any, cols: Axis) -> pd.DataFrame:
    check_in_memory(frame, "A Dask table as columns=")
    if is_default(frame.index) and len(frame) == len(cols):
        # A table read from a file lists the responses in a column, perhaps in another order.
        wanted = pd.Index([label_text(label) for label in cols.full])
        for _, column in frame.items():
            if not holds_numbers(column) and set(column.map(str)) == set(wanted):
                return frame.iloc[pd.Index(column.map(str)).get_indexer(wanted)].set_axis(cols.full)
    return cols.align(frame, "the columns table")
