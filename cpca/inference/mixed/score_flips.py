"""A test of a fixed term over all the responses, which flips the signs of whole units' scores.

Under the reduced model, a unit's score on the tested columns is as likely to have either sign,
whatever the covariance of its rows (Hemerik, Goeman and Finos 2020). The fitted covariance only
weighs the rows, and so a wrong one costs power and not the level. Fitting the reduced model shrinks
the flipped sums, so each is divided by its own variance (De Santis and others 2025).

Every response meets the same signs, and counts in units of its own scores' sum of squares. Under
each flip the reduced model is fitted again for that sum, as in the wild cluster bootstrap (Cameron,
Gelbach and Miller 2008). Otherwise a ratio's bias, though slight, would add up over the responses.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpca.engine.mixed.design import Grouping, MixedDesign
from cpca.engine.mixed.fit import MixedFit, fit_mixed
from cpca.engine.mixed.sums import Layout, applied, unit_weights
from cpca.inference.mixed.doubts import rests_on_a_few
from cpca.inference.permutation.design import FEWEST_FLIPPED
from cpca.inference.permutation.outcome import Move, NoTest, Outcome, Scheme, judged
from cpca.inference.permutation.rearrangements import Permutations
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import complement, extend, span
from cpca.linalg.groups import is_nested, membership
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import EXACT_FIT, NEGLIGIBLE

# Fewer outer units, such as sites, are taken as fixed if that leaves a test. Their signs would
# allow no small p. Calibration: "mixed, 4 sites" is below, and "mixed, 14 sites" above.
_MANY_UNITS = 12
_CONFOUNDED = 1e-5
_BATCH_CELLS = 2**22


class _Scores(NamedTuple):
    """The tested columns and the reduced model's are each made orthonormal in V⁻¹."""

    values: Array  # units by responses by tested columns
    shares: Array  # each unit's, of those columns' products with the reduced model's
    pulls: Array  # units by responses by the reduced model's columns: their scores on those
    carried: Array  # units by responses: its share of their own sums of squares
    widths: Array  # how many tested columns each response has

    @property
    def sizes(self) -> Array:
        """For each response, what makes its squared scores add up to its width."""
        return np.asarray(ratio(self.widths, np.sum(self.values**2, axis=(0, 2)), 0))


