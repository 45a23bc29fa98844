"""Plots of tables: the partition, scree, null distributions, and curves of errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Axes
from cpca.errors import CPCAError, listing
from cpca.formula.tables.labels import label_text
from cpca.report.plots.canvas import Canvas, line_width, marker_size
from cpca.report.plots.colours import BLUE, GREY, RED, readable_on
from cpca.report.plots.legends import Section
from cpca.report.plots.options import LegendPlace, Palette
from cpca.report.plots.words import plain


def partition(canvas: Canvas, table: pd.DataFrame) -> Any:
    """Bars for the row terms; or with a column design, a grid of the terms of both."""
    is_empty = (table["df_cols"] == 0) & (table.index.get_level_values("cols") == "Residual")
    counted = table.loc[~is_empty, "proportion"].dropna()
    counted = counted.iloc[:-1] if len(counted) > 1 else counted
    rows, cols = (list(dict.fromkeys(counted.index.get_level_values(k))) for k in (0, 1))
    shares = 100 * counted.to_numpy().reshape(len(rows), len(cols))
    if len(cols) == 1:
        _share_bars(canvas, rows, shares[:, 0])
    elif len(rows) == 1:
        _share_bars(canvas, cols, shares[0])
    else:
        _share_grid(canvas, rows, cols, shares)
    return canvas.finish(counted.to_frame())


def _share_bars(canvas: Canvas, terms: list[str], shares: Any) -> None:
    ax = canvas.open((6.4, min(1.4 + 0.42 * len(terms), 12)))
    colours = [canvas.theme.accent(GREY if _is_error(term) else BLUE, term) for term in terms]
    drawn = ax.barh(range(len(terms)), shares, 0.65, color=colours)
    if len(terms) <= 45:
        ax.bar_label(drawn, fmt="%.1f%%", padding=3, fontsize="small", color=canvas.theme.ink)
    canvas.ticks(ax.yaxis, [plain(term) for term in terms])
    ax.margins(x=0.12)
    ax.set(xlabel="% of the total variation", ylim=(len(terms) - 0.4, -0.6))


def _is_error(term: str) -> bool:
    return term == "Residual" or term.startswith(("Error(", "Condition("))


def _share_grid(canvas: Canvas, rows: list[str], cols: list[str], shares: Any) -> None:
    ax = canvas.open((min(3.2 + 1.1 * len(cols), 12), min(1.8 + 0.55 * len(rows), 12)))
    # What both designs leave is often the largest part by far, and would wash out the others.
    is_error = np.outer(list(map(_is_error, rows)), list(map(_is_error, cols)))
    shaded = np.ma.masked_array(shares, is_error)
    shades = canvas.theme.gradient("Blues").with_extremes(bad="0.85")
    image = ax.imshow(shaded, cmap=shades, vmin=0, vmax=shaded.max() or 1e-9, aspect="auto")
    for (row, col), share in np.ndenumerate(shares) if shares.size <= 300 else ():
        colour = "black" if is_error[row, col] else readable_on(image.to_rgba(share))
        ax.text(col, row, f"{share:.1f}%", ha="center", va="center", color=colour)
    canvas.ticks(ax.yaxis, [plain(term) for term in rows])
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(cols) > 5 else {}
    canvas.ticks(ax.xaxis, [plain(term) for term in cols], **slanted)
    ax.set(xlabel="Column design", ylabel="Row design")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)
    if canvas.has_legend:
        ax.figure.colorbar(image, ax=ax, label="% of the total variation")


def variance_shares(canvas: Canvas, shares: pd.DataFrame) -> Any:
    """Responses by terms. Many responses make a box for each term, and a few are points."""
    ax = canvas.open((6.4, min(1.6 + 0.5 * shares.shape[1], 12)))
    colour = canvas.theme.accent(BLUE)
    percents = 100 * shares.dropna().to_numpy()
    places = np.arange(shares.shape[1])
    if len(percents) < 10:
        ax.plot(percents.ravel(), np.tile(places, len(percents)), "o", color=colour, alpha=0.7)
    else:
        lowest, first, median, third, highest = np.percentile(percents, [0, 25, 50, 75, 100], 0)
        ax.hlines(places, lowest, highest, color=GREY, lw=line_width(0.7), zorder=1)
        ax.barh(places, third - first, 0.55, first, color=colour, zorder=2)
        look = {"color": canvas.theme.ink, "lw": line_width(1.3), "zorder": 3}
        ax.vlines(median, places - 0.36, places + 0.36, **look)
    canvas.ticks(ax.yaxis, [plain(term) for term in shares.columns])
    summary = "\n(median, quartiles and range over the responses)" if len(percents) >= 10 else ""
    ax.set(xlabel=f"% of a response's variance{summary}", xlim=(-1, 101))
    ax.set_ylim(len(places) - 0.4, -0.6)
    return canvas.finish(shares)


def scree(canvas: Canvas, shares: Mapping[str, Any]) -> Any:
    """Each part has its components' shares of the total."""
    ax = canvas.open()
    entries = []
    by_part = {}
    for look, (name, values) in zip(canvas.styles(list(shares)), shares.items(), strict=True):
        by_part[name] = pd.Series(np.asarray(values, dtype=float), range(1, len(values) + 1))
        entries.append((ax.plot(by_part[name].index, 100 * by_part[name], **look)[0], name))
    ax.set(xlabel="Component", ylabel="% of the total variation", ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    canvas.legend(Section("Part", entries if len(entries) > 1 else []))
    return canvas.finish(pd.concat(by_part, names=["part", "component"]).to_frame("proportion"))


def permutations(
    table: pd.DataFrame,
    line: int | str | tuple[str, ...] | None = None,
    *,
    ax: Axes | None = None,
    palette: Palette | None = None,
    title: str | None = None,
    legend: LegendPlace | None = None,
) -> Axes:
    """Plot the permutation distribution of one test, with the observed value marked.

    Args:
        table: What `permutation_test()` returned.
        line: The label of one of its lines. The default is the first that has a p-value.
        ax: The Axes to draw on.
        palette: The colours of the histogram and of the mark.
        title: The default is the name of the tested term.
        legend: Its place, such as `"bottom"` or `"upper right"`, or False for none.

    Returns:
        The matplotlib Axes.

    Examples:
        >>> from cpca import cpca, datasets, plots
        >>> res = cpca("hellinger(species) ~ Management", datasets.load("dune")).fit()
        >>> ax = plots.permutations(res.permutation_test(seed=1), "Management")
    """
    null = getattr(table, "attrs", {}).get("null")
    if null is None:
        raise CPCAError("Pass the table that permutation_test() returned.")
    tested = list(table.index[table["PR(>F)"].notna()])
    matching = [key for key in tested if line is None or line in (key, key[0])]
    if not matching:
        raise CPCAError(f"line={line!r} has no test. The tested lines are: {listing(tested)}.")
    key = matching[0]
    terms = key if isinstance(key, tuple) else (key,)
    name = " × ".join(plain(term) for term in terms if term != "Total")
    canvas = Canvas(ax, palette, name if title is None else title, legend)
    drawn = canvas.open()
    statistic = "F" if "F" in table else "statistic"
    observed = table.loc[key, statistic]
    values = np.asarray(null[" x ".join(terms)])
    bins = 30 if np.ptp(values) > 1e-9 else 1
    colour = canvas.theme.accent(BLUE)
    bars = drawn.hist(values[np.isfinite(values)], bins=bins, color=colour, alpha=0.8)[2]
    mark = drawn.axvline(observed, color=canvas.theme.accent(RED))
    drawn.set(xlabel=statistic.capitalize(), ylabel="Permutations")
    entries = [(bars[0], "permuted"), (mark, f"observed, p = {table.loc[key, 'PR(>F)']:.3g}")]
    canvas.legend(Section("Data", entries))
    return canvas.finish(pd.DataFrame({"permuted": values, "observed": observed}))


def cross_validation(
    table: pd.DataFrame,
    *,
    ax: Axes | None = None,
    palette: Palette | None = None,
    title: str | None = None,
    legend: LegendPlace | None = None,
) -> Axes:
    """Plot the prediction error against the number of components.

    Args:
        table: What `cross_validate()` returned.
        ax: The Axes to draw on.
        palette: The colours of the curve and of the ring around its best point.
        title: A title for the plot.
        legend: Its place, such as `"bottom"` or `"upper right"`, or False for none.

    Returns:
        The matplotlib Axes.

    Examples:
        >>> from cpca import cpca, datasets, plots
        >>> res = cpca("hellinger(fish) ~ alt + slo + oxy", datasets.load("doubs")).fit()
        >>> ax = plots.cross_validation(res.cross_validate(seed=1))
    """
    if not {"press", "se", "best"} <= set(getattr(table, "columns", ())):
        raise CPCAError("Pass the table that cross_validate() returned.")
    canvas = Canvas(ax, palette, title, legend)
    drawn = canvas.open()
    best = table[table["best"]]
    look = {"color": canvas.theme.accent(BLUE), "marker": "o", "capsize": 3}
    bars = drawn.errorbar(table.index, table["press"], table["se"], **look)
    look = {"s": marker_size(2.2) ** 2, "facecolors": "none", "zorder": 3}
    ring = drawn.scatter(best.index, best["press"], edgecolors=canvas.theme.accent(RED), **look)
    drawn.set(xlabel="Components", ylabel="Prediction error (PRESS)")
    drawn.xaxis.get_major_locator().set_params(integer=True)
    canvas.legend(Section("Error", [(bars, "± 1 standard error"), (ring, "least")]))
    return canvas.finish(table.copy())


def ridge_curves(
    canvas: Canvas, curves: Mapping[str, pd.Series], used: list[float], ylabel: str
) -> Any:
    """Each curve is indexed by its penalties, and has the one that was used."""
    ax = canvas.open()
    blocks = []
    penalties = []
    looks = canvas.styles(list(curves))
    for look, (name, curve), penalty in zip(looks, curves.items(), used, strict=True):
        line = ax.plot(curve.index, curve, ms=marker_size(0.5), **look)[0]
        if name:
            blocks.append((line, name))
        if penalty:
            mark = ax.axvline(penalty, color=look["color"], ls="--", lw=line_width(0.7))
            penalties.append((mark, f"{penalty:.3g}"))
    ax.set(xscale="log", xlabel="Ridge penalty", ylabel=ylabel)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.5))  # an overfit can be far worse than nothing
    canvas.legend(Section("Block", blocks), Section("Penalty used", penalties))
    table = pd.concat(curves, names=["block"]) if blocks else next(iter(curves.values()))
    return canvas.finish(table.to_frame())


