"""The subspace of each term: the decomposition into finer components (T&H, section 4.1).

Type 1 is equation 30, in which each term is adjusted for those before it. Types 2 and 3 adjust it
for other sets of terms. "simultaneous" is equation 31, whose projectors are oblique.

With Error() terms, a term is also adjusted for the units of the strata above its own.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cpca.arguments import SSType
from cpca.engine.side import Side
from cpca.errors import CPCAError, listing
from cpca.linalg.subspace import Subspace


class Selection(NamedTuple):
    """Some of a side's terms, by position, and perhaps its residual."""

    terms: list[int]
    residual: bool
    whole: bool = False  # the model as it is fitted, P_G, which Error() terms do not change

    @classmethod
    def default(cls, side: Side) -> Selection:
        return (
            cls(side.model, False, bool(side.error_terms)) if side.model else cls.unexplained(side)
        )

    @classmethod
    def unexplained(cls, side: Side) -> Selection:
        """Under any type but 1, this is Q_G."""
        return cls(side.error_terms, True)

    @classmethod
    def total(cls, side: Side) -> Selection:
        return cls(side.conditions + side.model + side.error_terms, True)

    def stratum(self, side: Side) -> int:
        """How many of the Error() terms, from the coarsest, all of this is adjusted for."""
        if self.whole or any(k in side.fixed for k in self.terms):
            return 0
        return min((side.stratum_of[k] for k in self.terms), default=len(side.error_terms))


RESIDUAL_ALONE = Selection([], True)


def selected_space(side: Side, selection: Selection, typ: SSType = 1) -> Subspace:
    if selection == Selection.total(side):
        return side.total
    if selection == Selection.default(side):
        return side.default
    space = term_space(side, selection.terms, typ)
    return _union(side, [space, side.residual]) if selection.residual else space


def term_space(side: Side, terms: Sequence[int], typ: SSType) -> Subspace:
    alone = [k for k in terms if typ == 1 or is_sequential(side, k, typ)]
    spaces = [side.span([k], reduced_model(side, [k], typ), recoded=typ == 1) for k in alone]
    for stratum in sorted({side.stratum_of[k] for k in terms if k not in alone}):
        joint = [k for k in terms if k not in alone and side.stratum_of[k] == stratum]
        space = side.span(joint, reduced_model(side, joint, typ), sum_coded=typ != 2)
        spaces.append(_oblique(side, joint, space) if typ == "simultaneous" else space)
    return _union(side, spaces)


def reduced_model(side: Side, terms: Sequence[int], typ: SSType) -> list[int]:
    """The reduced model against which `terms` are judged."""
    above = side.error_terms[: min((side.stratum_of[k] for k in terms), default=0)]
    if typ != 1 and any(k in side.error_terms for k in terms):
        return side.everything + above
    if typ == 1 or all(is_sequential(side, k, typ) for k in terms):
        return side.order[: min(map(side.order.index, terms), default=0)]
    others = [k for k in side.everything if k not in terms] + above
    if typ != 2:
        return others
    containing = {k for term in terms for k in _containing(side, term)}
    given = [k for k in others if k not in containing]
    absent = containing.union(terms).intersection(side.model)
    for k in side.relations.borrowed:
        if k in given:
            _check_own_margins(side, k, absent)
    return given


def with_margins(side: Side, terms: Sequence[int]) -> list[int]:
    """The terms, and those that they lean on: a:b is coded against a, b and the intercept."""
    needed = set(terms)
    absent = set(side.model).difference(terms)
    for k in terms:
        needed |= {holder for _, holder in side.relations.margins(k) if holder in absent}
        _check_own_margins(side, k, absent)
    return sorted(needed)


def own_margins(side: Side, term: int) -> list[frozenset[str]]:
    """The margins that a term holds for want of their own terms, as a:b does b in `a/b`."""
    margins = side.relations.margins(term)
    return [margin for margin, holder in margins if holder == term and margin]


def is_sequential(side: Side, term: int, typ: SSType) -> bool:
    """Conditions are fitted first whatever the type; only type 3 adjusts the intercept."""
    if term in side.conditions or term in side.error_terms:
        return True
    return term in side.centre and (typ != 3 or not side.has_own_intercept)


def _containing(side: Side, term: int) -> set[int]:
    """The model terms that contain another: as a:b does a, or as A does A @ S."""
    containing = side.relations.containing(term).intersection(side.model)
    fixed = side.fixed
    if side.design.intercept and not side.centre:
        fixed = [*fixed, 0]
    for k in side.model:
        if side.terms[k].redundant and k > term and k not in containing:
            if side.span([term], sorted({*fixed, k})).width == 0:
                containing.add(k)
    return containing


def _check_own_margins(side: Side, term: int, absent: Collection[int]) -> None:
    """In `a:b + a:c` the first term holds `a`, so the second is incomplete without it."""
    for margin, holder in side.relations.borrowed.get(term, []):
        if holder in absent:
            raise CPCAError(
                f"{side.terms[term].label!r} is coded against {side.terms[holder].label!r}, so "
                "without it the answer would depend on the reference levels. Add the term "
                f"{':'.join(sorted(margin)) or 1} to the design."
            )


def _oblique(side: Side, terms: list[int], unique: Subspace) -> Subspace:
    """The projector onto the terms along the other terms: equation 31."""
    whole = side.span(terms, side.fixed, sum_coded=True)
    if whole.width != unique.width or side.design.constraints is not None:
        raise CPCAError(
            f"{listing(side.terms[k].label for k in terms)} overlaps the other terms, so the "
            "simultaneous split is not defined. Remove the aliased columns, or use typ=1."
        )
    return Subspace(
        whole.thin, unique.thin @ np.linalg.inv(whole.thin.T @ unique.thin), False, whole.bulks
    )


def _union(side: Side, spaces: list[Subspace]) -> Subspace:
    union = spaces[0] if spaces else Subspace.of(side.basis_axes(0, 0))
    for space in spaces[1:]:
        if not union.separate_from(space):
            raise CPCAError(f"The terms in {side.name}= overlap under this typ. Use typ=1.")
        union += space
    return union


def adjusted_for(side: Side, selection: Selection, typ: SSType) -> tuple[list[int], bool]:
    """The terms that are taken out of a selection, and whether they are in sum-to-zero coding."""
    if selection == Selection.total(side):
        return side.centre, False
    if selection == Selection.default(side):
        return side.fixed, False
    if selection == RESIDUAL_ALONE:
        return side.everything + side.error_terms, False
    is_sum_coded = typ == 3 and not all(is_sequential(side, k, typ) for k in selection.terms)
    return reduced_model(side, selection.terms, typ), is_sum_coded
