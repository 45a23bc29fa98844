"""The bootstrap of any block method: each sample is standardised, solved and aligned."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple, get_args

import numpy as np

from cpca.arguments import Alignment, Seed
from cpca.engine.scaling import Scaling
from cpca.errors import CPCAError, check_choice, check_count
from cpca.inference.draws import seed_of
from cpca.inference.resampling.checks import warn_of_few_draws, warn_of_small_groups
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.progress import progress
from cpca.linalg.svd import procrustes
from cpca.methods.multiblock.blocks import RowBlocks, Standardised


class Replicate(NamedTuple):
    tables: dict[str, Array]  # with a column for each component
    ss: Array
    cosines: Array  # of the fitted axes, and perhaps one more, with this replicate's own


def bootstrap(
    blocks: RowBlocks,
    whole: Standardised,
    scale: Scaling,
    solve: Callable[[Standardised], Replicate],
    samples: int,
    seed: Seed,
    sampling: Sampling,
    align: str,
    fragile: Collection[str],
) -> tuple[dict[str, Array], int, Array]:
    """Stacks of aligned tables, how many samples lost a level, and how their axes strayed.

    `solve` refuses a sample that has too few components. The `fragile` tables change their
    meaning when a level is lost, and so get nothing from such a sample.
    """
    samples = check_count("samples", samples, 2)
    like = solve(whole)
    check_choice("align", align, get_args(Alignment))
    cells = sum(table.size for table in like.tables.values())
    check_fits(samples * cells, "The replicates", "Ask for fewer.")
    shapes = like.tables | {"ss": like.ss, "cosines": like.cosines}
    stacks = {name: np.full((samples, *table.shape), np.nan) for name, table in shapes.items()}
    rng = np.random.default_rng(seed_of(seed))
    count = len(like.ss)
    deficient = 0
    warn_of_small_groups(
        max((b.conditions for b in blocks.blocks), key=lambda d: len(d.names)), sampling
    )
    warn_of_few_draws(sampling)
    with progress(samples, "bootstrap") as advance:
        for sample in range(samples):
            counts = sampling.bootstrap(rng)
            advance(1)
            try:
                again = solve(blocks.standardised(scale, counts, whole))
            except CPCAError:
                continue
            turn = np.diag(np.where(np.diag(again.cosines) < 0, -1.0, 1.0))
            if align == "procrustes":
                turn = procrustes(again.cosines[:count], np.eye(count))
            is_deficient = _varying(blocks, counts) < _varying(blocks, blocks.counts)
            for name, table in again.tables.items():
                stacks[name][sample] = np.nan if is_deficient and name in fragile else table @ turn
            stacks["ss"][sample] = again.ss
            stacks["cosines"][sample] = again.cosines
            deficient += is_deficient
    cosines = stacks.pop("cosines")
    return stacks, deficient, cosines


def check_enough(count: int, wanted: int) -> None:
    if count < wanted:
        raise CPCAError("This sample has too few components.")


def cosines_with(axes: Array, variates: Array) -> Array:
    return np.asarray(axes.T @ variates / np.linalg.norm(variates, axis=0))


def _varying(blocks: RowBlocks, counts: Array) -> int:
    rows = counts * blocks.weights > 0
    return sum(int(np.count_nonzero(np.ptp(b.values[rows], axis=0))) for b in blocks.blocks)
