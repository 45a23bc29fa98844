"""X, y and the weights as scikit-learn passes them, made into a call of `cpca()`."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from sklearn.utils.validation import check_array

from cpca.engine.scaling import Scaling
from cpca.errors import CPCAError, counted, explained, show, warn
from cpca.formula.designs.variables import vocabulary
from cpca.formula.expressions.expression import variable_names
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.advice import arguments_named, reworded
from cpca.formula.tables.containers import as_frame, from_foreign, is_foreign, plain_column
from cpca.formula.tables.numeric import floats, holds_numbers, is_number_type, sparse_frame
from cpca.formula.tables.table import Table
from cpca.formula.text.random_terms import has_random_terms
from cpca.formula.text.syntax import split
from cpca.formula.text.terms import named_terms
from cpca.io.reader import read_table
from cpca.linalg.arrays import Array, dense
from cpca.methods.constrained_pca import cpca
from cpca.methods.ridge.results import RidgeResults
from cpca.results.results import Results

_RESPONSES = "__responses"
# The advice of cpca() that an estimator cannot follow, and what it can do instead.
_REMEDIES = {
    r"For a fit through the origin, use [^=]*=False\)\.": (
        "An estimator always has an intercept, so remove '0 +' or '- 1' from formula."
    ),
    r"If the data are long, .*subject=.*": "Remove the bar and what follows it from formula.",
    r"Pass a columns= table .*? are long\.": "Move it left of the bar.",
    r"or define it first, .*": "or write its values out, as in '| [-1, 0, 1]'.",
    r"To test it, as afex.*": "An estimator makes no tests, so leave out Error().",
    r", or [^,;]* decimal= or na_values=": "",
    r" If it is a column, pass its table as data=\.": " If it is a column, pass its table as y.",
    r"pass the table as data= and write": "write",
    r", or pass a dict such as .*": ".",
    r"Use dbrda\(\) or permanova\(\)": "In place of an estimator, use dbrda() or permanova()",
}


@dataclass(frozen=True)
class Training:
    """The rows that have a weight."""

    Z: Any
    design: pd.DataFrame
    weights: Array | None

    @classmethod
    def of(cls, Z: Any, design: pd.DataFrame, sample_weight: Any) -> Training:
        if Z.shape[0] != len(design):
            raise CPCAError(
                f"X and y have inconsistent numbers of samples: {Z.shape[0]:,} and {len(design):,}."
            )
        if sample_weight is None:
            return cls(Z, design, None)
        weights = _weights(sample_weight, len(design))
        if weights.all():
            return cls(Z, design, weights)
        # A row without weight must not lend the design a level, or a spline a knot.
        kept = np.flatnonzero(weights)
        return cls(Z[kept], design.iloc[kept], weights[kept])

    @property
    def variance_factor(self) -> float:
        """Turns a variance under weights of mean 1 into that of repeated rows, for whole ones."""
        if self.weights is None or np.any(self.weights % 1):
            return 1.0
        rows = len(self.weights)
        total = self.weights.sum()
        return float(total / rows * (rows - 1) / (total - 1))

    def fitted(
        self, formula: str, names: Any, scale: Scaling = False, ridge: Any = None, **others: Any
    ) -> Results | RidgeResults:
        Z = self.Z
        if names is not None and sparse.issparse(Z):
            Z = sparse_frame(Z, self.design.index, pd.Index(names))
        elif names is not None:
            Z = pd.DataFrame(Z, self.design.index, names, copy=False)
        if has_random_terms(f"{_RESPONSES} ~ {formula}"):
            raise CPCAError("An estimator fits no random terms. Leave them out, or use cpca().")
        # A penalty is weighed against the number of rows, so whole weights must count as repeats.
        are_repeats = (
            ridge is not None and self.weights is not None and not np.any(self.weights % 1)
        )
        with advising(formula):
            return cpca(
                f"{_RESPONSES} ~ {formula}",
                self.design,
                scale=scale,
                weights=None if are_repeats else self.weights,
                freq_weights=self.weights if are_repeats else None,
                ridge=ridge,
                missing="raise",
                context={_RESPONSES: Z, **others},
            ).fit()


def advising(formula: str) -> AbstractContextManager[None]:
    """Within this, messages advise only what an estimator takes."""

    def reword(message: str) -> str:
        for advice, remedy in _REMEDIES.items():
            message = re.sub(advice, remedy, message)
        for function in (cpca, read_table):
            named = [
                name
                for name in arguments_named(message, function)
                if name not in ("scale", "ridge")
            ]
            if any(f"{name}=" not in formula.replace(" ", "") for name in named):
                message += f" That needs {function.__name__}(), and not an estimator."
        return message.replace(_RESPONSES, "responses")

    return reworded(reword)


def checked_formula(formula: Any) -> str:
    if not isinstance(formula, str) or len(split(formula, "~")) > 1:
        raise CPCAError(f"formula is only the design, such as 'dose + sex', not {show(formula)}.")
    return formula


def as_pandas(values: Any, order: Any = None) -> Any:
    """Arrow and Polars as pandas, with the columns in `order` if it has the same names."""
    if not is_foreign(values):
        return values
    converted = from_foreign(values).reset_index(drop=True)
    return converted if order is None else in_order(converted, order)


def in_order(values: Any, names: Any) -> Any:
    if isinstance(values, pd.DataFrame) and sorted(map(str, values.columns)) == sorted(names):
        return values[list(names)]
    return values


def has_names(values: Any) -> bool:
    """As scikit-learn has it, numbers are no names."""
    return hasattr(values, "columns") and all(isinstance(name, str) for name in values.columns)


def design_table(values: Any, stem: str, least: int = 1) -> pd.DataFrame:
    """The design's variables. As everywhere in scikit-learn, rows are matched by position."""
    if isinstance(values, pd.DataFrame | pd.Series):
        frame = as_frame(values, stem)
        is_vector = not hasattr(values, "columns")
    else:
        values = dense(values) if sparse.issparse(values) else values
        is_text = stem == "y" and np.asarray(values).dtype.kind in "USO"
        options = {"dtype": None if is_text else "numeric", "ensure_min_samples": least}
        array = check_array(values, ensure_2d=stem == "x", input_name=stem.upper(), **options)
        frame = pd.DataFrame(array).infer_objects()
        is_vector = array.ndim == 1
        frame = pd.DataFrame({0: values}) if isinstance(values, pd.Categorical) else frame
    if not has_names(frame):
        names = [stem] if is_vector else [f"{stem}{k}" for k in range(frame.shape[1])]
        frame = frame.set_axis(names, axis=1)
    return frame.reset_index(drop=True)


