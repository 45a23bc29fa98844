"""One side's terms to its Design, and the same coding for new rows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.engine.design import CENTRE, CONDITION, MODEL, Design, Term
from cpca.errors import CPCAError
from cpca.formula.designs.builders import WHOLE
from cpca.formula.designs.coding import Coding
from cpca.formula.designs.constraints import CONSTRAINTS, Constrainer, Constraints, constraint_of
from cpca.formula.designs.error_terms import UnitCoder, with_errors
from cpca.formula.designs.materialise import Materialised, Plan, has_indicators
from cpca.formula.designs.variables import Namespace, Variable
from cpca.formula.expressions.expression import outermost
from cpca.formula.tables.axis import Axis
from cpca.formula.text.terms import Factor, Product, Terms
from cpca.linalg.arrays import Array, Matrix, side_by_side

_RESERVED = ("Intercept", "Residual", "Total")


@dataclass(frozen=True)
class Encoded:
    """A design, with what made it."""

    design: Design
    encoder: Encoder
    values: Mapping[Factor, Array]  # each factor's numbers or codes; none for Dask

    @property
    def groupings(self) -> dict[str, pd.Categorical]:
        return self.encoder.groupings(self.values)


def encode(
    terms: Terms,
    names: Namespace,
    centre: bool = False,
    full: bool = False,
    constrain: Constrainer | None = None,
) -> Encoded:
    """Learn a design's factors from the analysed rows, and build it.

    `full` gives every level a column. `constrain` reads the arguments of `equal()` and its kin.
    """
    variables: dict[Factor, Variable] = {}
    values: dict[Factor, Array] = {}
    trends: dict[Factor, list[Factor]] = {}
    for factor in ordinary_factors(terms):
        variable, coded = names.learn(factor)
        if outermost(factor) != "trend":
            variables[factor] = variable
            values[factor] = coded
            continue
        # Each degree of a trend is a term of its own.
        degrees = [Factor(name, "trend") for name in variable.coding.names or ()]
        if any(degree in variables for degree in degrees):
            degrees = [Factor(f"{factor.text}[{degree.text}]", "trend") for degree in degrees]
        trends[factor] = degrees
        variables |= dict.fromkeys(degrees, Variable(Coding()))
        values |= {degree: coded[:, [k]] for k, degree in enumerate(degrees)}
    constraints = [
        constraint_of(factor, names.scope, constrain or Constraints(names.axis))
        for factor in _constraint_factors(terms)
    ]
    rows = len(names.axis)
    encoder = Encoder.of(_expanded(terms, trends), variables, names.axis, centre, full)
    design = encoder.describe(encoder.build(values, rows), partial(encoder.sum_coded, values, rows))
    if constraints:
        design = replace(design, constraints=np.hstack(constraints))
    if terms.errors:
        design, units = with_errors(design, terms, names)
        encoder = replace(encoder, units=units)
    return Encoded(design, encoder, values)


def ordinary_factors(terms: Terms) -> list[Factor]:
    return [factor for factor in terms.factors if outermost(factor) not in CONSTRAINTS]


@dataclass(frozen=True)
class Encoder:
    """What a design learned from the training rows."""

    terms: Terms
    variables: Mapping[Factor, Variable]
    roles: Sequence[tuple[Product, str]]  # the terms in the order of fitting
    plan: Plan
    implied: bool  # centring adds an intercept that the formula lacks
    units: UnitCoder | None = None  # for the Error() terms
    side: str = "rows"

    @classmethod
    def of(
        cls,
        terms: Terms,
        variables: Mapping[Factor, Variable],
        axis: Axis,
        centre: bool,
        full: bool = False,
        lazy: bool = False,
    ) -> Encoder:
        """Order the terms, settle the intercept, and check the size."""
        conditions = terms.conditions
        model = terms.model
        codings = {factor: variable.coding for factor, variable in variables.items()}
        alone = [t[0] for t in conditions + model if len(t) == 1 and t[0] in codings]
        is_built = any(outermost(factor) in WHOLE for factor in alone)
        matrices = [
            factor for factor in alone if codings[factor].whole and axis.side == "responses"
        ]
        optional = bool(matrices or _constraint_factors(terms))
        # Without an intercept, what a variable removes would depend on where its scale starts.
        if not centre and any(len(term) > 1 or set(term) - set(matrices) for term in conditions):
            optional = False
        optional |= is_built and axis.side == "responses"
        wanted = () in conditions or (() in model and (terms.written_intercept or not optional))
        first = CENTRE if centre else CONDITION if conditions else MODEL
        roles: list[tuple[Product, str]] = [((), first)] if wanted else []
        roles += [(term, CONDITION) for term in conditions if term]
        roles += [(term, MODEL) for term in model if term]
        products = [term for term, _ in roles if not _is_constraint(term)]
        plan = Plan.checked(products, codings, len(axis), lazy, full)
        return cls(terms, variables, roles, plan, implied=centre and not wanted, side=axis.side)

    @property
    def codings(self) -> Mapping[Factor, Coding]:
        return self.plan.codings

    def groupings(self, values: Mapping[Factor, Array]) -> dict[str, pd.Categorical]:
        """The categorical variables of the model terms, row by row."""
        factors = dict.fromkeys(factor for term in self.terms.model for factor in term)
        return {
            factor.text: pd.Categorical.from_codes(
                values[factor], self.codings[factor].levels, validate=False
            )
            for factor in factors
            if factor in values and self.codings[factor].levels is not None
        }

    def new_rows(
        self,
        frame: pd.DataFrame,
        matrices: Mapping[str, Any] | None = None,
        sum_coded: bool = False,
    ) -> Matrix:
        """The design for new rows. `matrices` supplies what the fit took from the scope."""
        if any(factor.kind == "trend" for factor in self.variables):
            raise CPCAError("trend() on the rows follows their order, so it cannot code new rows.")
        names = Namespace.of_new_rows(frame, matrices)
        values = {factor: names.recode(factor, v) for factor, v in self.variables.items()}
        return self.build(values, len(frame), sum_coded).matrix

    def build(
        self, values: Mapping[Factor, Array], rows: int, sum_coded: bool = False
    ) -> Materialised:
        built = self.plan.build(values, rows, sum_coded)
        if not self.implied:
            return built
        columns = [range(span.start + 1, span.stop + 1) for span in built.columns]
        coded = self._without_mean(built) if sum_coded else built.matrix
        matrix = side_by_side([np.ones((rows, 1)), coded])
        return Materialised(matrix, ["Intercept", *built.names], columns)

    def sum_coded(self, values: Mapping[Factor, Array], rows: int) -> Matrix:
        return self.build(values, rows, sum_coded=True).matrix

    def describe(self, built: Materialised, sum_coded: Callable[[], Matrix]) -> Design:
        terms = [Term("Intercept", range(1), CENTRE)] if self.implied else []
        spans = iter(built.columns)
        names = list(built.names)
        for factors, role in self.roles:
            if not _is_constraint(factors):
                terms.append(self._term(factors, role, next(spans), terms))
            elif not any(term.constraint for term in terms):
                label = " + ".join(factor.text for factor in _constraint_factors(self.terms))
                terms.append(Term(label, range(0), MODEL, frozenset([label]), constraint=True))
        uses = Counter(names)
        repeated = [uses[name] > 1 for name in names] if len(uses) < len(names) else []
        for term in terms if repeated else ():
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
            sum_coded=sum_coded if coded else None,
        )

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

    def _term(self, factors: Product, role: str, columns: range, earlier: list[Term]) -> Term:
        if not factors:
            return Term("Intercept", columns, role)
        label = ":".join(factor.text for factor in factors)
        label = f"`{label}`" if label in _RESERVED else label
        nested = any(
            label in [p.strip() for p in t.label.split("@")] for t in earlier if "@" in t.label
        )
        redundant = nested or any(outermost(factor) in WHOLE for factor in factors)
        # Without an intercept the first factor has a column a level, and centring repeats one.
        coded = all(self.codings.get(f, Coding()).levels is not None for f in factors)
        redundant |= self.implied and coded and not any(t.redundant for t in earlier)
        named = frozenset(factor.text for factor in factors if factor.kind != "literal")
        categorical = frozenset(
            f.text for f in factors if f in self.codings and self.codings[f].levels is not None
        )
        label = f"Condition({label})" if role == CONDITION else label
        is_lone = has_indicators(factors, self.plan.products, self.codings)
        levels = self.codings[factors[0]].width if is_lone else 0
        term = Term(label, columns, role, named, redundant, False, categorical, levels)
        if self.side == "rows":
            return term
        codings = [self.codings.get(factor, Coding()) for factor in factors]
        return replace(
            term,
            given=len(codings) == 1 and codings[0].given,
            own_coding=coded and any(coding.contrasts is not None for coding in codings),
        )


def _expanded(terms: Terms, trends: Mapping[Factor, list[Factor]]) -> Terms:
    def degrees(products: tuple[Product, ...]) -> tuple[Product, ...]:
        return tuple(t for term in products for t in product(*(trends.get(f, [f]) for f in term)))

    return replace(terms, conditions=degrees(terms.conditions), model=degrees(terms.model))


def _constraint_factors(terms: Terms) -> list[Factor]:
    """Several constraints hold together, so they make one term."""
    constraints = [factor for factor in terms.factors if outermost(factor) in CONSTRAINTS]
    for factor in constraints:
        places = [t for t in terms.model + terms.conditions if factor in t]
        if places != [(factor,)] or (factor,) in terms.conditions:
            raise CPCAError(
                f"{factor.text} must be a term of its own, outside interactions and Condition()."
            )
    return constraints


def _is_constraint(term: Product) -> bool:
    return len(term) == 1 and outermost(term[0]) in CONSTRAINTS
