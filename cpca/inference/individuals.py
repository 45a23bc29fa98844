"""The things that a test under Error() moves, with their weights and their units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cpca.engine.design import Units
from cpca.engine.limits import Trait
from cpca.engine.side import Side
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, side_by_side
from cpca.linalg.basis import orthonormal_basis
from cpca.linalg.groups import (
    crossed,
    group_means,
    is_constant_within,
    is_nested,
    membership,
    numbered,
    of_groups,
)
from cpca.linalg.metrics import Diagonal
from cpca.linalg.unit_blocks import Marks, sequential_axes


@dataclass(frozen=True)
class Individuals:
    weights: Array
    row_of: Array
    errors: list[Units]
    sizes: Array  # how many of the data's individuals each stands for

    @classmethod
    def of(cls, data: SideData) -> Individuals:
        weights, row_of = data.individuals()
        taken = (units.take(row_of) for units in data.side.design.errors)
        errors = [replace(units, codes=numbered(units.codes), count=0) for units in taken]
        return cls(weights, row_of, errors, np.ones(len(weights)))

    @property
    def units(self) -> list[Array]:
        return [units.codes for units in self.errors]

    def in_cells(self, data: SideData, blocks: Array | None = None) -> Individuals:
        """For moves of whole units, which treat all the trials of a cell alike."""
        units = self.units
        if Trait.DISTANCES in data.analysis.traits or not isinstance(data.side.metric, Diagonal):
            return self
        if not all(is_nested(codes, units[0]) for codes in units):
            return self
        slopes = [one.slopes for one in self.errors if one.slopes is not None]
        cells = crossed(*units, *slopes)
        if blocks is not None:
            cells = crossed(cells, blocks[self.row_of])
        if cells.max() + 1 == len(cells) or not _has_constant_design(data.side, self.row_of, cells):
            return self
        first = of_groups(np.arange(len(cells)), cells)
        errors = [one.take(first) for one in self.errors]
        weights = np.bincount(cells, self.weights)
        return Individuals(weights, self.row_of[first], errors, np.bincount(cells))

    def unit_effects(self, strata: Sequence[int]) -> Callable[[Array], Array]:
        """The projection on the units of these Error() terms."""
        weights = self.weights
        errors = [self.errors[j] for j in strata]
        finest = errors[-1].codes
        if all(one.slopes is None and is_nested(finest, one.codes) for one in errors):
            return lambda x: group_means(x, finest, weights)[finest]
        if all(is_nested(one.codes, errors[0].codes) for one in errors):
            root = np.sqrt(weights)
            marks = [Marks(one.codes, one.values * root) for one in errors]
            axes = sparse.hstack(sequential_axes(errors[0].codes, marks), format="csr")
            return lambda x: axes @ (axes.T @ (x * root[:, None])) / root[:, None]
        metric = Diagonal(len(weights), weights)
        indicators = side_by_side([membership(one.codes, one.slopes) for one in errors])
        basis = orthonormal_basis(indicators, metric, False)
        return lambda x: basis.expand(basis.read(metric.apply(x)))


def _has_constant_design(side: Side, row_of: Array, cells: Array) -> bool:
    """One combination of its axes, under weights in no simple ratio, stands for all of them."""
    rank = side.rank_of(side.everything)
    combination = side.basis_axes(0, rank) @ np.log(np.arange(rank) + np.pi)[:, None]
    return is_constant_within(side.vectors_at(combination, row_of), cells)
