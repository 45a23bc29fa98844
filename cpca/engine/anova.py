"""The sums of squares of row terms by column terms (T&S, equation 8), with F and its p-value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from cpca.arguments import SSType
from cpca.engine.anova_lines import TOTAL, Line, is_tested, lines
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Limit, Offer, Trait, limit_on
from cpca.engine.projection import project
from cpca.linalg.arrays import ratio
from cpca.linalg.subspace import Subspace


class AnovaLine(NamedTuple):
    df_rows: int
    df_cols: int
    df: int
    sum_sq: float
    mean_sq: float
    proportion: float
    f: float = np.nan
    p: float = np.nan


def anova(
    analysis: ExternalAnalysis, typ: SSType = 1, split: bool = False
) -> list[tuple[Line, Line, AnovaLine]]:
    """Each row line within each column line, and last the total."""
    rows, cols = analysis.rows, analysis.cols
    col_lines = lines(analysis, cols, typ, split)
    errors = [_error(analysis, line.space, typ) for line in col_lines]
    table = []
    for row in lines(analysis, rows, typ):
        for col, (error_mean_sq, epsilon) in zip(col_lines, errors, strict=True):
            cell = project(analysis, row.space, col.space)
            mean_sq = ratio(cell.ss, cell.df)
            f = ratio(mean_sq, error_mean_sq) if is_tested(analysis, row.term) else np.nan
            error_df = rows.df(rows.residual) * cols.df(col.space)
            p = fdtrc(cell.df * epsilon, error_df * epsilon, f) if f >= 0 else np.nan
            share = np.nan if row.term in rows.centre else ratio(cell.ss, analysis.total_ss)
            sizes = rows.df(row.space), cols.df(col.space), cell.df
            table.append((row, col, AnovaLine(*sizes, cell.ss, mean_sq, share, f, p)))
    ss, df = analysis.total_ss, project(analysis, rows.total, cols.total).df
    total = AnovaLine(
        rows.df(rows.total), cols.df(cols.total), df, ss, ratio(ss, df), ratio(ss, ss)
    )
    return [*table, (Line(TOTAL, rows.total, None), Line(TOTAL, cols.total, None), total)]


def limit_on_p(analysis: ExternalAnalysis, cols: Subspace) -> Limit | None:
    """Why F has no p-value within this subspace of the columns, if it has none."""
    is_wider = analysis.cols.df(cols) > analysis.rows.df(analysis.rows.residual)
    return limit_on(Offer.P_VALUE, analysis.traits.union([Trait.WIDER_THAN_ERROR] * is_wider))


def _error(analysis: ExternalAnalysis, cols: Subspace, typ: SSType) -> tuple[float, float]:
    """The residual mean square in a column subspace, and Greenhouse and Geisser's epsilon."""
    if limit_on(Offer.F_RATIO, analysis.traits) or typ == "simultaneous" or not analysis.rows.terms:
        return np.nan, np.nan
    cell, width = project(analysis, analysis.rows.residual, cols), analysis.cols.df(cols)
    if limit_on_p(analysis, cols) or not cell.ss:
        return ratio(cell.ss, cell.df), np.nan
    fourth = cell.ss**2 if width == 1 else cell.data.fourth_power(cell.cells)
    return cell.ss / cell.df, ratio(cell.ss**2, width * fourth)
