"""A small analysis of its own: some values on one term, under the Error() units of a fit."""

from __future__ import annotations

import numpy as np

from cpca.engine.design import CENTRE, Design, Term, Units
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import analyse
from cpca.engine.problem import MeasurementProblem
from cpca.engine.projection import Choice
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart, by_model, testers_for
from cpca.linalg.arrays import Array
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.choice import stored


def on_one_term(
    values: Array,
    columns: Array,
    errors: tuple[Units, ...],
    K: Metric | None = None,
    counts: Array | None = None,
) -> ExternalAnalysis:
    """The term is the design's second, after the mean."""
    size, width = values.shape
    count = columns.shape[1] + 1
    terms = Term("Intercept", range(1), CENTRE), Term("x", range(1, count), factors=frozenset("x"))
    matrix = np.column_stack([np.ones(size), columns])
    problem = MeasurementProblem(
        Z=stored(values),
        G=Design(matrix, ("",) * count, terms, intercept=True, errors=errors),
        H=Design.empty(width),
        K=K or Diagonal(size),
        L=Diagonal(width),
        names=range(width),
        counts=counts,
        strict=False,
    )
    return analyse(problem)


def test_of_one_term(analysis: ExternalAnalysis, design: PermutationDesign) -> TestedPart:
    testers = testers_for(analysis, "rows", design)
    return by_model(testers[0].analysis, testers, Choice.default(testers[0].analysis))
