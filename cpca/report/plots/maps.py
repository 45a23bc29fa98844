"""Maps: layers of points and arrows in the plane of two components."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, require
from cpca.linalg.arrays import Array
from cpca.report.plots.canvas import GREY, axes, ink, legend, style, text

_MOST_GROUPS = 20


@dataclass(frozen=True)
class Layer:
    name: str
    points: pd.DataFrame  # one or two columns
    colour: Any = GREY
    marker: str | None = "o"  # None draws arrows
    labels: int | None = 0  # how many of the outermost to name; None names all of a few
    groups: pd.Series | None = None  # colours the points
    cov: Array | None = None  # a 2 x 2 covariance for each point
    stretch: bool = False  # lengths are relative, so scale them to the other layers


def draw_map(ax: Any, layers: Sequence[Layer], titles: Sequence[str], level: float = 0.95) -> Any:
    ax = axes(ax, (7.2, 5.2))
    layers = [layer for layer in layers if len(layer.points)]
    reach = max((_reach(layer) for layer in layers if not layer.stretch), default=0.0)
    entries: list[tuple[Any, Any]] = []
    names: list[tuple[Array, Any, Any]] = []
    for number, layer in enumerate(layers):
        factor = (
            _round(0.9 * reach / _reach(layer))
            if layer.stretch and reach and _reach(layer)
            else 1.0
        )
        xy = layer.points.to_numpy(dtype=float) * factor
        if len(titles) == 1:  # one component: a row for each layer, spread by rank
            xy = np.column_stack(
                [xy[:, 0], -number - 0.8 * np.argsort(np.argsort(-xy[:, 0])) / len(xy)]
            )
        few = len(xy) <= (15 if layer.marker is None else 35)
        count = layer.labels if layer.labels is not None else len(xy) if few else 15
        outer = np.argsort(-np.linalg.norm(xy[:, : len(titles)], axis=1), kind="stable")[:count]
        name = layer.name + (f" (× {factor:g})" if factor != 1 else "")
        if layer.marker is None:
            entries.append((_arrows(ax, layer, xy, outer, len(titles) == 1), name))
        else:
            entries += _points(ax, layer, xy, name)
        if layer.cov is not None:
            shown = outer if len(xy) > 60 else np.arange(len(xy))
            _regions(ax, xy[shown], layer.cov[shown] * factor**2, layer.colour, level)
        colour = layer.colour if layer.groups is None else ink()
        names += [(xy[k], layer.points.index[k], colour) for k in outer]
    _frame(ax, titles)
    legend(ax, entries)
    _place(ax, names)
    return ax


def _reach(layer: Layer) -> float:
    return float(np.nanquantile(np.linalg.norm(layer.points.to_numpy(dtype=float), axis=1), 0.999))


def _round(factor: float) -> float:
    return float(f"{factor:.2g}")


def _points(ax: Any, layer: Layer, xy: Array, name: str) -> list[tuple[Any, Any]]:
    many = len(xy) > 2000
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
    if groups.dtype.kind in "fiu" and groups.nunique() > 7:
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
    return entries


def _arrows(ax: Any, layer: Layer, xy: Array, named: Array, flat: bool) -> Any:
    """Too many arrows would hide each other, so those without a name become dots."""
    drawn = np.arange(len(xy)) if len(xy) <= 40 and not len(named) else named
    rest = np.setdiff1d(np.arange(len(xy)), drawn)
    faint = {
        "s": 4 if len(rest) > 500 else 8,
        "alpha": 0.3 if len(rest) > 500 else 0.6,
        "linewidths": 0,
        "rasterized": len(rest) > 2000,
    }
    ax.scatter(*xy[rest].T, color=layer.colour, **faint)
    for x, y in xy[drawn]:
        arrow = {
            "arrowstyle": "->",
            "color": layer.colour,
            "lw": 0.9,
            "alpha": 0.8,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        ax.annotate("", (x, y), (0, y if flat else 0), arrowprops=arrow)
    ax.update_datalim(np.vstack([xy, [0, xy[0, 1] if flat else 0]]))
    return _handle(color=layer.colour, linestyle="-")


def _regions(ax: Any, xy: Array, cov: Array, colour: Any, level: float) -> None:
    from matplotlib.patches import Ellipse
    from scipy.special import ndtri

    for centre, matrix in zip(xy, cov, strict=True):
        if not np.isfinite(matrix).all():
            continue
        if len(matrix) == 1:
            half = ndtri(0.5 + level / 2) * np.sqrt(matrix[0, 0])
            ax.plot(
                [centre[0] - half, centre[0] + half], [centre[1]] * 2, color=colour, lw=4, alpha=0.3
            )
            continue
        values, vectors = np.linalg.eigh(matrix)
        width, height = 2 * np.sqrt(-2 * np.log(1 - level) * np.maximum(values[::-1], 0))
        angle = np.degrees(np.arctan2(vectors[1, 1], vectors[0, 1]))
        ax.add_patch(Ellipse(centre, width, height, angle=angle, color=colour, alpha=0.18, lw=0.8))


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


def _place(ax: Any, names: list[tuple[Array, Any, Any]]) -> None:
    if not names:
        return
    adjust = require("adjustText", "plot").adjust_text
    ax.figure.draw_without_rendering()  # settle the layout, against which labels are measured
    halo = require("matplotlib.patheffects", "plot").withStroke(
        linewidth=2, foreground=ax.get_facecolor()
    )
    options = {"fontsize": 8, "ha": "center", "va": "center", "in_layout": False}
    options |= {"path_effects": [halo], "zorder": 5}
    texts = [ax.text(*xy, text(label, 24), color=colour, **options) for xy, label, colour in names]
    x, y = np.array([xy for xy, _, _ in names]).T
    state, log = np.random.get_state(), logging.getLogger("adjustText")  # noqa: NPY002
    level = log.level
    try:  # adjustText draws on NumPy's global generator, which is the user's
        np.random.seed(0)  # noqa: NPY002
        log.setLevel(logging.ERROR)
        leader = {"arrowstyle": "-", "color": GREY, "lw": 0.4}
        adjust(
            texts,
            x=x,
            y=y,
            ax=ax,
            iter_lim=200,
            expand=(1.25, 1.45),
            force_text=(0.4, 0.6),
            arrowprops=leader,
            min_arrow_len=12,
        )
    finally:
        np.random.set_state(state)  # noqa: NPY002
        log.setLevel(level)
