"""The colours of a plot: the user's palette or style, or else ours, legible on any background."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpca.errors import CPCAError, explained, listing, require
from cpca.formula.tables.labels import label_text
from cpca.linalg.arrays import Array

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"
GREY = "#7F7F7F"
SLATE = "#5B6470"  # for arrows, where the colours are the groups'
BROWN = "#8C4A14"  # likewise, for fitted variables
INK = "ink"  # stands for the style's text colour
_OURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, GREY)
_ACCENTS = (BLUE, RED, GREEN, PURPLE)  # these give way to the first colours of a palette
_LONGEST_LIST = 20  # a colour map with more entries is a gradient


def settings() -> Any:
    return require("matplotlib", "plot").rcParams


def is_styled(key: str) -> bool:
    """Whether the user's style sets this parameter."""
    return bool(settings()[key] != require("matplotlib", "plot").rcParamsDefault[key])


class Theme:
    """The colours for one Axes."""

    def __init__(self, ax: Any, palette: Any) -> None:
        self.palette = palette
        self.paper = _paper(ax)
        self.ink = self.for_text(settings()["text.color"])

    def accent(self, colour: Any, name: Any = None) -> Any:
        """What stands for one of our fixed colours. A palette may give it by `name`."""
        if isinstance(self.palette, Mapping) and name in self.palette:
            return _checked([self.palette[name]])[0]
        if isinstance(colour, int):
            return self.of_levels([name], colour)[0]
        if isinstance(colour, str) and colour == INK:
            return self.ink
        if not isinstance(colour, str) or colour not in _ACCENTS:
            return self._for_marks(colour)
        place = _ACCENTS.index(colour)
        if self.palette is not None and not isinstance(self.palette, Mapping):
            listed = self._listed(len(_ACCENTS))
            return listed[place % len(listed)]
        if is_styled("axes.prop_cycle") and (cycle := _cycle()):
            return self._for_marks(cycle[place % len(cycle)])
        return self._for_marks(colour)

    def of_levels(self, levels: Sequence[Any], skipped: int = 0) -> list[Any]:
        """A colour for each. `skipped` colours are in use for another variable."""
        count = skipped + len(levels)
        if isinstance(self.palette, Mapping):
            by_text = {label_text(key): colour for key, colour in self.palette.items()}
            given = [self.palette.get(x, by_text.get(label_text(x))) for x in levels]
            lacking = [level for level, colour in zip(levels, given, strict=True) if colour is None]
            if lacking:
                raise CPCAError(f"palette= has no colour for {listing(lacking)}.")
            return _checked(given)
        if self.palette is not None:
            listed = self._listed(count)
            if len(listed) < count:
                raise CPCAError(f"palette= has {len(listed)} colours, and the plot needs {count}.")
            return listed[skipped:count]
        cycle = _cycle() if is_styled("axes.prop_cycle") else list(_OURS)
        if len(cycle) < count:
            shades = list(_colour_map("tab20").colors)
            cycle = shades[::2] + shades[1::2]
        return [self._for_marks(cycle[k % len(cycle)]) for k in range(skipped, count)]

    def gradient(self, default: str | None = None) -> Any:
        """The colour map for numbers."""
        from matplotlib.colors import LinearSegmentedColormap

        if self.palette is None or isinstance(self.palette, Mapping):
            return _colour_map(default or settings()["image.cmap"])
        if isinstance(self.palette, str) or callable(self.palette):
            return _colour_map(self.palette)
        listed = _checked(self.palette)
        ends = listed if len(listed) > 1 else [self.paper, *listed]
        return LinearSegmentedColormap.from_list("palette", ends)

    def for_text(self, colour: Any) -> Any:
        """The colour, darkened or lightened until small print in it can be read."""
        return _legible(colour, self.paper, 7 if self._is_dark else 3.8)

    @property
    def _is_dark(self) -> bool:
        return _luminance(self.paper) < 0.2

    def _for_marks(self, colour: Any) -> Any:
        return _legible(colour, self.paper, 5.5) if self._is_dark else colour

    def _listed(self, count: int) -> list[Any]:
        if not isinstance(self.palette, str) and not callable(self.palette):
            return _checked(self.palette)
        colour_map = _colour_map(self.palette)
        if colour_map.N <= _LONGEST_LIST:
            return [colour_map(k) for k in range(colour_map.N)]
        # The very ends of a gradient are often as pale or as dark as the page.
        return [colour_map(place) for place in np.linspace(0, 1, count + 2)[1:-1]]


def readable_on(colour: Any) -> str:
    return "white" if _luminance(colour) < 0.25 else "black"


def _cycle() -> list[Any]:
    return list(settings()["axes.prop_cycle"].by_key().get("color", []))


def _colour_map(given: Any) -> Any:
    known = require("matplotlib", "plot").colormaps
    if isinstance(given, str) and given not in known:
        raise CPCAError(
            f"palette={given!r} is no colour map of matplotlib. Name one, such as 'Set2' or "
            "'viridis', or pass a list of colours, such as seaborn's color_palette() gives."
        )
    return known[given] if isinstance(given, str) else given


def _checked(colours: Any) -> list[Any]:
    from matplotlib.colors import to_rgba

    with explained("palette= must name a colour map, list colours, or give one for each level"):
        checked = [to_rgba(colour) for colour in colours]
    if not checked:
        raise CPCAError("palette= has no colours.")
    return checked


def _paper(ax: Any) -> Any:
    """The colour behind the data. Through a clear figure, it is the opposite of the text's."""
    for colour in (ax.get_facecolor(), ax.figure.canvas.figure.get_facecolor()):
        if colour[3] > 0.5:
            return colour
    return readable_on(settings()["text.color"])


def _channels(colour: Any) -> Array:
    from matplotlib.colors import to_rgb

    return np.array(to_rgb(colour))


def _luminance(colour: Any) -> float:
    return float(_channels(colour) ** 2.2 @ [0.2126, 0.7152, 0.0722])


def _legible(colour: Any, paper: Any, least: float) -> Any:
    """`least` is a contrast ratio, as the Web Content Accessibility Guidelines define it."""
    behind = _luminance(paper)
    goal = _channels(readable_on(paper))
    mixed = colour
    for share in np.linspace(0.1, 1, 10):
        darker, lighter = sorted([_luminance(mixed), behind])
        if lighter + 0.05 >= least * (darker + 0.05):
            break
        mixed = tuple((1 - share) * _channels(colour) + share * goal)
    return mixed
