"""The layout that the summaries of all the block methods share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cpca.errors import counted, shorten
from cpca.formula.tables.labels import label_text
from cpca.report.formats import percent
from cpca.report.loadings import largest_loadings
from cpca.report.summary import Summary

# With these limits, a short summary has about 45 lines however large the model is.
_MOST_LINES = 6  # of the main table
_MOST_LOADING_LINES = 8
_MOST_COMPONENTS = 3
_MOST_BLOCKS = 4
_LONGEST_BLOCK_NAME = 14
_LONGEST_FACT = 130

BLOCK_FACT = "Block "  # how the name of a fact that describes one block starts


@dataclass(frozen=True)
class MainTable:
    """The one table that holds a summary's tests, and the notes that explain them."""

    title: str
    frame: pd.DataFrame
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class LoadingTable:
    """A line for each component and block, with the variables that lead in that block."""

    noun: str  # "loadings" or "weights"
    by_block: Mapping[str, pd.DataFrame]  # variables by components
    beside: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # blocks by components

    @property
    def title(self) -> str:
        return f"Largest {self.noun}"

    @property
    def components(self) -> pd.Index:
        return next(iter(self.by_block.values())).columns

    def frame(self, components: int | None = None, blocks: int | None = None) -> pd.DataFrame:
        """For so many of the first components and blocks, or else for all."""
        keys = []
        lines = []
        for component in self.components[:components]:
            for block in list(self.by_block)[:blocks]:
                largest = largest_loadings(self.by_block[block][[component]]).iloc[0]
                shares = [table.loc[block, component] for table in self.beside.values()]
                keys.append((component, shorten(label_text(block), _LONGEST_BLOCK_NAME)))
                lines.append([*map(percent, shares), largest])
        index = pd.MultiIndex.from_tuples(keys, names=["", "block"])
        return pd.DataFrame(lines, index, [*self.beside, self.title.lower()])

    def shortened(self) -> dict[str, pd.DataFrame]:
        blocks = min(len(self.by_block), _MOST_LOADING_LINES)
        components = min(_MOST_LOADING_LINES // blocks, _MOST_COMPONENTS)
        cuts = []
        if components < len(self.components):
            cuts.append(f"{components} of {counted(len(self.components), 'component')}")
        if blocks < len(self.by_block):
            cuts.append(f"{blocks} of {len(self.by_block)} blocks")
        title = f"{self.title} (first {' and '.join(cuts)})" if cuts else self.title
        return {title: self.frame(components, blocks)}


@dataclass(frozen=True)
class Layout:
    """All that a summary can show.

    `details` gives the tables that only the full summary prints. Its order fixes their positions
    in `Summary.tables`, so a new one goes at the end. It may keep a position for the main table.
    """

    title: str
    facts: Mapping[str, Any]
    main: MainTable
    loadings: LoadingTable
    details: Callable[[], dict[str, pd.DataFrame]]
    caveats: Sequence[str]  # what the reader must know of this fit, such as its dropped rows
    legend: Sequence[str]
    full_legend: Sequence[str] = ()

    def summary(self, full: bool) -> Summary:
        notes = [*self.caveats, *self.main.notes, *self.legend]
        if full:
            facts = self.facts
            sections = self._leading() | self._every_table()
            notes += self.full_legend
        else:
            facts = _few_facts(self.facts)
            sections = _first_lines(self.main) | self.loadings.shortened()
            notes.append("summary(full=True) prints every table.")
        return Summary(self.title, facts, sections, notes, listed=self._every_table)

    def _leading(self) -> dict[str, pd.DataFrame]:
        return {self.main.title: self.main.frame, self.loadings.title: self.loadings.frame()}

    def _every_table(self) -> dict[str, pd.DataFrame]:
        return self.details() | self._leading()


def permutation_note(tests: pd.DataFrame, permutations: int, tested: str) -> str:
    """`tests` is a table from `permutation_test()`."""
    schemes = "; ".join(dict.fromkeys(tests["scheme"]))
    return f"PR(perm) tests {tested}, by permutation_test(permutations={permutations}): {schemes}."


def _first_lines(main: MainTable) -> dict[str, pd.DataFrame]:
    if len(main.frame) <= _MOST_LINES:
        return {main.title: main.frame}
    title = f"{main.title} (first {_MOST_LINES} of {len(main.frame)})"
    return {title: main.frame.iloc[:_MOST_LINES]}


def _few_facts(facts: Mapping[str, Any]) -> dict[str, str]:
    blocks = [name for name in facts if name.startswith(BLOCK_FACT)]
    hidden = blocks[_MOST_BLOCKS - 1 :] if len(blocks) > _MOST_BLOCKS else []
    few = {}
    for name, value in facts.items():
        if name in hidden:
            few["..."] = f"{len(hidden)} more blocks"
        else:
            few[name] = shorten(str(value), _LONGEST_FACT)
    return few
