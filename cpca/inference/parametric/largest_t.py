"""The distribution of the largest |t| of a family, for Tukey's (1953) and Dunnett's (1955) tests.

Each t is z / s, for normal z and one s² that is χ²/df. The chance that any |z| exceeds x is that of
one |z| times a multiplicity, which rises smoothly from 1 at x = 0 towards the size of the family.
That is computed at a few x and interpolated. The adjusted p is then the plain p times the mean
multiplicity over s, so the smallest p-values are as accurate as the others.

SciPy has both distributions, but integrates each value anew, and the multivariate t to an absolute
error only. A table here may have thousands of values.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import log_ndtr, ndtr, ndtri, stdtr, stdtrit

from cpca.linalg.arrays import Array, ratio
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import NEGLIGIBLE, ROUNDING

_LAST = 16.0  # the x beyond which the multiplicity is held constant; p is under 1e-56 there
_BEND = 4.0  # the interpolation is in x / (x + this), which has most points where it rises
_LEAST_OWN = 0.05  # the least SD of a z beside a common factor; less would need too fine a grid
_STEPS = np.linspace(-4.4, 2.6, 141)  # whose sinh is log s, in SDs from its mode


class LargestT:
    """Two-sided. Each t has its own df, as in emmeans and in Games and Howell's (1976) test."""

    def __init__(self, multiplicity: Callable[[Array], Array], size: int, degree: int) -> None:
        self._size = size
        self._logarithm = Chebyshev.interpolate(
            lambda y: np.log(multiplicity(_BEND * y / (1 - y))),
            degree,
            [0, _LAST / (_LAST + _BEND)],
        )

    def tail(self, t: Array, df: Array) -> Array:
        """The chance that any |t| of the family exceeds each of these."""
        t = np.abs(t)
        return np.asarray(np.minimum(2 * stdtr(df, -t) * self._mean_multiplicity(t, df), 1))

    def critical(self, alpha: float, df: Array) -> Array:
        """The t whose tail is alpha. It is approached from Bonferroni's."""
        distinct, places = np.unique(df, return_inverse=True)
        t = -stdtrit(distinct, alpha / 2 / self._size)
        for _ in range(1000):
            last = t
            t = -stdtrit(distinct, alpha / 2 / self._mean_multiplicity(t, distinct))
            if not np.any(np.abs(t - last) > NEGLIGIBLE * t):
                break
        return np.asarray(t[places].reshape(df.shape))

    def _mean_multiplicity(self, t: Array, df: Array) -> Array:
        """Over s, given that one |z| exceeds ts. The integral is a trapezoid rule."""
        means = np.empty(t.size)
        for start in range(0, t.size, 2000):
            some = slice(start, start + 2000)
            size = np.minimum(t.ravel()[some, None], 1e100)
            dfs = df.ravel()[some, None]
            from_mode = np.sinh(_STEPS) / np.sqrt(2 * np.minimum(dfs, dfs**2))
            s = np.exp(np.minimum(from_mode, 20)) * np.sqrt(dfs / (dfs + size**2))
            x = size * s
            logs = dfs * (from_mode - s**2 / 2) + log_ndtr(-x)
            weights = np.exp(logs - logs.max(axis=1, keepdims=True)) * np.cosh(_STEPS)
            x = np.minimum(x, _LAST)
            values = np.exp(self._logarithm(x / (x + _BEND)))
            means[some] = np.sum(weights * values, axis=1) / weights.sum(axis=1)
        return np.asarray(np.clip(means, 1, self._size).reshape(t.shape))


