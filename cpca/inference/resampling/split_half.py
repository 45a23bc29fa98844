"""The split-half reliability of components, beside what noise alone would score."""

from __future__ import annotations

import numpy as np

from cpca.arguments import Seed
from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, check_offered
from cpca.engine.rotation import Rotation
from cpca.errors import CPCAError, check_count, warn
from cpca.inference.draws import seed_of
from cpca.inference.resampling.bootstrap import replicator_for
from cpca.inference.resampling.chance import holds_chance
from cpca.inference.resampling.checks import warn_of_small_groups
from cpca.inference.resampling.noise_halves import noise_loadings
from cpca.inference.resampling.replicates import Replicates
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import NEGLIGIBLE

_NOISE_SPLITS = 25


def split_half(
    gsvd: GSVD, rotation: Rotation, splits: int, seed: Seed, sampling: Sampling
) -> dict[str, Array]:
    """The mean of Tucker's congruence between the halves of random splits."""
    splits = check_count("splits", splits)
    check_offered(Offer.SPLIT_HALF, gsvd.part.traits, "split_half()")
    replicator = replicator_for(gsvd, 2 * splits, sampling, "split_half()")
    warn_of_small_groups(gsvd.analysis.problem.G, sampling)
    rows = gsvd.analysis.rows
    if holds_chance(gsvd) and rows.rank_of(rows.everything) >= sampling.counts.sum() / 2:
        warn(
            "The design has as many columns as a half has rows, so each half is fitted exactly "
            "whatever the predictors are. The loadings then agree as those of a plain PCA would. "
            "Use fewer predictors. Or fit cpca() with ridge='cv', and judge that by "
            "cross_validate()."
        )
    rng = np.random.default_rng(seed_of(seed))
    parts = []
    with progress(splits, "splits") as advance:
        for _ in range(splits):
            parts.append(replicator.reweighted(sampling.folds(rng, 2)))
            advance(1)
    tables = Replicates.joined(parts).tables(gsvd, rotation, "procrustes")
    usable = np.isfinite(tables["ss"][::2, 0] + tables["ss"][1::2, 0])
    if not usable.any():
        raise CPCAError(f"No half of the rows has {len(gsvd.d)} components. Ask for fewer.")
    analysis = gsvd.analysis
    result = {}
    factors = analysis.problem.loading_factors(analysis.cols.metric)[:, None]
    tables["loadings"] *= factors
    for name in (n for n in ("loadings", "g_loadings", "h_loadings") if tables[n].shape[1]):
        result[name] = _congruence(tables[name][::2][usable], tables[name][1::2][usable])
        if name != "loadings":  # a residual's are zero, and their rounding has no direction
            result[name][~np.any(np.abs(tables[name]) > NEGLIGIBLE, axis=(0, 1))] = np.nan
    result["splits"] = np.full(len(gsvd.d), usable.sum())
    noise = noise_loadings(gsvd, min(splits, _NOISE_SPLITS), rng, sampling)
    if noise is None:
        return result | {"noise": np.full(len(gsvd.d), np.nan)}
    return result | {"noise": _congruence(*(factors * noise @ rotation.pattern))}


def _congruence(first: Array, second: Array) -> Array:
    both = np.isfinite(first + second)
    first = np.where(both, first, 0)
    second = np.where(both, second, 0)
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return np.asarray(ratio(np.sum(first * second, axis=1), lengths, 0).mean(axis=0))
