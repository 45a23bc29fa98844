"""The minimum of the REML criterion, by Newton's method, for a batch of responses together.

Each Γ is ΛΛ', so that no constraint is needed, and a variance of 0 or a correlation of ±1 is an
ordinary minimum. A fixed triangular Λ is ill determined where its first entry is near 0. So each
step is taken in Γ's own eigenvectors Q, the largest first: Λ = Q(S + T), for its roots S and a
triangle T.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpca.engine.mixed.criterion import Criterion
from cpca.linalg.arrays import Array, ratio

Evaluate = Callable[[Array, list[Array]], Criterion]  # of some of the responses, at their roots

_FLAT = 1e-7  # a curvature of the criterion, in steps of the roots' own size
_LONGEST_STEP = 2.0
_LARGEST_ROOT = 1e5  # beyond this the residual variance is lost in rounding
_ZERO_ROOT = 1e-5


class Local:
    """The criterion's gradient and Hessian in the entries of T, each scaled by its root's size."""

    def __init__(self, criterion: Criterion) -> None:
        entries = criterion.design.entries
        self._entries = entries
        self._axes, self._sizes = zip(*map(_principal, criterion.roots), strict=True)
        count = len(criterion.value)
        self._scales = np.column_stack([self._sizes[k][:, i] + 0.3 for k, i, _ in entries])
        self.jacobian = np.zeros((count, len(entries), len(entries)))
        curvature = np.zeros(self.jacobian.shape)
        slopes = self.in_axes(criterion.gradient)
        for b, (k, i, j) in enumerate(entries):
            Q = self._axes[k]
            for a, (term, row, column) in enumerate(entries):
                if term == k:
                    turned = Q[:, row, i] * Q[:, column, j] + Q[:, row, j] * Q[:, column, i]
                    self.jacobian[:, a, b] = self._sizes[k][:, j] * turned
                    if column == j:
                        curvature[:, a, b] = 2 * slopes[k][:, row, i]
        self.jacobian *= self._scales[:, None]
        curvature *= self._scales[:, None] * self._scales[:, :, None]
        self._criterion = criterion
        self._curvature = curvature

    def in_axes(self, by_entry: Array) -> list[Array]:
        """Derivatives by Γ's entries, as a symmetric matrix in each term's eigenvectors."""
        matrices = [np.zeros(Q.shape) for Q in self._axes]
        for values, (k, i, j) in zip(by_entry.T, self._entries, strict=True):
            matrices[k][:, i, j] = matrices[k][:, j, i] = values if i == j else values / 2
        return [Q.transpose(0, 2, 1) @ M @ Q for Q, M in zip(self._axes, matrices, strict=True)]

    def curvatures(self) -> tuple[Array, Array]:
        """The Hessian's eigenvalues and eigenvectors."""
        J = self.jacobian
        hessian = J.transpose(0, 2, 1) @ self._criterion.hessian @ J + self._curvature
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian))
        return values, vectors

    def step(self) -> tuple[list[Array], list[Array], Array]:
        """The roots in these axes, their change, and its gain, which is infinite at a saddle."""
        values, vectors = self.curvatures()
        slopes = (self._criterion.gradient[:, None] @ self.jacobian @ vectors)[:, 0]
        lengths = -slopes / np.maximum(np.abs(values), _FLAT)
        gain = -np.sum(slopes * lengths, axis=1)
        # Where the criterion curves down, Newton's step would be slow to leave.
        is_falling = values < -10 * _FLAT
        away = np.copysign(np.maximum(np.abs(lengths), 0.3), lengths)
        lengths = np.where(is_falling, away, lengths)
        longest = np.linalg.norm(lengths, axis=1, keepdims=True)
        lengths *= _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        by_entry = (vectors @ lengths[:, :, None])[:, :, 0] * self._scales
        changes = [np.zeros(Q.shape) for Q in self._axes]
        for change, (k, i, j) in zip(by_entry.T, self._entries, strict=True):
            changes[k][:, :, j] += self._axes[k][:, :, i] * change[:, None]
        roots = [Q * S[:, None] for Q, S in zip(self._axes, self._sizes, strict=True)]
        return roots, changes, np.where(is_falling.any(axis=1), np.inf, gain)

    def rescaled(self) -> list[Array]:
        """Each variance times what the data show of it over what it predicts: a step of scoring."""
        shown, predicted = (self.in_axes(one) for one in self._criterion.excess)
        roots = []
        for Q, S, top, bottom in zip(self._axes, self._sizes, shown, predicted, strict=True):
            factors = ratio(np.einsum("rii->ri", top), np.einsum("rii->ri", bottom), 1)
            roots.append(Q * (S * np.sqrt(np.clip(factors, 0.1, 100)))[:, None])
        return roots


class Minimum(NamedTuple):
    roots: list[Array]
    value: Array
    converged: Array


def minimise(evaluate: Evaluate, start: list[Array], max_iter: int, tol: float) -> Minimum:
    """A response has converged once a step would lower its criterion by less than `tol`."""
    count = len(start[0])
    base = [root.copy() for root in start]
    changes = [np.zeros(root.shape) for root in start]
    best = np.full(count, np.inf)
    converged = np.zeros(count, bool)
    active = np.arange(count)
    for _ in range(max_iter):
        trial = [root[active] + change[active] for root, change in zip(base, changes, strict=True)]
        criterion = evaluate(active, trial)
        is_better = criterion.value <= best[active] + _rounding(criterion)
        roots, steps, gain = Local(criterion).step()
        moved = active[is_better]
        best[moved] = criterion.value[is_better]
        for k in range(len(base)):
            base[k][moved] = roots[k][is_better]
            changes[k][moved] = steps[k][is_better]
            changes[k][active[~is_better]] /= 3
        converged[active] = is_better & (gain < np.maximum(tol, _rounding(criterion)))
        is_lost = np.any([np.abs(root).max(axis=(1, 2)) > _LARGEST_ROOT for root in trial], axis=0)
        converged[active[is_lost]] = False
        active = active[~converged[active] & ~is_lost]
        if not len(active):
            break
    # The last step is too small to need a check, and it doubles the digits.
    last = converged[:, None, None]
    roots = [_rounded(root + last * change) for root, change in zip(base, changes, strict=True)]
    return Minimum(roots, best, converged)


def _rounding(criterion: Criterion) -> Array:
    """Of its value, which takes the logarithm of a difference of sums of squares."""
    return np.asarray(1e-14 * criterion.df * criterion.sums.yy / criterion.rss)


def _principal(root: Array) -> tuple[Array, Array]:
    """Γ's eigenvectors and the roots of its eigenvalues, the largest first."""
    if root.shape[1] == 1:
        return np.ones(root.shape), np.abs(root[:, 0])
    values, vectors = np.linalg.eigh(root @ root.transpose(0, 2, 1))
    return vectors[:, :, ::-1], np.sqrt(np.maximum(values[:, ::-1], 0))


def _rounded(root: Array) -> Array:
    axes, sizes = _principal(root)
    return np.asarray(axes * np.where(sizes < _ZERO_ROOT, 0, sizes)[:, None])
