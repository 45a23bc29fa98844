"""The F test of several contrasts of marginal means at once, against the whole model's error.

The contrasts' estimators span a space of the rows, which is then tested as a term's is. Under
Error() it may lie across strata, as that of the groups at one time does. Its error is then the sum
of their mean squares that has its expectation, with Satterthwaite's df (Winer 1971, chapter 7).
"""

from __future__ import annotations

import numpy as np

from cpca.engine.anova import Errors
from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.side import Side
from cpca.inference.parametric.linear_estimates import estimators
from cpca.linalg.arrays import Array, squared_norm
from cpca.linalg.basis import span
from cpca.linalg.subspace import Subspace


def joint_hypothesis(errors: Errors, wanted: Array) -> StratumHypothesis:
    """`wanted` has the independent contrasts' coordinates on G, a column each."""
    error_strata = errors.error_strata
    _, vectors = next(estimators(error_strata, wanted, errors.mean_squares[:, None]))
    axes = span(vectors)
    shares = list(map(squared_norm, by_stratum(error_strata.side, axes)))
    # Strata that hold equal shares differ by rounding, which must not choose between them.
    home = int(np.argmax(np.round(shares, 6)))
    return error_strata.hypothesis(Subspace.of(axes), home)


def by_stratum(side: Side, axes: Array) -> list[Array]:
    """What some axes have in each stratum."""
    errors = side.error_terms
    pieces = [side.span([k], errors[:j]).inner(axes) for j, k in enumerate(errors)]
    return [*pieces, axes - sum(pieces)]
