"""What some columns add to nearly all the others, from one factorisation of them all.

Let the independent columns be C = A T, with orthonormal A and triangular T. Column j of the dual
basis A T⁻ᵀ is orthogonal to every column of C but the j-th. So the duals of the few columns that a
reduced model omits span all that it leaves, and the question is settled among those few. This is
the geometry of testing coefficients b by b'V⁻¹b (Searle 1971, Linear Models, section 3.6).
"""

from __future__ import annotations

import numpy as np

from cpca.linalg.arrays import Array
from cpca.linalg.basis import Columns, complement, extend, solve_upper

_FEWEST_GIVEN = 30  # columns; fewer are factorised as quickly afresh
_MOST_CONDITION = 1e3  # of the duals, by which their rounding is magnified
_MARGIN = 1e3  # within this factor of its floor, a column's rank may depend on the order


def is_nearly_all(given: list[int]) -> bool:
    """Whether these columns are better known by those that they omit before their last."""
    return len(given) >= _FEWEST_GIVEN and 2 * len(given) > max(given)


class DualBasis:
    """Of some columns, once the orthonormal axes `before` are taken out of them."""

    def __init__(self, before: Array, columns: Columns) -> None:
        self._floors = columns.floors
        self._axes, self._kept = extend(before, *columns)
        self._located = self._axes.T @ columns.values
        triangle = np.triu(self._located[:, self._kept])
        self._duals = solve_upper(triangle, np.eye(len(triangle))).T

    def added(self, chosen: list[int], given: list[int]) -> tuple[Array, Array] | None:
        """As `extend` from the given columns to the chosen. None if that would be more exact."""
        is_given = np.zeros(len(self._kept), bool)
        is_given[given] = True
        left = self._left_by(is_given[self._kept])
        if left is None:
            return None
        aliased = np.flatnonzero(is_given & ~self._kept)
        if aliased.size:  # those can stand in for omitted columns
            taken, surely = self._within(left, aliased, _MARGIN)
            if np.any(surely != self._within(left, aliased, 1 / _MARGIN)[1]):
                return None
            if taken.size:
                left = left @ complement(taken)
        axes, adds_one = self._within(left, chosen)
        return self._axes @ (left @ axes), adds_one

    def _left_by(self, is_given: Array) -> Array | None:
        """The axes after the last given column are left whole, as T is triangular."""
        count = len(is_given)
        stop = np.flatnonzero(is_given).max(initial=-1) + 1
        omitted = np.flatnonzero(~is_given[:stop])
        left = np.eye(count, len(omitted) + count - stop, len(omitted) - stop)
        if omitted.size:
            # Taken from the last, the axes keep the duals' exact zeros on the earlier columns. So
            # nothing of a large mean leaks into them.
            duals = self._duals[:stop, omitted][::-1, ::-1]
            axes, triangle = np.linalg.qr(duals / np.linalg.norm(duals, axis=0))
            if np.abs(np.diag(triangle)).min() < 1 / _MOST_CONDITION:
                return None
            left[:stop, : len(omitted)] = axes[::-1]
        return left

    def _within(
        self, space: Array, columns: list[int] | Array, margin: float = 1
    ) -> tuple[Array, Array]:
        values = space.T @ self._located[:, columns]
        return extend(values[:, :0], values, margin * self._floors[columns])
