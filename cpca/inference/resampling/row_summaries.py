"""Reweighted rows of tall Dask data, as a few made-up rows with the same weighted moments.

A fit sees its rows only through their number and the cross-products of [1 G Z]. Each partition
gives its share of those for a whole batch of weightings, in one pass. They travel as triangular
roots and owe nothing to the whole fit, so an outlier costs no digits in the samples that lack it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.problem import Problem
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, check_fits, dense, ratio, upper_triangle
from cpca.linalg.basis import triangle_of

_ROUNDING = 1e-13  # of a column's root, as a share of its mean
_MOST_COUNTS = 2**26  # sent in one pass
_MOST_CELLS = 2**22  # of one partition's answer


class RowSummaries:
    def __init__(self, analysis: ExternalAnalysis, sum_coded: bool = False) -> None:
        """`sum_coded` asks for the design in sum-to-zero coding too."""
        if analysis.rows.error_terms:
            raise CPCAError(
                "On tall Dask input, a part that is adjusted for Error() units cannot be "
                "resampled. Take the whole model, or call .compute() on the data."
            )
        self.analysis = analysis
        self.posed = analysis.posed
        G = analysis.posed.G
        self._weights = self.posed.row_weights()
        self._intercept = int(G.intercept)
        self._designs = [G.matrix, *([G.sum_coded()] if sum_coded and G.sum_coded else [])]
        self._shift = analysis.rows.basis.shift[self._intercept :]
        self._width = 1 + len(self._designs) * len(self._shift) + self.posed.Z.shape[1]
        check_fits(8.0 * self._width**2, "The cross-products of a sample", "")

    @property
    def batch_size(self) -> int:
        return max(min(_MOST_COUNTS // len(self._weights), _MOST_CELLS // self._width**2), 1)

    def samples(self, counts: Array) -> Iterator[Problem]:
        """The problem in which the rows occur so often, for each line of `counts`."""
        return map(self._problem, self._roots(counts), counts)

    def splits(self, tests: Array) -> Iterator[tuple[Problem, Problem]]:
        """Each fold's training rows and its own."""
        roots = self._roots(tests.astype(np.min_scalar_type(int(tests.max()))))
        for k, test in enumerate(tests):
            others = _joined(list(np.delete(roots, k, axis=0)))
            yield self._problem(others, self.posed.repeats - test), self._problem(roots[k], test)

    def _roots(self, counts: Array) -> Array:
        from cpca.linalg.storage.dask import DaskOperand

        operand = cast(DaskOperand, self.analysis.near_data.operand)
        share = partial(_weighted_roots, skipped=self._intercept, shift=self._shift)
        weights = None if np.all(self._weights == 1) else self._weights
        return operand.reduced(share, _joined, counts.T, weights, *self._designs)

    def _problem(self, root: Array, counts: Array) -> Problem:
        data = self.analysis.preprocessed
        G = self.posed.G
        size = int(counts[self._weights > 0].sum())
        origin = self.analysis.near_data.origin
        values, repeats = _rows_with(root, size)
        weights = np.full(len(repeats), ratio(root[0, 0] ** 2, size, 0))
        if idle := counts.sum() - size:  # rows of no weight still count in the divisor
            values = np.vstack([values, values[:1]])
            repeats = np.append(repeats, idle)
            weights = np.append(weights, 0)
        ends = len(self._shift) * np.arange(1, len(self._designs) + 1)
        *designs, Z = np.hsplit(values, ends)
        ones = np.ones((len(Z), self._intercept))
        matrix, *other = (np.hstack([ones, design + self._shift]) for design in designs)
        G = replace(G, matrix=matrix, sum_coded=other[0].copy if other else None)
        Z = data.unscaled(Z) + (0 if origin is None else origin)
        standing_in = self.posed.with_rows(Z, weights, data)
        return replace(standing_in, G=G, counts=repeats, strict=False, rows_are_long=True)


def _weighted_roots(
    Z: Array, counts: Array, weights: Array | None, *designs: Matrix, skipped: int, shift: Array
) -> Array:
    """A partition's root of the cross-products of [1 G Z], under each column of `counts`."""
    X = np.hstack([np.ones((len(Z), 1)), *(dense(G)[:, skipped:] - shift for G in designs), Z])
    roots = np.zeros((counts.shape[1], X.shape[1], X.shape[1]))
    for of_sample, drawn in zip(roots, counts.T, strict=True):
        drawn = drawn * (1.0 if weights is None else weights)
        if len(rows := np.flatnonzero(drawn)):
            white = X[rows]
            white *= np.sqrt(drawn[rows], dtype=float)[:, None]
            root = triangle_of(white)
            of_sample[: len(root)] = root
    return roots


def _joined(roots: Sequence[Array]) -> Array:
    """The root of the sum of their cross-products. Each may be a stack."""
    return upper_triangle(np.concatenate(roots, axis=-2))


def _rows_with(root: Array, size: int) -> tuple[Array, Array]:
    """Rows, and whole counts that add up to `size`, with the means and covariances of a root."""
    normalised = root * ratio(np.sign(root[0, 0]), abs(root[0, 0]), 0)
    mean = normalised[0, 1:]
    spread = normalised[1:, 1:]
    lengths = np.linalg.norm(spread, axis=0)
    # A column that is constant in the sample must be exactly so, or it would be fitted.
    spread = spread * (lengths > _ROUNDING * np.abs(mean))
    if len(spread) >= size:  # so few rows cannot vary in so many ways
        axes = np.linalg.svd(spread * ratio(1, lengths, 0))[0]
        spread = axes[:, : max(size - 1, 0)].T @ spread
    each, more = divmod(size, len(spread) + 1)
    counts = float(each) + (np.arange(len(spread) + 1) < more)
    shares = np.sqrt(ratio(counts, size, 1))[:, None]
    points = np.linalg.qr(shares, mode="complete")[0][:, 1:] / shares  # of unit covariance
    return mean + points @ spread, counts
