"""Permutation tests of blocks under a ridge penalty.

A block enters as U √F, so the tests are those of PLS on such blocks. A penalty that
cross-validation chose has seen the very relation that is tested. The test of any relation then
takes the best of three penalties that have not, by their smallest p (Tippett's rule; Pesarin and
Salmaso 2010).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cpca.engine.ridge import Penalised
from cpca.inference.permutation.outcome import Outcome, reaches
from cpca.inference.permutation.statistics.block_association import TestedBlock
from cpca.linalg.arrays import ratio
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import NEGLIGIBLE


def tested_block(block: TestedBlock, penalised: Penalised, penalty: float) -> TestedBlock:
    """U √F; or √(F - f) where the block spans all that its conditions leave, for the least share f.

    That common share adds the same to the statistic whatever the order of the rows, so the test is
    the same without it. But a moved block is freed of its conditions again, which would turn the
    share into noise that drowns the rest.
    """
    shares = penalised.shares(penalty)
    size, conditions = block.conditions.shape
    is_spanning = len(shares) >= size - conditions and np.ptp(shares) > NEGLIGIBLE
    is_plain = conditions == 1 and np.ptp(block.conditions) < NEGLIGIBLE
    if is_spanning and not is_plain:
        shares = shares - shares.min()
    return block._replace(values=penalised.u * np.sqrt(shares))


def at_neutral_penalties(
    run: Callable[[Sequence[float]], Outcome], blocks: Sequence[Penalised], shown: float
) -> Outcome:
    """`run` takes a penalty for each block, and makes the same draws each time."""
    neutral = list(zip(*(block.neutral_penalties() for block in blocks), strict=True))
    outcomes = []
    with progress(len(neutral), "tests") as advance:
        for penalties in neutral:
            outcomes.append(run(penalties))
            advance(1)
    middle = outcomes[1]
    if np.isnan(middle.p):
        return replace(middle, f=shown)
    alike = [np.append(one.f, one.null) for one in outcomes if len(one.null) == len(middle.null)]
    # For each draw, the most draws that it exceeds under any of the penalties.
    ranks = np.max([np.searchsorted(np.sort(v), v * (1 - NEGLIGIBLE)) for v in alike], axis=0)
    p = float(np.mean(reaches(ranks, ranks[0])))
    return replace(rescaled(middle, shown), p=p)


def rescaled(outcome: Outcome, shown: float, power: int = 1) -> Outcome:
    """With its statistics to some power, in the units of the table."""
    return replace(outcome, f=shown, null=shown * ratio(outcome.null, outcome.f) ** power)


def not_below(outcomes: dict[str, Outcome], overall: Outcome) -> dict[str, Outcome]:
    """No component is significant unless there is some relation at all."""
    return {name: replace(one, p=max(one.p, overall.p)) for name, one in outcomes.items()}
