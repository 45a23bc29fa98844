"""The fourth-corner table as a grid of the rows' variables by the columns'."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpca.arguments import Axes
from cpca.errors import CPCAError, check_level
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.colours import readable_on
from cpca.report.plots.options import Palette, Renaming
from cpca.report.plots.words import plain


def fourth_corner(
    table: pd.DataFrame,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    palette: Palette | None = None,
    title: str | None = None,
    labels: Renaming | None = None,
) -> Axes:
    """Draw the fourth-corner correlations as a grid, with a star on the significant ones.

    A pair with a factor has no sign, so its cell is grey.

    Args:
        table: What `fourth_corner()` returned.
        alpha: The `p_adj` at or below which a cell gets a star.
        ax: The Axes to draw on.
        palette: A diverging colour map, or its name.
        title: A title for the plot.
        labels: New names for the variables.

    Returns:
        The matplotlib Axes.

    Examples:
        >>> from cpca import ca, datasets, plots
        >>> traits = {"rank": range(30)}
        >>> res = ca("species ~ A1 + Use | rank", datasets.load("dune"), traits).fit()
        >>> ax = plots.fourth_corner(res.fourth_corner(seed=1))
    """
    if not {"r", "statistic", "p_adj"} <= set(getattr(table, "columns", ())):
        raise CPCAError("Pass the table that fourth_corner() returned.")
    rows, cols = (list(table.index.unique(level)) for level in (0, 1))
    cells = table.reindex(pd.MultiIndex.from_product([rows, cols]))
    r = cells["r"].to_numpy(dtype=float).reshape(len(rows), len(cols))
    is_signed = (cells["statistic"] == "r").to_numpy(dtype=bool).reshape(r.shape)
    is_starred = (cells["p_adj"] <= check_level(alpha)).to_numpy().reshape(r.shape)
    canvas = Canvas(ax, palette, title, labels=labels)
    drawn = canvas.open((min(3 + 0.7 * len(cols), 14), min(1.9 + 0.42 * len(rows), 12)))
    top = np.nanmax(np.abs(r), initial=1e-9)
    shades = canvas.theme.gradient("RdBu_r").with_extremes(bad="0.85")
    shaded = np.ma.masked_array(r, ~is_signed)
    image = drawn.imshow(shaded, cmap=shades, vmin=-top, vmax=top, aspect="auto")
    for row, col in np.argwhere(np.isfinite(r)):
        words = f"{r[row, col]:.2f}".replace("-", "−") + ("*" if is_starred[row, col] else "")
        colour = readable_on(image.to_rgba(r[row, col])) if is_signed[row, col] else "black"
        drawn.text(col, row, words, ha="center", va="center", color=colour, size="small")
    canvas.ticks(drawn.yaxis, [plain(name) for name in rows])
    canvas.ticks(drawn.xaxis, [plain(name) for name in cols], rotation=45, ha="right")
    drawn.set_xlabel(f"* adjusted p ≤ {alpha:g}", size="small")
    drawn.spines[:].set_visible(False)
    drawn.tick_params(length=0)
    drawn.grid(False)
    drawn.figure.colorbar(image, ax=drawn, label="Fourth-corner correlation")
    return canvas.finish(table[["r", "p_adj"]])
