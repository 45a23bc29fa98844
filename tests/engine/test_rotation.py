"""Rotations of components."""

import numpy as np
import pytest
from support import close, dummies, sample

from cpca import cpca, trend


@pytest.mark.parametrize("method", ["varimax", "quartimax", "promax", "oblimin"])
def test_everything_rotates_together(method, df):
    h = trend(3, range(5))
    before = cpca("y ~ g + x + z | H", df, context={"H": h}).fit().components(3)
    after = before.rotate(method)
    close(after.scores @ after.loadings.T, before.scores @ before.loadings.T)
    close(after.correlations, after.scores.cov())
    close(after.structure, (after.loadings @ after.scores.T) @ after.scores / 39)
    g = np.column_stack([dummies(df.g)[:, 1:], df.x, df.z])
    close((g - g.mean(axis=0)) @ after.g_weights, after.u)
    close(h.to_numpy() @ after.h_weights, after.v)
    close(after.g_loadings, np.corrcoef(g.T, after.scores.T)[:4, 4:])
    close(after.transform(df), after.scores)
    close(after.rotate(method).loadings, after.loadings)


def test_varimax_leaves_a_symmetric_stationary_point():
    f = np.random.default_rng(0).normal(size=(50, 2))
    f = np.linalg.qr(f - f.mean(axis=0))[0] * 7
    z = f @ np.array([[0.8, 0.8, 0.8, 0.8], [0.5, 0.5, -0.5, -0.5]])
    loadings = cpca("Z ~ 1", context={"Z": z}).fit().components(2).rotate().loadings
    assert np.abs(loadings.to_numpy()).min() < 0.25


def test_procrustes_recovers_a_known_rotation(df):
    two = cpca("y ~ 1", df).fit().components(2)
    target = two.loadings @ np.array([[0.6, 0.8], [0.8, -0.6]])
    close(two.rotate("procrustes", target=target.iloc[::-1]).loadings, target)


@pytest.mark.parametrize("method", ["varimax", "quartimax", "promax", "oblimin"])
def test_every_rotation_works_in_the_metric(method, doubs):
    formula = "dfs + alt + slo + flo + pH + har + pho + nit + amm + oxy + bdo ~ 1"
    fits = cpca(formula, doubs, col_metric="blocks"), cpca(formula, doubs, scale=True)
    close(*(model.fit().components(3).rotate(method).ss for model in fits), 1e-6)


def test_varimax_gives_no_direction_to_rounding_noise():
    def rotated(step):
        context = {"at": step * np.arange(1, 6)}
        res = cpca("y ~ g + x + z | trend(3, at=at)", sample(width=5), context=context).fit()
        return res.components(2, cols=["linear", "cubic"]).rotate().ss

    close(rotated(0.1), rotated(1))
    close(rotated(10), rotated(1))
