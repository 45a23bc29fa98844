"""From coordinates in a side's basis back to weights on its design's own columns.

This is the step by R'⁻ in T&S's equation 13. The weights of aliased columns have least norm.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cpca.engine.design import Units
from cpca.engine.side import Side
from cpca.errors import warn
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.basis import Basis, complement, least_norm, null_space
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import NEGLIGIBLE, ROUNDING


class NewArrays(Protocol):
    """New rows. Each array is asked for only if the part needs it."""

    def design(self) -> Array: ...

    def units(self) -> list[Units]: ...

    def responses(self) -> Array: ...


def parameter_columns(side: Side) -> list[int]:
    """The design's columns, less a centring intercept that the others already span."""
    if side.design.implied and side.design.intercept and not side.basis.kept.all():
        if side.span(side.centre, side.conditions + side.model).width == 0:
            return side.columns_of(side.conditions + side.model)
    return side.columns_of(side.everything)


def coefficients_for(side: Side, coordinates: Array) -> Array:
    """The least-norm weights on `parameter_columns` that give these coordinates."""
    columns = parameter_columns(side)
    design = side.basis.coordinates[:, columns]
    if side.design.constraints is not None:
        free = complement(side.null_axes)
        design = free.T @ design
        coordinates = free.T @ coordinates
    return least_norm(design, side.basis.floors[columns], coordinates)


def weights_for(side: Side, coordinates: Array, above: Sequence[int] = ()) -> Array:
    """The least-norm weights on the model's columns, with the conditions partialled out.

    So are the Error() terms `above`, where the vectors' being free of those took them out of G.
    """
    design, floors = side.located(side.model)
    start = side.rank_of(side.fixed)
    if above and needs_units(side, coordinates):
        design = design - side.span([*side.fixed, *above]).inner(design)
    return least_norm(design[start:], floors, coordinates[start:])


def needs_units(side: Side, coordinates: Array) -> bool:
    """Whether these vectors reach beyond G, to the units of the Error() terms."""
    beyond = coordinates[side.rank_of(side.everything) :] if side.error_terms else coordinates[:0]
    return bool(np.abs(beyond).max(initial=0) > NEGLIGIBLE * np.abs(coordinates).max(initial=0))


def estimable_coefficients(side: Side) -> Array:
    """Which of `parameter_columns` have a coefficient that aliasing leaves determined."""
    columns = parameter_columns(side)
    free = null_space(side.basis.coordinates[:, columns], side.basis.floors[columns])
    return np.asarray(~free.any(axis=1))


def widest_columns(side: Side) -> tuple[list[int], Array]:
    """The model's columns, less the terms that lie within another, as A @ S does within A.

    Also the matrix that turns weights on all the model's columns into weights on those.
    """
    fixed = side.fixed
    width = {k: (side.span([k], fixed).width, len(side.terms[k].columns), k) for k in side.model}

    def lies_within(small: int, large: int) -> bool:
        is_design = not side.terms[large].categorical and bool(side.terms[small].factors)
        return (
            is_design
            and width[small] < width[large]
            and not side.span([small], [*fixed, large]).width
        )

    kept = [k for k in side.model if not any(lies_within(k, other) for other in side.model)]
    columns = side.columns_of(kept)
    every = side.columns_of(side.model)
    if columns == every:
        return columns, np.eye(len(columns))
    design = side.basis.coordinates[side.rank_of(fixed) :]
    return columns, least_norm(design[:, columns], side.basis.floors[columns], design[:, every])


def normalised_columns(side: Side) -> Array:
    """The model's columns at unit length: about their mean, where this side removes it."""
    design, floors = side.located([k for k in side.model if not side.terms[k].constraint])
    design[: side.removed_rank] = 0
    lengths = np.linalg.norm(design, axis=0)
    return design * ratio(1, np.where(lengths > floors, lengths, 0))


def partialled_columns(side: Side, terms: Sequence[int], removed: Subspace) -> Array:
    """The terms' columns less a subspace, at unit length. NaN for one that has nothing left."""
    design, floors = side.located(terms)
    design = design - removed.inner(design)
    lengths = np.linalg.norm(design, axis=0)
    return np.asarray(design * ratio(1, np.where(lengths > floors, lengths, 0)))


def new_basis(side: Side, design: Array) -> Array:
    """F for new rows, with a warning where the training rows could not determine it."""
    basis = side.basis_for(design.shape[1])
    vectors = basis.rows_for(design)
    if not basis.kept.all() and not estimable_rows(basis, design, vectors).all():
        warn(
            "The design has aliased columns, and some new rows break the relation among them. "
            "Their results are not determined by the data."
        )
    return vectors


def new_vectors(side: Side, new: NewArrays, coordinates: Array) -> Array:
    """F c for new rows, whose Error() units are read only if c needs them."""
    design = new.design()
    if needs_units(side, coordinates):
        design = dense(side.with_units(design, new.units()))
    vectors = new_basis(side, design)
    return vectors @ coordinates[: vectors.shape[1]]


def estimable_rows(basis: Basis, design: Array, vectors: Array) -> Array:
    shifted = design - basis.shift
    typical = np.linalg.norm(basis.centred, axis=0) * np.linalg.norm(vectors, axis=1)[:, None]
    slack = 1e-6 * (np.abs(shifted) + typical) + ROUNDING * np.abs(basis.shift)
    return np.all(np.abs(shifted - vectors @ basis.centred) <= slack, axis=1)
