"""Each response's t and F tests, with Satterthwaite's df (Kuznetsova and others 2017).

An estimate's variance v is itself estimated. With Var(v) from the delta method, its df are
2v² / Var(v). Combinations are given by their coordinates on X, a column each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from cpca.engine.mixed.fit import Estimated, MixedFit
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import ALIASED


class FTests(NamedTuple):
    f: Array
    df_den: Array
    p: Array


def estimates(fit: MixedFit, combinations: Array) -> Estimates:
    """A combination that is NaN, or that a response's gaps leave open, has no estimate."""
    value, se, df = np.full((3, combinations.shape[1], fit.Y.shape[1]), np.nan)
    is_given = ~np.isnan(combinations).any(axis=0)
    combinations = np.nan_to_num(combinations)
    for some in fit.estimated():
        is_known = is_given & _is_estimable(some, combinations)
        variance, its_df = _spread(some, combinations[None])
        value[:, some.places] = np.where(is_known, some.coefficients @ combinations, np.nan).T
        se[:, some.places] = np.where(is_known, np.sqrt(np.maximum(variance, 0)), np.nan).T
        df[:, some.places] = np.where(is_known, its_df, np.nan).T
    return Estimates(value, se, df)


def f_tests(fit: MixedFit, axes: Array) -> FTests:
    """Of the hypothesis that the fit is 0 on these orthonormal axes.

    F is the mean of the t² of uncorrelated combinations, and its df give it the same expectation
    (Fai and Cornelius 1996). Orthonormal axes make those df the same in any coding.
    """
    width = axes.shape[1]
    f, df_den = np.full((2, fit.Y.shape[1]), np.nan)
    for some in fit.estimated():
        combinations = axes @ np.linalg.eigh(np.nan_to_num(axes.T @ some.covariance @ axes))[1]
        variance, df = _spread(some, combinations)
        values = (some.coefficients[:, None] @ combinations)[:, 0]
        is_known = _is_estimable(some, axes).all(axis=1)
        f[some.places] = np.where(is_known, ratio(values**2, variance).mean(axis=1), np.nan)
        expected = ratio(df, df - 2).sum(axis=1)
        pooled = np.where(np.isnan(expected), 2, ratio(2 * expected, expected - width))
        are_equal = np.ptp(df, axis=1) <= 1e-6 * df[:, 0]
        df_den[some.places] = np.where(are_equal, df.mean(axis=1), pooled)
    df_den[np.isnan(f)] = np.nan
    return FTests(f, df_den, fdtrc(width, df_den, f))


def _spread(some: Estimated, combinations: Array) -> tuple[Array, Array]:
    """Variances and df, as responses by combinations. Those may differ by response."""
    variance = np.sum(some.covariance @ combinations * combinations, axis=1)
    slopes = np.sum(some.slopes @ combinations[:, None] * combinations[:, None], axis=2)
    of_units = ratio(np.sum(slopes**2, axis=1), variance**2)
    return variance, 1 / (1 / some.df[:, None] + of_units)


def _is_estimable(some: Estimated, combinations: Array) -> Array:
    open_part = np.linalg.norm(some.unseen @ combinations, axis=1)
    return np.asarray(open_part <= 10 * ALIASED * np.linalg.norm(combinations, axis=0))
