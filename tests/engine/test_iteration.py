"""Imputed, robust and monotone fits, crossed with units, metrics and conditions."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import block, close

from cpca import CPCAError, cpca, datasets, serial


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
