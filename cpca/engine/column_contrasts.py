"""The columns of H as contrasts: weights c whose score Zc is what the column's name says.

M holds coefficients on the columns of H, and unless those are orthonormal a coefficient is not its
column's score. So a column that the user gave as weights is its own c. A column that codes a
variable is named after its coefficient, such as t2 less t1, and c gives that coefficient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.design import Design, Term
from cpca.engine.external import ExternalAnalysis
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, dense
from cpca.linalg.contrasts import are_orthogonal, coefficient_weights, sum_to_zero
from cpca.linalg.metrics import Diagonal
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import NEGLIGIBLE


class Contrast(NamedTuple):
    name: str
    term: int
    weights: Array  # one for each response

    def space(self, cols: Side) -> Subspace:
        """Its one dimension of a column side that has no metric."""
        coordinates = cols.basis.read(self.weights[:, None])
        length = np.linalg.norm(coordinates)
        return Subspace.of(coordinates / length if length else coordinates[:, :0])


def contrasts_of(cols: Side, term: int) -> list[Contrast]:
    """One for each column of a term, free of whatever Condition() and centring take out."""
    named_term = cols.terms[term]
    columns = _columns(cols, [term])
    is_plain = sum_to_zero(columns).all() and are_orthogonal(columns)
    if named_term.given or (named_term.own_coding and is_plain):
        weights = _free_of(columns, _columns(cols, cols.fixed))
    else:
        lower = [k for k in cols.everything if not named_term.factors <= cols.terms[k].factors]
        weights = coefficient_weights(columns, _columns(cols, lower))
    names = [cols.design.names[column] for column in named_term.columns]
    return [Contrast(name, term, c) for name, c in zip(names, weights.T, strict=True)]


def without_column_metric(analysis: ExternalAnalysis) -> ExternalAnalysis:
    """A score is the same in any metric, but only without one does it lie along its weights."""
    if has_no_metric(analysis.cols):
        return analysis
    return analysis.with_designs(L=Diagonal(analysis.cols.metric.size))


def has_no_metric(cols: Side) -> bool:
    return isinstance(cols.metric, Diagonal) and bool(np.all(cols.metric.diagonal == 1))


def leaves_out_mean(cols: Side) -> bool:
    """Whether H holds the user's contrasts, and all its columns are orthogonal to the mean."""
    is_given = any(cols.terms[k].given for k in cols.model)
    if not is_given or cols.design.constraints is not None or cols.metric.singular:
        return False
    return bool(sum_to_zero(cols.metric.apply(dense(cols.design.matrix))).all())


def with_mean_column(analysis: ExternalAnalysis) -> ExternalAnalysis:
    """With the responses' mean as a last term of H, if H holds contrasts that leave it out.

    A row term's effect on that mean is its main effect, which no contrast shows.
    """
    if not leaves_out_mean(analysis.cols):
        return analysis
    design = analysis.cols.design
    matrix = dense(design.matrix)
    count = matrix.shape[1]
    with_mean = Design(
        np.column_stack([matrix, np.ones(len(matrix))]),
        (*design.names, "Intercept"),
        (*design.terms, Term("Intercept", range(count, count + 1))),
    )
    return analysis.with_designs(H=with_mean)


def _columns(cols: Side, terms: list[int]) -> Array:
    return dense(cols.design.matrix[:, cols.columns_of(terms)])


def _free_of(columns: Array, removed: Array) -> Array:
    left = columns - removed @ np.linalg.lstsq(removed, columns, rcond=None)[0]
    is_kept = np.linalg.norm(left, axis=0) > NEGLIGIBLE * np.linalg.norm(columns, axis=0)
    return np.where(is_kept, left, 0)
