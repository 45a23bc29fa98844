"""Error(subject/time) with a numeric time: each subject's own slope, as in R's aov."""

from __future__ import annotations

import re

import numpy as np

from cpca.engine.design import Design, Units
from cpca.formula.designs.variables import Variable
from cpca.formula.text.terms import Factor
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import group_means, is_constant_within, of_groups
from cpca.linalg.tolerances import ALIASED

_NUMBERS = ("integer", "floating", "mixed-integer-float")


def slope_values(
    design: Design, factor: Factor, variable: Variable, codes: Array, counts: Array | None
) -> Array | None:
    """If the model takes this variable as one number, such as log(time), that at each level.

    It is standardised, so that neither its origin nor its units change a test.
    """
    levels = variable.coding.levels
    if levels is None or len(levels) < 3 or levels.inferred_type not in _NUMBERS:
        return None
    named = re.compile(rf"(?<![\w.]){re.escape(factor.text)}(?![\w.])")
    for term in design.terms:
        is_number = len(term.factors) == len(term.columns) == 1 and not term.categorical
        if is_number and named.search(term.label):
            column = dense(design.matrix[:, [term.columns.start]])
            if is_constant_within(column, codes) and len(np.unique(column)) > 2:
                centred = column[:, 0] - np.average(column[:, 0], weights=counts)
                return of_groups(centred / np.sqrt(np.average(centred**2, weights=counts)), codes)
    return None


def leaves_a_term(design: Design, slopes: list[Units]) -> bool:
    """Whether some term is more than a straight line in each unit, for each of these slopes."""
    for term in design.terms:
        values = dense(design.matrix[:, term.columns.start : term.columns.stop])
        if not any(_is_linear_within(values, units) for units in slopes):
            return True
    return False


def _is_linear_within(values: Array, units: Units) -> bool:
    codes = units.codes
    x, y = (v - group_means(v, codes)[codes] for v in (units.values[:, None], values))
    slopes = ratio(group_means(x * y, codes), group_means(x**2, codes), 0)
    slack = ALIASED * np.ptp(values, axis=0) + 1e-13 * np.abs(values).max(axis=0)
    return bool(np.all(np.abs(y - x * slopes[codes]) <= slack))
