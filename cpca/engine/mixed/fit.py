"""The outline of a mixed model's fit, and what it keeps.

The responses go in batches, so memory does not grow with them. A fit keeps each one's variances and
coefficients. All else is one more evaluation of the criterion, at its minimum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpca.engine.mixed.criterion import Criterion
from cpca.engine.mixed.design import MixedDesign
from cpca.engine.mixed.newton import Local, Minimum, minimise
from cpca.engine.mixed.sums import Layout, Sums
from cpca.linalg.arrays import Array
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import EXACT_FIT, NEGLIGIBLE, ORTHOGONAL

_SCORING_STEPS = 2
# With fewer units than this in some grouping, the criterion can have several minima.
_MANY_UNITS = 60


class Batch(NamedTuple):
    """Some responses, less their least-squares fit and at unit size, which keeps their digits."""

    design: MixedDesign
    places: Array
    sums: Sums
    unseen: Array  # see Criterion
    offsets: Array  # the coefficients that were taken out
    sizes: Array  # what they were divided by; 0 if nothing was left
    has_df: Array  # more rows than the fixed terms take

    def at(self, roots: list[Array], chosen: Array | None = None) -> Criterion:
        if chosen is None or len(chosen) == len(self.places):
            return Criterion(self.design, self.sums, self.unseen, roots)
        return Criterion(self.design, self.sums.take(chosen), self.unseen[chosen], roots)

    def coefficients(self, criterion: Criterion) -> Array:
        fitted = criterion.coefficients[:, : self.offsets.shape[1]]
        return np.asarray(self.offsets + fitted * self.sizes[:, None])


def batches(design: MixedDesign, Y: Array) -> Iterator[Batch]:
    """The responses without gaps share their design's sums, and so go apart from the others."""
    first, *others = design.groupings
    F = np.hstack([design.X, *(grouping.spread_out() for grouping in others)])
    layout = Layout(first, F, design.weights)
    has_gaps = np.isnan(np.ones(len(Y)) @ Y)
    for gaps in (False, True):
        chosen = np.flatnonzero(has_gaps == gaps)
        size = layout.batch_size(gaps) if len(chosen) else 1
        for start in range(0, len(chosen), size):
            places = chosen[start : start + size]
            yield _batch(design, layout, places, Y[:, places])


def _batch(design: MixedDesign, layout: Layout, places: Array, y: Array) -> Batch:
    X = design.X
    p = X.shape[1]
    is_seen = ~np.isnan(y)
    weighted = X * design.weights[:, None]
    if is_seen.all():
        products = (weighted.T @ X)[None]
    else:
        products = (is_seen.T @ (weighted[:, :, None] * X[:, None]).reshape(len(X), -1)).reshape(
            -1, p, p
        )
    values, vectors = np.linalg.eigh(products)
    unseen = (vectors * (values < EXACT_FIT)[:, None]) @ vectors.transpose(0, 2, 1)
    inverse = np.linalg.inv(products + unseen)
    left = np.where(is_seen, y, 0)
    whole = np.sqrt(design.weights @ left**2)
    offsets = np.zeros((len(places), p))
    for _ in range(2):  # the second takes out the rounding of a large mean
        more = (inverse @ (left.T @ weighted)[:, :, None])[:, :, 0]
        left = np.where(is_seen, left - X @ more.T, 0)
        offsets += more
    if unseen.any():  # what the gaps leave open is filled so that the fit varies least
        mean = X.sum(axis=0)
        centring = np.eye(p) - np.outer(mean, mean) / len(X)
        filling = np.linalg.pinv(centring @ unseen, 1e-8) * unseen.any(axis=(1, 2), keepdims=True)
        offsets -= (filling @ centring @ offsets[:, :, None])[:, :, 0]
    sizes = np.sqrt(design.weights @ left**2)
    unseen = np.broadcast_to(unseen, (len(places), p, p))
    has_df = is_seen.sum(axis=0) > p - np.einsum("rii->r", unseen) + 0.5
    is_left = (sizes > 1e-13 * whole) & has_df
    # A response with nothing left takes the place of any other, whose fit is never used.
    stand_in = np.sin(np.arange(len(y)) ** 2.0)[:, None]
    left = np.where(
        is_left, np.where(is_seen, left, np.nan) / np.where(is_left, sizes, 1), stand_in
    )
    unseen = unseen * is_left[:, None, None]
    return Batch(design, places, layout.sums(left), unseen, offsets, sizes * is_left, has_df)


class Estimated(NamedTuple):
    """All that inference on some responses' coefficients needs, in X's coordinates."""

    places: Array
    coefficients: Array
    covariance: Array  # NaN for a response without a sound fit
    # How that varies with the variances' estimates: in uncorrelated directions, each at the
    # root of half its variance.
    slopes: Array
    df: Array
    unseen: Array


@dataclass(frozen=True)
class MixedFit:
    design: MixedDesign
    Y: Array
    roots: list[Array]  # each term's Λ, as (responses, k, k)
    coefficients: Array  # responses by X's columns
    scale: Array  # σ²
    criterion: Array  # for X as it is here
    converged: Array
    is_exact: Array  # the fixed terms leave nothing of it
    is_identified: Array  # its own rows can tell its variances apart
    kept: list[Estimated] | None  # if there is room for them

    @cached_property
    def is_sound(self) -> Array:
        return self.converged & self.is_identified & ~self.is_exact

    @cached_property
    def has_variances(self) -> Array:
        """Without them a response has no estimates either."""
        return self.is_identified | self.is_exact

    def criteria(self) -> Iterator[tuple[Batch, Criterion]]:
        for batch in batches(self.design, self.Y):
            yield batch, batch.at([root[batch.places] for root in self.roots])

    def estimated(self) -> Iterator[Estimated]:
        if self.kept is not None:
            return iter(self.kept)
        return (
            _estimated(b, criterion, self.is_sound[b.places]) for b, criterion in self.criteria()
        )

    def random_effects(self) -> list[Array]:
        """Of each term, as (k, units, responses), on its columns as they are here."""
        terms = self.design.terms
        effects = [np.zeros((t.size, t.codes.max() + 1, self.Y.shape[1])) for t in terms]
        for batch, criterion in self.criteria():
            for grouping, own in zip(
                self.design.groupings, criterion.random_effects(), strict=True
            ):
                for k, columns in grouping.terms.items():
                    effects[k][:, :, batch.places] = own[columns] * batch.sizes
        return effects


