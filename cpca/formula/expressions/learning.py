"""An expression on the analysed rows, and what it must remember to serve new ones.

Responses, design variables and MCA items all come through here.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cpca.errors import CPCAError, shorten, warn
from cpca.formula.expressions.expression import Expression, expression
from cpca.formula.expressions.reach import Reach, is_plainly_row_by_row, probe
from cpca.formula.expressions.scope import Scope
from cpca.formula.expressions.state import Calls, State, repeated_rows
from cpca.formula.expressions.uses import uses
from cpca.formula.expressions.values import (
    Unlabelled,
    agree,
    as_table,
    data_of,
    height,
    take,
    unwrapped,
)
from cpca.formula.tables.axis import Axis, axis_of
from cpca.formula.tables.holding import holding, is_dask_table
from cpca.formula.tables.labels import is_labelled, matching, same_labels
from cpca.linalg.arrays import Array, check_fits

_SAMPLE = 200  # rows of Dask input on which an expression is probed


@dataclass(frozen=True)
class Individuals:
    """The rows that are analysed, and how many individuals each stands for."""

    axis: Axis
    counts: Array | None = None
    partitions: Sequence[int] = ()  # the lengths of the runs of rows that Dask will code apart

    def occurrences(self, data: Any) -> Array | None:
        """How often each row of a transform's argument counts, or None if each counts once."""
        axis = self.axis
        if is_dask_table(data):
            raise CPCAError(
                "A transform that learns from the responses is not offered on a Dask DataFrame. "
                "Transform the table first. To standardise, there is cpca(..., scale=True)."
            )
        if height(data) == len(axis):
            return self.counts
        if height(data) != len(axis.full):
            return None
        counts = np.zeros(len(axis.full))  # the argument still has the dropped rows
        kept = axis.positions(data.index, "A transform's input") if is_labelled(data) else axis.keep
        counts[kept] = 1 if self.counts is None else self.counts
        return counts


@dataclass(frozen=True)
class Learned:
    """It holds none of the training rows, and copies of whatever else it took from the scope."""

    text: str
    state: State
    reach: Reach
    by_row: dict[str, bool]  # the names with a value for each row -> whether it had labels
    scope: Scope

    @property
    def depends_on_sample(self) -> bool:
        return bool(self.state) or self.reach is Reach.OTHER_ROWS

    def check_new_rows(self) -> None:
        if self.reach is not Reach.OWN_ROW:
            raise CPCAError(
                f"{shorten(self.text, 60)!r} depends on the other rows, so new rows would not be "
                "coded as the fit's were. Use center() or scale(), which remember their values, "
                "or compute the column beforehand."
            )

    def bound(self, row_value: Callable[[str], Any], builders: Mapping[str, Any]) -> Bound:
        """The expression on new rows, whose variables `row_value` finds."""
        self.check_new_rows()

        def lookup(name: str) -> Any:
            if name not in self.by_row:
                return self.scope.lookup(name)
            value = row_value(name)
            return value if self.by_row[name] or not is_labelled(value) else value.to_numpy()

        code = expression(self.text)
        return Bound(code, code.bind(lookup), code.callables(self.scope, builders), self.scope)

    def replay(self, bound: Bound) -> Any:
        return bound.run({}, Calls.replaying(self.state))


@dataclass(frozen=True)
class Bound:
    """An expression with the objects that its names stand for, on all rows as supplied."""

    code: Expression
    values: dict[str, Any]
    callables: dict[str, Any]
    scope: Scope
    ready: frozenset[str] = frozenset()  # values that already lack the dropped rows

    def row_inputs(self, axis: Axis) -> dict[str, Any]:
        """The values that have an entry for each row, lined up with the rows that remain."""
        inputs = {}
        options = uses(self.code.text).options
        for name, value in self.values.items():
            if isinstance(value, list | tuple) and name not in options:
                value = unwrapped(value)
            if name in self.ready or is_dask_table(value):
                inputs[name] = value
            elif axis.fits(value):
                inputs[name] = axis.align(value, repr(name))
        return inputs

    def run(self, inputs: Mapping[str, Any], calls: Calls) -> Any:
        return unwrapped(self.code.run({**self.values, **inputs}, self.callables, calls))


