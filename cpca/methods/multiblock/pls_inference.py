"""Resampling for PLS, on the draws and tables that the other methods use."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpca.arguments import Seed
from cpca.engine.design_weights import estimable_rows
from cpca.engine.scaling import Scaling
from cpca.errors import CPCAError, check_choice, warn
from cpca.inference.permutation.between_blocks import BlockTest
from cpca.inference.permutation.outcome import NoTest, Outcome
from cpca.inference.permutation.statistics.block_association import (
    TestedBlock,
    first_value,
    squares,
)
from cpca.inference.resampling.cross_validation import OwnEffects, fold_errors, report_skipped
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array, upper_triangle
from cpca.linalg.basis import extend
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import ALIASED
from cpca.methods.multiblock.blocks import RowBlocks, Standardised
from cpca.methods.multiblock.narrowing import for_a_test
from cpca.methods.multiblock.pls_algorithm import PLSArrays, deflated, solve_pls
from cpca.methods.multiblock.pls_refits import Refits
from cpca.methods.multiblock.several_tests import tests_progress
from cpca.results.inference_tables import block_tests_table, component_tests_table, press_table

MOST_OMITTED = 500


def permutation_test(
    test: BlockTest, data: Standardised, method: str, names: pd.Index, by: str
) -> pd.DataFrame:
    """Each component is tested on what the earlier ones leave."""
    check_choice("by", by, ("model", "component"))
    if by == "model":
        x, y = (for_a_test(b.values) for b in test.blocks)
        conditions = test.blocks[0].conditions
        shown = np.linalg.norm(x.T @ y) / data.divisor
        blocks = [TestedBlock(v, conditions) for v in (x, y)]
        return block_tests_table(
            {"Model": test.run(blocks, lambda s: np.sqrt(squares(s)), shown)}, by
        )
    is_wide = max(data.x.shape[1], data.y.shape[1]) >= data.df
    return component_tests_table(component_outcomes(test, method, names, is_wide, data.divisor))


def component_outcomes(
    test: BlockTest, method: str, names: pd.Index, is_wide: bool, divisor: float = 1.0
) -> dict[str, Outcome]:
    x, y = (for_a_test(b.values) for b in test.blocks)
    conditions = test.blocks[0].conditions
    outcomes = {}
    with tests_progress(len(names)) as advance:
        for name in names:
            left, values, right = np.linalg.svd(x.T @ y, full_matrices=False)
            blocks = [TestedBlock(v, conditions) for v in (x, y)]
            shown = values[0] / divisor
            if not any(block.is_used_up for block in blocks):
                outcomes[name] = test.run(blocks, first_value, shown)
            else:
                warn(
                    "With more variables than rows, a later component has no valid test unless "
                    "both blocks have several variables. Choose their number by cross_validate()."
                )
                outcomes[name] = Outcome(NoTest("the earlier scores use up a block"), shown)
            if is_wide:
                # Wide blocks fit each other by chance, so deflation leaves them related along the
                # scores. A later test is valid only once both blocks are free of both scores.
                scores = np.column_stack([x @ left[:, 0], y @ right[0]])
                floors = ALIASED * np.linalg.norm(scores, axis=0)
                conditions = np.hstack([conditions, extend(conditions, scores, floors)[0]])
            x, y, _, _ = deflated(x, y, method, left[:, 0], right[0])
            advance(1)
    return outcomes


def cross_validate(
    blocks: RowBlocks,
    whole: Standardised,
    scale: Scaling,
    method: str,
    n: int,
    folds: int,
    sampling: Sampling,
    seed: Seed,
) -> pd.DataFrame:
    skipped = []
    classes = classes_of(blocks)
    mistakes = []
    judged = []
    # A class is read from the columns of y as they are.
    refits = Refits(blocks, whole, scale, method, (0, 1) if classes is None else (0,))

    def errors(train: Array, test: Array) -> Array:
        source, data, solution, _ = refits.of(train, n)
        held = np.flatnonzero(test)
        side = data.sides[0]
        design = blocks.blocks[0].conditions.matrix[held]
        weights = (test * blocks.weights)[held]
        basis = side.basis.rows_for(design)
        x, y = (
            r.apply(b.values[held], basis) for r, b in zip(data.rules, source.blocks, strict=True)
        )
        scores = x @ solution.x_rotations
        if sampling.clusters is None:
            known = estimable_rows(side.basis, design, basis)
            weights = weights * known
            skipped.append(test[held][~known].sum())
        else:
            scores, y = map(OwnEffects(side, design, weights).left, (scores, y))
        fits = [
            scores[:, :k] @ solution.regression(data.y, k) for k in range(1, len(solution.d) + 1)
        ]
        if classes is not None:
            guesses = [_likeliest(data.rules[1].restore(fit, basis)) for fit in (0 * y, *fits)]
            mistakes.append([weights @ (guess != classes[held]) for guess in guesses])
            judged.append(weights.sum())
        return np.array([np.sum(weights @ (y - fit) ** 2) for fit in (0, *fits)])

    by_fold = fold_errors(errors, sampling, folds, seed)
    report_skipped(sum(skipped), blocks.nobs)
    table = press_table(by_fold)
    if classes is not None:
        padded = [np.pad(one, (0, len(table)), "edge")[: len(table)] for one in mistakes]
        table["error_rate"] = np.sum(padded, axis=0) / sum(judged)
    return table


def classes_of(blocks: RowBlocks) -> Array | None:
    """Each row's, if y is the indicators of one factor, or one column of 0 and 1."""
    y = blocks.blocks[1].values
    is_class = np.all((y == 0) | (y == 1)) and (y.shape[1] == 1 or np.all(y.sum(axis=1) == 1))
    return _likeliest(y) if is_class else None


def _likeliest(indicators: Array) -> Array:
    if indicators.shape[1] == 1:
        return np.asarray(indicators[:, 0] > 0.5, int)
    return np.asarray(indicators.argmax(axis=1))


def leave_one_out(data: Standardised, method: str, solution: PLSArrays, component: int) -> Array:
    """The saliences with all variables, and then with each left out in turn."""
    p = data.x.shape[1]
    q = data.y.shape[1]
    if p + q > MOST_OMITTED:
        raise CPCAError(
            f"leave_one_out() refits once for each variable, and the limit is {MOST_OMITTED}."
        )
    both = upper_triangle(np.hstack([data.x, data.y]))  # the same cross-products, in fewer rows
    full = np.append(solution.x_weights[:, component - 1], solution.y_weights[:, component - 1])
    table = np.full((p + q + 1, p + q), np.nan)
    table[0] = full
    with progress(p + q, "variables") as advance:
        for omitted in range(p + q):
            advance(1)
            kept = np.delete(np.arange(p + q), omitted)
            if not 0 < np.sum(kept < p) < len(kept):
                continue
            again = solve_pls(both[:, kept[kept < p]], both[:, kept[kept >= p]], method, component)
            if len(again.d) == component:
                saliences = np.append(again.x_weights[:, -1], again.y_weights[:, -1])
                table[omitted + 1, kept] = saliences * (1 if saliences @ full[kept] >= 0 else -1)
    return table
