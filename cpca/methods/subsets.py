"""The subsets S1 to S9 of Hwang and Takane (2002), each in its own metric Θ.

The engine reduces the indicator matrix to F'Z and the residual cross-product: a Burt table with
the row design taken out. A subset projects each item on its own row subspace, and Θ is K times
the diagonal blocks of such a table. So all nine need nothing more from the N rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from cpca.core.decomposition import Decomposition, new_basis
from cpca.core.partition import Partition
from cpca.core.piece import Piece
from cpca.core.side import RESIDUAL, TOTAL, Side
from cpca.errors import CPCAError, check_choice
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.responses.items import Items
from cpca.linalg.arrays import Array, check_whole, dense
from cpca.linalg.basis import complement, span
from cpca.linalg.subspace import Subspace
from cpca.linalg.svd import signs

_NULL = 1e-11  # inertias lie between 0 and 1


@dataclass(frozen=True)
class Scheme:
    items: Items
    own_theta: bool
    designs: list[tuple[list[int], list[int]]] | None  # each item's conditions and model terms


class Subset(Piece):
    def __init__(self, partition: Partition, scheme: Scheme, choice: tuple[Any, Any, Any]) -> None:
        rows, cols, typ = choice
        check_choice("typ", typ, (1, 2, 3))
        if scheme.designs is not None and rows not in (None, RESIDUAL, TOTAL):
            raise CPCAError("With row_designs, rows= is None, 'Residual' or 'Total'.")
        base = partition.piece(TOTAL if scheme.designs else rows, cols, typ)
        name = f"rows: {rows or 'each item by its own design'}; cols: {partition.cols.label(cols)}"
        super().__init__(partition, base.blocks, [choice], name if scheme.designs else "")
        self.scheme, self.count = scheme, len(scheme.items.levels)
        pairs = [self._spaces(partition.rows, item) for item in range(self.count)]
        self.spaces = [space for space, _ in pairs]
        self.explained = any(space is not metric for space, metric in pairs)
        self.unconditioned = [metric for _, metric in pairs]

    @property
    def ss(self) -> float:
        return float(self.solution[0].sum())

    def leading(self, count: int) -> Array:
        return self.solution[0][:count]

    def within(self, partition: Partition) -> Subset:
        return Subset(partition, self.scheme, self.choices[0])

    def decompose(self, count: int | None) -> Decomposition:
        return SubsetComponents(self, count)

    def matrix(self) -> Array:
        check_whole(self.partition.prepared.values)
        found = self.decompose(None)
        return np.asarray((found.u * found.d) @ found.v.T)

    def squared_lengths(self, name: str) -> Array:
        found = self.decompose(None)
        if name == "rows":
            check_whole(self.partition.prepared.values)
        return np.asarray((found.u if name == "rows" else found.v) ** 2 @ found.d**2)

    def __add__(self, other: Piece) -> NoReturn:
        raise CPCAError(
            "Subsets have metrics of their own, so they do not add. List the labels instead."
        )

    @cached_property
    def theta(self) -> Array:
        owner = self.scheme.items.owner
        spaces = self.spaces if self.scheme.own_theta else self.unconditioned
        return np.asarray(self.count * self._burt(spaces) * (owner[:, None] == owner))

    @cached_property
    def solution(self) -> tuple[Array, Array, int]:
        """The inertias, their whitened vectors, and the rank of Θ."""
        space, basis = self.blocks[0].cols, self.reduction.axes
        free = np.hstack([basis @ space.axes, *([complement(basis)] if space.outer else [])])
        values, vectors = np.linalg.eigh(free.T @ self.theta @ free)
        unit = free @ vectors[:, values > _NULL] / np.sqrt(values[values > _NULL])
        values, vectors = np.linalg.eigh(unit.T @ self._burt(self.spaces) @ unit)
        keep = np.flatnonzero(values > _NULL)[::-1]
        return values[keep], unit @ vectors[:, keep], unit.shape[1]

    def projected(self, spaces: list[Subspace]) -> tuple[Array, Array]:
        """Each category's coordinates in its item's row subspace, and whether that is outer."""
        inner, owner = self.reduction.inner, self.scheme.items.owner
        blocks = [space.inner(inner[:, owner == item]) for item, space in enumerate(spaces)]
        return np.hstack(blocks), np.array([space.outer for space in spaces])[owner]

    def _burt(self, spaces: list[Subspace]) -> Array:
        inner, outer = self.projected(spaces)
        return np.asarray(inner.T @ inner + np.outer(outer, outer) * self.reduction.gram)

    def _spaces(self, rows: Side, item: int) -> tuple[Subspace, Subspace]:
        """The item's row subspace, and the one that gives its Θ."""
        if self.scheme.designs is None:
            space = self.blocks[0].rows
            terms, residual = rows.find(self.choices[0][0])
            removed = rows.centre + [k for k in rows.conditions if set(terms) <= set(rows.model)]
            return space, space if residual else rows.rest(removed)
        (conditions, model), choice = self.scheme.designs[item], self.choices[0][0]
        if choice is None and model:
            return rows.span(model, rows.centre + conditions), rows.rest(rows.centre + conditions)
        space = rows.rest(rows.centre + ([] if choice == TOTAL else conditions + model))
        return space, space


