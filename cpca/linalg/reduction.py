"""All that an analysis needs from the data, gathered in one pass.

X is the papers' Z* = R_K'Z R_L, or its transpose if that is the tall one. With F the basis of the
long side and `axes` that of the short side,

    X = F inner + E,    inner = F'X,    and the papers' J (or J') is inner @ axes.

Any part is a sum of cells P X S', for subspaces P of X's rows and S of its columns. Its
sum of squares and singular values depend on X only through `inner` and E'E.

E'E comes from subtracting cross-products, which is fast but cancels when the fit is nearly
perfect or the singular values span many orders. Both cases are detected, and answered by a
second pass over explicit residuals.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, squared_norm
from cpca.linalg.storage.operand import GRAM_LIMIT, Operand
from cpca.linalg.subspace import Cell, Subspace
from cpca.linalg.svd import lanczos, leading_eigen, right_vectors

_CANCELLED = 1e-6  # a difference this small, relative to its terms, has under ten good digits
_NO_SS = 1e-29  # what squared rounding errors add up to, as a share of the data's sum of squares
_ZERO = 1e-13  # singular values under this share of the data's norm are rounding


class Reduction:
    def __init__(
        self,
        data: Operand,
        long: tuple[Matrix, Array],
        short: Array,
        trivial: int = 0,
        gram: bool = True,
    ) -> None:
        """`long` is F as (carrier, mix). The first `trivial` axes of `short` are never used."""
        self.data, self.axes, self._trivial = data, short, trivial
        self._carrier, self._mix = long
        self._first = data.moments(self._carrier, short, gram and data.shape[1] <= data.eager_gram)
        self.inner = self._mix.T @ self._first.inner
        self.raw_ss = float(self._first.squares)
        if not np.isfinite(self.raw_ss):
            raise CPCAError("The responses are too large to square. Rescale them.")

    def ss(self, cells: Sequence[Cell]) -> float:
        total = squared_norm(self.stack(cells))
        outer = self._outer(cells)
        if outer is not None:
            cross, rest = self._residual_sums
            total += max(float(np.sum(outer.dual * (cross @ outer.dual))), 0) + rest * outer.outer
        return 0.0 if total <= _NO_SS * self.raw_ss else total

    def stack(self, cells: Sequence[Cell]) -> Array:
        """Rows whose cross-product is that of the part's piece within the span of F."""
        if len(cells) == 1:
            return cells[0].cols.project(cells[0].rows.dual.T @ self.inner, self.axes)
        return self._coefficients(cells, self.inner)

    def spectrum(self, cells: Sequence[Cell], count: int) -> tuple[Array, Array]:
        """Up to `count` non-zero singular values of a part, and its short-side vectors."""
        outer, stack = self._outer(cells), self.stack(cells)
        if count == 0:
            return right_vectors(stack[:0])
        floor = _ZERO * np.sqrt(self.raw_ss)
        if outer is not None:
            squares, vectors = self._leading(cells, stack, outer, count)
            if len(squares) == count and squares[-1] > _CANCELLED * self.raw_ss:
                return np.sqrt(squares), vectors
            if self.data.shape[1] > GRAM_LIMIT:
                keep = squares > _ZERO * self.raw_ss
                return np.sqrt(squares[keep]), vectors[:, keep]
            stack = np.vstack([stack, outer.project(self.root, self.axes)])
        values, vectors = right_vectors(stack)
        count = min(count, int(np.sum(values > floor)))
        return values[:count], vectors[:, :count]

    def long_side(self, cells: Sequence[Cell], vectors: Array) -> tuple[Array, Array | None]:
        """(c, y) such that part @ vectors = F c + X y; y is None where X is not needed."""
        turned = [c.cols.transposed().project(vectors.T, self.axes).T for c in cells]
        pairs = list(zip(cells, turned, strict=True))
        coefficients = sum(c.rows.inner(self.inner @ y) for c, y in pairs)
        outer = [y for c, y in pairs if c.rows.outer]
        if not outer:
            return np.asarray(coefficients), None
        direct = np.sum(outer, axis=0)
        return coefficients - self.inner @ direct, direct

    def fourth_power(self, cells: Sequence[Cell]) -> float:
        """The sum of the part's singular values to the fourth; NaN if too large to find."""
        outer, stack = self._outer(cells), self.stack(cells)
        if outer is None:
            return squared_norm(stack @ stack.T)
        if any(c.cols.outer for c in cells) and self.data.shape[1] > GRAM_LIMIT:
            return np.nan
        gram = self._gram_of(cells, stack, outer)
        if np.trace(gram) < _CANCELLED * self.raw_ss and self.data.shape[1] <= GRAM_LIMIT:
            stack = np.vstack([stack, outer.project(self.root, self.axes)])
            gram = stack.T @ stack
        return squared_norm(gram)

    @cached_property
    def gram(self) -> Array:
        """E'E."""
        if self.data.shape[1] > GRAM_LIMIT:
            raise CPCAError(
                f"The data have over {GRAM_LIMIT:,} rows and columns, so only leading components "
                "can be found, and only in memory. Ask for a few, as in components(10)."
            )
        product = self._first.gram
        if product.size == 0:
            product = self.data.moments(self._carrier[:, :0], self.axes[:, :0], True).gram
        return product - self.inner.T @ self.inner

    @cached_property
    def root(self) -> Array:
        """T with T'T = E'E, from the residuals themselves."""
        return self._residuals.triangle()

    @cached_property
    def _residual_sums(self) -> tuple[Array, float]:
        """The cross-product of E Q, and the sum of squares of the rest of E."""
        fitted = self.inner @ self.axes
        cross = self._first.cross - fitted.T @ fitted
        rest = self.raw_ss - squared_norm(self.inner) - float(np.trace(cross))
        lost = (np.diag(cross) < _CANCELLED * np.diag(self._first.cross))[self._trivial :].any()
        if self.axes.shape[0] == self.axes.shape[1]:
            rest = 0.0
        elif rest < _CANCELLED * self.raw_ss:
            lost = True
        if not lost:
            return cross, rest
        exact = self._residuals.moments(self._carrier[:, :0], self.axes, gram=False, exact=True)
        return exact.cross, float(exact.squares)

    @cached_property
    def _residuals(self) -> Operand:
        """E, refined once: a tiny residual would otherwise hold the rounding of a large fit."""
        rough = self.data.less(self._carrier, self._mix @ self.inner)
        left = self._mix.T @ rough.tdot(self._carrier).T
        return self.data.less(self._carrier, self._mix @ (self.inner + left))

    def _coefficients(self, cells: Sequence[Cell], inner: Array) -> Array:
        return np.sum([c.cols.project(c.rows.inner(inner), self.axes) for c in cells], axis=0)

    def _outer(self, cells: Sequence[Cell]) -> Subspace | None:
        """The short-side subspace in which the part includes E."""
        spaces = [c.cols for c in cells if c.rows.outer]
        return sum(spaces[1:], spaces[0]) if spaces else None

    def _gram_of(self, cells: Sequence[Cell], stack: Array, outer: Subspace) -> Array:
        """The part's cross-product: in Q's coordinates when it lies within Q."""
        if any(c.cols.outer for c in cells):
            gram = outer.project(outer.project(self.gram, self.axes).T, self.axes)
        else:
            stack = stack @ self.axes
            gram = outer.inner(outer.inner(self._residual_sums[0]).T)
        return gram + stack.T @ stack

    def _leading(
        self, cells: Sequence[Cell], stack: Array, outer: Subspace, count: int
    ) -> tuple[Array, Array]:
        width = self.data.shape[1]
        if not any(c.cols.outer for c in cells):
            squares, vectors = leading_eigen(self._gram_of(cells, stack, outer), count)
            return squares, self.axes @ vectors
        if not self.data.prefers_products(count, has_gram=self._first.gram.size > 0):
            return leading_eigen(self._gram_of(cells, stack, outer), count)

        def times(x: Array) -> Array:
            y = outer.transposed().project(x.T, self.axes).T
            product = self.data.tdot(self.data.dot(y)) - self.inner.T @ (self.inner @ y)
            return outer.project(product.T, self.axes).T + stack.T @ (stack @ x)

        return lanczos(times, width, count)