def learn(bound: Bound, rows: Individuals, probed: bool = True) -> tuple[Learned, Any]:
    """The value on the analysed rows. Without `probed`, it is taken to go row by row."""
    if any(hasattr(function, "on_whole_table") for function in bound.callables.values()):
        value = rows.axis.align(bound.run({}, Calls({}, rows.occurrences)), repr(bound.code.text))
        return Learned(bound.code.text, {}, Reach.FIXED, {}, Scope({})), value
    inputs = bound.row_inputs(rows.axis)
    try:
        state, value, reach = _attempt(bound, inputs, rows, probed)
    except CPCAError:
        if not probed or (whole := _on_whole_table(bound, rows)) is None:
            raise
        state, value, reach = whole
    else:
        if reach is Reach.FIXED:
            state, value, reach = _on_whole_table(bound, rows) or (state, value, reach)
    if reach is Reach.OTHER_ROWS:
        _warn_of_gaps(bound, rows)
        if rows.counts is not None and np.any(rows.counts != 1):
            value = _on_repeated_rows(bound, inputs, rows.counts)
    # A name may be both a function and a column, as in scale(scale).
    functions = [name for name, f in bound.callables.items() if f is bound.scope.get(name)]
    constants = [name for name in bound.values if name not in inputs]
    kept = bound.scope.snapshot([*constants, *functions] if reach is Reach.OWN_ROW else [])
    labelled = {name: hasattr(value, "iloc") for name, value in inputs.items()}
    return Learned(bound.code.text, state, reach, labelled, kept), value


def _attempt(
    bound: Bound, inputs: dict[str, Any], rows: Individuals, probed: bool
) -> tuple[State, Any, Reach]:
    calls = Calls({}, rows.occurrences)
    value = bound.run(inputs, calls)
    used = uses(bound.code.text)
    if not probed or is_plainly_row_by_row(used, calls.functions, bound.values | inputs, inputs):
        return calls.state, value, Reach.OWN_ROW
    if any(inputs[name].ndim == 1 for name in used.summarised if name in inputs):
        return calls.state, value, Reach.OTHER_ROWS
    if any(holding(given).is_deferred for given in inputs.values()):
        return calls.state, value, _reach_of_lazy(bound, inputs)
    data = data_of(value)
    if height(value) != len(rows.axis) or not inputs:
        return calls.state, value, Reach.FIXED
    if is_labelled(data) and not isinstance(data, Unlabelled):
        if not same_labels(data.index, rows.axis.labels):
            return calls.state, value, Reach.FIXED
        order = matching(data.index, rows.axis.labels, repr(bound.code.text), "rows")
        value = value if order is None else take(value, order)
    ends = np.cumsum([0, *rows.partitions])
    partitions = (np.arange(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True) if b > a)
    run = partial(_on_subset, bound, inputs, calls.state)
    return calls.state, value, probe(run, list(inputs.values()), value, partitions)


def _on_subset(bound: Bound, inputs: Mapping[str, Any], state: State, rows: Array) -> Any:
    return bound.run({name: take(v, rows) for name, v in inputs.items()}, Calls.replaying(state))


def _reach_of_lazy(bound: Bound, inputs: Mapping[str, Any]) -> Reach:
    """Judged on the first rows, in memory."""

    try:
        sample = {name: holding(value).head(value, _SAMPLE) for name, value in inputs.items()}
        rows = Individuals(axis_of(next(iter(sample.values()))))
        return _attempt(bound, sample, rows, probed=True)[2]
    except (CPCAError, ValueError):
        return Reach.FIXED


def _on_whole_table(bound: Bound, rows: Individuals) -> tuple[State, Any, Reach] | None:
    """What has no meaning on a subset is computed on all rows, and the dropped ones go after."""
    if rows.axis.keep is None or bound.ready:
        return None
    every = Individuals(replace(rows.axis, keep=None))
    inputs = bound.row_inputs(every.axis)
    if _attempt(bound, inputs, every, probed=True)[2] is not Reach.FIXED:
        return None
    calls = Calls({}, rows.occurrences)
    value = bound.run(inputs, calls)
    data = data_of(value)
    if height(value) != len(every.axis):
        return None
    by_label = is_labelled(data) and not isinstance(data, Unlabelled)
    kept = rows.axis.positions(data.index, repr(bound.code.text)) if by_label else rows.axis.keep
    return calls.state, take(value, np.asarray(kept)), Reach.FIXED


def _on_repeated_rows(bound: Bound, inputs: Mapping[str, Any], counts: Array) -> Any:
    """A summary such as x.mean() must count each row as often as it occurred."""
    owners = repeated_rows(counts)
    width = sum(np.prod(value.shape[1:], dtype=int) for value in inputs.values())
    check_fits(len(owners) * width, "The repeated rows", "Compute that variable beforehand.")
    every = _on_subset(bound, inputs, {}, owners)
    if height(every) == len(owners):
        once = take(every, np.unique(owners, return_index=True)[1])
        if agree(as_table(every), as_table(take(once, owners))):
            return once
    raise CPCAError(
        f"{shorten(bound.code.text, 60)!r} would differ among the individuals that one row stands "
        "for, so it does not go with freq_weights. Compute the column beforehand."
    )


def _warn_of_gaps(bound: Bound, rows: Individuals) -> None:
    if uses(bound.code.text).follows_order and np.any(rows.axis.steps > 1):
        warn(
            f"{shorten(bound.code.text, 60)!r} follows the order of the rows, and steps over those "
            "that were dropped. To keep their places, compute the column beforehand."
        )
