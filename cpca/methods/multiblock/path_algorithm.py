"""Wold's iteration for one component of every block of a path diagram."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Mode
from cpca.errors import (
    CPCAError,
)
from cpca.formula.intake.study import Study
from cpca.linalg.arrays import Array, upper_triangle
from cpca.linalg.svd import signs
from cpca.report.formats import some

_STARTS = 4  # for each block


@dataclass(frozen=True)
class Diagram:
    values: dict[str, Array]  # centred, and perhaps scaled
    labels: dict[str, pd.Index]
    parents: dict[str, list[str]]
    modes: Mapping[str, Mode]
    study: Study

    def neighbours(self, block: str) -> list[str]:
        return [
            b
            for b in self.values
            if b in self.parents.get(block, ()) or block in self.parents.get(b, ())
        ]

    def facts(self) -> dict[str, Any]:
        paths = "; ".join(
            f"{block} ~ {' + '.join(parents)}" for block, parents in self.parents.items()
        )
        blocks = {
            f"Block {b}"[:24]: f"mode {self.modes[b]}; {some(labels)}"
            for b, labels in self.labels.items()
        }
        return {"Paths": paths, "Rows": f"{len(self.study.rows):,}", **blocks}


@dataclass(frozen=True)
class Stage:
    weights: dict[str, Array]
    scores: dict[str, Array]
    loadings: dict[str, Array]
    rounds: int
    converged: bool
    has_rivals: bool = False  # other starts settled in other solutions


def solve_stage(
    diagram: Diagram, values: dict[str, Array], sizes: dict[str, Any], max_iter: int, tol: float
) -> Stage:
    """The best solution from several starts, since the iteration can settle in more than one."""
    solvers = {
        b: x.T if diagram.modes[b] == "A" else _regression(b, x, sizes[b])
        for b, x in values.items()
    }
    # An uneven start cannot be orthogonal to a symmetric solution.
    uneven = {b: _standard(b, x @ np.sqrt(np.arange(x.shape[1]) + 2.0)) for b, x in values.items()}
    best, reached = _iterate(diagram, values, solvers, uneven, max_iter, tol), []
    for variable in _leading_variables(diagram, values, sizes):
        # A variable that is uncorrelated with some block is no start for it.
        with suppress(CPCAError):
            start = {b: _standard(b, x @ (solvers[b] @ variable)) for b, x in values.items()}
            reached.append(_iterate(diagram, values, solvers, start, max_iter, tol))
    settled = [stage for stage in (best, *reached) if stage.converged]
    strengths, margin = [_strength(diagram, stage) for stage in settled], max(1e-6, 100 * tol)
    if not settled:
        return best
    chosen = next(k for k, strength in enumerate(strengths) if strength > max(strengths) - margin)
    return replace(settled[chosen], has_rivals=bool(np.ptp(strengths) > margin))


def _leading_variables(
    diagram: Diagram, values: dict[str, Array], sizes: dict[str, Any]
) -> Iterator[Array]:
    """Of each block, those that correlate most with its neighbours, whatever their order."""
    units = {}
    for block, x in values.items():
        lengths = np.linalg.norm(x, axis=0)
        units[block] = x / np.where(lengths > 1e-10 * sizes[block], lengths, np.inf)
    for block, x in units.items():
        others = np.hstack([units[other] for other in diagram.neighbours(block)])
        if len(x) < others.shape[1]:  # the same products, from fewer columns
            others = upper_triangle(others.T).T
        for k in np.argsort(-np.linalg.norm(others.T @ x, axis=0))[:_STARTS]:
            yield x[:, k]


def _strength(diagram: Diagram, stage: Stage) -> float:
    """The sum of the absolute correlations along the paths."""
    paths = [(block, parent) for block, parents in diagram.parents.items() for parent in parents]
    return float(sum(abs(np.corrcoef(stage.scores[a], stage.scores[b])[0, 1]) for a, b in paths))


def _iterate(
    diagram: Diagram,
    values: dict[str, Array],
    solvers: dict[str, Array],
    scores: dict[str, Array],
    max_iter: int,
    tol: float,
) -> Stage:
    weights, rounds, change = {}, 0, np.inf
    while change > tol and rounds < max_iter:
        rounds, change = rounds + 1, 0.0
        for block, x in values.items():
            others = [scores[other] for other in diagram.neighbours(block)]
            new = solvers[block] @ sum(
                np.copysign(1, other @ scores[block]) * other for other in others
            )
            before, scores[block] = scores[block], _standard(block, x @ new)
            weights[block] = new / np.linalg.norm(new)
            change = max(change, float(np.std(scores[block] - before)))
    flips = {block: signs((x.T @ scores[block])[:, None])[0] for block, x in values.items()}
    scores = {block: flips[block] * scores[block] for block in values}
    loadings = {block: x.T @ scores[block] / (len(x) - 1) for block, x in values.items()}
    return Stage(
        {block: flips[block] * weights[block] for block in values},
        scores,
        loadings,
        rounds,
        change <= tol,
    )


def _regression(block: str, x: Array, size: Array) -> Array:
    lengths = np.linalg.norm(x, axis=0)
    lengths = np.where(lengths > 1e-10 * size, lengths, np.inf)
    left, values, right = np.linalg.svd(x / lengths, full_matrices=False)
    keep = values > 1e-7 * values[0]
    if keep.sum() >= len(x) - 1:
        raise CPCAError(
            f"The block {block!r} has too many variables for its rows in mode B. Use mode A."
        )
    return np.asarray((right[keep].T / values[keep] / lengths[:, None]) @ left[:, keep].T)


def _standard(block: str, scores: Array) -> Array:
    if not scores.any():
        raise CPCAError(
            f"The block {block!r} is uncorrelated with its neighbours, so it has no component."
        )
    return np.asarray(scores / np.std(scores, ddof=1))
