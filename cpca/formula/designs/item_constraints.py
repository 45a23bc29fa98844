"""Constraints on the categories of items (Hwang and Takane 2002)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpca.errors import CPCAError, explained, listing, show, warn
from cpca.formula.designs.constraints import Constraints
from cpca.formula.responses.items import MISSING, Items
from cpca.formula.tables.axis import Axis
from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement, span


@dataclass(frozen=True)
class ItemConstraints:
    items: Items

    def __call__(self, function: str, arguments: list[Any], options: dict[str, Any]) -> Array:
        """R for equal(), linear() and null(), whose arguments may be whole items."""
        names = [str(argument) for argument in arguments if isinstance(argument, str | int)]
        whole = (
            len(names) == len(arguments)
            and bool(names)
            and all(name in self.items.levels for name in names)
        )
        if function == "linear":
            if not whole or set(options) - {"at"}:
                raise CPCAError(
                    "linear() takes names of items, and perhaps at=. The items are "
                    f"{listing(self.items.levels)}."
                )
            return np.hstack([self._linear(name, options.get("at")) for name in names])
        axis = Axis(self.items.table.index, "responses")
        if function == "null" or not whole:
            matrix = Constraints(axis)(function, arguments, options)
            if np.any(np.abs(matrix.sum(axis=0)) > 1e-9 * np.abs(matrix).sum(axis=0)):
                warn(
                    "A column of null() does not sum to zero. Category points can all be shifted, "
                    "so only combinations of its columns that sum to zero constrain them."
                )
            return matrix
        shared = [
            x
            for x in self.items.levels[names[0]]
            if all(x in self.items.levels[name] for name in names)
        ]
        if not shared:
            raise CPCAError(
                f"equal() ties categories of the same name, and {listing(names)} share none."
            )
        return np.hstack(
            [Constraints(axis)("equal", [f"{n}[{x}]" for n in names], options) for x in shared]
        )

    def _linear(self, name: str, at: Any) -> Array:
        levels = [level for level in self.items.levels[name] if level != MISSING]
        if at is None and name not in self.items.positions:
            raise CPCAError(
                f"The categories of {name!r} have no order. Make it an ordered "
                f"Categorical, or give their positions, as in linear({name}, at=[1, 2, 3])."
            )
        with explained("at= of linear() must hold numbers"):
            points = np.asarray(self.items.positions[name] if at is None else at, float)
        if points.shape != (len(levels),):
            raise CPCAError(
                f"at= needs a number for each category of {show(name)}: {listing(levels, 10)}."
            )
        curved = complement(span(np.column_stack([np.ones(len(points)), points - points.mean()])))
        matrix = np.zeros((len(self.items.owner), curved.shape[1]))
        matrix[np.flatnonzero(self.items.table["item"] == name)[: len(levels)]] = curved
        return matrix
