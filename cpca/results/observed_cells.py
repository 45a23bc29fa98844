"""The data behind a table of means: each subject's own mean in each cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, check_fits, ratio
from cpca.linalg.groups import crossed, group_means
from cpca.results.margins import Margins

_MOST_SWEEPS = 1000


def observed_cells(margins: Margins, names: Sequence[str]) -> pd.DataFrame:
    """A `value` for each subject and cell, with the subject's `unit` and its `count` of repeats.

    The index has the levels of `means_table`. Where no term names the subjects, each row is one.
    """
    variables = margins.variables(names)
    of_rows = [levels for levels, is_of_rows in variables if is_of_rows]
    of_cols = [levels for levels, is_of_rows in variables if not is_of_rows]
    values = margins.observed(margins.column_combinations(of_cols))
    check_fits(values.size * (len(variables) + 3), "The raw data", "Plot fewer responses.")
    counts = np.ones(len(values)) if margins.study.counts is None else margins.study.counts
    subjects = margins.subjects
    units = np.arange(len(values)) if subjects is None else subjects
    is_used = margins.analysis.rows.metric.masses > 0
    rows, cells = np.nonzero(np.isfinite(values) & is_used[:, None])
    col_codes = np.unravel_index(cells, [len(levels) for levels in of_cols] or [1])
    codes = {levels.name: levels.codes[rows] for levels in of_rows}
    codes |= {levels.name: own for levels, own in zip(of_cols, col_codes, strict=False)}
    groups = np.unique(crossed(units[rows], *codes.values()), return_inverse=True)[1]
    first = np.unique(groups, return_index=True)[1]
    means = group_means(values[rows, cells][:, None], groups, counts[rows])[:, 0]
    index = pd.MultiIndex(
        [pd.Index(levels.labels, tupleize_cols=False) for levels, _ in variables],
        [codes[levels.name][first] for levels, _ in variables],
        names=[levels.name for levels, _ in variables],
    )
    repeats = counts[rows][first] if subjects is None else 1.0
    table = pd.DataFrame({"value": means, "unit": units[rows][first], "count": repeats}, index)
    return table if index.nlevels > 1 else table.set_axis(index.get_level_values(0))


def within_subject_intervals(
    table: pd.DataFrame, cells: pd.DataFrame, alpha: float, has_measures: bool
) -> pd.DataFrame:
    """The means, with errors that are free of the subjects' own levels (Morey 2008).

    Each subject's level is estimated beside the cells' means, so one who missed a cell does not
    distort the others. With complete data that is Cousineau's centring. `has_measures` says that
    the first level holds separate responses, in each of which a subject has another level.
    """
    cell = table.index.get_indexer(cells.index)
    unit = cells["unit"].to_numpy()
    if has_measures:
        unit = crossed(unit, pd.factorize(cells.index.get_level_values(0))[0])
    unit = np.unique(unit, return_inverse=True)[1]
    seen = np.bincount(unit)[unit]
    if seen.max() == 1:
        raise CPCAError(
            "interval='within' needs a factor of the plot that varies within subjects: one right "
            "of the bar, or one within the units of Error(subject) or (1 | subject)."
        )
    counts = np.where(seen > 1, cells["count"], 0.0)
    residuals = _less_means(cells["value"].to_numpy(), [cell, unit], counts)
    sizes = np.bincount(cell, counts, len(table))
    squares = np.bincount(cell, counts * residuals**2 * ratio(seen, seen - 1, 0), len(table))
    df = np.where(sizes > 1, sizes - 1, np.nan)
    se = np.sqrt(ratio(squares / df, sizes))
    half = stdtrit(df, 1 - alpha / 2) * se
    return table.assign(se=se, df=df, lower=table["mean"] - half, upper=table["mean"] + half)


def _less_means(values: Array, groupings: list[Array], weights: Array) -> Array:
    """The residuals of an additive model, by sweeping out each grouping's means in turn."""
    residuals = values - values.mean()
    for _ in range(_MOST_SWEEPS):
        before = residuals
        for codes in groupings:
            sums = np.bincount(codes, weights * residuals)
            residuals = residuals - ratio(sums, np.bincount(codes, weights), 0)[codes]
        if np.abs(residuals - before).max() <= 1e-12 * np.abs(before).max():
            break
    return np.asarray(residuals)
