"""The reference grid of a row design, over which marginal means are taken.

Every combination of the factors' levels counts equally, whatever the data hold of it, unless a
factor is nested in another. A numeric variable stands at its mean, unless it is asked for or has
only two values. A factor that is computed from variables which others read too is not crossed with
those, but follows them.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, warn
from cpca.formula.designs.builders import BUILDERS
from cpca.formula.designs.encoder import Encoder
from cpca.formula.designs.nesting import grid_weights
from cpca.formula.designs.sources import sources
from cpca.formula.designs.variables import Namespace
from cpca.formula.expressions.expression import expression, outermost, variable_names
from cpca.formula.expressions.reach import Reach
from cpca.formula.expressions.uses import uses
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.numeric import factorize, floats, holds_numbers
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import entries
from cpca.formula.text.terms import Factor
from cpca.linalg.arrays import Array, check_fits, dense
from cpca.linalg.groups import group_means, is_constant_within, of_groups

_ROWS_AT_ONCE = 2000  # building a design costs as much for one row as for so many


@dataclass(frozen=True, eq=False)
class Levels:
    """A variable as groups: of the rows, or of the responses."""

    name: str
    labels: pd.Index
    codes: Array

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, name: str, values: Any) -> Levels:
        codes, labels = factorize(pd.Series(values))
        if codes.min() < 0:
            raise CPCAError(f"{name!r} has a missing value, so it cannot make groups.")
        return cls(name, labels, codes)


class _Points(NamedTuple):
    """The rows of a grid: each factor's values, and the mean that each row joins, by its weight."""

    values: dict[Factor, Array]
    cells: Array
    weights: Array | None


