"""The words and layout of the summaries of a growth curve model and of its hypotheses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from cpca.engine.external import ExternalAnalysis
from cpca.errors import counted, listing
from cpca.formula.intake.study import Study
from cpca.formula.tables.labels import is_default
from cpca.report.caveats import caveats
from cpca.report.describe import fit_facts
from cpca.report.summary import Summary, SummaryOptions
from cpca.results.labels import Labeller

_MOST_LINES = 18
_MOST_COLUMNS = 5
_ESTIMATES = "Maximum-likelihood estimates"
_LACK_OF_FIT = "Lack of fit of the column design (Grizzle and Allen)"
_RESTRICTED = "Estimates under the hypothesis"
_PERMUTATIONS = (
    "For permutation tests of the same formula, pass the same arguments to cpca() in place of "
    "gmanova(), and call fit().permutation_test()."
)


def fit_summary(
    labels: Labeller,
    estimates: pd.DataFrame,
    lack_of_fit: pd.DataFrame | None,
    options: SummaryOptions,
) -> Summary:
    """`lack_of_fit` is None where the curve has as many coefficients as there are responses."""
    options.refuse_permutations(_PERMUTATIONS)
    facts = _facts(labels.study, labels.analysis)
    facts["Covariance"] = "unstructured, and the same for every subject"
    facts["Residual df"] = estimates["df"].iloc[0]
    tables = {_ESTIMATES: estimates}
    notes = [*labels.study.notes, *caveats(labels.analysis), *_reading(labels.analysis)]
    if lack_of_fit is not None:
        facts["Lack of fit"] = _wilks_text(lack_of_fit.loc["Wilks"])
        tables[_LACK_OF_FIT] = lack_of_fit
        notes.append(
            "Lack of fit tests that the mean responses follow the curve. A small p asks for more "
            "terms right of the bar."
        )
    if estimates["std err"].isna().any():
        notes.append(
            "A coefficient with no standard error is not estimable: its value is one of many "
            "that fit. Test a contrast with hypothesis()."
        )
    sections = tables if options.full else _beginning(_ESTIMATES, estimates)
    title = "Growth curve model (GMANOVA)"
    return Summary(title, facts, sections, notes, listed=lambda: tables)


def hypothesis_summary(
    labels: Labeller,
    statement: Mapping[str, str],
    tests: pd.DataFrame,
    restricted: pd.DataFrame,
    further: Callable[[], Mapping[str, pd.DataFrame]],
    options: SummaryOptions,
) -> Summary:
    """`further` gives the tables that only the full summary prints."""
    options.refuse_permutations(_PERMUTATIONS)

    def tables() -> dict[str, pd.DataFrame]:
        return {"Tests": tests, _RESTRICTED: restricted, **further()}

    # Only with one root do the four statistics give one F, and it is then exact.
    if tests["df_num"].nunique() == 1:
        accuracy = "Here the four statistics give the same exact F."
    else:
        accuracy = "Each statistic has its own approximate F, and Roy's p is only a lower bound."
    notes = [
        *labels.study.notes,
        *caveats(labels.analysis),
        f"A small p is evidence against the hypothesis. {accuracy}",
        "The estimates are params, refitted by generalised least squares so that the hypothesis "
        "holds.",
    ]
    if options.full:
        sections = tables()
        notes += [
            "Each test of rank is of the hypothesis that the tested coefficients, less their "
            "value, form a matrix of at most that rank."
        ]
        if "Parts" in sections:
            notes += [
                "Parts splits the data by each design into what the hypothesis leaves free, what "
                "it tests, and the residual. Part e is what the hypothesis denies."
            ]
    else:
        sections = {"Tests": tests, **_beginning(_RESTRICTED, restricted)}
    facts = _facts(labels.study, labels.analysis) | dict(statement)
    return Summary("Hypothesis test in a growth curve model", facts, sections, notes, listed=tables)


def contrasts_text(given: Any, names: pd.Index) -> str:
    """What one side of a hypothesis tests: coefficients or contrasts, by name if they have one."""
    if given is None:
        return "all"
    if is_default(names):
        return f"{counted(len(names), 'contrast')}, given as numbers"
    return listing(names)


def _facts(study: Study, analysis: ExternalAnalysis) -> dict[str, Any]:
    """Less the centring and the metric, which are the method's own and no choice of the user's."""
    facts = fit_facts(study, analysis)
    return {name: text for name, text in facts.items() if name not in ("Data", "Column metric")}


def _reading(analysis: ExternalAnalysis) -> list[str]:
    """How to read a line of the estimates, and how to test several at once."""
    notes = [
        "The terms right of the bar describe a curve over the responses. Each line is the effect "
        "of a predictor (rows) on one coefficient of that curve (cols)."
    ]
    terms = [analysis.rows.terms[k] for k in analysis.rows.model]
    # The last term lies within no other, so its test does not depend on the reference levels.
    if terms and terms[-1].factors and not analysis.rows.aliased:
        notes.append(
            f"hypothesis({terms[-1].label!r}) tests that all the lines of that term are 0."
        )
    return notes


def _wilks_text(test: Any) -> str:
    p = test["PR(>F)"]
    p_text = "p < .0001" if p < 1e-4 else f"p = {p:.4f}"
    return (
        f"F({test['df_num']:g}, {round(test['df_denom'], 2):.10g}) = {test['F']:.4f}, {p_text} "
        f"(Wilks' lambda {test['value']:.4f})"
    )


def _beginning(title: str, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """As much of a table as a short summary has room for. The title says if that is not all."""
    shown = table.iloc[:_MOST_LINES, :_MOST_COLUMNS]
    if shown.shape != table.shape:
        title += " (the first only; full=True prints more)"
    return {title: shown}
