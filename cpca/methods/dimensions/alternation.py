"""Alternating least squares for Z ≈ Σ G_i M_i H_i', with rank(M_i) ≤ r_i (T&H, section 6).

On whitened data Y, term i is A_i X_i B_i' for orthonormal bases A_i and B_i of its two designs.
With the others held, its best X_i is the truncated SVD of

    A_i'Y B_i - Σ_j (A_i'A_j) X_j (B_j'B_i),    over the other terms j.

So the loss never rises, and no step returns to the rows. It can stop in a local minimum.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cpca.linalg.arrays import Array, squared_norm
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import NEGLIGIBLE

_SHARED = 1 - 1e-9  # the cosine at which two spaces have a direction in common


class Spaces(NamedTuple):
    """One term: orthonormal bases for its rows and its columns, and its rank."""

    rows: Array
    cols: Array
    rank: int


@dataclass(frozen=True)
class Run:
    cores: list[Array]  # each X_i
    loss: float
    rounds: int
    converged: bool


@dataclass(frozen=True)
class BestOfStarts:
    runs: list[Run]
    best: int
    traded: list[tuple[int, int]]  # the pairs of terms that could hold the same piece of the fit
    is_split_determined: bool


class Alternation:
    def __init__(self, Y: Array, terms: Sequence[Spaces], max_iter: int, tol: float) -> None:
        self.terms = terms
        self._max_iter = max_iter
        self._tol = tol
        self._size = np.sqrt(squared_norm(Y))
        self._targets = [term.rows.T @ Y @ term.cols for term in terms]
        self._rows = [[a.rows.T @ b.rows for b in terms] for a in terms]
        self._cols = [[a.cols.T @ b.cols for b in terms] for a in terms]

    def solve(self, starts: int, rng: np.random.Generator) -> BestOfStarts:
        """Of runs that tie, the first counts. So a seed matters only if it finds a better fit."""
        runs = []
        with progress(starts, "starts") as advance:
            for cores in self._starts(starts, rng):
                runs.append(self._run(cores))
                advance(1)
        margin = max(1e-9, self._tol) * self._size**2
        tied = [k for k, run in enumerate(runs) if run.loss <= min(r.loss for r in runs) + margin]
        settled = [k for k in tied if runs[k].converged] or tied[:1]
        traded = [self._give_to_earlier(runs[k].cores) for k in settled][0]
        first, *others = (np.concatenate([x.ravel() for x in runs[k].cores]) for k in settled)
        gaps = [np.linalg.norm(first - other) for other in others]
        return BestOfStarts(runs, settled[0], traded, max(gaps, default=0) <= 0.01 * self._size)

    def _starts(self, count: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """First the terms in their order, each on what those before it leave; then at random."""
        yield [np.zeros_like(core) for core in self._targets]
        for _ in range(count - 1):
            drawn = (rng.standard_normal(core.shape) for core in self._targets)
            cut = [_truncated(x, term.rank) for x, term in zip(drawn, self.terms, strict=True)]
            yield [x * (self._size * rng.random() / np.linalg.norm(x)) for x in cut]

    def _run(self, cores: list[Array]) -> Run:
        rounds = 0
        left = np.inf
        last = np.inf
        while left > self._tol * self._size and rounds < self._max_iter:
            rounds = rounds + 1
            step = 0.0
            for i, term in enumerate(self.terms):
                new = _truncated(self._targets[i] - self._of_others(cores, i), term.rank)
                step = max(step, float(np.linalg.norm(new - cores[i])))
                cores[i] = new
            # Steps that shrink slowly have far to go, however small they are.
            left = step / max(1 - step / last, 1e-4)
            last = step or 1.0
        gain = sum(
            np.vdot(x, 2 * target - x - self._of_others(cores, i))
            for i, (x, target) in enumerate(zip(cores, self._targets, strict=True))
        )
        return Run(cores, self._size**2 - float(gain), rounds, left <= self._tol * self._size)

    def _of_others(self, cores: list[Array], i: int) -> Array:
        others = (j for j in range(len(cores)) if j != i)
        shares = (self._rows[i][j] @ cores[j] @ self._cols[j][i] for j in others)
        return sum(shares, np.zeros_like(cores[i]))

    def _give_to_earlier(self, cores: list[Array]) -> list[tuple[int, int]]:
        """Where a piece of the fit could be in either of two terms, move it to the first.

        A term can take or give u v' at no cost in rank if u is among its own row components, or v
        among its column components, while the other vector lies within its design.
        """
        traded = []
        for i, j in combinations(range(len(cores)), 2):
            rows = self._rows[j][i]
            cols = self._cols[j][i]
            for own_rows, other_rows in (
                (False, True),
                (True, False),
                (True, True),
                (False, False),
            ):
                (a, b), (c, d) = (_free(cores[k], f) for k, f in ((j, own_rows), (i, other_rows)))
                u = _common(a, rows @ c)
                v = _common(b, cols @ d)
                if u.size and v.size:
                    piece = u @ (u.T @ cores[j] @ v) @ v.T
                    cores[j], cores[i] = cores[j] - piece, cores[i] + rows.T @ piece @ cols
                    traded.append((i, j))
        return list(dict.fromkeys(traded))


def _truncated(matrix: Array, rank: int) -> Array:
    if rank >= min(matrix.shape):
        return matrix
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray((left[:, :rank] * values[:rank]) @ right[:rank])


def _free(core: Array, by_rows: bool) -> tuple[Array, Array]:
    """A term's row components with all its columns, or all its rows with its column components."""
    left, values, right = np.linalg.svd(core, full_matrices=False)
    keep = values > NEGLIGIBLE * values[0]
    if by_rows:
        return left[:, keep], np.eye(core.shape[1])
    return np.eye(len(core)), right[keep].T


def _common(axes: Array, other: Array) -> Array:
    """The directions of `axes` that lie within another space, given by its projection on theirs."""
    left, cosines, _ = np.linalg.svd(axes.T @ other, full_matrices=False)
    return np.asarray(axes @ left[:, cosines > _SHARED])
