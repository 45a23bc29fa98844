"""Plots of tables: the partition, scree, loadings, null distributions, curves and saliences."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Axes
from cpca.errors import CPCAError, listing
from cpca.formula.tables.labels import label_text
from cpca.report.plots.canvas import BLUE, GREY, RED, axes, ink, legend, style, text, tick_labels


def partition(table: pd.DataFrame, ax: Any) -> Any:
    is_empty = (table["df_cols"] == 0) & (table.index.get_level_values("cols") == "Residual")
    counted = table.loc[~is_empty, "proportion"].dropna()
    counted = counted.iloc[:-1] if len(counted) > 1 else counted
    rows, cols = (list(dict.fromkeys(counted.index.get_level_values(k))) for k in (0, 1))
    shares = 100 * counted.to_numpy().reshape(len(rows), len(cols))
    ax = axes(ax, (min(3.2 + 1.1 * len(cols), 12), min(1.8 + 0.55 * len(rows), 12)))
    top = shares.max(initial=1e-9)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=top, aspect="auto")
    for (row, col), share in np.ndenumerate(shares) if shares.size <= 300 else ():
        colour = "white" if share > 0.6 * top else "black"
        ax.text(col, row, f"{share:.1f}%", ha="center", va="center", color=colour)
    tick_labels(ax.yaxis, rows)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(cols) > 5 else {}
    tick_labels(ax.xaxis, cols, **slanted)
    ax.set(xlabel="Column design", ylabel="Row design")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.figure.colorbar(image, ax=ax, label="% of total")
    return ax


def variance_shares(shares: pd.DataFrame, ax: Any) -> Any:
    """Responses by terms. Many responses make a box for each term, and a few are points."""
    ax = axes(ax, (6.4, min(1.6 + 0.5 * shares.shape[1], 12)))
    percents = 100 * shares.dropna().to_numpy()
    places = np.arange(shares.shape[1])
    if len(percents) < 10:
        ax.plot(percents.ravel(), np.tile(places, len(percents)), "o", color=BLUE, alpha=0.7)
    else:
        lowest, first, median, third, highest = np.percentile(percents, [0, 25, 50, 75, 100], 0)
        ax.hlines(places, lowest, highest, color=GREY, lw=1, zorder=1)
        ax.barh(places, third - first, 0.55, first, color=BLUE, zorder=2)
        ax.vlines(median, places - 0.36, places + 0.36, color=ink(), lw=2, zorder=3)
    tick_labels(ax.yaxis, list(shares.columns))
    summary = "\n(median, quartiles and range over the responses)" if len(percents) >= 10 else ""
    ax.set(xlabel=f"% of a response's variance{summary}", xlim=(-1, 101))
    ax.set_ylim(len(places) - 0.4, -0.6)
    return ax


def scree(shares: Mapping[str, Any], ax: Any) -> Any:
    ax = axes(ax)
    entries = []
    for number, (name, values) in enumerate(shares.items()):
        values = 100 * np.asarray(values, dtype=float)
        entries.append((ax.plot(np.arange(len(values)) + 1, values, **style(number))[0], name))
    ax.set(xlabel="Component", ylabel="% of total", ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    legend(ax, entries if len(entries) > 1 else [])
    return ax


def heatmap(loadings: pd.DataFrame, titles: list[str], ax: Any, most: int) -> Any:
    """Of many responses it shows the `most` largest, under the component that each loads on."""
    total = len(loadings)
    sizes = loadings.abs().to_numpy()
    if total > most:  # each component in turn gives its next largest
        ranks = np.argsort(np.argsort(-sizes, axis=0, kind="stable"), axis=0)
        chosen = np.argsort(ranks.min(axis=1), kind="stable")[:most]
        owners = ranks[chosen].argmin(axis=1)
        loadings = loadings.iloc[chosen[np.lexsort((-loadings.to_numpy()[chosen, owners], owners))]]
    ax = axes(ax, (min(3.2 + 0.8 * len(titles), 12), min(1.8 + 0.16 * len(loadings), 16)))
    values = loadings.to_numpy()
    top = np.abs(values).max()
    image = ax.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top, aspect="auto")
    tick_labels(ax.yaxis, list(loadings.index), most=85, fontsize="small")
    if total > most:
        ax.set_ylabel(f"The {most} largest of {total:,} responses")
    tick_labels(
        ax.xaxis, [title.replace(" (", "\n(") for title in titles], most=10, fontsize="small"
    )
    ax.figure.colorbar(image, ax=ax, label="Loading")
    return ax


def permutations(
    table: pd.DataFrame, line: int | str | tuple[str, ...] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the permutation distribution of one test, with the observed value marked.

    Args:
        table: What `permutation_test()` returned.
        line: The label of one of its lines. The default is the first that has a p-value.
        ax: The Axes to draw on. It is returned.
    """
    null = getattr(table, "attrs", {}).get("null")
    if null is None:
        raise CPCAError("Pass the table that permutation_test() returned.")
    tested = list(table.index[table["PR(>F)"].notna()])
    matching = [key for key in tested if line is None or line in (key, key[0])]
    if not matching:
        raise CPCAError(f"line={line!r} has no test. The tested lines are: {listing(tested)}.")
    key = matching[0]
    ax = axes(ax)
    name = " x ".join(key) if isinstance(key, tuple) else key
    statistic = "F" if "F" in table else "statistic"
    observed = table.loc[key, statistic]
    p = table.loc[key, "PR(>F)"]
    values = np.asarray(null[name])
    ax.hist(
        values[np.isfinite(values)], bins=30 if np.ptp(values) > 1e-9 else 1, color=BLUE, alpha=0.8
    )
    marker = ax.axvline(observed, color=RED)
    ax.set(xlabel=f"Permuted {statistic}", ylabel="Permutations", title=text(name, 60))
    legend(ax, [(marker, f"observed, p = {p:.3g}")])
    return ax


