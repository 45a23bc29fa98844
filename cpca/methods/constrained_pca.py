"""`cpca()`: constrained principal component analysis of measurements."""

from __future__ import annotations

import re
from typing import Literal, get_args

from cpca.arguments import (
    Aggregate,
    Centring,
    Context,
    MatrixLike,
    MissingResponses,
    NameOrVector,
    Names,
    Penalty,
    Subset,
    TableLike,
)
from cpca.engine.scaling import Scaling, checked_scaling
from cpca.errors import check_choice
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.problems import measurement_problem
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.responses.kinds import Measurements
from cpca.formula.tables.long import Repeated
from cpca.formula.tables.weights import RowWeights, Serial
from cpca.formula.text.random_terms import has_random_terms
from cpca.formula.text.syntax import split_formula
from cpca.methods.available.model import available_model
from cpca.methods.mixed.model import mixed_model
from cpca.methods.ridge.model import ridge_model
from cpca.report.keywords import explaining_keywords
from cpca.results.model import Model


@explaining_keywords
def cpca(
    formula: str,
    data: TableLike | None = None,
    columns: TableLike | None = None,
    *,
    subject: Names | None = None,
    aggregate: Aggregate | None = None,
    center: Centring = True,
    scale: Scaling = False,
    weights: NameOrVector | None = None,
    freq_weights: NameOrVector | None = None,
    row_metric: str | MatrixLike | Serial | None = None,
    col_metric: Literal["residual", "blocks"] | str | MatrixLike | None = None,
    missing: MissingResponses = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
    ridge: Penalty | None = None,
) -> Model:
    """Split a table of responses by what you know about its rows and its columns.

    The split is reported like an ANOVA, and each part has principal components of its own.

    Args:
        formula: `"responses ~ row design | column design"`, such as `"Z ~ group | contrasts"`.
            The responses are names joined by `+`, a list of names, or a stem such as `t` for t1,
            t2 and t3. The row design is written as in statsmodels. Rows that are not independent
            need `Error(subject)` in it, or lme4's random terms such as `(1 + time | subject)`,
            which make a mixed model. The bar and the column design are optional. That may be
            contrasts, as in `contrasts = {"gain": [-1, 0, 1]}`; `response`, for the responses as
            a factor; `trend(2)`; or variables of `columns`. A formula is Python code, so take it
            only from someone you trust.
        data: A pandas, Polars, Arrow or Dask table, or a path.
        columns: A table with one row for each response, or a path.
        subject: For long data, the column that identifies the rows of Z.
        aggregate: With `subject`, the `"mean"` or `"median"` of several trials in a cell.
        center: True takes each response's mean out of the total, `"rows"` each row's mean instead,
            and `"both"` both.
        scale: True divides each response by its weighted standard deviation, and `"pareto"` by the
            square root of that.
        weights: Row weights, by name or as a vector. They are rescaled to mean 1.
        freq_weights: How many times each row occurred.
        row_metric: K: a vector, a non-negative definite matrix, or `serial()`.
        col_metric: L: a vector, a matrix, `"residual"` for (Z'K Q_G Z)⁻¹, or `"blocks"` for mixed
            numeric and categorical responses.
        missing: For missing responses. `"drop"` leaves out their rows, and `"raise"` refuses them.
            `"available"` fits each response on the rows where it was observed, as a mixed model
            always does, and keeps the tests. `"impute"` fills the gaps, and has no tests.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a mask, row labels, or a query such as `"age > 8"`.
        ridge: For many or collinear predictors, a penalty on their coefficients; or `"cv"`, to
            choose it by cross-validation. Numeric predictors are penalised at an SD of 1.

    Returns:
        A checked model. Call its `fit()` for the `Results`, or for `MixedResults` with random
        terms, `AvailableResults` with gaps, and `RidgeResults` with a penalty.

    Examples:
        >>> from cpca import cpca, datasets
        >>> contrasts = {"gain": [-1, 0, 0, 1], "bend": [1, -1, -1, 1]}
        >>> res = cpca("distance ~ sex | contrasts", data=datasets.load("growth")).fit()
        >>> res.planned_contrasts().shape
        (4, 7)

    References:
        Takane and Shibayama (1991). Principal component analysis with external information on both
            subjects and variables. Psychometrika 56, 97-120.
        Takane and Hunter (2001). Constrained principal component analysis: a comprehensive theory.
    """
    check_choice("center", center, (True, False, "rows", "both"))
    scale = checked_scaling(scale)
    check_choice("missing", missing, get_args(MissingResponses))
    is_plain = center is True and row_metric is None and col_metric is None
    keeps_rows = () if ridge is not None else _options_for_gaps(formula, is_plain)
    request = Request(
        formula,
        data,
        Scope.capture(formula, context, subset),
        Measurements("cpca()", keeps_rows),
        missing,
        columns,
        Repeated.of(subject, aggregate),
        RowWeights(weights, freq_weights, row_metric),
        takes_errors=True,
        subset=subset,
    )
    if ridge is not None:
        return ridge_model(request, center, scale, col_metric, ridge)
    if has_random_terms(formula):
        return mixed_model(request, center, scale, col_metric)
    study, problem = measurement_problem(take_in(request), center, scale, col_metric)
    if missing == "available":
        return available_model(study, problem)
    return Model(study, problem, missing == "impute")


def _options_for_gaps(formula: str, is_plain: bool) -> tuple[str, ...]:
    """Those that a message about dropped rows may advise."""
    sides = split_formula(formula)
    if has_random_terms(formula):
        return ()
    is_one_by_one = sides.cols is None and not re.search(r"\b(Error|equal|null)\(", sides.rows)
    return ("available", "impute") if is_plain and is_one_by_one else ("impute",)
