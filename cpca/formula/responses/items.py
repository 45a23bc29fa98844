"""Categorical items, and their sparse indicator matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, explained, listing, show
from cpca.formula.tables.containers import plain_column
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import factorize
from cpca.linalg.arrays import Array, Matrix

MISSING = "(missing)"
MAX_CATEGORIES = 5000


@dataclass(frozen=True)
class Items:
    levels: dict[str, list[Any]]
    positions: dict[str, list[float]]  # for the items whose categories have a known order

    @classmethod
    def of(cls, frame: pd.DataFrame) -> tuple[Items, Matrix]:
        levels = {}
        positions = {}
        codes = np.empty(frame.shape, dtype=np.int32, order="F")
        for k, (label, column) in enumerate(frame.items()):
            name = label_text(label)
            with explained(f"Cannot use {name!r} as categories"):
                code, categories = factorize(column)
            for at in (k for k, x in enumerate(categories) if isinstance(x, float) and np.isinf(x)):
                row = show(frame.index[np.argmax(code == at)])
                raise CPCAError(
                    f"{name!r} is {categories[at]} in row {row}. Mend that cell, or set it to NaN."
                )
            levels[name] = [
                int(x) if isinstance(x, float) and x.is_integer() else x for x in categories
            ]
            if code.min() < 0:
                code = np.where(code < 0, len(categories), code)
                levels[name].append(MISSING)
            _check_item(name, len(levels[name]), len(frame))
            codes[:, k] = code
            if all(isinstance(level, int | float | np.number) for level in categories):
                positions[name] = [float(level) for level in categories]
            elif getattr(column.dtype, "ordered", False):
                positions[name] = list(
                    column.dtype.categories.astype(object).get_indexer(categories)
                )
        items = cls(levels, positions)
        if len(items.owner) > MAX_CATEGORIES:
            raise CPCAError(
                f"The items have {len(items.owner):,} categories, and the limit is "
                f"{MAX_CATEGORIES:,}."
            )
        return items, items._indicator(codes)

    @cached_property
    def owner(self) -> Array:
        """The item of each category."""
        return np.repeat(
            np.arange(len(self.levels)), [len(levels) for levels in self.levels.values()]
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        pairs = [(item, level) for item, levels in self.levels.items() for level in levels]
        items = pd.Categorical([item for item, _ in pairs], list(self.levels))
        labels = pd.Index([f"{item}[{level}]" for item, level in pairs])
        return pd.DataFrame(
            {"item": items, "category": pd.Categorical([str(x) for _, x in pairs])}, labels
        )

    def encode(self, frame: pd.DataFrame) -> Matrix:
        codes = np.empty(frame.shape, dtype=np.int32)
        for k, (name, levels) in enumerate(self.levels.items()):
            column = plain_column(frame.iloc[:, k]).astype(object)
            column = column.where(column.notna(), MISSING)
            codes[:, k] = pd.Index(levels, dtype=object).get_indexer(column)
            if codes[:, k].min() < 0:
                raise CPCAError(
                    f"{name!r} has the answer "
                    f"{listing(column[codes[:, k] < 0].unique())}, which the fit did not see. "
                    "Recode or drop those rows."
                )
        return self._indicator(codes)

    def _indicator(self, codes: Array) -> Matrix:
        starts = np.searchsorted(self.owner, np.arange(codes.shape[1])).astype(np.int32)
        columns = np.add(codes, starts, order="C").ravel()
        rows = np.arange(
            0, codes.size + 1, codes.shape[1], dtype=np.int32 if codes.size < 2**31 else np.int64
        )
        return sparse.csr_array((np.ones(codes.size), columns, rows), (len(codes), len(self.owner)))


def _check_item(name: str, count: int, rows: int) -> None:
    if count < 2:
        raise CPCAError(f"The item {name!r} has one category, so it tells nothing. Leave it out.")
    if count > 1000 or (count == rows > 12):
        raise CPCAError(
            f"The item {name!r} has {count:,} categories in {rows:,} rows. If it "
            "is an ID, leave it out; if it is a measurement, bin it."
        )
