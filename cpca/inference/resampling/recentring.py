"""Bootstrap replicates of the components that are left once chance is taken out.

A sample adds the share of chance to the cross-product S a second time, so percentiles of its
loadings can miss the truth altogether. Here the samples' cross-products are moved so that their
mean is S - C, and only then decomposed. benchmarks/calibration_estimates.py has the coverage.

No cross-product is formed. Each is read on a few axes W, the probe. Among those its components are
exact, and beyond them they are right to the first order.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from cpca.engine.design_weights import normalised_columns, weights_for
from cpca.engine.internal import GSVD
from cpca.engine.projection import Projection
from cpca.engine.side import Side
from cpca.inference.resampling.chance import Chance, first_axes, leading_axes, one_cell
from cpca.inference.resampling.replicates import Replicates, for_each, on_column_design
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Metric
from cpca.linalg.tolerances import NEGLIGIBLE

# Calibration: 50 predictors for 100 rows are below this, and 70 above.
_MOST_INFLATION = 2.5
_MOST_SHARE = 0.1  # of the rows that predictors may number, where no residuals give the chance
_TINY = 1e-12  # of a sum of squares: a component that chance explains keeps only its direction


class Reading(NamedTuple):
    """One cross-product on the probe, or a stack of them."""

    inner: Array  # W'L S L W
    loadings: Array  # S L W
    g_weights: Array  # of the part times L W
    g_loadings: Array

    def packed(self) -> Array:
        return np.concatenate(self, axis=-2)

    def unpack(self, packed: Array) -> Reading:
        """Readings that have the shapes of this one."""
        ends = np.cumsum([table.shape[-2] for table in self])
        return Reading(*np.split(packed, ends[:-1], axis=-2))


def reading(part: Projection, probe: Array, rescale: float = 1.0) -> Reading:
    """The probe is first made orthonormal in this part's own metric, which a sample may change."""
    rows = part.analysis.rows
    cols = part.analysis.cols
    if len(part.cells) == 1:
        probe = cols.project(part.cells[0].cols, probe)
    values, vectors = np.linalg.eigh(probe.T @ cols.metric.apply(probe))
    roots = ratio(1, np.sqrt(np.where(values > NEGLIGIBLE, values, 0)), 0)
    dual = cols.metric.apply(probe @ (vectors * roots) @ vectors.T)
    inner = part.data.inner
    coordinates = np.zeros((len(inner), dual.shape[1]))
    for cell in part.cells:
        coordinates += cell.rows.inner(inner @ cols.project_dual(cell.cols, dual))
    loadings = np.zeros(dual.shape)
    for cell in part.cells:
        loadings += cols.project(cell.cols, inner.T @ cell.rows.transposed().inner(coordinates))
    return Reading(
        dual.T @ loadings * rescale**2,
        loadings * rescale**2,
        weights_for(rows, coordinates, rows.error_terms[: part.stratum]),
        normalised_columns(rows).T @ coordinates * rescale,
    )


def expanded_shares(alpha: float, df: float) -> list[float]:
    """Percentiles that allow for a small sample, as Student's t does (Hesterberg 2015)."""
    share = float(ndtr(np.sqrt(1 + 1 / df) * stdtrit(df, alpha / 2)))
    return [share, 1 - share]


def has_many_predictors(gsvd: GSVD, clusters: Array | None) -> bool:
    rows = gsvd.analysis.rows
    df = max(rows.df(cell.rows) for cell in gsvd.part.cells)
    units = rows.df(rows.total) if clusters is None else clusters.max()
    return bool(df > max(_MOST_SHARE * units, 3))


