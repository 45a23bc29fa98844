"""The plots of a set of components: which options go with which kind, and what each shows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Projection
from cpca.errors import CPCAError, check_choice, check_level, explained, listing, warn
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.layers import Layer, tidy
from cpca.report.plots.maps import Outlines, draw_map, score_map
from cpca.results import loading_plots, ordination
from cpca.results.axis_titles import free_stem
from cpca.results.component_tables import ComponentTables
from cpca.results.envfit import envfit_layers, further_variables
from cpca.results.labels import Labeller
from cpca.results.mean_plots import MeanOptions, plot_effects, plot_weights
from cpca.results.predictor_weights import labelled_terms
from cpca.results.scalings import Scaling, scaling_of


@dataclass(frozen=True)
class PlotOptions:
    """The arguments of `Components.plot()`, with its defaults."""

    x: int = 1
    y: int = 2
    scaling: str | int | None = None
    scores: str = "wa"
    color: Any = None
    labels: Any = None
    layers: Any = None
    outline: str | None = None
    bootstrap: Any = None
    regions: Any = None
    envfit: Any = None
    over: Any = None
    reference: Any = None
    alpha: float = 0.05
    marker: Any = None
    response_color: Any = None
    panel: str | None = None
    raw: bool = False
    palette: Any = None
    title: str | None = None
    legend: Any = None


_OF_ALL = {"palette", "title", "legend"}
_OF_BARS = {"x", "labels", "bootstrap", "alpha"}
_OF_MAPS = _OF_BARS | {"y", "color", "marker", "outline", "regions"}
_USED = {
    "biplot": _OF_MAPS | {"scaling", "scores", "layers", "envfit", "response_color"},
    "stimuli": _OF_MAPS,
    "effects": _OF_BARS | {"color", "marker", "panel", "over", "reference", "raw"},
    "loadings": _OF_BARS | {"over"},
    "design_loadings": _OF_BARS,
    "map": {"x", "scores", "over", "labels"},
    "scree": set(),
}


@dataclass(frozen=True)
class Plotted:
    """All that the plots are told of a set of components."""

    tables: ComponentTables
    labels: Labeller
    part: Projection
    titles: Mapping[str, str]  # of the axes, by the name that the tables give each component
    layers: Callable[[ordination.View, Any, Scaling, str], list[Layer]]
    first_residual: Callable[[], ComponentTables | None]

    def view(self, names: list[str]) -> ordination.View:
        terms = tuple(k for choice in self.part.choices for k in choice.rows.terms)
        return ordination.View(self.labels.study, self.part.analysis, names, terms=terms)


def coordinates_table(plotted: Plotted, scaling: Any, scores: str) -> pd.DataFrame:
    if not len(plotted.tables):
        raise CPCAError("This part has no components, and so no coordinates.")
    view = plotted.view(list(plotted.titles))
    chosen = scaling_of(view.analysis, plotted.tables, view.names, scaling)
    return tidy(plotted.layers(view, plotted.tables, chosen, scores))


def plot_components(plotted: Plotted, kind: str, options: PlotOptions, ax: Any) -> Any:
    check_choice("kind", kind, tuple(_USED))
    warn_of_unused(kind, options, _USED[kind] | _OF_ALL)
    tables = plotted.tables
    names = ordination.chosen_axes(tables, options.x, options.y, options.bootstrap)
    canvas, view = dressed(plotted.view(names), options, ax)
    title = plotted.titles[names[0]]
    if kind == "scree":
        return charts.scree(canvas, {"Components": tables.proportion})
    if not len(view.study.cols) and kind in ("loadings", "stimuli"):
        raise CPCAError("Ready-made distances have no loadings. Use envfit= for the responses.")
    if kind == "loadings":
        if options.x != 1 and options.bootstrap is None:
            warn("x= has an effect on the loadings plot only with bootstrap=.")
        return loading_plots.plot_loadings(canvas, tables, view, plotted.titles, options.over)
    if kind == "design_loadings":
        return loading_plots.plot_design_loadings(canvas, tables, view, title)
    if kind == "effects":
        return _effects(canvas, plotted, view, options)
    if kind == "map":
        return score_map(canvas, _scores_in_space(tables, view, options), f"Score on {title}")
    return _map(canvas, plotted, kind, view, options)


def dressed(view: ordination.View, options: PlotOptions, ax: Any) -> tuple[Canvas, ordination.View]:
    """A response is shown without its stem, and `labels` may name it either way."""
    study = view.study
    labels = options.labels
    if isinstance(labels, str) and (labels in study.columns or labels in study.table):
        is_response = labels in study.reserved and labels not in study.columns
        if not is_response and labels not in study.grid.names:
            view = replace(view, named_by=labels)
            labels = None
    if isinstance(labels, Mapping | pd.Series):
        shown = _as_shown(view, [old for old, _ in labels.items()])
        labels = dict(zip(shown, (new for _, new in labels.items()), strict=True))
    elif np.iterable(labels):
        labels = _as_shown(view, _listed(labels))
    canvas = Canvas(ax, options.palette, options.title, options.legend, labels)
    return canvas, replace(
        view,
        color=options.color,
        labels=canvas.count,
        bootstrap=options.bootstrap,
        alpha=check_level(options.alpha),
        marker=options.marker,
        response_color=options.response_color,
    )


def warn_of_unused(kind: str, options: Any, used: set[str]) -> None:
    """`options` is a dataclass with the arguments' defaults."""

    def is_given(field: Any) -> bool:
        value = getattr(options, field.name)
        return value is not None if field.default is None else bool(value != field.default)

    unused = [f.name for f in fields(options) if f.name not in used and is_given(f)]
    if unused:
        warn(f"{listing(unused)} has no effect on the {kind} plot.")


