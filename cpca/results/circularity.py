"""Which further variables helped to make the components, so that envfit() must not test them.

They are told by their values, since a name may stand for other data, and a copy has another name.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.design import Design, Term
from cpca.engine.projection import Projection
from cpca.formula.designs.encoder import Encoded
from cpca.formula.designs.sources import scoped_vectors, sources
from cpca.formula.designs.variables import Namespace
from cpca.formula.intake.study import Study
from cpca.formula.tables.numeric import factorize, holds_numbers
from cpca.formula.text.terms import Factor
from cpca.linalg.arrays import dense, squared_norm
from cpca.linalg.groups import is_nested, of_groups


def circular_variables(
    study: Study, part: Projection, encoded: Encoded, names: Namespace
) -> set[str]:
    """Those that recode a variable of the part's terms, or that these terms reproduce exactly."""
    rows = part.analysis.rows
    terms = {k for choice in part.choices for k in choice.rows.terms if not choice.rows.residual}
    texts = {text for k in terms for text in rows.terms[k].factors}
    constraining = [v for f in study.row_values if f.text in texts for v in _constraining(study, f)]
    scoped = scoped_vectors(encoded.encoder.variables, names)

    def is_shared(vector: Any) -> bool:
        pairs = [
            (vector, other) for other in constraining if np.ndim(vector) == np.ndim(other) == 1
        ]
        return any(_recodes(a, b) or _recodes(b, a) for a, b in pairs)

    shared = {
        factor.text
        for factor, variable in encoded.encoder.variables.items()
        for label in (source.label for source in sources(factor, variable))
        if is_shared(names.lookup(label) if label in names.table else scoped.get(label))
    }
    constraints = sorted(terms & set(rows.model)) if rows.has_columns else []
    spaces = rows.rest(rows.fixed), rows.rest(rows.fixed + constraints)

    def is_made_of_terms(columns: Sequence[int]) -> bool:
        values = dense(encoded.design.matrix[:, columns])
        if len(columns) == 1 and is_shared(values[:, 0]):  # such as one column of a table
            return True
        if rows.design.intercept:
            values = values - values[0]
        whole, before, after = (
            squared_norm(rows.metric.whiten(left))
            for left in (values, *(rows.project(space, values) for space in spaces))
        )
        return after < 1e-14 * whole < before

    return {
        name
        for term, name, columns in single_variables(encoded.design)
        if term.factors & shared or is_made_of_terms(columns)
    }


def single_variables(design: Design) -> Iterator[tuple[Term, str, list[int]]]:
    """A factor is one variable, and a matrix one for each column."""
    for term in (term for term in design.terms if term.factors):
        if term.categorical:
            yield term, term.label, list(term.columns)
        else:
            yield from ((term, design.names[column], [column]) for column in term.columns)


def _constraining(study: Study, factor: Factor) -> list[Any]:
    """The vectors that a factor of the row design reads, or else its own columns."""
    labels = [source.label for source in sources(factor, study.encoders[0].variables[factor])]
    vectors = [study.variable(label, label) for label in labels if label in study.table]
    vectors += [vector for label, vector in study.scoped_row_variables.items() if label in labels]
    values = study.row_values[factor]
    return vectors or (
        list(values.T) if isinstance(values, np.ndarray) and values.ndim == 2 else []
    )


def _recodes(first: Any, second: Any) -> bool:
    """Whether the second relabels the first's levels, or keeps, reverses or bins its order."""
    first = pd.Series(first)
    second = pd.Series(second)
    fine, coarse = (np.unique(factorize(v)[0], return_inverse=True)[1] for v in (first, second))
    if not coarse.any() or not is_nested(fine, coarse):
        return False
    steps = np.diff(of_groups(coarse, fine))
    if holds_numbers(first) and holds_numbers(second):
        return bool(np.all(steps >= 0) or np.all(steps <= 0))
    if coarse.max() + 1 == len(coarse):
        return False  # any two variables without ties relabel each other
    changes = np.count_nonzero(steps) if holds_numbers(first) else fine.max()
    return bool(changes == coarse.max())
