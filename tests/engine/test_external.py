"""Seeded property tests against the explicit-projector formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import block, close, dummies, projector, same_fit, sample, singular_values, ss

from cpca import CPCAError, CPCAWarning, cpca, datasets, serial

pytestmark = pytest.mark.filterwarnings("ignore:Aliased columns")


def random_metric(rng, size):
    kind = rng.choice(["identity", "vector", "zeros", "full", "singular"])
    if kind in ("full", "singular"):
        root = rng.normal(size=(size, size + 4 if kind == "full" else size - 1))
        return root @ root.T / size, root @ root.T / size
    vector = np.ones(size) if kind == "identity" else rng.uniform(0.2, 3, size)
    vector[0] *= kind != "zeros"
    return (None if kind == "identity" else vector), np.diag(vector)


def random_design(rng, size, width):
    design = rng.normal(size=(size, width))
    deficient = rng.random() < 0.4
    return np.column_stack([design, design @ rng.normal(size=width)]) if deficient else design


def projectors(terms, metric):
    cumulative = [projector(np.hstack(terms[: k + 1]), metric) for k in range(len(terms))]
    return list(np.diff([0 * metric, *cumulative, np.eye(len(metric))], axis=0))


@pytest.mark.parametrize("seed", range(60))
def test_random_models_match_explicit_projectors(seed):
    rng = np.random.default_rng(seed)
    rows, width = (14, 8) if seed % 2 else (9, 17)
    z = rng.normal(size=(rows, width)) + rng.choice([0, 2, 300]) * rng.normal(size=width)
    names = {"Z": z, "A": random_design(rng, rows, 1), "G": random_design(rng, rows, 2)}
    names |= {"S": random_design(rng, width, 1), "H": random_design(rng, width, 2)}
    (row_metric, k), (col_metric, m) = random_metric(rng, rows), random_metric(rng, width)
    center, scale = bool(rng.random() < 0.7), bool(rng.random() < 0.3)
    options = {"center": center, "scale": scale, "row_metric": row_metric, "col_metric": col_metric}
    res = cpca("Z ~ A + G | S + H", context=names, **options).fit()
    ones, spread = np.ones((rows, 1)), np.ones(width)
    if scale:
        centred = z - projector(ones, k) @ z
        spread = np.sqrt(np.diag(centred.T @ k @ centred) / (rows - 1))
    y = z / spread
    p = dict(
        zip(
            ["Intercept", "A", "G", "Residual"],
            projectors([ones, names["A"], names["G"]], k),
            strict=True,
        )
    )
    s = dict(zip(["S", "H", "Residual"], projectors([names["S"], names["H"]], m), strict=True))
    table, summed = res.anova(), 0
    for row in p:
        for col in s:
            expected, part = p[row] @ y @ s[col].T, res.part(row, col)
            close(part.matrix, expected, 1e-8)
            close(part.ss, ss(expected, k, m), 1e-8)
            close(table.loc[(row, col), "sum_sq"], part.ss)
            summed += part.matrix
            check_components(part, expected, k, m)
    close(summed, y)
    counted = y - center * p["Intercept"] @ y
    close(res.total_ss, ss(counted, k, m))
    close(table["proportion"].iloc[:-1].sum(), 1)
    mixed = res.part("A", "Residual") + res.part("Residual", "H") + res.part("G", ["S", "H"])
    expected = (
        p["A"] @ y @ s["Residual"].T
        + p["Residual"] @ y @ s["H"].T
        + p["G"] @ y @ (s["S"] + s["H"]).T
    )
    check_components(mixed, expected, k, m)
    check_components(res.part("Total", "Total"), counted, k, m)

    g, h = np.hstack([ones, names["A"], names["G"]]), np.hstack([names["S"], names["H"]])
    g_inverse = np.linalg.pinv(g.T @ k @ g, 1e-11) @ g.T @ k
    h_inverse = m @ h @ np.linalg.pinv(h.T @ m @ h, 1e-11)
    close(res.params, g_inverse @ y @ h_inverse, 1e-7)
    close(res.B, p["Residual"] @ y @ h_inverse, 1e-7)
    close(res.C, g_inverse @ y @ s["Residual"].T, 1e-7)
    close(res.fittedvalues, g @ res.params.to_numpy() @ h.T * spread, 1e-8)
    close(res.fittedvalues + res.resid, z)
    close(res.predict({"A": names["A"], "G": names["G"]}), res.fittedvalues)
    model = res.components()
    partialled = g[:, 1:] - p["Intercept"] @ g[:, 1:] if center else g
    close(model.g_weights, np.linalg.pinv(partialled, 1e-11) @ model.u, 1e-7)
    close(partialled @ model.g_weights, model.u, 1e-7)
    close(h @ model.h_weights, model.v, 1e-7)
    two = mixed.components(2)
    close(two.transform({name: names[name] for name in "ZAG"}), two.scores, 1e-8)


def check_components(part, expected, k, m):
    found = part.components()
    u, v, d = found.u.to_numpy(), found.v.to_numpy(), found.singular_values.to_numpy()
    close(u.T @ k @ u, np.eye(len(d)), 1e-8)
    close(v.T @ m @ v, np.eye(len(d)), 1e-8)
    close(k @ (found.scores @ found.loadings.T).to_numpy() @ m, k @ expected @ m, 1e-8)
    close(expected @ m @ v, u * d, 1e-8)
    assert np.all(np.diff(d) <= 0)
    assert np.all(v[np.abs(v).argmax(axis=0), np.arange(len(d))] > 0)


@pytest.mark.parametrize("seed", range(5))
def test_recoding_a_design_changes_nothing(seed):
    rng, df = np.random.default_rng(seed), sample(seed)
    g, h = rng.normal(size=(40, 3)), rng.normal(size=(5, 2))
    plain = cpca("y ~ g + G | H", df, context={"G": g, "H": h}).fit()
    recoded = {"G": g @ rng.normal(size=(3, 3)) + 5, "H": h @ rng.normal(size=(2, 2))}
    same_fit(plain, cpca("y ~ C(g, contr.poly) + G | H", df, context=recoded).fit())


def test_one_response_is_ordinary_least_squares(df):
    res, ols = (
        cpca("y1 ~ g * x", df, weights="w").fit(),
        smf.wls("y1 ~ g * x", df, weights=df.w).fit(),
    )
    close(res.params["y1"], ols.params[res.params.index])
    close([res.rsquared, res.rsquared_adj], [ols.rsquared, ols.rsquared_adj])
    close(
        res.anova().loc[("g:x", "Total"), "PR(>F)"],
        ols.wald_test_terms(scalar=True).table.loc["g:x", "pvalue"],
    )


def test_weights_are_rescaled_and_metrics_are_not(df):
    weighted = cpca("y ~ g", df, weights="w").fit()
    same_fit(weighted, cpca("y ~ g", df, row_metric=df.w / df.w.mean()).fit())
    close(
        cpca("y ~ g", df, row_metric=np.diag(df.w)).fit().total_ss, weighted.total_ss * df.w.mean()
    )


@pytest.mark.parametrize(
    "options", [{}, {"scale": True}, {"weights": "w"}, {"col_metric": "residual"}]
)
def test_freq_weights_act_as_repeated_rows(options, df):
    df["f"] = np.arange(40) % 4
    res = cpca("y ~ g + x | trend(2)", df, freq_weights="f", **options).fit()
    repeated = cpca("y ~ g + x | trend(2)", df.loc[df.index.repeat(df.f)], **options).fit()
    same_fit(res, repeated)
    assert res.nobs == 60
    close(res.components(2).scores, repeated.components(2).scores.groupby(level=0).first())
    close(res.mv_test(), repeated.mv_test())
    close(res.influence(), repeated.influence().groupby(level=0).first())


def test_loadings_of_z_scores_and_design_loadings_are_correlations(df):
    two = cpca("y ~ x + z + g", df, scale=True).fit().components(2)
    close(two.loadings, np.corrcoef(block(df).T, two.scores.T)[:5, 5:])
    close(two.g_loadings.loc[["x", "z"]], np.corrcoef(df[["x", "z"]].T, two.scores.T)[:2, 2:])
    close(two.scores.std(), 1)


def test_scaling_removes_the_intercept_test(df):
    res = cpca("y ~ g | trend(1)", df, scale=True).fit()
    assert res.anova().loc["Intercept", ["F", "PR(>F)"]].isna().all(axis=None)
    assert res.permutation_test(permutations=9).loc["Intercept", "PR(>F)"].isna().all()
    assert "standardised columns" in " ".join(str(res.summary()).split())


def test_default_parts(df):
    z = block(df)
    centred, p = z - z.mean(axis=0), projector(np.column_stack([np.ones(40), df.x]))
    close(cpca("y ~ 1", df).fit().components().singular_values, singular_values(centred))
    close(cpca("y ~ Condition(x)", df).fit().part().matrix, z - p @ z)
    close(cpca("y ~ 0", df, center=False).fit().part().matrix, z)
    within = cpca("y ~ x | Condition(1) + trend(1)", df).fit()
    close(within.part().matrix, p @ centred @ projector(np.arange(5) - 2))
    close(
        cpca("y ~ 1 | Condition(trend(1))", df).fit().part().matrix,
        centred - centred @ projector(np.vander(np.arange(5), 2)),
    )
    rest = within.components(1, "Residual")
    close(rest.wa_scores, rest.scores)
    assert np.isnan(within.rsquared_adj)
    close(within.rsquared, within.part().proportion)


def test_cell_means_coding_keeps_its_meaning(df):
    params = cpca("y ~ 0 + g", df).fit().params
    assert list(params.index) == ["g[a]", "g[b]", "g[c]"]
    close(params, df.groupby("g")[list(params.columns)].mean())


def test_tied_loadings_take_the_first_as_positive(df):
    loadings = cpca("y ~ x | 0 + trend(1)", df).fit().components(1).loadings["PC1"]
    assert loadings.iloc[0] > 0 > loadings.iloc[-1]


def test_serial_metric_equals_its_matrix_even_across_gaps_and_series(df):
    df.loc[[5, 6], "x"] = np.nan
    df["run"] = np.arange(40) // 25
    lags = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    correlation = (-0.6) ** lags * np.equal.outer(df.run.to_numpy(), df.run.to_numpy())
    kept = df.x.notna().to_numpy()
    res = cpca("y ~ x | trend(1)", df, row_metric=serial(-0.6, "run"), scale=True).fit()
    full = cpca(
        "y ~ x | trend(1)",
        df[kept],
        row_metric=np.linalg.inv(correlation[kept][:, kept]),
        scale=True,
    ).fit()
    same_fit(res, full)
    close(res.components(2, "Residual").scores, full.components(2, "Residual").scores)


def test_residual_metric_and_block_scaling(df):
    z, g = block(df), dummies(df.g)
    error = z.T @ (z - projector(g) @ z)
    res = cpca("y ~ g | trend(1)", df, col_metric="residual").fit()
    given = cpca("y ~ g | trend(1)", df, col_metric=np.linalg.inv(error)).fit()
    close(res.anova()["sum_sq"], given.anova()["sum_sq"])
    assert res.anova()["PR(>F)"].isna().all()
    for scale in (False, True):
        mixed = cpca("x + z + C(g) ~ 1", df, col_metric="blocks", scale=scale).fit()
        kiers = sum(projector(v - v.mean(axis=0)) for v in (df.x.to_numpy(), df.z.to_numpy(), g))
        close(mixed.components().eigenvalues, singular_values(kiers))


def test_parts_that_overlap_do_not_add(df):
    res = cpca("y ~ g + x", df).fit()
    close(sum([res.part("g"), res.part("x")]).ss, res.part().ss)
    for first, second in [
        (res.part("g"), res.part()),
        (res.part("g", typ=3), res.part("x", typ=3)),
    ]:
        with pytest.raises(CPCAError, match="overlap"):
            first + second
    with pytest.raises(CPCAError, match="same partition"):
        res.part("g") + cpca("y ~ g + x", df).fit().part("x")
    with pytest.raises(CPCAError, match="Did you mean 'Residual'"):
        res.part("Residuals")
    with pytest.warns(CPCAWarning, match="has 1 component"):
        assert len(res.components(3, "x")) == 1


def test_results_are_read_only_and_inputs_unchanged(df):
    before = df.copy()
    res = cpca("y ~ g + x", df, scale=True, weights="w").fit()
    two = res.components(2, "Residual")
    pd.testing.assert_frame_equal(df, before)
    expected = (
        cpca("y ~ g + x", before, scale=True, weights="w").fit().components(2, "Residual").scores
    )
    df.loc[:, ["y1", "x", "w"]] = 1.0
    scores = two.scores
    scores.iloc[:] = 0
    close(two.scores, expected)
    with pytest.raises(AttributeError):
        res.total_ss = 1


def test_what_a_singular_metric_ignores_stays_in_the_residual():
    growth = datasets.load("growth")
    res = cpca("distance ~ sex | trend(2)", growth, col_metric=[1, 1, 1, 0]).fit()
    close(res.fittedvalues + res.resid, growth.filter(like="distance"))
    close(res.anova().sum_sq.xs("Residual", level="cols"), np.zeros(3))
