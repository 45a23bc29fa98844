"""A small analysis of its own: some values on one term, under the Error() units of a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.engine.design import CENTRE, Design, Term, Units
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import analyse
from cpca.engine.problem import MeasurementProblem
from cpca.engine.projection import Choice
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart, by_model, testers_for
from cpca.inference.permutation.outcome import Move, Scheme, judged
from cpca.inference.permutation.statistics.base import evaluated
from cpca.inference.permutation.statistics.between_groups import BetweenGroups
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import group_means, membership
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.storage.choice import stored
from cpca.linalg.tolerances import EXACT_FIT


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


def one_way_test(
    values: Array, groups: Array, errors: tuple[Units, ...], design: PermutationDesign
) -> TestedPart:
    """Of one response. Rows that are freely exchangeable need only their groups' sums."""
    is_free = design.blocks is None and design.clusters is None and design.equal_var
    statistic = BetweenGroups(values[:, None], groups)
    ss, df, error_df, f = one_way_anova(values, groups)
    if errors or not is_free or not np.isfinite(f):
        return test_of_one_term(on_groups(values, groups, errors), design)
    draws = design.orders(groups, statistic.cells_each)
    observed, permuted = evaluated(statistic, draws)
    shares = permuted[:, 0]
    outcome = judged(
        [Move(Scheme.FREEDMAN_LANE, "rows" + design.words)], draws, observed[0], shares
    )
    null = error_df / df * ratio(shares, 1 - shares, np.inf)
    return TestedPart(df, ss, [replace(outcome, f=f, null=null, df_num=df, df_den=error_df)])


def one_way_anova(values: Array, groups: Array) -> tuple[float, int, int, float]:
    """The sum of squares between the groups, its df, the error's, and F; NaN for an exact fit."""
    centred = values - values.mean()
    means = group_means(centred[:, None], groups)[groups, 0]
    ss = float(means @ means)
    error = float(np.sum((centred - means) ** 2))
    df = int(groups.max())
    error_df = len(values) - df - 1
    is_exact = error <= EXACT_FIT * ss
    return ss, df, error_df, float(ratio(ss * error_df, 0 if is_exact else error * df))


def on_groups(values: Array, groups: Array, errors: tuple[Units, ...]) -> ExternalAnalysis:
    return on_one_term(values[:, None], dense(membership(groups))[:, 1:], errors)
