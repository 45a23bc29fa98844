"""Gower's matrix Γ = -½ J D² J: the cross-products of points that have the distances D.

It is the one N × N array that an analysis of distances holds, so all is done in place or in blocks.
Distances that no real points have give it negative eigenvalues.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from cpca.linalg.arrays import Array, row_blocks
from cpca.linalg.svd import leading_eigen
from cpca.linalg.threads import in_threads, thread_count
from cpca.linalg.tolerances import ROUNDING

_DENSE_UP_TO = 300  # rows, for Cailliez's problem of twice that size
_RESTARTS = 15  # of Arnoldi's method, before it is asked whether there is anything to find


def gower_in_place(distances: Array, correction: str | None) -> tuple[Array, float]:
    """Γ, in the memory of the distances; and the constant that a correction added."""
    constant = _cailliez(distances) if correction == "cailliez" else 0.0
    if constant:
        distances += constant
        np.fill_diagonal(distances, 0)
    if correction != "sqrt":
        np.square(distances, out=distances)
    gamma = _centred(distances)
    if correction == "lingoes":  # d² + 2c, which adds c J
        gamma *= -1
        constant = _beyond_rounding(leading_eigen(gamma, 1)[0].sum(), -np.trace(gamma))
        gamma *= -1
        gamma -= constant / len(gamma)
        gamma[np.diag_indices(len(gamma))] += constant
    return gamma, constant


def quadratic_forms(gamma: Array, stack: Array) -> Array:
    """X'ΓX for each X of a stack that is (columns, draws, rows).

    Γ is symmetric, so its lower triangle is enough, and that halves the work.
    """
    width, draws, size = stack.shape
    flat = stack.reshape(-1, size)
    lower = np.empty((width * draws, size))
    step = min(max(size // 8, 64), 256)
    for start in range(0, size, step):
        stop = min(start + step, size)
        panel = gamma[start:stop, :stop].copy()
        panel[:, start:] /= 2  # the mirror image counts the diagonal block again
        np.matmul(flat[:, :stop], panel.T, out=lower[:, start:stop])
    half = lower.reshape(stack.shape).transpose(1, 0, 2) @ stack.transpose(1, 2, 0)
    return np.asarray(half + half.transpose(0, 2, 1))


def between_groups(gamma: Array, codes: Array, orders: Array) -> Array:
    """Σ_g x_g'Γx_g / n_g for the groups `codes[order]`, where x_g marks the members of group g.

    With a group's members in a ring, each meets the half that follows it, so a pair is read once.
    All the rings are padded to one odd length. Γ is read a row at a time, which stays in cache.
    """
    size = len(codes)
    counts = np.bincount(codes)
    draws = np.arange(len(orders))
    reach = counts.max() // 2
    by_group = np.argsort(codes)
    places = np.empty(size, int)
    places[by_group] = np.arange(size) - np.repeat(np.cumsum(counts) - counts, counts)
    rings = np.full((len(orders), len(counts), 3 * reach + 1), size, np.int32)
    by_row = np.ascontiguousarray(orders.T)
    slots = (codes * rings.shape[2] + places).take(by_row)
    slots += draws * rings[0].size
    rings.reshape(-1)[slots] = np.arange(size)[:, None]
    rings[:, :, 2 * reach + 1 :] = rings[:, :, :reach]
    following = sliding_window_view(rings.reshape(-1)[1:], reach)
    following = following.view(f"V{reach * rings.itemsize}")[:, 0]  # a window is copied as one item
    sums = (1 / counts[codes]).take(by_row)

    def read_rows(rows: Array) -> None:
        # A sparse product looks up and adds in one loop. Only its indices change with the row.
        cells = len(orders) * reach
        padded = np.zeros(size + 1)
        starts = np.arange(len(orders) + 1, dtype=np.int32) * np.int32(reach)
        parts = np.full(cells, 2.0), np.zeros(cells, np.int32), starts
        twice = sparse.csr_array(parts, (len(orders), size + 1))
        for row in rows:
            padded[:size] = gamma[row]
            twice.indices = following[slots[row]].view(np.int32)
            sums[row] *= twice @ padded + gamma[row, row]

    in_threads(read_rows, np.array_split(np.arange(size), thread_count()))
    return np.asarray(sums.sum(axis=0))


def coordinates(gamma: Array) -> tuple[Array, Array]:
    """Principal coordinates, and which of their axes are real: Γ = X diag(±1) X'."""
    values, vectors = np.linalg.eigh(gamma)
    keep = np.abs(values) > ROUNDING * np.abs(values).max()
    return vectors[:, keep] * np.sqrt(np.abs(values[keep])), values[keep] > 0


def _centred(matrix: Array) -> Array:
    means = matrix.mean(axis=1)
    for rows in row_blocks(*matrix.shape):
        matrix[rows] -= means[rows, None] - means.mean()
        matrix[rows] -= means
        matrix[rows] *= -0.5
    return matrix


def _cailliez(distances: Array) -> float:
    """The least c that makes d + c Euclidean: the largest eigenvalue of [[0, 2Γ], [-I, -4Γ₁]]."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    size = len(distances)
    longest = distances.max() or 1.0

    def times(both: Array) -> Array:
        first, second = both.reshape(2, size, -1)
        centred = second - second.mean(axis=0)
        blocks = (distances[rows] / longest for rows in row_blocks(size, size))
        squared, plain = np.concatenate([[(d * d) @ centred, d @ centred] for d in blocks], axis=1)
        squared = squared - squared.mean(axis=0)
        plain = plain - plain.mean(axis=0)
        return np.vstack([-squared, 2 * plain - first])

    if size <= _DENSE_UP_TO:
        values = np.linalg.eigvals(times(np.eye(2 * size)))
    else:
        start = np.random.default_rng(0).standard_normal(2 * size)
        operator = LinearOperator((2 * size,) * 2, times, dtype=float)
        roots = partial(eigs, operator, 1, which="LR", v0=start, ncv=40, return_eigenvectors=False)
        try:
            values = roots(maxiter=_RESTARTS)
        except ArpackNoConvergence:  # as among the many roots at 0 of Euclidean distances
            values = np.zeros(1) if _is_euclidean(distances) else roots()
    # Euclidean distances have a double root at 0, which rounding moves by its square root.
    largest = values.real.max()
    return float(longest * largest) if largest > 1e-6 else 0.0


def _is_euclidean(distances: Array) -> bool:
    """Whether Γ, with its rounding added to the diagonal, has a Cholesky factor."""
    from scipy.linalg.lapack import dpotrf

    gamma = _centred(distances**2)
    gamma[np.diag_indices(len(gamma))] += 1e-14 * np.trace(gamma)
    return bool(dpotrf(gamma.T, overwrite_a=True, clean=False)[1] == 0)


def _beyond_rounding(value: float, size: float) -> float:
    return float(value) if value > ROUNDING * size else 0.0
