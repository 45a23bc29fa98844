"""Pairs of levels, single responses and whole clusters, against loops."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from support import STRATA, block, close, sample

from cpca import CPCAWarning, cpca

PLOTS = pd.DataFrame(STRATA["plots"])


@pytest.mark.parametrize(
    ("data", "formula", "factor", "options"),
    [
        (sample(), "y ~ z + g * h | trend(2)", "g", {}),
        (sample(), "y ~ g", "g", {"equal_var": False}),
        (sample(), "y ~ g + x", "g", {"strata": "h"}),
        (PLOTS, "y ~ V * N + Error(B/V)", "V", {}),
        (PLOTS, "y ~ V * N + Error(B/V)", "N", {}),
    ],
)
def test_each_pair_is_tested_on_its_own_rows(data, formula, factor, options):
    options = options | {"permutations": 99, "seed": 1}
    table = cpca(formula, data).fit().pairwise_test(factor, adjust="bonferroni", **options)
    for pair, line in table.iterrows():
        own = cpca(formula, data[data[factor].isin(pair.split(" - "))]).fit()
        expected = own.permutation_test("model", rows=factor, typ=2, **options).iloc[0]
        p, share = expected["PR(>F)"], expected.sum_sq / own.total_ss
        close(
            line[["F", "rsquared", "PR(>F)", "p_adj"]],
            [expected.F, share, p, min(len(table) * p, 1)],
        )


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_max_t_is_westfall_and_youngs_step_down(storage):
    df = sample(width=60)
    z, rng = block(df).copy(), np.random.default_rng(0)
    z[:, 8:], z[:, -1] = rng.normal(size=(40, 52)), 7
    orders = [np.arange(40), *(rng.permutation(40) for _ in range(49))]
    every = np.array([stats.f_oneway(*(z[o, :-1][df.g == k] for k in "abc"))[0] for o in orders])
    expected, floor = np.zeros(59), 0
    for k in np.argsort(-every[0]):
        later = every[:, every[0] <= every[0, k]].max(axis=1)
        expected[k] = floor = max(floor, np.mean(later >= every[0, k]))
    res = cpca("Z ~ g", df, context={"Z": storage(z)}).fit()
    table = res.response_tests(permutations=orders[1:])
    assert table.iloc[-1].isna().all()
    own = np.c_[every[0], np.mean(every >= every[0], axis=0), expected]
    close(table[["F", "PR(>F)", "p_adj"]].iloc[:-1], own)


def test_a_response_has_the_test_that_it_would_have_alone():
    gaps = PLOTS.iloc[5:]
    for term in ("V", "N"):
        table = cpca("y ~ V + N + Error(B:V)", gaps, scale=True).fit().response_tests(term, seed=1)
        alone = cpca("y2 ~ V + N + Error(B:V)", gaps).fit().permutation_test(seed=1)
        close(table.loc["y2", ["F", "PR(>F)"]], alone.loc[(term, "Total"), ["F", "PR(>F)"]])


def test_an_fdr_that_cannot_reject_says_so():
    rng = np.random.default_rng(0)
    names = {"z": rng.normal(size=(30, 400)), "x": rng.normal(size=30)}
    names["z"][:, 0] += 9 * names["x"]
    res = cpca("z ~ x", context=names).fit()
    with pytest.warns(CPCAWarning, match="adjust='maxT'"):
        table = res.response_tests(adjust="fdr", permutations=99, seed=0)
    close(table.p_adj, stats.false_discovery_control(table["PR(>F)"]))
    assert res.response_tests(permutations=99, seed=0).p_adj[0] == 0.01


def test_whole_clusters_keep_their_rows_matched():
    d = PLOTS[PLOTS.B < "b3"].assign(plot=lambda d: d.B + d.V).sample(frac=1, random_state=0)
    res = cpca("y ~ N + V + V:N", d).fit()
    with pytest.warns(CPCAWarning, match="few arrangements"):
        table = res.permutation_test(clusters="plot").droplevel("cols")
    rows = np.lexsort((d.N, d["plot"])).reshape(6, 4)
    orders = np.empty((720, 24), int)
    orders[:, rows.ravel()] = [rows[list(o)].ravel() for o in permutations(range(6))]
    expected = res.permutation_test(permutations=orders[1:]).droplevel("cols")
    close(table["PR(>F)"][["V", "V:N"]], expected["PR(>F)"][["V", "V:N"]])
    assert table.scheme["N"].startswith("no test")
