"""GMANOVA, the growth curve model: Z = G M H' + E, fitted in the metric L = S^-1."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cpca.core import coefficients
from cpca.core.fit import Fit
from cpca.core.pose import caveats, pose
from cpca.errors import CPCAError, check_choice, check_level
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.responses.kinds import InMemory
from cpca.formula.tables.long import Repeated
from cpca.formula.tables.numeric import holds_numbers
from cpca.formula.tables.weights import RowWeights
from cpca.inference.multivariate import criteria_table
from cpca.linalg.arrays import Array, dense
from cpca.methods.growth_hypothesis import Growth, Hypothesis
from cpca.model import Posed
from cpca.report.describe import fit_facts
from cpca.report.display import Reported
from cpca.report.plots import charts
from cpca.report.summary import Summary
from cpca.results import Results

_MOST_CURVES = 7


class GMANOVAResults(Reported):
    """A fitted growth curve model.

    Standard errors are conditional on the part of the data that H leaves, so t tests and
    intervals are exact for normal errors, on `df_resid` degrees of freedom.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._growth, self._base = fit, Growth(fit.partition), Results(fit)

    @property
    def nobs(self) -> int:
        """The number of subjects."""
        return self._base.nobs

    @property
    def df_resid(self) -> int:
        """N − rank(G) − (n − rank(H))."""
        return self._growth.error_df

    @property
    def params(self) -> pd.DataFrame:
        """The maximum-likelihood M."""
        return self._base.params

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors of `params`; NaN for a coefficient that aliasing leaves undetermined."""
        rows, cols = self._covariances
        return pd.DataFrame(np.sqrt(np.outer(np.diag(rows), np.diag(cols))), *self.params.axes)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of `tvalues`."""
        return 2 * stdtr(self.df_resid, -self.tvalues.abs())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """G M H'."""
        return self._base.fittedvalues

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less the fitted values."""
        return self._base.resid

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, taken row by row."""
        return pd.DataFrame(np.kron(*self._covariances), self._cells, self._cells)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals, with a `lower` and an `upper` column under each column of `params`."""
        half = stdtrit(self.df_resid, 1 - check_level(alpha) / 2) * self.bse
        limits = pd.concat({"lower": self.params - half, "upper": self.params + half}, axis=1)
        return limits.swaplevel(axis=1)[self.params.columns]

    def predict(self, new: Any = None) -> pd.DataFrame:
        """G M H' for new rows."""
        return self._base.predict(new)

    def goodness_of_fit(self) -> pd.DataFrame:
        """Grizzle and Allen's test that the means follow the column design."""
        rows, cols = self._fit.partition.rows, self._fit.partition.cols
        roots = np.linalg.svd(self._growth.misfit, compute_uv=False)[: cols.outer_df] ** 2
        return criteria_table(roots, cols.outer_df, rows.basis.rank, rows.outer_df)

    def hypothesis(self, rows: Any = None, cols: Any = None, value: Any = 0) -> Hypothesis:
        """The hypothesis R'MC = Θ.

        Args:
            rows: R: names of terms or of rows of `params`, or a matrix with one column a contrast.
                The default is all rows.
            cols: C, likewise.
            value: Θ.
        """
        return Hypothesis(self._fit, self._growth, rows, cols, value)

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each group's curve, pointwise band and observed means, and return the Axes."""
        partition, study = self._fit.partition, self._fit.study
        basis, values = partition.rows.vectors, dense(partition.problem.values)
        weights, spread = (
            partition.rows.metric.apply(np.ones((len(basis), 1)))[:, 0],
            partition.cols.vectors,
        )
        groups = pd.DataFrame(dict(study.groupings), index=range(len(basis)))
        members = (
            groups.groupby(list(groups), observed=True).indices
            if groups.shape[1]
            else {"All": slice(None)}
        )
        if len(members) > _MOST_CURVES:
            raise CPCAError(
                f"There are {len(members)} groups, and the plot holds "
                f"{_MOST_CURVES}. Use predict()."
            )
        lines = {}
        for name, rows in members.items():
            at = np.average(basis[rows], axis=0, weights=weights[rows])
            variance = at @ self._growth.inflation @ at * np.sum(spread**2, axis=1) / self.df_resid
            half = stdtrit(self.df_resid, 1 - check_level(alpha) / 2) * np.sqrt(variance)
            fitted = spread @ self._growth.small.T @ at
            observed = np.average(values[rows], axis=0, weights=weights[rows])
            lines[name] = pd.DataFrame(
                {
                    "fitted": fitted,
                    "lower": fitted - half,
                    "upper": fitted + half,
                    "observed": observed,
                }
            )
        return charts.curves(lines, self._positions(), ax)

    @property
    def _covariances(self) -> tuple[Array, Array]:
        growth, partition = self._growth, self._fit.partition
        rows, cols = (
            np.where(s.estimable, 1, np.nan)[:, None] for s in (partition.rows, partition.cols)
        )
        g, h = growth.g * rows, growth.h * cols
        return g @ growth.inflation @ g.T, h @ h.T / self.df_resid

    @property
    def _cells(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(self.params.axes, names=["rows", "cols"])

    def _positions(self) -> pd.Series:
        study = self._fit.study
        names = study.column_variables
        if (
            len(names) == 1
            and holds_numbers(column := study.columns.get(names[0]))
            and column.is_unique
        ):
            return column.astype(float).rename(names[0])
        design = self._fit.partition.cols.design
        if "linear" in design.names:  # a trend, at whatever spacing
            return pd.Series(design.matrix[:, design.names.index("linear")], study.cols.labels)
        return pd.Series(np.arange(len(study.cols)), study.cols.labels)

    def _estimates(self) -> pd.DataFrame:
        tables = {
            "coef": self.params,
            "std err": self.bse,
            "t": self.tvalues,
            "PR(>|t|)": self.pvalues,
        }
        return pd.DataFrame(
            {name: table.to_numpy().ravel() for name, table in tables.items()}, self._cells
        )

    def _summary(self) -> Summary:
        partition = self._fit.partition
        sections = {"Maximum-likelihood estimates": self._estimates()}
        if partition.cols.outer_df:
            sections["Lack of fit of the column design (Grizzle and Allen)"] = (
                self.goodness_of_fit()
            )
        facts = fit_facts(self._fit) | {"Residual df": self.df_resid}
        notes = [*self._fit.study.notes, *caveats(partition)]
        if self.bse.isna().any(axis=None):
            notes.append(
                "A coefficient with no standard error is not estimable: its value is one of many "
                "that fit. Test a contrast with hypothesis()."
            )
        return Summary("GMANOVA", facts, sections, notes)

    def _tables(self) -> dict[str, Any]:
        return {"params": self._estimates(), "goodness_of_fit": self.goodness_of_fit()}


class GMANOVAModel(Posed):
    """What `gmanova()` returns."""

    def fit(self) -> GMANOVAResults:
        """Fit the model by maximum likelihood."""
        fit = self._solve()
        if any(map(coefficients.has_own_labels, (fit.partition.rows, fit.partition.cols))):
            raise CPCAError(
                "gmanova() needs ordinary terms on both sides, as in 'y ~ group | "
                "age'. In place of equal() or null() in the formula, pass the matrix that "
                "cpca.equal() or cpca.null() returns."
            )
        return GMANOVAResults(fit)


def gmanova(
    formula: str,
    data: Any = None,
    columns: Any = None,
    *,
    subject: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    context: Any = None,
) -> GMANOVAModel:
    """Build a growth curve model. The arguments are as in `cpca()`, without imputation."""
    check_choice("missing", missing, ("drop", "raise"))
    request = Request(
        formula,
        data,
        Scope.capture(formula, context),
        InMemory("gmanova()"),
        missing,
        columns,
        Repeated.of(subject),
        RowWeights(freq_weights=freq_weights),
    )
    return GMANOVAModel(*pose(take_in(request), center=False, col_metric="residual"))
