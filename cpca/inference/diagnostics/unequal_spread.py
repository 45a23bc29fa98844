"""Whether unequal spread makes an F test reject too often.

A term's sum of squares takes each row's variance in proportion to the row's leverage on the term,
while the error pools them evenly. So F is too large where the rows of most leverage, such as those
of a small group, are also the more variable. The opposite case only costs power.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from cpca.arguments import SSType
from cpca.engine.error_strata import ErrorStrata
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, limit_on
from cpca.engine.side import Side
from cpca.engine.term_spaces import term_space
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import group_means, like_rows, numbered
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT, ORTHOGONAL

# These decide only whether to warn. The calibration's groups of unequal spread, such as "Groups
# of 10 and 40, SD 2 and 1", are cases that call for the warning, and its basic cases are not.
_EVIDENCE = 3.0  # the z of a one-sided Levene test; a table holds several terms
_HARM = 0.1  # the rate at which a test at 5% would then reject
_SUGGESTED = 0.5  # the z that suffices, if allowing for the spreads undoes a significant test
_MUCH_INFLATED = 1.35  # the least ratio of F's two expectations for that
_MANY_UNITS = 12
_MOST_CELLS = 2e7


class Finding(NamedTuple):
    """A significant F, and the level that it had to pass."""

    f: float
    level: float = 0.05

    @classmethod
    def of(cls, f: float, p: float, level: float = 0.05) -> Finding | None:
        return cls(f, level) if p <= 0.05 else None


class SpreadCheck:
    """For the terms that are tested against one error space of the rows."""

    def __init__(self, data: SideData, error: Subspace, stratum: int = 0) -> None:
        self.data = data
        self.error = error
        errors = data.side.design.errors
        # Rows of one Error() unit are no independent evidence.
        many = [u.codes for u in errors[: stratum + 1] if u.codes.max() + 1 >= _MANY_UNITS]
        self._units = many[0] if many else errors[stratum].codes if errors[stratum:] else None

    def is_harmful(self, tested: Array, mean_square: float | None, finding: Finding | None) -> bool:
        """Whether the test of these axes is liberal, or its finding may be owed to the spreads.

        `mean_square` is the test's error, summed over the responses. None stands for permuted
        predictors, which meet every row in proportion to its weight.
        """
        side = self.data.side
        is_large = side.metric.size * side.few_axes > _MOST_CELLS
        if is_large or not isinstance(side.metric, Diagonal) or not tested.shape[1]:
            return False
        leverages = self.data.leverages(Subspace.of(tested)) / self.data.repeats
        if np.ptp(leverages) <= 1e-6 * leverages.max():
            return False
        weights, rows = self._individuals
        leverages = leverages[rows]
        variances = self._variances[rows]
        if len(rows) < 4 or not leverages.any():
            return False
        pooled = np.average(variances, weights=weights) if mean_square is None else mean_square
        inflation = ratio(np.average(variances, weights=leverages), pooled)
        pairs = np.column_stack([leverages / weights, variances])
        if self._units is not None:
            pairs = group_means(pairs, numbered(self._units[rows]))
            leverages = np.bincount(numbered(self._units[rows]), leverages)
        return is_liberal(
            pairs, leverages, inflation, tested.shape[1], lambda: self._dimensions, finding
        )

    @cached_property
    def _dimensions(self) -> float:
        return self.data.dimensions(self.error)

    @cached_property
    def _variances(self) -> Array:
        return self.data.variances(self.error)

    @cached_property
    def _individuals(self) -> tuple[Array, Array]:
        weights, rows = self.data.individuals()
        known = np.isfinite(self._variances[rows])
        return weights[known], rows[known]


class ResponseSpreadCheck(SpreadCheck):
    """For tests of one response at a time. Each counts in units of its own error's mean square."""

    def __init__(
        self, data: SideData, error_strata: ErrorStrata, stratum: int, values: Array
    ) -> None:
        super().__init__(data, error_strata.spaces[stratum], stratum)
        self._values = values

    @cached_property
    def _dimensions(self) -> float:
        return 1.0

    @cached_property
    def _variances(self) -> Array:
        side = self.data.side
        squares = side.metric.diagonal[:, None] * side.project(self.error, self._values) ** 2
        totals = squares.sum(axis=0)
        varies = totals > EXACT_FIT**2 * (side.metric.diagonal @ self._values**2)
        pooled = ratio(squares @ ratio(varies, totals, 0), varies.sum(), 0) * side.df(self.error)
        shares = self.data.leverages(self.error)
        return np.asarray(ratio(pooled, np.where(shares > ORTHOGONAL, shares, 0)))


