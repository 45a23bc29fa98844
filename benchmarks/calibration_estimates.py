"""Cases for the intervals of loadings under many predictors, and of mean scores.

An interval counts where the population's loading lies in it, whether or not it came with a warning.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import cpca as cp

SAMPLES = 200


def limits_of(boot, table="loadings"):
    limits = boot[table].conf_int().to_numpy()
    return limits[:, ::2], limits[:, 1::2]


def holds(boot, truth, table="loadings"):
    lower, upper = limits_of(boot, table)
    return (lower - 1e-9 <= truth) & (truth <= upper + 1e-9)


def one_component(rng, rows, predictors, loading, width=5, table="loadings", visits=1):
    """The residuals share a factor, which is what the predictors explain by chance.

    With several visits, all but two of the predictors belong to the subjects.
    """
    subject = np.repeat(np.arange(rows), visits)
    G = rng.normal(size=(rows, predictors))[subject]
    if visits > 1:
        G[:, -2:] = rng.normal(size=(len(G), 2))
    weights = np.r_[np.ones(-(-predictors // 2)), np.zeros(predictors // 2)]
    weights /= np.linalg.norm(weights)

    def noise(size):
        return 0.65 * (rng.normal(size=(size, 1)) + rng.normal(size=(size, width)))

    Z = loading * (G @ weights)[:, None] + noise(len(G))
    if visits > 1:
        Z += noise(rows)[subject]
    one = cp.cpca("Z ~ G", context={"Z": Z, "G": G}).fit().components(1)
    boot = one.bootstrap(SAMPLES, seed=rng, clusters=subject if visits > 1 else None)
    sign = np.sign(one.loadings.to_numpy().sum())
    return holds(boot, sign * (loading if table == "loadings" else weights[:, None]), table)


def two_components(rng, predictors, method, table="loadings", rows=150):
    """Each has four responses of its own. For an oblique rotation they correlate 0.4."""
    pattern = np.kron(np.diag([0.7, 0.5]), np.ones((4, 1)))
    correlation = 0.4 if method == "promax" else 0.0
    weights = np.kron(np.eye(2), np.ones((predictors // 2, 1))) / np.sqrt(predictors // 2)
    weights = weights @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T
    G = rng.normal(size=(rows, predictors))
    Z = (
        G @ weights @ pattern.T
        + 0.5 * rng.normal(size=(rows, 1))
        + 0.6 * rng.normal(size=(rows, 8))
    )
    two = cp.cpca("Z ~ G", context={"Z": Z, "G": G}).fit().components(2)
    if method:
        two = two.rotate(method)
    products = pattern.T @ two.loadings.to_numpy()
    order = [0, 1] if abs(np.diag(products)).sum() > abs(np.diag(products[::-1])).sum() else [1, 0]
    truth = (pattern if table == "loadings" else weights)[:, order] * np.sign(
        np.diag(products[order])
    )
    boot = two.bootstrap(SAMPLES, seed=rng, align="procrustes" if method else "sign")
    return holds(boot, truth, table)


def counts(rng, rows, predictors, noise):
    """Their first component, and that of their expectations."""
    G = rng.normal(size=(rows, predictors))
    gradient = G.sum(axis=1, keepdims=True) / np.sqrt(predictors)
    slopes = np.linspace(-0.4, 0.4, 6)
    rates = 0.3 * gradient * slopes / 0.4 + noise * slopes * rng.normal(size=(rows, 1))
    rates = np.exp(rates + noise * 0.4 * rng.normal(size=(rows, 6)))
    depths = 20 * rng.lognormal(0, 0.4, (rows, 1))
    expected = depths * rates / rates.mean(axis=1, keepdims=True)
    tables = (rng.poisson(expected) + 0.0, expected)
    return [cp.ca("Z ~ G", context={"Z": Z, "G": G}).fit().components(1) for Z in tables]


@cache
def population_of_counts():
    return counts(np.random.default_rng(0), 400_000, 1, 1.0)[1]


def of_counts(rng, predictors, resample="rows"):
    """Where the individuals are drawn, the rows are fixed and the counts have no other noise."""
    one, expected = counts(rng, 100, predictors, 1.0 if resample == "rows" else 0.0)
    truth = (population_of_counts() if resample == "rows" else expected).loadings.to_numpy()
    sign = np.sign(np.sum(truth * one.loadings.to_numpy()))
    return holds(one.bootstrap(SAMPLES, seed=rng, resample=resample), sign * truth)


def mean_scores(rng, sizes, strata=None):
    """The first group has twice the SD. The truth is each group's mean on the fitted loadings."""
    group = np.repeat(range(3), sizes)
    means = np.array([[0, 0, 0, 0], [2, 2, 0, 0], [4, 2, 2, 0]])
    Z = means[group] + rng.normal(size=(len(group), 4)) * np.where(group == 0, 2, 1)[:, None]
    data = pd.DataFrame({"g": pd.Categorical(group)})
    one = cp.cpca("Z ~ g", data, context={"Z": Z}).fit().components(1)
    table = one.bootstrap(SAMPLES, seed=rng, strata=strata).means("g")
    truth = (means - Z.mean(axis=0)) @ np.linalg.pinv(one.loadings.to_numpy())[0]
    return (table["lower"].to_numpy() < truth) & (truth < table["upper"].to_numpy())


