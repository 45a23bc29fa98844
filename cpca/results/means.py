"""Marginal means, and contrasts among them, as tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cpca.arguments import Adjustment, ContrastWeights, Factors
from cpca.errors import CPCAError, check_choice, check_level, explained, listing, show, warn
from cpca.formula.designs.grid import Levels
from cpca.formula.tables.labels import label_text
from cpca.inference.adjustment import adjusted
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.inference.permutation.outcome import Doubts
from cpca.linalg.arrays import Array, ratio
from cpca.report.doubts import warn_of
from cpca.results.margins import Margins


@dataclass(frozen=True)
class _Dimension:
    """One axis of a table: a variable's levels, or the contrasts among some."""

    name: str
    labels: Sequence[Any]
    of_rows: bool


def means_table(margins: Margins, factors: Sequence[str], alpha: float) -> pd.DataFrame:
    estimates, dimensions, *_ = _estimated(margins, list(factors), [], None)
    half = stdtrit(estimates.df, 1 - check_level(alpha) / 2) * estimates.se
    limits = {"lower": estimates.value - half, "upper": estimates.value + half}
    return _frame(
        {"mean": estimates.value, "se": estimates.se, "df": estimates.df} | limits, dimensions
    )


def contrasts_table(
    margins: Margins,
    factor: Factors,
    by: Factors | None,
    reference: Any,
    coefficients: ContrastWeights | None,
    adjust: Adjustment,
    alpha: float,
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(Adjustment))
    if reference is not None and coefficients is not None:
        raise CPCAError("Give reference= or coefficients=, not both.")

    def contrasts(labels: list[Any]) -> dict[str, Array]:
        return (
            _differences(labels, reference)
            if coefficients is None
            else _custom(labels, coefficients)
        )

    if not as_names(factor):
        raise CPCAError("contrasts() needs a factor whose levels it compares.")
    estimates, dimensions, axis, doubts = _estimated(
        margins, as_names(by), as_names(factor), contrasts
    )
    warn_of(((":".join(as_names(factor)), one) for one in doubts), "contrasts")
    t = ratio(estimates.value, estimates.se)
    p = 2 * stdtr(estimates.df, -np.abs(t))
    # Holm's and the FDR's tests have no intervals, and so get Bonferroni's, as in emmeans.
    family = 1 if adjust == "none" else np.isfinite(p).sum(axis=axis, keepdims=True).clip(1)
    half = stdtrit(estimates.df, 1 - check_level(alpha) / 2 / family) * estimates.se
    columns = {
        "estimate": estimates.value,
        "se": estimates.se,
        "df": estimates.df,
        "t": t,
        "PR(>|t|)": p,
    }
    columns["p_adj"] = np.moveaxis(adjusted(np.moveaxis(p, axis, 0), adjust), 0, axis)
    return _frame(
        columns | {"lower": estimates.value - half, "upper": estimates.value + half}, dimensions
    )


def as_names(given: Factors | None) -> list[str]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]


def level_position(labels: Sequence[Any], wanted: Any, argument: str) -> int:
    for spelling in (lambda label: label, label_text):
        for k, label in enumerate(labels):
            if spelling(label) == spelling(wanted):
                return k
    raise CPCAError(f"{argument} names {show(wanted)}, but the levels are {listing(labels, 12)}.")


