"""What the user must be warned of at the fit, and reminded of in the summary."""

from __future__ import annotations

import numpy as np

from cpca.arguments import SSType
from cpca.engine.design import only_in_error
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.monotone import MonotoneScaler
from cpca.engine.problem import Problem
from cpca.engine.side import Side
from cpca.engine.term_spaces import own_margins, term_space
from cpca.errors import counted, listing, warn
from cpca.inference.diagnostics.between_units import unnamed_effects
from cpca.linalg.arrays import dense
from cpca.linalg.contrasts import are_orthogonal

_MOST_ALIASED = 5  # terms that get a message each
PRECISIONS = (
    "PR(>F) takes the weights for precisions (inverse variances). For sampling or importance "
    "weights it is too small: use permutation_test()."
)


def caveats(analysis: ExternalAnalysis) -> list[str]:
    messages = []
    for side, name in ((analysis.rows, "row"), (analysis.cols, "column")):
        messages += aliasing(side, name)
        messages += _of_constraints(side)
    if analysis.rows.terms and Trait.SATURATED in analysis.traits:
        messages.append(
            "The fit is saturated: the row design leaves no residual df, so there are no tests. "
            "Use fewer terms. For many predictors, cpca() takes ridge='cv'."
        )
    messages += _of_strata(analysis) if analysis.rows.error_terms else []
    constant = analysis.preprocessed.constant
    if constant is not None and constant.any():
        messages.append(
            "A constant response cannot be scaled, so it stays at 0 and adds nothing to any part: "
            f"{analysis.problem.named(constant)}."
        )
    history = analysis.history
    if not history.converged:
        messages.append(
            f"The {' and '.join(history.steps)} did not converge in "
            f"{counted(history.rounds, 'iteration')} (last change {history.change:.1e}). Raise "
            "max_iter, or lower n."
        )
    return messages + (
        [] if history.scaler is None else _of_scaling(analysis.problem, history.scaler)
    )


def aliasing(side: Side, name: str) -> list[str]:
    messages = []
    for k, columns in list(side.aliased.items())[:_MOST_ALIASED]:
        term = side.terms[k]
        if len(columns) == len(term.columns):
            messages.append(
                f"The {name} term {term.label!r} is aliased: it adds nothing, and has 0 df."
            )
        elif not _is_nested_term(side, k):
            messages.append(
                f"Aliased columns of the {name} term {term.label!r}: {listing(columns)}."
            )
    if later := list(side.aliased)[_MOST_ALIASED:]:
        labels = listing(side.terms[k].label for k in later)
        messages.append(f"These {name} terms are aliased too, wholly or in part: {labels}.")
    return messages


def overlap_caveats(cols: Side, typ: SSType) -> list[str]:
    """For contrasts that are terms of their own, whose lines are adjusted for each other."""
    given = [k for k in cols.model if cols.terms[k].given and len(cols.terms[k].columns) == 1]
    weights = dense(cols.design.matrix[:, cols.columns_of(given)])
    # A standardised trait sums to zero too, but it is not made of a few simple numbers.
    smallest = np.where(weights != 0, np.abs(weights), np.inf).min(axis=0, initial=np.inf)
    twelfths = 12 * weights / smallest
    is_contrast = np.all(np.abs(twelfths - np.round(twelfths)) < 1e-6, axis=0)
    if typ == "simultaneous" or are_orthogonal(weights[:, is_contrast]):
        return []
    names = listing(cols.terms[k].label for k in np.array(given)[is_contrast])
    return [
        f"The contrasts {names} are not orthogonal, so these lines are adjusted for each other, "
        "and do not test what their names say. Use planned_contrasts()."
    ]


def _is_nested_term(side: Side, term: int) -> bool:
    """As in genotype/strain, whose combinations mostly cannot occur if each strain has a name."""
    factors = side.terms[term].factors
    margins = own_margins(side, term)
    return factors == side.terms[term].categorical and len(factors) > 1 and len(margins) == 1


