"""Cases for Tukey's and Dunnett's adjustments, interaction contrasts and simple effects."""

from functools import partial

import numpy as np
import pandas as pd

import cpca as cp

TUKEY = {"adjust": "tukey"}
DUNNETT = {"adjust": "dunnett", "reference": "a"}
UNEQUAL = {"equal_var": False}


def groups(rng, effect, sizes=(8, 8, 8, 8), sds=(1, 1, 1, 1), gaps=False):
    """The covariate differs by group, so the contrasts' correlations have no simple pattern."""
    codes = np.repeat(range(4), sizes)
    x = rng.normal(size=len(codes)) + codes % 3
    y = x + effect * (codes == 3) + rng.normal(size=len(codes)) * np.take(sds, codes)
    data = pd.DataFrame({"g": np.take(list("abcd"), codes), "x": x, "y": y})
    if gaps:
        data["y2"] = rng.normal(size=len(codes))
        data.loc[1::4, "y"] = np.nan
        return cp.cpca("y + y2 ~ g + x", data, missing="available").fit()
    return cp.cpca("y ~ g + x", data).fit()


def visits(rng, effect, layout="wide", growing=False, dropout=False):
    """Groups of 6, 10 and 14 at four times. The last group changes at the last time."""
    codes = np.repeat(range(3), [6, 10, 14])
    errors = rng.normal(size=(30, 4))
    y = rng.normal(size=(30, 1)) + (errors.cumsum(axis=1) if growing else errors)
    y[codes == 2, 3] += effect
    cells = [(k, "abc"[code], t) for k, code in enumerate(codes) for t in "abcd"]
    data = pd.DataFrame(cells, columns=["s", "g", "t"]).assign(y=y.ravel())
    if dropout:
        data = data[(data.t < "c") | (data.s % 3 > 0)]
    if layout == "wide":
        return cp.cpca("y ~ g | t", data, subject="s").fit()
    if layout == "curves":
        wide = pd.DataFrame(y, columns=["y1", "y2", "y3", "y4"]).assign(g=codes)
        return cp.gmanova("y ~ C(g) | trend(2)", wide, context={}).fit()
    return cp.cpca(f"y ~ g * t + {'(1 | s)' if layout == 'mixed' else 'Error(s)'}", data).fit()


def family(study, factor, options, rng, effect):
    table = study(rng, effect).contrasts(factor, **options)
    if table.index.names[1:] == ["response"] and "response" not in factor:
        table = table.xs("y", level="response")
    return table


def any_found(study, factor, options):
    return lambda rng, effect: family(study, factor, options, rng, effect)["p_adj"].min()


def all_covered(study, factor, options):
    def simulate(rng):
        table = family(study, factor, options, rng, 0)
        return ((table["lower"] <= 0) & (table["upper"] >= 0)).all()

    return simulate


def simple(rng, effect, by, **design):
    """At the last level: the last time, or the group that changes."""
    return visits(rng, effect, **design).effect_table(by=by)["PR(>F)"].iloc[-1]


UNEVEN = partial(groups, sizes=(5, 8, 12, 20))
SPREAD = partial(groups, sizes=(8, 8, 12, 20), sds=(3, 2, 1, 1))
GROWING = partial(visits, growing=True)
DROPOUT = partial(visits, layout="strata", dropout=True)
MIXED = partial(visits, layout="mixed", dropout=True)
CURVES = partial(visits, layout="curves", growing=True)
BOTH = ["g", "t"]
CHANGES = {"interaction": "reference", "reference": {"g": "a", "t": "a"}, "adjust": "dunnett"}

FAMILIES = {
    "Tukey, equal groups": (groups, "g", TUKEY),
    "Tukey, unequal groups": (UNEVEN, "g", TUKEY),
    "Tukey, SD 3 to 1, `equal_var=False`": (SPREAD, "g", TUKEY | UNEQUAL),
    "Tukey, cells of both designs, growing variance": (GROWING, BOTH, TUKEY),
    "Tukey, the same, `equal_var=False`": (GROWING, BOTH, TUKEY | UNEQUAL),
    "Tukey, cells under `Error()`, dropout": (DROPOUT, BOTH, TUKEY),
    "Dunnett, unequal groups": (UNEVEN, "g", DUNNETT),
    "Dunnett, SD 3 to 1, `equal_var=False`": (SPREAD, "g", DUNNETT | UNEQUAL),
    "Dunnett, gaps": (partial(groups, gaps=True), "g", DUNNETT),
    "Dunnett, times, growing variance": (GROWING, "t", DUNNETT),
    "Dunnett, times, mixed model, dropout": (MIXED, "t", DUNNETT),
    "Dunnett, group by time, growing variance": (GROWING, BOTH, CHANGES),
    "Dunnett, times on a quadratic growth curve": (
        CURVES,
        "response",
        DUNNETT | {"reference": "y1"},
    ),
    "group by polynomials, dropout": (DROPOUT, BOTH, {"interaction": ["pairwise", "poly"]}),
}
TESTS = {f"follow-ups, {name}": (any_found(*case), 2.0) for name, case in FAMILIES.items()} | {
    f"follow-ups, simple effect of {name}": (partial(simple, **design), 1.5)
    for name, design in {
        "time, growing variance": {"by": "g", "growing": True},
        "group, growing variance": {"by": "t", "growing": True},
        "time under `Error()`, growing variance": {"by": "g", "layout": "strata", "growing": True},
        "time under `Error()`, dropout": {"by": "g", "layout": "strata", "dropout": True},
        "group under `Error()`": {"by": "t", "layout": "strata"},
        "group under `Error()`, dropout": {"by": "t", "layout": "strata", "dropout": True},
    }.items()
}
INTERVALS = {f"follow-ups, all of {name}": all_covered(*case) for name, case in FAMILIES.items()}
