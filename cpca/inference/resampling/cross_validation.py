"""Cross-validation of the number of components. Each fold repeats all the preprocessing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cpca.arguments import Seed
from cpca.engine.design_weights import estimable_rows
from cpca.engine.fit import fit
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.problem import Problem
from cpca.engine.projection import Projection
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_count, counted, warn
from cpca.inference.draws import seed_of
from cpca.inference.resampling.row_summaries import RowSummaries
from cpca.inference.resampling.sampling import Sampling
from cpca.inference.resampling.short_twin import ShortTwin
from cpca.linalg.arrays import Array, dense, ratio, row_blocks
from cpca.linalg.basis import extend, null_space
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import ALIASED, ORTHOGONAL, ROUNDING


def fold_errors(
    errors: Callable[[Array, Array], Array], sampling: Sampling, folds: int, seed: Seed
) -> Array:
    """A line for each fold. `errors(train, test)` takes row counts, and gives the squared error
    for 0, 1, ... components."""
    tests = sampling.folds(np.random.default_rng(seed_of(seed)), folds)
    return _by_fold((errors(sampling.counts - test, test) for test in tests), folds)


def _by_fold(errors: Iterator[Array], folds: int) -> Array:
    by_fold = []
    with progress(folds, "folds") as advance:
        for fold in errors:
            by_fold.append(fold)
            advance(1)
    most = min(map(len, by_fold))
    return np.array([fold[:most] for fold in by_fold])


def cross_validate(
    part: Projection, n: int | None, folds: int, sampling: Sampling, seed: Seed
) -> Array:
    """Each fold's squared error for 0 to `n` components of the part."""
    check_offered(Offer.CROSS_VALIDATION, part.traits, "cross_validate()")
    if part.has_error_lines and not _reaches_the_residual(part):
        raise CPCAError(
            "cross_validate() is not offered for an Error() line. Average the rows of each unit, "
            "and cross-validate the residual of those means."
        )
    part = part.with_first_errors(part.stratum) if part.analysis.rows.error_terms else part
    problem = part.analysis.posed
    cols = part.analysis.cols
    most = min(10 if n is None else check_count("n", n), part.most_components)
    if part.has_residual_rows:  # each cell is predicted from the row's others
        most = min(most, cols.df(cols.rest(cols.fixed)) - 1)
    tests = sampling.folds(np.random.default_rng(seed_of(seed)), folds)
    twin = None
    if Trait.TALL_DASK in part.traits:
        splits = RowSummaries(part.analysis).splits(tests)
    else:
        if Trait.DASK in part.traits:
            twin = ShortTwin(part.analysis)
            problem = twin.problem
        splits = ((problem.resample(sampling.counts - t), problem.resample(t)) for t in tests)
    skipped = []

    def errors(train: Problem, held: Problem) -> Array:
        try:
            fold = part.within(fit(train))
        except CPCAError as error:
            raise CPCAError(
                f"One fold's training rows cannot be fitted. {error} Or use more folds."
            ) from error
        total = np.zeros(most + 1)
        components = internal_analysis(fold, most)
        side = fold.analysis.rows
        weights = held.repeats * held.row_weights()
        design = dense(side.with_units(held.G.matrix, held.G.errors))
        cluster_effects = None if sampling.clusters is None else OwnEffects(side, design, weights)
        for block in row_blocks(*held.Z.shape) if cluster_effects is None else [slice(None)]:
            values = held.Z.take(np.arange(len(design))[block]).toarray()
            pair = design[block], fold.data.standardise(values)
            squares, known = _errors(
                fold,
                components,
                *(cluster_effects.less(*pair) if cluster_effects else pair),
                most,
                twin,
            )
            total += weights[block][known] @ squares[known]
            skipped.append(held.repeats[block][~known].sum())
        if any(skipped) and Trait.TALL_DASK in part.traits:
            raise CPCAError(
                "One fold holds all the rows of some level, and on tall Dask input those cannot be "
                "left out of its error. Drop or merge the rarest levels, and do not give "
                "clusters= a factor of the design."
            )
        return total

    by_fold = _by_fold((errors(*split) for split in splits), folds)
    report_skipped(sum(skipped), problem.nobs)
    return by_fold * problem.weight_in_all() / (problem.row_weights() @ problem.repeats)


