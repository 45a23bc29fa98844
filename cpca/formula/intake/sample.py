"""The rows that are analysed, with their responses and weights, and the designs built on them.

Every method comes in by `take_in`. It reads the responses once to find the incomplete rows, and
only then lets anything learn: levels, means, knots. So a dropped row leaves no trace.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, shorten, warn
from cpca.formula.design import Design
from cpca.formula.designs.constraints import Constrainer
from cpca.formula.designs.encoder import Encoded, encode
from cpca.formula.designs.variables import Namespace, names_in, vocabulary
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.values import height
from cpca.formula.intake.mask import Gaps
from cpca.formula.intake.request import Parsed, Request
from cpca.formula.intake.study import Responses, Study
from cpca.formula.responses.blocks import has_row_labels, on_axis
from cpca.formula.responses.reader import Reading
from cpca.formula.responses.suspects import looks_like_id, warn_if_responses, warn_of_margin_row
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.labels import is_default, is_labelled, label_text
from cpca.formula.tables.numeric import holds_numbers
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import split_formula
from cpca.formula.text.terms import Terms, named_terms, read_terms
from cpca.linalg.arrays import Array, Matrix, check_in_memory, dense, is_lazy
from cpca.linalg.metrics import Metric
from cpca.linalg.source import take_rows


@dataclass(frozen=True)
class Block:
    values: Matrix
    responses: Responses

    @property
    def cols(self) -> Axis:
        return self.responses.cols


@dataclass(frozen=True)
class Sample:
    """It still refers to the caller's objects. A fit keeps only its `study()`."""

    parsed: Parsed
    names: Namespace  # the variables of the rows
    blocks: tuple[Block, ...]  # the responses, then any further blocks
    row_metric: Metric
    columns: Table
    notes: tuple[str, ...]

    @property
    def values(self) -> Matrix:
        return self.blocks[0].values

    @property
    def rows(self) -> Axis:
        return self.names.axis

    @property
    def cols(self) -> Axis:
        return self.blocks[0].cols

    @property
    def counts(self) -> Array | None:
        return self.names.rows.counts

    @cached_property
    def column_terms(self) -> Terms | None:
        text = split_formula(self.parsed.request.formula).cols
        return (
            None if text is None else read_terms(text, vocabulary(self.columns, self.names.scope))
        )

    def row_design(self, centre: bool, full: bool = False, terms: Terms | None = None) -> Encoded:
        """G, for the formula's terms unless others are given."""
        return self._checked(encode(terms or self.parsed.row_terms, self.names, centre, full))

    def column_design(self, centre: bool = False, constrain: Constrainer | None = None) -> Design:
        """H."""
        if self.column_terms is None:
            empty = Design.empty(len(self.cols))
            return empty.after(np.ones((len(self.cols), 1)), "Intercept", True) if centre else empty
        scope = self.names.scope
        for name in names_in(self.column_terms):
            if name not in self.columns and name not in scope and name in self.parsed.table:
                raise CPCAError(
                    f"{name!r} is a column of data, but right of the bar a name describes the "
                    "responses. Pass a columns= table with one row a response, or subject= if "
                    "the data are long."
                )
        names = Namespace(self.columns, Individuals(self.cols), scope)
        return encode(self.column_terms, names, centre, constrain=constrain).design

    def study(self, *designs: Encoded, notes: Sequence[str] = ()) -> Study:
        """`designs` are the row design and any further ones, which new rows will need."""
        return Study(
            formula=" ".join(self.parsed.request.formula.split()),
            rows=self.rows,
            blocks=tuple(block.responses for block in self.blocks),
            table=self._other_variables(),
            columns=self.columns.snapshot(),
            column_variables=tuple(n for n in names_in(self.column_terms) if n in self.columns),
            encoders=tuple(encoded.encoder for encoded in designs),
            groupings=designs[0].groupings if designs else {},
            counts=self.counts,
            layout=self.parsed.layout,
            notes=(*self.notes, *notes),
        )

    def _other_variables(self) -> Table:
        table, parsed = self.names.table, self.parsed
        if table is not parsed.table:
            return table  # it was made here, from long or Dask data
        needed = parsed.predictors | parsed.request.weights.column_names
        kept = {at for name in needed for at in table.positions(name)}
        return table.snapshot(without=parsed.readings[0].used - kept)

    def _checked(self, encoded: Encoded) -> Encoded:
        self._check_gathered(encoded)
        _warn_if_centred_anyway(encoded)
        return encoded

    def _check_gathered(self, encoded: Encoded) -> None:
        """Predictors that came in through `.` or a table may hold an ID, or the responses."""
        swept = [
            f for f in encoded.values if f.text in self.parsed.swept and encoded.values[f].ndim == 2
        ]
        if swept:
            columns = np.hstack([encoded.values[factor][:, :1] for factor in swept])
            warn_if_responses(".", [factor.text for factor in swept], columns, self.blocks[0])
        for factor, variable in encoded.encoder.variables.items():
            if variable.coding.whole and factor.kind == "lookup":
                names = variable.coding.names or ()
                warn_if_responses(
                    factor.text, names, encoded.values[factor], self.blocks[0], by_name=False
                )
                for name in [name for name in names if looks_like_id(name, None)][:1]:
                    warn(
                        f"{factor.text!r} holds the column {name!r}, which looks like an ID. To "
                        f"leave it out, drop it from {factor.text}."
                    )


