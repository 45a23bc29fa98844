"""Tables of many terms, shares of many subsets, and oblimin, beside their baselines."""

import math
import warnings
from functools import partial

import numpy as np
import pandas as pd
from timing import OURS, measure

from cpca import CPCAWarning, cpca


def regression(rows, terms, responses):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, terms))).add_prefix("x")
    return data, rng.normal(size=(rows, responses))


def fitted(data, Y, **options):
    return cpca("Y ~ " + " + ".join(data), data, context={"Y": Y}, **options).fit()


def dropped_sums(X, Y):
    """What each column adds to all the others, from the inverse of their cross-product."""
    X = X - X.mean(axis=0)
    precision = np.linalg.inv(X.T @ X)
    return np.square(precision @ (X.T @ Y)).sum(axis=1) / precision.diagonal()


def marginal_table(typ, terms):
    """A fit keeps its factorisation, so each repeat takes a fit of its own."""
    data, Y = regression(1000, terms, 10)
    fits = [fitted(data, Y) for _ in range(OURS + 1)]
    yield measure("cpca", lambda: fits.pop().anova(typ)["sum_sq"].to_numpy()[1:-2], OURS)
    yield measure("NumPy, sums only", lambda: dropped_sums(data.to_numpy(), Y), OURS)


def table_with_gaps():
    data, Y = regression(1000, 60, 10)
    gaps = np.where(np.random.default_rng(1).random(Y.shape) < 0.05, np.nan, Y)

    def run(responses):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CPCAWarning)
            fitted(data, responses, missing="available").anova(2)
        return []

    yield measure("cpca", lambda: run(gaps), OURS)
    yield measure("without the gaps", lambda: run(Y), OURS)


def shapley_values():
    count = 12
    data, Y = regression(200, count, 50)
    res = fitted(data, Y)

    def by_solving():
        X = (data - data.mean()).to_numpy()
        centred = Y - Y.mean(axis=0)
        gram = X.T @ X
        sums = X.T @ centred / np.linalg.norm(centred)
        explained = sums @ sums.T
        values = np.zeros(count)
        for subset in range(1, 2**count):
            held = [k for k in range(count) if subset >> k & 1]
            places = np.ix_(held, held)
            share = np.linalg.solve(gram[places], explained[places]).trace()
            # The subset is the end of a step for the terms in it, and the start for the others.
            size = len(held)
            weights = np.full(count, -1 / (count * (math.comb(count - 1, size) or 1)))
            weights[held] = 1 / (count * math.comb(count - 1, size - 1))
            values += weights * share
        return values

    yield measure("cpca", lambda: res.importance()["rsquared"].to_numpy(), OURS)
    yield measure("NumPy, a solve for each subset", by_solving, OURS)


def oblimin():
    from statsmodels.multivariate.factor_rotation import rotate_factors

    rng = np.random.default_rng(0)
    scores = rng.normal(size=(100, 3)) + 0.5 * rng.normal(size=(100, 1))
    Y = scores[:, np.arange(5000) % 3] + rng.normal(size=(100, 5000))
    components = cpca("Y ~ 1", context={"Y": Y}).fit().components(3)
    loadings = components.loadings.to_numpy()
    unit = np.sum(loadings**4) ** 0.25

    def lengths(pattern):
        return np.sort(np.linalg.norm(pattern, axis=0))

    def theirs():
        return lengths(unit * rotate_factors(loadings / unit, "oblimin", 0, "oblique", tol=1e-7)[0])

    yield measure("cpca", lambda: lengths(components.rotate("oblimin").pattern), OURS)
    yield measure("statsmodels, rescaled", theirs, OURS)


CASES = {
    "type-2": ("`anova(2)`, 120 terms, 1,000 × 10", partial(marginal_table, 2, 120)),
    "type-3": ("`anova(3)`, 200 terms, 1,000 × 10", partial(marginal_table, 3, 200)),
    "type-2-gaps": ("Fit and `anova(2)`, 60 terms, 1,000 × 10 with 5% gaps", table_with_gaps),
    "importance": ("`importance()`, 12 terms, 200 × 50", shapley_values),
    "oblimin": ('`rotate("oblimin")`, 5,000 × 3', oblimin),
}
