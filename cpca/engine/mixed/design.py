"""The design of a mixed model, on arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.groups import crossed, is_nested, numbered


@dataclass(frozen=True)
class RandomTerm:
    """Each unit has effects on these columns, whose covariance matrix σ²Γ is estimated.

    The columns are made uncorrelated and of unit size, so that no origin or scale matters to the
    search. `back` turns effects on them into effects on the columns as written.
    """

    label: str
    grouping: str
    names: tuple[str, ...]
    codes: Array
    columns: Array
    back: Array

    @classmethod
    def of(
        cls, label: str, grouping: str, names: tuple[str, ...], codes: Array, columns: Array
    ) -> RandomTerm:
        axes, triangle = np.linalg.qr(columns)
        root = np.sqrt(len(columns))
        signs = np.sign(np.diag(triangle))
        back = np.linalg.inv(triangle) * signs * root
        standard = axes * signs * root
        if np.ptp(columns[:, 0]) == 0:
            standard[:, 0] = standard[0, 0].round()
        return cls(label, grouping, names, codes, standard, back)

    @property
    def size(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The random terms that have the same units, side by side."""

    name: str
    codes: Array
    columns: Array
    terms: dict[int, slice]  # by its place among the model's, each term's columns

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def size(self) -> int:
        return int(self.columns.shape[1])

    def side_by_side(self, roots: list[Array]) -> Array:
        """From each of the model's terms' Λ, with Γ = ΛΛ', the grouping's own."""
        whole = np.zeros((len(roots[0]), self.size, self.size))
        for k, own in self.terms.items():
            whole[:, own, own] = roots[k]
        return whole

    def spread_out(self) -> Array:
        """Its part of Z, with each unit's columns together."""
        rows = len(self.codes)
        check_fits(rows * self.count * self.size, f"The random effects of {self.name}", "")
        Z = np.zeros((rows, self.count, self.size))
        Z[np.arange(rows), self.codes] = self.columns
        return Z.reshape(rows, -1)


@dataclass(frozen=True)
class MixedDesign:
    X: Array  # orthonormal
    weights: Array
    terms: tuple[RandomTerm, ...]

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The one with most effects is first. It is solved unit by unit, and the others whole."""
        by_name: dict[str, list[int]] = {}
        for k, term in enumerate(self.terms):
            by_name.setdefault(term.grouping, []).append(k)
        groupings = []
        for name, places in by_name.items():
            ends = np.cumsum([self.terms[k].size for k in places])
            own = {k: slice(e - self.terms[k].size, e) for k, e in zip(places, ends, strict=True)}
            columns = np.hstack([self.terms[k].columns for k in places])
            groupings.append(Grouping(name, self.terms[places[0]].codes, columns, own))
        return sorted(groupings, key=lambda grouping: -grouping.count * grouping.size)

    @cached_property
    def entries(self) -> list[tuple[int, int, int]]:
        """The variance parameters, grouping by grouping: a term, and a row and column of its Γ."""
        places = (k for grouping in self.groupings for k in grouping.terms)
        return [(k, i, j) for k in places for i in range(self.terms[k].size) for j in range(i + 1)]

    def marks(self, grouping: Grouping) -> Array:
        """For each of its parameters, the derivative of the grouping's Γ."""
        entries = [entry for entry in self.entries if entry[0] in grouping.terms]
        marks = np.zeros((len(entries), grouping.size, grouping.size))
        for mark, (k, i, j) in zip(marks, entries, strict=True):
            start = grouping.terms[k].start
            mark[start + i, start + j] = mark[start + j, start + i] = 1
        return marks

    def holders(self, grouping: Grouping) -> list[Grouping]:
        others = (other for other in self.groupings if other is not grouping)
        return [other for other in others if is_nested(grouping.codes, other.codes)]

    def of_copies(self, rows: Array, copies: Array, drawn: Grouping) -> MixedDesign:
        """For a sample of one grouping's units. Each copy of one is a unit of its own."""
        terms = []
        for term in self.terms:
            codes = numbered(term.codes[rows])
            if is_nested(term.codes, drawn.codes):
                codes = crossed(copies, codes)
            terms.append(replace(term, codes=codes, columns=term.columns[rows]))
        return MixedDesign(self.X[rows], self.weights[rows], tuple(terms))
