"""Means over one factor and by another: the interaction plot, effects, and growth curves."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.report.plots.canvas import GREY, axes, ink, legend, style, text, tick_labels

_MOST_LINES = 12
_DASHES = ("-", "--", ":", "-.")


def means(table: pd.DataFrame, ylabel: str, ax: Any, zero: Any = None, shaded: bool = False) -> Any:
    """`table` has `mean`, `lower` and `upper`. Its last level runs along the axis.

    `zero` names the level from which these are differences. `shaded` asks for bands.
    """
    ax = axes(ax)
    lines = _lines(table)
    x = _axis(ax, table)
    is_scale = _are_numbers(table.index.get_level_values(-1))
    step = np.diff(np.sort(x)).min() if len(x) > 1 else 1
    spread = min(0.45 * step, 0.012 * len(lines) * max(np.ptp(x), step))
    is_band = len(x) > 15 and (is_scale or table.index.nlevels > 1)
    entries = [] if zero is None else [(ax.axhline(0, color=GREY, lw=1), zero)]
    for number, (name, line) in enumerate(lines.items()):
        at = (
            x if shaded else x + spread * (number - (len(lines) - 1) / 2) / len(lines)
        )  # so that bars do not hide
        look = style(number) | {"linestyle": _DASHES[number // 7]}
        if table.index.nlevels == 1 and not is_scale:  # a line would suggest an order
            look["linestyle"] = ""
        drawn = ax.plot(at, line["mean"], ms=0 if is_band else 5, lw=1.3, **look)[0]
        if not is_band and not (shaded and look["linestyle"]):
            ax.vlines(at, line["lower"], line["upper"], color=look["color"], lw=1, alpha=0.7)
        else:
            ax.fill_between(at, line["lower"], line["upper"], color=look["color"], alpha=0.15, lw=0)
        entries.append((drawn, name))
    ax.set_ylabel(ylabel)
    legend(ax, entries if table.index.nlevels > 1 else [], _title(table))
    return ax


def effects(
    table: pd.DataFrame,
    ylabel: str,
    loadings: pd.Series,
    count: int,
    ax: Any,
    zero: Any,
    limits: pd.DataFrame | None = None,
) -> Any:
    """Mean scores, and beside them the largest loadings as ranked bars, with any `limits`."""
    if ax is None:
        names = list(_lines(table))
        extra = 0.2 * (len(names) // _legend_columns([text(name, 40) for name in names]))
        ax, bars = axes(None, (8.6, 4.4 + extra), ratios=(3, 1))
    else:
        bars = _beside(ax) if count else None
    means(table, ylabel, ax, zero, shaded=limits is not None)
    if ax.get_legend() is not None:  # the bars stand where it would
        old = ax.get_legend()
        labels = [label.get_text() for label in old.get_texts()]
        ax.legend(
            old.legend_handles,
            labels,
            title=old.get_title().get_text(),
            ncols=_legend_columns(labels),
            **{"loc": "lower left", "bbox_to_anchor": (0, 1), "alignment": "left"},
            **{"frameon": False, "fontsize": "small", "columnspacing": 1.2},
        )
    if not count:
        if bars is not None:
            bars.remove()
        return ax
    places = np.argsort(-loadings.abs().to_numpy(), kind="stable")[:count]
    places = places[np.argsort(loadings.to_numpy()[places], kind="stable")]
    shown = loadings.iloc[places]
    bars.barh(range(len(shown)), shown, color=GREY, height=0.7)
    if limits is not None:
        bars.hlines(range(len(shown)), *limits.to_numpy()[places].T, color=ink(), lw=1)
    tick_labels(bars.yaxis, list(shown.index), most=len(shown), fontsize=8)
    bars.axvline(0, color=GREY, lw=0.5)
    bars.yaxis.tick_right()
    bars.tick_params(axis="y", length=0)
    bars.spines[["top", "right", "left"]].set_visible(False)
    margin = max(6 - len(shown), 0) / 2 + 0.6
    bars.set_ylim(-margin, len(shown) - 1 + margin)
    cut = f"\n({len(shown)} largest of {len(loadings):,})" if len(shown) < len(loadings) else ""
    bars.set_xlabel(("Loading" if limits is None else limits.attrs["title"]) + cut)
    return ax


def curves(table: pd.DataFrame, groups: int, ylabel: str, ax: Any, x: Any = None) -> Any:
    """As `means`, with `observed` too. The first `groups` levels set the colour, the rest the dash.

    `x` gives the positions, where the last level's labels are not those.
    """
    ax = axes(ax)
    entries = []
    x = _axis(ax, table, x)
    order = np.argsort(x, kind="stable")
    lines = _lines(table, 28)
    colours, dashes = (
        list(dict.fromkeys(key[part] for key in lines))
        for part in (slice(groups), slice(groups, None))
    )
    for key, line in lines.items():
        number = colours.index(key[:groups])
        dash = dashes.index(key[groups:])
        look = style(number if len(colours) > 1 else dash)
        line = line.iloc[order]
        look["marker"] = style(dash if len(dashes) > 1 else number)["marker"]
        band = {"color": look["color"], "alpha": 0.2 if len(lines) < 4 else 0.08, "lw": 0}
        ax.fill_between(x[order], line["lower"], line["upper"], **band)
        drawn = ax.plot(x[order], line["mean"], color=look["color"], ls=_DASHES[dash % 4])[0]
        entries.append(((drawn, ax.scatter(x[order], line["observed"], s=18, **look)), key))
    ax.set_ylabel(ylabel)
    legend(ax, entries if len(lines) > 1 else [], _title(table))
    return ax


def panels(table: pd.DataFrame, level: str, ylabel: str) -> Any:
    """The `means` of each measure on a scale of its own. It returns the first Axes."""
    names = list(table.index.unique(level))
    if len(names) > 4:
        raise CPCAError(
            f"The plot holds 4 responses, and there are {len(names):,}. Pass over='response'."
        )
    every = axes(None, (1.4 + 2.8 * len(names), 3.8), ratios=[1] * len(names))
    for name, ax in zip(names, every, strict=True):
        means(table.xs(name, level=level), ylabel if ax is every[0] else "", ax).set_title(
            text(name), size=10
        )
        if ax is not every[-1] and ax.get_legend():
            ax.get_legend().remove()
    return every[0]


def _legend_columns(labels: list[str]) -> int:
    return max(min(len(labels), 70 // (max(map(len, labels)) + 8)), 1)


def _are_numbers(levels: Any) -> bool:
    return all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in levels)


def _beside(ax: Any) -> Any:
    """New Axes in the right quarter of these ones' place."""
    if ax.get_subplotspec() is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position([left, bottom, 0.68 * width, height])
        return ax.figure.add_axes([left + 0.72 * width, bottom, 0.2 * width, height])
    halves = ax.get_subplotspec().subgridspec(1, 2, width_ratios=(3, 1), wspace=0.05)
    ax.set_subplotspec(halves[0])
    return ax.figure.add_subplot(halves[1])


