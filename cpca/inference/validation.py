"""Cross-validation of the number of components. Each fold repeats all the preprocessing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cpca.core.decomposition import estimable
from cpca.core.loops import original_problem, solve
from cpca.core.piece import Piece
from cpca.core.problem import Problem
from cpca.errors import CPCAError, check_count, counted, warn
from cpca.inference.resampling import check_folds, fold_counts, progress, seed_of
from cpca.linalg.arrays import Array, check_in_memory, dense, ratio, row_blocks
from cpca.linalg.source import take_rows


def press_table(
    errors: Callable[[Array, Array], Array],
    counts: Array,
    folds: Any,
    strata: Array | None,
    seed: Any,
) -> pd.DataFrame:
    """`errors(train, test)` gives the squared error for 0, 1, ... components, from row counts."""
    folds = check_folds(folds, int(counts.sum()))
    found = []
    with progress(folds, "folds") as advance:
        for test in fold_counts(np.random.default_rng(seed_of(seed)), counts, folds, strata):
            found.append(errors(counts - test, test))
            advance(1)
    most = min(map(len, found))
    by_fold = np.array([fold[:most] for fold in found])
    press = by_fold.sum(axis=0)
    table = {"press": press, "se": by_fold.std(axis=0, ddof=1) * np.sqrt(folds)}
    table |= {"q2": 1 - ratio(press, press[0]), "best": np.arange(most) == np.nanargmin(press)}
    return pd.DataFrame(table).rename_axis("n")


def cross_validate(
    piece: Piece, n: Any, folds: Any, strata: Array | None, seed: Any
) -> pd.DataFrame:
    problem = original_problem(piece.partition)
    check_in_memory(problem.values, "cross_validate()")
    if piece.partition.loops is not None:
        raise CPCAError(
            "cross_validate() is not offered after imputation, robust or monotone fitting."
        )
    most = min(10 if n is None else check_count("n", n), piece.most_components)
    if piece.blocks[0].rows.outer:
        cols = piece.partition.cols
        most = min(most, cols.df(cols.rest(cols.centre + cols.conditions)) - 1)
    counts = np.ones(problem.values.shape[0]) if problem.counts is None else problem.counts
    weights, skipped = problem.row_weights(), []

    def errors(train: Array, test: Array) -> Array:
        try:
            fold = piece.within(solve(problem.resample(train)))
        except CPCAError as error:
            raise CPCAError(
                f"One fold's training rows cannot be fitted. {error} Or use more folds."
            ) from error
        held = np.flatnonzero(test)
        total = np.zeros(most + 1)
        components = fold.decompose(most)
        for rows in (held[block] for block in row_blocks(len(held), problem.values.shape[1])):
            squares, known = _errors(problem, fold, components, rows, most)
            total += (test * weights)[rows][known] @ squares[known]
            skipped.append(test[rows][~known].sum())
        return total

    table = press_table(errors, counts, folds, strata, seed)
    if problem.is_table or problem.normalise:
        table[["press", "se"]] *= (1 if problem.is_table else problem.nobs) / (weights @ counts)
    if sum(skipped):
        warn(
            f"{counted(sum(skipped), 'held-out row')} had a level that the training rows lacked, "
            "and were left out of the error. Pass that factor as strata=."
        )
    return table


def _errors(
    problem: Problem, fold: Piece, components: Any, rows: Array, most: int
) -> tuple[Array, Array]:
    """Each held-out row's squared error for 0 to `most` components, and whether it is estimable."""
    partition, space = fold.partition, fold.blocks[0].rows
    design = dense(problem.rows.matrix[rows])
    basis = partition.rows.basis.rows_for(design)
    inner, white = partition.inner(fold.shifted), partition.cols.metric.whiten
    values = partition.shift(dense(take_rows(problem.values, rows)), fold.shifted)
    left = white((values - basis @ (inner - space.inner(inner))).T).T
    # What the column conditions hold is no error. Each row has it from its own responses.
    cols = partition.cols
    removed = white(cols.vectors @ cols.span(cols.conditions, cols.centre).axes)
    left = left - (left @ removed) @ removed.T
    vectors = white(components.v)
    if space.outer:
        scores = left @ vectors
    else:
        scores = basis @ components.coordinates(partition.rows) * components.d
    leverage = space.outer * np.sum(removed**2, axis=1)
    squares = [np.sum((left / np.maximum(1 - leverage, 1e-8)) ** 2, axis=1)]
    for k in range(most):
        if k < vectors.shape[1]:
            left = left - np.outer(scores[:, k], vectors[:, k])
            # A row's own scores would fit it by construction, so each cell is predicted from the
            # row's other cells. This factor is that leave-one-out error in closed form.
            leverage += space.outer * vectors[:, k] ** 2
        squares.append(np.sum((left / np.maximum(1 - leverage, 1e-8)) ** 2, axis=1))
    return np.column_stack(squares), estimable(partition.rows, design, basis)
