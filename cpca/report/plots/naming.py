"""Which points of a map get their names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpca.errors import CPCAError, listing, suggestion
from cpca.linalg.arrays import Array
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.layers import Layer
from cpca.report.plots.words import spelled

FEW = 15
_MOST_POINTS = 35  # that are all named by default
_MOST_CENTROIDS = 100
_STRONGEST = 3
_DATA = ("rows", "responses")


class Named(NamedTuple):
    places: Array  # in order of importance
    are_kept: Array  # shown even where there is no free room
    levels: frozenset[str] = frozenset()  # of the groups, which some rows' numbers may equal

    def may_rename(self, label: Any) -> bool:
        return spelled(label) not in self.levels


def named_points(canvas: Canvas, layer: Layer, outer: Array) -> Named:
    """`outer` lists the points from the outermost in."""
    levels = _levels(layer)
    if canvas.chosen is not None:
        chosen = _among(layer, set(map(spelled, canvas.chosen)), outer)
        # An arrow of the design says nothing without its name, so those stay unless some are
        # chosen.
        if len(chosen) or layer.key in _DATA:
            return Named(chosen, np.ones(len(chosen), bool), levels)
    if layer.centres_of:
        places = outer[: 0 if layer.labels == 0 else _MOST_CENTROIDS]
        return Named(places, np.ones(len(places), bool))
    count = layer.labels
    if count is None:
        is_few = len(outer) <= (FEW if layer.marker is None else _MOST_POINTS)
        count = len(outer) if is_few else FEW
    renamed = _among(layer, canvas.names.keys() - levels, outer)
    if len(renamed) > _MOST_POINTS or len(renamed) == len(outer):
        renamed = renamed[:0]  # a whole dictionary chooses nothing
    places = np.append(renamed, outer[:count][~np.isin(outer[:count], renamed)])
    are_kept = np.arange(len(places)) < len(renamed)
    if layer.key != "rows":  # a map without its strongest variables would mislead
        is_design = layer.key not in _DATA and len(outer) <= FEW
        are_kept |= np.isin(places, outer if is_design else outer[:_STRONGEST])
    return Named(places, are_kept, levels)


def check_chosen(canvas: Canvas, layers: Sequence[Layer]) -> None:
    if not canvas.chosen:
        return
    known = [spelled(label) for layer in layers[::-1] for label in layer.points.index]
    check_known(canvas.chosen, known)


def check_known(chosen: Sequence[Any], known: Sequence[str]) -> None:
    present = set(known)
    unknown = [label for label in chosen if spelled(label) not in present]
    if unknown:
        raise CPCAError(
            f"labels= names {listing(unknown)}, which the plot lacks."
            f"{suggestion(spelled(unknown[0]), known[:5000])} It has {listing(known, 8)}."
        )


def _among(layer: Layer, wanted: set[str], outer: Array) -> Array:
    if not wanted:
        return outer[:0]
    is_wanted = np.array([spelled(label) in wanted for label in layer.points.index])
    return np.asarray(outer[is_wanted[outer]])


def _levels(layer: Layer) -> frozenset[str]:
    if layer.key != "rows":
        return frozenset()
    variables = [one for one in (layer.groups, layer.shapes) if one is not None]
    few = [one for one in variables if one.nunique() <= _MOST_POINTS]
    return frozenset(spelled(level) for one in few for level in one.unique())
