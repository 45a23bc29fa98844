"""What the engine is asked: Z, G, H, K and L as arrays (T&H, section 2).

Everything that is estimated from the rows (means, scales, metrics) is estimated in `preprocess`.
So a bootstrap sample or a training fold is only another Problem, and repeats all of it.
Measurements and tables of counts are two kinds of Problem, and the rest of the engine asks them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, Self, TypeAlias

import numpy as np

from cpca.engine.design import CENTRE, Design, Units
from cpca.engine.iteration import Iteration
from cpca.engine.limits import Trait
from cpca.engine.preprocessing import Preprocessed, Profiles, means_and_squares
from cpca.engine.scaling import Scaling, divisors
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.base import Storage
from cpca.linalg.storage.choice import stored
from cpca.linalg.tolerances import ROUNDING

EstimatedMetric: TypeAlias = Literal["residual", "blocks"]


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    Z: Storage
    G: Design
    H: Design
    K: Metric  # for one individual of each row
    L: Metric | EstimatedMetric
    names: Sequence[Hashable]  # of the responses, for messages
    counts: Array | None = None  # how many individuals each row stands for
    scale: Scaling = False
    iteration: Iteration | None = None
    has_gaps: bool = False  # each response is fitted on the rows where it was observed
    strict: bool = True  # False for a resample, which may lose a level
    rows_are_long: bool = False  # reduce along the rows even if there are more columns

    # Whether the means of both sides are no part of the data, as a table's margins are not.
    has_trivial_means: ClassVar[bool]

    @abstractmethod
    def preprocess(self) -> Preprocessed: ...

    @abstractmethod
    def row_weights(self) -> Array:
        """The weight of one individual in each row, for rows that are independent."""

    @abstractmethod
    def weight_in_all(self) -> float:
        """What the weights of all the individuals add up to in the analysis."""

    @abstractmethod
    def loading_factors(self, L: Metric) -> Array:
        """What to multiply loadings by, to compare those of different responses."""

    def with_rows(self, values: Array, weights: Array, data: Preprocessed) -> Self:
        """With other responses, given unscaled in the form that `data` has, and their weights."""
        return replace(self, Z=stored(values), K=Diagonal(len(weights), weights))

    def column_df(self, L: Metric) -> int:
        return L.rank

    @property
    def is_wide(self) -> bool:
        return self.Z.shape[1] > self.Z.shape[0] and not self.rows_are_long

    @property
    def nobs(self) -> int:
        return int(self.Z.shape[0] if self.counts is None else self.counts.sum())

    @property
    def repeats(self) -> Array:
        return np.ones(self.Z.shape[0]) if self.counts is None else self.counts

    @property
    def traits(self) -> set[Trait]:
        """Those of the data. Each side adds its own."""
        traits = set()
        if self.Z.kind == "sparse":
            traits.add(Trait.SPARSE)
        if self.Z.kind == "dask":
            traits.add(Trait.DASK)
            has_fixed_columns = isinstance(self.L, Diagonal) and self.H.constraints is None
            if not self.is_wide:
                traits.add(Trait.TALL_DASK)
            elif not has_fixed_columns or self.scale or self.has_trivial_means:
                traits.add(Trait.RESCALED_DASK)
        if self.has_gaps:
            traits.add(Trait.GAPS)
        if self.L == "residual":
            traits.add(Trait.ESTIMATED_METRIC)
            if self.H.terms:
                traits.add(Trait.ESTIMATED_METRIC_AND_H)
        return traits

    @property
    def column_traits(self) -> set[Trait]:
        """Those that matter only where the columns are permuted."""
        return {Trait.DASK_COLUMNS} if self.Z.kind == "dask" else set()

    def variable_of_columns(self) -> Array:
        """For each column, a code for the variable that it is, or is a category of."""
        return np.arange(self.Z.shape[1])

    def named(self, responses: Array) -> str:
        """For a message: the responses that a mask or some positions pick."""
        return listing(self.names[k] for k in np.arange(len(self.names))[responses])

    def with_errors(self, errors: tuple[Units, ...]) -> Self:
        return replace(self, G=replace(self.G, errors=errors)) if errors or self.G.errors else self

    def resample(self, counts: Array) -> Self:
        """The same problem, in which each row occurs `counts` times."""
        assert isinstance(self.K, Diagonal)
        rows = np.flatnonzero(counts)
        weights = self.K.weights
        return replace(
            self,
            Z=self.Z.take(rows),
            G=self.G.take(rows),
            K=Diagonal(len(rows), None if weights is None else weights[rows]),
            counts=counts[rows].astype(float),
            strict=False,
        )


@dataclass(frozen=True, kw_only=True)
class MeasurementProblem(Problem):
    normalise: bool = False  # rescale the row weights to mean 1
    indicators: Array | None = None  # which responses are category indicators
    signed: bool = False  # the responses judge pairs, so that 0 is a tie and a sign can be turned
    whole_moments: tuple[Array, Array] | None = None  # for a resample, those of all the rows

    has_trivial_means = False

    @property
    def traits(self) -> set[Trait]:
        holds = {
            Trait.CODED_RESPONSES: self.indicators is not None,
            Trait.TIED_RESPONSES: self.L != "blocks" and not isinstance(self.L, Diagonal),
        }
        return super().traits | {trait for trait, true in holds.items() if true}

    def preprocess(self) -> Preprocessed:
        K = self._row_metric()
        factors = None
        L = None if isinstance(self.L, str) else self.L
        constant = None
        if self._needs_moments:
            mean, variance, constant = self._moments(K)
            factors = divisors(variance**-0.5, self.scale) if self.scale else None
            L = self._block_metric(mean, variance) if self.L == "blocks" else L
        return Preprocessed(self.Z, factors, K, L, max(self.nobs - 1, 1), constant)

    def row_weights(self) -> Array:
        return self.K.diagonal

    def weight_in_all(self) -> float:
        return float(self.nobs if self.normalise else self.row_weights() @ self.repeats)

    def loading_factors(self, L: Metric) -> Array:
        return np.sqrt(L.diagonal) if isinstance(L, Diagonal) else np.ones(L.size)

    def resample(self, counts: Array) -> Self:
        return replace(super().resample(counts), whole_moments=self._own_moments)

    def with_rows(self, values: Array, weights: Array, data: Preprocessed) -> Self:
        return replace(super().with_rows(values, weights, data), whole_moments=self._own_moments)

    @property
    def _needs_moments(self) -> bool:
        return bool(self.scale) or self.L == "blocks"

    @cached_property
    def _own_moments(self) -> tuple[Array, Array] | None:
        if not self._needs_moments or self.has_gaps:
            return None
        Z = self.Z
        if self.iteration is not None:  # it may have gaps
            values = Z.toarray()
            Z = stored(np.where(np.isnan(values), np.nanmean(values, axis=0), values))
        return replace(self, Z=Z)._moments(self._row_metric())[:2]

    def _row_metric(self) -> Metric:
        if self.counts is None and not self.normalise:
            return self.K
        weights = self.row_weights() * self.repeats
        return Diagonal(
            len(weights), weights * (self.nobs / weights.sum() if self.normalise else 1)
        )

    def _moments(self, K: Metric) -> tuple[Array, Array, Array]:
        """The means, the variances to scale by, and which responses are constant."""
        mean, squares, constant = means_and_squares(self.Z, K)
        variance = squares / max(self.nobs - 1, 1)
        if not constant.any():
            return mean, variance, constant
        if self.whole_moments is None:
            self._check_centred(constant)
            # Centring leaves it at 0 whatever it is divided by. Its own size keeps rounding small.
            variance[constant] = np.where(mean[constant] == 0, 1, mean[constant] ** 2)
            return mean, variance, constant
        # A rare response may be constant in one sample. It then keeps the scale that it has in
        # all the rows, so that it loads on nothing there and its units still do not matter.
        mean[constant], variance[constant] = (moment[constant] for moment in self.whole_moments)
        return mean, variance, constant

    def _check_centred(self, constant: Array) -> None:
        if not any(term.role == CENTRE for term in self.G.terms):
            raise CPCAError(
                "A constant response cannot be scaled unless it is centred: "
                f"{self.named(constant)}. Leave it out, or pass center=True."
            )

    def _block_metric(self, mean: Array, variance: Array) -> Metric:
        """Kiers' scaling: a number counts 1, and an item one less than its categories."""
        spread = variance.copy()
        if self.indicators is not None:
            absent = 1 - mean[self.indicators]
            spread[self.indicators] /= np.where(absent > ROUNDING, absent, 1)
        return Diagonal(len(spread), divisors(variance, self.scale) / spread)


