"""Predicted means with their errors, as statsmodels' `get_prediction()` gives them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cpca.arguments import NewData
from cpca.engine.coefficients import fitted_values, predicted
from cpca.engine.design_weights import new_basis
from cpca.engine.external import ExternalAnalysis
from cpca.errors import CPCAError, check_choice, check_level, explained
from cpca.formula.intake.new_rows import NewRows
from cpca.inference.parametric.coefficient_errors import ScoreErrors, Spread, prediction_errors
from cpca.linalg.arrays import Array
from cpca.linalg.metrics import Diagonal
from cpca.report.display import Shown
from cpca.report.summary import Summary
from cpca.results.labels import Labeller

_SHOWN_ROWS = 10


class Prediction(Shown):
    """What `get_prediction()` returns. `summary_frame()` has it all in one table."""

    def __init__(self, mean: pd.DataFrame, of_mean: Spread, of_row: Spread) -> None:
        self._mean = mean
        self._of_mean = of_mean
        self._of_row = of_row

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The mean that the model predicts for each row and response."""
        return self._mean.copy()

    @property
    def se_mean(self) -> pd.DataFrame:
        """The standard errors of those means."""
        return self._like_mean(np.sqrt(self._of_mean.variance))

    @property
    def se_obs(self) -> pd.DataFrame:
        """The standard errors with which single new observations are predicted."""
        return self._like_mean(np.sqrt(self._of_mean.variance + self._of_row.variance))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of the means, or prediction intervals of new observations.

        Args:
            obs: True gives the intervals of single observations.
            alpha: One less their level.

        Returns:
            A `lower` and an `upper` column under each response.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> limits = res.get_prediction({"sex": ["Female"]}).conf_int(obs=True)
        """
        check_choice("obs", obs, (True, False))
        lower, upper = self._limits(obs, alpha)
        return under_each_column({"lower": lower, "upper": upper})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with both kinds of interval.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A line for each row, with the columns `mean`, `mean_se`, `mean_ci_lower`,
            `mean_ci_upper`, `obs_ci_lower` and `obs_ci_upper`. With several responses, these
            stand under each one's name.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> frame = res.get_prediction({"sex": ["Female", "Male"]}).summary_frame()
            >>> frame["distance14"].shape
            (2, 6)
        """
        tables = {"mean": self._mean, "mean_se": self.se_mean}
        tables["mean_ci_lower"], tables["mean_ci_upper"] = self._limits(False, alpha)
        tables["obs_ci_lower"], tables["obs_ci_upper"] = self._limits(True, alpha)
        frame = under_each_column(tables)
        if self._mean.shape[1] == 1:
            return frame.set_axis(list(tables), axis=1)
        return frame

    def _limits(self, obs: bool, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        df = self._of_row.df if obs else self._of_mean.df
        se = self.se_obs if obs else self.se_mean
        distinct, places = np.unique(df, return_inverse=True)  # few differ, and quantiles are slow
        quantiles = stdtrit(distinct, 1 - check_level(alpha) / 2)
        half = quantiles[places].reshape(np.shape(df)) * se.to_numpy()
        return self._mean - half, self._mean + half

    def _like_mean(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._mean.index, self._mean.columns)

    def _summary(self) -> Summary:
        facts = {"Rows": f"{len(self._mean):,}", "Responses": f"{self._mean.shape[1]:,}"}
        sections = {"Predicted means": self._mean.iloc[:_SHOWN_ROWS]}
        return Summary("Prediction", facts, sections, ["summary_frame() gives the intervals."])


def under_each_column(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables with the same labels as one, in which each column has them all side by side."""
    first = next(iter(tables.values()))
    values = np.stack([table.to_numpy() for table in tables.values()], axis=2)
    keys = [label if isinstance(label, tuple) else (label,) for label in first.columns]
    columns = pd.MultiIndex.from_tuples(
        [(*key, name) for key in keys for name in tables], names=[*first.columns.names, None]
    )
    return pd.DataFrame(values.reshape(len(first), -1), first.index, columns)


def prediction_of(
    labels: Labeller, new: NewData | None, weights: Any, has_level: bool
) -> Prediction:
    analysis = labels.analysis
    plain = labels.analysis.plain
    if new is None:
        mean = labels.like_data(fitted_values(plain))
        axes = plain.rows.vectors
    else:
        rows = NewRows(labels.study, new)
        design = rows.design()
        mean = pd.DataFrame(predicted(plain, design), rows.index, labels.study.cols.labels)
        axes = new_basis(plain.rows, design)
    of_mean = prediction_errors(analysis, axes)
    precisions = _precisions(analysis, len(mean), weights, new is None)
    of_row = ScoreErrors(analysis, None).of_new_rows(precisions)
    # Under any other metric, a new row would depend on the old ones.
    if not (has_level and isinstance(analysis.rows.metric, Diagonal)):
        of_row.variance[:] = np.nan
    squared_scales = analysis.preprocessed.unscaled(np.ones(mean.shape[1])) ** 2
    return Prediction(
        mean,
        Spread(of_mean.variance * squared_scales, of_mean.df),
        Spread(of_row.variance * squared_scales, of_row.df),
    )


def _precisions(analysis: ExternalAnalysis, count: int, weights: Any, are_own: bool) -> Array:
    """The rows' weights, on the scale that the fit rescaled its own to."""
    problem = analysis.problem
    if weights is None:
        weights = problem.K.diagonal if are_own else 1.0
    else:
        with explained(f"weights must be a number, or one for each of the {count:,} rows"):
            weights = np.broadcast_to(np.asarray(weights, dtype=float), count)
        if not np.all((weights > 0) & np.isfinite(weights)):
            raise CPCAError("weights must be positive numbers.")
    rescaling = analysis.rows.metric.diagonal.sum() / (problem.K.diagonal @ problem.repeats)
    weights = np.broadcast_to(weights * rescaling, count)
    return np.where(weights > 0, weights, np.nan)
