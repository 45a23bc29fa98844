"""Permuted statistics for many hypotheses at once, from one matrix product a batch.

With F the basis of the permuted side, the data are Y = F A + E. What a reduced model leaves is
E + F W W'A, for the axes W outside that model. Permuting it is the same as permuting F the other
way, so the products F_p'E and F_p'F serve every hypothesis, and the rest is m x m algebra.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cpca.core.partition import Partition
from cpca.core.side import Side
from cpca.linalg.arrays import Array, check_fits, dense, squared_norm, upper_triangle
from cpca.linalg.basis import complement
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Subspace

FREEDMAN_LANE = "Freedman-Lane"
PREDICTORS = "residualised predictors"
SIGNS = "sign flips"


@dataclass(frozen=True)
class Hypothesis:
    """Three orthogonal sets of axes, which together make the model whose residual is the error."""

    reduced: Array
    tested: Array
    others: Array
    first_only: bool = False  # test the first component, not the whole sum of squares

    @classmethod
    def within_basis(cls, reduced: Array, tested: Array, first_only: bool = False) -> Hypothesis:
        return cls(reduced, tested, complement(np.hstack([reduced, tested])), first_only)


class Shuffler:
    """One side's individuals, and the data within one subspace of the other side."""

    def __init__(self, partition: Partition, side: Side, across: Subspace) -> None:
        counts = partition.problem.counts if side is partition.rows else None
        self.estimated = partition.prepared.col_metric is None
        self.weights, self.units = _individuals(side, counts)
        check_fits(
            len(self.units) * side.basis.rank * 4, "A permutation of this design", "Simplify it."
        )
        self._side, self._size = side, side.metric.size
        self.inner, self._residual, self.residual_ss = _data(partition, side, across)
        white = (
            side.vectors if isinstance(side.metric, Diagonal) else side.metric.whiten(side.vectors)
        )
        self._basis = np.ascontiguousarray(white[self.units].T)
        self._root = np.sqrt(self.weights)
        if isinstance(self._residual, np.ndarray):
            both = np.hstack([self._residual[self.units], self._basis.T])
            self._both = both * self._root[:, None]

    @property
    def equal_weights(self) -> bool:
        return bool(np.ptp(self.weights) <= 1e-12 * self.weights.max())

    @property
    def cells_each(self) -> int:
        return len(self._basis) * max(len(self.units), self.inner.shape[1], len(self._basis))

    def observed(self, hypothesis: Hypothesis) -> tuple[float, float]:
        """The tested sum of squares, and the error's."""
        tested = hypothesis.tested.T @ self.inner
        used = np.hstack([hypothesis.reduced, hypothesis.tested, hypothesis.others])
        error = self.residual_ss + squared_norm(complement(used).T @ self.inner)
        return (
            np.linalg.norm(tested, 2) ** 2 if hypothesis.first_only else squared_norm(tested)
        ), error

    def shares(
        self, hypotheses: list[Hypothesis], scheme: str, batches: Iterable[Array], advance: Any
    ) -> Array:
        """tested / (tested + error) under each draw: monotone in F, and bounded."""
        prepared = [(h, complement(h.reduced)) for h in hypotheses]
        results = []
        for batch in batches:
            products = self._products(self._moved(batch, scheme), scheme)
            results.append(
                np.column_stack([self._share(h, free, *products) for h, free in prepared])
            )
            advance(len(batch))
        return np.vstack(results)

    def _moved(self, batch: Array, scheme: str) -> Array:
        """The whitened basis under each draw, as (m, draws, individuals)."""
        if scheme == SIGNS:
            return (self._basis * self._root)[:, None, :] * batch
        if scheme == FREEDMAN_LANE:
            return np.take(self._basis * self._root, batch, axis=1)
        return np.take(self._basis, batch, axis=1) * self._root

    def _products(self, moved: Array, scheme: str) -> tuple[Array, Array, Array, Array | None]:
        width, draws, size = moved.shape
        flat = moved.reshape(-1, size)
        if isinstance(self._residual, np.ndarray):
            both = (flat @ self._both).reshape(width, draws, -1).transpose(1, 0, 2)
            on_error, on_basis = both[:, :, :-width], both[:, :, -width:]
        else:
            spread = sparse.csr_array(
                (self._root, (self.units, np.arange(size))), (self._size, size)
            )
            on_error = (
                self._residual(spread @ flat.T).T.reshape(width, draws, -1).transpose(1, 0, 2)
            )
            on_basis = (
                (flat @ (self._basis * self._root).T).reshape(width, draws, -1).transpose(1, 0, 2)
            )
        own = moved.transpose(1, 0, 2) @ moved.transpose(1, 2, 0) if scheme == PREDICTORS else None
        return on_error @ _t(on_error), on_error @ self.inner.T, on_basis, own

    def _share(
        self,
        h: Hypothesis,
        free: Array,
        squares: Array,
        mixed: Array,
        on_basis: Array,
        own: Array | None,
    ) -> Array:
        left = free.T @ self.inner
        gram, turned = left @ left.T, on_basis @ free
        on_left = mixed @ free + turned @ gram
        fit = squares + on_left @ _t(turned) + turned @ _t(mixed @ free)
        if self.estimated:  # judge each draw in the metric of its own residuals
            fit = fit - on_left @ np.linalg.solve(np.eye(len(gram)) + gram, _t(on_left))
        axes = np.hstack([h.tested, h.others] + [h.reduced] * (own is None))
        fit = axes.T @ fit @ axes
        if own is not None:  # residualise the permuted predictors again, and orthonormalise them
            overlap = on_basis @ h.reduced
            spread = axes.T @ (own - overlap @ _t(overlap)) @ axes
            jitter = 1e-12 * np.trace(own, axis1=1, axis2=2)[:, None, None] / len(axes)
            root = np.linalg.inv(np.linalg.cholesky(spread + jitter * np.eye(axes.shape[1])))
            fit = root @ fit @ _t(root)
        error = self.residual_ss + np.trace(gram) - np.trace(fit, axis1=1, axis2=2)
        if self.estimated:
            fit = fit @ np.linalg.inv((1 + 1e-13) * np.eye(axes.shape[1]) - fit)
            error = np.full(len(fit), self.residual_ss)
        tested = fit[:, : h.tested.shape[1], : h.tested.shape[1]]
        top = (
            np.linalg.eigvalsh(tested)[:, -1]
            if h.first_only
            else np.trace(tested, axis1=1, axis2=2)
        )
        return top / np.maximum(top + np.maximum(error, 0), 1e-300)


