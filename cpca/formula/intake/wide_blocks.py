"""Blocks in memory between their first reading and their coding: pivoted, aligned, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, shorten, warn
from cpca.formula.designs.variables import Namespace, names_in, vocabulary
from cpca.formula.expressions.learning import Individuals
from cpca.formula.intake.mask import Gaps
from cpca.formula.intake.request import Parsed, Request
from cpca.formula.intake.row_axis import row_axis
from cpca.formula.intake.study import Block, BlockLabels
from cpca.formula.responses.blocks import on_axis
from cpca.formula.responses.recipe import Reading
from cpca.formula.responses.suspects import warn_of_margins
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import split_formula
from cpca.formula.text.terms import Terms, named_terms
from cpca.linalg.arrays import Array, dense
from cpca.linalg.storage.borrowed import take_rows


@dataclass(frozen=True)
class WideBlocks:
    """The blocks in wide form, on some of the rows, with their categories not yet coded."""

    parsed: Parsed
    readings: list[Reading]
    table: Table
    rows: Axis
    data: list[Any]
    cols: list[Axis]
    columns: Any  # the table of the responses' variables, if there is one
    owners: Array | None = None  # for long data, the row that each record went to
    doubt: str = ""
    trials: Array | None = None

    @classmethod
    def of(
        cls, parsed: Parsed, readings: list[Reading], records: Array | None = None
    ) -> WideBlocks:
        request = parsed.request
        table = parsed.table
        columns = as_frame(request.columns, "columns")
        if parsed.layout is not None:
            is_first = records is None
            if is_first and parsed.chosen is not None:
                records = parsed.chosen.rows.keep
            long = table if records is None else Table(table.frame.iloc[records])
            between = parsed.predictors | request.weights.column_names
            wide = parsed.layout.widen(long, readings[0].block, between)
            rows = Axis(wide.rows.index, "rows")
            data = request.kind.checked(wide.responses)
            cols = Axis(wide.columns.index, "responses")
            columns = wide.columns if columns is None else columns
            if is_first:
                warn_of_margins(data, rows.labels)
                warn_of_margins(None, cols.labels, "category")
            return cls(
                parsed,
                readings,
                Table(wide.rows),
                rows,
                [data],
                [cols],
                columns,
                wide.owners,
                wide.doubt,
                wide.trials,
            )
        rows = _row_axis(parsed)
        stage = cls(parsed, [], table, rows, [], [], columns)._holding(readings, rows)
        if not readings[0].recipe.as_items:
            warn_of_margins(stage.data[0], rows.labels)
        return stage

    def gaps(self, designs: Sequence[Terms], weights: RowWeights) -> Gaps:
        request = self.parsed.request
        lacking = dict[str, Array]()
        for data, cols in zip(self.data, self.cols, strict=True):
            of_block = request.kind.gaps(data, self.rows.labels, cols.labels)
            lacking |= {name: lacking.get(name, False) | mask for name, mask in of_block.items()}
        if request.keeps_gaps and lacking:
            lacking = {"every response": np.isnan(dense(self.data[0])).all(axis=1)}
        names = Namespace(self.table, Individuals(self.rows), request.scope)
        return Gaps.find(lacking, names, designs, weights)

    def notes(self) -> list[str]:
        if self.trials is None:
            return []
        if self.trials.max() == 1:
            warn("No cell has more than one row, so aggregate= has no effect.")
            return []
        sizes = " to ".join(dict.fromkeys(f"{n:,}" for n in (self.trials.min(), self.trials.max())))
        return [f"Each cell is the {getattr(self.parsed.layout, 'aggregate', '')} of {sizes} rows."]

    def must_relearn(self, rows: Axis) -> bool:
        """Whether the first reading could have been swayed by rows that are not analysed."""
        recipes = [reading.recipe for reading in self.readings]
        request = self.parsed.request
        other_rows = rows.keep is not None or request.weights.freq_weights is not None
        if self.owners is not None and rows.keep is not None and request.keeps_gaps:
            return True  # an occasion may have had no subjects but those
        return any(r.reads_other_rows or (other_rows and r.depends_on_sample) for r in recipes)

    def relearned(self, individuals: Individuals) -> WideBlocks:
        rows = individuals.axis
        counts = individuals.counts
        if self.owners is None:
            return self._holding(self.parsed.read_again(individuals), rows)
        place = np.full(len(rows.full), -1)
        place[rows.places] = np.arange(len(rows))
        owners = place[self.owners]
        records = _row_axis(self.parsed).without(owners < 0)
        repeats = None if counts is None else counts[owners[owners >= 0]]
        readings = self.parsed.read_again(Individuals(records, repeats))
        return replace(self.of(self.parsed, readings, records.keep), table=self.table, rows=rows)

    def coded(self, rows: Axis) -> tuple[tuple[Block, ...], Array, tuple[str, ...]]:
        """The blocks on `rows`, which of those turned out to be empty, and notes on that."""
        blocks = []
        kind = self.parsed.request.kind
        for reading, data, cols in zip(self.readings, self.data, self.cols, strict=True):
            if len(rows) < len(self.rows):
                at = np.searchsorted(self.rows.places, rows.places)
                data = data.iloc[at] if is_labelled(data) else take_rows(data, at)
            coded = kind.coded(data, rows, cols)
            labels = BlockLabels(reading.recipe, cols, coded.cols, coded.items, coded.levels)
            blocks.append(Block(coded.values, labels))
        for note in coded.notes:
            warn(note)
        empty = np.zeros(len(rows), bool) if coded.empty_rows is None else coded.empty_rows
        return tuple(blocks), empty, coded.notes

    def _holding(self, readings: list[Reading], rows: Axis) -> WideBlocks:
        request = self.parsed.request
        blocks = [on_axis(r.block, rows, repr(shorten(r.recipe.text, 60))) for r in readings]
        labels = [getattr(block, "columns", pd.RangeIndex(block.shape[1])) for block in blocks]
        if not hasattr(blocks[0], "columns") and not request.kind.as_items:
            labels[0] = _borrowed_labels(request, self.columns, labels[0])
        cols = [Axis(x, "responses", stem=r.stem) for x, r in zip(labels, readings, strict=True)]
        data = [request.kind.checked(block) for block in blocks]
        return replace(self, readings=readings, rows=rows, data=data, cols=cols)


def _row_axis(parsed: Parsed) -> Axis:
    """The table's labels; without a table, the first that any input has."""
    blocks = [reading.block for reading in parsed.readings]
    if blocks[0].shape[0] == 0:
        raise CPCAError("The responses have no rows.")
    if parsed.chosen is not None:
        return parsed.chosen.rows
    if parsed.request.data is not None:
        return Axis(parsed.table.frame.index, "rows")
    return row_axis(blocks, parsed.row_terms, parsed.request.scope)


def _borrowed_labels(request: Request, table: Any, labels: pd.Index) -> pd.Index:
    """An array has no labels of its own, so it takes those of a table that describes it."""
    text = split_formula(request.formula).cols
    terms = text and named_terms(text, vocabulary(Table(table), request.scope))
    candidates = [table, *(request.scope.lookup(name) for name in names_in(terms or None))]
    labelled = [c for c in candidates if is_labelled(c) and len(c) == len(labels)]
    return labelled[0].index if labelled and labelled[0].index.is_unique else labels
