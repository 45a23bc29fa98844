"""Resampling whole clusters, and the warnings of resampling that misleads."""

import numpy as np
import pandas as pd
import pytest
from support import block, close, sample, ss

from cpca import CPCAError, CPCAWarning, ca, cpca, pls


@pytest.fixture
def visits():
    d = sample(rows=72).assign(s=np.arange(72) // 3)
    d[["y1", "y2"]] += np.random.default_rng(1).normal(size=(24, 2))[d.s]
    return d.drop([4, 30, 31])


def drawn(d, rng):
    """A subject that is drawn twice is two subjects."""
    return pd.concat([d[d.s == s].assign(s=k) for k, s in enumerate(rng.integers(24, size=24))])


@pytest.mark.parametrize(
    ("design", "rows", "options"),
    [
        ("g + x + Error(s)", None, {}),
        ("g + x + Error(s)", "x", {}),
        ("x + Error(s)", "Error(s)", {}),
        ("x + Error(s)", "Residual", {}),
        ("1 + Error(s)", None, {}),
        ("x + z + Condition(C(s))", None, {"clusters": "s"}),
    ],
)
def test_each_replicate_is_a_refit_of_whole_subjects(visits, design, rows, options):
    def first(data):
        return cpca(f"y ~ {design}", data, scale=True).fit().components(1, rows)

    boot, rng = first(visits).bootstrap(3, seed=5, **options), np.random.default_rng(5)
    for k in range(3):
        again = first(drawn(visits, rng))
        close(np.abs(boot.replicates[k]), again.loadings.abs(), 1e-8)
        if options:  # the weights give U unit length, so they shrink as the rows grow
            weights = again.g_weights.abs() * np.sqrt((len(again.u) - 1) / (len(visits) - 1))
            close(np.abs(boot["g_weights"].replicates[k]), weights, 1e-8)


def test_pls_and_ca_draw_the_same_clusters(visits):
    visits[["n1", "n2", "n3"]] = np.round(np.abs(block(visits)[:, :3]) * 3) + 1
    again = drawn(visits, np.random.default_rng(5))
    for solution, table in (
        (lambda d: pls("y ~ x + z + Error(s)", d).fit(1), "x_weights"),
        (lambda d: ca("n ~ x + Error(s)", d).fit().components(1), "loadings"),
    ):
        boot = solution(visits).bootstrap(2, seed=5)
        close(np.abs(boot.replicates[0]), getattr(solution(again), table).abs(), 1e-8)
    with pytest.raises(CPCAError, match="independent"):
        solution(visits).bootstrap(resample="individuals")


def test_folds_hold_out_whole_subjects(visits):
    z, x = (visits[names] for names in (["y1", "y2", "y3", "y4", "y5"], ["x"]))

    def press(y, x):
        total = 0
        for held in (visits.s == s for s in range(24)):
            design = np.c_[np.ones(len(x)), x]
            slopes = np.linalg.lstsq(design[~held], y[~held], rcond=None)[0]
            total += ss(y[held].to_numpy() - design[held] @ slopes)
        return total

    def ours(design, rows=None, method=cpca, **options):
        res = method(f"y ~ {design}", visits).fit()
        part = {"rows": rows} if rows else {}
        return res.cross_validate(1, folds=24, **part, **options).press[1]

    close(
        [ours("x + Error(s)"), ours("x", clusters="s"), ours("x + Error(s)", None, pls)],
        press(z, x),
    )
    within = press(*(v - v.groupby(visits.s).transform("mean") for v in (z, x)))
    close(ours("x + Error(s)", "x"), within)
    close([ours("x + Condition(C(s))", None, m, clusters="s") for m in (cpca, pls)], within)
    with pytest.raises(CPCAError, match="24 clusters"):
        cpca("y ~ x + Error(s)", visits).fit().cross_validate(folds=25)
    with pytest.raises(CPCAError, match="All 69 held-out"):
        ours("C(s)", clusters="s")


def test_split_halves_keep_subjects_whole():
    rng, s = np.random.default_rng(0), np.repeat(range(30), 4)
    z = rng.normal(size=(30, 40))[s] + 0.1 * rng.normal(size=(120, 40))
    one = cpca("z ~ 1", context={"z": z}).fit().components(1)
    by_rows, whole = (one.split_half(20, 0, clusters=c).loadings.item() for c in (None, s))
    assert whole < by_rows - 0.2


@pytest.mark.parametrize("design", ["1", "x"])
def test_noise_scores_its_baseline(design):
    rng, found = np.random.default_rng(0), []
    for seed in range(12):
        names = {"z": rng.normal(size=(60, 8)) * np.arange(4, 12), "x": rng.normal(size=(60, 3))}
        two = cpca(f"z ~ {design}", context=names).fit().components(2)
        found.append(two.split_half(10, seed)[["loadings", "noise"]].mean())
    loadings, noise = np.mean(found, axis=0)
    assert noise > 0.2 and abs(loadings - noise) < 0.1


@pytest.mark.parametrize("columns", ["trend(3)", "trend(7)", "Condition(1)"])
def test_noise_keeps_unequal_variances_under_a_column_design(columns):
    rng, found = np.random.default_rng(0), []
    for seed in range(12):
        z = rng.normal(size=(60, 8)) * [2, 1.5, 1, 1, 1, 1, 1, 1]
        z += 5 * rng.normal(size=(60, 1)) * (columns == "Condition(1)")  # which it removes
        one = cpca(f"z ~ 1 | {columns}", context={"z": z}).fit().components(1)
        found.append(one.split_half(10, seed)[["loadings", "noise"]].iloc[0])
    loadings, noise = np.mean(found, axis=0)
    assert abs(loadings - noise) < 0.07


@pytest.mark.parametrize(("term", "clusters"), [("g + Error(s)", None), ("g", "s"), ("t", "s")])
def test_noise_meets_the_error_of_the_terms_own_stratum(term, clusters):
    rng, s, found = np.random.default_rng(0), np.repeat(range(30), 10), []
    design = pd.DataFrame({"s": s, "g": pd.Categorical(s % 5), "t": np.resize(list("abcde"), 300)})
    for seed in range(30):
        z = rng.normal(size=(30, 1))[s] + rng.normal(size=(300, 10))
        one = cpca(f"z ~ {term}", design, context={"z": z}).fit().components(1)
        found.append(one.split_half(6, seed, clusters=clusters)[["loadings", "noise"]].iloc[0])
    loadings, noise = np.mean(found, axis=0)
    assert abs(loadings - noise) < 0.12


def test_noise_is_compared_in_the_units_of_the_loadings():
    rng, found = np.random.default_rng(0), []
    for seed in range(24):
        z = rng.poisson(np.geomspace(0.5, 40, 10) * rng.gamma(2, 0.5, (60, 10)))
        one = ca("z ~ x", context={"z": z, "x": rng.normal(size=(60, 3))}).fit().components(1)
        found.append(one.split_half(10, seed)[["loadings", "noise"]].iloc[0])
    loadings, noise = np.mean(found, axis=0)
    assert abs(loadings - noise) < 0.1


def test_small_groups_and_few_clusters_are_announced(visits):
    one = cpca("y ~ x + Condition(C(s))", visits).fit().components(1)
    with pytest.warns(CPCAWarning, match="name it as clusters="):
        one.bootstrap(3, seed=0)
    one = cpca("y ~ x", visits).fit().components(1)
    with pytest.warns(CPCAWarning, match="under 4 rows"):
        one.bootstrap(3, seed=0, strata="s")
    with pytest.warns(CPCAWarning, match="only 6 clusters"):
        one.bootstrap(3, seed=0, clusters=visits.s // 4)
    with pytest.raises(CPCAError, match="must not vary within a cluster"):
        one.bootstrap(clusters="s", strata="h")


def test_intervals_that_are_absent_or_miss_their_estimate_are_announced(visits):
    with pytest.warns(CPCAWarning, match="clusters="):
        lost = cpca("y ~ C(s)", visits).fit().components(1).bootstrap(30, seed=0)
    with pytest.warns(CPCAWarning) as caught:
        lost["g_weights"].conf_int()
    assert any("no sound interval" in str(one.message) for one in caught)
    visits["y1"] += 9 * visits.x
    with pytest.warns(CPCAWarning, match="clusters="):
        biased = cpca("y ~ Condition(C(s))", visits).fit().components(1).bootstrap(30, seed=0)
    with pytest.warns(CPCAWarning, match="'y1'.* outside their own intervals"):
        biased.conf_int(0.2)


@pytest.mark.parametrize("count", [1, 2])
def test_intervals_of_tied_components_are_announced(count):
    z = np.random.default_rng(0).normal(size=(200, 5))

    def boot(spreads):
        return cpca("z ~ 1", context={"z": z * spreads}).fit().components(count).bootstrap(99, 0)

    assert boot([6, 3, 1, 1, 1]).conf_int().notna().all(axis=None)
    with pytest.warns(CPCAWarning, match="nearly tied.*PC1 and"):
        boot([3, 3, 1, 1, 1]).conf_int()
