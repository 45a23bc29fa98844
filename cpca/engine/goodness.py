"""How much is explained: by each term on average, and of each response or row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.projection import project, rounding_share
from cpca.engine.rsquared import rsquared_of_subsets, uncentred_mean
from cpca.engine.side import Side
from cpca.engine.term_spaces import with_margins
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array
from cpca.linalg.subspace import Subspace


def importance(analysis: ExternalAnalysis, sets: Sequence[Sequence[int]], cols: Subspace) -> Array:
    """Shapley's values: what each set adds to R², plain and adjusted, over all orders of entry.

    An interaction enters only after its margins, or it would be credited with their effects.
    """
    rows = analysis.rows
    mean = uncentred_mean(analysis.rows)
    needs = _prerequisites(rows, sets)
    sets = [[k for k in with_margins(rows, terms) if k not in mean] for terms in sets]
    # A subset of the sets is numbered by a bit for each, so set k enters by adding 2**k.
    subsets = np.arange(2 ** len(sets))
    holds = (subsets[:, None] >> np.arange(len(sets))) & 1 == 1
    ready = [~holds[:, k] & holds[:, list(needs[k])].all(axis=1) for k in range(len(sets))]
    ways_to, ways_on = _orders_of_entry(ready, holds.sum(axis=1))
    if not ways_on[0]:
        raise CPCAError(
            "These sets hold each other's interactions. Put each with its main effects."
        )
    is_reached = ways_to > 0
    has_term = np.array([np.isin(rows.everything, terms) for terms in sets])
    shares = np.zeros((len(subsets), 2))
    shares[is_reached] = rsquared_of_subsets(analysis, holds[is_reached] @ has_term, cols, mean)
    totals = np.zeros((len(sets), 2))
    for k, is_ready in enumerate(ready):
        before = subsets[is_ready & is_reached]
        after = before + 2**k
        totals[k] = ways_to[before] * ways_on[after] @ (shares[after] - shares[before])
    return np.asarray(totals / ways_on[0])


def _orders_of_entry(ready: Sequence[Array], sizes: Array) -> tuple[Array, Array]:
    """How many orders lead to each subset, and on from it. `ready` says where a set may enter."""
    steps = [
        (np.flatnonzero(is_ready & (sizes == size)), 2**k)
        for size in range(len(ready))
        for k, is_ready in enumerate(ready)
    ]
    ways_to = np.zeros(len(sizes))
    ways_to[0] = 1
    for before, bit in steps:
        ways_to[before + bit] += ways_to[before]
    ways_on = np.zeros(len(sizes))
    ways_on[-1] = 1
    for before, bit in reversed(steps):
        ways_on[before] += ways_on[before + bit]
    return ways_to, ways_on


def _prerequisites(rows: Side, sets: Sequence[Sequence[int]]) -> list[set[int]]:
    """For each set, the others that hold a margin of one of its terms."""
    factors = [[rows.terms[k].factors for k in terms if rows.terms[k].factors] for terms in sets]
    return [
        {
            j
            for j, other in enumerate(factors)
            if j != k and any(a < b for a in other for b in of_set)
        }
        for k, of_set in enumerate(factors)
    ]


def total_lengths(analysis: ExternalAnalysis, of_rows: bool) -> Array:
    """The squared length of each row, or each response, in the total; 0 if that is rounding."""
    check_offered(Offer.ROWS_IN_MEMORY, analysis.traits, "goodness()")
    check_offered(Offer.GOODNESS, analysis.traits, "goodness()")
    if not of_rows:
        check_offered(Offer.RESPONSES, analysis.traits, "goodness() of the responses")
    rows = analysis.rows
    cols = analysis.cols
    lengths = project(analysis, rows.total, cols.total).squared_lengths(rows if of_rows else cols)
    if of_rows or Trait.COUNTS in analysis.traits:
        return np.asarray(lengths * (lengths > 1e-13 * lengths.max()))
    whole = project(analysis, rows.rest([]), cols.rest([])).squared_lengths(cols)
    return np.asarray(lengths * (lengths > rounding_share(analysis) * whole))
