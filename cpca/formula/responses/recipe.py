"""What reading a block of responses gives, and what it must remember for new rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cpca.formula.expressions.learning import Learned
from cpca.formula.expressions.reach import Reach
from cpca.formula.responses.undefined import DeferredExpression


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
    own_functions: set[str] = field(default_factory=set)  # the caller's, under names of ours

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
    deferred: tuple[DeferredExpression, ...] = ()  # those that Dask has yet to work out
