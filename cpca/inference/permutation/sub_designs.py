"""The smaller designs that a follow-up tests: some of a fit's terms, on some of its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpca.engine.design import Design, Term, Units
from cpca.linalg.arrays import Array, Matrix, side_by_side
from cpca.linalg.groups import is_constant_within, is_nested, numbered


class TermColumns(NamedTuple):
    term: Term
    matrix: Matrix
    names: tuple[str, ...]

    @classmethod
    def of(cls, design: Design, term: Term) -> TermColumns:
        columns = slice(term.columns.start, term.columns.stop)
        return cls(term, design.matrix[:, columns], design.names[columns])


def design_of(terms: Sequence[TermColumns], errors: tuple[Units, ...]) -> Design:
    """The first term is the intercept."""
    placed = []
    start = 0
    for term, matrix, _ in terms:
        placed.append(replace(term, columns=range(start, start + matrix.shape[1])))
        start += matrix.shape[1]
    return Design(
        side_by_side([one.matrix for one in terms]),
        tuple(name for one in terms for name in one.names),
        tuple(placed),
        intercept=True,
        errors=errors,
    )


def errors_among(errors: Sequence[Units], rows: Array) -> tuple[Units, ...]:
    """The Error() terms that still group these rows, the coarsest first. A row may repeat.

    At one visit each subject has a single row, so the subjects' error is the residual. And within
    one level of b, the units of s:b are those of s.
    """
    kept: list[Units] = []
    for units in sorted(errors, key=lambda units: len(np.unique(units.codes[rows]))):
        count = len(np.unique(units.codes[rows]))
        is_one_unit = count == 1 and units.slopes is None
        is_repeated = any(_adds_nothing(units, earlier, rows) for earlier in kept)
        if count < len(rows) and not is_one_unit and not is_repeated:
            kept.append(units)
    return tuple(kept)


def _adds_nothing(units: Units, earlier: Units, rows: Array) -> bool:
    codes = numbered(earlier.codes[rows])
    if earlier.slopes is not None or not is_nested(codes, units.codes[rows]):
        return False
    return is_constant_within(units.values[rows, None], codes)


def on_rows(design: Design, rows: Array) -> Design:
    """Without the columns that are constant there, such as those of the other levels."""
    some = design.take(rows)
    if not design.intercept or not isinstance(some.matrix, np.ndarray):
        return some
    is_kept = np.ptp(some.matrix, axis=0) > 0
    terms = []
    for term in some.terms:
        kept = [column for column in term.columns if is_kept[column]] or list(term.columns[:1])
        own = term if len(kept) == len(term.columns) else replace(term, levels=0)
        terms.append(TermColumns(own, some.matrix[:, kept], tuple(some.names[c] for c in kept)))
    return design_of(terms, ())
