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
from cpca.linalg.basis import triangle_of
from cpca.linalg.storage.operand import GRAM_LIMIT, Operand
from cpca.linalg.subspace import Cell, Subspace
from cpca.linalg.svd import leading_eigen, leading_vectors, right_vectors
from cpca.linalg.tiles import Factored

_CANCELLED = 1e-6  # a difference this small, relative to its terms, has under ten good digits
_NO_SS = 1e-29  # what squared rounding errors add up to, as a share of the data's sum of squares
_MANY = 100  # from so many singular values, a few come sooner from a cross-product
# An eigenvector's residual, as a share of its value. The value's own error is about the square.
_EXACT = 1e-11
_ROUGH = 1e-6
_PRODUCT_ROUNDING = 2e-15  # of a product with X'X, as a share of its trace
_ZERO = 1e-13  # singular values under this share of the data's norm are rounding


class Reduction:
    def __init__(
        self,
        data: Operand,
        long: tuple[Matrix, Matrix],
        short: Array,
        trivial: int = 0,
        gram: bool = True,
        bulks: Sequence[slice] = (),
        factored: Factored | Array | None = None,
    ) -> None:
        """`long` is F as (carrier, mix). The first `trivial` axes of `short` are never used.

        `factored` is `short` again, in a form that may be quicker.
        """
        self.data = data
        self.axes = short
        self._trivial = trivial
        self._bulks = bulks
        self._bulk = slice(bulks[0].start, bulks[-1].stop) if bulks else None
        self._carrier, self._mix = long
        self._no_carrier = np.zeros((data.shape[0], 0))
        axes = factored if factored is not None and data.takes_factored_axes else short
        self._first = data.moments(self._carrier, axes, gram and data.shape[1] <= data.eager_gram)
        self.inner = self._mix.T @ self._first.inner
        self.raw_ss = float(self._first.squares)
        if not np.isfinite(self.raw_ss):
            raise CPCAError("The responses are too large to square. Rescale them.")

    def ss(self, cells: Sequence[Cell]) -> float:
        total = squared_norm(self.stack(cells))
        outer = self._outer(cells)
        if outer is not None:
            cross, rest = self._residual_sums
            total += max(float(np.sum(outer.dual * (cross @ outer.dual))), 0)
            if outer.outer:
                total += rest
        return 0.0 if total <= _NO_SS * self.raw_ss else total

    def stack(self, cells: Sequence[Cell]) -> Array:
        """Rows whose cross-product is that of the part's piece within the span of F."""
        if len(cells) > 1:
            return self._coefficients(cells, self.inner)
        rows, cols = cells[0]
        dual = rows.thin_dual
        inner = self.inner
        if self._bulk is not None and not dual[self._bulk].any():
            dual = np.delete(dual, self._bulk, axis=0)
            inner = self._beside_bulk
        stack = dual.T @ inner
        if rows.bulks:
            stack = np.vstack([stack, *(self._short_bulks[bulk.start] for bulk in rows.bulks)])
        return cols.project(stack, self.axes)

    def spectrum(
        self, cells: Sequence[Cell], count: int, rough: bool = False
    ) -> tuple[Array, Array]:
        """Up to `count` non-zero singular values of a part, and its short-side vectors.

        With `rough`, only the values are wanted, and only to be printed or drawn.
        """
        outer = self._outer(cells)
        stack = self.stack(cells)
        if count == 0:
            return right_vectors(stack[:0])
        floor = _ZERO * np.sqrt(self.raw_ss)
        if outer is not None:
            squares, vectors = self._leading(
                cells, stack, outer, count, _ROUGH if rough else _EXACT
            )
            if len(squares) == count and squares[-1] > _CANCELLED * self.raw_ss:
                return np.sqrt(squares), vectors
            if self.data.shape[1] > GRAM_LIMIT:
                keep = squares > _ZERO * self.raw_ss
                return np.sqrt(squares[keep]), vectors[:, keep]
            stack = np.vstack([stack, outer.project(self.root, self.axes)])
        elif min(stack.shape) >= max(_MANY, 4 * count):
            values, vectors = leading_vectors(stack, count)
            if len(values) == count and values[-1] ** 2 > _CANCELLED * squared_norm(stack):
                return values[values > floor], vectors[:, values > floor]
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
        outer = self._outer(cells)
        stack = self.stack(cells)
        if outer is None:
            return squared_norm(stack @ stack.T if len(stack) < stack.shape[1] else stack.T @ stack)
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
            product = self.data.moments(self._no_carrier, self.axes[:, :0], True).gram
        return product - self._short_inner.T @ self._short_inner

    @cached_property
    def root(self) -> Array:
        """T with T'T = E'E, from the residuals themselves."""
        return self._residuals.triangle()

    @cached_property
    def from_gram(self) -> tuple[Array, Array]:
        """E's singular values that are not zero, and its right vectors."""
        squares, vectors = np.linalg.eigh(self.gram)
        keep = squares > 1e-17 * self.raw_ss
        return np.sqrt(squares[keep]), vectors[:, keep]

    @cached_property
    def from_root(self) -> tuple[Array, Array]:
        """The same, to all their digits."""
        values, vectors = right_vectors(self.root)
        keep = values > 1e-16 * np.sqrt(self.raw_ss)
        return values[keep], vectors[:, keep]

    @cached_property
    def _short_bulks(self) -> dict[int, Array]:
        """By where a bulk starts, few rows with the cross-product of its many."""
        short = {}
        for bulk in self._bulks:
            rows = self.inner[bulk]
            short[bulk.start] = triangle_of(rows) if len(rows) > 2 * rows.shape[1] else rows
        return short

    @cached_property
    def _short_inner(self) -> Array:
        if self._bulk is None:
            return self.inner
        return np.vstack([self._beside_bulk, *self._short_bulks.values()])

    @cached_property
    def _beside_bulk(self) -> Array:
        return np.delete(self.inner, self._bulk or [], axis=0)

    @cached_property
    def _residual_sums(self) -> tuple[Array, float]:
        """The cross-product of E Q, and the sum of squares of the rest of E."""
        fitted = self._short_inner @ self.axes
        cross = self._first.cross - fitted.T @ fitted
        rest = self.raw_ss - squared_norm(self._short_inner) - float(np.trace(cross))
        lost = (np.diag(cross) < _CANCELLED * np.diag(self._first.cross))[self._trivial :].any()
        if self.axes.shape[0] == self.axes.shape[1]:
            rest = 0.0
        elif rest < _CANCELLED * self.raw_ss:
            lost = True
        if not lost:
            return cross, rest
        exact = self._residuals.moments(self._no_carrier, self.axes, gram=False, exact=True)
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
        self, cells: Sequence[Cell], stack: Array, outer: Subspace, count: int, tolerance: float
    ) -> tuple[Array, Array]:
        if not any(c.cols.outer for c in cells):
            squares, vectors = leading_eigen(self._gram_of(cells, stack, outer), count)
            return squares, self.axes @ vectors

        def times(data: Operand, x: Array) -> Array:
            y = outer.transposed().project(x.T, self.axes).T
            product = data.gram_times(y) - self._short_inner.T @ (self._short_inner @ y)
            return outer.project(product.T, self.axes).T + stack.T @ (stack @ x)

        def allowed(squares: Array) -> Array:
            return tolerance * np.abs(squares) + _PRODUCT_ROUNDING * self.raw_ss

        by_products = None if self._first.gram.size else self.data.eigen(times, count, allowed)
        return by_products or leading_eigen(self._gram_of(cells, stack, outer), count)
