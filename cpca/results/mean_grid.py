"""The marginal means of some variables' cells, and weighted sums of those means."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cpca.inference.parametric.linear_estimates import Estimates
from cpca.inference.permutation.outcome import Doubts
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import ROUNDING
from cpca.results.margins import Margins

_MOST_CHECKED = 10  # of the contrasts that span both designs


class MeanGrid:
    """The cells of the `compared` variables, within each cell of the `kept` ones.

    Estimates have a line for each set of weights on the former, and a column for each of the
    latter. Responses that must not be averaged are kept too, and come last.
    """

    def __init__(self, margins: Margins, kept: list[str], compared: list[str]) -> None:
        self._margins = margins
        variables = margins.variables([*kept, *compared])
        self._compared = variables[len(kept) : len(kept) + len(compared)]
        self._kept = [variable for variable in variables if variable not in self._compared]
        self.compared = [levels for levels, _ in self._compared]
        self.shape = [len(levels) for levels, _ in self._kept]
        # The compared factors go last on their side, where one matrix turns them into contrasts.
        ordered = self._kept + self._compared
        self._of_rows = [levels for levels, of_rows in ordered if of_rows]
        self._of_columns = [levels for levels, of_rows in ordered if not of_rows]
        self._sides = {of_rows for _, of_rows in self._compared}
        self._rows = margins.row_combinations(self._of_rows)
        self._cols = margins.column_combinations(self._of_columns)
        if self._cols is None and False in self._sides:
            self._cols = np.eye(math.prod(map(len, self._of_columns)))

    @property
    def index_levels(self) -> list[tuple[str, list[Any]]]:
        return [(levels.name, list(levels.labels)) for levels, _ in self._kept]

    def means(self) -> Estimates:
        estimates = self._margins.estimates(self._of_rows, self._rows, self._cols)
        return Estimates(*(values.ravel()[self._places(1)] for values in estimates))

    def contrasts(self, weights: Array) -> Estimates:
        """`weights` is contrasts by cells, in which the last compared factor varies fastest."""
        places = self._places(len(weights))
        if len(self._sides) == 1:
            estimates = self._margins.estimates(self._of_rows, *self._of_one_side(weights))
            return Estimates(*(values.ravel()[places] for values in estimates))
        sums = [self._margins.summed(self._of_rows, *terms) for terms in self._sums(weights)]
        return Estimates(*np.array(sums).T[:, places])

    def doubts(self, weights: Array, estimates: Estimates) -> list[Doubts]:
        """What the data say against the tests of these contrasts."""
        order = np.argsort(self._places(len(weights)).ravel())
        as_computed = [values.ravel()[order] for values in estimates]
        if len(self._sides) == 1:
            rows, cols = self._of_one_side(weights)
            shaped = Estimates(*(values.reshape(len(rows), -1) for values in as_computed))
            return self._margins.doubts(rows, cols, shaped)
        sums = self._sums(weights)
        largest = np.argsort(-np.abs(ratio(as_computed[0], as_computed[1])))[:_MOST_CHECKED]
        terms = [
            (k, row, col)
            for k in largest
            for row, col in zip(*sums[k], strict=True)
            if row.any() and as_computed[1][k] > 0
        ]
        if not terms:
            return []
        # Each term of a sum is checked as if the sum's test were its own.
        tests, rows, cols = map(np.array, zip(*terms, strict=True))
        is_own = np.eye(len(terms), dtype=bool)
        own_tests = Estimates(*(np.where(is_own, values[tests], np.nan) for values in as_computed))
        return self._margins.doubts(rows, cols, own_tests)

    def _of_one_side(self, weights: Array) -> tuple[Array, Array | None]:
        if True in self._sides or self._cols is None:
            return _contrasted(weights, self._rows), self._cols
        return self._rows, _contrasted(weights, self._cols)

    def _sums(self, weights: Array) -> list[tuple[Array, Array]]:
        """Contrasts of both designs, each as a sum of row combinations times column combinations.

        They are in the order of `_places`.
        """
        assert self._cols is not None
        sizes = list(map(len, self.compared))
        order = np.argsort([not of_rows for _, of_rows in self._compared], kind="stable")
        height = math.prod(len(levels) for levels, of_rows in self._compared if of_rows)
        tables = weights.reshape(-1, *sizes).transpose(0, *(order + 1))
        factored = [_factored(table.reshape(height, -1)) for table in tables]
        width = weights.shape[1] // height
        return [
            (_contrasted(left, rows), _contrasted(right, cols))
            for rows in self._rows.reshape(-1, height, self._rows.shape[1])
            for left, right in factored
            for cols in self._cols.reshape(-1, width, self._cols.shape[1])
        ]

    def _places(self, count: int) -> Array:
        """Where each estimate is computed: with the rows' variables first, and then the columns'.

        The contrasts go last on their side, or on that of the rows if they span both.
        """
        sizes = [count, *self.shape]
        sides = [self._sides != {False}, *(of_rows for _, of_rows in self._kept)]
        order = sorted([*range(1, len(sizes)), 0], key=lambda axis: not sides[axis])
        places = np.arange(math.prod(sizes)).reshape([sizes[axis] for axis in order])
        return places.transpose(np.argsort(order)).reshape(count, -1)


def _factored(table: Array) -> tuple[Array, Array]:
    """L and R with L'R = table. A product of two contrasts needs one line of each."""
    row, col = np.unravel_index(np.argmax(np.abs(table)), table.shape)
    left = table[:, col]
    right = ratio(table[row], table[row, col], 0)
    if np.abs(np.outer(left, right) - table).max() <= ROUNDING * abs(table[row, col]):
        return left[None], right[None]
    is_used = table.any(axis=0)
    return table.T[is_used], np.eye(len(right))[is_used]


def _contrasted(weights: Array, lines: Array) -> Array:
    """An empty cell is NaN, and spoils only the contrasts that use it."""
    cells = lines.reshape(-1, weights.shape[1], lines.shape[1])
    lacking = np.abs(weights) @ np.isnan(cells) > 0
    cells = np.nan_to_num(cells)
    contrasts = weights @ cells
    # Of a contrast that the model fixes at zero, rounding would leave a t like any other.
    sizes = np.abs(weights).sum(axis=1)[:, None] * np.abs(cells).max(axis=1, keepdims=True)
    contrasts[np.all(np.abs(contrasts) <= ROUNDING * sizes, axis=2)] = 0
    return np.where(lacking, np.nan, contrasts).reshape(-1, lines.shape[1])
