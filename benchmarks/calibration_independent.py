"""Cases with independent rows of equal spread."""

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.signal import lfilter

import cpca as cp

ROWS = 40
WIDTH = 6


def study(rng, weights=None):
    """x has no effect, but correlates 0.8 with c, which has a strong one. Errors are skewed."""
    c = rng.normal(size=ROWS)
    noise = (rng.exponential(size=(ROWS, WIDTH)) - 1) @ np.triu(np.ones((WIDTH, WIDTH)))
    noise = noise if weights is None else noise / np.sqrt(weights)[:, None]
    z = 5 * np.outer(c, rng.normal(size=WIDTH)) + noise
    return {
        "Z": z,
        "c": c,
        "x": 0.8 * c + 0.6 * rng.normal(size=ROWS),
        "g": rng.permutation(ROWS) % 3,
    }


def permuted(model, rng, line, **options):
    table = model.fit().permutation_test(permutations=199, seed=rng, **options)
    return table["PR(>F)"].loc[line]


def term(rng, formula, line=("x", "Total"), model=None, **options):
    return permuted(cp.cpca(formula, context=study(rng), **(model or {})), rng, line, **options)


def weighted(rng, inverse_variance):
    weights = np.exp(rng.normal(0, 1.5, ROWS))
    names = study(rng, weights if inverse_variance else None)
    return permuted(cp.cpca("Z ~ c + x", weights=weights, context=names), rng, ("x", "Total"))


def mean_trend(rng):
    names = {"Z": rng.standard_t(4, (ROWS, WIDTH)) + 10, "g": np.arange(ROWS) % 2}
    return permuted(cp.cpca("Z ~ C(g) | trend(1)", context=names), rng, ("Intercept", "linear"))


def correlated_rows(rng):
    series = lfilter([1], [1, -0.7], rng.normal(size=(ROWS + 50, WIDTH + 1)), axis=0)[50:]
    model = cp.cpca(
        "Z ~ x", row_metric=cp.serial(0.7), context={"Z": series[:, 1:], "x": series[:, 0]}
    )
    return permuted(model, rng, ("x", "Total"))


def counts(rng, width=12):
    """Overdispersed, with row totals that span two orders of magnitude, and a real effect of c."""
    names = study(rng)
    logs = rng.normal(2.5, 1.5, (ROWS, 1)) + np.outer(names["c"], rng.normal(0, 0.5, width))
    return names | {
        "Z": rng.negative_binomial(2, 2 / (2 + np.exp(logs))),
        "t": rng.normal(size=width),
    }


def fourth_corner(rng, side):
    return permuted(cp.ca("Z ~ c | t", context=counts(rng, 30)), rng, ("c", "t"), side=side)


def items(rng):
    names = study(rng)
    answers = np.digitize(names["c"][:, None] + rng.normal(size=(ROWS, 4)), [-0.5, 0.5])
    return permuted(cp.mca("Z ~ c + x", context=names | {"Z": answers}), rng, ("x", "Total"))


def two_blocks(rng):
    """One real pair of latent variables, so the second is null."""
    shared = 2 * rng.normal(size=(ROWS, 1))
    return {name: shared * rng.normal(size=4) + rng.normal(size=(ROWS, 4)) for name in "XY"}


def normal(rng):
    names = study(rng)
    errors = rng.normal(size=(ROWS, WIDTH)) @ np.triu(np.ones((WIDTH, WIDTH)))
    return names | {"Z": np.outer(names["c"], np.arange(WIDTH)) + errors}


def growth(rng):
    return cp.gmanova("Z ~ c + x | trend(1)", context=normal(rng)).fit()


def classical(rng):
    return cp.cpca("Z ~ c + x | trend(1)", context=normal(rng)).fit()


TESTS = {
    "Term, typ 1, after the covariate": lambda r: term(r, "Z ~ c + x"),
    "Term, typ 2": lambda r: term(r, "Z ~ x * C(g) + c", typ=2),
    "Term, typ 3": lambda r: term(r, "Z ~ x * C(g) + c", typ=3),
    "Term within a trend": lambda r: term(r, "Z ~ c + x | trend(1)", ("x", "linear")),
    "Model, with the covariate as a condition": lambda r: term(
        r, "Z ~ Condition(c) + x + C(g)", ("Model", "Total"), by="model"
    ),
    "Second component, the first being real": lambda r: term(
        r, "Z ~ c + x + C(g)", "PC2", by="component"
    ),
    "Very unequal weights, equal variances": lambda r: weighted(r, False),
    "Very unequal weights, as inverse variances": lambda r: weighted(r, True),
    "Metric estimated from the residuals": lambda r: term(
        r, "Z ~ c + x", model={"col_metric": "residual"}
    ),
    "Intercept × trend, by sign flips": mean_trend,
    "Serially correlated rows": correlated_rows,
    "CCA, overdispersed, very unequal totals": lambda r: permuted(
        cp.ca("Z ~ c + x", context=counts(r)), r, ("x", "Total")
    ),
    'CA with a random trait, `side="both"`': lambda r: fourth_corner(r, "both"),
    'The same with `side="rows"`, which is invalid': lambda r: fourth_corner(r, "rows"),
    "MCA, term after the covariate": items,
    "PLS, second component": lambda r: permuted(cp.pls("Y ~ X", context=two_blocks(r)), r, "LV2"),
    "`anova()`, corrected F (normal errors)": lambda r: (
        classical(r).anova().loc[("x", "Residual"), "PR(>F)"]
    ),
    "`mv_test()`, Wilks (normal errors)": lambda r: (
        classical(r).mv_test().loc[("x", "Residual", "Wilks"), "PR(>F)"]
    ),
    "GMANOVA, goodness of fit": lambda r: growth(r).goodness_of_fit().loc["Wilks", "PR(>F)"],
    "GMANOVA, hypothesis": lambda r: growth(r).hypothesis("x").mv_test().loc["Wilks", "PR(>F)"],
    "Canonical correlation, second pair": lambda r: (
        cp.cancorr("Y ~ X", context=two_blocks(r)).fit().wilks_test().loc["CV2", "PR(>F)"]
    ),
    "Latent model, rank 1": lambda r: (
        cp.latent("Y ~ X", context=two_blocks(r)).fit().rank_test().loc[1, "PR(>chi2)"]
    ),
}


def coverage(rng, formula, align):
    """200 rows, 8 responses, and two strong components with the variances 9 and 4."""
    truth = np.linalg.qr(np.random.default_rng(1).normal(size=(8, 2)))[0] * [3, 2]
    x = rng.normal(size=(200, 3))
    z = x[:, :2] @ truth.T + rng.normal(size=(200, 8))
    if formula == "Z ~ 1":  # plain PCA also takes in the unit noise
        truth = truth * np.sqrt([10 / 9, 5 / 4])
    two = cp.cpca(formula, context={"Z": z, "X": x}).fit().components(2)
    if align == "procrustes":
        truth = truth @ orthogonal_procrustes(truth, two.loadings)[0]
    truth = truth * np.sign(np.sum(truth * two.loadings.to_numpy(), axis=0))
    limits = two.bootstrap(400, seed=rng, align=align).conf_int()
    lower, upper = (limits.xs(end, axis=1, level=1).to_numpy() for end in ("lower", "upper"))
    return np.mean((lower <= truth) & (truth <= upper))
