"""The subsets S1 to S9 of Hwang and Takane (2002), each in its own metric Θ.

The engine reduces the indicator matrix to F'Z and the residual cross-product: a Burt table with
the row design taken out. A subset projects each item on its own row subspace, and Θ is K times
the diagonal blocks of such a table. So all nine need nothing more from the N rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NoReturn, TypeAlias, get_args

import numpy as np

from cpca.arguments import TestType
from cpca.engine.design_weights import NewArrays, new_vectors
from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.projection import Choice, Projection
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_choice
from cpca.formula.responses.items import Items
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import complement, span
from cpca.linalg.subspace import Subspace
from cpca.linalg.svd import signs

OwnRows: TypeAlias = Literal["default", "residual", "total"]
_NULL = 1e-11  # inertias lie between 0 and 1


@dataclass(frozen=True)
class ItemModel:
    """What an MCA adds to the engine's problem."""

    categories: Items
    own_theta: bool
    designs: list[tuple[list[int], list[int]]] | None  # each item's conditions and model terms


class Subset(Projection):
    """With row_designs, `choice.rows` is not used, and `own` says what each item keeps."""

    def __init__(
        self, analysis: ExternalAnalysis, items: ItemModel, choice: Choice, own: OwnRows = "default"
    ) -> None:
        check_choice("typ", choice.typ, get_args(TestType))
        super().__init__(analysis, [choice.cell(analysis)], [choice])
        self.items, self.own, self.count = items, own, len(items.categories.levels)
        pairs = [self._spaces(analysis.rows, item) for item in range(self.count)]
        self.spaces = [space for space, _ in pairs]
        self.explained = any(space is not metric for space, metric in pairs)
        self.unconditioned = [metric for _, metric in pairs]

    @property
    def ss(self) -> float:
        return float(self.solution[0].sum())

    def leading(self, count: int) -> Array:
        return self.solution[0][:count]

    def within(self, analysis: ExternalAnalysis) -> Subset:
        return Subset(analysis, self.items, self.choices[0], self.own)

    def matrix(self) -> Array:
        self.analysis.check_whole()
        found = SubsetGSVD(self, None)
        return np.asarray((found.u * found.d) @ found.v.T)

    def squared_lengths(self, side: Side) -> Array:
        found = SubsetGSVD(self, None)
        if side is self.analysis.rows:
            self.analysis.check_whole()
        return np.asarray((found.u if side is self.analysis.rows else found.v) ** 2 @ found.d**2)

    def __add__(self, other: Projection) -> NoReturn:
        raise CPCAError(
            "Subsets have metrics of their own, so they do not add. List the labels instead."
        )

    @cached_property
    def theta(self) -> Array:
        owner = self.items.categories.owner
        spaces = self.spaces if self.items.own_theta else self.unconditioned
        return np.asarray(self.count * self._burt(spaces) * (owner[:, None] == owner))

    @cached_property
    def solution(self) -> tuple[Array, Array, int]:
        """The inertias, their whitened vectors, and the rank of Θ."""
        space, basis = self.cells[0].cols, self.data.reduction.axes
        free = np.hstack([basis @ space.axes, *([complement(basis)] if space.outer else [])])
        values, vectors = np.linalg.eigh(free.T @ self.theta @ free)
        unit = free @ vectors[:, values > _NULL] / np.sqrt(values[values > _NULL])
        values, vectors = np.linalg.eigh(unit.T @ self._burt(self.spaces) @ unit)
        keep = np.flatnonzero(values > _NULL)[::-1]
        return values[keep], unit @ vectors[:, keep], unit.shape[1]

    def projected(self, spaces: list[Subspace]) -> tuple[Array, Array]:
        """Each category's coordinates in its item's row subspace, and whether that is outer."""
        inner, owner = self.data.reduction.inner, self.items.categories.owner
        blocks = [space.inner(inner[:, owner == item]) for item, space in enumerate(spaces)]
        return np.hstack(blocks), np.array([space.outer for space in spaces])[owner]

    def _burt(self, spaces: list[Subspace]) -> Array:
        inner, outer = self.projected(spaces)
        return np.asarray(inner.T @ inner + np.outer(outer, outer) * self.data.reduction.gram)

    def _spaces(self, rows: Side, item: int) -> tuple[Subspace, Subspace]:
        """The item's row subspace, and the one that gives its Θ."""
        if self.items.designs is None:
            space = self.cells[0].rows
            terms, residual, _ = self.choices[0].rows
            removed = rows.centre + [k for k in rows.conditions if not set(terms) & set(rows.fixed)]
            return space, space if residual else rows.rest(removed)
        conditions, model = self.items.designs[item]
        if self.own == "default" and model:
            return rows.span(model, rows.centre + conditions), rows.rest(rows.centre + conditions)
        space = rows.rest(rows.centre + ([] if self.own == "total" else conditions + model))
        return space, space


