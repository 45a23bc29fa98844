"""The bootstrap and split-half reliability of components."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from cpca.arguments import Alignment, Seed
from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, check_offered
from cpca.engine.problem import Problem
from cpca.engine.rotation import Rotation
from cpca.errors import CPCAError, check_choice, check_count
from cpca.inference.draws import batch_sizes, bootstrap_counts, fold_counts, seed_of
from cpca.inference.progress import progress
from cpca.inference.refitting import Replicator
from cpca.inference.replicates import Replicates
from cpca.linalg.arrays import Array, check_fits, ratio


def bootstrap(
    found: GSVD,
    rotation: Rotation,
    samples: int,
    seed: Seed,
    strata: Array | None,
    align: Alignment,
    cells: bool,
) -> tuple[dict[str, Array], int]:
    """Stacks of aligned tables, and how many replicates lost a level.

    With `cells`, the individuals counted in a table are resampled, and its rows stay.
    """
    samples = check_count("samples", samples, 2)
    check_choice("align", align, get_args(Alignment))
    replicator, counts = _start(found, samples, "bootstrap()")
    rng, parts = np.random.default_rng(seed_of(seed)), []
    with progress(samples, "bootstrap") as advance:
        for size in batch_sizes(samples, max(replicator.cells_each, 2**20 // 100)):
            if cells:
                parts.append(
                    replicator.refitted(_redrawn(replicator.problem, rng, strata, size), True)
                )
            else:
                drawn = [bootstrap_counts(rng, counts, strata) for _ in range(size)]
                parts.append(replicator.reweighted(np.array(drawn)))
            advance(size)
    replicates = Replicates.joined(parts)
    return replicates.tables(found, rotation, align), int(replicates.deficient.sum())


def split_half(
    found: GSVD, rotation: Rotation, splits: int, seed: Seed, strata: Array | None
) -> dict[str, Array]:
    """The mean of Tucker's congruence between the halves of random splits."""
    splits = check_count("splits", splits)
    replicator, counts = _start(found, 2 * splits, "split_half()")
    rng, parts = np.random.default_rng(seed_of(seed)), []
    with progress(splits, "splits") as advance:
        for _ in range(splits):
            parts.append(replicator.reweighted(fold_counts(rng, counts, 2, strata)))
            advance(1)
    tables = Replicates.joined(parts).tables(found, rotation, "procrustes")
    usable = np.isfinite(tables["ss"][::2, 0] + tables["ss"][1::2, 0])
    if not usable.any():
        raise CPCAError(f"No half of the rows has {len(found.d)} components. Ask for fewer.")
    analysis, result = found.analysis, {}
    tables["loadings"] *= analysis.problem.response_units(analysis.cols.metric)[:, None]
    for name in (n for n in ("loadings", "g_loadings", "h_loadings") if tables[n].shape[1]):
        first, second = tables[name][::2][usable], tables[name][1::2][usable]
        both = np.isfinite(first + second)
        first, second = np.where(both, first, 0), np.where(both, second, 0)
        lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        result[name] = ratio(np.sum(first * second, axis=1), lengths, 0).mean(axis=0)
    return result | {"splits": np.full(len(found.d), usable.sum())}


def _start(found: GSVD, samples: int, what: str) -> tuple[Replicator, Array]:
    check_offered(Offer.BOOTSTRAP, found.part.traits, what)
    if not len(found.d):
        raise CPCAError("This part has no components to resample.")
    check_fits(
        4.0 * samples * found.v.size, "The replicates", "Ask for fewer samples or components."
    )
    return Replicator(found), found.analysis.posed.repeats


def _redrawn(
    problem: Problem, rng: np.random.Generator, strata: Array | None, size: int
) -> Iterator[Problem]:
    if not problem.Z.holds_whole_numbers():
        raise CPCAError(
            "The table does not hold whole numbers, so it has no individuals to resample. "
            "Pass resample='rows'."
        )
    counts, rows = problem.Z.cells()
    for _ in range(size):
        drawn = bootstrap_counts(rng, counts, None if strata is None else strata[rows])
        yield replace(problem, Z=problem.Z.with_cells(drawn), strict=False)
