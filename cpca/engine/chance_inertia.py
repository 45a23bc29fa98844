"""The inertia that a table's predictors would leave if they were unrelated to it.

Rows of unequal mass have no simple formula, so the predictors are permuted (Peres-Neto and others
2006). The rows are first put in an order of their own, and the permutations are fixed. So the
answer needs no seed, and does not depend on how the rows were sorted.
"""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import project
from cpca.linalg.arrays import Array, ratio, upper_triangle
from cpca.linalg.basis import complement
from cpca.linalg.subspace import Subspace

# Beyond these sizes the closed form is used. Its error falls with the number of rows.
_MOST_ROWS = 1000
_MOST_COLUMNS = 100  # of the design
_MOST_CELLS = 5e6

# importance() asks for every subset of the terms.
_KNOWN: WeakKeyDictionary[ExternalAnalysis, _Table] = WeakKeyDictionary()


def left_by_chance(analysis: ExternalAnalysis, left: Subspace) -> float:
    """1 - the mean R² of the predictors that leave `left`, when they are permuted."""
    rows = analysis.rows
    df = rows.df(rows.total) - rows.df(left)
    if not df or not rows.df(left) or not is_permuted(analysis):
        return left_by_so_many(analysis, df)
    fitted = complement(left.axes)
    gram, explained = (fitted.T @ stack @ fitted for stack in _table_of(analysis).permuted)
    return float(1 - np.einsum("dii->", np.linalg.solve(gram, explained)) / len(gram))


def left_by_so_many(analysis: ExternalAnalysis, df: int) -> float:
    """The same in closed form, for predictors of so many df."""
    if not df:
        return 1.0
    if df == analysis.rows.df(analysis.rows.total):
        return 0.0
    return _approximated(analysis, _table_of(analysis).inertias, df)


def _table_of(analysis: ExternalAnalysis) -> _Table:
    if analysis not in _KNOWN:
        _KNOWN[analysis] = _Table(proxy(analysis))
    return _KNOWN[analysis]


def is_permuted(analysis: ExternalAnalysis) -> bool:
    """Otherwise the answer depends only on how many predictors there are."""
    rows = analysis.rows
    masses = ratio(rows.metric.diagonal, rows.repeats, 0)[rows.repeats > 0]
    size = rows.repeats.sum()
    is_small = size <= _MOST_ROWS and size * analysis.cols.metric.size <= _MOST_CELLS
    is_even = np.ptp(masses) <= 1e-12 * masses.max()
    return bool(is_small and not is_even and rows.basis.rank <= _MOST_COLUMNS)


class _Table:
    def __init__(self, analysis: ExternalAnalysis) -> None:
        self._analysis = analysis

    @cached_property
    def inertias(self) -> Array:
        rows = self._analysis.rows
        whole = project(self._analysis, rows.total, self._analysis.cols.total)
        return np.asarray(rows.metric.diagonal * whole.squared_lengths(rows))

    @cached_property
    def permuted(self) -> tuple[Array, Array]:
        """For each permutation of the basis F: F'KF, and F'KZLZ'KF for a total inertia of 1."""
        analysis = self._analysis
        rows = analysis.rows
        profiles = project(analysis, rows.total, analysis.cols.total).matrix()
        white = analysis.cols.metric.whiten(profiles.T).T / np.sqrt(analysis.total_ss)
        white = upper_triangle(white.T).T if white.shape[1] > len(white) else white
        masses = ratio(rows.metric.diagonal, rows.repeats, 0)
        row_of = np.repeat(np.arange(len(masses)), rows.repeats.astype(int))
        fitted = rows.project(rows.span(rows.everything), white)
        keys = [np.sum(one**2, axis=1) for one in (rows.vectors, fitted, white)] + [masses]
        row_of = row_of[np.lexsort([np.round(key / (key.max() or 1), 9)[row_of] for key in keys])]
        F = rows.vectors[row_of]
        masses = masses[row_of, None]
        white = white[row_of] * masses
        # The mean needs fewer permutations as the rows grow, for an error of about 0.0005.
        count = int(np.clip(4e6 / len(F) ** 2, 20, min(2000, 2e6 / F.shape[1] ** 2)))
        orders = np.tile(np.arange(len(F)), (count, 1))
        moved = F[np.random.default_rng(0).permuted(orders, axis=1)].transpose(0, 2, 1)
        products = moved @ white
        return moved @ (moved.transpose(0, 2, 1) * masses), products @ products.transpose(0, 2, 1)


def _approximated(analysis: ExternalAnalysis, inertias: Array, df: int) -> float:
    """For `df` normal predictors, in closed form.

    Among m random predictors, a row of mass w has a leverage near w / (w + λ), where λ makes the
    leverages add up to m. A row keeps the share of its inertia by which 1 - leverage falls. With
    equal masses this is exact, and is Ezekiel's adjustment.
    """
    from scipy.optimize import brentq

    rows = analysis.rows
    masses = rows.metric.diagonal

    def leverages(count: int) -> Array:
        def excess(log: float) -> float:
            return float(np.sum(masses / (masses + np.exp(log))) - count)

        return np.asarray(masses / (masses + np.exp(brentq(excess, -200, 10, xtol=1e-14))))

    kept = ratio(1 - leverages(1 + df), 1 - leverages(1), 0)
    return float(ratio(kept @ inertias, inertias.sum()))
