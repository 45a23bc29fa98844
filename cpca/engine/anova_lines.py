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
from cpca.linalg.basis import ALIASED, least_norm, null_space
from cpca.linalg.subspace import Subspace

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
    found = []
    for k, term in ((k, side.terms[k]) for k in side.order):
        if not (analysis.problem.has_trivial_means and k in side.centre):
            spaces = (
                _column_spaces(side, k, typ)
                if split
                else [(term.label, term_space(side, [k], typ))]
            )
            found += [Line(label, space, k) for label, space in spaces]
    if typ == 3:
        _warn_if_absorbed(side, found)
    return [*found, Line(RESIDUAL, side.residual, None)]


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
    own = side.terms[term]
    if own.constraint or len(own.columns) < 2:
        return [(own.label, term_space(side, [term], typ))]
    if typ == "simultaneous":
        raise CPCAError("split=True needs typ 1, 2 or 3.")
    balanced = typ == 3 and not is_sequential(side, term, typ)
    axes, has_line = side.added([term], reduced_model(side, [term], typ), balanced)
    block, floors = side.located([term], balanced)
    columns = axes.T @ block
    overlap = np.abs(columns) > np.maximum(ALIASED * np.linalg.norm(columns, axis=0), floors)
    is_orthogonal = bool(np.all(overlap.sum(axis=1) == 1))
    if not is_orthogonal and (own.categorical or (own.redundant and not has_line.all())):
        warn(
            f"The contrasts of {own.label!r} are not orthogonal. Each line tests its own "
            "contrast, so their sums of squares do not add up."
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
        (side.design.names[column], Subspace.of(axes[:, end - own_line : end]))
        for column, end, own_line in zip(own.columns, np.cumsum(has_line), has_line, strict=True)
    ]


def _warn_if_absorbed(side: Side, found: list[Line]) -> None:
    widths: Counter[int | None] = Counter()
    for line in found:
        widths[line.term] += line.space.width
    short = [k for k in side.everything if widths.get(k, np.inf) < term_space(side, [k], 1).width]
    if short and side.design.constraints is None:
        warn(
            f"Type 3 leaves {listing(side.terms[k].label for k in short)} too few df, because "
            "other terms contain them, as with an empty cell or nested labels. Use typ=2."
        )
