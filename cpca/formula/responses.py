"""The left of the formula. Responses bypass formulaic, which is slow on many columns."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import chain, compress, count, filterfalse
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, explained, listing, shorten
from cpca.formula import transforms
from cpca.formula.numeric import is_number_type, warn_if_identifier, widened
from cpca.formula.scope import ABSENT, Scope, expression, unknown_name
from cpca.formula.syntax import call_of, split
from cpca.formula.tables import Table, as_frame, is_foreign_table, label_text, matching
from cpca.linalg.arrays import check_in_memory, is_lazy

BLOCK_FUNCTIONS = ("hellinger", "chord", "clr", "thresholds", "dominance", "C")
_SELECTORS = ("starts_with", "matches")


@dataclass
class Memory:
    """What reading the responses learned, so that new rows are read the same way."""

    selections: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    items: dict[str, list[Any]] = field(default_factory=dict)
    stem: str = ""


class ResponseReader:
    """Reads one block: a DataFrame, an array, a sparse array or a Dask collection.

    Until the last step, a choice among the table's columns is a list of their positions.
    """

    def __init__(
        self,
        table: Table,
        scope: Scope,
        elsewhere: Collection[str] = (),
        memory: Memory | None = None,
    ) -> None:
        self.table, self.scope, self.elsewhere = table, scope, set(elsewhere)
        self.replaying = memory is not None
        self.memory = memory or Memory()
        self.used: set[int] = set()
        self._swept: list[int] = []
        self._stems: set[str] = set()

    def read(self, text: str) -> Any:
        block = self._block(self._sum(text))
        if len(block.shape) != 2 or block.shape[1] == 0:
            raise CPCAError(
                f"{shorten(text, 60)!r} gives no matrix of responses. It needs rows, and at "
                "least one column."
            )
        if hasattr(block, "columns") and not block.columns.is_unique:
            repeated = block.columns[block.columns.duplicated()].unique()
            raise CPCAError(f"The responses repeat the name {listing(repeated)}. Rename them.")
        if len(self._stems) == 1 and hasattr(block, "columns") and not self.replaying:
            stem = self._stems.pop()
            if block.columns.equals(self.memory.selections[stem]):
                self.memory.stem = stem
        return block

    def _sum(self, text: str) -> Any:
        pieces: list[Any] = []
        for sign, piece in split(text, "+-"):
            if not piece:
                raise CPCAError(f"The responses {shorten(text, 60)!r} have a stray '+' or '-'.")
            value = self._piece(piece)
            if sign == "-":
                pieces = [self._without(self._joined(pieces), value, piece)]
            else:
                pieces.append(value)
        joined = self._joined(pieces)
        if isinstance(joined, list):
            self._check_swept(joined)
        return joined

    def _piece(self, text: str) -> Any:
        if text == ".":
            return self._remembered(text, self._dot)
        if re.fullmatch(r"`[^`]*`|[\w.]+", text):
            found = self._name(text.strip("`"))
            if found is not ABSENT:
                return found
            if text.split(".")[0] not in self.scope:
                raise unknown_name(text.strip("`"), self.table.names)
        if len(split(text, ":,")) > 1 and text not in self.table.names:
            raise CPCAError(
                f"Cannot read the responses {shorten(text, 60)!r}. Join names with '+', or name a "
                "block: t stands for t1, t2 and so on."
            )
        call = call_of(text)
        if call and call[0] in ("", "cbind"):
            return self._sum(" + ".join(piece for _, piece in split(call[1], ",")))
        if call is None and text not in self.table.names and text[0] + text[-1] == "{}":
            text = text[1:-1]
        elif call is None and text in self.table.names:
            raise CPCAError(f"The name {text!r} needs back-quotes in a formula: `{text}`.")
        return self._evaluate(text, call)

    def _evaluate(self, text: str, call: tuple[str, str] | None) -> Any:
        code, inner = text, ABSENT
        if call:
            first, *others = [piece for _, piece in split(call[1], ",")]
            keyword = re.match(r"\w+\s*=", first)
            if (
                (call[0] in BLOCK_FUNCTIONS and not keyword)
                or first.startswith(". ")
                or first == "."
            ):
                inner = self._block(self._sum(first))
                code = f"{call[0]}({', '.join(['__block__', *others])})"

        blocks: list[Any] = []

        def lookup(name: str) -> Any:
            value = find(name)
            blocks.extend([value] * (isinstance(value, pd.DataFrame | pd.Series)))
            return value if call and call[0] in ("C", "thresholds") else widened(value)

        def find(name: str) -> Any:
            own = self.scope.get(name, ABSENT)
            option = isinstance(own, list) and re.search(rf"[\[=,]\s*{re.escape(name)}\b", code)
            if name not in self.table and (option or name == "np" or isinstance(own, ModuleType)):
                return own
            found = inner if name == "__block__" else self._name(name)
            if found is ABSENT:
                return self.scope.get(name, ABSENT)
            single = isinstance(found, list) and found == self.table.positions(name)[:1]
            if single and len(self.table.positions(name)) == 1:
                self.used.update(found)
                return self.table.get(name)
            return self._block(found)

        functions = self._functions(text, selecting=bool(call and call[0] in _SELECTORS))
        invalid: list[Any] = []
        with np.errstate(invalid="call", call=lambda *flag: invalid.append(flag)):
            value = expression(code).run(
                lookup, functions, self.scope, self.memory.state, self.table.names
            )
        if invalid and np.any(pd.isna(value)):
            raise CPCAError(
                f"{shorten(text, 60)!r} is not defined for some values, such as the logarithm of a "
                "negative number. Mend them, or set them to NaN to have those rows dropped."
            )
        if call and call[0] in _SELECTORS:
            return value
        return self._as_block(
            _relabelled(getattr(value, "__wrapped__", value), blocks), text, rename=True
        )

    def _functions(self, text: str, selecting: bool) -> dict[str, Any]:
        def select(key: str, test: Any) -> Any:
            def find() -> list[int]:
                return self._outside(compress(count(), map(test, self.table.names)))

            found = self._remembered(key, find)
            if not found:
                raise CPCAError(f"{key} finds no column among {listing(self.table.names)}.")
            return found if selecting else self._block(found)

        def thresholds(ratings: Any, levels: Any = None) -> Any:
            if text not in self.memory.state:
                own = transforms.rating_levels(ratings) if levels is None else levels
                self.memory.state[text] = own
            return transforms.thresholds(ratings, self.memory.state[text])

        def dominance(ranks: Any, low_is_best: bool = True) -> Any:
            if len(self._stems) == 1 and isinstance(ranks, pd.DataFrame):
                pattern = re.escape(next(iter(self._stems))) + "[._]"
                ranks = ranks.rename(columns=lambda x: re.sub("^" + pattern, "", label_text(x)))
            return transforms.dominance(ranks, low_is_best)

        return {
            "starts_with": lambda s: select(f"starts_with({s!r})", lambda n: n.startswith(s)),
            "matches": lambda s: select(f"matches({s!r})", re.compile(s).search),
            "C": lambda items: transforms.indicators(items, self.memory.items),
            "thresholds": thresholds,
            "dominance": dominance,
            **{name: getattr(transforms, name) for name in ("hellinger", "chord", "clr")},
        }

    def _name(self, name: str) -> Any:
        if self.replaying and name in self.memory.selections:
            return self._remembered(name, list)
        found = self.table.positions(name)
        if found:
            return found
        own = self.scope.get(name, ABSENT)
        matches = re.compile(re.escape(name) + r"(?:\d+(?:\.\d+)?|[._].+)", re.DOTALL).fullmatch
        stem = self._outside(compress(count(), map(matches, self.table.names)))
        if not _is_block(own):
            if not stem:
                return ABSENT
            self._stems.add(name)
            return self._remembered(name, lambda: stem)
        if stem and not self.scope.explicit:
            raise CPCAError(
                f"{name!r} is both a variable in your scope and the stem of the columns "
                f"{listing(self.table.names[k] for k in stem)}. For the columns pass context={{}}; "
                f"for the variable pass context={{{name!r}: {name}}}."
            )
        if self._names_columns(own):
            return self._remembered(name, lambda: [k for n in own for k in self._column(n)])
        block = self._as_block(own, name, rename=False)
        self.memory.selections[name] = list(getattr(block, "columns", range(block.shape[-1])))
        return block

    def _outside(self, positions: Iterable[int]) -> list[int]:
        """Those of the positions that the rest of the call does not use."""
        taken = {at for name in self.elsewhere for at in self.table.positions(name)}
        return list(filterfalse(taken.__contains__, positions))

    def _names_columns(self, value: Any) -> bool:
        if not isinstance(value, list | tuple | pd.Index) or len(value) == 0:
            return False
        if all(isinstance(item, str) for item in value):
            return True
        return all(isinstance(k, int | np.integer) and str(k) in self.table for k in value)

    def _column(self, name: Any) -> list[int]:
        found = self.table.positions(str(name))
        if not found:
            raise unknown_name(str(name), self.table.names)
        return found

    def _dot(self) -> list[int]:
        self._swept = self._outside(range(len(self.table.names)))
        return self._swept

    def _remembered(self, key: str, find: Any) -> list[int]:
        columns = self.table.frame.columns
        if not self.replaying:
            found = find()
            self.memory.selections[key] = columns.take(np.array(found, dtype=int))
            return list(found)
        wanted = self.memory.selections[key]
        positions = columns.get_indexer(wanted) if columns.is_unique else np.full(len(wanted), -1)
        if np.any(positions < 0) and key != ".":
            absent = [label for label, at in zip(wanted, positions, strict=True) if at < 0]
            raise CPCAError(f"The new rows lack the responses {listing(absent)}. Add them.")
        return [int(at) for at in positions if at >= 0]

    def _check_swept(self, positions: list[int]) -> None:
        swept, self._swept = set(self._swept), []
        if not swept or len(swept) > 2000:
            positions = positions[:3] + positions[-3:]  # where an ID sits in a very wide table
        kinds = list(self.table.frame.dtypes) if swept else []
        for at in (k for k in positions if k in swept and is_number_type(kinds[k])):
            warn_if_identifier(self.table.names[at], self.table.frame.iloc[:, at])

    def _without(self, block: Any, unwanted: Any, text: str) -> Any:
        if isinstance(block, list) and isinstance(unwanted, list):
            gone = set(unwanted)
            return [at for at in block if at not in gone]
        raise CPCAError(
            f"Cannot take {shorten(text, 40)!r} out of the responses: '-' removes columns of "
            "data. For a difference, write {a - b}."
        )

    def _joined(self, pieces: list[Any]) -> Any:
        if all(isinstance(piece, list) for piece in pieces):
            return list(dict.fromkeys(chain(*pieces)))
        if len(pieces) == 1:
            return pieces[0]
        blocks = [self._block(piece) for piece in pieces]
        for block in blocks:
            check_in_memory(block, "Joining several blocks of responses")
        index = next((b.index for b in blocks if isinstance(b, pd.DataFrame)), None)
        if len({block.shape[0] for block in blocks}) > 1:
            raise CPCAError("The blocks of responses differ in their numbers of rows.")
        if any(map(sparse.issparse, blocks)):
            raise CPCAError("Join sparse responses before the call, with scipy.sparse.hstack.")
        frames = []
        for number, block in enumerate(blocks):
            if not isinstance(block, pd.DataFrame):
                block = pd.DataFrame(block, index=index).add_prefix(f"block{number + 1}.")
            elif (
                order := matching(block.index, index, "one block", "other responses")
            ) is not None:
                block = block.iloc[order]
            frames.append(block)
        if len({frame.columns.nlevels for frame in frames}) > 1:
            frames = [f.set_axis([label_text(x) for x in f.columns], axis=1) for f in frames]
        return pd.concat(frames, axis=1)

    def _block(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        self.used.update(value)
        frame = self.table.frame
        if is_lazy(frame):
            return frame[list(frame.columns[value])]
        block = self.table.view(value)
        if self.table.nested and len({self.table.names[at] for at in value}) == 1 < len(value):
            return block.droplevel(0, axis=1)
        if self.table.nested and all(not any(label[1:]) for label in block.columns):
            return block.set_axis(block.columns.get_level_values(0), axis=1)
        return block

    def _as_block(self, value: Any, text: str, rename: bool) -> Any:
        if is_foreign_table(value):
            return as_frame(value, text)
        if hasattr(value, "to_frame") and getattr(value, "ndim", 1) == 1:
            return value.to_frame(text if rename or value.name is None else value.name)
        if hasattr(value, "columns") or sparse.issparse(value):
            return value
        with explained(f"{shorten(text, 60)!r} is not a matrix"):
            array = value if is_lazy(value) else np.asanyarray(value)
        if array.ndim not in (1, 2):
            raise CPCAError(f"{shorten(text, 60)!r} is neither a variable nor a matrix.")
        if array.ndim == 1 and not is_lazy(array):
            index = self.table.frame.index if len(self.table.frame) == len(array) else None
            return pd.DataFrame({text: array}, index=index)
        return array[:, None] if array.ndim == 1 else array


def _relabelled(value: Any, inputs: list[Any]) -> Any:
    """An array that a function made of labelled rows keeps their labels."""
    if not isinstance(value, np.ndarray) or not inputs or value.shape[:1] != inputs[0].shape[:1]:
        return value
    if any(len(x) == len(value) and not x.index.equals(inputs[0].index) for x in inputs[1:]):
        raise CPCAError(
            "A function joins tables whose rows are in different orders. Align them first."
        )
    if value.ndim != 2:
        return pd.Series(value, inputs[0].index) if value.ndim == 1 else value
    columns = inputs[0].columns if value.shape == inputs[0].shape else None
    return pd.DataFrame(value, inputs[0].index, columns, copy=False)


def _is_block(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or is_foreign_table(value)
    dimensions = getattr(value, "ndim", 0)
    return listed or (isinstance(dimensions, int) and dimensions > 0)


def is_selection(text: str) -> bool:
    """Whether a design is only a choice of columns or blocks, as the responses are."""
    for _, piece in split(text, "+-"):
        name = (call_of(piece) or [None])[0]
        function = name in (*_SELECTORS, "hellinger", "chord", "clr") or str(name).startswith("np.")
        if not function and (not re.fullmatch(r"`[^`]*`|[\w.]+", piece) or piece in ("0", "1")):
            return False
    return True