@dataclass(frozen=True)
class Recentring:
    cols: Side
    d: Array  # of the components as fitted
    probe: Array
    fitted: Reading
    chance: Array | None  # C L W; or None, if only the samples can tell it
    df: float  # of the part's rows
    is_doubtful: bool
    inflation: float = 1.0

    @classmethod
    def of(cls, gsvd: GSVD, clusters: Array | None, by_residuals: bool = True) -> Recentring:
        part = gsvd.part
        rows = gsvd.analysis.rows
        cols = gsvd.analysis.cols
        df = max(rows.df(cell.rows) for cell in part.cells)
        probe = first_axes(gsvd)
        cell = one_cell(gsvd) if by_residuals else None
        if cell is None:
            is_doubtful = by_residuals and has_many_predictors(gsvd, clusters)
            return cls(cols, gsvd.d, probe, reading(part, probe), None, df, is_doubtful)
        chance = Chance(part, cell, clusters)

        def times(dual: Array) -> Array:
            explained = part.transposed_times(rows.metric.apply(part.times(dual)))
            return np.asarray(explained - chance.times(dual))

        probe = leading_axes(times, cols.metric, probe, len(gsvd.d))
        on_probe = chance.times(cols.metric.apply(probe))
        is_doubtful = chance.inflation > _MOST_INFLATION
        return cls(
            cols, gsvd.d, probe, reading(part, probe), on_probe, df, is_doubtful, chance.inflation
        )

    def adjusted(self) -> Replicates:
        """The data's own components, less chance."""
        return self.replicates(self.fitted.packed()[None]).take(slice(1))

    def replicates(self, packed: Array) -> Replicates:
        """First the data's own components, less chance, and then each sample's."""
        fitted = self.fitted
        samples = fitted.unpack(packed)
        is_seen = ~np.isnan(packed)
        mean = fitted.unpack(ratio(np.sum(packed, axis=0, where=is_seen), is_seen.sum(axis=0), 0))
        if self.chance is None:
            of_loadings = mean.loadings - fitted.loadings
            of_inner = mean.inner - fitted.inner
        else:
            of_loadings = self.chance
            of_inner = self.cols.metric.apply(self.probe).T @ self.chance
        first = self._decomposed(fitted.unpack(fitted.packed()[None]), of_inner, of_loadings)
        of_inner = of_inner + mean.inner - fitted.inner
        of_loadings = of_loadings + mean.loadings - fitted.loadings
        return Replicates.joined([first, self._decomposed(samples, of_inner, of_loadings)])

    def _decomposed(self, stack: Reading, of_inner: Array, of_loadings: Array) -> Replicates:
        """The components of each cross-product, less what stands for chance in it."""
        L = self.cols.metric
        count = len(self.d)
        is_failed = np.isnan(stack.inner).any(axis=(1, 2))
        inner = np.nan_to_num(stack.inner) - of_inner
        values, vectors = np.linalg.eigh((inner + inner.transpose(0, 2, 1)) / 2)
        values = values[:, None, ::-1][:, :, :count]
        vectors = vectors[:, :, ::-1][:, :, :count]
        axes = self.probe @ vectors
        beyond = stack.loadings @ vectors - of_loadings @ vectors - axes * values
        # What lies beyond the probe would raise a small sum of squares to at least its own length.
        reach = np.maximum(values, _lengths(beyond, L))
        loadings = axes * np.sqrt(np.maximum(values, _TINY * self.d**2))
        loadings += beyond * ratio(1, np.sqrt(np.where(values > 0, reach, 0)), 0)
        loadings[is_failed] = np.nan
        # The error along the scores themselves lengthens both sides of a correlation, and cancels.
        own_error = np.sum(vectors * (of_inner @ vectors), axis=1, keepdims=True) / self.df
        lengths = np.sqrt(np.maximum(values + own_error, 0.01 * self.d**2))
        none = loadings[:, :0]
        return Replicates(
            _lengths(loadings, L)[:, 0],
            loadings,
            stack.g_weights @ vectors / lengths,
            stack.g_loadings @ vectors / lengths,
            *on_column_design(self.cols, np.nan_to_num(loadings)),
            none,
            none,
            none,
            np.zeros(len(loadings), bool),
        )


def _lengths(stack: Array, L: Metric) -> Array:
    return np.asarray(np.linalg.norm(for_each(L.whiten, np.nan_to_num(stack)), axis=1)[:, None])
