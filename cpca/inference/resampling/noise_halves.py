"""The loadings that two halves of the rows would give if a part held nothing.

They agree better than zero, because both halves are aligned with the whole, and because even noise
is larger in some directions than in others.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpca.engine.internal import GSVD
from cpca.engine.projection import project
from cpca.inference.resampling.sampling import Sampling
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.metrics import Metric
from cpca.linalg.subspace import Subspace
from cpca.linalg.svd import leading_eigen, procrustes
from cpca.linalg.variances import variances_before

_MOST_CELLS = 2e7


def noise_loadings(
    gsvd: GSVD, splits: int, rng: np.random.Generator, sampling: Sampling
) -> Array | None:
    """As (half, split, response, component). None for a sum of parts, or one that is too large."""
    part = gsvd.part
    count = len(gsvd.d)
    L = gsvd.analysis.cols.metric
    is_unconstrained = part.has_residual_rows or part.has_error_lines
    cells = gsvd.analysis.rows.df(part.cells[0].rows) * L.size
    if len(part.cells) > 1 or (is_unconstrained and cells > _MOST_CELLS):
        return None
    draw = _uncorrelated(gsvd, rng) if is_unconstrained else _unrelated(gsvd, rng, sampling)
    pairs = []
    for _ in range(splits):
        halves = draw()
        whole = np.vstack(halves) if is_unconstrained else halves[0] + halves[1]
        by_half = np.array([_loadings(half, L, count) for half in halves])
        pairs.append(by_half @ procrustes(by_half, L.apply(_loadings(whole, L, count))))
    return np.swapaxes(pairs, 0, 1)


def _unrelated(
    gsvd: GSVD, rng: np.random.Generator, sampling: Sampling
) -> Callable[[], list[Array]]:
    """Each half's fit of the part's own predictors, to residuals whose signs are drawn at random.

    A cluster keeps one sign, as in the wild bootstrap, so each term meets the error of its stratum.
    """
    analysis = gsvd.analysis
    space, across = gsvd.part.cells[0]
    rows = analysis.rows
    clusters = sampling.clusters
    data = SideData(analysis, rows, across, by_response=True)
    weights = rows.metric.diagonal / sampling.counts
    errors = rows.unexplained
    if rows.df(errors) < rows.df(space):  # too little is left to stand for all the noise
        errors = errors + Subspace.of(space.thin, False, space.bulks)
    read = data.reader(errors, np.arange(len(weights)), weights)
    predictors = dense(rows.basis.expand(space.axes))

    def draw() -> list[Array]:
        counts = sampling.folds(rng, 2)
        if clusters is None:  # the signs of a row's individuals add up to about this
            multipliers = np.sqrt(counts) * rng.choice([-1, 1], counts.shape)
        else:
            multipliers = counts * rng.choice([-1, 1], clusters.max() + 1)[clusters]
        return [read(predictors * half[:, None]) for half in multipliers]

    return draw


def _uncorrelated(gsvd: GSVD, rng: np.random.Generator) -> Callable[[], list[Array]]:
    """Each half of the same part of uncorrelated responses with the same variances."""
    rows = gsvd.analysis.rows
    cols = gsvd.analysis.cols
    space, across = gsvd.part.cells[0]
    # What the column conditions remove, such as each row's level, is no part of those variances.
    fixed = cols.fixed if cols.span(cols.fixed).separate_from(across) else []
    seen = project(gsvd.analysis, space, cols.rest(fixed)).squared_lengths(cols)
    removed = dense(cols.basis.expand(cols.span(fixed).axes))
    variances = variances_before(seen, removed, cols.metric.apply(removed))
    # The draws are dealt out by size and signed by the first component, so that a seed keeps its
    # answer when responses are reordered or reversed. The variances alone tie, as in an MCA.
    weights = cols.metric.diagonal
    places = np.argsort(np.argsort(weights * variances * (1 + weights * gsvd.v[:, 0] ** 2)))
    shape = len(variances), max(rows.df(space) // 2, 1)
    spreads = np.copysign(np.sqrt(variances), gsvd.v[:, 0])[:, None]
    return lambda: [
        cols.project(across, rng.standard_normal(shape)[places] * spreads).T for _ in range(2)
    ]


def _loadings(matrix: Array, L: Metric, count: int) -> Array:
    """V D in the responses' own units, with zeros for any components that the matrix lacks."""
    whitened = L.whiten(matrix.T).T
    if len(whitened) < whitened.shape[1]:
        left = leading_eigen(whitened @ whitened.T, count)[1]
    else:
        squares, vectors = leading_eigen(whitened.T @ whitened, count)
        left = ratio(whitened @ vectors, np.sqrt(np.maximum(squares, 0)), 0)
    return np.pad(matrix.T @ left, ((0, 0), (0, count - left.shape[1])))
