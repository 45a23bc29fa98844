"""Small decompositions, and the one rule for signs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpca.linalg.arrays import Array

_TIE = 1e-8
_CONVERGED = 1e-11


def signs(loadings: Array) -> Array:
    """The flips that make each column's first largest entry positive."""
    if loadings.size == 0:
        return np.ones(loadings.shape[1])
    size = np.abs(loadings.T, order="C")
    first = np.argmax(size >= (1 - _TIE) * size.max(axis=1, keepdims=True), axis=1)
    return np.where(loadings[first, np.arange(loadings.shape[1])] < 0, -1.0, 1.0)


def right_vectors(matrix: Array) -> tuple[Array, Array]:
    """Singular values, and right singular vectors as columns."""
    if matrix.size == 0:
        return np.zeros(0), np.zeros((matrix.shape[1], 0))
    vectors, values, _ = np.linalg.svd(matrix.T, full_matrices=False)
    return values, vectors


def leading_vectors(matrix: Array, count: int) -> tuple[Array, Array]:
    """The first `right_vectors`, from the smaller cross-product. Small ones lose their digits."""
    is_tall = len(matrix) >= matrix.shape[1]
    squares, vectors = leading_eigen(matrix.T @ matrix if is_tall else matrix @ matrix.T, count)
    values = np.sqrt(squares[squares > 0])
    vectors = vectors[:, : len(values)]
    return values, vectors if is_tall else matrix.T @ (vectors / values)


def leading_eigen(gram: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix, descending, and their vectors."""
    size = len(gram)
    count = min(count, size)
    if size > 700 and count <= 20:
        return lanczos(lambda x: gram @ x, size, count)
    values, vectors = np.linalg.eigh(gram)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def lanczos(times: Callable[[Array], Array], size: int, count: int) -> tuple[Array, Array]:
    """`leading_eigen` for a matrix known only through its products with columns.

    From one starting vector, Lanczos' method sees only one direction of a repeated eigenvalue. So
    it is started afresh on what the vectors found leave, until nothing there belongs among them.
    """
    rng = np.random.default_rng(0)  # fixed, so that fits repeat exactly
    start = rng.standard_normal(size)
    # ARPACK's test of convergence turns absolute for small eigenvalues, so they are brought near 1.
    magnitude = np.abs(times(start[:, None])).max()
    if not magnitude:
        return np.zeros(0), np.zeros((size, 0))
    values, vectors = _arpack(lambda x: times(x) / magnitude, start, count, _CONVERGED)
    while np.any(larger := values - values[-1] > _CONVERGED * 100 * values[0]):

        def left(x: Array, earlier: Array = vectors) -> Array:
            product = times(x - earlier @ (earlier.T @ x)) / magnitude
            return product - earlier @ (earlier.T @ product)

        # A copy that was missed equals one of the larger values, so a rough look is enough.
        gap = values[larger][-1] - values[-1]
        start = rng.standard_normal(size)
        if np.abs(left(start[:, None])).max() < _CONVERGED * gap:
            break
        top, vector = _arpack(left, start, 1, max(1e-3 * gap / values[larger][-1], _CONVERGED), 16)
        if top[0] < values[-1] + gap / 2:
            break
        top, vector = _arpack(left, vector[:, 0], 1, _CONVERGED)
        order = np.argsort(-np.append(values, top), kind="stable")[:count]
        values = np.append(values, top)[order]
        vectors = np.hstack([vectors, vector])[:, order]
    return values * magnitude, vectors


def _arpack(
    times: Callable[[Array], Array], start: Array, count: int, tol: float, least_width: int = 32
) -> tuple[Array, Array]:
    from scipy.sparse.linalg import LinearOperator, eigsh

    size = len(start)
    operator = LinearOperator((size, size), lambda x: times(x.reshape(size, 1)), dtype=float)
    width = min(size, max(2 * count + 1, least_width))
    values, vectors = eigsh(operator, count, which="LA", v0=start, ncv=width, tol=tol)
    return values[::-1], vectors[:, ::-1]


def procrustes(source: Array, target: Array) -> Array:
    """The orthogonal T that brings source @ T nearest to target. Stacks of matrices work too."""
    left, _, right = np.linalg.svd(np.swapaxes(source, -1, -2) @ target)
    return left @ right
