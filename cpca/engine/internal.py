"""The internal analysis (T&S, section 2.2; T&H, section 3.2): the generalised SVD of a part.

GSVD(A)_{K,L} is A = U D V' with U'KU = V'LV = I (T&H, equations 22 and 23). It comes from the
ordinary SVD of R_K' A R_L (equation 24), whose vectors are then unwhitened (equations 25 and 26).
By T&H's Theorem 1 that SVD needs only the small J, and `linalg/reduction.py` takes it on the short
side. The long side's vectors follow from it, as A L V D⁻¹ or A' K U D⁻¹.
"""

from __future__ import annotations

from functools import cached_property, singledispatch

import numpy as np

from cpca.engine.design_weights import (
    NewArrays,
    new_vectors,
    normalised_columns,
    partialled_columns,
    weights_for,
)
from cpca.engine.projection import Projection
from cpca.engine.side import Side
from cpca.engine.term_spaces import adjusted_for
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, dense
from cpca.linalg.basis import solve_upper
from cpca.linalg.svd import signs

_UNEQUAL = 100  # a ratio of singular values, whose square would cost four digits


@singledispatch
def internal_analysis(part: Projection, count: int | None) -> GSVD:
    """The first `count` components, or all. A part with a metric of its own registers here."""
    most = part.most_components
    return GSVD(part, most if count is None else min(count, most))


