"""One fold of the cross-validation of block penalties, reduced to what any penalties need.

A penalty only rescales the axes of its block, so the products between the blocks' axes are formed
once, and no penalty that is tried returns to the training rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpca.engine.ridge import Penalised
from cpca.linalg.arrays import Array
from cpca.linalg.svd import leading_eigen


class PenaltyFold:
    def __init__(self, blocks: Sequence[tuple[Penalised, Array]]) -> None:
        """For each block: the SVD of the training rows, and the rows that are held out."""
        self._squares = [penalised.squares for penalised, _ in blocks]
        self._held = [
            held @ penalised.on_columns(np.eye(len(penalised.squares)))
            for penalised, held in blocks
        ]
        axes = np.hstack([penalised.u for penalised, _ in blocks])
        self._ends = np.cumsum([len(squares) for squares in self._squares])[:-1]
        self._is_wide = len(blocks) > 2 and axes.shape[1] > len(axes)
        self._products = axes if self._is_wide else axes.T @ axes

    def first_scores(self, penalties: Sequence[float]) -> Array:
        """Of the rows held out, with a column for each block."""
        pairs = list(zip(self._squares, penalties, strict=True))
        roots = [np.sqrt(squares / (squares + penalty)) for squares, penalty in pairs]
        axes = self._of_two(*roots) if len(roots) == 2 else self._of_several(np.concatenate(roots))
        scores = [
            held @ (axis / np.sqrt(squares + penalty)) / (np.linalg.norm(root * axis) or 1)
            for held, axis, root, (squares, penalty) in zip(
                self._held, axes, roots, pairs, strict=True
            )
        ]
        return np.column_stack(scores)

    def _of_two(self, x_roots: Array, y_roots: Array) -> list[Array]:
        """The first singular vectors of the shrunk cross-product, from its shorter side."""
        cross = self._products[: len(x_roots), len(x_roots) :] * np.outer(x_roots, y_roots)
        if 0 < len(y_roots) < len(x_roots):
            second = _first_vector(cross.T @ cross)
            return [cross @ second, second]
        first = _first_vector(cross @ cross.T)
        return [first, cross.T @ first]

    def _of_several(self, roots: Array) -> list[Array]:
        """The first right singular vector of all the shrunk axes, cut into its blocks."""
        if self._is_wide:
            shrunk = self._products * roots
            first = shrunk.T @ _first_vector(shrunk @ shrunk.T)
        else:
            first = _first_vector(self._products * np.outer(roots, roots))
        return np.split(first, self._ends)


def _first_vector(gram: Array) -> Array:
    return leading_eigen(gram, 1)[1].ravel()
