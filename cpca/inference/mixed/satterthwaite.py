"""Each response's t and F tests, with Satterthwaite's df (Kuznetsova and others 2017).

An estimate's variance v is itself estimated. With Var(v) from the delta method, its df are
2v² / Var(v). Combinations are given by their coordinates on X, a column each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from cpca.engine.mixed.fit import Estimated, MixedFit
from cpca.inference.mixed.fixed_hypothesis import FixedHypothesis
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import ALIASED


class FTests(NamedTuple):
    f: Array
    df_num: Array
    df_den: Array
    p: Array


def estimates(fit: MixedFit, combinations: Array) -> Estimates:
    """A combination that is NaN, or that a response's gaps leave open, has no estimate."""
    value, se, df = np.full((3, combinations.shape[1], fit.Y.shape[1]), np.nan)
    is_given = ~np.isnan(combinations).any(axis=0)
    combinations = np.nan_to_num(combinations)
    for some in fit.estimated():
        is_known = is_given & _is_estimable(some, combinations)
        is_known = is_known & fit.has_variances[some.places, None]
        variance, its_df = _spread(some, combinations[None])
        value[:, some.places] = np.where(is_known, some.coefficients @ combinations, np.nan).T
        se[:, some.places] = np.where(is_known, np.sqrt(np.maximum(variance, 0)), np.nan).T
        df[:, some.places] = np.where(is_known, its_df, np.nan).T
    return Estimates(value, se, df)


def f_tests(fit: MixedFit, hypothesis: FixedHypothesis) -> FTests:
    """F is the mean of the t² of uncorrelated combinations.

    Its df give it the same expectation (Fai and Cornelius 1996). The hypothesis has orthonormal
    axes, which makes those df the same in any coding.
    """
    f, df_num, df_den = np.full((3, fit.Y.shape[1]), np.nan)
    for some in fit.estimated():
        axes = hypothesis.own_axes(fit.design.X, ~np.isnan(fit.Y[:, some.places]))
        width = axes.any(axis=1).sum(axis=1)
        covariance = np.nan_to_num(axes.transpose(0, 2, 1) @ some.covariance @ axes)
        combinations = axes @ np.linalg.eigh(covariance)[1]
        # The eigenvalues ascend, so the df that gaps have taken come first.
        is_kept = np.arange(hypothesis.df) >= hypothesis.df - width[:, None]
        variance, df = _spread(some, combinations)
        values = (some.coefficients[:, None] @ combinations)[:, 0]
        f[some.places] = ratio(np.sum(ratio(values**2, variance), axis=1, where=is_kept), width)
        if hypothesis.needs_every_cell:
            is_known = _is_estimable(some, hypothesis.axes).all(axis=1)
            f[some.places] = np.where(is_known, f[some.places], np.nan)
        df_num[some.places] = width
        df_den[some.places] = _pooled_df(df, is_kept)
    df_den[np.isnan(f)] = np.nan
    return FTests(f, df_num, df_den, fdtrc(df_num, df_den, f))


def _pooled_df(df: Array, is_kept: Array) -> Array:
    expected = np.sum(ratio(df, df - 2), axis=1, where=is_kept)
    pooled = np.where(np.isnan(expected), 2, ratio(2 * expected, expected - is_kept.sum(axis=1)))
    last = df[:, -1]
    are_equal = np.all(np.abs(df - last[:, None]) <= 1e-6 * last[:, None], axis=1, where=is_kept)
    return np.where(are_equal, last, pooled)


def _spread(some: Estimated, combinations: Array) -> tuple[Array, Array]:
    """Variances and df, as responses by combinations. Those may differ by response."""
    variance = np.sum(some.covariance @ combinations * combinations, axis=1)
    slopes = np.sum(some.slopes @ combinations[:, None] * combinations[:, None], axis=2)
    of_units = ratio(np.sum(slopes**2, axis=1), variance**2)
    return variance, 1 / (1 / some.df[:, None] + of_units)


def _is_estimable(some: Estimated, combinations: Array) -> Array:
    open_part = np.linalg.norm(some.unseen @ combinations, axis=1)
    return np.asarray(open_part <= 10 * ALIASED * np.linalg.norm(combinations, axis=0))
