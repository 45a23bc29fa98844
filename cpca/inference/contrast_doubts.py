"""What the data say against the t tests of some contrasts of marginal means."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, limit_on
from cpca.inference.diagnostics.rough_tests import checked_data
from cpca.inference.diagnostics.unequal_spread import Finding, ResponseSpreadCheck
from cpca.inference.diagnostics.varying_effects import VaryingEffects
from cpca.inference.parametric.linear_estimates import Estimates, coordinates_of
from cpca.inference.permutation.outcome import Doubts
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, dense, ratio, squared_norm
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
    varying = None if checked_data(analysis) is None else VaryingEffects(data, error_strata)
    plain = coordinates_of(rows, combinations[chosen]).T
    doubts = []
    axes = rows.basis_axes(0, len(plain)) @ (plain / np.linalg.norm(plain, axis=0))
    for k, axis in zip(chosen, axes.T, strict=True):
        best = np.argmin(p[k])
        finding = None
        # Between groups of one size, faint evidence of unequal spread is mostly chance.
        sizes = np.abs(dense(rows.basis.expand(axis[:, None])))
        if np.ptp(sizes[sizes > ALIASED * sizes.max()]) > 0.1 * sizes.max():
            finding = Finding((estimates.value[k, best] / estimates.se[k, best]) ** 2)
        is_liberal = False
        among = ""
        for home, piece in _main_pieces(analysis, axis[:, None]):
            is_liberal |= spreads[home].is_harmful(piece, 1.0, finding)
            if varying is not None:
                among = among or varying.among(error_strata.hypothesis(Subspace.of(piece), home))
        doubts.append(Doubts(is_liberal, among))
    return doubts


def _main_pieces(analysis: ExternalAnalysis, axis: Array) -> list[tuple[int, Array]]:
    """The strata that hold a quarter of an axis or more, each with its piece at unit length."""
    rows = analysis.rows
    errors = rows.error_terms
    pieces = [rows.span([k], errors[:j]).inner(axis) for j, k in enumerate(errors)]
    pieces.append(axis - sum(pieces))
    shares = list(map(squared_norm, pieces))
    return [(j, pieces[j] / np.sqrt(share)) for j, share in enumerate(shares) if share > 0.249]
