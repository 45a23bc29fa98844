"""The points between which a named distance is measured. Sparse responses stay sparse."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, dense, scale_columns
from cpca.linalg.tolerances import ALIASED, ROUNDING


def points_for(name: str, values: Matrix, is_indicator: Array) -> Matrix:
    """`is_indicator` marks the columns that stand for the levels of a categorical response."""
    if name == "jensenshannon":
        return _divided(values, values.sum(axis=1))
    if name == "hellinger":
        return _divided(values, values.sum(axis=1)) ** 0.5
    if name in ("chord", "cosine"):
        return _divided(values, np.sqrt(_squares(values)))
    if name == "correlation":
        values = _centred_where_full(values)
        return _divided(values, np.sqrt(_squares_about_means(values)))
    if name == "seuclidean":
        return _standardised(values)
    if name == "gower":
        return _gower_points(dense(values), is_indicator)
    if name == "aitchison":  # which has no zeros
        logs = np.log(dense(values))
        return logs - logs.mean(axis=1, keepdims=True)
    if name == "mahalanobis":  # whose points have none
        values = dense(values)
        return (values - values.mean(axis=0)) @ whitening(values)
    return values


def whitening(values: Array) -> Array:
    """W, such that WW' inverts the covariance matrix. Aliased responses add nothing to it."""
    scales = _reciprocal_spreads(values, values.std(axis=0, ddof=1))
    standard = (values - values.mean(axis=0)) * scales
    _, sizes, axes = np.linalg.svd(standard, full_matrices=False)
    rank = int(np.sum(sizes > ALIASED * sizes[0]))
    size, width = values.shape
    # A few repeated rows lower the rank, and leave the other rows just as evenly spread.
    distinct = len(np.unique(values, axis=0))
    if rank >= size - 1 or (width >= size and rank + 1 >= distinct > size / 2):
        raise CPCAError(
            f"The Mahalanobis distance needs more rows than responses, by two at least. With "
            f"{size:,} rows and {width:,} responses, it cannot tell near rows from far ones. Use "
            "fewer responses, or distance='seuclidean'."
        )
    return np.asarray(scales[:, None] * axes[:rank].T / sizes[:rank] * np.sqrt(size - 1))


def varies(values: Matrix, axis: int) -> Array:
    """By more than rounding, which a division by the spread would blow up."""
    least, most = extremes(values, axis)
    return np.asarray(most - least > ROUNDING / 100 * np.maximum(most, -least))


def extremes(values: Matrix, axis: int) -> tuple[Array, Array]:
    least = values.min(axis=axis)
    most = values.max(axis=axis)
    if sparse.issparse(values):
        return least.toarray().ravel(), most.toarray().ravel()
    return least, most


def _gower_points(values: Array, is_indicator: Array) -> Array:
    """Points whose city-block distance is Gower's (1971): the mean over the variables."""
    # Two rows of different levels differ in two indicators, and must differ by 1 in all.
    ranges = np.where(is_indicator, 2, np.ptp(values, axis=0))
    # A row has one level of each categorical variable, so its indicators count those variables.
    variables = np.sum(~is_indicator) + values[:, is_indicator].sum(axis=1).max()
    scaled = (values - values.min(axis=0)) / np.where(varies(values, 0), ranges, np.inf)
    return np.asarray(scaled / variables)


def _standardised(values: Matrix) -> Matrix:
    centred = _centred_where_full(values.T)
    spreads = np.sqrt(_squares_about_means(centred) / (values.shape[0] - 1))
    return scale_columns(centred.T, _reciprocal_spreads(values, spreads))


def _reciprocal_spreads(values: Matrix, spreads: Array) -> Array:
    """0 for a constant response, which sets no two rows apart."""
    return np.asarray(1 / np.where(varies(values, 0), spreads, np.inf))


def _divided(values: Matrix, by_row: Array) -> Matrix:
    if not sparse.issparse(values):
        return values / by_row[:, None]
    return _with_cells(values, values.data / np.repeat(by_row, np.diff(values.indptr)))


def _centred_where_full(values: Matrix) -> Matrix:
    """Less the means of the rows. A sparse row with a zero has no large mean, and keeps its own."""
    if not sparse.issparse(values):
        return values - values.mean(axis=1, keepdims=True)
    values = sparse.csr_array(values)
    counts = np.diff(values.indptr)
    means = np.where(counts == values.shape[1], values.sum(axis=1) / values.shape[1], 0)
    return _with_cells(values, values.data - np.repeat(means, counts))


def _squares(values: Matrix) -> Array:
    if sparse.issparse(values):
        return np.asarray((values**2).sum(axis=1))
    return np.asarray(np.einsum("ij,ij->i", values, values))


def _squares_about_means(values: Matrix) -> Array:
    """Of each row of what `_centred_where_full` gives."""
    return np.asarray(_squares(values) - values.sum(axis=1) ** 2 / values.shape[1])


def _with_cells(values: sparse.csr_array, cells: Array) -> sparse.csr_array:
    return sparse.csr_array((cells, values.indices, values.indptr), values.shape)
