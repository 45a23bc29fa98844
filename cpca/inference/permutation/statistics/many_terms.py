"""The permuted F ratios of many terms of one model, in a few products for them all.

The letters are those of `f_ratio.py`. With P = F_p'F, X = (F_p'E) A', K = AA' and Q = WW', a draw's
whole fit and that on the tested axes T have the sums of squares

    tr(CC')     = tr(error_squares) + 2 tr(Q P'X) + tr(P'P Q K Q),
    tr(T'CC'T)  = tr(T' error_squares T) + 2 tr(T'X Y) + tr(Y'K Y),    Y = Q P'T.

Only Q differs among the terms. For sequential tests it keeps some of the basis' own axes, and so is
a mask. For marginal tests it has only the tested axes, and so is thin.
"""

from __future__ import annotations

import numpy as np

from cpca.inference.permutation.comparisons import Comparison
from cpca.inference.permutation.outcome import Scheme
from cpca.inference.permutation.statistics.f_ratio import PermutedFit, Shares
from cpca.linalg.arrays import Array

_OFF_AXIS = 1e-12  # the most of a reduced model's axes that a mask may leave out


class TermShares(Shares):
    """For comparisons within the whole model, whose residuals move."""

    def __init__(self, fit: PermutedFit, comparisons: list[Comparison], scheme: Scheme) -> None:
        super().__init__(fit, comparisons, scheme)
        width = len(fit.basis)
        self._K = fit.fit_squares(np.eye(width))
        self._T = np.hstack([comparison.tested for comparison in comparisons])
        counts = [comparison.tested.shape[1] for comparison in comparisons]
        self._starts = np.cumsum([0, *counts])
        self._masks = np.zeros((width, len(comparisons)))
        self._thin: dict[int, tuple[Array, Array]] = {}  # W and W'KW, by comparison
        for k, comparison in enumerate(comparisons):
            mask = _mask_of(comparison)
            if mask is None:
                W = comparison.free
                self._thin[k] = W, fit.fit_squares(W)
            else:
                self._masks[:, k] = mask
        self._totals = fit.residual_ss + np.diag(self._K) @ self._masks
        for k, (_, BB) in self._thin.items():
            self._totals[k] += np.trace(BB)

    def permuted(self, batch: Array) -> Array:
        squares, X, P, _ = self._fit.products(batch, self._scheme)
        T = self._T
        K = self._K
        masks = self._masks
        turned = P.transpose(0, 2, 1) @ T
        Y = turned * np.repeat(masks, np.diff(self._starts), axis=1)
        whole = np.einsum("dii->d", squares)[:, None] + np.zeros(masks.shape[1])
        if len(self._thin) < masks.shape[1]:
            whole += 2 * np.einsum("dij,dij->dj", P, X) @ masks
            whole += np.einsum("dik,ik->dk", (P.transpose(0, 2, 1) @ P * K) @ masks, masks)
        if self._thin:
            self._add_thin(P, X, turned, Y, whole)
        by_axis = np.einsum("dit,it->dt", squares @ T + 2 * X @ Y, T)
        by_axis += np.einsum("dit,dit->dt", K @ Y, Y)
        tested = np.add.reduceat(by_axis, self._starts[:-1], axis=1)
        errors = np.maximum(self._totals - whole, 0)
        return np.asarray(tested / np.maximum(tested + errors, 1e-300))

    def _add_thin(self, P: Array, X: Array, turned: Array, Y: Array, whole: Array) -> None:
        """Fill in Y and the whole fit for the comparisons that have no mask."""
        every = np.hstack([W for W, _ in self._thin.values()])
        # With the axes first, each comparison's lie together in memory.
        overlaps = every.T @ P.transpose(0, 2, 1)
        crossed = 2 * np.einsum("dwi,dwi->dw", overlaps, every.T @ X.transpose(0, 2, 1))
        start = 0
        for k, (W, BB) in self._thin.items():
            own = slice(start, start + W.shape[1])
            start = own.stop
            overlap = overlaps[:, own]
            whole[:, k] += crossed[:, own].sum(axis=1) + np.sum(BB @ overlap * overlap, axis=(1, 2))
            tested = slice(self._starts[k], self._starts[k + 1])
            Y[:, :, tested] = W @ (W.T @ turned[:, :, tested])


def _mask_of(comparison: Comparison) -> Array | None:
    """Which axes of the basis lie outside the reduced model, if it is made of the others."""
    if comparison.given is None:
        return None
    is_outside = np.abs(comparison.given).max(axis=1, initial=0) < _OFF_AXIS
    is_made_of_axes = np.sum(~is_outside) == comparison.given.shape[1]
    return is_outside if is_made_of_axes else None
