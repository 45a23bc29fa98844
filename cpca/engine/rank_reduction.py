"""Components that stay inside the data's own space (T&H, section 5.3).

All three are Lagrange's rank reduction, Z - Z B (A'ZB)⁻ A'Z (equation 68), for some A and B.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpca.engine.design import Design
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import analyse
from cpca.engine.limits import Trait
from cpca.engine.projection import Projection, project
from cpca.engine.term_spaces import with_margins
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import extend, span
from cpca.linalg.storage.choice import stored
from cpca.linalg.subspace import Cell
from cpca.linalg.tolerances import EXACT_FIT, ROUNDING


def rao(analysis: ExternalAnalysis, terms: Sequence[int], residual: bool) -> Projection:
    """Equation 70, with A = KG and B = LZ'KG."""
    rows = analysis.rows
    Z = _counted_data(analysis)
    G = dense(rows.basis.expand(rows.span(with_margins(rows, terms), rows.centre).axes))
    A = rows.metric.apply(G)
    return _reduced(analysis, Z, A, analysis.cols.metric.apply(Z.T @ A), residual)


def guttman(analysis: ExternalAnalysis, W: Array, residual: bool) -> Projection:
    """The regression on the composites ZW: A = KZW and B = W."""
    Z = _counted_data(analysis)
    return _reduced(analysis, Z, analysis.rows.metric.apply(Z @ W), W, residual)


def lagrange(analysis: ExternalAnalysis, A: Array, B: Array, residual: bool) -> Projection:
    # A'Z sums over the individuals, so a row counts as often as it occurred.
    A = A * analysis.problem.repeats[:, None]
    return _reduced(analysis, _counted_data(analysis), A, B, residual)


class Derived(Projection):
    """A matrix derived from the data, analysed whole in the same metrics."""

    def __init__(self, parent: ExternalAnalysis, values: Array, shape: tuple[int, int]) -> None:
        """`shape` counts the df of its rows and of its columns."""
        height, width = values.shape
        problem = replace(
            parent.problem,
            Z=stored(values),
            G=Design.empty(height),
            H=Design.empty(width),
            L=parent.cols.metric,
            scale=False,
        )
        analysis = analyse(problem)
        super().__init__(analysis, [Cell(analysis.rows.total, analysis.cols.total)])
        self._parent = parent
        self._shape = shape

    @property
    def whole(self) -> ExternalAnalysis:
        return self._parent

    @property
    def df(self) -> int:
        return self._shape[0] * self._shape[1]

    @property
    def most_components(self) -> int:
        return min(*self._shape, *self.analysis.problem.Z.shape)

    @property
    def traits(self) -> set[Trait]:
        return super().traits | {Trait.DERIVED}


def _counted_data(analysis: ExternalAnalysis) -> Array:
    return project(analysis, analysis.rows.total, analysis.cols.total).matrix()


def _reduced(
    analysis: ExternalAnalysis, Z: Array, A: Array, B: Array, residual: bool
) -> Projection:
    roots = np.sqrt(analysis.cols.metric.diagonal)
    repeats = np.sqrt(analysis.problem.repeats)[:, None]
    roots = np.where(roots > 0, roots, 1)[:, None]
    # Bases that are orthonormal over the individuals, and over the responses as the metric weighs
    # them. Those decide the g-inverse, and keep one response's units from swamping another's.
    weighted = span(A / repeats) * repeats, span(B / roots) * roots
    rank = _rank(span(A), Z, weighted[1])
    any_will_do = (
        rank == weighted[0].shape[1] == weighted[1].shape[1] and roots.max() < 1e3 * roots.min()
    )
    A, B = (span(A), span(B)) if any_will_do else weighted
    left, values, right = np.linalg.svd(A.T @ Z @ B, full_matrices=False)
    taken = (Z @ B @ right[:rank].T / values[:rank]) @ ((A @ left[:, :rank]).T @ Z)
    height, width = (side.df(side.total) for side in (analysis.rows, analysis.cols))
    if residual:  # equation 69
        return Derived(analysis, Z - taken, (height - rank, width - rank))
    return Derived(analysis, taken, (rank, height + width - rank))


def _rank(A: Array, Z: Array, B: Array) -> int:
    """Of A'ZB, from the angles between A and ZB, which the responses' units cannot hide."""
    composites = Z @ B
    rounding = ROUNDING * np.linalg.norm(np.abs(Z) @ np.abs(B), axis=0)
    axes = extend(composites[:, :0], composites, rounding)[0]
    return int(np.sum(np.linalg.svd(A.T @ axes, compute_uv=False) > EXACT_FIT))
