"""The few loadings that a summary has room for."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from cpca.errors import shorten
from cpca.formula.tables.labels import label_text
from cpca.report.formats import rounded

_ROOM = 46  # characters, beside a component's other columns
_LONGEST_NAME = 16


def largest_loadings(loadings: pd.DataFrame, most: int = 4) -> pd.Series:
    """For each component, one text such as "t4 +1.23, t3 +0.81", the largest first."""
    loadings = loadings.set_axis(_without_prefix(loadings.index))
    texts = {name: _listed(column, most) for name, column in loadings.items()}
    return pd.Series(texts, loadings.columns, dtype=object, name="largest loadings")


def largest_rows(loadings: pd.DataFrame, most: int) -> pd.DataFrame:
    """The rows that lead on some component, in their own order. The components take turns."""
    if len(loadings) <= most or not loadings.shape[1]:
        return loadings.iloc[:most]
    ranked = np.argsort(-np.abs(np.nan_to_num(loadings.to_numpy())), axis=0, kind="stable")
    chosen = pd.unique(ranked[:most].ravel())[:most]
    return loadings.iloc[np.sort(chosen)]


def _without_prefix(labels: pd.Index) -> pd.Index:
    """The "species." that every name starts with would leave room for only one of them."""
    if len(labels) < 2 or not isinstance(labels[0], str):
        return labels
    prefix = re.match(r"[^._]+[._](?=\D)", labels[0])
    if prefix is None or not all(str(label).startswith(prefix[0]) for label in labels):
        return labels
    return pd.Index([str(label).removeprefix(prefix[0]) for label in labels])


def _listed(loadings: pd.Series, most: int) -> str:
    values = np.nan_to_num(loadings.to_numpy(dtype=float))
    sizes = np.abs(values)
    largest = sizes.max(initial=0)
    if not largest:
        return ""
    # Rounding keeps loadings that are equal in theory in the order of their variables.
    places = np.argsort(-np.round(sizes / largest, 9), kind="stable")[:most]
    entries: list[str] = []
    for place in places:
        name = shorten(rounded(label_text(loadings.index[place])), _LONGEST_NAME)
        entry = f"{name} {_signed(values[place], largest)}"
        if entries and len(", ".join([*entries, entry])) > _ROOM:
            break
        entries.append(entry)
    return ", ".join(entries)


def _signed(value: float, largest: float) -> str:
    if 0.1 <= largest < 100:
        return f"{round(value, 2) + 0.0:+.2f}"
    return f"{value:+.3g}"
