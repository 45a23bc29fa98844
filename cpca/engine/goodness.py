"""How much is explained: by each term on average, and of each response or row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.projection import project, rounding_share
from cpca.engine.rsquared import rsquared, uncentred_mean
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
    everything = frozenset(range(len(sets)))
    needs = _prerequisites(rows, sets)
    sets = [[k for k in with_margins(rows, terms) if k not in mean] for terms in sets]

    def ready(entered: frozenset[int]) -> list[int]:
        return [one for one in everything - entered if needs[one] <= entered]

    @cache
    def ways_on(entered: frozenset[int]) -> int:
        if entered == everything:
            return 1
        return sum(ways_on(entered | {one}) for one in ready(entered))

    @cache
    def shares(entered: frozenset[int]) -> Array:
        terms = sorted({k for one in entered for k in sets[one]})
        return np.array(rsquared(analysis, terms, cols, mean))

    if not ways_on(frozenset()):
        raise CPCAError(
            "These sets hold each other's interactions. Put each with its main effects."
        )
    totals = np.zeros((len(sets), 2))
    ways_to = Counter([frozenset[int]()])
    for _ in sets:
        before = ways_to
        ways_to = Counter()
        for entered, ways in before.items():
            for one in ready(entered):
                after = entered | {one}
                totals[one] += ways * ways_on(after) * (shares(after) - shares(entered))
                ways_to[after] += ways
    return totals / ways_on(frozenset())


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