def cross_validation(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the prediction error against the number of components, and return the Axes.

    Args:
        table: What `cross_validate()` returned.
        ax: The Axes to draw on.
    """
    if not {"press", "se", "best"} <= set(getattr(table, "columns", ())):
        raise CPCAError("Pass the table that cross_validate() returned.")
    ax = axes(ax)
    best = table[table["best"]]
    bars = ax.errorbar(table.index, table["press"], table["se"], color=BLUE, marker="o", capsize=3)
    ring = ax.scatter(best.index, best["press"], s=170, facecolors="none", edgecolors=RED, zorder=3)
    ax.set(xlabel="Components", ylabel="Prediction error (PRESS)")
    ax.xaxis.get_major_locator().set_params(integer=True)
    legend(ax, [(bars, "± 1 standard error"), (ring, "least error")])
    return ax


def ridge_curves(curves: Mapping[str, pd.Series], used: list[float], ylabel: str, ax: Any) -> Any:
    """Each curve is indexed by its penalties, and has the one that was used."""
    ax = axes(ax)
    entries = []
    for number, ((name, curve), penalty) in enumerate(zip(curves.items(), used, strict=True)):
        look = style(number)
        line = ax.plot(curve.index, curve, ms=3, **look)[0]
        if name:
            entries.append((line, name))
        if penalty:
            mark = ax.axvline(penalty, color=look["color"], ls="--", lw=1)
            entries.append((mark, f"used: {penalty:.3g}"))
    ax.set(xscale="log", xlabel="Ridge penalty", ylabel=ylabel)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.5))  # an overfit can be far worse than nothing
    legend(ax, entries)
    return ax


def saliences(blocks: Mapping[str, pd.DataFrame], title: str, ax: Any) -> Any:
    """Each frame has `value`, and perhaps `lower` and `upper`. Long blocks show their largest."""
    shown = {
        k: f.iloc[np.sort(np.argsort(-f["value"].abs().to_numpy())[:20])] for k, f in blocks.items()
    }
    ax = axes(ax, (6.4, 1.6 + 0.22 * sum(map(len, shown.values()))))
    entries = []
    start = 0
    for number, (name, frame) in enumerate(shown.items()):
        y = np.arange(start, start := start + len(frame))
        cut = f" ({len(frame)} of {len(blocks[name]):,})" if len(frame) < len(blocks[name]) else ""
        entries.append((ax.barh(y, frame["value"], color=style(number)["color"]), name + cut))
        if "lower" in frame:
            ax.hlines(y, frame["lower"], frame["upper"], color=ink(), lw=1)
    tick_labels(
        ax.yaxis,
        [label for frame in shown.values() for label in frame.index],
        most=200,
        fontsize="small",
    )
    ax.axvline(0, color=GREY, lw=0.5)
    ax.set(xlabel=title, ylim=(start - 0.4, -0.6))
    legend(ax, entries)
    return ax


def profiles(table: pd.DataFrame, xlabel: str, ylabel: str, ax: Any, numeric: bool = False) -> Any:
    """One line for each column of the table."""
    ax = axes(ax)
    entries = []
    x = table.index.to_numpy(dtype=float) if numeric else np.arange(len(table))
    for number, (name, column) in enumerate(table.items()):
        present = column.notna().to_numpy() | (not numeric)
        entries.append(
            (ax.plot(x[present], column[present], ms=4, **style(number))[0], label_text(name))
        )
    if not numeric:
        tick_labels(ax.xaxis, list(table.index), rotation=60, ha="right", fontsize="small")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend(ax, entries[:20])
    return ax


def feasible(boundary: pd.DataFrame, ax: Any) -> Any:
    ax = axes(ax)
    rho, low, high = (boundary[name].to_numpy() for name in ("rho", "alpha_min", "alpha_max"))
    region = ax.fill_between(rho, low, high, color=BLUE, alpha=0.3, lw=0)
    single = ax.plot([1, 1], [low[-1], high[-1]], color=BLUE, lw=3)[0]
    default = ax.scatter(rho[:1], high[:1], color=RED, zorder=3)
    ax.set(xlabel="Correlation of the latent variables, ρ", ylabel="Length of the x loadings, α")
    ax.set(xlim=(0, 1.03), ylim=(0, 1.1 * high[0]))
    legend(
        ax,
        [(region, "feasible"), (single, "single latent variable"), (default, "default: least ρ")],
    )
    return ax
