"""Canonical correlation, PLS, path models and latent models."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.cross_decomposition import PLSSVD, PLSCanonical, PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from statsmodels.multivariate.cancorr import CanCorr
from support import R, block, close, close_up_to_sign, projector, singular_values

from cpca import CPCAError, CPCAWarning, cancorr, cpca, latent, pls, pls_path


def blocks(seed=0, rows=60, p=5, q=4):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(rows, 2)) * [2, 1]
    x, y = (shared @ rng.normal(size=(2, k)) + rng.normal(size=(rows, k)) + 5 for k in (p, q))
    names = [f"x{k}" for k in range(p)] + [f"y{k}" for k in range(q)]
    return pd.DataFrame(np.hstack([x, y]), columns=names).assign(
        c=shared[:, 0] + rng.normal(size=rows)
    )


def test_cancorr_agrees_with_r_and_statsmodels(doubs):
    res = cancorr("pho + nit + oxy ~ dfs + alt + slo + flo", doubs).fit()
    close(res.correlations, R["cancor"]["r"])
    close_up_to_sign(res.x_weights / np.sqrt(29), R["cancor"]["x"])
    close_up_to_sign(res.y_weights / np.sqrt(29), R["cancor"]["y"])
    y, x = doubs[["pho", "nit", "oxy"]].astype(float), doubs[["dfs", "alt", "slo", "flo"]]
    close(res.y_loadings, np.corrcoef(y.T, res.y_scores.T)[:3, 3:])
    close(res.transform(doubs), res.x_scores)
    close(
        res.redundancy["y"].sum(),
        cpca("pho + nit + oxy ~ dfs + alt + slo + flo", doubs, scale=True).fit().rsquared,
    )
    close(res.yanai, np.trace(projector(x - x.mean()) @ projector(y - y.mean())) / np.sqrt(12))
    theirs = CanCorr(y, x).corr_test().stats.astype(float)
    close(res.wilks_test()["value"], theirs["Wilks' lambda"])
    close(res.wilks_test().iloc[0], res.mv_test().loc["Wilks"])
    close(res.wilks_test()["df_num"], theirs["Num DF"])
    close(res.wilks_test()["df_denom"].iloc[-1], 30 - 1 - 4)


def test_partial_and_constrained_canonical_correlation():
    df = blocks()
    xs, ys = block(df, "x"), block(df)
    q = np.eye(60) - projector(df[["c"]].assign(one=1))
    close(
        cancorr("y ~ x + Condition(c)", df).fit().correlations,
        singular_values(projector(q @ xs) @ projector(q @ ys)),
    )
    g, h = np.random.default_rng(0).normal(size=(5, 3)), np.eye(4)[[0, 0, 2, 3]]
    res = cancorr("y ~ x + Condition(c) | equal(y0, y1)", df, x_design=g).fit()
    close(res.correlations, singular_values(projector(q @ xs @ g) @ projector(q @ ys @ h)))
    close(res.y_weights.iloc[0], res.y_weights.iloc[1])
    close(q @ xs @ res.x_weights, res.x_scores)
    close(res.transform(df), res.x_scores)


def test_a_categorical_side_is_discriminant_analysis(df):
    ratios = LinearDiscriminantAnalysis().fit(block(df), df.g).explained_variance_ratio_
    for formula in ("g ~ y", "y ~ g", "C(g) ~ y"):
        roots = 1 / (cancorr(formula, df).fit().correlations ** -2 - 1)
        close(roots / roots.sum(), ratios)


def test_rank_deficient_blocks_and_too_few_rows():
    df = blocks()
    with pytest.warns(CPCAWarning, match="'x9'"):
        res = cancorr("y ~ x", df.assign(x9=df.x0 - df.x1)).fit()
    close(res.wilks_test(), cancorr("y ~ x", df).fit().wilks_test())
    with pytest.raises(CPCAError, match=r"Too few rows.*pls\(\)"):
        cancorr("y ~ x", df.iloc[:9]).fit()


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("shape", [(60, 5, 4), (12, 30, 25)])
def test_pls_agrees_with_scikit_learn(scale, shape):
    df = blocks(1, *shape)
    xs, ys = block(df, "x"), block(df)
    ours, theirs = pls("y ~ x", df, scale=scale).fit(3), PLSSVD(3, scale=scale).fit(xs, ys)
    close(ours.x_weights, theirs.x_weights_)
    close(ours.y_weights, theirs.y_weights_)
    close(ours.y_scores, theirs.transform(xs, ys)[1])
    ours, theirs = (
        pls("y ~ x", df, method="w2a", scale=scale).fit(3),
        PLSCanonical(3, scale=scale, algorithm="svd").fit(xs, ys),
    )
    for name in ("x_weights", "y_weights", "x_loadings", "y_loadings"):
        close(getattr(ours, name), getattr(theirs, name + "_"))
    close(ours.transform(df), theirs.transform(xs))
    ours = pls("y ~ x", df, method="regression", scale=scale).fit(3)
    theirs = PLSRegression(3, scale=scale, tol=1e-26, max_iter=10**4).fit(xs, ys)
    close(ours.predict(df.iloc[:4] + 1), theirs.predict(xs[:4] + 1))
    close(ours.params, theirs.coef_.T)
    close(ours.y_loadings, theirs.y_loadings_)
    close(
        pls("y0 ~ x", df, method="regression", scale=scale).fit(3).fittedvalues,
        PLSRegression(3, scale=scale).fit(xs, ys[:, :1]).predict(xs),
    )


def test_wide_pls_forms_no_cross_product():
    rng = np.random.default_rng(0)
    names = {"X": rng.normal(size=(15, 8000)), "Y": rng.normal(size=(15, 8000))}
    tracemalloc.start()
    res = pls("Y ~ X", context=names).fit(14)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 10
    close(res.proportion.sum(), 1)


def test_w2a_has_more_components_than_the_cross_product_has_rank():
    """Wegelin's example in section 3.5.2, centred by adding the negative of each row."""
    x, y = np.array([[0, 1], [0, 1], [1, 1.0]]), np.array([[-3, -1], [3, 5], [0, -2.0]])
    x, y = np.vstack([x, -x]), np.vstack([y, -y])
    res = pls("Y ~ X", method="w2a", context={"X": x, "Y": y}).fit(2)
    assert np.linalg.matrix_rank(x.T @ y) == 1
    close(res.x_scores @ res.x_loadings.T, x)
    close(res.y_scores @ res.y_loadings.T, y)


