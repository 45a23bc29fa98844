"""The rows that are analysed, with their responses and weights, and the designs built on them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from cpca.engine.design import Design
from cpca.errors import CPCAError, listing, show, suggestion, warn
from cpca.formula.designs.builders import WHOLE
from cpca.formula.designs.constraints import Constrainer
from cpca.formula.designs.encoder import Encoded, encode
from cpca.formula.designs.named_codings import is_coding_name
from cpca.formula.designs.sources import scoped_vectors
from cpca.formula.designs.variables import Namespace, names_in, vocabulary
from cpca.formula.expressions.expression import is_provided, outermost
from cpca.formula.expressions.learning import Individuals
from cpca.formula.intake.request import Parsed
from cpca.formula.intake.study import Block, Study
from cpca.formula.responses.suspects import looks_like_id, warn_if_responses
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import is_vector
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import split_formula
from cpca.formula.text.terms import Terms, read_terms
from cpca.linalg.arrays import Array, Matrix, dense
from cpca.linalg.basis import span
from cpca.linalg.metrics import Metric


@dataclass(frozen=True)
class Sample:
    """It still refers to the caller's objects. A fit keeps only its `study()`."""

    parsed: Parsed
    names: Namespace  # the variables of the rows
    blocks: tuple[Block, ...]  # the responses, then any further blocks
    row_metric: Metric
    columns: Table
    notes: tuple[str, ...]
    dropped: str  # the note about rows with missing values, if there is one

    is_partitioned: ClassVar[bool] = False  # G is lazy, so the data can be read only by rows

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
        self._check_column_names(self.column_terms)
        names = Namespace(self.columns, Individuals(self.cols), scope)
        try:
            encoded = encode(self.column_terms, names, centre, constrain=constrain)
        except CPCAError as error:
            may_be_long = self.parsed.layout is None and self.parsed.request.kind.takes_long_data
            if len(self.cols) > 1 or not may_be_long:
                raise
            raise CPCAError(
                "Right of the bar, the design describes several responses, and there is only "
                f"{show(self.cols.labels[0])}. If the data are long, with a row for each "
                "measurement, pass subject= and name the variable that tells the measurements "
                "apart, as in cpca('y ~ group | trend(1, at=time)', data, subject='id')."
            ) from error
        _warn_of_lost_intercept(encoded)
        return encoded.design

    def _check_column_names(self, terms: Terms) -> None:
        scope = self.names.scope
        for name in names_in(terms):
            if name in self.columns or name.split(".")[0] in scope or name in scope:
                continue
            if name in self.parsed.table:
                takes_long_data = self.parsed.request.kind.takes_long_data
                long = ", or subject= if the data are long" if takes_long_data else ""
                raise CPCAError(
                    f"{name!r} is a column of data, but right of the bar a name describes the "
                    f"responses. Pass a columns= table with one row a response{long}. To compare "
                    "the responses themselves, write '| response'."
                )
            if not (is_provided(name) or is_coding_name(name) or self.columns.names):
                raise CPCAError(
                    f"{name!r} is neither a column nor a name in scope."
                    f"{suggestion(name, ['response'])} "
                    "Right of the bar, a name describes the responses. Write '| response' for the "
                    f"responses as a factor, or define it first, as in {name} = [1, 2, 4] or "
                    f"{name} = {{'gain': [-1, 0, 1]}}, with a number for each response."
                )

    def study(self, *designs: Encoded, notes: Sequence[str] = ()) -> Study:
        """`designs` are the row design and any further ones, which new rows will need."""
        variables = designs[0].encoder.variables if designs and designs[0].values else {}
        return Study(
            formula=" ".join(self.parsed.request.formula.split()),
            rows=self.rows,
            blocks=tuple(block.labels for block in self.blocks),
            table=self._other_variables(),
            columns=self.columns.snapshot(),
            column_variables=tuple(n for n in names_in(self.column_terms) if n in self.columns),
            encoders=tuple(encoded.encoder for encoded in designs),
            row_values=designs[0].values if designs else {},
            scoped_row_variables=scoped_vectors(variables, self.names),
            scoped_column_variables=self._scoped_column_variables(),
            reserved=self.parsed.reserved,
            counts=self.counts,
            layout=self.parsed.layout,
            notes=(*self.notes, *notes),
            dropped=self.dropped,
        )

    def _scoped_column_variables(self) -> dict[str, pd.Series]:
        names = Namespace(self.columns, Individuals(self.cols), self.names.scope)
        vectors = {}
        for name in (n for n in names_in(self.column_terms) if n not in self.columns):
            if is_vector(names.scope.lookup(name), len(self.cols.full)):
                with suppress(ValueError):  # such as an argument of a builder
                    vectors[name] = pd.Series(names.lookup(name), copy=True).infer_objects()
        return vectors

    def _other_variables(self) -> Table:
        table = self.names.table
        parsed = self.parsed
        if table is not parsed.table:
            return table  # it was made here, from long or Dask data
        needed = parsed.predictors | parsed.request.weights.column_names
        kept = {at for name in needed for at in table.positions(name)}
        responses = parsed.readings[0].used
        if len(responses) == 1:  # such as the class of a PLS-DA, by which folds are stratified
            kept |= responses
        return table.snapshot(without=responses - kept)

    def _checked(self, encoded: Encoded) -> Encoded:
        self._check_gathered(encoded)
        _warn_if_centred_anyway(encoded)
        _warn_of_numbered_units(encoded)
        return encoded

    def _check_gathered(self, encoded: Encoded) -> None:
        """Predictors that came in through `.` or a table may hold an ID, or the responses."""
        swept = [
            f for f in encoded.values if f.text in self.parsed.swept and encoded.values[f].ndim == 2
        ]
        if swept:
            columns = np.hstack([dense(encoded.values[factor][:, :1]) for factor in swept])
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


