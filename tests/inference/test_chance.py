"""Loadings less chance, the bootstrap of scores, each predictor's reliability, and ASCA+."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import close, close_up_to_sign

from cpca import CPCAError, CPCAWarning, ca, cpca, datasets, pls


def many(loading=0.35, rows=100, predictors=20, width=5, seed=0):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(rows, predictors))
    Z = loading * G.sum(axis=1, keepdims=True) / np.sqrt(predictors)
    return {"G": G, "Z": Z + 0.65 * (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, width)))}


@pytest.mark.parametrize("width", [5, 150])
@pytest.mark.parametrize("size", [1, 4])
def test_adjusted_loadings_leave_out_the_coefficients_covariance(width, size):
    names = many(0.8, width=width) | {"s": np.arange(100) // size}
    X = np.c_[np.ones(100), names["G"]]
    hat = X @ np.linalg.pinv(X)
    P = hat - 1 / 100
    errors = names["Z"] - hat @ names["Z"]
    S = names["Z"].T @ P @ names["Z"]
    for rows in np.arange(100).reshape(-1, size):
        own = linalg.inv(linalg.sqrtm(np.eye(size) - hat[np.ix_(rows, rows)])) @ errors[rows]
        S -= own.T @ P[np.ix_(rows, rows)] @ own
    values, vectors = np.linalg.eigh(S)
    wanted = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0) / 99)
    res = cpca("Z ~ G" + (" + Error(s)" if size > 1 else ""), context=names).fit()
    close_up_to_sign(res.components(2).adjusted_loadings, wanted, 1e-7)


@pytest.mark.filterwarnings("ignore:These components are nearly tied")
@pytest.mark.parametrize("loading", [0, 0.35])
def test_intervals_cover_the_loadings_of_many_predictors(loading):
    covered = []
    for seed in range(20):
        one = cpca("Z ~ G", context=many(loading, seed=seed)).fit().components(1)
        lower, upper = one.bootstrap(100, seed=seed).conf_int().to_numpy().T
        covered.append((lower <= loading) & (loading <= upper))
    assert np.mean(covered) > 0.88


def test_the_fast_and_the_plain_route_give_the_same_intervals():
    names = many(1.0, predictors=4)
    parts = [cpca(f, context=names).fit() for f in ("Z ~ G", "Z ~ G | response")]
    whole = parts[1].part(None, "response") + parts[1].part(None, "Intercept")
    first, second = (p.components(1).bootstrap(30, seed=0) for p in (parts[0], whole))
    for table in ("loadings", "g_loadings", "g_weights"):
        close(first[table].conf_int(), second[table].conf_int(), 1e-7)


def test_too_many_predictors_get_a_warning():
    one = cpca("Z ~ G", context=many(3, predictors=70)).fit().components(1)
    with pytest.warns(CPCAWarning, match="predictors are so many"):
        one.bootstrap(50, seed=0).conf_int()
    with pytest.warns(CPCAWarning, match="each half is fitted exactly"):
        line = cpca("Z ~ G", context=many(0, predictors=90)).fit().components(1).split_half(10, 1)
    assert line["noise"].iloc[0] > line["loadings"].iloc[0] - 0.2


def groups():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.repeat(list("abc"), [15, 20, 25])})
    Z = (
        rng.normal(size=(60, 4))
        + np.outer(d.g == "a", [3, 2, 0, 0])
        + np.outer(d.g == "b", [0, 0, 2, 1])
    )
    return d.join(pd.DataFrame(Z).add_prefix("y"))


@pytest.mark.parametrize("right", ["g", "1"])
def test_the_bootstrap_of_mean_scores_resamples_the_rows(right):
    d = groups()
    two = cpca(f"y ~ {right}", d).fit().components(2)
    boot = two.bootstrap(200, seed=4)
    rng = np.random.default_rng(4)
    scores = two.wa_scores.assign(g=d.g)
    means = np.array(
        [scores.iloc[rng.integers(60, size=60)].groupby("g").mean() for _ in range(200)]
    )
    centre = scores.groupby("g").mean().to_numpy()
    table = boot.means("g")
    close(table["mean"], centre.ravel())
    sizes = np.array([[15], [20], [25]])
    variances = np.mean((means - centre) ** 2, axis=0) * sizes / (sizes - 1)
    close(table["se"], np.sqrt(variances).ravel(), 1e-8)
    close(table["df"], np.repeat([14, 19, 24], 2))
    assert boot["scores"].replicates.shape == (200, 60, 2)
    if right == "g":
        moved = boot["scores"].replicates - two.scores.to_numpy()
        close(moved[:, 0] - moved[:, -1], (means - centre)[:, 0] - (means - centre)[:, 2], 1e-8)
    # Hotelling's region of the first group.
    ellipse = two.plot(bootstrap=boot, color="g", layers="centroids").patches[0]
    deviations = (means - centre)[:, 0]
    spread = np.linalg.eigvalsh(deviations.T @ deviations / 200 * 15 / 14)[-1]
    close(ellipse.width, 2 * np.sqrt(spread * 2 * 14 / 13 * stats.f.ppf(0.95, 2, 13)), 1e-8)


def test_the_effects_plot_draws_the_bootstrap():
    one = cpca("y0 + y1 ~ g", groups()).fit().components(1)
    boot = one.bootstrap(100, seed=0)
    ax = one.plot("effects", bootstrap=boot)
    drawn = np.array(ax.collections[0].get_segments())[:, :, 1]
    close(drawn, boot.means("g")[["lower", "upper"]])
    bars = np.array(ax.figure.axes[1].collections[0].get_segments())[:, :, 0]
    close(np.sort(bars, axis=0), np.sort(boot.conf_int(), axis=0))
    assert ax.figure.axes[1].get_xlabel() == "Adjusted loading"


def test_each_predictors_reliability():
    names = many(0, rows=200, predictors=6)
    names["Z"] += 0.6 * names["G"][:, :1]
    one = cpca("Z ~ G", context=names).fit().components(1)
    table = one.split_half(30, seed=0, by="predictor", permutations=19).loc["PC1"]
    close(table["loading"], one.g_loadings["PC1"])
    assert table["reliability"].iloc[0] == 1 and table["p_adj"].iloc[0] < 0.1
    assert (table["p_adj"].iloc[1:] > 0.1).all() and (table["baseline"] < 0.5).all()
    with pytest.raises(CPCAError, match="some row terms"):
        cpca("Z ~ 1", context=names).fit().components(1).split_half(by="predictor")


@pytest.mark.parametrize("typ", [1, 2, 3, "simultaneous"])
def test_mean_scores_are_those_of_asca_plus(typ):
    sizes = {("p", "u"): 12, ("p", "v"): 4, ("q", "u"): 10, ("q", "v"): 10}
    d = pd.DataFrame([cell for cell, n in sizes.items() for _ in range(n)], columns=["a", "b"])
    rng = np.random.default_rng(0)
    d["x"] = 2000 + rng.normal(size=36)
    Z = np.outer(d.b == "v", [1, 1, 0, 0]) + np.outer(d.a == "q", [0, 0, 1, 1])
    Z = Z + 0.1 * rng.normal(size=Z.shape)
    a, b = np.where(d.a == "p", 1, -1), np.where(d.b == "u", 1, -1)
    X = np.c_[np.ones(36), a, b, a * b, d.x - d.x.mean()]
    effect = np.linalg.lstsq(X, Z, rcond=None)[0][2]
    one = cpca("Z ~ a * b + x", d).fit().components(1, "b", typ=typ)
    score = effect @ np.linalg.pinv(one.loadings.to_numpy())[0]
    close(one.means("a", "b")["mean"], np.tile([score, -score], 2), 1e-8)
    if typ in (3, "simultaneous"):
        close_up_to_sign(one.v, effect[:, None] / np.linalg.norm(effect), 1e-8)


def test_the_adjusted_share_of_a_cca_is_that_of_permuted_predictors():
    river = datasets.load("doubs")
    fish = river.filter(like="fish").to_numpy(float)
    river = river[fish.sum(axis=1) > 0]
    P = fish[fish.sum(axis=1) > 0] / fish.sum()
    expected = np.outer(P.sum(axis=1), P.sum(axis=0))
    Z = (P - expected) / np.sqrt(expected)
    names = ["alt", "slo", "flo", "pH", "har", "pho", "nit", "amm", "oxy", "bdo"]
    X = np.c_[np.ones(len(P)), river[names]]

    def left(X):
        basis = np.linalg.qr(X * np.sqrt(P.sum(axis=1))[:, None])[0]
        return 1 - np.sum((basis.T @ Z) ** 2) / np.sum(Z**2)

    rng = np.random.default_rng(0)
    by_chance = np.mean([left(rng.permutation(X)) for _ in range(2000)])
    res = ca("fish ~ " + " + ".join(names), river, context={}).fit()
    assert res.rsquared_adj == pytest.approx(1 - left(X) / by_chance, abs=0.002)


def test_pls_shares_importance_and_errors():
    from sklearn.cross_decomposition import PLSRegression

    d = groups()
    X = d.filter(like="y").to_numpy()
    Y = pd.get_dummies(d.g).to_numpy(float)
    res = pls("g ~ y", d, method="regression").fit(2)
    peer = PLSRegression(2, scale=False, tol=1e-24, max_iter=5000).fit(X, Y)
    sizes = np.sum(peer.x_scores_**2, axis=0)
    of_x, of_y = (sizes * np.sum(one**2, axis=0) for one in (peer.x_loadings_, peer.y_loadings_))
    close(res.x_explained, of_x / np.sum((X - X.mean(axis=0)) ** 2), 1e-8)
    close(res.y_explained, of_y / np.sum((Y - Y.mean(axis=0)) ** 2), 1e-8)
    close(res.vip, np.sqrt(4 * peer.x_weights_**2 @ of_y / of_y.sum()), 1e-8)
    wrong = [
        PLSRegression(2, scale=False).fit(X[~held], Y[~held]).predict(X[held]).argmax()
        != Y[held].argmax()
        for held in np.eye(60, dtype=bool)
    ]
    assert res.cross_validate(2, folds=60, seed=0)["error_rate"][2] == pytest.approx(np.mean(wrong))
    ax = res.plot("scores")
    assert [len(dots.get_offsets()) for dots in ax.collections] == [15, 20, 25]
    assert len(res.plot("vip").patches) == 4


def test_a_bootstrap_of_overdispersed_counts_names_the_remedy():
    two = ca("species ~ WatrCont + SubsDens", datasets.load("mite")).fit().components(2)
    with pytest.warns(CPCAWarning, match="resample='rows'"):
        two.bootstrap(20, seed=0)
    assert two.bootstrap(20, seed=0, resample="individuals").samples == 20
