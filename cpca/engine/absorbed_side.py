"""Rows with one factor of very many levels.

Each subspace is found in the small design of `linalg/absorption.py`, and has the bulk or not.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from cpca.engine.orientation import orientation_of
from cpca.engine.problem import Problem
from cpca.engine.routes import ABSORBING
from cpca.engine.side import Side, with_floors
from cpca.linalg.absorption import AbsorbedBasis
from cpca.linalg.arrays import Array, Matrix, check_columns, check_fits, dense
from cpca.linalg.basis import Columns, complement, extend
from cpca.linalg.dual_basis import DualBasis, is_nearly_all
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.subspace import Subspace

FEWEST_LEVELS = 200  # with fewer, a column for each is as quick
MOST_CELLS = 2e8  # of the other columns and their stand-ins, which are dense


def takes_route(problem: Problem, K: Metric) -> bool:
    """Whether the fit is of a kind whose levels or Error() units can be absorbed."""
    if problem.G.constraints is not None or orientation_of(problem).transposed:
        return False
    return isinstance(K, Diagonal) and not K.singular and ABSORBING.takes(problem.traits)


def can_absorb(problem: Problem, K: Metric) -> bool:
    design = problem.G
    sizes = [term.levels for term in design.terms]
    if design.errors or max(sizes, default=0) < FEWEST_LEVELS or not takes_route(problem, K):
        return False
    columns = design.terms[int(np.argmax(sizes))].columns
    present = np.count_nonzero(design.matrix[:, columns.start : columns.stop].sum(axis=0))
    others = len(design.names) - len(columns)
    if present <= 2 * others + 2 or 2 * others * K.size > MOST_CELLS:
        return False
    check_fits(2.0 * present * problem.Z.shape[1], "The means of every level", "")
    return True


class AbsorbedSide(Side):
    basis: AbsorbedBasis

    def _basis_of(self, matrix: Matrix) -> AbsorbedBasis:
        self.absorbed = int(np.argmax([term.levels for term in self.terms]))
        self._spaces: dict[object, Array] = {}
        columns = self.terms[self.absorbed].columns
        metric = cast(Diagonal, self.metric)
        return AbsorbedBasis(matrix, columns, metric, self.design.intercept)

    @cached_property
    def groups(self) -> Array:
        """Each row's level, or -1 where it has no column."""
        indicators = self.basis.indicators
        return np.asarray(indicators @ np.arange(1, indicators.shape[1] + 1)).astype(int) - 1

    def rest(self, terms: Sequence[int]) -> Subspace:
        axes = self.basis.embedded(complement(self._small_axes(terms, (), False)))
        return Subspace.of(
            axes, self._has_outer, () if self.absorbed in terms else self.basis.bulks
        )

    def span(
        self,
        terms: Sequence[int],
        given: Sequence[int] = (),
        sum_coded: bool = False,
        recoded: bool = False,
    ) -> Subspace:
        has_bulk = self.absorbed in terms and self.absorbed not in given
        axes = self.basis.embedded(self._small_axes(terms, given, sum_coded))
        return Subspace.of(axes, False, self.basis.bulks if has_bulk else ())

    def located(self, terms: Sequence[int], sum_coded: bool = False) -> Columns:
        if self.absorbed in terms:
            return super().located(terms, sum_coded)
        columns, floors = self._small_columns(terms, sum_coded)
        return Columns(self.basis.embedded(columns), floors)

    @cached_property
    def vectors(self) -> Array:
        check_columns(len(self.basis.columns))
        check_fits(2.0 * self.metric.size * self.basis.rank, "A column for each level", "")
        return dense(self.basis.expand(np.eye(self.basis.rank)))

    def squared_rows(self, space: Subspace) -> Array:
        squares = super().squared_rows(space)
        bulk = self.basis.bulk
        if space.bulks:
            squares += self.basis.indicators @ ((1 - np.sum(bulk.taken**2, axis=1)) / bulk.masses)
        return squares

    def _small_axes(self, terms: Sequence[int], given: Sequence[int], sum_coded: bool) -> Array:
        key = (tuple(terms), tuple(given), sum_coded)
        none = np.zeros((self.basis.small.rank, 0))
        if key in self._spaces:
            return self._spaces[key]
        if not sum_coded and self._in_order(given) and self._in_order([*given, *terms]):
            start, stop = (self._small_rank(listed) for listed in (given, [*given, *terms]))
            return np.eye(len(none), stop - start, -start)
        added = None
        places = self._small_places(given)
        if is_nearly_all(places):
            added = self._small_duals(sum_coded).added(self._small_places(terms), places)
        if added is None:
            before = extend(none, *self._small_columns(sorted(given), sum_coded))[0]
            added = extend(before, *self._small_columns(terms, sum_coded))
        self._spaces[key] = added[0]
        return added[0]

    def _small_duals(self, sum_coded: bool) -> DualBasis:
        key = "small", sum_coded
        if key not in self._duals:
            design = Columns(*self._small_columns(self.everything, sum_coded))
            self._duals[key] = DualBasis(design.values[:, :0], design)
        return self._duals[key]

    def _small_rank(self, first_terms: Sequence[int]) -> int:
        if self.absorbed in first_terms:
            return self.rank_of(first_terms) - self.basis.bulk.size
        return self.rank_of(first_terms)

    def _small_places(self, terms: Sequence[int]) -> list[int]:
        basis = self.basis
        columns = list[int]()
        for k in terms:
            moved = len(basis.stand_ins) - len(basis.columns) if k > self.absorbed else 0
            columns += (
                basis.stand_ins
                if k == self.absorbed
                else [c + moved for c in self.terms[k].columns]
            )
        return columns

    def _small_columns(self, terms: Sequence[int], sum_coded: bool) -> tuple[Array, Array]:
        basis = self.basis
        columns = self._small_places(terms)
        coordinates = (self._small_sum_coded if sum_coded else basis.small.coordinates)[:, columns]
        return coordinates, with_floors(coordinates, basis.small.floors[columns])

    @cached_property
    def _small_sum_coded(self) -> Array:
        design = self.design
        term = self.terms[self.absorbed]
        if design.sum_coded is None:
            return self.basis.small.coordinates
        has_contrasts = len(term.columns) < term.levels or design.implied
        return self.basis.sum_coded(design.sum_coded(), term.levels if has_contrasts else 0)
