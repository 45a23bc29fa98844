"""A whole batch of bootstrap samples from one matrix product.

A sample gives the rows the weights w. With F the basis of the original design, it needs only

    inner = F' diag(w) Z    and    gram = F' diag(w) F.

Let the axes of the reduced model come first and the part's own after, and let T T' be gram on those
axes. The part's lines of T⁻¹ then read off its coordinates in the sample's own orthonormal basis.
Its components are those of that small matrix, projected and whitened on the column side.
"""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np

from cpca.engine.design_weights import normalised_columns, weights_for
from cpca.engine.internal import GSVD
from cpca.engine.problem import MeasurementProblem
from cpca.engine.routes import REFITTING_IN_BATCHES
from cpca.engine.scaling import divisors, scaled_deviations
from cpca.engine.term_spaces import reduced_model
from cpca.inference.resampling.recentring import Reading
from cpca.inference.resampling.replicates import Replicates, for_each, on_column_design
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import ORTHOGONAL


class BatchRefit:
    def __init__(self, gsvd: GSVD) -> None:
        self.gsvd = gsvd
        analysis = gsvd.analysis
        rows = analysis.rows
        terms = gsvd.part.choices[0].rows.terms
        typ = gsvd.part.choices[0].typ
        given = rows.fixed if terms == rows.model else reduced_model(rows, terms, typ)
        sum_coded = typ == 3 and terms != rows.model and terms[0] not in rows.conditions
        reduced = rows.span(given, (), sum_coded)
        self._axes = np.hstack([reduced.axes, gsvd.part.cells[0].rows.axes])
        self._start = reduced.width
        values = gsvd.part.data.toarray()
        self._basis = np.ascontiguousarray(rows.vectors.T)
        self._Z_and_F = np.hstack([values, rows.vectors])
        self._standardised = None
        if (factors := analysis.preprocessed.factors) is not None:
            deviations = scaled_deviations(factors, analysis.problem.scale)
            self._standardised = (values - values.mean(axis=0)) / deviations

    @staticmethod
    def applies(gsvd: GSVD) -> bool:
        """To one term or the whole model, on dense measurements in a metric that is given."""
        part = gsvd.part
        analysis = gsvd.analysis
        problem = gsvd.analysis.problem
        if analysis.rows.error_terms:
            return False
        if len(part.cells) > 1 or not REFITTING_IN_BATCHES.takes(analysis.traits):
            return False
        terms = part.choices[0].rows.terms
        typ = part.choices[0].typ
        simple = terms == analysis.rows.model or len(terms) == 1
        given = not isinstance(problem.L, str) and not analysis.cols.metric.singular
        within_design = not part.has_residual_rows and typ != "simultaneous" and bool(terms)
        return simple and given and within_design and isinstance(problem.G.matrix, np.ndarray)

    def run(self, counts: Array, probe: Array | None) -> tuple[Replicates, Array]:
        """A replicate for each row of `counts`, and which of them are well conditioned."""
        gsvd = self.gsvd
        analysis = self.gsvd.analysis
        rows = analysis.rows
        cols = analysis.cols
        problem = analysis.problem
        width = len(self._basis)
        count = len(gsvd.d)
        nobs = counts.sum(axis=1)
        weights = counts * problem.row_weights()
        if cast(MeasurementProblem, problem).normalise:
            weights *= ratio(nobs, weights.sum(axis=1), 0)[:, None]
        both = (weights[:, None, :] * self._basis).reshape(-1, weights.shape[1]) @ self._Z_and_F
        both = both.reshape(len(counts), width, -1)
        inner = both[:, :, :-width]
        gram = both[:, :, -width:]
        regular = np.linalg.eigvalsh(gram)[:, 0] > 1e-6
        gram = np.where(regular[:, None, None], gram, np.eye(width))
        root = np.linalg.cholesky(self._axes.T @ gram @ self._axes)
        reader = (np.linalg.inv(root) @ self._axes.T)[:, self._start :]
        small = reader @ inner
        if self._standardised is not None:
            sums = weights @ self._standardised
            squares = weights @ self._standardised**2
            squares -= ratio(sums**2, weights.sum(axis=1)[:, None], 0)
            regular &= np.all(squares > 1e-6 * nobs[:, None], axis=1)
            # The SD of all the rows over the sample's own, by which the sample is scaled.
            change = np.sqrt(ratio(nobs[:, None] - 1, squares, 0))
            small *= divisors(change, problem.scale)[:, None]
        flat = cols.project(gsvd.part.cells[0].cols, small.reshape(-1, small.shape[2]).T)
        white = cols.metric.whiten(flat).T.reshape(*small.shape[:2], -1)
        squares, vectors = np.linalg.eigh(white @ white.transpose(0, 2, 1))
        squares = squares[:, ::-1][:, :count]
        vectors = vectors[:, :, ::-1][:, :, :count]
        regular &= squares[:, -1] > ORTHOGONAL * squares[:, 0]
        rescale = np.sqrt(analysis.preprocessed.divisor / np.maximum(nobs - 1, 1))[:, None, None]
        loadings = flat.T.reshape(small.shape).transpose(0, 2, 1) @ vectors * rescale
        on_rows = reader.transpose(0, 2, 1) @ vectors
        none = loadings[:, :0]
        readings = none
        if probe is not None:
            fits = flat.T.reshape(small.shape)
            coordinates = fits @ cols.metric.apply(probe) * rescale
            in_basis = reader.transpose(0, 2, 1) @ coordinates
            readings = Reading(
                coordinates.transpose(0, 2, 1) @ coordinates,
                fits.transpose(0, 2, 1) @ coordinates * rescale,
                for_each(partial(weights_for, rows), in_basis) / rescale,
                self._correlations(gram, in_basis),
            ).packed()
        replicates = Replicates(
            np.sqrt(np.maximum(squares, 0)) * rescale[:, 0],
            loadings,
            for_each(partial(weights_for, rows), on_rows) / rescale
            if rows.has_columns
            else loadings[:, :0],
            self._correlations(gram, on_rows),
            *on_column_design(cols, loadings),
            none,
            none,
            readings,
            np.zeros(len(counts), bool),
        )
        return replicates, regular

    def _correlations(self, gram: Array, coordinates: Array) -> Array:
        rows = self.gsvd.analysis.rows
        if rows.removed_rank:
            gram = gram - gram[:, :, :1] @ gram[:, :1] / gram[:, :1, :1]
        columns = normalised_columns(rows)
        weighted = gram @ columns
        lengths = np.sqrt(np.sum(weighted * columns, axis=1))
        return weighted.transpose(0, 2, 1) @ coordinates / lengths[:, :, None]