def profiles(
    canvas: Canvas, table: pd.DataFrame, titles: tuple[str, str, str], numeric: bool = False
) -> Any:
    """One line for each column. The titles are those of the two axes and of the legend."""
    ax = canvas.open()
    entries = []
    x = table.index.to_numpy(dtype=float) if numeric else np.arange(len(table))
    looks = canvas.styles(list(table.columns))
    for look, (name, column) in zip(looks, table.items(), strict=True):
        present = column.notna().to_numpy() | (not numeric)
        line = ax.plot(x[present], column[present], ms=marker_size(0.7), **look)[0]
        entries.append((line, label_text(name)))
    if not numeric:
        canvas.ticks(ax.xaxis, list(table.index), rotation=60, ha="right", fontsize="small")
    ax.set(xlabel=titles[0], ylabel=titles[1])
    canvas.legend(Section(titles[2], entries[:20]))
    return canvas.finish(table)


def feasible(canvas: Canvas, boundary: pd.DataFrame) -> Any:
    ax = canvas.open()
    colour = canvas.theme.accent(BLUE)
    rho, low, high = (boundary[name].to_numpy() for name in ("rho", "alpha_min", "alpha_max"))
    region = ax.fill_between(rho, low, high, color=colour, alpha=0.3, lw=0)
    single = ax.plot([1, 1], [low[-1], high[-1]], color=colour, lw=line_width(2))[0]
    default = ax.scatter(rho[:1], high[:1], color=canvas.theme.accent(RED), zorder=3)
    ax.set(xlabel="Correlation of the latent variables, ρ", ylabel="Length of the x loadings, α")
    ax.set(xlim=(0, 1.03), ylim=(0, 1.1 * high[0]))
    entries = [(region, "feasible"), (single, "single latent variable")]
    canvas.legend(Section("Solutions", [*entries, (default, "default: least ρ")]))
    return canvas.finish(boundary)
