"""Rows with Error() terms of very many units.

Each subspace is found in the small space of `linalg/stratified.py`, and has some strata's bulks.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from cpca.engine import absorbed_side
from cpca.engine.design import Design, Units
from cpca.engine.problem import Problem
from cpca.engine.side import Side, with_floors
from cpca.linalg.absorption import Rotated
from cpca.linalg.arrays import Array, Matrix, check_columns, check_fits, dense
from cpca.linalg.basis import Basis, Columns, complement, extend, orthonormal_basis, span
from cpca.linalg.groups import is_nested
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.stratified import StratifiedBasis
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED, NEGLIGIBLE
from cpca.linalg.unit_blocks import Marks


def can_stratify(problem: Problem, K: Metric) -> bool:
    design = problem.G
    sizes = _sizes(design.errors)
    if sum(sizes) < absorbed_side.FEWEST_LEVELS or not absorbed_side.takes_route(problem, K):
        return False
    absorbed = sum(sizes[j] for j in _absorbed_terms(design))
    others = len(design.names) + sum(sizes) - absorbed
    if absorbed <= 2 * others + 2 or 2 * others * K.size > absorbed_side.MOST_CELLS:
        return False
    check_fits(2.0 * absorbed * problem.Z.shape[1], "The means of every unit", "")
    return True


def _sizes(errors: Sequence[Units]) -> list[int]:
    return [int(np.count_nonzero(np.bincount(units.codes))) for units in errors]


def _absorbed_terms(design: Design) -> list[int]:
    """The term whose units are the blocks, and those within it: whichever choice costs least."""
    errors = design.errors
    sizes = _sizes(errors)
    costs: dict[tuple[int, ...], float] = {}
    for first, blocks in enumerate(errors):
        if any(first in terms and sizes[terms[0]] ** 2 > sum(sizes) for terms in costs):
            continue  # it lies within blocks that are small already
        later = range(first, len(errors))
        within = tuple(j for j in later if is_nested(errors[j].codes, blocks.codes))
        count = sum(sizes[j] for j in within)
        others = len(design.names) + sum(sizes) - count
        costs[within] = len(blocks.codes) * others**2 + count**3 / sizes[first] ** 2
    return list(min(costs, key=costs.__getitem__))


class StratifiedSide(Side):
    basis: StratifiedBasis

    def _basis_of(self, matrix: Matrix) -> StratifiedBasis:
        errors = self.design.errors
        absorbed = _absorbed_terms(self.design)
        marks = [Marks(units.codes, units.values) for units in errors]
        return StratifiedBasis(
            orthonormal_basis(matrix, self.metric, self.design.intercept),
            cast(Diagonal, self.metric),
            errors[absorbed[0]].codes,
            {j: marks[j] for j in absorbed},
            {j: one for j, one in enumerate(marks) if j not in absorbed},
        )

    def local(self, terms: Sequence[int], sum_coded: bool = False) -> Columns:
        """An absorbed term stands for its own stratum, so it must come with those before it."""
        ordinary = self.columns_of([k for k in terms if k not in self.error_terms])
        values = (self._small_sum_coded if sum_coded else self._small)[:, ordinary]
        blocks = [Columns(values, with_floors(values, self.basis.floors[ordinary]))]
        for j in self._strata_of(terms):
            if j in self.basis.strata:
                values = self.basis.strata[j].stand_ins
            else:
                values = self.basis.other_units[j][:, self._unit_columns[j][1]]
            blocks.append(Columns(values, ALIASED * np.linalg.norm(values, axis=0)))
        return Columns.beside(blocks)

    def located(self, terms: Sequence[int], sum_coded: bool = False) -> Columns:
        values, floors = self.local(terms, sum_coded)
        return Columns(self.basis.embedded(values), floors)

    def extended(
        self, axes: Array, terms: Sequence[int], sum_coded: bool = False, recoded: bool = False
    ) -> tuple[Array, Array]:
        """Stand-ins have no order of their own, and a chance one could nearly alias a few."""
        ordinary = [k for k in terms if k not in self.error_terms]
        added, adds_one = super().extended(axes, ordinary, sum_coded, recoded)
        for j in self._strata_of(terms):
            before = np.hstack([axes, added])
            values, floors = self.local([self.error_terms[j]])
            if j in self.basis.strata and values.size:
                left = values - before @ (before.T @ values)
                vectors, lengths, _ = np.linalg.svd(left, full_matrices=False)
                values = vectors[:, lengths > ALIASED]
                floors = floors[lengths > ALIASED]
            added = np.hstack([added, extend(before, values, floors)[0]])
        return added, adds_one

    def space_of(self, axes: Array, terms: Sequence[int] = ()) -> Subspace:
        bulks = self.basis.bulks_of(self._strata_of(terms))
        return Subspace.of(self.basis.embedded(axes), False, bulks)

    def span(
        self,
        terms: Sequence[int],
        given: Sequence[int] = (),
        sum_coded: bool = False,
        recoded: bool = False,
    ) -> Subspace:
        if not self._strata_of([*terms, *given]):
            return super().span(terms, given, sum_coded, recoded)
        axes = self._local_added(terms, given, sum_coded, recoded)[0]
        return self.space_of(axes, [k for k in terms if k not in given])

    def rest(self, terms: Sequence[int]) -> Subspace:
        axes = complement(self.local_axes(terms))
        space = self.space_of(axes, [k for k in self.error_terms if k not in terms])
        return Subspace.of(space.thin, self._has_outer, space.bulks)

    @cached_property
    def vectors(self) -> Array:
        check_columns(self.basis.rank)
        check_fits(2.0 * self.metric.size * self.basis.rank, "A column for each unit", "")
        return dense(self.basis.expand(np.eye(self.basis.rank)))

    def squared_rows(self, space: Subspace) -> Array:
        on_carrier = self.basis.mix @ space.thin
        within = self.basis.carrier.few
        if within.shape[1]:
            squares = super().squared_rows(space)
        else:  # the rows of a cell are alike
            squares = self.basis.carrier.many @ np.sum(on_carrier**2, axis=1)
        for j in self._strata_in(space):
            squares += self.basis.squared_bulk(j)
        return np.asarray(squares)

    def on_units(self, axes: Array) -> list[Array]:
        by_term = self.basis.on_units(axes)
        return [by_term[j] for j in range(len(by_term))]

    def bulk_traces(self, space: Subspace) -> Array:
        count = len(self.error_terms)
        by_stratum = (self.basis.bulk_traces(j, count) for j in self._strata_in(space))
        return sum(by_stratum, np.zeros(count))

    def bulk_products(self, space: Subspace, located: list[Array]) -> Array:
        if not space.bulks:
            return super().bulk_products(space, located)
        (stratum,) = self._strata_in(space)  # no line or test spans two
        return self.basis.bulk_products(stratum, located)

    def with_least_of_units(self, axes: Array, scales: list[Array]) -> Array:
        """With H = Σ C_j C_j', a vector that has z on the axes T carries least at H⁻¹T(T'H⁻¹T)⁻¹z.

        With T for all that the other columns have in the strata, that leaves a small problem.
        """
        from scipy.sparse.linalg import splu

        basis = self.basis
        strata = list(basis.strata.values())
        C = basis.all_units(scales)
        others = [units * scales[j] for j, units in basis.other_units.items()]
        stand_ins = np.hstack([one.stand_ins for one in strata])
        met = np.hstack([np.eye(basis.small_rank, len(axes)), *map(span, others)])
        vectors, values, _ = np.linalg.svd(stand_ins.T @ met, full_matrices=False)
        vectors = vectors[:, values > NEGLIGIBLE]
        rows = np.cumsum([one.taken.shape[1] for one in strata])[:-1]
        pairs = zip(strata, np.split(vectors, rows), strict=True)
        T = np.vstack([one.taken @ piece for one, piece in pairs])
        solved = splu(sparse.csc_matrix(C @ C.T)).solve(T)
        root = np.linalg.inv(np.linalg.cholesky(T.T @ solved))
        small = self._least_of(np.hstack([stand_ins @ vectors @ root.T, *others]), axes)
        in_strata = solved @ (root.T @ root @ (stand_ins @ vectors).T @ small)
        least = basis.embedded(small - stand_ins @ (stand_ins.T @ small))
        ends = np.cumsum([len(one.taken) for one in strata])
        for one, piece in zip(strata, np.split(in_strata, ends[:-1]), strict=True):
            least[: basis.small_rank] += one.stand_ins @ (one.taken.T @ piece)
            if one.bulk.stop > one.bulk.start:
                least[one.bulk] = one.reflection.read(piece)
        return least

    def basis_for(self, width: int) -> Basis:
        return super().basis_for(width) if width <= len(self.design.names) else self._with_all_units

    @cached_property
    def _with_all_units(self) -> Basis:
        basis = self.basis
        check_columns(sum(len(chosen) for _, chosen in self._unit_columns))
        indicators = self.with_units(self.design.matrix[:, :0], self.design.errors)
        units = basis.read(self.metric.apply(indicators))
        floors = ALIASED * np.linalg.norm(units, axis=0)
        kept = extend(self.basis_axes(0, basis.model.rank), units, floors)[1]
        return Rotated(
            None,
            None,
            np.hstack([basis.centred, units]),
            np.append(basis.shift, np.zeros(len(kept))),
            np.append(basis.kept, kept),
            np.append(basis.floors, floors),
        )

    def _strata_of(self, terms: Sequence[int]) -> list[int]:
        return [j for j, k in enumerate(self.error_terms) if k in terms]

    def _strata_in(self, space: Subspace) -> list[int]:
        return [j for j, one in self.basis.strata.items() if one.bulk in space.bulks]

    @cached_property
    def _small(self) -> Array:
        return self.basis.coordinates[: self.basis.small_rank]

    @cached_property
    def _small_sum_coded(self) -> Array:
        design = self.design
        if design.sum_coded is None:
            return self._small
        located = self.basis.model.locate(design.sum_coded(), self.metric, design.intercept)
        return self.basis.embedded(located)[: self.basis.small_rank]
