"""The test of a variable that is fitted to the axes of an ordination, as in vegan's `envfit`."""

from __future__ import annotations

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.one_term import on_one_term, test_of_one_term
from cpca.inference.permutation.outcome import Outcome
from cpca.linalg.arrays import Array
from cpca.linalg.metrics import Diagonal


def fit_to_scores(
    analysis: ExternalAnalysis,
    scores: Array,
    columns: Array,
    is_factor: bool,
    design: PermutationDesign,
) -> tuple[float, Outcome]:
    """R² and its test. A factor's R² is its share of the scores, and a number's its own."""
    weights = analysis.rows.metric.diagonal
    counts = analysis.problem.counts
    values = scores - np.average(scores, axis=0, weights=weights)
    if not is_factor:
        # On uncorrelated axes of one length, a variable's share of each is its own R².
        root = np.linalg.cholesky(values.T @ (values * weights[:, None]))
        values = np.linalg.solve(root, values.T).T
    K = Diagonal(len(weights), weights if counts is None else weights / counts)
    fit = on_one_term(values, columns, analysis.rows.design.errors, K, counts)
    test = test_of_one_term(fit, design)
    share = test.sum_sq / fit.total_ss
    return share if is_factor else share * scores.shape[1], test.outcomes[0]
