"""Whether a covariate's slope between the Error() units differs from its slope within them.

Least squares blends the two, and can then differ even in sign from the slope that the ANOVA tests.
The test adds the units' means of the covariate to the design (Mundlak 1978).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.engine.anova import Errors
from cpca.engine.design import MODEL, Term
from cpca.engine.external import ExternalAnalysis
from cpca.engine.term_spaces import term_space
from cpca.linalg.arrays import dense, side_by_side
from cpca.linalg.groups import group_means
from cpca.linalg.tolerances import NEGLIGIBLE

_LEVEL = 0.01  # a fit has several covariates, and a textbook analysis should stay quiet


def blended_terms(analysis: ExternalAnalysis) -> list[str]:
    rows = analysis.rows
    covariates = [
        k
        for k in rows.model
        if rows.error_terms and rows.stratum_of[k] > 0 and not rows.terms[k].categorical
    ]
    return [rows.terms[k].label for k in covariates if _p_of_means(analysis, k) < _LEVEL]


def _p_of_means(analysis: ExternalAnalysis, term: int) -> float:
    design = analysis.rows.design
    columns = dense(design.matrix[:, analysis.rows.columns_of([term])])
    codes = design.errors[analysis.rows.stratum_of[term] - 1].codes
    means = group_means(columns, codes, analysis.problem.repeats)[codes]
    if np.all(np.ptp(means, axis=0) <= NEGLIGIBLE * np.ptp(columns, axis=0)):
        return np.nan
    start = len(design.names)
    count = means.shape[1]
    added = Term("means", range(start, start + count), MODEL, frozenset(["means"]))
    extended = replace(
        design,
        matrix=side_by_side([design.matrix, means]),
        names=design.names + ("means",) * count,
        terms=(*design.terms, added),
        sum_coded=None,
    )
    larger = analysis.with_designs(G=extended)
    last = len(design.terms)
    hypothesis = larger.error_strata.of_line(last, term_space(larger.rows, [last], 2), 2)
    return Errors(larger, larger.cols.default).test(hypothesis).p
