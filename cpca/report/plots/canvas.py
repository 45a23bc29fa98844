"""What all plots share: their Axes, and how the user asked for them to be dressed."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Axes
from cpca.errors import CPCAError, check_count, listing, require, warn
from cpca.report.plots.colours import Theme, is_styled, settings
from cpca.report.plots.legends import Section, check_place, draw_legend
from cpca.report.plots.words import escaped, spelled, text

MARKERS = "osD^vPX*"
DASHES = ("-", "--", ":", "-.")
_TABLE = "_cpca_table"
_RAW = "_cpca_raw"
_MOST_PANELS = 24


class Canvas:
    """One drawing. `open()` or `panels()` starts it, and `finish()` ends it."""

    theme: Theme

    def __init__(
        self,
        ax: Any = None,
        palette: Any = None,
        title: str | None = None,
        legend: Any = None,
        labels: Any = None,
    ) -> None:
        """`labels` is a `count` of names to show, those `chosen`, or a mapping to new `names`."""
        check_place(legend)
        if ax is not None and not hasattr(ax, "get_subplotspec"):
            raise CPCAError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}.")
        self.ax = ax
        self.is_new = ax is None
        self.count: int | None = None
        self.chosen: list[Any] | None = None
        self.names: dict[str, str] = {}
        self._palette = dict(palette) if isinstance(palette, pd.Series) else palette
        self._title = title
        self._place = legend
        self._every: list[Any] = []
        self._is_renamed = False
        if isinstance(labels, Mapping | pd.Series):
            # None hides a name, but a gap in a table of names leaves it as it is.
            given = ((old, new) for old, new in labels.items() if new is None or not pd.isna(new))
            self.names = {spelled(old): _new_name(new) for old, new in given}
        elif isinstance(labels, str):
            self.chosen = [labels]
        elif np.iterable(labels):
            self.chosen = list(labels)
        elif labels is not None:
            self.count = check_count("labels", labels, 0)

    @property
    def has_legend(self) -> bool:
        return self._place is not False

    def open(self, size: tuple[float, float] = (6.4, 4.4)) -> Any:
        """The user's Axes, or new ones of about this size in inches."""
        return self.side_by_side([1], size)[0]

    def side_by_side(self, widths: Sequence[float], size: tuple[float, float]) -> list[Any]:
        return self._grid(1, len(widths), size, widths)

    def panels(self, count: int, across: int | None = None) -> list[Any]:
        """So many Axes, row by row. Given Axes give up their place to them."""
        if count > _MOST_PANELS:
            raise CPCAError(f"That makes {count:,} panels, and the limit is {_MOST_PANELS}.")
        if count == 1:
            return [self.open()]
        across = across or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
        down = -(-count // across)
        size = (1.8 + 2.6 * min(across, 5), 3.8 if down == 1 else 0.8 + 2.4 * down)
        every = self._grid(down, across, size, [1] * across)
        for spare in every[count:]:
            spare.remove()
        self._every = every[:count]
        return self._every

    def text(self, label: Any, width: int = 32) -> str:
        """A label as it is printed. The parts of `factor: level` may be renamed one by one."""
        whole = spelled(label)
        if whole in self.names:
            self._is_renamed = True
            return escaped(self.names[whole])
        is_tuple = isinstance(label, tuple)
        parts = [spelled(part) for part in label] if is_tuple else whole.split(": ")
        if not self.names.keys() & set(parts):
            return text(label, width)
        self._is_renamed = True
        joint = ", " if is_tuple else ": "
        return escaped(joint.join(self.names.get(part, part) for part in parts))

    def styles(self, levels: Sequence[Any], skipped: int = 0) -> list[dict[str, Any]]:
        """Each level has a marker as well as a colour, so that it is known in grey print too."""
        colours = self.theme.of_levels(levels, skipped)
        return [{"color": c, "marker": MARKERS[k % len(MARKERS)]} for k, c in enumerate(colours)]

    def ticks(self, axis: Any, labels: Sequence[Any], most: int = 45, **options: Any) -> None:
        step = -(-len(labels) // most) or 1
        shown = [self.text(label) for label in labels[::step]]
        axis.set_ticks(range(0, len(labels), step), shown, **options)

    def fits_across(self, ax: Any, names: Sequence[str]) -> bool:
        """Whether these ticks' names can stand side by side."""
        size = ax.xaxis.get_major_ticks(1)[0].label1.get_fontsize()
        points = ax.bbox.width * 72 / ax.figure.canvas.figure.dpi
        return bool(len(names) * (max(map(len, names)) + 1) * 0.58 * size < points)

    def legend(self, *sections: Section, among: Sequence[Any] = (), place: str = "right") -> None:
        """By default beside the Axes, where it hides no data. `among` are the panels it serves."""
        worded = [
            Section(self.text(title, 40), [(key, self.text(name, 40)) for key, name in entries])
            for title, entries in sections
            if entries
        ]
        if not worded or not self.has_legend:
            return
        if isinstance(self._place, str):
            place = self._place
        among = among or self._every
        if place == "bottom" and self.is_new and len(among) > 1:
            draw_legend(self.ax.figure, worded, place)
        else:
            draw_legend(_holder(among, place), worded, place)

    def finish(self, table: pd.DataFrame) -> Any:
        """Add the title, and keep the table that was drawn. It returns the first Axes."""
        ax = self.ax
        keep_table(ax, table)
        if self.names and not self._is_renamed:
            warn(f"labels= renames {listing(self.names)}, but the plot shows no such label.")
        if self._title is None:
            return ax
        title = escaped(str(self._title))
        legend = ax.get_legend()
        is_under_legend = legend is not None and legend.get_window_extent().y0 >= ax.bbox.y1 - 1
        if self.is_new and (len(self._every) > 1 or is_under_legend):
            ax.figure.suptitle(title)
        elif len(self._every) > 1 and ax.get_title():
            ax.set_title(f"{title}\n{ax.get_title()}", size=ax.title.get_fontsize())
        elif is_under_legend:
            points = legend.get_window_extent().height * 72 / ax.figure.canvas.figure.dpi
            ax.set_title(title, pad=points + 2 * settings()["axes.titlepad"])
        else:
            ax.set_title(title)
        return ax

    def _grid(
        self, down: int, across: int, size: tuple[float, float], widths: Sequence[float]
    ) -> list[Any]:
        if self.ax is None:
            pyplot = require("matplotlib.pyplot", "plot")
            figure = pyplot.figure(figsize=_styled_size(size), layout="constrained")
            every = list(figure.subplots(down, across, width_ratios=widths, squeeze=False).flat)
        elif down * across == 1:
            every = [self.ax]
        else:
            every = _divided(self.ax, down, across, widths)
        if not is_styled("axes.edgecolor"):
            for ax in every:
                ax.spines[["top", "right"]].set_visible(False)
        self.ax = every[0]
        self._every = every
        self.theme = Theme(self.ax, self._palette)
        return every


def keep_table(ax: Any, table: pd.DataFrame, raw: bool = False) -> None:
    setattr(ax, _RAW if raw else _TABLE, table)


def data(ax: Axes, raw: bool = False) -> pd.DataFrame:
    """The table from which a plot was drawn, to report it or to draw it another way.

    Args:
        ax: The Axes that a `plot()` of this package returned. The loadings beside an effects plot
            are in the figure's last Axes.
        raw: True gives the single observations of a plot with `raw=True`, in the column `value`.

    Returns:
        A copy of the table, whose columns depend on the plot. A map has `layer`, `label`, the drawn
        position on each axis, and the `stretch` by which that layer's arrows were lengthened. Means
        have `mean`, `lower` and `upper`, for all the panels. Bars have `value`, and any `lower` and
        `upper`. The manual's page on plots lists the rest.

    Examples:
        >>> from cpca import cpca, datasets, plots
        >>> res = cpca("distance ~ sex | response", datasets.load("growth")).fit()
        >>> plots.data(res.plot("means")).shape
        (8, 5)
    """
    table = getattr(ax, _RAW if raw else _TABLE, None)
    if table is None:
        call = "plot(raw=True)" if raw else "plot()"
        raise CPCAError(f"Pass the Axes that a {call} of cpca returned.")
    return pd.DataFrame(table).copy()


def line_width(share: float = 1.0) -> float:
    return share * _grown("lines.linewidth")


def marker_size(share: float = 1.0) -> float:
    return share * _grown("lines.markersize")


def _grown(key: str) -> float:
    """The style's own size; or if it sets only larger type, the usual one grown with that."""
    growth = 1 if is_styled(key) else max(settings()["font.size"] / 10, 1) ** 0.75
    return float(growth * settings()[key])


def are_numbers(levels: Any) -> bool:
    return all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in levels)


def scatter_of(count: int) -> Any:
    """Offsets from -1/2 to 1/2 that look random, and are the same each time."""
    return (np.arange(count) * (np.sqrt(5) - 1) / 2 + 0.5) % 1 - 0.5


def _holder(panels: Sequence[Any], place: str) -> Any:
    """Of several panels, the one at whose edge the legend stands."""
    boxes = [ax.get_position(original=True) for ax in panels]
    if place == "right":
        return panels[int(np.argmax([round(box.x1, 6) for box in boxes]))]
    if place == "bottom":
        lowest = min(box.y0 for box in boxes)
        last_row = [ax for ax, box in zip(panels, boxes, strict=True) if box.y0 <= lowest]
        return last_row[(len(last_row) - 1) // 2]
    return panels[0]


def _new_name(name: Any) -> str:
    return "" if name is None else spelled(name)


def _styled_size(size: tuple[float, float]) -> Any:
    """In proportion to the style's size of figure, or else grown to hold its larger type."""
    if is_styled("figure.figsize") and tuple(settings()["figure.figsize"]) != (6, 4):  # Jupyter's
        return np.array(size) * settings()["figure.figsize"] / [6.4, 4.8]
    return np.array(size) * max(settings()["font.size"] / 10, 1) ** 0.75


def _divided(ax: Any, down: int, across: int, widths: Sequence[float]) -> list[Any]:
    """These Axes shrink to the first cell of a grid in their own place, and new ones fill it."""
    if ax.get_subplotspec() is None:
        left, bottom, width, height = ax.get_position().bounds
        edges = {"left": left, "bottom": bottom, "right": left + width, "top": bottom + height}
        grid = ax.figure.add_gridspec(down, across, width_ratios=widths, **edges)
    else:
        grid = ax.get_subplotspec().subgridspec(down, across, width_ratios=widths)
    ax.set_subplotspec(grid[0])
    others = [
        ax.figure.add_subplot(grid[k], facecolor=ax.get_facecolor())
        for k in range(1, down * across)
    ]
    return [ax, *others]
