"""Regression of fitted components on a further design (Takane and Hunter, equations 35 to 37)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.core.fit import aligned_matrix
from cpca.core.side import Side
from cpca.errors import CPCAError
from cpca.formula.axis import Axis
from cpca.formula.design import Design
from cpca.formula.encoder import Encoder
from cpca.formula.scope import Scope
from cpca.formula.syntax import read_terms
from cpca.formula.tables import Table, as_frame, label_text
from cpca.formula.variables import Namespace
from cpca.linalg.arrays import ratio
from cpca.linalg.metrics import Metric


def regress(
    target: pd.DataFrame,
    design: Any,
    data: Any,
    scope: Scope,
    own: Table,
    axis: Axis,
    metric: Metric,
) -> dict[str, Any]:
    if isinstance(design, str):
        table = own
        if data is not None:
            frame = as_frame(data, "data")
            table, axis = Table(axis.align(frame, "data")), Axis(axis.labels, axis.side)
        built = Encoder(read_terms(design), False).design(Namespace(table, axis, scope))
        if built.constraints is not None:
            raise CPCAError("regress() takes ordinary terms, not equal() or null().")
    else:
        names = [label_text(name) for name in getattr(design, "columns", ())] or None
        built = Design.of(aligned_matrix(design, axis, "The design"), "T", names)
    side = Side(built, metric, "rows", metric.rank, strict=True)
    values = target.to_numpy()
    fitted = side.project(side.span(side.everything), values)
    total = side.project(side.rest([0] * built.intercept), values)
    squares = [np.sum(metric.whiten(x) ** 2, axis=0) for x in (values - fitted, total)]
    params = side.coefficients(side.basis.read(metric.apply(values)))
    return {
        "params": pd.DataFrame(params, list(built.names), target.columns),
        "fittedvalues": pd.DataFrame(fitted, target.index, target.columns),
        "resid": target - fitted,
        "rsquared": pd.Series(1 - ratio(*squares), target.columns, name="rsquared"),
    }
