"""Cases with repeated measures, blocks, series, unequal spread or wide data.

A test takes the generator and the size of an effect, so that one function gives level and power.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import cpca as cp

WIDTH = 5


def noise(rng, *shape):
    return rng.normal(size=(*shape, WIDTH))


def permuted(fit, rng, line, **options):
    table = fit.permutation_test(permutations=199, seed=rng, **options)
    return table["PR(>F)"].loc[line if line == "PC1" else (line, "Total")]


def parametric(fit, line, typ=1):
    return fit.anova(typ).loc[(line, "Total"), "PR(>F)"]


def wilks(fit, line):
    return fit.mv_test().loc[(line, "Total", "Wilks"), "PR(>F)"]


def visits(rng, between=0.0, within=0.0, sizes=(8, 8), times=4, spreads=(1, 1), keep=None):
    """Two groups of subjects, with an intraclass correlation of 0.5 and a strong effect of time."""
    group = np.repeat([0, 1], sizes)
    d = pd.MultiIndex.from_product([range(len(group)), range(times)], names=["s", "t"])
    d = d.to_frame(index=False).assign(g=lambda d: group[d.s])
    z = (noise(rng, len(group))[d.s] + noise(rng, len(d))) * np.array(spreads)[d.g, None]
    effect = 2 * d.t + between * d.g + within * d.g * (d.t - d.t.mean())
    d[[f"y{k}" for k in range(WIDTH)]] = z + effect.to_numpy()[:, None]
    d = d.assign(group=pd.Categorical(d.g), time=pd.Categorical(d.t))
    return d if keep is None else d[keep(rng, d)]


def dropout(rng, d):
    """One group leaves early."""
    last = rng.integers(np.where(d.g == 0, 0, 2), np.where(d.g == 0, 3, 4) + (d.g == 0))
    return d.t <= last[np.searchsorted(d.s, d.s)]


def one_visit(rng, d):
    return (d.g == 1) | (d.t == 0)


def split_plot(rng, terms="group * time", y="y", **how):
    return cp.cpca(f"{y} ~ {terms} + Error(s)", visits(rng, **how)).fit()


def unbalanced(rng, effect, y="y"):
    return split_plot(rng, y=y, between=effect, sizes=(10, 10), keep=dropout)


def contrasted(rng, effect):
    """Without the interaction, since dropout can empty a cell, which leaves a mean unknown."""
    fit = split_plot(rng, "group + time", "y0", between=effect, sizes=(10, 10), keep=dropout)
    return fit.contrasts("group")["PR(>|t|)"].item()


def lopsided(rng, effect, y="y"):
    how = {"sizes": (4, 12), "times": 6, "keep": one_visit}
    return split_plot(rng, "group + time", y, between=effect, **how)


def nested(rng, effect):
    """Four blocks of three plots of three subplots."""
    d = pd.DataFrame(np.indices((4, 3, 3)).reshape(3, -1).T, columns=["b", "v", "n"])
    z = 2 * noise(rng, 4)[d.b] + noise(rng, 12)[3 * d.b + d.v] + noise(rng, 36)
    z += (d.n + effect * d.v).to_numpy()[:, None]
    return cp.cpca("z ~ C(v) * C(n) + Error(b/v)", d, context={"z": z}).fit()


def crossed(rng, effect):
    """Ten subjects under two factors within them, each with a random effect of its own."""
    d = pd.DataFrame(np.indices((10, 2, 3)).reshape(3, -1).T, columns=["s", "a", "b"])
    z = noise(rng, 10)[d.s] + noise(rng, 20)[2 * d.s + d.a] + noise(rng, 30)[3 * d.s + d.b]
    z += noise(rng, 60) + (d.a + d.b + effect * (d.a - 0.5) * (d.b - 1)).to_numpy()[:, None]
    return cp.cpca("z ~ C(a) * C(b) + Error(s/(a*b))", d, context={"z": z}).fit()


def counted(rng, effect, method):
    """Counts with very unequal totals, or answers to items."""
    d = visits(rng, between=effect)
    latent = (d.filter(regex="^y").to_numpy() - 2 * d[["t"]].to_numpy()) * [1, -1, 1, -1, 1]
    latent += np.outer(d.t, np.linspace(-0.5, 0.5, WIDTH))
    if method is cp.mca:
        z = np.digitize(latent, [-0.5, 0.7])
    else:
        z = rng.poisson(np.exp(0.4 * latent + rng.normal(3, 0.8, (len(d), 1))))
    return method("z ~ group * time + Error(s)", d, context={"z": z}).fit()


def spread(rng, effect, sizes, sds, width=8, formula="z ~ C(g)"):
    g = np.repeat(range(len(sizes)), sizes)
    c = rng.normal(size=len(g)) + (g == 0)
    z = rng.normal(size=(len(g), width)) * np.array(sds)[g, None]
    z += (effect * (g == 0) + 2 * c * ("c" in formula))[:, None]
    return cp.cpca(formula, context={"z": z, "g": g, "c": c}).fit()


def studentised(rng, *arguments, **how):
    return permuted(spread(rng, *arguments, **how), rng, "C(g)", equal_var=False)


def dispersion(rng, effect, sizes, width, center):
    fit = spread(rng, 0, sizes, [1 + effect] + [1] * (len(sizes) - 1), width)
    groups = np.repeat(range(len(sizes)), sizes)
    return fit.dispersion_test(groups, center, permutations=199, seed=rng)["PR(>F)"].item()


def wide(rng, effect):
    c = rng.normal(size=(24, 4))
    x = rng.normal(size=24)
    z = rng.normal(size=(24, 2000)) + np.c_[c, effect * x] @ rng.normal(size=(5, 2000))
    return cp.cpca("z ~ x + Condition(c)", context={"z": z, "x": x, "c": c}).fit()


def blocked(rng, effect, **options):
    d = visits(rng, sizes=(6, 6), times=2)
    z = d.filter(regex="^y").to_numpy() + (effect - 2) * d[["t"]].to_numpy()
    fit = cp.cpca("z ~ time + Condition(C(s))", d, context={"z": z}).fit()
    return permuted(fit, rng, "time", **options)


def series(rng, effect):
    values = lfilter([1], [1, -0.7], rng.normal(size=(150, WIDTH + 1)), axis=0)[50:]
    names = {"z": values[:, 1:] + effect * values[:, :1], "x": values[:, 0]}
    return permuted(cp.cpca("z ~ x", context=names).fit(), rng, "x", series=True)


def two_blocks(rng, effect):
    s = np.repeat(range(15), rng.integers(2, 6, 15))
    x, y = (noise(rng, 15)[s] + noise(rng, len(s)) for _ in range(2))
    fit = cp.pls("y ~ x", context={"x": x, "y": y + effect * x[:, :1]}).fit(1)
    return fit.permutation_test(permutations=199, clusters=s, seed=rng).loc["LV1", "PR(>F)"]


def wide_blocks(rng, effect):
    t = rng.normal(size=(30, 2)) * [2, effect]
    x, y = (t @ rng.normal(size=(2, p)) + rng.normal(size=(30, p)) for p in (300, 6))
    fit = cp.pls("y ~ x", context={"x": x, "y": y}).fit(2)
    return fit.permutation_test(permutations=99, seed=rng).loc["LV2", "PR(>F)"]


def any_response(rng, effect, repeated=False):
    """The least adjusted p of 200 correlated, skewed responses; or with an effect, the first's."""
    d = visits(rng, sizes=(10, 10), times=3 if repeated else 1)
    z = rng.exponential(size=(len(d), 200)) + rng.normal(size=(20, 20))[d.s].repeat(10, axis=1)
    z[:, 0] += effect * d.g
    formula = "z ~ group + time + Error(s)" if repeated else "z ~ group"
    fit = cp.cpca(formula, d, context={"z": z * np.arange(1, 201)}).fit()
    p = fit.response_tests("group", permutations=199, seed=rng)["p_adj"]
    return p.iloc[0] if effect else p.min()