def test_pls_resampling_and_leave_one_out():
    df = blocks(rows=100)
    res = pls("y ~ x", df).fit(3)
    p = res.permutation_test(permutations=99, seed=0)["PR(>F)"]
    assert p.iloc[:2].tolist() == [0.01, 0.01] and p.iloc[2] > 0.05
    drawn = df.iloc[np.random.default_rng(2).integers(100, size=100)]
    close_up_to_sign(
        res.bootstrap(2, seed=2, align="sign")["y_weights"].replicates[0],
        pls("y ~ x", drawn).fit(3).y_weights,
    )
    without = pls("y ~ x - x2", df).fit(1)
    close_up_to_sign(
        res.leave_one_out().loc["x2"].dropna(), np.append(without.x_weights, without.y_weights)
    )
    few = df.iloc[:15]
    table = pls("y ~ x", few, method="regression").fit().cross_validate(2, folds=15)
    errors = [
        block(few)[k]
        - PLSRegression(2, scale=False, tol=1e-26, max_iter=10**4)
        .fit(block(few.drop(k), "x"), block(few.drop(k)))
        .predict(block(few, "x")[[k]])
        for k in range(15)
    ]
    close(table.loc[2, "press"], np.sum(np.square(errors)))


def test_two_block_paths_are_w2a_and_canonical_correlation():
    df = blocks()
    mode_a, w2a = (
        pls_path("Y ~ X", {"X": "x", "Y": "y"}, df).fit(2, tol=1e-13),
        pls("y ~ x", df, method="w2a").fit(2),
    )
    close_up_to_sign(mode_a.weights.loc["X"], w2a.x_weights)
    close_up_to_sign(mode_a.weights.loc["Y"], w2a.y_weights)
    mode_b, canonical = (
        pls_path("Y ~ X", {"X": "x", "Y": "y"}, df, mode="B").fit(2, tol=1e-13),
        cancorr("y ~ x", df).fit(),
    )
    close(mode_b.params.abs().iloc[0], canonical.correlations.iloc[:2])
    close_up_to_sign(mode_b.scores["Y"], canonical.y_scores.iloc[:, :2])


def test_a_path_model_reaches_wolds_fixed_point_or_says_not():
    df = blocks(p=6)
    model = pls_path(
        ["Y ~ A + B", "B ~ A"],
        {"A": "x0 + x1 + x2", "B": ["x3", "x4", "x5"], "Y": "y"},
        df,
        mode={"B": "B"},
    )
    res = model.fit()
    scores = res.scores.droplevel(1, axis=1)
    for name, values in (
        ("A", block(df, "x")[:, :3]),
        ("B", block(df, "x")[:, 3:]),
        ("Y", block(df)),
    ):
        values = values - values.mean(axis=0)
        inner = scores.drop(columns=name) @ np.sign(scores.corr()[name].drop(name))
        weights = np.linalg.lstsq(values, inner, rcond=None)[0] if name == "B" else values.T @ inner
        close(res.weights.loc[name, "LV1"], weights / np.linalg.norm(weights), 1e-8)
        close(res.loadings.loc[name, "LV1"], values.T @ scores[name] / 59)
    close(
        res.params.loc["Y", "LV1"], np.linalg.lstsq(scores[["A", "B"]], scores["Y"], rcond=None)[0]
    )
    with pytest.warns(CPCAWarning, match="did not converge"):
        assert "NOT converged" in str(model.fit(max_iter=1).summary())


