"""Maps: layers of points and arrows in the plane of two components."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, ratio
from cpca.report.plots.canvas import BROWN, GREEN, GREY, RED, SLATE, axes, ink, legend, style, text
from cpca.report.plots.outlines import around, regions

_MOST_GROUPS = 20
_FEW = 15
_CLOUD = 2000


@dataclass(frozen=True)
class Layer:
    name: str
    points: pd.DataFrame  # one or two columns
    colour: Any = GREY
    marker: str | None = "o"  # None draws arrows
    labels: int | None = 0  # how many of the outermost to name; None names all of a few
    groups: pd.Series | None = None  # colours the points
    cov: Array | None = None  # a 2 x 2 covariance for each point
    shifts: Array | None = None  # from each point to the centre of its region
    stretch: bool = False  # lengths are relative, so scale them to the other layers


@dataclass(frozen=True)
class Outlines:
    """What is drawn around points."""

    alpha: float = 0.05
    regions: Collection[Any] | None = None  # the labels that get their bootstrap region
    groups: str | None = None  # "ellipse" or "hull"


def draw_map(
    ax: Any, layers: Sequence[Layer], titles: Sequence[str], outlines: Outlines | None = None
) -> Any:
    ax = axes(ax, (7.2, 5.4))
    outlines = outlines or Outlines()
    flat = len(titles) == 1
    from cpca.report.plots.labels import Name, Names, Obstacles

    layers = _distinct_colours([layer for layer in layers if len(layer.points)])
    _check_outlines(layers, outlines, flat)
    reach = max((_reach(layer) for layer in layers if not layer.stretch), default=0.0)
    entries: list[tuple[Any, Any]] = []
    names: list[list[Name]] = []
    markers, dots, shafts = ([np.zeros((0, 2))] for _ in range(3))
    top = 0.0  # on a map of one component, where the next layer's band starts
    for layer in layers:
        is_stretched = layer.stretch and reach and _reach(layer)
        factor = _round(0.9 * reach / _reach(layer)) if is_stretched else 1.0
        xy = layer.points.to_numpy(dtype=float) * factor
        # A residual axis is often the longer, and must not take all the names.
        units = np.abs(xy).max(axis=0) if titles[-1].startswith("Residual") else 1
        outer = np.argsort(-np.linalg.norm(ratio(xy, units, 0), axis=1), kind="stable")
        few = len(xy) <= (_FEW if layer.marker is None else 35)
        named = outer[: layer.labels if layer.labels is not None else len(xy) if few else _FEW]
        if flat:
            xy = np.column_stack([xy[:, 0], top - _depths(layer, xy[:, 0], named)])
            top = xy[:, 1].min() - 2
        starts = xy * [0, flat]
        arrows = {}
        title = layer.name + (f" (× {factor:g})" if factor != 1 else "")
        if layer.marker is None:
            drawn = outer if len(xy) <= 40 and not len(named) else named
            arrows = _arrows(ax, layer, starts, xy, drawn)
            entries.append((_handle(color=layer.colour, linestyle="-"), title))
            shafts.append(np.linspace(starts[drawn], xy[drawn], 40).reshape(-1, 2))
        else:
            entries += _points(ax, layer, xy, title, outlines)
        if layer.cov is not None:
            shown = _with_regions(layer, outlines, outer)
            centres = xy.copy()
            if layer.shifts is not None:
                centres[:, : len(titles)] += layer.shifts * factor
            regions(ax, centres[shown], layer.cov[shown] * factor**2, layer.colour, outlines.alpha)
        # A cloud is drawn as a haze, in which no single point can be hidden.
        markers.append(xy[named] if len(xy) > _CLOUD or layer.marker is None else xy)
        dots.append(xy if len(xy) <= _CLOUD else xy[:0])
        outward = (xy - starts) * ratio(1, np.linalg.norm(xy - starts, axis=1), 0)[:, None]
        colour = layer.colour if layer.groups is None else ink()
        is_needed = len(xy) <= _FEW
        names.append(
            [
                Name(
                    xy[k],
                    layer.points.index[k],
                    colour,
                    outward[k],
                    is_needed,
                    None if is_needed else arrows.get(k),
                )
                for k in named
            ]
        )
    if any(layer.cov is not None for layer in layers):
        ring = _handle(color=GREY, marker="o", markerfacecolor="none", markersize=10)
        entries.append((ring, f"{100 * (1 - outlines.alpha):.4g}% bootstrap regions"))
    _frame(ax, titles)
    legend(ax, entries)
    if any(names):  # the later layers are the smaller, and are named first
        Names(ax, sum(names[::-1], []), Obstacles(*map(np.concatenate, (markers, dots, shafts))))
        ax.figure.draw_without_rendering()
    return ax


def _distinct_colours(layers: list[Layer]) -> list[Layer]:
    """Where groups have the colours, the other layers do without."""
    if all(layer.groups is None for layer in layers):
        return layers
    plain = {RED: SLATE, GREEN: BROWN}
    return [
        x if x.groups is not None else replace(x, colour=plain.get(x.colour, ink())) for x in layers
    ]


def _check_outlines(layers: list[Layer], outlines: Outlines, flat: bool) -> None:
    known = [label for layer in layers if layer.cov is not None for label in layer.points.index]
    unknown = [label for label in outlines.regions or () if label not in known]
    if unknown:
        raise CPCAError(
            f"regions= names {listing(unknown)}, but the points with a bootstrap are "
            f"{listing(known, 8) or 'none'}."
        )
    grouped = [x for x in layers if x.groups is not None and not _is_gradient(x.groups)]
    if outlines.groups and (flat or not grouped):
        raise CPCAError("outline= needs two axes, and rows that color= puts into groups.")


def _with_regions(layer: Layer, outlines: Outlines, outer: Array) -> Array:
    """Those chosen; or all of a few, and else the outermost."""
    if outlines.regions is not None:
        return np.flatnonzero([label in outlines.regions for label in layer.points.index])
    return np.arange(len(outer)) if len(outer) <= 20 else outer[:6]


def _depths(layer: Layer, x: Array, named: Array) -> Array:
    """On a map of one component, in lines of text. They only keep neighbours apart."""
    scattered = np.argsort(np.argsort(x)) * (np.sqrt(5) - 1) / 2 % 1
    if layer.marker is not None:
        return np.asarray(scattered * min(len(x) / 3, 7))
    depths = len(named) + scattered  # the arrows read as a ranked list, above the dots
    depths[named] = np.argsort(np.argsort(-x[named]))
    return np.asarray(depths)


def _reach(layer: Layer) -> float:
    return float(np.nanquantile(np.linalg.norm(layer.points.to_numpy(dtype=float), axis=1), 0.999))


def _round(factor: float) -> float:
    return float(f"{factor:.2g}")


def _points(
    ax: Any, layer: Layer, xy: Array, name: str, outlines: Outlines
) -> list[tuple[Any, Any]]:
    many = len(xy) > _CLOUD
    options = {
        "s": 2 if many else 12 if len(xy) > 100 else 28,
        "alpha": 0.25 if many else 0.85,
        "linewidths": 0,
        "rasterized": many,
    }
    groups = layer.groups
    if groups is None:
        ax.scatter(*xy.T, color=layer.colour, marker=layer.marker, **options)
        return [(_handle(color=layer.colour, marker=layer.marker), name)]
    if _is_gradient(groups):
        dots = ax.scatter(
            *xy.T, c=groups.to_numpy(dtype=float, na_value=np.nan), cmap="viridis", **options
        )
        bar = ax.figure.colorbar(
            dots, ax=ax, location="bottom", shrink=0.5, label=text(groups.name or "")
        )
        bar.solids.set_alpha(1)
        return []
    categories = pd.Categorical(groups).remove_unused_categories()
    if len(categories.categories) > _MOST_GROUPS:
        raise CPCAError(
            f"color= has {len(categories.categories):,} groups, and the limit is {_MOST_GROUPS}."
        )
    entries = []
    for code, label in [*enumerate(categories.categories), (-1, "missing")]:
        look = style(code) if code >= 0 else {"color": GREY, "marker": "X"}
        if np.any(categories.codes == code):
            ax.scatter(*xy[categories.codes == code].T, **look, **options)
            entries.append((_handle(**look), label))
            if outlines.groups:
                of_group = xy[categories.codes == code]
                around(ax, of_group, outlines.groups, look["color"], outlines.alpha)
    return entries


def _is_gradient(groups: pd.Series) -> bool:
    return groups.dtype.kind in "fiu" and groups.nunique() > 7


def _arrows(ax: Any, layer: Layer, starts: Array, xy: Array, drawn: Array) -> dict[int, Any]:
    """Too many arrows would hide each other, so those without a name become dots."""
    rest = np.arange(len(xy)) if len(xy) > _FEW else np.setdiff1d(np.arange(len(xy)), drawn)
    faint = {
        "s": 4 if len(rest) > 500 else 8,
        "alpha": 0.3 if len(rest) > 500 else 0.6,
        "linewidths": 0,
        "rasterized": len(rest) > 2000,
    }
    ax.scatter(*xy[rest].T, color=layer.colour, **faint)
    look = {"arrowstyle": "->", "color": layer.colour, "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
    ax.update_datalim(np.vstack([xy, starts[:1]]))
    return {k: ax.annotate("", xy[k], starts[k], arrowprops=look | {"alpha": 0.8}) for k in drawn}


def _handle(linestyle: str = "", **look: Any) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], linestyle=linestyle, **look)


def _frame(ax: Any, titles: Sequence[str]) -> None:
    ax.axvline(0, color=GREY, lw=0.5, zorder=0)
    ax.set_xlabel(titles[0])
    ax.margins(0.12)
    ax.autoscale_view()
    if len(titles) == 1:
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    else:
        ax.axhline(0, color=GREY, lw=0.5, zorder=0)
        ax.set_ylabel(titles[1])
        ax.set_aspect("equal", adjustable="datalim")
