"""Adjusted p-values, and the critical t of simultaneous intervals, for families of contrasts.

Arrays are contrasts by families. A contrast without a test is NaN, and no member of its family.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from cpca.arguments import Adjustment
from cpca.inference.adjustment import adjusted
from cpca.inference.parametric.largest_t import LargestT, of_all_pairs, of_correlated
from cpca.linalg.arrays import Array, ratio


class Simultaneous(NamedTuple):
    p: Array
    critical: Array


def from_p_values(t: Array, df: Array, method: Adjustment, alpha: float) -> Simultaneous:
    """Holm's and the FDR's tests have no intervals, and so get Bonferroni's, as in emmeans."""
    p = 2 * stdtr(df, -np.abs(t))
    size = 1 if method == "none" else np.isfinite(p).sum(axis=0).clip(1)
    return Simultaneous(adjusted(p, method), stdtrit(df, 1 - alpha / 2 / size))


def tukey(t: Array, df: Array, pairs: Array, alpha: float) -> Simultaneous:
    """`pairs` has each contrast's weights on the means. Only the means that are compared count."""
    counts = np.count_nonzero(np.abs(pairs).T @ _is_tested(t, df), axis=0)
    return _by_kind(t, df, alpha, counts[:, None], lambda k, _: of_all_pairs(int(counts[k])))


def dunnett(t: Array, df: Array, correlations: Array, alpha: float) -> Simultaneous:
    """`correlations` has a matrix for each family."""
    is_tested = _is_tested(t, df).T
    known = np.where(is_tested[:, :, None] & is_tested[:, None], correlations, 0)

    def distribution(family: int, members: Array) -> LargestT:
        return of_correlated(_definite(known[family][np.ix_(members, members)]))

    return _by_kind(t, df, alpha, known.reshape(len(known), -1).round(10), distribution)


def correlations_from(se: Array, se_of_differences: Array) -> Array:
    """Var(a - b) = Var(a) + Var(b) - 2 Cov(a, b). The pairs are in the order of `triu_indices`."""
    first, second = np.triu_indices(len(se), 1)
    # Two contrasts that the model makes equal have a difference with no error at all.
    twice = se[first] ** 2 + se[second] ** 2 - np.nan_to_num(se_of_differences) ** 2
    correlations = np.tile(np.eye(len(se)), (se.shape[1], 1, 1))
    correlations[:, first, second] = ratio(twice, 2 * se[first] * se[second], 0).T
    correlations[:, second, first] = correlations[:, first, second]
    return np.nan_to_num(correlations)


def _by_kind(
    t: Array, df: Array, alpha: float, kinds: Array, distribution: Callable[[int, Array], LargestT]
) -> Simultaneous:
    """Families with the same line of `kinds` share a distribution, which is the costly step."""
    is_tested = _is_tested(t, df)
    p, critical = from_p_values(t, df, "none", alpha)
    codes = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    for code, family in enumerate(np.unique(codes, return_index=True)[1]):
        members = np.flatnonzero(is_tested[:, family])
        if len(members) > 1:
            largest = distribution(family, members)
            chosen = is_tested & (codes == code)
            p[chosen] = largest.tail(t[chosen], df[chosen])
            critical[chosen] = largest.critical(alpha, df[chosen])
    return Simultaneous(p, critical)


def _is_tested(t: Array, df: Array) -> Array:
    return np.asarray(~np.isnan(t) & (df > 0))


def _definite(correlations: Array) -> Array:
    """Variances that are estimated one by one can imply a slightly negative eigenvalue."""
    values, vectors = np.linalg.eigh(correlations)
    covariances = vectors * np.maximum(values, 0) @ vectors.T
    deviations = np.sqrt(np.diag(covariances))
    return np.asarray(covariances / np.outer(deviations, deviations))
