"""Cross-validation of the number of components. Each fold repeats all the preprocessing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpca.arguments import Seed
from cpca.engine.design_weights import estimable_rows
from cpca.engine.fit import fit
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.problem import Problem
from cpca.engine.projection import Projection
from cpca.errors import CPCAError, check_count, counted, warn
from cpca.inference.draws import check_folds, fold_counts, seed_of
from cpca.inference.progress import progress
from cpca.linalg.arrays import Array, dense, row_blocks


def fold_errors(
    errors: Callable[[Array, Array], Array],
    counts: Array,
    folds: int,
    strata: Array | None,
    seed: Seed,
) -> Array:
    """A line for each fold. `errors(train, test)` takes row counts, and gives the squared error
    for 0, 1, ... components."""
    folds = check_folds(folds, int(counts.sum()))
    found = []
    with progress(folds, "folds") as advance:
        for test in fold_counts(np.random.default_rng(seed_of(seed)), counts, folds, strata):
            found.append(errors(counts - test, test))
            advance(1)
    most = min(map(len, found))
    return np.array([fold[:most] for fold in found])


def cross_validate(
    part: Projection, n: int | None, folds: int, strata: Array | None, seed: Seed
) -> Array:
    """Each fold's squared error for 0 to `n` components of the part."""
    check_offered(Offer.CROSS_VALIDATION, part.traits, "cross_validate()")
    problem, cols = part.analysis.posed, part.analysis.cols
    most = min(10 if n is None else check_count("n", n), part.most_components)
    if part.has_residual_rows:  # each cell is predicted from the row's others
        most = min(most, cols.df(cols.rest(cols.fixed)) - 1)
    weights, skipped = problem.row_weights(), []

    def errors(train: Array, test: Array) -> Array:
        try:
            fold = part.within(fit(problem.resample(train)))
        except CPCAError as error:
            raise CPCAError(
                f"One fold's training rows cannot be fitted. {error} Or use more folds."
            ) from error
        held, total, components = (
            np.flatnonzero(test),
            np.zeros(most + 1),
            internal_analysis(fold, most),
        )
        for rows in (held[block] for block in row_blocks(len(held), problem.Z.shape[1])):
            squares, known = _errors(problem, fold, components, rows, most)
            total += (test * weights)[rows][known] @ squares[known]
            skipped.append(test[rows][~known].sum())
        return total

    by_fold = fold_errors(errors, problem.repeats, folds, strata, seed)
    if sum(skipped):
        warn(
            f"{counted(sum(skipped), 'held-out row')} had a level that the training rows lacked, "
            "and were left out of the error. Pass that factor as strata=."
        )
    return by_fold * problem.weight_in_all() / (weights @ problem.repeats)


def _errors(
    problem: Problem, fold: Projection, components: GSVD, rows: Array, most: int
) -> tuple[Array, Array]:
    """Each held-out row's squared error for 0 to `most` components, and whether it is estimable."""
    analysis, space = fold.analysis, fold.cells[0].rows
    design = dense(problem.G.matrix[rows])
    basis = analysis.rows.basis.rows_for(design)
    inner, white = fold.data.inner, analysis.cols.metric.whiten
    values = fold.data.standardise(problem.Z.take(rows).toarray())
    left = white((values - basis @ (inner - space.inner(inner))).T).T
    # What the column conditions hold is no error. Each row has it from its own responses.
    cols = analysis.cols
    removed = white(cols.vectors @ cols.span(cols.conditions, cols.centre).axes)
    left = left - (left @ removed) @ removed.T
    vectors = white(components.v)
    if space.outer:
        scores = left @ vectors
    else:
        scores = basis @ components.coordinates(analysis.rows) * components.d
    leverage = space.outer * np.sum(removed**2, axis=1)
    squares = [np.sum((left / np.maximum(1 - leverage, 1e-8)) ** 2, axis=1)]
    for k in range(most):
        if k < vectors.shape[1]:
            left = left - np.outer(scores[:, k], vectors[:, k])
            # A row's own scores would fit it by construction, so each cell is predicted from the
            # row's other cells. This factor is that leave-one-out error in closed form.
            leverage += space.outer * vectors[:, k] ** 2
        squares.append(np.sum((left / np.maximum(1 - leverage, 1e-8)) ** 2, axis=1))
    return np.column_stack(squares), estimable_rows(analysis.rows, design, basis)
