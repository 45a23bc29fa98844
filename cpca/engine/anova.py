"""The sums of squares of row terms by column terms (T&S, equation 8), with F and its p-value."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from cpca.arguments import SSType
from cpca.engine.anova_lines import TOTAL, Line, is_tested, lines
from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Limit, Offer, Trait, limit_on
from cpca.engine.projection import project
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.subspace import Subspace


class FTest(NamedTuple):
    """Where there is a p-value, it is the tail of F on exactly these two df."""

    f: float = np.nan
    p: float = np.nan
    df_num: float = np.nan
    df_den: float = np.nan


class AnovaLine(NamedTuple):
    df_rows: int
    df_cols: int
    df: int
    sum_sq: float
    mean_sq: float
    proportion: float
    f: float = np.nan
    p: float = np.nan
    df_num: float = np.nan
    df_den: float = np.nan


def anova(
    analysis: ExternalAnalysis, typ: SSType = 1, split: bool = False
) -> list[tuple[Line, Line, AnovaLine]]:
    """Each row line within each column line, and last the total."""
    rows = analysis.rows
    cols = analysis.cols
    col_lines = lines(analysis, cols, typ, split)
    error_strata = analysis.error_strata
    table = []
    is_offered = not limit_on(Offer.F_RATIO, analysis.traits) and typ != "simultaneous"
    errors = [Errors(analysis, line.space) for line in col_lines]
    for row in lines(analysis, rows, typ):
        hypothesis = None
        if is_offered and row.term is not None and is_tested(analysis, row.term):
            hypothesis = error_strata.of_line(row.term, row.space, typ)
        for col, error in zip(col_lines, errors, strict=True):
            cell = project(analysis, row.space, col.space)
            mean_sq = ratio(cell.ss, cell.df)
            test = FTest() if hypothesis is None else error.test(hypothesis)
            is_counted = row.term not in rows.centre and col.term not in cols.centre
            share = ratio(cell.ss, analysis.total_ss) if is_counted else np.nan
            sizes = rows.df(row.space), cols.df(col.space), cell.df
            table.append((row, col, AnovaLine(*sizes, cell.ss, mean_sq, share, *test)))
    ss = analysis.total_ss
    df = project(analysis, rows.total, cols.total).df
    total = AnovaLine(
        rows.df(rows.total), cols.df(cols.total), df, ss, ratio(ss, df), ratio(ss, ss)
    )
    return [*table, (Line(TOTAL, rows.total, None), Line(TOTAL, cols.total, None), total)]


def limit_on_p(analysis: ExternalAnalysis, cols: Subspace, stratum: int = -1) -> Limit | None:
    """Why F has no p-value within this subspace of the columns, if it has none."""
    is_wider = analysis.cols.df(cols) > analysis.error_strata.dfs[stratum]
    traits = analysis.traits | {Trait.WIDER_THAN_ERROR} if is_wider else analysis.traits
    return limit_on(Offer.P_VALUE, traits)


def reported_width(side: Side, space: Subspace) -> int:
    """What multiplies the other side's df in an F that has no p-value from its distribution.

    A pseudo-F over all the responses is reported on the row df alone, as vegan does. An effect of
    repeated measures is reported on the product of the two sides' df.
    """
    return side.df(space) if side.model else 1


class Errors:
    """The rows' error strata, within one subspace of the columns."""

    def __init__(self, analysis: ExternalAnalysis, cols: Subspace) -> None:
        self.analysis = analysis
        self.cols = cols
        self.error_strata = analysis.error_strata
        self.parts = [project(analysis, space, cols) for space in self.error_strata.spaces]
        self._epsilons: dict[int, float] = {}

    @cached_property
    def mean_squares(self) -> Array:
        return np.array([part.ss / part.df if part.df > 0 else 0.0 for part in self.parts])

    def test(self, hypothesis: StratumHypothesis) -> FTest:
        cell = project(self.analysis, hypothesis.space, self.cols)
        f = ratio(ratio(cell.ss, cell.df), hypothesis.error(self.mean_squares))
        if not f >= 0:
            return FTest()
        top, bottom = hypothesis.dfs(self.mean_squares)
        width = self.analysis.cols.df(self.cols) * self.epsilon(hypothesis.home)
        if np.isnan(width):
            width = reported_width(self.analysis.cols, self.cols)
            return FTest(f, np.nan, top * width, bottom * width)
        return FTest(f, fdtrc(top * width, bottom * width, f), top * width, bottom * width)

    def epsilon(self, stratum: int) -> float:
        """Greenhouse and Geisser's, or NaN where F has no p-value."""
        if stratum not in self._epsilons:
            cell = self.parts[stratum]
            width = self.analysis.cols.df(self.cols)
            epsilon = np.nan
            if cell.ss and not limit_on_p(self.analysis, self.cols, stratum):
                fourth = cell.ss**2 if width == 1 else cell.data.fourth_power(cell.cells)
                epsilon = ratio(cell.ss**2, width * fourth)
            self._epsilons[stratum] = epsilon
        return self._epsilons[stratum]
