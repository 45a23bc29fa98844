"""A planned contrast c of the responses is the score Zc, analysed as one response.

So it has its own error, and its test does not depend on the other contrasts (Maxwell, Delaney and
Kelley 2018, chapter 13).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.anova import Errors
from cpca.engine.column_contrasts import Contrast
from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.side import Side
from cpca.inference.parametric.effects import RowEffects
from cpca.linalg.arrays import Array
from cpca.linalg.tolerances import NEGLIGIBLE


class Estimate(NamedTuple):
    value: float = np.nan
    se: float = np.nan
    coefficient: str = ""  # the column of G whose coefficient it is


def estimates_of(effects: RowEffects, contrast: Contrast) -> dict[int, Estimate]:
    """By row term of 1 df, its coefficient for the score, adjusted as its test is."""
    analysis = effects.analysis
    errors = Errors(analysis, contrast.space(analysis.cols))
    length = np.linalg.norm(contrast.weights)
    estimates = {}
    for term, hypothesis in effects.hypotheses.items():
        if analysis.rows.df(hypothesis.space) != 1 or hypothesis.space.outer or not length:
            continue
        column, size = _coded_column(analysis.rows, term, hypothesis)
        scores = analysis.data_for(hypothesis.space).inner @ contrast.weights[:, None]
        value = hypothesis.space.read(scores).item() / size
        se = length * np.sqrt(hypothesis.error(errors.mean_squares)) / abs(size)
        if not effects.has_test(term):
            se = np.nan
        estimates[term] = Estimate(value, se, analysis.rows.design.names[column])
    return estimates


def _coded_column(rows: Side, term: int, hypothesis: StratumHypothesis) -> tuple[int, float]:
    """The term's last column that reaches the tested axis, and how far it does."""
    sizes: Array = hypothesis.space.read(rows.located([term])[0])[0]
    place = np.flatnonzero(np.abs(sizes) > NEGLIGIBLE * np.abs(sizes).max())[-1]
    return rows.terms[term].columns[place], float(sizes[place])
