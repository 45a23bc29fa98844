"""A block of responses for new rows, read as the training rows were."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from cpca.errors import CPCAError, listing
from cpca.formula.expressions.expression import expression
from cpca.formula.expressions.gaps import with_gaps
from cpca.formula.expressions.scope import Scope
from cpca.formula.responses.reader import BlockReader
from cpca.formula.responses.recipe import Recipe
from cpca.formula.responses.selection import Columns
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import widened
from cpca.formula.tables.table import ABSENT, Table, unknown_name


def read_again(recipe: Recipe, table: Table) -> Any:
    """The block for new rows."""
    return _Replayer(recipe, table, Scope({}), (), None).read().block


class _Replayer(BlockReader):
    """Reads new rows: every name means what it meant in the fit, and nothing is learned."""

    def _number(self, text: str, earlier: list[Any]) -> float | None:
        return self.recipe.shifts.get(text)

    def _is_attribute(self, text: str) -> bool:
        return text in self.recipe.learned

    def _is_dotted_name(self, name: str) -> bool:
        return name in self.table or name in self.recipe.selections

    def _name(self, name: str) -> Any:
        if name in self.recipe.selections:
            return self._chosen(name, list)
        return Columns(self.table.positions(name)) if self.table.positions(name) else ABSENT

    def _chosen(self, text: str, find: Callable[[], list[int]]) -> Columns:
        wanted = self.recipe.selections[text]
        columns = self.table.frame.columns
        positions = columns.get_indexer(wanted) if columns.is_unique else np.full(len(wanted), -1)
        if np.any(positions < 0) and text != ".":
            raise CPCAError(
                f"The new rows lack the responses {listing(wanted[positions < 0])}. Add them."
            )
        if text != "." and len(wanted) and all(label_text(x).startswith(text) for x in wanted[:3]):
            self.stems.add(text)
        return Columns([int(at) for at in positions if at >= 0])

    def _without(self, block: Any, text: str) -> Columns:
        with suppress(CPCAError):  # new rows need not have what was left out
            return block.without(self._piece(text))
        return block

    def _evaluate(self, text: str) -> Any:
        learned = self.recipe.learned[text]
        learned.check_new_rows()
        _, inner = self._with_inner_blocks(text)
        keeps_types = expression(learned.text).outermost in ("C", "thresholds")
        inputs: dict[str, Any] = {}
        for name in learned.by_row:
            operand = inner[name] if name in inner else self._name(name)
            if operand is ABSENT and name not in self.table:
                raise unknown_name(name, self.table.names)
            if operand is ABSENT:
                operand = self.table.get(name)
            elif isinstance(operand, Columns):
                is_block = name in inner or name in self.recipe.selections
                operand = self._columns(operand, single=not is_block or name in self.recipe.vectors)
            inputs[name] = operand if keeps_types else widened(operand)
        bound = learned.bound(inputs.__getitem__, self._functions())
        block = self._labelled(learned.replay(bound), inputs, text)
        assert self.rows is not None
        if not self._is_block_function(expression(learned.text).outermost):
            block = with_gaps(bound, self.rows.axis, block)
        return self._on_rows(block, repr(text))
