"""The tables that a paper reports: of effects, of planned contrasts, and of two nested fits."""

from __future__ import annotations

from typing import get_args

import numpy as np
import pandas as pd

from cpca.arguments import Adjustment, TestType
from cpca.engine.anova import Errors, limit_on_p
from cpca.engine.anova_lines import Line, lines, warn_if_uncentred_across
from cpca.engine.column_contrasts import contrasts_of, with_mean_column, without_column_metric
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered, limit_on
from cpca.engine.projection import project
from cpca.engine.side import Side
from cpca.engine.term_spaces import Selection
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.formula.intake.study import Study
from cpca.formula.tables.labels import label_text
from cpca.inference.adjustment import adjusted
from cpca.inference.parametric.effects import Effect, RowEffects
from cpca.inference.parametric.nested_fits import addition
from cpca.inference.parametric.planned_contrasts import Estimate, estimates_of
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart, testers_for
from cpca.linalg.arrays import dense
from cpca.linalg.groups import like_rows
from cpca.report.doubts import table_doubts, term_doubts
from cpca.results.inference_tables import tests_table
from cpca.results.labels import Labeller
from cpca.results.partition_tables import grid

_EFFECT_COLUMNS = [
    *("df_num", "df_den", "F", "epsilon", "PR(>F)", "partial_eta_sq", "generalized_eta_sq"),
    *("epsilon_hf", "p_hf", "p_uncorrected", "mauchly_w", "p_mauchly"),
    *("df_num_corrected", "df_den_corrected", "MSE", "MSE_uncorrected"),
]


def row_effects(study: Study, analysis: ExternalAnalysis, typ: TestType) -> RowEffects:
    factors = []
    random = []
    if analysis.rows.error_terms:
        factors = [v if v.ndim == 1 else like_rows(dense(v)) for v in study.row_values.values()]
        random = study.encoders[0].units.levels if study.encoders[0].units else []
    return RowEffects(analysis, typ, factors, random)


def effect_table(labels: Labeller, typ: TestType) -> tuple[pd.DataFrame, list[str]]:
    """The table, and what its reader must be told."""
    check_choice("typ", typ, get_args(TestType))
    analysis = with_mean_column(labels.analysis)
    rows = analysis.rows
    cols = analysis.cols
    tests = row_effects(labels.study, analysis, typ)
    names = []
    effects = []
    corrected = set()
    for col in lines(analysis, cols, typ):
        if not cols.design.bare and col.term not in cols.model + cols.centre:
            continue
        for term, effect in tests.within(col.space).items():
            pieces = [*name_in_effect(rows, term), *name_in_effect(cols, col.term)]
            if pieces and term not in rows.conditions:
                names.append(":".join(pieces))
                effects.append(effect)
                if effect.epsilon > 0:
                    corrected.add(rows.terms[term].label)
    if typ == 3:
        warn_if_uncentred_across(analysis)
    table = effect_frame(effects, pd.Index(names, name="effect", dtype=object))
    return table, effect_caveats(labels) + table_doubts(labels.analysis, table, typ, corrected)


def effect_frame(effects: list[Effect], index: pd.Index) -> pd.DataFrame:
    values = [effect[: len(_EFFECT_COLUMNS)] for effect in effects]
    return pd.DataFrame(values, index, _EFFECT_COLUMNS, float)


def effect_caveats(labels: Labeller) -> list[str]:
    study = labels.study
    caveats = []
    responses = study.columns.get("response") if "response" in study.columns else []
    are_averaged = len(set(responses)) > 1 and "response" not in study.column_variables
    if study.layout and are_averaged and labels.analysis.cols.model:
        caveats.append(
            f"These effects are those of the mean of {listing(dict.fromkeys(responses))}. Fit each "
            "alone, or cross 'response' with the terms right of the bar."
        )
    return caveats


def name_in_effect(side: Side, term: int | None) -> list[str]:
    """A mean has no name in that of an effect."""
    if term is None or not side.terms[term].factors:
        return []
    return [side.terms[term].label]