class GSVD:
    """`d` and `v` are found at once, and `u` on first use."""

    def __init__(self, part: Projection, count: int) -> None:
        self.part = part
        self.analysis = part.analysis
        self.d, self._white = part.data.spectrum(part.cells, count)
        _, find_v = part.data.orientation.pair(self._true_long_vectors, self._short_vectors)
        vectors = find_v()
        flips = signs(vectors)
        self.v = vectors * flips
        self._white = self._white * flips

    @cached_property
    def u(self) -> Matrix:
        find_u, _ = self.part.data.orientation.pair(self._long_vectors, self._short_vectors)
        return find_u()

    def coordinates(self, side: Side) -> Array:
        """F_G'KU or F_H'LV: the singular vectors of J (T&S, section 2.3)."""
        reduction = self.part.data.reduction
        if side is self._sides[1]:
            return reduction.axes.T @ self._white
        coefficients, direct = self._long_recipe()
        return coefficients if direct is None else coefficients + reduction.inner @ direct

    def weights(self, side: Side) -> Matrix:
        """U_M or V_M, with U = G U_M and V = H V_M. Without columns, the vectors themselves."""
        if side.has_columns:
            above = side.error_terms[: self.part.stratum] if side.error_terms else []
            return weights_for(side, self.coordinates(side), above)
        return self.u if side is self.analysis.rows else self.v

    def correlations(self, side: Side) -> Array:
        """Of the design's columns with the vectors."""
        return normalised_columns(side).T @ self.unit_coordinates(side)

    def unit_coordinates(self, side: Side) -> Array:
        """`coordinates`, of the vectors at unit length in the side's metric."""
        return self.coordinates(side)

    def partial_correlations(self, side: Side) -> tuple[list[int], Array]:
        """The part's own design columns, and `correlations` once they are adjusted as it is."""
        choices = self.part.choices
        selections = [c.rows if side is self.analysis.rows else c.cols for c in choices]
        if not selections or any(
            s != selections[0] or c.typ != choices[0].typ
            for s, c in zip(selections, choices, strict=True)
        ):
            raise CPCAError("Partial loadings need a part with one choice of terms on that side.")
        terms = [k for k in selections[0].terms if k in side.model and side.has_columns]
        given, sum_coded = adjusted_for(side, selections[0], choices[0].typ)
        means = [0] if side.removed_rank and not given else []
        columns = partialled_columns(side, terms, side.span(given + means, (), sum_coded))
        return side.columns_of(terms), columns.T @ self.unit_coordinates(side)

    def averaged(self) -> Matrix:
        """U with each row's own residual put back, where the part left it out."""
        if self.part.has_residual_rows:
            return self.u
        rows = self.analysis.rows
        data = self.analysis.data_for(rows.residual)
        fitted = rows.basis.expand(self._fitted(data.inner @ self._scoring))
        return data.times(self._scoring) - fitted + self.u

    def of_responses(self) -> Array:
        """U from each row's own responses, with no term taken out, and up to a constant."""
        return dense(self.analysis.near_data.times(self._scoring))

    def project(self, new: NewArrays) -> Array:
        """U for new rows."""
        rows = self.analysis.rows
        cols = self.analysis.cols
        inner = self.part.data.inner
        coefficients = np.zeros((len(inner), len(self.d)))
        direct = np.zeros_like(self.v)
        for cell in self.part.cells:
            scoring = cols.project_dual(cell.cols, self._scoring)
            coefficients += cell.rows.beside_identity(inner @ scoring)
            if cell.rows.outer:
                direct += scoring
        scores = new_vectors(rows, new, coefficients)
        if self.part.has_residual_rows:
            scores += self._prepared(new) @ direct
        return scores

    def _prepared(self, new: NewArrays) -> Array:
        """New rows' responses, transformed and scaled as the fitted ones were."""
        return self.part.data.new_rows(self.analysis.history.rescaled(new.responses()))

    def project_averaged(self, new: NewArrays) -> Array:
        """`averaged` for new rows. Their design is read only if some term must be taken out."""
        rows = self.analysis.rows
        data = self.analysis.data
        left = rows.residual if self.part.has_error_lines else rows.unexplained
        kept = [c.rows if c.rows.outer else c.rows + left for c in self.part.cells]
        by_responses = self._prepared(new) @ self._scoring
        inner = data.inner @ self._scoring
        if all(space.outer and space.width == rows.total.width for space in kept):
            return by_responses - rows.basis.expand(inner - rows.total.inner(inner))[:1]
        if self.part.has_residual_rows:
            return self.project(new)
        return self.project(new) + by_responses - new_vectors(rows, new, self._fitted(inner))

    def _fitted(self, coordinates: Array) -> Array:
        """Less the Error() strata, which are a row's own unless the part is one of them."""
        rows = self.analysis.rows
        if self.part.has_error_lines or not rows.error_terms:
            return coordinates
        return coordinates - rows.unexplained.inner(coordinates)

    @cached_property
    def _scoring(self) -> Array:
        """L V D⁻¹, which turns rows of the part into rows of U."""
        cols = self.analysis.cols
        first, *others = self.part.cells
        scoring = cols.metric.apply(self.v) / self.d
        # It lies in the part's columns but for rounding, which data outside them would magnify.
        return scoring if others or first.cols.oblique else cols.project_dual(first.cols, scoring)

    @property
    def _sides(self) -> tuple[Side, Side]:
        """The long one, and the short."""
        return self.part.data.orientation.pair(self.analysis.rows, self.analysis.cols)

    def _long_recipe(self) -> tuple[Array, Array | None]:
        data = self.part.data
        return data.reduction.long_side(data.oriented(self.part.cells), self._white / self.d)

    def _long_vectors(self) -> Matrix:
        long, short = self._sides
        coefficients, direct = self._long_recipe()
        vectors = long.basis.expand(coefficients)
        if direct is None or not direct.size:
            return vectors
        return self.part.data.operand.dot(short.metric.adjoint(direct)) + vectors

    def _true_long_vectors(self) -> Array:
        """For vectors that will multiply the data again.

        A small component's vector holds a trace of the large ones, which that product would
        magnify by the ratio of their sizes. So each is cleared of those before it.
        """
        vectors = dense(self._long_vectors())
        metric = self._sides[0].metric
        if len(self.d) < 2 or self.d[0] < _UNEQUAL * self.d[-1]:
            return vectors
        root = np.linalg.cholesky(vectors.T @ metric.apply(vectors))
        return solve_upper(root.T, vectors.T, transposed=True).T

    def _short_vectors(self) -> Array:
        long, short = self._sides
        if not short.metric.singular:
            return short.metric.unwhiten(self._white)
        # The metric leaves some entries free. The transition formula keeps U = G U_M there too.
        _, to_short = self.part.data.orientation.pair(self.part.times, self.part.transposed_times)
        return to_short(long.metric.apply(self._true_long_vectors()) / self.d)