@cache
def of_all_pairs(count: int) -> LargestT:
    """Among so many means. It is the studentised range over √2."""
    return LargestT(partial(_of_range, count), count * (count - 1) // 2, 96)


def of_correlated(correlations: Array) -> LargestT:
    """The multivariate t."""
    size = len(correlations)
    loadings = _common_loadings(correlations)
    if loadings is not None:
        return LargestT(partial(_of_one_factor, loadings), size, 48)
    # An order of the correlations' own keeps the answer free of that of the levels.
    order = np.argsort(np.sum(correlations**2, axis=1))
    return LargestT(partial(_of_any, correlations[np.ix_(order, order)]), size, 20)


def _of_range(count: int, x: Array) -> Array:
    """The largest mean is at z, and some other lies over x√2 below it."""
    z, step = np.linspace(-9, 21, 601, retstep=True)
    below = ndtr(z)
    share = np.minimum(ndtr(z - np.sqrt(2) * x[:, None]) / below, 1 - ROUNDING)
    any_far = -np.expm1((count - 1) * np.log1p(-share))
    tail = any_far @ (count * _density(z) * below ** (count - 1)) * step
    return np.asarray(tail / (2 * ndtr(-x)))


def _common_loadings(correlations: Array) -> Array | None:
    """λ, if each correlation is ±λ_i λ_j, as it is for independent groups against one control."""
    others = correlations - np.diag(np.diag(correlations))
    if len(others) == 2:
        loadings = np.sqrt(np.abs(others.sum(axis=1)))
    else:
        squares = others**2
        of_the_rest = squares.sum() - 2 * squares.sum(axis=1)
        loadings = np.sqrt(np.abs(ratio(np.diag(others @ others @ others), of_the_rest, 0)))
        signs = np.where(correlations[np.argmax(loadings)] < 0, -1, 1)
        products = np.outer(signs * loadings, signs * loadings)
        np.fill_diagonal(products, 0)
        if np.abs(products - others).max() > 10 * NEGLIGIBLE:
            return None
    return loadings if 1 - loadings.max() ** 2 >= _LEAST_OWN**2 else None


def _of_one_factor(loadings: Array, x: Array) -> Array:
    """Given their common factor z, the variables are independent (Dunnett 1955)."""
    step = np.sqrt(1 - loadings.max() ** 2) / 5
    z = np.arange(step / 2, _LAST + 7, step)
    none_beyond = np.zeros((len(x), len(z)))  # its logarithm
    for loading, count in zip(*np.unique(loadings.round(12), return_counts=True), strict=True):
        own = np.sqrt(1 - loading**2)
        beyond = ndtr((loading * z - x[:, None]) / own) + ndtr((-loading * z - x[:, None]) / own)
        none_beyond += count * np.log1p(-np.minimum(beyond, 1 - ROUNDING))
    return np.asarray(-np.expm1(none_beyond) @ _density(z) * step / ndtr(-x))


def _of_any(correlations: Array, x: Array) -> Array:
    """The sum of each variable's chance of being the first beyond x, given that it is beyond.

    Each is an integral by Genz's (1992) separation of variables, over a fixed set of points.
    """
    size = len(correlations)
    points = _points(size)
    limit = x[:, None]
    beyond = -ndtri(points[0] * ndtr(-limit))
    total = np.ones(len(x))
    with progress(size * (size - 1) // 2, "comparisons") as advance:
        for last in range(1, size):
            order = [last, *range(last)]
            # The ridge lets variables be dependent, as the levels on a straight line are.
            root = np.linalg.cholesky(correlations[np.ix_(order, order)] + 1e-10 * np.eye(last + 1))
            draws = np.empty((last, *beyond.shape))
            draws[0] = beyond
            within = np.ones(beyond.shape)
            for k in range(1, last + 1):
                mean = np.tensordot(root[k, :k], draws[:k], 1)
                lower = ndtr((-limit - mean) / root[k, k])
                chance = ndtr((limit - mean) / root[k, k]) - lower
                within *= chance
                if k < last:
                    draws[k] = ndtri(np.clip(lower + points[k] * chance, 1e-300, 1 - 1e-16))
            total += within.mean(axis=1)
            advance(last)
    return total


@cache
def _points(size: int) -> Array:
    """Sobol's, moved to the middle of their cells. A large family, which costs more, has fewer."""
    from scipy.stats import qmc

    power = 11 if size <= 20 else 9
    return np.asarray(qmc.Sobol(size, scramble=False).random_base2(power).T + 0.5 ** (power + 1))


def _density(z: Array) -> Array:
    return np.asarray(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
