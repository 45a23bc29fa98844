"""Cases for fits with a ridge penalty, and for responses with gaps that differ by group."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from calibration_estimates import SAMPLES, holds

import cpca as cp


def wide(rng, effect, rows=40, predictors=100, width=4):
    """Three factors lie behind the predictors, and the responses may follow the first."""
    factors = rng.normal(size=(rows, 3))
    X = factors @ np.cos(np.outer([1, 2, 3], range(predictors))) + rng.normal(
        size=(rows, predictors)
    )
    Z = effect * factors[:, :1] + 0.7 * (
        rng.normal(size=(rows, 1)) + rng.normal(size=(rows, width))
    )
    return {"X": X, "Z": Z, "c": factors[:, 1], "second": factors[:, 2:]}


def ridge(rng, effect, ridge="cv", by="model", right="X"):
    names = wide(rng, effect)
    names["Z"] += 2 * names["c"][:, None] * ("c" in right)
    res = cp.cpca(f"Z ~ {right}", context=names, ridge=ridge).fit()
    return res.permutation_test(by, permutations=99, seed=rng)["PR(>F)"].iloc[0]


def second(rng, effect, method=cp.cpca):
    names = wide(rng, 1.5)
    names["Z"] += effect * names["second"] * [1, -1, 1, -1]
    model = method("Z ~ X", context=names, ridge=50)
    res = model.fit() if method is cp.cpca else model.fit(2)
    return res.permutation_test("component", permutations=99, seed=rng)["PR(>F)"].iloc[1]


def blocks(rng, effect, count):
    names = wide(rng, effect, predictors=50)
    names["W"] = rng.normal(size=(40, 3))
    if count == 2:
        res = cp.cancorr("Z ~ X", context=names, ridge="cv").fit(1)
    else:
        res = cp.gcca(["Z", "X", "W"], context=names, ridge=500).fit(1)
    return res.permutation_test("model", permutations=99, seed=rng)["PR(>F)"].iloc[0]


def ridge_component(rng, effect):
    return cp.cpca("Z ~ X", context=wide(rng, effect, rows=60), ridge=500).fit().components(1)


@cache
def shrunk_loading(effect):
    """The root of the mean covariance of the responses with their predictions in new rows."""
    rng = np.random.default_rng(0)
    products = []
    for _ in range(300):
        new = wide(rng, effect, rows=200)
        res = cp.cpca("Z ~ X", context=wide(rng, effect, rows=59), ridge=500).fit()
        products.append(
            np.cov(new["Z"].mean(axis=1), res.predict({"X": new["X"]}).mean(axis=1))[0, 1]
        )
    return np.sqrt(np.mean(products))


def ridge_loadings(rng, effect):
    one = ridge_component(rng, effect)
    truth = shrunk_loading(effect) * np.sign(one.loadings.to_numpy().sum()) if effect else 0
    return holds(one.bootstrap(SAMPLES, seed=rng), truth)


def with_gaps(rng, effect, width=5, spread=1.0, genotypes=False):
    """Groups of 12 and 28. The first lacks 30% of its values, and the second 5%."""
    is_first = np.arange(40)[:, None] < 12
    data = pd.DataFrame({"g": np.where(is_first[:, 0], "a", "b")})
    data["x"] = is_first[:, 0] + rng.normal(size=40)
    if genotypes:
        Z = rng.binomial(2, rng.uniform(0.1, 0.5, width) + effect * is_first) + 0.0
    else:
        Z = rng.normal(size=(40, width)) * np.where(is_first, spread, 1)
        Z += effect * is_first + data[["x"]].to_numpy()
    is_gap = rng.random(Z.shape) < np.where(is_first, 0.3, 0.05)
    is_gap[:3] = False
    context = {"Z": np.where(is_gap, np.nan, Z)}
    return cp.cpca("Z ~ x + g", data, context=context, missing="available").fit()


def gaps(rng, effect, test="permutation", **design):
    res = with_gaps(rng, effect, **design)
    if test == "anova":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            p = res.anova().loc["g", "PR(>F)"].iloc[0]
        # A true null that is rejected with a warning about its p does not count.
        return 1.0 if not effect and any("'g'" in str(one.message) for one in caught) else p
    if test == "Welch":
        return res.contrasts("g", equal_var=False)["PR(>|t|)"].iloc[0]
    if test == "maxT":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            p = res.response_tests("g", permutations=199, seed=rng)["p_adj"].min()
        is_warned = any("too small by half" in str(one.message) for one in caught)
        return 1.0 if is_warned and p > 0.02 else p
    if test == "contrasts":
        return res.contrasts("g")["PR(>|t|)"].iloc[0]
    return res.permutation_test(permutations=199, seed=rng)["PR(>F)"].iloc[-1]


def gap_loadings(rng):
    G = rng.normal(size=(120, 10))
    Z = 0.5 * G.sum(axis=1, keepdims=True) / np.sqrt(10)
    Z = Z + 0.65 * (rng.normal(size=(120, 1)) + rng.normal(size=(120, 5)))
    Z[rng.random(Z.shape) < np.where(G[:, :1] > 0, 0.3, 0.05)] = np.nan
    one = cp.cpca("Z ~ G", context={"Z": Z, "G": G}, missing="available").fit().components(1)
    return holds(one.bootstrap(SAMPLES, seed=rng), 0.5 * np.sign(one.loadings.to_numpy().sum()))


TESTS = {
    "ridge, 40 rows and 100 predictors": (partial(ridge, ridge=50), 0.5),
    "ridge, chosen by cross-validation": (ridge, 0.5),
    "ridge, the same, first component": (partial(ridge, by="component"), 0.5),
    "ridge, the same, beside a condition": (partial(ridge, right="X + Condition(c)"), 0.5),
    "ridge, a light one beside a condition": (
        partial(ridge, ridge=1, right="X + Condition(c)"),
        0.8,
    ),
    "ridge, second component": (second, 0.5),
    "ridge, `cancorr`, chosen by cross-validation": (partial(blocks, count=2), 0.6),
    "ridge, `cancorr`, second pair": (partial(second, method=cp.cancorr), 0.5),
    "ridge, `gcca`": (partial(blocks, count=3), 0.6),
    "gaps, permutation test": (gaps, 0.8),
    "gaps, one response": (partial(gaps, width=1), 1.3),
    "gaps, SD 2 and 1": (partial(gaps, spread=2), 1.3),
    "gaps, SD 2 and 1, 2,000 responses": (partial(gaps, spread=2, width=2000), 0.3),
    "gaps, 2,000 genotypes": (partial(gaps, width=2000, genotypes=True), 0.07),
    "gaps, Max-T, any of 200 responses": (partial(gaps, test="maxT", width=200), 0.8),
    "gaps, `anova()`": (partial(gaps, test="anova"), 0.8),
    "gaps, Max-T, SD 3 and 1, 8 responses, unwarned": (
        partial(gaps, test="maxT", width=8, spread=3),
        3,
    ),
    "gaps, `anova()`, SD 3 and 1, unwarned": (partial(gaps, test="anova", spread=3), 1),
    "gaps, `contrasts(equal_var=False)`, SD 3 and 1": (partial(gaps, test="Welch", spread=3), 3),
    "gaps, `contrasts()`": (partial(gaps, test="contrasts"), 1.3),
}
INTERVALS = {
    "ridge, loadings of the shrunk fit": partial(ridge_loadings, effect=0.7),
    "ridge, loadings of unrelated predictors": partial(ridge_loadings, effect=0),
    "gaps, loadings, 10 predictors": gap_loadings,
}