@pytest.mark.parametrize("seed", range(20))
def test_latent_parameters_rebuild_the_covariance(seed):
    rng, df, rank = np.random.default_rng(seed), blocks(seed), 1 + seed % 3
    if seed % 2:
        df = df.assign(x9=df.x0 + df.x1, y9=2 * df.y0)
    res = latent("y ~ x", df, rank=rank).fit()
    x, y = df.filter(like="x"), df.filter(like="y")
    p, cov = x.shape[1], res.cov.to_numpy()
    close(cov[:p, :p], x.cov())
    assert np.linalg.matrix_rank(cov[:p, p:], 1e-9) == rank
    forms = [res.params, res.single()]
    if rank == 1:
        rho = rng.uniform(res.rho_min, 1)
        alpha = rng.uniform(res.alpha_min / rho, res.alpha_max)
        forms += [
            res.paired(-rho, alpha),
            res.single(alpha),
            res.svd_form(),
            res.svd_form(alpha**2),
        ]
        close(res.params.rho, res.rho_min)
        with pytest.raises(CPCAError, match="not feasible"):
            res.paired(rho, 0.99 * res.alpha_min / rho)
    for form in forms:
        loadings = np.block(
            [
                [form.x_loadings.to_numpy(), np.zeros((p, rank))],
                [np.zeros((y.shape[1], rank)), form.y_loadings.to_numpy()],
            ]
        )
        errors = cov - loadings @ form.latent_cov.to_numpy() @ loadings.T
        close(errors[:p], np.hstack([form.x_error, np.zeros((p, y.shape[1]))]))
        close(errors[p:, p:], form.y_error)
        assert min(np.linalg.eigvalsh(m).min() for m in (errors, form.latent_cov)) > -1e-9


def test_the_rank_test_is_the_likelihood_ratio():
    df = blocks().drop(columns="c")
    res = latent("y ~ x", df).fit()
    s, fitted = df.cov().to_numpy(), res.cov.to_numpy()
    deviance = 60 * (
        np.linalg.slogdet(fitted)[1]
        - np.linalg.slogdet(s)[1]
        + np.trace(s @ np.linalg.inv(fitted))
        - 9
    )
    close(res.rank_test().loc[1, ["lr", "df"]], [deviance, 12])
    close(latent("y ~ x", cov=df.cov().iloc[::-1], nobs=60).fit().rank_test(), res.rank_test())
    assert "Not identified" in str(res.summary())


def test_pls_does_not_depend_on_the_reference_level(df):
    expected = pls("g ~ y", df).fit().proportion
    for data in (df, df.assign(g=df.g.replace("c", "A"))):
        close(pls("y ~ g", data).fit().proportion, expected)
    close(pls("g ~ np.abs(y + 99)", df).fit().proportion, expected)


def test_units_change_no_constrained_or_covariance_fit(doubs):
    formula, odd = "pho + nit + oxy ~ dfs + alt + slo", doubs.assign(dfs=doubs.dfs * 1e8)
    close(
        *(cancorr(formula, d, x_design="equal(alt, slo)").fit().correlations for d in (odd, doubs))
    )
    cov = odd.assign(slo=odd.slo * 1e-8).iloc[:, :11].cov()
    close(latent(formula, cov=cov).fit().correlations, cancorr(formula, doubs).fit().correlations)


def test_a_variable_with_no_variance_left_does_not_dilute_redundancy(doubs):
    with pytest.warns(CPCAWarning, match="'slo'"):
        res = cancorr("pho + nit ~ dfs + alt + slo + Condition(I(2 * slo))", doubs).fit()
    close(res.redundancy, cancorr("pho + nit ~ dfs + alt + Condition(slo)", doubs).fit().redundancy)


def test_weak_paths_give_one_solution_in_any_order_of_variables():
    noted = 0
    for seed in range(25):
        noise = pd.DataFrame(
            np.random.default_rng(seed).normal(size=(40, 9)), columns=[*"abcdefghi"]
        )
        first, second = (
            pls_path("Y ~ A + B; B ~ A", {"A": a, "B": b, "Y": y}, noise).fit()
            for a, b, y in (map(list, ("abc", "def", "ghi")), map(list, ("cba", "fed", "ihg")))
        )
        close(first.params, second.params, 1e-7)
        noted += "several solutions" in str(first.summary())
    assert noted
