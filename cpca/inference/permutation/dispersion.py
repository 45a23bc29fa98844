"""Whether groups differ in spread (Anderson 2006): an ANOVA of the distances to their centres.

Two things make that F too large in small groups, above all with many responses. A row helps to
place its own centre, which shortens its distance by √((n - 1)/n). And the distances of one group
correlate, by about 1/(n - 1)². The p-value comes from distances that are corrected for both.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from cpca.engine.anova import anova
from cpca.engine.design import Units
from cpca.engine.distances import GowerData
from cpca.engine.external import ExternalAnalysis
from cpca.engine.side import Side
from cpca.errors import CPCAError
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart
from cpca.inference.permutation.one_term import on_one_term, test_of_one_term
from cpca.inference.permutation.outcome import Doubts, NoTest, Outcome
from cpca.inference.side_data import SideData, repeated, shortened
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.gower import coordinates
from cpca.linalg.groups import group_means, is_nested, membership, numbered, of_groups
from cpca.linalg.tolerances import ALIASED

# These decide only whether to warn. Calibration: the designs "skew" and "independent groups".
_SKEWED = 1.15
_MUCH_SKEWED = 1.5


class _Points(NamedTuple):
    values: Array | None  # whitened on the column side; None where Gower's matrix is enough
    weights: Array
    rows: Array  # for each point, a row of the data that it stands for
    errors: tuple[Units, ...]
    real: Array  # which columns are; negative eigenvalues give imaginary ones


def dispersion_test(
    analysis: ExternalAnalysis, groups: Array, median: bool, design: PermutationDesign
) -> tuple[TestedPart, dict[int, float], bool]:
    """The test; by code each group's mean distance; and whether skew may explain a small p."""
    points = _points(analysis, groups, median)
    present, codes = np.unique(groups[points.rows], return_inverse=True)
    sizes = np.bincount(codes)
    if len(sizes) < 2 or sizes.min() < 3:
        things = "rows" if not analysis.rows.error_terms else "rows or Error() units"
        raise CPCAError(
            f"dispersion_test() needs two or more groups of at least 3 {things}, but the "
            f"{len(sizes)} groups have as few as {sizes.min()}. Merge or drop the small ones."
        )
    distances = np.sqrt(np.maximum(_squared_distances(analysis, points, codes, median), 0))
    distances *= np.sqrt(points.weights / points.weights.mean())  # weights are precisions
    means = dict(zip(present, np.bincount(codes, distances) / sizes, strict=True))
    if np.ptp(distances) <= ALIASED * distances.max():
        no_test = Outcome(NoTest("every row is equally far from its centre"))
        return TestedPart(len(sizes) - 1, 0.0, [no_test]), means, False
    line = next(line for row, _, line in anova(_one_way(distances, codes, points)) if row.term == 1)
    corrected = _one_way(_corrected(distances, codes), codes, points)
    outcome = test_of_one_term(corrected, design.of_rows(points.rows)).outcomes[0]
    outcome = replace(
        outcome, f=line.f, null=outcome.null * ratio(line.f, outcome.f, 1), doubts=Doubts()
    )
    is_skewed = False
    if not median and outcome.p <= 0.05:
        inflation = _skew_inflation(analysis, points, codes, distances)
        allowed = np.mean(np.append(outcome.null * inflation >= outcome.f, True))
        is_skewed = bool(inflation > _MUCH_SKEWED or (inflation > _SKEWED and allowed > 0.05))
    return TestedPart(line.df, line.sum_sq, [outcome]), means, is_skewed


def _skew_inflation(
    analysis: ExternalAnalysis, points: _Points, codes: Array, distances: Array
) -> float:
    """By what factor a group's mean distance varies more than its distances say.

    A row also pulls its centroid, which under skew is away from most of the others (Carroll and
    Schneider 1985). With m the mean of their directions, its influence is its distance less m'r,
    for its residual r.
    """
    inverses = ratio(1, distances, 0)
    if points.values is None:
        free = analysis.rows.rest(analysis.rows.fixed)
        weights = inverses[:, None] - group_means(inverses[:, None], codes)[codes]
        products = cast(GowerData, analysis.data).between(
            free, analysis.rows.project(free, weights)
        )
        pulls = (products - group_means(products, codes)[codes])[:, 0]
    else:
        residuals = points.values - group_means(points.values, codes, points.weights)[codes]
        residuals *= np.sqrt(points.weights / points.weights.mean())[:, None]
        pulls = residuals @ (inverses @ residuals * np.where(points.real, 1, -1))
    # The row's own direction is left out, or many responses would fake a skew.
    pulls = (pulls - distances * (1 - 1 / np.bincount(codes)[codes])) / (len(codes) - 1)
    both = np.column_stack([distances - pulls, distances])
    influence, plain = np.sum((both - group_means(both, codes)[codes]) ** 2, axis=0)
    return float(ratio(influence, plain, 1))


def _squared_distances(
    analysis: ExternalAnalysis, points: _Points, codes: Array, median: bool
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
            centre = (spatial_median if median else _centroid)(values, points.weights[in_group])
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
        if np.linalg.norm(centre - last) < 1e-13 * size:
            break
    return centre


def _centroid(values: Array, weights: Array) -> Array:
    return np.asarray(weights @ values / weights.sum())


def _points(analysis: ExternalAnalysis, groups: Array, median: bool) -> _Points:
    """The individuals; or the means of the Error() units, where a group holds whole units."""
    side = analysis.rows
    cols = analysis.cols
    data = SideData(analysis, side, cols.rest(cols.fixed))
    weights, rows = data.individuals()
    errors = side.design.errors
    free = side.rest(side.fixed)
    if not isinstance(analysis.data, GowerData):
        values = shortened(cols.metric.whiten(data.part(free).matrix().T).T)
        real = np.ones(values.shape[1], bool)
    elif median or errors:
        values, real = coordinates(analysis.data.whole(free))
    else:
        return _Points(None, weights, rows, (), np.zeros(0, bool))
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
    point_errors = tuple(
        replace(u.take(rows), codes=numbered(u.codes[rows]), count=0) for u in errors
    )
    return _Points(values, weights, rows, point_errors, real)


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


def _corrected(distances: Array, codes: Array) -> Array:
    n = np.bincount(codes)[codes]
    unbiased = distances * np.sqrt(n / (n - 1))
    correlation = 1 / (n - 1) ** 2
    means = group_means(unbiased[:, None], codes)[codes, 0]
    between = (means - unbiased.mean()) / np.sqrt(1 + (n - 1) * correlation)
    return np.asarray(between + (unbiased - means) / np.sqrt(1 - correlation))


def _one_way(values: Array, codes: Array, points: _Points) -> ExternalAnalysis:
    return on_one_term(values[:, None], dense(membership(codes))[:, 1:], points.errors)
