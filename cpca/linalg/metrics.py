"""Metric matrices, K = R_K R_K' (Takane and Hunter 2001, sections 2.3 and 3.1).

Whitening by R_K' turns the metric into the identity, which is their equations 15 to 18.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from scipy import linalg

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, check_in_memory, dense, ratio, scale_rows
from cpca.linalg.tolerances import NEGLIGIBLE, ORTHOGONAL

_NULL_EIGENVALUE = 1e-12  # relative to the largest, on a matrix scaled to unit diagonal


class Metric(ABC):
    size: int
    rank: int
    kind: ClassVar[Literal["diagonal", "full", "serial"]]

    @abstractmethod
    def whiten(self, x: Matrix) -> Matrix:
        """R' x."""

    @abstractmethod
    def adjoint(self, x: Array) -> Array:
        """R x."""

    @abstractmethod
    def unwhiten(self, x: Array) -> Array:
        """A solution y of R' y = x."""

    @abstractmethod
    def solve(self, x: Array) -> Array:
        """A solution y of K y = x."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of K."""

    def apply(self, x: Matrix) -> Matrix:
        """K x."""
        return self.adjoint(self.whiten(x))

    @cached_property
    def masses(self) -> Array:
        """K 1: each entry's weight in a mean."""
        return self.apply(np.ones((self.size, 1)))[:, 0]

    def noise(self, x: Matrix) -> Array:
        """For each column, the length under which `whiten` may have given only rounding."""
        return np.zeros(x.shape[1])

    @property
    def singular(self) -> bool:
        return self.rank < self.size


class Diagonal(Metric):
    """A vector of weights; None stands for the identity."""

    kind = "diagonal"

    def __init__(self, size: int, weights: Array | None = None) -> None:
        self.size = size
        self.weights = weights
        self.root = None if weights is None else np.sqrt(weights)
        self.rank = size if weights is None else int(np.count_nonzero(weights))

    @property
    def vector(self) -> Array:
        return np.ones(self.size) if self.weights is None else self.weights

    @property
    def diagonal(self) -> Array:
        return self.vector

    def whiten(self, x: Matrix) -> Matrix:
        return x if self.root is None else scale_rows(x, self.root)

    def adjoint(self, x: Array) -> Array:
        return self.whiten(x)

    def unwhiten(self, x: Array) -> Array:
        return x if self.root is None else x * ratio(1, self.root, 0)[:, None]

    def solve(self, x: Array) -> Array:
        return self.unwhiten(self.unwhiten(x))

    def apply(self, x: Matrix) -> Matrix:
        return x if self.weights is None else scale_rows(x, self.weights)


class Full(Metric):
    """A non-negative definite matrix, held as R and a generalised inverse of R'."""

    kind = "full"

    def __init__(self, root: Array, inverse: Array) -> None:
        self.root = root
        self.inverse = inverse
        self.size, self.rank = root.shape

    @classmethod
    def of(cls, matrix: Array, name: str) -> Full:
        """Factor a matrix, judging symmetry and rank free of the units of its variables."""
        diagonal = np.diag(matrix)
        sizes = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(diagonal).max(initial=0) or 1))
        scaled = matrix / np.outer(sizes, sizes)
        if np.abs(scaled - scaled.T).max(initial=0) > ORTHOGONAL:
            raise CPCAError(f"{name} is not symmetric. Pass a symmetric matrix.")
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        if values[0] < -NEGLIGIBLE * max(values[-1], 1):
            raise CPCAError(
                f"{name} is not non-negative definite: its least eigenvalue is "
                f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Pass a matrix with no negative eigenvalue."
            )
        keep = values > _NULL_EIGENVALUE * values[-1]
        roots = np.sqrt(values[keep])
        vectors = vectors[:, keep]
        return cls(sizes[:, None] * vectors * roots, vectors / roots / sizes[:, None])

    @property
    def diagonal(self) -> Array:
        return np.sum(self.root**2, axis=1)

    def noise(self, x: Matrix) -> Array:
        share = NEGLIGIBLE if self.singular else 0.0
        return share * np.linalg.norm(np.abs(self.root).T @ abs(x), axis=0)

    def whiten(self, x: Matrix) -> Matrix:
        return self.root.T @ x

    def adjoint(self, x: Array) -> Array:
        return self.root @ x

    def unwhiten(self, x: Array) -> Array:
        return self.inverse @ x

    def solve(self, x: Array) -> Array:
        return self.inverse @ (self.inverse.T @ x)


class Autoregressive(Metric):
    """The inverse of an AR(1) correlation matrix, whose root is bidiagonal.

    `steps[t]` counts the time from row t - 1 to row t, and is 0 where a series starts. Until a
    `rho` of None is estimated, the metric is the identity.
    """

    kind = "serial"

    def __init__(self, steps: Array, rho: float | None) -> None:
        self.steps = steps
        self.rho = rho
        links = np.where(steps > 0, (rho or 0.0) ** steps, 0.0)
        self.size = self.rank = len(links)
        self._main = (1 / np.sqrt(1 - links**2))[:, None]
        self._lower = (-links[:, None] * self._main)[1:]

    @property
    def diagonal(self) -> Array:
        return self._main[:, 0] ** 2 + np.append(self._lower**2, 0)

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self._main).sum())

    def whiten(self, x: Matrix) -> Matrix:
        check_in_memory(x, "A serial metric")
        x = dense(x)
        out = x * self._main
        out[1:] += x[:-1] * self._lower
        return out

    def adjoint(self, x: Array) -> Array:
        out = x * self._main
        out[:-1] += x[1:] * self._lower
        return out

    def unwhiten(self, x: Array) -> Array:
        bands = np.vstack([self._main.T, np.append(self._lower, 0)])
        return linalg.solve_banded((1, 0), bands, x) if x.size else x

    def solve(self, x: Array) -> Array:
        bands = np.vstack([np.append(0, self._lower), self._main.T])
        return self.unwhiten(linalg.solve_banded((0, 1), bands, x))
