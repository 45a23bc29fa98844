"""A table whose variables are found by their names as text."""

from __future__ import annotations

import re
import threading
from collections.abc import Collection
from functools import cached_property
from typing import Any

import pandas as pd

from cpca.errors import CPCAError, listing, shorten, suggestion
from cpca.formula.tables.containers import COPY_ON_WRITE, plain_column
from cpca.formula.tables.holding import is_dask_table
from cpca.formula.text.r_spellings import translation
from cpca.linalg.storage.borrowed import COPY_CELLS

ABSENT: Any = object()  # what a name stands for when it is not found
_PANDAS_OPTIONS = threading.Lock()  # they are global, so one thread at a time may borrow one


class Table:
    """A frame whose columns, and then index levels, are found by their names as text."""

    def __init__(self, frame: Any) -> None:
        self.frame = pd.DataFrame() if frame is None else frame
        self.nested = isinstance(self.frame.columns, pd.MultiIndex)
        self._read: dict[str, Any] = {}

    @cached_property
    def names(self) -> list[str]:
        """The name of each column: its top-level key where the columns are nested."""
        keys = self.frame.columns.get_level_values(0) if self.nested else self.frame.columns
        return list(map(str, keys.tolist()))

    @cached_property
    def _positions(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self.names)), strict=True))

    def __contains__(self, name: str) -> bool:
        return name in self._positions or name in self._levels

    def positions(self, name: str) -> list[int]:
        if name not in self._positions:
            return []
        if len(self._positions) == len(self.names):
            return [self._positions[name]]
        places = [at for at, other in enumerate(self.names) if other == name]
        if len(places) > 1 and not self.nested:
            raise CPCAError(f"The table has {len(places)} columns named {name!r}. Rename them.")
        return places

    def get(self, name: str) -> Any:
        places = self.positions(name)
        if len(places) == 1:
            if name not in self._read:
                self._read[name] = plain_column(self.frame.iloc[:, places[0]])
            return self._read[name].copy(deep=False)
        if places:
            return self.frame.iloc[:, places].droplevel(0, axis=1)
        if name in self._levels:
            index = self.frame.index
            return plain_column(pd.Series(index.get_level_values(self._levels[name]), index=index))
        return ABSENT

    def columns_at(self, positions: list[int]) -> Any:
        """These columns as a block. A key that nested columns share is taken off their labels."""
        if is_dask_table(self.frame):
            return self.frame[list(self.frame.columns[positions])]
        block = self._view(positions)
        if self.nested and len({self.names[at] for at in positions}) == 1 < len(positions):
            return block.droplevel(0, axis=1)
        if self.nested and all(not any(label[1:]) for label in block.columns):
            return block.set_axis(block.columns.get_level_values(0), axis=1)
        return block

    def _view(self, positions: list[int]) -> pd.DataFrame:
        """These columns, without a copy where they are neighbours. It must never be written to."""
        if not positions or positions != list(range(positions[0], positions[0] + len(positions))):
            return self.frame.take(positions, axis=1)
        neighbours = slice(positions[0], positions[-1] + 1)
        if COPY_ON_WRITE:
            return self.frame.iloc[:, neighbours]
        with _PANDAS_OPTIONS, pd.option_context("mode.copy_on_write", True):
            return self.frame.iloc[:, neighbours]

    def snapshot(self, without: Collection[int] = ()) -> Table:
        """The other columns, safe from whatever the caller later does to this table."""
        frame = self.frame
        if without:
            frame = self._view(sorted(set(range(len(self.names))) - set(without)))
        # pandas defers a large copy until the caller writes. It cannot see a write to an array
        # that the table was built on, so a small table is copied at once.
        return Table(frame.copy(deep=not COPY_ON_WRITE or frame.size <= COPY_CELLS))

    def select(self, names: Any) -> pd.DataFrame:
        return self.frame.iloc[:, sorted(at for name in set(names) for at in self.positions(name))]

    @cached_property
    def _levels(self) -> dict[str, int]:
        names = () if is_dask_table(self.frame) else self.frame.index.names
        return {str(name): level for level, name in enumerate(names) if name is not None}


def unknown_name(name: str, known: Any) -> CPCAError:
    known = list(known)
    begun = [k for k in map(str, known[:20_000]) if re.match(re.escape(name) + r"\W", k)]
    hint = f" Did you mean `{begun[0]}`?" if begun else suggestion(name, known)
    hint = re.sub(r"'(\w*[^\w.'][^']*)'", r"`\1`", hint)  # as it must be typed in a formula
    numbered = [k for k in map(str, known[:20_000]) if re.fullmatch(re.escape(name) + r"\d+", k)]
    if len(numbered) > 1:
        hint = (
            f" It stands for {listing(numbered, 3)} only as a term of its own. Within a function, "
            "name one column."
        )
    hint = translation(name) or hint
    if not known and not hint:
        hint = " If it is a column, pass its table as data=."
    return CPCAError(
        f"{shorten(name, 60)!r} is neither a column nor a name in scope.{hint} "
        "Put a name that holds spaces or symbols in back-quotes, as in `body mass`."
    )
