"""A Dask DataFrame as data: lazy Z and G, with levels and transforms learned from all of it.

One pass applies the mask of complete rows to each partition, and gathers the distinct values of
each factor. Only the weights, and the variables inside a Python expression such as the x of
poly(x, 2), are brought to the client whole, because their state depends on every row.

After a merge or a shuffle, Dask may give a partition's rows in another order at each pass. Z and G
come from the same pass, and so agree. The weights are on the client, so each later pass puts its
rows back into an order in which they have the weights that the first pass saw.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from cpca.errors import CPCAError, counted, shorten, warn
from cpca.formula.designs.encoder import Encoded, Encoder, ordinary_factors
from cpca.formula.designs.variables import Namespace, Variable, names_in
from cpca.formula.expressions.expression import outermost, variable_names
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.reach import Reach
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.column_table import column_table
from cpca.formula.intake.mask import Gaps, Tally
from cpca.formula.intake.request import Parsed
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Block, BlockLabels, Study
from cpca.formula.responses.kinds import Measurements
from cpca.formula.responses.recipe import Recipe
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.numeric import floats, is_number_type, numeric_frame
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.terms import Factor, Terms
from cpca.linalg.arrays import Array, Matrix, dense


@dataclass(frozen=True)
class _Screen:
    """What each partition needs to know to drop the rows that pandas would."""

    terms: Terms
    scope: Scope
    weights: RowWeights
    labels: list[Any]  # of the columns that follow the responses
    by_totals: bool

    def __call__(self, joined: pd.DataFrame) -> _Partition:
        width = joined.shape[1] - len(self.labels)
        block = joined.iloc[:, :width]
        frame = joined.iloc[:, width:].set_axis(self.labels, axis=1)
        values = floats(numeric_frame(block))
        rows = Axis(frame.index, "rows")
        gaps = Gaps({}, np.zeros(0, bool))
        if len(frame):
            of_responses = Measurements("").gaps(values, rows.labels, block.columns)
            names = Namespace(Table(frame), Individuals(rows), self.scope)
            gaps = Gaps.find(of_responses, names, [self.terms], self.weights)
        if gaps.dropped.any():
            values = values[~gaps.dropped]
            frame = frame[~gaps.dropped]
        keys = list(self.weights.vectors(Table(frame), Axis(frame.index, "rows")).values())
        if self.by_totals:
            keys.append(values.sum(axis=1))
        return _Partition(
            values, frame, np.array(keys).reshape(len(keys), len(frame)), gaps.tally(rows.labels)
        )


@dataclass(frozen=True)
class _Partition:
    values: Array
    frame: pd.DataFrame
    keys: Array  # the numbers by which its rows are weighted, one kind a line
    tally: Tally


@dataclass(frozen=True)
class _Survey:
    keys: Array
    tally: Tally
    gathered: pd.DataFrame
    distinct: dict[str, pd.Series]


@dataclass(frozen=True)
class DaskSample(Sample):
    parts: list[tuple[Any, int]]  # each delayed partition that holds rows, and how many
    distinct: dict[str, pd.Series]
    empty_index: pd.Index

    is_partitioned = True

    def row_design(self, centre: bool, full: bool = False, terms: Terms | None = None) -> Encoded:
        terms = self.parsed.row_terms
        variables = {factor: self._learn(factor) for factor in terms.factors}
        encoder = Encoder.of(terms, variables, self.rows, centre, lazy=True)
        shapes = {
            f: np.zeros(1, int) if c.levels is not None else np.zeros((1, c.width))
            for f, c in encoder.codings.items()
        }
        layout = encoder.build(shapes, 1)
        design = partial(_design, encoder, self.parts, len(layout.names))
        built = replace(layout, matrix=design(False))
        return self._checked(Encoded(encoder.describe(built, partial(design, True)), encoder, {}))

    def study(self, *designs: Encoded, notes: Sequence[str] = ()) -> Study:
        index = [part.frame.index for part, _ in self.parts]
        return replace(super().study(*designs, notes=notes), lazy_index=(index, self.empty_index))

    def _learn(self, factor: Factor) -> Variable:
        names = variable_names(factor)
        if _is_simple(factor, self.parsed.table):
            frame = self.distinct.get(names[0], pd.Series([0.0])).to_frame(names[0])
            few = Namespace(Table(frame), Individuals(Axis(frame.index, "rows")), self.names.scope)
            return few.learn(factor)[0]
        if factor.kind == "lookup" and factor.text in self.names.scope:
            raise CPCAError(f"With a Dask DataFrame, {factor.text!r} must be one of its columns.")
        variable = self.names.learn(factor)[0]
        if variable.learned is not None and variable.learned.reach is not Reach.OWN_ROW:
            raise CPCAError(
                f"The values of {factor.text!r} depend on other rows, so they would differ between "
                "Dask partitions. Use center() or scale(), or add it to the table as a column."
            )
        return variable


def dask_sample(parsed: Parsed) -> DaskSample:
    request = parsed.request
    table = parsed.table
    reading = parsed.readings[0]
    _check_offered(parsed)
    factors = parsed.row_terms.factors
    block = reading.block
    simple = {f: variable_names(f)[0] for f in factors if _is_simple(f, table)}
    whole = [n for f in factors if f not in simple for n in variable_names(f)]
    whole = [name for name in (*whole, *sorted(request.weights.column_names)) if name in table]
    used = [name for name in dict.fromkeys(names_in(parsed.row_terms) + whole) if name in table]
    coded = [n for f, n in simple.items() if outermost(f) or not _is_measure(table.get(n).dtype)]
    labels = [table.frame.columns[table.positions(name)[0]] for name in used]
    # One frame for the responses and the design, so that a pass reads each partition once.
    joined = block.assign(**{f"__design_{k}": table.frame[x] for k, x in enumerate(labels)})
    needed = {word for f in factors for word in re.findall(r"\w+", f.text)} - set(table.names)
    screen = _Screen(
        parsed.row_terms,
        request.scope.snapshot(needed),
        request.weights,
        labels,
        request.kind.weighs_by_totals,
    )
    shared = dask.delayed(screen, traverse=False)
    screened = [dask.delayed(_screened)(shared, part) for part in joined.to_delayed()]
    surveys = dask.compute(*(dask.delayed(_survey)(part, whole, coded) for part in screened))
    tally = sum((survey.tally for survey in surveys[1:]), surveys[0].tally)
    notes = tally.notes(request.missing, "")
    _check_responses(reading.recipe, tally, request.weights)
    parts = [
        (dask.delayed(_in_first_order)(part, survey.keys), len(survey.gathered))
        for part, survey in zip(screened, surveys, strict=True)
        if len(survey.gathered)
    ]
    gathered = Table(pd.concat([survey.gathered for survey in surveys], ignore_index=True))
    rows = Axis(gathered.frame.index, "rows")
    cols = Axis(block.columns, "responses", stem=reading.stem)
    values = _stacked([(part.values, count) for part, count in parts], len(cols))
    final = request.kind.coded(values, rows, cols)
    if final.empty_rows is not None and final.empty_rows.any():
        raise CPCAError(
            f"{counted(final.empty_rows.sum(), 'row')} of the Dask table hold no counts. "
            "Filter them out."
        )
    for note in final.notes:
        warn(note)
    responses = BlockLabels(reading.recipe, cols, final.cols)
    individuals = Individuals(rows, request.weights.counts(gathered, rows), [n for _, n in parts])
    return DaskSample(
        parsed,
        Namespace(gathered, individuals, request.scope),
        (Block(final.values, responses),),
        request.weights.metric(gathered, rows),
        column_table(as_frame(request.columns, "columns"), responses, request),
        (*notes, *final.notes),
        tally.dropped,
        parts,
        {name: _levels([survey.distinct[name] for survey in surveys]) for name in coded},
        block._meta.index,
    )


def _screened(screen: _Screen, part: pd.DataFrame) -> Any:
    """Tasks are named after this. The screen's own long name would crowd out their unique part."""
    return screen(part)


