"""A part of the data as arrays: a sum of blocks P Z S', for row and column subspaces P and S."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from cpca.core.decomposition import Decomposition
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, check_whole, dense
from cpca.linalg.metrics import Diagonal
from cpca.linalg.reduction import Cell, Reduction
from cpca.linalg.subspace import Subspace

if TYPE_CHECKING:
    from cpca.core.partition import Partition


class Block(NamedTuple):
    rows: Subspace
    cols: Subspace


@dataclass(frozen=True)
class Factors:
    """The part is `whole * Z + F_G coefficients + thin F_H'`."""

    whole: bool
    coefficients: Array
    thin: Array


class Piece:
    def __init__(
        self, partition: Partition, blocks: list[Block], choices: Sequence[Any] = (), name: str = ""
    ) -> None:
        """`choices` are the (rows, cols, typ) that select the same part of another fit."""
        self.partition, self.blocks, self.choices = partition, blocks, list(choices)
        self._name = name
        self.shifted = all(partition.shifts(block.rows) for block in blocks)
        self.cells = [Cell(*(block[::-1] if partition.wide else block)) for block in blocks]

    @property
    def reduction(self) -> Reduction:
        return self.partition.reduction(self.shifted)

    @cached_property
    def ss(self) -> float:
        return self.reduction.ss(self.cells) if self.df else 0.0

    @property
    def total_ss(self) -> float:
        return self.partition.total_ss

    @property
    def df(self) -> int:
        rows, cols = self.partition.rows, self.partition.cols
        df = sum(rows.df(block.rows) * cols.df(block.cols) for block in self.blocks)
        loops = self.partition.loops
        if loops is None or not loops.imputed_cells:
            return df
        spaces = [block.cols for block in self.blocks if block.rows.outer]
        each = rows.df(rows.residual)
        return df - round(sum(cols.cost_from_last(loops.imputed_cells, each, s) for s in spaces))

    @property
    def most_components(self) -> int:
        rows, cols = self.partition.rows, self.partition.cols
        ranks = (min(rows.df(block.rows), cols.df(block.cols)) for block in self.blocks)
        return min(sum(ranks), rows.metric.rank, cols.metric.rank)

    @property
    def label(self) -> str:
        if self._name:
            return self._name
        rows, cols = self.partition.rows, self.partition.cols
        names = [f"rows: {rows.label(r)}; cols: {cols.label(c)}" for r, c, _ in self.choices]
        types = "".join(f"; typ {t}" for t in {typ for *_, typ in self.choices} - {1})
        return (names[0] if len(names) == 1 else " + ".join(f"({n})" for n in names)) + types

    def __add__(self, other: Piece) -> Piece:
        if other.partition is not self.partition or type(other) is not Piece:
            raise CPCAError("Only parts of the same partition can be added.")
        for a in self.blocks:
            for b in other.blocks:
                if not (a.rows.separate_from(b.rows) or a.cols.separate_from(b.cols)):
                    raise CPCAError(
                        f"The parts ({self.label}) and ({other.label}) overlap, so their sum would "
                        "count something twice. Name the terms together, as in rows=['a', 'b']."
                    )
        if self.choices and other.choices:
            return Piece(self.partition, self.blocks + other.blocks, self.choices + other.choices)
        return Piece(
            self.partition, self.blocks + other.blocks, name=f"{self.label} + {other.label}"
        )

    def within(self, partition: Partition) -> Piece:
        """The same part of another partition."""
        if not self.choices:
            raise CPCAError(f"Resampling is not offered for {self.label}.")
        pieces = [partition.piece(*choice) for choice in self.choices]
        return sum(pieces[1:], pieces[0])

    def decompose(self, count: int | None) -> Decomposition:
        most = self.most_components
        return Decomposition(self, most if count is None else min(count, most))

    def leading(self, count: int) -> Array:
        """The sums of squares of the first components, without their vectors."""
        return self.reduction.spectrum(self.cells, min(count, self.most_components))[0] ** 2

    @cached_property
    def factors(self) -> Factors:
        partition, cols = self.partition, self.partition.cols
        inner = partition.inner(self.shifted)
        coefficients = np.zeros_like(inner)
        mix = np.zeros((cols.basis.rank,) * 2)
        for rows, space in self.blocks:
            coefficients += cols.project(space, (rows.inner(inner) - rows.outer * inner).T).T
            if rows.outer:
                mix += space.dual @ space.axes.T - space.outer * np.eye(len(mix))
        thin = np.zeros((partition.rows.metric.size, len(mix)))
        if mix.any():
            thin = dense(partition.times(cols.metric.apply(cols.vectors) @ mix, self.shifted))
        return Factors(any(r.outer and c.outer for r, c in self.blocks), coefficients, thin)

    def matrix(self) -> Array:
        partition = self.partition
        check_whole(partition.prepared.values)
        matrix = dense(partition.rows.basis.expand(self.factors.coefficients))
        if self.factors.thin.any():
            matrix += self.factors.thin @ partition.cols.vectors.T
        if self.factors.whole:
            matrix += partition.toarray(self.shifted)
        return matrix

    def times(self, thin: Array) -> Array:
        """part @ thin."""
        partition, factors = self.partition, self.factors
        product = dense(partition.rows.basis.expand(factors.coefficients @ thin))
        product += factors.thin @ (partition.cols.vectors.T @ thin)
        return product + dense(partition.times(thin, self.shifted)) if factors.whole else product

    def transposed_times(self, thin: Array) -> Array:
        """part' @ thin."""
        partition, factors = self.partition, self.factors
        product = factors.coefficients.T @ partition.rows.basis.read(thin)
        product += partition.cols.vectors @ (factors.thin.T @ thin)
        if factors.whole:
            product += partition.transposed_times(thin, self.shifted)
        return product

    def squared_lengths(self, name: str) -> Array:
        """The squared length, in the other side's metric, of each row or each column."""
        partition, values = self.partition, self.partition.prepared.values
        other = partition.cols if name == "rows" else partition.rows
        diagonal = all(isinstance(s.metric, Diagonal) for s in (partition.rows, partition.cols))
        if not (sparse.issparse(values) and diagonal):
            matrix = self.matrix().T if name == "rows" else self.matrix()
            return np.sum(other.metric.whiten(matrix) ** 2, axis=0)
        factors, data = self.factors, partition.data(self.shifted).data
        data = data.T if partition.wide == (name == "rows") else data
        left = np.hstack([partition.rows.vectors, factors.thin])
        right = np.hstack([factors.coefficients.T, partition.cols.vectors])
        own, far = (left, right) if name == "rows" else (right, left)
        weighted = other.metric.apply(far)
        lengths = np.sum((own @ (far.T @ weighted)) * own, axis=1)
        if factors.whole:
            lengths += data.power(2) @ other.metric.apply(np.ones((len(far), 1)))[:, 0]
            lengths += 2 * np.sum(own * (data @ weighted), axis=1)
        return np.maximum(lengths, 0)
