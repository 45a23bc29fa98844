"""What `bootstrap()` returns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, check_level, counted, listing, warn
from cpca.linalg.arrays import Array, ratio
from cpca.report.display import Reported
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions


class Bootstrap(Reported):
    """Bootstrap replicates of a solution's tables.

    `se`, `cov` and `conf_int()` describe the first table: the loadings, or in PLS the x weights.
    Index by name for another, as in `boot["g_weights"].se`; `keys()` lists them.
    """

    def __init__(
        self,
        source: Any,
        estimates: Mapping[str, pd.DataFrame],
        stacks: Mapping[str, Array],
        ss: pd.Series,
        deficient: int,
        table: str | None = None,
        tied: Sequence[int] = (),
    ) -> None:
        self._tied = tied  # the components that the samples mix with their next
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
        shared = self._source, self._estimates, self._stacks, self._ss, self._deficient
        return Bootstrap(*shared, table, self._tied)

    def keys(self) -> list[str]:
        """The names of the tables that were resampled."""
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
        """Standard errors."""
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
        """Percentile intervals, with a `lower` and an `upper` column under each component."""
        return self._intervals(alpha, list(self._ss.index))

    def _intervals(self, alpha: float, components: list[str]) -> pd.DataFrame:
        """With a warning for any of these components whose intervals would mislead."""
        places = self._ss.index.get_indexer(components)
        like = self._estimates[self._table][components]
        stack = self.replicates[:, :, places]
        shares = [check_level(alpha) / 2, 1 - alpha / 2]
        unseen = np.isnan(stack).all(axis=0)  # NumPy would warn of an entry that no replicate has
        quantile = np.nanquantile if np.isnan(stack).any() else np.quantile
        limits = np.where(unseen, np.nan, quantile(np.where(unseen, 0, stack), shares, axis=0))
        for message in self._ties(places) + self._doubts(like, stack, *limits):
            warn(message)
        columns = pd.MultiIndex.from_product([like.columns, ["lower", "upper"]])
        return pd.DataFrame(limits.transpose(1, 2, 0).reshape(len(like), -1), like.index, columns)

    def _ties(self, places: Collection[int]) -> list[str]:
        names = [*self._ss.index, "the next"]
        pairs = [f"{names[k]} and {names[k + 1]}" for k in self._tied if {k, k + 1} & set(places)]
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

    def _covariances(self, components: list[str], fold: Array | None = None) -> Array:
        """For each label; or with `fold`, for each of those combinations of the labels."""
        stack = self.replicates[:, :, self._ss.index.get_indexer(components)]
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
            self._ties(range(len(self._ss))),
        )

    def _tables(self) -> dict[str, Any]:
        tables = {"ss": self.ss}
        for name in self.keys():
            tables |= {f"{name}_se": self[name].se, f"{name}_conf_int": self[name].conf_int()}
        return tables


def is_bootstrap_of(given: object, source: object) -> bool:
    return isinstance(given, Bootstrap) and given._source is source


def covariances(
    bootstrap: Bootstrap, table: str, components: list[str], fold: Array | None = None
) -> Array:
    """For a plot's regions: one matrix for each label, or for each combination in `fold`."""
    return bootstrap[table]._covariances(components, fold)