def _estimated(
    margins: Margins,
    kept: list[str],
    compared: list[str],
    contrasts: Callable[[list[Any]], dict[str, Array]] | None,
) -> tuple[Estimates, list[_Dimension], int, list[Doubts]]:
    """Arrays with an axis for each dimension, which of them has the contrasts, and any doubts."""
    variables = margins.variables([*kept, *compared])
    compared_levels = variables[len(kept) : len(kept) + len(compared)]
    if len({of_rows for _, of_rows in compared_levels}) > 1:
        raise CPCAError("Compare factors of one side at a time, and pass the others as by=.")
    # The compared factors go last on their side, where one matrix turns them into contrasts.
    others = [variable for variable in variables if variable not in compared_levels]
    sides = [
        [levels for levels, of_rows in others + compared_levels if of_rows == s]
        for s in (True, False)
    ]
    rows = margins.row_combinations(sides[0])
    cols = margins.column_combinations(sides[1])
    dimensions = [
        _Dimension(levels.name, list(levels.labels), of_rows) for levels, of_rows in others
    ]
    if contrasts is not None:
        named = contrasts(_cell_labels([levels for levels, _ in compared_levels]))
        matrix = np.array(list(named.values()))
        of_rows = compared_levels[0][1]
        if of_rows:
            rows = _contrasted(matrix, rows)
        else:
            cols = _contrasted(matrix, np.eye(len(sides[1][0])) if cols is None else cols)
        dimensions.append(_Dimension("contrast", list(named), of_rows))
    estimates = margins.estimates(sides[0], rows, cols)
    if np.isnan(estimates.value).any():
        warn(
            "Some of these are not estimable, and are NaN: they need a combination of levels "
            "that the data lack. Leave out that interaction, merge levels, or name the other "
            "factor too."
        )
    held = sorted(dimensions, key=lambda dimension: not dimension.of_rows)
    if contrasts is not None:  # the `by` levels, the contrast, and last any response
        dimensions.insert(len(kept), dimensions.pop())
    shape = [len(d.labels) for d in held]
    order = [held.index(d) for d in dimensions]
    doubts = [] if contrasts is None else margins.doubts(rows, cols, estimates)
    shaped = Estimates(*(a.reshape(shape).transpose(order) for a in estimates))
    return shaped, dimensions, len(kept), doubts


def _contrasted(matrix: Array, lines: Array) -> Array:
    """An empty cell is NaN, and spoils only the contrasts that use it."""
    cells = lines.reshape(-1, matrix.shape[1], lines.shape[1])
    lacking = np.abs(matrix) @ np.isnan(cells) > 0
    return np.where(lacking, np.nan, matrix @ np.nan_to_num(cells)).reshape(-1, lines.shape[1])


def _cell_labels(variables: list[Levels]) -> list[Any]:
    if math.prod(map(len, variables)) > 200:
        raise CPCAError(f"{listing(v.name for v in variables)} has over 200 levels to compare.")
    if len(variables) == 1:
        return list(variables[0].labels)
    return [" ".join(map(label_text, cell)) for cell in product(*(v.labels for v in variables))]


def _differences(labels: list[Any], reference: Any) -> dict[str, Array]:
    unit = np.eye(len(labels))
    places = range(len(labels))
    pairs = list(combinations(places, 2))
    if reference is not None:
        base = level_position(labels, reference, "reference=")
        pairs = [(k, base) for k in places if k != base]
    if not pairs:
        raise CPCAError("The factor has only one level, so there is nothing to compare.")
    return {pair_label(labels[a], labels[b]): unit[a] - unit[b] for a, b in pairs}


def pair_label(first: Any, second: Any) -> str:
    return f"{label_text(first)} - {label_text(second)}"


def _custom(labels: list[Any], coefficients: ContrastWeights) -> dict[str, Array]:
    if not isinstance(coefficients, Mapping | pd.DataFrame) or not len(coefficients):
        raise CPCAError("coefficients= must name its contrasts, as in {'ends': {'a': 1, 'c': -1}}.")
    contrasts = {}
    for name, given in coefficients.items():
        vector = np.zeros(len(labels))
        with explained(
            f"The contrast {show(name)} needs a number for each of {listing(labels, 12)}"
        ):
            if isinstance(given, Mapping | pd.Series):
                for label, weight in given.items():
                    vector[level_position(labels, label, f"The contrast {show(name)}")] = weight
            else:
                vector[:] = np.asarray(given, float).reshape(len(labels))
            if not np.asarray_chkfinite(vector).any():
                raise CPCAError(f"The coefficients of the contrast {show(name)} are all zero.")
        if abs(vector.sum()) > 1e-8 * np.abs(vector).sum():
            warn(f"The coefficients of {show(name)} do not sum to zero, so it is no contrast.")
        contrasts[str(name)] = vector
    return contrasts


def _frame(columns: Mapping[str, Array], dimensions: list[_Dimension]) -> pd.DataFrame:
    table = {name: np.ravel(values) for name, values in columns.items()}
    levels = [pd.Index(d.labels, name=d.name, tupleize_cols=False) for d in dimensions]
    if len(levels) < 2:
        return pd.DataFrame(table, levels[0] if levels else ["All"])
    # The levels keep their own order, in which pandas can look them up without sorting.
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    return pd.DataFrame(
        table, pd.MultiIndex(levels, list(codes), names=[d.name for d in dimensions])
    )
