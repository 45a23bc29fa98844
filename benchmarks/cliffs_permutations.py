"""Permutation tests of many terms, groups, pairs or orders, each beside the bare arithmetic."""

from functools import partial
from itertools import combinations, permutations

import numpy as np
import pandas as pd
from timing import PEERS, measure

from cpca import cpca

BY_HAND = "by hand, in NumPy"


def many_terms(terms):
    rng = np.random.default_rng(0)
    design = pd.DataFrame(rng.normal(size=(1000, terms))).add_prefix("x")
    Z = rng.normal(size=(1000, 10))
    res = cpca("Z ~ x", design, context={"Z": Z}).fit()

    def by_hand():
        """Freedman and Lane: each term permutes what the earlier ones leave."""
        basis = np.linalg.qr(design - design.mean())[0]
        moved = np.vstack([basis[rng.permutation(1000)].T for _ in range(19)])
        left = Z - Z.mean(axis=0)
        squares = []
        for axis in basis.T:
            np.sum((moved @ left) ** 2, axis=1)
            squares.append(np.sum((axis @ left) ** 2))
            left = left - np.outer(axis, axis @ left)
        return squares

    yield measure("cpca", lambda: res.permutation_test(permutations=19, seed=0)["sum_sq"], PEERS)
    yield measure(BY_HAND, by_hand, PEERS)


def pairs(rows, width, levels):
    rng = np.random.default_rng(0)
    groups = np.arange(rows) % levels
    Z = rng.normal(size=(rows, width))
    res = cpca("Z ~ C(groups)", context={"Z": Z, "groups": groups}).fit()

    def by_hand():
        short = Z
        if width > rows:
            squares, vectors = np.linalg.eigh(Z @ Z.T)
            short = vectors * np.sqrt(squares)
        shares = []
        for pair in combinations(range(levels), 2):
            inside = np.isin(groups, pair)
            values = short[inside] - short[inside].mean(axis=0)
            is_first = groups[inside] == pair[0]
            marks = np.vstack([is_first, rng.permuted(np.tile(is_first, (999, 1)), axis=1)])
            between = np.sum((marks @ values) ** 2, axis=1) / (len(values) * is_first.var())
            shares.append(between[0] / np.sum(values**2))
        return shares

    yield measure("cpca", lambda: res.pairwise_test("groups", seed=0)["rsquared"], PEERS)
    yield measure(BY_HAND, by_hand, PEERS)


def dispersion():
    rng = np.random.default_rng(0)
    groups = np.arange(3000) % 300
    Z = rng.normal(size=(3000, 10))
    res = cpca("Z ~ 1", context={"Z": Z}).fit()

    def by_hand():
        distances = np.linalg.norm(Z - pd.DataFrame(Z).groupby(groups).transform("mean"), axis=1)
        distances -= distances.mean()
        for _ in range(999):
            np.sum(np.bincount(groups, rng.permutation(distances)) ** 2)
        return [np.sum(np.bincount(groups, distances) ** 2) / 10]

    yield measure("cpca", lambda: res.dispersion_test(groups, seed=0)["sum_sq"], PEERS)
    yield measure(BY_HAND, by_hand, PEERS)


def unconstrained():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(200, 20_000))
    res = cpca("Z ~ 1", context={"Z": Z}).fit()
    test = partial(res.permutation_test, "component", permutations=19, seed=0)
    draws = 19 * test()["PR(>F)"].count()

    def by_hand():
        for _ in range(draws):
            flipped = Z * (2 * rng.integers(2, size=Z.shape, dtype=np.int8) - 1)
            np.linalg.eigvalsh(flipped @ flipped.T)
        return []

    yield measure("cpca", lambda: test().iloc[:0, 0], PEERS)
    yield measure(BY_HAND, by_hand, PEERS)


def exact():
    rng = np.random.default_rng(0)
    x = rng.normal(size=9)
    Z = rng.normal(size=(9, 5))
    res = cpca("Z ~ x", context={"Z": Z, "x": x}).fit()

    def by_hand():
        orders = np.array(list(permutations(range(9))))
        squares = np.sum((x[orders] @ (Z - Z.mean(axis=0))) ** 2, axis=1)
        return [np.mean(squares >= squares[0])]

    yield measure("cpca", lambda: res.permutation_test(permutations=99_999)["PR(>F)"], PEERS)
    yield measure(BY_HAND, by_hand, PEERS)


CASES = {
    "permute-terms": ("19 permutations of each of 400 terms", partial(many_terms, 400)),
    "pairs-wide": ("`pairwise_test()`, 4 levels, 200 × 20,000", partial(pairs, 200, 20_000, 4)),
    "pairs-levels": ("`pairwise_test()`, 12 levels, 2,000 × 50", partial(pairs, 2000, 50, 12)),
    "dispersion": ("`dispersion_test()`, 300 groups", dispersion),
    "unconstrained": ("Test of a PCA's components, 200 × 20,000", unconstrained),
    "exact": ("Exact test of 9 rows", exact),
}
