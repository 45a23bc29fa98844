"""Tests of responses with gaps, which flip the signs of the rows' scores.

Rows cannot change places, as each has gaps of its own and those may go with the design. But under
the reduced model a row's score is as likely to have either sign (Hemerik, Goeman and Finos 2020).
All the responses meet the same signs. Fitting the reduced model shrinks a flipped sum, so each is
divided by its expectation (De Santis and others 2025), for rows that may differ in spread.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpca.engine.own_rows import OwnFits
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.outcome import Move, NoTest, Outcome, Scheme, judged, reaches
from cpca.linalg.arrays import Array, check_fits, ratio
from cpca.linalg.groups import membership
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import ALIASED, NEGLIGIBLE

_BATCH_CELLS = 2**21
_MOST_PATTERNS = 400  # of gaps, from which the flips' expectations are found


class ScoreFlips:
    """Of the columns of `fits` from `start` on, beside the earlier ones."""

    def __init__(self, fits: OwnFits, start: int, design: PermutationDesign) -> None:
        observed = fits.observed
        self._fits = fits
        self._start = start
        self._row_of = np.repeat(np.arange(len(fits.y)), observed.repeats.astype(int))
        self._weights = ratio(observed.masses, observed.repeats, 0)
        self._residuals = fits.residuals(start)
        self._move = Move(
            Scheme.SCORE_SIGNS, "rows" if design.clusters is None else "whole clusters"
        )
        self.refusal = None
        units = design.of_rows(self._row_of).signs_of_clusters(len(self._row_of))
        if isinstance(units, NoTest):
            self.refusal = units
            return
        if not fits.is_kept[:, start:].any():
            self.refusal = NoTest("0 df")
            return
        count = int(units.max()) + 1
        check_fits(count * design.source.count, "These signs", "Draw fewer permutations.")
        self._summing = membership(units).T @ membership(self._row_of, None)
        self._summing.resize(count, len(fits.y))
        self._draws = design.source.flips(np.arange(count), count)
        self._signs = np.vstack([np.ones(count), *self._draws.batches])
        self._expected = self._expectations(units)

    def of_all(self, f: float) -> Outcome:
        """Over all the responses. The permuted statistics are put on the scale of `f`."""
        if self.refusal is not None:
            return Outcome(self.refusal, f)
        signs = self._signs
        if signs.shape[1] < len(signs):
            flat = (scores.reshape(len(scores), -1) for _, scores in self._scores(signs.shape[1]))
            sums = np.sum(signs @ sum(one @ one.T for one in flat) * signs, axis=1)
        else:
            by_batch = (self._squares(scores) for _, scores in self._scores(len(signs)))
            sums = sum(squares.sum(axis=1) for squares in by_batch)
        values = ratio(sums, self._expected)
        outcome = judged([self._move], self._draws, values[0], values[1:])
        return replace(outcome, f=f, null=outcome.null * ratio(f, values[0], 1))

    def of_each(self) -> tuple[Array, Array]:
        """Each response's p, and that under the largest of all (Westfall and Young 1993)."""
        width = self._fits.y.shape[1]
        p, observed = np.full((2, width), np.nan)
        if self.refusal is not None:
            return p, p
        usable = self._expected > 0
        largest = np.zeros(usable.sum())
        for chosen, scores in self._scores(len(self._signs)):
            own = np.einsum("upc,upc->p", scores, scores)
            values = self._squares(scores)[usable] / self._expected[usable, None] * ratio(1, own, 0)
            observed[chosen] = np.where(own > 0, values[0], np.nan)
            p[chosen] = np.where(own > 0, np.mean(reaches(values, values[0]), axis=0), np.nan)
            largest = np.maximum(largest, values.max(axis=1))
        beaten = np.searchsorted(np.sort(largest), observed * (1 - NEGLIGIBLE))
        return p, np.where(np.isnan(p), np.nan, 1 - beaten / len(largest))

    def _squares(self, scores: Array) -> Array:
        sums = (self._signs @ scores.reshape(len(scores), -1)).reshape(-1, *scores.shape[1:])
        return np.asarray(np.einsum("dpc,dpc->dp", sums, sums))

    def _scores(self, height: int) -> Iterator[tuple[slice, Array]]:
        """Some responses, and their scores as units by responses by tested columns."""
        fits = self._fits
        rows, width = fits.y.shape
        tested = fits.columns.shape[1] - self._start
        size = max(_BATCH_CELLS // (max(rows, height) * tested), 1)
        with progress(width, "responses") as advance:
            for first in range(0, width, size):
                chosen = slice(first, first + size)
                scores = fits.own_columns(self._start, chosen)
                scores *= (self._residuals[:, chosen] * self._weights[:, None])[:, :, None]
                yield (
                    chosen,
                    (self._summing @ scores.reshape(rows, -1)).reshape(-1, *scores.shape[1:]),
                )
                advance(scores.shape[1])

    def _expectations(self, units: Array) -> Array:
        """Of each flip's sum of squares, over that of the data."""
        fits = self._fits
        start = self._start
        sizes = ratio(fits.observed.masses @ self._residuals**2, fits.df_resid, 0)
        chosen, shares = _representatives(sizes, len(self._row_of) * fits.columns.shape[1])
        # Responses by individuals by columns, which are orthonormal for each response.
        columns = fits.own_columns(0, chosen) * np.sqrt(self._weights)[:, None, None]
        columns = columns[self._row_of].transpose(1, 0, 2)
        squares = ratio(np.sum(self._residuals**2, axis=1), fits.observed.seen @ sizes, 0)
        seen = fits.observed.seen[self._row_of][:, chosen].T * shares[:, None]
        reduced = columns[:, :, :start]
        spreads = _row_variances((self._weights * squares)[self._row_of], reduced, seen)
        # One row's few responses say little of its spread.
        trust = len(sizes) / (len(sizes) + 20)
        spreads = 1 - trust + trust * ratio(spreads, spreads.mean(), 1)
        spread = reduced * spreads[:, None]
        kept = 2 * spread - reduced @ (reduced.transpose(0, 2, 1) @ spread)
        kept *= shares[:, None, None]
        summing = membership(units).T
        signs = self._signs
        is_few = signs.shape[1] < min(len(signs), len(chosen) * start)
        taken = np.zeros(len(signs))
        for tested in columns[:, :, start:].transpose(2, 0, 1):
            left, right = (
                summing @ (side * tested[:, :, None]).transpose(1, 0, 2).reshape(len(units), -1)
                for side in (reduced, kept)
            )
            if is_few:
                taken += np.sum(signs @ (left @ right.T) * signs, axis=1)
            else:
                taken += np.sum((signs @ left) * (signs @ right), axis=1)
        whole = shares @ np.sum(columns[:, :, start:] ** 2, axis=2) @ spreads
        expected = 1 - ratio(taken, whole, 0)
        return np.where(expected > np.sqrt(NEGLIGIBLE), expected, 0)


def _representatives(sizes: Array, cells: int) -> tuple[Array, Array]:
    """The responses that stand for all, with their weights: a sample in proportion to size."""
    most = int(np.clip(_BATCH_CELLS // cells, 8, _MOST_PATTERNS))
    if len(sizes) <= most:
        return np.arange(len(sizes)), sizes
    order = np.argsort(sizes)  # so that the responses' own order does not matter
    cumulative = np.cumsum(sizes[order])
    places = np.searchsorted(cumulative, (np.arange(most) + 0.5) / most * cumulative[-1])
    chosen, counts = np.unique(order[places], return_counts=True)
    return chosen, counts.astype(float)


def _row_variances(squares: Array, bases: Array, seen: Array) -> Array:
    """The variances under which the rows' residuals would have these mean squares.

    A residual holds a little of the other rows' errors too. With thousands of responses that bias
    is as large as the statistic's own spread, so it is solved for (Hartley, Rao and Kiefer 1969).
    `bases` has an orthonormal basis for each response, and `seen` that one's weight in each row.
    """
    weights = ratio(seen, seen.sum(axis=0), 0)
    leverages = np.sum(weights * np.sum(bases**2, axis=2), axis=0)
    left = np.where(leverages < 1 - ALIASED, 1 - leverages, 0)
    variances = ratio(squares, left, 0)
    for _ in range(3):
        inner = bases.transpose(0, 2, 1) @ (bases * variances[:, None])
        shared = np.sum(weights * np.sum(bases @ inner * bases, axis=2), axis=0)
        expected = (1 - 2 * leverages) * variances + shared
        variances = np.maximum(variances + ratio(squares - expected, left, 0), 0)
    return np.asarray(variances)
