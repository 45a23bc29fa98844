"""The four classical multivariate tests, with the F approximations that R uses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cpca.core.anova import grid, is_tested, lines, untestable
from cpca.core.partition import Partition
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.linalg.arrays import Array, squared_norm
from cpca.linalg.metrics import Diagonal
from cpca.linalg.source import column_moments, is_constant

COLUMNS = ["value", "F", "df_num", "df_denom", "PR(>F)"]
STATISTICS = ("Wilks", "Pillai", "Lawley-Hotelling", "Roy")


def criteria(roots: Array, p: int, q: int, error_df: int) -> dict[str, tuple[float, ...]]:
    """From the eigenvalues of H E^-1, for p variables and q hypothesis df."""
    if p == 0 or q == 0 or error_df < p:
        return dict.fromkeys(STATISTICS, (np.nan,) * len(COLUMNS))
    s, m, n = min(p, q), (abs(p - q) - 1) / 2, (error_df - p - 1) / 2
    log_wilks, pillai = -np.log1p(roots).sum(), np.sum(roots / (1 + roots))
    power = np.sqrt((p**2 * q**2 - 4) / (p**2 + q**2 - 5)) if p**2 + q**2 > 5 else 1.0
    wilks_df = (error_df - (p - q + 1) / 2) * power - (p * q - 2) / 2
    spare = np.sum(1 / (1 + np.sort(roots)[::-1][:s])) + max(s - len(roots), 0)  # s - pillai
    found = [
        (np.exp(log_wilks), np.expm1(-log_wilks / power), p * q, wilks_df),
        (pillai, pillai / spare, s * (2 * m + s + 1), s * (2 * n + s + 1)),
        (roots.sum(), roots.sum() / s, s * (2 * m + s + 1), 2 * (s * n + 1)),
        (roots.max(), roots.max(), max(p, q), error_df - max(p, q) + q),
    ]
    table: dict[str, tuple[float, ...]] = {}
    for name, (value, odds, top, bottom) in zip(STATISTICS, found, strict=True):
        f = odds * bottom / top if bottom > 0 else np.nan
        table[name] = (value, f, top, bottom, fdtrc(top, bottom, f))
    return table


def criteria_table(roots: Array, p: int, q: int, error_df: int) -> pd.DataFrame:
    table = criteria(roots, p, q, error_df)
    return pd.DataFrame.from_dict(table, orient="index", columns=COLUMNS).rename_axis("statistic")


def _equilibrated(partition: Partition) -> Partition:
    """Without a column design the tests are free of units, but the numerical rank is not."""
    metric = partition.cols.metric
    if not isinstance(metric, Diagonal) or partition.problem.scale or partition.problem.is_table:
        return partition
    mean, squares = column_moments(partition.prepared.values, None)
    varying = ~is_constant(mean, squares, partition.problem.nobs)
    sizes = (squares * metric.vector)[varying & (metric.vector > 0)]
    if not sizes.size or sizes.max() < 1e6 * sizes.min():
        return partition
    weights = (metric.vector > 0) / np.where(varying, squares, np.maximum(mean**2, 1))
    return Partition(replace(partition.problem, col_metric=Diagonal(metric.size, weights)))


def mv_test(partition: Partition, typ: Any) -> pd.DataFrame:
    check_choice("typ", typ, (1, 2, 3))
    if untestable(partition):
        raise CPCAError(f"No test is offered: {untestable(partition)}.")
    if partition.prepared.col_metric is None:
        # Contrasts must be fixed in advance, not shaped by a metric fitted to these residuals.
        partition = Partition(
            replace(partition.problem, col_metric=Diagonal(partition.cols.metric.size))
        )
    elif partition.cols.design.bare:
        partition = _equilibrated(partition)
    rows, cols = partition.rows, partition.cols
    tested = [line for line in lines(partition, rows, typ) if is_tested(partition, line)]
    if not tested or rows.design.constraints is not None:
        raise CPCAError("mv_test() needs ordinary terms in the row design.")
    error_df, found, singular = rows.df(rows.residual), {}, []
    col_lines = [line for line in lines(partition, cols, typ) if cols.df(line.space)]
    for col in col_lines:
        error = partition.cell(rows.residual, col.space).decompose(
            None if cols.df(col.space) <= error_df else 0
        )
        keep = error.d > 1e-10 * error.d[:1].sum()
        for row in tested:
            coordinates = row.space.dual.T @ partition.inner(partition.shifts(row.space))
            effect = coordinates @ cols.metric.apply(error.v[:, keep])
            # Responses that determine each other are tested within the space that they span.
            ss = partition.cell(row.space, col.space).ss
            spanned = keep.any() and ss - squared_norm(effect) <= 1e-7 * (ss + error.piece.ss)
            roots = (
                np.linalg.svd(effect / error.d[keep], compute_uv=False) ** 2
                if effect.size
                else effect
            )
            found[row.label, col.label] = criteria(
                roots, int(keep.sum() * spanned), row.space.width, error_df
            )
            singular += [col.label] * (not keep.any())
    if singular:
        message = (
            f"The residual cross-product of {listing(dict.fromkeys(singular))} is singular "
            f"({error_df} residual df), so it has no multivariate test. Use permutation_test()."
        )
        if len(set(singular)) == len(col_lines):
            raise CPCAError(message)
        warn(message)
    keys = [(row.label, col.label) for row in tested for col in col_lines]
    table = {(*key, name): line for key in keys for name, line in found[key].items()}
    return grid(table, COLUMNS, ("rows", "cols", "statistic"))
