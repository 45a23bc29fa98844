"""What the engine is asked for an MCA: a table whose columns are the categories of items."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.engine.design import CENTRE
from cpca.engine.limits import Trait
from cpca.engine.preprocessing import Profiles
from cpca.engine.problem import TableProblem
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import like_rows
from cpca.linalg.metrics import Diagonal


@dataclass(frozen=True, kw_only=True)
class ItemProblem(TableProblem):
    own_designs: bool = False  # G holds a design for each item, side by side

    @property
    def traits(self) -> set[Trait]:
        traits = super().traits | {Trait.ITEMS, Trait.UNEVEN_CHANCE}
        if self.own_designs:
            traits.add(Trait.OWN_DESIGNS)
        return traits

    @property
    def column_traits(self) -> set[Trait]:
        return super().column_traits | {Trait.CATEGORIES}

    def variable_of_columns(self) -> Array:
        """The centring terms of H mark the items."""
        marks = [column for term in self.H.terms if term.role == CENTRE for column in term.columns]
        return like_rows(dense(self.H.matrix[:, marks]))

    def _profiles(self, totals: Array, K: Diagonal, L: Diagonal) -> Profiles:
        if np.all(totals == totals[0]):  # the indicators then need no copy
            return Profiles(self.Z, ratio(1, totals[0] * L.vector, 0), K, L, 1.0)
        return super()._profiles(totals, K, L)
