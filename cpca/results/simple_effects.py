"""The table of effects within each level of some variables."""

from __future__ import annotations

from itertools import product
from typing import Literal

import numpy as np
import pandas as pd

from cpca.engine.anova import Errors
from cpca.engine.anova_lines import lines
from cpca.engine.column_contrasts import has_no_metric, with_mean_column
from cpca.engine.design import Design
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.errors import CPCAError, listing
from cpca.formula.designs.grid import Levels
from cpca.inference.contrast_doubts import joint_doubts
from cpca.inference.parametric.effects import Effect
from cpca.inference.parametric.joint_tests import joint_hypothesis
from cpca.linalg.basis import span
from cpca.linalg.subspace import Subspace
from cpca.report.caveats import overlap_caveats
from cpca.report.doubts import messages_of
from cpca.results import effects_within
from cpca.results.effect_tables import effect_caveats, effect_frame, name_in_effect, row_effects
from cpca.results.labels import Labeller
from cpca.results.margins import Margins

_ColumnEffects = list[tuple[list[str], list[Subspace]]]  # its variables; its space at each level
_MOST_CHECKED = 10  # of the significant lines


def simple_effect_table(labels: Labeller, by: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The table, and what its reader must be told."""
    for offer in (Offer.ROWS_IN_MEMORY, Offer.TERM_BY_TERM, Offer.F_RATIO, Offer.P_VALUE):
        check_offered(offer, labels.analysis.traits, "A table of simple effects")
    margins = Margins(labels)
    variables = margins.variables(by)
    if all(of_rows for _, of_rows in variables[: len(by)]):
        variables = variables[: len(by)]  # the responses are then pooled, as in the whole table
    by_rows = [levels for levels, of_rows in variables if of_rows]
    by_columns = [levels for levels, of_rows in variables if not of_rows]
    _check_fit(labels.analysis, by_columns)
    if by_columns:
        analysis, of_columns = _within_columns(margins, by_columns)
        caveats: list[str] = []
    else:
        analysis, of_columns, caveats = _column_terms(labels)
    of_rows = effects_within.of_rows(margins, by_rows)
    tests = row_effects(labels.study, analysis, 1)
    errors = [[Errors(analysis, space) for space in spaces] for _, spaces in of_columns]
    pairs = [
        (":".join(row.names + names), row, its_errors)
        for (names, _), its_errors in zip(of_columns, errors, strict=True)
        for row in of_rows
        if row.names or names
    ]
    if not pairs:
        raise CPCAError(
            f"The designs have no other variable to test within {listing(by)}. Call "
            "effect_table() without by=, or compare those levels with contrasts()."
        )
    effects = []
    significant = []
    for cell in product(*(range(len(levels)) for levels, _ in variables)):
        row_place, column_place = (_place(variables, cell, side) for side in (True, False))
        for name, row, its_errors in pairs:
            error = its_errors[column_place]
            if not row.axes[row_place].shape[1] or not error.cols.width + error.cols.outer:
                effects.append(Effect(0, np.nan))
                continue
            hypothesis = joint_hypothesis(error, row.axes[row_place])
            effect = tests.of_hypothesis(error, hypothesis)
            effects.append(effect)
            if effect.p <= 0.05:
                significant.append((effect, name, error, hypothesis, row.is_slope))
    levels = [pd.Index(one.labels, name=one.name, tupleize_cols=False) for one, _ in variables]
    levels.append(pd.Index([name for name, *_ in pairs], name="effect", dtype=object))
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    index = pd.MultiIndex(levels, list(codes), names=[level.name for level in levels])
    # Generalised η² sets an effect against the whole study's variance, which one level has not.
    table = effect_frame(effects, index).drop(columns="generalized_eta_sq")
    if any(row.lacks_cells for row in of_rows) or (table["df_num"] == 0).any():
        caveats.append(
            "Some of these effects need a combination of levels that the data lack. They compare "
            "only the means that are estimable, on fewer df, and are NaN if that leaves nothing."
        )
    significant.sort(key=lambda line: line[0].p)
    doubts = [
        (name, joint_doubts(error, hypothesis, effect, is_slope))
        for effect, name, error, hypothesis, is_slope in significant[:_MOST_CHECKED]
    ]
    return table, caveats + messages_of(doubts, "contrasts")


def _check_fit(analysis: ExternalAnalysis, by_columns: list[Levels]) -> None:
    if not analysis.rows.terms:
        raise CPCAError("Simple effects need a row design, if only an intercept.")
    if analysis.rows.design.has_own_slopes:
        raise CPCAError(
            "Where the Error() units have slopes of their own, the strata's mean squares do not "
            "give the error at one level. Use contrasts() with by=, or write that variable in C()."
        )
    is_scaled = analysis.problem.scale and (by_columns or not analysis.cols.design.bare)
    if is_scaled or (by_columns and not has_no_metric(analysis.cols)):
        raise CPCAError(
            "These simple effects compare or average the responses in their own units. Fit "
            "without scale= and col_metric=."
        )


def _column_terms(labels: Labeller) -> tuple[ExternalAnalysis, _ColumnEffects, list[str]]:
    """Those of the whole table. A number stands at its mean, and so takes type 2."""
    analysis = with_mean_column(labels.analysis)
    cols = analysis.cols
    are_factors = all(cols.terms[k].categorical == cols.terms[k].factors for k in cols.model)
    typ: Literal[2, 3] = 3 if are_factors else 2
    effects = [
        (name_in_effect(cols, line.term), [line.space])
        for line in lines(analysis, cols, typ)
        if cols.design.bare or line.term in cols.model + cols.centre
    ]
    return analysis, effects, effect_caveats(labels) + overlap_caveats(labels.analysis.cols, typ)


def _within_columns(margins: Margins, by: list[Levels]) -> tuple[ExternalAnalysis, _ColumnEffects]:
    """The contrasts at a level need not lie in the column design, so they become the design."""
    effects = effects_within.of_columns(margins, by)
    every = span(np.hstack([axes for effect in effects for axes in effect.axes]))
    analysis = margins.analysis.with_designs(H=Design.of(every, "contrasts"))
    read = analysis.cols.basis.read
    return analysis, [(one.names, [Subspace.of(read(x)) for x in one.axes]) for one in effects]


def _place(variables: list[tuple[Levels, bool]], cell: tuple[int, ...], of_rows: bool) -> int:
    """Among the combinations of one side's variables."""
    place = 0
    for (levels, side), code in zip(variables, cell, strict=True):
        if side == of_rows:
            place = place * len(levels) + code
    return place
