"""Components refitted on reweighted rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from typing import TypeAlias

import numpy as np

from cpca.engine.design_weights import needs_units
from cpca.engine.fit import fit
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Trait
from cpca.engine.problem import Problem
from cpca.engine.projection import Projection
from cpca.engine.side import Side
from cpca.errors import CPCAError
from cpca.inference.draws import BATCH_CELLS
from cpca.inference.resampling.batch_refit import BatchRefit
from cpca.inference.resampling.recentring import reading
from cpca.inference.resampling.replicates import Replicates
from cpca.inference.resampling.row_summaries import RowSummaries
from cpca.inference.resampling.short_twin import ShortTwin
from cpca.linalg.arrays import Array, dense
from cpca.linalg.groups import is_nested
from cpca.linalg.subspace import Subspace

FurtherRows: TypeAlias = Callable[[GSVD], Array]


class Replicator:
    """Refits a whole batch at once where it can, and else one replicate at a time."""

    def __init__(
        self, gsvd: GSVD, clusters: Array | None, further: FurtherRows | None = None
    ) -> None:
        self._further = further
        if gsvd.analysis.rows.error_terms and _needs_no_units(gsvd.part, clusters):
            gsvd = internal_analysis(gsvd.part.with_first_errors(0), len(gsvd.d))
        self.gsvd = gsvd
        self.probe: Array | None = None  # on which each sample's cross-product is read too
        self.analysis = gsvd.analysis
        self.problem = gsvd.analysis.posed
        self._batch = BatchRefit(gsvd) if further is None and BatchRefit.applies(gsvd) else None

    @property
    def cells_each(self) -> int:
        return max(self.analysis.rows.basis.rank, 1) * max(self.problem.Z.shape)

    @property
    def batch_size(self) -> int:
        return max(min(BATCH_CELLS // self.cells_each, 100), 1)

    def packed(self, counts: Array) -> Array:
        """A sample's counts, in the form in which a batch of them is held."""
        return counts

    def finished(self, replicates: Replicates) -> Replicates:
        """A last step, on all the batches together."""
        return replicates

    def reweighted(self, counts: Array) -> Replicates:
        """One replicate for each row of `counts`."""
        if self._batch is None:
            return self.refitted(self.problem.resample(row) for row in counts)
        replicates, regular = self._batch.run(counts, self.probe)
        if not regular.all():
            others = self.refitted(self.problem.resample(row) for row in counts[~regular])
            for field in fields(Replicates):
                getattr(replicates, field.name)[~regular] = getattr(others, field.name)
        return replicates

    def refitted(self, problems: Iterable[Problem], same_rows: bool = False) -> Replicates:
        return Replicates.joined([self._one(problem, same_rows) for problem in problems])

    def _one(self, problem: Problem, same_rows: bool) -> Replicates:
        count = len(self.gsvd.d)
        try:
            again = internal_analysis(self.gsvd.part.within(fit(problem)), count)
        except CPCAError:  # such as a residual cross-product that became singular
            again = self.gsvd
        lost = [
            _model_rank(getattr(again.analysis, name)) < _model_rank(getattr(self.analysis, name))
            for name in ("rows", "cols")
        ]
        failed = again is self.gsvd or len(again.d) < count
        arrays = self._arrays(self.gsvd if failed else again, lost, same_rows)
        stacks = [np.full_like(a, np.nan)[None] if failed else a[None] for a in arrays]
        return Replicates(*stacks, deficient=np.array([any(lost) and not failed]))  # type: ignore[misc]

    def _arrays(self, again: GSVD, lost: list[bool], same_rows: bool) -> list[Array]:
        analysis = again.analysis
        none = np.zeros((0, len(again.d)))
        rescale = np.sqrt(self.analysis.preprocessed.divisor / analysis.preprocessed.divisor)
        d = again.d * rescale
        is_table = Trait.COUNTS in analysis.traits
        arrays = [d, _observed(again.v * d, analysis.cols) if is_table else again.v * d]
        for side, factor, gone in (
            (analysis.rows, 1 / rescale, lost[0]),
            (analysis.cols, d, lost[1]),
        ):
            weights = again.weights(side) * factor if side.has_columns else none
            correlations = again.correlations(side) * (1 if side is analysis.rows else d)
            # With a level gone, the other weights are measured from a different reference.
            arrays += [weights * (np.nan if gone else 1), correlations]
        arrays.append(_observed(again.u * d, analysis.rows) if same_rows else none)
        arrays.append(none if self._further is None else self._further(again))
        if self.probe is None:
            return [*arrays, none]
        read = reading(again.part, self.probe, rescale)
        if is_table:
            read = read._replace(loadings=_observed(read.loadings, analysis.cols))
        if lost[0]:
            read = read._replace(g_weights=read.g_weights * np.nan)
        return [*arrays, read.packed()]


class TallReplicator(Replicator):
    """For tall Dask data: one pass for each batch of samples."""

    def __init__(self, gsvd: GSVD, clusters: Array | None) -> None:
        super().__init__(gsvd, clusters)
        is_sum_coded = any(choice.typ == 3 for choice in gsvd.part.choices)
        self._summaries = RowSummaries(self.analysis, is_sum_coded)

    @property
    def batch_size(self) -> int:
        return self._summaries.batch_size

    def packed(self, counts: Array) -> Array:
        return counts.astype(np.min_scalar_type(int(counts.max())))

    def reweighted(self, counts: Array) -> Replicates:
        return self.refitted(self._summaries.samples(counts))


class WideReplicator(Replicator):
    """For wide Dask data: samples are fitted in memory, and one pass gives all their loadings."""

    def __init__(self, gsvd: GSVD, clusters: Array | None) -> None:
        self._twin = ShortTwin(gsvd.analysis)
        part = gsvd.part.within(fit(self._twin.problem))
        super().__init__(internal_analysis(part, len(gsvd.d)), clusters)

    def finished(self, replicates: Replicates) -> Replicates:
        samples, size, count = replicates.loadings.shape
        flat = replicates.loadings.transpose(1, 0, 2).reshape(size, -1)
        wide = dense(self._twin.widened(np.nan_to_num(flat))) + 0 * flat[0]  # which keeps a NaN
        return replace(replicates, loadings=wide.reshape(-1, samples, count).transpose(1, 0, 2))


def _needs_no_units(part: Projection, clusters: Array | None) -> bool:
    """Whether every sample has the same part without the Error() terms, which is much quicker.

    That holds for the fit as a whole, and for a term of a design that stays balanced.
    """
    rows = part.analysis.rows
    if part.is_fit_or_rest:
        return True
    if part.has_residual_rows or any(needs_units(rows, cell.rows.axes) for cell in part.cells):
        return False
    if clusters is None or not all(is_nested(u.codes, clusters) for u in rows.design.errors):
        return False
    rank = rows.rank_of(rows.everything)
    plain = part.with_first_errors(0)
    pairs = zip(part.cells, plain.cells, strict=True)
    return all(
        not a.rows.oblique and b.rows.equals(Subspace.of(a.rows.axes[:rank])) for a, b in pairs
    )


def _model_rank(side: Side) -> int:
    """A level that a condition loses, as when a subject is not drawn, costs the model nothing."""
    return side.span(side.model, side.fixed).width if side.has_columns else side.basis.rank


def _observed(vectors: Array, side: Side) -> Array:
    """A category that a resampled table never drew has no coordinates."""
    unseen = not side.design.intercept or not side.centre or not side.metric.singular
    return vectors if unseen else np.where(side.metric.diagonal[:, None] > 0, vectors, np.nan)