class SubsetGSVD(GSVD):
    part: Subset

    def __init__(self, subset: Subset, count: int | None) -> None:
        self.part, self.analysis = subset, subset.analysis
        inertias, white, _ = subset.solution
        self.d, white = np.sqrt(inertias[:count]), white[:, :count]
        vectors = self._on_design(self.analysis.cols.metric.unwhiten(white))
        flips = signs(vectors)
        self.v, self._white = vectors * flips, white * flips

    @cached_property
    def u(self) -> Array:
        return self._scores(self.part.spaces)

    def averaged(self) -> Array:
        return self._scores(self.part.unconditioned)

    def coordinates(self, side: Side) -> Array:
        if side is self.analysis.rows:
            return np.asarray(self.part.projected(self.part.spaces)[0] @ self._white / self.d)
        # In a Θ of its own, V is not of unit length in the metric of the masses.
        return np.asarray(self.part.data.reduction.axes.T @ self._white)

    def correlations(self, side: Side) -> Array:
        lengths = 1 if side is self.analysis.rows else np.linalg.norm(self._white, axis=0)
        return super().correlations(side) / lengths

    def contributions(self, rotation: Array) -> Array:
        white = self._white @ rotation
        return np.asarray(white * (self.part.theta @ white))

    def project(self, new: NewArrays) -> Array:
        coefficients, direct = self._recipe(self.part.spaces)
        scores = new_vectors(self.analysis.rows, new, coefficients)
        if direct.any():
            scores += self.part.data.standardise(new.responses()) @ direct
        return scores

    def project_averaged(self, new: NewArrays) -> Array:
        coefficients, direct = self._recipe(self.part.unconditioned)
        own = self.part.data.standardise(new.responses()) @ direct
        if np.abs(coefficients[1:]).max(initial=0) < 1e-10:  # only the mean is taken out
            return np.asarray(own + self.analysis.rows.basis.expand(coefficients)[:1])
        return np.asarray(own + new_vectors(self.analysis.rows, new, coefficients))

    def _recipe(self, spaces: list[Subspace]) -> tuple[Array, Array]:
        inner, outer = self.part.projected(spaces)
        white = self._white / self.d
        direct = white * outer[:, None]
        return (
            inner @ white - self.part.data.reduction.inner @ direct,
            self.analysis.cols.metric.adjoint(direct),
        )

    def _scores(self, spaces: list[Subspace]) -> Array:
        coefficients, direct = self._recipe(spaces)
        return dense(self.analysis.rows.basis.expand(coefficients) + self.part.data.times(direct))

    def _on_design(self, vectors: Array) -> Array:
        """Shift each item's points as little as makes the constraints hold exactly.

        The solution fixes them only up to a constant for each item. Categories constrained to be
        equal across items then coincide, and those items are centred together.
        """
        cols, owner = self.analysis.cols, self.part.items.categories.owner
        terms, residual, _ = self.part.choices[0].cols
        if residual or terms != cols.model:
            return vectors
        items = np.eye(self.part.count)[owner]
        outside = complement(span(cols.design.matrix[:, self.part.count :]))
        left, values, right = np.linalg.svd(outside.T @ items, full_matrices=False)
        keep = values > 1e-9
        shifts = right[keep].T @ (left[:, keep].T @ outside.T @ vectors / values[keep, None])
        return np.asarray(vectors - items @ shifts)


@internal_analysis.register
def _subset_analysis(part: Subset, count: int | None) -> GSVD:
    return SubsetGSVD(part, count)
