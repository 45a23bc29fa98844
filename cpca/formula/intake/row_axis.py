"""The labels of the rows, where no table gives them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cpca.errors import CPCAError
from cpca.formula.designs.variables import names_in
from cpca.formula.expressions.scope import Scope
from cpca.formula.expressions.values import height
from cpca.formula.responses.blocks import has_row_labels
from cpca.formula.tables.axis import Axis
from cpca.formula.text.terms import Terms


def row_axis(blocks: list[Any], row_terms: Terms, scope: Scope) -> Axis:
    """The first labels that any block of responses or any predictor has."""
    rows, width = blocks[0].shape
    plain = {height(scope.lookup(f.text)) for f in row_terms.factors if f.kind == "lookup"}
    if width in plain and rows not in plain:
        raise CPCAError(
            f"The responses have {rows:,} rows, but the design has {width:,}, one for each of "
            "their columns. If they are transposed, pass their .T."
        )
    inputs = [*blocks, *(scope.lookup(name) for name in names_in(row_terms))]
    labelled = [x for x in inputs if has_row_labels(x) and len(x) == rows]
    return Axis(labelled[0].index if labelled else pd.RangeIndex(rows), "rows")
