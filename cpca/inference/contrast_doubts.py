"""What the data say against the tests of some contrasts of marginal means."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from cpca.engine.anova import Errors
from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, limit_on
from cpca.inference.diagnostics.rough_tests import checked_data
from cpca.inference.diagnostics.unequal_spread import Finding, ResponseSpreadCheck, SpreadCheck
from cpca.inference.diagnostics.varying_effects import VaryingEffects
from cpca.inference.parametric.effects import Effect
from cpca.inference.parametric.joint_tests import by_stratum
from cpca.inference.parametric.linear_estimates import Estimates, coordinates_of
from cpca.inference.permutation.outcome import Doubts
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, dense, ratio, squared_norm
from cpca.linalg.basis import extend
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED

_MOST_CONTRASTS = 10
_MOST_RESPONSES = 50


def contrast_doubts(
    analysis: ExternalAnalysis, combinations: Array, y: Array, estimates: Estimates
) -> list[Doubts]:
    """Only a significant contrast can be a false finding. Those of the least p are checked."""
    rows = analysis.rows
    p = np.nan_to_num(2 * stdtr(estimates.df, -np.abs(ratio(estimates.value, estimates.se))), nan=1)
    least = p.min(axis=1)
    chosen = [k for k in np.argsort(least)[:_MOST_CONTRASTS] if least[k] <= 0.05]
    if not chosen or limit_on(Offer.DISPERSION, analysis.traits):
        return []
    error_strata = analysis.error_strata
    data = SideData(analysis, rows, analysis.cols.rest(analysis.cols.fixed))
    responses = y[:, np.argsort(p.min(axis=0))[:_MOST_RESPONSES]]
    spreads = [
        ResponseSpreadCheck(data, error_strata, j, responses) for j in range(len(error_strata.dfs))
    ]
    varying = None
    if checked_data(analysis) is not None:
        varying = VaryingEffects(data, error_strata, looks=len(chosen))
    plain = coordinates_of(rows, combinations[chosen]).T
    doubts = []
    axes = rows.basis_axes(0, len(plain)) @ (plain / np.linalg.norm(plain, axis=0))
    for k, axis in zip(chosen, axes.T, strict=True):
        best = np.argmin(p[k])
        finding = None
        if _weighs_unevenly(analysis, axis[:, None]):
            finding = Finding((estimates.value[k, best] / estimates.se[k, best]) ** 2)
        is_liberal = False
        among = ""
        for home, piece in _main_pieces(analysis, axis[:, None]):
            is_liberal |= spreads[home].is_harmful(piece, 1.0, finding)
            if varying is not None:
                among = among or varying.among(error_strata.hypothesis(Subspace.of(piece), home))
        doubts.append(Doubts(is_liberal, among))
    return doubts


def joint_doubts(
    errors: Errors, hypothesis: StratumHypothesis, effect: Effect, is_slope: bool
) -> Doubts:
    """About the significant F of several contrasts. As for a term, only groups have spreads."""
    analysis = errors.analysis
    if limit_on(Offer.DISPERSION, analysis.traits):
        return Doubts()
    error_strata = errors.error_strata
    data = SideData(analysis, analysis.rows, errors.cols)
    is_corrected = effect.epsilon > 0
    is_checked = not is_corrected and checked_data(analysis) is not None
    is_uneven = _weighs_unevenly(analysis, hypothesis.space.axes)
    finding = Finding(effect.f) if is_uneven else None
    is_liberal = False
    among = ""
    for home, piece in _main_pieces(analysis, hypothesis.space.axes):
        axes = extend(piece[:, :0], piece, np.full(piece.shape[1], ALIASED))[0]
        if not is_slope:
            mean_square = errors.mean_squares[home] * analysis.cols.df(errors.cols)
            check = SpreadCheck(data, error_strata.spaces[home], home)
            is_liberal |= check.is_harmful(axes, mean_square, finding)
        if is_checked and not among:
            if not hypothesis.is_one_line:
                # The check needs every unit to have all the axes, and a group's have only one.
                axes = axes @ np.linalg.svd(axes.T @ data.coordinates(), False)[0][:, :1]
            within = error_strata.hypothesis(Subspace.of(axes), home)
            among = VaryingEffects(data, error_strata).among(within)
    return Doubts(is_liberal, among)


def _weighs_unevenly(analysis: ExternalAnalysis, axes: Array) -> bool:
    """Between groups of one size, faint evidence of unequal spread is mostly chance."""
    sizes = np.linalg.norm(dense(analysis.rows.basis.expand(axes)), axis=1)
    return bool(np.ptp(sizes[sizes > ALIASED * sizes.max()]) > 0.1 * sizes.max())


def _main_pieces(analysis: ExternalAnalysis, axes: Array) -> list[tuple[int, Array]]:
    """The strata that hold a quarter of some axes or more, each with its piece at their size."""
    pieces = by_stratum(analysis.rows, axes)
    shares = [squared_norm(piece) / axes.shape[1] for piece in pieces]
    return [(j, pieces[j] / np.sqrt(share)) for j, share in enumerate(shares) if share > 0.249]
