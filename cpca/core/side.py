"""One side of the data: its basis, its terms, and the subspace behind each label."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from cpca.errors import CPCAError, check_choice, listing, show, suggestion, warn
from cpca.formula.design import CENTRE, CONDITION, MODEL, Design
from cpca.formula.text.syntax import call_of, split
from cpca.linalg.arrays import Array, Matrix, dense, ratio, side_by_side
from cpca.linalg.basis import (
    ALIASED,
    complement,
    extend,
    least_norm,
    null_space,
    orthonormal_basis,
)
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.subspace import Subspace

RESIDUAL, TOTAL = "Residual", "Total"
TYPES = (1, 2, 3, "simultaneous")


class Side:
    def __init__(
        self, design: Design, metric: Metric, name: str, dimension: int, strict: bool
    ) -> None:
        """`name` is "rows" or "cols". `dimension` counts independent rows, repeats included."""
        self.design, self.metric, self.name, self.terms = design, metric, name, design.terms
        matrix = design.matrix
        if design.constraints is not None:
            matrix = side_by_side([matrix, self._dual_constraints(design.constraints)])
        self.basis = orthonormal_basis(matrix, metric, design.intercept)
        if strict and metric.singular and not self.basis.kept.all():
            self._check_metric(matrix)
        self.outer_df = max(dimension - self.basis.rank, 0)
        # What a singular metric ignores has no df, but it belongs to the residual.
        self._has_outer = self.outer_df > 0 or metric.singular
        self.centre, self.conditions, self.model = (
            [k for k, term in enumerate(self.terms) if term.role == role]
            for role in (CENTRE, CONDITION, MODEL)
        )
        self.everything = list(range(len(self.terms)))

    def df(self, space: Subspace) -> int:
        return space.width + space.outer * self.outer_df

    @cached_property
    def residual(self) -> Subspace:
        if self.design.constraints is None:
            return Subspace.of(np.zeros((self.basis.rank, 0)), self._has_outer)
        return self.rest(self.everything)

    def rest(self, terms: Sequence[int]) -> Subspace:
        """All that `terms` leave."""
        outer = self._has_outer and not self._is_outer(terms)
        if self._in_order(terms):
            return Subspace.of(self._unit_axes(self._rank_of(terms), self.basis.rank), outer)
        return Subspace.of(complement(self.span(terms).axes), outer)

    def span(
        self, terms: Sequence[int], given: Sequence[int] = (), balanced: bool = False
    ) -> Subspace:
        """What `terms` add to `given`."""
        if not balanced and self._in_order(given) and self._in_order([*given, *terms]):
            return Subspace.of(
                self._unit_axes(self._rank_of(given), self._rank_of([*given, *terms]))
            )
        axes, _ = self._added(terms, given, balanced)
        return Subspace.of(axes, self._is_outer(terms) and not self._is_outer(given))

    def given(self, terms: Sequence[int], typ: Any) -> list[int]:
        """The reduced model against which `terms` are judged."""
        if typ == 1 or all(self._is_sequential(k, typ) for k in terms):
            return list(range(min(terms, default=0)))
        others = [k for k in self.everything if k not in terms]
        if typ != 2:
            return others
        given = [
            k for k in others if k not in self.model or not any(self._within(t, k) for t in terms)
        ]
        for k in given:
            self._check_own_margins(k, [j for j in self.model if j not in given])
        return given

    def term_space(self, terms: Sequence[int], typ: Any) -> Subspace:
        alone = [k for k in terms if typ == 1 or self._is_sequential(k, typ)]
        spaces = [self.span([k], range(k)) for k in alone]
        joint = [k for k in terms if k not in alone]
        if joint:
            space = self.span(joint, self.given(joint, typ), balanced=typ != 2)
            spaces.append(self._oblique(joint, space) if typ == "simultaneous" else space)
        return self._union(spaces)

    def column_spaces(self, term: int, typ: Any) -> list[tuple[str, Subspace]]:
        """A line for each column of a term.

        A column of a factor, or of a design such as pairs(), is named after a coefficient. Its
        line is adjusted for all the term's other columns, and so tests that coefficient. The
        columns of any other matrix are taken in their order.
        """
        own = self.terms[term]
        if own.constraint or len(own.columns) < 2:
            return [(own.label, self.term_space([term], typ))]
        if typ == "simultaneous":
            raise CPCAError("split=True needs typ 1, 2 or 3.")
        balanced = typ == 3 and not self._is_sequential(term, typ)
        axes, has_line = self._added([term], self.given([term], typ), balanced)
        block, floors = self._block([term], balanced)
        columns = axes.T @ block
        overlap = np.abs(columns) > np.maximum(ALIASED * np.linalg.norm(columns, axis=0), floors)
        is_orthogonal = bool(np.all(overlap.sum(axis=1) == 1))
        if not is_orthogonal and (own.categorical or (own.redundant and not has_line.all())):
            warn(
                f"The contrasts of {own.label!r} are not orthogonal. Each line tests its own "
                "coefficient, so their sums of squares do not add up."
            )
            # Stimuli are aliased by design, and the coefficient of each is about their mean.
            aliased = null_space(columns, floors).any(axis=1) & (not own.redundant)
            has_line = overlap.any(axis=0) & ~aliased
            duals = least_norm(columns, floors, np.eye(len(columns)))[has_line].T
            axes = axes @ (duals / np.linalg.norm(duals, axis=0))
        elif not is_orthogonal:
            warn(
                f"The columns of {own.label!r} are not orthogonal, so a line tests only what its "
                "column adds to those before it. To test one alone, put it first."
            )
        return [
            (self.design.names[column], Subspace.of(axes[:, end - own_line : end]))
            for column, end, own_line in zip(
                own.columns, np.cumsum(has_line), has_line, strict=True
            )
        ]

    def with_margins(self, terms: Sequence[int]) -> list[int]:
        """The terms, and those that they lean on: a:b is coded against a, b and the intercept."""
        found = set(terms)
        for k in terms:
            found |= {holder for _, holder in self._margins(k) if holder in self.model}
            self._check_own_margins(k, [j for j in self.model if j not in terms])
        return sorted(found)

    def select(self, choice: Any, typ: Any = 1) -> Subspace:
        check_choice("typ", typ, TYPES)
        terms, residual = self.find(choice)
        if residual and terms == self.conditions + self.model:
            return self.rest(self.centre)
        if terms == self.model and terms and not residual:
            return self.span(terms, self.centre + self.conditions)
        space = self.term_space(terms, typ)
        return self._union([space, self.residual]) if residual else space

    def find(self, choice: Any) -> tuple[list[int], bool]:
        """The terms that a choice of labels names, and whether it includes the residual."""
        if choice is None:
            return self.model, not self.model
        labels = [choice] if isinstance(choice, str) or not np.iterable(choice) else list(choice)
        if not labels:
            raise CPCAError(f"{self.name}= is empty. Choose from {listing(self.labels, 12)}.")
        found = {k for label in labels for k in self._find(label)}
        return sorted(found - {-1}), -1 in found

    def label(self, choice: Any) -> str:
        terms, residual = self.find(choice)
        if residual and terms == self.conditions + self.model and (terms or self.design.bare):
            return TOTAL
        return " + ".join([self.terms[k].label for k in terms] + [RESIDUAL] * residual)

    @property
    def labels(self) -> list[str]:
        return [TOTAL] if self.design.bare else [*(t.label for t in self.terms), RESIDUAL, TOTAL]

    def cost_from_last(self, cost: int, each: int, space: Subspace) -> float:
        """A subspace's share of a loss of df, which falls on the last lines of the table first.

        That is the classical missing-plot ANOVA. Each dimension can bear `each` df.
        """
        left, share = float(cost), 0.0
        for line in (self.residual, *(self.term_space([k], 1) for k in reversed(self.everything))):
            borne = min(left, each * self.outer_df * line.outer)
            share, left = share + borne * space.outer, left - borne
            for axis in line.axes.T[::-1]:
                borne = min(left, each)
                share, left = share + borne * axis @ space.inner(axis), left - borne
            if not left:
                break
        return share

    def project(self, space: Subspace, vectors: Array) -> Array:
        """P y, for vectors in the data's own units."""
        coordinates = self.basis.read(self.metric.apply(vectors))
        inner = self.basis.expand(space.inner(coordinates) - space.outer * coordinates)
        return vectors + inner if space.outer else inner

    def project_dual(self, space: Subspace, vectors: Array) -> Array:
        """P' y."""
        coordinates = self.basis.read(vectors)
        inner = space.transposed().inner(coordinates) - space.outer * coordinates
        weighted = self.metric.apply(self.basis.expand(inner))
        return vectors + weighted if space.outer else weighted

    @cached_property
    def vectors(self) -> Array:
        """F as a dense array."""
        return dense(self.basis.carrier @ self.basis.mix)

    def columns_of(self, terms: Sequence[int]) -> list[int]:
        return [column for k in terms for column in self.terms[k].columns]

    @cached_property
    def parameter_columns(self) -> list[int]:
        """The design's columns, less a centring intercept that the others already span."""
        if self.design.implied and self.design.intercept and not self.basis.kept.all():
            if self.span(self.centre, self.conditions + self.model).width == 0:
                return self.columns_of(self.conditions + self.model)
        return self.columns_of(self.everything)

    def coefficients(self, coordinates: Array) -> Array:
        """The least-norm weights on `parameter_columns` that give these coordinates."""
        columns = self.parameter_columns
        design = self.basis.coordinates[:, columns]
        if self.design.constraints is not None:
            free = complement(self._null_axes)
            design, coordinates = free.T @ design, free.T @ coordinates
        return least_norm(design, self.basis.floors[columns], coordinates)

    def weights(self, coordinates: Array) -> Array:
        """The least-norm weights on the model's columns, with the conditions partialled out."""
        columns, start = self.columns_of(self.model), self._rank_of(self.centre + self.conditions)
        design = self.basis.coordinates[start:, columns]
        return least_norm(design, self.basis.floors[columns], coordinates[start:])

    @cached_property
    def estimable(self) -> Array:
        """Which of `parameter_columns` have a coefficient that aliasing leaves determined."""
        columns = self.parameter_columns
        free = null_space(self.basis.coordinates[:, columns], self.basis.floors[columns])
        return np.asarray(~free.any(axis=1))

    @cached_property
    def widest_columns(self) -> tuple[list[int], Array]:
        """The model's columns, less the terms that lie within another, as A @ S does within A.

        Also the matrix that turns weights on all the model's columns into weights on those.
        """
        fixed = self.centre + self.conditions
        width = {
            k: (self.span([k], fixed).width, len(self.terms[k].columns), k) for k in self.model
        }

        def lies_within(small: int, large: int) -> bool:
            is_design = self.terms[large].redundant and bool(self.terms[small].factors)
            return (
                is_design
                and width[small] < width[large]
                and not self.span([small], [*fixed, large]).width
            )

        kept = [k for k in self.model if not any(lies_within(k, other) for other in self.model)]
        columns, every = self.columns_of(kept), self.columns_of(self.model)
        if columns == every:
            return columns, np.eye(len(columns))
        design = self.basis.coordinates[self._rank_of(fixed) :]
        return columns, least_norm(design[:, columns], self.basis.floors[columns], design[:, every])

    @cached_property
    def unit_columns(self) -> Array:
        """The model's columns at unit length: about their mean, where this side removes it."""
        columns = self.columns_of(self.model)
        design = self.basis.coordinates[:, columns].copy()
        design[: self.removed_rank] = 0
        lengths = np.linalg.norm(design, axis=0)
        return design * ratio(1, np.where(lengths > self.basis.floors[columns], lengths, 0))

    @property
    def removed_rank(self) -> int:
        means = self.centre or [k for k in self.conditions[:1] if self.design.intercept]
        return self._rank_of(means)

    @cached_property
    def aliased(self) -> dict[int, list[str]]:
        """For each term that loses rank unexpectedly, the names of the columns that add nothing."""
        found = {}
        for k, term in enumerate(self.terms):
            names = [self.design.names[c] for c in term.columns if not self.basis.kept[c]]
            whole = len(names) == len(term.columns) and not term.constraint
            if term.role != CENTRE and (whole or (names and not term.redundant)):
                found[k] = names
        return found

    def _find(self, label: Any) -> list[int]:
        key = _key(str(label))
        if label in (RESIDUAL, TOTAL):
            return [-1, *(self.conditions + self.model if label == TOTAL else ())]
        for wanted in (key, f"Condition({key})"):
            for spelling in (str, _key):
                found = [
                    k for k, t in enumerate(self.terms) if spelling(t.label) in (label, wanted)
                ]
                if found:
                    return found[:1]
        call = call_of(str(label))
        if call and call[0] == "Condition" and "+" in call[1]:
            return [k for _, part in split(call[1], "+") for k in self._find(f"Condition({part})")]
        groups = {"Condition": self.conditions, "Model": self.model}
        if groups.get(key):
            return groups[key]
        raise CPCAError(
            f"{self.name}={show(label)} is not a label of this model."
            f"{suggestion(str(label), self.labels)} Choose from {listing(self.labels, 12)}."
        )

    def _is_sequential(self, term: int, typ: Any) -> bool:
        """Conditions are fitted first whatever the type; only type 3 adjusts the intercept."""
        if term in self.conditions:
            return True
        return term in self.centre and (typ != 3 or not self._has_own_intercept)

    @cached_property
    def _has_own_intercept(self) -> bool:
        """Whether anything is left of the mean once the other terms are fitted."""
        if not (self.design.intercept and self.design.implied):
            return self.design.intercept
        others = self.conditions + self.model
        return not self._has_constraint(others) and self.span(self.centre, others, True).width > 0

    def _within(self, small: int, large: int) -> bool:
        """Whether one term contains another: as a:b does a, or as A does A @ S."""
        if self.terms[small].factors < self.terms[large].factors:
            return True
        fixed = self.centre + self.conditions + [0] * (self.design.intercept and not self.centre)
        if not self.terms[large].redundant or small > large:
            return False
        return self.span([small], sorted({*fixed, large})).width == 0

    def _margins(self, term: int) -> Iterator[tuple[frozenset[str], int]]:
        """Each margin of a term over its categorical factors, and the first term to hold it."""
        own = self.terms[term]
        for size in range(1, len(own.categorical) + 1):
            for margin in (own.factors - set(gone) for gone in combinations(own.categorical, size)):
                holders = (
                    k
                    for k, t in enumerate(self.terms)
                    if margin <= t.factors <= margin | t.categorical
                )
                yield margin, next(holders)

    def _check_own_margins(self, term: int, absent: Sequence[int]) -> None:
        """In `a:b + a:c` the first term holds `a`, so the second is incomplete without it."""
        for margin, holder in self._margins(term):
            if (
                holder in absent
                and holder != term
                and not self.terms[holder].factors <= self.terms[term].factors
            ):
                raise CPCAError(
                    f"{self.terms[term].label!r} is coded against {self.terms[holder].label!r}, so "
                    "without it the answer would depend on the reference levels. Add the term "
                    f"{':'.join(sorted(margin)) or 1} to the design."
                )

    def _in_order(self, terms: Sequence[int]) -> bool:
        """Whether these are the first terms, whose axes are the first of the basis."""
        return list(terms) == list(range(len(terms))) and not self._has_constraint(terms)

    def _has_constraint(self, terms: Sequence[int]) -> bool:
        return any(self.terms[k].constraint for k in terms)

    def _is_outer(self, terms: Sequence[int]) -> bool:
        return self.outer_df > 0 and self._has_constraint(terms)

    def _rank_of(self, first_terms: Sequence[int]) -> int:
        return int(self.basis.kept[self.columns_of(first_terms)].sum())

    def _unit_axes(self, start: int, stop: int) -> Array:
        return np.eye(self.basis.rank, stop - start, -start)

    def _added(
        self, terms: Sequence[int], given: Sequence[int], balanced: bool
    ) -> tuple[Array, Array]:
        before, _ = extend(self._unit_axes(0, 0), *self._block(sorted(given), balanced))
        return extend(before, *self._block(terms, balanced))

    def _block(self, terms: Sequence[int], balanced: bool) -> tuple[Array, Array]:
        """The terms' columns as coordinates, and the floor of each."""
        coordinates = self._balanced if balanced else self.basis.coordinates
        columns = self.columns_of(terms)
        block, floors = coordinates[:, columns], self.basis.floors[columns]
        if not self._has_constraint(terms):
            return block, floors
        null = self._null_axes
        return np.hstack([block, null]), np.append(floors, np.full(null.shape[1], ALIASED))

    @cached_property
    def _balanced(self) -> Array:
        if self.design.balanced is None:
            return self.basis.coordinates
        return self.basis.locate(self.design.balanced(), self.metric, self.design.intercept)

    @cached_property
    def _null_axes(self) -> Array:
        """Within the basis: what is orthogonal to the conditions and satisfies the constraints."""
        extra = range(len(self.design.names), len(self.basis.kept))
        columns = [*self.columns_of(self.centre + self.conditions), *extra]
        fixed = self.basis.coordinates[:, columns], self.basis.floors[columns]
        return complement(extend(self._unit_axes(0, 0), *fixed)[0])

    def _dual_constraints(self, constraints: Array) -> Array:
        """R'v = 0 says that v is orthogonal, in the metric K, to the solution of K x = R."""
        if self.metric.singular:
            raise CPCAError(
                f"equal() and null() need a metric of full rank on the {self.name}. "
                "Drop the entries that have zero weight."
            )
        return self.metric.solve(constraints)

    def _oblique(self, terms: list[int], unique: Subspace) -> Subspace:
        """The projector onto the terms along the other terms: Takane and Hunter's equation 31."""
        own = self.span(terms, self.centre + self.conditions, balanced=True)
        if own.width != unique.width or self.design.constraints is not None:
            raise CPCAError(
                f"{listing(self.terms[k].label for k in terms)} overlaps the other terms, so the "
                "simultaneous split is not defined. Remove the aliased columns, or use typ=1."
            )
        return Subspace(own.axes, unique.axes @ np.linalg.inv(own.axes.T @ unique.axes))

    def _union(self, spaces: list[Subspace]) -> Subspace:
        union = spaces[0] if spaces else Subspace.of(self._unit_axes(0, 0))
        for space in spaces[1:]:
            if not union.separate_from(space):
                raise CPCAError(f"The terms in {self.name}= overlap under this typ. Use typ=1.")
            union += space
        return union

    def _check_metric(self, matrix: Matrix) -> None:
        plain = orthonormal_basis(matrix, Diagonal(self.metric.size), self.design.intercept)
        if plain.rank > self.basis.rank:
            k, g = ("K", "G") if self.name == "rows" else ("L", "H")
            lost = [self.design.names[c] for c in np.flatnonzero(plain.kept & ~self.basis.kept)]
            raise CPCAError(
                f"The metric on the {self.name} is singular and breaks the "
                f"condition rank({k}{g}) = rank({g}): {self.basis.rank} < {plain.rank}, for it "
                f"gives no weight to {listing(lost)}. Change the metric or weights, or take that "
                "out of the design."
            )


def _key(label: str) -> str:
    """A label, free of spaces, back-quotes and the order of an interaction's factors."""
    bare = re.sub(r"[\s`]", "", label)
    return ":".join(sorted(bare.split(":"))) if "(" not in bare else bare
