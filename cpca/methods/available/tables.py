"""The tests and the means of responses that were each fitted on their own rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cpca.arguments import NewData, ResponseAdjustment, TermLabels, TestType
from cpca.engine.anova import FTest
from cpca.engine.anova_lines import RESIDUAL, TOTAL, lines
from cpca.engine.design_weights import new_basis
from cpca.engine.own_rows import Observed, OwnFits
from cpca.engine.term_spaces import is_sequential, reduced_model
from cpca.errors import CPCAError, check_choice, listing
from cpca.formula.intake.new_rows import NewRows
from cpca.inference.adjustment import adjusted
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart
from cpca.inference.permutation.own_rows import ScoreFlips
from cpca.linalg.arrays import Array, dense, ratio, squared_norm
from cpca.linalg.basis import extend
from cpca.linalg.groups import membership
from cpca.linalg.tolerances import ALIASED
from cpca.results.inference_tables import tests_table
from cpca.results.labels import Labeller
from cpca.results.partition_tables import grid
from cpca.results.term_labels import selection_of

_COLUMNS = ["df_rows", "df_cols", "df", "sum_sq", "mean_sq", "proportion"]
_OF_TESTS = ["F", "PR(>F)", "df_num", "df_den"]


@dataclass(frozen=True)
class Tested:
    """The fits of a reduced model's columns, and from `start` on of the tested ones."""

    fits: OwnFits
    start: int

    @property
    def ss(self) -> Array:
        return np.asarray(np.sum(self.fits.effects[:, self.start :] ** 2, axis=1))

    @property
    def df(self) -> Array:
        return np.asarray(self.fits.is_kept[:, self.start :].sum(axis=1))


class TermSums(NamedTuple):
    """For each response."""

    ss: Array
    df: Array


