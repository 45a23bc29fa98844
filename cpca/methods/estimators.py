"""scikit-learn estimators. Each fits a `cpca()`, and keeps only what new rows need."""

from __future__ import annotations

from collections.abc import Mapping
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

from cpca.arguments import MatrixLike, TableLike
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice, Projection
from cpca.engine.reduced_rank import ReducedRankFit
from cpca.errors import CPCAError, check_count, counted, show, warn
from cpca.formula.tables.containers import as_frame, is_foreign
from cpca.formula.tables.numeric import sparse_frame
from cpca.formula.text.syntax import split
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import least_norm, null_space
from cpca.methods.constrained_pca import cpca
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
        scale: Whether to divide each response by its standard deviation.

    Attributes:
        components_: V', with a row of unit length for each component.
        explained_variance_: The eigenvalues of the explained part.
        explained_variance_ratio_: Their shares of the total variance.
        mean_: Each response's mean.
        scale_: What each is divided by.
        n_components_: How many were found.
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
        self, formula: str = ".", n_components: int | None = 2, scale: bool = False
    ) -> None:
        self.formula = formula
        self.n_components = n_components
        self.scale = scale

    def fit(self, X: MatrixLike, y: TableLike | MatrixLike | None = None) -> Self:
        """Find the components of what y explains in X."""
        Z = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, ensure_min_samples=2)
        formula = _checked(self.formula)
        count = self.n_components
        count = None if count is None else check_count("n_components", count)
        if y is None:  # `.` then stands for nothing
            first, *rest = (text for _, text in split(formula, "|"))
            formula = " | ".join(["1" if first == "." else first, *rest])
        design = pd.DataFrame(index=range(Z.shape[0])) if y is None else _table(y, "y", X)
        lone = {"y": design.iloc[:, 0]} if design.shape[1] == 1 else {}  # whatever its own name
        res = _fitted(
            Z, getattr(self, "feature_names_in_", None), formula, design, self.scale, **lone
        )
        components = _components(res, count)
        factors = res._analysis.preprocessed.factors
        if not len(components.d):
            raise CPCAError("The design explains nothing of X, so there are no components.")
        if count is not None and len(components.d) < count:
            warn(
                f"There {'is' if len(components.d) == 1 else 'are'} only "
                f"{counted(len(components.d), 'component')}, not {count}. If y holds classes as "
                "numbers, write formula='C(y)'."
            )
        self.components_ = components.v.T.copy()
        self.n_components_ = len(components.d)
        self.explained_variance_ = components.d**2 / (Z.shape[0] - 1)
        self.explained_variance_ratio_ = components.d**2 / res.total_ss
        self.mean_ = res._analysis.problem.Z.column_moments(np.ones(Z.shape[0]))[0]
        self.scale_ = np.ones(Z.shape[1]) if factors is None else 1 / factors
        return self

    def transform(self, X: MatrixLike) -> Array:
        """Each row's coordinates. Without conditions, they are `wa_scores` times √eigenvalue."""
        check_is_fitted(self)
        Z = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        weights = (self.components_ / self.scale_).T
        if sparse.issparse(Z):
            return np.asarray(Z @ weights - self.mean_ @ weights)
        return np.asarray((Z - self.mean_) @ weights)

    def inverse_transform(self, X: MatrixLike) -> Array:
        """The responses that these coordinates stand for, in their own units."""
        check_is_fitted(self)
        names = list(self.get_feature_names_out())
        if isinstance(X, pd.DataFrame) and sorted(map(str, X.columns)) == sorted(names):
            X = X[names]
        scores = check_array(X)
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

    Attributes:
        coef_: A row for each response, and a column for each of `coef_names_`.
        coef_names_: The design's columns, in which factors are coded and terms multiplied out.
        intercept_: One for each response.
        rank_: How many components were kept.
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

    def __init__(self, formula: str = ".", rank: int | None = None) -> None:
        self.formula = formula
        self.rank = rank

    def fit(self, X: TableLike | MatrixLike, y: MatrixLike) -> Self:
        """Fit the responses y."""
        validate_data(self, design := _table(X, "x", y, least=2), y, skip_check_array=True)
        if not _has_names(X):
            del self.feature_names_in_
        Z = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        names = list(getattr(y, "columns", ())) or None
        res = _fitted(Z.reshape(len(Z), -1), names, _checked(self.formula), design, False)
        rows = res._analysis.plain.rows
        check_offered(Offer.NEW_ROWS, res._analysis.traits, "A regressor")
        if not rows.model:
            raise CPCAError(f"formula={show(self.formula)} has no predictors.")
        components = _components(res, None if self.rank is None else check_count("rank", self.rank))
        fitted = rows.basis.read(ReducedRankFit(components).fitted_values())
        # The intercept is left out of the least norm, or the responses' means would move slopes.
        columns = rows.basis.coordinates
        floors = rows.basis.floors
        slopes = least_norm(columns[1:, 1:], floors[1:], fitted[1:])
        params = np.vstack([(fitted[0] - columns[0, 1:] @ slopes) / columns[0, 0], slopes])
        self._free = null_space(columns, floors) if rows.outer_df else np.zeros((len(params), 0))
        params = params.T.reshape(*Z.shape[1:], -1)
        self.intercept_ = params[..., 0][()]
        self.coef_ = params[..., 1:]
        self.coef_names_ = np.array(rows.design.names[1:], object)
        self.rank_ = len(components.d)
        self._encoder = res._study.encoders[0]
        return self

    def predict(self, X: TableLike | MatrixLike) -> Array:
        """The responses of new rows."""
        check_is_fitted(self)
        design = _table(X, "x")
        validate_data(
            self, X if _has_names(X) else design.to_numpy(), reset=False, skip_check_array=True
        )
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(design.shape[1])])
        G = dense(self._encoder.new_rows(design.set_axis(names, axis=1)))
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


