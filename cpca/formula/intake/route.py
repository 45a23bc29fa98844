"""The way in, for every method.

The responses are read once to find the incomplete rows, and only then may anything learn: levels,
means, knots. So a dropped row leaves no trace.
"""

from __future__ import annotations

from dataclasses import replace

from cpca.errors import CPCAError
from cpca.formula.designs.variables import Namespace, names_in
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.within_groups import WithinGroups
from cpca.formula.intake.column_table import column_table
from cpca.formula.intake.request import Parsed, Request, parse
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Block
from cpca.formula.intake.wide_blocks import WideBlocks
from cpca.formula.tables.holding import is_dask_table
from cpca.formula.tables.weights import RowWeights
from cpca.linalg.arrays import Array


def take_in(request: Request) -> Sample:
    parsed = parse(request)
    block = parsed.readings[0].block
    if is_dask_table(block) and parsed.scaled_by is not None:
        raise CPCAError("scale(by=) is not offered on a Dask DataFrame. Pass a Dask array.")
    if is_dask_table(block):
        from cpca.formula.intake.dask_sample import dask_sample

        sample: Sample = dask_sample(parsed)
    else:
        sample = _in_memory_sample(parsed)
    if sample.dropped:  # only then is it worth another pass over Dask data
        for reading in parsed.readings:
            for expression in reading.deferred:
                expression.check_defined()
    return sample


def _in_memory_sample(parsed: Parsed) -> Sample:
    request = parsed.request
    if is_dask_table(parsed.table.frame):
        raise CPCAError("With a Dask DataFrame as data, the responses must be its columns.")
    wide = WideBlocks.of(parsed, parsed.readings)
    gaps = wide.gaps(parsed.every_design, request.weights)
    tally = gaps.tally(wide.rows.labels)
    rows = wide.rows.without(gaps.dropped)
    if (
        len(rows)
        and not (tally.incomplete and request.missing == "raise")
        and wide.must_relearn(rows)
    ):
        counts = request.weights.counts(wide.table, rows)
        wide = wide.relearned(Individuals(rows, counts))
        # An expression such as y.diff() makes gaps of its own.
        gaps = wide.gaps([], RowWeights())
        tally = tally + replace(gaps.tally(rows.labels), total=0)
        rows = rows.without(gaps.dropped)
    notes = wide.notes() + tally.notes(request.missing, request.kind.for_gaps, wide.doubt)
    if parsed.chosen is not None:
        notes.insert(0, parsed.chosen.note)
    blocks, empty, more = wide.coded(rows)
    rows = rows.without(empty)
    counts = request.weights.counts(wide.table, rows)
    names = Namespace(wide.table, Individuals(rows, counts), request.scope)
    metric = request.weights.metric(wide.table, rows)
    if parsed.scaled_by is not None:
        by = names_in(parsed.scaled_by)
        is_active = metric.diagonal > 0
        blocks = (_scaled_within(blocks[0], by, names, is_active), *blocks[1:])
    return Sample(
        parsed,
        names,
        blocks,
        metric,
        column_table(wide.columns, blocks[0].labels, request),
        (*notes, *more),
        tally.dropped,
    )


def _scaled_within(block: Block, by: list[str], names: Namespace, is_active: Array) -> Block:
    groups = names.groupings(by)
    within, values = WithinGroups.of(
        block.values, groups, names.rows.counts, block.cols.labels, is_active
    )
    return Block(values, replace(block.labels, within=(by, within)))
