"""Permutation schemes against slow, literal versions; the bootstrap against refits."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse
from scipy.linalg import orthogonal_procrustes
from support import block, close, dummies, projector, sample, ss

from cpca import CPCAError, CPCAWarning, cpca, serial
from cpca.inference import resampling

ORDERS = np.array([np.random.default_rng(k).permutation(40) for k in range(30)])
ONES = np.ones((40, 1))


def f_ratio(y, reduced, tested, full, k=None):
    p0, p1, p2 = (projector(d, k) for d in (reduced, np.hstack([reduced, tested]), full))
    return ss((p1 - p0) @ y, k) / np.trace(p1 - p0) / (ss(y - p2 @ y, k) / (len(y) - np.trace(p2)))


def null_of(table, line):
    return table.attrs["null"][line]


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("width", [5, 90])
def test_freedman_lane_uses_the_terms_own_reduced_model(typ, width):
    df = sample(width=width)
    table = (
        cpca("y ~ Condition(z) + x * h", df).fit().permutation_test(typ=typ, permutations=ORDERS)
    )
    x, h = df[["x"]].to_numpy(), dummies(df.h) @ [[1], [-1]]
    full = np.hstack([ONES, df[["z"]], h, x * h, x])
    reduced = full[:, : typ + 1]
    residual = block(df) - projector(reduced) @ block(df)
    expected = np.array([f_ratio(residual[order], reduced, x, full) for order in ORDERS])
    observed = f_ratio(block(df), reduced, x, full)
    close(null_of(table, "x x Total"), expected)
    close(
        table.loc[("x", "Total"), ["F", "PR(>F)"]],
        [observed, (1 + np.sum(expected >= observed)) / 31],
    )
    assert set(table["scheme"]) == {"Freedman-Lane, rows"}


def test_unequal_weights_permute_the_residualised_predictors(df):
    table = (
        cpca("y ~ Condition(z) + x + g | trend(1)", df, weights="w")
        .fit()
        .permutation_test(permutations=ORDERS)
    )
    k, reduced = np.diag(df.w), np.hstack([ONES, df[["z"]]])
    predictors = np.hstack([df[["x"]], dummies(df.g)[:, 1:]])
    predictors -= projector(reduced, k) @ predictors
    y = block(df) @ (np.eye(5) - projector(np.vander(np.arange(5), 2)))
    moved = [predictors[np.argsort(order)] for order in ORDERS]
    expected = [f_ratio(y, reduced, p[:, :1], np.hstack([reduced, p]), k) for p in moved]
    close(null_of(table, "x x Residual"), expected, 1e-8)
    assert table.loc[("x", "Residual"), "scheme"] == "residualised predictors, rows"
    assert (
        table.loc[("Intercept", "linear"), "scheme"] == "no test: reordering cannot test the mean"
    )


def test_an_estimated_metric_is_estimated_again_for_each_permutation(df):
    table = (
        cpca("y ~ Condition(z) + g + x", df, col_metric="residual")
        .fit()
        .permutation_test(permutations=ORDERS)
    )
    p = projector(np.hstack([ONES, df[["z"]]]))
    names = {"Y": None}
    for order, found in zip(ORDERS[:5], null_of(table, "g x Total"), strict=False):
        names["Y"] = (block(df) - p @ block(df))[order]
        again = cpca("Y ~ Condition(z) + g + x", df, col_metric="residual", context=names).fit()
        close(found, again.anova().loc[("g", "Total"), "F"])


def test_components_are_tested_in_turn(df):
    res = cpca("y ~ g + x", df).fit()
    table = res.permutation_test("component", permutations=ORDERS)
    first = res.components(1).scores.to_numpy()
    reduced, full = (
        projector(np.hstack([ONES, first])),
        projector(np.hstack([dummies(df.g), df[["x"]]])),
    )
    y = block(df) - reduced @ block(df)
    expected = [
        np.linalg.norm((full - reduced) @ y[o], 2) ** 2 / ss(y[o] - full @ y[o]) * 36
        for o in ORDERS
    ]
    close(null_of(table, "PC2"), expected)
    assert table["PR(>F)"].is_monotonic_increasing


def test_columns_are_permuted_as_the_transposed_rows_are(df):
    rows = cpca("Z ~ x + g", df, center=False, context={"Z": block(df)}).fit()
    cols = cpca("Z ~ 0 | x + g", columns=df, center=False, context={"Z": block(df).T}).fit()
    expected = rows.permutation_test(permutations=50, seed=1, strata="h")
    found = cols.permutation_test(permutations=50, seed=1, strata="h", side="cols")
    close(found[["F", "PR(>F)"]], expected[["F", "PR(>F)"]])


def test_both_sides_give_the_larger_p():
    res = cpca("y ~ x | t", sample(width=12), context={"t": np.arange(12.0) % 5}).fit()
    p = [
        res.permutation_test(side=s, permutations=99, seed=0).loc[("x", "t"), "PR(>F)"]
        for s in ("rows", "cols", "both")
    ]
    assert p[0] < p[1] == p[2]


def test_ties_count_and_strata_hold(df):
    identity = np.tile(np.arange(40), (9, 1))
    assert cpca("y ~ g", df).fit().permutation_test(permutations=identity)["PR(>F)"].item() == 1
    for typ in (1, 2):
        table = cpca("y ~ g + x", df).fit().permutation_test(typ=typ, strata="g", permutations=49)
        assert table["PR(>F)"].isna().tolist() == [True, False]
        assert "constant within the strata" in table.scheme.iloc[0]
    with pytest.raises(CPCAError, match="0 to 39 once"):
        cpca("y ~ g", df).fit().permutation_test(permutations=identity * 0)


def test_a_seed_gives_one_answer_whatever_the_batch(df, monkeypatch):
    res = cpca("y ~ g + z | trend(1)", df).fit()
    first = res.permutation_test(permutations=60, seed=3)
    boot = res.components(2).bootstrap(30, seed=3).se
    monkeypatch.setattr(resampling, "_BATCH_CELLS", 1000)
    pd.testing.assert_frame_equal(res.permutation_test(permutations=60, seed=3), first)
    close(res.components(2).bootstrap(30, seed=3).se, boot)


def test_frequencies_and_sparse_storage_change_no_permutation(df):
    df["f"] = np.arange(40) % 3 + 1
    repeated = df.loc[df.index.repeat(df.f)].reset_index()
    expected = cpca("y ~ z + g", repeated).fit().permutation_test(permutations=20, seed=0)
    for values in (block(df), sparse.csr_array(block(df))):
        found = (
            cpca("Z ~ z + g", df, freq_weights="f", context={"Z": values})
            .fit()
            .permutation_test(permutations=20, seed=0)
        )
        close(null_of(found, "z x Total"), null_of(expected, "z x Total"))


def test_correlated_rows_are_whitened_or_declined(df):
    table = cpca("y ~ x", df, row_metric=serial(0.5)).fit().permutation_test(permutations=19)
    assert table["scheme"].item() == "Freedman-Lane, whitened rows"
    res = cpca("y ~ x", df, row_metric=np.eye(40) + 0.1).fit()
    table = res.permutation_test(permutations=19)
    assert np.isnan(table["PR(>F)"].item()) and "full metric" in table["scheme"].item()
    with pytest.raises(CPCAError, match="independent"):
        res.components(1).bootstrap(10)


def test_the_progress_bar_is_for_terminals_only(monkeypatch):
    import tqdm

    made = []
    original = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: made.append(options) or original(**options))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    res = cpca("y ~ g", sample()).fit()
    for terminal in (False, True):
        monkeypatch.setattr(
            sys, "stderr", type("Stream", (io.StringIO,), {"isatty": lambda _, t=terminal: t})()
        )
        res.permutation_test(permutations=9)
        assert len(made) == terminal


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
    close(boot.conf_int(0.1)["PC2"].T, np.quantile(stack[:, :, 1], [0.05, 0.95], axis=0))
    assert list(boot.ss.columns) == ["estimate", "bias", "se"]
    assert boot.keys() == ["loadings", "g_weights", "g_loadings"]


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


@pytest.mark.parametrize("rows", [None, "Residual"])
def test_cross_validation_finds_the_true_rank(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 6))
    hidden = x[:, :2] if rows is None else rng.normal(size=(200, 2))
    z = hidden @ rng.normal(size=(2, 14)) + 0.5 * rng.normal(size=(200, 14))
    table = cpca("Z ~ X", context={"Z": z, "X": x}).fit().cross_validate(5, rows, seed=0)
    assert table["best"].idxmax() == 2


def test_cross_validation_keeps_preprocessing_inside_the_folds():
    df = sample(rows=18)
    table = cpca("y ~ x + z", df, scale=True).fit().cross_validate(folds=18)
    press = 0
    for row in df.index:
        train = df.drop(row)
        predicted = cpca("y ~ x + z", train).fit().predict(df.loc[[row]])
        press += np.sum(
            ((block(df.loc[[row]]) - predicted.to_numpy()) / block(train).std(axis=0, ddof=1)) ** 2
        )
    close(table.loc[2, "press"], press)


def test_influence_agrees_with_statsmodels_and_with_deletion(df):
    ours, theirs = (
        cpca("y1 ~ g + x", df).fit().influence(),
        smf.ols("y1 ~ g + x", df).fit().get_influence(),
    )
    close(ours["leverage"], theirs.hat_matrix_diag)
    close(ours["cooks_d"], theirs.cooks_distance[0])
    whole, less = (cpca("y ~ Condition(z) + g", d, row_metric="w").fit() for d in (df, df.drop(4)))
    close(whole.influence().loc[4, "model_ss_change"], less.part().ss - whole.part().ss)


def test_forward_selection_keeps_the_real_terms(df):
    res = cpca("y ~ z + h + x + g + w + x:h", df).fit()
    capped = res.forward_select(permutations=199, seed=0)
    assert capped.loc["g", "rsquared_adj"] > res.rsquared_adj
    assert capped["stop"].tolist() == ["", "", "over the cap"]
    steps = res.forward_select(permutations=199, seed=0, cap=False)
    assert set(steps.index[steps["selected"]]) == {"g", "x"}
    close(steps["rsquared_adj"].iloc[2], cpca("y ~ g + x", df).fit().rsquared_adj)
    noise = cpca("y ~ z + h + w", df).fit().forward_select(permutations=199, seed=0)
    assert list(noise.index) == ["All terms"] and not noise["selected"].any()


def test_mv_test_on_singular_and_dependent_responses(df, dune):
    with pytest.raises(CPCAError, match="singular"):
        cpca("species ~ A1", dune).fit().mv_test()
    close(cpca("y + {y1 + y2} ~ g", df).fit().mv_test(), cpca("y ~ g", df).fit().mv_test(), 1e-8)
    close(
        cpca("y ~ g | trend(1)", df, col_metric="residual").fit().mv_test(),
        cpca("y ~ g | trend(1)", df).fit().mv_test(),
    )
