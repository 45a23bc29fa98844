"""The left of the formula, as one block. It bypasses formulaic, which is slow on many columns."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress, filterfalse
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, explained, listing, shorten
from cpca.formula.expressions.expression import expression
from cpca.formula.expressions.gaps import lacking_rows, with_gaps
from cpca.formula.expressions.learning import Bound, Individuals, Learned, learn
from cpca.formula.expressions.reach import Reach, row_by_row
from cpca.formula.expressions.scope import Scope
from cpca.formula.expressions.uses import Uses, uses
from cpca.formula.expressions.values import Unlabelled, data_of, height
from cpca.formula.responses import transforms
from cpca.formula.responses.blocks import has_row_labels, on_axis, side_by_side_blocks
from cpca.formula.responses.selection import (
    SELECTORS,
    Choice,
    columns_behind,
    listed_positions,
    lists_columns,
    selector_positions,
    stem_positions,
)
from cpca.formula.responses.suspects import suspect_columns
from cpca.formula.tables.axis import Axis, axis_of
from cpca.formula.tables.containers import from_foreign, is_foreign, missing_cells, plain
from cpca.formula.tables.labels import is_default, is_labelled, label_text
from cpca.formula.tables.numeric import all_numbers, is_sparse_frame, widened
from cpca.formula.tables.table import ABSENT, Table, unknown_name
from cpca.formula.text.r_spellings import check_spelling
from cpca.formula.text.syntax import QUOTED, call_of, has_dot, plain_name, quote_dotted, split
from cpca.linalg.arrays import Array, is_lazy

# Within these, `a + b` chooses two columns.
BLOCK_FUNCTIONS = ("hellinger", "chord", "clr", "thresholds", "dominance", "C")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SELECTOR = re.compile(rf"(?<![\w.])({'|'.join(SELECTORS)})\([^()]*\)")


@dataclass(frozen=True)
class Recipe:
    """What reading a block learned, so that new rows are read the same way."""

    text: str
    as_items: bool = False  # the variables are categories already, so C() has nothing to do
    selections: dict[str, pd.Index] = field(default_factory=dict)  # by a block's name
    learned: dict[str, Learned] = field(default_factory=dict)  # by an expression's text
    shifts: dict[str, float] = field(default_factory=dict)  # numbers added to a whole block
    vectors: set[str] = field(default_factory=set)  # the blocks that were a single variable
    indicators: set[str] = field(default_factory=set)  # the columns that C() made

    @property
    def depends_on_sample(self) -> bool:
        return any(learned.depends_on_sample for learned in self.learned.values())

    @property
    def reads_other_rows(self) -> bool:
        return any(learned.reach is Reach.OTHER_ROWS for learned in self.learned.values())


@dataclass(frozen=True)
class Reading:
    block: Any  # a DataFrame, an array, a sparse array or a Dask collection
    recipe: Recipe
    used: frozenset[int]  # the positions of the table's columns that were read
    stem: str  # a prefix that all the labels share, and that other inputs may omit
    doubts: tuple[str, ...]  # about columns that came in with others


def read_block(
    text: str,
    table: Table,
    scope: Scope,
    elsewhere: Collection[str] = (),
    rows: Individuals | None = None,
    as_items: bool = False,
) -> Reading:
    """`elsewhere` holds the names that the rest of the call uses.

    Without `rows` this is a first reading, of all rows, which serves to find the incomplete ones.
    """
    return _Reader(Recipe(text, as_items), table, scope, elsewhere, rows).read()


def read_again(recipe: Recipe, table: Table) -> Any:
    """The block for new rows."""
    return _Replayer(recipe, table, Scope({}), (), None).read().block


class _Reader:
    """Until the last step, a choice among the table's columns is only their positions."""

    def __init__(
        self,
        recipe: Recipe,
        table: Table,
        scope: Scope,
        elsewhere: Collection[str],
        rows: Individuals | None,
    ) -> None:
        self.recipe, self.table, self.scope = recipe, table, scope
        self.taken = {at for name in elsewhere for at in table.positions(name)}
        self.is_first = rows is None
        if rows is None and not is_lazy(table.frame) and len(table.frame.index):
            rows = Individuals(Axis(table.frame.index, "rows"))
        self.rows = rows
        self.used: set[int] = set()
        self.stems: set[str] = set()
        self.gathered: dict[int, str] = {}  # by position, the text that took the column in
        self.doubts: list[str] = []

    def read(self) -> Reading:
        text = self.recipe.text
        check_spelling(text)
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
            stem = stem * set(block.columns).issubset(self.recipe.selections[stem])
        return Reading(block, self.recipe, frozenset(self.used), stem, tuple(self.doubts))

    def _sum(self, text: str, in_function: bool = False) -> Any:
        pieces: list[Any] = []
        shift = 0.0
        for sign, piece in _signed_pieces(text):
            number = self._number(piece) if in_function else None
            if number is not None:
                shift += -number if sign == "-" else number
            elif sign == "-":
                pieces = [self._without(self._joined(pieces), piece)]
            else:
                pieces.append(self._piece(piece))
        joined = self._joined(pieces)
        return self._shifted(self._block(joined), shift, text) if shift else joined

    def _number(self, text: str) -> float | None:
        """The 1 of clr(y + 1), which is added to every response."""
        value = float(text) if _NUMBER.fullmatch(text) else self.scope.get(text)
        if text in self.table or not isinstance(value, numbers.Real):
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
        name, call = plain_name(text), call_of(text)
        if name is not None:
            found = self._name(name)
            if found is not ABSENT:
                return found if isinstance(found, Choice) else self._given(found, name)
            if not self._is_attribute(text):
                raise unknown_name(name, self.table.names)
        if call is None and text in self.table.names:
            raise CPCAError(f"The name {text!r} needs back-quotes in a formula: `{text}`.")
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

    def _selected(self, text: str) -> Choice:
        found = self._chosen(text, lambda: selector_positions(self.table, self.scope, text))
        if not found.positions and not found.covered:
            raise CPCAError(f"{text} finds no column among {listing(self.table.names)}.")
        return found

    def _name(self, name: str) -> Any:
        """A choice of columns, an object from the scope, or ABSENT."""
        if self.table.positions(name):
            return Choice(self.table.positions(name))
        own, stem = self.scope.lookup(name), stem_positions(self.table, name)
        is_stem = not self.taken.issuperset(stem)
        if not _is_block(own):
            self.stems |= {name} if is_stem else set()
            return self._chosen(name, lambda: stem) if is_stem else ABSENT
        if is_stem and not self.scope.explicit:
            raise CPCAError(
                f"{name!r} is both a variable in your scope and the stem of the columns "
                f"{listing(self.table.names[k] for k in stem)}. For the columns pass context={{}}; "
                f"for the variable pass context={{{name!r}: {name}}}."
            )
        if not lists_columns(self.table, own):
            return own
        listed = listed_positions(self.table, own)
        self.recipe.selections[name] = self.table.frame.columns.take(listed)
        return Choice(listed)

    def _chosen(self, text: str, find: Callable[[], list[int]]) -> Choice:
        """Those of the columns found that the rest of the call does not use."""
        covered = find()
        positions = list(filterfalse(self.taken.__contains__, covered))
        self.recipe.selections[text] = self.table.frame.columns.take(np.array(positions, dtype=int))
        self.gathered |= dict.fromkeys(positions, text)
        return Choice(positions, frozenset(self.taken.intersection(covered)))

    def _given(self, value: Any, name: str) -> Any:
        """A block from the caller's scope."""
        block = self._as_block(value, name, rename=False)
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

    def _without(self, block: Any, text: str) -> Choice:
        name = plain_name(text)
        if name is not None and name in self.table and not self.table.positions(name):
            return block  # a level of the index, which was never among the columns
        stems = set(self.stems)
        unwanted = Choice(self.table.positions(name or ""))
        if not unwanted.positions:
            behind = columns_behind(self.table, self.scope, text) if text in self.scope else []
            unwanted = Choice(listed_positions(self.table, behind)) if behind else self._piece(text)
        self.stems = stems
        if not (
            isinstance(block, Choice) and isinstance(unwanted, Choice) and block.meets(unwanted)
        ):
            raise CPCAError(
                f"Cannot take {shorten(text, 40)!r} out of the responses: '-' removes columns of "
                "data that came before it. For a difference, write {a - b}."
            )
        return block.without(unwanted)

    def _evaluate(self, text: str) -> Any:
        code, inner = self._with_inner_blocks(text)
        found = expression(code)
        ready = frozenset(name for name, v in inner.items() if not isinstance(v, Choice))
        raw: dict[str, Any] = {}

        def lookup(name: str) -> Any:
            raw[name] = inner[name] if name in inner else self._operand(name, uses(code))
            value = raw[name]
            if isinstance(value, Choice):
                value = self._columns(value, single=name in self.table and name not in inner)
            elif name not in ready:
                value = self._adopted(value)
            return value if found.outermost in ("C", "thresholds") else widened(value)

        values = found.bind(lookup, self.table.names)
        callables = found.callables(self.scope, self._functions())
        bound = Bound(found, values, callables, self.scope, ready)
        rows = self.rows or Individuals(_likely_axis(values.values()))
        invalid: list[Any] = []
        with np.errstate(invalid="call", call=lambda *flag: invalid.append(flag)):
            learned, value = learn(bound, rows)
        self.recipe.learned[text] = learned
        if invalid and np.any(pd.isna(data_of(value))):
            raise CPCAError(
                f"{shorten(text, 60)!r} is not defined for some values, such as the logarithm of a "
                "negative number. Mend them, or set them to NaN to have those rows dropped."
            )
        inputs = bound.row_inputs(rows.axis)
        for name in (n for n in inputs if n not in inner and not isinstance(raw[n], Choice)):
            self.recipe.vectors.update([name] * (inputs[name].ndim == 1))
            self._note_block(
                name, self._as_block(inputs[name], name, False), name in uses(code).whole
            )
        block = self._labelled(value, inputs, text)
        if self.rows is None and not any(has_row_labels(v) for v in raw.values()):
            block = Unlabelled(block) if isinstance(block, pd.DataFrame) else block
        if learned.reach is Reach.OTHER_ROWS and self.is_first and not is_lazy(block):
            # A gap in one row may have spread to others, which the second reading will mend.
            block = _only_own_gaps(block, lacking_rows(bound, rows.axis))
        if learned.reach is not Reach.FIXED and found.outermost not in BLOCK_FUNCTIONS:
            block = with_gaps(bound, rows.axis, block)
        self.recipe.indicators.update(block.columns if found.outermost == "C" else ())
        return self._on_rows(block, repr(shorten(text, 60)))

    def _with_inner_blocks(self, text: str) -> tuple[str, dict[str, Any]]:
        """Read what is not Python but a choice of columns, and put a name in its place."""
        inner: dict[str, Any] = {}

        def named(piece: str, value: Any) -> str:
            inner[piece.replace("`", "")] = value
            return "`" + piece.replace("`", "") + "`"

        call = call_of(text)
        if call and call[0]:
            first, *others = [piece for _, piece in split(call[1], ",")]
            is_block = call[0] in BLOCK_FUNCTIONS and not re.match(r"\w+\s*=(?!=)", first)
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
        own = self.scope.lookup(name)
        is_option = isinstance(own, list) and name in used.options
        if name not in self.table and (is_option or name == "np" or isinstance(own, ModuleType)):
            return own
        if name in self.table and not self.table.positions(name):
            return self.table.get(name)  # a level of the index
        found = self._name(name)
        return own if found is ABSENT else found

    def _adopted(self, value: Any) -> Any:
        if self.rows is not None:
            return self.rows.axis.adopt(value)
        return from_foreign(value) if is_foreign(value) else plain(value)

    def _labelled(self, value: Any, inputs: Mapping[str, Any], text: str) -> Any:
        """An array that a function made of labelled rows keeps their labels."""
        value = data_of(value)
        first = next((v for v in inputs.values() if is_labelled(v)), None)
        if first is not None and height(value) == len(first):
            if isinstance(value, Unlabelled):
                value = pd.DataFrame(value).set_axis(first.index)
            elif isinstance(value, np.ndarray) and value.ndim in (1, 2):
                columns = first.columns if value.shape == first.shape and value.ndim == 2 else None
                value = (
                    pd.DataFrame(value, first.index, columns, copy=False)
                    if value.ndim == 2
                    else pd.Series(value, first.index)
                )
        # A function of one variable from the scope keeps that variable's name.
        alone = next(iter(inputs)) if len(inputs) == 1 else None
        if alone in self.recipe.vectors and getattr(value, "ndim", 0) == 1:
            text = self.recipe.selections[alone][0]
        return self._as_block(value, text, rename=True)

    def _functions(self) -> dict[str, Any]:
        @row_by_row
        def dominance(ranks: Any, low_is_best: bool = True) -> Any:
            if len(self.stems) == 1 and isinstance(ranks, pd.DataFrame):
                pattern = re.escape(next(iter(self.stems))) + "[._]"
                ranks = ranks.rename(columns=lambda x: re.sub("^" + pattern, "", label_text(x)))
            return transforms.dominance(ranks, low_is_best)

        return {**transforms.IN_FORMULAS, "dominance": dominance}

    def _joined(self, pieces: list[Any]) -> Any:
        if all(isinstance(piece, Choice) for piece in pieces):
            return sum(pieces[1:], pieces[0]) if pieces else Choice([])
        return side_by_side_blocks([self._block(piece) for piece in pieces])

    def _block(self, value: Any) -> Any:
        if not isinstance(value, Choice):
            return value
        return self._on_rows(self._columns(value), "the responses")

    def _columns(self, choice: Choice, single: bool = False) -> Any:
        """On all rows. With `single`, a column that was named is a Series."""
        table, positions = self.table, choice.positions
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
        if self.rows is None or (is_lazy(block) and hasattr(block, "columns")):
            return block
        return on_axis(block, self.rows.axis, what)

    def _as_block(self, value: Any, text: Any, rename: bool) -> Any:
        is_positional = is_foreign(value)
        value = from_foreign(value) if is_positional else plain(value)
        if hasattr(value, "to_frame") and getattr(value, "ndim", 1) == 1:
            name = text if rename or value.name is None else value.name
            value = value.to_frame(name)
        if hasattr(value, "columns") or sparse.issparse(value):
            return Unlabelled(value) if is_positional and is_default(value.index) else value
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return Unlabelled({text: value})
        with explained(f"{shorten(text, 60)!r} is not a matrix"):
            array = value if is_lazy(value) else np.asanyarray(value)
        if array.ndim not in (1, 2):
            raise CPCAError(f"{shorten(text, 60)!r} is neither a variable nor a matrix.")
        if is_lazy(array) and np.isnan(array.shape).any():
            raise CPCAError(
                "The Dask array's chunk sizes are unknown. Call .compute_chunk_sizes()."
            )
        if array.ndim == 1:
            return array[:, None] if is_lazy(array) else Unlabelled({text: array})
        return array


