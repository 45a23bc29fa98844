"""What the data say against a mixed model's test over all the responses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtr

from cpca.engine.mixed.design import Grouping
from cpca.engine.mixed.fit import MixedFit
from cpca.inference.permutation.design import FEWEST_FLIPPED
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import group_means, membership

# Calibration: "mixed, 4 and 16 subjects" has these, and "mixed, 8 and 24 subjects" has not.
_MOST_OF_A_TERM = 0.6
_MORE_VARIED = 2.0
_UNLIKELY = 0.01
_SOME = 1000  # responses at a time


def rests_on_a_few(fit: MixedFit, grouping: Grouping, tested: Array) -> bool:
    """Whether too few units to flip carry the tested columns, and vary more than the others."""
    carried = np.bincount(grouping.codes, np.sum(tested**2, axis=1))
    is_few = carried > np.sort(carried)[-FEWEST_FLIPPED] * (1 + 1e-6)
    if carried[is_few].sum() < _MOST_OF_A_TERM * carried.sum():
        return False
    spreads = np.zeros(grouping.count)
    for residuals in _residuals(fit):
        squares = np.nan_to_num(residuals**2 / np.nanmean(residuals**2, axis=0))
        spreads += group_means(squares, grouping.codes).sum(axis=1)
    return bool(spreads[is_few].mean() > _MORE_VARIED * spreads[~is_few].mean())


def leaves_by_its_values(fit: MixedFit) -> bool:
    """Whether, without random slopes, a unit's number of rows goes with its level of a response."""
    grouping = fit.design.groupings[0]
    if grouping.size > 1 or grouping.count < 4:
        return False
    summing = membership(grouping.codes).T
    least = 1.0
    for residuals in _residuals(fit):
        counts = summing @ np.isfinite(residuals).astype(float)
        levels = ratio(summing @ np.nan_to_num(residuals), counts, 0)
        counts -= counts.mean(axis=0)
        levels -= levels.mean(axis=0)
        lengths = np.linalg.norm(counts, axis=0) * np.linalg.norm(levels, axis=0)
        r = np.abs(ratio(np.sum(counts * levels, axis=0), lengths, 0)).max()
        df = grouping.count - 2
        least = min(least, 2 * stdtr(df, -r * np.sqrt(df / max(1 - r**2, 1e-12))))
    return bool(least * fit.is_sound.sum() < _UNLIKELY)


def _residuals(fit: MixedFit) -> Iterator[Array]:
    """Of the fixed terms, for the responses that have a test."""
    chosen = np.flatnonzero(fit.is_sound)
    for start in range(0, len(chosen), _SOME):
        places = chosen[start : start + _SOME]
        yield fit.Y[:, places] - fit.design.X @ fit.coefficients[places].T
