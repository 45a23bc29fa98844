"""Resampling for PLS, on the draws and tables that the other methods use."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Seed
from cpca.errors import CPCAError, check_choice, check_count
from cpca.inference.cross_validation import fold_errors
from cpca.inference.draws import Permutations, bootstrap_counts, p_value, seed_of
from cpca.inference.progress import progress
from cpca.linalg.arrays import Array, check_fits, upper_triangle
from cpca.linalg.svd import procrustes
from cpca.methods.multiblock.pls_algorithm import PLSArrays, deflated, narrowed, solve_pls
from cpca.methods.multiblock.two_blocks import Standardised, TwoBlocks
from cpca.results.inference_tables import NullDistributions, press_table

TABLES = ("x_weights", "y_weights", "x_loadings", "y_loadings")
MOST_OMITTED = 500


def permutation_test(
    data: Standardised,
    method: str,
    names: pd.Index,
    by: str,
    draws: Permutations,
    strata: Array | None,
) -> pd.DataFrame:
    """Permute x against y. Each component is tested on what the earlier ones leave."""
    check_choice("by", by, ("model", "component"))
    x, y = narrowed(data.x)[0], narrowed(data.y)[0]
    conditions, table, null, floor = data.side.vectors, {}, NullDistributions(), 0.0
    for name in ["Model"] if by == "model" else names:
        order = "fro" if by == "model" else 2

        def statistic(moved: Array, y: Array = y, order: Any = order) -> Array:
            # The permuted block is residualised again, which matters where there are conditions.
            left = moved - conditions @ (conditions.T @ moved)
            size = np.linalg.norm(moved, axis=(1, 2)) / np.linalg.norm(left, axis=(1, 2))
            return np.asarray(
                np.linalg.norm(left.transpose(0, 2, 1) @ y, order, axis=(1, 2))
                * size
                / (len(y) - 1)
            )

        found = []
        with progress(draws.count, "permutations") as advance:
            for orders in draws.orders(len(x), strata, x.shape[1] * max(y.shape)):
                found.append(statistic(x[orders]))
                advance(len(orders))
        observed, permuted = statistic(x[None])[0], np.concatenate(found)
        floor = max(floor, p_value(observed, permuted))
        table[name] = (
            observed,
            floor,
            "residualised predictors, rows" + " in strata" * (strata is not None),
        )
        null[name] = permuted.tolist()
        left, _, right = np.linalg.svd(x.T @ y, full_matrices=False)
        x, y, _, _ = deflated(x, y, method, left[:, 0], right[0])
    frame = pd.DataFrame.from_dict(table, orient="index", columns=["statistic", "PR(>F)", "scheme"])
    frame.attrs["null"] = null
    return frame.rename_axis(by)


def bootstrap(
    blocks: TwoBlocks,
    scale: bool,
    method: str,
    found: PLSArrays,
    samples: int,
    seed: Seed,
    strata: Array | None,
    align: str,
) -> tuple[dict[str, Array], int]:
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
    with progress(samples, "bootstrap") as advance:
        for sample in range(samples):
            drawn = np.repeat(rows, bootstrap_counts(rng, np.ones(len(rows)), strata).astype(int))
            data = blocks.standardised(scale, drawn, whole)
            again = solve_pls(data.x, data.y, method, count)
            advance(1)
            if len(again.d) < count:
                continue
            source = np.vstack([again.x_weights, again.y_weights])
            turn = np.diag(np.where(np.sum(source * target, axis=0) < 0, -1.0, 1.0))
            turn = procrustes(source, target) if align == "procrustes" else turn
            for name in TABLES:
                stacks[name][sample] = getattr(again, name) @ turn
            stacks["ss"][sample] = (again.d / (len(rows) - 1)) ** 2
            deficient += _varying(blocks, drawn) < varied
    return stacks, deficient


def cross_validate(
    blocks: TwoBlocks,
    scale: bool,
    method: str,
    n: int,
    folds: int,
    strata: Array | None,
    seed: Seed,
) -> pd.DataFrame:
    whole = blocks.standardised(scale)

    def errors(train: Array, test: Array) -> Array:
        data, held = blocks.standardised(scale, np.flatnonzero(train), whole), np.flatnonzero(test)
        found = solve_pls(data.x, data.y, method, n)
        basis = data.side.basis.rows_for(blocks.conditions.matrix[held])
        scores = data.x_rule.apply(blocks.x[held], basis) @ found.x_rotations
        y = data.y_rule.apply(blocks.y[held], basis)
        fits = (scores[:, :k] @ found.regression(data.y, k) for k in range(1, len(found.d) + 1))
        return np.array([np.sum((y - fit) ** 2) for fit in (0, *fits)])

    return press_table(fold_errors(errors, np.ones(len(blocks.x)), folds, strata, seed))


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
