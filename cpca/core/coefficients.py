"""M, B and C of Z = G M H' + B H' + G C + E, and the fitted values.

A side without a design has the identity for one, and its coefficients are the responses' own. A
side with a constraint has its ordinary columns, and then one coefficient for each of its labels.
"""

from __future__ import annotations

import numpy as np

from cpca.core.decomposition import new_basis
from cpca.core.partition import Partition
from cpca.core.side import Side
from cpca.linalg.arrays import Array, check_in_memory, dense
from cpca.linalg.subspace import Subspace


def fitted_space(side: Side) -> Subspace:
    return side.rest([]) if side.design.bare else side.span(side.everything)


def left_space(side: Side) -> Subspace:
    return side.span([]) if side.design.bare else side.residual


def has_own_labels(side: Side) -> bool:
    return side.design.bare or side.design.constraints is not None


def params(partition: Partition) -> Array:
    return _on_design(partition.cols, _by_rows(partition).T).T


def row_effects(partition: Partition) -> Array:
    """B."""
    rows, cols = partition.rows, partition.cols
    piece = partition.cell(left_space(rows), fitted_space(cols))
    check_in_memory(partition.prepared.values, "B, which has a line for each row,")
    if has_own_labels(cols):
        return _on_design(cols, piece.matrix().T).T
    return cols.coefficients(piece.times(cols.metric.apply(cols.vectors)).T).T


def column_effects(partition: Partition) -> Array:
    """C."""
    return partition.cols.project(left_space(partition.cols), _by_rows(partition).T).T


def fitted(partition: Partition) -> Array:
    piece = partition.cell(fitted_space(partition.rows), fitted_space(partition.cols))
    return in_data_units(partition, piece.matrix())


def residuals(partition: Partition) -> Array:
    """Summed from the other parts, because Z less the fit would lose digits to a large mean."""
    rows, cols = partition.rows, partition.cols
    matrix = partition.cell(left_space(rows), cols.rest([])).matrix()
    matrix += partition.cell(fitted_space(rows), left_space(cols)).matrix()
    return in_data_units(partition, matrix)


def predicted(partition: Partition, design: Array) -> Array:
    cols = partition.cols
    coordinates = cols.project(fitted_space(cols), partition.inner(False).T).T
    return in_data_units(partition, new_basis(partition.rows, design) @ coordinates)


def in_data_units(partition: Partition, matrix: Array) -> Array:
    factors = partition.prepared.factors
    return matrix if factors is None else matrix / factors


def _by_rows(partition: Partition) -> Array:
    """The regression of each response on the row design."""
    if not has_own_labels(partition.rows):
        return partition.rows.coefficients(partition.inner(False))
    check_in_memory(partition.prepared.values, "A coefficient for each row")
    return _on_design(partition.rows, partition.toarray(False))


def _on_design(side: Side, vectors: Array) -> Array:
    if side.design.bare:
        return vectors
    weights = side.coefficients(side.basis.read(side.metric.apply(vectors)))
    if side.design.constraints is None:
        return weights
    ordinary = dense(side.design.matrix[:, side.parameter_columns] @ weights)
    return np.vstack([weights, side.project(fitted_space(side), vectors) - ordinary])
