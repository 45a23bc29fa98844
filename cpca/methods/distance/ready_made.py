"""Ready distances: a table, a condensed vector, pairs, a file or a DistanceMatrix."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, listing, show, warn
from cpca.formula.tables.containers import as_array, from_foreign, is_foreign
from cpca.formula.tables.labels import is_default, keys, label_text
from cpca.formula.tables.numeric import floats, numeric_frame
from cpca.linalg.arrays import Array, row_blocks
from cpca.linalg.tolerances import ALIASED
from cpca.methods.distance.files import read_distances
from cpca.methods.distance.layouts import (
    is_cut_distances,
    mirrored_triangle,
    squared_off,
    with_row_labels,
)
from cpca.methods.distance.pairs import Pairs


def is_distances(value: Any) -> bool:
    """Whether it can be nothing else: a path, or scikit-bio's DistanceMatrix."""
    return isinstance(value, str | os.PathLike) or hasattr(value, "condensed_form")


def _in_pandas(given: Any) -> Any:
    """With the labels that Arrow, xarray or a dict gave it."""
    if is_foreign(given):
        return from_foreign(given)
    if hasattr(given, "coords") and hasattr(given, "to_pandas") and given.ndim <= 2:
        return given.to_pandas() if given.indexes else given.to_numpy()
    if isinstance(given, Mapping):
        is_nested = all(isinstance(line, Mapping | pd.Series) for line in given.values())
        return pd.DataFrame(given) if is_nested else pd.Series(given)
    return given


@dataclass(frozen=True)
class Ready:
    """The user's own array, which is read and never changed."""

    values: Array  # square or condensed
    labels: pd.Index | None
    columns: Array  # for each row, its column
    name: str
    has_pair_order: bool = False  # a Series by pair, which would serve as a condensed vector too

    @classmethod
    def of(cls, given: Any, name: str) -> Ready:
        if isinstance(given, str | os.PathLike):
            given = read_distances(given)
        if hasattr(given, "condensed_form"):
            return cls(np.asarray(given.data), pd.Index(given.ids), np.arange(len(given.ids)), name)
        with explained(f"{name} must hold numbers"):
            given = _in_pandas(given)
            pairs = Pairs.of(given)
            if pairs is not None:
                columns = np.arange(len(pairs.labels))
                is_ordered = isinstance(given, pd.Series) and pairs.is_condensed
                return cls(pairs.square(name), pairs.labels, columns, name, is_ordered)
            if isinstance(given, pd.DataFrame):
                return _completed(_from_frame(given, name))
            ready = _completed(_from_array(given, name))
        if isinstance(given, pd.Series) and not _is_in_counting_order(given.index):
            warn(
                f"The labels of {name}, such as {show(given.index[0])}, are not pairs of IDs, so "
                "its distances were taken by position. Give it a MultiIndex of the two IDs, or "
                "pass its .to_numpy() if it is in the order of SciPy's pdist."
            )
        return ready

    def as_table(self) -> pd.DataFrame:
        """All the distances, with the same labels on both sides."""
        places = np.arange(len(self.columns))
        labels = pd.RangeIndex(len(places)) if self.labels is None else self.labels
        return pd.DataFrame(self.square(places, labels), labels, labels.map(label_text))

    def square(self, places: Array, labels: pd.Index) -> Array:
        """A checked copy, for the rows at these places."""
        size = len(places)
        total = len(self.columns)
        square = np.empty((size, size))
        columns = self.columns[places]
        is_whole = size == total and np.array_equal(columns, np.arange(size))
        for block in row_blocks(size, total):
            if self.values.ndim == 2:
                lines = self.values[places[block]]
                square[block] = lines if is_whole else lines[:, columns]
            else:
                low, high = (f(places[block, None], places) for f in (np.minimum, np.maximum))
                at = low * (2 * total - low - 1) // 2 + high - low - 1
                square[block] = np.where(low == high, 0, self.values[at * (low < high)])
        check_distances(square, labels, self.name)
        return square

    @property
    def is_only_counted(self) -> bool:
        """Whether its labels are 0, 1, 2 and so on, which pandas and scikit-bio give unasked."""
        counted = [str(k) for k in range(len(self.columns))]
        return self.labels is not None and list(map(label_text, self.labels)) == counted

    def warn_if_only_counted(self, rows: pd.Index, how: str) -> None:
        """Such labels could mean positions, or the same numbers in the rows' own order."""
        if self.labels is None or not self.is_only_counted:
            return
        matrix_keys = keys(self.labels)
        other = keys(rows)
        if not other.equals(matrix_keys) and set(other) == set(matrix_keys):
            warn(
                f"The labels of {self.name} count from 0, and the rows have the same numbers in "
                f"another order. They were matched {how}. To be sure of positions use a plain "
                "array, and to be sure of labels sort the design by its index."
            )

    def warn_of_pairs_by_position(self) -> None:
        warn(
            f"The IDs in the pairs of {self.name} are not those of the rows, so they were matched "
            "by position. To match by label, make those IDs the index of the data."
        )

    def places_of(self, rows: pd.Index) -> Array:
        """For a function's result. Labels that only count from 0 are those of the array it got."""
        if self.labels is None or self.is_only_counted:
            if len(self.columns) != len(rows):
                raise CPCAError(
                    f"The distance function was given the {len(rows):,} complete rows, and "
                    f"returned distances for {len(self.columns):,}."
                )
            self.warn_if_only_counted(rows, "by position")
            return np.arange(len(rows))
        places = keys(self.labels).get_indexer(keys(rows))
        if self.has_pair_order and (places < 0).all() and len(self.columns) == len(rows):
            self.warn_of_pairs_by_position()
            return np.arange(len(rows))
        if (places < 0).any():
            raise CPCAError(f"The labels of {self.name} lack the row {listing(rows[places < 0])}.")
        return np.asarray(places)


