"""The lines that a side has in the table of sums of squares."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple, get_args

import numpy as np

from cpca.arguments import SSType
from cpca.engine.error_strata import RESIDUAL
from cpca.engine.external import ExternalAnalysis
from cpca.engine.side import Side
from cpca.engine.term_spaces import is_sequential, reduced_model, term_space
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.linalg.basis import least_norm, null_space
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED

TOTAL = "Total"


class Line(NamedTuple):
    label: str
    space: Subspace
    term: int | None  # None for Residual and Total


def lines(analysis: ExternalAnalysis, side: Side, typ: SSType, split: bool = False) -> list[Line]:
    """With `split`, each column of the design has a line. A trivial mean has none."""
    check_choice("typ", typ, get_args(SSType))
    if side.design.bare:
        return [Line(TOTAL, side.total, None)]
    table = []
    for k, term in ((k, side.terms[k]) for k in side.order):
        if not (analysis.problem.has_trivial_means and k in side.centre):
            spaces = (
                _column_spaces(side, k, typ)
                if split
                else [(term.label, term_space(side, [k], typ))]
            )
            table += [Line(label, space, k) for label, space in spaces]
    if typ == 3 or (typ == 2 and side.placement.recodings):
        _warn_if_absorbed(side, table, typ)
    if typ == 3:
        _warn_if_uncentred(side)
    return [*table, Line(RESIDUAL, side.residual, None)]


def is_tested(analysis: ExternalAnalysis, term: int | None) -> bool:
    """Of a row term. Scaling turns the mean into mean/SD, which would fake a trend."""
    is_intercept = term == 0 and analysis.rows.design.intercept
    return term in analysis.rows.everything and not (is_intercept and analysis.problem.scale)


def _column_spaces(side: Side, term: int, typ: SSType) -> list[tuple[str, Subspace]]:
    """A line for each column of a term.

    A column of a factor, or of a design such as pairs(), is named after a coefficient. Its
    line is adjusted for all the term's other columns, and so tests that coefficient. The
    columns of any other matrix are taken in their order.
    """
    split_term = side.terms[term]
    if split_term.constraint or len(split_term.columns) < 2:
        return [(split_term.label, term_space(side, [term], typ))]
    if typ == "simultaneous":
        raise CPCAError("split=True needs typ 1, 2 or 3.")
    sum_coded = typ == 3 and not is_sequential(side, term, typ)
    axes, has_line = side.added([term], reduced_model(side, [term], typ), sum_coded)
    block, floors = side.located([term], sum_coded)
    columns = axes.T @ block
    overlap = np.abs(columns) > np.maximum(ALIASED * np.linalg.norm(columns, axis=0), floors)
    is_orthogonal = bool(np.all(overlap.sum(axis=1) == 1))
    if not is_orthogonal and (
        split_term.categorical or (split_term.redundant and not has_line.all())
    ):
        warn(
            f"The contrasts of {split_term.label!r} are not orthogonal. Each line tests its own "
            "contrast, so their sums of squares do not add up."
        )
        # Stimuli are aliased by design, and the coefficient of each is about their mean.
        aliased = null_space(columns, floors).any(axis=1) & (not split_term.redundant)
        has_line = overlap.any(axis=0) & ~aliased
        duals = least_norm(columns, floors, np.eye(len(columns)))[has_line].T
        axes = axes @ (duals / np.linalg.norm(duals, axis=0))
    elif not is_orthogonal:
        warn(
            f"The columns of {split_term.label!r} are not orthogonal, so a line tests only what "
            "its column adds to those before it. To test one alone, put it first."
        )
    return [
        (side.design.names[column], Subspace.of(axes[:, end - own_line : end]))
        for column, end, own_line in zip(
            split_term.columns, np.cumsum(has_line), has_line, strict=True
        )
    ]


def warn_if_uncentred_across(analysis: ExternalAnalysis) -> None:
    """Each term of one side is crossed with those of the other, and so has the same trouble."""
    for side, other in ((analysis.rows, analysis.cols), (analysis.cols, analysis.rows)):
        if other.model and side.has_own_intercept:
            alone = [k for k in side.conditions + side.model if len(side.terms[k].factors) == 1]
            names = [min(side.terms[k].factors) for k in alone if _is_uncentred(side, k, [0])]
            _say_uncentred(
                names, [other.terms[k].label for k in other.model if other.terms[k].factors]
            )


def _warn_if_uncentred(side: Side) -> None:
    """Type 3 tests `a` where the x of `a:x` is 0, and that may be far from all the data."""
    places = {side.terms[k].factors: k for k in side.everything}
    names = []
    changed = []
    for term in (side.terms[k] for k in side.model if len(side.terms[k].factors) > 1):
        for name in sorted(term.factors - term.categorical):
            lower = places.get(term.factors - {name})
            if lower in side.model and side.design.intercept:
                numeric_term = places.get(frozenset([name]))
                mean = [0]
                if numeric_term is None:
                    numeric_term = places[term.factors]
                    mean = [0, lower]
                if _is_uncentred(side, numeric_term, mean):
                    names.append(name)
                    changed.append(side.terms[lower].label)
    _say_uncentred(names, changed)


def _is_uncentred(side: Side, term: int, mean: list[int]) -> bool:
    """Whether a numeric term's mean is over a third of its standard deviation."""
    numeric_term = side.terms[term]
    if (
        numeric_term.constraint
        or numeric_term.redundant
        or numeric_term.factors <= numeric_term.categorical
    ):
        return False
    columns = side.located([term])[0]
    means = np.sum((side.span(mean).read(columns)) ** 2, axis=0)
    return bool(np.any(9 * means > np.sum(columns**2, axis=0) - means))


def _say_uncentred(names: list[str], changed: list[str]) -> None:
    if names and changed:
        warn(
            f"Type 3 tests {listing(dict.fromkeys(changed))} where {listing(dict.fromkeys(names))} "
            "is 0, and not at its mean, so that is no main effect. Write "
            f"center({names[0]}), or C({names[0]}) for a factor, or use typ=2."
        )


def _warn_if_absorbed(side: Side, term_lines: list[Line], typ: SSType) -> None:
    widths: Counter[int | None] = Counter()
    for line in term_lines:
        widths[line.term] += line.space.width
    short = [k for k in side.everything if widths.get(k, np.inf) < term_space(side, [k], 1).width]
    if short and side.design.constraints is None:
        warn(
            f"Type {typ} leaves {listing(side.terms[k].label for k in short)} too few df, because "
            "other terms contain them, as with an empty cell or nested labels. Use "
            f"typ={1 if side.placement.recodings else 2}."
        )
