"""The permuted F ratio of many hypotheses at once, from one matrix product for each batch of draws.

Derivation. Its letters are its own: B, C and E are not those of T&S's equation 1. Whiten both
sides, and let F be the orthonormal basis of the side that is permuted:

    Y = F A + E,    A = F'Y,    F'E = 0.

A reduced model spans some axes of F. Let W hold the other axes, and B = W'A. It leaves

    Y_r = E + F W B,    with SS(Y_r) = SS(E) + tr(BB').

Freedman and Lane permute the rows of Y_r and fit the whole model again. Moving Y_r one way is
moving F the other way, to F_p. The fit of the permuted data then has the coordinates

    C = F_p'Y_r = F_p'E + (F_p'F) W B.

Every sum of squares of that fit is the trace of a block of the m x m matrix

    CC' = (F_p'E)(F_p'E)' + X O' + O X' + O BB' O',    O = (F_p'F) W,    X = (F_p'E) B'.

The tested axes give the ratio's numerator, and SS(Y_r) less the trace over the whole model gives
its error. So F_p'E and F_p'F are the only products with the N rows, and serve every hypothesis.

There are two variations. With unequal weights or wide data, it is the predictors that are permuted,
and weighted afresh. F_p is then neither orthonormal nor orthogonal to the reduced model, and
`_residualised` restores both.
With L = (E'E)⁻¹, each draw is judged in the metric of its own residuals. Since Y_r'Y_r = I + B'B,
the fit in the metric of Y_r is T = CC' - CB'(I + BB')⁻¹BC', and in its own metric T(I - T)⁻¹.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpca.engine.limits import Trait
from cpca.inference.draws import BATCH_CELLS
from cpca.inference.permutation.comparisons import Comparison
from cpca.inference.permutation.outcome import Scheme
from cpca.inference.permutation.statistics.base import Statistic
from cpca.inference.permutation.statistics.between_groups import BetweenGroups
from cpca.inference.side_data import SideData, narrowed, repeated
from cpca.linalg.arrays import Array, check_fits, ratio, squared_norm, upper_triangle
from cpca.linalg.groups import like_rows, membership
from cpca.linalg.metrics import Diagonal
from cpca.linalg.tolerances import ROUNDING

_FEWEST_SUMMED = 12  # groups
_STRETCH = 2048  # individuals
_TALL = 30_000  # individuals, beyond which the basis no longer fits the cache


class Products(NamedTuple):
    """For each draw of a batch, what all the comparisons share."""

    error_squares: Array  # (F_p'E)(F_p'E)'
    error_by_fit: Array  # (F_p'E) A'
    with_basis: Array  # F_p'F
    with_itself: Array | None  # F_p'F_p, where it is not the identity


class Located(NamedTuple):
    """A comparison's axes, worked out once for all the batches."""

    comparison: Comparison
    reduced: Array
    free: Array  # W
    added: Array  # the tested axes, and then the model's others

    @classmethod
    def of(cls, comparison: Comparison) -> Located:
        added = np.hstack([comparison.tested, comparison.others])
        return cls(comparison, comparison.reduced, comparison.free, added)


class Shares(Statistic[Array]):
    """For each comparison, tested / (tested + error): it rises with F, and is bounded."""

    def __init__(self, fit: PermutedFit, comparisons: list[Comparison], scheme: Scheme) -> None:
        self._fit = fit
        self._comparisons = comparisons
        self._scheme = scheme
        self.cells_each = fit.cells_each
        self.reads_ahead = fit.is_tall

    def observed(self) -> Array:
        tested, error = np.transpose([self._fit.sums_of_squares(c) for c in self._comparisons])
        return np.asarray(tested / (tested + error))


class FShares(Shares):
    """Of any comparisons, one at a time."""

    @cached_property
    def _located(self) -> list[Located]:
        return [Located.of(comparison) for comparison in self._comparisons]

    def permuted(self, batch: Array) -> Array:
        products = self._fit.products(batch, self._scheme)
        return np.column_stack([self._fit.share(located, products) for located in self._located])


