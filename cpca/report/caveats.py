"""What the user must be warned of at the fit, and reminded of in the summary."""

from __future__ import annotations

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.monotone import MonotoneScaler
from cpca.engine.problem import Problem
from cpca.errors import counted, listing, warn


def caveats(analysis: ExternalAnalysis) -> list[str]:
    found = []
    for side, name in ((analysis.rows, "row"), (analysis.cols, "column")):
        for k, columns in side.aliased.items():
            term = side.terms[k]
            if len(columns) == len(term.columns):
                found.append(
                    f"The {name} term {term.label!r} is aliased: it adds nothing, and has 0 df."
                )
            else:
                found.append(
                    f"Aliased columns of the {name} term {term.label!r}: {listing(columns)}."
                )
    if analysis.rows.terms and Trait.SATURATED in analysis.traits:
        found.append(
            "The fit is saturated: the row design leaves no residual df, so there are no tests."
        )
    history = analysis.history
    if not history.converged:
        found.append(
            f"The {' and '.join(history.steps)} did not converge in "
            f"{counted(history.rounds, 'iteration')} (last change {history.change:.1e}). Raise "
            "max_iter, or lower n."
        )
    return found + ([] if history.scaler is None else _of_scaling(analysis.problem, history.scaler))


def announce(analysis: ExternalAnalysis) -> None:
    for message in caveats(analysis):
        warn(message)
    if analysis.total_ss == 0:
        warn("The responses do not vary, so there is nothing to partition.")


def _of_scaling(problem: Problem, scaler: MonotoneScaler) -> list[str]:
    if not scaler.collapsed().any():
        return []
    names = "all responses" if scaler.common else problem.named(scaler.collapsed())
    remedy = "Use fewer categories" + ", or monotone='common'" * (not scaler.common)
    return [
        f"The monotone transformation of {names} has collapsed to two values, which can fit well "
        f"and mean nothing. {remedy}."
    ]