def score_flip_test(fit: MixedFit, axes: Array, source: Permutations) -> tuple[Outcome, bool]:
    """Of the hypothesis that every fit is 0 on these axes of X; and whether it rests on too few."""
    design = fit.design
    chosen = np.flatnonzero(fit.is_sound)
    if not axes.shape[1]:
        return Outcome(NoTest("0 df")), False
    if not len(chosen):
        return Outcome(NoTest("no response has a fit")), False
    flipped = _flipped_units(design, axes)
    if isinstance(flipped, NoTest):
        return Outcome(flipped), False
    grouping, fixed, F = flipped
    roots = _variances_without(fit, axes, grouping)
    layout = Layout(grouping, F, design.weights)
    draws = source.flips(np.arange(grouping.count), grouping.count)
    signs = np.vstack([np.ones(grouping.count), *draws.batches])
    width = axes.shape[1]
    size = max(_BATCH_CELLS // (max(len(signs), len(F)) * F.shape[1] * width), 1)
    totals = np.zeros(len(signs))

    def batches() -> Iterator[_Scores]:
        for start in range(0, len(chosen), size):
            places = chosen[start : start + size]
            # Taking out the reduced model's fit changes nothing but the rounding.
            coefficients = fit.coefficients[places].T
            y = fit.Y[:, places] - design.X @ (coefficients - axes @ (axes.T @ coefficients))
            root = grouping.side_by_side([root[places] for root in roots])
            yield _scores(layout, root, y, width)

    kept = list(batches()) if len(chosen) * grouping.count * F.shape[1] * width < 2e7 else None
    spreads = _spreads(kept or batches(), len(chosen))
    with progress(len(chosen), "responses") as advance:
        for scores in kept or batches():
            totals += _statistics(scores, spreads, signs).sum(axis=1)
            advance(len(scores.widths))
    what = f"whole {grouping.name}"
    if fixed:
        what += f", with the effects of {' and '.join(fixed)} as fixed"
    values = totals / len(chosen)
    outcome = judged([Move(Scheme.SCORE_SIGNS, what)], draws, values[0], values[1:])
    return replace(outcome, df_num=width), rests_on_a_few(fit, grouping, F[:, -width:])


def _variances_without(fit: MixedFit, axes: Array, grouping: Grouping) -> list[Array]:
    """Under dropout their errors go with the tested term's, so they must be the reduced model's."""
    is_complete = not np.ptp(np.bincount(grouping.codes)) and not np.isnan(fit.Y.sum())
    if is_complete or axes.shape[1] == len(axes):
        return fit.roots
    reduced = replace(fit.design, X=fit.design.X @ complement(axes))
    return fit_mixed(reduced, fit.Y, max_iter=200, tol=1e-9).roots


def _flipped_units(design: MixedDesign, axes: Array) -> tuple[Grouping, list[str], Array] | NoTest:
    """A grouping whose units are independent, once some others' effects are taken as fixed.

    Also those others, and orthonormal columns: the reduced model's, and last the tested ones.
    """

    def preference(grouping: Grouping) -> tuple[bool, int]:
        is_inner = any(outer.count >= _MANY_UNITS for outer in design.holders(grouping))
        return is_inner, -grouping.count

    candidates = [one for one in design.groupings if one.count >= FEWEST_FLIPPED]
    for grouping in sorted(candidates, key=preference):
        others = [one for one in design.groupings if not is_nested(one.codes, grouping.codes)]
        reduced = design.X @ complement(axes)
        if others:
            reduced = span(np.hstack([reduced, *(one.spread_out() for one in others)]))
        floors = np.full(axes.shape[1], _CONFOUNDED)
        tested, is_left = extend(reduced, design.X @ axes, floors)
        if is_left.all():
            return grouping, [one.name for one in others], np.hstack([reduced, tested])
    groupings = design.groupings
    are_crossed = any(
        not is_nested(a.codes, b.codes) and not is_nested(b.codes, a.codes)
        for a in groupings
        for b in groupings
    )
    if candidates and are_crossed:
        names = " and ".join(one.name for one in groupings)
        return NoTest(f"{names} are crossed, and this term varies at random with each")
    return NoTest("too few units to flip their signs")


def _scores(layout: Layout, root: Array, y: Array, width: int) -> _Scores:
    sums = layout.sums(y)
    of_design = sums.design
    W = unit_weights(of_design.ZZ, root)[0]
    by_unit = of_design.by_unit(W)
    G = of_design.FF - of_design.between(W)
    h = sums.Fy - of_design.toward(applied(by_unit, sums.Zy))
    count = G.shape[1] - width
    whitening = _inverse_root(G[:, :count, :count], G)
    inverse = whitening @ whitening.transpose(0, 2, 1)
    free = np.concatenate(
        [-inverse @ G[:, :count, count:], np.tile(np.eye(width), (len(G), 1, 1))], 1
    )
    turn = _inverse_root(free.transpose(0, 2, 1) @ G @ free, G)
    is_seen = ~np.isnan(y)[:, :, None]
    tested = np.tensordot(layout.F, free @ turn, (1, 1)) * is_seen
    reduced = layout.F[:, :count]
    residuals = np.nan_to_num(y) * layout.root - reduced @ (inverse @ h[:, :count, None])[:, :, 0].T
    # V⁻¹ times the tested columns, and last the residuals.
    weighted = np.concatenate([tested, residuals[:, :, None] * is_seen], axis=2)
    effects = np.einsum("ijsr,jsrw->isrw", by_unit, layout.on_units(weighted))
    for column, effect in zip(layout.Z.T, effects, strict=True):
        weighted -= column[:, None, None] * effect[layout.codes]
    weighted *= is_seen
    x = weighted[:, :, :width]
    scores = membership(layout.codes).T @ (x * residuals[:, :, None]).reshape(len(x), -1)
    units = layout.shape[1]
    both = np.zeros((units, len(G), width + 1, count))
    if count:
        summing = sparse.vstack([membership(layout.codes, column).T for column in reduced.T])
        products = summing @ weighted.reshape(len(x), -1)
        products = products.reshape(count, units, len(G), width + 1).transpose(2, 1, 3, 0)
        whitened = products.reshape(len(G), -1, count) @ whitening
        both = whitened.reshape(len(G), units, width + 1, count).transpose(1, 0, 2, 3)
    carried = membership(layout.codes).T @ np.einsum("nrc,nrc->nr", x, tested)
    widths = turn.any(axis=1).sum(axis=1)
    values = scores.reshape(units, len(G), width)
    return _Scores(values, both[:, :, :width], both[:, :, width], carried, widths)


def _inverse_root(matrices: Array, whole: Array) -> Array:
    """With a column of zeros for what a response's gaps leave undetermined."""
    values, vectors = np.linalg.eigh(matrices)
    is_left = values > EXACT_FIT * np.einsum("rii->ri", whole).max(axis=1, keepdims=True)
    return np.asarray(vectors * ratio(1, np.sqrt(np.where(is_left, values, 0)), 0)[:, None])


def _spreads(batches: Iterable[_Scores], responses: int) -> Array:
    """Each unit's squared scores over what the model expects of them, over all the responses.

    Thousands of responses would show even a slight fault in the flips' variances. A few say little
    of a unit's spread, and need it less.
    """
    squares = 0.0
    carried = 0.0
    for scores in batches:
        squares = squares + np.sum(scores.values**2, axis=2) @ scores.sizes
        carried = carried + scores.carried.sum(axis=1)
    trust = responses / (responses + 20)
    is_tested = carried > NEGLIGIBLE * np.max(carried)
    return np.asarray(1 - trust + trust * ratio(squares, np.where(is_tested, carried, 0), 1))


def _statistics(scores: _Scores, spreads: Array, signs: Array) -> Array:
    """Signs by responses. A flip that the reduced model takes in whole has no statistic."""

    def flipped(by_unit: Array, factors: Array) -> Array:
        sums = factors @ by_unit.reshape(len(by_unit), -1)
        return np.asarray(sums.reshape(len(signs), by_unit.shape[1], -1))

    def products(first: Array, second: Array) -> Array:
        return np.asarray(np.einsum("drc,drc->dr", first, second))

    taken = flipped(scores.shares, signs)
    is_left = scores.widths - products(taken, taken) > np.sqrt(NEGLIGIBLE)
    whole = spreads @ scores.carried
    factors = 2 * spreads - spreads.mean()
    lost = products(taken, flipped(scores.shares, signs * factors))
    usually_lost = factors @ np.sum(scores.shares**2, axis=(2, 3))
    variances = np.maximum(whole - lost, 0.01 * whole)
    is_observed = np.abs(signs.sum(axis=1)) == signs.shape[1]
    variances[~is_observed] *= ratio(whole, np.maximum(whole - usually_lost, 0.01 * whole), 1)
    # A unit's score after the refit is its flipped one, less its shares of what the fit takes.
    moved = flipped(scores.pulls, signs)
    crossed = flipped(np.einsum("urw,urwc->urc", scores.values, scores.shares), signs)
    overlaps = np.einsum("urwc,urwk->rck", scores.shares, scores.shares)
    own = np.sum(scores.values**2, axis=(0, 2))
    back = (moved.transpose(1, 0, 2) @ overlaps).transpose(1, 0, 2)
    squares = own + products(moved, back - 2 * crossed)
    squares = np.where(squares > NEGLIGIBLE * own, squares, 0)
    sums = flipped(scores.values, signs)
    values = ratio(products(sums, sums) * whole, variances * squares * is_left)
    return np.where((scores.widths > 0) & (own > 0), values, 0)
