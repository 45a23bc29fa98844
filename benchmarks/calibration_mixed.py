"""Cases for mixed models. In each trial the arms have no effect, unless one is passed.

A true null that is rejected with a warning about its p does not count.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import cpca as cp

INTERCEPTS = "y ~ arm * time + (1 | s)"
SLOPES = "y ~ arm * time + (1 + time | s)"
SITES = "y ~ arm * time + (1 | site/s)"


def trial(
    rng, effect, sizes=(15, 15), width=5, spread=1.0, skew=False, dropout=False, sites=1, shared=0.6
):
    """Four visits, with random slopes. The first arm has `spread` times the SD of the second."""
    count = sum(sizes)
    d = pd.DataFrame(np.indices((count, 4)).reshape(2, -1).T, columns=["s", "time"])
    is_second = (d.s >= sizes[0]).to_numpy()
    d["arm"] = np.where(is_second, "b", "a")
    d["site"] = d.s % sites
    time = d[["time"]].to_numpy()

    def noise(rows):
        values = rng.normal(size=(rows, width))
        if skew:
            values = (np.exp(values) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
        return np.sqrt(1 - shared**2) * values + shared * rng.normal(size=(rows, 1))

    y = noise(len(d)) + noise(count)[d.s] + 0.7 * noise(count)[d.s] * time
    y *= np.where(is_second, 1, spread)[:, None]
    y += noise(sites)[d.site] + time + effect * is_second[:, None] * time
    d = d.join(pd.DataFrame(y).add_prefix("y"))
    if dropout:  # it depends on the last value that was seen, and differs by arm
        last = (d.y0 - d.time).groupby(d.s).shift().fillna(-np.inf)
        leaves = last + rng.normal(size=len(d)) > np.where(is_second, 2.5, 0.8)
        d = d[~(leaves & (d.time > 1)).groupby(d.s).cummax()]
    return d


def flips(rng, effect, formula=SLOPES, term="arm:time", **design):
    res = cp.cpca(formula, trial(rng, effect, **design)).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = res.permutation_test("model", rows=term, permutations=199, seed=rng)
    is_warned = any("too small" in str(one.message) for one in caught)
    return 1.0 if is_warned and not effect else table["PR(>F)"].iloc[0]


def heavy_dropout(rng, effect):
    """Whoever has a high value leaves for good."""
    d = pd.DataFrame(np.indices((60, 4)).reshape(2, -1).T, columns=["s", "time"])
    level, slope = rng.normal(size=(2, 60, 3))
    y = level[d.s] + (slope[d.s] + effect) * d[["time"]].to_numpy() + rng.normal(size=(240, 3))
    has_left = pd.DataFrame(y >= 1).groupby(d.s).shift(fill_value=False).groupby(d.s).cummax()
    d = d.join(pd.DataFrame(y).mask(has_left).add_prefix("y"))
    res = cp.cpca("y ~ time + (1 + time | s)", d, context={}).fit()
    return res.permutation_test(permutations=199, seed=rng)["PR(>F)"].iloc[0]


def satterthwaite(rng, effect, **design):
    d = trial(rng, effect, width=1, **design)
    res = cp.cpca(SLOPES.replace("y", "y0", 1), d).fit()
    return res.response_tests("arm:time")["PR(>F)"].iloc[0]


def any_response(rng, effect):
    res = cp.cpca(SLOPES, trial(rng, effect, width=50, dropout=True)).fit()
    return res.response_tests("arm:time")["p_adj"].min()


def equal_baseline(rng, effect):
    d = trial(rng, effect, dropout=True)
    d["treated"] = np.where((d.arm == "b") & (d.time > 0), 1.0, 0.0)
    res = cp.cpca("y ~ C(time) + C(time):treated + (1 + time | s)", d).fit()
    return res.permutation_test(permutations=199, seed=rng)["PR(>F)"].iloc[-1]


def crossed(rng, effect):
    """A term between the subjects, who all answer to the same items."""
    d = pd.DataFrame(np.indices((20, 8)).reshape(2, -1).T, columns=["s", "item"])
    d["arm"] = np.where(d.s < 10, "a", "b")
    y = rng.normal(size=(160, 5)) + rng.normal(size=(20, 5))[d.s]
    y += rng.normal(size=(8, 5))[d["item"]] + effect * (d[["s"]].to_numpy() < 10)
    res = cp.cpca("y ~ arm + (1 | s) + (1 | item)", d, context={"y": y}).fit()
    return res.permutation_test(permutations=199, seed=rng)["PR(>F)"].iloc[0]


def bands(rng, sizes):
    """Whether the intervals hold the arms' mean scores at each visit, on the fitted loadings."""
    d = trial(rng, 0.5, sizes, dropout=True)
    one = cp.cpca("y ~ arm * C(time) + (1 + time | s)", d).fit().components(1)
    table = one.bootstrap(100, seed=rng, strata="arm").means("arm", "time")
    slope = np.where(table.index.get_level_values("arm") == "b", 1.5, 1)
    means = slope * table.index.get_level_values("time").to_numpy(float)
    centre = np.mean(np.where(d.arm == "b", 1.5, 1) * d.time)
    truth = (means - centre) * np.linalg.pinv(one.loadings.to_numpy()).sum()
    return ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()