class _Replayer(_Reader):
    """Reads new rows: every name means what it meant in the fit, and nothing is learned."""

    def _number(self, text: str) -> float | None:
        return self.recipe.shifts.get(text)

    def _is_attribute(self, text: str) -> bool:
        return text in self.recipe.learned

    def _is_dotted_name(self, name: str) -> bool:
        return name in self.table or name in self.recipe.selections

    def _name(self, name: str) -> Any:
        if name in self.recipe.selections:
            return self._chosen(name, list)
        return Choice(self.table.positions(name)) if self.table.positions(name) else ABSENT

    def _chosen(self, text: str, find: Callable[[], list[int]]) -> Choice:
        wanted, columns = self.recipe.selections[text], self.table.frame.columns
        positions = columns.get_indexer(wanted) if columns.is_unique else np.full(len(wanted), -1)
        if np.any(positions < 0) and text != ".":
            raise CPCAError(
                f"The new rows lack the responses {listing(wanted[positions < 0])}. Add them."
            )
        if text != "." and len(wanted) and all(label_text(x).startswith(text) for x in wanted[:3]):
            self.stems.add(text)
        return Choice([int(at) for at in positions if at >= 0])

    def _without(self, block: Any, text: str) -> Choice:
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
            found = inner[name] if name in inner else self._name(name)
            if found is ABSENT and name not in self.table:
                raise unknown_name(name, self.table.names)
            if found is ABSENT:
                found = self.table.get(name)
            elif isinstance(found, Choice):
                is_block = name in inner or name in self.recipe.selections
                found = self._columns(found, single=not is_block or name in self.recipe.vectors)
            inputs[name] = found if keeps_types else widened(found)
        bound = learned.bound(inputs.__getitem__, self._functions())
        block = self._labelled(learned.replay(bound), inputs, text)
        assert self.rows is not None
        if expression(learned.text).outermost not in BLOCK_FUNCTIONS:
            block = with_gaps(bound, self.rows.axis, block)
        return self._on_rows(block, repr(text))


