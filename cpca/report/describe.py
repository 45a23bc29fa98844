"""The words and layout of a partition's summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpca.core.anova import lines, untestable, why_no_p
from cpca.core.fit import Fit
from cpca.core.partition import Partition
from cpca.core.pose import caveats
from cpca.core.problem import Problem
from cpca.core.side import Side
from cpca.errors import counted, shorten
from cpca.formula.design import Design
from cpca.formula.intake.study import Study
from cpca.linalg.metrics import Autoregressive, Diagonal
from cpca.report.formats import numbers, percent, some


def model_facts(
    study: Study, problem: Problem, partition: Partition | None = None
) -> dict[str, Any]:
    rows = f"{len(study.rows):,}"
    if problem.counts is not None:
        rows += f", standing for {problem.nobs:,}"
    sides = (partition.rows, partition.cols) if partition else (None, None)
    facts = {
        "Formula": shorten(study.formula, 200),
        "Rows": rows,
        "Responses": some(study.cols.labels),
        "Row design": design_text(problem.rows, sides[0]),
        "Column design": design_text(problem.cols, sides[1]),
    }
    if problem.is_table:
        return facts
    centred = any(term.role == "centre" for term in problem.rows.terms)
    facts["Data"] = ("centred" if centred else "not centred") + ", scaled" * problem.scale
    metrics = {"Row metric": problem.row_metric, "Column metric": problem.col_metric}
    return facts | {
        name: text for name, metric in metrics.items() if (text := _metric_text(metric))
    }


def fit_facts(fit: Fit) -> dict[str, Any]:
    loops = fit.partition.loops
    facts = model_facts(
        fit.study, fit.partition.problem if loops is None else loops.problem, fit.partition
    )
    if loops is not None:
        verdict = "converged" if loops.converged else "NOT converged"
        facts["Iteration"] = (
            f"{', '.join(loops.steps)} with {counted(loops.n, 'component')}; {verdict} after "
            f"{counted(loops.rounds, 'iteration')}"
        )
        if loops.imputed_cells:
            facts["Imputed"] = counted(loops.imputed_cells, "cell")
        if loops.weights is not None:
            low = np.argsort(loops.weights, kind="stable")[: np.sum(loops.weights < 0.5)]
            facts["Weights under 0.5"] = some(fit.study.rows.labels[low]) if len(low) else "none"
    return facts


def grid_section(table: pd.DataFrame) -> pd.DataFrame:
    """The ANOVA table less the columns, and the empty residual lines, that would say nothing."""
    empty = (table["df"] == 0) & (table.index.get_level_values("cols") == "Residual")
    table = table.loc[~empty, ["df", "sum_sq", "proportion", "F", "PR(>F)"]].dropna(
        axis=1, how="all"
    )
    one = set(table.index.get_level_values("cols")) == {"Total"}
    return table.droplevel("cols") if one else table


def leading_section(leading: pd.DataFrame, total: float, unit: str = "SS") -> pd.DataFrame:
    """Hunter and Takane's Table 2: each part's first components, against the total and the part."""
    rows = {}
    for name, (whole, *first) in zip(leading.index, leading.to_numpy(), strict=True):
        values = np.array([whole, *first, np.nansum(first)])
        rows[name, unit] = numbers(values)
        rows[name, "% of total"] = [percent(value / total) for value in values]
        rows[name, "% of part"] = [percent(value / whole) for value in values]
    names = list(leading.columns[1:])
    columns = ["All", *names, "+".join(str(k + 1) for k in range(len(names)))]
    index = pd.MultiIndex.from_tuples(list(rows), names=["part", ""])
    return pd.DataFrame(list(rows.values()), index, columns)


def fit_notes(fit: Fit, table: pd.DataFrame | None) -> list[str]:
    partition = fit.partition
    notes = [*fit.study.notes, *caveats(partition)]
    if table is None:
        return notes
    if partition.rows.centre and not partition.problem.is_table:
        notes.append("The Intercept lines are not counted in the total.")
    if partition.problem.scale:
        notes.append(
            "The responses are scaled, so the Intercept has no test"
            + (
                ", and the column design describes standardised columns."
                if partition.cols.terms
                else "."
            )
        )
    return notes + _test_notes(partition, table)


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
            texts += [term.label] * (term.role != "centre")
        elif side is not None:
            texts.append(f"{shorten(term.label, 60)} [{side.df(side.term_space([k], 1)):,} df]")
        else:
            texts.append(
                term.label + f" [{counted(len(term.columns), 'column')}]" * (not term.constraint)
            )
    more = f" + {len(design.terms) - 12:,} more terms" if len(design.terms) > 12 else ""
    return " + ".join(texts) + more or "none"


def _test_notes(partition: Partition, table: pd.DataFrame) -> list[str]:
    if partition.loops is not None:
        return [f"There are no tests: {untestable(partition)}."]
    if untestable(partition) or not partition.rows.terms:
        return []
    notes = []
    if (table["PR(>F)"].notna() & (table["df_cols"] > 1)).any():
        notes.append("PR(>F) carries the Greenhouse-Geisser correction.")
    lacking = set(table.index[table["F"].notna() & table["PR(>F)"].isna()].get_level_values("cols"))
    reasons = [
        why_no_p(partition, line.space) or "its correction needs too large a matrix"
        for line in lines(partition, partition.cols, 1)
        if line.label in lacking
    ]
    for reason in dict.fromkeys(reasons):
        remedy = "mv_test()" if partition.prepared.col_metric is None else "permutation_test()"
        notes.append(f"F has no p-value where {reason}: use {remedy}.")
    return notes


def _metric_text(metric: Any) -> str | None:
    if isinstance(metric, str):
        return {"residual": "inverse of the residual cross-product", "blocks": "block scaling"}[
            metric
        ]
    if isinstance(metric, Diagonal):
        return None if metric.weights is None else "diagonal" + " (singular)" * metric.singular
    if isinstance(metric, Autoregressive):
        return "serial, AR(1)"
    return f"full, rank {metric.rank:,} of {metric.size:,}"
