"""The fixed coefficients in samples of whole units.

Each response keeps the variances that it has in all the data. They only weigh the rows, so their
own errors reach the coefficients in the second order, and a sample costs one evaluation and not a
fit.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpca.engine.mixed.design import Grouping, MixedDesign
from cpca.engine.mixed.fit import MixedFit, batches
from cpca.inference.draws import rows_by_group
from cpca.inference.resampling.sampling import Sampling
from cpca.linalg.arrays import Array
from cpca.linalg.groups import of_groups
from cpca.linalg.progress import progress

_FEWEST_DRAWN = 6  # outer units; fewer are kept as they are, and the units within them are drawn


def drawn_grouping(design: MixedDesign) -> Grouping:
    """The outermost that has enough units. Of crossed ones, that with most."""
    for grouping in sorted(design.groupings, key=lambda one: -one.count):
        if all(outer.count < _FEWEST_DRAWN for outer in design.holders(grouping)):
            return grouping
    return design.groupings[0]


def sampled_coefficients(
    fit: MixedFit, drawn: Grouping, blocks: Array | None, samples: int, rng: np.random.Generator
) -> Iterator[Array | None]:
    """Responses by X's columns; or None for a sample that lost a level."""
    sampling = Sampling(np.ones(len(drawn.codes)), blocks, drawn.codes)
    members = rows_by_group(len(drawn.codes), drawn.codes)
    sizes = np.bincount(drawn.codes)
    # From the residuals, what a sample's gaps leave open stays near the data's own estimate.
    residuals = fit.Y - fit.design.X @ fit.coefficients.T
    with progress(samples, "samples") as advance:
        for _ in range(samples):
            counts = of_groups(sampling.bootstrap(rng), drawn.codes).astype(int)
            units = np.repeat(np.arange(drawn.count), counts)
            rows = np.concatenate([members[unit] for unit in units])
            copies = np.repeat(np.arange(len(units)), sizes[units])
            moved = _coefficients(fit, fit.design.of_copies(rows, copies, drawn), residuals[rows])
            yield None if moved is None else (fit.coefficients + moved) * fit.converged[:, None]
            advance(1)


def _coefficients(fit: MixedFit, design: MixedDesign, Y: Array) -> Array | None:
    if np.linalg.matrix_rank(design.X.T @ design.X, 1e-10) < design.X.shape[1]:
        return None
    coefficients = np.zeros(fit.coefficients.shape)
    for batch in batches(design, Y):
        criterion = batch.at([root[batch.places] for root in fit.roots])
        coefficients[batch.places] = batch.coefficients(criterion)
    return coefficients
