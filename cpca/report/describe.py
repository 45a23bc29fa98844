"""The words and layout of a partition's summary."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from cpca.arguments import SSType
from cpca.engine.design import Design
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.problem import Problem
from cpca.engine.scaling import scaled_text
from cpca.engine.side import Side
from cpca.engine.term_spaces import term_space
from cpca.errors import counted, listing, shorten
from cpca.formula.intake.study import Study
from cpca.linalg.metrics import Autoregressive, Diagonal
from cpca.report.caveats import caveats
from cpca.report.formats import numbers, percent, some


def model_facts(
    study: Study, problem: Problem, sides: tuple[Side | None, Side | None] = (None, None)
) -> dict[str, Any]:
    rows = f"{len(study.rows):,}"
    if problem.counts is not None:
        rows += f", standing for {problem.nobs:,}"
    facts = {
        "Formula": shorten(study.formula, 200),
        "Rows": rows,
        "Responses": some(study.cols.labels),
        "Row design": design_text(problem.G, sides[0]),
        "Column design": design_text(problem.H, sides[1]),
    }
    if problem.G.errors:
        counts = (f"{units.codes.max() + 1:,} of {units.name}" for units in problem.G.errors)
        facts["Error units"] = shorten(", ".join(counts), 200)
    if problem.has_trivial_means:  # its centring and its metrics are the method's own
        return facts
    columns, by_row = (any(t.role == "centre" for t in d.terms) for d in (problem.G, problem.H))
    if by_row:
        facts["Data"] = "centred by row and by column" if columns else "centred by row"
    else:
        facts["Data"] = "centred" if columns else "not centred"
    if problem.scale:
        facts["Data"] += f", {scaled_text(problem.scale)}"
    metrics = {"Row metric": problem.K, "Column metric": problem.L}
    return facts | {
        name: text for name, metric in metrics.items() if (text := _metric_text(metric))
    }


def fit_facts(study: Study, analysis: ExternalAnalysis) -> dict[str, Any]:
    facts = model_facts(study, analysis.posed, (analysis.rows, analysis.cols))
    history = analysis.history
    if isinstance(analysis.posed.K, Autoregressive) and analysis.posed.K.rho is None:
        rho = cast(Autoregressive, analysis.rows.metric).rho
        facts["Row metric"] = f"serial, AR(1) with rho estimated as {rho:.3f}"
    if history.steps:
        verdict = "converged" if history.converged else "NOT converged"
        facts["Iteration"] = (
            f"{', '.join(history.steps)} with {counted(history.n, 'component')}; {verdict} after "
            f"{counted(history.rounds, 'iteration')}"
        )
    if history.imputed_cells:
        facts["Imputed"] = counted(history.imputed_cells, "cell")
    if history.weights is not None:
        low = np.argsort(history.weights, kind="stable")[: np.sum(history.weights < 0.5)]
        facts["Weights under 0.5"] = some(study.rows.labels[low]) if len(low) else "none"
    return facts


def title(name: str, analysis: ExternalAnalysis) -> str:
    rows = analysis.rows
    cols = analysis.cols
    is_constrained = any(side.terms[k].factors for side in (rows, cols) for k in side.model)
    words = [name]
    if is_constrained and Trait.DISTANCES in analysis.traits:
        words = ["distance-based redundancy analysis"]
    elif is_constrained and name == "Correspondence analysis":
        words = ["constrained (canonical)", name]
    elif is_constrained:
        words = ["constrained", name]
    if rows.conditions or cols.conditions:
        words.insert(0, "partial")
    return " ".join(words).capitalize()


def term_sections(
    analysis: ExternalAnalysis, table: pd.DataFrame, effects: pd.DataFrame | None, typ: SSType
) -> dict[str, pd.DataFrame]:
    """The first entries of `Summary.tables`: the effects, if any, and the grid of terms."""
    rows, cols = (table.index.get_level_values(k) for k in (0, 1))
    idle = (table["df"] == 0) & (cols == "Residual")
    if analysis.rows.centre:  # the mean matters only as the average of what a column design asks
        idle |= (rows == "Intercept") & (cols.isin(["Intercept", "Total"]) | analysis.problem.scale)
    shown = ["df", "sum_sq", "proportion", "F", "PR(>F)"]
    if "error" in table:
        shown.append("error")
    terms = by_row_df(analysis, table[shown])
    terms[["df_num", "df_den"]] = table[["df_num", "df_den"]]
    sections = {}
    kind = "sequential" if typ == 1 else f"type {typ}"
    if effects is not None:
        named = {"df_num": "df", "df_den": "df error", "partial_eta_sq": "η²p"}
        named |= {"generalized_eta_sq": "η²G"}
        effect_lines = effects.iloc[:, :7].rename(columns=named)
        if (effect_lines["epsilon"] == 1).all():
            effect_lines = effect_lines.drop(columns="epsilon")
        else:
            effect_lines = effect_lines.join(effects[["df_num_corrected", "df_den_corrected"]])
        sections[f"Effects ({kind})"] = effect_lines
        if analysis.rows.error_terms:  # whose p-values the effects correct, and the terms do not
            terms.loc[~rows.str.startswith("Condition("), ["F", "PR(>F)", "df_num", "df_den"]] = (
                np.nan
            )
    terms = terms[~idle].dropna(axis=1, how="all")
    is_one_column = set(terms.index.get_level_values("cols")) == {"Total"}
    sections[f"Terms ({kind})"] = terms.droplevel("cols") if is_one_column else terms
    return sections


def by_row_df(analysis: ExternalAnalysis, table: pd.DataFrame) -> pd.DataFrame:
    """Without a column design, a predictor has 1 df, and not one for each response."""
    cols = analysis.cols
    if cols.model or cols.conditions:
        return table.copy()
    return table.assign(df=(table["df"] / max(cols.df(cols.total), 1)).round(2))


def leading_section(leading: pd.DataFrame, total: float, unit: str = "SS") -> pd.DataFrame:
    """Hunter and Takane's Table 2: each part's first components, against the total and the part."""
    rows = {}
    for name, (whole, *first) in zip(leading.index, leading.to_numpy(), strict=True):
        name = re.sub(r" \((GMH'|BH'|GC|E)\)$", "", name)  # the table of parts has the letters
        values = np.array([whole, *first, np.nansum(first)])
        rows[name, unit] = numbers(values)
        rows[name, "% of total"] = [percent(value / total) for value in values]
        rows[name, "% of part"] = [percent(value / whole) for value in values]
    names = list(leading.columns[1:])
    columns = ["All", *names, "+".join(str(k + 1) for k in range(len(names)))]
    index = pd.MultiIndex.from_tuples(list(rows), names=["part", ""])
    return pd.DataFrame(list(rows.values()), index, columns)


def fit_notes(study: Study, analysis: ExternalAnalysis) -> list[str]:
    notes = [*study.notes, *caveats(analysis)]
    if analysis.history.scaler is not None and not analysis.history.scaler.has_freedom:
        notes.append(
            "The monotone transformation changes nothing: it keeps the mean and the spread, which "
            "is all that so few distinct values have."
        )
    if analysis.problem.scale and (analysis.cols.model or analysis.cols.conditions):
        columns = "Pareto-scaled" if analysis.problem.scale == "pareto" else "standardised"
        notes.append(
            f"The responses are scaled, so the column design describes {columns} columns, and "
            "its effects on the mean have no test."
        )
    return notes + _strata_notes(analysis)


def component_sections(components: Any, tables: Mapping[str, str]) -> dict[str, pd.DataFrame]:
    shares = [
        getattr(components, name)
        for name in ("ss", "eigenvalues", "proportion", "proportion_of_part")
    ]
    sections = {"Components": pd.concat(shares, axis=1).rename(columns={"ss": "sum_sq"}).iloc[:12]}
    return sections | {
        title: getattr(components, name).iloc[:, :6] for name, title in tables.items()
    }


def design_text(design: Design, side: Side | None) -> str:
    """The terms as resolved: with their df once fitted, and their columns before."""
    texts = []
    for k, term in list(enumerate(design.terms))[:12]:
        if not term.factors:
            if term.role != "centre":
                texts.append(term.label)
        elif side is not None:
            texts.append(f"{shorten(term.label, 60)} [{side.df(term_space(side, [k], 1)):,} df]")
        else:
            size = "" if term.constraint else f" [{counted(len(term.columns), 'column')}]"
            texts.append(term.label + size)
    more = f" + {len(design.terms) - 12:,} more terms" if len(design.terms) > 12 else ""
    return " + ".join(texts) + more or "none"


def _strata_notes(analysis: ExternalAnalysis) -> list[str]:
    rows = analysis.rows
    error_strata = analysis.error_strata
    if not rows.error_terms:
        return []
    notes = [f"{rows.design.single_rows} is the Residual."] if rows.design.single_rows else []
    for k in rows.placement.nearly_between:
        units = rows.design.errors[rows.stratum_of[k]].label
        notes.append(
            f"{rows.terms[k].label!r} changes within a few of the units of {units}, and is tested "
            "by its means in them. Check that those changes are no slip in the data."
        )
    adjusted = []
    for k in (k for k in rows.model if rows.stratum_of[k] < len(rows.error_terms)):
        line, error = (term_space(rows, [j], 1) for j in (k, rows.error_terms[rows.stratum_of[k]]))
        tested = error_strata.of_line(k, line, 1)
        same = line.equals(tested.space) and error.equals(error_strata.spaces[tested.home])
        if not (same and tested.is_one_line):
            adjusted.append(rows.terms[k].label)
    covariates = [rows.terms[k].label for k in error_strata.covariates]
    if adjusted and covariates:
        notes.append(
            f"The F of {listing(adjusted)} is not quite the ratio of two lines. As in R's aov, "
            f"{listing(covariates)} has a slope between the Error() units, apart from that within."
        )
    elif adjusted:
        notes.append(
            f"The Error() units are unbalanced, so the F of {listing(adjusted)} is not quite the "
            "ratio of two lines. It is free of the effects within units, allows for the units' "
            "precision, and has Satterthwaite's df."
        )
    return notes


def _metric_text(metric: Any) -> str | None:
    if isinstance(metric, str):
        return {"residual": "inverse of the residual cross-product", "blocks": "block scaling"}[
            metric
        ]
    if isinstance(metric, Diagonal):
        if metric.weights is None:
            return None
        return "diagonal (singular)" if metric.singular else "diagonal"
    if isinstance(metric, Autoregressive):
        return "serial, AR(1) with rho to be estimated" if metric.rho is None else "serial, AR(1)"
    return f"full, rank {metric.rank:,} of {metric.size:,}"
