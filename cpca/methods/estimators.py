"""scikit-learn estimators. Each fits a `cpca()`, and keeps only what new rows need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from cpca.arguments import MatrixLike, Penalty, TableLike
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice, Projection
from cpca.engine.reduced_rank import ReducedRankFit
from cpca.engine.scaling import Scaling, divisors
from cpca.errors import CPCAError, check_count, counted, show, warn
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.numeric import holds_numbers
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import split
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import least_norm, null_space
from cpca.methods.estimator_inputs import (
    Training,
    advising,
    as_pandas,
    boolean_columns,
    checked_formula,
    constant_dummies,
    design_table,
    dummies_as,
    has_names,
    in_order,
    number_columns,
    warn_if_reordered,
)
from cpca.methods.multiblock.blocks import VariableBlock
from cpca.methods.ridge.components import RidgeGSVD
from cpca.methods.ridge.results import RidgeResults
from cpca.report.spellings import missing_attribute
from cpca.results.results import Results

_OF_INFERENCE = dict.fromkeys(
    ("summary", "anova", "t_test", "f_test", "bse", "tvalues", "pvalues", "conf_int", "aic", "bic"),
    "An estimator keeps only what new rows need. For tests and tables, use "
    "cpca('responses ~ design', data).fit().summary().",
)
_COMPONENTS = (
    "The regressor keeps only its coefficients. For the components, use "
    "cpca('responses ~ design', data).fit().components()."
)


class _Spelled:
    """Gives this estimator's spelling of another library's name."""

    _spellings: ClassVar[Mapping[str, str]]

    if not TYPE_CHECKING:  # or mypy would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name in self._spellings:
                raise missing_attribute(self, name, self._spellings)
            # scikit-learn asks for many attributes that may be absent, and expects the usual error.
            return object.__getattribute__(self, name)


class ConstrainedPCA(_Spelled, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """The components of what a design explains, as a transformer.

    X holds the responses, and y the design. `transform()` needs X alone: it projects the centred
    responses on the components, as scikit-learn's PCA does. Without y, this is that PCA.

    Args:
        formula: What stands right of the `~`, in the columns of y. Without names, a vector is `y`,
            and a matrix has `y0`, `y1` and so on. It is Python code, and sees none of your names.
        n_components: How many to keep, or None for all. A design of q df has at most q.
        scale: True divides each response by its standard deviation, and `"pareto"` by the square
            root of that. A constant one is divided by 1, as in `StandardScaler`.
        ridge: A penalty on the design's coefficients, as in `Ridge` after `StandardScaler`; `"cv"`
            to choose it; or None.

    Attributes:
        ridge_: The penalty that was used.
        components_: V', with a row of unit length for each component.
        explained_variance_: The eigenvalues of the explained part.
        explained_variance_ratio_: Their shares of the total variance.
        mean_: Each response's mean.
        scale_: What each is divided by.
        n_components_: How many were found.

    Examples:
        >>> from cpca import ConstrainedPCA, datasets
        >>> mite = datasets.load("mite")
        >>> species = mite.filter(like="species")
        >>> ConstrainedPCA("Shrub").fit(species, mite["Shrub"]).transform(species).shape
        (70, 2)
    """

    _spellings = {
        **_OF_INFERENCE,
        **dict.fromkeys(
            ("loadings", "loadings_", "column_coordinates"),
            "Use components_.T * explained_variance_ ** 0.5. The axes of unit length are the rows "
            "of components_.",
        ),
        **dict.fromkeys(("scores", "scores_", "row_coordinates"), "Use transform(X)."),
        **dict.fromkeys(("eigenvalues", "eigenvalues_"), "Use explained_variance_."),
        **dict.fromkeys(("proportion", "explained_inertia_"), "Use explained_variance_ratio_."),
    }

    def __init__(
        self,
        formula: str = ".",
        n_components: int | None = 2,
        scale: Scaling = False,
        ridge: Penalty | None = None,
    ) -> None:
        self.ridge = ridge
        self.formula = formula
        self.n_components = n_components
        self.scale = scale

    def fit(
        self,
        X: MatrixLike,
        y: TableLike | MatrixLike | None = None,
        sample_weight: MatrixLike | float | None = None,
    ) -> Self:
        """Find the components of what y explains in X.

        Args:
            X: The responses.
            y: The variables of the design, or None for ordinary PCA.
            sample_weight: A weight for each row. Whole numbers count as repeats of the rows, and
                other weights are rescaled to mean 1.

        Returns:
            This estimator, fitted.

        Examples:
            >>> from cpca import ConstrainedPCA
            >>> X = [[0, 1], [4, 1], [2, 5]]
            >>> ConstrainedPCA().fit(X, sample_weight=[2, 1, 1]).mean_.tolist()
            [1.5, 2.0]
        """
        warn_if_reordered(X, y)
        Z = validate_data(
            self, as_pandas(X), accept_sparse="csr", dtype=_FLOATS, ensure_min_samples=2
        )
        formula = checked_formula(self.formula)
        count = self.n_components
        count = None if count is None else check_count("n_components", count)
        if y is None:  # `.` then stands for nothing
            first, *rest = (text for _, text in split(formula, "|"))
            formula = " | ".join(["1" if first == "." else first, *rest])
            design = pd.DataFrame(index=range(Z.shape[0]))
        else:
            design = design_table(as_pandas(y), "y")
        training = Training.of(Z, design, sample_weight)
        is_lone = design.shape[1] == 1
        lone = {"y": training.design.iloc[:, 0]} if is_lone else {}  # whatever its own name
        names = getattr(self, "feature_names_in_", None)
        res = training.fitted(formula, names, self.scale, None if y is None else self.ridge, **lone)
        self.ridge_ = getattr(res, "ridge", 0.0)
        components = _components(res, count)
        if not len(components.d):
            raise CPCAError("The design explains nothing of X, so there are no components.")
        if count is not None and len(components.d) < count:
            may_be_classes = is_lone and formula == "." and holds_numbers(design.iloc[:, 0])
            warn(
                f"There {'is' if len(components.d) == 1 else 'are'} only "
                f"{counted(len(components.d), 'component')}, not {count}. "
                f"Pass n_components={len(components.d)}."
                + (
                    " If y holds classes as numbers, write formula='C(y)'."
                    if may_be_classes
                    else ""
                )
            )
        self.components_ = components.v.T.copy()
        self.n_components_ = len(components.d)
        analysis = res._fit.base if isinstance(res, RidgeResults) else res._analysis
        data = analysis.preprocessed
        factor = 1.0 if analysis.problem.counts is not None else training.variance_factor
        self.explained_variance_ = components.d**2 / (res.nobs - 1)
        self.explained_variance_ratio_ = components.d**2 / res.total_ss
        self.mean_ = data.Z.column_moments(data.K.diagonal)[0]
        self.scale_ = np.ones(Z.shape[1])
        # The weights' factor changes each variance, and so what each response is divided by.
        change = float(divisors(factor, analysis.problem.scale))
        self.explained_variance_ *= factor / change
        if data.factors is not None:
            varies = ~np.asarray(data.constant)
            self.scale_[varies] = change**0.5 / data.factors[varies]
        return self

    def transform(self, X: MatrixLike) -> Array:
        """Each row's coordinates. Without conditions, they are `wa_scores` times √eigenvalue.

        Args:
            X: Responses. Arrow and Polars columns are matched by name.

        Returns:
            A row for each of X, and a column for each component.

        Examples:
            >>> from cpca import ConstrainedPCA
            >>> ConstrainedPCA().fit([[0, 1], [4, 1], [2, 5]]).transform([[1, 1]]).shape
            (1, 2)
        """
        check_is_fitted(self)
        X = as_pandas(X, getattr(self, "feature_names_in_", None))
        Z = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        weights = (self.components_ / self.scale_).T
        if sparse.issparse(Z):
            return np.asarray(Z @ weights - self.mean_ @ weights)
        return np.asarray((Z - self.mean_) @ weights)

    def inverse_transform(self, X: MatrixLike) -> Array:
        """The responses that these coordinates stand for, in their own units.

        Args:
            X: Coordinates. Columns named as in `get_feature_names_out()` are matched by name.

        Returns:
            A row for each of X, and a column for each response.

        Examples:
            >>> from cpca import ConstrainedPCA
            >>> pca = ConstrainedPCA().fit([[0, 1], [4, 1], [2, 4]])
            >>> pca.inverse_transform([[0, 0]]).round(6).tolist()
            [[2.0, 2.0]]
        """
        check_is_fitted(self)
        scores = check_array(in_order(as_pandas(X), self.get_feature_names_out()))
        if scores.shape[1] != self.n_components_:
            raise CPCAError(
                f"X has {counted(scores.shape[1], 'column')}, and needs one for each of "
                f"{counted(self.n_components_, 'component')}."
            )
        return np.asarray(scores @ self.components_ * self.scale_ + self.mean_)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class ReducedRankRegression(_Spelled, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least squares whose coefficients have a given rank, as a regressor.

    X holds the design, and y the responses. The rank does not limit the intercept, or any
    `Condition()`. Aliased columns get the slopes of least norm, as in `LinearRegression`.

    Args:
        formula: What stands right of the `~`, in the columns of X. Without names, they are `x0`,
            `x1` and so on. It is Python code, and sees none of your names.
        rank: The most components that the fit may have. None gives ordinary least squares.
        ridge: A penalty on the design's coefficients, as in `Ridge` after `StandardScaler`; `"cv"`
            to choose it; or None.

    Attributes:
        ridge_: The penalty that was used.
        coef_: A row for each response, and a column for each of `coef_names_`.
        coef_names_: The design's columns, in which factors are coded and terms multiplied out.
        intercept_: One for each response.
        rank_: How many components were kept.

    Examples:
        >>> from cpca import ReducedRankRegression, datasets
        >>> mite = datasets.load("mite")
        >>> X = mite[["SubsDens", "WatrCont"]]
        >>> ReducedRankRegression(rank=1).fit(X, mite.filter(like="species")).coef_.shape
        (35, 2)
    """

    _spellings = {
        **_OF_INFERENCE,
        **dict.fromkeys(
            ("loadings", "scores", "row_coordinates", "components_", "eigenvalues_"), _COMPONENTS
        ),
        "explained_variance_ratio_": _COMPONENTS,
        "params": "Use coef_ and intercept_.",
        "fittedvalues": "Use predict(X).",
        "rsquared": "Use score(X, y).",
    }

    def __init__(
        self, formula: str = ".", rank: int | None = None, ridge: Penalty | None = None
    ) -> None:
        self.ridge = ridge
        self.formula = formula
        self.rank = rank

    def fit(
        self,
        X: TableLike | MatrixLike,
        y: MatrixLike,
        sample_weight: MatrixLike | float | None = None,
    ) -> Self:
        """Fit the responses y.

        Args:
            X: The variables of the design. A constant number or boolean gets the coefficient 0.
            y: The responses.
            sample_weight: A weight for each row, for weighted least squares.

        Returns:
            This estimator, fitted.

        Examples:
            >>> from cpca import ReducedRankRegression
            >>> model = ReducedRankRegression()
            >>> model.fit([[0], [1], [1]], [0, 1, 5], sample_weight=[1, 3, 1]).coef_.round(6)
            array([2.])
        """
        warn_if_reordered(X, y)
        X = as_pandas(X)
        y = as_pandas(y)
        validate_data(self, design := design_table(X, "x", least=2), y, skip_check_array=True)
        if not has_names(X):
            del self.feature_names_in_
        formula = checked_formula(self.formula)
        Z = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        training = Training.of(Z.reshape(len(Z), -1), design, sample_weight)
        constant = constant_dummies(training.design, formula)
        training = replace(training, design=dummies_as(training.design, constant, []))
        res = training.fitted(formula, list(getattr(y, "columns", ())) or None, ridge=self.ridge)
        self.ridge_ = getattr(res, "ridge", 0.0)
        self._truths = boolean_columns(training.design)
        self._numbers = number_columns(training.design)
        self._block_of: VariableBlock | None = None
        if isinstance(res, RidgeResults):
            return self._keep_ridge(res, Z.shape[1:])
        rows = res._analysis.plain.rows
        check_offered(Offer.NEW_ROWS, res._analysis.traits, "A regressor")
        if not rows.model:
            raise CPCAError(f"formula={show(self.formula)} has no predictors. Name a column of X.")
        components = _components(res, None if self.rank is None else check_count("rank", self.rank))
        fitted = rows.basis.read(rows.metric.apply(ReducedRankFit(components).fitted_values()))
        # The intercept is left out of the least norm, or the responses' means would move slopes.
        columns = rows.basis.coordinates
        floors = rows.basis.floors
        slopes = least_norm(columns[1:, 1:], floors[1:], fitted[1:])
        params = np.vstack([(fitted[0] - columns[0, 1:] @ slopes) / columns[0, 0], slopes])
        self._free = null_space(columns, floors) if rows.outer_df else np.zeros((len(params), 0))
        params = params.T.reshape(*Z.shape[1:], -1)
        self.intercept_ = params[..., 0][()]
        self.coef_ = params[..., 1:]
        self.coef_names_ = np.array([_as_dummy(n, constant) for n in rows.design.names[1:]], object)
        self.rank_ = len(components.d)
        self._encoder = res._study.encoders[0]
        return self

    def _keep_ridge(self, res: RidgeResults, shape: tuple[int, ...]) -> Self:
        gsvd = RidgeGSVD(res._fit, None if self.rank is None else check_count("rank", self.rank))
        blocks = res._fit.blocks
        x = blocks.blocks[0]
        params = gsvd.rule().coefficients().T.reshape(*shape, -1)
        self.intercept_ = params[..., 0][()]
        self.coef_ = params[..., 1:]
        self.coef_names_ = np.array([*x.conditions.names[1:], *blocks.labels[0]], object)
        self.rank_ = len(gsvd.d)
        self._free = np.zeros((params.shape[-1], 0))
        self._block_of = replace(x, values=x.values[:0], conditions=x.conditions.take(np.arange(0)))
        self._study = replace(blocks.study, table=Table(pd.DataFrame()), row_values={})
        return self

    def _design(self, frame: pd.DataFrame) -> Array:
        x = getattr(self, "_block_of", None)
        if x is None:
            return dense(self._encoder.new_rows(frame))
        rows = NewRows(self._study, frame)
        G = rows.one_design(0)
        own = G[:, list(x.columns)] if x.source is None else rows.responses(x.source)
        return np.hstack([G[:, : len(x.conditions.names)], own])

    def predict(self, X: TableLike | MatrixLike) -> Array:
        """The responses of new rows.

        Args:
            X: The variables of the design. Arrow and Polars columns are matched by name.

        Returns:
            A row for each of X, in the shape that y had.

        Examples:
            >>> from cpca import ReducedRankRegression
            >>> ReducedRankRegression().fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6)
            array([7.])
        """
        check_is_fitted(self)
        X = as_pandas(X, getattr(self, "feature_names_in_", None))
        design = design_table(X, "x")
        validate_data(
            self, X if has_names(X) else design.to_numpy(), reset=False, skip_check_array=True
        )
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(design.shape[1])])
        # A model that an earlier release pickled has neither list.
        kinds = (getattr(self, "_numbers", []), getattr(self, "_truths", []))
        with advising(self.formula):
            G = self._design(dummies_as(design.set_axis(names, axis=1), *kinds))
        if np.any(np.abs(G @ self._free) > 1e-6 * (np.abs(G) @ np.abs(self._free))):
            warn(
                "The design has aliased columns, and some new rows break the relation among them. "
                "Their results are not determined by the data."
            )
        return np.asarray(G[:, 1:] @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


_FLOATS = [np.float64, np.float32]


def _as_dummy(name: str, constant: list[str]) -> str:
    """The name that the column has in a fold where the dummy takes both values."""
    return ":".join(f"{part}[T.True]" if part in constant else part for part in name.split(":"))


def _components(res: Results | RidgeResults, count: int | None) -> GSVD:
    if isinstance(res, RidgeResults):
        return RidgeGSVD(res._fit, count)
    analysis = res._analysis
    return internal_analysis(Projection.chosen(analysis, Choice.default(analysis)), count)