def fit_mixed(design: MixedDesign, Y: Array, max_iter: int, tol: float) -> MixedFit:
    count = Y.shape[1]
    p = design.X.shape[1]
    roots = [np.zeros((count, term.size, term.size)) for term in design.terms]
    coefficients = np.zeros((count, p))
    scale, value = np.zeros((2, count))
    converged, is_exact, is_identified = np.zeros((3, count), bool)
    has_room = count * (len(design.entries) + 1) * p**2 <= 3e7
    kept = []
    with progress(count, "responses") as advance:
        for batch in batches(design, Y):
            places = batch.places
            is_exact[places] = (batch.sizes == 0) & batch.has_df
            is_identified[places] = True
            if batch.sums.design.kinds is None:
                is_identified[places] = ~unidentified(batch).any(axis=1)
            is_identified[places] &= batch.has_df
            minimum = _minimum(batch, max_iter, tol)
            converged[places] = (minimum.converged & is_identified[places]) | is_exact[places]
            for root, own in zip(roots, minimum.roots, strict=True):
                root[places] = own * ~is_exact[places, None, None]
            criterion = batch.at([root[places] for root in roots])
            coefficients[places] = batch.coefficients(criterion)
            scale[places] = criterion.rss / criterion.df * batch.sizes**2
            of_weights = np.log(design.weights) @ ~np.isnan(Y[:, places])
            of_size = 2 * criterion.df * np.log(np.where(batch.sizes > 0, batch.sizes, np.nan))
            value[places] = criterion.value + of_size - of_weights
            if has_room:
                kept.append(_estimated(batch, criterion, converged[places] & ~is_exact[places]))
            advance(len(places))
    states = converged, is_exact, is_identified
    return MixedFit(
        design, Y, roots, coefficients, scale, value, *states, kept if has_room else None
    )


def unidentified(batch: Batch) -> Array:
    """For each response and entry of Γ, whether the earlier entries and σ² can take its place.

    That is so if P V_a P is a combination of theirs, which does not depend on the variances.
    """
    count = len(batch.places)
    criterion = batch.at([np.zeros((count, term.size, term.size)) for term in batch.design.terms])
    traces, _, products, _ = criterion.derivatives
    left = products - traces[:, :, None] * traces[:, None] / criterion.df[:, None, None]
    floors = np.maximum(
        ORTHOGONAL * np.einsum("raa->ra", products), NEGLIGIBLE * len(batch.design.X)
    )
    is_lost = np.zeros(traces.shape, bool)
    for a in range(traces.shape[1]):
        is_lost[:, a] = left[:, a, a] <= floors[:, a]
        pivots = np.where(is_lost[:, a], np.inf, left[:, a, a])
        left = left - left[:, :, a, None] * left[:, None, a] / pivots[:, None, None]
    return is_lost


def _minimum(batch: Batch, max_iter: int, tol: float) -> Minimum:
    def search(size: float, steps: int) -> Minimum:
        count = len(batch.places)
        roots = [np.tile(size * np.eye(term.size), (count, 1, 1)) for term in batch.design.terms]
        for _ in range(steps):
            roots = Local(batch.at(roots)).rescaled()
        return minimise(lambda chosen, roots: batch.at(roots, chosen), roots, max_iter, tol)

    best = search(1.0, _SCORING_STEPS)
    if min(grouping.count for grouping in batch.design.groupings) >= _MANY_UNITS:
        return best
    for size in (0.05, 4.0):
        other = search(size, 0)
        is_better = other.converged & ((other.value < best.value - 100 * tol) | ~best.converged)
        for root, own in zip(best.roots, other.roots, strict=True):
            root[is_better] = own[is_better]
        best.value[is_better] = other.value[is_better]
        best.converged[is_better] = True
    return best


def _estimated(batch: Batch, criterion: Criterion, is_sound: Array) -> Estimated:
    """The variances' estimates have twice the inverse Hessian for their covariance."""
    p = batch.offsets.shape[1]
    local = Local(criterion)
    values, vectors = local.curvatures()
    roots = np.where(values > ORTHOGONAL, 1 / np.sqrt(np.maximum(values, ORTHOGONAL)), 0)
    directions = local.jacobian @ vectors * roots[:, None]
    scale = np.where(is_sound, criterion.rss / criterion.df * batch.sizes**2, np.nan)[:, None, None]
    slopes = criterion.covariance_slopes()
    slopes = (
        directions.transpose(0, 2, 1) @ slopes.reshape(*slopes.shape[:2], -1) * scale
    ).reshape(slopes.shape)
    covariance = criterion.C[:, :p, :p] * scale
    has_unseen = batch.unseen.any()
    unseen = batch.unseen if has_unseen else np.zeros((1, p, p))
    return Estimated(
        batch.places, batch.coefficients(criterion), covariance, slopes, criterion.df, unseen
    )
