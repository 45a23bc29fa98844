"""The Venn diagram of a commonality analysis. Its areas mean nothing; the numbers do."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Axes
from cpca.errors import CPCAError
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import Palette, Renaming
from cpca.report.plots.words import plain

# For each number of sets: each ellipse's centre, width, height and angle, and where its name goes.
_SHAPES: dict[int, list[Any]] = {
    2: [((-0.55, 0), 2, 2, 0, (-0.7, 1.12)), ((0.55, 0), 2, 2, 0, (0.7, 1.12))],
    3: [
        ((-0.55, 0.32), 2, 2, 0, (-0.8, 1.44)),
        ((0.55, 0.32), 2, 2, 0, (0.8, 1.44)),
        ((0, -0.63), 2, 2, 0, (0, -1.77)),
    ],
    4: [
        ((-0.6, -0.4), 2.88, 1.8, 140, (-1.45, -1.35)),
        ((-0.2, 0), 2.88, 1.8, 140, (-0.85, 1.28)),
        ((0.2, 0), 2.88, 1.8, 40, (0.85, 1.28)),
        ((0.6, -0.4), 2.88, 1.8, 40, (1.45, -1.35)),
    ],
}


def commonality(
    table: pd.DataFrame,
    *,
    adjusted: bool = True,
    ax: Axes | None = None,
    palette: Palette | None = None,
    title: str | None = None,
    labels: Renaming | None = None,
) -> Axes:
    """Draw the unique and shared fractions as a Venn diagram.

    Args:
        table: What `commonality()` returned.
        adjusted: Whether to show adjusted R², where there is one. Shared fractions can be negative.
        ax: The Axes to draw on.
        palette: The sets' colours: a list, a mapping, or the name of a colour map.
        title: A title for the plot.
        labels: New names for the sets.

    Returns:
        The matplotlib Axes.

    Examples:
        >>> from cpca import cpca, datasets, plots
        >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
        >>> ax = plots.commonality(res.commonality(), labels={"A1": "Soil depth"})
    """
    return diagram(Canvas(ax, palette, title, labels=labels), table, adjusted)


def diagram(canvas: Canvas, table: pd.DataFrame, adjusted: bool = True) -> Any:
    counts = {2**count + extra: (count, extra) for count in _SHAPES for extra in (0, 1)}
    if "rsquared_adj" not in getattr(table, "columns", ()) or len(table) not in counts:
        raise CPCAError("Pass the whole table that commonality() returned, of two to four sets.")
    count, start = counts[len(table)]  # without centring, the Intercept comes first
    adjusted = adjusted and bool(table["rsquared_adj"].notna().all())
    shares = table["rsquared_adj" if adjusted else "rsquared"].iloc[start:]
    ax = canvas.open((5.6, 4.8))
    names = [plain(name) for name in shares.index[:count]]
    shapes = _SHAPES[count]
    from matplotlib.patches import Ellipse
    from scipy.ndimage import distance_transform_edt

    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 241)] * 2), axis=-1)
    inside = []
    for (centre, width, height, angle, place), name, colour in zip(
        shapes, names, canvas.theme.of_levels(names), strict=True
    ):
        look = {"facecolor": (colour, 0.16), "edgecolor": colour}
        shape = ax.add_patch(Ellipse(centre, width, height, angle=angle, **look))
        unit = shape.get_patch_transform().inverted().transform(grid.reshape(-1, 2))
        inside.append(np.linalg.norm(unit, axis=1).reshape(grid.shape[:2]) < 1)
        side = "center" if not place[0] else "right" if place[0] < 0 else "left"
        x = place[0] if count == 4 and place[1] < 0 else place[0] - 0.45 * np.sign(place[0])
        look = {"color": canvas.theme.for_text(colour), "weight": "bold"}
        ax.text(x, place[1], canvas.text(name, 22), ha=side, va="center", **look)
    groups = [group for size in range(count) for group in combinations(range(count), size + 1)]
    for group, share in zip(groups, shares, strict=False):
        region = np.all([inside[k] == (k in group) for k in range(count)], axis=0)
        depth = distance_transform_edt(region)
        x, y = grid[depth >= 0.97 * depth.max()].mean(axis=0)
        look = {"color": canvas.theme.ink, "size": "small" if count == 4 else "medium"}
        ax.text(x, y, _percent(share), ha="center", va="center", **look)
    what = "Adjusted R²" if adjusted else "R²"
    ax.set(aspect="equal", xticks=[], yticks=[], xlim=(-2.3, 2.3))
    ax.set(ylim=(-1.15, 1.35) if count == 2 else (-1.95, 1.6))
    ax.set_xlabel(f"{what}. Residual: {_percent(shares.iloc[-1])}")
    ax.spines[:].set_visible(False)
    return canvas.finish(shares.to_frame())


def _percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0.0:.1f}%".replace("-", "−")
