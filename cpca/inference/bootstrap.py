"""The bootstrap and split-half reliability of components."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cpca.core.decomposition import Decomposition
from cpca.core.problem import Problem
from cpca.core.turning import Turn
from cpca.errors import CPCAError, check_choice, check_count
from cpca.inference.replicates import Replicates, Replicator
from cpca.inference.resampling import batch_sizes, bootstrap_counts, fold_counts, progress, seed_of
from cpca.linalg.arrays import Array, check_fits, check_in_memory, ratio
from cpca.linalg.metrics import Diagonal


def bootstrap(
    found: Decomposition,
    turn: Turn,
    samples: Any,
    seed: Any,
    strata: Array | None,
    align: str,
    cells: bool,
) -> tuple[dict[str, Array], int]:
    """Stacks of aligned tables, and how many replicates lost a level.

    With `cells`, the individuals counted in a table are resampled, and its rows stay.
    """
    samples = check_count("samples", samples, 2)
    check_choice("align", align, ("procrustes", "sign"))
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
    return replicates.tables(found, turn, align), int(replicates.deficient.sum())


def split_half(
    found: Decomposition, turn: Turn, splits: Any, seed: Any, strata: Array | None
) -> dict[str, Array]:
    """The mean of Tucker's congruence between the halves of random splits."""
    splits = check_count("splits", splits)
    replicator, counts = _start(found, 2 * splits, "split_half()")
    rng, parts = np.random.default_rng(seed_of(seed)), []
    with progress(splits, "splits") as advance:
        for _ in range(splits):
            parts.append(replicator.reweighted(fold_counts(rng, counts, 2, strata)))
            advance(1)
    tables = Replicates.joined(parts).tables(found, turn, "procrustes")
    usable = np.isfinite(tables["ss"][::2, 0] + tables["ss"][1::2, 0])
    if not usable.any():
        raise CPCAError(f"No half of the rows has {len(found.d)} components. Ask for fewer.")
    metric, result = found.partition.cols.metric, {}
    if isinstance(metric, Diagonal) and not found.partition.problem.is_table:
        tables["loadings"] *= np.sqrt(metric.diagonal)[:, None]  # as if the responses were rescaled
    for name in (n for n in ("loadings", "g_loadings", "h_loadings") if tables[n].shape[1]):
        first, second = tables[name][::2][usable], tables[name][1::2][usable]
        both = np.isfinite(first + second)
        first, second = np.where(both, first, 0), np.where(both, second, 0)
        lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        result[name] = ratio(np.sum(first * second, axis=1), lengths, 0).mean(axis=0)
    return result | {"splits": np.full(len(found.d), usable.sum())}


def _start(found: Decomposition, samples: int, what: str) -> tuple[Replicator, Array]:
    check_in_memory(found.partition.prepared.values, what)
    if not len(found.d):
        raise CPCAError("This part has no components to resample.")
    check_fits(
        4.0 * samples * found.v.size, "The replicates", "Ask for fewer samples or components."
    )
    replicator = Replicator(found)
    problem = replicator.problem
    return replicator, np.ones(
        problem.values.shape[0]
    ) if problem.counts is None else problem.counts


def _redrawn(
    problem: Problem, rng: np.random.Generator, strata: Array | None, size: int
) -> Iterator[Problem]:
    table = sparse.csr_array(problem.values)
    if np.any(table.data != np.round(table.data)):
        raise CPCAError(
            "The table does not hold whole numbers, so it has no individuals to resample. "
            "Pass resample='rows'."
        )
    by_cell = None if strata is None else np.repeat(strata, np.diff(table.indptr))
    for _ in range(size):
        drawn = bootstrap_counts(rng, table.data, by_cell)
        values = sparse.csr_array((drawn, table.indices, table.indptr), shape=table.shape)
        values = values if sparse.issparse(problem.values) else values.toarray()
        yield replace(problem, values=values, strict=False)
