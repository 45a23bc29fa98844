"""Distances that come one pair a line: two IDs and a number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, show
from cpca.formula.tables.labels import is_default, label_text
from cpca.formula.tables.numeric import floats, holds_numbers, numeric_frame
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.tolerances import ALIASED


@dataclass(frozen=True)
class Pairs:
    labels: pd.Index
    first: Array  # for each line, places among the labels
    second: Array
    distances: pd.Series

    @classmethod
    def of(cls, given: Any) -> Pairs | None:
        """From a Series by pair, or a table of three columns. None for anything else."""
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, pd.Series):
            index = given.index
            if index.nlevels == 1 and len(index) and all(isinstance(x, tuple) for x in index):
                index = pd.MultiIndex.from_tuples(index)
            if index.nlevels != 2 or not len(index):
                return None
            return cls._coded(index.get_level_values(0), index.get_level_values(1), given)
        if not isinstance(given, pd.DataFrame) or len(given) < 3:
            return None
        if given.shape[1] == 2 and given.index.nlevels == 1 and not is_default(given.index):
            given = given.reset_index(allow_duplicates=True)
        return cls._of_table(given) if given.shape[1] == 3 else None

    @classmethod
    def _of_table(cls, table: pd.DataFrame) -> Pairs | None:
        first, second, distances = (column for _, column in table.items())
        pairs = cls._coded(pd.Index(first), pd.Index(second), distances)
        if pairs is None or not (holds_numbers(first) and holds_numbers(second)):
            return pairs
        # Three columns of numbers may as well be responses, or the square table of three rows.
        if len(table) == 3:
            return pairs if len(pairs.labels) == 3 and pairs.is_complete else None
        return pairs if pairs.is_complete or not table.iloc[:, :2].duplicated().any() else None

    @classmethod
    def _coded(cls, first: pd.Index, second: pd.Index, distances: pd.Series) -> Pairs | None:
        codes, spellings = pd.factorize(first.astype(object).append(second.astype(object)))
        if (codes < 0).any():
            return None
        # One column may hold as text the IDs that the other holds as numbers.
        merged, _ = pd.factorize(pd.Index([label_text(label) for label in spellings]))
        labels = spellings[np.unique(merged, return_index=True)[1]]
        left, right = np.split(merged[codes], 2)
        if not np.isin(right, left).any():
            return None
        # The first sample of a lower triangle is named only in the second column.
        order = pd.unique(np.r_[left, right] if right[0] in left else np.r_[right, left])
        place = np.argsort(order)
        ordered = pd.Index(list(labels[order]), tupleize_cols=False)
        return cls(ordered, place[left], place[right], distances)

    @property
    def is_complete(self) -> bool:
        """Whether it has every pair of different samples, one way round or the other."""
        size = len(self.labels)
        low = np.minimum(self.first, self.second)
        high = np.maximum(self.first, self.second)
        return size > 2 and len(np.unique((low * size + high)[low < high])) == _count(size)

    @property
    def is_condensed(self) -> bool:
        """Whether the lines are in the order of SciPy's condensed vector."""
        size = len(self.labels)
        if len(self.first) != _count(size):
            return False
        return np.array_equal([self.first, self.second], np.triu_indices(size, 1))

    def square(self, name: str) -> Array:
        """A pair without a line stays missing, which matters only if both its rows are used."""
        size = len(self.labels)
        check_fits(size**2, f"The square table of {name}", "Use a sample of the rows.")
        values = floats(numeric_frame(self.distances.to_frame()))[:, 0]
        is_given = ~np.isnan(values)
        first = self.first[is_given]
        second = self.second[is_given]
        values = values[is_given]
        square = np.full((size, size), np.nan)
        np.fill_diagonal(square, 0)
        square[second, first] = values
        square[first, second] = values
        for line in np.flatnonzero(~np.isclose(square[first, second], values, ALIASED, 0))[:1]:
            pair = (self.labels[first[line]], self.labels[second[line]])
            raise CPCAError(
                f"The pair {show(pair)} of {name} has two distances, {values[line]:g} and "
                f"{square[first[line], second[line]]:g}. Keep one line for each pair."
            )
        return square


def _count(size: int) -> int:
    return size * (size - 1) // 2
