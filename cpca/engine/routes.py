"""The fast routes, and which kinds of fit each one accepts.

A route gives the answer of the plain one sooner, but only for the fits that it was written for. So
a fit takes it only if all its traits are accepted. Each route also lists those that it refuses, and
a test fails until a new trait stands in one of the two lists.
"""

from __future__ import annotations

from collections.abc import Set
from typing import NamedTuple

from cpca.engine.limits import Trait


class Route(NamedTuple):
    accepts: frozenset[Trait]
    refuses: frozenset[Trait]

    def takes(self, traits: Set[Trait]) -> bool:
        return traits <= self.accepts


# These change what the columns mean, or leave a side without terms or df. No route minds that.
_HARMLESS = frozenset(
    {Trait.CODED_RESPONSES, Trait.TIED_RESPONSES, Trait.SATURATED, Trait.NO_DESIGN}
)
_TABLES = frozenset({Trait.COUNTS, Trait.UNEVEN_CHANCE})
_ESTIMATED_METRICS = frozenset({Trait.ESTIMATED_METRIC, Trait.ESTIMATED_METRIC_AND_H})
# Every route needs independent rows, and the responses themselves in memory.
_NEVER = frozenset(
    {
        *(Trait.DASK, Trait.TALL_DASK, Trait.RESCALED_DASK, Trait.DASK_COLUMNS),
        *(Trait.DISTANCES, Trait.NO_RESPONSES),
        *(Trait.ITEMS, Trait.OWN_DESIGNS, Trait.CATEGORIES),
        *(Trait.CONSTRAINED, Trait.FULL_METRIC, Trait.SERIAL_METRIC),
        *(Trait.WIDER_THAN_ERROR, Trait.UNNAMED, Trait.DERIVED, Trait.GAPS),
    }
)

# A factor of very many levels is fitted by its group means: engine/absorbed_side.py. So are
# as many Error() units: engine/stratified_side.py.
ABSORBING = Route(
    accepts=_HARMLESS | _TABLES | _ESTIMATED_METRICS | {Trait.SPARSE, Trait.ITERATED},
    refuses=_NEVER,
)
# Permutations beside such a factor: inference/permutation/statistics/within_groups.py.
PERMUTING_WITHIN_GROUPS = Route(
    accepts=_HARMLESS | _TABLES,
    refuses=_NEVER | _ESTIMATED_METRICS | {Trait.SPARSE, Trait.ITERATED},
)
# Many bootstrap samples from one product: inference/resampling/batch_refit.py.
REFITTING_IN_BATCHES = Route(
    accepts=_HARMLESS,
    refuses=_NEVER | _TABLES | _ESTIMATED_METRICS | {Trait.SPARSE, Trait.ITERATED},
)
