"""The permutation test of PLS: x is moved against y, under the rules of the other methods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cpca.errors import check_choice, warn
from cpca.inference.permutation_schemes import FEWEST_FLIPPED, Outcome, untested
from cpca.inference.permutations import Draws, Exchange, Permutations
from cpca.inference.permuted_statistic import PREDICTORS, SIGNS
from cpca.inference.progress import collected
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import ALIASED, extend
from cpca.linalg.groups import group_means, is_constant_within, like_rows, of_groups
from cpca.methods.multiblock.pls_algorithm import deflated, narrowed
from cpca.methods.multiblock.two_blocks import Standardised
from cpca.results.inference_tables import NullDistributions, warn_if_too_few


def permutation_test(
    data: Standardised,
    method: str,
    names: pd.Index,
    by: str,
    draws: Permutations,
    exchange: Exchange,
    clusters: Array | None,
) -> pd.DataFrame:
    """Each component is tested on what the earlier ones leave."""
    check_choice("by", by, ("model", "component"))
    if clusters is not None:
        draws.check_not_given("clusters= and Error()")
    x, y = narrowed(data.x)[0], narrowed(data.y)[0]
    test = _Test(draws, exchange, clusters, by == "model")
    is_wide = max(data.x.shape[1], data.y.shape[1]) >= data.side.outer_df
    conditions, outcomes, floor = data.side.vectors, {}, 0.0
    for name in ["Model"] if by == "model" else names:
        outcome = test.run(x, y, conditions)
        floor = np.maximum(outcome.p, floor)
        outcomes[name] = replace(outcome, p=floor)
        left, _, right = np.linalg.svd(x.T @ y, full_matrices=False)
        if is_wide:
            # Wide blocks fit each other by chance, so deflation leaves them related along the
            # scores. A later test is valid only once both blocks are free of both scores.
            scores = np.column_stack([x @ left[:, 0], y @ right[0]])
            floors = ALIASED * np.linalg.norm(scores, axis=0)
            conditions = np.hstack([conditions, extend(conditions, scores, floors)[0]])
        x, y, _, _ = deflated(x, y, method, left[:, 0], right[0])
    return _table(outcomes).rename_axis(by)


class _Test:
    def __init__(
        self, draws: Permutations, exchange: Exchange, clusters: Array | None, whole: bool
    ) -> None:
        self.draws, self.exchange, self.clusters, self.whole = draws, exchange, clusters, whole

    def run(self, x: Array, y: Array, conditions: Array) -> Outcome:
        shown = self._size(x[None], y)[0]
        free_x, free_y = (block - conditions @ (conditions.T @ block) for block in (x, y))
        if any(np.linalg.norm(a) < 1e-7 * np.linalg.norm(b) for a, b in ((free_x, x), (free_y, y))):
            warn(
                "With more variables than rows, a later component has no valid test unless both "
                "blocks have several variables. Choose their number by cross_validate()."
            )
            return replace(untested("the earlier scores use up a block"), f=shown)
        strata = self.exchange.strata
        if strata is not None and is_constant_within(free_x, strata):
            return replace(untested("x is constant within the strata"), f=shown)

        def statistic(moved: Array) -> Array:
            # The moved block is residualised again, which matters where there are conditions.
            left = moved - conditions @ (conditions.T @ moved)
            lengths = np.linalg.norm(left, axis=(1, 2))
            return np.asarray(
                ratio(self._size(left, free_y), np.where(lengths > least, lengths, 0))
            )

        least = 1e-7 * np.linalg.norm(free_x)
        name, draws, moves = self._moves(free_x, x.shape[1] * max(y.shape))
        if draws is None:
            return replace(untested(name), f=shown)
        observed, permuted = statistic(free_x[None])[0], collected(draws.size, moves, statistic)
        null = permuted[~np.isnan(permuted)] * ratio(shown, observed, 1)
        return Outcome(name + draws.words, shown, *draws.judge(observed, permuted), null=null)

    def _size(self, stack: Array, y: Array) -> Array:
        """The covariance of the first pair, or the norm of all the cross-covariances."""
        products = stack.transpose(0, 2, 1) @ y / (len(y) - 1)
        return np.asarray(np.linalg.norm(products, "fro" if self.whole else 2, axis=(1, 2)))

    def _moves(self, x: Array, cells_each: int) -> tuple[str, Draws | None, Iterator[Array]]:
        clusters, exchange = self.clusters, self.exchange
        if clusters is None:
            draws = self.draws.orders(like_rows(x), exchange, cells_each)
            return f"{PREDICTORS}, rows{exchange.words}", draws, (x[o] for o in draws.batches)
        if exchange.series is not None:
            return "a series cannot be shifted in clusters", None, iter(())
        if is_constant_within(x, clusters):
            own, firsts = of_groups(x, clusters), of_groups(np.arange(len(x)), clusters)
            draws = self.draws.orders(like_rows(own), exchange.of(firsts), cells_each)
            moves = (own[orders[:, clusters]] for orders in draws.batches)
            return f"{PREDICTORS}, whole clusters{exchange.words}", draws, moves
        # The rows of two clusters need not correspond, nor be as many. A sign fits any cluster.
        if clusters.max() + 1 < FEWEST_FLIPPED:
            return "too few clusters to flip their signs", None, iter(())
        strata = exchange.strata
        fixed = 0 if strata is None else group_means(x, strata)[strata]
        draws = self.draws.flips(clusters, cells_each)
        moves = (fixed + signs[:, :, None] * (x - fixed) for signs in draws.batches)
        return f"{SIGNS}, whole clusters{exchange.words}", draws, moves


def _table(outcomes: dict[str, Outcome]) -> pd.DataFrame:
    lines = [(one.f, one.p, one.scheme, one.least_p) for one in outcomes.values()]
    frame = pd.DataFrame(lines, list(outcomes), ["statistic", "PR(>F)", "scheme", "min_p"])
    frame.attrs["null"] = NullDistributions({k: one.null.tolist() for k, one in outcomes.items()})
    warn_if_too_few(frame)
    return frame
