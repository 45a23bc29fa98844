"""Ridge fits against scikit-learn, and against the papers' formulas with explicit matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import close, close_up_to_sign

import cpca as cp
from cpca import CPCAError, CPCAWarning, cancorr, cpca, gcca


def table(rows=30, predictors=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, predictors))
    X = (X + rng.normal(size=X.shape)) * rng.uniform(0.1, 10, predictors) + 5
    Z = StandardScaler().fit_transform(X[:, :3]) @ rng.normal(size=(3, 4)) + rng.normal(
        size=(rows, 4)
    )
    d = pd.DataFrame(X).add_prefix("x").join(pd.DataFrame(Z + 10).add_prefix("y"))
    d = d.assign(g=np.resize(list("abc"), rows), c=rng.normal(size=rows), s=np.arange(rows) // 3)
    return d, X, Z + 10


def residualised(values, free):
    return values - free @ np.linalg.lstsq(free, values, rcond=None)[0]


@pytest.mark.parametrize("predictors", [6, 80])
def test_it_is_scikit_learns_ridge_after_scaling(predictors):
    d, X, Z = table(predictors=predictors)
    res = cpca("y ~ x", d, ridge=3).fit()
    peer = make_pipeline(StandardScaler(), Ridge(3)).fit(X, Z)
    close(res.params.iloc[1:], (peer[1].coef_ / peer[0].scale_).T, 1e-8)
    close(res.params.iloc[0], peer.predict(0 * X[:1])[0], 1e-8)
    new, new_x, _ = table(predictors=predictors, seed=1)
    close(res.predict(new), peer.predict(new_x), 1e-8)
    close(res.rsquared, 1 - np.sum((Z - peer.predict(X)) ** 2) / res.total_ss, 1e-8)
    model = cp.ReducedRankRegression(ridge=3).fit(X, Z)
    close(model.predict(new_x), peer.predict(new_x), 1e-8)


@pytest.mark.parametrize("predictors", [6, 80])
def test_the_chosen_penalty_is_that_of_ridgecv(predictors):
    d, X, Z = table(predictors=predictors)
    res = cpca("y ~ x", d, ridge="cv").fit()
    peer = RidgeCV(res.ridge_path.index, store_cv_results=True)
    peer.fit(StandardScaler().fit_transform(X), Z)
    assert res.ridge == pytest.approx(peer.alpha_)
    without = np.sum((Z - Z.mean(axis=0)) ** 2) * (30 / 29) ** 2
    close(res.ridge_path["rsquared_loo"], 1 - peer.cv_results_.sum(axis=(0, 1)) / without, 1e-6)
    ax = res.plot()
    close(ax.lines[0].get_ydata(), res.ridge_path["rsquared_loo"])


def test_whole_units_are_left_out_under_error():
    d, X, Z = table()
    path = cpca("y ~ x + Error(s)", d, ridge="cv").fit().ridge_path
    X = StandardScaler().fit_transform(X)

    def press(penalty):
        fits = ((Ridge(penalty).fit(X[d.s != s], Z[d.s != s]), d.s == s) for s in range(10))
        return sum(np.sum((Z[held] - fit.predict(X[held])) ** 2) for fit, held in fits)

    close(path["rsquared_loo"].iloc[12], 1 - press(path.index[12]) / press(1e20), 1e-8)


def test_the_choice_is_nested_in_the_cross_validation():
    d, X, Z = table(rows=10, predictors=20)
    res = cpca("y ~ x", d, ridge="cv").fit()
    X = StandardScaler().fit_transform(X)
    errors = np.zeros(2)
    for held in np.eye(10, dtype=bool):
        squares = linalg.svdvals(X[~held] - X[~held].mean(axis=0))[:8] ** 2
        path = np.geomspace(squares[-1] / 100, 100 * squares[0], 30)
        fitted = RidgeCV(path).fit(X[~held], Z[~held]).predict(X[held])
        errors += [np.sum((Z[held] - one) ** 2) for one in (Z[~held].mean(axis=0), fitted)]
    close(res.rsquared_cv, 1 - errors[1] / errors[0], 1e-8)
    close(res.cross_validate(seed=0)["q2"].iloc[-1], res.rsquared_cv, 1e-8)


def test_rank_conditions_factors_and_a_column_design_follow_takane_and_hwang():
    d, X, Z = table()
    H = np.vander(range(4), 3, increasing=True) + 0.0
    res = cpca("y ~ x0 + x1 + g + Condition(c) | H", d, ridge=4).fit()
    free = np.c_[np.ones(30), d.c]
    G = np.c_[StandardScaler().fit_transform(X[:, :2]), pd.get_dummies(d.g)].astype(float)
    G = residualised(G, free)
    P = H @ np.linalg.pinv(H)
    metric = G.T @ G + 4 * np.eye(5)
    B = np.linalg.solve(metric, G.T @ Z @ P)
    _, values, right = np.linalg.svd(linalg.sqrtm(metric) @ B)
    two = res.components(2)
    close(two.singular_values, values[:2], 1e-8)
    close_up_to_sign(two.v, right[:2].T, 1e-8)
    fixed = (Z - residualised(Z, free)) @ P
    close(res.fittedvalues, fixed + G @ B, 1e-8)
    close(two.fittedvalues, fixed + G @ B @ right[:2].T @ right[:2], 1e-8)
    close(two.scores @ two.loadings.T, two.fittedvalues - fixed, 1e-8)
    close(two.predict(d), two.fittedvalues, 1e-8)
    close(two.transform(d), two.scores, 1e-8)
    columns = np.c_[free, X[:, :2], pd.get_dummies(d.g)].astype(float)
    close(columns @ res.params.to_numpy() @ H.T, res.fittedvalues, 1e-8)
    close(two.g_loadings.iloc[0], two.scores.corrwith(d.x0), 1e-8)
    assert len(two.plot(color="g", bootstrap=two.bootstrap(20, seed=0)).patches) > 3


def test_no_penalty_is_least_squares_and_the_bootstrap_refits():
    d = table()[0]
    plain, none = (cpca("y ~ x + g", d, scale=True, ridge=r).fit().components(2) for r in (None, 0))
    close(none.loadings, plain.loadings, 1e-8)
    close(none.fittedvalues, plain.fittedvalues, 1e-8)
    close(none.bootstrap(20, seed=1).replicates, plain.bootstrap(20, seed=1).replicates, 1e-6)


def test_the_permutation_test_permutes_the_smoother():
    d, X, Z = table(predictors=40)
    X = StandardScaler().fit_transform(X)
    Z = np.random.default_rng(0).normal(size=Z.shape)
    Z -= Z.mean(axis=0)
    S = X @ np.linalg.solve(X.T @ X + 9 * np.eye(40), X.T)
    orders = np.random.default_rng(1).permuted(np.tile(range(30), (99, 1)), axis=1)
    line = cpca("Z ~ x", d, ridge=9).fit().permutation_test(permutations=orders).iloc[0]
    null = np.array([np.trace(Z[order].T @ S @ Z[order]) for order in orders])
    close(line["statistic"], np.trace(Z.T @ S @ Z))
    assert line["PR(>F)"] == (1 + np.sum(null >= line["statistic"])) / 100


def test_regularised_canonical_correlation_adds_the_penalty_to_each_block():
    d, X, Z = table(predictors=50)
    x, y = (StandardScaler().fit_transform(one) for one in (X, Z))
    res = cancorr("y ~ x", d, ridge={"x": 20, "y": 2}, context={}).fit(3)
    roots = [
        linalg.inv(linalg.sqrtm(b.T @ b + p * np.eye(b.shape[1]))) for b, p in ((x, 20), (y, 2))
    ]
    left, values, _ = np.linalg.svd(roots[0] @ x.T @ y @ roots[1])
    close(res.correlations, values[:3], 1e-8)
    scores = x @ roots[0] @ left[:, :3]
    close_up_to_sign(res.x_scores, scores / scores.std(axis=0, ddof=1), 1e-8)
    with pytest.raises(CPCAError, match="permutation_test"):
        res.wilks_test()
    covariances = d.filter(regex="^[xy]").cov()
    close(
        cancorr("y ~ x", cov=covariances, nobs=30, ridge=[20, 2], context={}).fit(3).correlations,
        values[:3],
        1e-6,
    )


def test_regularised_gcca_is_the_eigenvectors_of_the_mean_smoother():
    d, X, Z = table(predictors=50)
    W = np.random.default_rng(0).normal(size=(30, 3))
    res = gcca(["x", "y", "W"], d, ridge=5).fit(2)
    blocks = [StandardScaler().fit_transform(one) for one in (X, Z, W)]
    smoothers = [b @ np.linalg.solve(b.T @ b + 5 * np.eye(b.shape[1]), b.T) for b in blocks]
    values, vectors = np.linalg.eigh(np.mean(smoothers, axis=0))
    close(res.eigenvalues, values[:-3:-1], 1e-8)
    close_up_to_sign(res.scores, vectors[:, :-3:-1] * np.sqrt(29), 1e-8)


def test_the_blocks_penalties_are_the_best_of_their_curves():
    res = cancorr("y ~ x", table(rows=40, predictors=50)[0], ridge="cv").fit(1)
    curve = res.ridge_path["correlation_cv"]
    assert curve["y"].idxmax() == res.ridge["y"] and 0.3 < curve.max() < 1
    assert len(res.plot("ridge").lines) == 4 and "by cross-validation" in str(res.summary())
    assert res.permutation_test(permutations=99, seed=0)["PR(>F)"].iloc[0] < 0.05


def test_more_columns_than_an_ordinary_design_may_have():
    d = table()[0]
    X = np.random.default_rng(0).normal(size=(30, 10_500))
    assert cpca("y ~ X + g", d, ridge=1, context={"X": X}).fit().params.shape == (10_504, 4)


def test_refusals_and_the_way_to_ridge():
    d = table(predictors=40)[0]
    with pytest.warns(CPCAWarning) as caught:
        cpca("y ~ x", d).fit()
    assert any("saturated" in str(one.message) and "ridge=" in str(one.message) for one in caught)
    with pytest.raises(CPCAError, match="ridge='cv'"):
        cancorr("y ~ x", d).fit()
    for ridge in (-1, "auto", True, np.nan, [1, 2]):
        with pytest.raises(CPCAError, match="ridge must be"):
            cpca("y ~ x", d, ridge=ridge)
    for options in ({"center": False}, {"missing": "impute"}, {"col_metric": "residual"}):
        with pytest.raises(CPCAError, match="ridge fit"):
            cpca("y ~ x", d, ridge=1, **options)
    with pytest.raises(CPCAError, match="each of the blocks"):
        cancorr("y ~ x", d, ridge={"x": 1})
    with pytest.raises(AttributeError, match="does not split by term"):
        cpca("y ~ x", d, ridge=1).fit().anova()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
@parametrize_with_checks([cp.ReducedRankRegression(ridge=0.1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_transformer_has_the_components_of_the_fit():
    d, X, Z = table(predictors=40)
    pca = cp.ConstrainedPCA(ridge="cv").fit(Z, X)
    res = cpca("y ~ x", d, ridge="cv").fit()
    close(pca.components_, res.components(2).v.T, 1e-8)
    close([pca.ridge_, *pca.explained_variance_], [res.ridge, *res.components(2).eigenvalues], 1e-8)


def test_a_column_design_is_scored_on_all_the_responses():
    contrasts = {"gain": [-1, 0, 0, 1], "bend": [1, -1, -1, 1]}
    asked = {"data": cp.datasets.load("growth"), "context": {"contrasts": contrasts}}
    plain = cpca("distance ~ sex | contrasts", **asked).fit()
    light = cpca("distance ~ sex | contrasts", ridge=1e-9, **asked).fit()
    close(light.cross_validate(seed=1)["press"], plain.cross_validate(seed=1)["press"], 1e-6)
    assert light.rsquared_cv < light.rsquared


def test_advice_names_only_what_ridge_components_have():
    two = cpca("fish ~ alt + slo", cp.datasets.load("doubs"), ridge=1).fit().components(2)
    with pytest.raises(AttributeError, match="It has: "):
        two.split_half()
