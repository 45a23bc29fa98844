"""A path diagram: the blocks on a ring, so that no arrow passes through one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.report.plots.canvas import Canvas
from cpca.report.plots.colours import BLUE, GREY, RED


def path_diagram(
    canvas: Canvas, blocks: list[str], paths: pd.DataFrame, rsquared: pd.Series
) -> Any:
    """`paths` is indexed by (to, from), and has `value`, and perhaps `lower` and `upper`."""
    ax = canvas.open((6.4, 4.8))
    angles = np.pi * (
        1 + (1 / len(blocks) if len(blocks) > 2 else 0) - 2 * np.arange(len(blocks)) / len(blocks)
    )
    places = dict(zip(blocks, np.column_stack([1.4 * np.cos(angles), np.sin(angles)]), strict=True))
    paper = canvas.theme.paper
    boxes = {}
    for block, place in places.items():
        label = canvas.text(block, 20) + (
            f"\nR² = {rsquared[block]:.2f}" if block in rsquared else ""
        )
        frame = {"boxstyle": "round,pad=0.6", "facecolor": paper, "edgecolor": GREY}
        boxes[block] = ax.text(*place, label, ha="center", va="center", bbox=frame)
    for (block, parent), line in paths.iterrows():
        start = places[parent]
        end = places[block]
        colour = canvas.theme.accent(BLUE if line["value"] >= 0 else RED)
        # Two arrows between one pair keep apart.
        bend = 0.2 if (parent, block) in paths.index else 0.0
        look = {"arrowstyle": "-|>", "color": colour, "lw": 0.8 + 3 * min(abs(line["value"]), 1)}
        look |= {"patchA": boxes[parent].get_bbox_patch(), "patchB": boxes[block].get_bbox_patch()}
        look |= {"connectionstyle": f"arc3,rad={bend}", "mutation_scale": 16, "shrinkB": 3}
        ax.annotate("", end, start, arrowprops=look, zorder=4)
        label = f"{line['value']:.2f}"
        label += f"\n[{line['lower']:.2f}, {line['upper']:.2f}]" if "lower" in line else ""
        # Off the middle, where the diagonals of a ring would cross.
        at = start + 0.42 * (end - start) + bend / 2 * (end - start)[::-1] * [1, -1]
        plate = {"facecolor": paper, "edgecolor": "none", "pad": 1.5}
        ax.text(*at, label, ha="center", va="center", color=colour, bbox=plate, zorder=5)
    ax.set(xlim=(-1.9, 1.9), ylim=(-1.3, 1.3), aspect="equal")
    ax.set_axis_off()
    return canvas.finish(paths)
