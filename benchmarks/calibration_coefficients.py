"""Cases for the coefficients, the planned contrasts and the comparison of two fits."""

import calibration_dependent as dependent
import numpy as np
import pandas as pd

import cpca as cp

CONTRASTS = {"gain": [-1, 0, 0, 1], "first step": [-1, 1, 0, 0]}


def growth(rng, effect, sizes=(6, 18)):
    """Four occasions whose spread and correlations are far from spherical."""
    group = np.repeat([0, 1], sizes)
    walk = np.cumsum(rng.normal(size=(len(group), 4)) * [3, 0.3, 1, 2], axis=1)
    data = pd.DataFrame(walk + effect * np.outer(group, range(4))).add_prefix("y")
    return data.assign(group=pd.Categorical(group), x=group + rng.normal(size=len(group)))


def planned(rng, effect, name):
    res = cp.cpca("y ~ x + group | c", growth(rng, effect), context={"c": CONTRASTS}).fit()
    return res.planned_contrasts(2).loc[(name, "group"), "PR(>F)"]


def slope(rng, effect):
    res = cp.cpca("y ~ x + group | trend(1)", growth(rng, effect)).fit()
    return res.pvalues.loc["group[T.1]", "linear"]


def with_dropout(rng, effect):
    res = dependent.split_plot(
        rng, "group + time", "y0", between=effect, sizes=(10, 10), keep=dependent.dropout
    )
    return res.pvalues.loc["group[T.1]", "y0"]


def seen_once(rng, effect):
    res = dependent.split_plot(
        rng, "group + t", "y0", between=effect, sizes=(4, 12), times=6, keep=dependent.one_visit
    )
    return res.pvalues.loc["group[T.1]", "y0"]


def compared(rng, effect, permutations=0):
    data = growth(rng, effect)
    larger = cp.cpca("y ~ x * group", data).fit()
    smaller = cp.cpca("y ~ x", data).fit()
    seed = rng if permutations else None
    return larger.compare(smaller, permutations=permutations, seed=seed)["PR(>F)"].iloc[0]


def new_observation(rng):
    """Whether the intervals hold a new subject's visit, for each of five responses."""
    res = dependent.split_plot(rng, "group + t", sizes=(10, 10), keep=dependent.dropout)
    limits = res.get_prediction({"group": [0], "t": [3]}).conf_int(obs=True).to_numpy()[0]
    observed = 6 + rng.normal(0, np.sqrt(2), dependent.WIDTH)
    return (limits[::2] < observed) & (observed < limits[1::2])


def new_curve(rng):
    """Whether the intervals hold the mean curve, and a new row, at each occasion."""
    res = cp.cpca("y ~ group | trend(1)", growth(rng, 1.0)).fit()
    frame = res.get_prediction({"group": [1]}).summary_frame().iloc[0].unstack()
    observed = growth(rng, 1.0).filter(like="y").iloc[-1]
    holds_mean = (frame.mean_ci_lower < range(4)) & (frame.mean_ci_upper > range(4))
    return [*holds_mean, *((frame.obs_ci_lower < observed) & (observed < frame.obs_ci_upper))]


TESTS = {
    "Planned contrast, groups of 6 and 18, no sphericity": (
        lambda rng, effect: planned(rng, effect, "gain"),
        1.2,
    ),
    "The same, a contrast of small variance": (
        lambda rng, effect: planned(rng, effect, "first step"),
        0.5,
    ),
    "`pvalues` of a slope right of the bar": (slope, 1.2),
    "`pvalues` between subjects, dropout by group": (with_dropout, 1.5),
    "`pvalues`, 4 subjects seen once, 12 six times": (seen_once, 2.2),
    "`compare()`, corrected F": (compared, 3.0),
    "`compare()`, by permutation": (lambda rng, effect: compared(rng, effect, 199), 3.0),
}
INTERVALS = {
    "`get_prediction()`, a new subject, dropout by group": new_observation,
    "`get_prediction()`, a curve and a new row": new_curve,
}
