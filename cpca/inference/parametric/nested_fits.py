"""What a larger fit adds to a smaller one, as one term of an analysis of the same data."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpca.engine.coefficients import fitted_space
from cpca.engine.design import CENTRE, CONDITION, MODEL, Design, Term
from cpca.engine.external import ExternalAnalysis
from cpca.engine.side import Side
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, dense, side_by_side
from cpca.linalg.subspace import Subspace

_ROUNDING = 1e-6  # of a column's length: what may lie outside a design that holds it


class Addition(NamedTuple):
    """It is the last row term of `analysis`, within `cols`."""

    analysis: ExternalAnalysis
    cols: Subspace
    label: str


def addition(larger: ExternalAnalysis, smaller: ExternalAnalysis) -> Addition:
    added_rows = _beyond(larger.plain.rows, smaller.plain.rows)
    added_cols = _beyond(larger.cols, smaller.cols)
    lost_rows = _beyond(smaller.plain.rows, larger.plain.rows)
    lost_cols = _beyond(smaller.cols, larger.cols)
    if lost_rows or lost_cols:
        if not added_rows and not added_cols:
            raise CPCAError("This fit is the smaller one. Write larger.compare(smaller).")
        raise CPCAError(
            "The fits are not nested, since each has something that the other lacks. Fit a model "
            "with the terms of both, and compare it with each."
        )
    if added_rows and added_cols:
        raise CPCAError(
            "The fits differ in both designs. Compare them in two steps, through a fit that has "
            "the row design of one and the column design of the other."
        )
    if not added_rows and not added_cols:
        raise CPCAError("The two fits are the same model, so there is nothing to test.")
    if added_rows:
        return _of_rows(larger, smaller, added_rows)
    return _of_columns(larger, smaller, added_cols)


def _of_rows(larger: ExternalAnalysis, smaller: ExternalAnalysis, terms: list[int]) -> Addition:
    rows = larger.rows
    _check_one_stratum(rows, terms)
    label = " + ".join(rows.terms[k].label for k in terms)
    design = _extended(smaller.rows.design, rows, terms, label)
    analysis = larger.with_designs(G=replace(design, errors=rows.design.errors))
    return Addition(analysis, analysis.cols.default, label)


def _of_columns(larger: ExternalAnalysis, smaller: ExternalAnalysis, terms: list[int]) -> Addition:
    """The added columns have coefficients for the whole row design, and so for its mean too."""
    rows = larger.rows
    cols = larger.cols
    has_mean = not (larger.problem.scale or larger.problem.has_trivial_means)
    fitted = [k for k in rows.everything if has_mean or rows.terms[k].factors]
    if not fitted:
        raise CPCAError("The row design has no term whose effects could be tested.")
    _check_one_stratum(rows, fitted)
    first = Design.empty(rows.metric.size)
    if len(fitted) < len(rows.everything):
        first = first.after(np.ones((rows.metric.size, 1)), "Intercept", True)
    G = replace(_extended(first, rows, fitted, "Model"), errors=rows.design.errors)
    if cols.design.bare:
        analysis = larger.with_designs(G=G, H=smaller.cols.design)
        return Addition(analysis, analysis.cols.residual, "Residual")
    label = " + ".join(cols.terms[k].label for k in terms)
    analysis = larger.with_designs(G=G, H=_extended(smaller.cols.design, cols, terms, label))
    return Addition(analysis, analysis.cols.default, label)


def _extended(design: Design, side: Side, terms: list[int], label: str) -> Design:
    """The design as conditions, and after it some terms of another as one."""
    columns = side.design.matrix[:, side.columns_of(terms)]
    start = len(design.names)
    count = columns.shape[1]
    held = [t if t.role == CENTRE else replace(t, role=CONDITION) for t in design.terms]
    added = Term(label, range(start, start + count), MODEL, frozenset([label]), redundant=True)
    matrix = side_by_side([design.matrix, columns])
    return Design(matrix, design.names + (label,) * count, (*held, added), design.intercept)


def _beyond(side: Side, other: Side) -> list[int]:
    """The terms that reach outside the other's fit. Without a design, all responses are fitted."""
    if other.design.bare and other.name == "cols":
        return []
    if side.design.bare and side.name == "cols":
        return [-1] if other.df(other.residual) else []
    return [k for k in side.everything if _reaches_outside(_columns(side, k), other)]


def _columns(side: Side, term: int) -> Array:
    return dense(side.design.matrix[:, side.columns_of([term])])


def _reaches_outside(columns: Array, side: Side) -> bool:
    if side.design.intercept:  # a large mean would hide the rest
        columns = columns - columns[:1]
    left = columns
    if not side.design.bare:
        left = columns - side.project(fitted_space(side), columns)
    lengths = [np.linalg.norm(dense(side.metric.whiten(one)), axis=0) for one in (left, columns)]
    return bool(np.any(lengths[0] > _ROUNDING * lengths[1]))


def _check_one_stratum(rows: Side, terms: list[int]) -> None:
    if len({rows.stratum_of[k] for k in terms}) > 1:
        raise CPCAError(
            f"{listing(rows.terms[k].label for k in terms)} lie in different Error() strata, so "
            "they have no common F. Read each term's test in the larger fit's anova()."
        )
