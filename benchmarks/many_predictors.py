"""Ridge fits of very many predictors, and fits of responses with gaps, beside their baselines."""

from importlib.metadata import version

import numpy as np
import pandas as pd
from timing import OURS, measure

from cpca import cpca


def ridge_path():
    from sklearn.linear_model import RidgeCV

    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 20_000)) + rng.normal(size=(200, 5)) @ rng.normal(size=(5, 20_000))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    Z = X[:, :50] @ rng.normal(size=(50, 5)) + 10 * rng.normal(size=(200, 5))

    def ours():
        return cpca("Z ~ X", context={"Z": Z, "X": X}, ridge="cv").fit()

    yield measure("cpca", lambda: ours().params.to_numpy()[1:4], OURS)
    penalties = ours().ridge_path.index
    name = f"scikit-learn {version('scikit-learn')} RidgeCV"
    yield measure(name, lambda: RidgeCV(penalties).fit(X, Z).coef_.T[:3], OURS)


def genotypes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"population": rng.choice(list("abcd"), 94), "x": rng.normal(size=94)})
    complete = rng.binomial(2, rng.uniform(0.1, 0.5, 10_000), (94, 10_000)).astype(float)
    gaps = np.where(rng.random(complete.shape) < 0.05, np.nan, complete)

    def run(Z):
        res = cpca("Z ~ population + x", data, context={"Z": Z}, missing="available").fit()
        res.permutation_test(seed=0)
        return []

    yield measure("cpca", lambda: run(gaps), OURS)
    yield measure("without the gaps", lambda: run(complete), OURS)


CASES = {
    "ridge": ("Ridge, 200 × 20,000 predictors, 30 penalties", ridge_path),
    "gaps": ("Fit and 999 permutations, 94 × 10,000 with 5% gaps", genotypes),
}
