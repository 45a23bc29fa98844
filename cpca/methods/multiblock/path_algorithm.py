"""Wold's iteration for one component of every block of a path diagram."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpca.arguments import Mode
from cpca.errors import (
    CPCAError,
    listing,
)
from cpca.linalg.arrays import Array
from cpca.linalg.svd import signs
from cpca.linalg.tolerances import ALIASED, EXACT_FIT
from cpca.methods.multiblock.blocks import column_lengths
from cpca.methods.multiblock.narrowing import Narrowed, narrowed

_STARTS = 4  # for each block
_PASSES = 20  # over a block, in a usual run from one start


@dataclass(frozen=True)
class Diagram:
    parents: dict[str, list[str]]
    modes: Mapping[str, Mode]  # of every block, in their order
    divisor: float = 1.0  # which turns the blocks' cross-products into covariances
    df: float = np.inf

    def neighbours(self, block: str) -> list[str]:
        return [
            b
            for b in self.modes
            if b in self.parents.get(block, ()) or block in self.parents.get(b, ())
        ]

    def standard(self, block: str, scores: Array) -> Array:
        if not scores.any():
            raise CPCAError(
                f"The block {block!r} is uncorrelated with its neighbours, so it has no component."
            )
        return np.asarray(scores * (np.sqrt(self.divisor) / np.linalg.norm(scores)))

    def strength(self, stage: Stage) -> Array:
        """The absolute correlation along each path."""
        paths = [
            (block, parent) for block, its_parents in self.parents.items() for parent in its_parents
        ]
        return np.abs([stage.scores[a] @ stage.scores[b] for a, b in paths]) / self.divisor


@dataclass(frozen=True)
class Stage:
    weights: dict[str, Array]
    scores: dict[str, Array]
    loadings: dict[str, Array]
    rounds: int
    converged: bool
    has_rivals: bool = False  # other starts settled in other solutions

    def widened(self, axes: Mapping[str, Narrowed]) -> Stage:
        """On the variables of the blocks that were narrowed, whose loadings then set the signs."""
        weights = {}
        scores = {}
        loadings = {}
        for block, of_block in axes.items():
            both = of_block.widened(np.column_stack([self.weights[block], self.loadings[block]]))
            flip = signs(both[:, 1:])[0]
            weights[block] = flip * both[:, 0]
            scores[block] = flip * self.scores[block]
            loadings[block] = flip * both[:, 1]
        return replace(self, weights=weights, scores=scores, loadings=loadings)


def solve_stages(
    diagram: Diagram,
    blocks: list[Array],
    n: int,
    max_iter: int,
    tol: float,
    near: list[dict[str, Array]] | None = None,
) -> list[Stage]:
    """Each on what the earlier ones leave. A resample starts from the weights that it is `near`."""
    values = dict(zip(diagram.modes, blocks, strict=True))
    stages = list[Stage]()
    sizes = {block: column_lengths(x) for block, x in values.items()}
    passes = _PASSES * (1 + _STARTS * len(values)) if near is None else _PASSES
    for k in range(n):
        lengths = sizes
        if stages:
            last = stages[-1]
            values = {b: x - np.outer(last.scores[b], last.loadings[b]) for b, x in values.items()}
            lengths = {block: column_lengths(x) for block, x in values.items()}
        # A variable that is used up gets an infinite length, and so drops out when divided by it.
        lengths = {b: np.where(x > EXACT_FIT * sizes[b], x, np.inf) for b, x in lengths.items()}
        spent = [block for block in values if np.isinf(lengths[block]).all()]
        if spent:
            raise CPCAError(
                f"The block {listing(spent)} has no variance left for component {k + 1}."
            )
        # Mode A is invariant to a rotation of the block. The least norm of mode B is not.
        axes = {
            b: narrowed(x, passes) if diagram.modes[b] == "A" else Narrowed(x)
            for b, x in values.items()
        }
        short = {block: one.short for block, one in axes.items()}
        solvers = {
            b: x.T if diagram.modes[b] == "A" else _regression(b, x, lengths[b], diagram.df)
            for b, x in short.items()
        }
        if near is None:
            stage = _best_stage(diagram, values, lengths, short, solvers, max_iter, tol)
        else:
            start = {b: diagram.standard(b, x @ near[k][b]) for b, x in values.items()}
            stage = _iterate(diagram, short, solvers, start, max_iter, tol)
        stages.append(stage.widened(axes))
    return stages


def relations(diagram: Diagram, stages: list[Stage]) -> dict[str, Array]:
    """The inner and the outer relations, with a column for each stage."""
    tables: dict[str, list[Any]] = {"params": [], "rsquared": [], "weights": [], "loadings": []}
    for stage in stages:
        slopes = []
        shares = []
        for block, names in diagram.parents.items():
            parents = np.column_stack([stage.scores[name] for name in names])
            slopes.append(np.linalg.lstsq(parents, stage.scores[block], rcond=None)[0])
            shares.append(np.sum((parents @ slopes[-1]) ** 2) / diagram.divisor)
        tables["params"].append(np.concatenate(slopes))
        tables["rsquared"].append(shares)
        tables["weights"].append(np.concatenate([stage.weights[b] for b in diagram.modes]))
        tables["loadings"].append(np.concatenate([stage.loadings[b] for b in diagram.modes]))
    return {name: np.array(columns).T for name, columns in tables.items()}


def scores_of(stages: list[Stage], block: str, values: Array) -> Array:
    """For any rows, by the same steps as in the fit."""
    scores = []
    for stage in stages:
        weights = stage.weights[block]
        loadings = stage.loadings[block]
        scores.append(values @ weights / (loadings @ weights))  # which gives them unit variance
        values = values - np.outer(scores[-1], loadings)
    return np.column_stack(scores)


def _best_stage(
    diagram: Diagram,
    values: dict[str, Array],
    lengths: dict[str, Array],
    short: dict[str, Array],
    solvers: dict[str, Array],
    max_iter: int,
    tol: float,
) -> Stage:
    """From several starts, since the iteration can settle in more than one solution."""
    # An uneven start cannot be orthogonal to a symmetric solution.
    uneven = {
        b: diagram.standard(b, x @ np.sqrt(np.arange(x.shape[1]) + 2.0)) for b, x in values.items()
    }
    best = _iterate(diagram, short, solvers, uneven, max_iter, tol)
    reached = []
    for variable in _leading_variables(diagram, values, lengths):
        # A variable that is uncorrelated with some block is no start for it.
        with suppress(CPCAError):
            start = {b: diagram.standard(b, x @ (solvers[b] @ variable)) for b, x in short.items()}
            reached.append(_iterate(diagram, short, solvers, start, max_iter, tol))
    settled = [stage for stage in (best, *reached) if stage.converged]
    strengths = [diagram.strength(stage).sum() for stage in settled]
    margin = max(1e-6, 100 * tol)
    if not settled:
        return best
    chosen = next(k for k, strength in enumerate(strengths) if strength > max(strengths) - margin)
    return replace(settled[chosen], has_rivals=bool(np.ptp(strengths) > margin))


def _leading_variables(
    diagram: Diagram, values: dict[str, Array], lengths: dict[str, Array]
) -> Iterator[Array]:
    """Of each block, those that correlate most with its neighbours, whatever their order."""
    for block, x in values.items():
        neighbours = diagram.neighbours(block)
        strengths = sum(_strengths(x, values[other], lengths[other]) for other in neighbours)
        for k in np.argsort(-np.sqrt(strengths) / lengths[block])[:_STARTS]:
            yield x[:, k] / lengths[block][k]


def _strengths(x: Array, other: Array, lengths: Array) -> Array:
    """Each variable's squared products with the other block's variables at unit length, summed."""
    if min(x.shape[1], other.shape[1]) > len(x):  # the same products, from fewer columns
        return column_lengths(narrowed(other / lengths).short.T @ x) ** 2
    return column_lengths((other.T @ x) / lengths[:, None]) ** 2


def _iterate(
    diagram: Diagram,
    values: dict[str, Array],
    solvers: dict[str, Array],
    scores: dict[str, Array],
    max_iter: int,
    tol: float,
) -> Stage:
    weights = {}
    rounds = 0
    change = np.inf
    while change > tol and rounds < max_iter:
        rounds = rounds + 1
        change = 0.0
        for block, x in values.items():
            others = [scores[other] for other in diagram.neighbours(block)]
            new = solvers[block] @ sum(
                np.copysign(1, other @ scores[block]) * other for other in others
            )
            before = scores[block]
            scores[block] = diagram.standard(block, x @ new)
            weights[block] = new / np.linalg.norm(new)
            change = max(
                change, float(np.linalg.norm(scores[block] - before) / np.sqrt(diagram.divisor + 1))
            )
    loadings = {block: x.T @ scores[block] / diagram.divisor for block, x in values.items()}
    return Stage(weights, scores, loadings, rounds, change <= tol)


def _regression(block: str, x: Array, lengths: Array, df: float) -> Array:
    left, values, right = np.linalg.svd(x / lengths, full_matrices=False)
    keep = values > ALIASED * values[0]
    if keep.sum() >= df:
        raise CPCAError(
            f"The block {block!r} has too many variables for its rows in mode B. Use mode A."
        )
    return np.asarray((right[keep].T / values[keep] / lengths[:, None]) @ left[:, keep].T)
