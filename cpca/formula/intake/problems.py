"""The last stage: from a Sample to the engine's Problem, and the Study that labels it."""

from __future__ import annotations

from typing import Any, TypeVar, cast, get_args

import numpy as np
import pandas as pd

from cpca.arguments import Centring
from cpca.engine.design import Design
from cpca.engine.problem import EstimatedMetric, MeasurementProblem, Problem, TableProblem
from cpca.engine.scaling import Scaling, checked_scaling
from cpca.errors import CPCAError, counted, listing, show, warn
from cpca.formula.designs.encoder import Encoded
from cpca.formula.designs.given_contrasts import goes_by_name
from cpca.formula.designs.variables import names_in
from cpca.formula.expressions.expression import outermost
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Study
from cpca.formula.responses.suspects import warn_if_distances
from cpca.formula.tables.weights import metric_of
from cpca.linalg.arrays import Matrix, row_blocks
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.choice import stored

Counts = TypeVar("Counts", bound=TableProblem)


def measurement_problem(
    sample: Sample,
    center: Centring = True,
    scale: Scaling = False,
    col_metric: Any = None,
    rows: Encoded | None = None,
) -> tuple[Study, Problem]:
    """`rows` is the row design, if it has been built already."""
    by_row = isinstance(center, str)
    if by_row and len(sample.cols) < 2:
        raise CPCAError(f"center={center!r} would leave nothing of a single response.")
    rows = rows or sample.row_design(bool(center) and center != "rows")
    H = sample.column_design(by_row)
    warn_if_distances(sample.parsed.readings[0].block)
    coded = sample.blocks[0].labels.recipe.indicators
    factors = sample.column_terms.factors if sample.column_terms else []
    signed = any(outermost(factor) == "pairs" for factor in factors) and not H.intercept
    problem = MeasurementProblem(
        Z=stored(sample.values),
        G=rows.design,
        H=H,
        K=sample.row_metric,
        L=_column_metric(sample, col_metric),
        names=sample.cols.labels,
        counts=sample.counts,
        scale=checked_scaling(scale),
        rows_are_long=sample.is_partitioned,
        normalise=sample.parsed.request.weights.weights is not None,
        indicators=np.asarray(sample.cols.labels.isin(coded)) if coded else None,
        signed=signed,
    )
    if problem.nobs < 2:
        raise CPCAError(f"Only {counted(problem.nobs, 'row')} remains, and at least 2 are needed.")
    notes = _doubts_about_signs(sample.values) if signed else []
    notes += _doubts_about_names(sample, H)
    for note in notes:
        warn(note)
    return sample.study(rows, notes=notes), problem


def table_problem(sample: Sample, G: Design, H: Design, kind: type[Counts]) -> Counts:
    warn_if_distances(sample.parsed.readings[0].block)
    return kind(
        Z=stored(sample.values),
        G=G,
        H=H,
        K=sample.row_metric,
        L=Diagonal(len(sample.cols)),
        names=sample.cols.labels,
        counts=sample.counts,
        rows_are_long=sample.is_partitioned,
    )


def _column_metric(sample: Sample, given: Any) -> Metric | EstimatedMetric:
    estimated = get_args(EstimatedMetric)
    if isinstance(given, str) and given in estimated:
        return cast(EstimatedMetric, given)
    if isinstance(given, str) and given not in sample.columns:
        raise CPCAError(
            f"col_metric={show(given)} is neither {listing(estimated)} nor a variable of the "
            "columns table."
        )
    return metric_of(given, "col_metric", sample.columns, sample.cols)


def _doubts_about_names(sample: Sample, H: Design) -> list[str]:
    labels = sample.cols.labels
    doubts = []
    both = labels[labels.isin(names_in(sample.parsed.row_terms))] if labels.nlevels == 1 else []
    if len(both):
        doubts.append(
            f"{listing(both)} is both a response and a predictor, so it explains itself. To adjust "
            "for a baseline, leave it out of the responses."
        )
    # Weights that go by position are meant for t1, t2, t3, whatever order the table has them in.
    numbers = pd.to_numeric(sample.cols.short, errors="coerce") if sample.cols.stem else []
    is_shuffled = len(numbers) and not pd.isna(numbers).any() and np.any(np.diff(numbers) < 0)
    if is_shuffled and any(term.given for term in H.terms) and not _has_labels(sample):
        doubts.append(
            f"The contrasts apply to the responses in the table's order: {listing(labels)}. "
            "If that is not meant, list the responses in order, as in Z = ['t1', 't2']."
        )
    return doubts


def _has_labels(sample: Sample) -> bool:
    """Whether all that the column design takes from the scope names the responses."""
    return all(goes_by_name(sample.names.scope.get(name)) for name in names_in(sample.column_terms))


def _doubts_about_signs(values: Matrix) -> list[str]:
    """Choices coded 0 and 1 would favour whichever stimulus is written first."""
    if any((values[rows] < 0).sum() for rows in row_blocks(*values.shape)):
        return []
    return [
        "No judgement is negative, but pairs() takes 0 for a tie and a negative value for the "
        "second stimulus. Recode choices of 0 and 1 as {2 * y - 1}, and subtract the midpoint "
        "from a rating scale."
    ]
