"""`cpca()`, and the model that it builds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cpca.core.fit import Fit
from cpca.core.loops import solve
from cpca.core.pose import announce, pose
from cpca.core.problem import Iteration, Problem
from cpca.errors import check_choice
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.study import Study
from cpca.formula.responses.kinds import Measurements
from cpca.formula.tables.long import Repeated
from cpca.formula.tables.weights import RowWeights
from cpca.report.describe import model_facts
from cpca.report.display import Shown
from cpca.report.summary import Summary
from cpca.results import Results


class Posed(Shown):
    """A checked model, ready to fit."""

    def __init__(self, study: Study, problem: Problem, impute: bool = False) -> None:
        self._study, self._problem, self._impute = study, problem, impute

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._study.formula

    def _solve(self, iteration: Iteration | None = None) -> Fit:
        partition = solve(replace(self._problem, iteration=iteration))
        announce(partition)
        return Fit(partition, self._study)

    def _summary(self) -> Summary:
        facts = model_facts(self._study, self._problem)
        return Summary("Model, not yet fitted: call .fit()", facts, {}, list(self._study.notes))


class Model(Posed):
    """What `cpca()` returns."""

    def fit(
        self,
        n: int | None = None,
        *,
        robust: str | None = None,
        monotone: bool | str = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
    ) -> Results:
        """Fit the model. The arguments concern only imputed, robust and monotone fits.

        Args:
            n: How many residual components the working model has. The default is 2, or 0 for a
                fit that is only robust.
            robust: `"huber"` or `"bisquare"`, to weigh down rows that lie far from the fit.
            monotone: True gives each response its own monotone transformation, and `"common"`
                gives all the same one.
            max_iter: The most iterations to run.
            tol: Stop when no value or weight changes by more than this, relatively.
        """
        return Results(self._solve(Iteration.of(n, self._impute, robust, monotone, max_iter, tol)))


def cpca(
    formula: str,
    data: Any = None,
    columns: Any = None,
    *,
    subject: Any = None,
    center: bool = True,
    scale: bool = False,
    weights: Any = None,
    freq_weights: Any = None,
    row_metric: Any = None,
    col_metric: Any = None,
    missing: str = "drop",
    context: Any = None,
) -> Model:
    """Build and check a constrained principal component analysis.

    Args:
        formula: `"responses ~ row design | column design"`. It is Python code, so take it only
            from someone you trust.
        data: A pandas, Polars, Arrow or Dask table, or a path.
        columns: A table with one row for each response, or a path.
        subject: For long data, the column that identifies the rows of Z.
        center: Whether to condition on the row intercept.
        scale: Whether to divide each response by its weighted standard deviation.
        weights: Row weights, by name or as a vector. They are rescaled to mean 1.
        freq_weights: How many times each row occurred.
        row_metric: K: a vector, a non-negative definite matrix, or `serial(rho)`.
        col_metric: L: a vector, a matrix, `"residual"` for (Z'Q_G Z)⁻¹, or `"blocks"` for mixed
            numeric and categorical responses.
        missing: `"drop"`, `"raise"`, or `"impute"` for missing responses.
        context: Names for the formula. The default is the caller's scope.
    """
    check_choice("center", center, (True, False))
    check_choice("scale", scale, (True, False))
    check_choice("missing", missing, ("drop", "raise", "impute"))
    request = Request(
        formula,
        data,
        Scope.capture(formula, context),
        Measurements("cpca()"),
        missing,
        columns,
        Repeated.of(subject),
        RowWeights(weights, freq_weights, row_metric),
    )
    return Model(*pose(take_in(request), center, scale, col_metric), missing == "impute")
