"""Stacks of refitted components, and their alignment with the original ones."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from cpca.engine.internal import GSVD
from cpca.engine.rotation import Rotation
from cpca.linalg.arrays import Array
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
    deficient: Array

    @classmethod
    def joined(cls, parts: list[Replicates]) -> Replicates:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def tables(self, gsvd: GSVD, rotation: Rotation, align: str) -> dict[str, Array]:
        """Aligned with `gsvd`, turned as it was, and on the scale of its public tables."""
        target = gsvd.analysis.cols.metric.apply(gsvd.v * gsvd.d)
        loadings = np.nan_to_num(self.loadings)
        if align == "procrustes":
            back = procrustes(loadings, target)
        else:
            back = np.where(np.sum(loadings * target, axis=1) < 0, -1.0, 1.0)[:, None] * np.eye(
                len(gsvd.d)
            )
        pattern = back @ rotation.pattern
        left = back @ rotation.left
        lengths = np.linalg.norm(self.d[:, :, None] * pattern, axis=1)[:, None]
        in_plane = back / gsvd.d @ rotation.left * rotation.lengths(gsvd.d)
        return {
            "loadings": self.loadings @ pattern / np.sqrt(gsvd.analysis.preprocessed.divisor),
            "g_weights": self.g_weights @ left,
            "g_loadings": self.g_loadings @ left,
            "h_weights": self.h_weights @ pattern / lengths,
            "h_loadings": self.h_loadings @ pattern / lengths,
            "row_coordinates": self.rows @ in_plane,
            "further": self.further @ in_plane,
            "ss": self.d**2 if rotation.method is None else lengths[:, 0] ** 2,
        }
