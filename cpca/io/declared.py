"""What a header says of its columns, applied before and after their cells are converted."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from cpca.errors import listing
from cpca.io.cells import Cells
from cpca.io.decimals import looks_numeric
from cpca.io.header.top import Header
from cpca.io.options import Options


def with_declarations(header: Header, options: Options) -> Options:
    if options.transpose or not (header.categorical or header.missing or header.lineage):
        return options
    missing = dict(options.by_column.get("na_values", {}))
    for name, terms in header.missing.items():
        missing[name] = missing.get(name, frozenset()) | terms
    return replace(
        options,
        text=options.text | (header.categorical - {""}),
        by_column={**options.by_column, "na_values": missing},
        case=options.case or ("keep" if header.lineage else None),
        inferred_text=header.categorical - options.text,
    )


def as_declared(
    converted: dict[str, Any], cells: Mapping[str, Cells], header: Header, options: Options
) -> dict[str, Any]:
    for name in options.inferred_text & set(converted):
        column = converted[name]
        # Cage 31 is still found by `== 31`, and comes before cage 100.
        if isinstance(column, pd.Categorical) and all(map(_is_whole, column.categories)):
            column = column.rename_categories([int(x) for x in column.categories])
            converted[name] = column.reorder_categories(sorted(column.categories))
    for name in sorted(header.numeric & set(converted) - options.text):
        words = [x for x in cells[name].present(options.within(name)) if not looks_numeric(x)]
        if words:
            options.warn(
                f"#q2:types declares {name!r} numeric, but it holds {listing(words, 3)}, and was "
                f"read as text. If that means missing, pass na_values={words[:3]!r}."
            )
    return converted


def _is_whole(text: Any) -> bool:
    return bool(re.fullmatch(r"0|-?[1-9]\d{0,14}", str(text)))
