"""Maps: layers of points and arrows in the plane of two components."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, ratio
from cpca.report.plots.canvas import Canvas, line_width, marker_size, scatter_of
from cpca.report.plots.colours import BROWN, GREEN, GREY, INK, RED, SLATE
from cpca.report.plots.layers import Layer, tidy
from cpca.report.plots.legends import Section, handle
from cpca.report.plots.marks import Marks, is_gradient, marks_of
from cpca.report.plots.naming import FEW, Named, check_chosen, named_points
from cpca.report.plots.outlines import around, regions
from cpca.report.plots.words import level_words, text

_CLOUD = 2000


@dataclass(frozen=True)
class Outlines:
    """What is drawn around points."""

    alpha: float = 0.05
    regions: Collection[Any] | None = None  # the labels that get their bootstrap region
    groups: str | None = None  # "ellipse" or "hull"


def draw_map(
    canvas: Canvas, layers: Sequence[Layer], titles: Sequence[str], outlines: Outlines | None = None
) -> Any:
    ax = canvas.open((7.2, 5.4))
    from cpca.report.plots.labels import Names, Obstacles

    outlines = outlines or Outlines()
    layers = _distinct_colours([layer for layer in layers if len(layer.points)])
    if not layers:
        raise CPCAError("These layers have no points here, so there is nothing to draw.")
    _check_outlines(layers, outlines, len(titles) == 1)
    check_chosen(canvas, layers)
    factors = _stretches(layers)
    layers = [_stretched(layer, factor) for layer, factor in zip(layers, factors, strict=True)]
    drawing = _Drawing(canvas, titles, outlines)
    for layer in layers:
        drawing.add(layer)
    if any(layer.cov is not None for layer in layers):
        ring = handle(color=GREY, marker="o", markerfacecolor="none", markersize=marker_size(1.7))
        drawing.symbols.append((ring, f"{level_words(outlines.alpha)} confidence regions"))
    _frame(ax, titles)
    is_alone = len(layers) == 1 and len(drawing.symbols) == 1
    canvas.legend(*drawing.sections, Section("Symbols", [] if is_alone else drawing.symbols))
    sizes = [len(layer.points) for layer in layers]
    canvas.finish(tidy(layers).assign(stretch=np.repeat(factors, sizes)))
    if drawing.names:
        # Those that must be shown choose their places first, and then the later, smaller layers.
        names = sorted(drawing.names, key=lambda name: not name.is_kept)
        hidden = (drawing.markers, drawing.dots, drawing.shafts)
        obstacles = Obstacles(*(np.vstack([np.zeros((0, 2)), *some]) for some in hidden))
        Names(ax, names, obstacles, canvas.theme.paper)
        ax.figure.canvas.figure.draw_without_rendering()  # a subfigure cannot draw itself
    return ax


@dataclass
class _Drawing:
    """A map in the making: what its legend and its names need to know of the layers so far."""

    canvas: Canvas
    titles: Sequence[str]
    outlines: Outlines
    sections: list[Section] = field(default_factory=list)
    symbols: list[tuple[Any, Any]] = field(default_factory=list)
    names: list[Any] = field(default_factory=list)
    markers: list[Array] = field(default_factory=list)
    dots: list[Array] = field(default_factory=list)
    shafts: list[Array] = field(default_factory=list)
    colours: dict[str, dict[str, Any]] = field(default_factory=dict)  # by layer and level
    top: float = 0.0  # on a map of one component, where the next layer's band starts

    def add(self, layer: Layer) -> None:
        canvas = self.canvas
        is_flat = len(self.titles) == 1
        xy = layer.points.to_numpy(dtype=float)
        # A residual axis is often the longer, and must not take all the names.
        units = np.abs(xy).max(axis=0) if self.titles[-1].startswith("Residual") else 1
        outer = np.argsort(-np.linalg.norm(ratio(xy, units, 0), axis=1), kind="stable")
        named = named_points(canvas, layer, outer)
        if is_flat:
            xy = np.column_stack([xy[:, 0], self.top - _depths(layer, xy[:, 0], named.places)])
            self.top = xy[:, 1].min() - 2
        starts = xy * [0, 1] if is_flat else np.zeros(xy.shape)
        colour = canvas.theme.accent(layer.colour, layer.name)
        marks = self._marks(layer, colour)
        arrows = {}
        if layer.marker is None:
            drawn = outer if len(xy) <= 40 and not len(named.places) else named.places
            arrows = _arrows(canvas.ax, marks, starts, xy, drawn)
            self.shafts.append(np.linspace(starts[drawn], xy[drawn], 40).reshape(-1, 2))
        else:
            self._points(layer, marks, xy)
        if not marks.sections:
            look = {"linestyle": "-"} if layer.marker is None else {"marker": layer.marker}
            is_plain = layer.groups is None or layer.centres_of
            self.symbols.append((handle(color=colour if is_plain else GREY, **look), layer.name))
        if layer.cov is not None:
            shown = _with_regions(layer, self.outlines, outer)
            centres = xy.copy()
            if layer.shifts is not None:
                centres[:, : len(self.titles)] += layer.shifts
            alpha = self.outlines.alpha
            regions(canvas.ax, centres[shown], layer.cov[shown], marks.colours[shown], alpha)
        # A cloud is drawn as a haze, in which no single point can be hidden.
        self.markers.append(xy[named.places] if len(xy) > _CLOUD or layer.marker is None else xy)
        self.dots.append(xy if len(xy) <= _CLOUD else xy[:0])
        self._name(layer, named, marks, xy, starts, arrows)

    def _marks(self, layer: Layer, colour: Any) -> Marks:
        """A centroid has the colour of its group, where the points are coloured by that factor."""
        from matplotlib.colors import to_rgba

        if not layer.centres_of:
            marks = marks_of(self.canvas, layer, colour, sum(map(len, self.colours.values())))
            self.sections += marks.sections
            self.colours[layer.key] = marks.by_level
            return marks
        marks = marks_of(self.canvas, replace(layer, groups=None), colour, 0)
        by_level = self.colours.get(layer.centres_of, {})
        for k, level in enumerate([] if layer.groups is None else layer.groups):
            if level in by_level:
                marks.colours[k] = to_rgba(by_level[level])
        return marks

    def _points(self, layer: Layer, marks: Marks, xy: Array) -> None:
        ax = self.canvas.ax
        is_cloud = len(xy) > _CLOUD
        size = marker_size(0.25 if is_cloud else 0.6 if len(xy) > 100 else 0.9)
        look = {"s": size**2, "alpha": 0.25 if is_cloud else 0.85, "linewidths": 0}
        if layer.centres_of:
            edge = {"edgecolors": self.canvas.theme.ink, "linewidths": line_width(0.5)}
            size = marker_size(1.1 if layer.groups is None else 1.6)
            look = {"s": size**2, "zorder": 4} | edge
        for marker in dict.fromkeys(marks.markers):
            has_it = marks.markers == marker
            colours = marks.colours[has_it]
            if not np.ptp(colours, axis=0).any():
                colours = colours[:1]  # which draws faster
            ax.scatter(*xy[has_it].T, color=colours, marker=marker, rasterized=is_cloud, **look)
        if self.outlines.groups and _is_outlined(layer):
            for code in np.unique(marks.groups):
                inside = marks.groups == code
                colour = tuple(marks.colours[inside][0])
                around(ax, xy[inside], self.outlines.groups, colour, self.outlines.alpha)

    def _name(
        self,
        layer: Layer,
        named: Named,
        marks: Marks,
        xy: Array,
        starts: Array,
        arrows: dict[int, Any],
    ) -> None:
        from cpca.report.plots.labels import Name

        theme = self.canvas.theme
        outward = (xy - starts) * ratio(1, np.linalg.norm(xy - starts, axis=1), 0)[:, None]
        is_needed = len(named.places) <= FEW if layer.centres_of else len(xy) <= FEW
        names = []
        for k, is_kept in zip(named.places, named.are_kept, strict=True):
            colour = theme.ink if layer.centres_of else theme.for_text(tuple(marks.colours[k]))
            label = layer.points.index[k]
            words = self.canvas.text(label, 24) if named.may_rename(label) else text(label, 24)
            arrow = None if is_needed or is_kept else arrows.get(k)
            is_bold = bool(layer.centres_of)
            if words:
                names.append(
                    Name(xy[k], words, colour, outward[k], is_needed, is_kept, is_bold, arrow)
                )
        self.names[:0] = names


def _stretches(layers: list[Layer]) -> list[float]:
    """The factor that brings each layer's arrows to the points' range. Centroids follow theirs."""
    fixed = [layer for layer in layers if not layer.stretch]
    reach = max(map(_reach, fixed), default=0.0)
    factors = []
    for layer in layers:
        owners = [other for other in layers if layer.centres_of and other.key == layer.centres_of]
        own = _reach(owners[0] if owners else layer)
        is_stretched = layer.stretch and reach and own
        factors.append(float(f"{0.9 * reach / own:.2g}") if is_stretched else 1.0)
    return factors


def _stretched(layer: Layer, factor: float) -> Layer:
    return replace(
        layer,
        points=layer.points * factor,
        cov=None if layer.cov is None else layer.cov * factor**2,
        shifts=None if layer.shifts is None else layer.shifts * factor,
    )


def _distinct_colours(layers: list[Layer]) -> list[Layer]:
    """Where groups have the colours, the other layers do without."""
    if all(layer.groups is None or layer.centres_of for layer in layers):
        return layers
    plain = {RED: SLATE, GREEN: BROWN, GREY: GREY}
    return [replace(layer, colour=plain.get(layer.colour, INK)) for layer in layers]


def _is_outlined(layer: Layer) -> bool:
    has_groups = layer.groups is not None and not is_gradient(layer.groups)
    return has_groups and not layer.centres_of and layer.key != "responses"


def _check_outlines(layers: list[Layer], outlines: Outlines, is_flat: bool) -> None:
    known = [label for layer in layers if layer.cov is not None for label in layer.points.index]
    unknown = [label for label in outlines.regions or () if label not in known]
    if unknown:
        raise CPCAError(
            f"regions= names {listing(unknown)}, but the points with a bootstrap are "
            f"{listing(known, 8) or 'none'}."
        )
    if outlines.groups and (is_flat or not any(map(_is_outlined, layers))):
        raise CPCAError("outline= needs two axes, and rows that color= puts into groups.")


def _with_regions(layer: Layer, outlines: Outlines, outer: Array) -> Array:
    """Those chosen; or all of a few, and else the outermost."""
    if outlines.regions is not None:
        return np.flatnonzero([label in outlines.regions for label in layer.points.index])
    return np.arange(len(outer)) if len(outer) <= 20 else outer[:6]


def _depths(layer: Layer, x: Array, named: Array) -> Array:
    """On a map of one component, in lines of text. They only keep neighbours apart."""
    scattered = scatter_of(len(x))[np.argsort(np.argsort(x))] + 0.5
    if layer.marker is not None:
        return np.asarray(scattered * min(len(x) / 3, 7))
    depths = len(named) + scattered  # the arrows read as a ranked list, above the dots
    depths[named] = np.argsort(np.argsort(-x[named]))
    return np.asarray(depths)


def _reach(layer: Layer) -> float:
    return float(np.nanquantile(np.linalg.norm(layer.points.to_numpy(dtype=float), axis=1), 0.999))


def _arrows(ax: Any, marks: Marks, starts: Array, xy: Array, drawn: Array) -> dict[int, Any]:
    """Too many arrows would hide each other, so those without a name become dots."""
    rest = np.arange(len(xy)) if len(xy) > FEW else np.setdiff1d(np.arange(len(xy)), drawn)
    is_dense = len(rest) > 500
    ax.scatter(
        *xy[rest].T,
        color=marks.colours[rest],
        s=marker_size(0.33 if is_dense else 0.47) ** 2,
        alpha=0.3 if is_dense else 0.6,
        linewidths=0,
        rasterized=len(rest) > _CLOUD,
    )
    look = {"arrowstyle": "->", "lw": line_width(0.6), "shrinkA": 0, "shrinkB": 0, "alpha": 0.8}
    ax.update_datalim(np.vstack([xy, starts[:1]]))
    return {
        k: ax.annotate("", xy[k], starts[k], arrowprops=look | {"color": marks.colours[k]})
        for k in drawn
    }


def _frame(ax: Any, titles: Sequence[str]) -> None:
    ax.axvline(0, color=GREY, lw=0.5, zorder=0.6)
    ax.set_xlabel(titles[0])
    ax.margins(0.12)
    ax.autoscale_view()
    if len(titles) == 1:
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    else:
        ax.axhline(0, color=GREY, lw=0.5, zorder=0.6)
        ax.set_ylabel(titles[1])
        ax.set_aspect("equal", adjustable="datalim")


def score_map(canvas: Canvas, table: pd.DataFrame, title: str) -> Any:
    """The columns are two coordinates and a score, which sets each row's size and colour."""
    x, y, scores = table.to_numpy(dtype=float).T
    shape = np.clip(ratio(np.ptp(x), np.ptp(y), 1), 0.25, 4)
    ax = canvas.open((2 + 5.5 * min(shape, 1), 0.9 + 5.5 / max(shape, 1)))
    top = np.abs(scores).max() or 1.0
    largest = marker_size(np.clip(26 / np.sqrt(len(table)), 0.6, 3.2))
    dots = ax.scatter(
        x,
        y,
        c=scores,
        s=largest**2 * (0.12 + 0.88 * np.abs(scores) / top),
        cmap=canvas.theme.gradient("RdBu_r"),
        vmin=-top,
        vmax=top,
        edgecolors=canvas.theme.accent(GREY),
        linewidths=0.4 if len(table) <= _CLOUD else 0,
        rasterized=len(table) > _CLOUD,
    )
    ax.set(xlabel=canvas.text(table.columns[0]), ylabel=canvas.text(table.columns[1]))
    margin = 0.04 * max(np.ptp(x), np.ptp(y)) or 1
    ax.set(xlim=(x.min() - margin, x.max() + margin), ylim=(y.min() - margin, y.max() + margin))
    ax.set_aspect("equal", adjustable="box" if 0.25 < shape < 4 else "datalim")
    if canvas.has_legend:
        ax.figure.colorbar(dots, ax=ax, label=title, shrink=0.7)
    return canvas.finish(table)
