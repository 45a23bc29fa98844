"""The basis of a design beside Error() terms of very many units, at a cost linear in their number.

The absorbed terms all lie within the same blocks, such as subjects. So stratum j has a sparse
orthonormal basis U_j, on the cells that the units make. Only the few axes T_j of a stratum that
hold the other columns' projections can ever meet those columns. The rest of it, its bulk, is
orthogonal to them, so any term's subspace holds all of a bulk or none of it.

The small space is that of the T_j, and of what the other columns have within the units. The basis
is the small space, starting with the design's own basis, and then each stratum's bulk.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpca.linalg.absorption import Reflection
from cpca.linalg.arrays import (
    Array,
    SideBySide,
    dense,
    ratio,
    scale_rows,
    squared_norm,
    upper_triangle,
)
from cpca.linalg.basis import Basis, complement
from cpca.linalg.groups import crossed, is_constant_within, membership, of_groups
from cpca.linalg.metrics import Diagonal
from cpca.linalg.tolerances import NEGLIGIBLE
from cpca.linalg.unit_blocks import Marks, sequential_axes


class _Rows(NamedTuple):
    cells: Array
    weights: Array


@dataclass(frozen=True)
class Stratum:
    axes: sparse.csr_array  # U_j, as values in the cells
    taken: Array  # T_j, in U_j's coordinates
    stand_ins: Array  # T_j, in those of the small space
    bulk: slice

    @cached_property
    def reflection(self) -> Reflection:
        return Reflection(self.taken)


@dataclass(frozen=True)
class _Mix:
    """The matrix that turns the carrier's columns into the basis, as its two products."""

    basis: StratifiedBasis
    transposed: bool = False

    @property
    def T(self) -> _Mix:
        return _Mix(self.basis, not self.transposed)

    def __matmul__(self, other: Array) -> Array:
        if other.ndim == 1:
            return (self @ other[:, None])[:, 0]
        basis = self.basis
        within = basis.carrier.few.shape[1]
        strata = list(basis.strata.values())
        if self.transposed:
            taken = [other[:within]]
            bulks = []
            for one in strata:
                on_stratum = one.axes.T @ other[within:]
                taken.append(one.taken.T @ on_stratum)
                if one.bulk.stop > one.bulk.start:
                    bulks.append(one.reflection.read(on_stratum))
            return np.vstack([basis.turn.T @ np.vstack(taken), *bulks])
        small = other[: basis.small_rank]
        on_strata = []
        for one in strata:
            on_strata.append(one.taken @ (one.stand_ins.T @ small))
            if other[one.bulk].any():
                on_strata[-1] += one.reflection.expand(other[one.bulk])
        product = basis.all_axes @ np.vstack(on_strata)
        return np.vstack([basis.turn[:within] @ small, product]) if within else np.asarray(product)