@dataclass(frozen=True)
class GapLabeller(Labeller):
    """`analysis` is that of the completed data."""

    unscaled: OwnFits

    @cached_property
    def factors(self) -> Array:
        factors = self.analysis.preprocessed.factors
        return np.ones(len(self.study.cols)) if factors is None else factors

    @cached_property
    def observed(self) -> Observed:
        observed = self.unscaled.observed
        return observed.times(self.factors) if self.analysis.problem.scale else observed

    @cached_property
    def mean_squares(self) -> Array:
        return np.asarray(self.unscaled.mean_squares * self.factors**2)

    @cached_property
    def totals(self) -> Array:
        """Each response's sum of squares."""
        observed = self.observed
        totals = observed.masses @ observed.y**2
        if not self.analysis.rows.centre:
            totals += observed.masses @ observed.seen * observed.means**2
        return np.asarray(totals)

    @property
    def tested_terms(self) -> list[int]:
        rows = self.analysis.rows
        return [k for k in rows.model if rows.terms[k].factors]

    def terms_of(self, labels: TermLabels | None) -> list[int]:
        rows = self.analysis.rows
        selection = selection_of(rows, labels)
        terms = self.tested_terms if labels is None else selection.terms
        if not terms or (labels is not None and selection.residual) or set(terms) - set(rows.model):
            choices = listing(rows.terms[k].label for k in self.tested_terms) or "none"
            raise CPCAError(f"With gaps, only model terms have tests. This model's are: {choices}.")
        return terms

    def sums(self, term: int, typ: TestType) -> TermSums:
        """Those of `tested`, from the whole model's fits for each response that allows it."""
        axes, is_known = self._own_axes(term, typ)
        fits = self.unscaled
        ss = np.sum(np.einsum("pij,pi->pj", axes, fits.effects) ** 2, axis=1) * self.factors**2
        df = np.count_nonzero(axes.any(axis=1), axis=1)
        if not is_known.all():
            tested = self.tested([term], typ, observed=self.observed.of_responses(~is_known))
            ss[~is_known] = tested.ss
            df[~is_known] = tested.df
        return TermSums(ss, df)

    def squared_rows(self, term: int, typ: TestType, chosen: Array) -> Array:
        """Rows by some responses: the squared length of each row on what the term adds."""
        axes, is_known = self._own_axes(term, typ)
        fits = self.unscaled
        if is_known[chosen].all():
            added = np.tensordot(fits.columns, fits.turn[chosen] @ axes[chosen], (1, 1))
            added *= fits.observed.seen[:, chosen, None]
        else:
            tested = self.tested([term], typ, observed=self.observed.of_responses(chosen))
            added = tested.fits.own_columns(tested.start, slice(None))
        return np.asarray(np.sum(added**2, axis=2))

    def _own_axes(self, term: int, typ: TestType) -> tuple[Array, Array]:
        """A term's axes among each response's effects, and whether they hold for that response."""
        rows = self.analysis.rows
        fits = self.unscaled
        count = len(fits.effects)
        given = reduced_model(rows, [term], typ)
        sum_coded = typ == 3 and not is_sequential(rows, term, typ)
        lacks_mean = rows.design.intercept and 0 not in given
        if lacks_mean or rows.design.constraints is not None or (sum_coded and self._loses_rank):
            return np.zeros((*fits.effects.shape, 0)), np.zeros(count, bool)
        tested = rows.span([term], given, sum_coded).axes
        if given == list(range(term)) and not sum_coded:  # the effects are in this order
            return tested * fits.is_kept[:, :, None], np.ones(count, bool)
        others = sorted(set(rows.everything).difference(given, [term]))
        omitted = rows.span(others, [*given, term], sum_coded).axes
        return fits.added_last(tested, omitted), fits.is_well_determined

    @cached_property
    def _loses_rank(self) -> bool:
        """Whether the design spans less in sum-to-zero coding."""
        rows = self.analysis.rows
        return rows.span(rows.everything, (), True).width < rows.basis.rank

    def tested(
        self,
        terms: Sequence[int],
        typ: TestType,
        blocks: Array | None = None,
        observed: Observed | None = None,
    ) -> Tested:
        """The effects of any `blocks` join the reduced model."""
        check_choice("typ", typ, get_args(TestType))
        rows = self.analysis.rows
        given = reduced_model(rows, terms, typ)
        sum_coded = typ == 3 and not all(is_sequential(rows, k, typ) for k in terms)
        reduced, tested = (
            dense(rows.basis.expand(space.axes))
            for space in (rows.span(given, (), sum_coded), rows.span(terms, given, sum_coded))
        )
        if blocks is not None:
            root = np.sqrt(rows.metric.diagonal)[:, None]
            columns = np.hstack([reduced, dense(membership(blocks)), tested]) * root
            axes, is_kept = extend(
                columns[:, :0], columns, ALIASED * np.linalg.norm(columns, axis=0)
            )
            start = int(is_kept[: -tested.shape[1] or None].sum())
            reduced, tested = np.split(axes * ratio(1, root, 0), [start], axis=1)
        has_mean = rows.design.intercept and 0 in given
        fits = OwnFits(observed or self.observed, np.hstack([reduced, tested]), has_mean)
        return Tested(fits, reduced.shape[1])

    def f_test(self, tested: Tested | TermSums) -> FTest:
        """Each response's mean square counts by the df that the term has in it."""
        f = float(ratio(tested.ss.sum(), tested.df @ self.mean_squares))
        top = float(tested.df.mean())
        bottom = float(self.unscaled.df_resid.mean())
        if not f >= 0:
            return FTest()
        if len(tested.df) > bottom:
            return FTest(f, np.nan, top, bottom)
        top *= self.dimensions
        bottom *= self.dimensions
        return FTest(f, fdtrc(top, bottom, f), top, bottom)

    @cached_property
    def dimensions(self) -> float:
        """The number of responses times Greenhouse and Geisser's epsilon."""
        fits = self.unscaled
        white = fits.residuals(fits.columns.shape[1]) * np.sqrt(fits.observed.masses)[:, None]
        white *= self.factors / np.sqrt(fits.df_resid)
        return float(ratio(squared_norm(white) ** 2, squared_norm(white.T @ white)))


