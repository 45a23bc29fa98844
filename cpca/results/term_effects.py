"""The effect of some terms in the whole model, X_f B_f, as ASCA+ defines it.

B is in sum-to-zero coding (Thiel, Féraud and Govaerts 2017). Each number is measured from its mean,
so that its origin does not matter.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpca.linalg.arrays import Array, check_columns, dense
from cpca.linalg.basis import least_norm, null_space
from cpca.linalg.tolerances import ALIASED, ORTHOGONAL
from cpca.results.labels import Labeller


def effect_map(labels: Labeller, terms: Sequence[int]) -> Array:
    """What turns the coordinates of a fit into those of X_f B_f.

    Where the design leaves B open, each term in turn from the last takes as little as it can.
    """
    rows = labels.analysis.rows
    columns = _sum_coded(labels)
    floors = ALIASED * np.linalg.norm(columns, axis=0)
    coefficients = least_norm(columns, floors, np.eye(len(columns)))
    free = null_space(columns, floors)
    free /= np.linalg.norm(free * floors[:, None], axis=0).clip(ALIASED**2) / ALIASED
    for k in reversed(rows.everything if free.size else []):
        own = rows.columns_of([k])
        left, values, right = np.linalg.svd(columns[:, own] @ free[own])
        rank = int(np.sum(values > ORTHOGONAL))
        along = left[:, :rank].T @ columns[:, own] @ coefficients[own]
        coefficients -= free @ (right[:rank].T / values[:rank]) @ along
        free = free @ right[rank:].T
    own = rows.columns_of(terms)
    return np.asarray(columns[:, own] @ coefficients[own])


def _sum_coded(labels: Labeller) -> Array:
    rows = labels.analysis.rows
    rank = rows.rank_of(rows.everything)
    check_columns(rank)
    values = dict(labels.study.row_values)
    plain = rows.located(rows.everything, sum_coded=True)[0][:rank]
    numbers = [
        f for f, value in values.items() if isinstance(value, np.ndarray) and value.ndim == 2
    ]
    if not numbers or not rows.design.intercept:
        return plain
    for factor in numbers:
        values[factor] = values[factor] - np.average(values[factor], 0, rows.metric.masses)
    matrix = dense(labels.study.encoders[0].sum_coded(values, rows.metric.size))
    columns = rows.basis.read(rows.metric.apply(matrix))[:rank]
    # Without its main effects an interaction depends on the origin, which must then stay.
    lengths = np.linalg.norm(rows.metric.whiten(matrix), axis=0)
    return columns if np.allclose(np.linalg.norm(columns, axis=0), lengths, 1e-9, 0) else plain
