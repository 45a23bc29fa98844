"""Resampling for PLS, on the draws and tables that the other methods use."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpca.arguments import Seed
from cpca.engine.design_weights import estimable_rows
from cpca.errors import CPCAError, check_choice, check_count
from cpca.inference.cross_validation import OwnEffects, fold_errors, report_skipped
from cpca.inference.draws import Sampling, seed_of
from cpca.inference.progress import progress
from cpca.inference.resampling_checks import warn_of_few_draws, warn_of_small_groups
from cpca.linalg.arrays import Array, check_fits, upper_triangle
from cpca.linalg.svd import procrustes
from cpca.methods.multiblock.pls_algorithm import PLSArrays, solve_pls
from cpca.methods.multiblock.two_blocks import Standardised, TwoBlocks
from cpca.results.inference_tables import press_table

TABLES = ("x_weights", "y_weights", "x_loadings", "y_loadings")
MOST_OMITTED = 500


def bootstrap(
    blocks: TwoBlocks,
    scale: bool,
    method: str,
    found: PLSArrays,
    samples: int,
    seed: Seed,
    sampling: Sampling,
    align: str,
) -> tuple[dict[str, Array], int, Array]:
    """Stacks of aligned tables, how many samples lost a level, and how their axes strayed."""
    samples, count = check_count("samples", samples, 2), len(found.d)
    check_choice("align", align, ("procrustes", "sign"))
    check_fits(
        2.0 * samples * (found.x_weights.size + found.y_weights.size),
        "The replicates",
        "Ask for fewer.",
    )
    stacks = {name: np.full((samples, *getattr(found, name).shape), np.nan) for name in TABLES}
    stacks["ss"] = np.full((samples, count), np.nan)
    rng, rows, deficient = np.random.default_rng(seed_of(seed)), np.arange(len(blocks.x)), 0
    target, varied = np.vstack([found.x_weights, found.y_weights]), _varying(blocks, rows)
    whole = blocks.standardised(scale)
    warn_of_small_groups(blocks.conditions, sampling)
    warn_of_few_draws(sampling)
    further = solve_pls(whole.x, whole.y, method, count + 1)
    axes = np.vstack([further.x_weights, further.y_weights])
    cosines = np.full((samples, axes.shape[1], count), np.nan)
    with progress(samples, "bootstrap") as advance:
        for sample in range(samples):
            drawn = np.repeat(rows, sampling.bootstrap(rng).astype(int))
            data = blocks.standardised(scale, drawn, whole)
            again = solve_pls(data.x, data.y, method, count)
            advance(1)
            if len(again.d) < count:
                continue
            source = np.vstack([again.x_weights, again.y_weights])
            cosines[sample] = axes.T @ source
            turn = np.diag(np.where(np.sum(source * target, axis=0) < 0, -1.0, 1.0))
            turn = procrustes(source, target) if align == "procrustes" else turn
            for name in TABLES:
                stacks[name][sample] = getattr(again, name) @ turn
            stacks["ss"][sample] = (again.d / (len(drawn) - 1)) ** 2
            deficient += _varying(blocks, drawn) < varied
    return stacks, deficient, cosines


def cross_validate(
    blocks: TwoBlocks,
    scale: bool,
    method: str,
    n: int,
    folds: int,
    sampling: Sampling,
    seed: Seed,
) -> pd.DataFrame:
    whole, skipped = blocks.standardised(scale), []

    def errors(train: Array, test: Array) -> Array:
        data, held = blocks.standardised(scale, np.flatnonzero(train), whole), np.flatnonzero(test)
        found = solve_pls(data.x, data.y, method, n)
        design = blocks.conditions.matrix[held]
        basis = data.side.basis.rows_for(design)
        scores = data.x_rule.apply(blocks.x[held], basis) @ found.x_rotations
        y = data.y_rule.apply(blocks.y[held], basis)
        if sampling.clusters is None:
            known = estimable_rows(data.side.basis, design, basis)
            scores, y = scores[known], y[known]
            skipped.append(np.sum(~known))
        else:
            scores, y = map(OwnEffects(data.side, design, test[held]).left, (scores, y))
        fits = (scores[:, :k] @ found.regression(data.y, k) for k in range(1, len(found.d) + 1))
        return np.array([np.sum((y - fit) ** 2) for fit in (0, *fits)])

    by_fold = fold_errors(errors, sampling, folds, seed)
    report_skipped(sum(skipped), len(blocks.x))
    return press_table(by_fold)


def leave_one_out(data: Standardised, method: str, found: PLSArrays, component: int) -> Array:
    """The saliences with all variables, and then with each left out in turn."""
    p, q = data.x.shape[1], data.y.shape[1]
    if p + q > MOST_OMITTED:
        raise CPCAError(
            f"leave_one_out() refits once for each variable, and the limit is {MOST_OMITTED}."
        )
    both = upper_triangle(np.hstack([data.x, data.y]))  # the same cross-products, in fewer rows
    full = np.append(found.x_weights[:, component - 1], found.y_weights[:, component - 1])
    table = np.full((p + q + 1, p + q), np.nan)
    table[0] = full
    for omitted in range(p + q):
        kept = np.delete(np.arange(p + q), omitted)
        again = (
            solve_pls(both[:, kept[kept < p]], both[:, kept[kept >= p]], method, component)
            if 0 < np.sum(kept < p) < len(kept)
            else None
        )
        if again is not None and len(again.d) == component:
            saliences = np.append(again.x_weights[:, -1], again.y_weights[:, -1])
            table[omitted + 1, kept] = saliences * (1 if saliences @ full[kept] >= 0 else -1)
    return table


def _varying(blocks: TwoBlocks, rows: Array) -> int:
    return sum(int(np.count_nonzero(np.ptp(block[rows], axis=0))) for block in (blocks.x, blocks.y))
