"""What `scale=` means. Each variable is divided by a power of its standard deviation.

The power is 1 for `True`, and 1/2 for Pareto scaling (van den Berg and others 2006), after which a
variable's variance is what its standard deviation was.
"""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import numpy as np

from cpca.errors import check_choice
from cpca.linalg.arrays import Array

Scaling: TypeAlias = bool | Literal["pareto"]


def checked_scaling(scale: Any) -> Scaling:
    check_choice("scale", scale, (True, False, "pareto"))
    return "pareto" if isinstance(scale, str) else bool(scale)


def divisors(deviations: Array | float, scale: Scaling) -> Array:
    """What variables with these standard deviations are divided by.

    It is a power, so a ratio of two standard deviations gives the ratio of their divisors.
    """
    if scale == "pareto":
        return np.asarray(np.sqrt(deviations))
    return np.asarray(deviations) if scale else np.ones(np.shape(deviations))


def scaled_deviations(factors: Array, scale: Scaling) -> Array:
    """The standard deviations of variables that vary, once these factors have scaled them."""
    assert scale
    return 1 / factors if scale == "pareto" else np.ones(len(factors))


def scaled_text(scale: Scaling) -> str:
    """How a summary describes the data."""
    if scale == "pareto":
        return "Pareto scaled"
    return "scaled" if scale else "not scaled"


def units_text(scale: Scaling) -> str:
    """How a summary names the units of scaled responses."""
    assert scale
    return "Pareto-scaled units" if scale == "pareto" else "SD units"
