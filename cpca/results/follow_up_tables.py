"""The tables that follow a significant term: of pairs of levels, and of responses."""

from __future__ import annotations

from itertools import combinations
from typing import get_args

import numpy as np
import pandas as pd

from cpca.arguments import Adjustment, ResponseAdjustment, TermLabels, TestType
from cpca.engine.anova_lines import lines
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice
from cpca.engine.term_spaces import Selection, term_space
from cpca.errors import CPCAError, check_choice, listing, show, warn
from cpca.inference.adjustment import adjusted
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.follow_ups import among_rows, by_response
from cpca.inference.permutation.hypotheses import with_clusters_as_units
from cpca.linalg.arrays import squared_norm
from cpca.report.doubts import warn_of
from cpca.results.inference_tables import tests_table
from cpca.results.labels import Labeller
from cpca.results.means import pair_label
from cpca.results.term_labels import choice_of, selection_label, selection_of


def pairwise_table(
    labels: Labeller,
    factor: str,
    cols: TermLabels | None,
    adjust: Adjustment,
    design: PermutationDesign,
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(Adjustment))
    analysis = with_clusters_as_units(labels.analysis, design)
    grid = labels.study.grid
    check_offered(Offer.PAIRS, analysis.traits, "pairwise_test()")
    if design.source.given is not None:
        raise CPCAError("Each pair has other rows, so permutations must be a count.")
    terms = {analysis.rows.terms[k].factors: k for k in analysis.rows.model}
    main_effects = {f: levels for f, levels in grid.factors.items() if frozenset([f.text]) in terms}
    chosen = [f for f, levels in main_effects.items() if factor in (f.text, levels.name)]
    if not chosen or len(main_effects[chosen[0]]) < 2:
        raise CPCAError(
            f"{show(factor)} is no factor with a term of its own in the row design. Those are: "
            f"{listing(levels.name for levels in main_effects.values()) or 'none'}."
        )
    levels = main_effects[chosen[0]]
    term = terms[frozenset([chosen[0].text])]
    choice = Choice(Selection([term], False), selection_of(analysis.cols, cols), 2)
    by_pair = {
        (pair_label(*levels.labels[list(pair)]),): among_rows(
            analysis, np.isin(levels.codes, pair), choice, design
        )
        for pair in combinations(range(len(levels)), 2)
    }
    frame = tests_table(
        {key: test for key, (test, _) in by_pair.items()}, ("contrast",), "pairwise_test"
    )
    frame = frame.drop(columns=["df", "sum_sq"])
    frame.insert(1, "rsquared", [share for _, share in by_pair.values()])
    frame.insert(3, "p_adj", adjusted(frame["PR(>F)"].to_numpy(), adjust))
    return frame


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
