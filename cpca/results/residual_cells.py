"""The cells of the residual and Q-Q plots: a fitted value and a standardised residual for each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import project
from cpca.errors import CPCAError
from cpca.formula.intake.study import Study
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.tolerances import EXACT_FIT
from cpca.report.plots import spread
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.naming import check_known
from cpca.report.plots.words import spelled

_MOST_CELLS = 200_000


class Residuals(NamedTuple):
    """Rows by responses, with NaN where there is none."""

    fitted: Array
    standardised: Array


def studentised(residuals: Array, leverages: Array, variances: Array) -> Array:
    """Whitened residuals over their own SD, as R's `rstandard` gives them."""
    left = np.where(leverages > 1 - EXACT_FIT, 0, 1 - leverages)
    return np.asarray(ratio(residuals, np.sqrt(left * variances)))


def of_row_design(analysis: ExternalAnalysis) -> Residuals:
    """Each response is fitted on the row design and any Error() units, whatever the columns'."""
    check_offered(Offer.INFLUENCE, analysis.traits, "A plot of the residuals")
    analysis.check_whole()
    rows = analysis.rows
    masses = rows.metric.masses
    weights = masses / analysis.problem.repeats
    left = project(analysis, rows.residual, analysis.cols.rest([])).matrix()
    left = analysis.preprocessed.unscaled(left)
    leverages = weights * rows.squared_rows(rows.span(rows.everything + rows.error_terms))
    variances = ratio(masses @ left**2, rows.df(rows.residual))
    standardised = studentised(left * np.sqrt(weights)[:, None], leverages[:, None], variances)
    standardised[masses == 0] = np.nan
    standardised[np.isnan(analysis.posed.Z.toarray())] = np.nan  # an imputed cell
    return Residuals(analysis.problem.Z.toarray() - left, standardised)


def plot_residuals(
    canvas: Canvas, study: Study, residuals: Residuals, kind: str, is_one_measure: bool
) -> Any:
    """The canvas' chosen labels select responses."""
    labels = study.cols.labels
    is_known = np.isfinite(residuals.standardised)
    if canvas.chosen is not None:
        spellings = [list(map(spelled, names)) for names in (labels, study.cols.short)]
        check_known(canvas.chosen, spellings[0] + spellings[1])
        wanted = list(map(spelled, canvas.chosen))
        is_known &= np.isin(spellings[0], wanted) | np.isin(spellings[1], wanted)
        is_one_measure = False
    cols, rows = np.nonzero(is_known.T)
    if not len(rows):
        raise CPCAError("The model fits exactly, so there are no residuals to draw.")
    if len(rows) > _MOST_CELLS:
        drawn = np.sort(np.random.default_rng(0).choice(len(rows), _MOST_CELLS, replace=False))
        rows = rows[drawn]
        cols = cols[drawn]
    table = {
        "response": labels.to_flat_index()[cols],
        "fitted": residuals.fitted[rows, cols],
        "residual": residuals.standardised[rows, cols],
    }
    cells = pd.DataFrame(table, study.rows.labels[rows])
    return spread.residuals(canvas, cells, kind == "qq", is_one_measure)
