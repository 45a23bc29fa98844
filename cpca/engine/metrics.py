"""The column metric that is estimated from the residuals (T&H, sections 2.3 and 5.2)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.engine.design import Design
from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import internal_analysis
from cpca.engine.preprocessing import Preprocessed
from cpca.engine.problem import MeasurementProblem, Problem
from cpca.engine.projection import project
from cpca.errors import CPCAError
from cpca.linalg.metrics import Diagonal, Full, Metric
from cpca.linalg.tolerances import ALIASED


def column_metric(problem: Problem, data: Preprocessed) -> Metric:
    """L as given, or else S⁻¹ for S = Z'K Q_G Z, as in GMANOVA (under equation 45).

    S⁻¹ is taken from the residuals' own SVD, on standardised columns so that units are moot.
    """
    if data.L is not None:
        return data.L
    assert isinstance(problem, MeasurementProblem)
    size = problem.Z.shape[1]
    plain = replace(problem, H=Design.empty(size), L=Diagonal(size), scale=True, whole_moments=None)
    try:
        standard = ExternalAnalysis.of(plain, plain.preprocess(), Diagonal(size))
    except CPCAError as error:
        raise CPCAError(f"The residual cross-product S is singular. {error}") from error
    residual = internal_analysis(
        project(standard, standard.rows.residual, standard.cols.total), None
    )
    rank = int(np.sum(residual.d > ALIASED * residual.d[:1].sum()))
    if rank < size or residual.d[0] ** 2 < 1e-24 * standard.total_ss:
        raise CPCAError(
            f"The residual cross-product S is singular (rank {min(rank, size - 1)} for {size} "
            f"responses, on {standard.rows.outer_df} residual df), so it has no inverse. Use fewer "
            "responses or terms, or leave out a response that the others determine."
        )
    # From the responses as they are analysed, to the standardised ones.
    factors = data.unscaled(np.asarray(standard.preprocessed.factors))[:, None]
    return Full(residual.v / residual.d * factors, residual.v * residual.d / factors)
