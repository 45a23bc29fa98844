"""How a biplot shares each component's spread between the rows and the responses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.errors import check_choice
from cpca.linalg.arrays import Array, ratio

# The powers of a component's standard deviation that the rows and the responses carry.
_POWERS: dict[Any, tuple[float, float]] = {
    "correlation": (0, 1),
    "distance": (1, 0),
    "symmetric": (1, 1),
    1: (1, 0),
    2: (0, 1),
    3: (0.5, 0.5),
}


@dataclass(frozen=True)
class Scaling:
    """For each component, what the tables are multiplied by."""

    rows: Array  # the scores
    responses: Array  # the loadings
    predictors: Array  # the row design's correlations with the scores
    traits: Array  # the column design's with the loadings
    is_relative: bool  # the responses' arrows are on another scale than the rows


def default_scaling(analysis: ExternalAnalysis) -> str:
    if Trait.COUNTS in analysis.traits:
        return "symmetric"
    return "distance" if Trait.DISTANCES in analysis.traits else "correlation"


def scaling_of(
    analysis: ExternalAnalysis, components: Any, names: list[str], scaling: Any
) -> Scaling:
    """A number is vegan's: see its vignette "Design decisions and implementation"."""
    if scaling is None:
        scaling = default_scaling(analysis)
    check_choice("scaling", scaling, tuple(_POWERS))
    of_rows, of_responses = _POWERS[scaling]
    deviations = np.sqrt(components.eigenvalues[names].to_numpy())
    if isinstance(scaling, str) or Trait.COUNTS in analysis.traits:
        rows = deviations**of_rows
        traits = deviations**of_responses
        return Scaling(rows, traits / deviations, rows, traits, isinstance(scaling, str))
    shares = np.sqrt(components.proportion[names].to_numpy())
    divisor = analysis.preprocessed.divisor
    total_ss = divisor * (deviations[0] / shares[0]) ** 2
    lengths = deviations
    if Trait.DISTANCES in analysis.traits:
        total_ss *= divisor  # vegan takes the sum of squares of distances for a variance
        lengths = np.linalg.norm(components.loadings[names].to_numpy(), axis=0)
    constant = total_ss**0.25
    return Scaling(
        shares**of_rows * constant / np.sqrt(divisor),
        ratio(shares**of_responses * constant, lengths, 0),
        shares**of_rows,
        shares**of_responses,
        is_relative=False,
    )