def _effects(canvas: Canvas, plotted: Plotted, view: ordination.View, options: PlotOptions) -> Any:
    tables = plotted.tables
    name = view.names[0]
    loadings = None
    if canvas.count != 0 and len(view.study.cols):
        axis = None if canvas.count or canvas.chosen else loading_plots.response_axis(view.study)
        loadings = loading_plots.of_component(tables, view, axis)
    factors = MeanOptions(
        options.over, options.color, options.marker, options.panel, options.raw, alpha=view.alpha
    )
    shown = (factors, plotted.titles[name], options.reference, loadings)
    labels = {n for index in labelled_terms(plotted.labels).values() for n in index.names}
    if labels and (options.over is None or options.over in labels):
        return plot_weights(canvas, tables.predictor_weights, name, *shown)
    if view.bootstrap is not None and not view.bootstrap._inferences.has_means:
        warn(
            "The mean scores have the model's intervals. For resampled ones, use "
            "bootstrap(resample='rows')."
        )
    rows = view.analysis.rows
    own = {factor for k in view.terms for factor in rows.terms[k].factors}
    return plot_effects(canvas, tables._score_margins([name], view.bootstrap), own, *shown)


def _scores_in_space(
    tables: ComponentTables, view: ordination.View, options: PlotOptions
) -> pd.DataFrame:
    check_choice("scores", options.scores, ("wa", "lc"))
    check_offered(Offer.ROWS_IN_MEMORY, view.analysis.traits, "A map of the scores")
    over = options.over
    needs = "The map needs the rows' two coordinates, as in over=['east', 'north']"
    if isinstance(over, np.ndarray) and over.ndim == 2:
        over = [pd.Series(column).to_numpy() for column in over.T]
    elif isinstance(over, pd.DataFrame):
        over = [column for _, column in over.items()]
    if not isinstance(over, list | tuple) or len(over) != 2:
        raise CPCAError(f"{needs}.")
    scores = (tables.wa_scores if options.scores == "wa" else tables.scores)[view.names[0]]
    places = [pd.Series(view.study.variable(given, "over")) for given in over]
    names = [default if x.name is None else x.name for x, default in zip(places, "xy", strict=True)]
    with explained(needs):
        values = np.asarray_chkfinite([*(x.to_numpy(dtype=float) for x in places), scores])
    return pd.DataFrame(values.T, scores.index, [*names, scores.name])


def _map(
    canvas: Canvas, plotted: Plotted, kind: str, view: ordination.View, options: PlotOptions
) -> Any:
    check_choice("outline", options.outline, ("ellipse", "hull", None))
    if options.regions is not None and options.bootstrap is None:
        raise CPCAError("regions= chooses among the regions of bootstrap=, so it needs that.")
    tables: Any = plotted.tables
    titles = [plotted.titles[name] for name in view.names]
    if kind == "stimuli":
        layers = ordination.stimuli(view, tables)
    else:
        residual = plotted.first_residual() if len(tables) == 1 else None
        if residual is not None:
            tables = ordination.WithResidual(tables, residual)
            view = replace(view, names=[*view.names, ordination.RESIDUAL_AXIS])
            share = 100 * residual.proportion.iloc[0]
            titles.append(f"Residual {free_stem(plotted.part)}1 ({share:.1f}%)")
        layers = _biplot_layers(plotted, tables, view, options)
    regions = None if options.regions is None else _as_shown(view, _listed(options.regions))
    return draw_map(canvas, layers, titles, Outlines(view.alpha, regions, options.outline))


def _biplot_layers(
    plotted: Plotted, tables: Any, view: ordination.View, options: PlotOptions
) -> list[Layer]:
    scaling = scaling_of(view.analysis, tables, view.names, options.scaling)
    layers = plotted.layers(view, tables, scaling, options.scores)
    if options.layers is None:
        is_dressed = options.color is not None or options.marker is not None
        layers = [layer for layer in layers if is_dressed or not layer.on_request]
    else:
        wanted = _listed(options.layers)
        for name in wanted or [None]:
            check_choice("Each of layers", name, ordination.LAYERS)
        layers = [layer for layer in layers if layer.key in wanted]
    if options.envfit is None:
        return layers
    given = options.envfit
    if isinstance(given, str):
        given = further_variables(plotted.labels, len(plotted.tables), given)[0]
    points = tables.wa_scores[view.names] * scaling.rows
    return layers + envfit_layers(given, points, view.analysis.rows.metric.diagonal)


def _as_shown(view: ordination.View, labels: list[Any]) -> list[Any]:
    shown = dict(zip(view.study.cols.labels, view.response_names, strict=True))
    return [shown.get(label, label) for label in labels]


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)
