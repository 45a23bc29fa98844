"""A block with more variables than rows, written on orthonormal axes that span its rows.

With X = C V' and V'V = I, the square C has the same products of rows as X. A method that is
invariant to a rotation of the variables can work on C, and V takes its weights back to them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.linalg.arrays import Array, squared_norm, upper_triangle

# An eigenvalue of XX' above this share of the largest keeps ten digits.
_RESOLVED = 1e-6
# A direction of X that holds less than this share of its norm is rounding.
_ROUNDING = 1e-13
# A pass over a matrix waits for memory, in which time BLAS does about so much for each cell.
_FLOPS_IN_A_PASS = 20


@dataclass(frozen=True)
class Narrowed:
    """C, and V = carrier' mix. Without a carrier, the block is left as it was."""

    short: Array
    carrier: Array | None = None
    mix: Array | None = None

    def widened(self, coordinates: Array) -> Array:
        """V c."""
        if self.carrier is None:
            return coordinates
        mixed = coordinates if self.mix is None else self.mix @ coordinates
        return np.asarray(mixed.T @ self.carrier).T

    def shortened(self, weights: Array) -> Array:
        """V'w, which gives the scores of the weights w."""
        if self.carrier is None:
            return weights
        carried = self.carrier @ weights
        return np.asarray(carried if self.mix is None else self.mix.T @ carried)


def narrowed(block: Array, passes: float = np.inf) -> Narrowed:
    """Unless that would cost more than the `passes` over the block that it spares."""
    rows, width = block.shape
    flops = rows * (1 + 10 * rows / width) if width > rows else np.inf
    if flops >= _FLOPS_IN_A_PASS * passes:
        return Narrowed(block)
    return _by_cross_product(block) or _by_reflections(block)


def for_a_test(block: Array) -> Array:
    """C alone, and always by reflections.

    A test tells like rows apart column by column, so its draws could change with the axes.
    """
    return upper_triangle(block.T).T if block.shape[1] > len(block) else block


def _by_cross_product(block: Array) -> Narrowed | None:
    """Ten times quicker than reflections, but blind to small directions, so None if it has any."""
    squares, vectors = np.linalg.eigh(block @ block.T)
    is_kept = squares > _RESOLVED * squares[-1]
    # Centring, conditions and repeated rows leave directions that are truly empty.
    if squared_norm(vectors[:, ~is_kept].T @ block) > _ROUNDING**2 * squares.sum():
        return None
    lengths = np.sqrt(np.where(is_kept, squares, 1))
    vectors = vectors * is_kept
    return Narrowed(vectors * lengths, block, vectors / lengths)


def _by_reflections(block: Array) -> Narrowed:
    axes, triangle = np.linalg.qr(block.T)
    return Narrowed(triangle.T, axes.T)
