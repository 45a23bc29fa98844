"""Groups of rows, each grouping held as a vector of codes from 0."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import EXACT_FIT, NEGLIGIBLE


def numbered(codes: Array) -> Array:
    """The same groups, under codes that have no gaps."""
    codes = np.ravel(codes)
    if codes.dtype.kind == "i" and codes.size and codes.min() >= 0 and codes.max() < 4 * codes.size:
        return np.asarray(np.cumsum(np.bincount(codes) > 0)[codes] - 1)  # which spares a sort
    return np.asarray(np.unique(codes, return_inverse=True)[1])


def crossed(*groupings: Array) -> Array:
    """A group for each combination that occurs."""
    codes = numbered(groupings[0])
    for other in groupings[1:]:
        if other.dtype.kind != "i" or other.min() < 0 or other.max() > len(other):
            other = numbered(other)
        codes = numbered(codes * (int(other.max()) + 1) + np.ravel(other))
    return codes


def of_groups(values: Array, codes: Array) -> Array:
    """For values that are constant within the groups, each group's own."""
    by_group = np.zeros((codes.max() + 1, *values.shape[1:]), values.dtype)
    by_group[codes] = values
    return by_group


def is_nested(fine: Array, coarse: Array) -> bool:
    """Whether each of the first groups lies within one of the second."""
    if len(fine) > 10_000 and not is_nested(fine[:2000], coarse[:2000]):  # which mostly shows it
        return False
    return bool(np.all(of_groups(coarse, fine)[fine] == coarse))


def is_constant_within(values: Array, codes: Array) -> bool:
    """Whether every column is, up to rounding."""
    columns = np.ascontiguousarray(values.T)  # a few long columns are scanned far sooner as rows
    highest = columns.max(axis=-1)
    lowest = columns.min(axis=-1)
    allowed = NEGLIGIBLE * (highest - lowest) + 1e-15 * np.maximum(highest, -lowest)
    # The first rows nearly always show it, if some column varies.
    if len(codes) > 10_000 and np.any(_gaps(columns[..., :1000], codes[:1000]) > 2 * allowed):
        return False
    return bool(np.all(_gaps(columns, codes) <= allowed))


def _gaps(columns: Array, codes: Array) -> Array:
    """How far each column, given as a row, strays from a member of each group."""
    members = of_groups(np.arange(len(codes)), codes)[codes]
    return np.asarray(np.abs(columns - columns.take(members, axis=-1)).max(axis=-1))


def membership(codes: Array, weights: Array | None = None) -> sparse.csr_array:
    """Rows by groups, with a 1, or the row's weight, where the row belongs."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csr_array(
        (values, codes, np.arange(len(codes) + 1)), (len(codes), codes.max() + 1)
    )


def group_means(values: Array, codes: Array, weights: Array | None = None) -> Array:
    """A line for each group."""
    masses = np.bincount(codes, weights)
    return np.asarray(membership(codes, weights).T @ values * ratio(1, masses, 0)[:, None])


def like_rows(values: Array) -> Array:
    """Codes that are equal where the rows are, up to rounding."""
    # Distinct rows have distinct sums under weights that stand in no simple ratio.
    normalised = values * ratio(1, np.abs(values).max(axis=0), 0)
    keys = normalised @ np.log(np.arange(values.shape[1]) + np.pi)
    order = np.argsort(keys)
    codes = np.zeros(len(keys), int)
    codes[order[1:]] = np.cumsum(np.diff(keys[order]) > EXACT_FIT)
    return codes


def holder_of(codes: Array, earlier: list[Array]) -> int | None:
    """The finest of the earlier groupings that holds this one.

    Where two that do are crossed, it is neither of those.
    """
    holders = [k for k, other in enumerate(earlier) if is_nested(codes, other)]
    in_chain = [
        k
        for k in holders
        if all(is_nested(earlier[max(j, k)], earlier[min(j, k)]) for j in holders)
    ]
    return in_chain[-1] if in_chain else None
