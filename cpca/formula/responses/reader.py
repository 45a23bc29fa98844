"""The left of the formula, as one block. It bypasses formulaic, which is slow on many columns."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from itertools import compress, filterfalse
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, listing, shorten
from cpca.formula.expressions.expression import YIELDING, callers_own, expression
from cpca.formula.expressions.gaps import lacking_rows, only_own_gaps, with_gaps
from cpca.formula.expressions.learning import Bound, Individuals, learn
from cpca.formula.expressions.reach import Reach, row_by_row
from cpca.formula.expressions.scope import Scope
from cpca.formula.expressions.uses import Uses, uses
from cpca.formula.expressions.values import Unlabelled, data_of
from cpca.formula.responses import transforms
from cpca.formula.responses.blocks import (
    as_block,
    has_row_labels,
    likely_axis,
    on_axis,
    side_by_side_blocks,
    with_labels_of,
)
from cpca.formula.responses.recipe import Reading, Recipe
from cpca.formula.responses.selection import (
    SELECTORS,
    Columns,
    columns_behind,
    listed_positions,
    lists_columns,
    selector_positions,
    signed_pieces,
    stem_positions,
)
from cpca.formula.responses.suspects import suspect_columns
from cpca.formula.responses.undefined import (
    DeferredExpression,
    check_columns_met,
    check_defined,
    invalid_operations,
)
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import from_foreign, is_foreign, plain
from cpca.formula.tables.holding import holding, is_dask_table
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import is_sparse_frame, widened
from cpca.formula.tables.table import ABSENT, Table, unknown_name
from cpca.formula.text.r_spellings import check_spelling
from cpca.formula.text.syntax import QUOTED, call_of, has_dot, plain_name, quote_dotted, split

# Within these, `a + b` chooses two columns.
_BLOCK_FUNCTIONS = (*transforms.OF_ABUNDANCES, "thresholds", "dominance", "C")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SELECTOR = re.compile(rf"(?<![\w.])({'|'.join(SELECTORS)})\([^()]*\)")


def read_block(
    text: str,
    table: Table,
    scope: Scope,
    elsewhere: Collection[str] = (),
    rows: Individuals | None = None,
    as_items: bool = False,
    subset: Axis | None = None,
) -> Reading:
    """`elsewhere` holds the names that the rest of the call uses.

    Without `rows` this is a first reading, which serves to find the incomplete rows. It takes all
    the rows, or all those of `subset`.
    """
    return BlockReader(Recipe(text, as_items), table, scope, elsewhere, rows, subset).read()


class BlockReader:
    """Until the last step, a choice among the table's columns is only their positions."""

    def __init__(
        self,
        recipe: Recipe,
        table: Table,
        scope: Scope,
        elsewhere: Collection[str],
        rows: Individuals | None,
        subset: Axis | None = None,
    ) -> None:
        self.recipe = recipe
        self.table = table
        self.scope = scope
        self.taken = {at for name in elsewhere for at in table.positions(name)}
        self.is_first = rows is None
        if rows is None and subset is not None:
            rows = Individuals(subset)
        if rows is None and not is_dask_table(table.frame) and len(table.frame.index):
            rows = Individuals(Axis(table.frame.index, "rows"))
        self.rows = rows
        self.used: set[int] = set()
        self.stems: set[str] = set()
        self.gathered: dict[int, str] = {}  # by position, the text that took the column in
        self.doubts: list[str] = []
        self.deferred: list[DeferredExpression] = []

    def read(self) -> Reading:
        text = self.recipe.text
        check_spelling(text)
        self.recipe.own_functions.update(name for name in YIELDING if callers_own(name, self.scope))
        block = self._block(self._sum(text))
        if len(block.shape) != 2 or block.shape[1] == 0:
            raise CPCAError(
                f"{shorten(text, 60)!r} gives no matrix of responses. It needs rows, and at "
                "least one column."
            )
        if hasattr(block, "columns") and not block.columns.is_unique:
            repeated = block.columns[block.columns.duplicated()].unique()
            raise CPCAError(f"The responses repeat the name {listing(repeated)}. Rename them.")
        stem = next(iter(self.stems)) if len(self.stems) == 1 and hasattr(block, "columns") else ""
        if stem and not block.columns.equals(self.recipe.selections[stem]):
            stem = stem if set(block.columns).issubset(self.recipe.selections[stem]) else ""
        used = frozenset(self.used)
        return Reading(block, self.recipe, used, stem, tuple(self.doubts), tuple(self.deferred))

    def _sum(self, text: str, in_function: bool = False) -> Any:
        pieces: list[Any] = []
        shift = 0.0
        for sign, piece in signed_pieces(text):
            number = self._number(piece, pieces) if in_function else None
            if number is not None:
                shift += -number if sign == "-" else number
            elif sign == "-":
                pieces = [self._without(self._joined(pieces), piece)]
            else:
                pieces.append(self._piece(piece))
        joined = self._joined(pieces)
        return self._shifted(self._block(joined), shift, text) if shift else joined

    def _number(self, text: str, earlier: list[Any]) -> float | None:
        """The 1 of clr(y + 1), which is added to every response."""
        value = float(text) if _NUMBER.fullmatch(text) else self.scope.get(text)
        if not isinstance(value, numbers.Real):
            return None
        # A column may be named 1. Choosing it again would do nothing, so then the number is meant.
        chosen = {at for one in earlier if isinstance(one, Columns) for at in one.positions}
        is_repeated = text not in self.scope and chosen.intersection(self.table.positions(text))
        if text in self.table and not is_repeated:
            return None
        if text in self.scope and stem_positions(self.table, text):
            return None
        return self.recipe.shifts.setdefault(text, float(value))

    def _shifted(self, block: Any, shift: float, text: str) -> Any:
        with explained(f"Cannot evaluate {shorten(text, 60)!r}"):
            return widened(block) + shift

    def _piece(self, text: str) -> Any:
        if text == ".":
            return self._chosen(text, lambda: list(range(len(self.table.names))))
        name = plain_name(text)
        call = call_of(text)
        if name is not None:
            named = self._name(name)
            if named is not ABSENT:
                return named if isinstance(named, Columns) else self._given(named, name)
            if not self._is_attribute(text):
                raise unknown_name(name, self.table.names)
        if call is None and text in self.table.names:
            raise CPCAError(f"The name {text!r} needs back-quotes in a formula: `{text}`.")
        is_list = text[0] + text[-1] == "[]" and len(split(text[1:-1], ",")) > 1
        if is_list and all(name.strip("'\"`") in self.table for _, name in split(text[1:-1], ",")):
            return self._sum(re.sub(r"""['"]""", "`", text[1:-1]).replace(",", " +"))
        if len(split(text, ":,")) > 1:
            raise CPCAError(
                f"Cannot read the responses {shorten(text, 60)!r}. Join names with '+', or name a "
                "block: t stands for t1, t2 and so on."
            )
        if call and call[0] in SELECTORS:
            return self._selected(text)
        if call and call[0] in ("", "cbind"):
            arguments = [argument for _, argument in split(call[1], ",")]
            if call[0] == "cbind":  # as in R, each argument is arithmetic
                arguments = [
                    f"{{{a}}}" if len(split(a, "+-")) > 1 and not has_dot(a) else a
                    for a in arguments
                ]
            return self._sum(" + ".join(arguments))
        if call and call[0] == "C" and self.recipe.as_items and len(split(call[1], ",")) == 1:
            return self._sum(call[1])
        return self._evaluate(text[1:-1].strip() if text[0] + text[-1] == "{}" else text)

    def _is_attribute(self, text: str) -> bool:
        return text.split(".")[0] in self.scope

    def _selected(self, text: str) -> Columns:
        selected = self._chosen(text, lambda: selector_positions(self.table, self.scope, text))
        if not selected.positions and not selected.covered:
            raise CPCAError(f"{text} finds no column among {listing(self.table.names)}.")
        return selected

    def _name(self, name: str) -> Any:
        """A choice of columns, an object from the scope, or ABSENT."""
        if self.table.positions(name):
            return Columns(self.table.positions(name))
        from_scope = self.scope.lookup(name)
        stem = stem_positions(self.table, name)
        is_stem = not self.taken.issuperset(stem)
        if not _is_block(from_scope):
            self.stems |= {name} if is_stem else set()
            return self._chosen(name, lambda: stem) if is_stem else ABSENT
        if is_stem and not self.scope.explicit:
            raise CPCAError(
                f"{name!r} is both a variable in your scope and the stem of the columns "
                f"{listing(self.table.names[k] for k in stem)}. For the columns pass context={{}}; "
                f"for the variable pass context={{{name!r}: {name}}}."
            )
        if not lists_columns(self.table, from_scope):
            return from_scope
        listed = listed_positions(self.table, from_scope)
        self.recipe.selections[name] = self.table.frame.columns.take(listed)
        return Columns(listed)

    def _chosen(self, text: str, find: Callable[[], list[int]]) -> Columns:
        """Those of the columns found that the rest of the call does not use."""
        covered = find()
        positions = list(filterfalse(self.taken.__contains__, covered))
        self.recipe.selections[text] = self.table.frame.columns.take(np.array(positions, dtype=int))
        self.gathered |= dict.fromkeys(positions, text)
        return Columns(positions, frozenset(self.taken.intersection(covered)))

    def _given(self, value: Any, name: str) -> Any:
        """A block from the caller's scope."""
        block = as_block(value, name, rename=False)
        self._note_block(name, block, examined=True)
        return self._on_rows(block, repr(name))

    def _note_block(self, name: str, block: Any, examined: bool) -> None:
        self.recipe.selections[name] = getattr(block, "columns", pd.RangeIndex(block.shape[-1]))
        if examined and self.is_first and block.shape[1] > 1 and not is_sparse_frame(block):
            for column, kind in suspect_columns(block, range(block.shape[1]), runs=True):
                self.doubts.append(
                    f"{name!r} holds the column {column!r}, which looks like {kind}. To leave it "
                    f"out, drop it from {name}."
                )

    def _without(self, block: Any, text: str) -> Columns:
        name = plain_name(text)
        if name is not None and name in self.table and not self.table.positions(name):
            return block  # a level of the index, which was never among the columns
        stems = set(self.stems)
        unwanted = Columns(self.table.positions(name or ""))
        if not unwanted.positions:
            behind = columns_behind(self.table, self.scope, text) if text in self.scope else []
            unwanted = (
                Columns(listed_positions(self.table, behind)) if behind else self._piece(text)
            )
        self.stems = stems
        if not (
            isinstance(block, Columns) and isinstance(unwanted, Columns) and block.meets(unwanted)
        ):
            raise CPCAError(
                f"Cannot take {shorten(text, 40)!r} out of the responses: '-' removes columns of "
                "data that came before it. For a difference, write {a - b}."
            )
        return block.without(unwanted)

    def _evaluate(self, text: str) -> Any:
        code, inner = self._with_inner_blocks(text)
        parsed = expression(code)
        ready = frozenset(name for name, v in inner.items() if not isinstance(v, Columns))
        raw: dict[str, Any] = {}

        def lookup(name: str) -> Any:
            raw[name] = inner[name] if name in inner else self._operand(name, uses(code))
            value = raw[name]
            if isinstance(value, Columns):
                value = self._columns(value, single=name in self.table and name not in inner)
            elif name not in ready:
                value = self._adopted(value)
            return value if parsed.outermost in ("C", "thresholds") else widened(value)

        values = parsed.bind(lookup, self.table.names)
        callables = parsed.callables(self.scope, self._functions())
        bound = Bound(parsed, values, callables, self.scope, ready)
        rows = self.rows or Individuals(likely_axis(values.values()))
        with invalid_operations() as invalid:
            learned, value = learn(bound, rows)
        self.recipe.learned[text] = learned
        check_defined(text, invalid, value)
        inputs = bound.row_inputs(rows.axis)
        check_columns_met(text, inputs.values(), value)
        if holding(value).is_deferred:
            self.deferred.append(DeferredExpression(text, bound, learned.state, inputs, value))
        for name in (n for n in inputs if n not in inner and not isinstance(raw[n], Columns)):
            if inputs[name].ndim == 1:
                self.recipe.vectors.add(name)
            self._note_block(name, as_block(inputs[name], name, False), name in uses(code).whole)
        block = self._labelled(value, inputs, text)
        if self.rows is None and not any(has_row_labels(v) for v in raw.values()):
            block = Unlabelled(block) if isinstance(block, pd.DataFrame) else block
        if learned.reach is Reach.OTHER_ROWS and self.is_first:
            # A gap in one row may have spread to others, which the second reading will mend.
            block = only_own_gaps(block, lacking_rows(bound, rows.axis))
        if learned.reach is not Reach.FIXED and not self._is_block_function(parsed.outermost):
            block = with_gaps(bound, rows.axis, block)
        self.recipe.indicators.update(block.columns if parsed.outermost == "C" else ())
        return self._on_rows(block, repr(shorten(text, 60)))

    def _is_block_function(self, name: str | None) -> bool:
        return name in _BLOCK_FUNCTIONS and name not in self.recipe.own_functions

    def _with_inner_blocks(self, text: str) -> tuple[str, dict[str, Any]]:
        """Read what is not Python but a choice of columns, and put a name in its place."""
        inner: dict[str, Any] = {}

        def named(piece: str, value: Any) -> str:
            inner[piece.replace("`", "")] = value
            return "`" + piece.replace("`", "") + "`"

        call = call_of(text)
        if call and call[0]:
            first, *others = [piece for _, piece in split(call[1], ",")]
            is_block = self._is_block_function(call[0]) and not re.match(r"\w+\s*=(?!=)", first)
            if is_block or re.match(r"\.(?![\w.])", first):
                name = named(first, self._sum(first, in_function=True))
                text = f"{call[0]}({', '.join([name, *others])})"
        masked = QUOTED.sub(lambda match: "q" * len(match[0]), text)
        for match in reversed(list(_SELECTOR.finditer(masked))):
            piece = text[match.start() : match.end()]
            text = text[: match.start()] + named(piece, self._selected(piece)) + text[match.end() :]
        return quote_dotted(text, self._is_dotted_name), inner

    def _is_dotted_name(self, name: str) -> bool:
        return name in self.table or name in self.scope

    def _operand(self, name: str, used: Uses) -> Any:
        from_scope = self.scope.lookup(name)
        is_option = isinstance(from_scope, list) and name in used.options
        if name not in self.table and (
            is_option or name == "np" or isinstance(from_scope, ModuleType)
        ):
            return from_scope
        if name in self.table and not self.table.positions(name):
            return self.table.get(name)  # a level of the index
        named = self._name(name)
        return from_scope if named is ABSENT else named

    def _adopted(self, value: Any) -> Any:
        if self.rows is not None:
            return self.rows.axis.adopt(value)
        return from_foreign(value) if is_foreign(value) else plain(value)

    def _labelled(self, value: Any, inputs: Mapping[str, Any], text: str) -> Any:
        value = with_labels_of(inputs.values(), data_of(value))
        # A function of one variable from the scope keeps that variable's name.
        alone = next(iter(inputs)) if len(inputs) == 1 else None
        if alone in self.recipe.vectors and getattr(value, "ndim", 0) == 1:
            text = self.recipe.selections[alone][0]
        return as_block(value, text, rename=True)

    def _functions(self) -> dict[str, Any]:
        @row_by_row
        def dominance(ranks: Any, low_is_best: bool = True) -> Any:
            if len(self.stems) == 1 and isinstance(ranks, pd.DataFrame):
                pattern = re.escape(next(iter(self.stems))) + "[._]"
                ranks = ranks.rename(columns=lambda x: re.sub("^" + pattern, "", label_text(x)))
            return transforms.dominance(ranks, low_is_best)

        return {**transforms.IN_FORMULAS, "dominance": dominance}

    def _joined(self, pieces: list[Any]) -> Any:
        if all(isinstance(piece, Columns) for piece in pieces):
            return sum(pieces[1:], pieces[0]) if pieces else Columns([])
        return side_by_side_blocks([self._block(piece) for piece in pieces])

    def _block(self, value: Any) -> Any:
        if not isinstance(value, Columns):
            return value
        return self._on_rows(self._columns(value), "the responses")

    def _columns(self, choice: Columns, single: bool = False) -> Any:
        """On all rows. With `single`, a column that was named is a Series."""
        table = self.table
        positions = choice.positions
        self.used.update(positions)
        if single and len(positions) == 1:
            return table.get(table.names[positions[0]])
        block = table.columns_at(positions)
        if self.is_first and self.gathered:
            self._examine(block, positions)
        return block

    def _examine(self, block: Any, positions: list[int]) -> None:
        gathered = list(compress(itertools.count(), map(self.gathered.__contains__, positions)))
        text = self.gathered[positions[gathered[0]]] if gathered else ""
        for column, kind in suspect_columns(block, gathered, runs=text == "."):
            self.doubts.append(
                f"{text!r} took in {column!r}, which looks like {kind}. To leave it out, write "
                f"{text} - `{column}`."
            )

    def _on_rows(self, block: Any, what: str) -> Any:
        """The block on the rows that are being read, in their order."""
        if self.rows is None or is_dask_table(block):
            return block
        return on_axis(block, self.rows.axis, what)


def _is_block(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or is_foreign(value)
    dimensions = getattr(value, "ndim", 0)
    return listed or (isinstance(dimensions, int) and dimensions > 0)