def planned_table(
    labels: Labeller, typ: TestType, adjust: Adjustment
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and what its reader must be told."""
    check_choice("typ", typ, get_args(TestType))
    check_choice("adjust", adjust, get_args(Adjustment))
    analysis = without_column_metric(labels.analysis)
    rows = analysis.rows
    cols = analysis.cols
    terms = [k for k in cols.model if cols.terms[k].factors and not cols.terms[k].constraint]
    if not terms:
        raise CPCAError(
            "planned_contrasts() tests the contrasts right of the bar, and this formula has none. "
            "Write 'Z ~ group | contrasts', with contrasts = {'last - first': [-1, 0, 1]}. To "
            "compare the levels of a row factor, use contrasts('group')."
        )
    if not rows.terms:
        raise CPCAError("planned_contrasts() needs a row design, if only an intercept.")
    tests = row_effects(labels.study, analysis, typ)
    if typ == 3:
        warn_if_uncentred_across(analysis)
    contrasts = [contrast for term in terms for contrast in contrasts_of(cols, term)]
    table = {}
    coefficients = {}
    corrected = set()
    for contrast in contrasts:
        estimates = estimates_of(tests, contrast)
        for term, effect in tests.within(contrast.space(cols)).items():
            if term in rows.conditions and rows.terms[term].factors:
                continue
            label = rows.terms[term].label
            estimate = estimates.get(term, Estimate())
            table[contrast.name, label] = _planned_line(estimate, effect)
            if estimate.coefficient:
                coefficients[label] = estimate.coefficient
            if effect.epsilon > 0:
                corrected.add(label)
    columns = ["estimate", "se", "df_num", "df_den", "F", "PR(>F)"]
    frame = grid(table, columns, ("contrast", "term")).astype(float)
    families = frame.groupby(level="term", sort=False)["PR(>F)"]
    frame["p_adj"] = families.transform(lambda p: adjusted(p.to_numpy(), adjust))
    responses = [label_text(label) for label in labels.study.cols.labels]
    frame.attrs["weights"] = {
        c.name: dict(zip(responses, c.weights.tolist(), strict=True)) for c in contrasts
    }
    frame.attrs["coefficients"] = coefficients
    doubts = table_doubts(labels.analysis, frame.droplevel("contrast"), typ, corrected)
    return frame, effect_caveats(labels) + doubts


def _planned_line(estimate: Estimate, effect: Effect) -> tuple[float, ...]:
    test = effect.test
    return estimate.value, estimate.se, test.df_num, test.df_den, test.f, test.p


def comparison_table(
    larger: Labeller, smaller: Labeller, design: PermutationDesign | None
) -> pd.DataFrame:
    for labels in (larger, smaller):
        for offer in (Offer.PARTITION, Offer.COMPARISON):
            check_offered(offer, labels.analysis.traits, "compare()")
        if labels.analysis.cols.design.constraints is not None:
            raise CPCAError("compare() takes no fit with equal() or null(). Read its anova().")
    _check_same_data(larger, smaller)
    analysis, cols, label = addition(larger.analysis, smaller.analysis)
    term = analysis.rows.model[0]
    line: Line = next(line for line in lines(analysis, analysis.rows, 1) if line.term == term)
    part = project(analysis, line.space, cols)
    if design is not None:
        testers = testers_for(analysis, "rows", design.with_matched_clusters(analysis))
        question = testers[0].comparison(Selection([term], False), 1)
        tested = TestedPart(part.df, part.ss, testers[0].run([question], cols))
        table = tests_table({(label,): tested}, ("added",), "compare")
        first = ["df", "sum_sq", "F", "PR(>F)", "df_num", "df_den"]
        return table[[*first, *table.columns.drop(first)]]
    hypothesis = analysis.error_strata.of_line(term, line.space, 1)
    limit = limit_on(Offer.F_RATIO, analysis.traits) or limit_on_p(analysis, cols, hypothesis.home)
    test = Errors(analysis, cols).test(hypothesis)
    if limit is not None:
        warn(f"F has no p-value where {limit.reason}. Pass permutations=999.")
    elif analysis.rows.error_terms and len(larger.study.cols) == 1:
        test = row_effects(larger.study, analysis, 1).within(cols)[term].test
    corrected = [label] if test.df_num < hypothesis.space.width else []
    for message in term_doubts(analysis, {label: test.p}, 1, corrected) if test.p >= 0 else ():
        warn(message.replace("permutation_test(", "compare(permutations=999, "))
    columns = ["df", "sum_sq", "F", "PR(>F)", "df_num", "df_den"]
    return pd.DataFrame([(part.df, part.ss, *test)], pd.Index([label], name="added"), columns)


def _check_same_data(larger: Labeller, smaller: Labeller) -> None:
    if not larger.study.rows.labels.equals(smaller.study.rows.labels):
        raise CPCAError(
            f"The fits have different rows: {len(larger.study.rows):,} and "
            f"{len(smaller.study.rows):,}. If one dropped rows with missing values, fit both with "
            "subset=larger.G.index."
        )
    if not larger.study.cols.labels.equals(smaller.study.cols.labels):
        raise CPCAError("The fits have different responses. Give both the same, in one order.")
    errors = [[u.label for u in x.analysis.rows.design.errors] for x in (larger, smaller)]
    if errors[0] != errors[1]:
        raise CPCAError("The fits have different Error() terms. Give both the same.")
    if not np.isclose(larger.analysis.total_ss, smaller.analysis.total_ss, rtol=1e-8, atol=0):
        raise CPCAError(
            "The fits have different total sums of squares. Give both the same data, weights, "
            "centring and scaling, and no metric that is estimated from the residuals."
        )
