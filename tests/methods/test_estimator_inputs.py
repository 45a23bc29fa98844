"""The estimators beside scikit-learn's own: names, constant columns, weights, and their advice."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler
from support import close, close_up_to_sign

from cpca import ConstrainedPCA, CPCAError, CPCAWarning, ReducedRankRegression

quiet = pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
COUNTS = np.arange(60) % 4


def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("abcd"))
    Y = X.to_numpy() @ rng.normal(size=(4, 3)) + rng.normal(size=(60, 3))
    return X, pd.DataFrame(Y, columns=list("uvw"))


@pytest.mark.parametrize("held", [pa.table, pa.record_batch, pl.from_pandas, pl.LazyFrame])
def test_arrow_and_polars_columns_go_by_name(held):
    X, Y = data()
    turned = held(X[list("dcba")])
    for given in ((X, Y), (held(X), held(Y))):
        model = ReducedRankRegression().fit(*given)
        close(model.predict(turned), LinearRegression().fit(X, Y).predict(X))
        assert list(model.feature_names_in_) == list("abcd")
    with pytest.raises(ValueError, match="feature names"):
        model.predict(held(X.rename(columns={"a": "e"})))
    pca = ConstrainedPCA(n_components=4).fit(held(X))
    close_up_to_sign(pca.transform(turned), PCA().fit_transform(X))
    scores = pd.DataFrame(pca.transform(X), columns=pca.get_feature_names_out())
    close(pca.inverse_transform(held(scores.iloc[:, ::-1])), X.to_numpy())


@quiet
@pytest.mark.parametrize("kind", [bool, "boolean", "bool[pyarrow]", "Sparse[bool]", object, int])
@pytest.mark.parametrize("usual", [False, True])
def test_a_dummy_that_is_constant_in_a_fold_keeps_its_place(kind, usual):
    X, Y = data()
    X.insert(1, "rare", (np.arange(60) == 3) != usual)
    theirs = LinearRegression().fit(X[20:], Y[20:])
    held = X.astype({"rare": kind})
    ours = ReducedRankRegression().fit(held[20:], Y[20:])
    close(ours.coef_, theirs.coef_)
    close(ours.predict(held[:20]), theirs.predict(X[:20]))
    assert list(ours.coef_names_) == list(ReducedRankRegression().fit(held, Y).coef_names_)


@quiet
def test_dummies_in_arrays_expressions_and_selection():
    X, Y = data()
    X.insert(0, "never", False)
    ours, theirs = (
        SelectFromModel(m).fit(X, Y["u"]) for m in (ReducedRankRegression(), LinearRegression())
    )
    assert list(ours.get_support()) == list(theirs.get_support())
    truths = X.to_numpy() > 0
    close(ReducedRankRegression().fit(truths, Y).coef_, LinearRegression().fit(truths, Y).coef_)
    model = ReducedRankRegression("a + I(~never & (b > 0))").fit(X, Y)
    close(model.coef_, LinearRegression().fit(np.column_stack([X["a"], X["b"] > 0]), Y).coef_)


@pytest.mark.parametrize("kinds", [(bool, int), (int, bool), (bool, float)])
def test_a_dummy_may_change_its_type_after_the_fit(kinds):
    X, Y = data()
    X["d"] = X["d"] > 0
    model = ReducedRankRegression().fit(X.astype({"d": kinds[0]}), Y)
    close(model.predict(X.astype({"d": kinds[1]})), LinearRegression().fit(X, Y).predict(X))


@quiet
@pytest.mark.parametrize("held", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("value", [0.0, 0.1, 1e6])
def test_a_constant_response_is_scaled_as_by_standard_scaler(held, value):
    X = data()[0].assign(absent=value).to_numpy()
    ours = ConstrainedPCA(scale=True).fit(held(X))
    scaler = StandardScaler().fit(X)
    theirs = PCA(2).fit(scaler.transform(X))
    close(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    assert ours.scale_[-1] == scaler.scale_[-1] == 1
    expected = theirs.transform(scaler.transform(X + 1)) * np.sqrt(59 / 60)
    close_up_to_sign(ours.transform(held(X + 1)), expected)


@pytest.mark.parametrize("weights", [COUNTS, COUNTS / 7, COUNTS * 1e12, 2.0])
def test_the_weighted_regressor_is_weighted_least_squares(weights):
    X, Y = data()
    theirs = LinearRegression().fit(X, Y, weights)
    ours = ReducedRankRegression().fit(X, Y, weights)
    close(ours.coef_, theirs.coef_)
    close(ours.intercept_, theirs.intercept_)
    each = np.broadcast_to(weights, 60)
    mean = np.average(Y, axis=0, weights=each)
    fitted = theirs.predict(X) - mean
    axis = np.linalg.svd(fitted * np.sqrt(each)[:, None])[2][:1]
    one = ReducedRankRegression(rank=1).fit(X, Y, weights)
    close(one.predict(X), mean + fitted @ axis.T @ axis)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("held", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_whole_weights_repeat_the_rows_of_the_transformer(scale, held):
    X, Y = data()
    ours = ConstrainedPCA(scale=scale).fit(held(Y), X, COUNTS)
    Z = Y.to_numpy().repeat(COUNTS, axis=0)
    G = X.to_numpy().repeat(COUNTS, axis=0)
    spread = Z.std(axis=0, ddof=1) if scale else 1
    theirs = PCA(2).fit(LinearRegression().fit(G, Z / spread).predict(G))
    close(ours.explained_variance_, theirs.explained_variance_)
    close_up_to_sign(ours.transform(held(Y)), theirs.transform(Y.to_numpy() / spread))


def test_other_weights_have_mean_1():
    X = data()[0].to_numpy()
    weights = (COUNTS + 1) / 1000
    covariance = np.cov(X.T, aweights=weights, ddof=0) * 60 / 59
    ours = ConstrainedPCA(n_components=None).fit(X, sample_weight=weights)
    close(ours.explained_variance_, np.linalg.eigvalsh(covariance)[::-1])


@pytest.mark.parametrize("weights", [COUNTS - 1, COUNTS * 0, COUNTS[1:], COUNTS * np.nan, "a"])
def test_bad_weights_are_refused_by_their_own_name(weights):
    with pytest.raises(CPCAError, match="^sample_weight"):
        ReducedRankRegression().fit(*data(), weights)


@pytest.mark.parametrize(
    "formula, advice, mended",
    [
        ("0 + a", "remove '0 +'", "a"),
        ("a | b", "Move it left of the bar", "a + b"),
        ("a | gain", "write its values out", "a | [-1, 0, 1]"),
        ("1 + k + Error(s/visit)", "leave out Error()", "k"),
        ("text", "write C(text)", "C(text)"),
        ("X$a", "write a", "a"),
    ],
)
@pytest.mark.parametrize("action", ["always", "error"])
def test_advice_is_for_an_estimator_and_works(formula, advice, mended, action):
    X, Y = data()
    X = X.assign(
        s=np.arange(60) // 4,
        k=np.arange(60) // 8,
        visit=["pre", "mid", "post", "late"] * 15,
        text=COUNTS.astype(str),
    )
    fits = (
        lambda text: ReducedRankRegression(text).fit(X, Y),
        lambda text: ConstrainedPCA(text, None).fit(Y, X),
    )
    for fit in fits:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter(action)
            try:
                fit(formula)
                message = str(caught[0].message)
            except (CPCAError, CPCAWarning) as error:
                message = str(error)
        assert advice in message
        assert not re.search(r"\w=|cpca\(", message)
        fit(mended)


def test_classes_are_suggested_only_for_one_column_of_numbers():
    X, Y = data()
    with pytest.warns(CPCAWarning, match=r"Pass n_components=1\.$"):
        ConstrainedPCA("a").fit(Y, X)
    assert ConstrainedPCA("a", n_components=1).fit(Y, X).n_components_ == 1
