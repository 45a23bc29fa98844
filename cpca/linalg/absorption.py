"""The basis of a design with one factor of very many levels, at a cost linear in their number.

Let B hold that factor's indicators and T the few other columns. Only the part of B's span that
holds T's group means can ever meet T. A few stand-in columns span that part. The rest of B's span,
the bulk, is orthogonal to all of T, so any term's subspace holds all of the bulk or none of it.

So the basis is that of the small design, with the stand-ins in the place of B, and with the bulk's
axes put in after theirs. Those axes are never formed: one reflection of the group sums gives them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array, Matrix, SideBySide, check_columns, dense, row_blocks
from cpca.linalg.basis import Basis, orthonormal_basis
from cpca.linalg.metrics import Diagonal
from cpca.linalg.tolerances import ALIASED


class Reflection:
    """Coordinates for all that a few orthonormal axes leave of their space.

    I - V (V'V / 2)⁻¹ V' is orthogonal, and sends those axes to the first entries.
    """

    def __init__(self, taken: Array) -> None:
        self.count = taken.shape[1]
        self.normals = taken.copy()
        if self.count:
            left, _, right = np.linalg.svd(taken[: self.count])
            self.normals[: self.count] += left @ right
        self.duals = np.linalg.solve(self.normals.T @ self.normals / 2, self.normals.T)

    def read(self, vectors: Array) -> Array:
        return np.asarray(
            vectors[self.count :] - self.normals[self.count :] @ (self.duals @ vectors)
        )

    def expand(self, coordinates: Array) -> Array:
        vectors = self.normals @ -(self.duals[:, self.count :] @ coordinates)
        vectors[self.count :] += coordinates
        return np.asarray(vectors)


class Bulk:
    """Vectors here have an entry for each group, times the root of its weight."""

    def __init__(self, indicators: Matrix, weights: Array, others: Array) -> None:
        """Every indicator marks some row. `others` are the columns T."""
        self.masses = indicators.T @ weights
        self.root = np.sqrt(self.masses)[:, None]
        centred = others - others.mean(axis=0)
        means = indicators.T @ (centred * weights[:, None]) / self.root
        # The inverse root is what sum-to-zero contrasts are orthogonal to. A column that adds
        # nothing gets an arbitrary axis, which does no harm, so no rank is decided here.
        self.taken = np.linalg.qr(np.hstack([self.root, means, 1 / self.root]))[0]
        self.size = len(self.root) - self.taken.shape[1]
        self._reflection = Reflection(self.taken)

    @property
    def stand_ins(self) -> Array:
        """Their value in each group."""
        return self.taken / self.root

    def read(self, sums: Array, out: Array) -> None:
        """Write the coordinates that these weighted group sums have."""
        count = self.taken.shape[1]
        along = self._reflection.duals / self.root.T @ sums
        for block in row_blocks(len(out), 16 * out.shape[1]):
            np.divide(sums[count:][block], self.root[count:][block], out=out[block])
            out[block] -= self._reflection.normals[count:][block] @ along

    def expand(self, coordinates: Array) -> Array:
        """The value in each group."""
        values = self._reflection.expand(coordinates)
        values /= self.root
        return values


@dataclass(frozen=True)
class _Mix:
    """The matrix that turns the carrier's columns into the basis, as its two products."""

    basis: AbsorbedBasis
    transposed: bool = False

    @property
    def T(self) -> _Mix:
        return _Mix(self.basis, not self.transposed)

    def __matmul__(self, other: Array) -> Array:
        basis = self.basis
        mix = self.basis.small.mix
        if other.ndim == 1:
            return (self @ other[:, None])[:, 0]
        if not self.transposed:
            return np.vstack([mix @ other[basis.near], basis.bulk.expand(other[basis.whole])])
        product = np.empty((basis.rank, other.shape[1]))
        product[basis.near] = mix.T @ other[: len(mix)]
        basis.bulk.read(other[len(mix) :], product[basis.whole])
        return product


class AbsorbedBasis(Basis):
    """R is triangular only term by term. What needs all of it forms it, up to the usual limit."""

    def __init__(self, design: Matrix, columns: range, metric: Diagonal, intercept: bool) -> None:
        """`columns` are indicators, of which a row has one or none. The metric has full rank."""
        self._design = design
        self._metric = metric
        self._intercept = intercept
        self.columns = columns
        indicators, others = self._split(design)
        self.present = np.flatnonzero(np.bincount(indicators.indices, minlength=len(columns)))
        self.indicators = indicators[:, self.present]
        self.bulk = Bulk(self.indicators, metric.vector, others)
        # The last column is a place that `sum_coded` may need.
        stand_ins = self.indicators @ np.pad(self.bulk.stand_ins, ((0, 0), (0, 1)))
        self.small = orthonormal_basis(self._with(others, stand_ins), metric, intercept)
        self.stand_ins = range(columns.start, columns.start + stand_ins.shape[1])
        start = int(self.small.kept[: self.stand_ins.stop].sum())
        self.whole = slice(start, start + self.bulk.size)
        self.near = np.delete(np.arange(self.rank), self.whole)
        self.carrier = SideBySide(self.small.carrier, self.indicators)
        self.mix = _Mix(self)
        self.shift = self._by_column(self.small.shift, np.zeros(len(columns)))
        lengths = np.sqrt(indicators.T @ metric.vector)
        self.floors = self._by_column(self.small.floors, ALIASED * lengths)
        self.kept = self._by_column(self.small.kept, self._kept_indicators())

    @property
    def rank(self) -> int:
        return self.small.rank + self.bulk.size

    @property
    def bulks(self) -> tuple[slice, ...]:
        return (self.whole,)

    @property
    def root_weight(self) -> float:
        return self.small.root_weight

    @cached_property
    def centred(self) -> Array:  # type: ignore[override]
        check_columns(len(self.columns))
        coordinates = np.zeros((self.rank, len(self.kept)))
        coordinates[:, self.columns] = self.read(self._metric.apply(self._split(self._design)[0]))
        others = np.delete(np.arange(len(self.kept)), self.columns)
        coordinates[np.ix_(self.near, others)] = np.delete(
            self.small.centred, self.stand_ins, axis=1
        )
        return coordinates

    def embedded(self, coordinates: Array) -> Array:
        """Those of the small basis, in this one."""
        in_basis = np.zeros((self.rank, coordinates.shape[1]))
        in_basis[self.near] = coordinates
        return in_basis

    def expand(self, coordinates: Array) -> Matrix:
        if coordinates[self.whole].any():
            return super().expand(coordinates)
        return self.small.expand(coordinates[self.near])

    def sum_coded(self, design: Matrix, levels: int) -> Array:
        """The small design's coordinates in sum-to-zero coding.

        The factor's own contrasts sum to zero over so many `levels`, or with 0 it has none.
        """
        values = self.bulk.stand_ins
        stand_ins = np.pad(self.indicators @ values, ((0, 0), (0, 1)))
        is_unmarked = self.indicators.nnz < len(stand_ins)
        if levels and len(self.present) + is_unmarked < levels:
            stand_ins[:, -1] = 1  # a level that has no row here can take up any sum
        elif levels:
            stand_ins[:, :-1] -= values.sum(axis=0) / levels
        small = self._with(self._split(design)[1], stand_ins)
        return self.small.locate(small, self._metric, self._intercept)

    def of_first(self, count: int) -> Basis:
        if count <= self.columns.start:
            return self.small.of_first(count)
        assert count >= self.columns.stop
        rank = int(self.kept[:count].sum())
        firsts = (vector[:count] for vector in (self.shift, self.kept, self.floors))
        return Rotated(None, None, self.centred[:rank, :count], *firsts)

    def rows_for(self, design: Matrix) -> Array:
        return self.of_first(len(self.kept)).rows_for(design)

    def _split(self, design: Matrix) -> tuple[Any, Array]:
        start = self.columns.start
        stop = self.columns.stop
        others = np.hstack([dense(design[:, :start]), dense(design[:, stop:])])
        return sparse.csr_array(design[:, start:stop]), others

    def _with(self, others: Array, stand_ins: Array) -> Array:
        start = self.columns.start
        return np.hstack([others[:, :start], stand_ins, others[:, start:]])

    def _by_column(self, small: Array, of_levels: Array) -> Array:
        return np.concatenate(
            [small[: self.stand_ins.start], of_levels, small[self.stand_ins.stop :]]
        )

    def _kept_indicators(self) -> Array:
        """Each combination of them that the earlier columns span costs its last one."""
        kept = np.zeros(len(self.columns), bool)
        kept[self.present] = True
        stand_ins = self.stand_ins[:-1]
        lost = int(np.sum(~self.small.kept[stand_ins]))
        beyond = self.small.coordinates[int(self.small.kept[: stand_ins.start].sum()) :, stand_ins]
        combinations = self.bulk.taken @ np.linalg.svd(beyond)[2][len(stand_ins) - lost :].T
        for _ in range(lost):
            sizes = np.linalg.norm(combinations, axis=1)
            last = np.flatnonzero(sizes > ALIASED * sizes.max())[-1]
            kept[self.present[last]] = False
            axis = combinations[last] / sizes[last]
            combinations = combinations - np.outer(combinations @ axis, axis)
        return kept


class Rotated(Basis):
    """For new rows alone."""

    def rows_for(self, design: Matrix) -> Array:
        shifted = (dense(design) - self.shift)[:, self.kept]
        return np.linalg.solve(self.centred[:, self.kept].T, shifted.T).T
