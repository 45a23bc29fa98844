"""`poly(x, y, degree=3)`: a polynomial in several variables, with the columns of R's `polym`.

Each column is a product of one orthogonal polynomial for each variable, and is named by their
degrees. So the columns span the monomials of the same total degree, but are orthogonal only on a
complete grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cpca.errors import CPCAError, check_count
from cpca.formula.expressions.coordinates import (
    coordinate_table,
    coordinate_values,
    in_fitted_order,
)
from cpca.formula.expressions.values import Unlabelled
from cpca.linalg.arrays import MAX_COLUMNS, Array, check_fits


def is_surface(data: Any, others: Sequence[Any]) -> bool:
    """Whether a call of poly() has several variables. In poly(x, 3), the 3 is the degree."""
    return np.ndim(data) == 2 or (len(others) > 0 and np.ndim(others[0]) > 0)


def surface(
    variables: Sequence[Any],
    state: dict[Any, Any],
    counts: Array | None,
    polynomials: Callable[[dict[str, Any], Array, int], Any],
    *,
    degree: int = 1,
    raw: bool = False,
) -> Unlabelled:
    """`polynomials(state, x, degree)` gives the orthogonal ones of a single variable."""
    if len(variables) == 2 and np.ndim(variables[0]) == 2 and np.ndim(variables[1]) == 0:
        degree = variables[1]  # as in R's poly(xy, 3)
        variables = variables[:1]
    degree = check_count("The degree of poly()", degree)
    table = coordinate_table(variables, "poly()")
    table = in_fitted_order(table, state, len(variables), "poly()")
    values = coordinate_values(table, "poly()")
    _check_size(len(values), values.shape[1], degree)
    bases = []
    for place, x in enumerate(values.T):
        if raw:
            bases.append(x[:, None] ** np.arange(degree + 1))
            continue
        if place not in state:
            _check_distinct(x if counts is None else x[counts > 0], degree, table.columns[place])
        columns = np.asarray(polynomials(state.setdefault(place, {}), x, degree))
        bases.append(np.column_stack([np.ones(len(x)), columns]))
    powers = np.array(_powers(len(bases), degree)[1:])
    matrix = np.ones((len(values), len(powers)))
    for basis, own in zip(bases, powers.T, strict=True):
        matrix *= basis[:, own]
    matrix[np.isnan(values).any(axis=1)] = np.nan
    return Unlabelled(matrix, columns=[".".join(map(str, each)) for each in powers])


def _powers(variables: int, degree: int) -> list[tuple[int, ...]]:
    """All that add up to the degree or less. The first variable's changes fastest, as in R."""
    powers: list[tuple[int, ...]] = [()]
    for _ in range(variables):
        powers = [(k, *later) for later in powers for k in range(degree - sum(later) + 1)]
    return powers


def _check_size(rows: int, variables: int, degree: int) -> None:
    width = math.comb(variables + degree, variables) - 1
    if width > MAX_COLUMNS:
        raise CPCAError(
            f"poly() would make {width:,} columns, and the limit is {MAX_COLUMNS:,} columns. "
            "Lower the degree."
        )
    check_fits(rows * width, f"poly() with {width:,} columns", "Lower the degree.")


def _check_distinct(x: Array, degree: int, label: Any) -> None:
    distinct = len(np.unique(x[~np.isnan(x)]))
    if distinct <= degree:
        name = repr(label) if isinstance(label, str) else "one"
        raise CPCAError(
            f"poly() of degree {degree} needs over {degree} distinct values of each variable, and "
            f"{name} has {distinct}. Lower the degree, or leave that variable out."
        )
