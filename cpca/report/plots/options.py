"""The types of the options that all plots take."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Literal, TypeAlias

import pandas as pd

Colour: TypeAlias = str | Sequence[float]
# A colour map or its name, a list of colours, or a colour for each level.
Palette: TypeAlias = str | Sequence[Colour] | Mapping[Hashable, Colour] | Callable[..., object]
LegendPlace: TypeAlias = (
    bool
    | Literal["right", "top", "bottom"]
    | Literal["best", "upper left", "upper right", "lower left", "lower right"]
)
Renaming: TypeAlias = Mapping[Hashable, str | None] | pd.Series
Labels: TypeAlias = int | str | Sequence[Hashable] | Renaming
BiplotScaling: TypeAlias = Literal["correlation", "distance", "symmetric", 1, 2, 3]