def _warn_if_centred_anyway(encoded: Encoded) -> None:
    """`0 +` only changes the coding where the terms span the mean. Elsewhere it does nothing."""
    if () in encoded.encoder.terms.model or not encoded.encoder.implied:
        return
    has_levels = any(t.factors and t.factors == t.categorical for t in encoded.design.terms)
    matrices = [np.c_[v, v.sum(axis=1)] for v in encoded.values.values() if v.ndim == 2]
    if not has_levels and not any(
        np.any(np.ptp(m, axis=0) <= 1e-9 * np.abs(m).max(axis=0)) for m in matrices
    ):
        warn(
            "The formula leaves out the intercept, but centring puts it back. For a fit through "
            "the origin, use cpca(..., center=False)."
        )


def in_memory_sample(parsed: Parsed) -> Sample:
    request = parsed.request
    if is_lazy(parsed.table.frame):
        raise CPCAError("With a Dask DataFrame as data, the responses must be its columns.")
    stage = _Stage.of(parsed, parsed.readings)
    gaps = stage.gaps([parsed.row_terms, *parsed.designs.values()], request.weights)
    tally, rows = gaps.tally(stage.rows.labels), stage.rows.without(gaps.dropped)
    if (
        len(rows)
        and not (tally.incomplete and request.missing == "raise")
        and stage.must_relearn(rows)
    ):
        counts = request.weights.counts(stage.table, rows)
        stage = stage.relearned(Individuals(rows, counts))
        # An expression such as y.diff() makes gaps of its own.
        gaps = stage.gaps([], RowWeights())
        tally, rows = tally + replace(gaps.tally(rows.labels), total=0), rows.without(gaps.dropped)
    notes = tally.notes(request.missing, stage.doubt)
    blocks, empty, more = stage.coded(rows)
    rows = rows.without(empty)
    counts = request.weights.counts(stage.table, rows)
    return Sample(
        parsed,
        Namespace(stage.table, Individuals(rows, counts), request.scope),
        blocks,
        request.weights.metric(stage.table, rows),
        column_table(stage.columns, blocks[0].responses),
        (*notes, *more),
    )


@dataclass(frozen=True)
class _Stage:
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

    @classmethod
    def of(cls, parsed: Parsed, readings: list[Reading], records: Array | None = None) -> _Stage:
        request, table = parsed.request, parsed.table
        columns = as_frame(request.columns, "columns")
        if parsed.layout is not None:
            long = table if records is None else Table(table.frame.iloc[records])
            between = parsed.predictors | request.weights.column_names
            wide = parsed.layout.widen(long, readings[0].block, between)
            rows, data = Axis(wide.rows.index, "rows"), request.kind.checked(wide.responses)
            cols = Axis(wide.columns.index, "responses")
            columns = wide.columns if columns is None else columns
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
            )
        rows = _row_axis(parsed)
        stage = cls(parsed, [], table, rows, [], [], columns)._holding(readings, rows)
        if not readings[0].recipe.as_items and rows.keep is None:
            warn_of_margin_row(stage.data[0], rows.labels)
        return stage

    def gaps(self, designs: Iterable[Terms], weights: RowWeights) -> Gaps:
        request, found = self.parsed.request, dict[str, Array]()
        for data, cols in zip(self.data, self.cols, strict=True):
            own = request.kind.gaps(data, self.rows.labels, cols.labels)
            found |= {name: found.get(name, False) | mask for name, mask in own.items()}
        if request.missing == "impute" and found:
            found = {"every response": np.isnan(dense(self.data[0])).all(axis=1)}
        names = Namespace(self.table, Individuals(self.rows), request.scope)
        return Gaps.find(found, names, designs, weights)

    def must_relearn(self, rows: Axis) -> bool:
        """Whether the first reading could have been swayed by rows that are not analysed."""
        recipes, request = [reading.recipe for reading in self.readings], self.parsed.request
        other_rows = rows.keep is not None or request.weights.freq_weights is not None
        if self.owners is not None and rows.keep is not None and request.missing == "impute":
            return True  # an occasion may have had no subjects but those
        return any(r.reads_other_rows or (other_rows and r.depends_on_sample) for r in recipes)

    def relearned(self, individuals: Individuals) -> _Stage:
        rows, counts = individuals.axis, individuals.counts
        if self.owners is None:
            return self._holding(self.parsed.read_again(individuals), rows)
        place = np.full(len(rows.full), -1)
        place[rows.places] = np.arange(len(rows))
        owners = place[self.owners]
        records = Axis(self.parsed.table.frame.index, "rows").without(owners < 0)
        repeats = None if counts is None else counts[owners[owners >= 0]]
        readings = self.parsed.read_again(Individuals(records, repeats))
        return replace(self.of(self.parsed, readings, records.keep), table=self.table, rows=rows)

    def coded(self, rows: Axis) -> tuple[tuple[Block, ...], Array, tuple[str, ...]]:
        """The blocks on `rows`, which of those turned out to be empty, and notes on that."""
        blocks, kind = [], self.parsed.request.kind
        for reading, data, cols in zip(self.readings, self.data, self.cols, strict=True):
            if len(rows) < len(self.rows):
                at = np.searchsorted(self.rows.places, rows.places)
                data = data.iloc[at] if is_labelled(data) else take_rows(data, at)
            coded = kind.coded(data, rows, cols)
            blocks.append(
                Block(coded.values, Responses(reading.recipe, cols, coded.cols, coded.items))
            )
        for note in coded.notes:
            warn(note)
        empty = np.zeros(len(rows), bool) if coded.empty_rows is None else coded.empty_rows
        return tuple(blocks), empty, coded.notes

    def _holding(self, readings: list[Reading], rows: Axis) -> _Stage:
        request = self.parsed.request
        blocks = [on_axis(r.block, rows, repr(shorten(r.recipe.text, 60))) for r in readings]
        labels = [getattr(block, "columns", pd.RangeIndex(block.shape[1])) for block in blocks]
        if not hasattr(blocks[0], "columns") and not request.kind.as_items:
            labels[0] = _borrowed_labels(request, self.columns, labels[0])
        cols = [Axis(x, "responses", stem=r.stem) for x, r in zip(labels, readings, strict=True)]
        data = [request.kind.checked(block) for block in blocks]
        return replace(self, readings=readings, rows=rows, data=data, cols=cols)


