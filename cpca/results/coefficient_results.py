"""The coefficients, their errors and the predictions of a fit, under statsmodels' names."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cpca.arguments import NewData, VectorLike
from cpca.engine.coefficients import fitted_values, joint_effects, predicted, residuals
from cpca.engine.column_contrasts import leaves_out_mean
from cpca.engine.limits import Offer, check_offered
from cpca.engine.scaling import units_text
from cpca.errors import check_level, warn
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.labels import label_text
from cpca.inference.diagnostics.between_units import blended_terms
from cpca.inference.parametric.coefficient_errors import CoefficientErrors
from cpca.linalg.arrays import ratio
from cpca.results.partition_results import RowResults
from cpca.results.prediction import Prediction, prediction_of, under_each_column

_MOST_COEFFICIENTS = 15  # in the short summary


class CoefficientResults(RowResults):
    @property
    def params(self) -> pd.DataFrame:
        """The coefficients M: a row for each column of `G`, and a column for each column of `H`.

        The fit is `G @ params @ H.T`. Without a bar, these are each response's regression
        coefficients. With one, they are coefficients on the columns of H, and not the scores of
        the contrasts, from which they can differ even in sign. `planned_contrasts()` has those.
        They are in scaled units with `scale=`, and of least norm where columns are aliased.
        """
        return self._labels.like_params(joint_effects(self._analysis.plain))

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`. Each column's are those of its own regression.

        Under `Error()` the coefficients are still those of least squares, and their errors allow
        for the variation between the units. A coefficient that aliasing leaves open has NaN.
        """
        return self._labels.like_params(np.sqrt(self._errors.spread.variance))

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params / bse`."""
        errors = self.bse.to_numpy()
        return self._labels.like_params(ratio(self.params.to_numpy(), errors))

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values of `tvalues`, not adjusted for the number of responses.

        They are on `df_resid`, or under `Error()` on each coefficient's own Satterthwaite df.
        """
        sizes = np.abs(self.tvalues.to_numpy())
        return self._labels.like_params(2 * stdtr(self._errors.spread.df, -sizes))

    @property
    def df_model(self) -> int:
        """The rank of the row design, less 1 if it holds a constant, as in statsmodels."""
        rows = self._analysis.plain.rows
        ones = np.ones((rows.metric.size, 1))
        model = rows.span(rows.everything)
        left = rows.metric.whiten(ones - rows.project(model, ones))
        has_constant = np.linalg.norm(left) < 1e-8 * np.linalg.norm(rows.metric.whiten(ones))
        return rows.df(model) - 1 if has_constant else rows.df(model)

    @property
    def df_resid(self) -> int:
        """The residual df of each response. Under `Error()`, those within the smallest units."""
        rows = self._analysis.rows
        return rows.df(rows.residual)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """What the designs predict for each row and response, in the data's units.

        It is `G @ params @ H.T`. So contrasts that sum to zero leave the responses' level out of
        it.
        """
        return self._labels.like_data(fitted_values(self._analysis.plain))

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less the fitted values."""
        return self._labels.like_data(residuals(self._analysis.plain))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of `params`.

        Args:
            alpha: One less their level.

        Returns:
            The rows of `params`, with a `lower` and an `upper` column under each of its columns.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> list(res.conf_int()["distance8"].columns)
            ['lower', 'upper']
        """
        half = stdtrit(self._errors.spread.df, 1 - check_level(alpha) / 2) * self.bse.to_numpy()
        params = self.params
        return under_each_column({"lower": params - half, "upper": params + half})

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of all the coefficients, within and between the responses.

        Returns:
            A square table in the order of `params.stack()`, whose labels are pairs of a row and a
            column of `params`. With only one column, they are the rows' labels alone.

        Examples:
            >>> from cpca import cpca, datasets
            >>> cpca("distance ~ sex", datasets.load("growth")).fit().cov_params().shape
            (8, 8)
        """
        covariance = self._errors.covariance()
        rows = self._labels.parameters(self._analysis.rows)
        columns = self._labels.parameters(self._analysis.cols)
        if columns.nlevels > 1:
            columns = columns.map(label_text)
        cells = rows if len(columns) == 1 else pd.MultiIndex.from_product([rows, columns])
        return pd.DataFrame(covariance, cells, cells)

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """The responses that the model predicts: G M H'.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted.

        Returns:
            A line for each row and a column for each response, in the data's units.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> res.predict({"sex": ["Female", "Male"]}).shape
            (2, 4)
        """
        self._warn_if_without_level()
        if new is None:
            return self.fittedvalues
        for offer in (Offer.PREDICTION, Offer.NEW_ROWS):
            check_offered(offer, self._analysis.traits, "predict() for new rows")
        rows = NewRows(self._study, new)
        values = predicted(self._analysis.plain, rows.design())
        return pd.DataFrame(values, rows.index, self._study.cols.labels)

    def get_prediction(
        self, new: NewData | None = None, *, weights: float | VectorLike | None = None
    ) -> Prediction:
        """Predictions with their standard errors and intervals.

        Under `Error()`, a new observation is taken to come from new units.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted.
            weights: The rows' weights, on the scale of the fit's, for the intervals of single
                observations. As in statsmodels, a new row has 1 by default.

        Returns:
            A `Prediction`, whose `summary_frame()` has the means and both kinds of interval.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance14 ~ sex", datasets.load("growth")).fit()
            >>> frame = res.get_prediction({"sex": ["Female", "Male"]}).summary_frame()
        """
        check_offered(Offer.STANDARD_ERRORS, self._analysis.traits, "get_prediction()")
        has_level = not self._warn_if_without_level()
        return prediction_of(self._labels, new, weights, has_level)

    @cached_property
    def _errors(self) -> CoefficientErrors:
        check_offered(Offer.STANDARD_ERRORS, self._analysis.traits, "A standard error")
        for message in self._blends:
            warn(message)
        return CoefficientErrors(self._analysis)

    @cached_property
    def _blends(self) -> list[str]:
        return [
            f"The slope of {label!r} differs between the Error() units and within them. Its "
            "coefficient blends the two, while the ANOVA tests the one within. To separate them, "
            f"add each unit's mean of {label!r} as a term."
            for label in blended_terms(self._analysis)
        ]

    def _warn_if_without_level(self) -> bool:
        is_without = leaves_out_mean(self._analysis.cols)
        if is_without:
            warn(
                "The contrasts sum to zero, so these predictions leave out the level of the "
                "responses. To predict the responses themselves, write '1 +' right of the bar."
            )
        return is_without

    def _coefficient_section(self, full: bool) -> dict[str, pd.DataFrame]:
        """For the summary of one response."""
        if not full and len(self._analysis.rows.design.names) > _MOST_COEFFICIENTS:
            return {}
        limits = self.conf_int().to_numpy()
        frame = pd.DataFrame({"estimate": self.params.iloc[:, 0], "se": self.bse.iloc[:, 0]})
        frame[["95% from", "to"]] = limits
        scale = self._analysis.problem.scale
        scaled = f" (in {units_text(scale)} of the response)" if scale else ""
        return {f"Coefficients{scaled}": frame}
