"""The variance of an estimate a'Ky where the rows, or the Error() units, may differ in spread.

It is the bias-reduced sandwich of Bell and McCaffrey (2002): HC2 for independent rows, and CR2 for
the outermost units, whose rows may then covary in any way. Its df are Satterthwaite's, as in
Pustejovsky and Tipton (2018). Where every group has a mean of its own, each also gives its own
variance to the df, and the test is then Welch's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.side import Side
from cpca.errors import CPCAError
from cpca.inference.draws import rows_by_group
from cpca.linalg.arrays import Array, dense, ratio, squared_norm
from cpca.linalg.groups import crossed, is_nested, like_rows, membership, numbered
from cpca.linalg.metrics import Diagonal
from cpca.linalg.tolerances import ORTHOGONAL


class _Adjusted(NamedTuple):
    """On the individuals, with their weights taken into each array."""

    vectors: Array
    is_blind: Array  # of each vector
    residuals: Array
    model: Array
    clusters: Array
    groups: Array  # of the clusters


def sandwich_variances(side: Side, axes: Array, y: Array) -> tuple[Array, Array]:
    """For each of the axes a and each response, the variance and its df."""
    return _variances(_adjusted(side, axes, y))


def sandwich_of_rows(model: Array, vectors: Array, residuals: Array) -> tuple[Array, Array]:
    """The same for independent rows, from an orthonormal model and whitened arrays."""
    clusters = np.arange(len(model))
    adjusted, is_blind = leverage_adjusted(vectors, model, clusters)
    groups = _independent_groups(model, clusters)
    return _variances(_Adjusted(adjusted, is_blind, residuals, model, clusters, groups))


def _variances(adjusted: _Adjusted) -> tuple[Array, Array]:
    vectors, is_blind, residuals, model, clusters, groups = adjusted
    variances, dfs = np.full((2, vectors.shape[1], residuals.shape[1]), np.nan)
    for k in np.flatnonzero(~is_blind):
        summing = membership(clusters, vectors[:, k]).T
        lengths = np.bincount(clusters, vectors[:, k] ** 2)
        own_dfs = _dfs(lengths, summing @ model, groups)
        variances[k], dfs[k] = _over_groups(summing @ residuals, own_dfs, groups)
    return variances, dfs


def sandwich_of_sum(side: Side, axes: Array, y: Array) -> tuple[float, float]:
    """The variance of Σ a_j'Ky_j, in which each response has an axis of its own, and its df."""
    lengths = np.linalg.norm(axes, axis=0)
    vectors, is_blind, residuals, model, clusters, groups = _adjusted(
        side, ratio(axes, lengths, 0), y
    )
    if is_blind.any():
        return np.nan, np.nan
    vectors *= lengths
    scores = np.bincount(clusters, np.sum(vectors * residuals, axis=1))
    on_model = np.hstack([membership(clusters, vector).T @ model for vector in vectors.T])
    own_dfs = _dfs(np.bincount(clusters, np.sum(vectors**2, axis=1)), on_model, groups)
    variance, df = _over_groups(scores[:, None], own_dfs, groups)
    return variance.item(), df.item()


def _over_groups(scores: Array, own_dfs: Array, groups: Array) -> tuple[Array, Array]:
    """From the clusters' scores, in a column for each estimate."""
    by_group = membership(groups).T @ scores**2
    variances = by_group.sum(axis=0)
    return variances, ratio(variances**2, ratio(by_group**2, own_dfs[:, None], 0).sum(axis=0))


def _adjusted(side: Side, axes: Array, y: Array) -> _Adjusted:
    row_of = np.repeat(np.arange(len(y)), side.repeats.astype(int))
    clusters = _clusters(side, row_of)
    root = np.sqrt(side.metric.diagonal[row_of] / side.repeats[row_of])[:, None]
    model = dense(side.basis.expand(side.basis_axes(0, side.rank_of(side.everything))))
    model = model[row_of] * root
    residuals = y[row_of] * root
    residuals -= model @ (model.T @ residuals)
    vectors = dense(side.basis.expand(axes))[row_of] * root
    adjusted, is_blind = leverage_adjusted(vectors, model, clusters)
    groups = _independent_groups(model, clusters)
    return _Adjusted(adjusted, is_blind, residuals, model, clusters, groups)


def _clusters(side: Side, row_of: Array) -> Array:
    errors = side.design.errors
    if not isinstance(side.metric, Diagonal):
        raise CPCAError("Standard errors that allow for unequal spread need no full row_metric.")
    if not errors:
        return np.arange(len(row_of))
    for units in [units for units in errors if not is_nested(units.codes, errors[0].codes)][:1]:
        raise CPCAError(
            "Standard errors that allow for unequal spread, or for the units' own slopes, take "
            f"whole units as independent, but {errors[0].label} and {units.label} are crossed. "
            "Keep one of them in Error(), and average over the other."
        )
    return numbered(errors[0].codes[row_of])


def leverage_adjusted(vectors: Array, model: Array, clusters: Array) -> tuple[Array, Array]:
    """Each cluster's rows times (I - H)^-½, for its block H of the hat matrix.

    Also which vectors rest on something that one cluster fits exactly, and so have no variance.
    """
    adjusted = vectors.copy()
    unseen = np.zeros(vectors.shape[1])
    sizes = np.bincount(clusters)
    in_order = np.argsort(clusters, kind="stable")
    for size in np.unique(sizes):
        rows = in_order[sizes[clusters[in_order]] == size].reshape(-1, size)
        directions, values, _ = np.linalg.svd(model[rows], full_matrices=False)
        left = 1 - values**2
        is_fitted = left < ORTHOGONAL
        along = directions.transpose(0, 2, 1) @ vectors[rows]
        factors = np.where(is_fitted, 0, 1 / np.sqrt(np.maximum(left, ORTHOGONAL)))
        adjusted[rows] += directions @ ((factors - 1)[:, :, None] * along)
        unseen += np.sum(along[is_fitted] ** 2, axis=0)
    return adjusted, unseen > ORTHOGONAL


def _independent_groups(model: Array, clusters: Array) -> Array:
    """A code for each cluster. Groups whose fits share no coefficient have one each."""
    # Clusters with the same rows of the design have the same sum of any function of those.
    kinds = like_rows(model)
    sums = np.bincount(clusters, np.log(kinds + np.pi) ** 3)
    groups = crossed(like_rows(sums[:, None]), np.bincount(clusters))
    if groups.max() < model.shape[1]:
        # The groups' shares of F'F = I are projectors if no two overlap.
        shares = (
            model[rows].T @ model[rows] for rows in rows_by_group(len(model), groups[clusters])
        )
        if all(np.abs(share @ share - share).max() < ORTHOGONAL for share in shares):
            return groups
    return np.zeros_like(groups)


def _dfs(lengths: Array, on_model: Array, groups: Array) -> Array:
    """In each group, tr(Γ)² / tr(Γ²) for Γ = diag(lengths) - on_model on_model'."""
    dfs = []
    for chosen in rows_by_group(len(groups), groups):
        fitted = np.sum(on_model[chosen] ** 2, axis=1)
        of_square = np.sum(lengths[chosen] ** 2 - 2 * lengths[chosen] * fitted)
        of_square += squared_norm(on_model[chosen].T @ on_model[chosen])
        dfs.append(ratio(np.sum(lengths[chosen] - fitted) ** 2, of_square, 0))
    return np.array(dfs)