class StratifiedBasis(Basis):
    """R, the floors and the rest are those of the design's own columns."""

    def __init__(
        self,
        model: Basis,
        metric: Diagonal,
        blocks: Array,
        absorbed: Mapping[int, Marks],
        others: Mapping[int, Marks],
    ) -> None:
        """The Error() terms are given by their places. The metric has full rank."""
        self.model = model
        self._weights = metric.vector
        slopes = [m.values for m in absorbed.values() if np.ptp(m.values)]
        self._cells = crossed(*(marks.codes for marks in absorbed.values()), *slopes)
        first = of_groups(np.arange(metric.size), self._cells)
        masses = np.bincount(self._cells, self._weights)
        root = np.sqrt(masses)
        white = [Marks(m.codes[first], m.values[first] * root) for m in absorbed.values()]
        unwhiten = sparse.dia_array(([1 / root], [0]), (len(root),) * 2)
        axes = [sparse.csr_array(unwhiten @ one) for one in sequential_axes(blocks[first], white)]
        # D_j'K, on the cells.
        self._summing = {
            j: sparse.csr_array(membership(marks.codes, marks.values * root).T)
            for j, marks in zip(absorbed, white, strict=True)
        }
        indicators = [dense(membership(*marks)) for marks in others.values()]
        lengths = [np.sqrt(self._weights @ one**2) for one in indicators]
        normalised = [x * ratio(1, size, 0) for x, size in zip(indicators, lengths, strict=True)]
        # Where the trials of a cell are alike in every column, the cells stand for the rows.
        are_alike = not others and is_constant_within(
            dense(model.expand(_probe(model.rank))), self._cells
        )
        if are_alike:
            columns = dense(model.carrier[first] @ model.mix)
            rows = _Rows(np.arange(len(first)), masses)
        else:
            columns = np.hstack([dense(model.expand(np.eye(model.rank))), *normalised])
            rows = _Rows(self._cells, self._weights)
        located, within = self._find_small_space(
            columns, dict(zip(absorbed, axes, strict=True)), rows
        )
        self.carrier = SideBySide(
            within[self._cells] if are_alike else within, membership(self._cells)
        )
        ends = model.rank + np.cumsum([len(size) for size in lengths], dtype=int)
        self.other_units = {
            j: located[:, end - len(size) : end] * size
            for j, end, size in zip(others, ends, lengths, strict=True)
        }
        self._units_in: dict[tuple[int, int], sparse.csr_array] = {}
        self.mix = _Mix(self)
        self.centred = self.embedded(model.centred)
        self.shift = model.shift
        self.kept = model.kept
        self.floors = model.floors

    def _find_small_space(
        self, columns: Array, axes: Mapping[int, sparse.csr_array], rows: _Rows
    ) -> tuple[Array, Array]:
        """Returns the columns' coordinates in it, and its axes within the units."""
        on_strata, left = _swept(columns, axes, rows)
        within = _orthonormal(left, axes, rows)
        taken = {j: _range_of(on_stratum) for j, on_stratum in on_strata.items()}
        located = np.vstack(
            [
                (within * rows.weights[:, None]).T @ columns,
                *(taken[j].T @ on_strata[j] for j in axes),
            ]
        )
        of_model = located[:, : self.model.rank]
        turn = np.hstack([of_model, complement(of_model)])
        self.small_rank = len(turn)
        self.strata: dict[int, Stratum] = {}
        line = within.shape[1]
        start = self.small_rank
        for j, one in axes.items():
            size, count = taken[j].shape
            bulk = slice(start, start + size - count)
            self.strata[j] = Stratum(one, taken[j], turn[line : line + count].T, bulk)
            line += count
            start = bulk.stop
        self._rank = start
        self.turn = turn
        self.all_axes = sparse.csr_array(sparse.hstack(list(axes.values()), format="csr"))
        return turn.T @ located, within

    @property
    def rank(self) -> int:
        return self._rank

    @property
    def bulks(self) -> tuple[slice, ...]:
        return self.bulks_of(list(self.strata))

    def bulks_of(self, strata: list[int]) -> tuple[slice, ...]:
        runs = (one.bulk for j, one in self.strata.items() if j in strata)
        return tuple(run for run in runs if run.stop > run.start)

    def embedded(self, coordinates: Array) -> Array:
        """Those on the first axes, with zeros for the rest."""
        in_basis = np.zeros((self.rank, coordinates.shape[1]))
        in_basis[: len(coordinates)] = coordinates
        return in_basis

    def of_first(self, count: int) -> Basis:
        return self.model.of_first(count)

    def on_units(self, coordinates: Array) -> dict[int, Array]:
        """For each Error() term, c'F'K D_j."""
        in_cells = (self.mix @ coordinates)[self.carrier.few.shape[1] :]
        by_term = {j: (summing @ in_cells).T for j, summing in self._summing.items()}
        small = coordinates[: self.small_rank].T
        return by_term | {j: small @ units for j, units in self.other_units.items()}

    def units_in(self, stratum: int, term: int) -> sparse.csr_array:
        """U_j'K D_k, which is zero for the terms before the stratum."""
        if (stratum, term) not in self._units_in:
            units = (self._summing[term] @ self.strata[stratum].axes).T
            self._units_in[stratum, term] = sparse.csr_array(units)
        return self._units_in[stratum, term]

    def all_units(self, scales: list[Array]) -> sparse.csr_array:
        """U'K D for all the absorbed strata and terms, each unit times its scale."""
        summing = sparse.vstack([scale_rows(one, scales[j]) for j, one in self._summing.items()])
        return sparse.csr_array((summing @ self.all_axes).T)

    def squared_bulk(self, stratum: int) -> Array:
        """The squared length of each row of F on a stratum's bulk."""
        one = self.strata[stratum]
        whole = np.ravel((one.axes * one.axes).sum(axis=1))
        return np.asarray(whole - np.sum((one.axes @ one.taken) ** 2, axis=1))[self._cells]

    def bulk_traces(self, stratum: int, count: int) -> Array:
        """What a bulk adds to each tr(A_i), for A_i = P K D_i D_i'K P and so many Error() terms."""
        traces = np.zeros(count)
        for i in (i for i in self.strata if i >= stratum):
            C = self.units_in(stratum, i)
            traces[i] = C.data @ C.data - squared_norm(C.T @ self.strata[stratum].taken)
        return traces

    def bulk_products(self, stratum: int, located: list[Array]) -> Array:
        """What it adds to each tr(A_i A_k).

        `located` is each F'K D_i on the other axes of P. With C_i = U'K D_i and H_i = C_i C_i', the
        bulk's share of A_i is Q H_i Q, where Q = I - TT'.
        """
        T = self.strata[stratum].taken
        later = [i for i in self.strata if i >= stratum]
        products = np.zeros((len(located),) * 2)
        shares = []
        on_taken = []
        in_taken = []
        with_others = []
        for i in later:
            C = self.units_in(stratum, i)
            shares.append(sparse.csr_array(C @ C.T))
            on_taken.append(shares[-1] @ T)
            in_taken.append(T.T @ on_taken[-1])
            across = C @ located[i].T
            with_others.append(across - T @ (T.T @ across))
        whole = np.zeros((len(later),) * 2)
        for i, k in combinations_with_replacement(range(len(later)), 2):
            whole[i, k] = whole[k, i] = _inner(shares[i], shares[k])
        products[np.ix_(later, later)] = (
            whole - 2 * _gram(on_taken) + _gram(in_taken) + 2 * _gram(with_others)
        )
        return products


