"""Z reduced on the two sides' bases (T&S, section 2.3). Every part is read from here.

Responses far from zero would lose their digits in any product. So they are also offered shifted by
a typical row, which changes no part but those that hold the row intercept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import ClassVar

import numpy as np

from cpca.engine.orientation import Orientation, orientation_of
from cpca.engine.preprocessing import Preprocessed
from cpca.engine.problem import Problem
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, Matrix
from cpca.linalg.metrics import Diagonal
from cpca.linalg.reduction import Reduction
from cpca.linalg.storage.operand import Operand
from cpca.linalg.subspace import Cell
from cpca.linalg.tiles import Factored


@dataclass(frozen=True, eq=False)
class ReducedData:
    """Cells are given as (rows, columns) whichever side is the longer."""

    data: Preprocessed
    rows: Side
    cols: Side
    orientation: Orientation
    has_trivial_means: bool
    origin: Array | None = None  # taken off every row

    forms_gram: ClassVar[bool] = True

    def ss(self, cells: Sequence[Cell]) -> float:
        """SS(part)_{K,L} = tr(part' K part L), as in T&H's equation 6."""
        return self.reduction.ss(self.oriented(cells))

    def spectrum(
        self, cells: Sequence[Cell], count: int, rough: bool = False
    ) -> tuple[Array, Array]:
        """A part's leading singular values, and their whitened vectors on the short side."""
        return self.reduction.spectrum(self.oriented(cells), count, rough)

    def fourth_power(self, cells: Sequence[Cell]) -> float:
        return self.reduction.fourth_power(self.oriented(cells))

    @cached_property
    def inner(self) -> Array:
        """F_G'KZ: the responses' coordinates in the row basis."""
        basis = self.rows.basis
        L = self.cols.metric
        is_plain = isinstance(L, Diagonal) and not L.singular and not self.orientation.transposed
        if is_plain:  # the reduction has them, which spares a pass over the data
            return L.unwhiten(self.reduction.inner.T).T
        return np.asarray(
            basis.mix.T @ self.transposed_times(self.rows.metric.apply(basis.carrier)).T
        )

    def times(self, thin: Matrix) -> Matrix:
        """Z y."""
        return self.orientation.times(self.operand, thin)

    def transposed_times(self, thin: Matrix) -> Array:
        """Z' y."""
        return self.orientation.transposed_times(self.operand, thin)

    def toarray(self) -> Array:
        return self.orientation.upright(self.operand.toarray())

    def standardise(self, responses: Array) -> Array:
        """New rows, as the rows of Z are here."""
        return self.data.standardise(responses if self.origin is None else responses - self.origin)

    def new_rows(self, responses: Array) -> Array:
        """`standardise`, for rows that a user gives."""
        self.data.check(responses)
        return self.standardise(responses)

    def oriented(self, cells: Sequence[Cell]) -> list[Cell]:
        return [Cell(*self.orientation.pair(*cell)) for cell in cells]

    @cached_property
    def operand(self) -> Operand:
        """Z, scaled but not whitened, with its longer side first."""
        factors = self.orientation.pair(None, self.data.factors)
        return self.data.Z.operand(self.orientation.transposed, self.origin, *factors)

    @cached_property
    def reduction(self) -> Reduction:
        """Of Z* = R_K' Z R_L (T&H, equation 15).

        It holds J = F_G'K Z L F_H (T&H, section 3.2), which without metrics is T&S's equation 14.
        """
        pair = self.orientation.pair
        long, short = pair(self.rows, self.cols)
        factors = pair(None, self.data.factors)
        metrics = (long.metric, short.metric)
        axes = short.metric.whiten(short.vectors)
        factored = None
        if isinstance(short.metric, Diagonal) and isinstance(short.basis.mix, np.ndarray):
            carrier = short.metric.whiten(short.basis.carrier)
            factored = Factored.or_whole(carrier, short.basis.mix, axes)
        return Reduction(
            self.data.Z.whitened(self.orientation.transposed, self.origin, factors, metrics),
            (long.metric.whiten(long.basis.carrier), long.basis.mix),
            axes,
            trivial=short.removed_rank if self.has_trivial_means else 0,
            gram=self.forms_gram,
            bulks=long.basis.bulks,
            factored=factored,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FarData(ReducedData):
    """Data far from zero, as they are. What can be had from their shifted twin comes from there."""

    shifted: ReducedData

    forms_gram = False  # it would hold little but the means

    @cached_property
    def inner(self) -> Array:
        assert self.shifted.origin is not None
        inner = self.shifted.inner.copy()
        inner[0] += self.rows.basis.root_weight * self.data.standardise(self.shifted.origin)
        return inner


@singledispatch
def reduced(
    problem: Problem, data: Preprocessed, rows: Side, cols: Side
) -> tuple[ReducedData, ReducedData]:
    """The data as they are, and the data for parts without the row intercept: often one object."""
    common = data, rows, cols, orientation_of(problem), problem.has_trivial_means
    shiftable = rows.design.intercept and rows.basis.kept[0] and not problem.has_trivial_means
    origin = data.Z.large_offset() if shiftable else None
    near = ReducedData(*common, origin)
    return (near if origin is None else FarData(*common, shifted=near)), near
