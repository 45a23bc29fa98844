"""A mixed fit's effect matrices, and the shares of the variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpca.engine.mixed.fit import MixedFit
from cpca.linalg.arrays import Array


def random_parts(fit: MixedFit, terms: Sequence[int]) -> Array:
    """Z b of some random terms, for the predicted effects b."""
    effects = fit.random_effects()
    part = np.zeros(fit.Y.shape)
    for k in terms:
        term = fit.design.terms[k]
        for column, effect in zip(term.columns.T, effects[k], strict=True):
            part += column[:, None] * effect[term.codes]
    return part


def residuals(fit: MixedFit) -> Array:
    """Of both the fixed and the random terms, with 0 for a gap. X is orthogonal to them."""
    left = random_parts(fit, range(len(fit.design.terms)))
    left += fit.design.X @ fit.coefficients.T
    return np.nan_to_num(np.subtract(fit.Y, left, out=left), copy=False)


def random_variances(fit: MixedFit) -> Array:
    """Each random term's mean variance over the rows, and last the residual's; by response."""
    # A term's columns are uncorrelated and of unit size, so that mean is the trace of σ²Γ.
    of_terms = [np.sum(root**2, axis=(1, 2)) * fit.scale for root in fit.roots]
    return np.array([*of_terms, fit.scale * np.mean(1 / fit.design.weights)])