@dataclass(frozen=True)
class Grid:
    encoder: Encoder
    values: Mapping[Factor, Array]
    table: Table
    scoped: Mapping[str, pd.Series]  # the vectors that the design took from the scope
    axis: Axis
    counts: Array | None

    @cached_property
    def factors(self) -> dict[Factor, Levels]:
        """Those that have levels."""
        by_factor: dict[Factor, Levels] = {}
        for factor, values in self.values.items():
            name = self._name(factor)
            labels = self.encoder.codings[factor].levels
            is_taken = any(other.name == name for other in by_factor.values())
            if self._shares_variables(factor) and (is_taken or self._merges_values(factor)):
                continue
            name = factor.text if is_taken else name
            if labels is not None:
                by_factor[factor] = Levels(name, labels, values)
            elif factor.kind == "lookup" and values.shape[1] == 1 and len(np.unique(values)) == 2:
                by_factor[factor] = Levels.of(name, self._variable(name, values))
        crossed = {name for factor in by_factor for name in self._sources(factor)}
        for factor in [factor for factor in self.values if factor not in by_factor]:
            for name in self._read_by([factor]):
                if name not in crossed and self._has_levels(name, factor):
                    by_factor[Factor(name, "lookup")] = Levels.of(name, self._column(name))
        return by_factor

    @cached_property
    def names(self) -> list[str]:
        with_levels = (f for f in self.values if f in self.factors or len(self._sources(f)) < 2)
        return list(dict.fromkeys([*map(self._name, with_levels), *self._free_variables]))

    def levels(self, name: str) -> Levels | None:
        """A variable of the design, by its own name or as the formula writes it."""
        for factor, levels in self.factors.items():
            if name in (levels.name, factor.text):
                return levels
        for factor, values in self.values.items():
            is_known = self._has(name) or (factor.kind == "lookup" and values.shape[1:] == (1,))
            if name == self._name(factor) and is_known:
                return Levels.of(name, self._variable(name, values))
        return Levels.of(name, self._column(name)) if name in self._free_variables else None

    def design(self, chosen: Sequence[Levels]) -> Array:
        """The mean row of G for each combination of these levels, the last varying fastest."""
        return next(self.designs([chosen], {}))

    def designs(
        self, choices: Sequence[Sequence[Levels]], places: Mapping[Levels, Array]
    ) -> Iterator[Array]:
        """`design` for each choice. A variable in `places` takes only those of its levels."""
        for factor in filter(self._hides_variable, self.values):
            warn(
                f"The means cannot follow the variable within {factor.text!r}, and take that term "
                "as a variable of its own. Put the variable in data, or give it a name."
            )
        batch: list[_Points] = []
        for chosen in choices:
            batch.append(self._points(chosen, places))
            if sum(len(points.cells) for points in batch) >= _ROWS_AT_ONCE:
                yield from self._mean_rows(batch)
                batch = []
        if batch:
            yield from self._mean_rows(batch)

    def _points(self, chosen: Sequence[Levels], places: Mapping[Levels, Array]) -> _Points:
        every = [*chosen, *(one for one in self.factors.values() if one not in chosen)]
        taken = [places.get(one, np.arange(len(one))) for one in every]
        shape = [len(codes) for codes in taken]
        size = math.prod(shape)
        width = sum(coding.width for coding in self.encoder.codings.values())
        check_fits(size * width, "The grid of all the factors' levels", "Use fewer factors.")
        indices = np.indices(shape).reshape(len(shape), size)
        points = {one: codes[at] for one, codes, at in zip(every, taken, indices, strict=True)}
        values = {factor: self._at(factor, points, size) for factor in self.values}
        cells = np.arange(size) // (size // math.prod(shape[: len(chosen)]))
        terms = self.encoder.terms
        weights = grid_weights(
            {factor: levels.codes for factor, levels in self.factors.items()},
            {factor: points[levels] for factor, levels in self.factors.items()},
            [*terms.conditions, *terms.model],
        )
        return _Points(values, cells, weights)

    def _mean_rows(self, batch: Sequence[_Points]) -> Iterator[Array]:
        values = batch[0].values
        if len(batch) > 1:
            values = {f: _stacked([points.values[f] for points in batch]) for f in values}
        ends = np.cumsum([len(points.cells) for points in batch])
        matrix = dense(self.encoder.build(values, int(ends[-1])).matrix)
        for rows, (_, cells, weights) in zip(np.split(matrix, ends[:-1]), batch, strict=True):
            means = group_means(rows, cells, weights)
            yield np.where(np.bincount(cells, weights)[:, None] > 0, means, np.nan)

    def _at(self, factor: Factor, points: Mapping[Levels, Array], size: int) -> Array:
        is_coded = self.values[factor].ndim == 1
        if is_coded and factor in self.factors:
            return points[self.factors[factor]]
        values = self.values[factor] if is_coded else dense(self.values[factor])
        for levels, codes in points.items():
            is_own = levels.name == self._name(factor) or levels is self.factors.get(factor)
            if is_own and is_constant_within(values.reshape(len(values), -1), levels.codes):
                return of_groups(values, levels.codes)[codes]
        if factor.kind == "python" and self._read_by([factor]):
            with suppress(CPCAError):  # it reads other rows, or a matrix
                rows = self._rows_for(factor, points, size)
                return rows.recode(factor, self.encoder.variables[factor])
        if is_coded or any(levels.name in self._sources(factor) for levels in points):
            raise CPCAError(
                f"The means need {factor.text!r} at each combination of the other factors, and "
                "it cannot be computed there. Put its variables in the table, and let it read "
                "only its own row; or write the design with ':' and '*'."
            )
        if factor not in self._means:
            self._means[factor] = np.average(values, axis=0, weights=self.counts)
        return np.tile(self._means[factor], (size, 1))

    @cached_property
    def _means(self) -> dict[Factor, Array]:
        return {}

    def _rows_for(self, factor: Factor, points: Mapping[Levels, Array], size: int) -> Namespace:
        """The grid as new rows, with the variables that this factor reads."""
        frame = pd.DataFrame(index=range(size))
        tables: dict[str, pd.DataFrame] = {}
        for source in sources(factor, self.encoder.variables[factor]):
            if self._has(source.label):
                home = tables.setdefault(source.name, frame[[]].copy()) if source.column else frame
                home[source.column or source.name] = self._typical(source.label, points, size)
        return Namespace.of_new_rows(frame, tables)

    def _sources(self, factor: Factor) -> list[str]:
        return self._factor_sources[factor]

    @cached_property
    def _factor_sources(self) -> dict[Factor, list[str]]:
        return {factor: self._sources_of(factor) for factor in self.values}

    def _sources_of(self, factor: Factor) -> list[str]:
        if factor.kind == "python" and "mem" in expression(factor.code).functions:
            return []  # maps have no value at the mean coordinates, so their own means are taken
        return [source.label for source in sources(factor, self.encoder.variables[factor])]

    @cached_property
    def _free_variables(self) -> list[str]:
        """Those that the design follows. It does not follow the g of a crossed C(g + h)."""
        return self._read_by(factor for factor in self.values if factor not in self.factors)

    def _has_levels(self, name: str, factor: Factor) -> bool:
        """Whether the factor is averaged over this variable's values, and not taken at its mean."""
        column = self._column(name)
        values = self.values[factor]
        if column.ndim > 1 or (holds_numbers(column) and column.nunique() != 2):
            return False
        if values.ndim == 1:
            return True
        learned = self.encoder.variables[factor].learned
        if learned is None or column.dtype.kind in "mM" or name in uses(factor.code).options:
            return False  # a date is no factor, and nor is the g of scale(x, by=g)
        codes = pd.factorize(column)[0]
        return codes.min() >= 0 and (
            learned.reach is Reach.OWN_ROW or is_constant_within(dense(values), codes)
        )

    def _hides_variable(self, factor: Factor) -> bool:
        """Whether it transforms what it picks from a matrix or a dict, as np.log(M[:, 0]) does."""
        learned = self.encoder.variables[factor].learned
        if learned is None or outermost(factor) in ("C", *BUILDERS):
            return False
        picked = uses(factor.code).selections
        tree = expression(factor.code).tree
        inner = tree.args[0] if isinstance(tree, ast.Call) and outermost(factor) == "I" else tree
        if not picked or isinstance(inner, ast.Subscript | ast.Attribute):
            return False
        hidden = (name in picked and not self._has(name) for name in self._sources(factor))
        return learned.reach is Reach.FIXED or any(hidden)

    def _shares_variables(self, factor: Factor) -> bool:
        others = {name for f in self.values if f != factor for name in self._sources(f)}
        return bool(others & set(self._sources(factor)))

    def _merges_values(self, factor: Factor) -> bool:
        """Whether it has fewer levels than its variables do, as I(g == 'a') may and C(g) cannot."""
        names = self._sources(factor)
        codes = self.values[factor]
        if factor.kind == "lookup" or codes.ndim > 1:
            return False
        if len(names) > 1 or not self._has(names[0]):
            return len(names) > 1 or outermost(factor) != "C"
        column = self._column(names[0])
        return column.ndim > 1 or column.nunique() > len(np.unique(codes))

    def _read_by(self, factors: Iterable[Factor]) -> list[str]:
        """The variables among their sources that were kept."""
        names = dict.fromkeys(name for factor in factors for name in self._sources(factor))
        return [name for name in names if self._has(name)]

    def _typical(self, name: str, points: Mapping[Levels, Array], size: int) -> Any:
        column = self._column(name)
        for levels, codes in points.items():
            if levels.name == name and len(levels) == column.nunique():
                return column.array[of_groups(np.arange(len(column)), levels.codes)[codes]]
        if column.ndim > 1 or not holds_numbers(column):
            raise CPCAError(f"{name!r} has no mean.")
        return np.full(size, np.average(floats(column), weights=self.counts))

    def _variable(self, name: str, values: Array) -> Any:
        return self._column(name) if self._has(name) else values[:, 0]

    def _has(self, name: str) -> bool:
        return name in self.table or name in self.scoped

    def _column(self, name: str) -> Any:
        if name in self.scoped:
            return self.scoped[name]
        return entries(name, name, self.table, self.axis)

    def _name(self, factor: Factor) -> str:
        return self._factor_names[factor]

    @cached_property
    def _factor_names(self) -> dict[Factor, str]:
        return {factor: self._name_of(factor) for factor in self.values}

    def _name_of(self, factor: Factor) -> str:
        """That of its variable, if it has only one."""
        names = variable_names(factor)
        read = self._read_by([factor]) or [n for n in names if n in self.table] or names[:1]
        return read[0] if len(read) == 1 else factor.text


def _stacked(values: Sequence[Array]) -> Array:
    """A factor's codes, or its columns, for several grids."""
    return np.concatenate([piece if piece.ndim == 1 else dense(piece) for piece in values])
