"""The fitted means of a growth curve model, and its curves."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cpca.errors import CPCAError
from cpca.formula.designs.grid import Levels
from cpca.inference.parametric.linear_estimates import Estimates, coordinates_of
from cpca.linalg.arrays import Array
from cpca.methods.growth.hypothesis import Growth
from cpca.report.plots import profiles
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.words import level_words
from cpca.results.labels import Labeller
from cpca.results.margins import RESPONSE, Margins


class GrowthMargins(Margins):
    """Means of G M H', whose errors are conditional on what H leaves, as those of M are."""

    def __init__(self, labels: Labeller, growth: Growth) -> None:
        super().__init__(labels)
        self.growth = growth

    def estimates(self, chosen: list[Levels], rows: Array, cols: Array | None) -> Estimates:
        growth = self.growth
        vectors = self.analysis.cols.vectors
        a = coordinates_of(self.analysis.rows, rows)
        b = vectors if cols is None else cols @ vectors
        variances = np.outer(np.sum(a @ growth.inflation * a, axis=1), np.sum(b**2, axis=1))
        df = np.full(variances.shape, float(growth.error_df))
        return Estimates(a @ growth.small @ b.T, np.sqrt(variances / df), df)


def plot_curves(canvas: Canvas, margins: GrowthMargins, over: str | None, alpha: float) -> Any:
    """Each group is drawn at its own mean of any covariates, so that it can meet its data."""
    analysis = margins.analysis
    study = margins.study
    growth = margins.growth
    basis = analysis.rows.vectors
    values = analysis.problem.Z.toarray()
    weights = analysis.rows.metric.masses
    groups = pd.DataFrame(dict(study.groupings), index=range(len(basis)))
    members = (
        groups.groupby(list(groups), observed=True).indices
        if groups.shape[1]
        else {(): slice(None)}
    )
    if len(members) > 7:
        raise CPCAError(f"There are {len(members)} groups, and the plot holds 7. Use means().")
    within = _within(margins, over)
    cols = margins.column_combinations(within)
    cols = np.eye(len(study.cols)) if cols is None else cols
    spread = cols @ analysis.cols.vectors
    frames = []
    keys = []
    for name, rows in members.items():
        at = np.average(basis[rows], axis=0, weights=weights[rows])
        variance = at @ growth.inflation @ at * np.sum(spread**2, axis=1) / growth.error_df
        half = stdtrit(growth.error_df, 1 - alpha / 2) * np.sqrt(variance)
        fitted = spread @ growth.small.T @ at
        observed = cols @ np.average(values[rows], axis=0, weights=weights[rows])
        frames.append(np.column_stack([fitted, fitted - half, fitted + half, observed]))
        group = name if isinstance(name, tuple) else (name,)
        keys += [(*group, *cell) for cell in product(*(levels.labels for levels in within))]
    index = pd.MultiIndex.from_tuples(keys, names=[*groups, *(levels.name for levels in within)])
    table = pd.DataFrame(np.vstack(frames), index, ["mean", "lower", "upper", "observed"])
    table = table if index.nlevels > 1 else table.set_axis(index.get_level_values(0))
    design = analysis.cols.design
    x = None
    if within[-1].name == RESPONSE and "linear" in design.names:  # a trend, at whatever spacing
        x = design.matrix[:, design.names.index("linear")]
    ylabel = f"Fitted mean, with {level_words(alpha)} band\n(the points are observed means)"
    return profiles.curves(canvas, table, groups.shape[1], ylabel, x)


def _within(margins: Margins, over: str | None) -> list[Levels]:
    """The variables of the responses, and last the one along the axis."""
    names = list(dict.fromkeys(margins.column_names))
    if over is not None and over not in names:
        names.append(over)
    variables = margins.variables(names)
    if any(of_rows for _, of_rows in variables):
        raise CPCAError("over= names a variable of the column design, and the groups have colours.")
    within = sorted((levels for levels, _ in variables), key=lambda v: (v.name == over, len(v)))
    if over is None and math.prod(map(len, within)) != len(margins.study.cols):
        return [
            margins.variables([RESPONSE])[0][0]
        ]  # they are no grid, as t and its square are not
    return within
