"""The F ratio of a stratum whose terms all move together, and are fitted again.

With few units in a group, a move can reverse an effect in that whole group. The term's interaction
with the groups then takes the change, and freed of that interaction the predictor is the observed
one again. Such ties keep p from ever being small. Freedman and Lane's scheme has none: the move
leaves the error as it was, and takes from the term's sum of squares. If no term of the stratum has
an effect, it is the exact test.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpca.inference.permutation.statistics.base import Statistic
from cpca.inference.permutation.statistics.studentised import MovedPredictors
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import EXACT_FIT, ORTHOGONAL


@dataclass(frozen=True)
class RefittedRatio(Statistic[tuple[Array, ...]]):
    """Stacks are (individuals, draws, columns). The columns are the stratum's terms, in order."""

    predictors: MovedPredictors
    tested: slice  # of those columns
    weights: Array
    freed: Callable[[Array], Array]  # of the units above
    squares: Callable[[Array], Array]  # of a stack of axes: draws by axes by responses
    totals: Array  # of what the reduced model leaves in the stratum, by response

    def observed(self) -> Array:
        return np.asarray(self._of(self.predictors.observed[:, None])[0])

    def permuted(self, batch: tuple[Array, ...]) -> Array:
        return self._of(self.predictors.move(batch))

    def _of(self, moved: Array) -> Array:
        root = np.sqrt(self.weights)[:, None, None]
        white = self.freed(moved.reshape(len(moved), -1)).reshape(moved.shape) * root
        axes, triangle = np.linalg.qr(white.transpose(1, 0, 2))
        is_regular = np.abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=1) > ORTHOGONAL
        squares = self.squares(axes.transpose(1, 0, 2) / root)
        error = np.maximum(self.totals - squares.sum(axis=1), EXACT_FIT * self.totals)
        return np.where(
            is_regular[:, None], ratio(squares[:, self.tested].sum(axis=1), error), np.nan
        )
