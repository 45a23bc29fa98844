"""The generalised SVD of a subset of an MCA, and the scores of its rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cpca.engine.design_weights import NewArrays, new_vectors
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import complement, span
from cpca.linalg.svd import signs
from cpca.linalg.tolerances import EXACT_FIT, NEGLIGIBLE
from cpca.methods.correspondence.burt_tables import Subset


class SubsetGSVD(GSVD):
    part: Subset

    def __init__(self, subset: Subset, count: int | None) -> None:
        self.part = subset
        self.analysis = subset.analysis
        inertias, white, _ = subset.solution
        self.d = np.sqrt(inertias[:count])
        white = white[:, :count]
        vectors = self._on_design(self.analysis.cols.metric.unwhiten(white))
        flips = signs(vectors)
        self.v = vectors * flips
        self._white = white * flips

    @cached_property
    def u(self) -> Array:
        return self._scores(False)

    def averaged(self) -> Array:
        return self._scores(True)

    def coordinates(self, side: Side) -> Array:
        if side is self.analysis.rows:
            coefficients, direct = self._white_recipe(False)
            return np.asarray(coefficients + self.part.data.reduction.inner @ direct)
        # In a Θ of its own, V is not of unit length in the metric of the masses.
        return np.asarray(self.part.data.reduction.axes.T @ self._white)

    def unit_coordinates(self, side: Side) -> Array:
        lengths = 1 if side is self.analysis.rows else np.linalg.norm(self._white, axis=0)
        return np.asarray(self.coordinates(side) / lengths)

    def contributions(self, rotation: Array) -> Array:
        return self.part.contributions(self._white @ rotation)

    def project(self, new: NewArrays) -> Array:
        coefficients, direct = self._recipe(False)
        scores = new_vectors(self.analysis.rows, new, coefficients)
        if direct.any():
            scores += self.part.data.standardise(new.responses()) @ direct
        return scores

    def project_averaged(self, new: NewArrays) -> Array:
        coefficients, direct = self._recipe(True)
        by_responses = self.part.data.standardise(new.responses()) @ direct
        if np.abs(coefficients[1:]).max(initial=0) < EXACT_FIT:  # only the mean is taken out
            return np.asarray(by_responses + self.analysis.rows.basis.expand(coefficients)[:1])
        return np.asarray(by_responses + new_vectors(self.analysis.rows, new, coefficients))

    def _white_recipe(self, averaged: bool) -> tuple[Array, Array]:
        """(c, y) for which the scores are F c + X y, with X whitened on the column side."""
        fitted = np.zeros(1)
        direct = np.zeros_like(self._white)
        for piece, white in zip(
            self.part.pieces, self.part.split(self._white / self.d), strict=True
        ):
            inner, outer = self.part.projected(piece.unconditioned if averaged else piece.spaces)
            fitted = fitted + inner @ white
            direct = direct + white * outer[:, None]
        return fitted - self.part.data.reduction.inner @ direct, direct

    def _recipe(self, averaged: bool) -> tuple[Array, Array]:
        coefficients, direct = self._white_recipe(averaged)
        return coefficients, self.analysis.cols.metric.adjoint(direct)

    def _scores(self, averaged: bool) -> Array:
        coefficients, direct = self._recipe(averaged)
        return dense(self.analysis.rows.basis.expand(coefficients) + self.part.data.times(direct))

    def _on_design(self, vectors: Array) -> Array:
        """Shift each item's points as little as makes the constraints hold exactly.

        The solution fixes them only up to a constant for each item. Categories constrained to be
        equal across items then coincide, and those items are centred together.
        """
        cols = self.analysis.cols
        owner = self.part.items.categories.owner
        if any(c.cols.residual or c.cols.terms != cols.model for c in self.part.choices):
            return vectors
        items = np.eye(self.part.count)[owner]
        outside = complement(span(cols.design.matrix[:, self.part.count :]))
        left, values, right = np.linalg.svd(outside.T @ items, full_matrices=False)
        keep = values > NEGLIGIBLE
        shifts = right[keep].T @ (left[:, keep].T @ outside.T @ vectors / values[keep, None])
        return np.asarray(vectors - items @ shifts)


@internal_analysis.register
def _subset_analysis(part: Subset, count: int | None) -> GSVD:
    return SubsetGSVD(part, count)
