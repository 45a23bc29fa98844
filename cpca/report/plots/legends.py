"""A legend in titled sections, one for each variable that the plot encodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from cpca.errors import check_choice
from cpca.report.plots.colours import is_styled, settings

_OUTSIDE: dict[str, dict[str, Any]] = {
    "right": {"loc": "upper left", "bbox_to_anchor": (1.01, 1)},
    "top": {"loc": "lower left", "bbox_to_anchor": (0, 1)},
    "bottom": {"loc": "upper center"},
}
_INSIDE = ("best", "upper left", "upper right", "lower left", "lower right")
_LETTERS_IN_A_LINE = 70


class Section(NamedTuple):
    title: Any
    entries: Sequence[tuple[Any, Any]]  # a handle and a label


def check_place(place: Any) -> None:
    check_choice("legend", place, (*_OUTSIDE, *_INSIDE, True, False, None))


def handle(linestyle: Any = "", **look: Any) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], linestyle=linestyle, **look)


def columns_across(labels: Sequence[str]) -> int:
    return max(min(len(labels), _LETTERS_IN_A_LINE // (max(map(len, labels)) + 8)), 1)


def draw_legend(ax: Any, sections: Sequence[Section], place: str) -> Any:
    """The titles and labels are text already. Under a whole figure, `ax` is that figure."""
    from matplotlib.offsetbox import DrawingArea

    is_across = place in ("top", "bottom")
    options: dict[str, Any] = {"frameon": place in _INSIDE, "alignment": "left"}
    options |= _OUTSIDE.get(place, {"loc": place})
    options |= _sizes()
    if not hasattr(ax, "xaxis"):
        options["loc"] = "outside lower center"
    elif place == "bottom":
        options |= _under_the_axis(ax)
    elif place == "top" and ax.get_title():
        options["borderaxespad"] = 2.5 + 1.5 * ax.get_title().count("\n")
    lines: list[tuple[Any, str]] = []  # a heading has no handle
    if len(sections) == 1:
        lines = list(sections[0].entries)
        options["title"] = sections[0].title
        options["ncols"] = columns_across([label for _, label in lines]) if is_across else 1
    elif is_across:
        # A long section takes several columns, of which only the first has the heading.
        height = -(-sum(len(section.entries) for section in sections) // 5)
        height = min(max(height, 3), max(len(section.entries) for section in sections))
        for title, entries in sections:
            for start in range(0, len(entries), height):
                some = entries[start : start + height]
                lines += [(None, "" if start else title), *some]
                lines += [(None, "")] * (height - len(some))
        options["ncols"] = len(lines) // (height + 1)
    else:
        options["title"] = sections[0].title
        lines = list(sections[0].entries)
        for title, entries in sections[1:]:
            lines += [(None, ""), (None, title), *entries]
    # matplotlib hides a label that starts with an underscore.
    labels = [f" {label}" if label.startswith("_") else label for _, label in lines]
    handles = [handle() if drawn is None else drawn for drawn, _ in lines]
    if any(getattr(drawn, "is_dashed", bool)() for drawn in handles):
        options["handlelength"] = 3.2  # so that the dashes show beside the marker
    legend = ax.legend(handles, labels, **options)
    legend.get_title().set_fontweight("bold")
    for (drawn, _), key, label in zip(
        lines, legend.findobj(DrawingArea), legend.get_texts(), strict=True
    ):
        if drawn is None:
            key.set_visible(False)
            label.set(fontweight="bold", fontsize=legend.get_title().get_fontsize())
    return legend


def _sizes() -> dict[str, Any]:
    """Small, unless the style says otherwise."""
    size = settings()["legend.fontsize"] if is_styled("legend.fontsize") else "small"
    return {"fontsize": size, "title_fontsize": settings()["legend.title_fontsize"] or size}


def _under_the_axis(ax: Any) -> dict[str, Any]:
    """A fixed distance below the Axes, which clears the ticks and the title of the axis."""
    from matplotlib.transforms import ScaledTranslation

    root = ax.figure.canvas.figure
    box = ax.xaxis.get_tightbbox()
    inches = 0 if box is None else (ax.bbox.y0 - box.y0) / root.dpi
    below = ax.transAxes + ScaledTranslation(0, -inches, root.dpi_scale_trans)
    return {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