def warn_if_reordered(X: Any, y: Any) -> None:
    if not all(isinstance(given, pd.DataFrame | pd.Series) for given in (X, y)):
        return
    if len(X) == len(y) and not X.index.equals(y.index) and X.index.isin(y.index).all():
        warn("X and y have the same row labels in another order, but are matched by position.")


def constant_dummies(design: pd.DataFrame, formula: str) -> list[str]:
    """The boolean columns with one value. As factors they would get no column in the design."""
    names = [name for name in boolean_columns(design) if plain_column(design[name]).nunique() == 1]
    if not names:
        return []
    with advising(formula):
        terms = named_terms(split(formula, "|")[0][1], vocabulary(Table(design), Scope({})))
    # An expression such as I(~flag) needs its booleans.
    code = [factor for factor in terms.factors if factor.kind == "python"]
    in_code = {name for factor in code for name in variable_names(factor)}
    return [name for name in names if name not in in_code]


def dummies_as(design: pd.DataFrame, numbers: list[str], truths: list[str]) -> pd.DataFrame:
    """False and True in the columns `numbers` become 0 and 1, and the reverse in `truths`."""
    changed = design.copy(deep=False)
    booleans = set(boolean_columns(design)) if numbers else set()
    for name in numbers:
        if name in booleans:
            changed[name] = floats(plain_column(design[name]))
    for name in truths:
        column = plain_column(design[name])
        if column.dtype.kind in "fiu" and column.isin([0, 1]).all():
            changed[name] = column.astype(bool)
    return changed


def boolean_columns(design: pd.DataFrame) -> list[str]:
    """Columns of floats and integers are passed by their type, as they may be thousands."""
    others = (name for name, dtype in design.dtypes.items() if dtype.kind not in "fiu")
    return [str(name) for name in others if _is_boolean(design[name])]


def number_columns(design: pd.DataFrame) -> list[str]:
    """Booleans do not count."""
    booleans = set(boolean_columns(design))
    return [
        str(name)
        for name, dtype in design.dtypes.items()
        if (holds_numbers(design[name]) if dtype.kind == "O" else is_number_type(dtype))
        and name not in booleans
    ]


def _is_boolean(column: Any) -> bool:
    if not isinstance(column, pd.Series) or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return column.dtype.kind == "b" or types.infer_dtype(column) == "boolean"


def _weights(given: Any, rows: int) -> Array:
    with explained("sample_weight must hold numbers"):
        weights = np.array(np.asarray(as_pandas(given)), dtype=np.float64)
    if weights.ndim == 0:
        weights = np.full(rows, weights)
    if weights.shape != (rows,):
        raise CPCAError(
            f"sample_weight has the shape {weights.shape}. It needs one number for each of "
            f"{counted(rows, 'row')}."
        )
    for row in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise CPCAError(
            f"sample_weight is {weights[row]:g} at row {row}. It must be finite and not negative."
        )
    positive = int(np.count_nonzero(weights))
    if positive < min(rows, 2):
        raise CPCAError(
            f"sample_weight is above zero in {counted(positive, 'sample')}. "
            "Give at least 2 a positive weight."
        )
    return weights