def is_liberal(
    pairs: Array,
    leverages: Array,
    inflation: float,
    width: float,
    dimensions: Callable[[], float],
    finding: Finding | None,
) -> bool:
    """`pairs` has each independent unit's leverage for its weight, and its variance.

    `inflation` is the ratio of F's two expectations, for a test of `width` df in each of so many
    independent responses. Counting those is costly, so it waits until it is needed.
    """
    z = _z(*pairs.T) if inflation > 1 else 0.0
    if not z > _SUGGESTED:
        return False
    df = width * dimensions()
    if chdtrc(df, chdtri(df, 0.05) / inflation) <= _HARM:
        return False
    if z > _EVIDENCE or inflation < _MUCH_INFLATED:
        return bool(z > _EVIDENCE)
    error_df = _welch_df(leverages, pairs[:, 1]) * dimensions()
    return finding is not None and bool(fdtrc(df, error_df, finding.f / inflation) > finding.level)


def liberal_terms(analysis: ExternalAnalysis, typ: SSType, among: Collection[str]) -> list[str]:
    """Those factors whose parametric tests are liberal. Large data are spared the extra pass."""
    rows = analysis.rows
    cols = analysis.cols
    if analysis.problem.nobs * max(cols.metric.size, rows.few_axes) > 1e6:
        return []
    if limit_on(Offer.DISPERSION, analysis.traits):
        return []
    error_strata = analysis.error_strata
    factors = [k for k in rows.model if rows.terms[k].label in among and _makes_groups(rows, k)]
    if not factors or typ == "simultaneous":
        return []
    data = SideData(analysis, rows, cols.rest(cols.fixed))
    liberal = []
    checks = [SpreadCheck(data, space, k) for k, space in enumerate(error_strata.spaces)]
    mean_squares = ratio(
        [data.part(space).ss for space in error_strata.spaces], error_strata.dfs, 0
    )
    for k in factors:
        tested = error_strata.of_line(k, term_space(rows, [k], typ), typ)
        if tested.space.bulks:  # a factor of so many levels has no axes to look at
            continue
        error = tested.error(mean_squares)
        finding = Finding(ratio(data.part(tested.space).ss, tested.space.width * error))
        if checks[tested.home].is_harmful(tested.space.axes, error, finding):
            liberal.append(rows.terms[k].label)
    return liberal


def _makes_groups(rows: Side, term: int) -> bool:
    """A factor does, and so may the columns that one fit adds to another."""
    own = rows.terms[term]
    if own.categorical == own.factors or not own.redundant:
        return own.categorical == own.factors
    values = dense(rows.design.matrix[:, own.columns.start : own.columns.stop])
    return bool(np.all((values == 0) | (values == 1)))


def _welch_df(leverages: Array, variances: Array) -> float:
    """Of an error that pools the rows of high leverage apart from the others."""
    is_high = (leverages > leverages.mean()).astype(int)
    shares = np.bincount(is_high, leverages * variances)
    counts = ratio(np.bincount(is_high, leverages) ** 2, np.bincount(is_high, leverages**2), 0)
    return float(ratio(shares.sum() ** 2, np.sum(shares**2 / np.maximum(counts - 1, 1))))


def _z(leverages: Array, variances: Array) -> float:
    """Levene's test, one-sided, on the ranks of the leverages so that no few rows decide it."""
    codes = like_rows(leverages[:, None])
    sizes = np.bincount(codes)
    x = (np.cumsum(sizes) - sizes / 2)[codes]
    y = np.sqrt(variances)
    x = x - x.mean()
    y = y - y.mean()
    return float(ratio(x @ y * np.sqrt(len(x) - 1), np.linalg.norm(x) * np.linalg.norm(y)))
