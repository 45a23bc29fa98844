"""Names beside points, which hide no point and no other name.

Each name in turn takes the nearest free place around its point, and is left out if there is none.
What is free depends on the size of the axes, so the places are found again whenever that changes.
A name that the user has edited, moved, hidden or removed stays so.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from cpca.linalg.arrays import Array
from cpca.report.plots.colours import GREY, settings

# In points: from a marker's centre to its name's edge. Beyond the first, a line joins the two.
_GAPS = (4.5, 10.0, 17.0, 25.0, 34.0)
_CLEARANCE = 3.3
_ANGLES = np.arange(16) * np.pi / 8
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Name(NamedTuple):
    point: Array
    text: str
    colour: Any
    outward: Array  # the side on which it is best read, such as the way that an arrow points
    is_needed: bool  # it is one of a few, and may stand further off rather than be left out
    is_kept: bool  # it is never left out, and covers other points if it must
    is_bold: bool
    arrow: Any = None  # which is left out with it


class Obstacles(NamedTuple):
    markers: Array
    dots: Array
    lines: Array  # points along them; a name crosses one only if it must


@dataclass
class _Shown:
    """A name's Text, and how it was last left here. Any difference from that is the user's."""

    name: Name
    artist: Any
    words: str
    last_text: str
    last_position: tuple[float, ...]
    is_pinned: bool = False

    def adopt_edits(self) -> None:
        if self.artist.get_text() != self.last_text:
            self.words = self.artist.get_text()
        if tuple(self.artist.get_position()) != self.last_position:
            self.is_pinned = True

    def remember(self) -> None:
        self.last_text = self.artist.get_text()
        self.last_position = tuple(self.artist.get_position())

    @property
    def is_wanted(self) -> bool:
        return bool(self.words) and self.artist.axes is not None and self.artist.get_visible()

    @property
    def state(self) -> tuple[Any, ...]:
        position = tuple(self.artist.get_position()) if self.is_pinned else None
        return self.words, self.is_wanted, position, hash(self.artist.get_fontproperties())


class Names(Artist):
    """It draws nothing itself, but comes first and moves the texts."""

    def __init__(self, ax: Any, names: Sequence[Name], obstacles: Obstacles, paper: Any) -> None:
        """`names` are in order of importance."""
        super().__init__()
        self.set_zorder(-100)
        self.set_in_layout(False)
        self._ax = ax
        self._obstacles = obstacles
        self._state: tuple[Any, ...] = ()
        look = {
            "fontsize": 0.8 * settings()["font.size"],
            "ha": "center",
            "va": "center",
            "in_layout": False,
        }
        look |= {"zorder": 5, "path_effects": [withStroke(linewidth=2, foreground=paper)]}
        self._shown = []
        for name in names:
            artist = ax.text(*name.point, name.text, color=name.colour, **look)
            if name.is_bold:
                artist.set_fontweight("bold")
            self._shown.append(_Shown(name, artist, name.text, name.text, tuple(name.point)))
        self._leaders = ax.add_artist(Line2D([], [], color=GREY, lw=0.4, in_layout=False))
        ax.add_artist(self)

    def draw(self, renderer: Any) -> None:
        for shown in self._shown:
            shown.adopt_edits()
        view = (*self._ax.bbox.bounds, *self._ax.viewLim.bounds)
        state = (view, [shown.state for shown in self._shown])
        if state != self._state:
            self._state = state
            self._place(renderer)
        for shown in self._shown:
            shown.remember()

    def _place(self, renderer: Any) -> None:
        ax = self._ax
        forth = ax.transData.transform
        back = ax.transData.inverted().transform
        room = _Room(ax.bbox, Obstacles(*(forth(xy) if len(xy) else xy for xy in self._obstacles)))
        wanted = [shown for shown in self._shown if shown.is_wanted]
        for shown in sorted(wanted, key=lambda shown: not shown.is_pinned):
            artist = shown.artist
            artist.set_text(shown.words)
            # The gaps are for type of 8 points, and grow with it.
            unit = renderer.points_to_pixels(max(artist.get_fontsize() / 8, 1))
            half = artist.get_window_extent(renderer).size / 2 + 0.5 * unit
            if shown.is_pinned:
                room.take(forth(artist.get_position()), half)
                continue
            centre = room.place(shown.name, forth(shown.name.point), half, unit)
            if shown.name.arrow is not None:
                shown.name.arrow.set_visible(centre is not None)
            if centre is None:
                artist.set_text("")
            else:
                artist.set_position(back(centre))
        self._leaders.set_data(*back(room.leaders).T)


class _Room:
    """What is still free on the Axes, in pixels."""

    def __init__(self, box: Any, obstacles: Obstacles) -> None:
        self._box = box
        self._obstacles = obstacles
        self._taken = np.zeros((0, 4))  # each name's centre and half size
        self.leaders = np.zeros((0, 2))

    def take(self, centre: Array, half: Array) -> None:
        self._taken = np.vstack([self._taken, [*centre, *half]])

    def place(self, name: Name, anchor: Array, half: Array, unit: float) -> Array | None:
        """The centre of the best place for a name, which is then taken."""
        markers, dots, lines = self._obstacles
        taken = self._taken
        gaps, edges, centres = _candidates(anchor, half, unit)
        is_inside = np.all(
            np.abs(centres - _middle(self._box)) + half <= self._box.size / 2, axis=1
        )
        covered = _count(markers, centres, half + _CLEARANCE * unit)
        covered += _count(dots, centres, half + unit)
        apart = np.abs(centres[:, None] - taken[:, :2]) >= half + taken[:, 2:]
        overlaps = np.sum(~apart.any(axis=2), axis=1)
        paths = np.linspace(anchor, edges, 16).transpose(1, 0, 2)
        crosses = np.abs(paths[:, :, None] - taken[:, :2]) < taken[:, 2:]
        is_crossing = np.any(np.all(crosses, axis=3), axis=(1, 2))
        costs = gaps + 1.5 * (1 - np.tile(_DIRECTIONS @ name.outward, len(_GAPS)))
        costs += 1.5 * np.minimum(_count(lines, centres, half), 4)
        costs[_count(self.leaders, centres, half) > 0] += 12
        # A name that is as near to another point could be taken for that one's.
        others = markers[np.any(markers != anchor, axis=1)]
        costs[_count(others, centres, half + 1.2 * _GAPS[0] * unit) > 0] += 5
        costs[_count(others, (anchor + edges) / 2, np.full(2, _CLEARANCE * unit)) > 0] += 8
        is_near = gaps <= (_GAPS[-1] if name.is_needed or name.is_kept else _GAPS[2])
        is_free = is_inside & is_near & (covered == 0) & (overlaps == 0) & ~is_crossing
        must_stand = name.is_kept and self._box.contains(*anchor)
        # A centroid's name is better near it, over some rows, than far from it.
        if must_stand and (name.is_bold or not is_free.any()):
            costs += 8 * np.sqrt(covered) + 1000 * overlaps
            costs[_count(anchor[None], centres, half + _CLEARANCE * unit) > 0] += 50
            costs[is_crossing] += 50
            costs[~is_inside] += 200
        elif is_free.any():
            costs[~is_free] = np.inf
        else:
            return None
        best = int(np.argmin(costs))
        self.take(centres[best], half)
        if gaps[best] > _GAPS[0]:
            self.leaders = np.vstack([self.leaders, paths[best], [np.nan, np.nan]])
        return np.asarray(centres[best])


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
