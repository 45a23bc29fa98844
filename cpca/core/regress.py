"""Regression of fitted components on a further design (Takane and Hunter, equations 35 to 37)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.core.side import Side
from cpca.errors import CPCAError, show
from cpca.formula.design import Design
from cpca.formula.designs.encoder import encode, ordinary_factors
from cpca.formula.designs.variables import Namespace, vocabulary
from cpca.formula.tables.axis import aligned_matrix
from cpca.formula.tables.containers import as_frame, is_foreign
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import split
from cpca.formula.text.terms import read_terms
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import ALIASED
from cpca.linalg.metrics import Metric


def regress(
    target: pd.DataFrame, design: Any, data: Any, names: Namespace, metric: Metric
) -> dict[str, Any]:
    """`names` holds the side's own table, which `data` replaces."""
    if isinstance(design, str):
        built = _design(design, data, names)
    elif data is not None:
        raise CPCAError("data= goes with a formula. A matrix is the design itself.")
    else:
        labels = [label_text(name) for name in getattr(design, "columns", ())] or None
        built = Design.of(aligned_matrix(design, names.axis, "The design"), "T", labels)
    side = Side(built, metric, "rows", metric.rank, strict=True)
    values, ones = target.to_numpy(), np.ones((len(target), 1))

    def squares(vectors: Array) -> Array:
        return np.sum(metric.whiten(vectors) ** 2, axis=0)

    fitted = side.project(side.span(side.everything), values)
    # As in statsmodels, R² is about the mean if the design spans a constant, however it is coded.
    total = values
    if squares(side.project(side.residual, ones)) <= ALIASED**2 * squares(ones):
        total = values - ratio(ones.T @ metric.apply(values), squares(ones), 0)
    # As for the model's own R², what the conditions explain counts in the total alone.
    before = side.project(side.rest(side.conditions), values) if side.conditions else total
    explained = ratio(squares(before) - squares(values - fitted), squares(total))
    explained[squares(total) <= 1e-24 * squares(values)] = np.nan  # a constant component
    params = side.coefficients(side.basis.read(metric.apply(values)))
    return {
        "params": pd.DataFrame(params, list(built.names), target.columns),
        "fittedvalues": pd.DataFrame(fitted, target.index, target.columns),
        "resid": target - fitted,
        "rsquared": pd.Series(explained, target.columns, name="rsquared"),
    }


def _design(text: str, data: Any, names: Namespace) -> Design:
    if len(split(text, "~|")) > 1:
        raise CPCAError("regress() takes only the right side of a formula, as in 'a + b'.")
    if data is not None:
        axis, frame = names.axis, as_frame(data, "data")
        frame = axis.align(axis.adopt(data) if is_foreign(data) else frame, "data")
        rows = replace(names.rows, axis=replace(axis, full=axis.labels, keep=None))
        names = Namespace(Table(frame), rows, names.scope)
    terms = read_terms(text, vocabulary(names.table, names.scope))
    for factor in ordinary_factors(terms):
        for name, gaps in names.missing(factor).items():
            for row in np.flatnonzero(gaps)[:1]:
                raise CPCAError(
                    f"{name!r} is missing at {show(names.axis.labels[row])}, and regress() cannot "
                    "drop what the components were fitted to. Fill it in, or fit without that row."
                )
    built = encode(terms, names).design
    if built.constraints is not None:
        raise CPCAError("regress() takes ordinary terms, not equal() or null().")
    return built
