"""Names beside points, which hide no point and no other name.

Each name in turn takes the nearest free place around its point, and is left out if there is none.
What is free depends on the size of the axes, so the places are found again whenever that changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from cpca.linalg.arrays import Array
from cpca.report.plots.canvas import GREY, text

# In points: from a marker's centre to its name's edge. Beyond the first, a line joins the two.
_GAPS = (4.5, 10.0, 17.0, 25.0, 34.0)
_CLEARANCE = 3.3
_ANGLES = np.arange(16) * np.pi / 8
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Name(NamedTuple):
    point: Array
    label: Any
    colour: Any
    outward: Array  # the side on which it is best read, such as the way that an arrow points
    is_needed: bool  # it is one of a few, and may stand further off rather than be left out
    arrow: Any = None  # which is left out with it


class Obstacles(NamedTuple):
    markers: Array
    dots: Array
    lines: Array  # points along them; a name crosses one only if it must


class Names(Artist):
    """It draws nothing itself, but comes first and moves the texts."""

    def __init__(self, ax: Any, names: Sequence[Name], obstacles: Obstacles) -> None:
        """`names` are in order of importance."""
        super().__init__()
        self.set_zorder(-100)
        self.set_in_layout(False)
        self._ax = ax
        self._names = list(names)
        self._obstacles = obstacles
        self._view: tuple[float, ...] = ()
        halo = withStroke(linewidth=1.5, foreground=ax.get_facecolor())
        look = {"fontsize": 8, "ha": "center", "va": "center", "in_layout": False, "zorder": 5}
        self._texts = [
            ax.text(*name.point, "", color=name.colour, path_effects=[halo], **look)
            for name in names
        ]
        self._leaders = ax.add_artist(Line2D([], [], color=GREY, lw=0.4, in_layout=False))
        ax.add_artist(self)

    def draw(self, renderer: Any) -> None:
        view = (*self._ax.bbox.bounds, *self._ax.viewLim.bounds)
        if view != self._view:
            self._view = view
            self._place(renderer)

    def _place(self, renderer: Any) -> None:
        ax = self._ax
        unit = renderer.points_to_pixels(1.0)
        forth = ax.transData.transform
        back = ax.transData.inverted().transform
        markers, dots, lines = (forth(xy) if len(xy) else xy for xy in self._obstacles)
        taken = np.zeros((0, 4))
        leaders = [np.zeros((0, 2))]
        for name, shown in zip(self._names, self._texts, strict=True):
            shown.set_text(text(name.label, 24))
            half = shown.get_window_extent(renderer).size / 2 + 0.5 * unit
            anchor = forth(name.point)
            gaps, edges, centres = _candidates(anchor, half, unit)
            is_free = np.all(np.abs(centres - _middle(ax.bbox)) + half <= ax.bbox.size / 2, axis=1)
            is_free &= gaps <= (_GAPS[-1] if name.is_needed else _GAPS[2])
            is_free &= _count(markers, centres, half + _CLEARANCE * unit) == 0
            is_free &= _count(dots, centres, half + unit) == 0
            apart = np.abs(centres[:, None] - taken[:, :2]) >= half + taken[:, 2:]
            is_free &= np.all(apart.any(axis=2), axis=1)
            paths = np.linspace(anchor, edges, 16).transpose(1, 0, 2)
            crosses = np.abs(paths[:, :, None] - taken[:, :2]) < taken[:, 2:]
            is_free &= ~np.any(np.all(crosses, axis=3), axis=(1, 2))
            if name.arrow is not None:
                name.arrow.set_visible(bool(is_free.any()))
            if not is_free.any():
                shown.set_text("")
                continue
            turned = 1 - np.tile(_DIRECTIONS @ name.outward, len(_GAPS))
            costs = gaps + 1.5 * turned + 1.5 * np.minimum(_count(lines, centres, half), 4)
            costs += 12 * (_count(np.concatenate(leaders), centres, half) > 0)
            # A name that is as near to another point could be taken for that one's.
            others = markers[np.any(markers != anchor, axis=1)]
            costs += 5 * (_count(others, centres, half + 1.2 * _GAPS[0] * unit) > 0)
            costs += 8 * (_count(others, (anchor + edges) / 2, np.full(2, _CLEARANCE * unit)) > 0)
            best = int(np.argmin(np.where(is_free, costs, np.inf)))
            shown.set_position(back(centres[best]))
            taken = np.vstack([taken, [*centres[best], *half]])
            if gaps[best] > _GAPS[0]:
                leaders.append(np.vstack([paths[best], [np.nan, np.nan]]))
        self._leaders.set_data(*back(np.concatenate(leaders)).T)


def _candidates(point: Array, half: Array, unit: float) -> tuple[Array, Array, Array]:
    """For each place around a point: its gap, and the name's nearest spot and its centre."""
    gaps = np.repeat(_GAPS, len(_ANGLES))
    directions = np.tile(_DIRECTIONS, (len(_GAPS), 1))
    edges = point + directions * (gaps * unit)[:, None]
    return gaps, edges, edges + np.clip(2 * directions, -1, 1) * half


def _count(points: Array, centres: Array, half: Array) -> Array:
    """How many of the points each box holds."""
    near = np.all(
        (points >= centres.min(axis=0) - half) & (points <= centres.max(axis=0) + half), 1
    )
    return np.asarray(np.all(np.abs(centres[:, None] - points[near]) < half, axis=2).sum(axis=1))


def _middle(box: Any) -> Array:
    return np.asarray(box.get_points().mean(axis=0))
