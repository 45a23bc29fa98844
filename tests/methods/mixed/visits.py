"""A small trial with dropout, and the mixed model's algebra on whole matrices."""

import numpy as np
import pandas as pd
from support import dummies


def trial(seed=0, subjects=16, width=4, effect=0.6):
    rng = np.random.default_rng(seed)
    s, time = np.divmod(np.arange(subjects * 4), 4)
    d = pd.DataFrame({"s": s, "time": time * 1.0, "arm": np.where(s % 2, "drug", "control")})
    d["visit"] = "v" + pd.Series(time).astype(str)
    d["x"] = rng.normal(size=len(d))
    levels, slopes = rng.normal(size=(2, subjects, width))[:, s]
    Y = 1.5 * levels + time[:, None] * 0.6 * slopes + rng.normal(size=(len(d), width))
    Y += effect * np.outer(time * (s % 2), np.linspace(1, -1, width))
    d = d.join(pd.DataFrame(Y).add_prefix("y"))
    return d[time <= rng.choice([1, 2, 3, 3, 3], subjects)[s]]


def covariance(res, d, y):
    """Of one response's rows, under `(1 + time | s)`."""
    level, slope, both, residual = res.variance_components[y]
    Z = np.column_stack([np.ones(len(d)), d.time])
    same_subject = dummies(d.s) @ dummies(d.s).T
    return Z @ [[level, both], [both, slope]] @ Z.T * same_subject + residual * np.eye(len(d))


def gls(X, V, y):
    weighted = np.linalg.solve(V, X)
    return np.linalg.solve(weighted.T @ X, weighted.T @ y)
