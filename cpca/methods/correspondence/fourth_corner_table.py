"""The table of `fourth_corner()`: each row variable with each column variable."""

from __future__ import annotations

from itertools import product
from typing import get_args

import numpy as np
import pandas as pd

from cpca.arguments import Adjustment
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, limit_on
from cpca.errors import CPCAError, NotFitted, check_choice, listing, warn
from cpca.inference.adjustment import adjusted
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.fourth_corner import association, may_owe_to_totals, variables_of
from cpca.linalg.progress import each_of
from cpca.report.doubts import warn_of
from cpca.results.inference_tables import table_line, warn_if_too_few, warn_if_too_many
from cpca.results.partition_tables import grid


def check_fourth_corner(analysis: ExternalAnalysis) -> None:
    for side in (analysis.rows, analysis.cols):
        limit = limit_on(Offer.FOURTH_CORNER, analysis.traits_with(side), side.name)
        if limit is not None:
            raise NotFitted(f"fourth_corner() is not offered here: {limit.reason}. {limit.remedy}")
    if not variables_of(analysis.rows) or not variables_of(analysis.cols):
        raise CPCAError(
            "fourth_corner() needs a variable with a term of its own on each side of the bar, as "
            "in ca('species ~ moisture | height', sites, columns=traits)."
        )


def fourth_corner_table(
    analysis: ExternalAnalysis, adjust: Adjustment, design: PermutationDesign
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(Adjustment))
    if design.source.given is not None:
        raise CPCAError("The rows and the columns are both permuted, so permutations is a count.")
    variables = list(product(variables_of(analysis.rows), variables_of(analysis.cols)))
    pairs = {
        (row.term.label, col.term.label): association(analysis, row, col, design)
        for row, col in each_of(variables, "pairs")
    }
    tests = [pair.test for pair in pairs.values()]
    lines = {key: (pair.r, pair.statistic, pair.value) for key, pair in pairs.items()}
    frame = grid(lines, ["r", "statistic", "value"])
    p = np.array([[outcome.p for outcome in test.outcomes] for test in tests])
    frame["p_rows"] = p[:, 0]
    frame["p_cols"] = p[:, 1]
    frame["p_max"] = p.max(axis=1)
    # Each side is a family, and then the larger p counts (Dray and others 2014).
    p[frame["p_max"].isna()] = np.nan
    frame["p_adj"] = adjusted(p, adjust).max(axis=1)
    frame["scheme"] = [table_line(test).scheme for test in tests]
    frame["min_p"] = [table_line(test).least_p for test in tests]
    is_found = frame["p_max"] <= 0.05
    doubts = (
        (key[0], pair.test.outcomes[0].doubts) for key, pair in pairs.items() if is_found[key]
    )
    warn_of(doubts, "fourth_corner")
    owed = [
        f"{row.term.label} with {col.term.label}"
        for row, col in variables
        if is_found[row.term.label, col.term.label]
        and may_owe_to_totals(analysis, row, col, design)
    ]
    if owed:
        warn(
            f"The p of {listing(owed)} may be too small: the rows' and the columns' totals go with "
            "these variables, so neither can change places freely. Use "
            "fourth_corner(equal_var=False)."
        )
    warn_if_too_few(frame, [test.outcomes for test in tests])
    warn_if_too_many(frame, frame["p_adj"].count(), adjust, design.source.count)
    return frame
