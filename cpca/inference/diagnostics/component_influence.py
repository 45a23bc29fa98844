"""What leaving one row out does to the components (T&S, section 5), found without refitting.

A part is what a reduced model leaves of the data, less what a fuller model leaves. Leaving a row
out lowers the cross-product of a model's residuals by e e'/(1 - h), for that row's residual e and
leverage h. So the part's cross-product becomes S - a a' + b b', and its components are exact, with
the weights, scales and metrics held fixed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import project
from cpca.engine.term_spaces import adjusted_for
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, ratio, row_blocks, upper_triangle
from cpca.linalg.basis import complement
from cpca.linalg.progress import progress
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT, ROUNDING

_MOST_WORK = 1e11  # rows times the cube of the part's rank: a minute or two


class Influence(NamedTuple):
    """Rows by components, with a last column for all the components together."""

    ss_change: Array
    angle: Array  # in degrees


def component_influence(gsvd: GSVD) -> Influence:
    check_offered(Offer.COMPONENT_INFLUENCE, gsvd.part.traits, "influence()")
    reduced, full = _left_by_models(gsvd)
    size = gsvd.analysis.rows.metric.size
    count = len(gsvd.d)
    if not count:
        raise CPCAError("This part has no components for a row to influence.")
    if size * float(gsvd.part.most_components) ** 3 > _MOST_WORK:
        raise CPCAError(
            f"influence() would decompose a matrix of order {gsvd.part.most_components:,} for "
            f"each of {size:,} rows. Use bootstrap(), or the influence() of the results."
        )
    every = internal_analysis(gsvd.part, None)
    axes = gsvd.analysis.cols.metric.whiten(every.v)
    a, b = _coordinates(axes, *(_deleted_residuals(gsvd, space) for space in (reduced, full)))
    squares = np.diag(np.append(every.d**2, [0, 0]))
    results = []
    with progress(size, "rows") as advance:
        for rows in row_blocks(size, squares.size):
            changed = squares - _outer(a[rows]) + _outer(b[rows])
            values, vectors = np.linalg.eigh(changed)
            results.append(_changes(values[:, ::-1][:, :count] - gsvd.d**2, vectors[:, :, ::-1]))
            advance(len(changed))
    return Influence(*map(np.vstack, zip(*results, strict=True)))


def _left_by_models(gsvd: GSVD) -> tuple[Subspace, Subspace | None]:
    """What the reduced model leaves; and what the fuller one does, unless that is nothing."""
    rows = gsvd.analysis.rows
    choice, *others = gsvd.part.choices
    space = gsvd.part.cells[0].rows
    given, sum_coded = adjusted_for(rows, choice.rows, choice.typ)
    left = complement(rows.span(given, (), sum_coded).axes)
    difference = (
        Subspace.of(left, True) if space.outer else rows.span(choice.rows.terms, given, sum_coded)
    )
    if others or space.oblique or not difference.equals(space):
        raise CPCAError(
            "influence() needs a part that is the difference of two models, such as one term, "
            "neighbouring terms listed in components(rows=[...]), or the Residual."
        )
    rest = None if space.outer else Subspace.of(left @ complement(left.T @ space.axes), True)
    return Subspace.of(left, True), rest


def _deleted_residuals(gsvd: GSVD, left: Subspace | None) -> Array | None:
    """e / √(1 - h) for one individual of each row, whitened on both sides."""
    if left is None:
        return None
    analysis = gsvd.analysis
    rows = gsvd.analysis.rows
    weights = rows.metric.diagonal / analysis.problem.repeats
    free = 1 - weights * np.sum((rows.vectors @ complement(left.axes)) ** 2, axis=1)
    residuals = project(analysis, left, gsvd.part.cells[0].cols).matrix()
    factors = np.sqrt(ratio(weights, np.where(free > EXACT_FIT, free, 0), 0))
    return np.asarray(analysis.cols.metric.whiten(residuals.T).T * factors[:, None])


def _coordinates(axes: Array, a: Array | None, b: Array | None) -> tuple[Array, Array]:
    """On the components' axes, and on two more for what those leave of each row's a and b."""
    assert a is not None
    b = np.zeros_like(a) if b is None else b
    beyond = np.stack([x - (x @ axes) @ axes.T for x in (a, b)], axis=2)
    beyond = np.pad(beyond, ((0, 0), (0, max(2 - beyond.shape[1], 0)), (0, 0)))
    triangle = upper_triangle(beyond)
    return np.hstack([a @ axes, triangle[:, :, 0]]), np.hstack([b @ axes, triangle[:, :, 1]])


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[:, :, None] * vectors[:, None])


def _changes(ss_change: Array, vectors: Array) -> tuple[Array, Array]:
    """The angles come from their sines, which keep the digits of a small one."""
    count = ss_change.shape[1]
    moved = vectors[:, :, :count]
    each = np.linalg.norm(moved * (1 - np.eye(*moved.shape[1:])), axis=1)
    sines = np.column_stack([each, np.linalg.norm(moved[:, count:], 2, axis=(1, 2))])
    angles = np.degrees(np.arcsin(np.minimum(np.where(sines > ROUNDING, sines, 0), 1)))
    return np.column_stack([ss_change, ss_change.sum(axis=1)]), angles
