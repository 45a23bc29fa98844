"""The labels of the rows or of the columns, and how other inputs line up with them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained
from cpca.formula.tables.containers import from_foreign, is_foreign, plain
from cpca.formula.tables.holding import holding, in_memory
from cpca.formula.tables.labels import is_default, is_labelled, label_text, matching, same_labels
from cpca.formula.tables.numeric import floats
from cpca.linalg.arrays import Array, dense


@dataclass(frozen=True)
class Axis:
    """`full` holds the labels as supplied, and `keep` the positions that remain in the analysis."""

    full: pd.Index
    side: str  # "rows" or "responses"
    keep: Array | None = None
    stem: str = ""  # a prefix that every label shares and that other inputs may omit
    chosen: Array | None = None  # the positions that subset= chose, among which `keep` lies

    def __post_init__(self) -> None:
        # An index can be renamed in place, so this one is never the caller's own object.
        object.__setattr__(self, "full", self.full.copy())

    @cached_property
    def labels(self) -> pd.Index:
        return self.full if self.keep is None else self.full[self.keep]

    @cached_property
    def short(self) -> pd.Index:
        return self._shortened(self.labels)

    @property
    def places(self) -> Array:
        """Where the remaining labels stand among those supplied."""
        return np.arange(len(self.full)) if self.keep is None else self.keep

    @property
    def steps(self) -> Array:
        """How far apart neighbours are. Dropped rows leave gaps; those outside subset= do not."""
        if self.chosen is None:
            return np.diff(self.places)
        return np.diff(np.searchsorted(self.chosen, self.places))

    def __len__(self) -> int:
        return len(self.full) if self.keep is None else len(self.keep)

    def without(self, dropped: Array) -> Axis:
        """`dropped` is a mask over the labels that now remain."""
        if not dropped.any():
            return self
        remaining = np.flatnonzero(~dropped)
        return replace(self, keep=remaining if self.keep is None else self.keep[remaining])

    def fits(self, value: Any) -> bool:
        """Whether `value` has one entry for each label as supplied."""
        if is_labelled(value):
            return self.matches(value.index)
        array_like = isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray)
        array_like |= not holding(value).is_dense and holding(value).has_height
        return array_like and value.shape[:1] == (len(self.full),)

    def matches(self, labels: pd.Index) -> bool:
        """Whether these are the labels as supplied, in any order."""
        return len(labels) == len(self.full) and self._positions(labels, None) is not False

    def adopt(self, value: Any) -> Any:
        """A user's table, column or array in plain form, not yet aligned."""
        return from_foreign(value, self.full) if is_foreign(value) else plain(value)

    def align(self, value: Any, what: str) -> Any:
        """The entries of `value` for the remaining labels, in their order."""
        try:
            return self._aligned(value, what)
        except CPCAError as error:
            raise CPCAError(f"{error}{self.transposed_hint(value)}") from None

    def entries(self, value: Any, what: str) -> Any:
        """`align` for an argument, which may be a list, and may already lack the dropped labels."""
        with explained(f"Cannot read {what}"):
            value = self.adopt(value)
            value = value if is_labelled(value) else np.asarray(in_memory(value))
        if not is_labelled(value) and value.shape[:1] == (len(self),):
            return value
        return self.align(value, what)

    def transposed_hint(self, value: Any) -> str:
        """A sentence to end an error with, if it is the value's columns that match these labels."""
        if np.ndim(value) != 2 or value.shape[1] != len(self.full):
            return ""
        if value.shape[0] == len(self.full) and self._positions(value.columns, None) is False:
            return ""
        return f" It has a column for each of the {self.side}: if it is transposed, pass its .T."

    def _aligned(self, value: Any, what: str) -> Any:
        if is_labelled(value):
            if value.index.equals(self.labels):
                return value
            order = self.positions(value.index, what)
            return (value if order is None else value.iloc[order]).set_axis(self.labels)
        self.check_length(value.shape[0] if value.shape else 1, what, len(self.full))
        return value if self.keep is None else value[self.keep]

    def positions(self, labels: pd.Index, what: str) -> Array | None:
        order = self._positions(labels, what)
        if self.keep is None:
            return order
        return self.keep if order is None else order[self.keep]

    def check_length(self, length: int, what: str, expected: int) -> None:
        if length != expected:
            raise CPCAError(
                f"{what} has {length:,} entries, but there are {expected:,} {self.side}. "
                "It needs one for each."
            )

    def _positions(self, labels: pd.Index, what: str | None) -> Any:
        """With `what` None, a mismatch gives False and not an error."""
        if self.side == "responses" and is_default(labels):
            self.check_length(len(labels), what or "An input", len(self.full))
            return None
        target = self.full
        if not same_labels(labels, target):
            if self.stem and same_labels(labels.map(str), self._shortened(target)):
                labels = labels.map(str)
                target = self._shortened(target)
            elif what is None:
                return False
        return matching(labels, target, what or "an input", self.side)

    def _shortened(self, labels: pd.Index) -> pd.Index:
        if not self.stem:
            return labels
        return pd.Index([label_text(x).removeprefix(self.stem).lstrip("._") for x in labels])


def aligned_matrix(value: Any, axis: Axis, argument: str) -> Array:
    """A user's matrix with one row for each of the axis' labels."""
    with explained(f"{argument} must be a matrix of numbers"):
        given = axis.entries(value, argument)
        matrix = np.array(floats(given) if is_labelled(given) else dense(given)).reshape(
            len(axis), -1
        )
    if not np.isfinite(matrix).all():
        raise CPCAError(f"{argument} has a missing or infinite value. Mend it.")
    return matrix


def axis_of(value: Any) -> Axis:
    return Axis(value.index if is_labelled(value) else pd.RangeIndex(value.shape[0]), "rows")
