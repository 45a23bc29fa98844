"""From a Study and the options of `cpca()` to a checked Problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpca.core.partition import Partition
from cpca.core.problem import Problem
from cpca.errors import CPCAError, check_choice, counted, listing, show, warn
from cpca.formula.design import Design
from cpca.formula.study import Study
from cpca.formula.weights import diagonal, is_vector, metric_of, weight_vector
from cpca.linalg.arrays import Array, Matrix, check_in_memory, dense, is_lazy
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.source import take_rows

READY_METRICS = ("residual", "blocks")


@dataclass(frozen=True)
class Options:
    center: bool = True
    scale: bool = False
    weights: Any = None
    freq_weights: Any = None
    row_metric: Any = None
    col_metric: Any = None
    missing: str = "drop"

    def __post_init__(self) -> None:
        check_choice("center", self.center, (True, False))
        check_choice("scale", self.scale, (True, False))
        check_choice("missing", self.missing, ("drop", "raise", "impute"))
        if self.weights is not None and self.row_metric is not None:
            raise CPCAError("weights= is a diagonal row_metric. Give one of them, not both.")

    @property
    def row_vectors(self) -> dict[str, Any]:
        given = {"weights": self.weights, "freq_weights": self.freq_weights}
        if self.row_metric is not None and is_vector(self.row_metric):
            given["row_metric"] = self.row_metric
        return {name: value for name, value in given.items() if value is not None}


def pose(study: Study, options: Options) -> Problem:
    values, rows = rows_and_responses(study, options)
    row_metric, counts = row_metric_of(study, options)
    col_metric = options.col_metric
    if not (isinstance(col_metric, str) and col_metric in READY_METRICS):
        if isinstance(col_metric, str) and col_metric not in study.columns:
            raise CPCAError(
                f"col_metric={show(col_metric)} is neither {listing(READY_METRICS)} nor a variable "
                "of the columns table."
            )
        col_metric = metric_of(col_metric, "col_metric", study.columns, study.cols)
    coded = {f"{item}[{level}]" for item, levels in study.memory.items.items() for level in levels}
    problem = Problem(
        values,
        study.cols.labels,
        rows,
        study.column_design(),
        row_metric,
        col_metric,
        counts,
        normalise=options.weights is not None,
        scale=bool(options.scale),
        indicators=np.asarray(study.cols.labels.isin(coded)) if coded else None,
    )
    if problem.nobs < 2:
        raise CPCAError(f"Only {counted(problem.nobs, 'row')} remains, and at least 2 are needed.")
    return problem


def rows_and_responses(study: Study, options: Options, screen: Any = None) -> tuple[Matrix, Design]:
    """Z and G on the rows that remain. `screen(values)` may drop more before G is built."""
    if options.missing == "impute":
        check_in_memory(study.block, "missing='impute'")
    if is_lazy(study.block) and hasattr(study.block, "columns"):
        from cpca.formula.partitions import lazy_inputs

        vectors = [options.weights, options.freq_weights, options.row_metric]
        values, design = lazy_inputs(study, options.center, options.missing, vectors)
        return (values if screen is None else screen(values)), design
    values = study.responses()
    gaps = study.missing_in(values)
    if options.missing == "impute" and gaps:
        gaps = {"every response": np.isnan(dense(values)).all(axis=1)}
    drop_incomplete(study, options, gaps)
    values = values if study.rows.keep is None else take_rows(values, study.rows.keep)
    values = values if screen is None else screen(values)
    return values, study.row_design(options.center)


def drop_incomplete(study: Study, options: Options, gaps: dict[str, Array]) -> None:
    """One mask for the responses, the row design and the weights."""
    vectors = _row_vectors(study, options)
    gaps = gaps | study.missing_in_design() | {name: np.isnan(v) for name, v in vectors.items()}
    dropped = study.drop_missing(gaps, options.missing)
    if "freq_weights" in vectors:
        absent = vectors["freq_weights"][~dropped] == 0
        if absent.all():
            raise CPCAError("freq_weights is zero everywhere. At least one entry must be positive.")
        study.drop(absent, f"Left out {counted(absent.sum(), 'row')} with freq_weights of 0.")


def row_metric_of(study: Study, options: Options) -> tuple[Metric, Array | None]:
    vectors = _row_vectors(study, options)
    counts = vectors.pop("freq_weights", None)
    if vectors:
        metric: Metric = diagonal(*next((v, name) for name, v in vectors.items()), study.rows)
    else:
        metric = metric_of(options.row_metric, "row_metric", study.table, study.rows)
    if counts is not None:
        for at in np.flatnonzero(counts != np.round(counts))[:1]:
            raise CPCAError(
                f"freq_weights is {counts[at]:g} at {show(study.rows.labels[at])}, but it counts "
                "repeated rows and must be whole. For other weights, use weights=."
            )
        if not isinstance(metric, Diagonal):
            raise CPCAError(
                "freq_weights cannot be combined with a row_metric that is not diagonal."
            )
    return metric, counts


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


def _row_vectors(study: Study, options: Options) -> dict[str, Array]:
    given = options.row_vectors
    return {name: weight_vector(v, name, study.table, study.rows) for name, v in given.items()}
