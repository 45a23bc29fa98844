"""How the points of a layer show further variables: by their colours and by their markers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array
from cpca.report.plots.canvas import MARKERS, Canvas, line_width
from cpca.report.plots.colours import GREY
from cpca.report.plots.layers import Layer
from cpca.report.plots.legends import Section, handle
from cpca.report.plots.words import spelled

_MOST_GROUPS = 20
_MISSING = "missing"


@dataclass
class Marks:
    colours: Array  # red, green, blue and opacity, for each point
    markers: Array
    groups: Array  # a code for each point, which is 0 where there are no groups
    by_level: dict[str, Any] = field(default_factory=dict)  # the groups' colours
    sections: list[Section] = field(default_factory=list)


def is_gradient(groups: pd.Series) -> bool:
    return groups.dtype.kind in "fiu" and groups.nunique() > 7


def marks_of(canvas: Canvas, layer: Layer, colour: Any, skipped: int) -> Marks:
    """`skipped` colours are in use for another layer's groups."""
    from matplotlib.colors import to_rgba

    size = len(layer.points)
    marks = Marks(
        np.tile(to_rgba(colour), (size, 1)),
        np.full(size, layer.marker or "o", object),
        np.zeros(size, int),
    )
    if layer.groups is not None and is_gradient(layer.groups):
        marks.colours = _along_gradient(canvas, layer.groups)
    elif layer.groups is not None:
        _colour_groups(canvas, layer, layer.groups, marks, skipped)
    if layer.shapes is not None:
        _shape_groups(canvas, layer.shapes, marks)
    return marks


def _along_gradient(canvas: Canvas, groups: pd.Series) -> Array:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize, to_rgba

    values = groups.to_numpy(dtype=float, na_value=np.nan)
    is_known = np.isfinite(values)
    span = Normalize(values[is_known].min(), values[is_known].max())
    scale = ScalarMappable(span, canvas.theme.gradient())
    if canvas.has_legend:
        title = canvas.text(groups.name or "")
        ax = canvas.ax
        ax.figure.colorbar(scale, ax=ax, location="bottom", shrink=0.5, label=title)
    return np.where(is_known[:, None], scale.to_rgba(values), to_rgba(GREY))


def _colour_groups(
    canvas: Canvas, layer: Layer, groups: pd.Series, marks: Marks, skipped: int
) -> None:
    from matplotlib.colors import to_rgba

    levels, codes = _levels(groups, _MOST_GROUPS, "colour")
    looks = canvas.styles(levels, skipped)
    if np.any(codes == len(levels)):
        levels.append(_MISSING)
        looks.append({"color": canvas.theme.accent(GREY), "marker": "X"})
    # The markers repeat the colours only among plain rows, where they mean nothing else.
    if layer.shapes is not None or layer.marker != "o":
        looks = [look | {"marker": layer.marker or ""} for look in looks]
    else:
        marks.markers = np.array([look["marker"] for look in looks], object)[codes]
    marks.colours = np.array([to_rgba(look["color"]) for look in looks])[codes]
    marks.groups = codes
    marks.by_level = {spelled(x): look["color"] for x, look in zip(levels, looks, strict=True)}
    line = {"linestyle": "-", "linewidth": line_width()} if layer.marker is None else {}
    entries = [(handle(**look, **line), level) for look, level in zip(looks, levels, strict=True)]
    marks.sections.append(Section(_title(groups), entries))


def _shape_groups(canvas: Canvas, shapes: pd.Series, marks: Marks) -> None:
    levels, codes = _levels(shapes, len(MARKERS), "marker")
    markers = ["o", "^", "s", "D", "v", "P", "*", "h"][: len(levels)]
    if np.any(codes == len(levels)):
        levels.append(_MISSING)
        markers.append("X")
    marks.markers = np.array(markers, object)[codes]
    grey = canvas.theme.accent(GREY)
    entries = [(handle(color=grey, marker=m), x) for m, x in zip(markers, levels, strict=True)]
    marks.sections.append(Section(_title(shapes), entries))


def _levels(groups: pd.Series, most: int, what: str) -> tuple[list[Any], Array]:
    """A missing value has the code after the last level's."""
    categories = pd.Categorical(groups).remove_unused_categories()
    levels = list(categories.categories)
    if len(levels) > most:
        raise CPCAError(
            f"{_title(groups)} has {len(levels):,} groups, and the limit for a {what} is {most}. "
            "Merge the rare ones."
        )
    return levels, np.where(categories.codes < 0, len(levels), categories.codes)


def _title(groups: pd.Series) -> str:
    return "Group" if groups.name is None else str(groups.name)
