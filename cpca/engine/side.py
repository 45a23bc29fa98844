"""One side of the data: a design in its metric, and the projectors that its terms make.

With G = F R' and F'KF = I (T&S, section 2.3; T&H, section 3.2), the projector
P_{G/K} = G(G'KG)⁻G'K is F F'K. No projector is formed. A Subspace of F's coordinates stands for
each, and Q = I - P is its `rest`. F is a side's `vectors`, and R' is its basis' `coordinates`.
The column side is the same with H and L.

The units of Error() terms follow G in the basis. So they split what G leaves, and change no fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cpca.engine.design import CENTRE, CONDITION, ERROR, MODEL, Design, Term
from cpca.engine.limits import Trait, side_traits
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, Matrix, check_columns, dense, side_by_side
from cpca.linalg.basis import Basis, complement, extend, orthonormal_basis
from cpca.linalg.groups import is_constant_within, is_nested, membership, of_groups
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED


class Side:
    def __init__(
        self, design: Design, metric: Metric, name: str, dimension: int, strict: bool
    ) -> None:
        """`name` is "rows" or "cols". `dimension` counts independent rows, repeats included."""
        self.design = design
        self.metric = metric
        self.name = name
        self.terms = design.terms
        matrix = design.matrix
        if design.constraints is not None:
            matrix = side_by_side([matrix, self._dual_constraints(design.constraints)])
        self._unit_columns = _unit_columns(design)
        self.terms += _error_terms(design, self._unit_columns)
        self.basis = self._basis_of(self.with_units(matrix, [u.codes for u in design.errors]))
        if strict and metric.singular and not self.basis.kept.all():
            self._check_metric(matrix)
        self.outer_df = max(dimension - self.basis.rank, 0)
        # What a singular metric ignores has no df, but it belongs to the residual.
        self._has_outer = self.outer_df > 0 or metric.singular
        self.centre, self.conditions, self.model, self.error_terms = (
            [k for k, term in enumerate(self.terms) if term.role == role]
            for role in (CENTRE, CONDITION, MODEL, ERROR)
        )
        self.everything = list(range(len(design.terms)))  # all but the Error() terms
        self._ranks = [
            int(self.basis.kept[t.columns.start : t.columns.stop].sum()) for t in self.terms
        ]
        self._known: dict[object, tuple[Array, Array]] = {}

    def _basis_of(self, matrix: Matrix) -> Basis:
        return orthonormal_basis(matrix, self.metric, self.design.intercept)

    def with_units(self, matrix: Matrix, codes: Sequence[Array]) -> Matrix:
        """Rows of the design, with the indicators of their Error() units beside them."""
        if not codes:
            return matrix
        blocks = []
        for unit_codes, (count, chosen) in zip(codes, self._unit_columns, strict=True):
            indicators = membership(unit_codes)
            indicators.resize(len(unit_codes), count)
            blocks.append(indicators[:, chosen])
        whole = side_by_side([matrix, *blocks])
        is_small = isinstance(matrix, np.ndarray) and math.prod(whole.shape) <= 1e6
        return dense(whole) if is_small else whole

    @cached_property
    def stratum_of(self) -> list[int]:
        """Each term's stratum: that of the first units within which it is constant, or the last."""
        homes = []
        errors = self.design.errors
        if not errors:
            return [0] * len(self.terms)
        for term in self.design.terms:
            values = dense(self.design.matrix[:, term.columns.start : term.columns.stop])
            constant = [is_constant_within(values, units.codes) for units in errors]
            homes.append([*constant, True].index(True))
        return homes + list(range(len(errors)))

    @cached_property
    def order(self) -> list[int]:
        """The terms as they are fitted in sequence: stratum by stratum, and its error last."""
        later = sorted(self.model + self.error_terms, key=lambda k: self.stratum_of[k])
        return self.fixed + later

    @cached_property
    def unexplained(self) -> Subspace:
        """Q_G: the residual, with all the strata above it."""
        return self.rest(self.everything) if self.error_terms else self.residual

    @cached_property
    def traits(self) -> set[Trait]:
        saturated = [] if self.df(self.residual) else [Trait.SATURATED]
        return side_traits(self.design, self.metric).union(saturated)

    @property
    def fixed(self) -> list[int]:
        """The terms that are fitted before the model: the centring and the conditions."""
        return self.centre + self.conditions

    @cached_property
    def total(self) -> Subspace:
        """All that counts in the total sum of squares."""
        return self.rest(self.centre)

    @cached_property
    def default(self) -> Subspace:
        """What is analysed unless a user chooses: the model terms, or else the residual."""
        if self.model:
            return self.span(self.model, self.fixed)
        return self.unexplained if self.conditions else self.total

    @property
    def has_columns(self) -> bool:
        """Whether the model is a matrix, whose columns can have weights."""
        return bool(self.model) and self.design.constraints is None

    def df(self, space: Subspace) -> int:
        return space.width + self.outer_df if space.outer else space.width

    @cached_property
    def residual(self) -> Subspace:
        if self.design.constraints is None:
            return Subspace.of(np.zeros((self.basis.rank, 0)), self._has_outer)
        return self.rest(self.everything)

    def rest(self, terms: Sequence[int]) -> Subspace:
        """All that `terms` leave."""
        outer = self._has_outer and not self._is_outer(terms)
        if self._in_order(terms):
            return Subspace.of(self.basis_axes(self.rank_of(terms), self.basis.rank), outer)
        return Subspace.of(complement(self.span(terms).axes), outer)

    def span(
        self, terms: Sequence[int], given: Sequence[int] = (), sum_coded: bool = False
    ) -> Subspace:
        """What `terms` add to `given`."""
        if not sum_coded and self._in_order(given) and self._in_order([*given, *terms]):
            return Subspace.of(self.basis_axes(self.rank_of(given), self.rank_of([*given, *terms])))
        axes, _ = self.added(terms, given, sum_coded)
        return Subspace.of(axes, self._is_outer(terms) and not self._is_outer(given))

    def project(self, space: Subspace, vectors: Array) -> Array:
        """P y, for vectors in the data's own units."""
        coordinates = self.basis.read(self.metric.apply(vectors))
        inner = self.basis.expand(space.beside_identity(coordinates))
        return vectors + inner if space.outer else inner

    def project_dual(self, space: Subspace, vectors: Array) -> Array:
        """P' y."""
        coordinates = self.basis.read(vectors)
        inner = space.transposed().beside_identity(coordinates)
        weighted = self.metric.apply(self.basis.expand(inner))
        return vectors + weighted if space.outer else weighted

    @cached_property
    def vectors(self) -> Array:
        """F as a dense array."""
        return dense(self.basis.carrier @ self.basis.mix)

    def squared_rows(self, space: Subspace) -> Array:
        """The squared length of each row of F on the space's axes."""
        return np.asarray(np.sum(dense(self.basis.expand(space.thin)) ** 2, axis=1))

    def columns_of(self, terms: Sequence[int]) -> list[int]:
        return [column for k in terms for column in self.terms[k].columns]

    @property
    def removed_rank(self) -> int:
        means = self.centre or [k for k in self.conditions[:1] if self.design.intercept]
        return self.rank_of(means)

    @cached_property
    def aliased(self) -> dict[int, list[str]]:
        """For each term that loses rank unexpectedly, the names of the columns that add nothing."""
        aliased = {}
        for k, term in enumerate(self.design.terms):
            lost = np.flatnonzero(~self.basis.kept[term.columns.start : term.columns.stop])
            names = [self.design.names[term.columns[c]] for c in lost]
            whole = len(names) == len(term.columns) and not term.constraint
            if term.role != CENTRE and (whole or (names and not term.redundant)):
                aliased[k] = names
        return aliased

    @cached_property
    def has_own_intercept(self) -> bool:
        """Whether anything is left of the mean once the other terms are fitted."""
        if not (self.design.intercept and self.design.implied):
            return self.design.intercept
        others = self.conditions + self.model
        return not self._has_constraint(others) and self.span(self.centre, others, True).width > 0

    def _in_order(self, terms: Sequence[int]) -> bool:
        """Whether these are the first terms, whose axes are the first of the basis."""
        return list(terms) == list(range(len(terms))) and not self._has_constraint(terms)

    def _has_constraint(self, terms: Sequence[int]) -> bool:
        return any(self.terms[k].constraint for k in terms)

    def _is_outer(self, terms: Sequence[int]) -> bool:
        return self.outer_df > 0 and self._has_constraint(terms)

    def rank_of(self, first_terms: Sequence[int]) -> int:
        return sum(self._ranks[k] for k in first_terms)

    def basis_axes(self, start: int, stop: int) -> Array:
        return np.eye(self.basis.rank, stop - start, -start)

    def added(
        self, terms: Sequence[int], given: Sequence[int], sum_coded: bool
    ) -> tuple[Array, Array]:
        """The axes that `terms` add to `given`, and which of their columns add one."""
        if not self.error_terms:
            return self._added(terms, given, sum_coded)
        # The lines, the tests and the notes ask for the same spaces, which units make costly.
        key = tuple(terms), frozenset(given), sum_coded
        if key not in self._known:
            self._known[key] = self._added(terms, given, sum_coded)
        return self._known[key]

    def _added(
        self, terms: Sequence[int], given: Sequence[int], sum_coded: bool
    ) -> tuple[Array, Array]:
        units = self._units_above(sum(k in self.error_terms for k in given))
        ordinary = sorted(k for k in given if k not in self.error_terms)
        before = np.hstack([units, extend(units, *self.located(ordinary, sum_coded))[0]])
        return extend(before, *self.located(terms, sum_coded))

    def _units_above(self, stratum: int) -> Array:
        """Axes for the units of the earlier strata."""
        by_stratum = [
            self.added([self.error_terms[j]], self.error_terms[:j], False)[0]
            for j in range(stratum)
        ]
        return np.hstack([self.basis_axes(0, 0), *by_stratum])

    def located(self, terms: Sequence[int], sum_coded: bool = False) -> tuple[Array, Array]:
        """The terms' columns as coordinates, and the floor of each."""
        coordinates = self._sum_coded if sum_coded else self.basis.coordinates
        columns = self.columns_of(terms)
        block = coordinates[:, columns]
        floors = self.basis.floors[columns]
        floors = with_floors(block, floors)
        if not self._has_constraint(terms):
            return block, floors
        null = self.null_axes
        return np.hstack([block, null]), np.append(floors, np.full(null.shape[1], ALIASED))

    @cached_property
    def unit_coordinates(self) -> list[Array]:
        """Each F'K D_j, for the indicators D_j of an Error() term."""
        marks = [membership(units.codes) for units in self.design.errors]
        check_columns(sum(one.shape[1] for one in marks))
        return [self.basis.read(self.metric.apply(one)) for one in marks]

    def on_units(self, axes: Array) -> list[Array]:
        """`unit_coordinates`, on some axes."""
        return [axes.T @ units for units in self.unit_coordinates]

    def bulk_traces(self, stratum: int, located: Array) -> tuple[float, float]:
        """See `AbsorbedSide`."""
        return 0.0, 0.0

    @cached_property
    def _sum_coded(self) -> Array:
        if self.design.sum_coded is None:
            return self.basis.coordinates
        located = self.basis.locate(self.design.sum_coded(), self.metric, self.design.intercept)
        return np.hstack([located, self.basis.coordinates[:, self.columns_of(self.error_terms)]])

    @cached_property
    def null_axes(self) -> Array:
        """Within the basis: what is orthogonal to the conditions and satisfies the constraints."""
        extra = range(len(self.design.names), len(self.basis.kept))
        columns = [*self.columns_of(self.fixed), *extra]
        fixed = self.basis.coordinates[:, columns], self.basis.floors[columns]
        return complement(extend(self.basis_axes(0, 0), *fixed)[0])

    def _dual_constraints(self, constraints: Array) -> Array:
        """R'v = 0 says that v is orthogonal, in the metric K, to the solution of K x = R."""
        if self.metric.singular:
            raise CPCAError(
                f"equal() and null() need a metric of full rank on the {self.name}. "
                "Drop the entries that have zero weight."
            )
        return self.metric.solve(constraints)

    def _check_metric(self, matrix: Matrix) -> None:
        plain = orthonormal_basis(matrix, Diagonal(self.metric.size), self.design.intercept)
        in_metric = self.basis.of_first(matrix.shape[1])
        if plain.rank > in_metric.rank:
            k, g = ("K", "G") if self.name == "rows" else ("L", "H")
            lost = [self.design.names[c] for c in np.flatnonzero(plain.kept & ~in_metric.kept)]
            raise CPCAError(
                f"The metric on the {self.name} is singular and breaks the "
                f"condition rank({k}{g}) = rank({g}): {in_metric.rank} < {plain.rank}, for it "
                f"gives no weight to {listing(lost)}. Change the metric or weights, or take that "
                "out of the design."
            )


