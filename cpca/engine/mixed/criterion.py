"""The REML criterion of a batch of responses, with β and σ² profiled out, and its derivatives.

With V = I + ZΓZ', P = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹, r = y'Py and ν the rows less X's rank, it is

    log |V| + log |X'V⁻¹X| + ν log r + a constant.

V is linear in the entries of Γ, with derivatives V_a. So (Harville 1977)

    gradient   tr(P V_a) - ν q_a / r,   where q_a = y'P V_a P y,
    Hessian    -tr(P V_a P V_b) + ν (2 y'P V_a P V_b P y / r - q_a q_b / r²).

The first grouping's V₁ is inverted unit by unit. The other groupings' columns stand beside X in F,
with a penalty, as in Henderson's equations. Then P = V₁⁻¹ - V₁⁻¹F C F'V₁⁻¹, for one small matrix C.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpca.engine.mixed.design import MixedDesign
from cpca.engine.mixed.sums import Sums, applied, times, unit_weights
from cpca.linalg.arrays import Array


class Derivatives(NamedTuple):
    """Each has the responses first, and then one or two axes for the entries of Γ."""

    traces: Array  # tr(P V_a)
    squares: Array  # q_a
    trace_products: Array  # tr(P V_a P V_b)
    square_products: Array  # y'P V_a P V_b P y


class Criterion:
    def __init__(self, design: MixedDesign, sums: Sums, unseen: Array, roots: list[Array]) -> None:
        """`roots` has each term's Λ, with Γ = ΛΛ'.

        `unseen` projects on what a response's gaps leave undetermined of its coefficients.
        """
        self.design = design
        self.sums = sums
        self.roots = roots
        self._p = p = design.X.shape[1]
        self.df = sums.nobs - p + np.einsum("rii->r", unseen).round()
        first, *self._others = design.groupings
        of_design = sums.design
        self._W, by_kind = unit_weights(of_design.ZZ, first.side_by_side(roots))
        Wz = applied(of_design.by_unit(self._W), sums.Zy)
        self._G = of_design.FF - of_design.between(self._W)
        self._h = sums.Fy - of_design.toward(Wz)
        L = self._penalised_root()
        inner = self._G.copy() if L is None else L.transpose(0, 2, 1) @ self._G @ L
        inner[:, :p, :p] += unseen
        further = np.arange(p, inner.shape[1])
        inner[:, further, further] += 1
        inverse = np.linalg.inv(inner)
        self.C = inverse if L is None else L @ inverse @ L.transpose(0, 2, 1)
        self.coefficients = (self.C @ self._h[:, :, None])[:, :, 0]
        explained = np.einsum("ksr,ksr->r", sums.Zy, Wz) + np.sum(self._h * self.coefficients, 1)
        self.rss = np.maximum(sums.yy - explained, 1e-15 * sums.yy)
        determinants = np.sum(of_design.counts * by_kind, axis=0) + np.linalg.slogdet(inner)[1]
        self.value = determinants + self.df * (1 + np.log(2 * np.pi * self.rss / self.df))

    @cached_property
    def gradient(self) -> Array:
        traces, squares = self._first
        return np.asarray(traces - (self.df / self.rss)[:, None] * squares)

    @property
    def excess(self) -> tuple[Array, Array]:
        """The gradient's two terms, whose ratio is 1 at the minimum."""
        traces, squares = self._first
        return (self.df / self.rss)[:, None] * squares, traces

    @cached_property
    def hessian(self) -> Array:
        derivatives = self.derivatives
        shares = derivatives.squares / self.rss[:, None]
        of_data = 2 * derivatives.square_products / self.rss[:, None, None]
        of_data -= shares[:, :, None] * shares[:, None]
        return np.asarray(self.df[:, None, None] * of_data - derivatives.trace_products)

    def covariance_slopes(self) -> Array:
        """The derivatives of r C for X's coefficients, over r: (responses, entries, p, p)."""
        to_fixed = self.C[:, :, : self._p]
        through = self._G[:, self._p :] @ to_fixed
        slopes = [to_fixed.transpose(0, 2, 1) @ H @ to_fixed for H in self._H]
        slopes += [through.transpose(0, 2, 1) @ one for one in self._marked(through)]
        shares = self._first[1] / self.rss[:, None]
        C = self.C[:, None, : self._p, : self._p]
        return np.asarray(np.stack(slopes, axis=1) - shares[:, :, None, None] * C)

    def random_effects(self) -> list[Array]:
        """The predictions of each grouping, as (k, units, responses)."""
        effects = [applied(self.sums.design.by_unit(self._W), self._left)]
        start = self._p
        for grouping in self._others:
            own = self.coefficients[:, start : (start := start + grouping.count * grouping.size)]
            effects.append(own.reshape(len(own), grouping.count, grouping.size).T)
        return effects

    @cached_property
    def derivatives(self) -> Derivatives:
        of_design = self.sums.design
        marks = self._marks
        C = self.C
        M = self._M
        # Z'PZ has the blocks M, less BCB' for B = Z'V₁⁻¹F = K A.
        by_units = of_design.counts * M - 2 * self._BCB
        of_traces, of_squares = (
            np.einsum("aij,bkl,ijklr->rab", marks, marks, np.einsum("jkcr,licr->ijklr", M, other))
            for other in (by_units, self._uu)
        )
        CH = np.stack([C @ H for H in self._H], axis=1)
        of_traces = of_traces + _inner(CH, CH.transpose(0, 1, 3, 2))
        back = self._unit_K.swapaxes(0, 1)
        pulls = [of_design.toward(applied(back, np.tensordot(mark, self._u, 1))) for mark in marks]
        if self._others:
            of_traces, of_squares = self._with_others(of_traces, of_squares, pulls)
        d = np.stack(pulls, axis=1)
        return Derivatives(*self._first, of_traces, of_squares - d @ C @ d.transpose(0, 2, 1))

    def _with_others(
        self, of_traces: Array, of_squares: Array, pulls: list[Array]
    ) -> tuple[Array, Array]:
        """The same two, for all the entries. `pulls` gains each F'V₁⁻¹ V_a P y."""
        p = self._p
        first = len(pulls)
        moved = np.stack(self._marked(self._further_u[:, :, None]), axis=1)[..., 0]
        pulls += list((moved @ self._G[:, p:]).transpose(1, 0, 2))
        traces, squares = np.zeros((2, len(moved), len(pulls), len(pulls)))
        traces[:, :first, :first] = of_traces
        squares[:, :first, :first] = of_squares
        squares[:, :, first:] = np.stack(pulls, axis=1)[:, :, p:] @ moved.transpose(0, 2, 1)
        T = self._further_T
        across = np.stack([H @ T for H in self._H], axis=1)
        marked_T = np.stack(self._marked(T.transpose(0, 2, 1)), axis=1).transpose(0, 1, 3, 2)
        traces[:, :first, first:] = _inner(across, marked_T)
        marked_S = np.stack(self._marked(self._further_S), axis=1)
        traces[:, first:, first:] = _inner(marked_S, marked_S.transpose(0, 1, 3, 2))
        for both in (traces, squares):
            both[:, first:, :first] = both[:, :first, first:].transpose(0, 2, 1)
        return traces, squares

    @cached_property
    def _first(self) -> tuple[Array, Array]:
        """tr(P V_a) and q_a."""
        of_units = (self.sums.design.counts * self._M - self._BCB, self._uu)
        traces, squares = (np.einsum("aij,ijr->ra", self._marks, x.sum(axis=2)) for x in of_units)
        if not self._others:
            return traces, squares
        u = self._further_u[:, :, None]
        more_traces = [np.einsum("rii->r", one) for one in self._marked(self._further_S)]
        more_squares = [np.sum(u * one, axis=(1, 2)) for one in self._marked(u)]
        return np.column_stack([traces, *more_traces]), np.column_stack([squares, *more_squares])

    # The first grouping.

    @cached_property
    def _marks(self) -> Array:
        return self.design.marks(self.design.groupings[0])

    @cached_property
    def _K(self) -> Array:
        """I - Z'Z W, for which Z'V₁⁻¹ = K Z'."""
        K = -times(self.sums.design.ZZ, self._W)
        K[range(len(K)), range(len(K))] += 1
        return K

    @cached_property
    def _unit_K(self) -> Array:
        return self.sums.design.by_unit(self._K)

    @cached_property
    def _M(self) -> Array:
        return times(self._K, self.sums.design.ZZ)

    @cached_property
    def _BCB(self) -> Array:
        return times(times(self._K, self.sums.design.around(self.C)), self._K.swapaxes(0, 1))

    @cached_property
    def _left(self) -> Array:
        return self.sums.Zy - self.sums.design.at(self.coefficients)

    @cached_property
    def _u(self) -> Array:
        """Z'Py."""
        return applied(self._unit_K, self._left)

    @cached_property
    def _uu(self) -> Array:
        return self.sums.design.by_kind(self._u[:, None] * self._u)

    @cached_property
    def _H(self) -> list[Array]:
        """Each F'V₁⁻¹ V_a V₁⁻¹F."""
        K = self._K
        marked = (np.tensordot(mark, K, 1) for mark in self._marks)
        return [self.sums.design.between(times(K.swapaxes(0, 1), one)) for one in marked]

    # The other groupings, whose columns are Z₂.

    def _penalised_root(self) -> Array | None:
        if not self._others:
            return None
        L = np.zeros(self._G.shape)
        L[:, range(self._p), range(self._p)] = 1
        start = self._p
        for grouping in self._others:
            places = start + np.arange(grouping.count * grouping.size).reshape(grouping.count, -1)
            L[:, places[:, :, None], places[:, None]] = grouping.side_by_side(self.roots)[:, None]
            start += places.size
        return L

    def _marked(self, matrices: Array) -> list[Array]:
        """For each of their entries, Γ's derivative times matrices with a line for each of Z₂."""
        products = []
        start = 0
        for grouping in self._others:
            own = slice(start, start := start + grouping.count * grouping.size)
            by_unit = matrices[:, own].reshape(len(matrices), grouping.count, grouping.size, -1)
            for mark in self.design.marks(grouping):
                product = np.zeros(matrices.shape)
                marked = np.einsum("ij,rsjc->rsic", mark, by_unit)
                product[:, own] = marked.reshape(len(matrices), own.stop - own.start, -1)
                products.append(product)
        return products

    @cached_property
    def _further_T(self) -> Array:
        """T, for which P Z₂ = V₁⁻¹F T."""
        return np.asarray(
            np.eye(self._G.shape[1])[:, self._p :] - self.C @ self._G[:, :, self._p :]
        )

    @cached_property
    def _further_S(self) -> Array:
        """Z₂'P Z₂."""
        return np.asarray(self._G[:, self._p :] @ self._further_T)

    @cached_property
    def _further_u(self) -> Array:
        fitted = self._G[:, self._p :] @ self.coefficients[:, :, None]
        return np.asarray(self._h[:, self._p :] - fitted[:, :, 0])


def _inner(first: Array, second: Array) -> Array:
    """For each response, the inner product of each of its matrices with each of the others."""
    first, second = (one.reshape(*one.shape[:2], -1) for one in (first, second))
    return np.asarray(first @ second.transpose(0, 2, 1))