def communities(rng, effect, formula, line="group", extra=0.0, **how):
    """Bray-Curtis distances of overdispersed counts, under a covariate that follows the groups."""
    options = {key: how.pop(key) for key in ("equal_var", "typ") if key in how}
    d = visits(rng, between=effect, **how)
    d["c"] = rng.normal(size=len(d)) + d.g
    latent = (d.filter(regex="^y").to_numpy() - 1.7 * d[["t"]].to_numpy()) * [1, -1, 1, -1, 1]
    z = rng.poisson(np.exp(2 + 0.4 * latent + extra * np.outer(d.c, [1, 1, 0, -1, -1])))
    fit = cp.dbrda(f"z ~ {formula}", d, context={"z": z + 0.1}).fit()
    if line == "dispersion":
        return fit.dispersion_test("group", permutations=199, seed=rng)["PR(>F)"].item()
    if line == "envfit":
        return fit.components(2).envfit("g", permutations=199, seed=rng)["PR(>F)"].item()
    return permuted(fit, rng, line, **options)


def whole_model(rng, effect):
    d = visits(rng)
    d.loc[:, "y0":"y4"] += (effect * (d.t == 0) - 2 * d.t).to_numpy()[:, None]
    return permuted(cp.cpca("y ~ group + time + Error(s)", d).fit(), rng, "Model", by="model")


