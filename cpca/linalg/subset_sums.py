"""The regression sum of squares of many subsets of a design's terms.

The subsets form a tree, in which each term is taken or passed over in turn (Furnival and Wilson
1974). Those that agree on the first terms share that work, and a whole level is done at once. The
columns themselves are orthogonalised, as in modified Gram-Schmidt: their cross-product would hold
half the digits, too few to tell a nearly collinear column from an aliased one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cpca.linalg.arrays import Array
from cpca.linalg.basis import Columns

_MOST_CELLS = 500_000  # in a batch of subsets


def subset_sums(
    terms: Sequence[Columns], products: Array, subsets: Array, advance: Callable[[int], Any]
) -> tuple[Array, Array]:
    """tr(A' products A) and the rank, for the orthonormal axes A of each subset.

    `subsets` has a row for each, which says whether it holds each term.
    """
    sums = np.zeros(len(subsets))
    ranks = np.zeros(len(subsets), int)

    def descend(term: int, left: Array, members: Array, nodes: Array) -> None:
        """`left` is what each node leaves of the later columns, and `nodes` each member's own."""
        if term == len(terms):
            advance(len(members))
            return
        if left.size > _MOST_CELLS and len(left) > 1:
            half = len(left) // 2
            is_first = nodes < half
            descend(term, left[:half], members[is_first], nodes[is_first])
            descend(term, left[half:], members[~is_first], nodes[~is_first] - half)
            return
        floors = terms[term].floors
        holds = subsets[members, term]
        taking, of_taking = np.unique(nodes[holds], return_inverse=True)
        passing, of_passing = np.unique(nodes[~holds], return_inverse=True)
        axes, added = _orthonormal(left[taking, : len(floors)], floors)
        stacked = axes.reshape(len(axes) * len(floors), len(products))
        gains = np.sum((stacked @ products).reshape(axes.shape) * axes, axis=(1, 2))
        sums[members[holds]] += gains[of_taking]
        ranks[members[holds]] += added[of_taking]
        later = left[np.concatenate([taking, passing]), len(floors) :]
        later[: len(taking)] -= later[: len(taking)] @ axes.transpose(0, 2, 1) @ axes
        children = np.empty_like(nodes)
        children[holds] = of_taking
        children[~holds] = len(taking) + of_passing
        descend(term + 1, later, members, children)

    if terms:
        columns = Columns.beside(terms).values.T[None]
        descend(0, columns, np.arange(len(subsets)), np.zeros(len(subsets), int))
    return sums, ranks


def _orthonormal(stack: Array, floors: Array) -> tuple[Array, Array]:
    """Each matrix's rows made orthonormal in order, or zero if aliased; and how many are not."""
    if len(floors) <= 1:
        lengths = np.linalg.norm(stack, axis=2)
        is_kept = lengths > floors
        return stack / np.where(is_kept, lengths, np.inf)[:, :, None], is_kept.sum(axis=1)
    half = len(floors) // 2
    first, rank = _orthonormal(stack[:, :half], floors[:half])
    rest = stack[:, half:]
    for _ in range(2):  # the second pass removes what rounding left in the first
        rest = rest - rest @ first.transpose(0, 2, 1) @ first
    second, more = _orthonormal(rest, floors[half:])
    return np.concatenate([first, second], axis=1), rank + more
