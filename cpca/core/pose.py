"""From a Study and the options of `cpca()` to a checked Problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpca.core.partition import Partition
from cpca.core.problem import Problem
from cpca.errors import CPCAError, counted, listing, show, warn
from cpca.formula.expressions.expression import outermost
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Study
from cpca.formula.tables.weights import metric_of
from cpca.linalg.arrays import Matrix, row_blocks

READY_METRICS = ("residual", "blocks")


def pose(
    sample: Sample, center: bool = True, scale: bool = False, col_metric: Any = None
) -> tuple[Study, Problem]:
    rows, cols = sample.row_design(bool(center)), sample.column_design()
    if not (isinstance(col_metric, str) and col_metric in READY_METRICS):
        if isinstance(col_metric, str) and col_metric not in sample.columns:
            raise CPCAError(
                f"col_metric={show(col_metric)} is neither {listing(READY_METRICS)} nor a variable "
                "of the columns table."
            )
        col_metric = metric_of(col_metric, "col_metric", sample.columns, sample.cols)
    coded = sample.blocks[0].responses.recipe.indicators
    factors = sample.column_terms.factors if sample.column_terms else []
    signed = any(outermost(factor) == "pairs" for factor in factors) and not cols.intercept
    problem = Problem(
        sample.values,
        sample.cols.labels,
        rows.design,
        cols,
        sample.row_metric,
        col_metric,
        sample.counts,
        normalise=sample.parsed.request.weights.weights is not None,
        scale=bool(scale),
        indicators=np.asarray(sample.cols.labels.isin(coded)) if coded else None,
        signed=signed,
    )
    if problem.nobs < 2:
        raise CPCAError(f"Only {counted(problem.nobs, 'row')} remains, and at least 2 are needed.")
    notes = _doubts_about_signs(sample.values) if signed else []
    for note in notes:
        warn(note)
    return sample.study(rows, notes=notes), problem


def _doubts_about_signs(values: Matrix) -> list[str]:
    """Choices coded 0 and 1 would favour whichever stimulus is written first."""
    if any((values[rows] < 0).sum() for rows in row_blocks(*values.shape)):
        return []
    return [
        "No judgement is negative, but pairs() takes 0 for a tie and a negative value for the "
        "second stimulus. Recode choices of 0 and 1 as {2 * y - 1}, and subtract the midpoint "
        "from a rating scale."
    ]


def caveats(partition: Partition) -> list[str]:
    """What the user must be warned of at the fit, and reminded of in the summary."""
    found = []
    for side, name in ((partition.rows, "row"), (partition.cols, "column")):
        for k, columns in side.aliased.items():
            term = side.terms[k]
            if len(columns) == len(term.columns):
                found.append(
                    f"The {name} term {term.label!r} is aliased: it adds nothing, and has 0 df."
                )
            else:
                found.append(
                    f"Aliased columns of the {name} term {term.label!r}: {listing(columns)}."
                )
    rows = partition.rows
    if rows.terms and rows.df(rows.residual) == 0:
        found.append(
            "The fit is saturated: the row design leaves no residual df, so there are no tests."
        )
    loops = partition.loops
    if loops is not None and not loops.converged:
        found.append(
            f"The {' and '.join(loops.steps)} did not converge in "
            f"{counted(loops.rounds, 'iteration')} (last change {loops.change:.1e}). Raise "
            "max_iter, or lower n."
        )
    if loops is not None and loops.scaler is not None and loops.scaler.collapsed().any():
        labels = (
            ["all responses"]
            if loops.scaler.common
            else partition.problem.labels[loops.scaler.collapsed()]
        )
        found.append(
            f"The monotone transformation of {listing(labels)} has collapsed to two values, which "
            "can fit well and mean nothing. Use fewer categories, or monotone='common'."
        )
    return found


def announce(partition: Partition) -> None:
    for message in caveats(partition):
        warn(message)
    if partition.total_ss == 0:
        warn("The responses do not vary, so there is nothing to partition.")