def check_distances(distances: Array, labels: pd.Index, name: str) -> None:
    """Refuse the first faulty cell, and even out what rounding left of asymmetry."""

    def refuse(row: int, column: int, fault: str) -> CPCAError:
        cell = f"({show(labels[row])}, {show(labels[column])})"
        return CPCAError(f"The cell {cell} of {name} is {distances[row, column]:g}, {fault}")

    least = distances.min()
    most = distances.max()
    if not (np.isfinite(least) and np.isfinite(most)):
        for block in row_blocks(*distances.shape):
            for row, column in np.argwhere(~np.isfinite(distances[block]))[:1]:
                fault = "but every pair of rows needs a distance. Supply it, or leave out one of "
                raise refuse(block.start + row, column, fault + "the two rows with subset=.")
    slack = 1e-6 * abs(most)  # what single precision and rounded files leave
    diagonal = np.diag(distances)
    for row in np.flatnonzero(np.abs(diagonal) > slack)[:1]:
        fault = "but a row's distance to itself is 0. "
        if np.all(diagonal >= most - slack):
            fault += f"These look like similarities. For distances, take them from {most:g}."
        else:
            fault += "Mend that cell, or if these are similarities, turn them into distances."
        raise refuse(row, row, fault)
    if least < -ALIASED * most:
        row, column = divmod(int(distances.argmin()), len(distances))
        raise refuse(row, column, "but a distance is a number from 0 up.")
    tiles = [slice(start, start + 256) for start in range(0, len(distances), 256)]
    for first, second in ((a, b) for k, a in enumerate(tiles) for b in tiles[: k + 1]):
        cells = distances[first, second]
        mirrored = distances[second, first].T
        if not np.array_equal(cells, mirrored):
            for row, column in np.argwhere(np.abs(cells - mirrored) > slack)[:1]:
                fault = f"but its mirror is {mirrored[row, column]:g}. It must be symmetric."
                raise refuse(first.start + row, second.start + column, fault)
            cells[:] = mirrored[:] = (cells + mirrored) / 2


def _from_array(given: Any, name: str) -> Ready:
    values = as_array(given)
    values = values if values.dtype.kind == "f" else values.astype(float)
    size = (1 + math.isqrt(1 + 8 * len(values))) // 2 if values.ndim == 1 else len(values)
    if values.shape not in ((size, size), (size * (size - 1) // 2,)):
        if is_cut_distances(values):
            raise CPCAError(
                f"{name} has the shape {values.shape}, and looks like distances that were cut on "
                "one side only. Cut the rows and the columns alike, as in D[np.ix_(keep, keep)], "
                "or pass all the distances and choose the rows with subset=."
            )
        raise CPCAError(
            f"{name} has the shape {values.shape}, which is neither square nor that of a condensed "
            "vector. If it holds responses, name a distance."
        )
    return Ready(values, None, np.arange(size), name)


def _completed(ready: Ready) -> Ready:
    """With both triangles, if only one was given."""
    if ready.values.ndim == 1:
        return ready
    in_order = np.arange(len(ready.columns))
    is_in_order = np.array_equal(ready.columns, in_order)
    full = mirrored_triangle(ready.values if is_in_order else ready.values[:, ready.columns])
    return ready if full is None else replace(ready, values=full, columns=in_order)


def _is_in_counting_order(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.is_monotonic_increasing


def _from_frame(frame: pd.DataFrame, name: str) -> Ready:
    frame = squared_off(with_row_labels(frame))
    is_plain = all(kind == np.float64 for kind in frame.dtypes)
    ready = _from_array(frame.to_numpy() if is_plain else floats(numeric_frame(frame)), name)
    rows, cols = map(keys, frame.axes)
    if is_default(frame.index) and not is_default(frame.columns):
        return Ready(ready.values, frame.columns, ready.columns, name)
    if is_default(frame.columns) and not rows.isin(cols).all():
        return Ready(ready.values, frame.index, ready.columns, name)
    # R's read.csv puts an X before a name that starts with a digit.
    bare = keys(cols.str.removeprefix("X"))
    cols = bare if not rows.isin(cols).all() and rows.isin(bare).all() else cols
    if not (rows.is_unique and cols.is_unique and rows.isin(cols).all()):
        odd = rows[rows.duplicated() | ~rows.isin(cols)]
        raise CPCAError(
            f"The rows and the columns of {name} need the same labels, each once, and "
            f"{listing(odd)} has no column of its own."
        )
    return Ready(ready.values, frame.index, cols.get_indexer(rows), name)
