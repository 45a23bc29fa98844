"""One side's terms to its Design, and the same coding for new rows."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.errors import CPCAError, listing
from cpca.formula.axis import Axis
from cpca.formula.design import CENTRE, CONDITION, MODEL, Design, Term
from cpca.formula.materialise import Materialised, Plan, Product
from cpca.formula.scope import Scope
from cpca.formula.special import CONSTRAINTS, WHOLE, Constrainer, Constraints, called, constraint_of
from cpca.formula.syntax import Factor, Terms
from cpca.formula.tables import Table
from cpca.formula.variables import Coding, Namespace, variable_names
from cpca.linalg.arrays import Array, Matrix, side_by_side

_RESERVED = ("Intercept", "Residual", "Total")


@dataclass
class Encoder:
    """Learns a design's factors from the training rows."""

    terms: Terms
    centre: bool
    full: bool = False
    codings: dict[Factor, Coding] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    trends: dict[Factor, list[Factor]] = field(default_factory=dict)
    scope: Scope = field(default_factory=lambda: Scope({}, True))
    row_variables: set[str] = field(default_factory=set)  # names with a value for each row
    plan: Plan = field(init=False)
    implied: bool = field(init=False)

    @property
    def ordinary(self) -> list[Factor]:
        return [factor for factor in self.terms.factors if called(factor) not in CONSTRAINTS]

    def design(self, names: Namespace, constrain: Constrainer | None = None) -> Design:
        values: dict[Factor, Array] = {}
        for factor in self.ordinary:
            values |= self.learn(factor, names)
        rows = len(names.axis)
        constraints = [
            constraint_of(factor, names.scope, constrain or Constraints(names.axis))
            for factor in self._constraint_factors()
        ]
        roles = self.arrange(rows, names.axis.side == "responses")
        design = self.describe(
            self.build(values, rows), roles, partial(self.balanced, values, rows)
        )
        return replace(design, constraints=np.hstack(constraints)) if constraints else design

    def learn(self, factor: Factor, names: Namespace) -> dict[Factor, Array]:
        coding, values = names.learn(factor, self.state)
        self.scope = names.scope
        for name in variable_names(factor):
            value = names.scope.get(name)
            if name in names.table or factor.kind == "lookup" or names.axis.fits(value):
                self.row_variables.add(name)
        if called(factor) != "trend" or "trend" not in names.builders:
            self.codings[factor] = replace(coding, whole=coding.whole or called(factor) in WHOLE)
            return {factor: values}
        # Each degree of a trend is a term of its own.
        degrees = [Factor(n, "trend") for n in coding.names or ()]
        if any(degree in self.codings for degree in degrees):
            degrees = [Factor(f"{factor.text}[{degree.text}]", "trend") for degree in degrees]
        self.trends[factor] = degrees
        self.codings |= dict.fromkeys(degrees, Coding())
        return {degree: values[:, [k]] for k, degree in enumerate(degrees)}

    def arrange(
        self, rows: int, columns_side: bool, lazy: bool = False
    ) -> list[tuple[Product, str]]:
        """Order the terms, settle the intercept, and check the size."""
        conditions, model = self._expanded(self.terms.conditions), self._expanded(self.terms.model)
        alone = [self.codings.get(term[0]) for term in conditions + model if len(term) == 1]
        whole = columns_side and any(coding and coding.whole for coding in alone)
        optional = whole or bool(self._constraint_factors())
        wanted = () in conditions or (
            () in model and (self.terms.written_intercept or not optional)
        )
        self.implied = self.centre and not wanted
        first = CENTRE if self.centre else CONDITION if conditions else MODEL
        roles = [((), first)] * wanted + [(term, CONDITION) for term in conditions if term]
        roles += [(term, MODEL) for term in model if term]
        products = [term for term, _ in roles if not _is_constraint(term)]
        self.plan = replace(Plan.checked(products, self.codings, rows, lazy), full=self.full)
        return roles

    def build(
        self, values: Mapping[Factor, Array], rows: int, balanced: bool = False
    ) -> Materialised:
        built = self.plan.build(values, rows, balanced)
        if not self.implied:
            return built
        columns = [range(span.start + 1, span.stop + 1) for span in built.columns]
        own = self._without_mean(built) if balanced else built.matrix
        matrix = side_by_side([np.ones((rows, 1)), own])
        return Materialised(matrix, ["Intercept", *built.names], columns)

    def balanced(self, values: Mapping[Factor, Array], rows: int) -> Matrix:
        return self.build(values, rows, balanced=True).matrix

    def describe(
        self, built: Materialised, roles: list[tuple[Product, str]], balanced: Any
    ) -> Design:
        terms = [Term("Intercept", range(1), CENTRE)] if self.implied else []
        spans, names = iter(built.columns), list(built.names)
        for factors, role in roles:
            if not _is_constraint(factors):
                terms.append(self._term(factors, role, next(spans), terms))
            elif not any(term.constraint for term in terms):
                label = " + ".join(factor.text for factor in self._constraint_factors())
                terms.append(Term(label, range(0), MODEL, frozenset([label]), constraint=True))
        repeated = pd.Index(names).duplicated(keep=False)
        for term in terms:
            for column in (c for c in term.columns if repeated[c] and term.factors):
                names[column] = f"{term.label}[{names[column]}]"
        intercept = bool(terms) and not terms[0].factors
        coded = any(coding.levels is not None for coding in self.codings.values())
        return Design(
            built.matrix,
            tuple(names),
            tuple(terms),
            intercept,
            implied=self.implied,
            bare=not terms,
            balanced=balanced if coded else None,
        )

    def encode(self, frame: pd.DataFrame, balanced: bool = False, extra: Any = None) -> Matrix:
        """The design for new rows. `extra` supplies what the fit took from the caller's scope."""
        if self._constraint_factors() or self.trends:
            raise CPCAError("A row design with equal(), null() or trend() cannot code new rows.")
        table, axis = Table(frame), Axis(frame.index, "rows")
        values = {}
        for factor in self.codings:
            scope = self._scope_for(factor, table, extra or {})
            values[factor] = self._recode(factor, Namespace(table, axis, scope))
        return self.build(values, len(frame), balanced).matrix

    def check_row_by_row(self, names: Namespace) -> None:
        """Refuse a term whose value in one training row depends on the others."""

        def changes(factor: Factor, kept: Array) -> bool:
            # An error proves nothing: Dask keeps no copy of a plain factor's training rows.
            with suppress(CPCAError), warnings.catch_warnings(action="ignore"):
                whole = self._recode(factor, names)
                few = self._recode(factor, replace(names, axis=names.axis.without(~kept)))
                return not np.allclose(few, whole[kept], 1e-9, 1e-9 * np.abs(whole).max())
            return False

        first = np.arange(len(names.axis)) < 2
        for factor in (f for f in self.codings if f.kind == "python"):
            if changes(factor, first) or changes(factor, first[::-1]):
                raise depends_on_other_rows(factor.text)

    def groupings(self, names: Namespace) -> dict[str, pd.Categorical]:
        """The categorical variables of the model terms, row by row."""
        factors = dict.fromkeys(factor for term in self.terms.model for factor in term)
        found = {}
        for factor in (
            f for f in factors if f in self.codings and self.codings[f].levels is not None
        ):
            codes = self._recode(factor, names)
            found[factor.text] = pd.Categorical.from_codes(codes, self.codings[factor].levels)
        return found

    def _recode(self, factor: Factor, names: Namespace) -> Array:
        """A factor's numbers or codes as training learned them, leaving that state untouched."""
        value = names.evaluate(factor, copy.deepcopy(self.state))
        return names.code(factor.text, value, self.codings[factor])[1]

    def _without_mean(self, built: Materialised) -> Matrix:
        """With `0 +`, one term has a column for every level. Turn those into contrasts."""
        for factors, span in zip(self.plan.products, built.columns, strict=True):
            codings = [self.codings.get(factor, Coding()) for factor in factors]
            coded = all(coding.levels is not None for coding in codings)
            if coded and len(span) == math.prod(coding.width for coding in codings):
                contrasts = sparse.eye_array(len(built.names), format="lil")
                contrasts[span[-1], span.start : span.stop] = -1
                contrasts[span[-1], span[-1]] = 0
                return built.matrix @ contrasts.tocsr()
        return built.matrix

    def _scope_for(self, factor: Factor, table: Table, extra: Mapping[str, Any]) -> Scope:
        """The training rows' own values must never stand in for those of new rows."""
        values = {**self.scope, **extra}
        for name in variable_names(factor):
            if name in table or name in extra or name not in self.row_variables:
                continue
            wanted = [str(label) for label in getattr(values.get(name), "columns", ())]
            if not wanted or not all(label in table for label in wanted):
                raise CPCAError(
                    f"The new rows lack {name!r}. Add it as "
                    + (f"the columns {listing(wanted)}" if wanted else "a column")
                    + f", or pass a dict such as {{{name!r}: values}}."
                )
            values[name] = pd.concat([table.get(label) for label in wanted], axis=1)
        return Scope(values, True)

    def _expanded(self, terms: tuple[Product, ...]) -> list[Product]:
        return [t for term in terms for t in product(*(self.trends.get(f, [f]) for f in term))]

    def _constraint_factors(self) -> list[Factor]:
        """Several constraints hold together, so they make one term."""
        found = [factor for factor in self.terms.factors if called(factor) in CONSTRAINTS]
        for factor in found:
            uses = [t for t in self.terms.model + self.terms.conditions if factor in t]
            if uses != [(factor,)] or (factor,) in self.terms.conditions:
                raise CPCAError(
                    f"{factor.text} must be a term of its own, outside "
                    "interactions and Condition()."
                )
        return found

    def _term(self, factors: Product, role: str, columns: range, earlier: list[Term]) -> Term:
        if not factors:
            return Term("Intercept", columns, role)
        label = ":".join(factor.text for factor in factors)
        label = f"`{label}`" if label in _RESERVED else label
        nested = any(
            label in [p.strip() for p in t.label.split("@")] for t in earlier if "@" in t.label
        )
        redundant = nested or any(called(factor) in WHOLE for factor in factors)
        # Without an intercept the first factor has a column a level, and centring repeats one.
        coded = all(self.codings.get(f, Coding()).levels is not None for f in factors)
        redundant |= self.implied and coded and not any(t.redundant for t in earlier)
        named = frozenset(factor.text for factor in factors if factor.kind != "literal")
        return Term(
            f"Condition({label})" if role == CONDITION else label, columns, role, named, redundant
        )


def depends_on_other_rows(text: str) -> CPCAError:
    return CPCAError(
        f"{text!r} depends on the other rows, so new rows would not be coded as the fit's were. "
        "Use center() or scale(), which remember their values, or compute the column beforehand."
    )


def _is_constraint(term: Product) -> bool:
    return len(term) == 1 and called(term[0]) in CONSTRAINTS
