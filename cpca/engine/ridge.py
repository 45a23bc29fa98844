"""Ridge regression for every penalty at once, from one SVD of the predictors, X = U S V'.

The fit is U F U'Y, where F holds s² / (s² + λ). At rank r it is cut by the SVD of √F U'Y, which is
the GSVD of the coefficients in the metric X'X + λI (Takane and Hwang 2007; Takane and Jung 2008).
The SVD is taken on the short side, which sets the cost.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpca.errors import CPCAError, show
from cpca.linalg.arrays import Array, ratio, squared_norm
from cpca.linalg.basis import null_space, span
from cpca.linalg.tolerances import ALIASED, ORTHOGONAL

_ROUNDING = 1e-14  # of the largest eigenvalue of a cross-product
FOLDS = 10


def check_penalty(value: Any) -> float | None:
    """None stands for "cv"."""
    if isinstance(value, str) and value == "cv":
        return None
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool) or not 0 <= value < np.inf:
        raise CPCAError(f"ridge must be a number that is not negative, or 'cv', not {show(value)}.")
    return float(value)


class Penalised:
    """The SVD of some columns."""

    def __init__(self, values: Array, size: float = 0.0) -> None:
        """`size` is a sum of squares beside which theirs may be only rounding."""
        self._values = values
        self._is_wide = values.shape[1] > len(values)
        squares, vectors = np.linalg.eigh(values @ values.T if self._is_wide else values.T @ values)
        is_kept = squares > _ROUNDING * max(10 * squares.max(initial=0), size)
        self.squares = squares[is_kept]
        self._short = vectors[:, is_kept]
        self.u = self._short if self._is_wide else values @ (self._short / np.sqrt(self.squares))

    def shares(self, penalty: float) -> Array:
        """F. Their sum is the fit's df."""
        return np.asarray(self.squares / (self.squares + penalty))

    def vectors(self, penalty: float) -> Array:
        """U √F, whose outer product is the smoother."""
        return np.asarray(self.u * np.sqrt(self.shares(penalty)))

    def weights(self, penalty: float, coordinates: Array) -> Array:
        """Those on the columns that give `vectors` times these coordinates."""
        return self.on_columns(coordinates / np.sqrt(self.squares + penalty)[:, None])

    def on_columns(self, coordinates: Array) -> Array:
        """V c."""
        if self._is_wide:
            return np.asarray(self._values.T @ (self.u @ (coordinates.T / np.sqrt(self.squares)).T))
        return np.asarray(self._short @ coordinates)

    def slopes(self, penalty: float, y: Array) -> Array:
        return self.weights(penalty, self.vectors(penalty).T @ y)

    def path(self, count: int = 30) -> Array:
        """Penalties from one that shrinks nothing to one that leaves nothing."""
        top = self.squares.max()
        return np.geomspace(max(1e-2 * self.squares.min(), 1e-10 * top), 1e2 * top, count)

    def neutral_penalties(self) -> list[float]:
        """A light, a middling and a heavy one, which owe nothing to any responses."""
        return [float(np.median(self.squares)), float(self.squares.mean()), 10 * self.squares.max()]


@dataclass(frozen=True)
class RidgeRows:
    """The predictors and the free columns, not weighted."""

    x: Array
    free: Array  # the intercept and the conditions
    weights: Array  # of one individual in each row
    counts: Array
    clusters: Array | None

    def smoother(self, counts: Array | None = None) -> Smoother:
        return Smoother(self, self.counts if counts is None else counts)

    def folds(self, y: Array) -> Array:
        keys = np.column_stack([np.sum(self.x**2, axis=1), np.sum(y**2, axis=1), self.weights])
        return even_folds(keys, self.counts, self.clusters)

    def held_out_errors(
        self, y: Array, train: Array, test: Array, penalty: float | None, ranks: int | None
    ) -> Array:
        """With 0 to so many components; or with none and with all. The penalty may be chosen."""
        smoother = self.smoother(train)
        white = smoother.whitened(y)
        if penalty is None:
            penalty = smoother.best_penalty(white)
        held = np.flatnonzero(test)
        root = np.sqrt(test * self.weights)[held, None]
        x, left = (smoother.held_out(values, held, root) for values in (self.x, y))
        fitted = x @ smoother.penalised.slopes(penalty, white)
        if ranks is None:
            return np.array([squared_norm(left), squared_norm(left - fitted)])
        axes = np.linalg.svd(smoother.penalised.vectors(penalty).T @ white, False)[2][:ranks].T
        scores = fitted @ axes
        gains = np.sum(scores * (2 * left @ axes - scores), axis=0)
        return np.asarray(squared_norm(left) - np.cumsum(np.pad(gains, (1, ranks - len(gains)))))