def _checked(formula: Any) -> str:
    if not isinstance(formula, str) or len(split(formula, "~")) > 1:
        raise CPCAError(f"formula is only the design, such as 'dose + sex', not {show(formula)}.")
    return formula


def _has_names(values: Any) -> bool:
    """As scikit-learn has it, numbers are no names."""
    return hasattr(values, "columns") and all(isinstance(name, str) for name in values.columns)


def _table(values: Any, stem: str, beside: Any = None, least: int = 1) -> pd.DataFrame:
    """The design's variables. As everywhere in scikit-learn, rows are matched by position."""
    if is_foreign(values) or isinstance(values, pd.DataFrame | pd.Series):
        frame = as_frame(values, stem)
        is_vector = not hasattr(values, "columns")
        if isinstance(beside, pd.DataFrame | pd.Series) and not is_foreign(values):
            _warn_if_reordered(frame.index, beside.index)
    else:
        values = dense(values) if sparse.issparse(values) else values
        is_text = stem == "y" and np.asarray(values).dtype.kind in "USO"
        options = {"dtype": None if is_text else "numeric", "ensure_min_samples": least}
        array = check_array(values, ensure_2d=stem == "x", input_name=stem.upper(), **options)
        frame = pd.DataFrame(array).infer_objects()
        is_vector = array.ndim == 1
        frame = pd.DataFrame({0: values}) if isinstance(values, pd.Categorical) else frame
    if not _has_names(frame):
        names = [stem] if is_vector else [f"{stem}{k}" for k in range(frame.shape[1])]
        frame = frame.set_axis(names, axis=1)
    return frame.reset_index(drop=True)


def _warn_if_reordered(first: pd.Index, second: pd.Index) -> None:
    if len(first) == len(second) and not first.equals(second) and first.isin(second).all():
        warn("X and y have the same row labels in another order, but are matched by position.")


def _fitted(
    Z: Any, names: Any, formula: str, design: pd.DataFrame, scale: bool, **others: Any
) -> Results:
    if Z.shape[0] != len(design):
        raise CPCAError(
            f"X and y have inconsistent numbers of samples: {Z.shape[0]:,} and {len(design):,}."
        )
    if names is not None and sparse.issparse(Z):
        Z = sparse_frame(Z, design.index, pd.Index(names))
    elif names is not None:
        Z = pd.DataFrame(Z, columns=names, copy=False)
    context = {"__responses": Z, **others}
    return cpca(
        f"__responses ~ {formula}", design, scale=scale, missing="raise", context=context
    ).fit()


def _components(res: Results, count: int | None) -> GSVD:
    analysis = res._analysis
    return internal_analysis(Projection.chosen(analysis, Choice.default(analysis)), count)