def corrected(rng, effect):
    d = visits(rng, within=effect, sizes=(10, 10))
    d["y0"] += rng.normal(size=20)[d.s] * d.t
    fit = cp.cpca("y0 ~ group * time + Error(s)", d).fit()
    return fit.effect_table().loc["group:time", "PR(>F)"]


def any_pair(rng, effect):
    fit = spread(rng, effect, (8, 10, 12), (1, 1, 1))
    return fit.pairwise_test("g", permutations=599, seed=rng)["p_adj"].min()


def whole_clusters(rng, effect):
    d = visits(rng, within=effect, sizes=(6, 6))
    d.loc[:, "y0":"y4"] += noise(rng, 12)[d.s] * d[["t"]].to_numpy() / 2  # a slope for each
    return permuted(cp.cpca("y ~ group * time", d).fit(), rng, "group:time", clusters="s")


UNEQUAL = {"sizes": (8, 24), "spreads": (2, 1)}

# Each has its test, and the effect at which its power is found.
TESTS = {
    "Split plot, between subjects": (
        lambda r, e: permuted(split_plot(r, between=e), r, "group"),
        1.0,
    ),
    "Split plot, between subjects, `anova()` of five responses": (
        lambda r, e: parametric(split_plot(r, between=e, sizes=(20, 20)), "group"),
        0.6,
    ),
    "Split plot, interaction": (
        lambda r, e: permuted(split_plot(r, within=e), r, "group:time"),
        0.5,
    ),
    "Nested, plots within blocks": (lambda r, e: permuted(nested(r, e), r, "C(v)"), 0.9),
    "Crossed within subjects, interaction": (
        lambda r, e: permuted(crossed(r, e), r, "C(a):C(b)"),
        0.7,
    ),
    "Dropout by group": (lambda r, e: permuted(unbalanced(r, e), r, "group"), 1.0),
    "Dropout by group, `anova()` of one response": (
        lambda r, e: parametric(unbalanced(r, e, "y0"), "group"),
        1.5,
    ),
    "Dropout by group, `mv_test()`": (lambda r, e: wilks(unbalanced(r, e), "group"), 1.0),
    "4 subjects seen once, 12 six times": (lambda r, e: permuted(lopsided(r, e), r, "group"), 1.4),
    "The same, `anova()` of one response": (
        lambda r, e: parametric(lopsided(r, e, "y0"), "group"),
        2.2,
    ),
    "CCA, between subjects": (lambda r, e: permuted(counted(r, e, cp.ca), r, "group"), 1.3),
    "MCA, between subjects": (lambda r, e: permuted(counted(r, e, cp.mca), r, "group"), 1.2),
    "Pairs as a condition": (blocked, 0.8),
    "Pairs as a condition and as strata": (lambda r, e: blocked(r, e, strata="s"), 0.8),
    "Series, by shifts": (series, 0.3),
    "24 × 2,000, four conditions": (lambda r, e: permuted(wide(r, e), r, "x"), 0.07),
    "Groups of 10 and 40, SD 2 and 1": (lambda r, e: studentised(r, e, (10, 40), (2, 1)), 1.0),
    "Groups of 8, 16 and 32, SD 3, 1 and 1": (
        lambda r, e: studentised(r, e, (8, 16, 32), (3, 1, 1)),
        2.2,
    ),
    "Groups of 10 and 40, with a covariate": (
        lambda r, e: studentised(r, e, (10, 40), (2, 1), formula="z ~ c + C(g)"),
        1.1,
    ),
    "The same, 500 responses": (
        lambda r, e: studentised(r, e, (10, 40), (2, 1), 500, "z ~ c + C(g)"),
        0.3,
    ),
    "8 and 24 subjects, SD 2 and 1, between": (
        lambda r, e: permuted(split_plot(r, between=e, **UNEQUAL), r, "group", equal_var=False),
        1.5,
    ),
    "The same, interaction": (
        lambda r, e: permuted(split_plot(r, within=e, **UNEQUAL), r, "group:time", equal_var=False),
        0.7,
    ),
    "Dispersion, groups of 6 and 24, 30 responses": (
        lambda r, e: dispersion(r, e, (6, 24), 30, "centroid"),
        0.25,
    ),
    "Dispersion about medians, 10, 15 and 20, 5 responses": (
        lambda r, e: dispersion(r, e, (10, 15, 20), 5, "median"),
        0.5,
    ),
    "PLS in clusters": (two_blocks, 0.5),
    "PLS, second component, 30 × 300": (wide_blocks, 1.0),
    "Max-T, any of 200 responses": (any_response, 3.5),
    "The same, between subjects": (lambda r, e: any_response(r, e, True), 3.0),
    "Holm, any of three pairs": (any_pair, 0.8),
    "Whole clusters, interaction with random slopes": (whole_clusters, 1.0),
    "Whole model over two strata": (whole_model, 0.8),
    "Dropout by group, `contrasts()`": (contrasted, 1.5),
    "`effect_table()`, interaction with random slopes": (corrected, 1.2),
    "Bray–Curtis, after a covariate": (
        lambda r, e: communities(r, e, "c + group", extra=0.3, sizes=(15, 15), times=1),
        1.0,
    ),
    "Bray–Curtis, between subjects": (
        lambda r, e: communities(r, e, "group + time + Error(s)"),
        1.0,
    ),
    "Bray–Curtis, 8 and 24 rows, `equal_var=False`": (
        lambda r, e: communities(r, e, "group", sizes=(8, 24), times=1, equal_var=False),
        1.2,
    ),
    "Bray–Curtis, dispersion": (
        lambda r, e: communities(
            r, 0, "group", "dispersion", sizes=(10, 20), times=1, spreads=(1 + e, 1)
        ),
        0.8,
    ),
    "Bray–Curtis, `envfit()` between subjects": (
        lambda r, e: communities(r, e, "Error(s)", "envfit"),
        1.2,
    ),
}


