"""Wide Dask data as a small table in memory, whose rows have the same cross-products.

One pass gives the rows' coordinates on the column design, and the cross-product of the rest.
With a root of the second, each row is a vector of q + N numbers at most. Any analysis that only
moves or reweights rows has the same answer there, in turned columns that another pass turns back.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.problem import Problem
from cpca.linalg.arrays import Array, Matrix
from cpca.linalg.metrics import Diagonal
from cpca.linalg.storage.choice import stored
from cpca.linalg.subspace import Cell, Subspace

_CANCELLED = 1e-6


class ShortTwin:
    def __init__(self, analysis: ExternalAnalysis) -> None:
        self.analysis = analysis
        self._reduction = analysis.data.reduction
        rows = analysis.rows
        cols = analysis.cols
        error = analysis.data_for(rows.residual).ss([Cell(rows.residual, cols.residual)])
        least = _CANCELLED * self._reduction.raw_ss
        self._values, self._vectors = self._reduction.from_gram
        # A near-perfect fit, or one response that dwarfs the others, needs the slower exact root.
        if error < least or np.sum(self._values**2 > least / 100) < 0.75 * len(self._vectors):
            self._values, self._vectors = self._reduction.from_root
        self._root = (self._vectors * self._values).T

    def within(self, across: Subspace) -> Array:
        """The rows in a subspace of the columns, which are whitened."""
        pieces = [across.read(self._reduction.inner)]
        if across.outer:
            pieces.append(self._root)
        return self.analysis.rows.metric.unwhiten(np.vstack(pieces).T)

    @cached_property
    def problem(self) -> Problem:
        """For responses that are not scaled, in a diagonal metric that is given."""
        posed = self.analysis.posed
        cols = self.analysis.cols
        Z = self._turned(np.vstack([self._reduction.inner, self._root])) / self._magnitude

        def design(sum_coded: bool = False) -> Array:
            matrix = self._turned(cols.located(cols.everything, sum_coded)[0]) / self._magnitude
            matrix[:, : int(posed.H.intercept)] = 1  # as it is already, but for rounding
            return matrix

        return replace(
            posed,
            Z=stored(self.analysis.rows.metric.unwhiten(Z.T)),
            H=replace(
                posed.H, matrix=design(), sum_coded=posed.H.sum_coded and (lambda: design(True))
            ),
            L=Diagonal(len(Z), np.full(len(Z), self._magnitude**2)),
            names=range(len(Z)),
        )

    def widened(self, vectors: Array) -> Matrix:
        """Vectors on the twin's columns, as lazy ones on the data's."""
        analysis = self.analysis
        inner = self._reduction.inner
        in_basis, rest = np.split(self._turned(vectors * self._magnitude), [len(inner)])
        direct = self._vectors @ (rest / self._values[:, None])
        fitted = analysis.cols.basis.expand(in_basis - inner @ direct)
        return analysis.data.operand.dot(analysis.rows.metric.adjoint(direct)) + fitted

    def widened_white(self, vectors: Array) -> Matrix:
        """The same for whitened vectors."""
        return self.analysis.cols.metric.whiten(self.widened(vectors / self._magnitude))

    @property
    def _size(self) -> int:
        return len(self._reduction.inner) + len(self._root)

    @property
    def _magnitude(self) -> float:
        cols = self.analysis.cols
        return float(cols.basis.root_weight / np.sqrt(self._size)) if cols.design.intercept else 1.0

    def _turned(self, coordinates: Array) -> Array:
        """A reflection that makes the first axis constant, as an intercept must be."""
        whole = np.pad(coordinates, ((0, self._size - len(coordinates)), (0, 0)))
        if not self.analysis.cols.design.intercept or self._size == 1:
            return whole
        normal = np.eye(1, self._size)[0] - self._size**-0.5
        return np.asarray(whole - np.outer(normal, normal @ whole) * (2 / (normal @ normal)))
