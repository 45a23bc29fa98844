"""The layers of a map, as tables: sets of points or arrows in the space of some components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.linalg.arrays import Array
from cpca.report.plots.colours import GREY


@dataclass(frozen=True)
class Layer:
    name: str  # in the legend
    points: pd.DataFrame  # a column for each component
    colour: Any = GREY  # or a number, for that colour of the palette
    marker: str | None = "o"  # None draws arrows
    labels: int | None = 0  # how many of the outermost to name; None names all of a few
    groups: pd.Series | None = None  # colours the points
    cov: Array | None = None  # a 2 x 2 covariance for each point
    shifts: Array | None = None  # from each point to the centre of its region
    stretch: bool = False  # lengths are relative, so scale them to the other layers
    role: str = ""  # in a table and in `layers=`; the default is the name
    shapes: pd.Series | None = None  # chooses the points' markers
    centres_of: str = ""  # the role of the points of which these are group means
    on_request: bool = False  # so many that they would hide the rest

    @property
    def key(self) -> str:
        return self.role or self.name.lower()


def tidy(layers: Sequence[Layer]) -> pd.DataFrame:
    """A line for each point, with its `layer` and `label` and then its position."""
    keys = [layer.key for layer in layers for _ in range(len(layer.points))]
    labels = [label for layer in layers for label in layer.points.index]
    values = np.vstack([layer.points.to_numpy(dtype=float) for layer in layers])
    table = pd.DataFrame(values, columns=list(layers[0].points.columns))
    table.insert(0, "label", pd.Series(labels, dtype=object))
    table.insert(0, "layer", keys)
    return table