@dataclass(frozen=True, kw_only=True)
class TableProblem(Problem):
    """Correspondence analysis (T&H, section 5.1): Z holds counts, whose margins are K and L."""

    has_trivial_means = True

    @property
    def traits(self) -> set[Trait]:
        traits = super().traits | {Trait.COUNTS}
        if not self.H.bare or self.Z.kind == "dask":
            traits.add(Trait.UNEVEN_CHANCE)
        return traits

    def preprocess(self) -> Preprocessed:
        totals = self.row_weights()
        weights = totals * self.repeats
        masses = self.Z.column_sums(self.repeats) / weights.sum()
        K = Diagonal(len(totals), weights / weights.sum())
        L = Diagonal(len(masses), masses)
        return self._profiles(totals, K, L)

    def _profiles(self, totals: Array, K: Diagonal, L: Diagonal) -> Profiles:
        return Profiles(self.Z.scaled(ratio(1, totals, 0), ratio(1, L.vector, 0)), None, K, L, 1.0)

    def row_weights(self) -> Array:
        return self.Z.row_sums()

    def with_rows(self, values: Array, weights: Array, data: Preprocessed) -> Self:
        assert data.L is not None
        counts = values * data.L.diagonal * weights[:, None]
        return replace(self, Z=stored(counts), K=Diagonal(len(weights)))

    def weight_in_all(self) -> float:
        return 1.0

    def loading_factors(self, L: Metric) -> Array:
        return np.ones(L.size)  # coordinates are on one scale already
