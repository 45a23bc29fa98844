"""What `bootstrap()` returns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, check_level, counted, listing, warn
from cpca.inference.resampling.recentring import expanded_shares
from cpca.inference.resampling.score_samples import Samples
from cpca.linalg.arrays import Array, ratio
from cpca.report.display import Reported
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.means import means_table


@dataclass(frozen=True)
class Inferences:
    """What a bootstrap knows beyond its replicates."""

    tied: Sequence[int] = ()  # the components that the samples mix with their next
    # By table, less what the predictors explain by chance: the data's own, and then the samples'.
    recentred: Mapping[str, Array] = field(default_factory=dict)
    df: float = np.inf  # of their spread
    doubts: Sequence[str] = ()
    samples: Samples | None = None  # of the rows, from which mean scores can be had
    scores: Callable[[], Array] | None = None  # their replicates, which are made when asked for
    own_means: bool = False  # the components keep the samples' mean scores themselves

    @property
    def has_means(self) -> bool:
        return self.samples is not None or self.own_means


class Bootstrap(Reported):
    """Bootstrap replicates of a solution's tables.

    `se`, `cov` and `conf_int()` describe the first table: the loadings, or in PLS the x weights.
    Index by name for another, as in `boot["g_loadings"].se`; `keys()` lists them. `boot["scores"]`
    has each row's score from the samples' regressions on the design, or else from their loadings.
    """

    def __init__(
        self,
        source: Any,
        estimates: Mapping[str, pd.DataFrame],
        stacks: Mapping[str, Array],
        ss: pd.Series,
        deficient: int,
        inferences: Inferences | None = None,
        table: str | None = None,
    ) -> None:
        self._inferences = inferences or Inferences()
        self._source = source
        self._estimates = dict(estimates)
        self._stacks = stacks
        self._ss = ss
        self._deficient = deficient
        self._table = table or next(iter(estimates))
        self._usable = np.isfinite(stacks["ss"]).all(axis=1)
        if table is None and self.failed:
            wanted = counted(len(ss), "component")
            lost = f"{self.failed:,} of {self.samples:,} bootstrap samples lacked {wanted}"
            if self._usable.sum() < 2:
                raise CPCAError(f"{lost}. Ask for fewer components, or resample within strata.")
            warn(f"{lost}, and were left out. Fewer components, or strata=, may avoid that.")

    def __getitem__(self, table: str) -> Bootstrap:
        if table not in self._estimates:
            raise CPCAError(f"There is no table {table!r}. Choose from {listing(self.keys(), 8)}.")
        chosen = copy.copy(self)
        chosen._table = table
        scores = self._inferences.scores
        if table == "scores" and scores is not None and table not in self._stacks:
            chosen._stacks = {**self._stacks, table: scores()}
        return chosen

    def keys(self) -> list[str]:
        """List the tables that were resampled.

        Returns:
            Their names. Index by one for its own errors, as in `boot["g_loadings"].se`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> "loadings" in res.components(1).bootstrap(20, seed=1).keys()
            True
        """
        return list(self._estimates)

    @property
    def samples(self) -> int:
        """How many samples were drawn."""
        return len(self._usable)

    @property
    def failed(self) -> int:
        """How many samples had too few components, or could not be fitted. They are left out."""
        return int(np.sum(~self._usable))

    @property
    def deficient(self) -> int:
        """How many samples lost a level or a rank of a design. They are left out of its weights."""
        return self._deficient

    @property
    def estimate(self) -> pd.DataFrame:
        """The table as fitted to the data."""
        return self._estimates[self._table].copy()

    @property
    def replicates(self) -> Array:
        """The aligned tables, as an array of samples × labels × components."""
        return self._stacks[self._table][self._usable]

    @property
    def se(self) -> pd.DataFrame:
        """The standard error of each entry of the table: its spread over the samples."""
        like = self._estimates[self._table]
        variances = np.diagonal(self._covariances(list(like.columns)), axis1=1, axis2=2)
        return pd.DataFrame(np.sqrt(variances), like.index, like.columns)

    @property
    def cov(self) -> pd.DataFrame:
        """For each label, the covariances among its components: `cov.loc[label]` is square."""
        like = self._estimates[self._table]
        index = pd.MultiIndex.from_product([like.index.to_flat_index(), like.columns])
        return pd.DataFrame(
            self._covariances(list(like.columns)).reshape(len(index), -1), index, like.columns
        )

    @property
    def ss(self) -> pd.DataFrame:
        """Each component's sum of squares, with its bias and standard error.

        There is no interval, because a percentile interval misses a sum of squares badly.
        """
        stack = self._stacks["ss"][self._usable]
        columns = {"bias": stack.mean(axis=0) - self._ss, "se": stack.std(axis=0, ddof=1)}
        return pd.DataFrame({"estimate": self._ss, **columns})

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the population's table.

        For a part that predictors explain, what they explain by chance is first taken out of the
        samples. The intervals then lie around `adjusted_loadings`, and may miss the `estimate`.

        Args:
            alpha: One less their level.

        Returns:
            The table's rows, with a `lower` and an `upper` column under each component.

        Examples:
            >>> from cpca import cpca, datasets
            >>> one = cpca("distance ~ sex", datasets.load("growth")).fit().components(1)
            >>> one.bootstrap(200, seed=1).conf_int().shape
            (4, 2)
        """
        return self._intervals(alpha, list(self._ss.index))

    def means(self, *factors: str, alpha: float = 0.05) -> pd.DataFrame:
        """The mean scores of groups, with intervals from their bootstrap standard errors.

        Each sample is scored on the loadings of the data. So the intervals take the components as
        given, and are no test of the terms that made them. They allow for unequal spread.

        Args:
            *factors: Variables of the rows.
            alpha: One less the intervals' level.

        Returns:
            A line for each combination of their levels and each component, with its `mean`, `se`
            and `df`, and the interval from `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> two = cpca("hellinger(species) ~ 1", datasets.load("dune")).fit().components(2)
            >>> table = two.bootstrap(200, seed=1).means("Management")
        """
        if not self._inferences.has_means:
            raise CPCAError(
                "Mean scores need a bootstrap of the rows, in memory, of the components of cpca(), "
                "ca() or mca(). For a table of counts, draw them by bootstrap(resample='rows')."
            )
        return means_table(self._source._score_margins(list(self._ss.index), self), factors, alpha)

    @property
    def _centres(self) -> pd.DataFrame:
        """The table around which the intervals lie."""
        like = self._estimates[self._table]
        recentred = self._inferences.recentred.get(self._table)
        return like if recentred is None else pd.DataFrame(recentred[0], like.index, like.columns)

    @property
    def _recentred(self) -> Array:
        recentred = self._inferences.recentred.get(self._table)
        return self.replicates if recentred is None else recentred[1:][self._usable]

    def _intervals(self, alpha: float, components: list[str]) -> pd.DataFrame:
        """With a warning for any of these components whose intervals would mislead."""
        places = self._ss.index.get_indexer(components)
        like = self._centres[components]
        stack = self._recentred[:, :, places]
        shares = [check_level(alpha) / 2, 1 - alpha / 2]
        unseen = np.isnan(stack).all(axis=0)  # NumPy would warn of an entry that no replicate has
        quantile = np.nanquantile if np.isnan(stack).any() else np.quantile
        method: Any = "linear"
        if self._table in self._inferences.recentred:
            shares = expanded_shares(alpha, self._inferences.df)
            method = "weibull"  # whose limits leave those shares outside, on average
        limits = quantile(np.where(unseen, 0, stack), shares, axis=0, method=method)
        limits = np.where(unseen, np.nan, limits)
        doubts = [*self._inferences.doubts, *self._ties(places)]
        for message in doubts + self._doubts(like, stack, *limits):
            warn(message)
        columns = pd.MultiIndex.from_product([like.columns, ["lower", "upper"]])
        return pd.DataFrame(limits.transpose(1, 2, 0).reshape(len(like), -1), like.index, columns)

    def _ties(self, places: Collection[int]) -> list[str]:
        names = [*self._ss.index, "the next"]
        pairs = [
            f"{names[k]} and {names[k + 1]}"
            for k in self._inferences.tied
            if {k, k + 1} & set(places)
        ]
        if not pairs:
            return []
        return [
            "These components are nearly tied, so their axes are not determined: "
            f"{'; '.join(pairs)}. Their intervals do not show which loadings belong to one alone."
        ]

    def _doubts(self, like: pd.DataFrame, stack: Array, lower: Array, upper: Array) -> list[str]:
        estimate = like.to_numpy()
        name = f"The {self._table} of"
        slack = 1e-8 * np.abs(np.nan_to_num(estimate)).max(initial=0)
        scarce = (np.isnan(stack).mean(axis=0) > 0.5) & np.isfinite(estimate)
        missed = ((estimate < lower - slack) | (estimate > upper + slack)) & ~scarce
        return [
            f"{name} {listing(like.index[entries.any(axis=1)])} {message}"
            for entries, message in (
                (
                    scarce,
                    "have no sound interval, as most samples lost a level. Draw within that factor "
                    "with strata=, or merge its rare levels.",
                ),
                (
                    missed,
                    "lie outside their own intervals, so the bootstrap is biased here. Do not "
                    "report those intervals.",
                ),
            )
            if entries.any()
        ]

    def _covariances(
        self, components: list[str], fold: Array | None = None, recentred: bool = False
    ) -> Array:
        """For each label; or with `fold`, for each of those combinations of the labels."""
        stack = self._recentred if recentred else self.replicates
        stack = stack[:, :, self._ss.index.get_indexer(components)]
        stack = stack if fold is None else fold @ stack
        present = np.isfinite(stack).all(axis=2, keepdims=True)
        count = present.sum(axis=0)
        centred = np.where(
            present, stack - ratio(np.where(present, stack, 0).sum(axis=0), count), 0
        )
        return np.asarray(
            ratio(centred.transpose(1, 2, 0) @ centred.transpose(1, 0, 2), count[:, None] - 1)
        )

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        options.refuse_permutations("Call summary(permutations=999) on the fit itself.")
        facts = {
            "Samples": f"{self.samples:,}",
            "Failed": self.failed,
            "Lost a level": self.deficient,
        }
        errors = {f"Standard errors of the {self._table}": self.se.iloc[:, :6]}
        return Summary(
            "Bootstrap",
            facts | {"Tables": ", ".join(self.keys())},
            {"Sums of squares": self.ss, **errors},
            [*self._inferences.doubts, *self._ties(range(len(self._ss)))],
        )

    def _tables(self) -> dict[str, Any]:
        tables = {"ss": self.ss}
        for name in (name for name in self.keys() if name in self._stacks):
            tables |= {f"{name}_se": self[name].se, f"{name}_conf_int": self[name].conf_int()}
        return tables


def is_bootstrap_of(given: object, source: object) -> bool:
    return isinstance(given, Bootstrap) and given._source is source


def covariances(
    bootstrap: Bootstrap, table: str, components: list[str], fold: Array | None = None
) -> Array:
    """For a plot's regions: one matrix for each label, or for each combination in `fold`."""
    return bootstrap[table]._covariances(components, fold, recentred=True)


def shifts(bootstrap: Bootstrap, table: str) -> pd.DataFrame:
    """How far from its estimate each region's centre lies."""
    return bootstrap[table]._centres - bootstrap[table].estimate
