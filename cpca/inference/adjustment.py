"""P-values adjusted for the number of tests."""

from __future__ import annotations

import numpy as np

from cpca.arguments import Adjustment
from cpca.linalg.arrays import Array


def adjusted(p: Array, method: Adjustment) -> Array:
    """The first axis holds a family, and there may be thousands side by side. NaN is no test."""
    size = np.sum(np.isfinite(p), axis=0)
    if method in ("none", "bonferroni"):
        return np.minimum(p * (size if method == "bonferroni" else 1), 1)
    order = np.argsort(p, axis=0)  # with NaN last
    ordered = np.take_along_axis(p, order, axis=0)
    ranks = np.indices(p.shape)[0]
    if method == "holm":
        ordered = np.maximum.accumulate(ordered * (size - ranks), axis=0)
    else:  # Benjamini and Hochberg
        ordered = np.fmin.accumulate((ordered * size / (ranks + 1))[::-1], axis=0)[::-1]
    p_adjusted = np.empty_like(p)
    np.put_along_axis(p_adjusted, order, np.minimum(ordered, 1), axis=0)
    return p_adjusted
