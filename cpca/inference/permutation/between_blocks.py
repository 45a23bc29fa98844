"""The test of the block methods: every block of variables but the last is moved against the rest.

Without clusters, its rows change places. A block that is constant within clusters that are
alike changes places with them whole. Any other has its signs flipped cluster by cluster.
With equal_var=False, signs are always flipped: of the clusters, or else of the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpca.errors import CPCAError
from cpca.inference.permutation.design import FEWEST_FLIPPED, PermutationDesign, weights_follow
from cpca.inference.permutation.outcome import Doubts, Move, NoTest, Outcome, Scheme, judged
from cpca.inference.permutation.rearrangements import Draws, together
from cpca.inference.permutation.statistics.base import evaluated
from cpca.inference.permutation.statistics.block_association import (
    BlockAssociation,
    Measure,
    Mover,
    TestedBlock,
)
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import group_means, is_constant_within, like_rows, of_groups

# These decide only whether to warn. Calibration: "`cancorr`, unequal spread" calls for the warning.
_INFLATED = 1.3  # the variance of the cross-product under signs, over that under orders
_FEWEST_CHECKED = 20  # rows; with fewer, signs lose so much power that they would undo any finding


class _BlockMoves(NamedTuple):
    move: Move
    draws: Draws[Array]
    mover: Mover


@dataclass(frozen=True)
class BlockTest:
    """All is of the individuals."""

    blocks: list[TestedBlock]
    root: Array  # the square root of each one's weight, as a column
    design: PermutationDesign

    def run(
        self, blocks: Sequence[TestedBlock], measure: Measure, shown: float | None = None
    ) -> Outcome:
        """`shown` is the observed statistic in the units of the table, if those differ."""
        statistic = BlockAssociation(blocks, self.root, measure)
        if shown is None:
            shown = float(statistic.observed()[0])
        each = self._moves(statistic.unweighted, sum(block.values.shape[1] for block in blocks))
        if isinstance(each, NoTest):
            return Outcome(each, shown)
        statistic.movers = [moves.mover for moves in each]
        draws = together([moves.draws for moves in each])
        observed, permuted = evaluated(statistic, draws)
        outcome = judged([moves.move for moves in each], draws, observed[0], permuted[:, 0])
        outcome = replace(outcome, f=shown, null=outcome.null * ratio(shown, observed[0], 1))
        if outcome.p <= 0.05 and self._may_owe_to_spread(blocks):
            robust = replace(self, design=replace(self.design, equal_var=False))
            outcome = replace(outcome, doubts=Doubts(robust.run(blocks, measure).p > 0.05))
        return outcome

    def _may_owe_to_spread(self, blocks: Sequence[TestedBlock]) -> bool:
        """Whether the rows that lie far out in one block do so in the other too."""
        design = self.design
        if len(blocks) != 2 or not design.equal_var or design.only_reorders:
            return False
        if design.clusters is not None or len(self.root) < _FEWEST_CHECKED:
            return False
        x, y = (np.sum(block.normalised(block.values[None])[0] ** 2, axis=1) for block in blocks)
        return bool(len(x) * x @ y > _INFLATED * x.sum() * y.sum())

    def _moves(self, moved: list[Array], all_columns: int) -> list[_BlockMoves] | NoTest:
        design = self.design
        if design.blocks is not None and all(is_constant_within(x, design.blocks) for x in moved):
            what = "x is" if len(moved) == 1 else "the blocks are"
            return NoTest(f"{what} constant within the strata")
        if len(moved) > 1 and design.source.given is not None:
            raise CPCAError("Each block has permutations of its own, so pass their number.")
        cells_each = sum(x.shape[1] for x in moved) * max(len(self.root), all_columns)
        each = []
        for stream, x in enumerate(moved):
            source = design.source.independent(stream) if len(moved) > 1 else design.source
            moves = _moves_of(x, self.root, replace(design, source=source), cells_each)
            if isinstance(moves, NoTest):
                return moves
            each.append(moves)
        return each


def _moves_of(
    x: Array, root: Array, design: PermutationDesign, cells_each: int
) -> _BlockMoves | NoTest:
    clusters = design.clusters
    words = replace(design, clusters=None).words
    if clusters is None and design.equal_var:
        draws = design.orders(like_rows(x), cells_each)
        return _BlockMoves(Move(Scheme.PREDICTORS, f"rows{words}"), draws, lambda orders: x[orders])
    if design.only_reorders and not design.equal_var:
        return NoTest("reordering cannot allow for unequal spread")
    if design.times is not None:
        return NoTest("a series cannot be shifted in clusters")
    if clusters is not None and design.equal_var and _are_exchangeable(x, root, clusters):
        by_cluster = of_groups(x, clusters)
        first_rows = of_groups(np.arange(len(x)), clusters)
        draws = design.moving_clusters(first_rows).orders(like_rows(by_cluster), cells_each)
        move = Move(Scheme.PREDICTORS, f"whole clusters{words}")
        return _BlockMoves(move, draws, lambda orders: by_cluster[orders[:, clusters]])
    groups = design.signs_of_clusters(len(x))
    if isinstance(groups, NoTest):
        return groups
    # What differs between the strata stays as it is.
    fixed = 0 if design.blocks is None else group_means(x, design.blocks)[design.blocks]
    draws = design.source.flips(groups, cells_each)
    move = Move(
        Scheme.FLIPPED_PREDICTORS, ("rows" if clusters is None else "whole clusters") + words
    )
    return _BlockMoves(move, draws, lambda signs: fixed + signs[:, :, None] * (x - fixed))


def _are_exchangeable(x: Array, root: Array, clusters: Array) -> bool:
    if not is_constant_within(x, clusters):
        return False
    if clusters.max() + 1 < FEWEST_FLIPPED:
        return True
    # The leading combinations stand for a wide block, which would explain any sizes.
    by_cluster = of_groups(x, clusters)
    leading = np.linalg.svd(by_cluster - by_cluster.mean(axis=0), full_matrices=False)[0]
    count = min(np.linalg.matrix_rank(by_cluster), max(len(by_cluster) // 4, 1))
    return not weights_follow(leading[:, :count], np.bincount(clusters, root[:, 0] ** 2))
