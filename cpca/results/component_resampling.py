"""The bootstrap and the split halves of a set of components. Each method delegates."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from cpca.arguments import Alignment, Groups, Seed
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.errors import NotFitted, check_choice, warn
from cpca.inference.draws import seed_of
from cpca.inference.resampling.bootstrap import bootstrap
from cpca.inference.resampling.chance import holds_chance, one_cell
from cpca.inference.resampling.checks import tied_components
from cpca.inference.resampling.predictor_halves import predictor_reliability
from cpca.inference.resampling.recentring import Recentring
from cpca.inference.resampling.sampling import Sampling
from cpca.inference.resampling.score_samples import Samples
from cpca.inference.resampling.split_half import split_half
from cpca.linalg.arrays import Array, check_fits, dense
from cpca.results.bootstrap import Bootstrap, Inferences
from cpca.results.component_tables import ComponentTables
from cpca.results.partition_tables import grid

_TOO_MANY = (
    "The predictors are so many, for these rows or clusters, that what they explain by chance "
    "cannot be told well."
)
_REMEDY = "Use fewer predictors, or ridge='cv' in cpca()."


class ResampledComponents(ComponentTables):
    @property
    def adjusted_loadings(self) -> pd.DataFrame:
        """The loadings, less what the predictors explain by chance, as R² is adjusted.

        With many predictors `loadings` are too large, and these estimate the population's. The
        intervals of `bootstrap()` lie around them. A component that chance could explain has zeros.
        For a part of the residuals they are the `loadings`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), scale=True).fit()
            >>> res.components(2).adjusted_loadings.shape
            (27, 2)
        """
        gsvd = self._gsvd
        check_offered(Offer.ADJUSTED_LOADINGS, gsvd.part.traits, "adjusted_loadings")
        if not holds_chance(gsvd) or not len(self):
            return self.loadings
        if one_cell(gsvd) is None:
            raise NotFitted(
                "adjusted_loadings needs a part of some row terms by some column terms."
            )
        errors = gsvd.analysis.rows.design.errors
        recentring = Recentring.of(gsvd, pd.factorize(errors[0].codes)[0] if errors else None)
        if recentring.is_doubtful:
            warn(f"{_TOO_MANY} {_REMEDY}")
        tables = recentring.adjusted().around_first(gsvd, self._rotation, "sign")
        return self._labels.by_response(tables["loadings"][0], self._names)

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

        Returns:
            A `Bootstrap`, with `conf_int()` for the loadings and `means()` for mean scores. Pass it
            to `plot(bootstrap=...)` for regions and error bars.

        Examples:
            >>> from cpca import cpca, datasets
            >>> two = cpca("distance ~ sex", datasets.load("growth")).fit().components(1)
            >>> table = two.bootstrap(200, seed=1).conf_int()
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
        by: Literal["component", "predictor"] = "component",
        permutations: int = 99,
    ) -> pd.DataFrame:
        """Reliability: how well the solutions of two random halves of the rows agree.

        Args:
            splits: How many times to split the rows.
            seed: A number that makes the draws repeatable.
            strata: Groups that are each split evenly.
            clusters: Groups of rows, such as subjects, that stay in one half.
            by: `"component"` for the agreement of all the loadings, or `"predictor"` for that of
                each predictor's own.
            permutations: With `by="predictor"`, how many data sets without any relation make the
                baseline.

        Returns:
            By component, the mean congruence of the halves' `loadings`, `g_loadings` and
            `h_loadings`, the number of usable `splits`, and the `noise` that the loadings would
            score if this part held nothing.

            By predictor, a line for each `component` and `predictor`, with its `loading`.
            `reliability` is the share of the splits in which both halves give it one sign, and the
            size of a correlation that is significant at 5% in a half. `baseline` is that share
            without any relation. `PR(>F)` compares the two, and `p_adj` holds the false discovery
            rate over the table.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), scale=True).fit()
            >>> table = res.components(1).split_half(20, seed=1, by="predictor")
        """
        check_choice("by", by, ("component", "predictor"))
        sampling = self._labels.sampling(strata, clusters)
        if by == "component":
            if permutations != 99:
                warn("permutations= has no effect without by='predictor'.")
            columns = split_half(self._gsvd, self._rotation, splits, seed, sampling)
            return pd.DataFrame(columns, self._names)
        names, columns = predictor_reliability(
            self._gsvd, self._rotation, splits, permutations, seed, sampling
        )
        keys = [(component, name) for component in self._names for name in names]
        index = grid(dict.fromkeys(keys, ()), [], ("component", "predictor")).index
        return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)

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
    gsvd = components._gsvd
    sequence: Any = seed_of(seed)
    drawn = bootstrap(
        gsvd, rotation, samples, sequence, sampling, align, cells, components._further_rows
    )
    # A rotation mixes its components anyway, so only a tie with one left out matters.
    first = len(components) - 1 if rotation.method else 0
    estimates = components._resampled(drawn.stacks)
    doubts = []
    if drawn.is_doubtful:
        doubts.append(f"{_TOO_MANY} The intervals may be too narrow. {_REMEDY}")
    of_rows = None
    scores = None
    if not cells and Trait.DASK not in gsvd.analysis.traits:
        of_rows = Samples(sampling, sequence, samples)
        estimates["scores"] = components.scores
        scores = partial(_score_replicates, components, of_rows, drawn.stacks["loadings"])
    inferences = Inferences(
        tied_components(drawn.cosines, first), drawn.recentred, drawn.df, doubts, of_rows, scores
    )
    return Bootstrap(
        components, estimates, drawn.stacks, components.ss, drawn.deficient, inferences
    )


def _score_replicates(components: ComponentTables, samples: Samples, loadings: Array) -> Array:
    """From each sample's regression on the design; or without one, from its loadings."""
    part = components._gsvd.part
    rows = part.analysis.rows
    scores = components.scores.to_numpy()
    check_fits(2.0 * scores.size * samples.count, "The scores' replicates", "Draw fewer samples.")
    if holds_chance(components._gsvd) and len(part.cells) == 1:
        moved = samples.deviations(rows, components.wa_scores.to_numpy())
        axes = dense(
            rows.basis.expand(part.cells[0].rows.inner(rows.basis_axes(0, moved.shape[1])))
        )
        return np.asarray(scores + axes @ moved)
    L = part.analysis.cols.metric
    replicates = np.full((samples.count, *scores.shape), np.nan)
    for k, own in enumerate(np.nan_to_num(loadings)):
        dual = L.apply(own)
        if own.any():
            replicates[k] = part.times(dual @ np.linalg.pinv(own.T @ dual))
    return replicates
