"""Means over one factor and by others: the interaction plot, effects, and growth curves.

A table's last level runs along the axis. Its first levels may make panels, and the rest make lines.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array
from cpca.report.plots.canvas import (
    DASHES,
    MARKERS,
    Canvas,
    are_numbers,
    keep_table,
    line_width,
    marker_size,
    scatter_of,
)
from cpca.report.plots.colours import BLUE, GREY
from cpca.report.plots.legends import Section, columns_across, handle
from cpca.report.plots.loadings import Loadings, beside_effects
from cpca.report.plots.words import plain, text

_MOST_LINES = 12
_MOST_EFFECT_PANELS = 6
_Key = tuple[Any, ...]


@dataclass(frozen=True)
class Profiles:
    """`table` has `mean`, `lower` and `upper`."""

    table: pd.DataFrame
    ylabel: str
    panels: int = 0  # how many of its first levels make panels
    own_scales: bool = False  # the first of those is the response, and each has its own units
    has_marker: bool = False  # the level before the last sets the marker and the dashes
    zero: Any = None  # the level from which these are differences
    raw: pd.Series | None = None  # single observations, under the same levels
    shaded: bool = False  # bands in place of bars


def means(canvas: Canvas, profiles: Profiles) -> Any:
    keys = list(_split(profiles.table, profiles.panels))
    across = None
    if profiles.panels == 2:
        across = len(profiles.table.index.unique(1))
    every = canvas.panels(len(keys), across)
    canvas.legend(*_draw_panels(canvas, every, profiles))
    return canvas.finish(profiles.table)


def effects(canvas: Canvas, profiles: Profiles, loadings: Loadings | None) -> Any:
    """Mean scores, and beside them the loadings."""
    panels = _split(profiles.table, profiles.panels)
    if len(panels) > _MOST_EFFECT_PANELS:
        raise CPCAError(
            f"panel= makes {len(panels)} panels, and the limit beside the loadings is "
            f"{_MOST_EFFECT_PANELS}."
        )
    names = [text(name, 40) for name in _lines(next(iter(panels.values())))]
    size = (6.4 + 2.2 * len(panels), 4.4 + 0.2 * (len(names) // columns_across(names)))
    widths = [3 / len(panels) ** 0.5] * len(panels)
    if loadings is not None:
        widths.append(2 if loadings.is_line else 1)
    every = canvas.side_by_side(widths, size)
    sections = _draw_panels(canvas, every[: len(panels)], profiles)
    # The loadings stand where the legend would.
    canvas.legend(
        *sections, among=every[: len(panels)], place="bottom" if panels.keys() - {()} else "top"
    )
    if loadings is not None:
        beside_effects(canvas, every[-1], loadings)
    return canvas.finish(profiles.table)


def curves(canvas: Canvas, table: pd.DataFrame, groups: int, ylabel: str, x: Any = None) -> Any:
    """As `means`, with `observed` too. The first `groups` levels set the colour, the rest the dash.

    `x` gives the positions, where the last level's labels are not those.
    """
    ax = canvas.open()
    entries = []
    x = _axis(canvas, ax, table, x)
    order = np.argsort(x, kind="stable")
    lines = _lines(table, 28)
    colours = list(dict.fromkeys(key[:groups] for key in lines))
    dashes = list(dict.fromkeys(key[groups:] for key in lines))
    looks = canvas.styles([_level(key) for key in (colours if len(colours) > 1 else dashes)])
    for key, line in lines.items():
        number = colours.index(key[:groups])
        dash = dashes.index(key[groups:])
        colour = looks[number if len(colours) > 1 else dash]["color"]
        marker = MARKERS[(dash if len(dashes) > 1 else number) % len(MARKERS)]
        line = line.iloc[order]
        band = {"color": colour, "alpha": 0.2 if len(lines) < 4 else 0.08, "lw": 0}
        ax.fill_between(x[order], line["lower"], line["upper"], **band)
        drawn = ax.plot(x[order], line["mean"], color=colour, ls=DASHES[dash % 4])[0]
        look = {"s": marker_size(0.7) ** 2, "color": colour, "marker": marker}
        entries.append(((drawn, ax.scatter(x[order], line["observed"], **look)), key))
    ax.set_ylabel(ylabel)
    canvas.legend(Section(_titles(table.index.names[:-1]), entries if len(lines) > 1 else []))
    return canvas.finish(table)


def _draw_panels(canvas: Canvas, every: list[Any], profiles: Profiles) -> list[Section]:
    """Panels of one response share their scale. It returns the legend, which is that of all."""
    tables = _split(profiles.table, profiles.panels)
    raw = {} if profiles.raw is None else _split(profiles.raw, profiles.panels)
    names = profiles.table.index.names[: profiles.panels]
    if profiles.raw is not None:
        keep_table(every[0], profiles.raw.to_frame(), raw=True)
    first_of_scale: dict[Any, Any] = {}
    sections = []
    for ax, (key, table) in zip(every, tables.items(), strict=True):
        first = first_of_scale.setdefault(key[0] if profiles.own_scales else None, ax)
        is_leftmost = ax.get_subplotspec() is None or ax.get_subplotspec().is_first_col()
        if first is not ax:
            ax.sharey(first)
            ax.tick_params(labelleft=is_leftmost)
        sections = _draw_lines(canvas, ax, table, profiles, raw.get(key))
        if is_leftmost or ax is every[0]:
            ax.set_ylabel(profiles.ylabel)
        titles = [
            canvas.text(f"{plain(n)}: {text(k, 99)}") for n, k in zip(names, key, strict=True)
        ]
        if profiles.own_scales:
            titles[0] = canvas.text(key[0])
        if titles:
            ax.set_title("\n".join(titles), size="medium")
    return sections


def _draw_lines(
    canvas: Canvas, ax: Any, table: pd.DataFrame, profiles: Profiles, raw: pd.Series | None
) -> list[Section]:
    lines = _lines(table)
    x = _axis(canvas, ax, table)
    is_scale = are_numbers(table.index.get_level_values(-1))
    step = np.diff(np.sort(x)).min() if len(x) > 1 else 1
    # Lines step aside, so that their bars and their observations do not hide each other.
    spread = min(0.45 * step, 0.022 * len(lines) * max(np.ptp(x), step))
    if raw is not None:
        spread = (0.6 if len(lines) > 1 else 0.3) * step
    elif profiles.shaded:
        spread = 0
    is_band = len(x) > 15 and (is_scale or table.index.nlevels > 1)
    looks, sections = _looks(canvas, list(lines), list(table.index.names[:-1]), profiles.has_marker)
    if profiles.zero is not None:
        zero = (ax.axhline(0, color=GREY, lw=line_width(0.7)), profiles.zero)
        title = sections[0].title if sections else plain(table.index.names[-1])
        sections[:1] = [Section(title, [zero, *(sections[0].entries if sections else [])])]
    observed = {} if raw is None else _split(raw, table.index.nlevels - 1)
    for number, ((key, line), look) in enumerate(zip(lines.items(), looks, strict=True)):
        at = x + spread * (number - (len(lines) - 1) / 2) / len(lines)
        colour = look["color"]
        if key in observed:
            _observations(ax, observed[key], line.index, at, 0.7 * spread / len(lines), look)
        if table.index.nlevels == 1 and not is_scale:  # a line would suggest an order
            look = look | {"linestyle": ""}
        ax.plot(at, line["mean"], ms=0 if is_band else marker_size(0.9), lw=line_width(0.9), **look)
        if is_band or (profiles.shaded and look["linestyle"]):
            ax.fill_between(at, line["lower"], line["upper"], color=colour, alpha=0.15, lw=0)
        else:
            ax.vlines(at, line["lower"], line["upper"], color=colour, lw=line_width(0.9))
    return sections


def _looks(
    canvas: Canvas, keys: list[_Key], names: list[Any], has_marker: bool
) -> tuple[list[dict[str, Any]], list[Section]]:
    """Of each line, and the legend that explains them."""
    count = len(names) - 1 if has_marker else len(names)
    colours = list(dict.fromkeys(key[:count] for key in keys))
    by_colour = [{"color": canvas.theme.accent(BLUE), "marker": "o"}]
    if count:
        by_colour = canvas.styles([_level(key) for key in colours])
    if not has_marker:
        looks = [look | {"linestyle": DASHES[k // 7]} for k, look in enumerate(by_colour)]
        entries = [(handle(**look), key) for look, key in zip(looks, keys, strict=True)]
        return looks, [Section(_titles(names), entries)] if names else []
    shapes = list(dict.fromkeys(key[-1] for key in keys))
    by_shape = [
        {"marker": "o^sDvP*h"[k % 8], "linestyle": DASHES[k % 4]} for k in range(len(shapes))
    ]
    looks = [by_colour[colours.index(k[:count])] | by_shape[shapes.index(k[-1])] for k in keys]
    coloured = [(handle("-", color=x["color"]), k) for x, k in zip(by_colour, colours, strict=True)]
    shaped = [(handle(color=GREY, **x), k) for x, k in zip(by_shape, shapes, strict=True)]
    sections = [Section(_titles(names[:-1]), coloured)] if count else []
    return looks, [*sections, Section(_titles(names[-1:]), shaped)]


def _observations(
    ax: Any, values: pd.Series, cells: pd.Index, at: Array, width: float, look: dict[str, Any]
) -> None:
    places = cells.get_level_values(-1).get_indexer(values.index.get_level_values(-1))
    is_crowd = len(values) > 100 * len(cells)
    ax.scatter(
        at[places] + width * scatter_of(len(values)),
        values,
        s=marker_size(0.3 if is_crowd else 0.55) ** 2,
        color=look["color"],
        marker=look["marker"],
        alpha=0.15 if is_crowd else 0.45,
        linewidths=0,
        rasterized=len(values) > 2000,
        zorder=1,
    )


def _split(table: Any, count: int) -> dict[_Key, Any]:
    """By its first levels, which the parts lose."""
    if not count:
        return {(): table}
    first = list(range(count))
    places: dict[_Key, list[int]] = {}
    for place, key in enumerate(table.index):
        places.setdefault(key[:count], []).append(place)
    return {key: table.iloc[rows].droplevel(first) for key, rows in places.items()}


def _lines(table: pd.DataFrame, most: int = _MOST_LINES) -> dict[_Key, pd.DataFrame]:
    lines = _split(table, table.index.nlevels - 1)
    if len(lines) > most:
        raise CPCAError(
            f"{_titles(table.index.names[:-1])} would make {len(lines):,} lines, and the limit is "
            f"{most}. Use means(), or plot the components' effects."
        )
    return lines


def _axis(canvas: Canvas, ax: Any, table: pd.DataFrame, positions: Any = None) -> Any:
    """Numbers keep their spacing, unless that would crowd them."""
    levels = list(table.index.unique(-1) if table.index.nlevels > 1 else table.index)
    ax.set_xlabel(canvas.text(plain(table.index.names[-1])))
    if positions is None and are_numbers(levels):
        x = np.array(levels, float)
        if len(x) > 7 or (len(x) > 1 and np.diff(np.sort(x)).min() > np.ptp(x) / 50):
            if len(x) <= 12 and np.diff(np.sort(x)).min() > np.ptp(x) / 15:
                ax.set_xticks(x, [canvas.text(level) for level in levels])
                ax.margins(x=0.05 if len(x) > 4 else 0.12)
            return x
    x = np.arange(len(levels), dtype=float) if positions is None else np.asarray(positions, float)
    step = -(-len(x) // 20)
    names = [canvas.text(level, 20) for level in levels][::step]
    slanted = {} if canvas.fits_across(ax, names) else {"rotation": 45, "ha": "right"}
    ax.set_xticks(x[::step], names, **slanted)
    ax.margins(x=0.05 if len(x) > 4 else 0.15)
    return x


def _level(key: _Key) -> Any:
    return key[0] if len(key) == 1 else key


def _titles(names: Any) -> Any:
    return _level(tuple(map(plain, names)))
