"""The bootstrap and split halves, against refits of resampled rows."""

import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from support import close, sample

from cpca import CPCAWarning, cpca, pls


@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({}, {}),
        ({"scale": True, "weights": "w"}, {}),
        ({"center": False}, {"rows": "g", "typ": 3}),
        ({}, {"rows": "Residual"}),
        ({"col_metric": "residual"}, {}),
    ],
)
def test_each_replicate_is_a_refit_of_resampled_rows(options, part):
    df, formula = sample(rows=60), "y ~ Condition(z) + g * x | trend(2)"
    df[["y1", "y2"]] += 500
    two = cpca(formula, df, **options).fit().components(2, **part)
    boot, rng = two.bootstrap(4, seed=5), np.random.default_rng(5)
    for k in range(4):
        drawn = df.iloc[rng.integers(60, size=60)]
        again = cpca(formula, drawn, **options).fit().components(2, **part)
        if "col_metric" in options:
            close(np.linalg.svd(boot.replicates[k])[1], np.linalg.svd(again.loadings)[1], 1e-8)
            continue
        turn = orthogonal_procrustes(again.loadings, two.loadings)[0]
        close(boot.replicates[k], again.loadings @ turn, 1e-8)
        aligned = again.rotate("procrustes", target=two.loadings)
        for table in ("h_weights", "h_loadings") + ("g_weights", "g_loadings") * (
            part.get("rows") != "Residual"
        ):
            close(boot[table].replicates[k], getattr(aligned, table), 1e-7)


def test_bootstrap_summaries(df):
    boot = cpca("y ~ g + x", df).fit().components(2).bootstrap(50, seed=0, strata="g")
    stack = boot.replicates
    close(boot.se, stack.std(axis=0, ddof=1))
    close(boot.cov.loc["y2"], np.cov(stack[:, 1].T))
    free = cpca("y ~ 1", df).fit().components(5).rotate().bootstrap(50, seed=0)
    close(free.conf_int(0.1)["RC2"].T, np.quantile(free.replicates[:, :, 1], [0.05, 0.95], axis=0))
    assert list(boot.ss.columns) == ["estimate", "bias", "se"]
    assert boot.keys() == ["loadings", "g_weights", "g_loadings", "scores"]


def test_replicates_that_lose_a_level_or_a_rank_are_counted(df):
    df.loc[0, "g"] = "rare"
    res = cpca("y ~ g", df).fit()
    boot = res.components(2).bootstrap(60, seed=0)
    rng = np.random.default_rng(0)
    lost = sum(df.g[rng.integers(40, size=40)].nunique() < 4 for _ in range(60))
    assert (boot.deficient, boot.failed) == (lost, 0)
    assert np.isnan(boot["g_weights"].replicates).any(axis=(1, 2)).sum() == lost
    assert boot.se.notna().all(axis=None) and boot["g_weights"].se.notna().all(axis=None)
    with pytest.warns(CPCAWarning, match=f"{lost} of 60"):
        assert res.components(3).bootstrap(60, seed=0).failed == lost
    assert res.components(3).bootstrap(60, seed=0, strata="g").failed == 0


def test_split_half_tells_signal_from_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 4))
    z = np.outer(x[:, 0], rng.normal(size=30)) + rng.normal(size=(300, 30))
    table = cpca("Z ~ X", context={"Z": z, "X": x}).fit().components(2).split_half(20, seed=0)
    assert table.loc["PC1", ["loadings", "g_loadings"]].min() > 0.97
    assert table.loc["PC2", "loadings"] < 0.5


def test_a_response_that_is_constant_in_one_fold_or_sample(df):
    def answers(unit):
        d = df.assign(y5=(df.index == 5) * unit)
        res = cpca("y ~ x + z", d, scale=True).fit()
        boot = res.components(1).bootstrap(20, seed=0)
        assert boot.failed == 0
        partial = pls("y ~ x + z", d, scale=True).fit()
        return res.cross_validate(2, seed=1).press, boot.se, partial.cross_validate(seed=1).press

    for first, second in zip(answers(1.0), answers(1e6), strict=True):
        close(first, second)


def test_a_response_without_weight_has_a_standard_error():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(40, 5)) + 3 * np.outer(rng.normal(size=40), rng.normal(size=5))
    Z = np.c_[Y, Y[:, 0]]  # a copy of the first, which must therefore vary as that does
    one = (
        cpca("Z ~ 1", col_metric=[1, 1, 1, 1, 1, 0], center="both", context={"Z": Z})
        .fit()
        .components(1)
    )
    se = one.bootstrap(200, seed=1).se
    close(se.iloc[5], se.iloc[0])


def test_design_loadings_that_are_zero_have_no_congruence():
    rng = np.random.default_rng(0)
    res = cpca("Z ~ x", context={"Z": rng.normal(size=(30, 5)), "x": rng.normal(size=30)}).fit()
    assert res.components(2, "Residual").split_half(5, seed=1)["g_loadings"].isna().all()
    assert res.components(1).split_half(5, seed=1)["g_loadings"].notna().all()