class Smoother:
    """The fit to rows that each occur so often. Whitened values are free of the free columns."""

    def __init__(self, rows: RidgeRows, counts: Array) -> None:
        self._rows = rows
        self._counts = counts
        masses = rows.weights * counts
        self.root = np.sqrt(masses)[:, None]
        self._basis = span(rows.free * self.root)
        self.penalised = Penalised(self.whitened(rows.x), float(masses @ np.sum(rows.x**2, axis=1)))

    def whitened(self, values: Array) -> Array:
        white = values * self.root
        return np.asarray(white - self._basis @ (self._basis.T @ white))

    def held_out(self, values: Array, held: Array, root: Array) -> Array:
        """Other rows, whitened. What these could not estimate of the conditions is their own."""
        free = self._rows.free * self.root
        slopes = np.linalg.lstsq(free, values * self.root, rcond=ALIASED)[0]
        left = (values[held] - self._rows.free[held] @ slopes) * root
        unseen = null_space(free, ALIASED * np.linalg.norm(free, axis=0).clip(1e-3))
        vectors, lengths, _ = np.linalg.svd(self._rows.free[held] * root @ unseen, False)
        own = vectors[:, lengths > ALIASED]
        return np.asarray(left - own @ (own.T @ left))

    def errors_along(self, white: Array, penalties: Array) -> Array:
        """The squared error in predicting each row, or each cluster, from all the others."""
        return np.array([squared_norm(errors) for errors in self._left_out(white, penalties)])

    def best_penalty(self, white: Array) -> float:
        if not len(self.penalised.squares):
            return 0.0
        path = self.penalised.path()
        return float(path[np.argmin(self.errors_along(white, path))])

    def predicted_from_others(self, white: Array, penalty: float) -> Array:
        """What the predictors add for each row, in a fit without it. It has no share of chance."""
        errors = next(self._left_out(white, np.array([penalty])))
        for rows, free, _ in self._blocks:
            errors[rows] -= free @ (free.transpose(0, 2, 1) @ errors[rows])
        return np.asarray(white - errors)

    def _left_out(self, white: Array, penalties: Array) -> Iterator[Array]:
        u = self.penalised.u
        coordinates = u.T @ white
        # Split so, the errors of a fit that all but interpolates keep their digits.
        outside = white - u @ coordinates
        for penalty in penalties:
            lost = ratio(penalty, self.penalised.squares + penalty)
            errors = outside + u @ (coordinates * lost[:, None])
            for (rows, _, own), beyond in zip(self._blocks, self._beyond, strict=True):
                kept = beyond + (own * lost) @ own.transpose(0, 2, 1)
                if rows.shape[1] == 1:
                    errors[rows] *= ratio(1, np.where(kept > 1e-13, kept, 0), 0)
                else:
                    errors[rows] = np.linalg.pinv(kept, 1e-11, hermitian=True) @ errors[rows]
            yield errors

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array, Array]]:
        """For the clusters of each size: their rows, and those of the free basis and of U."""
        clusters = self._rows.clusters
        share = np.ones(self.root.shape)
        if clusters is None:  # one individual is left out, and not all that a row stands for
            clusters = np.arange(len(share))
            share = np.sqrt(ratio(1, self._counts, 0))[:, None]
        sizes = np.bincount(clusters)
        in_order = np.argsort(clusters, kind="stable")
        by_size = (
            in_order[sizes[clusters[in_order]] == n].reshape(-1, n) for n in np.unique(sizes)
        )
        return [(r, (self._basis * share)[r], (self.penalised.u * share)[r]) for r in by_size]

    @cached_property
    def _beyond(self) -> list[Array]:
        """Each cluster's block of the projector on what no column reaches."""
        blocks = []
        for rows, free, own in self._blocks:
            reached = free @ free.transpose(0, 2, 1) + own @ own.transpose(0, 2, 1)
            values, vectors = np.linalg.eigh(np.eye(rows.shape[1]) - reached)
            values = np.where(values > ORTHOGONAL, values, 0)
            blocks.append((vectors * values[:, None]) @ vectors.transpose(0, 2, 1))
        return blocks


def even_folds(keys: Array, counts: Array, clusters: Array | None) -> Array:
    """How often each row is in each fold, if they are dealt in the order of their keys.

    That needs no seed, and does not depend on the order of the rows.
    """
    sizes = counts
    if clusters is not None:
        keys = np.column_stack([np.bincount(clusters, key * counts) for key in keys.T])
        sizes = np.ones(len(keys))
    order = np.lexsort(np.round(keys * ratio(1, np.abs(keys).max(axis=0), 0), 9).T[::-1])
    ends = np.empty(len(keys))
    ends[order] = np.cumsum(sizes[order])
    count = int(min(FOLDS, sizes.sum()))
    turns = np.arange(count)[:, None]
    dealt = np.ceil((ends - turns) / count) - np.ceil((ends - sizes - turns) / count)
    return np.asarray(dealt if clusters is None else dealt[:, clusters] * counts)
