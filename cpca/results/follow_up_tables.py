"""The table that follows a significant term with a test of each response."""

from __future__ import annotations

from typing import get_args

import numpy as np
import pandas as pd

from cpca.arguments import ResponseAdjustment, TermLabels, TestType
from cpca.engine.anova_lines import lines
from cpca.engine.term_spaces import term_space
from cpca.errors import check_choice, show, warn
from cpca.inference.adjustment import adjusted
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.follow_ups import by_response
from cpca.inference.permutation.hypotheses import with_clusters_as_units
from cpca.linalg.arrays import squared_norm
from cpca.report.doubts import warn_of
from cpca.results.labels import Labeller
from cpca.results.term_labels import choice_of, selection_label


def response_table(
    labels: Labeller,
    rows: TermLabels | None,
    typ: TestType,
    adjust: ResponseAdjustment,
    design: PermutationDesign,
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(ResponseAdjustment))
    check_choice("typ", typ, get_args(TestType))
    analysis = with_clusters_as_units(labels.analysis, design)
    choice = choice_of(analysis, rows, None, typ)
    tests = by_response(analysis, choice, design)
    warn_of([(selection_label(analysis.rows, choice.rows), tests.doubts)], "response_tests")
    lines(analysis, analysis.rows, typ)  # for the warnings of type 3
    if typ == 1 and rows is not None and len(choice.rows.terms) == 1:
        term = choice.rows.terms[0]
        first, adjusted_for = (
            analysis.error_strata.of_line(term, term_space(analysis.rows, [term], t), t).space
            for t in get_args(TestType)[:2]
        )
        if squared_norm(first.axes.T @ adjusted_for.axes) < 0.8 * first.width:
            warn(
                f"{show(rows)} overlaps later terms, and with typ=1 their effects count as its "
                "own. To adjust for them, pass typ=2."
            )
    p_adj = tests.p_max_t if adjust == "maxT" else adjusted(tests.p, adjust)
    family = 1 if adjust in ("maxT", "none") else np.isfinite(tests.p).sum()
    if family * tests.least_p > 0.05 and not np.any(p_adj <= 0.05):
        remedy = "Use more permutations"
        if family > 1:
            remedy += ", or adjust='maxT'"
        warn(
            f"No p can fall below {tests.least_p:.3g}, so among {len(p_adj):,} responses even a "
            f"huge effect on one of them could not be significant. {remedy}."
        )
    table = {"F": tests.f, "rsquared": tests.rsquared, "PR(>F)": tests.p, "p_adj": p_adj}
    table |= {"df_num": tests.df_num, "df_den": tests.df_den}
    return pd.DataFrame(table, labels.study.cols.labels)
