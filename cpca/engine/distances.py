"""The analysis of distances (McArdle and Anderson 2001): the same parts, read from Γ and not Z.

All that a part P Z needs of the data is Z Z', and Gower's matrix Γ stands in for that:

    SS(part) = tr(K P Γ P'),    and its components are the eigenvectors of P Γ P'K.

Negative eigenvalues stay in the sums of squares, and have no components. The responses, if there
are any, only get loadings: their covariances with the scores.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from cpca.engine.design_weights import NewArrays, new_vectors
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Trait
from cpca.engine.preprocessing import Preprocessed
from cpca.engine.problem import Problem
from cpca.engine.projection import Projection, projection_type
from cpca.engine.reduced_data import reduced
from cpca.engine.side import Side
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, check_fits, dense, row_blocks, squared_norm
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.base import Storage
from cpca.linalg.storage.choice import stored
from cpca.linalg.subspace import Cell, Subspace
from cpca.linalg.svd import lanczos, signs

_NULL = 1e-11  # eigenvalues under this share of the total are rounding
_DENSE_UP_TO = 500  # rows


@dataclass(frozen=True, kw_only=True)
class DistanceProblem(Problem):
    """Z holds the responses that the distances came from, and may have no columns."""

    gamma: Array

    has_trivial_means = True

    @property
    def traits(self) -> set[Trait]:
        if self.Z.shape[1] == 0:
            return {Trait.DISTANCES, Trait.NO_RESPONSES}
        return {Trait.DISTANCES}

    def preprocess(self) -> Preprocessed:
        return Preprocessed(self.Z, None, self.K, Diagonal(self.Z.shape[1]), self.nobs - 1)

    def column_df(self, L: Metric) -> int:
        return 1  # so that a term has the df of its rows

    def row_weights(self) -> Array:
        return self.K.diagonal

    def weight_in_all(self) -> float:
        return float(self.nobs)

    def loading_factors(self, L: Metric) -> Array:
        return np.ones(L.size)


class GowerData:
    """Γ on the row basis. It takes the place of `ReducedData`; cells have no column side."""

    def __init__(self, gamma: Array, rows: Side) -> None:
        self.gamma = gamma
        self.rows = rows
        self.weights = rows.metric.diagonal
        self.on_basis = gamma @ rows.metric.apply(rows.vectors)  # ΓKF
        self.inner = rows.basis.read(rows.metric.apply(self.on_basis))  # F'KΓKF
        self.trace = float(self.weights @ np.diag(gamma))

    def ss(self, cells: Sequence[Cell]) -> float:
        space = _rows_of(cells)
        ss = np.sum(space.dual * (self.inner @ space.dual))
        if space.outer:
            ss += self.trace - np.trace(self.inner)
        return float(ss) if abs(ss) > 1e-14 * self.trace else 0.0

    def between(self, left: Subspace, vectors: Array) -> Array:
        """P Γ K y."""
        return self.rows.project(left, self.gamma @ self.rows.metric.apply(vectors))

    def diagonal(self, space: Subspace) -> Array:
        """Of PΓP', for P = F M F'K, plus I if it is outer."""
        mix = self.rows.vectors @ (space.beside_identity(np.eye(len(self.inner))))
        diagonal = np.sum(mix @ self.inner * mix, axis=1)
        if space.outer:
            diagonal += np.diag(self.gamma) + 2 * np.sum(mix * self.on_basis, axis=1)
        return np.asarray(diagonal)

    def fourth_power(self, cells: Sequence[Cell]) -> float:
        """The sum of the part's squared eigenvalues."""
        space = _rows_of(cells)
        weights = self.weights
        if not space.outer:
            return squared_norm(space.dual.T @ self.inner @ space.dual)
        removed = np.eye(len(self.inner)) - space.axes @ space.axes.T
        whole = sum(
            weights[b] @ self.gamma[b] ** 2 @ weights for b in row_blocks(*self.gamma.shape)
        )
        beside = weights @ np.sum((self.on_basis @ removed) ** 2, axis=1)
        return float(whole - 2 * beside + squared_norm(removed @ self.inner @ removed))

    def whole(self, space: Subspace) -> Array:
        """PΓP'."""
        check_fits(2 * self.gamma.size, "This", "Ask for a few components, or use fewer rows.")
        return self.rows.project(space, self.rows.project(space, self.gamma).T)

    def spectrum(
        self, cells: Sequence[Cell], count: int, rough: bool = False
    ) -> tuple[Array, Array]:
        """The roots of a part's leading positive eigenvalues, and its vectors U."""
        space = _rows_of(cells)
        size = len(self.gamma)
        if not space.outer:
            values, vectors = np.linalg.eigh(space.dual.T @ self.inner @ space.dual)
            values = values[::-1]
            vectors = dense(self.rows.basis.expand(space.axes @ vectors[:, ::-1]))
        elif size <= _DENSE_UP_TO or count > size // 10:
            values, vectors = np.linalg.eigh(self.whole(space))
            values = values[::-1]
            vectors = vectors[:, ::-1]
        else:
            transposed = space.transposed()
            values, vectors = lanczos(
                lambda x: self.between(space, self.rows.project(transposed, x)), size, max(count, 1)
            )
        count = min(count, int(np.sum(values > _NULL * self.trace)))
        return np.sqrt(values[:count]), vectors[:, :count]


