"""Canonical correlation on arrays: the SVD of F_x'F_y, for orthonormal bases of the blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpca.errors import (
    CPCAError,
)
from cpca.linalg.arrays import Array
from cpca.linalg.svd import signs
from cpca.methods.multiblock.blocks import Standardised
from cpca.methods.multiblock.component_pairs import PairArrays
from cpca.methods.multiblock.spaces import (
    AnySpace,
    correlations_with,
    exact_rank,
    principal_angles,
)


def solve_cancorr(
    data: Standardised, spaces: Sequence[AnySpace], n: int | None
) -> tuple[PairArrays, Array]:
    """The first `n` pairs of variates, and all the correlations."""
    x, y = spaces
    if exact_rank(x) + exact_rank(y) > data.df:
        raise CPCAError(
            f"Too few rows: the blocks have the ranks {x.rank} and {y.rank}, but there are only "
            f"{data.df:.0f} df, so some correlations would be 1 whatever the data. Pass "
            f"ridge='cv', or use pls()."
        )
    correlations, *axes = principal_angles(x.vectors, y.vectors)
    root = np.sqrt(data.divisor)
    by_block = []
    for space, block_axes in zip(spaces, (block_axes[:, :n] for block_axes in axes), strict=True):
        block_axes = block_axes / np.linalg.norm(space.vectors @ block_axes, axis=0)
        variates = space.vectors @ block_axes
        by_block.append(
            (space.weights(block_axes * root), variates * root, space.correlations(variates))
        )
    flips = signs(by_block[1][2])
    (xw, xs, xl), (yw, ys, yl) = ([table * flips for table in side] for side in by_block)
    return PairArrays(xw, yw, xs, ys, xl, yl, xw, yw, np.zeros(0)), correlations


def cross_loadings(data: Standardised, pairs: PairArrays) -> tuple[Array, Array]:
    """The correlations of x with the y variates, and of y with the x variates.

    Under constraints on the weights, these are not the loadings times the correlations.
    """
    root = np.sqrt(data.divisor)
    return (
        correlations_with(data.x, pairs.y_scores / root),
        correlations_with(data.y, pairs.x_scores / root),
    )


def variance_shares(data: Standardised, x: Array, y: Array) -> dict[str, Array]:
    """From each block's correlations with variates. A constant variable does not count."""
    blocks = zip("xy", (x, y), data.rules, strict=True)
    return {side: np.mean(table[rule.varies] ** 2, axis=0) for side, table, rule in blocks}