def _probe(count: int) -> Array:
    """Weights in no simple ratio, under which a sum of columns varies wherever one of them does."""
    return np.log(np.arange(count) + np.pi)[:, None]


def _swept(
    columns: Array, axes: Mapping[int, sparse.csr_array], rows: _Rows
) -> tuple[dict[int, Array], Array]:
    """The columns' coordinates in each stratum, and what those leave."""
    sums = membership(*rows).T @ columns
    on_strata = {j: one.T @ sums for j, one in axes.items()}
    fitted = np.zeros(sums.shape)
    for j, one in axes.items():
        fitted += one @ on_strata[j]
    return on_strata, columns - fitted.take(rows.cells, axis=0)


def _orthonormal(left: Array, axes: Mapping[int, sparse.csr_array], rows: _Rows) -> Array:
    """For what the strata leave of columns of unit length."""
    left = left[:, np.einsum("i,ij,ij->j", rows.weights, left, left) > NEGLIGIBLE**2]
    if not left.shape[1]:
        return left
    root = np.sqrt(rows.weights)[:, None]
    _, values, right = np.linalg.svd(upper_triangle(left * root), full_matrices=False)
    keep = values > NEGLIGIBLE
    # A small remainder holds a trace of the strata, which is magnified with it.
    vectors = _swept(left @ (right[keep].T / values[keep]), axes, rows)[1]
    white = vectors * root
    return np.asarray(vectors @ np.linalg.inv(np.linalg.cholesky(white.T @ white).T))


def _range_of(matrix: Array) -> Array:
    """Orthonormal axes for what columns of unit length have in one stratum."""
    if not matrix.size:
        return matrix[:, :0]
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(vectors[:, values > NEGLIGIBLE])


def _inner(first: sparse.csr_array, second: sparse.csr_array) -> float:
    """The sum of their entries' products. Mostly they have the same entries in the same order."""
    if np.array_equal(first.indptr, second.indptr) and np.array_equal(
        first.indices, second.indices
    ):
        return float(first.data @ second.data)
    return float(first.multiply(second).data.sum())


def _gram(matrices: list[Array]) -> Array:
    flat = np.reshape(matrices, (len(matrices), -1))
    return np.asarray(flat @ flat.T)