def _signed_pieces(text: str) -> list[tuple[str, str]]:
    pieces: list[tuple[str, str]] = []
    for sign, piece in split(text, "+-"):
        if not piece:
            raise CPCAError(f"The responses {shorten(text, 60)!r} have a stray '+' or '-'.")
        if pieces and re.search(r"(?<![\w.])[\d.]+[eE]$", pieces[-1][1]):  # the sign in 1e-6
            pieces[-1] = (pieces[-1][0], pieces[-1][1] + sign + piece)
        else:
            pieces.append((sign, piece))
    return pieces


def _is_block(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or is_foreign(value)
    dimensions = getattr(value, "ndim", 0)
    return listed or (isinstance(dimensions, int) and dimensions > 0)


def _likely_axis(values: Iterable[Any]) -> Axis:
    """With no table to go by, the rows are those of the expression's first matrix or variable."""
    sized = [value for value in values if hasattr(value, "iloc") or height(value) is not None]
    sized = [value for value in sized if not (is_lazy(value) and hasattr(value, "map_partitions"))]
    first = min(sized, key=lambda value: (value.ndim != 2, not is_labelled(value)), default=None)
    return Axis(pd.RangeIndex(0), "rows") if first is None else axis_of(first)


def _only_own_gaps(block: Any, lacking: Mapping[str, Array]) -> Any:
    if sparse.issparse(block) or not all_numbers(block):
        return block
    gaps = np.any([np.zeros(len(block), bool), *lacking.values()], axis=0)
    spread = missing_cells(block) & ~gaps[:, None]
    if not spread.any():
        return block
    return (
        type(block)(block.mask(spread, 1.0)) if is_labelled(block) else np.where(spread, 1.0, block)
    )
