"""Rao's, Guttman's and Lagrange's reductions."""

import numpy as np
import pytest
from support import block, close, dummies, projector, ss

from cpca import CPCAError, cpca


def test_rao_guttman_and_lagrange(df):
    res, z = cpca("y ~ g", df).fit(), block(df) - block(df).mean(axis=0)
    g = dummies(df.g)[:, 1:] - dummies(df.g)[:, 1:].mean(axis=0)
    rao = res.rao()
    close(rao.matrix, z - z @ projector(z.T @ g))
    scores = rao.components().scores.to_numpy()
    assert scores.shape[1] == 3
    close(g.T @ scores, 0)
    close(projector(z) @ scores, scores)
    w = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 1]]).T
    close(res.guttman(w).matrix, projector(z @ w) @ z)
    close(res.guttman(w).proportion + res.guttman(w, residual=True).proportion, 1)
    a = df[["x", "z"]].to_numpy()
    reduced = res.lagrange(a, w)
    close(reduced.matrix, z - z @ w @ np.linalg.inv(a.T @ z @ w) @ a.T @ z)
    assert len(reduced.components()) == 5 - 2
    with pytest.raises(CPCAError, match="not offered"):
        rao.components(1).bootstrap(5)


def test_lagrange_and_guttman_with_repeats_and_extreme_units(df):
    f, a, b = np.arange(40) % 3 + 1, df[["x", "z"]].to_numpy(), np.eye(5)[:, :2]
    z = block(df).repeat(f, axis=0)
    z, every = z - z.mean(axis=0), a.repeat(f, axis=0)
    expected = z - z @ b @ np.linalg.solve(every.T @ z @ b, every.T @ z)
    close(cpca("y ~ 1", df, freq_weights=f).fit().lagrange(a, b).ss, ss(expected))
    shares = [
        cpca("y ~ 1", df.assign(y1=df.y1 * u)).fit().guttman(b[:, 0]).matrix.y2 for u in (1e-14, 1)
    ]
    close(*shares)


def test_raos_reduction_follows_the_metric_through_extreme_units(df):
    expected = cpca("y ~ x + g", df, scale=True).fit().rao()
    found = cpca("y ~ x + g", df.assign(y1=df.y1 * 1e-9), col_metric="blocks").fit().rao()
    close([found.ss, found.df], [expected.ss, expected.df])