def loadings(rng):
    d = trial(rng, 0.5, (30, 30), dropout=True)
    limits = cp.cpca(SLOPES, d).fit().components(1).bootstrap(100, seed=rng).conf_int().to_numpy()
    truth = np.std(np.where(d.arm == "b", 1.5, 1) * d.time, ddof=1)
    return (limits[:, 0] < truth) & (truth < limits[:, 1])


TESTS = {
    "mixed, random slopes": (flips, 0.6),
    "mixed, dropout at random": (partial(flips, dropout=True), 0.7),
    "mixed, 4 and 4 subjects": (partial(flips, sizes=(4, 4)), 1.6),
    "mixed, slopes left out of the model": (partial(flips, formula=INTERCEPTS), 0.6),
    "mixed, 8 and 24 subjects, SD 2 and 1": (partial(flips, sizes=(8, 24), spread=2), 1.4),
    "mixed, between the same subjects": (partial(flips, term="arm", sizes=(8, 24), spread=2), 3),
    "mixed, 4 and 16 subjects, SD 3 and 1": (partial(flips, sizes=(4, 16), spread=3), 3),
    "mixed, time under heavy dropout": (heavy_dropout, 0.5),
    "mixed, skew": (partial(flips, skew=True), 0.6),
    "mixed, 200 responses": (partial(flips, width=200), 0.5),
    "mixed, 2,000 responses, 8 and 24 subjects, SD 2 and 1": (
        partial(flips, formula=INTERCEPTS, width=2000, sizes=(8, 24), spread=2, shared=0),
        0.2,
    ),
    "mixed, 4 sites": (partial(flips, formula=SITES, sizes=(16, 16), sites=4), 0.6),
    "mixed, 14 sites": (partial(flips, formula=SITES, sizes=(14, 14), sites=14), 0.7),
    "mixed, equal baselines": (equal_baseline, 0.7),
    "mixed, crossed with items": (crossed, 0.9),
    "mixed, Satterthwaite, dropout at random": (partial(satterthwaite, dropout=True), 1.0),
    "mixed, Satterthwaite, 4 and 4 subjects": (partial(satterthwaite, sizes=(4, 4)), 2.0),
    "mixed, FDR of 50 responses": (any_response, 0.5),
}
INTERVALS = {
    "mixed, mean scores, 30 and 30 subjects": partial(bands, sizes=(30, 30)),
    "mixed, mean scores, 8 and 8 subjects": partial(bands, sizes=(8, 8)),
    "mixed, loadings, 30 and 30 subjects": loadings,
}
