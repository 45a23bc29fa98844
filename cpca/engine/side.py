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

from cpca.engine.design import CENTRE, CONDITION, ERROR, MODEL, Design, Term, Units
from cpca.engine.limits import Trait, side_traits
from cpca.engine.term_relations import TermRelations
from cpca.engine.term_strata import Placement, place_terms
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, Matrix, check_columns, dense, side_by_side
from cpca.linalg.basis import Basis, Columns, complement, extend, orthonormal_basis
from cpca.linalg.dual_basis import DualBasis, is_nearly_all
from cpca.linalg.groups import is_nested, membership, of_groups
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED, NEGLIGIBLE


class Side:
    def __init__(
        self,
        design: Design,
        metric: Metric,
        name: str,
        dimension: int,
        strict: bool,
        counts: Array | None = None,
    ) -> None:
        """`name` is "rows" or "cols". `dimension` counts independent rows, with their `counts`."""
        self._counts = counts
        self.design = design
        self.metric = metric
        self.name = name
        self.terms = design.terms
        matrix = design.matrix
        if design.constraints is not None:
            matrix = side_by_side([matrix, self._dual_constraints(design.constraints)])
        self._unit_columns = _unit_columns(design)
        self.terms += _error_terms(design, self._unit_columns)
        self.basis = self._basis_of(matrix)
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
        self._above: dict[int, Array] = {}
        self._known: dict[object, tuple[Array, Array]] = {}
        self._duals: dict[object, DualBasis] = {}

    def _basis_of(self, matrix: Matrix) -> Basis:
        whole = self.with_units(matrix, self.design.errors)
        return orthonormal_basis(whole, self.metric, self.design.intercept)

    def basis_for(self, width: int) -> Basis:
        """For new rows that have so many columns: the design's, or those of `with_units`."""
        return self.basis.of_first(width)

    def with_units(self, matrix: Matrix, errors: Sequence[Units]) -> Matrix:
        """Rows of the design, with the indicators of their Error() units beside them."""
        if not errors:
            return matrix
        blocks = []
        for units, (count, chosen) in zip(errors, self._unit_columns, strict=True):
            indicators = membership(units.codes, units.slopes)
            indicators.resize(len(units.codes), count)
            blocks.append(indicators[:, chosen])
        whole = side_by_side([matrix, *blocks])
        is_small = isinstance(matrix, np.ndarray) and math.prod(whole.shape) <= 1e6
        return dense(whole) if is_small else whole

    @cached_property
    def placement(self) -> Placement:
        count = len(self.design.terms)
        if not self.error_terms:
            return Placement([0] * count, {}, [], [])
        columns = self.local(self.everything)
        kept = self.basis.kept[: len(columns.floors)]
        strata = [self._units_of(j) for j in range(len(self.error_terms))]
        return place_terms(self.design, columns, kept, strata, self.repeats)

    @cached_property
    def stratum_of(self) -> list[int]:
        """The stratum in which each term is tested. The last is the residual."""
        return self.placement.homes + list(range(len(self.error_terms)))

    @cached_property
    def stratum_sizes(self) -> list[int]:
        """The df of each stratum, with those of its terms. The last is the residual's."""
        errors = self.error_terms
        sizes = [self.span([k], errors[:j]).width for j, k in enumerate(errors)]
        return [*sizes, self.basis.rank + self.outer_df - sum(sizes)]

    @cached_property
    def repeats(self) -> Array:
        """How many individuals each row stands for. A row without weight is not in the data."""
        repeats = np.ones(self.metric.size) if self._counts is None else self._counts
        return np.where(self.metric.diagonal > 0, repeats, 0)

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
    def few_axes(self) -> int:
        """How many of the basis' axes lie outside any bulk, and so cost a column each."""
        return self.basis.rank - sum(bulk.stop - bulk.start for bulk in self.basis.bulks)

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
        self,
        terms: Sequence[int],
        given: Sequence[int] = (),
        sum_coded: bool = False,
        recoded: bool = False,
    ) -> Subspace:
        """What `terms` add to `given`. With `recoded`, a confounded term is only its own effect."""
        if not sum_coded and self._in_order(given) and self._in_order([*given, *terms]):
            return Subspace.of(self.basis_axes(self.rank_of(given), self.rank_of([*given, *terms])))
        axes, _ = self.added(terms, given, sum_coded, recoded)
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

    def vectors_at(self, axes: Array, rows: Array) -> Array:
        """Those rows of F times some axes."""
        basis = self.basis
        if 2 * len(rows) > self.metric.size:
            return dense(basis.expand(axes))[rows]
        return dense(basis.carrier[rows] @ (basis.mix @ axes))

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
        return any(k in terms for k in self._constraint_terms)

    @cached_property
    def _constraint_terms(self) -> list[int]:
        return [k for k, term in enumerate(self.terms) if term.constraint]

    @cached_property
    def relations(self) -> TermRelations:
        return TermRelations(self.terms)

    def _is_outer(self, terms: Sequence[int]) -> bool:
        return self.outer_df > 0 and self._has_constraint(terms)

    def rank_of(self, first_terms: Sequence[int]) -> int:
        return sum(self._ranks[k] for k in first_terms)

    def basis_axes(self, start: int, stop: int) -> Array:
        return np.eye(self.basis.rank, stop - start, -start)

    def added(
        self, terms: Sequence[int], given: Sequence[int], sum_coded: bool, recoded: bool = False
    ) -> tuple[Array, Array]:
        """The axes that `terms` add to `given`, and which of their columns add one."""
        axes, adds_one = self._local_added(terms, given, sum_coded, recoded)
        return self.space_of(axes).thin, adds_one

    def located(self, terms: Sequence[int], sum_coded: bool = False) -> Columns:
        """The terms' columns as coordinates, and the floor of each."""
        coordinates = self._sum_coded if sum_coded else self.basis.coordinates
        columns = self.columns_of(terms)
        block = coordinates[:, columns]
        located = Columns(block, with_floors(block, self.basis.floors[columns]))
        if not self._has_constraint(terms):
            return located
        null = self.null_axes
        return Columns.beside([located, Columns(null, np.full(null.shape[1], ALIASED))])

    # Spaces are found in local coordinates. Those are the basis' own, unless units are absorbed.

    def local(self, terms: Sequence[int], sum_coded: bool = False) -> Columns:
        return self.located(terms, sum_coded)

    def space_of(self, axes: Array, terms: Sequence[int] = ()) -> Subspace:
        """That of local axes, which `terms` added."""
        return Subspace.of(axes)

    def local_recoded(self, terms: Sequence[int], sum_coded: bool, recoded: bool) -> Columns:
        recodings = self.placement.recodings if recoded else {}
        if not any(k in recodings for k in terms):
            return self.local(terms, sum_coded)
        design = self.local(self.everything).values
        blocks = []
        for k in terms:
            values, floors = self.local([k])
            if k in recodings:
                values = values - design[:, recodings[k].columns] @ recodings[k].weights
            blocks.append(Columns(values, floors))
        return Columns.beside(blocks)

    def local_axes(
        self, terms: Sequence[int], sum_coded: bool = False, recoded: bool = False
    ) -> Array:
        """For all that these terms span. Any Error() terms among them are the first ones."""
        above = self.error_terms[: sum(k in self.error_terms for k in terms)]
        ordinary = sorted(k for k in terms if k not in self.error_terms)
        units = self.units_above(len(above))
        if not ordinary:
            return units
        if not above:
            return extend(units, *self.local_recoded(ordinary, sum_coded, recoded))[0]
        return np.hstack([units, self._local_added(ordinary, above, sum_coded, recoded)[0]])

    def extended(
        self, axes: Array, terms: Sequence[int], sum_coded: bool = False, recoded: bool = False
    ) -> tuple[Array, Array]:
        """The local axes that `terms` add to these, and which of their columns add one."""
        return extend(axes, *self.local_recoded(terms, sum_coded, recoded))

    def units_above(self, stratum: int) -> Array:
        """Local axes for the units of the earlier strata."""
        if stratum not in self._above:
            strata = map(self._units_of, range(stratum))
            self._above[stratum] = np.hstack([self.local([]).values, *strata])
        return self._above[stratum]

    def _units_of(self, stratum: int) -> Array:
        errors = self.error_terms
        return self._local_added([errors[stratum]], errors[:stratum], False, False)[0]

    def _local_added(
        self, terms: Sequence[int], given: Sequence[int], sum_coded: bool, recoded: bool
    ) -> tuple[Array, Array]:
        recoded = recoded and bool(self.placement.recodings)
        # The lines, the tests and the notes ask for the same spaces, which units make costly.
        key = tuple(terms), frozenset(given), sum_coded, recoded
        if key in self._known:
            return self._known[key]
        added = self._added_last(terms, given, sum_coded, recoded)
        if added is None:
            before = self.local_axes(given, sum_coded, recoded)
            added = self.extended(before, terms, sum_coded, recoded)
        if self.error_terms:
            self._known[key] = added
        return added

    def _added_last(
        self, terms: Sequence[int], given: Sequence[int], sum_coded: bool, recoded: bool
    ) -> tuple[Array, Array] | None:
        """`_local_added` where nearly all else is given, with one factorisation for all terms."""
        if self.design.constraints is not None or any(k in self.error_terms for k in terms):
            return None
        ordinary = [k for k in given if k not in self.error_terms]
        columns = self.columns_of(ordinary)
        if not is_nearly_all(columns):
            return None
        above = len(given) - len(ordinary)
        key = above, sum_coded, recoded
        if key not in self._duals:
            design = self.local_recoded(self.everything, sum_coded, recoded)
            self._duals[key] = DualBasis(self.units_above(above), design)
        return self._duals[key].added(self.columns_of(terms), columns)

    # The units of the Error() terms, whose indicators are D_j.

    @cached_property
    def _unit_coordinates(self) -> list[Array]:
        """Each F'K D_j."""
        marks = [membership(units.codes, units.slopes) for units in self.design.errors]
        check_columns(sum(one.shape[1] for one in marks))
        return [self.basis.read(self.metric.apply(one)) for one in marks]

    def on_units(self, axes: Array) -> list[Array]:
        """Each F'K D_j, on some axes."""
        return [axes.T @ units for units in self._unit_coordinates]

    def bulk_traces(self, space: Subspace) -> Array:
        """See `StratifiedBasis`, also for the next."""
        return np.zeros(len(self.error_terms))

    def bulk_products(self, space: Subspace, located: list[Array]) -> Array:
        return np.zeros((len(located),) * 2)

    def with_least_of_units(self, axes: Array, scales: list[Array]) -> Array:
        """The vectors a that have these coordinates on G, and the least Σ|scales_j D_j'Ka|²."""
        pairs = zip(self._unit_coordinates, scales, strict=True)
        return self._least_of(np.hstack([units * scale for units, scale in pairs]), axes)

    @staticmethod
    def _least_of(units: Array, axes: Array) -> Array:
        rank = len(axes)
        left, values, right = np.linalg.svd(units[rank:], full_matrices=False)
        # The units may have only rounding beyond G, so that is judged against all that they have.
        is_real = values > NEGLIGIBLE * np.linalg.norm(units, axis=0).max(initial=0)
        carried = right[is_real] @ (units[:rank].T @ axes)
        beyond = left[:, is_real] @ (carried / values[is_real, None])
        return np.vstack([axes, -beyond])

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
        earlier = (u.codes for u in design.errors[:k] if u.slopes is None)
        holders = [codes for codes in earlier if is_nested(units.codes, codes)]
        implied = present[:0]
        if holders and units.slopes is None:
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
