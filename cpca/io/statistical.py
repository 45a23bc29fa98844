"""SPSS, Stata and SAS files, whose codes may have labels."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import listing, require
from cpca.io.options import Options
from cpca.io.typed import with_columns, with_missing, without_codes

KINDS = ("sav", "por", "dta", "xport", "sas7bdat")
_NO_ANSWER = re.compile(
    r"(?i)\b(refus|declin|prefer not|(do not|don.?t|does not|doesn.?t) (know|apply)|missing\b|"
    r"not (applic|asked|answer|ascertain|stated|report|avail)|no (answer|response|data)|unknown|"
    r"inapplic|skipped|n/a\b|dk\b|keine angabe|wei(ß|ss) nicht|verweigert|ne sait pas|no sabe)"
    r"|^nap?$"
)


def read_statistical(file: Path, kind: str, options: Options) -> pd.DataFrame:
    """User-missing codes become missing, as pyreadstat reads them by default."""
    read = getattr(require("pyreadstat", "files"), f"read_{kind}")
    frame, meta = read(str(file), **({} if kind == "por" else {"encoding": options.encoding}))
    places = [at for at, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiuMm"]
    frame = with_columns(frame, {at: _typed(frame.iloc[:, at]) for at in places})
    return with_labels(with_missing(frame, options), meta.variable_value_labels, options)


def _typed(column: pd.Series) -> pd.Series:
    """These files write missing text as an empty one."""
    is_empty = np.asarray(column.array == "")
    return as_times((column.mask(is_empty) if is_empty.any() else column).infer_objects())


def as_times(column: pd.Series) -> pd.Series:
    """Python's dates and times of day as pandas' own, since a formula takes objects for labels."""
    kind = pd.api.types.infer_dtype(column, skipna=True) if column.dtype == object else None
    if kind in ("date", "datetime"):
        # Microseconds reach the years 1582 and 9999, which these files use as placeholders.
        moments = np.array(column.where(column.notna(), None).tolist(), "datetime64[us]")
        return pd.Series(moments, column.index)
    if kind == "time":
        return pd.to_timedelta(column.map(str, na_action="ignore"))
    return column


def with_labels(frame: pd.DataFrame, by_column: dict[str, Any], options: Options) -> pd.DataFrame:
    """Make each fully labelled column categories, and warn of codes that are no answer."""
    refusals = {}
    changed = {}
    places = {name: at for at, name in enumerate(frame.columns)}
    for name, labels in by_column.items():
        column = without_codes(frame[name], options.within(name))
        named = [code for code, text in labels.items() if text in options.within(name).na_values]
        column = column.mask(column.isin(named)) if named else column
        values = sorted(value for value in column.unique() if not pd.isna(value))
        # Stata's .a to .z are missing already, but their labels are listed with the others.
        is_text = any(isinstance(value, str) for value in values)
        labels = {code: text for code, text in labels.items() if isinstance(code, str) == is_text}
        is_coded = options.value_labels and values and all(value in labels for value in values)
        changed[places[name]] = _categories(column, values, labels) if is_coded else column
        codes = [code for code in values if _NO_ANSWER.search(str(labels.get(code, "")))]
        codes = [code for code in codes if labels[code] not in options.keep]
        if codes:
            refusals[name] = {code if is_text else int(code): labels[code] for code in codes}
    for name, refusal in list(refusals.items())[:1]:
        code = next(iter(refusal))
        others = list(refusals)[1:]
        options.warn(
            f"In the column {name!r}, the code {code!r} is labelled {refusal[code]!r}, but is not "
            f"declared missing, so it was read as data. "
            + (f"So were codes of {listing(others)}. " if others else "")
            + f"If it is missing, pass na_values={{{name!r}: {list(refusal)!r}}}; if it is an "
            f"answer, keep=[{refusal[code]!r}]."
        )
    return with_columns(frame, changed)


def _categories(column: pd.Series, values: list[Any], labels: dict[Any, str]) -> pd.Categorical:
    names = [labels[value] for value in values]
    uses = Counter(names)
    names = [n if uses[n] == 1 else f"{n} ({v})" for n, v in zip(names, values, strict=True)]
    are_distinct = len(set(labels.values())) == len(labels)
    order = [labels[code] for code in sorted(labels)] if are_distinct else names
    return pd.Categorical(column.map(dict(zip(values, names, strict=True))), order, ordered=True)