def coverage(rng, formula, rows, subjects, times, clusters=None):
    """Of the loadings of one component, whose truth is known from the design."""
    d = visits(rng, sizes=(subjects // 2,) * 2, times=times)
    x = d[rows].to_numpy()
    direction = np.array([2, 1.5, 1, 0, -1])
    z = d.filter(regex="^y").to_numpy() - 2 * d[["t"]].to_numpy() + np.outer(x, direction)
    one = cp.cpca(formula, d, context={"z": z}).fit().components(1, rows)
    truth = direction * x.std(ddof=1) * np.sign(direction @ one.loadings["PC1"])
    limits = one.bootstrap(200, seed=rng, clusters=clusters).conf_int()["PC1"]
    return np.mean((limits["lower"] <= truth) & (truth <= limits["upper"]))


INTERVALS = {
    "40 pairs as a condition, `clusters=`": lambda r: coverage(
        r, "z ~ t + Condition(C(s))", "t", 40, 2, "s"
    ),
    "60 subjects, between them": lambda r: coverage(r, "z ~ g + Error(s)", "g", 60, 4),
    "40 subjects, within them": lambda r: coverage(r, "z ~ g + t + Error(s)", "t", 40, 3),
    "12 subjects, between them": lambda r: coverage(r, "z ~ g + Error(s)", "g", 12, 4),
}


def random_slopes(rng, effect, subjects, times):
    subject = np.repeat(np.arange(subjects), times)
    t = np.tile(np.linspace(-2, 2, times), subjects)
    level, slope = rng.normal(size=(2, subjects))
    y = level[subject] + (effect + slope[subject]) * t + rng.normal(size=len(t))
    fit = cp.cpca("y ~ t + Error(s)", {"y": y, "t": t, "s": subject}).fit()
    return permuted(fit, rng, "t", equal_var=False)


SLOPES = {
    f"Random slopes, {subjects} subjects seen {times} times, `equal_var=False`": (
        lambda r, e, shape=(subjects, times): random_slopes(r, e, *shape),
        1.0,
    )
    for subjects, times in ((12, 4), (12, 13), (10, 30))
}


def spread_of_blocks(rng, effect, sizes=None):
    """A small group that is the more variable; or with `sizes`, one of larger clusters."""
    x = np.repeat([1.0, 0.0], [10, 40] if sizes is None else [5, 25])
    s = np.arange(50) if sizes is None else np.repeat(range(30), np.repeat(sizes, [5, 25]))
    y = noise(rng, len(x))[s] + noise(rng, len(s))
    options = {"clusters": s}
    if sizes is None:
        y *= 1 + x[:, None]
        options = {"equal_var": False}
    fit = cp.cancorr("y ~ x", context={"y": y + effect * x[s, None], "x": x[s]}).fit()
    return fit.permutation_test(permutations=199, seed=rng, **options)["PR(>F)"].item()


def over_two_strata(rng, effect):
    d = visits(rng)[["s", "group", "time"]]
    z = noise(rng, 16)[d.s] + noise(rng, len(d)) + effect * (d.s.to_numpy() < 8)[:, None]
    fit = cp.cpca("z ~ group * time + Error(s)", d, context={"z": z}).fit()
    return fit.response_tests(permutations=199, seed=rng)["p_adj"].min()


SLOPES |= {
    "`cancorr`, unequal spread, `equal_var=False`": (spread_of_blocks, 2.0),
    "`cancorr`, 5 clusters of 12 and 25 of 3": (lambda r, e: spread_of_blocks(r, e, (12, 3)), 1.5),
    "Max-T over two strata": (over_two_strata, 2.0),
}
