"""The summary of a mixed fit, and what its user must be told."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import TestType
from cpca.engine.mixed.fit import MixedFit
from cpca.engine.scaling import scaled_text
from cpca.errors import counted, listing, shorten
from cpca.inference.adjustment import adjusted
from cpca.inference.mixed.fixed_hypothesis import FixedHypothesis
from cpca.inference.mixed.satterthwaite import f_tests
from cpca.linalg.arrays import dense
from cpca.methods.mixed.labels import MixedLabeller
from cpca.methods.mixed.tables import coefficient_estimates, share_table, variance_table
from cpca.report.caveats import aliasing
from cpca.report.describe import design_text
from cpca.report.formats import some

_SINGULAR = 1e-4  # of an SD, relative to the residual's, as in lme4
_TYPE: TestType = 2


def mixed_facts(labels: MixedLabeller) -> dict[str, Any]:
    study = labels.study
    rows = labels.analysis.rows
    design = labels.design
    facts = {
        "Formula": shorten(study.formula, 200),
        "Rows": f"{len(study.rows):,}",
        "Responses": some(study.cols.labels),
        "Fixed terms": design_text(rows.design, rows),
        "Units": shorten(", ".join(f"{len(v):,} of {k}" for k, v in labels.units.items()), 200),
    }
    if labels.scale:
        facts["Data"] = scaled_text(labels.scale)
    if np.ptp(design.weights):
        facts["Weights"] = "precisions, of mean 1"
    return facts


def design_caveats(labels: MixedLabeller) -> list[str]:
    """A column of zeros is how a model is told that the groups are equal at baseline."""
    rows = labels.analysis.rows
    is_empty = np.count_nonzero(dense(rows.design.matrix), axis=0) == 0
    names = {name for name, empty in zip(rows.design.names, is_empty, strict=True) if empty}
    is_meant = all(
        set(lost) <= names and rows.terms[k].factors > rows.terms[k].categorical
        for k, lost in rows.aliased.items()
    )
    return [] if is_meant else aliasing(rows, "row")


def fit_caveats(labels: MixedLabeller, fit: MixedFit) -> list[str]:
    names = labels.study.cols.labels
    failures = [
        (
            ~fit.is_identified & ~fit.is_exact,
            "Too few rows are left to identify the variances",
            "The shares and the components leave out the responses that have so few values.",
        ),
        (
            ~fit.converged & fit.is_identified,
            "The fit did not converge",
            "That happens where a response hardly varies within the units. Otherwise, simplify the "
            "random terms, or raise max_iter. The shares and the components leave it out.",
        ),
        (fit.is_exact, "The fixed terms leave nothing", "It may be constant."),
    ]
    return [
        f"{cause} for {counted(int(chosen.sum()), 'response')}, so there is no p for "
        f"{listing(names[chosen])}. {remedy}"
        for chosen, cause, remedy in failures
        if chosen.any()
    ]


def term_section(labels: MixedLabeller, fit: MixedFit) -> pd.DataFrame:
    """The shares, with one response's tests, or with a count of the significant ones."""
    table = share_table(labels, fit, 1)
    rows = labels.analysis.rows
    tests = {}
    for term in labels.fixed_terms:
        hypothesis = FixedHypothesis.of(rows, [term], _TYPE)
        if hypothesis.df:
            tests[rows.terms[term].label] = f_tests(fit, hypothesis)
    if fit.Y.shape[1] == 1:
        for column, field in (("F", "f"), ("df_den", "df_den"), ("PR(>F)", "p")):
            values = {label: getattr(test, field)[0] for label, test in tests.items()}
            table[column] = pd.Series(values, dtype=float)
    else:
        counts = {k: f"{np.sum(adjusted(one.p, 'fdr') <= 0.05):,}" for k, one in tests.items()}
        table["responses at FDR 5%"] = (
            pd.Series(counts, dtype=object).reindex(table.index).fillna("")
        )
    return table.dropna(axis=1, how="all")


def sections_of_one(
    labels: MixedLabeller, fit: MixedFit, p: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """For a single response, whose coefficients have these p-values."""
    value, se, df = (one[:, 0] for one in coefficient_estimates(labels, fit))
    columns = {"estimate": value, "se": se, "df": df, "t": value / se, "PR(>|t|)": p.iloc[:, 0]}
    variances = variance_table(labels, fit).set_axis(["variance"], axis=1)
    return {"Coefficients": pd.DataFrame(columns, p.index), "Variance components": variances}


def fit_notes(labels: MixedLabeller, fit: MixedFit) -> list[str]:
    count = fit.Y.shape[1]
    notes = [*labels.study.notes, *design_caveats(labels), *fit_caveats(labels, fit)]
    gaps = int(np.isnan(np.ones(len(fit.Y)) @ fit.Y).sum())
    if gaps:
        notes.append(f"{gaps:,} of {count:,} responses have gaps, and use the rows that they have.")
    for term, root in zip(fit.design.terms, fit.roots, strict=True):
        is_singular = np.linalg.norm(root, axis=1).min(axis=1) < _SINGULAR
        singular = int(np.sum(is_singular & fit.is_sound))
        what = (
            "a variance of 0" if term.size == 1 else "a variance of 0 or a correlation of 1 or -1"
        )
        if singular:
            notes.append(
                f"{term.label} has {what} in {singular:,} of {counted(count, 'response')}. That is "
                "an ordinary estimate, and the tests stand."
            )
    notes.append(
        "The fixed terms' shares are sequential, so that all add up to the total. Each term's test "
        "is adjusted for the terms that do not contain it, and has Satterthwaite's df."
    )
    return notes