def _t(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _individuals(side: Side, counts: Array | None) -> tuple[Array, Array]:
    """Each individual's weight and row. A row of zero weight is not in the data."""
    if not isinstance(side.metric, Diagonal):
        return np.ones(side.metric.size), np.arange(side.metric.size)
    weights = side.metric.vector
    repeats = np.ones(len(weights), int) if counts is None else counts.astype(int)
    check_fits(
        repeats.sum() * 4, "One row for each counted individual", "Use smaller freq_weights."
    )
    units = np.repeat(np.arange(len(weights)), repeats * (weights > 0))
    return weights[units] / repeats[units], units


def _data(
    partition: Partition, side: Side, across: Subspace
) -> tuple[Array, Array | Callable[[Array], Array], float]:
    """A, E and the sum of squares of E, whitened on the other side. Sparse E stays a product."""
    by_rows = side is partition.rows
    other = partition.cols if by_rows else partition.rows

    def cell(space: Subspace) -> Any:
        return partition.cell(space, across) if by_rows else partition.cell(across, space)

    def product(piece: Any, thin: Array, on_other: bool) -> Array:
        return dense(piece.times(thin) if on_other == by_rows else piece.transposed_times(thin))

    error, whole = cell(side.residual), cell(side.rest([]))
    if by_rows:
        coordinates = other.project(across, partition.inner(False).T)
    else:
        coordinates = product(whole, side.metric.apply(side.vectors), on_other=False)
    if not across.outer:
        thin = other.metric.apply(dense(other.basis.expand(across.axes)))
        inner, residual = coordinates.T @ thin, product(error, thin, on_other=True)
    elif sparse.issparse(partition.prepared.values):
        return (
            other.metric.whiten(coordinates).T,
            lambda thin: other.metric.whiten(product(error, thin, on_other=False)),
            error.ss,
        )
    else:
        matrix = error.matrix()
        inner = other.metric.whiten(coordinates).T
        residual = other.metric.whiten(matrix.T if by_rows else matrix).T
    if not isinstance(side.metric, Diagonal):
        residual = side.metric.whiten(residual)
    if residual.shape[1] > 1.5 * (len(inner) + len(residual)):
        short = upper_triangle(np.vstack([inner, residual]).T).T
        inner, residual = short[: len(inner)], short[len(inner) :]
    return inner, residual, error.ss
