"""The cases in which resampling misleads, for every method that resamples."""

from __future__ import annotations

import numpy as np

from cpca.engine.design import CONDITION, Design
from cpca.errors import warn
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, ratio

# Calibration: "12 subjects, between them" is just above this, and covers about 90%.
_FEWEST_CLUSTERS = 10
_MIXED = 0.05  # a squared sine: the axes of the samples stray by 13 degrees towards a neighbour


def warn_of_small_groups(design: Design, sampling: Sampling) -> None:
    """Drawing the rows of a group of m again loses 1/m of the variation within it."""
    for term in design.terms if sampling.clusters is None else ():
        share = len(term.columns) / sampling.size
        is_many = len(term.columns) >= 7
        if term.role == CONDITION:
            is_small = share > (1 / 30 if is_many else 0.18) and len(term.columns) > 1
        else:
            is_small = is_many and share > 0.18 and bool(term.categorical)
        if is_small:
            warn(
                f"{term.label!r} has only about {sampling.size / (len(term.columns) + 1):.0f} rows "
                "for each of its levels or columns, so resampling single rows biases the result. "
                "If it marks subjects or blocks, name it as clusters=."
            )
            return


def warn_of_few_draws(sampling: Sampling) -> None:
    """The bootstrap's variance is too small by a share of 1/m, among m things drawn together."""
    things = "rows" if sampling.clusters is None else "clusters"
    if sampling.blocks is not None and sampling.size < 4 * (sampling.blocks.max() + 1):
        warn(
            f"The strata have under 4 {things} each, so the intervals are too narrow. If they are "
            "subjects or blocks that were themselves sampled, pass them as clusters=."
        )
    elif sampling.clusters is not None and sampling.size < _FEWEST_CLUSTERS:
        warn(f"There are only {sampling.size} clusters, so the intervals are too narrow.")


def tied_components(cosines: Array, first: int = 0) -> list[int]:
    """The components, from the `first` on, that the samples mix with their next.

    `cosines` is (samples, the fitted axes and perhaps one more, each sample's own axes).
    """
    tied = []
    for k in range(first, cosines.shape[1] - 1):
        with_itself, other = np.nan_to_num(cosines[:, k : k + 2, k].T) ** 2
        usable = with_itself + other > 0
        if ratio(ratio(other, with_itself + other, 0).sum(), usable.sum()) > _MIXED:
            tied.append(k)
    return tied
