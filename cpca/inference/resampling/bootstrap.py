"""The bootstrap of components."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np

from cpca.arguments import Alignment, Seed
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.problem import Problem
from cpca.engine.rotation import Rotation
from cpca.errors import CPCAError, check_choice, check_count
from cpca.inference.draws import seed_of
from cpca.inference.resampling.chance import holds_chance
from cpca.inference.resampling.checks import warn_of_few_draws, warn_of_small_groups
from cpca.inference.resampling.recentring import Recentring, has_many_predictors
from cpca.inference.resampling.refitting import (
    FurtherRows,
    Replicator,
    TallReplicator,
    WideReplicator,
)
from cpca.inference.resampling.replicates import Replicates
from cpca.inference.resampling.sampling import Sampling, bootstrap_counts
from cpca.linalg.arrays import Array, check_fits, ratio
from cpca.linalg.progress import progress


class Drawn(NamedTuple):
    stacks: dict[str, Array]  # of aligned tables
    recentred: dict[str, Array]  # less chance: the data's own table, and then the samples'
    df: float  # of their spread
    is_doubtful: bool  # whether chance could not be told well
    deficient: int  # how many replicates lost a level
    cosines: Array  # how their axes strayed


def bootstrap(
    gsvd: GSVD,
    rotation: Rotation,
    samples: int,
    seed: Seed,
    sampling: Sampling,
    align: Alignment,
    cells: bool,
    further: FurtherRows | None = None,
) -> Drawn:
    """With `cells`, the individuals counted in a table are resampled, and its rows stay."""
    samples = check_count("samples", samples, 2)
    check_choice("align", align, get_args(Alignment))
    if cells and Trait.DASK in gsvd.part.traits:
        raise CPCAError(
            "The counted individuals of Dask input cannot be drawn. Pass resample='rows'."
        )
    replicator = replicator_for(gsvd, samples, sampling, "bootstrap()", further)
    if not cells:
        warn_of_small_groups(gsvd.analysis.problem.G, sampling)
        warn_of_few_draws(sampling)
    recentring = None
    is_doubtful = False
    if holds_chance(gsvd) and type(gsvd) is GSVD:
        recentring = Recentring.of(replicator.gsvd, sampling.clusters, by_residuals=not cells)
        replicator.probe = recentring.probe
        is_doubtful = recentring.is_doubtful
        size = 2.0 * samples * recentring.probe.size
        check_fits(size, "The replicates", "Ask for fewer samples or components.")
    elif holds_chance(gsvd):
        is_doubtful = has_many_predictors(gsvd, sampling.clusters)
    rng = np.random.default_rng(seed_of(seed))
    parts = []
    with progress(samples, "bootstrap") as advance:
        for size in np.bincount(np.arange(samples) // replicator.batch_size):
            if cells:
                problems = _redrawn(replicator.problem, rng, sampling.blocks, size)
                parts.append(replicator.refitted(problems, same_rows=True))
            else:
                drawn = [replicator.packed(sampling.bootstrap(rng)) for _ in range(size)]
                parts.append(replicator.reweighted(np.array(drawn)))
            advance(int(size))
    replicates = replicator.finished(Replicates.joined(parts))
    axes = gsvd.analysis.cols.metric.apply(internal_analysis(gsvd.part, len(gsvd.d) + 1).v)
    cosines = axes.T @ np.nan_to_num(replicates.loadings)
    recentred = {}
    df = np.inf
    if recentring is not None:
        less_chance = replicator.finished(recentring.replicates(replicates.readings))
        df = np.inf if cells else _df_of_spread(gsvd, sampling, recentring.inflation)
        recentred = less_chance.around_first(gsvd, rotation, align)
    tables = replicates.tables(gsvd, rotation, align)
    for name, stack in recentred.items():
        stack[1:][np.isnan(tables[name])] = np.nan
    return Drawn(tables, recentred, df, is_doubtful, int(replicates.deficient.sum()), cosines)


def _df_of_spread(gsvd: GSVD, sampling: Sampling, inflation: float) -> float:
    """What the predictors leave of the things drawn, of which unequal weights use fewer (Kish)."""
    weights = gsvd.analysis.rows.metric.diagonal
    counts = sampling.counts
    if sampling.clusters is not None:
        weights = np.bincount(sampling.clusters, weights)
        counts = np.ones(len(weights))
    effective = weights.sum() ** 2 / np.sum(ratio(weights**2, counts, 0))
    return float(max(effective / max(inflation, 1), 2))


def replicator_for(
    gsvd: GSVD, samples: int, sampling: Sampling, what: str, further: FurtherRows | None = None
) -> Replicator:
    check_offered(Offer.BOOTSTRAP, gsvd.part.traits, what)
    if not len(gsvd.d):
        raise CPCAError("This part has no components to resample.")
    check_fits(
        4.0 * samples * gsvd.v.size, "The replicates", "Ask for fewer samples or components."
    )
    if Trait.DASK in gsvd.part.traits:
        kind = TallReplicator if Trait.TALL_DASK in gsvd.part.traits else WideReplicator
        return kind(gsvd, sampling.clusters)
    return Replicator(gsvd, sampling.clusters, further)


def _redrawn(
    problem: Problem, rng: np.random.Generator, blocks: Array | None, size: int
) -> Iterator[Problem]:
    if not problem.Z.holds_whole_numbers():
        raise CPCAError(
            "The table does not hold whole numbers, so it has no individuals to resample. "
            "Pass resample='rows'."
        )
    counts, rows = problem.Z.cells()
    for _ in range(size):
        drawn = bootstrap_counts(rng, counts, None if blocks is None else blocks[rows])
        yield replace(problem, Z=problem.Z.with_cells(drawn), strict=False)