def report_skipped(skipped: float, total: float) -> None:
    message = f"{counted(skipped, 'held-out row')} had a level that the training rows lacked"
    if skipped == total:
        raise CPCAError(
            f"All {message}, or the predictors outnumber the training rows. Take that factor out "
            "or make it a Condition(), or use fewer predictors."
        )
    if skipped:
        warn(f"{message}, and were left out of the error. Pass that factor as strata=.")


class OwnEffects:
    """What the conditions and the Error() units hold of held-out rows, and training cannot tell.

    A held-out subject's own mean is no error of prediction. It is taken from that subject's rows.
    """

    def __init__(self, side: Side, design: Array, weights: Array) -> None:
        self._basis = basis = side.basis_for(design.shape[1])
        self._root = np.sqrt(weights)[:, None]
        columns = side.columns_of(side.fixed + side.error_terms)
        unknown = null_space(basis.centred[:, columns], basis.floors[columns])
        shifted = (design - basis.shift)[:, columns] * self._root
        rounding = ALIASED * np.linalg.norm(np.abs(shifted) @ np.abs(unknown), axis=0)
        self._axes = extend(shifted[:, :0], shifted @ unknown, rounding)[0]

    def less(self, design: Array, values: Array) -> tuple[Array, Array]:
        shifted = design - self._basis.shift
        left = self.left(shifted)
        left[np.abs(left) < ROUNDING * np.abs(shifted).max(axis=0)] = 0
        return left + self._basis.shift, self.left(values)

    def left(self, values: Array) -> Array:
        fitted = self._axes @ (self._axes.T @ (values * self._root))
        return np.asarray(values - fitted * ratio(1, self._root, 0))


def _reaches_the_residual(part: Projection) -> bool:
    chosen = part.choices[0].rows
    return chosen.residual and set(part.analysis.rows.error_terms[part.stratum :]) <= set(
        chosen.terms
    )


def _errors(
    fold: Projection,
    components: GSVD,
    design: Array,
    values: Array,
    most: int,
    twin: ShortTwin | None,
) -> tuple[Array, Array]:
    """Each held-out row's squared error for 0 to `most` components, and whether it is estimable."""
    analysis = fold.analysis
    space = fold.cells[0].rows
    of_training = analysis.rows.basis_for(design.shape[1])
    basis = of_training.rows_for(design)
    inner = fold.data.inner
    white = analysis.cols.metric.whiten
    left = white((values - basis @ (inner - space.inner(inner))).T).T
    # What the column conditions hold is no error. Each row has it from its own responses.
    cols = analysis.cols
    trivial = cols.centre if analysis.problem.has_trivial_means else []
    removed = white(cols.vectors @ cols.span(cols.fixed[len(trivial) :], trivial).axes)
    left = left - (left @ removed) @ removed.T
    vectors = white(components.v)
    if space.outer:
        scores = left @ vectors
    else:
        scores = basis @ components.coordinates(analysis.rows) * components.d
    known = estimable_rows(of_training, design, basis)
    errors = partial(_left_by, scores, len(removed.T), space.outer, most)
    columns = np.hstack([removed, vectors, left.T])
    if twin is None or not space.outer:
        return errors(columns), known
    from cpca.linalg.storage.dask import summed_over_rows

    return summed_over_rows(errors, twin.widened_white(columns)), known


def _left_by(scores: Array, conditions: int, is_residual: bool, most: int, columns: Array) -> Array:
    """The errors of some responses, whose lines hold conditions, components and held-out rows."""
    removed, vectors, left = np.hsplit(columns, [conditions, conditions + scores.shape[1]])
    left = left.T
    leverage = np.sum(removed**2, axis=1) if is_residual else np.zeros(len(removed))
    squares = [np.sum((left / np.maximum(1 - leverage, ORTHOGONAL)) ** 2, axis=1)]
    for k in range(most):
        if k < vectors.shape[1]:
            left = left - np.outer(scores[:, k], vectors[:, k])
            # A row's own scores would fit it by construction, so each cell is predicted from the
            # row's other cells. This factor is that leave-one-out error in closed form.
            if is_residual:
                leverage += vectors[:, k] ** 2
        squares.append(np.sum((left / np.maximum(1 - leverage, ORTHOGONAL)) ** 2, axis=1))
    return np.column_stack(squares)
