"""Whether groups differ in spread (Anderson 2006): an ANOVA of the distances to their centres.

Two things make that F too large in small groups, above all with many responses. A row helps to
place its own centre, which shortens its distance by √((n - 1)/n). And the distances of one group
correlate, by about 1/(n - 1)². The p-value comes from distances that are corrected for both.

In a group of two that correlation is 1, since both rows are equally far from their midpoint. So for
the p-value such a group is one observation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from cpca.engine.anova import anova
from cpca.engine.design import Units
from cpca.engine.distances import GowerData
from cpca.engine.external import ExternalAnalysis
from cpca.errors import CPCAError
from cpca.inference.permutation.centre_distances import (
    Points,
    centre_distances,
    points_of,
    units_at,
)
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart
from cpca.inference.permutation.one_term import (
    on_groups,
    one_way_anova,
    one_way_test,
    test_of_one_term,
)
from cpca.inference.permutation.outcome import Doubts, NoTest, Outcome
from cpca.inference.permutation.sub_designs import errors_among
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import group_means, is_nested, numbered
from cpca.linalg.tolerances import ALIASED

# These decide only whether to warn. Calibration: the designs "skew" and "independent groups".
_SKEWED = 1.15
_MUCH_SKEWED = 1.5


@dataclass(frozen=True)
class Dispersion:
    """The distances of all the groups, of which any can be compared."""

    analysis: ExternalAnalysis
    points: Points
    groups: Array  # of each point
    distances: Array
    median: bool

    @classmethod
    def of(cls, analysis: ExternalAnalysis, groups: Array, median: bool) -> Dispersion:
        points = points_of(analysis, groups, median, analysis.rows.design.errors)
        codes = numbered(groups[points.rows])
        _check_sizes(np.bincount(codes), bool(analysis.rows.error_terms))
        distances = centre_distances(analysis, points, codes, median)
        return cls(analysis, points, groups[points.rows], distances, median)

    @property
    def means(self) -> dict[int, float]:
        """By its code, each group's mean distance."""
        present, codes = np.unique(self.groups, return_inverse=True)
        means = np.bincount(codes, self.distances) / np.bincount(codes)
        return dict(zip(present.tolist(), means.tolist(), strict=True))

    def test(self, design: PermutationDesign, pair: Sequence[int] | None = None) -> TestedPart:
        """Of all the groups, or of two on their own distances."""
        chosen = np.arange(len(self.groups))
        errors = self.points.errors
        if pair is not None:
            design.source.check_not_given("pairwise=True, or pass a count")
            chosen = np.flatnonzero(np.isin(self.groups, pair))
            errors = units_at(errors_among(errors, chosen), chosen)
        codes = numbered(self.groups[chosen])
        distances = self.distances[chosen]
        rows = self.points.rows[chosen]
        sizes = np.bincount(codes)
        if sizes.max() == 2:
            no_test = Outcome(NoTest("each group has only two rows"))
            return TestedPart(len(sizes) - 1, np.nan, [no_test])
        if np.ptp(distances) <= ALIASED * distances.max():
            no_test = Outcome(NoTest("every row is equally far from its centre"))
            return TestedPart(len(sizes) - 1, 0.0, [no_test])
        counted = _counted(codes, errors, design.of_rows(rows))
        values = _corrected(distances, codes)[counted]
        units = units_at(errors, counted)
        test = one_way_test(values, codes[counted], units, design.of_rows(rows[counted]))
        outcome = test.outcomes[0]
        ss, df, error_df, f = _anova(distances, codes, errors, design.of_rows(rows))
        outcome = replace(outcome, f=f, null=outcome.null * ratio(f, outcome.f, 1), doubts=Doubts())
        if len(counted) < len(codes):  # F counts both rows of a group of two
            outcome = replace(outcome, df_den=error_df)
        return TestedPart(df, ss, [outcome])

    def may_be_skew(self, test: TestedPart) -> bool:
        """Whether skew may explain a small p."""
        outcome = test.outcomes[0]
        if self.median or not outcome.p <= 0.05:
            return False
        inflation = self._inflation
        allowed = np.mean(np.append(outcome.null * inflation >= outcome.f, True))
        return bool(inflation > _MUCH_SKEWED or (inflation > _SKEWED and allowed > 0.05))

    @cached_property
    def _inflation(self) -> float:
        return _skew_inflation(self.analysis, self.points, numbered(self.groups), self.distances)


def _check_sizes(sizes: Array, has_units: bool) -> None:
    things = "rows or Error() units" if has_units else "rows"
    if len(sizes) < 2 or sizes.min() < 2:
        raise CPCAError(
            f"dispersion_test() needs two or more groups of at least 2 {things}, but the "
            f"{len(sizes)} groups have as few as {sizes.min()}. Merge the small ones, or leave "
            "them out of the fit with subset=."
        )
    if sizes.max() == 2:
        raise CPCAError(
            f"Every group has two {things}, which are equally far from their centre, so there is "
            "no error to test against. Merge groups until some have at least 3, or describe the "
            "spread with dispersion()."
        )


def _counted(codes: Array, errors: tuple[Units, ...], design: PermutationDesign) -> Array:
    """The points that are permuted: all but the second of each group of two."""
    in_two = np.bincount(codes)[codes] == 2
    if not in_two.any():
        return np.arange(len(codes))
    restrictions = [design.blocks, design.clusters, *(units.codes for units in errors)]
    is_split = any(
        not is_nested(codes[in_two], groups[in_two])
        for groups in restrictions
        if groups is not None
    )
    if is_split or design.only_reorders:
        raise CPCAError(
            "A group of two rows has only one distance, which has no place in a series or a ready "
            "matrix of permutations, nor in two strata, clusters or Error() units. Merge that "
            "group with another, or leave it out of the fit with subset=."
        )
    is_first = np.zeros(len(codes), bool)
    is_first[np.unique(codes, return_index=True)[1]] = True
    return np.flatnonzero(is_first | ~in_two)


def _skew_inflation(
    analysis: ExternalAnalysis, points: Points, codes: Array, distances: Array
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


def _corrected(distances: Array, codes: Array) -> Array:
    n = np.bincount(codes)[codes]
    in_two = n == 2
    unbiased = distances * np.sqrt(n / (n - 1))
    # Under weights the two distances differ, and it is their squares that add up to one.
    unbiased[in_two] = np.sqrt(np.bincount(codes, distances**2))[codes[in_two]]
    correlation = np.where(in_two, 0, 1 / (n - 1) ** 2)
    means = group_means(unbiased[:, None], codes)[codes, 0]
    overall = np.average(unbiased, weights=np.where(in_two, 0.5, 1))
    between = (means - overall) / np.sqrt(1 + (n - 1) * correlation)
    return np.asarray(between + (unbiased - means) / np.sqrt(1 - correlation))


def _anova(
    distances: Array, codes: Array, errors: tuple[Units, ...], design: PermutationDesign
) -> tuple[float, int, float, float]:
    """Of the distances as they are: the groups' sum of squares, its df, the error's, and F."""
    plain = one_way_anova(distances, codes)
    if not errors and np.isfinite(plain[-1]):
        return plain
    analysis = on_groups(distances, codes, errors)
    line = next(line for row, _, line in anova(analysis) if row.term == 1)
    if line.df == codes.max():
        return line.sum_sq, line.df, line.df_den, line.f
    # The groups differ both between and within units, and the test is of all those df.
    test = test_of_one_term(analysis, design)
    return test.sum_sq, test.df, line.df_den, test.outcomes[0].f