def anova_table(labels: GapLabeller, typ: TestType) -> pd.DataFrame:
    """Each line is the sum of those that the responses have on their own rows."""
    check_choice("typ", typ, get_args(TestType))
    rows = labels.analysis.rows
    width = len(labels.study.cols)
    total = labels.totals.sum()
    by_line = {}
    for line in lines(labels.analysis, rows, typ):
        if line.term is not None and line.term not in rows.centre:
            tested = labels.sums(line.term, typ)
            test = labels.f_test(tested) if line.term in rows.model else FTest()
            by_line[line.label] = line.space, tested.df.sum(), tested.ss.sum(), test
    df = labels.unscaled.df_resid
    by_line[RESIDUAL] = rows.residual, df.sum(), df @ labels.mean_squares, FTest()
    by_line[TOTAL] = (
        rows.total,
        labels.observed.counts.sum() - width * len(rows.centre),
        total,
        FTest(),
    )
    table = {
        (label, TOTAL): (rows.df(space), width, int(df), ss, ratio(ss, df), ratio(ss, total), *test)
        for label, (space, df, ss, test) in by_line.items()
    }
    return grid(table, _COLUMNS + _OF_TESTS)


def permutation_table(
    labels: GapLabeller, by_line: dict[str, list[int]], typ: TestType, design: PermutationDesign
) -> pd.DataFrame:
    tests = {}
    for name, terms in by_line.items():
        tested = labels.tested(terms, typ)
        test = labels.f_test(tested)
        outcome = _flips(labels, terms, typ, tested, design).of_all(test.f)
        dfs = {"df_num": tested.df.mean(), "df_den": labels.unscaled.df_resid.mean()}
        outcomes = [replace(outcome, **dfs)]
        tests[name, TOTAL] = TestedPart(int(tested.df.sum()), float(tested.ss.sum()), outcomes)
    return tests_table(tests)


def response_table(
    labels: GapLabeller,
    terms: list[int],
    typ: TestType,
    adjust: ResponseAdjustment,
    design: PermutationDesign,
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(ResponseAdjustment))
    tested = labels.tested(terms, typ)
    flips = _flips(labels, terms, typ, tested, design)
    if flips.refusal is not None:
        raise CPCAError(f"There is no test of these terms: {flips.refusal.reason}.")
    p, of_largest = flips.of_each()
    table = {
        "F": ratio(tested.ss, tested.df * labels.mean_squares),
        "rsquared": ratio(tested.ss, labels.totals),
        "PR(>F)": p,
        "p_adj": of_largest if adjust == "maxT" else adjusted(p, adjust),
        "df_num": tested.df.astype(float),
        "df_den": labels.unscaled.df_resid,
    }
    return pd.DataFrame(table, labels.study.cols.labels)


def _flips(
    labels: GapLabeller, terms: list[int], typ: TestType, tested: Tested, design: PermutationDesign
) -> ScoreFlips:
    if design.only_reorders:
        raise CPCAError(
            "Rows with gaps of their own cannot change places, so the test flips signs. It takes "
            "no series, and no matrix of permutations. Pass stretches of a series as clusters=."
        )
    if design.blocks is not None:
        tested = labels.tested(terms, typ, design.blocks)
    return ScoreFlips(tested.fits, tested.start, design)


def estimates(labels: GapLabeller, combinations: Array) -> Estimates:
    """In the data's units, for columns of coordinates in the design's basis."""
    fits = labels.unscaled
    spread = fits.spread(np.nan_to_num(combinations))
    spread[np.isnan(combinations).any(axis=0)] = np.nan
    value = np.where(np.isnan(spread), np.nan, np.nan_to_num(combinations).T @ fits.coefficients)
    df = np.where(np.isnan(spread), np.nan, fits.df_resid)
    return Estimates(value, np.sqrt(spread * fits.mean_squares), df)


def predictions(labels: GapLabeller, new: NewData | None) -> pd.DataFrame:
    """NaN where a response's gaps leave a value open."""
    fits = labels.unscaled
    index = labels.study.rows.labels
    F = fits.columns
    if new is not None:
        rows = NewRows(labels.study, new)
        index = rows.index
        F = new_basis(labels.analysis.rows, rows.design())
    values = F @ fits.coefficients
    is_open = ~fits.is_kept.all(axis=1)
    values[:, is_open] += 0 * fits.spread(F.T, is_open)
    return pd.DataFrame(values, index, labels.study.cols.labels)