def column_table(given: Any, responses: Responses) -> Table:
    """The variables of the responses, in their order; by default, the levels of their labels."""
    cols = responses.cols
    frame = (
        pd.DataFrame(index=cols.full)
        if given is None
        else _in_order(given, replace(cols, keep=None))
    )
    if responses.items is not None:
        own = responses.items.table.drop(columns=frame.columns, errors="ignore")
        frame = pd.concat([own, frame], axis=1)
    return Table(frame)


def _in_order(frame: Any, cols: Axis) -> pd.DataFrame:
    check_in_memory(frame, "A Dask table as columns=")
    if is_default(frame.index) and len(frame) == len(cols):
        # A table read from a file lists the responses in a column, perhaps in another order.
        wanted = pd.Index([label_text(label) for label in cols.full])
        for _, column in frame.items():
            if not holds_numbers(column) and set(column.map(str)) == set(wanted):
                return frame.iloc[pd.Index(column.map(str)).get_indexer(wanted)].set_axis(cols.full)
    return cols.align(frame, "the columns table")


def _row_axis(parsed: Parsed) -> Axis:
    """The table's labels; without a table, the first that any input has."""
    blocks, scope = [reading.block for reading in parsed.readings], parsed.request.scope
    if blocks[0].shape[0] == 0:
        raise CPCAError("The responses have no rows.")
    if parsed.request.data is not None:
        return Axis(parsed.table.frame.index, "rows")
    inputs = [*blocks, *(scope.lookup(name) for name in names_in(parsed.row_terms))]
    labelled = [x for x in inputs if has_row_labels(x) and len(x) == blocks[0].shape[0]]
    axis = Axis(labelled[0].index if labelled else pd.RangeIndex(blocks[0].shape[0]), "rows")
    if (
        any(height(x) == blocks[0].shape[1] != len(axis) for x in inputs[len(blocks) :])
        and not any(height(x) == len(axis) for x in inputs[len(blocks) :])
        and all(f.kind == "lookup" for f in parsed.row_terms.factors)
    ):
        raise CPCAError(
            f"The responses have {len(axis):,} rows, but the design has {blocks[0].shape[1]:,}, "
            "one for each of their columns. If they are transposed, pass their .T."
        )
    return axis


def _borrowed_labels(request: Request, table: Any, labels: pd.Index) -> pd.Index:
    """An array has no labels of its own, so it takes those of a table that describes it."""
    text = split_formula(request.formula).cols
    terms = text and named_terms(text, vocabulary(Table(table), request.scope))
    candidates = [table, *(request.scope.lookup(name) for name in names_in(terms or None))]
    labelled = [c for c in candidates if is_labelled(c) and len(c) == len(labels)]
    return labelled[0].index if labelled and labelled[0].index.is_unique else labels
