"""Imputation, robust weights and monotone scaling, on simulated data with a known truth."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import subspace_angles
from scipy.optimize import minimize
from sklearn.isotonic import IsotonicRegression
from support import block, close, same_fit

from cpca import CPCAError, CPCAWarning, cpca, datasets, pairs, preference, serial


def low_rank(seed, rows=120, width=10, noise=0.4):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(width, 2))
    return (
        rng,
        loadings,
        rng.normal(size=(rows, 2)) @ loadings.T + noise * rng.normal(size=(rows, width)),
    )


def angle(res, loadings):
    return subspace_angles(res.components(2).loadings.to_numpy(), loadings).max()


@pytest.mark.filterwarnings("ignore:Dropped")
def test_imputation_beats_dropping_rows_and_filling_in_means():
    errors = []
    for seed in range(8):
        rng, loadings, z = low_rank(seed)
        z = pd.DataFrame(np.where(rng.random(z.shape) < 0.2, np.nan, z))
        fits = (
            cpca(". ~ 1", z, missing="impute").fit(2),
            cpca(". ~ 1", z).fit(),
            cpca(". ~ 1", z.fillna(z.mean())).fit(),
        )
        errors.append([angle(res, loadings) for res in fits])
    imputed, dropped, filled = np.mean(errors, axis=0)
    assert imputed < 0.6 * min(dropped, filled)


def test_incomplete_pair_comparisons_are_recovered():
    rng = np.random.default_rng(0)
    a = pairs([f"{i}-{j}" for i, j in combinations("abcdef", 2)])
    full = pd.DataFrame(
        (rng.normal(size=6) + rng.normal(size=(60, 2)) @ rng.normal(size=(2, 6))) @ a.T.to_numpy(),
        columns=a.index,
    )
    gappy = full.mask(rng.random(full.shape) < 0.35).assign(**{"a-b": np.nan})  # nobody judged a-b
    res = preference(". ~ 1", gappy, model="thl", missing="impute").fit(2, tol=1e-9)
    close(res.responses, full, 1e-6)
    close(res.scale_values, preference(". ~ 1", full).fit().scale_values, 1e-6)


def test_missed_visits_follow_each_subjects_own_line():
    rng, time = np.random.default_rng(1), np.arange(6)
    z = (
        np.outer(rng.normal(10, 2, 200), np.ones(6))
        + np.outer(rng.normal(1, 0.7, 200), time)
        + rng.normal(0, 0.3, (200, 6))
    )
    long = pd.DataFrame(
        {"id": np.repeat(np.arange(200), 6), "t": np.tile(time, 200), "v": z.ravel()}
    )
    leavers = np.flatnonzero(
        z[:, 3] > np.quantile(z[:, 3], 0.6)
    )  # dropout depends on what was seen
    long = long[~(long.id.isin(leavers) & (long.t > 3))]
    imputed, dropped = (
        cpca("v ~ 1 | t", long, subject="id", missing=m).fit() for m in ("impute", "drop")
    )
    truth = np.polyfit(time, z.mean(axis=0), 1)[0]
    assert (
        abs(imputed.params["t"].item() - truth)
        < 0.02
        < 0.2
        < abs(dropped.params["t"].item() - truth)
    )
    assert imputed.anova().loc[("Residual", "Residual"), "df"] == 199 * 4 - 160


def test_imputed_fits_decline_tests_and_report_convergence(df):
    same_fit(cpca("y ~ g", df, missing="impute").fit(), cpca("y ~ g", df).fit())
    df.loc[:4, "y1"] = np.nan
    res = cpca("y ~ g", df, missing="impute").fit(1)
    close(res.responses.iloc[5:], df.filter(like="y").iloc[5:])
    assert res.anova()["F"].isna().all() and "converged after" in str(res.summary())
    for test in (res.permutation_test, res.mv_test):
        with pytest.raises(CPCAError, match="imputation"):
            test()
    assert res.components(1).bootstrap(4, seed=0).se.gt(0).all(axis=None)
    with pytest.warns(CPCAWarning, match="did not converge"):
        assert not cpca("y ~ g", df, missing="impute").fit(max_iter=2).converged
    with pytest.raises(CPCAError, match="Cannot impute 'y2'"):
        cpca("y ~ g", df.assign(y2=df.y2.mask(df.g == "c")), missing="impute").fit()
    with pytest.raises(CPCAError, match="at most 4"):
        cpca("y ~ g", df, missing="impute").fit(5)


@pytest.mark.parametrize("method", ["huber", "bisquare"])
@pytest.mark.parametrize("clustered", [False, True])
def test_robust_fits_survive_gross_outliers(method, clustered):
    rng, loadings, z = low_rank(0, rows=200)
    x = rng.normal(size=200)
    clean = z + np.outer(x, np.arange(10))
    dirty = clean.copy()
    dirty[:20] += 100 * rng.normal(size=(1 if clustered else 20, 10))
    robust = cpca("Z ~ x", context={"Z": dirty, "x": x}).fit(robust=method)
    plain = cpca("Z ~ x", context={"Z": dirty, "x": x}).fit()
    errors = [
        np.abs(res.params - cpca("Z ~ x", context={"Z": clean, "x": x}).fit().params).max(axis=None)
        for res in (robust, plain)
    ]
    assert errors[0] < 0.3 and errors[1] > 10 * errors[0]
    assert robust.robust_weights[:20].max() < 0.01 and robust.robust_weights[20:].median() > 0.9
    found = robust.components(3, "Residual").loadings.to_numpy()
    assert subspace_angles(found[:, : 2 if method == "bisquare" else 3], loadings).max() < 0.15
    assert "Weights under 0.5" in str(robust.summary())


def test_monotone_scaling_undoes_a_distortion():
    _, _, z = low_rank(0, rows=300, noise=0.1)
    distorted = np.exp(np.round(z / z.std(axis=0) * 2).clip(-4, 4) / 2)
    plain = cpca("Z ~ 1", scale=True, context={"Z": distorted}).fit()
    res = cpca("Z ~ 1", scale=True, context={"Z": distorted}).fit(2, monotone=True, tol=1e-9)
    two = res.components(2)
    assert two.proportion.sum() > 0.95 > 0.85 > plain.components(2).proportion.sum()
    assert (res.transformation.diff().fillna(0) >= 0).all(axis=None)
    target = IsotonicRegression().fit_transform(distorted[:, 0], (two.scores @ two.loadings.T)[0])
    close(np.corrcoef(target, res.responses[0])[0, 1], 1)
    close(two.transform(distorted), two.scores)
    common = cpca("Z ~ 1", context={"Z": distorted}).fit(monotone="common").transformation["common"]
    assert np.corrcoef(common, np.log(common.index))[0, 1] > 0.98
    assert "Monotone transformation" in str(res.summary(full=True))


def test_a_degenerate_transformation_is_reported(growth):
    with pytest.warns(CPCAWarning, match="collapsed to two values"):
        cpca("distance ~ 1", growth).fit(1, monotone=True)


def test_robust_fits_ignore_rows_of_no_weight_and_refuse_ties(df):
    padded = pd.concat([df, df.assign(y1=df.y1 * 50)], ignore_index=True)
    res = cpca("y ~ x", padded, weights=np.repeat([1, 0], 40)).fit(robust="bisquare")
    close(res.params, cpca("y ~ x", df).fit(robust="bisquare").params, 1e-6)
    with pytest.raises(CPCAError, match="Over half"):
        cpca("Z ~ 1", context={"Z": np.eye(30, 3)}).fit(robust="huber")
    with pytest.raises(CPCAError, match="col_metric='residual'"):
        cpca("y ~ x", df, col_metric="residual").fit(robust="huber")


def test_one_huge_unit_does_not_stop_the_iteration(df):
    df.loc[df.y2.nlargest(12).index, "y1"] = np.nan
    fits = [
        cpca("y ~ 1", df.assign(y3=df.y3 * unit), scale=True, missing="impute").fit(1)
        for unit in (1, 1e9)
    ]
    close(fits[1].responses.y1, fits[0].responses.y1, 1e-9)
    assert abs(fits[1].responses.y1.mean() - df.y1.mean()) > 0.02


def test_imputation_under_a_serial_metric_is_gls_on_what_was_seen():
    rng, steps = np.random.default_rng(1), np.arange(120)
    cov, x = 0.9 ** np.abs(steps[:, None] - steps), rng.normal(size=120)
    z = np.linalg.cholesky(cov) @ rng.normal(size=(120, 3)) + x[:, None]
    z[rng.random(z.shape) < 0.1] = np.nan
    res = cpca("z ~ x", row_metric=serial(0.9), missing="impute").fit(0, tol=1e-10)
    total = 0
    for k, seen in enumerate(~np.isnan(z.T)):
        white = np.linalg.inv(np.linalg.cholesky(cov[np.ix_(seen, seen)]))
        design = white @ np.c_[np.ones(120), x][seen]
        slopes, squares, *_ = np.linalg.lstsq(design, white @ z[seen, k], rcond=None)
        close(res.params[k], slopes, 1e-8)
        total += squares[0]
    close(res.part("Residual").ss, total, 1e-8)


def test_imputation_under_a_full_column_metric_is_the_conditional_mean(df):
    cov = 0.5 + np.diag([1.0, 2, 3, 1, 2])
    df.loc[0, "y1"] = np.nan
    res = cpca("y ~ x", df, col_metric=np.linalg.inv(cov), missing="impute").fit(0, tol=1e-11)
    errors = res.resid.iloc[0].to_numpy()
    close(errors[0], cov[0, 1:] @ np.linalg.solve(cov[1:, 1:], errors[1:]), 1e-8)


def test_monotone_scaling_minimises_the_loss_in_a_full_metric(df):
    metric = np.linalg.inv(0.5 + np.eye(2))
    z = np.c_[np.digitize(df.x + df.z, [-0.5, 0.5]), df.x + df.w > 1.5].astype(float)
    res = cpca("z ~ x", df[["x"]], col_metric=metric).fit(0, monotone=True, tol=1e-11)

    def loss(middle):
        scaled = np.array([0, middle[0], 1])[z[:, 0].astype(int)]
        both = np.c_[scaled * z[:, 0].std() / scaled.std(), z[:, 1]]
        return (
            cpca("Z ~ x", df[["x"]], col_metric=metric, context={"Z": both})
            .fit()
            .part("Residual")
            .ss
        )

    close(res.part("Residual").ss, minimize(loss, [0.5], bounds=[(0, 1)]).fun, 1e-8)
    with pytest.raises(CPCAError, match="diagonal col_metric"):
        cpca("z ~ x", df[["x"]], col_metric=metric).fit(0, monotone="common")


def test_robust_distances_leave_out_what_a_column_condition_removes():
    rng = np.random.default_rng(2)
    z = rng.normal(size=(60, 5))
    z[0] = [-8, -4, 0, 4, 8]
    fits = [
        cpca("Z ~ 1 | Condition(1) + trend(2)", context={"Z": values}).fit(robust="bisquare")
        for values in (z, z + 20 * rng.normal(size=(60, 1)))
    ]
    close(fits[1].robust_weights, fits[0].robust_weights, 1e-6)
    assert fits[1].robust_weights[0] < 0.01


def test_an_imprecise_row_is_no_outlier():
    rng, w = np.random.default_rng(2), np.where(np.arange(200) < 40, 1 / 25, 1.0)
    d = pd.DataFrame({"y": rng.normal(size=200) / np.sqrt(w), "x": rng.normal(size=200), "w": w})
    res = cpca("y ~ x", d, weights="w").fit(robust="bisquare")
    whitened = cpca("{y * w**0.5} ~ 0 + {w**0.5} + {x * w**0.5}", d, center=False)
    close(res.robust_weights, whitened.fit(robust="bisquare").robust_weights, 1e-5)
    assert res.robust_weights[:40].mean() > 0.85


@pytest.mark.parametrize(
    ("bar", "last"),
    [("trend(3)", "cubic"), ("equal(distance8, distance10)", "Residual"), ("trend(1)", "Residual")],
)
def test_imputed_cells_cost_the_last_line_its_df(bar, last):
    d = datasets.load("growth").astype({"distance10": float})
    whole = cpca(f"distance ~ sex | {bar}", d).fit().anova().df
    d.loc[d.index[[0, 3, 7, 12]], "distance10"] = np.nan
    lost = whole - cpca(f"distance ~ sex | {bar}", d, missing="impute").fit().anova().df
    assert lost[lost != 0].to_dict() == {("Residual", last): 4, ("Total", "Total"): 4}


def test_a_response_that_nothing_determines_is_not_imputed(df):
    z = np.where(np.arange(5) == 4, np.nan, block(df))
    columns = pd.DataFrame({"k": list("aabbc")})
    with pytest.raises(CPCAError, match="does not tie it"):
        cpca("Z ~ 1 | k", None, columns, missing="impute", context={"Z": z}).fit(0)


def test_a_rejected_row_adds_nothing_however_wild(growth):
    def fit(code):
        spoilt = growth.assign(distance8=np.r_[code, growth.distance8[1:]])
        return cpca("distance ~ sex", spoilt).fit(robust="bisquare", tol=1e-9)

    close(fit(9_999_999).anova().sum_sq[1:], fit(999).anova().sum_sq[1:], 1e-6)