def _of_constraints(side: Side) -> list[str]:
    """A constraint is a term, and the model is the sum of its terms, not what they share."""
    constraints = [k for k in side.model if side.terms[k].constraint]
    others = [k for k in side.model if k not in constraints]
    if not (constraints and others and side.df(side.span(others, side.fixed + constraints))):
        return []
    names = listing(side.terms[k].label for k in others)
    return [
        f"{side.terms[constraints[0]].label} does not restrict {names}: "
        "each term adds to the model, so its components need not obey the constraint. Write the "
        "constraint alone, or put it first and take the components of its own line."
    ]


def _of_strata(analysis: ExternalAnalysis) -> list[str]:
    rows = analysis.rows
    error_strata = analysis.error_strata
    messages = [only_in_error(name) for name in unnamed_effects(analysis)]
    for stratum in np.flatnonzero(error_strata.dfs[:-1] == 0):
        untested = [rows.terms[k].label for k in rows.model if rows.stratum_of[k] == stratum]
        if untested:
            messages.append(
                f"The terms leave {error_strata.labels[stratum]} no df, so there is no test of "
                f"{listing(untested)}."
            )
    for k in rows.model:
        before = [j for j in rows.order[: rows.order.index(k)] if j not in rows.error_terms]
        lost = 0
        if k not in rows.placement.recodings:
            lost = rows.span([k], before).width - term_space(rows, [k], 1).width
        if lost > 0:
            messages.append(
                f"{lost} df of {rows.terms[k].label!r} lie between the Error() units, and its line "
                "leaves them out. If a factor that differs between the units is missing, add it "
                "as a term. If a covariate rises in step with it, as age does with time, take that "
                "covariate's value at the first visit."
            )
        elif k in rows.placement.recodings and not _tested_width(analysis, k):
            messages.append(
                f"{rows.terms[k].label!r} has no test: the terms before it leave it nothing within "
                "the Error() units, and a covariate takes its place between them. If that is a "
                "carry-over, write it last."
            )
        elif (margins := own_margins(rows, k)) and _leaks(analysis, k):
            messages.append(
                f"The Error() units are unbalanced, and {rows.terms[k].label!r} holds the effect "
                f"of {':'.join(sorted(margins[0]))!r}, which then leaks into the tests between "
                "them. Add that as a term of its own, as in a * b for a / b."
            )
    return messages


def _tested_width(analysis: ExternalAnalysis, term: int) -> int:
    line = term_space(analysis.rows, [term], 1)
    return analysis.error_strata.of_line(term, line, 1).space.width


def _leaks(analysis: ExternalAnalysis, term: int) -> bool:
    """Whether a term reaches into the units' means beyond the earlier terms that it contains."""
    rows = analysis.rows
    factors = analysis.rows.terms[term].factors
    inside = [k for k in rows.model if rows.terms[k].factors and rows.terms[k].factors < factors]
    if not any(rows.stratum_of[k] < rows.stratum_of[term] for k in inside):
        return False
    given = rows.fixed + inside
    above = rows.error_terms[: rows.stratum_of[term]]
    return not rows.span([term], given).equals(rows.span([term], given + above))


def announce(analysis: ExternalAnalysis) -> None:
    for message in caveats(analysis):
        warn(message)
    if analysis.total_ss == 0:
        warn("The responses do not vary, so there is nothing to partition.")


def _of_scaling(problem: Problem, scaler: MonotoneScaler) -> list[str]:
    if not scaler.collapsed().any():
        return []
    names = "all responses" if scaler.common else problem.named(scaler.collapsed())
    remedy = "Use fewer categories"
    if not scaler.common:
        remedy += ", or monotone='common'"
    return [
        f"The monotone transformation of {names} has collapsed to two values, which can fit well "
        f"and mean nothing. {remedy}."
    ]
