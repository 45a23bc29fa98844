"""Stacks of refitted components, and their alignment with the original ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from cpca.engine.design_weights import normalised_columns, weights_for
from cpca.engine.internal import GSVD
from cpca.engine.rotation import Rotation
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Metric
from cpca.linalg.svd import procrustes


@dataclass
class Replicates:
    """Stacks of unaligned solutions, NaN where a replicate has none."""

    d: Array
    loadings: Array  # V D, on the scale of the original's
    g_weights: Array
    g_loadings: Array
    h_weights: Array  # times D
    h_loadings: Array  # times D
    rows: Array  # U D, where every replicate has the same rows
    further: Array  # U D of any further rows, such as the means of groups
    readings: Array  # see recentring.py
    deficient: Array

    @classmethod
    def joined(cls, parts: list[Replicates]) -> Replicates:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, chosen: slice) -> Replicates:
        return Replicates(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def tables(self, gsvd: GSVD, rotation: Rotation, align: str) -> dict[str, Array]:
        """Aligned with `gsvd`, turned as it was, and on the scale of its public tables."""
        back = self._turns(gsvd.analysis.cols.metric.apply(gsvd.v * gsvd.d), align)
        in_plane = back / gsvd.d @ rotation.left * rotation.lengths(gsvd.d)
        tables = self._turned(gsvd, back @ rotation.pattern, back @ rotation.left)
        if rotation.method is None:
            tables["ss"] = self.d**2
        return tables | {
            "row_coordinates": self.rows @ in_plane,
            "further": self.further @ in_plane,
        }

    def around_first(self, gsvd: GSVD, rotation: Rotation, align: str) -> dict[str, Array]:
        """The first is turned towards the components of `gsvd`, and the others towards it."""
        L = gsvd.analysis.cols.metric
        fitted = gsvd.v * gsvd.d @ rotation.pattern
        first = self.take(slice(1))
        if rotation.method is None:
            start = first._turns(L.apply(fitted), "sign")
            pattern = self._turns(L.apply(self.loadings[0] @ start[0]), align)
        elif rotation.is_oblique:
            start = first._oblique_turns(L, fitted)
            pattern = self._oblique_turns(L, self.loadings[0] @ start[0])
        else:
            start = first._turns(L.apply(fitted), "procrustes")
            pattern = self._turns(L.apply(self.loadings[0]), align) @ start
        pattern[0] = start[0]
        tables = self._turned(gsvd, pattern, np.linalg.pinv(pattern).transpose(0, 2, 1))
        tables["g_loadings"] = np.clip(tables["g_loadings"], -1, 1)
        # A component that chance explains was left just enough to have a direction.
        is_nothing = np.abs(tables["loadings"]).max(axis=1, keepdims=True) < 1e-5 * np.abs(
            fitted / np.sqrt(gsvd.analysis.preprocessed.divisor)
        ).max(axis=0)
        tables["loadings"] = np.where(is_nothing, 0, tables["loadings"])
        del tables["ss"]
        return tables

    def _turns(self, dual_target: Array, align: str) -> Array:
        loadings = np.nan_to_num(self.loadings)
        if align == "procrustes":
            return procrustes(loadings, dual_target)
        flips = np.where(np.sum(loadings * dual_target, axis=1) < 0, -1.0, 1.0)
        return np.asarray(flips[:, None] * np.eye(loadings.shape[2]))

    def _oblique_turns(self, L: Metric, target: Array) -> Array:
        """Those of least squares, for components of unit variance (Hurley and Cattell 1962)."""
        turns = np.linalg.pinv(for_each(L.whiten, np.nan_to_num(self.loadings))) @ L.whiten(target)
        return np.asarray(turns * np.linalg.norm(np.linalg.pinv(turns), axis=2)[:, None])

    def _turned(self, gsvd: GSVD, pattern: Array, left: Array) -> dict[str, Array]:
        lengths = np.linalg.norm(self.d[:, :, None] * pattern, axis=1)[:, None]
        return {
            "loadings": self.loadings @ pattern / np.sqrt(gsvd.analysis.preprocessed.divisor),
            "g_weights": self.g_weights @ left,
            "g_loadings": self.g_loadings @ left,
            "h_weights": ratio(self.h_weights @ pattern, lengths),
            "h_loadings": ratio(self.h_loadings @ pattern, lengths),
            "ss": lengths[:, 0] ** 2,
        }


def on_column_design(cols: Side, loadings: Array) -> tuple[Array, Array]:
    """The weights and the loadings of H's columns, times D, for a stack of V D."""
    on_cols = for_each(lambda v: cols.basis.read(cols.metric.apply(v)), loadings)
    weights = for_each(partial(weights_for, cols), on_cols) if cols.has_columns else loadings[:, :0]
    return weights, normalised_columns(cols).T @ on_cols


def for_each(linear: Callable[[Array], Array], stack: Array) -> Array:
    """Apply one linear map to every matrix of a stack."""
    draws, height, count = stack.shape
    mapped = linear(stack.transpose(1, 0, 2).reshape(height, draws * count))
    return np.asarray(mapped.reshape(len(mapped), draws, count).transpose(1, 0, 2))