def reliability(rng, effect, predictors=10, is_other_real=False):
    """The first predictor's p on the first component."""
    G = rng.normal(size=(120, predictors))
    signal = effect * G[:, :1] + (0.5 * G[:, 1:2] if is_other_real else 0)
    Z = signal + 0.7 * (rng.normal(size=(120, 1)) + rng.normal(size=(120, 4)))
    one = cp.cpca("Z ~ G", context={"Z": Z, "G": G}).fit().components(1)
    return one.split_half(20, seed=rng, by="predictor", permutations=19)["PR(>F)"].iloc[0]


TESTS = {
    "A predictor's reliability, none of 10 related": (reliability, 0.3),
    "The same, beside one that is": (partial(reliability, is_other_real=True), 0.3),
}
INTERVALS = {
    f"chance, {table}, {predictors} predictors, {rows} rows, loading {loading}": partial(
        one_component, rows=rows, predictors=predictors, loading=loading, table=table
    )
    for table, rows, predictors, loading in (
        ("loadings", 100, 2, 0.35),
        ("loadings", 100, 20, 0.35),
        ("loadings", 100, 20, 0.7),
        ("loadings", 100, 20, 0),
        ("loadings", 100, 50, 0.35),
        ("loadings", 100, 50, 0.7),
        ("loadings", 100, 70, 0.7),
        ("loadings", 400, 48, 0.2),
        ("g_loadings", 100, 2, 0.35),
        ("g_loadings", 100, 20, 0.35),
        ("g_loadings", 100, 50, 0.7),
    )
} | {
    "chance, 40 responses, 20 predictors": partial(
        one_component, rows=100, predictors=20, loading=0.35, width=40
    ),
    "chance, 40 responses, 20 unrelated predictors": partial(
        one_component, rows=100, predictors=20, loading=0, width=40
    ),
    "chance, 60 clusters of 3, 20 predictors": partial(
        one_component, rows=60, predictors=20, loading=0.5, visits=3
    ),
    "chance, the same, g_loadings": partial(
        one_component, rows=60, predictors=20, loading=0.5, visits=3, table="g_loadings"
    ),
    **{
        f"chance, {table}, {method or 'unrotated'}, {predictors} predictors": partial(
            two_components, predictors=predictors, method=method, table=table
        )
        for table in ("loadings", "g_loadings")
        for method, predictors in ((None, 20), ("varimax", 2), ("varimax", 50), ("promax", 20))
    },
    "chance, `ca()`, 2 predictors": partial(of_counts, predictors=2),
    "chance, `ca()`, 20 predictors": partial(of_counts, predictors=20),
    "chance, `ca()`, 20 predictors, individuals": partial(
        of_counts, predictors=20, resample="individuals"
    ),
    "mean scores, groups of 6, 12 and 12": partial(mean_scores, sizes=(6, 12, 12)),
    "mean scores, the same within strata": partial(mean_scores, sizes=(6, 12, 12), strata="g"),
}
