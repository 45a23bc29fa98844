"""The tables of sums of squares: the ANOVA grid, the four parts, and commonality."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import SSType
from cpca.engine.anova import anova
from cpca.engine.anova_lines import RESIDUAL, TOTAL, Line, is_tested
from cpca.engine.external import ExternalAnalysis
from cpca.engine.goodness import importance
from cpca.engine.projection import Choice, Projection, project
from cpca.engine.rsquared import Fraction, commonality, rsquared, uncentred_mean
from cpca.engine.side import Side
from cpca.engine.term_spaces import RESIDUAL_ALONE, Selection
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import ratio
from cpca.linalg.subspace import Subspace
from cpca.results.labels import component_labels
from cpca.results.term_labels import selection_label, selection_of

CONDITIONS = "Conditions"
TEST_DF = ["df_num", "df_den"]


def grid(
    table: dict[Any, Any], columns: list[str], names: tuple[str, ...] = ("rows", "cols")
) -> pd.DataFrame:
    """A table indexed by labels in the order given, which pandas then need not sort to look up."""
    keys = list(zip(*table, strict=True)) or [()] * len(names)
    levels = [list(dict.fromkeys(key)) for key in keys]
    places = [{label: k for k, label in enumerate(level)} for level in levels]
    codes = [[place[label] for label in key] for key, place in zip(keys, places, strict=True)]
    index = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
    return pd.DataFrame(list(table.values()), index, columns)


def anova_table(analysis: ExternalAnalysis, typ: SSType = 1, split: bool = False) -> pd.DataFrame:
    cells = anova(analysis, typ, split)
    table = {(row.label, col.label): line for row, col, line in cells}
    sizes = ["df_rows", "df_cols", "df", "sum_sq", "mean_sq", "proportion"]
    frame = grid(table, [*sizes, "F", "PR(>F)", *TEST_DF])
    frame = with_df_last(with_errors(frame, analysis, [row for row, _, _ in cells]))
    if typ == "simultaneous":
        frame.columns.name = "(SS not additive)"
    return frame


def with_df_last(frame: pd.DataFrame) -> pd.DataFrame:
    """Programs read the other columns by position, so these two follow all of them."""
    return frame[[*frame.columns.drop(TEST_DF), *TEST_DF]]


def with_errors(frame: pd.DataFrame, analysis: ExternalAnalysis, rows: list[Line]) -> pd.DataFrame:
    """Where there are Error() terms, a last column names the line that each is tested against."""
    if not analysis.rows.error_terms:
        return frame
    labels = analysis.error_strata.labels
    error_strata = analysis.rows.stratum_of
    return frame.assign(
        error=[
            labels[error_strata[r.term or 0]] if is_tested(analysis, r.term) else "" for r in rows
        ]
    )


def main_parts(analysis: ExternalAnalysis) -> dict[str, Choice]:
    """The four parts, or as many as the designs make."""
    rows = analysis.rows
    cols = analysis.cols
    default = Choice.default(analysis)
    names = {
        (True, True): "Both designs (GMH')" if cols.model and rows.model else "",
        (False, True): "Column design only (BH')" if rows.model else "Column design",
        (True, False): "Row design only (GC)" if cols.model else "Row design",
        (False, False): "Neither (E)" if cols.model and rows.model else RESIDUAL,
    }
    typ: SSType = (
        2 if rows.error_terms else 1
    )  # the strata are those of what the whole model leaves
    left = Selection.unexplained(rows)
    parts = {
        name: Choice(
            default.rows if by_rows else left, default.cols if by_cols else RESIDUAL_ALONE, typ
        )
        for (by_rows, by_cols), name in names.items()
        if (rows.model or not by_rows) and (cols.model or not by_cols)
    }
    if rows.error_terms and not cols.model:
        del parts[RESIDUAL]
        for k in rows.error_terms:
            parts[rows.terms[k].label] = Choice(Selection([k], False), RESIDUAL_ALONE, typ)
        parts[RESIDUAL] = Choice(RESIDUAL_ALONE, RESIDUAL_ALONE)
    return parts


def condition_parts(analysis: ExternalAnalysis) -> list[Projection]:
    """What the conditions of the rows take out, and then those of the columns; or nothing."""
    rows = analysis.rows
    cols = analysis.cols
    if not (rows.conditions or cols.conditions):
        return []
    return [
        project(analysis, rows.span(rows.conditions, rows.centre), cols.total),
        project(analysis, rows.rest(rows.fixed), cols.span(cols.conditions, cols.centre)),
    ]


def parts_table(analysis: ExternalAnalysis) -> pd.DataFrame:
    rows = analysis.rows
    cols = analysis.cols
    parts = {
        name: [Projection.chosen(analysis, choice)] for name, choice in main_parts(analysis).items()
    }
    if conditions := condition_parts(analysis):
        parts = {CONDITIONS: conditions} | parts
    table = {name: (sum(p.df for p in ps), sum(p.ss for p in ps)) for name, ps in parts.items()}
    table[TOTAL] = (project(analysis, rows.total, cols.total).df, analysis.total_ss)
    frame = pd.DataFrame.from_dict(table, orient="index", columns=["df", "sum_sq"])
    frame["proportion"] = ratio(frame["sum_sq"], analysis.total_ss)
    return frame.rename_axis("part")


def leading_table(
    parts: Mapping[str, Projection], count: int = 2, rough: bool = False
) -> pd.DataFrame:
    """Each part's sum of squares beside those of its first components."""
    table = {}
    for name, part in parts.items():
        if part.ss > 0:
            squares = part.leading(count, rough)
            table[name] = [part.ss, *squares, *[np.nan] * (count - len(squares))]
    columns = ["sum_sq", *component_labels(count)]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("part")