class GowerPart(Projection):
    data: Any  # a GowerData

    @property
    def most_components(self) -> int:
        return sum(self.analysis.rows.df(cell.rows) for cell in self.cells)

    def squared_lengths(self, side: Side) -> Array:
        """Of the rows. Under negative eigenvalues, one can be negative."""
        return np.asarray(self.data.diagonal(_rows_of(self.cells)))

    def matrix(self) -> NoReturn:
        raise CPCAError("A part of distances has no matrix of responses. Use its components().")


class GowerGSVD(GSVD):
    part: GowerPart

    def __init__(self, part: GowerPart, count: int) -> None:
        self.part = part
        self.analysis = part.analysis
        self.d, vectors = part.data.spectrum(part.cells, count)
        covariances = _products(self.analysis.problem.Z, vectors) / self.d
        flips = signs(covariances if len(covariances) else vectors)
        self.v = covariances * flips
        self.u = vectors * flips

    def coordinates(self, side: Side) -> Array:
        if side is self.analysis.rows:
            return side.basis.read(side.metric.apply(self.u))
        return np.zeros((0, len(self.d)))

    def averaged(self) -> Array:
        """ΓUΛ⁻¹, less what the other terms and the conditions hold."""
        rows = self.analysis.rows
        if self.part.has_residual_rows:
            return np.asarray(self.u)
        dual = _rows_of(self.part.cells).dual
        within_part = dense(
            rows.basis.expand(dual @ (_rows_of(self.part.cells).axes.T @ self.coordinates(rows)))
        )
        left = rows.residual if self.part.has_error_lines else rows.unexplained
        return np.asarray(self.u + self.part.data.between(left, within_part) / self.d**2)

    def project(self, new: NewArrays) -> Array:
        if self.part.has_residual_rows:
            self.project_averaged(new)
        return new_vectors(self.analysis.rows, new, self.coordinates(self.analysis.rows))

    def project_averaged(self, new: NewArrays) -> NoReturn:
        raise CPCAError(
            "New rows have no distances to the fitted ones, so only a part within the design can "
            "score them. Fit with those rows, or use cpca() on transformed responses."
        )


def _products(responses: Storage, vectors: Array) -> Array:
    """Z'U. U is orthogonal to the mean, which is taken out only to keep the digits."""
    if responses.kind != "sparse":
        values = responses.toarray()
        return np.asarray((values - values[:1]).T @ vectors)
    table = responses.array
    products = table.T @ (vectors - vectors.mean(axis=0))
    # Only a response without zeros can have a large mean.
    is_full = np.bincount(table.indices, minlength=table.shape[1]) == table.shape[0]
    products[is_full] = _products(stored(dense(table[:, is_full])), vectors)
    return np.asarray(products)


def _rows_of(cells: Sequence[Cell]) -> Subspace:
    return sum((cell.rows for cell in cells[1:]), cells[0].rows)


@reduced.register
def _gower_data(problem: DistanceProblem, data: Preprocessed, rows: Side, cols: Side) -> Any:
    gower = GowerData(problem.gamma, rows)
    return gower, gower


@projection_type.register
def _gower_part(data: GowerData) -> type[Projection]:
    return GowerPart


@internal_analysis.register
def _gower_analysis(part: GowerPart, count: int | None) -> GSVD:
    return GowerGSVD(
        part, part.most_components if count is None else min(count, part.most_components)
    )
