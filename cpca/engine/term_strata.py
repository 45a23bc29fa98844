"""Which Error() stratum tests each term, and which terms have a slope in more than one.

A term lies in the first stratum that leaves it no df, once the terms before it are fitted. So an
interaction that is confounded with blocks lies between them in any coding, as in R's aov.

A term that varies both between and within the units is a covariate. As in aov it has a slope in
each stratum, and is tested by the one within. There is one exception. A term that changes within
only a few units, as when one subject changes group, is tested between them.

The time of a visit is no covariate, although its mean differs among subjects who missed visits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.design import CENTRE, MODEL, Design, Term, Units
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.basis import Columns, extend, least_norm
from cpca.linalg.groups import of_groups
from cpca.linalg.tolerances import NEGLIGIBLE

# With this share of a term within subjects who are seen 3 times, and an intraclass correlation of
# 0.5, the two strata know as much of it. Either test holds its level. Calibration: the designs
# "one subject changes group" and "half of the subjects change group".
_LITTLE_WITHIN = 0.2
# A term's mean square between the units, over that within. It is 1 for values that are drawn at
# random for each row, and less for a schedule that the units share. Calibration: the designs
# "covariate at each level, dropout" and "dropout".
_VARIES_BETWEEN = 2.0


class Recoding(NamedTuple):
    """Less this combination of earlier columns, a term lies wholly in its stratum."""

    columns: Array
    weights: Array


class Placement(NamedTuple):
    homes: list[int]
    recodings: dict[int, Recoding]
    covariates: list[int]  # with the terms that contain one
    nearly_between: list[int]  # those of the covariates that are tested between the units


def place_terms(
    design: Design, columns: Columns, kept: Array, strata: list[Array], repeats: Array
) -> Placement:
    """`columns` are the design's, in a basis that starts with its own. `strata` are axes in it."""
    last = len(strata)
    homes = [last] * len(design.terms)
    recodings = {}
    nearly_between = []
    left = columns.values
    own_axes = np.eye(len(left), int(kept.sum()))
    axis_of = np.cumsum(kept) - 1
    for j, (units, axes) in enumerate(zip(design.errors, strata, strict=True)):
        left = left - axes @ (axes.T @ left)
        own_axes = own_axes - axes @ (axes.T @ own_axes)
        varies = np.linalg.norm(left, axis=0) > columns.floors
        adds_df = np.zeros(len(varies), bool)
        adds_df[varies] = extend(left[:, :0], left[:, varies], columns.floors[varies])[1]
        for k, term in enumerate(design.terms):
            own = np.array(term.columns, int)
            if homes[k] < last:
                continue
            if not varies[own].any():
                homes[k] = j
            elif term.role != MODEL or not kept[own].any():
                continue
            elif not adds_df[own].any():
                homes[k] = j
                earlier = np.flatnonzero(adds_df[: term.columns.start])
                weights = least_norm(left[:, earlier], columns.floors[earlier], left[:, own])
                recodings[k] = Recoding(earlier, weights)
            elif np.linalg.norm(own_axes[:, axis_of[own[kept[own]]]], 2) ** 2 < _LITTLE_WITHIN:
                if _is_constant_in_most(_values(design, term), units, repeats):
                    homes[k] = j
                    nearly_between.append(k)
    covariates = _covariates(design, homes, nearly_between, repeats)
    return Placement(homes, recodings, covariates, nearly_between)


def _covariates(design: Design, homes: list[int], known: list[int], repeats: Array) -> list[int]:
    factors = [design.terms[k].factors for k in known]
    for k, term in enumerate(design.terms):
        if len(term.factors) == 1 and term.role != CENTRE and homes[k] > 0:
            values = _values(design, term)
            values = values - repeats @ values / repeats.sum()
            values *= ratio(1, np.sqrt(repeats @ values**2), 0)
            above = (units for units in design.errors[: homes[k]] if units.slopes is None)
            if any(_varies_between(values, units, repeats, term) for units in above):
                factors.append(term.factors)
    return [k for k, term in enumerate(design.terms) if any(f <= term.factors for f in factors)]


def _values(design: Design, term: Term) -> Array:
    return dense(design.matrix[:, term.columns.start : term.columns.stop])


def _is_constant_in_most(values: Array, units: Units, repeats: Array) -> bool:
    """Of the units that have several rows."""
    if units.slopes is not None:
        return False
    codes = units.codes[repeats > 0]
    values = values[repeats > 0]
    gaps = np.abs(values - of_groups(values, codes)[codes])
    differs = np.any(gaps > NEGLIGIBLE * np.ptp(values, axis=0), axis=1)
    has_several = np.bincount(codes, repeats[repeats > 0]) > 1
    return bool(2 * np.count_nonzero(np.bincount(codes, differs)) < has_several.sum())


def _varies_between(values: Array, units: Units, repeats: Array, term: Term) -> bool:
    """Whether the units' means differ for another reason than that rows are missing.

    The columns are centred, and have unit length.
    """
    sizes = np.bincount(units.codes, repeats)
    sums = [np.bincount(units.codes, column * repeats) for column in values.T]
    means = ratio(sums, sizes, 0).T
    of_means = np.sum(sizes @ means**2)
    if of_means < NEGLIGIBLE:
        return False
    if not term.categorical and not np.ptp(sizes[sizes > 0]):
        return True
    # The fuller units lack few rows, so they would have nearly the same mean of a schedule.
    fuller = np.where(sizes >= np.median(sizes[sizes > 0]), sizes, 0)
    centre = fuller @ means / fuller.sum()
    between = ratio(np.sum(fuller @ (means - centre) ** 2), np.count_nonzero(fuller) - 1, 0)
    total = np.count_nonzero(repeats @ np.abs(values))
    within = ratio(total - of_means, sizes.sum() - np.count_nonzero(sizes), 0)
    return bool(between > _VARIES_BETWEEN * within)
