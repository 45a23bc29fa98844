"""How numbers and labels are printed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import shorten
from cpca.formula.tables.labels import label_text

_HEADINGS = {
    "sum_sq": "SS",
    "proportion": "%",
    "proportion_of_part": "% of part",
    "df_denom": "df_den",
    "cumulative": "cumulative %",
}
_P_VALUES = ("p_adj", "min_p", "p_hf", "p_uncorrected", "p_mauchly")
_LONG_FLOAT = re.compile(r"(?<!\d)(?<!\d\.)\d{1,6}\.\d{9,}(?![\d.])")


def as_strings(frame: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """A header and rows. A first-level label is printed once for each run."""
    names = [name or "" for name in frame.index.names]
    header = [*map(str, names), *(_HEADINGS.get(c, rounded(label_text(c))) for c in frame.columns)]
    columns = [_column(name, values) for name, values in frame.items()]
    rows = []
    previous = None
    for k, key in enumerate(frame.index):
        labels = [str(part) for part in key] if frame.index.nlevels > 1 else [label_text(key)]
        labels = [rounded(label) for label in labels]
        repeated = len(labels) > 1 and labels[0] == previous
        previous = labels[0]
        rows.append(["" if repeated else labels[0], *labels[1:], *(c[k] for c in columns)])
    return header, rows


def numbers(values: Any) -> list[str]:
    """One number of decimals for all, unless that would hide a value or run too wide."""
    values = np.asarray(values, dtype=float)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    decimals = 4 if largest < 10 else 3 if largest < 1e6 else 0

    def one(value: float) -> str:
        if np.isnan(value):
            return ""
        hidden = 1e-12 * largest < abs(value) < 10.0**-decimals / 2
        if hidden or abs(value) >= 1e11 or 0 < largest < 1e-2:
            return f"{value:.3e}"
        return f"{round(value, decimals) + 0.0:.{decimals}f}"

    return [one(value) for value in values]


def rounded(label: str) -> str:
    """A label with any long float in it cut to six digits, as 0.30000000000000004 is to 0.3."""
    return _LONG_FLOAT.sub(lambda match: f"{float(match[0]):.6g}", label)


def percent(share: float) -> str:
    return "" if np.isnan(share) else f"{100 * share:.1f}"


def some(labels: Sequence[Any], most: int = 6) -> str:
    """A count and a few of the labels, however many there are."""
    shown = labels if len(labels) <= most else [*labels[: most - 2], "...", labels[-1]]
    return f"{len(labels):,}: " + ", ".join(
        shorten(rounded(label_text(label)), 30) for label in shown
    )


def _column(name: Any, values: pd.Series) -> list[str]:
    if values.dtype.kind not in "fiu":
        return [str(value) for value in values]
    if name in ("proportion", "proportion_of_part", "cumulative"):
        return [percent(value) for value in values]
    if str(name).startswith("PR(") or name in _P_VALUES:
        return ["" if np.isnan(p) else "<.0001" if p < 1e-4 else f"{p:.4f}" for p in values]
    if values.dtype.kind != "f" or str(name).startswith("df"):
        return ["" if np.isnan(value) else f"{round(value, 2):.10g}" for value in values]
    return numbers(values)
