"""Plots of what a model leaves: residuals, their quantiles, and the groups' dispersion."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cpca.report.plots.canvas import Canvas, line_width, marker_size, scatter_of
from cpca.report.plots.colours import BLUE, GREY, RED
from cpca.report.plots.words import plain

_MOST_APART = 6  # responses, beyond which they share one panel


def residuals(canvas: Canvas, table: pd.DataFrame, is_quantiles: bool, is_one_measure: bool) -> Any:
    """`table` has `response`, `fitted` and `residual`, in units of its own SD."""
    names = list(table["response"].unique())
    is_apart = canvas.is_new and len(names) <= _MOST_APART and not is_one_measure
    parts = [table[table["response"] == name] for name in names] if is_apart else [table]
    if is_quantiles:
        parts = [part.assign(quantile=_normal_quantiles(part["residual"])) for part in parts]
    every = canvas.panels(len(parts))
    for ax, part in zip(every, parts, strict=True):
        x = part["quantile" if is_quantiles else "fitted"]
        is_cloud = len(part) > 2000
        ax.scatter(
            x,
            part["residual"],
            s=marker_size(0.3 if is_cloud else 0.65) ** 2,
            color=canvas.theme.accent(BLUE),
            alpha=0.25 if is_cloud and not is_quantiles else 0.7,
            linewidths=0,
            rasterized=is_cloud,
        )
        look = {"color": canvas.theme.accent(RED), "lw": line_width(0.7)}
        ax.plot([x.min(), x.max()], [x.min(), x.max()] if is_quantiles else [0, 0], **look)
        ax.set_xlabel("Normal quantile" if is_quantiles else "Fitted value")
        if ax is every[0] or ax.get_subplotspec().is_first_col():
            ax.set_ylabel("Standardised residual")
        if len(parts) > 1:
            ax.set_title(canvas.text(part["response"].iloc[0]), size="medium")
    return canvas.finish(pd.concat(parts))


def dispersion(canvas: Canvas, table: pd.DataFrame, variables: list[pd.Series], ylabel: str) -> Any:
    """A box for each `group` of the rows' `distance`, with the rows themselves over it.

    The groups are the combinations of the `variables`, of which the first sets the colours.
    """
    places = table.groupby("group", observed=True).indices
    cells = [tuple(one.iloc[rows[0]] for one in variables) for rows in places.values()]
    groups = {
        cell: table["distance"].iloc[rows]
        for cell, rows in zip(cells, places.values(), strict=True)
    }
    ax = canvas.open((min(max(2.4 + 0.7 * len(groups), 4.4), 14), 4.2))
    levels = list(dict.fromkeys(cell[0] for cell in cells))
    by_level = [canvas.theme.accent(BLUE)] * len(levels)
    if len(levels) <= 7 or canvas.theme.palette is not None:
        by_level = canvas.theme.of_levels(levels)
    colours = [by_level[levels.index(cell[0])] for cell in cells]
    line = {"color": canvas.theme.accent(GREY), "linewidth": line_width(0.7)}
    for place, (colour, distances) in enumerate(zip(colours, groups.values(), strict=True)):
        ax.boxplot(
            distances.to_numpy(),
            positions=[place],
            widths=0.6,
            showfliers=False,
            showcaps=False,
            manage_ticks=False,
            boxprops=line,
            whiskerprops=line,
            medianprops={"color": canvas.theme.ink, "linewidth": line_width()},
        )
        is_crowd = len(distances) > 100
        ax.scatter(
            place + 0.4 * scatter_of(len(distances)),
            distances,
            s=marker_size(0.35 if is_crowd else 0.7) ** 2,
            color=colour,
            alpha=0.3 if is_crowd else 0.75,
            linewidths=0,
            rasterized=len(table) > 2000,
        )
    names = [canvas.text(level) for level in groups]
    slanted: dict[str, Any] = (
        {} if canvas.fits_across(ax, names) else {"rotation": 45, "ha": "right"}
    )
    canvas.ticks(ax.xaxis, list(groups), **slanted)
    name = tuple(plain(one.name or "Group") for one in variables)
    ax.set(xlabel=canvas.text(name), ylabel=ylabel, xlim=(-0.6, len(groups) - 0.4))
    return canvas.finish(table)


def _normal_quantiles(values: pd.Series) -> Any:
    """At the plotting positions of R's `qqnorm`."""
    offset = 3 / 8 if len(values) <= 10 else 1 / 2
    ranks = np.argsort(np.argsort(values.to_numpy(), kind="stable")) + 1
    return ndtri((ranks - offset) / (len(values) + 1 - 2 * offset))
