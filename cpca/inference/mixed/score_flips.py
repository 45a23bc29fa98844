"""A test of a fixed term over all the responses, which flips the signs of whole units' scores.

Under the reduced model, a unit's score on the tested columns is as likely to have either sign,
whatever the covariance of its rows (Hemerik, Goeman and Finos 2020). The fitted covariance only
weighs the rows, and so a wrong one costs power and not the level. Fitting the reduced model shrinks
the flipped sums, so each is divided by its own variance (De Santis and others 2025).

Every response meets the same signs, and counts in units of its own scores' sum of squares.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from cpca.engine.mixed.design import Grouping, MixedDesign
from cpca.engine.mixed.fit import MixedFit
from cpca.engine.mixed.sums import Layout, applied, unit_weights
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


def score_flip_test(fit: MixedFit, axes: Array, source: Permutations) -> Outcome:
    """Of the hypothesis that every response's fit is 0 on these axes of X."""
    design = fit.design
    chosen = np.flatnonzero(fit.is_sound)
    if not axes.shape[1]:
        return Outcome(NoTest("0 df"))
    if not len(chosen):
        return Outcome(NoTest("no response has a fit"))
    flipped = _flipped_units(design, axes)
    if isinstance(flipped, NoTest):
        return Outcome(flipped)
    grouping, fixed, F = flipped
    layout = Layout(grouping, F, design.weights)
    draws = source.flips(np.arange(grouping.count), grouping.count)
    signs = np.vstack([np.ones(grouping.count), *draws.batches])
    width = axes.shape[1]
    size = max(_BATCH_CELLS // (max(len(signs), len(F)) * F.shape[1] * width), 1)
    totals = np.zeros(len(signs))
    with progress(len(chosen), "responses") as advance:
        for start in range(0, len(chosen), size):
            places = chosen[start : start + size]
            # Taking out the reduced model's fit changes nothing but the rounding.
            coefficients = fit.coefficients[places].T
            y = fit.Y[:, places] - design.X @ (coefficients - axes @ (axes.T @ coefficients))
            root = grouping.side_by_side([root[places] for root in fit.roots])
            totals += _statistics(*_scores(layout, root, y, width), signs).sum(axis=1)
            advance(len(places))
    what = f"whole {grouping.name}"
    if fixed:
        what += f", with the effects of {' and '.join(fixed)} as fixed"
    values = totals / len(chosen)
    outcome = judged([Move(Scheme.SCORE_SIGNS, what)], draws, values[0], values[1:])
    return replace(outcome, df_num=width)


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


def _scores(layout: Layout, root: Array, y: Array, width: int) -> tuple[Array, Array, Array]:
    """Each unit's scores, and its shares of the tested columns' products with the reduced model's.

    Both sets of columns are made orthonormal in V⁻¹. Last, how many tested ones each response has.
    """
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
    x = np.tensordot(layout.F, free @ turn, (1, 1)) * is_seen
    effects = np.einsum("ijsr,jsrw->isrw", by_unit, layout.on_units(x))
    for column, effect in zip(layout.Z.T, effects, strict=True):
        x -= column[:, None, None] * effect[layout.codes]
    x *= is_seen
    reduced = layout.F[:, :count]
    residuals = np.nan_to_num(y) * layout.root - reduced @ (inverse @ h[:, :count, None])[:, :, 0].T
    flat = x.reshape(len(x), -1)
    scores = membership(layout.codes).T @ (x * residuals[:, :, None]).reshape(flat.shape)
    units = layout.shape[1]
    shares = np.zeros((units, len(G), width, count))
    if count:
        summing = sparse.vstack([membership(layout.codes, column).T for column in reduced.T])
        products = (summing @ flat).reshape(count, units, len(G), width).transpose(2, 1, 3, 0)
        whitened = products.reshape(len(G), -1, count) @ whitening
        shares = whitened.reshape(len(G), units, width, count).transpose(1, 0, 2, 3)
    return scores.reshape(units, len(G), width), shares, turn.any(axis=1).sum(axis=1)


def _inverse_root(matrices: Array, whole: Array) -> Array:
    """With a column of zeros for what a response's gaps leave undetermined."""
    values, vectors = np.linalg.eigh(matrices)
    is_left = values > EXACT_FIT * np.einsum("rii->ri", whole).max(axis=1, keepdims=True)
    return np.asarray(vectors * ratio(1, np.sqrt(np.where(is_left, values, 0)), 0)[:, None])


def _statistics(scores: Array, shares: Array, widths: Array, signs: Array) -> Array:
    """Signs by responses. A flip that the reduced model takes in whole has no statistic."""

    def squared_sums(by_unit: Array) -> Array:
        sums = (signs @ by_unit.reshape(len(by_unit), -1)).reshape(len(signs), by_unit.shape[1], -1)
        return np.asarray(np.einsum("drc,drc->dr", sums, sums))

    variances = widths - squared_sums(shares)
    variances[variances < np.sqrt(NEGLIGIBLE)] = 0
    own = np.sum(scores**2, axis=(0, 2))
    statistics = ratio(squared_sums(scores), variances) * ratio(widths, own, 0)
    return np.where(widths > 0, statistics, 0)
