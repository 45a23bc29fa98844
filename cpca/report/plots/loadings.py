"""Plots of loadings and weights: as a heat map, as bars, or as a line along a spectrum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.linalg.arrays import Array
from cpca.report.plots.canvas import DASHES, Canvas, are_numbers, keep_table, line_width
from cpca.report.plots.colours import BLUE, GREY
from cpca.report.plots.legends import Section
from cpca.report.plots.naming import check_known
from cpca.report.plots.words import spelled


@dataclass(frozen=True)
class Loadings:
    """Of one component. `table` has `value`, and perhaps `lower` and `upper`."""

    table: pd.DataFrame
    title: str
    is_line: bool = False  # its index is then the axis, in order


def heatmap(canvas: Canvas, loadings: pd.DataFrame, titles: list[str]) -> Any:
    """Of many responses it shows the largest, under the component that each loads on."""
    total = len(loadings)
    most = canvas.count or 40
    is_cut = total > most and canvas.chosen is None
    if canvas.chosen is not None:
        loadings = loadings.iloc[_chosen(canvas, loadings.index)]
    elif is_cut:  # each component in turn gives its next largest
        ranks = np.argsort(np.argsort(-loadings.abs().to_numpy(), axis=0, kind="stable"), axis=0)
        chosen = np.argsort(ranks.min(axis=1), kind="stable")[:most]
        owners = ranks[chosen].argmin(axis=1)
        loadings = loadings.iloc[chosen[np.lexsort((-loadings.to_numpy()[chosen, owners], owners))]]
    ax = canvas.open((min(3.2 + 0.8 * len(titles), 12), min(1.8 + 0.16 * len(loadings), 16)))
    values = loadings.to_numpy()
    top = np.abs(values).max()
    shades = canvas.theme.gradient("RdBu_r")
    image = ax.imshow(values, cmap=shades, vmin=-top, vmax=top, aspect="auto")
    ax.grid(False)
    canvas.ticks(ax.yaxis, list(loadings.index), most=85, fontsize="small")
    if is_cut:
        ax.set_ylabel(f"The {most} largest of {total:,} responses")
    step = -(-len(titles) // 10)
    broken = [title.replace(" (", "\n(") for title in titles[::step]]
    ax.set_xticks(range(0, len(titles), step), broken, fontsize="small")
    if canvas.has_legend:
        ax.figure.colorbar(image, ax=ax, label="Loading")
    return canvas.finish(loadings)


def lines(canvas: Canvas, by_component: Mapping[str, pd.DataFrame], ylabel: str) -> Any:
    ax = canvas.open((7.2, 4))
    entries = []
    colours = canvas.theme.of_levels(list(by_component))
    for number, (name, table) in enumerate(by_component.items()):
        entries.append((_line(canvas, ax, table, colours[number], DASHES[number // 7 % 4]), name))
    ax.set_ylabel(ylabel)
    canvas.legend(Section("Component", entries))
    return canvas.finish(pd.concat(by_component, names=["component"]))


def bars(
    canvas: Canvas,
    blocks: Mapping[str, pd.DataFrame],
    title: str,
    line: float = 0,
    key: str = "Block",
) -> Any:
    """Each frame has `value`, and perhaps `lower` and `upper`. Long blocks show their largest.

    `line` is the value that is marked, and `key` the legend's title.
    """
    if canvas.chosen is not None:
        check_known(canvas.chosen, [spelled(x) for frame in blocks.values() for x in frame.index])
    shown = {name: _for_bars(canvas, frame) for name, frame in blocks.items()}
    total = sum(map(len, shown.values()))
    ax = canvas.open((6.4, min(1.6 + 0.22 * total, 20)))
    colours = [canvas.theme.accent(BLUE)]
    if len(shown) > 1:
        colours = canvas.theme.of_levels(list(shown))
    entries = []
    start = 0
    for colour, (name, frame) in zip(colours, shown.items(), strict=True):
        y = start + np.arange(len(frame))
        start += len(frame)
        is_cut = len(frame) < len(blocks[name]) and canvas.chosen is None
        cut = f" ({len(frame)} largest of {len(blocks[name]):,})" if is_cut else ""
        drawn = ax.barh(y, frame["value"], color=colour, height=0.7)
        if len(shown) > 1 and len(frame):
            entries.append((drawn, canvas.text(name) + cut if cut else name))
        elif cut:
            title += f"\n{cut.strip()}"
        if "lower" in frame:
            ax.hlines(y, frame["lower"], frame["upper"], color=canvas.theme.ink, lw=line_width(0.7))
    labels = [label for frame in shown.values() for label in frame.index]
    canvas.ticks(ax.yaxis, labels, most=200, fontsize="small")
    ax.axvline(line, color=GREY, lw=0.8, ls="--" if line else "-")
    ax.use_sticky_edges = bool(line)  # else the bars' foot would cut an interval short
    ax.set(xlabel=title, ylim=(total - 0.4, -0.6))
    canvas.legend(Section(key, entries))
    flat = {name: frame.set_axis(frame.index.to_flat_index()) for name, frame in shown.items()}
    return canvas.finish(pd.concat(flat, names=[key.lower(), "label"]))


def beside_effects(canvas: Canvas, ax: Any, loadings: Loadings) -> None:
    """A line, or else the largest as ranked bars."""
    table = loadings.table
    if loadings.is_line:
        _line(canvas, ax, table, canvas.theme.ink, "-")
        ax.set_ylabel(loadings.title)
        keep_table(ax, table)
        return
    if canvas.chosen is not None:
        check_known(canvas.chosen, list(map(spelled, table.index)))
    shown = table.iloc[_largest(canvas, table, 15)].sort_values("value", kind="stable")
    ax.barh(range(len(shown)), shown["value"], color=canvas.theme.accent(GREY), height=0.7)
    if "lower" in shown:
        look = {"color": canvas.theme.ink, "lw": line_width(0.7)}
        ax.hlines(range(len(shown)), shown["lower"], shown["upper"], **look)
    canvas.ticks(ax.yaxis, list(shown.index), most=max(len(shown), 1), fontsize="small")
    ax.axvline(0, color=GREY, lw=0.5)
    ax.yaxis.tick_right()
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    margin = max(6 - len(shown), 0) / 2 + 0.6
    ax.set_ylim(-margin, len(shown) - 1 + margin)
    is_cut = len(shown) < len(table) and canvas.chosen is None
    ax.set_xlabel(
        loadings.title + (f"\n({len(shown)} largest of {len(table):,})" if is_cut else "")
    )
    keep_table(ax, shown)


def _line(canvas: Canvas, ax: Any, table: pd.DataFrame, colour: Any, dashes: str) -> Any:
    x = table.index.to_numpy()
    if not are_numbers(x) and table.index.dtype.kind != "M":
        x = np.arange(len(table))
        canvas.ticks(ax.xaxis, list(table.index), most=10, rotation=45, ha="right")
    if "lower" in table:
        ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0)
    ax.axhline(0, color=GREY, lw=0.5, zorder=0.6)
    ax.set_xlabel(canvas.text(table.index.name))
    ax.margins(x=0.01)
    return ax.plot(x, table["value"], color=colour, lw=line_width(0.85), ls=dashes)[0]


def _for_bars(canvas: Canvas, table: pd.DataFrame) -> pd.DataFrame:
    """All in their own order, or the largest ranked."""
    some = table.iloc[np.sort(_largest(canvas, table, 20))]
    return some if len(some) == len(table) else some.sort_values("value", ascending=False)


def _largest(canvas: Canvas, table: pd.DataFrame, most: int) -> Array:
    if canvas.chosen is not None:
        wanted = set(map(spelled, canvas.chosen))
        return np.flatnonzero([spelled(label) in wanted for label in table.index])
    return np.argsort(-table["value"].abs().to_numpy(), kind="stable")[: canvas.count or most]


def _chosen(canvas: Canvas, labels: pd.Index) -> list[int]:
    """In the order in which they were named."""
    known = list(map(spelled, labels))
    check_known(canvas.chosen or [None], known)
    return [known.index(spelled(label)) for label in canvas.chosen or []]
