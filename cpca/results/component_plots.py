"""The plots of a set of components: which options go with which kind, and what each shows."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

from cpca.engine.internal import internal_analysis
from cpca.engine.projection import Choice
from cpca.engine.term_spaces import RESIDUAL_ALONE, Selection
from cpca.errors import CPCAError, check_choice, check_level, listing, warn
from cpca.report.plots import charts, ordination
from cpca.report.plots.maps import Outlines, draw_map
from cpca.results.envfit import envfit_layers, further_variables
from cpca.results.margins import ScoreMargins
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
    "effects": {"x", "color", "labels", "over", "reference", "alpha"},
    "loadings": {"labels"},
    "scree": set(),
}


def plot_components(components: Any, kind: str, options: PlotOptions, ax: Any) -> Any:
    check_choice("kind", kind, tuple(_USED))
    _warn_of_unused(kind, options)
    labeller, part, o = components._labels, components._gsvd.part, options
    view = ordination.View.of(
        labeller.study, part.analysis, components, o.x, o.y, o.color, o.labels, o.bootstrap
    )
    if kind == "scree":
        return charts.scree({"": components.proportion}, ax)
    loadings = view.responses(components.loadings)
    if loadings.empty and kind in ("loadings", "stimuli"):
        raise CPCAError("Ready-made distances have no loadings. Use envfit= for the responses.")
    if kind == "loadings":
        titles = ordination.titles(components, list(loadings.columns))
        return charts.heatmap(loadings, titles, ax, o.labels or 40)
    if kind == "effects":
        name = view.names[0]
        title, bars = ordination.titles(components, [name])[0], 15 if o.labels is None else o.labels
        factors, bars = (o.over, o.color), min(bars, len(loadings))
        shown = loadings[name], title, factors, o.reference, bars, o.alpha, ax
        labels = {n for index in labelled_terms(labeller).values() for n in index.names}
        if labels and (o.over is None or o.over in labels):
            return plot_weights(components.predictor_weights, *shown)
        return plot_effects(ScoreMargins(labeller, components.wa_scores[[name]]), *shown)
    return _map(components, kind, view, options, ax)


def _map(components: Any, kind: str, view: ordination.View, o: PlotOptions, ax: Any) -> Any:
    check_choice("outline", o.outline, ("ellipse", "hull", None))
    if o.regions is not None and o.bootstrap is None:
        raise CPCAError("regions= chooses among the regions of bootstrap=, so it needs that.")
    tables = components
    if kind == "stimuli":
        layers = ordination.stimuli(view, components)
    else:
        residual = _first_residual(components) if len(components) == 1 else None
        if residual is not None:
            tables = ordination.WithResidual(components, residual)
            view = replace(view, names=[*view.names, ordination.RESIDUAL_AXIS])
        terms = [k for choice in components._gsvd.part.choices for k in choice.rows.terms]
        layers = components._layers(replace(view, terms=tuple(terms)), tables, o.scaling, o.scores)
        wanted = ordination.LAYERS if o.layers is None else _listed(o.layers)
        for name in wanted or [None]:
            check_choice("Each of layers", name, ordination.LAYERS)
        layers = [x for x, name in zip(layers, ordination.LAYERS, strict=True) if name in wanted]
        if o.envfit is not None:
            given = (
                further_variables(components._labels, len(components), o.envfit)[0]
                if isinstance(o.envfit, str)
                else o.envfit
            )
            factor = ordination.row_factor(tables, view.names, o.scaling or components._scaling)
            points, weights = (
                tables.wa_scores[view.names] * factor,
                view.analysis.rows.metric.diagonal,
            )
            layers += envfit_layers(given, points, weights)
    chosen = None
    if o.regions is not None:  # a response is shown without its stem, and may be named either way
        cols = view.study.cols
        shown = dict(zip(cols.labels, view.responses(components.loadings).index, strict=True))
        chosen = [shown.get(label, label) for label in _listed(o.regions)]
    outlines = Outlines(check_level(o.alpha), chosen, o.outline)
    return draw_map(ax, layers, ordination.titles(tables, view.names), outlines)


def _first_residual(components: Any) -> Any:
    """Of what the row design leaves, if this is a part of the design and there is any."""
    part, analysis = components._gsvd.part, components._gsvd.analysis
    if part.has_residual_rows or len(part.choices) != 1 or analysis.lazy_row_chunks:
        return None
    left = RESIDUAL_ALONE if part.has_error_lines else Selection.unexplained(analysis.rows)
    own = part.choices[0]
    choice = Choice(left, own.cols, 2 if analysis.rows.error_terms and own.typ == 1 else own.typ)
    found = internal_analysis(part.like([choice]), 1)
    return type(components)(components._labels, found, "Residual") if len(found.d) else None


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)


def _warn_of_unused(kind: str, options: PlotOptions) -> None:
    def is_given(field: Any) -> bool:
        value = getattr(options, field.name)
        return value is not None if field.default is None else bool(value != field.default)

    unused = [f.name for f in fields(options) if f.name not in _USED[kind] and is_given(f)]
    if unused:
        warn(f"{listing(unused)} has no effect on the {kind} plot.")
