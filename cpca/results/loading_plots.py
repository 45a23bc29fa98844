"""Which loadings the plots of loadings show, and along which axis."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.formula.intake.study import Study
from cpca.report.plots import loadings
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.words import level_words, plain
from cpca.results.component_tables import ComponentTables
from cpca.results.margins import RESPONSE
from cpca.results.ordination import View

_LEAST_IN_A_LINE = 13  # fewer responses are read better with their names
_MOST_LINES = 5


def plot_loadings(
    canvas: Canvas, tables: ComponentTables, view: View, titles: Mapping[str, str], over: Any
) -> Any:
    """`titles` has every component. With a bootstrap, only the first of the view's is drawn."""
    axis = None if canvas.count or canvas.chosen else response_axis(view.study, over)
    name = view.names[0]
    if view.bootstrap is not None:
        one = of_component(tables, view, axis)
        title = f"{one.title} on {titles[name]}\nwith {level_words(view.alpha)} interval"
        if one.is_line:
            return loadings.lines(canvas, {titles[name]: one.table}, title)
        return loadings.bars(canvas, {"Responses": one.table}, title)
    if axis is None:
        return loadings.heatmap(canvas, view.responses(tables.loadings), list(titles.values()))
    table = tables.loadings.set_axis(axis).iloc[_order(axis), :_MOST_LINES]
    by_component = {titles[name]: table[name].to_frame("value") for name in table}
    return loadings.lines(canvas, by_component, "Loading")


def of_component(tables: ComponentTables, view: View, axis: pd.Index | None) -> loadings.Loadings:
    """The first of the view's, with the intervals of any bootstrap."""
    table, is_adjusted = _with_intervals(tables, view, "loadings")
    title = "Adjusted loading" if is_adjusted else "Loading"
    if axis is None:
        return loadings.Loadings(view.responses(table), title)
    return loadings.Loadings(table.set_axis(axis).iloc[_order(axis)], title, is_line=True)


def plot_design_loadings(canvas: Canvas, tables: ComponentTables, view: View, title: str) -> Any:
    blocks = {}
    adjusted = False
    for name, side in (("g_loadings", "Rows"), ("h_loadings", "Columns")):
        if len(getattr(tables, name)):
            table, is_adjusted = _with_intervals(tables, view, name)
            blocks[side] = table.dropna(subset="value").rename(index=plain)
            adjusted = adjusted or is_adjusted
    if not blocks:
        raise CPCAError("Neither design has a term, so there are no design loadings.")
    label = f"{'Adjusted correlation' if adjusted else 'Correlation'} with {title}"
    if view.bootstrap is not None:
        label += f"\nwith {level_words(view.alpha)} interval"
    return loadings.bars(canvas, blocks, label, key="Design")


def response_axis(study: Study, over: Any = None) -> pd.Index | None:
    """Where each response stands along a spectrum or in time, if they are so arranged."""
    cols = study.cols
    if over is not None and (over != RESPONSE or RESPONSE in study.columns):
        axis = pd.Index(study.variable(over, "over", "cols"), name=over)
        if not axis.is_unique or axis.hasnans:
            raise CPCAError(f"over={over!r} must give each response a place of its own.")
        return axis
    name = cols.labels.name or cols.stem.strip("._ ") or "Response"
    numbers = [_number(label) for label in cols.short]
    if over is not None:
        return pd.Index(cols.short if None in numbers else numbers, name=name)
    if len(cols) < _LEAST_IN_A_LINE:
        return None
    for variable in study.column_variables:
        axis = pd.Index(study.variable(variable, variable, "cols"), name=variable)
        if axis.dtype.kind in "fiuM" and _is_regular(np.sort(axis.to_numpy().astype(float))):
            return axis
    if None in numbers or not _is_regular(np.array(numbers)):
        return None
    # Items and taxa are numbered from 0 or 1, and have no order.
    is_counting = numbers[0] in (0, 1) and all(float(x or 0).is_integer() for x in numbers)
    return None if is_counting else pd.Index(numbers, name=name)


def _is_regular(places: Any) -> bool:
    steps = np.diff(places) * np.sign(places[-1] - places[0])
    return bool(steps.min() > 0 and np.mean(steps > 1.5 * steps.min()) < 0.1)


def _number(label: Any) -> float | None:
    match = re.fullmatch(r"(-?\d+(?:\.\d+)?) ?(?:nm|ms|s|Hz|ppm)?", str(label))
    return float(match[1]) if match else None


def _order(axis: pd.Index) -> Any:
    is_ordered = axis.dtype.kind in "fiuM" or getattr(axis, "ordered", False)
    return axis.argsort() if is_ordered else np.arange(len(axis))


def _with_intervals(tables: ComponentTables, view: View, name: str) -> tuple[pd.DataFrame, bool]:
    """The values lie within their intervals, and so may be less what chance explains."""
    component = view.names[0]
    values = getattr(tables, name)[component]
    if view.bootstrap is None or name not in view.bootstrap.keys():
        return values.to_frame("value"), False
    resampled = view.bootstrap[name]
    centres = resampled._centres[component]
    table = resampled._intervals(view.alpha, [component])[component].rename_axis(columns=None)
    table.insert(0, "value", centres.to_numpy())
    return table, not np.array_equal(centres, values, equal_nan=True)
