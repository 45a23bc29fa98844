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
from cpca.inference.resampling.sampling import Sampling
from cpca.inference.resampling.split_half import split_half
from cpca.results.bootstrap import Bootstrap
from cpca.results.component_tables import ComponentTables


class ResampledComponents(ComponentTables):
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
        return bootstrap_of(self, samples, seed, sampling, align, cells)


def bootstrap_of(
    components: ComponentTables,
    samples: int,
    seed: Seed,
    sampling: Sampling,
    align: Alignment,
    cells: bool = False,
) -> Bootstrap:
    rotation = components._rotation
    stacks, deficient, cosines = bootstrap(
        components._gsvd, rotation, samples, seed, sampling, align, cells, components._further_rows
    )
    # A rotation mixes its components anyway, so only a tie with one left out matters.
    first = len(components) - 1 if rotation.method else 0
    tied = tied_components(cosines, first)
    estimates = components._resampled(stacks)
    return Bootstrap(components, estimates, stacks, components.ss, deficient, tied=tied)