def commonality_table(
    analysis: ExternalAnalysis, sets: Sequence[Any], cols: Subspace
) -> pd.DataFrame:
    named = _named_sets(analysis.rows, sets)
    mean = uncentred_mean(analysis.rows)
    fractions, residual = commonality(analysis, list(named.values()), cols)
    names = list(named)
    table = {"Intercept": Fraction(1, *rsquared(analysis, mean, cols))} if mean else {}
    table |= {" & ".join(names[k] for k in group): line for group, line in fractions.items()}
    frame = pd.DataFrame([*table.values(), residual], [*table, RESIDUAL])
    frame.insert(1, "sum_sq", frame["rsquared"] * analysis.total_ss)
    return frame.rename_axis("fraction")


def importance_table(
    analysis: ExternalAnalysis, sets: Sequence[Any], cols: Subspace
) -> pd.DataFrame:
    named = _named_sets(analysis.rows, sets, "importance", (1, 12))
    shares = importance(analysis, list(named.values()), cols)
    return pd.DataFrame(shares, pd.Index(list(named), name="term"), ["rsquared", "rsquared_adj"])


def _named_sets(
    rows: Side, sets: Sequence[Any], what: str = "commonality", limits: tuple[int, int] = (2, 4)
) -> dict[str, list[int]]:
    if len(sets) == 1 and isinstance(sets[0], Mapping):
        chosen = {str(name): selection_of(rows, labels) for name, labels in sets[0].items()}
    else:
        selections = [selection_of(rows, labels) for labels in sets]
        selections = selections or [Selection([k], False) for k in rows.model]
        chosen = {selection_label(rows, selection): selection for selection in selections}
    if any(one.residual or not set(one.terms) <= set(rows.model) for one in chosen.values()):
        models = listing(rows.terms[k].label for k in rows.model)
        raise CPCAError(f"{what}() takes only terms of the row design: {models}.")
    named = {name: one.terms for name, one in chosen.items() if one.terms != uncentred_mean(rows)}
    if len(chosen) < limits[0] or not 1 <= len(named) <= limits[1]:
        words = "two to four" if limits == (2, 4) else "one to twelve"
        raise CPCAError(
            f"{what}() needs {words} sets of terms, and has {len(chosen)}. "
            f"Group them, as in {what}(['a', 'b'], 'c')."
        )
    return named
