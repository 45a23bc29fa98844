"""The fit of rank r (T&S, section 2.2): the model's fit, with one part cut to its components.

    fit_r = G M H' - (what G M H' holds of the part) + U D V'

For the default part this is reduced-rank regression, and the mean and the conditions stay whole.
For a residual part nothing is taken out, and the components are added to the model's fit. So is
what the other side's means and conditions hold of that residual, as in Gollob's double centring.
A column side with no model terms restricts nothing, as if it had no design.
"""

from __future__ import annotations

import numpy as np

from cpca.engine.coefficients import fitted_space, fitted_values, joint_effects, on_designs
from cpca.engine.design_weights import NewArrays, new_vectors
from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import project
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, dense
from cpca.linalg.subspace import Cell, Subspace
from cpca.linalg.tolerances import ORTHOGONAL


class ReducedRankFit:
    def __init__(self, gsvd: GSVD) -> None:
        check_offered(Offer.REDUCED_RANK, gsvd.part.traits, "The fit of rank r")
        self.gsvd = gsvd
        self.analysis = gsvd.analysis
        rows = self.analysis.rows
        cols = self.analysis.cols
        self._fit = Cell(fitted_space(rows), fitted_space(cols) if cols.model else cols.rest([]))
        self.held = [Cell(*map(_shared, self._fit, cell)) for cell in gsvd.part.cells]

    def fitted_values(self) -> Array:
        """In the data's units."""
        gsvd = self.gsvd
        unscaled = self.analysis.preprocessed.unscaled
        others = sum(sign * project(self.analysis, *cell).matrix() for sign, cell in self._others())
        return unscaled((dense(gsvd.u) * gsvd.d) @ gsvd.v.T + others)

    def predicted(self, new: NewArrays) -> Array:
        analysis = self.analysis
        gsvd = self.gsvd
        for offer in (Offer.PREDICTION, Offer.NEW_ROWS):
            check_offered(offer, analysis.traits, "predict() for new rows")
        cols = analysis.cols
        inner = analysis.data.inner
        others = np.zeros(1)
        coordinates = np.zeros_like(inner)
        for sign, (rows, across) in self._others():
            coordinates += sign * cols.project(across, rows.beside_identity(inner).T).T
            if rows.outer:
                responses = analysis.data.new_rows(analysis.history.rescaled(new.responses()))
                others = others + sign * cols.project(across, responses.T).T
        others = others + new_vectors(analysis.rows, new, coordinates)
        return analysis.preprocessed.unscaled(others + (gsvd.project(new) * gsvd.d) @ gsvd.v.T)

    def coefficients(self) -> Array:
        """M of rank r, in the data's units."""
        analysis = self.analysis
        gsvd = self.gsvd
        pairs = zip(self.held, gsvd.part.cells, strict=True)
        described = fitted_space(analysis.cols)
        if not all(a.rows is b.rows and _shared(described, b.cols) is b.cols for a, b in pairs):
            raise CPCAError(
                "This part reaches beyond the designs, so its fit has no coefficients. Use "
                "fittedvalues, or scores and loadings."
            )
        if analysis.problem.scale and not analysis.cols.design.has_own_labels:
            raise CPCAError(
                f"With scale={analysis.problem.scale!r} the column design describes scaled "
                "responses, so the fit has no coefficients in the data's units. Use fittedvalues "
                "or predict()."
            )
        if analysis.rows.design.has_own_labels:
            check_offered(Offer.ROWS_IN_MEMORY, analysis.traits, "A coefficient for each row")
            change = self.fitted_values() - fitted_values(analysis.plain)
            change = on_designs(analysis, by_row=analysis.preprocessed.standardise(change))
        else:
            on_basis = (gsvd.coordinates(analysis.rows) * gsvd.d) @ gsvd.v.T
            change = on_designs(analysis, coordinates=on_basis - self._held_coordinates())
        effects = joint_effects(analysis.plain) + change
        width = analysis.cols.metric.size
        if analysis.problem.scale and effects.shape[1] > width:
            raise CPCAError(
                f"With scale={analysis.problem.scale!r} and a column Condition(), use fittedvalues."
            )
        return analysis.preprocessed.unscaled(effects)

    def _others(self) -> list[tuple[int, Cell]]:
        """The cells that the fit has beside the components, each added or taken away."""
        rows = self.analysis.rows
        cols = self.analysis.cols
        signed_cells = [(1, self._fit), *((-1, cell) for cell in self.held)]
        pairs = list(zip(self.gsvd.part.cells, self.held, strict=True))
        if cols.fixed and any(cell.rows is not held.rows for cell, held in pairs):
            signed_cells.append((1, Cell(rows.unexplained, cols.span(cols.fixed))))
            for cell, held in pairs:  # less what the part has of that
                conditioned = _shared(cols.span(cols.fixed), cell.cols)
                signed_cells += [
                    (-1, Cell(cell.rows, conditioned)),
                    (1, Cell(held.rows, conditioned)),
                ]
        if rows.fixed and any(cell.cols is not held.cols for cell, held in pairs):
            signed_cells.append((1, Cell(rows.span(rows.fixed), cols.residual)))
            for cell, held in pairs:
                conditioned = _shared(rows.span(rows.fixed), cell.rows)
                signed_cells += [
                    (-1, Cell(conditioned, cell.cols)),
                    (1, Cell(conditioned, held.cols)),
                ]
        return signed_cells

    def _held_coordinates(self) -> Array:
        cols = self.analysis.cols
        inner = self.gsvd.part.data.inner
        return np.sum([cols.project(c.cols, c.rows.inner(inner).T).T for c in self.held], axis=0)


def _shared(fitted: Subspace, space: Subspace) -> Subspace:
    """What `fitted` holds of a subspace: the same object, if it holds all of it."""
    within = fitted.inner(space.axes)
    outer = space.outer and fitted.outer
    if np.abs(within - space.axes).max(initial=0) < ORTHOGONAL and outer == space.outer:
        return space
    axes, cosines, _ = np.linalg.svd(within, full_matrices=False)
    if space.oblique or np.any((cosines > ORTHOGONAL) & (cosines < 1 - ORTHOGONAL)):
        raise CPCAError(
            "The design is unbalanced, so this part is neither within the model's fit nor "
            "apart from it. Take the components of the whole model."
        )
    return Subspace.of(axes[:, cosines > 0.5], outer)
