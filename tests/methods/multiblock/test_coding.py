"""Booleans and constant variables in a block."""

import numpy as np
import pytest
from support import close, dummies

from cpca import CPCAError, CPCAWarning, pls, pls_path


@pytest.fixture
def flagged(df):
    return df.assign(b=df.z > 0, number=(df.z > 0).astype(float))


def first_covariance(x, y):
    x = np.asarray(x, float)
    return np.linalg.norm((x - x.mean(axis=0)).T @ np.asarray(y) / (len(x) - 1), 2)


@pytest.mark.parametrize("dtype", [bool, "boolean"])
@pytest.mark.parametrize("right", ["b + x", "1 + b + x", "b + {x}", "{z > 0} + x"])
def test_a_boolean_is_one_column_however_the_formula_is_written(flagged, right, dtype):
    res = pls(f"y1 + y2 ~ {right}", flagged.astype({"b": dtype})).fit(1)
    assert len(res.x_weights) == 2
    expected = first_covariance(flagged[["number", "x"]], flagged[["y1", "y2"]])
    close(res.covariances.iloc[0], expected)


def test_a_boolean_beside_a_factor_and_a_condition_is_its_zeros_and_ones(flagged):
    res = pls("y ~ g + b + x + Condition(h)", flagged, method="regression").fit(2)
    numeric = pls("y ~ g + number + x + Condition(h)", flagged, method="regression").fit(2)
    assert list(res.x_weights.index) == ["g[a]", "g[b]", "g[c]", "b", "x"]
    close(res.params, numeric.params)
    close(res.predict(flagged.head(5)), numeric.fittedvalues.head(5))


@pytest.mark.parametrize("right", ["C(b) + x", "category + x", "1 + category + x"])
def test_a_boolean_that_is_declared_a_factor_keeps_both_levels(flagged, right):
    res = pls(f"y1 + y2 ~ {right}", flagged.assign(category=flagged.b.astype("category"))).fit(1)
    x = np.column_stack([dummies(flagged.b), flagged.x])
    close(res.covariances.iloc[0], first_covariance(x, flagged[["y1", "y2"]]))


@pytest.mark.parametrize("method", ["svd", "w2a", "regression"])
@pytest.mark.parametrize("by_cov", [False, True])
def test_a_constant_stays_at_zero_in_a_scaled_pls(df, method, by_cov):
    data = df.select_dtypes(float).assign(flat=0.1, level=7.0)
    given = {"cov": data.cov().round(12)} if by_cov else {"data": data}
    with pytest.warns(CPCAWarning, match="'flat', 'level'.*stays at 0"):
        res = pls("y + level ~ x + flat + z", method=method, scale=True, **given).fit(2)
    without = pls("y ~ x + z", method=method, scale=True, **given).fit(2)
    close(res.covariances, without.covariances)
    close(res.params, without.params.reindex_like(res.params).fillna(0))
    assert "'flat'" in str(res.summary())
    if by_cov:
        return
    close(res.predict(data)["level"], 7.0)
    close(res.cross_validate(2, seed=1)["press"], without.cross_validate(2, seed=1)["press"])
    tests = [fit.permutation_test(permutations=49, seed=1)["PR(>F)"] for fit in (res, without)]
    close(*tests)


@pytest.mark.parametrize("mode", ["A", "B"])
def test_a_constant_stays_at_zero_in_a_scaled_path_model(df, mode):
    data = df.assign(flat=3.0)
    options = {"mode": mode, "scale": True}
    with pytest.warns(CPCAWarning, match="'flat'.*stays at 0"):
        res = pls_path("Y ~ X", {"X": "x + flat + z", "Y": "y"}, data, **options).fit()
    without = pls_path("Y ~ X", {"X": "x + z", "Y": "y"}, data, **options).fit()
    close(res.params, without.params, 1e-8)
    close(res.weights, without.weights.reindex_like(res.weights).fillna(0), 1e-8)
    tests = [fit.permutation_test(permutations=49, seed=1)["PR(>F)"] for fit in (res, without)]
    close(*tests)


def test_a_block_that_is_all_constant_is_refused(df):
    data = df.assign(flat=3.0)
    with pytest.raises(CPCAError, match="no covariance"):
        pls("y ~ flat", data, scale=True).fit()
    with pytest.raises(CPCAError, match="'X' has no variance"):
        pls_path("Y ~ X", {"X": "flat", "Y": "y"}, data, scale=True).fit()
