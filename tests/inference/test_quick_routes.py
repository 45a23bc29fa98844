"""Each quick route of a permutation test gives the plain route's answer, draw by draw."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from support import close, sample

from cpca import ca, cpca, dbrda
from cpca.inference.permutation.rearrangements import Permutations

PERMUTATION = "cpca.inference.permutation."
FEW = {"permutations": 29, "seed": 3}


def same_tests(first, second):
    close(first.select_dtypes("number"), second.select_dtypes("number"), 1e-9)
    assert list(first["scheme"]) == list(second["scheme"])
    for name, null in first.attrs["null"].items():
        close(null, second.attrs["null"][name], 1e-9)


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("method", [cpca, dbrda])
@pytest.mark.parametrize("right", ["g * h + x * z + w", "x + g + Condition(h) + z + g:x"])
def test_many_terms_at_once(monkeypatch, method, typ, right):
    data = sample(rows=60)
    res = method(f"abs(y) ~ {right}", data).fit()
    tables = []
    for least in (2, 100):
        monkeypatch.setattr(PERMUTATION + "statistics.data_forms._MANY_TERMS", least)
        tables.append(res.permutation_test(typ=typ, **FEW))
    same_tests(*tables)


@pytest.mark.parametrize("strata", [None, "h"])
def test_many_groups_by_their_sums(monkeypatch, strata):
    data = sample(rows=90, width=3).assign(k=np.arange(90) ** 2 % 29)
    res = cpca("y ~ C(k)", data, freq_weights=np.arange(90) % 3).fit()
    tables = []
    for least in (2, 100):
        monkeypatch.setattr(PERMUTATION + "statistics.f_ratio._FEWEST_SUMMED", least)
        tables.append(res.permutation_test(strata=strata, **FEW))
    same_tests(*tables)


@pytest.mark.parametrize("weights", [None, "w"])
def test_tall_data_by_stretches(monkeypatch, weights):
    res = cpca("y ~ g + x", sample(rows=50), weights=weights).fit()
    plain = res.permutation_test(**FEW)
    monkeypatch.setattr(PERMUTATION + "statistics.f_ratio._TALL", 1)
    monkeypatch.setattr(PERMUTATION + "statistics.f_ratio._STRETCH", 16)
    same_tests(res.permutation_test(**FEW), plain)


@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
@pytest.mark.parametrize("width", [5, 400])
@pytest.mark.parametrize(
    ("method", "right", "fit", "test"),
    [
        (cpca, "g", {"scale": True}, {"strata": "h"}),
        (cpca, "g + x + Condition(z)", {"weights": "w"}, {}),
        (cpca, "g * h", {"freq_weights": np.arange(48) % 3}, {"equal_var": False}),
        (cpca, "g + h + Error(s)", {}, {}),
        (cpca, "0 + g", {"center": False}, {}),
        (cpca, "g", {"center": "both"}, {"clusters": "s"}),
        (ca, "g + x", {}, {}),
    ],
)
def test_pairs_on_their_own_narrowed_rows(monkeypatch, width, method, right, fit, test):
    data = sample(rows=48, width=width).assign(s=np.arange(48) // 2)
    data["g"] = np.array(list("abc"))[data["s"] % 3]
    responses = data.filter(like="y").abs().round() + (1e6 if method is cpca else 1)
    res = method(f"Z ~ {right}", data, context={"Z": responses}, **fit).fit()
    quick = res.pairwise_test("g", **FEW, **test)
    monkeypatch.setattr(PERMUTATION + "pairs._whitened", lambda analysis: None)
    plain = res.pairwise_test("g", **FEW, **test)
    close(quick.select_dtypes("number"), plain.select_dtypes("number"), 1e-8)
    assert list(quick["scheme"]) == list(plain["scheme"])


def test_dispersion_by_sums_is_that_of_the_design_matrix():
    data = sample(rows=60).assign(everyone=1)
    res = cpca("y ~ 1", data).fit()
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(60), (29, 1)), axis=1)
    table = res.dispersion_test("g", "median", permutations=orders)
    distances = res.dispersion("g", "median")
    close(table["F"], cpca("distance ~ group", distances).fit().anova().loc["group", "F"])
    exact = cpca("y ~ 1", data[:8]).fit()
    free, in_one = (exact.dispersion_test("h", "median", strata=s) for s in (None, "everyone"))
    close(free.select_dtypes("number"), in_one.select_dtypes("number"))


@pytest.mark.parametrize("kinds", ["aabbc", "abcde", "babab"])
@pytest.mark.parametrize("blocks", [None, [0, 1, 0, 1, 0]])
def test_every_distinct_order_is_listed_once(kinds, blocks):
    codes = pd.factorize(np.array(list(kinds)))[0]
    within = np.zeros(5, int) if blocks is None else np.array(blocks)
    draws = Permutations(999, 0).orders(codes, None if blocks is None else within, None, 2**18)
    listed = [tuple(codes[order]) for batch in draws.batches for order in batch]
    allowed = (list(order) for order in permutations(range(5)))
    expected = {tuple(codes[order]) for order in allowed if np.all(within[order] == within)}
    assert sorted([tuple(codes), *listed]) == sorted(expected)


def test_signs_are_those_of_uniform_numbers():
    signs = np.vstack(list(Permutations(50, 7).flips(np.arange(30), 2**16).batches))
    close(signs, np.where(np.random.default_rng(7).random((50, 30)) < 0.5, -1, 1))
