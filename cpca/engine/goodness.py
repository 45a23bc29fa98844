"""How much is explained: by each term on average, and of each response or row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.projection import project, rounding_share
from cpca.engine.rsquared import rsquared, uncentred_mean
from cpca.engine.term_spaces import with_margins
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array
from cpca.linalg.subspace import Subspace


def importance(analysis: ExternalAnalysis, sets: Sequence[Sequence[int]], cols: Subspace) -> Array:
    """Shapley's values: what each set adds to R², plain and adjusted, over all orders."""
    rows, mean, count = analysis.rows, uncentred_mean(analysis.rows), len(sets)
    sets = [[k for k in with_margins(rows, terms) if k not in mean] for terms in sets]
    found = np.zeros((count, 2))
    for size in range(1, count + 1):
        for group in combinations(range(count), size):
            terms = sorted({k for one in group for k in sets[one]})
            value, is_member = (
                np.array(rsquared(analysis, terms, cols, mean)),
                np.isin(range(count), group),
            )
            # It is the model after a member enters, and the one before any other set does.
            found[is_member] += value / (size * math.comb(count, size))
            if size < count:
                found[~is_member] -= value / ((count - size) * math.comb(count, size))
    return found


def total_lengths(analysis: ExternalAnalysis, of_rows: bool) -> Array:
    """The squared length of each row, or each response, in the total; 0 if that is rounding."""
    check_offered(Offer.ROWS_IN_MEMORY, analysis.traits, "goodness()")
    if analysis.problem.has_items:
        raise CPCAError(
            "The subsets of an MCA have metrics of their own. Use col_cos2 or row_cos2."
        )
    if not of_rows:
        check_offered(Offer.RESPONSES, analysis.traits, "goodness() of the responses")
    rows, cols = analysis.rows, analysis.cols
    lengths = project(analysis, rows.total, cols.total).squared_lengths(rows if of_rows else cols)
    if of_rows or Trait.COUNTS in analysis.traits:
        return np.asarray(lengths * (lengths > 1e-13 * lengths.max()))
    whole = project(analysis, rows.rest([]), cols.rest([])).squared_lengths(cols)
    return np.asarray(lengths * (lengths > rounding_share(analysis) * whole))
