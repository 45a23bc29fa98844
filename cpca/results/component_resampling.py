"""The bootstrap and the split halves of a set of components. Each method delegates."""

from __future__ import annotations

import pandas as pd

from cpca.arguments import (
    Alignment,
    Groups,
    Seed,
)
from cpca.inference.resampling.bootstrap import bootstrap
from cpca.inference.resampling.checks import tied_components
from cpca.inference.resampling.refitting import FurtherRows
from cpca.inference.resampling.sampling import Sampling
from cpca.inference.resampling.split_half import split_half
from cpca.linalg.arrays import Array
from cpca.results.bootstrap import Bootstrap
from cpca.results.component_tables import ComponentTables


class ResampledComponents(ComponentTables):
    _further_rows: FurtherRows | None = None  # whose U D the bootstrap follows too

    def bootstrap(
        self,
        samples: int = 1000,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        align: Alignment = "procrustes",
    ) -> Bootstrap:
        """Resample the rows, refit, and align each solution with this one.

        Args:
            samples: How many samples to draw.
            seed: A number that makes the draws repeatable.
            strata: A column name, several, or a vector; rows are resampled within its groups.
            clusters: Likewise, groups of rows that are drawn whole, such as subjects. The default
                is the outermost `Error()` unit.
            align: `"procrustes"` judges the configuration up to rotation. `"sign"` only reflects,
                so the uncertainty about each axis' direction stays in.
        """
        sampling = self._labels.sampling(strata, clusters)
        return self._bootstrap(samples, seed, sampling, align, cells=False)

    def split_half(
        self,
        splits: int = 100,
        seed: Seed = None,
        *,
        strata: Groups | None = None,
        clusters: Groups | None = None,
    ) -> pd.DataFrame:
        """Reliability: the mean congruence of the loadings between random halves of the rows.

        `noise` is what the loadings of this part would score if it held nothing. `strata` and
        `clusters` are as in `bootstrap()`.
        """
        sampling = self._labels.sampling(strata, clusters)
        columns = split_half(self._gsvd, self._rotation, splits, seed, sampling)
        return pd.DataFrame(columns, self._names)

    def _bootstrap(
        self, samples: int, seed: Seed, sampling: Sampling, align: Alignment, cells: bool
    ) -> Bootstrap:
        stacks, deficient, cosines = bootstrap(
            self._gsvd, self._rotation, samples, seed, sampling, align, cells, self._further_rows
        )
        # A rotation mixes its components anyway, so only a tie with one left out matters.
        first = len(self) - 1 if self._rotation.method else 0
        tied = tied_components(cosines, first)
        return Bootstrap(self, self._resampled(stacks), stacks, self.ss, deficient, tied=tied)

    def _resampled(self, stacks: dict[str, Array]) -> dict[str, pd.DataFrame]:
        """The tables that these stacks estimate."""
        names = [name for name, stack in stacks.items() if name != "ss" and stack.shape[1]]
        return {
            n: self.scores * self._d if n == "row_coordinates" else getattr(self, n) for n in names
        }
