"""The design of a permutation test: what may move, and what shares a sign.

It is one value, as `how()` is in R's permute, and every test takes it. Where two tests differ on
purpose, each has a named rule here, and the rule says why.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.errors import CPCAError
from cpca.inference.permutation.outcome import NoTest
from cpca.inference.permutation.rearrangements import Draws, Permutations
from cpca.linalg.arrays import Array, dense
from cpca.linalg.groups import (
    crossed,
    group_means,
    is_nested,
    like_rows,
    membership,
    numbered,
    of_groups,
)
from cpca.linalg.tolerances import ALIASED

FEWEST_FLIPPED = 6  # with fewer signs, a two-sided p cannot fall below 0.05
# From so many units on, they and not their rows share the signs of a residual's cells.
# Calibration: "Unconstrained, `Error(s)`".
_MANY_UNITS = 12
# The SD of the logarithm of the units' weights that a term may explain. For two equal groups that
# is a ratio of 1.6. Calibration: "dropout" has cases on both sides, and "sizes by group" is above.
_UNALIKE = 0.25


class Grouping(NamedTuple):
    """A code for each individual, and what a table calls the groups."""

    codes: Array
    name: str

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True)
class PermutationDesign:
    """Each array has a code for each row."""

    source: Permutations
    blocks: Array | None = None  # the user's strata=; a row stays within its own
    times: Array | None = None  # series=; the rows are then only shifted, in a circle
    clusters: Array | None = None  # clusters=; they change places whole
    places: Array | None = None  # a row's place in its cluster, which it keeps
    equal_var: bool = True

    def of_rows(self, rows: Array) -> PermutationDesign:
        """For these rows, some of which may repeat."""
        blocks, times, clusters, places = (
            None if codes is None else numbered(codes[rows])
            for codes in (self.blocks, self.times, self.clusters, self.places)
        )
        return PermutationDesign(self.source, blocks, times, clusters, places, self.equal_var)

    @property
    def closed_groups(self) -> Array | None:
        """The groups that no row ever leaves."""
        given = [codes for codes in (self.blocks, self.places) if codes is not None]
        return crossed(*given) if given else None

    @property
    def only_reorders(self) -> bool:
        """A ready matrix of permutations, or a series, leaves no room for signs."""
        return self.source.given is not None or self.times is not None

    @property
    def words(self) -> str:
        restrictions = {
            " in whole clusters": self.clusters,
            " in strata": self.blocks,
            ", shifted": self.times,
        }
        return "".join(words for words, codes in restrictions.items() if codes is not None)

    # What moves.

    def orders(self, kinds: Array, cells_each: int) -> Draws[Array]:
        """Rows of one kind have the same predictors, so swapping them gives nothing new."""
        if self.clusters is None or self.places is None:
            return self.source.orders(kinds, self.blocks, self.times, cells_each)
        members = np.lexsort((self.places, self.clusters)).reshape(self.clusters.max() + 1, -1)
        cluster_kinds = numbered(np.unique(kinds[members], axis=0, return_inverse=True)[1])
        draws = self.moving_clusters(members[:, 0]).orders(cluster_kinds, cells_each)
        back = np.argsort(members.ravel())
        batches = (members[batch].reshape(len(batch), -1)[:, back] for batch in draws.batches)
        return replace(draws, batches=batches)

    def for_the_other_side(self) -> PermutationDesign:
        """Where both sides are permuted, the restrictions describe only the rows."""
        return PermutationDesign(self.source, equal_var=self.equal_var)

    def moving_clusters(self, first_rows: Array) -> PermutationDesign:
        """The design of the clusters themselves, each of which stays within its rows' block."""
        return PermutationDesign(self.source, self.of_rows(first_rows).blocks)

    def with_clusters(self, clusters: Array) -> PermutationDesign:
        """Until they are matched, they are taken as Error() units whose rows stay together."""
        self.source.check_not_given("clusters")
        if self.blocks is not None and not is_nested(clusters, self.blocks):
            raise CPCAError(
                "Whole clusters move, so strata must not vary within a cluster. Leave it out, or "
                "name a coarser variable."
            )
        if self.times is not None:
            raise CPCAError(
                "clusters= already allows for any series within a cluster. Leave out series=."
            )
        if clusters.max() == 0:
            raise CPCAError("clusters has only one value, so there is nothing to move.")
        return replace(self, clusters=clusters)

    def with_matched_clusters(self, analysis: ExternalAnalysis) -> PermutationDesign:
        """Clusters of one size change places row for row, as a ditch does with all its weeks.

        Rows correspond by the terms that all the clusters share, such as time, and then by order.
        """
        clusters = self.clusters
        if clusters is None or not self.equal_var:
            return self
        sizes = np.bincount(clusters)
        if np.ptp(sizes) or np.ptp(analysis.problem.repeats) or analysis.rows.metric.singular:
            return self
        G = analysis.rows.design
        shared = np.zeros(len(clusters), int)
        for term in (term for term in G.terms if len(term.columns)):
            levels = like_rows(dense(G.matrix[:, term.columns.start : term.columns.stop]))
            by_cluster = levels[np.lexsort((levels, clusters))].reshape(len(sizes), -1)
            if np.all(by_cluster == by_cluster[0]):
                shared = crossed(shared, levels)
        places = np.empty(len(clusters), int)
        places[np.lexsort((shared, clusters))] = np.tile(np.arange(sizes[0]), len(sizes))
        return replace(self, places=places)

    def moving_units(
        self, units: Array, holders: Array | None, are_rows: bool
    ) -> PermutationDesign:
        """The design of one Error() stratum's units (Anderson and ter Braak 2003).

        They stay within the larger units that hold them. Two of them change places only if their
        rows lie in the same blocks. Only single rows make a series.
        """
        restrictions = []
        if holders is not None:
            restrictions.append(of_groups(holders, units))
        if self.blocks is not None:
            blocks_of_units = (membership(units).T @ membership(self.blocks)).tolil().rows
            codes: dict[tuple[int, ...], int] = {}
            keys = (tuple(sorted(blocks)) for blocks in blocks_of_units)
            restrictions.append(np.array([codes.setdefault(key, len(codes)) for key in keys]))
        blocks = crossed(*restrictions) if restrictions else None
        return PermutationDesign(self.source, blocks, self.times if are_rows else None)

    # What shares a sign.

    def signs_of_independent_rows(self, size: int) -> Array | NoTest:
        """For a term that carries the mean, without Error().

        The rows of a cluster or a block may be dependent, so they share a sign.
        """
        if self.only_reorders:
            return NoTest("reordering cannot test the mean")
        groups = self.blocks if self.clusters is None else self.clusters
        if groups is None:
            return np.arange(size)
        if groups.max() + 1 < FEWEST_FLIPPED:
            return NoTest("too few strata to flip their signs")
        return groups

    def signs_of_units(
        self, units: Grouping, errors: Sequence[Grouping], is_mean: bool
    ) -> list[Grouping] | NoTest:
        """For a term under Error(), or with equal_var=False.

        `units` are those of the term's stratum, and `errors` those of every Error() term. Where an
        effect differs among larger units, as random slopes do, only such a unit as a whole is
        exchangeable, however many rows it has. The same goes for a block. Outer units and blocks
        that are too few to flip are taken for fixed, unless it is the mean that is tested. Crossed
        units, such as subjects and items, are each a grouping of their own.
        """
        if self.only_reorders:
            needs = "the mean" if is_mean else "unequal spreads, or whole units"
            return NoTest(f"reordering cannot test {needs}, and a series or a matrix only reorders")
        if is_mean and not all(is_nested(one.codes, units.codes) for one in errors):
            return NoTest("the mean has crossed errors")
        holders = [
            one for one in errors if one.size < units.size and is_nested(units.codes, one.codes)
        ]
        chosen = _outermost(holders or [units])
        if not holders and self.blocks is not None and is_nested(units.codes, self.blocks):
            blocks = Grouping(self.blocks, "whole strata")
            if is_mean or blocks.size >= FEWEST_FLIPPED:
                chosen = _outermost([blocks])
        if not chosen:
            return NoTest("too few units to flip their signs")
        others = [one for one in errors if not any(is_nested(one.codes, c.codes) for c in chosen)]
        return chosen + _outermost(others)

    def signs_of_cells(self, size: int, errors: Sequence[Grouping], stratum: int) -> Grouping:
        """For the components of an error stratum, whose every response has its own signs.

        Rows that may be dependent share them: those of a cluster, else of a block, else of a unit.
        """
        flipped = Grouping(np.arange(size), "row")
        if self.clusters is not None:
            flipped = Grouping(self.clusters, "whole clusters")
        elif self.blocks is not None:
            flipped = Grouping(self.blocks, "whole strata")
        elif stratum < len(errors):
            flipped = errors[stratum]
        elif errors and errors[-1].size >= _MANY_UNITS:
            flipped = errors[-1]
        if flipped.size < FEWEST_FLIPPED:
            raise CPCAError(
                f"Signs are flipped by {flipped.name}, and that needs at least {FEWEST_FLIPPED} of "
                "them."
            )
        return flipped

    def signs_of_clusters(self, size: int) -> Array | NoTest:
        """For a block of variables that varies within the clusters, or whose spread may differ.

        The rows of two clusters need not correspond, nor be as many, but a sign fits any cluster.
        """
        groups = np.arange(size) if self.clusters is None else self.clusters
        if groups.max() + 1 < FEWEST_FLIPPED:
            return NoTest("too few clusters to flip their signs")
        return groups


def weights_follow(values: Array, masses: Array, holders: Array | None = None) -> bool:
    """Whether units' sizes, precisions or depths go with their values, within any holders.

    Such units are not exchangeable.
    """
    both = np.column_stack([np.log(masses), values])
    holders = np.zeros(len(both), int) if holders is None else holders
    both -= group_means(both, holders)[holders]
    fitted = both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0], rcond=ALIASED)[0]
    return bool(np.std(fitted) >= _UNALIKE)


def _outermost(groupings: Sequence[Grouping]) -> list[Grouping]:
    """Of those with enough groups to flip, the ones that lie within no earlier one."""
    chosen: list[Grouping] = []
    for one in groupings:
        is_inner = any(is_nested(one.codes, outer.codes) for outer in chosen)
        if one.size >= FEWEST_FLIPPED and not is_inner:
            chosen.append(one)
    return chosen
