"""Components refitted on reweighted rows, aligned with the original ones.

The common case, a part within the row design in a fixed metric, is done for a whole batch by one
matrix product. Anything else reruns the engine on the arrays, one replicate at a time.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from cpca.core.decomposition import Decomposition, has_columns
from cpca.core.loops import original_problem, solve
from cpca.core.piece import Piece
from cpca.core.problem import Problem
from cpca.core.turning import Turn
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.svd import procrustes


@dataclass
class Replicates:
    """Stacks of unaligned solutions, NaN where a replicate has none."""

    d: Array
    loadings: Array  # V D, on the scale of the original's
    g_weights: Array
    g_loadings: Array
    h_weights: Array  # times D
    h_loadings: Array  # times D
    rows: Array  # U D, where every replicate has the same rows
    deficient: Array

    @classmethod
    def joined(cls, parts: list[Replicates]) -> Replicates:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def tables(self, found: Decomposition, turn: Turn, align: str) -> dict[str, Array]:
        """Aligned with `found`, turned as it was, and on the scale of its public tables."""
        target = found.partition.cols.metric.apply(found.v * found.d)
        loadings = np.nan_to_num(self.loadings)
        if align == "procrustes":
            back = procrustes(loadings, target)
        else:
            back = np.where(np.sum(loadings * target, axis=1) < 0, -1.0, 1.0)[:, None] * np.eye(
                len(found.d)
            )
        pattern, left = back @ turn.pattern, back @ turn.left
        lengths = np.linalg.norm(self.d[:, :, None] * pattern, axis=1)[:, None]
        return {
            "loadings": self.loadings @ pattern / np.sqrt(found.partition.prepared.divisor),
            "g_weights": self.g_weights @ left,
            "g_loadings": self.g_loadings @ left,
            "h_weights": self.h_weights @ pattern / lengths,
            "h_loadings": self.h_loadings @ pattern / lengths,
            "row_coordinates": self.rows @ pattern,
            "ss": self.d**2 if turn.method is None else lengths[:, 0] ** 2,
        }


class Replicator:
    def __init__(self, found: Decomposition) -> None:
        self.found, self.partition = found, found.partition
        self.problem = original_problem(found.partition)
        self.problem.row_weights()  # refuses rows that are not independent
        found.piece.within(found.partition)  # refuses parts that cannot be found again
        self._batch = _Batch(found) if _Batch.applies(found) else None

    @property
    def cells_each(self) -> int:
        return max(self.partition.rows.basis.rank, 1) * max(self.problem.values.shape)

    def reweighted(self, counts: Array) -> Replicates:
        """One replicate for each row of `counts`."""
        if self._batch is None:
            return self.refitted(self.problem.resample(row) for row in counts)
        replicates, regular = self._batch.run(counts)
        if not regular.all():
            others = self.refitted(self.problem.resample(row) for row in counts[~regular])
            for field in fields(Replicates):
                getattr(replicates, field.name)[~regular] = getattr(others, field.name)
        return replicates

    def refitted(self, problems: Iterable[Problem], same_rows: bool = False) -> Replicates:
        return Replicates.joined([self._one(problem, same_rows) for problem in problems])

    def _one(self, problem: Problem, same_rows: bool) -> Replicates:
        count = len(self.found.d)
        try:
            again = self.found.piece.within(solve(problem)).decompose(count)
        except CPCAError:  # such as a response that became constant
            again = self.found
        lost = [
            getattr(again.partition, name).basis.rank < getattr(self.partition, name).basis.rank
            for name in ("rows", "cols")
        ]
        failed = again is self.found or len(again.d) < count
        arrays = self._arrays(self.found if failed else again, lost, same_rows)
        stacks = [np.full_like(a, np.nan)[None] if failed else a[None] for a in arrays]
        return Replicates(*stacks, deficient=np.array([any(lost) and not failed]))  # type: ignore[misc]

    def _arrays(self, again: Decomposition, lost: list[bool], same_rows: bool) -> list[Array]:
        partition, none = again.partition, np.zeros((0, len(again.d)))
        rescale = np.sqrt(self.partition.prepared.divisor / partition.prepared.divisor)
        d = again.d * rescale
        arrays = [d, _observed(again.v * d, partition.cols)]
        for side, factor, gone in (
            (partition.rows, 1 / rescale, lost[0]),
            (partition.cols, d, lost[1]),
        ):
            weights = again.weights(side) * factor if has_columns(side) else none
            correlations = again.correlations(side) * (1 if side is partition.rows else d)
            # With a level gone, the other weights are measured from a different reference.
            arrays += [weights * (np.nan if gone else 1), correlations]
        return [*arrays, _observed(again.u * d, partition.rows) if same_rows else none]


def _observed(vectors: Array, side: Any) -> Array:
    """A category that a resampled table never drew has no coordinates."""
    unseen = not side.design.intercept or not side.centre or not side.metric.singular
    return vectors if unseen else np.where(side.metric.vector[:, None] > 0, vectors, np.nan)


class _Batch:
    def __init__(self, found: Decomposition) -> None:
        self.found, partition = found, found.partition
        rows, (choice, _, typ) = partition.rows, found.piece.choices[0]
        terms = rows.find(choice)[0]
        given = rows.centre + rows.conditions if terms == rows.model else rows.given(terms, typ)
        reduced = rows.span(
            given, (), typ == 3 and terms != rows.model and terms[0] not in rows.conditions
        )
        self._axes = np.hstack([reduced.axes, found.piece.blocks[0].rows.axes])
        self._start = reduced.width
        values = partition.toarray(found.piece.shifted)
        self._basis = np.ascontiguousarray(rows.vectors.T)
        self._both = np.hstack([values, rows.vectors])
        self._centred = values - values.mean(axis=0) if partition.problem.scale else None

    @staticmethod
    def applies(found: Decomposition) -> bool:
        piece, partition = found.piece, found.partition
        problem = partition.problem
        if type(piece) is not Piece or len(piece.blocks) > 1 or type(problem) is not Problem:
            return False
        (choice, _, typ), block = piece.choices[0], piece.blocks[0]
        terms = partition.rows.find(choice)[0]
        simple = terms == partition.rows.model or len(terms) == 1
        fixed = not isinstance(problem.col_metric, str) and not partition.cols.metric.singular
        dense = not (sparse.issparse(problem.values) or sparse.issparse(problem.rows.matrix))
        inner = not block.rows.outer and typ != "simultaneous" and bool(terms)
        return simple and fixed and dense and inner and partition.loops is None

    def run(self, counts: Array) -> tuple[Replicates, Array]:
        found, partition = self.found, self.found.partition
        rows, cols, problem = partition.rows, partition.cols, partition.problem
        width, count, nobs = len(self._basis), len(found.d), counts.sum(axis=1)
        weights = counts * problem.row_weights()
        if problem.normalise:
            weights *= ratio(nobs, weights.sum(axis=1), 0)[:, None]
        both = (weights[:, None, :] * self._basis).reshape(-1, weights.shape[1]) @ self._both
        both = both.reshape(len(counts), width, -1)
        inner, gram = both[:, :, :-width], both[:, :, -width:]
        regular = np.linalg.eigvalsh(gram)[:, 0] > 1e-6
        gram = np.where(regular[:, None, None], gram, np.eye(width))
        root = np.linalg.cholesky(self._axes.T @ gram @ self._axes)
        reader = (np.linalg.inv(root) @ self._axes.T)[:, self._start :]
        small = reader @ inner
        if self._centred is not None:
            sums = weights @ self._centred
            squares = weights @ self._centred**2 - ratio(sums**2, weights.sum(axis=1)[:, None], 0)
            regular &= np.all(squares > 1e-6 * nobs[:, None], axis=1)
            small *= np.sqrt(ratio(nobs[:, None] - 1, squares, 0))[:, None]
        flat = cols.project(found.piece.blocks[0].cols, small.reshape(-1, small.shape[2]).T)
        white = cols.metric.whiten(flat).T.reshape(*small.shape[:2], -1)
        squares, vectors = np.linalg.eigh(white @ white.transpose(0, 2, 1))
        squares, vectors = squares[:, ::-1][:, :count], vectors[:, :, ::-1][:, :, :count]
        regular &= squares[:, -1] > 1e-8 * squares[:, 0]
        rescale = np.sqrt(partition.prepared.divisor / np.maximum(nobs - 1, 1))[:, None, None]
        loadings = flat.T.reshape(small.shape).transpose(0, 2, 1) @ vectors * rescale
        on_rows = reader.transpose(0, 2, 1) @ vectors
        on_cols = _each(lambda v: cols.basis.read(cols.metric.apply(v)), loadings)
        replicates = Replicates(
            np.sqrt(np.maximum(squares, 0)) * rescale[:, 0],
            loadings,
            _each(rows.weights, on_rows) / rescale if has_columns(rows) else loadings[:, :0],
            self._correlations(gram, on_rows),
            _each(cols.weights, on_cols) if has_columns(cols) else loadings[:, :0],
            cols.unit_columns.T @ on_cols,
            loadings[:, :0],
            np.zeros(len(counts), bool),
        )
        return replicates, regular

    def _correlations(self, gram: Array, coordinates: Array) -> Array:
        rows = self.found.partition.rows
        if rows.removed_rank:
            gram = gram - gram[:, :, :1] @ gram[:, :1] / gram[:, :1, :1]
        weighted = gram @ rows.unit_columns
        lengths = np.sqrt(np.sum(weighted * rows.unit_columns, axis=1))
        return weighted.transpose(0, 2, 1) @ coordinates / lengths[:, :, None]


def _each(linear: Any, stack: Array) -> Array:
    """Apply one linear map to every matrix of a stack."""
    draws, height, count = stack.shape
    mapped = linear(stack.transpose(1, 0, 2).reshape(height, draws * count))
    return np.asarray(mapped.reshape(len(mapped), draws, count).transpose(1, 0, 2))
