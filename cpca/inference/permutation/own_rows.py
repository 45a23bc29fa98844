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
from cpca.linalg.basis import extend, span
from cpca.linalg.groups import membership
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import ALIASED, NEGLIGIBLE

_BATCH_CELLS = 2**21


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
        """Of each flip's sum of squares, for the mean pattern of the gaps."""
        fits = self._fits
        seen = fits.observed.seen
        sizes = ratio(fits.observed.masses @ self._residuals**2, fits.observed.counts, 0)
        present = seen @ sizes
        root = np.sqrt(self._weights * present)[self._row_of, None]
        columns = fits.columns[self._row_of] * root
        reduced = span(columns[:, : self._start])
        tested = columns[:, self._start :]
        tested = extend(reduced, tested, ALIASED * np.linalg.norm(tested, axis=0))[0]
        left = 1 - np.sum(reduced**2, axis=1)
        spreads = self._weights * ratio(np.sum(self._residuals**2, axis=1), present, 0)
        spreads = ratio(spreads[self._row_of], np.where(left > NEGLIGIBLE, left, 0), 0)
        # One row's few responses say little of its spread.
        trust = len(sizes) / (len(sizes) + 20)
        spreads = 1 - trust + trust * ratio(spreads, spreads.mean(), 1)
        shares = (reduced[:, :, None] * tested[:, None]).reshape(len(root), -1)
        plain, weighted = (
            (self._signs @ (membership(units, weights).T @ shares)).reshape(
                len(self._signs), reduced.shape[1], tested.shape[1]
            )
            for weights in (None, spreads)
        )
        whole = spreads @ np.sum(tested**2, axis=1)
        taken = plain * (2 * weighted - (reduced.T * spreads) @ reduced @ plain)
        expected = 1 - ratio(taken.sum(axis=(1, 2)), whole, 0)
        return np.where(expected > np.sqrt(NEGLIGIBLE), expected, 0)
