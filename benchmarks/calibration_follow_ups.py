"""Cases for pairs of cells, pairs of dispersions, the fourth corner and the selection of traits."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import cpca as cp

P = "PR(>F)"


def visits(rng, effect, trials=1, kept=1.0, slopes=0.0):
    """Groups of 10 and 16 subjects, seen twice. The effect is in group b at the second visit."""
    subject, visit, _ = np.indices((26, 2, trials)).reshape(3, -1)
    data = pd.DataFrame({"s": subject, "g": np.where(subject < 10, "a", "b")})
    data["t"] = np.array(["t0", "t1"])[visit]
    Z = 1.5 * rng.normal(size=(26, 4))[subject] + rng.normal(size=(len(data), 4))
    Z += slopes * rng.normal(size=(26, 2, 4))[subject, visit]
    Z += effect * ((subject >= 10) & (visit == 1))[:, None]
    data[[f"y{k}" for k in range(4)]] = Z
    return data[rng.random(len(data)) < kept]


def cells(rng, effect, pair=None, error=" + Error(s)", options=None, **design):
    res = cp.cpca(f"y ~ g * t{error}", visits(rng, effect, **design)).fit()
    table = res.pairwise_test(["g", "t"], permutations=199, seed=rng, **options or {})
    return table["p_adj"].min() if pair is None else table[P].fillna(1)[pair]


def within_levels(rng, effect):
    """Distances in eight blocks, whose plots differ. Only the first level of h has no effect."""
    data = pd.DataFrame(np.indices((8, 3, 2)).reshape(3, -1).T, columns=["block", "g", "h"])
    logs = rng.normal(size=(8, 10))[data.block] + 0.3 * rng.normal(size=(48, 10))
    logs += np.outer((data.g == 0) * np.where(data.h == 1, 2, effect), np.arange(10) % 2)
    context = {"Y": rng.poisson(np.exp(2 + logs))}
    res = cp.dbrda("Y ~ C(g) * C(h)", data, context=context).fit()
    options = {"strata": "block", "permutations": 199, "seed": rng}
    return res.pairwise_test("g", by="h", **options).loc[0, P].iloc[0]


def spread(rng, effect, sizes, width=5, center="centroid", third=None):
    """The effect widens the first group. Given the `third` group's SD, a pair is tested."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    scales = np.select([groups == 0, groups == 2], [1 + effect, third or 1], 1)
    Z = rng.normal(size=(len(groups), width)) * scales[:, None] + groups[:, None]
    res = cp.cpca("Z ~ 1", context={"Z": Z}).fit()
    options = {"pairwise": third is not None, "permutations": 199, "seed": rng}
    return res.dispersion_test(groups, center, **options)[P].iloc[0]


def community(rng, effect, error="", uneven=0.0, niches=0.4, gradients=0.0):
    """Species follow x, or sites the trait t, in ways that the other side does not explain."""
    plot = np.arange(36) // 3
    sites = pd.DataFrame({"plot": plot, "x": rng.normal(size=36), "g": list("abc") * 12})
    traits = pd.DataFrame({"t": rng.normal(size=25), "f": list("uvvww") * 5})
    logs = np.zeros((36, 25))
    if error:
        sites["x"] = rng.normal(size=12)[plot]
        logs += 0.5 * np.outer(rng.normal(size=12)[plot], traits.t)
    logs += np.outer(sites.x, effect * traits.t + niches * rng.normal(size=25))
    logs += gradients * np.outer(rng.normal(size=36), traits.t)
    logs += uneven * np.add.outer(sites.x.to_numpy(), traits.t.to_numpy())
    counts = rng.poisson(rng.gamma(3, np.exp(1 + logs) / 3))
    return cp.ca(f"Y ~ x + g{error} | t + f", sites, traits, context={"Y": counts}).fit()


def corner(rng, effect, column="p_max", equal_var=True, **design):
    res = community(rng, effect, **design)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = res.fourth_corner(permutations=199, equal_var=equal_var, seed=rng)
    if not effect and any("x with t" in str(one.message) for one in caught):
        return 1.0  # a true null that is rejected with a warning about its p does not count
    return table["p_adj"].min() if column == "p_adj" else table["p_max"].iloc[0]


def selected_traits(rng, effect, **design):
    res = community(rng, effect, **design)
    return res.forward_select(side="cols", permutations=199, seed=rng)[P].iloc[0]


WITHIN = "b t0 - b t1"
BETWEEN = "a t0 - b t1"
CLUSTERS = {"error": "", "options": {"clusters": "s"}}
SITES_ALONE = {"niches": 0, "gradients": 0.4}
TESTS = {
    "cells, any of six pairs": (cells, 1),
    "cells, within subjects, 30% missing": (partial(cells, pair=WITHIN, kept=0.7), 1),
    "cells, within subjects, 55% missing": (partial(cells, pair=WITHIN, kept=0.45), 1),
    "cells, between subjects, unequal trials": (
        partial(cells, pair=BETWEEN, trials=3, kept=0.6),
        1,
    ),
    "cells, clusters, varying effects": (
        partial(cells, pair=WITHIN, trials=3, kept=0.8, slopes=1, **CLUSTERS),
        1,
    ),
    "cells, by a level, distances in strata": (within_levels, 1),
    "dispersion, groups of 2, 8 and 12": (partial(spread, sizes=(2, 8, 12)), 1.5),
    "dispersion, the same, 200 responses": (partial(spread, sizes=(2, 8, 12), width=200), 0.3),
    "dispersion, four groups of 2 and two of 8": (partial(spread, sizes=(8, 8, 2, 2, 2, 2)), 1),
    "dispersion, the same, medians of one response": (
        partial(spread, sizes=(8, 8, 2, 2, 2, 2), width=1, center="median"),
        2,
    ),
    "dispersion, a pair beside a wider group": (partial(spread, sizes=(5, 15, 10), third=4), 1),
    "fourth corner, species follow the sites": (corner, 0.3),
    "fourth corner, sites follow the trait": (partial(corner, **SITES_ALONE), 0.3),
    "fourth corner, totals follow both": (partial(corner, uneven=0.7), 0.3),
    "fourth corner, the same, `equal_var=False`": (
        partial(corner, uneven=0.7, equal_var=False),
        0.3,
    ),
    "fourth corner, `Error(plot)`": (partial(corner, error=" + Error(plot)", niches=0), 0.4),
    "fourth corner, any of four pairs": (partial(corner, column="p_adj"), 0.3),
    "column terms, species follow the sites": (selected_traits, 0.3),
    "column terms, sites follow the trait": (partial(selected_traits, **SITES_ALONE), 0.3),
}
