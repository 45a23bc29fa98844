"""Weights and metrics as the user gives them, lined up with their side and checked."""

from __future__ import annotations

import copy
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import NameOrVector
from cpca.errors import CPCAError, explained, show
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_array
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import floats
from cpca.formula.tables.table import Table, unknown_name
from cpca.linalg.arrays import Array
from cpca.linalg.metrics import Autoregressive, Diagonal, Full, Metric


@dataclass(frozen=True)
class Serial:
    rho: float | None
    groups: Any = None

    def metric(self, table: Table, axis: Axis) -> Metric:
        if self.rho is None and axis.side != "rows":
            raise CPCAError("rho is estimated only for a row_metric. Give it, as in serial(0.5).")
        steps = np.append(0, axis.steps)
        if self.groups is not None:
            codes = pd.factorize(pd.Series(entries(self.groups, "groups", table, axis)))[0]
            starts = np.append(True, codes[1:] != codes[:-1])
            if codes.min() < 0 or starts.sum() != codes.max() + 1:
                raise CPCAError(
                    "serial() needs each group's rows together, in time order, and no missing "
                    "group. Sort the table by group and time."
                )
            steps[starts] = 0
        return Autoregressive(steps, self.rho)


@dataclass(frozen=True)
class RowWeights:
    """The arguments that weigh the rows, as the user gave them."""

    weights: Any = None
    freq_weights: Any = None
    row_metric: Any = None

    def __post_init__(self) -> None:
        if self.weights is not None and self.row_metric is not None:
            raise CPCAError("weights= is a diagonal row_metric. Give one of them, not both.")

    @property
    def column_names(self) -> set[str]:
        """The columns of the data that these arguments name."""
        given = (*vars(self).values(), getattr(self.row_metric, "groups", None))
        return {name for name in given if isinstance(name, str)}

    def vectors(self, table: Table, axis: Axis) -> dict[str, Array]:
        """By argument, those that have one number a row, with NaN where it is missing."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if "row_metric" in given and not is_vector(self.row_metric):
            del given["row_metric"]
        return {name: weight_vector(value, name, table, axis) for name, value in given.items()}

    def counts(self, table: Table, axis: Axis) -> Array | None:
        """How many individuals each of the remaining rows stands for."""
        if self.freq_weights is None:
            return None
        counts = weight_vector(self.freq_weights, "freq_weights", table, axis)
        for at in np.flatnonzero(counts != np.round(counts))[:1]:
            raise CPCAError(
                f"freq_weights is {counts[at]:g} at {show(axis.labels[at])}, but it counts "
                "repeated rows and must be whole. Round it. Other weights are the weights= of "
                "cpca()."
            )
        return counts

    def metric(self, table: Table, axis: Axis) -> Metric:
        """K, for one individual of each of the remaining rows."""
        if self.weights is not None:
            return diagonal(weight_vector(self.weights, "weights", table, axis), "weights", axis)
        metric = metric_of(self.row_metric, "row_metric", table, axis)
        if self.freq_weights is not None and not isinstance(metric, Diagonal):
            raise CPCAError(
                "freq_weights cannot be combined with a row_metric that is not diagonal."
            )
        return metric


def serial(rho: float | None = None, groups: NameOrVector | None = None) -> Serial:
    """A metric for serially correlated rows: the inverse of an AR(1) correlation matrix.

    Pass it as `row_metric`. It is never formed as an N × N matrix. The rows are taken as equally
    spaced in time, and a dropped row leaves its gap.

    Args:
        rho: The correlation between the errors of neighbouring rows. By default it is estimated
            from the residuals, by restricted maximum likelihood, as one value for all responses.
        groups: A column name or a vector that marks independent series.

    Returns:
        The metric, to pass as `row_metric`. After the fit, `res.rho` is the correlation.

    Examples:
        >>> from cpca import cpca, datasets, serial
        >>> res = cpca("pho + nit ~ dfs", datasets.load("doubs"), row_metric=serial()).fit()
    """
    if rho is not None and not (isinstance(rho, numbers.Real) and -1 < float(rho) < 1):
        raise CPCAError(f"rho of serial() must lie strictly between -1 and 1, not {show(rho)}.")
    return Serial(None if rho is None else float(rho), copy.copy(groups))


def entries(value: Any, argument: str, table: Table, axis: Axis) -> Any:
    """A column name or a vector, as one entry for each remaining label."""
    if isinstance(value, str):
        if value not in table:
            raise CPCAError(f"{argument}: {unknown_name(value, table.names)}")
        column = table.get(value)
        return column if axis.keep is None else column.iloc[axis.keep]
    with explained(f"Cannot read {argument}"):
        if np.ndim(value) != 1:
            raise CPCAError(f"{argument} must be a column name, or a vector with one entry a row.")
    return axis.entries(value, argument)


def weight_vector(value: Any, argument: str, table: Table, axis: Axis) -> Array:
    """Non-negative numbers, with NaN where one is missing."""
    given = entries(value, argument, table, axis)
    with explained(f"{argument} must hold numbers"):
        vector = np.array(floats(pd.Series(given)))
    bad = np.flatnonzero(np.isinf(vector) | (vector < 0))
    if len(bad):
        raise CPCAError(
            f"{argument} is {vector[bad[0]]:g} at {show(axis.labels[bad[0]])}. "
            "It must be finite and not negative."
        )
    return vector


def is_vector(value: Any) -> bool:
    with explained("Cannot read the metric"):
        return isinstance(value, str) or (not isinstance(value, Serial) and np.ndim(value) == 1)


def metric_of(value: Any, argument: str, table: Table, axis: Axis) -> Metric:
    if value is None:
        return Diagonal(len(axis))
    if isinstance(value, Serial):
        return value.metric(table, axis)
    if is_vector(value):
        return diagonal(weight_vector(value, argument, table, axis), argument, axis)
    matrix = _square(value, argument, axis)
    if np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)) and np.diag(matrix).min() >= 0:
        return diagonal(np.diag(matrix).copy(), argument, axis)
    return Full.of(matrix, argument)


def diagonal(vector: Array, argument: str, axis: Axis) -> Diagonal:
    if np.isnan(vector).any():
        raise CPCAError(
            f"{argument} is missing at {show(axis.labels[np.argmax(np.isnan(vector))])}."
        )
    if not vector.any():
        raise CPCAError(f"{argument} is zero everywhere. At least one entry must be positive.")
    return Diagonal(len(vector), vector)


def _square(value: Any, argument: str, axis: Axis) -> Array:
    size = len(axis.full)
    if np.shape(value) != (size, size):
        raise CPCAError(
            f"{argument} has the shape {np.shape(value)}, but there are {size:,} {axis.side}. "
            f"Pass a vector of {size:,}, or a {size:,} x {size:,} matrix."
        )
    with explained(f"{argument} must hold numbers"):
        if not is_labelled(value):
            value = as_array(value)
        matrix = np.array(axis.align(axis.align(value, argument).T, argument).T, dtype=float)
    if not np.isfinite(matrix).all():
        row, column = (show(axis.labels[k]) for k in np.argwhere(~np.isfinite(matrix))[0])
        raise CPCAError(f"{argument} is not finite at ({row}, {column}). Mend that cell.")
    return matrix
