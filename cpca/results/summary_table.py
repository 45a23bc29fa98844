"""The one table of a summary that holds the sums of squares and the tests."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from cpca.arguments import TestType
from cpca.engine.anova import Errors, FTest, limit_on_p
from cpca.engine.anova_lines import RESIDUAL, is_tested, warn_if_uncentred_across
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, Trait, limit_on
from cpca.engine.projection import project
from cpca.engine.term_spaces import Selection
from cpca.errors import listing
from cpca.inference.parametric.effects import Effect, RowEffects
from cpca.inference.parametric.planned_contrasts import Estimate, estimates_of
from cpca.inference.permutation.hypotheses import TestedPart, by_term, testers_for
from cpca.inference.permutation.tester import Tester
from cpca.linalg.arrays import ratio
from cpca.linalg.contrasts import are_orthogonal, sum_to_zero
from cpca.report.caveats import PRECISIONS
from cpca.report.doubts import strata_doubts, term_doubts
from cpca.report.summary import SummaryOptions
from cpca.results.effect_tables import effect_caveats, row_effects
from cpca.results.inference_tables import tests_table
from cpca.results.labels import Labeller
from cpca.results.printed_lines import (
    ALL,
    MEAN,
    REST,
    Across,
    PrintedLine,
    column_design_name,
    printed_lines,
)


@dataclass(frozen=True)
class _Result:
    test: FTest = FTest()
    estimate: Estimate = Estimate()
    effect: Effect | None = None


class SummaryTable:
    def __init__(self, labels: Labeller, options: SummaryOptions) -> None:
        self._labels = labels
        self._options = options
        self._analysis, self._lines = printed_lines(labels.analysis, options.typ)
        if options.typ == 3:
            warn_if_uncentred_across(self._analysis)

    @property
    def title(self) -> str:
        typ = self._options.typ
        kind = {1: "sequential", "simultaneous": "simultaneous"}.get(typ, f"type {typ}")
        return f"Analysis of variance ({kind})"

    def frame(self, unit: str = "SS") -> pd.DataFrame:
        index = pd.Index([line.label for line in self._lines], name="effect", dtype=object)
        frame = pd.DataFrame(map(self._cells, self._lines, self._results), index)
        if self._options.permutations:
            permuted = self._permuted
            for name in ("F", "df_num", "df_den"):
                frame[name] = np.where(permuted["F"].notna(), permuted[name], frame[name])
            frame["PR(>F)"] = permuted["PR(>F)"].to_numpy()
            frame = frame.rename(columns={"PR(>F)": "PR(perm)"})
        if not self._analysis.cols.design.bare:
            frame = frame.drop(columns="df")
        return frame.dropna(axis=1, how="all").rename(columns={"sum_sq": unit})

    def notes(self) -> list[str]:
        doubts = strata_doubts(self._labels.analysis, self._options.typ)
        return [*self._legend(), *self._estimate_notes(), *self._test_notes(), *doubts]

    def _cells(self, line: PrintedLine, result: _Result) -> dict[str, Any]:
        analysis = self._analysis
        ss = project(analysis, line.row.space, line.across.space).ss
        return {
            "estimate": result.estimate.value,
            "df": analysis.rows.df(line.row.space),
            "sum_sq": ss,
            "proportion": ratio(ss, analysis.total_ss) if self._is_counted(line) else np.nan,
            "F": result.test.f,
            "df_num": result.test.df_num,
            "df_den": result.test.df_den,
            "PR(>F)": result.test.p,
        }

    def _is_counted(self, line: PrintedLine) -> bool:
        rows = self._analysis.rows
        cols = self._analysis.cols
        return line.row.term not in rows.centre and not (line.across.label == MEAN and cols.centre)

    @cached_property
    def _effects(self) -> RowEffects:
        return row_effects(self._labels.study, self._analysis, cast(TestType, self._options.typ))

    @cached_property
    def _results(self) -> list[_Result]:
        by_space: dict[int, dict[int, _Result]] = {}
        results = []
        for line in self._lines:
            term = line.row.term
            if term not in self._analysis.rows.everything or self._options.typ == "simultaneous":
                results.append(_Result())
                continue
            if id(line.across) not in by_space:
                by_space[id(line.across)] = self._within(line.across)
            results.append(by_space[id(line.across)].get(cast(int, term), _Result()))
        return results

    def _within(self, across: Across) -> dict[int, _Result]:
        """The tests of effect_table() where it has them, and otherwise those of anova()."""
        analysis = self._analysis
        effects = self._effects
        estimates = {}
        if across.contrast is not None and not analysis.problem.has_trivial_means:
            estimates = estimates_of(effects, across.contrast)
        results = {term: _Result(estimate=estimate) for term, estimate in estimates.items()}
        tested = [term for term in effects.hypotheses if effects.has_test(term)]
        if tested and _is_repeated(analysis, across):
            corrected = effects.within(across.space)
            for term in (term for term in tested if corrected[term].f >= 0):
                effect = corrected[term]
                results[term] = _Result(effect.test, estimates.get(term, Estimate()), effect)
        elif tested:
            errors = Errors(analysis, across.space)
            for term in tested:
                test = errors.test(effects.hypotheses[term])
                results[term] = _Result(test, estimates.get(term, Estimate()))
        return results

    @cached_property
    def _permuted(self) -> pd.DataFrame:
        """A line for each printed one. It is empty where there is no test."""
        analysis = self._analysis
        options = self._options
        design = self._labels.permutation_design(options.permutations, options.seed)
        testers = testers_for(analysis, None, design)
        by_cell = {
            (row.term, col.term): test
            for row, col, test in by_term(analysis, testers, cast(TestType, options.typ))
        }
        tests = {}
        for place, line in enumerate(self._lines):
            if line.across.selection is None:
                test = self._permuted_contrast(testers[0], line)
            else:
                test = by_cell.get((line.row.term, _column_term(analysis, line.across)))
            if test is not None and line.label != f"{line.row.label} {ALL}":
                tests[line.label, str(place)] = test
        table = tests_table(tests).droplevel(0)
        return table.reindex([str(place) for place in range(len(self._lines))])

    def _permuted_contrast(self, tester: Tester[Any], line: PrintedLine) -> TestedPart | None:
        analysis = self._analysis
        term = line.row.term
        if tester.side is not analysis.rows or term is None or not is_tested(analysis, term):
            return None
        if term in analysis.rows.conditions or Trait.COUNTS in analysis.traits:
            return None
        question = tester.comparison(Selection([term], False), cast(TestType, self._options.typ))
        part = project(analysis, line.row.space, line.across.space)
        return TestedPart(part.df, part.ss, tester.run([question], line.across.space))

    def _legend(self) -> list[str]:
        analysis = self._analysis
        labels = {line.across.label for line in self._lines}
        meanings = []
        if MEAN in labels:
            meanings.append(f"{MEAN} marks an effect on the mean of the responses")
        if REST in labels:
            design = column_design_name(self._labels.study, analysis.cols)
            also = " and the mean" if analysis is not self._labels.analysis else ""
            effect = "one" if meanings else "marks an effect"
            meanings.append(f"{REST} {effect} outside {design}{also}")
        sentences = [", and ".join(meanings) + "."] if meanings else []
        if not all(map(self._is_counted, self._lines)):
            average = "the average row (Intercept)" if not analysis.cols.centre else "means"
            sentences.append(f"Lines without % describe {average}, which the total leaves out.")
        if any(line.label == f"{RESIDUAL} {ALL}" for line in self._lines):
            sentences.append("anova() splits the Residual into each test's own error.")
        if self._options.typ != 1:
            sentences.append("Lines of this type need not add up to the total.")
        elif not self._contrasts_add_up():
            sentences.append("The contrasts are not orthogonal, so the lines do not add up.")
        return [" ".join(sentences)] if sentences else []

    def _contrasts_add_up(self) -> bool:
        spaces = {id(line.across): line.across for line in self._lines if line.across.contrast}
        if not spaces:
            return True
        cols = self._analysis.cols
        others = [k for k in cols.everything if k not in _terms_of(list(spaces.values()))]
        axes = [across.space.axes for across in spaces.values()]
        return are_orthogonal(np.hstack([*axes, cols.span(others).axes]))

    def _estimate_notes(self) -> list[str]:
        coded = {
            line.row.label: result.estimate.coefficient
            for line, result in zip(self._lines, self._results, strict=True)
            if result.estimate.coefficient not in ("", line.row.label)
        }
        if not any(result.estimate.coefficient for result in self._results):
            return []
        contrasts = [line.across.contrast for line in self._lines if line.across.contrast]
        with_level = [c.name for c in contrasts if np.ptp(c.weights) and not sum_to_zero(c.weights)]
        which = f", or its coefficient for {listing(coded.values(), 3)}" if coded else ""
        notes = [f"An estimate is a contrast's mean score{which}. See planned_contrasts()."]
        if with_level:
            notes.append(
                f"The weights of {listing(dict.fromkeys(with_level))} do not sum to zero, so that "
                "score holds the level of the responses too. For a change, subtract their mean."
            )
        return notes

    def _test_notes(self) -> list[str]:
        analysis = self._analysis
        if self._options.permutations:
            schemes = "; ".join(dict.fromkeys(self._permuted["scheme"].dropna()))
            drawn = self._options.permutations
            return [f"PR(perm) is from {drawn:,} permutations. Method, and what moved: {schemes}."]
        limit = limit_on(Offer.F_RATIO, analysis.traits)
        if limit is not None and analysis.rows.terms and limit.trait is not Trait.SATURATED:
            return [f"There are no tests: {limit.reason}."]
        pairs = list(zip(self._lines, self._results, strict=True))
        with_p = [(line, result) for line, result in pairs if result.test.p >= 0]
        notes = []
        if any(self._is_corrected(line, result) for line, result in with_p):
            count = "count every response, and " if analysis.cols.design.bare else ""
            count = count if len(self._labels.study.cols) > 1 else ""
            notes.append(f"df_num and df_den {count}have the Greenhouse-Geisser correction.")
        effects = [(line, result.effect) for line, result in with_p if result.effect is not None]
        if effects:
            notes += effect_caveats(self._labels)
        uncorrected = [x.label for x, e in effects if _lacks_correction(e)]
        if uncorrected:
            notes.append(f"{listing(uncorrected)} is not corrected for sphericity within units.")
        in_order = sorted(with_p, key=lambda pair: -pair[1].test.p)
        least_p = {line.row.label: result.test.p for line, result in in_order}
        corrected = {line.row.label for line, effect in effects if effect.epsilon > 0}
        notes += term_doubts(analysis, least_p, self._options.typ, corrected)
        weights = analysis.problem.K
        if with_p and weights.kind == "diagonal" and np.ptp(weights.diagonal) > 0:
            notes.append(PRECISIONS)
        for line, result in pairs:
            if result.test.f >= 0 and np.isnan(result.test.p):
                notes.append(self._why_no_p(line))
        return list(dict.fromkeys(notes))

    def _is_corrected(self, line: PrintedLine, result: _Result) -> bool:
        if result.effect is not None:
            return bool(result.effect.df_num_corrected < result.effect.df_num)
        return self._analysis.cols.df(line.across.space) > 1

    def _why_no_p(self, line: PrintedLine) -> str:
        analysis = self._analysis
        limit = limit_on_p(
            analysis, line.across.space, analysis.rows.stratum_of[line.row.term or 0]
        )
        reason = limit.reason if limit else "its correction needs too large a matrix"
        remedy = "use summary(permutations=999)."
        if limit is not None and "permutation" not in limit.remedy:
            remedy = limit.remedy[0].lower() + limit.remedy[1:]
        elif limit_on(Offer.PERMUTATION, analysis.traits):
            return f"F has no p-value where {reason}."
        return f"F has no p-value where {reason}: {remedy}"


def _lacks_correction(effect: Effect) -> bool:
    return bool(np.isnan(effect.epsilon) and effect.df_num > 1 and not effect.is_pooled)


def _is_repeated(analysis: ExternalAnalysis, across: Across) -> bool:
    """Whether these are effects of repeated measures, as effect_table() reports them."""
    if limit_on(Offer.P_VALUE, analysis.traits):
        return False
    if analysis.cols.model:
        return across.label != REST or bool(analysis.rows.error_terms)
    return bool(analysis.rows.error_terms) and analysis.cols.metric.size == 1


def _column_term(analysis: ExternalAnalysis, across: Across) -> int | None:
    if analysis.cols.design.bare or across.selection is None or across.selection.residual:
        return None
    return across.selection.terms[0]


def _terms_of(spaces: list[Across]) -> set[int]:
    return {across.contrast.term for across in spaces if across.contrast is not None}
