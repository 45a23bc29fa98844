"""The grid of row terms by column terms, with F and its corrected p-value."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cpca.core.partition import Partition
from cpca.core.side import RESIDUAL, TOTAL, TYPES, Side
from cpca.errors import check_choice, listing, warn
from cpca.linalg.arrays import ratio
from cpca.linalg.subspace import Subspace

COLUMNS = ["df_rows", "df_cols", "df", "sum_sq", "mean_sq", "proportion", "F", "PR(>F)"]


class Line(NamedTuple):
    label: str
    space: Subspace
    term: int | None  # None for Residual and Total


def lines(partition: Partition, side: Side, typ: Any, split: bool = False) -> list[Line]:
    """A side's lines in the table. A count table's trivial dimension has none."""
    check_choice("typ", typ, TYPES)
    if side.design.bare:
        return [Line(TOTAL, side.select(TOTAL), None)]
    found = []
    for k, term in enumerate(side.terms):
        if not (partition.problem.is_table and k in side.centre):
            spaces = (
                side.column_spaces(k, typ) if split else [(term.label, side.term_space([k], typ))]
            )
            found += [Line(label, space, k) for label, space in spaces]
    if typ == 3:
        _warn_if_absorbed(side, found)
    return [*found, Line(RESIDUAL, side.residual, None)]


def _warn_if_absorbed(side: Side, found: list[Line]) -> None:
    widths: Counter[int | None] = Counter()
    for line in found:
        widths[line.term] += line.space.width
    short = [k for k in side.everything if widths.get(k, np.inf) < side.term_space([k], 1).width]
    if short and side.design.constraints is None:
        warn(
            f"Type 3 leaves {listing(side.terms[k].label for k in short)} too few df, because "
            "other terms contain them, as with an empty cell or nested labels. Use typ=2."
        )


def anova(partition: Partition, typ: Any = 1, split: bool = False) -> pd.DataFrame:
    rows, cols = partition.rows, partition.cols
    col_lines = lines(partition, cols, typ, split)
    errors = [_error(partition, line.space, typ) for line in col_lines]
    table = {}
    for row in lines(partition, rows, typ):
        for col, (error_ms, epsilon) in zip(col_lines, errors, strict=True):
            cell = partition.cell(row.space, col.space)
            mean_sq = ratio(cell.ss, cell.df)
            f = ratio(mean_sq, error_ms) if is_tested(partition, row) else np.nan
            error_df = rows.df(rows.residual) * cols.df(col.space)
            p = fdtrc(cell.df * epsilon, error_df * epsilon, f) if f >= 0 else np.nan
            share = np.nan if row.term in rows.centre else ratio(cell.ss, partition.total_ss)
            sizes = rows.df(row.space), cols.df(col.space), cell.df
            table[row.label, col.label] = (*sizes, cell.ss, mean_sq, share, f, p)
    total = partition.piece(TOTAL, TOTAL)
    sizes = rows.df(total.blocks[0].rows), cols.df(total.blocks[0].cols), total.df
    ss = partition.total_ss
    table[TOTAL, TOTAL] = (*sizes, ss, ratio(ss, total.df), ratio(ss, ss), np.nan, np.nan)
    frame = grid(table, COLUMNS)
    if typ == "simultaneous":
        frame.columns.name = "(SS not additive)"
    return frame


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


def is_tested(partition: Partition, row: Line) -> bool:
    """Scaling turns the mean into mean/SD, which would fake a trend."""
    intercept = row.term == 0 and partition.rows.design.intercept
    return row.term is not None and not (intercept and partition.problem.scale)


def untestable(partition: Partition) -> str | None:
    """Why no test of any kind is offered, if that is so."""
    if partition.loops is not None and partition.loops.reason:
        return str(partition.loops.reason)
    if partition.rows.df(partition.rows.residual) == 0:
        return "the fit is saturated, with no residual df"
    return None


def why_no_p(partition: Partition, cols: Subspace) -> str | None:
    if partition.problem.is_table:
        return "the data are counts"
    if partition.prepared.col_metric is None:
        return "the column metric was estimated from the residuals"
    if partition.cols.df(cols) > partition.rows.df(partition.rows.residual):
        return "df_cols exceeds the residual row df"
    return None


def _error(partition: Partition, cols: Subspace, typ: Any) -> tuple[float, float]:
    """The residual mean square in a column subspace, and Greenhouse and Geisser's epsilon."""
    if untestable(partition) or typ == "simultaneous" or not partition.rows.terms:
        return np.nan, np.nan
    cell, width = partition.cell(partition.rows.residual, cols), partition.cols.df(cols)
    if why_no_p(partition, cols) or not cell.ss:
        return ratio(cell.ss, cell.df), np.nan
    fourth = cell.ss**2 if width == 1 else cell.reduction.fourth_power(cell.cells)
    return cell.ss / cell.df, ratio(cell.ss**2, width * fourth)
