"""Totals, means and SDs under the data, which would be analysed as subjects."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpca.io.options import Options

_WORDS = (
    r"totals?|sum|means?|average|avg|median|variance|std|mittelwert|summe|moyenne|"
    r"(st|std|standard)\.? ?(dev(iation)?|err(or)?)"
)
_SURE = re.compile(rf"(?i)((grand|overall|column|group) )?({_WORDS})\.?:?( \(.*\))?")
# These are also states, initials and places, so one alone proves nothing.
_LIKELY = re.compile(
    r"(?i)((mean|sd) \w+|m|n|s\.?d|s\.?e\.?m?|cv|var|min(imum)?|max(imum)?|range|count)\.?:?"
)
# how many are examined
_LINES = 12
_COLUMNS = 12


def warn_of_summaries(frame: pd.DataFrame, numbers: Sequence[int], options: Options) -> None:
    """`numbers` are those of the rows' lines in the file, from 0."""
    start = max(len(frame) - _LINES, 2)
    suspects = _named(frame, start) + _computed(frame, start, numbers)
    if suspects:
        lines = [int(number) for number in numbers[min(suspects) :]]
        options.warn(
            f"Line {lines[0] + 1} looks like a total or a mean, and was read as data. If it is, "
            f"leave it and those below it out: skiprows={sorted({*lines, *options.skipped})}."
        )


def warn_of_totals(labels: list[str], options: Options) -> None:
    """For the last rows and columns of a table that is transposed."""
    for label in [label for label in labels if _SURE.fullmatch(label)][:1]:
        options.warn(
            f"{label!r} looks like a total or a mean, and was read as data. If it is, drop it."
        )


def _named(frame: pd.DataFrame, start: int) -> list[int]:
    for labels in (frame.index, *(frame.iloc[:, k] for k in range(min(frame.shape[1], 2)))):
        last = dict(enumerate(map(str, labels.array[start:]), start))
        named = {at: x for at, x in last.items() if _SURE.fullmatch(x) or _LIKELY.fullmatch(x)}
        # A level of a factor, such as "mean" beside "peak", also occurs among the data.
        if not named or np.count_nonzero(labels.isin(named.values())) > len(named):
            continue
        if len(set(named.values())) < len(named) and len(named) < len(frame) - min(named) - 2:
            continue
        is_last = max(last) in named and (len(named) > 1 or _ends_in_sds(frame))
        if any(map(_SURE.fullmatch, named.values())) or is_last:
            return list(named)
    return []


def _ends_in_sds(frame: pd.DataFrame) -> bool:
    """Whether the last row holds the SDs or standard errors of those above, perhaps rounded."""
    values = frame.iloc[:, :_COLUMNS].select_dtypes([np.float64, np.int64])
    spreads = values.iloc[:-1].std().to_numpy()
    last = values.iloc[-1].to_numpy()
    with np.errstate(all="ignore"):
        guesses = spreads, spreads / np.sqrt(values.iloc[:-1].count().to_numpy())
    needed = max(1, 0.75 * np.isfinite(last).sum())
    return any(np.isclose(last, guess, rtol=0.06, atol=0).sum() >= needed for guess in guesses)


def _computed(frame: pd.DataFrame, start: int, numbers: Sequence[int]) -> list[int]:
    """The rows that hold the sums or the means of those above."""
    columns = [frame.iloc[:, k] for k in range(min(frame.shape[1], _COLUMNS))]
    arrays = [c.to_numpy() for c in columns if c.dtype in (np.float64, np.int64)]
    if len(arrays) < 2 or len(frame) <= start:
        return []
    last = np.column_stack([values[start:] for values in arrays]).astype(float)
    head = np.array([[np.nansum(x[:start]), np.sum(x[:start] == x[:start])] for x in arrays]).T
    # A line that is set apart, by a gap above it or by having no label, may be rounded more.
    is_apart = (np.diff(numbers[start - 1 :]) > 1) | columns[0].iloc[start:].isna().to_numpy()
    slack = np.where(is_apart, 10, 1)[:, None]
    with np.errstate(all="ignore"):
        known = np.isfinite(last)
        zeroed = np.nan_to_num(last, posinf=0, neginf=0)
        sums = head[0] + np.cumsum(zeroed, axis=0) - zeroed
        means = sums / (head[1] + np.cumsum(known, axis=0) - known)
        spread = np.array([np.ptp(np.nan_to_num(x[:1000].astype(float))) for x in arrays])
        is_sum = np.isclose(sums, last, rtol=1e-6, atol=0) & (last != 0)
        # A mean is often rounded. A whole number could be one by chance.
        is_mean = (np.abs(means - last) <= np.minimum(0.0051 * slack, spread * slack / 1000)) & (
            spread > 0
        )
    needed = np.maximum(2, 0.75 * known.sum(axis=1))
    is_telling = (is_mean & (zeroed % 1 != 0)).sum(axis=1) >= 2
    is_summary = (is_sum.sum(axis=1) >= needed) | ((is_mean.sum(axis=1) >= needed) & is_telling)
    return [start + int(at) for at in np.flatnonzero(is_summary) if start + at > 2]