def lazy_frame(values: Matrix, chunks: tuple[int, ...], study: Study, columns: pd.Index) -> Any:
    """A Dask DataFrame of per-row results, with the rows' labels."""
    blocks = da.asarray(values).rechunk((chunks, -1)).to_delayed()[:, 0]
    if study.lazy_index is None:
        ends = np.cumsum([0, *chunks])
        index = [study.rows.labels[a:b] for a, b in zip(ends[:-1], ends[1:], strict=True)]
        empty = study.rows.labels[:0]
    else:
        index, empty = study.lazy_index
    frames = [dask.delayed(pd.DataFrame)(b, i, columns) for b, i in zip(blocks, index, strict=True)]
    return dd.from_delayed(
        frames, meta=pd.DataFrame(index=empty, columns=columns, dtype=float), verify_meta=False
    )


def _check_offered(parsed: Parsed) -> None:
    request = parsed.request
    if any(w is not None and not isinstance(w, str) for w in vars(request.weights).values()):
        raise CPCAError("With a Dask DataFrame, give weights as the name of one of its columns.")
    if ordinary_factors(parsed.row_terms) != parsed.row_terms.factors:
        raise CPCAError("equal() and null() are not offered on the rows of a Dask DataFrame.")
    if parsed.row_terms.errors:
        raise CPCAError("Error() is not offered on a Dask DataFrame. Call .compute() on it.")


