"""Cases for unconstrained components, ranks, group vectors and the block methods."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import cpca as cp

DRAWS = {"permutations": 99}
PAIRS = [f"{a}-{b}" for k, a in enumerate("abcde") for b in "abcde"[k + 1 :]]


def component(model, rng, line, **options):
    table = model.fit().permutation_test("component", seed=rng, **DRAWS, **options)
    return table["PR(>F)"].loc[line]


def factors(rng, effect, real, rows=60, width=8):
    """`real` strong factors, and one more of the size `effect`. Errors are skewed and unequal."""
    sizes = [2.0] * real + [effect]
    signal = rng.normal(size=(rows, len(sizes))) * sizes @ rng.normal(size=(len(sizes), width))
    return signal + (rng.exponential(size=(rows, width)) - 1) * rng.uniform(0.6, 1.6, width)


def free(rng, effect, real, scale=False, **shape):
    model = cp.cpca("Z ~ 1", scale=scale, context={"Z": factors(rng, effect, real, **shape)})
    return component(model, rng, f"PC{real + 1}")


def residual(rng, effect):
    names = {"g": np.arange(60) % 12, "Z": factors(rng, effect, 0) * rng.lognormal(0, 0.5, (60, 1))}
    names["Z"] += rng.normal(0, 3, (12, 8))[names["g"]]
    return component(cp.cpca("Z ~ C(g)", context=names), rng, "PC1", rows="Residual")


def subjects(rng, effect):
    s = np.arange(90) // 3
    names = {"s": s, "Z": factors(rng, effect, 0, rows=30)[s] + rng.normal(size=(90, 8))}
    return component(cp.cpca("Z ~ Error(s)", context=names), rng, "PC1", rows="Error(s)")


def counts(rng, effect):
    logs = rng.normal(1.5, 0.7, (40, 1)) + rng.normal(0, 0.5, 12)
    logs = logs + effect * np.outer(rng.normal(size=40), rng.normal(size=12))
    return component(cp.ca("Z ~ 1", context={"Z": rng.poisson(np.exp(logs))}), rng, "PC1")


def items(rng, effect, real):
    answers = np.digitize(factors(rng, effect, real, 150, 6), [0])
    return component(cp.mca("Z ~ 1", context={"Z": answers}), rng, f"PC{real + 1}")


def serial(rng, effect, permuted):
    series = lfilter([1], [1, -0.7], rng.normal(size=(110, 5)), axis=0)[50:]
    names = {"Z": series[:, 1:] + effect * series[:, :1], "x": series[:, 0]}
    res = cp.cpca("Z ~ x", row_metric=cp.serial(), context=names).fit()
    return (res.permutation_test(seed=rng, **DRAWS) if permuted else res.anova()).loc[
        ("x", "Total"), "PR(>F)"
    ]


def rank(rng, effect):
    X = rng.normal(size=(40, 3))
    H = cp.trend(2, range(5)).to_numpy()
    Z = np.outer(X[:, 0], 3 * H[:, 0]) + np.outer(X[:, 1], effect * H[:, 1])
    names = {"X": X, "Z": Z + rng.normal(size=(40, 5)) @ np.triu(np.ones((5, 5))) / 2}
    res = cp.gmanova("Z ~ X | trend(2)", context=names).fit()
    return res.hypothesis("X").rank_test().loc[1, "PR(>chi2)"]


def judgements(rng, shift, sizes):
    """Two dimensions, in which the second group is `shift` from the first."""
    g = np.repeat(["u", "v"], sizes)
    A = cp.pairs(PAIRS).to_numpy()
    V = np.linalg.qr(A @ np.random.default_rng(1).normal(size=(5, 2)))[0]
    means = np.array([2, 1]) + np.outer(g == "v", [0, shift])
    Z = (means + rng.normal(size=(len(g), 2)) * [4, 2.5]) @ V.T + rng.normal(size=(len(g), 10))
    res = cp.preference(". ~ g", pd.DataFrame(Z, columns=PAIRS).assign(g=g), model="wvm").fit()
    return res, means[[0, -1]] @ V.T


def vectors(rng, effect):
    res, _ = judgements(rng, effect, (15, 45))
    return res.compare_groups(res.solution.bootstrap(100, seed=rng))["PR(>F)"].iloc[0]


def vector_regions(rng):
    """Whether the 95% ellipses hold the true means, as the fitted plane sees them."""
    res, truth = judgements(rng, 2, (50, 50))
    boot = res.solution.bootstrap(200, seed=rng)["group_vectors"]
    gaps = boot.estimate - truth @ res.solution.v.to_numpy()
    return np.mean(
        [gap @ np.linalg.solve(boot.cov.loc[g], gap) <= 5.991 for g, gap in gaps.iterrows()]
    )


def blocks(rng, effect, real, rows=60):
    """Three blocks with `real` shared factors and one of the size `effect`, and a confounder c."""
    sizes = [1.5] * real + [effect]
    c = rng.normal(size=rows)
    shared = np.column_stack([rng.normal(size=(rows, len(sizes))) * sizes, 2 * c])
    own = {k: shared @ rng.normal(size=(len(sizes) + 1, 4)) for k in "ABD"}
    return {k: v + rng.exponential(size=(rows, 4)) for k, v in own.items()} | {"c": c}


def canonical(rng, effect, real):
    model = cp.cancorr("A ~ B + Condition(c)", context=blocks(rng, effect, real))
    return component(model, rng, f"CV{real + 1}")


def weighted(rng, effect, method):
    weights = np.exp(rng.normal(0, 1, 60))
    names = blocks(rng, effect, 0)
    res = method("A ~ B + Condition(c)", weights=weights, context=names).fit(1)
    return res.permutation_test(seed=rng, **DRAWS)["PR(>F)"].iloc[0]


def several(rng, effect, real):
    model = cp.gcca([f"{k} ~ Condition(c)" for k in "ABD"], context=blocks(rng, effect, real))
    return component(model, rng, f"CV{real + 1}")


def path(rng, effect):
    names = blocks(rng, effect, 0)
    model = cp.pls_path("A ~ C; B ~ C + A", {"A": "A", "B": "B", "C": "c"}, context=names)
    return model.fit().permutation_test(seed=rng, **DRAWS).loc["B ~ A", "PR(>F)"]


def intervals(rng, fit, table):
    """Of 150 rows, against the value in 200,000."""

    def draw(source, rows):
        shared = source.normal(size=(rows, 1))
        own = {k: shared + 0.7 * source.normal(size=(rows, 1)) for k in "ABD"}
        return {k: v * [1, 0.8, 0.5] + source.normal(size=(rows, 3)) for k, v in own.items()}

    if fit not in TRUTHS:
        TRUTHS[fit] = getattr(fit(draw(np.random.default_rng(1), 200_000)), table).iloc[:, 0]
    limits = fit(draw(rng, 150)).bootstrap(200, seed=rng)[table].conf_int().to_numpy()
    return np.mean((limits[:, 0] <= TRUTHS[fit]) & (TRUTHS[fit] <= limits[:, 1]))


def fit_cancorr(names):
    return cp.cancorr("A ~ B", context=names).fit(1)


def fit_gcca(names):
    return cp.gcca(list("ABD"), context=names).fit(1)


def fit_path(names):
    return cp.pls_path("B ~ A; D ~ A + B", {k: k for k in "ABD"}, context=names).fit()


TRUTHS = {}
TESTS = {
    "Unconstrained, first component": (lambda r, e: free(r, e, 0), 0.5),
    "Unconstrained, second component": (lambda r, e: free(r, e, 1), 0.8),
    "Unconstrained, third, scaled, 200 rows": (
        lambda r, e: free(r, e, 2, True, rows=200, width=12),
        0.5,
    ),
    "Unconstrained, second, 20 × 100": (lambda r, e: free(r, e, 1, rows=20, width=100), 0.5),
    "Unconstrained, residual, rows of unequal spread": (residual, 0.7),
    "Unconstrained, `Error(s)`": (subjects, 0.8),
    "Unconstrained, CA": (counts, 0.25),
    "Unconstrained, MCA, second component": (lambda r, e: items(r, e, 1), 1.5),
    "Estimated rho, F": (lambda r, e: serial(r, e, False), 0.2),
    "Estimated rho, permutation": (lambda r, e: serial(r, e, True), 0.2),
    "Rao's rank 1": (rank, 0.5),
    "Group vectors, 15 against 45": (vectors, 2.5),
    "Blocks: `cancorr`, first pair": (lambda r, e: canonical(r, e, 0), 0.5),
    "Blocks: `cancorr`, second pair": (lambda r, e: canonical(r, e, 1), 0.7),
    "Blocks: `cancorr`, unequal weights": (lambda r, e: weighted(r, e, cp.cancorr), 0.7),
    "Blocks: `pls`, unequal weights": (lambda r, e: weighted(r, e, cp.pls), 0.7),
    "Blocks: `gcca`, first component": (lambda r, e: several(r, e, 0), 0.5),
    "Blocks: `gcca`, second component": (lambda r, e: several(r, e, 1), 0.7),
    "Blocks: a path beside a confounder": (path, 0.5),
}
INTERVALS = {
    "Group vectors, regions": vector_regions,
    "Blocks: `cancorr` loadings": lambda r: intervals(r, fit_cancorr, "y_loadings"),
    "Blocks: `gcca` loadings": lambda r: intervals(r, fit_gcca, "loadings"),
    "Blocks: path coefficients": lambda r: intervals(r, fit_path, "params"),
}
