"""The plots of a set of components: which options go with which kind, and what each shows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.projection import Projection
from cpca.errors import CPCAError, check_choice, check_level, listing, warn
from cpca.report.plots import charts
from cpca.report.plots.maps import Layer, Outlines, draw_map
from cpca.results import ordination
from cpca.results.component_tables import ComponentTables
from cpca.results.envfit import envfit_layers, further_variables
from cpca.results.labels import Labeller
from cpca.results.mean_plots import plot_effects, plot_weights
from cpca.results.predictor_weights import labelled_terms


@dataclass(frozen=True)
class PlotOptions:
    """The arguments of `Components.plot()`, with its defaults."""

    x: int = 1
    y: int = 2
    scaling: str | None = None
    scores: str = "wa"
    color: Any = None
    labels: int | None = None
    layers: Any = None
    outline: str | None = None
    bootstrap: Any = None
    regions: Any = None
    envfit: Any = None
    over: str | None = None
    reference: Any = None
    alpha: float = 0.05


_OF_MAPS = {"x", "y", "color", "labels", "outline", "bootstrap", "regions", "alpha"}
_USED = {
    "biplot": _OF_MAPS | {"scaling", "scores", "layers", "envfit"},
    "stimuli": _OF_MAPS,
    "effects": {"x", "color", "labels", "over", "reference", "alpha", "bootstrap"},
    "loadings": {"labels"},
    "scree": set(),
}


@dataclass(frozen=True)
class Plotted:
    """All that the plots are told of a set of components."""

    tables: ComponentTables
    labels: Labeller
    part: Projection
    scaling: str  # the biplot's default
    layers: Callable[[ordination.View, Any, str | None, str], list[Layer]]
    first_residual: Callable[[], ComponentTables | None]


def plot_components(plotted: Plotted, kind: str, options: PlotOptions, ax: Any) -> Any:
    check_choice("kind", kind, tuple(_USED))
    _warn_of_unused(kind, options)
    tables = plotted.tables
    view = ordination.View.of(
        plotted.labels.study,
        plotted.part.analysis,
        tables,
        options.x,
        options.y,
        options.color,
        options.labels,
        options.bootstrap,
        check_level(options.alpha),
    )
    if kind == "scree":
        return charts.scree({"": tables.proportion}, ax)
    loadings = view.responses(tables.loadings)
    if loadings.empty and kind in ("loadings", "stimuli"):
        raise CPCAError("Ready-made distances have no loadings. Use envfit= for the responses.")
    if kind == "loadings":
        titles = ordination.titles(tables, list(loadings.columns))
        return charts.heatmap(loadings, titles, ax, options.labels or 40)
    if kind == "effects":
        return _effects(plotted, loadings[view.names[0]], options, ax)
    return _map(plotted, kind, view, options, ax)


def _effects(plotted: Plotted, loadings: pd.Series, options: PlotOptions, ax: Any) -> Any:
    tables = plotted.tables
    name = str(loadings.name)
    title = ordination.titles(tables, [name])[0]
    bars = min(15 if options.labels is None else options.labels, len(loadings))
    factors = (options.over, options.color)
    bootstrap = options.bootstrap
    limits = None
    if bootstrap is not None:
        limits = bootstrap["loadings"]._intervals(options.alpha, [name])[name]
        centres = bootstrap["loadings"]._centres[name].to_numpy()
        is_adjusted = not np.array_equal(centres, loadings)
        loadings = pd.Series(centres, loadings.index, name=name)
        limits = limits.set_axis(loadings.index)
        limits.attrs["title"] = "Adjusted loading" if is_adjusted else "Loading"
    shown = (loadings, title, factors, options.reference, bars, options.alpha, ax, limits)
    labels = {n for index in labelled_terms(plotted.labels).values() for n in index.names}
    if labels and (options.over is None or options.over in labels):
        return plot_weights(tables.predictor_weights, *shown)
    if bootstrap is not None and not bootstrap._inferences.has_means:
        warn(
            "The mean scores have the model's intervals. For resampled ones, use "
            "bootstrap(resample='rows')."
        )
    return plot_effects(tables._score_margins([name], bootstrap), *shown)


def _map(plotted: Plotted, kind: str, view: ordination.View, options: PlotOptions, ax: Any) -> Any:
    check_choice("outline", options.outline, ("ellipse", "hull", None))
    if options.regions is not None and options.bootstrap is None:
        raise CPCAError("regions= chooses among the regions of bootstrap=, so it needs that.")
    tables: Any = plotted.tables
    if kind == "stimuli":
        layers = ordination.stimuli(view, tables)
    else:
        residual = plotted.first_residual() if len(tables) == 1 else None
        if residual is not None:
            tables = ordination.WithResidual(tables, residual)
            view = replace(view, names=[*view.names, ordination.RESIDUAL_AXIS])
        layers = _biplot_layers(plotted, tables, view, options)
    regions = None
    if options.regions is not None:
        # A response is shown without its stem, and may be named either way.
        names = view.responses(plotted.tables.loadings).index
        shown = dict(zip(view.study.cols.labels, names, strict=True))
        regions = [shown.get(label, label) for label in _listed(options.regions)]
    outlines = Outlines(check_level(options.alpha), regions, options.outline)
    return draw_map(ax, layers, ordination.titles(tables, view.names), outlines)


def _biplot_layers(
    plotted: Plotted, tables: Any, view: ordination.View, options: PlotOptions
) -> list[Layer]:
    terms = tuple(k for choice in plotted.part.choices for k in choice.rows.terms)
    every = plotted.layers(replace(view, terms=terms), tables, options.scaling, options.scores)
    wanted = ordination.LAYERS if options.layers is None else _listed(options.layers)
    for name in wanted or [None]:
        check_choice("Each of layers", name, ordination.LAYERS)
    layers = [x for x, name in zip(every, ordination.LAYERS, strict=True) if name in wanted]
    if options.envfit is None:
        return layers
    given = options.envfit
    if isinstance(given, str):
        given = further_variables(plotted.labels, len(plotted.tables), given)[0]
    factor = ordination.row_factor(tables, view.names, options.scaling or plotted.scaling)
    points = tables.wa_scores[view.names] * factor
    return layers + envfit_layers(given, points, view.analysis.rows.metric.diagonal)


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)


def _warn_of_unused(kind: str, options: PlotOptions) -> None:
    def is_given(field: Any) -> bool:
        value = getattr(options, field.name)
        return value is not None if field.default is None else bool(value != field.default)

    unused = [f.name for f in fields(options) if f.name not in _USED[kind] and is_given(f)]
    if unused:
        warn(f"{listing(unused)} has no effect on the {kind} plot.")
