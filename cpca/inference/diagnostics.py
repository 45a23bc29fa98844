"""Influence of each row, and variance inflation of each predictor."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpca.core.partition import Partition
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, check_in_memory, ratio
from cpca.linalg.basis import solve_upper


def influence(partition: Partition, cols: Any) -> dict[str, Array]:
    """For one individual of each row, with the weights, scales and metrics held fixed."""
    check_in_memory(partition.prepared.values, "influence()")
    partition.problem.row_weights()  # refuses rows that are not independent
    rows, space = partition.rows, partition.cols.select(cols)
    counts = 1 if partition.problem.counts is None else partition.problem.counts
    weights = rows.metric.apply(np.ones((rows.metric.size, 1)))[:, 0] / counts

    def deletion(terms: list[int]) -> tuple[Array, Array, Array]:
        """Leverage, squared residual, and the fall in residual SS when the row is left out."""
        leverage = weights * np.sum((rows.vectors @ rows.span(terms).axes) ** 2, axis=1)
        squares = weights * partition.cell(rows.rest(terms), space).squared_lengths("rows")
        return leverage, squares, ratio(squares, np.where(leverage > 1 - 1e-10, 0, 1 - leverage), 0)

    leverage, squares, fall = deletion(rows.everything)
    variance = ratio(partition.cell(rows.residual, space).ss, rows.outer_df)
    free = np.where(leverage > 1 - 1e-10, 0, 1 - leverage)
    return {
        "leverage": leverage,
        "resid_ss": squares,
        "cooks_d": ratio(fall * leverage, free * rows.basis.rank * variance),
        "model_ss_change": fall - deletion(rows.centre + rows.conditions)[2],
    }


def variance_inflation(partition: Partition) -> tuple[list[str], Array]:
    """NaN marks an aliased column."""
    rows = partition.rows
    if rows.design.constraints is not None:
        raise CPCAError("vif() needs ordinary terms in the row design, not equal() or null().")
    start, kept = int(rows.design.intercept), rows.basis.kept
    triangle = rows.basis.centred[:, kept][start:, start:]
    inverse = solve_upper(triangle, np.eye(len(triangle)))
    factors = np.full(len(kept) - start, np.nan)
    factors[kept[start:]] = np.sum(inverse**2, axis=1) * np.sum(triangle**2, axis=0)
    return list(rows.design.names[start:]), factors
