"""The engine's arrays as tables, under the labels of the rows, responses and design columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpca.arguments import Groups, PermutationsLike, Seed, Series
from cpca.engine.design import Units
from cpca.engine.design_weights import parameter_columns
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_choice, warn
from cpca.formula.intake.study import Study
from cpca.formula.tables.labels import label_text
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.rearrangements import Permutations
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, Matrix, check_fits, dense
from cpca.linalg.groups import is_nested


@dataclass(frozen=True)
class Labeller:
    study: Study
    analysis: ExternalAnalysis

    def by_row(self, values: Matrix, columns: pd.Index) -> pd.DataFrame:
        """On tall Dask input, this is a Dask DataFrame."""
        chunks = self.analysis.lazy_row_chunks
        if chunks is None:
            return pd.DataFrame(values, self.study.rows.labels, columns, copy=True)
        from cpca.formula.intake.dask_sample import lazy_frame

        return lazy_frame(values, chunks, self.study, columns)

    def by_response(self, values: Array, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, self.study.cols.labels, columns, copy=True)

    def like_data(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.study.rows.labels, self.study.cols.labels, copy=False)

    def like_params(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, *map(self.parameters, (self.analysis.rows, self.analysis.cols)))

    def design_table(self, side: Side) -> pd.DataFrame:
        """The columns that have a coefficient. Where each label has its own, the identity."""
        is_rows = side.name == "rows"
        if is_rows:
            check_offered(Offer.ROWS_IN_MEMORY, self.analysis.traits, "The row design as a table")
        labels = (self.study.rows if is_rows else self.study.cols).labels
        names = self.parameters(side)
        check_fits(len(labels) * len(names), "This design", "Its terms are listed in the summary.")
        columns = [] if side.design.bare else parameter_columns(side)
        matrix = dense(side.design.matrix[:, columns])
        if side.design.has_own_labels:
            matrix = np.hstack([matrix, np.eye(len(labels))])
        return pd.DataFrame(matrix, labels, names, copy=True)

    def parameters(self, side: Side) -> pd.Index:
        """The labels of a side's coefficients."""
        names = [side.design.names[column] for column in parameter_columns(side)]
        names = [] if side.design.bare else names  # it may still have been centred
        if not side.design.has_own_labels:
            return pd.Index(names)
        side_labels = (self.study.rows if side is self.analysis.rows else self.study.cols).labels
        return pd.Index([*names, *map(label_text, side_labels)]) if names else side_labels

    def permutation_design(
        self,
        permutations: PermutationsLike,
        seed: Seed,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        side: str = "rows",
    ) -> PermutationDesign:
        """From the arguments of a test."""
        check_offered(Offer.PERMUTATION, self.analysis.traits, "A permutation test")
        return self.flipping_design(permutations, seed, strata, clusters, series, equal_var, side)

    def flipping_design(
        self,
        permutations: PermutationsLike,
        seed: Seed,
        strata: Groups | None,
        clusters: Groups | None,
        series: Series,
        equal_var: bool,
        side: str = "rows",
    ) -> PermutationDesign:
        """The same, for a test that does not need the analysis' own rows to be movable."""
        source = Permutations(permutations, seed)
        blocks = self.study.groups(strata, "strata", side)
        check_choice("equal_var", equal_var, (True, False))
        design = PermutationDesign(
            source, blocks, self.study.times(series, side), equal_var=equal_var
        )
        codes = self.study.groups(clusters, "clusters")
        if codes is None:
            return design
        if side == "cols":
            raise CPCAError("clusters= are groups of rows, so they do not go with side='cols'.")
        return design.with_clusters(codes)

    def sampling(self, strata: Groups | None, clusters: Groups | None) -> Sampling:
        if self.study.lazy_index is not None and (strata is not None or clusters is not None):
            raise CPCAError(
                "strata= and clusters= are not offered on a Dask DataFrame, whose rows may change "
                "their order between passes. Pass the responses as a Dask array."
            )
        problem = self.analysis.posed
        return sampling_of(self.study, problem.G.errors, problem.repeats, strata, clusters)


def sampling_of(
    study: Study,
    errors: Sequence[Units],
    counts: Array,
    strata: Groups | None,
    clusters: Groups | None,
) -> Sampling:
    """The clusters are the outermost Error() units, unless others are given."""
    codes = study.groups(clusters, "clusters")
    if codes is None and errors:
        outermost = errors[0]
        codes = pd.factorize(outermost.codes)[0]
        for units in [u for u in errors if not is_nested(u.codes, codes)][:1]:
            warn(
                f"{outermost.label} and {units.label} are crossed, and only the first is drawn as "
                "clusters. So the result holds for these same units of the second."
            )
    if codes is not None and codes.max() == 0:
        raise CPCAError("clusters has only one value, so there is nothing to draw.")
    return Sampling(counts, study.groups(strata, "strata"), codes)


def model_columns(side: Side) -> pd.Index:
    return pd.Index([side.design.names[column] for column in side.columns_of(side.model)])


def component_labels(count: int, prefix: str = "PC") -> pd.Index:
    return pd.Index([f"{prefix}{k + 1}" for k in range(count)], dtype=object)
