"""The bootstrap of any block method: each sample is refitted and aligned."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple, get_args

import numpy as np

from cpca.arguments import Alignment, Seed
from cpca.errors import CPCAError, check_choice, check_count
from cpca.inference.draws import seed_of
from cpca.inference.resampling.checks import warn_of_few_draws, warn_of_small_groups
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.progress import progress
from cpca.linalg.svd import procrustes
from cpca.methods.multiblock.blocks import RowBlocks


class Replicate(NamedTuple):
    tables: dict[str, Array]  # with a column for each component
    ss: Array
    cosines: Array  # of the fitted axes, and perhaps one more, with this replicate's own


def bootstrap(
    blocks: RowBlocks,
    refit: Callable[[Array], Replicate],
    samples: int,
    seed: Seed,
    sampling: Sampling,
    align: str,
    fragile: Collection[str],
) -> tuple[dict[str, Array], int, Array, Array]:
    """Stacks of aligned tables, how many samples lost a level, how their axes strayed, and the
    `ss` of all the rows.

    `refit` takes each row's count, and refuses a sample that has too few components. The `fragile`
    tables change their meaning when a level is lost, and so get nothing from such a sample.
    """
    samples = check_count("samples", samples, 2)
    like = refit(blocks.counts)
    check_choice("align", align, get_args(Alignment))
    cells = sum(table.size for table in like.tables.values())
    check_fits(samples * cells, "The replicates", "Ask for fewer.")
    shapes = like.tables | {"ss": like.ss, "cosines": like.cosines}
    stacks = {name: np.full((samples, *table.shape), np.nan) for name, table in shapes.items()}
    rng = np.random.default_rng(seed_of(seed))
    count = len(like.ss)
    deficient = 0
    varying = _varying(blocks, blocks.counts)
    warn_of_small_groups(
        max((b.conditions for b in blocks.blocks), key=lambda d: len(d.names)), sampling
    )
    warn_of_few_draws(sampling)
    with progress(samples, "bootstrap") as advance:
        for sample in range(samples):
            counts = sampling.bootstrap(rng)
            advance(1)
            try:
                again = refit(counts)
            except CPCAError:
                continue
            turn = np.diag(np.where(np.diag(again.cosines) < 0, -1.0, 1.0))
            if align == "procrustes":
                turn = procrustes(again.cosines[:count], np.eye(count))
            is_deficient = _varying(blocks, counts) < varying
            for name, table in again.tables.items():
                stacks[name][sample] = np.nan if is_deficient and name in fragile else table @ turn
            stacks["ss"][sample] = again.ss
            stacks["cosines"][sample] = again.cosines
            deficient += is_deficient
    cosines = stacks.pop("cosines")
    return stacks, deficient, cosines, like.ss


def check_enough(count: int, wanted: int) -> None:
    if count < wanted:
        raise CPCAError("This sample has too few components.")


def cosines_with(axes: Array, variates: Array) -> Array:
    return np.asarray(axes.T @ variates / np.linalg.norm(variates, axis=0))


def _varying(blocks: RowBlocks, counts: Array) -> int:
    """How many variables are not constant in these rows."""
    rows = np.flatnonzero(counts * blocks.weights > 0)
    varying = 0
    for block in blocks.blocks:
        first = block.values[rows[0]]
        constant = np.arange(len(first))
        # Most variables differ within the first few rows, and need no further look.
        start = 1
        while start < len(rows) and len(constant):
            further = block.values[np.ix_(rows[start : 2 * start], constant)]
            constant = constant[np.all(further == first[constant], axis=0)]
            start *= 2
        varying += len(first) - len(constant)
    return varying