def _warn_of_numbered_units(encoded: Encoded) -> None:
    """Error(subject) takes numbers as names, and so it is easy to expect that of Condition()."""
    for factor, *others in filter(None, encoded.encoder.terms.conditions):
        values = encoded.values.get(factor, np.zeros(0))
        if not others and values.ndim == 2 and looks_like_id(factor.text, None):
            if 2 < len(np.unique(dense(values))) <= values.shape[0] / 2:
                warn(
                    f"{factor.text!r} holds numbers, so Condition() fits only a slope on them. To "
                    f"remove each one's own mean, write Condition(C({factor.text}))."
                )


def _warn_if_centred_anyway(encoded: Encoded) -> None:
    """`0 +` only changes the coding where the terms span the mean. Elsewhere it does nothing."""
    if () in encoded.encoder.terms.model or not encoded.encoder.implied:
        return
    has_levels = any(t.factors and t.factors == t.categorical for t in encoded.design.terms)
    matrices = [np.c_[v, v.sum(axis=1)] for v in map(dense, encoded.values.values()) if v.ndim == 2]
    if not has_levels and not any(
        np.any(np.ptp(m, axis=0) <= 1e-9 * np.abs(m).max(axis=0)) for m in matrices
    ):
        warn(
            "The formula leaves out the intercept, but centring puts it back. For a fit through "
            "the origin, use cpca(..., center=False)."
        )


def _warn_of_lost_intercept(encoded: Encoded) -> None:
    """A matrix of columns comes without an intercept, and takes that of the terms beside it."""
    design = encoded.design
    codings = encoded.encoder.codings
    if design.intercept or () not in encoded.encoder.terms.model or design.constraints is not None:
        return
    if any(outermost(factor) in WHOLE for factor in codings):
        return
    ordinary = [factor.text for factor, coding in codings.items() if not coding.whole]
    basis = span(dense(design.matrix)) if ordinary else None
    if basis is not None and not np.allclose(basis @ basis.sum(axis=0), 1):
        warn(
            f"Beside a matrix, {listing(ordinary)} has no intercept. Write '1 +' right of the bar "
            "for one, or '0 +' for none."
        )
