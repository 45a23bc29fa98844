"""Each point's distance to the centroid or the spatial median of its group (Anderson 2006)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from cpca.engine.design import Units
from cpca.engine.distances import GowerData
from cpca.engine.external import ExternalAnalysis
from cpca.engine.side import Side
from cpca.inference.side_data import SideData, repeated, shortened
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.gower import coordinates
from cpca.linalg.groups import group_means, is_nested, membership, numbered, of_groups
from cpca.linalg.tolerances import ALIASED


class Points(NamedTuple):
    values: Array | None  # whitened on the column side; None where Gower's matrix is enough
    weights: Array
    rows: Array  # for each point, a row of the data that it stands for
    errors: tuple[Units, ...]
    real: Array  # which columns are; negative eigenvalues give imaginary ones


def row_distances(analysis: ExternalAnalysis, groups: Array, median: bool) -> Array:
    """Of every row, whatever the Error() units. A row without weight has none."""
    points = points_of(analysis, groups, median, ())
    distances = np.full(len(groups), np.nan)
    codes = numbered(groups[points.rows])
    distances[points.rows] = centre_distances(analysis, points, codes, median)
    return distances


def centre_distances(
    analysis: ExternalAnalysis, points: Points, codes: Array, median: bool
) -> Array:
    """Weights are precisions, so a distance is multiplied by the root of its relative weight."""
    distances = np.sqrt(np.maximum(_squared_distances(analysis, points, codes, median), 0))
    return np.asarray(distances * np.sqrt(points.weights / points.weights.mean()))


def _squared_distances(
    analysis: ExternalAnalysis, points: Points, codes: Array, median: bool
) -> Array:
    """As in vegan, the real and the imaginary axes each have their own centre."""
    if points.values is None:
        gower = cast(GowerData, analysis.data)
        free = analysis.rows.rest(analysis.rows.fixed)
        means = dense(membership(codes)) / np.bincount(codes)
        with_centres = gower.between(free, analysis.rows.project(free, means))
        in_group = with_centres[np.arange(len(codes)), codes]
        centres = np.sum(means * with_centres, axis=0)
        return np.asarray(gower.diagonal(free) - 2 * in_group + centres[codes])
    squares = np.zeros(len(codes))
    for in_group in (codes == k for k in range(codes.max() + 1)):
        for sign, columns in ((1, points.real), (-1, ~points.real)):
            values = points.values[np.ix_(in_group, columns)]
            # Two points have no single median. As in vegan, they get their centroid.
            centre_of = spatial_median if median and len(values) > 2 else _centroid
            centre = centre_of(values, points.weights[in_group])
            squares[in_group] += sign * np.sum((values - centre) ** 2, axis=1)
    return squares


def spatial_median(values: Array, weights: Array) -> Array:
    """The point of least total distance, by Weiszfeld's iteration."""
    if values.shape[1] == 1 and np.ptp(weights) == 0:  # the midpoint, where there are many
        return np.asarray(np.median(values, axis=0))
    centre = _centroid(values, weights)
    size = np.linalg.norm(values - centre, axis=1).mean()
    for _ in range(10_000 if size else 0):
        distances = np.maximum(np.linalg.norm(values - centre, axis=1), 1e-14 * size)
        last = centre
        centre = _centroid(values, weights / distances)
        if np.linalg.norm(centre - last) < 1e-13 * size and not _is_held(
            values - centre, weights, size
        ):
            break
    return centre


def _is_held(offsets: Array, weights: Array, size: float) -> bool:
    """Whether the iteration rests on a point that is no median, which it leaves by tiny steps.

    A point is the median if it outweighs the others' pull (Vardi and Zhang 2000).
    """
    lengths = np.linalg.norm(offsets, axis=1)
    is_at = lengths < ALIASED * size
    pull = np.linalg.norm((weights[~is_at] / lengths[~is_at]) @ offsets[~is_at])
    return bool(is_at.any() and pull > weights[is_at].sum() * (1 + ALIASED))


def _centroid(values: Array, weights: Array) -> Array:
    return np.asarray(weights @ values / weights.sum())


def points_of(
    analysis: ExternalAnalysis, groups: Array, median: bool, errors: tuple[Units, ...]
) -> Points:
    """The individuals; or the means of these Error() units, where a group holds whole units."""
    side = analysis.rows
    cols = analysis.cols
    data = SideData(analysis, side, cols.rest(cols.fixed))
    weights, rows = data.individuals()
    free = side.rest(side.fixed)
    if not isinstance(analysis.data, GowerData):
        values = shortened(cols.metric.whiten(data.part(free).matrix().T).T)
        real = np.ones(values.shape[1], bool)
    elif median or errors:
        values, real = coordinates(analysis.data.whole(free))
    else:
        return Points(None, weights, rows, (), np.zeros(0, bool))
    stratum = next((k for k, u in enumerate(errors) if is_nested(u.codes, groups)), None)
    if stratum is None:
        values = repeated(values, rows)
    else:
        codes = numbered(errors[stratum].codes[rows])
        values = repeated(_less_later_terms(side, stratum, values), rows)
        values = group_means(values, codes, weights)
        weights = _precisions(data, stratum, codes)
        rows = of_groups(rows, codes)
        errors = tuple(u for u in errors[:stratum] if is_nested(errors[stratum].codes, u.codes))
    return Points(values, weights, rows, units_at(errors, rows), real)


def units_at(errors: tuple[Units, ...], rows: Array) -> tuple[Units, ...]:
    return tuple(replace(u.take(rows), codes=numbered(u.codes[rows]), count=0) for u in errors)


def _less_later_terms(side: Side, stratum: int, values: Array) -> Array:
    """Missing visits would mix the effects within units into their means, as extra spread."""
    later = [k for k in side.model if side.stratum_of[k] > stratum]
    given = [k for k in side.everything if k not in later]
    added = side.span(later, given).axes
    within = side.span(later, given + side.error_terms[: stratum + 1]).axes
    fit = within.T @ side.basis.read(side.metric.apply(values))
    return values - dense(side.basis.expand(added @ (np.linalg.pinv(within.T @ added) @ fit)))


def _precisions(data: SideData, stratum: int, codes: Array) -> Array:
    """Of each unit's mean, which is noisier if it has fewer rows."""
    error_strata = data.analysis.error_strata
    weights, rows = data.individuals()
    variances = error_strata.variances(
        ratio([data.part(s).ss for s in error_strata.spaces], error_strata.dfs, 0)
    )
    masses = np.bincount(codes, weights)
    members = membership(codes, weights).T
    variances_of_means = variances[-1] / masses
    for variance, units in zip(
        variances[stratum:], data.side.design.errors[stratum:], strict=False
    ):
        shares = members @ membership(units.codes[rows], units.values[rows])
        variances_of_means = (
            variances_of_means + variance * (shares * shares).sum(axis=1) / masses**2
        )
    return np.asarray(ratio(1, variances_of_means, 1))