class SubsetComponents(Decomposition):
    piece: Subset

    def __init__(self, subset: Subset, count: int | None) -> None:
        self.piece, self.partition = subset, subset.partition
        inertias, white, _ = subset.solution
        self.d, white = np.sqrt(inertias[:count]), white[:, :count]
        vectors = self._on_design(self.partition.cols.metric.unwhiten(white))
        flips = signs(vectors)
        self.v, self._white = vectors * flips, white * flips

    @cached_property
    def u(self) -> Array:
        return self._scores(self.piece.spaces)

    def averaged(self) -> Array:
        return self._scores(self.piece.unconditioned)

    def coordinates(self, side: Side) -> Array:
        if side is self.partition.rows:
            return np.asarray(self.piece.projected(self.piece.spaces)[0] @ self._white / self.d)
        # In a Θ of its own, V is not of unit length in the metric of the masses.
        return np.asarray(self.piece.reduction.axes.T @ self._white)

    def correlations(self, side: Side) -> Array:
        lengths = 1 if side is self.partition.rows else np.linalg.norm(self._white, axis=0)
        return super().correlations(side) / lengths

    def contributions(self, turn: Array) -> Array:
        white = self._white @ turn
        return np.asarray(white * (self.piece.theta @ white))

    def project(self, new: NewRows) -> Array:
        coefficients, direct = self._recipe(self.piece.spaces)
        scores = new_basis(self.partition.rows, new.design()) @ coefficients
        if direct.any():
            scores += self.partition.shift(new.responses(), False) @ direct
        return scores

    def _recipe(self, spaces: list[Subspace]) -> tuple[Array, Array]:
        inner, outer = self.piece.projected(spaces)
        white = self._white / self.d
        direct = white * outer[:, None]
        return (
            inner @ white - self.piece.reduction.inner @ direct,
            self.partition.cols.metric.adjoint(direct),
        )

    def _scores(self, spaces: list[Subspace]) -> Array:
        coefficients, direct = self._recipe(spaces)
        return dense(
            self.partition.rows.basis.expand(coefficients) + self.partition.times(direct, False)
        )

    def _on_design(self, vectors: Array) -> Array:
        """Shift each item's points as little as makes the constraints hold exactly.

        The solution fixes them only up to a constant for each item. Categories constrained to be
        equal across items then coincide, and those items are centred together.
        """
        cols, owner = self.partition.cols, self.piece.scheme.items.owner
        terms, residual = cols.find(self.piece.choices[0][1])
        if residual or terms != cols.model:
            return vectors
        items = np.eye(self.piece.count)[owner]
        outside = complement(span(cols.design.matrix[:, self.piece.count :]))
        left, values, right = np.linalg.svd(outside.T @ items, full_matrices=False)
        keep = values > 1e-9
        shifts = right[keep].T @ (left[:, keep].T @ outside.T @ vectors / values[keep, None])
        return np.asarray(vectors - items @ shifts)