def _lines(table: pd.DataFrame, most: int = _MOST_LINES) -> dict[tuple[Any, ...], pd.DataFrame]:
    if table.index.nlevels == 1:
        return {(): table}
    size = len(table.index.unique(-1))
    if len(table) > most * size:
        raise CPCAError(
            f"{_title(table)} would make {len(table) // size:,} lines, and the limit is {most}. "
            "Use means(), or plot the components' effects."
        )
    starts = range(0, len(table), size)
    return {table.index[start][:-1]: table.iloc[start : start + size] for start in starts}


def _axis(ax: Any, table: pd.DataFrame, positions: Any = None) -> Any:
    """Numbers keep their spacing, unless that would crowd them."""
    levels = list(table.index.unique(-1) if table.index.nlevels > 1 else table.index)
    ax.set_xlabel(text(table.index.names[-1]))
    if positions is None and _are_numbers(levels):
        x = np.array(levels, float)
        if len(x) > 7 or (len(x) > 1 and np.diff(np.sort(x)).min() > np.ptp(x) / 50):
            if len(x) <= 12 and np.diff(np.sort(x)).min() > np.ptp(x) / 15:
                ax.set_xticks(x, [text(level) for level in levels])
            return x
    x = np.arange(len(levels), dtype=float) if positions is None else np.asarray(positions, float)
    step = -(-len(x) // 20)
    names = [text(level, 20) for level in levels]
    slanted = {"rotation": 45, "ha": "right"} if sum(map(len, names[::step])) > 50 else {}
    ax.set_xticks(x[::step], names[::step], **slanted)
    ax.margins(x=0.05 if len(x) > 4 else 0.15)
    return x


def _title(table: pd.DataFrame) -> str | None:
    return ", ".join(map(str, table.index.names[:-1])) or None
