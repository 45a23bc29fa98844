"""What one response adds to the distance between two rows: f(a, b), with f(0, 0) = 0.

A sum of such terms needs only the responses that both rows hold:

    Σ f(a, b) = Σ f(a, 0) + Σ f(0, b) - Σ overlap(a, b),

where overlap(a, b) = f(a, 0) + f(0, b) - f(a, b) is 0 unless both are non-zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpca.linalg.arrays import Array


@dataclass(frozen=True)
class Summand:
    metric: str  # SciPy's name for the sum, or for what `from_scipy` turns into it
    alone: Callable[[Array], Array]  # f(a, 0)
    half_overlap: Callable[[Array, Array], Array]  # of non-zero values; it may overwrite them
    common_from: float  # the share of the rows beyond which a response is quicker held dense
    from_scipy: Callable[[Array, int], Array] = lambda distances, width: distances
    is_product: bool = False  # the overlap is 2ab, so BLAS can sum it
    is_separable: bool = True  # SciPy can sum it over some of the responses


def _is_held(values: Array) -> Array:
    return np.asarray(values != 0, float)


def _smaller(a: Array, b: Array) -> Array:
    return np.minimum(a, b, out=a)


def _smaller_if_same_sign(a: Array, b: Array) -> Array:
    return np.asarray(np.minimum(np.abs(a), np.abs(b)) * (np.signbit(a) == np.signbit(b)))


def _product(a: Array, b: Array) -> Array:
    return np.multiply(a, b, out=a)


def _canberra(a: Array, b: Array) -> Array:
    differences = np.abs(a - b)
    differences /= np.abs(a, out=a) + np.abs(b, out=b)
    return np.asarray(1 - differences / 2)


def _hamming(a: Array, b: Array) -> Array:
    return np.where(a == b, 1.0, 0.5)


def _jensen_shannon(a: Array, b: Array) -> Array:
    both = a + b
    return np.asarray((a * np.log(a / both) + b * np.log(b / both)) / -4)


ABSOLUTE = Summand("cityblock", np.abs, _smaller_if_same_sign, 0.2)
ABSOLUTE_OF_ABUNDANCES = Summand("cityblock", np.abs, _smaller, 0.3)
SQUARED = Summand("sqeuclidean", np.square, _product, 0.08, is_product=True)
CANBERRA = Summand("canberra", _is_held, _canberra, 0.35)
UNEQUAL = Summand(
    "hamming", _is_held, _hamming, 0.3, from_scipy=lambda shares, width: np.rint(shares * width)
)
JENSEN_SHANNON = Summand(
    "jensenshannon",
    lambda shares: shares * (np.log(2) / 2),
    _jensen_shannon,
    0.7,
    # SciPy takes the root of a 0 that was rounded below 0, and scales each row to a total of 1.
    from_scipy=lambda roots, width: np.nan_to_num(roots) ** 2,
    is_separable=False,
)
