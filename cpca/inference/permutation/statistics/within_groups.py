"""The permuted F ratio where the reduced model holds an absorbed factor, such as the subjects.

The basis F of `f_ratio.py` then needs only the few axes that vary within the groups. The
groups themselves are fitted by their sums. With G_p their orthonormal indicators under a draw,
they take from Freedman and Lane's error

    |G_p'Y_r|² = |G_p'E|² + 2 tr((G_p'F W)' G_p'E B') + tr((G_p'F W)' G_p'F W BB').

Where the predictors are permuted instead, the groups are taken out of their cross-product.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse

from cpca.engine.absorbed_side import AbsorbedSide
from cpca.engine.external import ExternalAnalysis
from cpca.engine.routes import PERMUTING_WITHIN_GROUPS
from cpca.engine.side import Side
from cpca.inference.permutation.comparisons import Comparison
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.outcome import Scheme
from cpca.inference.permutation.statistics.f_ratio import PermutedFit, Products
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, row_blocks
from cpca.linalg.groups import crossed, is_nested, membership, numbered
from cpca.linalg.threads import in_threads

_CACHED_CELLS = 100_000


def is_within(
    analysis: ExternalAnalysis, side: Side, given: list[int], design: PermutationDesign
) -> bool:
    """Whether a comparison with this reduced model can be made here."""
    if not isinstance(side, AbsorbedSide) or not {0, side.absorbed} <= set(given):
        return False
    if not PERMUTING_WITHIN_GROUPS.takes(analysis.traits) or design.clusters is not None:
        return False
    if not side.design.intercept and side.groups.min() < 0:  # some rows are in no group
        return False
    return design.blocks is None or is_nested(design.blocks, side.groups + 1)


class WithinGroupsFit(PermutedFit):
    def __init__(self, data: SideData, rows_stay: bool) -> None:
        """`rows_stay` says that no row leaves its group."""
        side = cast(AbsorbedSide, data.side)
        self._axes = side.rest(sorted({0, side.absorbed})).thin
        self._rows_stay = rows_stay
        super().__init__(data)
        self._groups = numbered(side.groups[self.row_of])
        self._sums: tuple[Array, Array, Array] | None = None

    @property
    def kinds(self) -> Array:
        return crossed(super().kinds, self._groups)

    def located(self, comparison: Comparison) -> Comparison:
        axes, cosines, _ = np.linalg.svd(self._axes.T @ comparison.reduced, full_matrices=False)
        return replace(
            comparison,
            given=axes[:, cosines > 0.5],  # its other axes lie in the span of the groups
            tested=self._axes.T @ comparison.tested,
        )

    def hole(self, comparison: Comparison, groups: Array | None, flips: bool) -> tuple[float, int]:
        moved, size = super().hole(comparison, groups, flips)
        count = int(self._groups.max()) + 1
        if groups is None:
            moved += count - 1
        return moved, size + count

    def products(self, batch: Array, scheme: Scheme) -> Products:
        self._sums = None
        if scheme is not Scheme.FREEDMAN_LANE:
            moved = self._moved(batch, scheme)
            products = self._products_of(moved, scheme)
            sums = self._indicators @ moved.reshape(-1, moved.shape[2]).T
            sums = sums.reshape(-1, *moved.shape[:2]).transpose(2, 0, 1)
            of_groups = sums.transpose(0, 2, 1) @ sums
            return products._replace(with_itself=products.with_itself - of_groups)
        if not self._rows_stay:  # if they stay, the residuals' sums are all zero
            self._sums = self._permuted_sums(batch)
        return super().products(batch, scheme)

    def _vectors(self) -> Array:
        return np.asarray(self.data.side.basis.expand(self._axes))

    def _coordinates(self) -> Array:
        return self._axes.T @ self.data.coordinates()

    @cached_property
    def _indicators(self) -> sparse.csr_array:
        """G' for the observed order."""
        masses = np.bincount(self._groups, self.weights)
        return membership(self._groups, self._root / np.sqrt(masses)[self._groups]).T.tocsr()

    @cached_property
    def _error(self) -> Array:
        return np.ascontiguousarray(self._E_and_F[:, : -len(self.basis)])

    @cached_property
    def _pieces(self) -> list[Array]:
        """The individuals, as groups of one size by members, in pieces that fit the cache."""
        by_group = np.argsort(self._groups, kind="stable")
        sizes = np.bincount(self._groups)
        pieces = []
        for size in np.unique(sizes):
            members = by_group[sizes[self._groups[by_group]] == size].reshape(-1, size)
            step = max(_CACHED_CELLS // (size * self._error.shape[1]), 1)
            pieces += [members[start : start + step] for start in range(0, len(members), step)]
        return pieces

    @cached_property
    def _summed(self) -> Array:
        """E A' and F."""
        return np.hstack([self._error @ self._A.T, self._E_and_F[:, -len(self.basis) :]])

    def _permuted_sums(self, batch: Array) -> tuple[Array, Array, Array]:
        """The three products in the formula at the top, for each draw."""
        met = np.empty_like(batch)  # the row of E that each individual meets
        for inverse, order in zip(met, batch, strict=True):
            inverse[order] = np.arange(len(order))
        few = [np.ascontiguousarray(met[b].T) for b in row_blocks(len(met), 8 * met.shape[1])]
        mixed, of_basis = map(np.concatenate, zip(*map(self._group_sums, few), strict=True))
        of_pieces = partial(_squared_sums, self._error, self._pieces)
        return np.array(in_threads(of_pieces, list(met))), mixed, of_basis

    def _group_sums(self, rows: Array) -> tuple[Array, Array]:
        """(G_p'F)' G_p'E A' and (G_p'F)' G_p'F, for a draw in each column of `rows`."""
        sums = self._indicators @ self._summed.take(rows, axis=0).reshape(len(rows), -1)
        sums = sums.reshape(len(sums), rows.shape[1], -1).swapaxes(0, 1)
        by_fit, basis = np.split(sums, 2, axis=2)
        return basis.swapaxes(1, 2) @ by_fit, basis.swapaxes(1, 2) @ basis

    def _absorbed(self, W: Array, BB: Array) -> Array | float:
        if self._sums is None:
            return 0.0
        of_error, mixed, of_basis = self._sums
        of_fit = np.sum(2 * mixed * (W @ W.T) + of_basis * (W @ BB @ W.T), axis=(1, 2))
        return np.asarray(of_error + of_fit)


def _squared_sums(E: Array, pieces: list[Array], met: Array) -> float:
    """|G_p'E|² for one draw, in which individuals of one weight meet these rows of E."""
    room = np.empty((max(members.size for members in pieces), E.shape[1]))
    total = 0.0
    for members in pieces:
        size = members.shape[1]
        rows = E.take(met.take(members.ravel()), axis=0, mode="clip", out=room[: members.size])
        sums = np.ones(size) @ rows.reshape(len(members), size, -1)
        total += float(np.einsum("ij,ij->", sums, sums)) / size
    return total