class PermutedFit:
    """One side's individuals, and the data within one subspace of the other side."""

    def __init__(self, data: SideData) -> None:
        self.data = data
        self.metric_is_estimated = Trait.ESTIMATED_METRIC in data.analysis.traits
        self.weights, self.row_of = data.individuals()
        self.residual_ss = data.part(data.side.residual).ss
        self.basis = np.ascontiguousarray(self._vectors()[self.row_of].T)
        self._root = np.sqrt(self.weights)  # a diagonal metric's weights move with the draws
        self._unmoved: Array | None = None
        self._read_data()

    @property
    def kinds(self) -> Array:
        """Codes that are equal for individuals of one design."""
        return like_rows(self.basis.T)

    @cached_property
    def dimensions(self) -> float:
        return self.data.dimensions(self.data.side.residual)

    @property
    def equal_weights(self) -> bool:
        return bool(np.ptp(self.weights) <= ROUNDING * self.weights.max())

    @property
    def is_tall(self) -> bool:
        return len(self.row_of) >= _TALL

    @property
    def cells_each(self) -> int:
        """The memory that one draw needs."""
        width = len(self.basis)
        cells = width * max(len(self.row_of), self._A.shape[1], width)
        if not self.is_tall:
            return cells
        # A product of so few lines would spend its time reading the data, so draws share it.
        together = int(np.clip(min(128 // width, 2**25 // self.basis.size), 1, 32))
        return min(cells, BATCH_CELLS // together)

    def located(self, comparison: Comparison) -> Comparison:
        """The same, on the axes of `basis`. The methods below take it in this form."""
        return comparison

    def group_sums(self, comparison: Comparison) -> Shares | None:
        """The statistic of a one-way design, if summing within its groups is the quicker way."""
        if not isinstance(self._E, np.ndarray):
            return None
        width = len(self.basis)
        responses = self._E_and_F.shape[1] - width
        # Fetching a number costs about as much as 40 of a matrix product's steps.
        if 2 * responses > width * (1 + (responses + width) / 40) or width < _FEWEST_SUMMED:
            return None
        groups = self.one_way_groups(comparison)
        if groups is None:
            return None
        values = self._E_and_F[:, :-width] + self._E_and_F[:, -width:] @ (
            comparison.tested @ (comparison.tested.T @ self._A)
        )
        return _SummedGroups(self, comparison, BetweenGroups(values, groups))

    def one_way_groups(self, comparison: Comparison) -> Array | None:
        """The groups, if the comparison is of all their means with the one mean."""
        width = len(self.basis)
        if comparison.first_only or comparison.is_within or comparison.tested.shape[1] != width - 1:
            return None
        groups = like_rows(self.basis.T)
        if groups.max() != width - 1 or comparison.reduced.shape[1] != 1:
            return None
        return groups if np.ptp(self.reduced_vectors(comparison)) < ROUNDING else None

    def reduced_vectors(self, comparison: Comparison) -> Array:
        """The reduced model's orthonormal basis, on the individuals."""
        return (self.basis * self._root).T @ comparison.reduced

    def hole(self, comparison: Comparison, groups: Array | None, flips: bool) -> tuple[float, int]:
        """How many of the reduced model's dimensions a draw moves, and how many it has."""
        reduced = comparison.reduced
        size = reduced.shape[1]
        if flips:
            return size, size
        if groups is None:
            self._unmoved = (self.basis @ self._root)[None] / np.sqrt(len(self._root))
        elif self._unmoved is None:  # the groups are the same for all the comparisons
            sums = membership(groups, self._root).T @ self.basis.T
            self._unmoved = upper_triangle(
                sums * ratio(1, np.sqrt(np.bincount(groups)), 0)[:, None]
            )
        return max(size - squared_norm(self._unmoved @ reduced), 0.0), size

    def sums_of_squares(self, comparison: Comparison) -> tuple[float, float]:
        """The observed one of the tested axes, and the error's."""
        tested = comparison.tested.T @ self._A
        error = self.residual_ss + squared_norm(comparison.unused.T @ self._A)
        ss = np.linalg.norm(tested, 2) ** 2 if comparison.first_only else squared_norm(tested)
        return ss, error

    def products(self, batch: Array, scheme: Scheme) -> Products:
        if self.is_tall and scheme.reorders and isinstance(self._E, np.ndarray):
            return self._tall_products(batch, scheme)
        return self._products_of(self._moved(batch, scheme), scheme)

    def share(self, located: Located, products: Products) -> Array:
        """tested / (tested + error) under each draw of a batch.

        The letters are those at the top of this file: BB is BB', CB is CB' and CC is CC'.
        """
        comparison = located.comparison
        W = located.free
        BB = self.fit_squares(W)
        overlap = products.with_basis @ W
        X = products.error_by_fit @ W
        CB = X + overlap @ BB
        CC = products.error_squares + CB @ _t(overlap) + overlap @ _t(X)
        if self.metric_is_estimated:
            CC = CC - CB @ np.linalg.solve(np.eye(len(BB)) + BB, _t(CB))
        if products.with_itself is None:
            model = np.hstack([located.added, located.reduced])
            fit = model.T @ CC @ model
        else:
            fit = _residualised(CC, located, products.with_basis, products.with_itself)
        error = self.residual_ss + np.trace(BB) - _trace(fit) - self._absorbed(W, BB)
        if self.metric_is_estimated:
            # T(I - T)⁻¹. The margin keeps a draw that fits perfectly finite.
            judged_fit = fit @ np.linalg.inv((1 + 1e-13) * np.eye(fit.shape[1]) - fit)
            error = np.full(len(fit), self.residual_ss)
        else:
            judged_fit = fit
        count = comparison.tested.shape[1]
        tested = judged_fit[:, :count, :count]
        ss = np.linalg.eigvalsh(tested)[:, -1] if comparison.first_only else _trace(tested)
        return np.asarray(ss / np.maximum(ss + np.maximum(error, 0), 1e-300))

    def _vectors(self) -> Array:
        side = self.data.side
        cells = len(self.row_of) * side.basis.rank * 4
        check_fits(cells, "A permutation of this design", "Simplify it.")
        if isinstance(side.metric, Diagonal):
            return side.vectors
        return side.metric.whiten(side.vectors)

    def _coordinates(self) -> Array:
        return self.data.coordinates()

    def _read_data(self) -> None:
        side = self.data.side
        self._A = self._coordinates()
        self._E = self.data.values(side.residual)
        if isinstance(self._E, np.ndarray):
            E = self._E if isinstance(side.metric, Diagonal) else side.metric.whiten(self._E)
            if E.shape[1] > len(E):
                self._A, E = np.split(narrowed(np.vstack([self._A, E])), [len(self._A)])
            self._E_and_F = (
                np.hstack([repeated(E, self.row_of), self.basis.T]) * self._root[:, None]
            )

    def fit_squares(self, axes: Array) -> Array:
        """BB', for B = W'A."""
        B = axes.T @ self._A
        return np.asarray(B @ B.T)

    def _absorbed(self, W: Array, BB: Array) -> Array | float:
        """What the model fits of the last batch beyond the axes of `basis`."""
        return 0.0

    def _moved(self, batch: Array, scheme: Scheme) -> Array:
        """F_p' under each draw, as (m, draws, individuals)."""
        if not scheme.reorders:
            return (self.basis * self._root)[:, None, :] * batch
        if scheme.moves_predictors:
            return np.take(self.basis, batch, axis=1) * self._root
        return np.take(self.basis * self._root, batch, axis=1)

    def _tall_products(self, batch: Array, scheme: Scheme) -> Products:
        """Beyond the cache, a stretch of individuals is fetched and then used while it is there."""
        width = len(self.basis)
        room = np.empty((_STRETCH, len(batch), width))
        both = np.zeros((len(batch) * width, self._E_and_F.shape[1]))
        with_itself = np.zeros((len(batch), width, width)) if scheme.moves_predictors else None
        has_weights = np.any(self._root != 1)
        for start in range(0, batch.shape[1], _STRETCH):
            rows = slice(start, start + _STRETCH)
            orders = batch[:, rows].T
            moved = self._by_row.take(orders, axis=0, out=room[: len(orders)], mode="clip")
            if has_weights:
                moved *= self._root[rows, None, None]
            both += moved.reshape(len(moved), -1).T @ self._E_and_F[rows]
            if with_itself is not None:
                with_itself += moved.transpose(1, 2, 0) @ moved.transpose(1, 0, 2)
        with_error, with_basis = np.split(both.reshape(len(batch), width, -1), [-width], axis=2)
        return Products(
            with_error @ _t(with_error), with_error @ self._A.T, with_basis, with_itself
        )

    @cached_property
    def _by_row(self) -> Array:
        return np.ascontiguousarray(self.basis.T)

    def _products_of(self, moved: Array, scheme: Scheme) -> Products:
        width, draws, size = moved.shape
        flat = moved.reshape(-1, size)

        def by_draw(product: Array) -> Array:
            return product.reshape(width, draws, -1).transpose(1, 0, 2)

        if isinstance(self._E, np.ndarray):
            both = by_draw(flat @ self._E_and_F)
            with_error = both[:, :, :-width]
            with_basis = both[:, :, -width:]
        else:  # E has a row for each row of the data, so its individuals are summed first
            shape = (self.data.side.metric.size, size)
            summed = sparse.csr_array((self._root, (self.row_of, np.arange(size))), shape)
            with_error = by_draw(self._E(summed @ flat.T).T)
            with_basis = by_draw(flat @ (self.basis * self._root).T)
        with_itself = None
        if scheme.moves_predictors:
            with_itself = moved.transpose(1, 0, 2) @ moved.transpose(1, 2, 0)
        return Products(
            with_error @ _t(with_error), with_error @ self._A.T, with_basis, with_itself
        )


class _SummedGroups(Shares):
    def __init__(self, fit: PermutedFit, comparison: Comparison, sums: BetweenGroups) -> None:
        super().__init__(fit, [comparison], Scheme.FREEDMAN_LANE)
        self._sums = sums
        self.cells_each = sums.cells_each

    def permuted(self, batch: Array) -> Array:
        return self._sums.permuted(batch)


def _residualised(CC: Array, located: Located, with_basis: Array, with_itself: Array) -> Array:
    """CC' for the permuted predictors less the reduced model, made orthonormal in their order.

    Y_r is orthogonal to the reduced model, so taking that out changes only their cross-product.
    """
    model = located.added
    shared = with_basis @ located.reduced
    gram = model.T @ (with_itself - shared @ _t(shared)) @ model
    jitter = ROUNDING * _trace(with_itself)[:, None, None] / len(model)  # a draw may lose a rank
    inverse_root = np.linalg.inv(np.linalg.cholesky(gram + jitter * np.eye(model.shape[1])))
    return inverse_root @ (model.T @ CC @ model) @ _t(inverse_root)


def _t(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _trace(stack: Array) -> Array:
    return np.trace(stack, axis1=1, axis2=2)
