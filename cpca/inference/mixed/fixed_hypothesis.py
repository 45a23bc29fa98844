"""The hypothesis that some fixed terms have no effect.

Types 1 and 2 weigh the cells of a design by their sizes. So a response with gaps has a hypothesis
of its own, which is the one that it would have if it were fitted alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.arguments import TestType
from cpca.engine.side import Side
from cpca.engine.term_spaces import reduced_model, term_space
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import complement
from cpca.linalg.tolerances import EXACT_FIT


@dataclass(frozen=True)
class FixedHypothesis:
    """Each step has orthonormal axes of X: the tested ones, and those they are adjusted for."""

    steps: list[tuple[Array, Array]]
    needs_every_cell: bool

    @classmethod
    def of(cls, side: Side, terms: list[int], typ: TestType) -> FixedHypothesis:
        together = [[term] for term in terms] if typ == 1 else [terms]
        steps = []
        for chosen in together:
            tested = term_space(side, chosen, typ).axes
            if typ == 3:
                steps.append((tested, complement(tested)))
            else:
                steps.append((tested, side.span(reduced_model(side, chosen, typ)).axes))
        return cls(steps, typ == 3)

    @property
    def axes(self) -> Array:
        """For all the rows."""
        return np.hstack([tested for tested, _ in self.steps])

    @property
    def df(self) -> int:
        return int(self.axes.shape[1])

    def own_axes(self, X: Array, is_seen: Array) -> Array:
        """As (responses, p, df), with a column of zeros for each df that the gaps have taken."""
        if is_seen.all():
            return self.axes[None]
        width = X.shape[1]
        by_row = (X[:, :, None] * X[:, None]).reshape(len(X), -1)
        products = (is_seen.T @ by_row).reshape(-1, width, width)
        adjusted = []
        for tested, reduced in self.steps:
            whitened = reduced @ _inverse_root(reduced.T @ products @ reduced)
            left = tested - whitened @ whitened.transpose(0, 2, 1) @ products @ tested
            adjusted.append(left @ _inverse_root(left.transpose(0, 2, 1) @ products @ left))
        return np.asarray(products @ np.concatenate(adjusted, axis=2))


def _inverse_root(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.where(values > EXACT_FIT, values, 0))
    return np.asarray(vectors * ratio(1, roots, 0)[:, None])
