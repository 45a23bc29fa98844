"""The variances of uncorrelated responses, from those that are seen after a projection."""

from __future__ import annotations

import numpy as np

from cpca.linalg.arrays import Array, ratio

_STEPS = 100


def variances_before(observed: Array, removed: Array, dual: Array) -> Array:
    """The ψ for which Q diag(ψ) Q' has the observed diagonal, where Q = I - removed dual'.

    Projection mixes the responses and so evens out their variances. Noise that began with the
    observed ones would be evened out twice.
    """
    before = observed.copy()
    leverages = np.sum(removed * dual, axis=1)
    for _ in range(_STEPS):
        shared = np.sum(removed @ ((dual.T * before) @ dual) * removed, axis=1)
        before *= ratio(observed, before * (1 - 2 * leverages) + shared, 1)
    return before