def with_floors(columns: Array, floors: Array) -> Array:
    """A level that a sample lacks has no floor, but its sum-to-zero contrast needs one."""
    return np.where(floors > 0, floors, ALIASED * np.linalg.norm(columns, axis=0))


def _unit_columns(design: Design) -> list[tuple[int, Array]]:
    """For each Error() term, how many codes it has, and which of them get a column.

    Within each earlier unit that holds them, one is implied by the others. Leaving it out spares
    the basis a search for it.
    """
    with_columns = []
    for k, units in enumerate(design.errors):
        count = max(units.count, units.codes.max() + 1)
        present = np.flatnonzero(np.bincount(units.codes))
        holders = [u.codes for u in design.errors[:k] if is_nested(units.codes, u.codes)]
        implied = present[:0]
        if holders:
            firsts = np.unique(of_groups(holders[-1], units.codes)[present], return_index=True)[1]
            implied = present[firsts]
        with_columns.append((count, np.delete(np.arange(count), implied)))
    return with_columns


def _error_terms(design: Design, columns: list[tuple[int, Array]]) -> tuple[Term, ...]:
    terms = []
    start = len(design.names)
    for units, (_, chosen) in zip(design.errors, columns, strict=True):
        span = range(start, start := start + len(chosen))
        terms.append(Term(units.label, span, ERROR, frozenset([units.label])))
    return tuple(terms)
