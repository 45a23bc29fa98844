"""Responses for Gower's distance: numbers, ordered categories and unordered ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.formula.intake.sample import Sample
from cpca.formula.responses.kinds import Mixed
from cpca.formula.tables.numeric import all_numbers, numeric_matrix
from cpca.linalg.arrays import Array


@dataclass(frozen=True)
class GowerVariables(Mixed):
    """An ordered category counts as its place in the order, as in R's cluster::daisy."""

    def checked(self, block: Any) -> Any:
        if all_numbers(block):
            return numeric_matrix(block)
        block = block.copy(deep=False)
        for place, kind in enumerate(block.dtypes):
            if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
                codes = block.iloc[:, place].cat.codes.to_numpy()
                block.isetitem(place, np.where(codes < 0, np.nan, codes))
        return super().checked(block)


def indicator_columns(sample: Sample) -> Array:
    """A mask of the responses that stand for levels: of text, of a Categorical, or from C()."""
    reading = sample.parsed.readings[0]
    labels = sample.cols.labels
    is_indicator = labels.isin(reading.recipe.indicators)
    if not all_numbers(reading.block):
        is_indicator |= ~labels.isin(reading.block.columns)
    return np.asarray(is_indicator)
