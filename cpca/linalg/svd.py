"""Small decompositions, and the one rule for signs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpca.linalg.arrays import Array

_TIE = 1e-8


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


def leading_eigen(gram: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix, descending, and their vectors."""
    size = len(gram)
    count = min(count, size)
    if size > 700 and count <= 20:
        return lanczos(lambda x: gram @ x, size, count)
    values, vectors = np.linalg.eigh(gram)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def lanczos(times: Callable[[Array], Array], size: int, count: int) -> tuple[Array, Array]:
    """`leading_eigen` for a matrix known only through its products with columns."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((size, size), lambda x: times(x.reshape(size, 1)), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)  # fixed, so that fits repeat exactly
    if not times(start[:, None]).any():
        return np.zeros(0), np.zeros((size, 0))
    width = min(size, max(2 * count + 1, 32))
    values, vectors = eigsh(operator, count, which="LA", v0=start, ncv=width, tol=1e-11)
    return values[::-1], vectors[:, ::-1]


def gram_root(gram: Array) -> Array:
    """A matrix T with T'T = gram."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def procrustes(source: Array, target: Array) -> Array:
    """The orthogonal T that brings source @ T nearest to target. Stacks of matrices work too."""
    left, _, right = np.linalg.svd(np.swapaxes(source, -1, -2) @ target)
    return left @ right
