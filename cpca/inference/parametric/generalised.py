"""Generalised least squares under Error() terms, for given variances.

With V = σ²(K⁻¹ + DΓD'), for the units' indicators D and their relative variances Γ, Henderson's
equations give V⁻¹F ∝ K(F - D(Γ⁻¹ + D'KD)⁻¹D'KF). They are sparse, and for one term diagonal.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cpca.engine.side import Side
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import membership

_MOST_RATIO = 1e8  # of a unit's variance to that of its mean's error; the equations lose as much


class GeneralisedLeastSquares:
    def __init__(self, side: Side) -> None:
        self._side = side
        marks = [membership(units.codes, units.slopes) for units in side.design.errors]
        self._sizes = [one.shape[1] for one in marks]
        self._marks = sparse.csr_array(sparse.hstack(marks))
        self._gram = sparse.csr_array(self._marks.T @ side.metric.apply(self._marks))
        self._rank = side.rank_of(side.everything)
        self._on_model = np.hstack(side.on_units(side.basis_axes(0, self._rank))).T

    def vectors(self, wanted: Array, variances: Array) -> Array:
        """The a of least variance that have these coordinates on G, in the side's basis.

        `variances` are those of the Error() terms, and last the residual's.
        """
        side = self._side
        most = _MOST_RATIO / self._gram.diagonal().max()
        ratios = np.minimum(ratio(variances[:-1], variances[-1], most), most)
        roots = np.repeat(np.sqrt(ratios), self._sizes)[:, None]
        effects = roots * self._solved(roots, roots * self._on_model)
        on_model = np.linalg.solve(np.eye(self._rank) - self._on_model.T @ effects, wanted)
        a = -side.basis.read(side.metric.apply(self._marks @ (effects @ on_model)))
        a[: self._rank] = wanted
        return a

    def _solved(self, roots: Array, targets: Array) -> Array:
        """(I + Γ^½ D'KD Γ^½)⁻¹ targets."""
        if self._gram.nnz <= len(roots):
            return np.asarray(targets / (1 + roots**2 * self._gram.diagonal()[:, None]))
        from scipy.sparse.linalg import splu

        scaled = self._gram.multiply(roots).multiply(roots.T)
        return dense(splu(sparse.csc_matrix(scaled + sparse.identity(len(roots)))).solve(targets))
