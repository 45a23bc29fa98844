"""The lines and parts that a summary prints, and the part of the data that each label names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from cpca.arguments import SSType
from cpca.engine.anova_lines import RESIDUAL, TOTAL, Line, lines
from cpca.engine.column_contrasts import Contrast, contrasts_of, has_no_metric, with_mean_column
from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import Choice, Projection, project
from cpca.engine.side import Side
from cpca.engine.term_spaces import RESIDUAL_ALONE, Selection
from cpca.formula.intake.study import Study
from cpca.formula.text.syntax import split_formula
from cpca.linalg.subspace import Subspace
from cpca.results.partition_tables import main_parts

MEAN = "(mean)"
REST = "(rest)"
ALL = "(all)"
_MOST_CONTRASTS = 12  # that get lines of their own
_LONGEST_DESIGN = 22  # characters, in the name of a part


class Across(NamedTuple):
    """A subspace of the columns that has lines."""

    label: str
    space: Subspace
    selection: Selection | None  # None for one of several contrasts of a term
    contrast: Contrast | None = None


@dataclass(frozen=True)
class PrintedLine:
    label: str
    row: Line
    across: Across

    def projection(self, analysis: ExternalAnalysis, typ: SSType) -> Projection:
        if self.across.selection is None:
            return project(analysis, self.row.space, self.across.space)
        rows = _selection(analysis.rows, self.row)
        return Projection.chosen(analysis, Choice(rows, self.across.selection, typ))


def printed_lines(
    analysis: ExternalAnalysis, typ: SSType, by_contrast: bool = True
) -> tuple[ExternalAnalysis, list[PrintedLine]]:
    """The analysis that they are lines of, which may have gained the responses' mean, and they."""
    analysis = with_mean_column(analysis)
    rows = analysis.rows
    cols = analysis.cols
    row_lines = lines(analysis, rows, typ)
    everything = Across(ALL, cols.total, Selection.total(cols))
    total = Line(TOTAL, rows.total, None)
    if cols.design.bare:
        kept = [line for line in row_lines if line.term not in rows.centre]
        if not rows.design.bare:
            kept.append(total)
        return analysis, [PrintedLine(line.label, line, everything) for line in kept]
    # Without terms on the rows, or in a table of counts, the columns split the residual itself.
    splits_residual = analysis.problem.has_trivial_means or not any(
        rows.terms[k].factors for k in rows.model
    )
    printed = []
    for across in _column_spaces(analysis, typ, by_contrast):
        for line in row_lines:
            is_error = line.term is None or line.term in rows.error_terms
            if (splits_residual or not is_error) and not _is_idle(analysis, line, across):
                printed.append(PrintedLine(_label(rows, line, across), line, across))
    errors = [line for line in row_lines if line.term is None or line.term in rows.error_terms]
    for line in [total] if splits_residual else [*errors, total]:
        printed.append(PrintedLine(f"{line.label} {ALL}", line, everything))
    return analysis, printed


def has_lines_by_contrast(cols: Side) -> bool:
    count = len(cols.columns_of(named_contrast_terms(cols)))
    return has_no_metric(cols) and count <= _MOST_CONTRASTS


def named_contrast_terms(cols: Side) -> list[int]:
    """The terms whose columns the user chose."""
    return [k for k in cols.model if cols.terms[k].given or cols.terms[k].own_coding]


def _column_spaces(analysis: ExternalAnalysis, typ: SSType, by_contrast: bool) -> list[Across]:
    """The mean first, then the terms or their contrasts, and last what they leave."""
    cols = analysis.cols
    named = []
    if by_contrast and typ != "simultaneous" and has_lines_by_contrast(cols):
        named = named_contrast_terms(cols)
    means = []
    others = []
    for line in lines(analysis, cols, typ):
        selection = _selection(cols, line)
        if line.term is None:
            if cols.df(line.space):
                others.append(Across(REST, line.space, selection))
        elif not cols.terms[line.term].factors:
            means.append(Across(MEAN, line.space, selection))
        elif line.term in named:
            for contrast in contrasts_of(cols, line.term):
                space = contrast.space(cols)
                same = selection if space.equals(line.space) else None
                others.append(Across(contrast.name, space, same, contrast))
        else:
            others.append(Across(line.label, line.space, selection))
    return means + others


def _selection(side: Side, line: Line) -> Selection:
    if line.term is not None:
        return Selection([line.term], False)
    return Selection.total(side) if line.label == TOTAL else RESIDUAL_ALONE


def _is_idle(analysis: ExternalAnalysis, row: Line, across: Across) -> bool:
    """The grand mean says nothing, and neither does the mean row of scaled responses."""
    return row.term in analysis.rows.centre and (
        across.label == MEAN or bool(analysis.problem.scale)
    )


def _label(rows: Side, row: Line, across: Across) -> str:
    if across.label in (MEAN, REST):
        return f"{row.label} {across.label}"
    is_mean = row.term is not None and not rows.terms[row.term].factors
    return across.label if is_mean else f"{row.label}:{across.label}"


def part_names(study: Study, analysis: ExternalAnalysis) -> dict[str, str]:
    """For each name of `main_parts`, one that says what the part holds in this model."""
    rows = analysis.rows
    cols = analysis.cols
    terms = [rows.terms[k].label for k in rows.model if rows.terms[k].factors]
    explained = _short(" + ".join(terms) or "Intercept", "Row design")
    design = column_design_name(study, cols)
    names = {}
    for name, choice in main_parts(analysis).items():
        is_explained = bool(rows.model) and choice.rows == Selection.default(rows)
        if not cols.model:
            names[name] = explained if is_explained else name
            continue
        where = "outside" if choice.cols == RESIDUAL_ALONE else "inside"
        names[name] = f"{explained if is_explained else RESIDUAL}, {where} {design}"
    return names


def column_design_name(study: Study, cols: Side) -> str:
    text = split_formula(study.formula).cols
    if text is None or cols.conditions:
        text = " + ".join(cols.terms[k].label for k in cols.model if cols.terms[k].factors)
    return _short(text, "the column design")


def _short(text: str, fallback: str) -> str:
    return text if 0 < len(text) <= _LONGEST_DESIGN else fallback
