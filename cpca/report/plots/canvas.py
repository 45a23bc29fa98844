"""What all plots share: the axes, the colours, and text that stays text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cpca.errors import require
from cpca.formula.tables.labels import label_text
from cpca.report.formats import rounded

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY, GREY = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#7F7F7F",
)  # fmt: skip
SLATE = "#5B6470"  # for arrows, where the colours are the groups'
BROWN = "#8C4A14"  # likewise, for fitted variables
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, GREY)
MARKERS = "osD^vP"


def axes(ax: Any, size: tuple[float, float] = (6.4, 4.4), ratios: Sequence[float] = (1,)) -> Any:
    """With several `ratios`, new Axes of those widths side by side."""
    if ax is None:
        figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
        ax = figure.subplots(ncols=len(ratios), width_ratios=ratios)
    (ax[0] if len(ratios) > 1 else ax).spines[["top", "right"]].set_visible(False)
    return ax


def ink() -> Any:
    """The text colour of the current style, light or dark."""
    return require("matplotlib", "plot").rcParams["text.color"]


def text(label: Any, width: int = 32) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    parts = tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in parts)
    whole, tail = rounded(", ".join(map(label_text, parts))), (width - 1) // 2
    cut = whole if len(whole) <= width else f"{whole[: width - 1 - tail]}…{whole[-tail:]}"
    return cut.replace("$", r"\$")  # names often differ only at the end, so the middle goes


def style(number: int) -> dict[str, str]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def legend(ax: Any, entries: Sequence[tuple[Any, Any]], title: Any = None) -> None:
    """Beside the axes, where it hides no data."""
    if not entries:
        return
    # matplotlib leaves out a label that starts with an underscore.
    labels = [text(label, 40) for _, label in entries]
    # matplotlib hides a label that starts with an underscore.
    labels = [f" {label}" if label.startswith("_") else label for label in labels]
    ax.legend(
        [handle for handle, _ in entries],
        labels,
        title=None if title is None else text(title),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
        alignment="left",
    )


def tick_labels(axis: Any, labels: Sequence[Any], most: int = 45, **options: Any) -> None:
    step = -(-len(labels) // most) or 1
    axis.set_ticks(range(0, len(labels), step), [text(x) for x in labels[::step]], **options)