def _check_responses(recipe: Recipe, tally: Tally, weights: RowWeights) -> None:
    """Dask computes a summary such as y.mean() from all its rows, each counted once."""
    if recipe.reads_other_rows and (tally.incomplete or weights.freq_weights is not None):
        raise CPCAError(
            f"{shorten(recipe.text, 60)!r} depends on other rows, and on a Dask DataFrame it would "
            "count those that are dropped, and ignore freq_weights. Call .dropna() on the table "
            "first, or compute the responses beforehand."
        )


def _is_measure(dtype: Any) -> bool:
    return is_number_type(dtype) and not pd.api.types.is_bool_dtype(dtype)


def _is_simple(factor: Factor, table: Table) -> bool:
    """A column, or C() of a column: its distinct values say all there is to learn."""
    names = variable_names(factor)
    plain = factor.kind == "lookup" or re.match(r"C\((\w+|`[^`]*`)[,)]", factor.code)
    return bool(plain) and names[0] in table and not any(name in table for name in names[1:])


def _survey(part: _Partition, whole: list[str], coded: list[str]) -> _Survey:
    table = Table(part.frame.reset_index(drop=True))
    distinct = {name: table.get(name).drop_duplicates() for name in coded}
    return _Survey(part.keys, part.tally, table.select(whole), distinct)


def _levels(pieces: list[pd.Series]) -> pd.Series:
    values = pd.concat([piece for piece in pieces if len(piece)], ignore_index=True)
    return values.astype("category") if isinstance(pieces[0].dtype, pd.CategoricalDtype) else values


def _in_first_order(part: _Partition, keys: Array) -> _Partition:
    """Rows of equal weight are interchangeable, so matching the weights is enough."""
    if np.array_equal(part.keys, keys):
        return part
    if part.keys.shape == keys.shape:
        order = np.empty(keys.shape[1], int)
        order[np.lexsort(keys)] = np.lexsort(part.keys)
        if np.allclose(part.keys[:, order], keys, rtol=1e-12, atol=0):
            return replace(part, values=part.values[order], frame=part.frame.iloc[order])
    raise CPCAError(
        "A partition of the Dask table holds other rows than when the model was built. Call "
        ".persist() on the table, or write it to disk, and fit that."
    )


def _encode(encoder: Encoder, frame: pd.DataFrame, sum_coded: bool) -> Array:
    return dense(encoder.new_rows(frame, sum_coded=sum_coded))


def _design(encoder: Encoder, parts: list[Any], width: int, sum_coded: bool) -> Matrix:
    shared = dask.delayed(encoder, traverse=False)
    return _stacked(
        [(dask.delayed(_encode)(shared, p.frame, sum_coded), n) for p, n in parts], width
    )


def _stacked(blocks: list[Any], width: int) -> Matrix:
    meta = np.empty((0, 0))
    return da.concatenate([da.from_delayed(b, (rows, width), meta=meta) for b, rows in blocks])
