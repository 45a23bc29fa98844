"""Factors that are nested in others, whose marginal means are averaged within those.

A factor is nested in another if the data have each of its levels at only one of the other's, or if
the formula has it only beside the other, as in `genotype / strain`. R's emmeans has the same rule.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from cpca.formula.text.terms import Factor, Product
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import crossed, is_nested


def grid_weights(
    in_data: Mapping[Factor, Array], in_grid: Mapping[Factor, Array], terms: Sequence[Product]
) -> Array | None:
    """For each point of a grid, given each factor's codes. None if no factor is nested.

    A point has weight only if its nested levels occur. Those of one nest share a weight of 1.
    """
    weights = None
    for inner, codes in in_data.items():
        outer = [f for f in in_data if f != inner and _is_nested_in(inner, f, in_data, terms)]
        if not outer:
            continue
        size = len(codes)
        nests = crossed(*(np.append(in_data[f], in_grid[f]) for f in outer))
        cells = crossed(nests, np.append(codes, in_grid[inner]))
        occurs = np.bincount(cells[:size], minlength=cells.max() + 1) > 0
        firsts = np.unique(cells[:size], return_index=True)[1]
        counts = np.bincount(nests[firsts], minlength=nests.max() + 1)
        shares = ratio(occurs[cells[size:]], counts[nests[size:]], 0)
        weights = shares if weights is None else weights * shares
    return weights


def _is_nested_in(
    inner: Factor, outer: Factor, codes: Mapping[Factor, Array], terms: Sequence[Product]
) -> bool:
    if is_nested(codes[inner], codes[outer]):
        return not is_nested(codes[outer], codes[inner])
    with_inner = [term for term in terms if inner in term]
    stands_alone = any(outer in term and inner not in term for term in terms)
    return stands_alone and bool(with_inner) and all(outer in term for term in with_inner)
