"""Independent references: R's numbers, and the papers' formulas with explicit projectors."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from cpca import datasets

R = json.loads((Path(__file__).parent / "reference" / "r.json").read_text())
STRATA = json.loads((Path(__file__).parent / "reference" / "error_strata.json").read_text())
DISTANCES = json.loads((Path(__file__).parent / "reference" / "distances.json").read_text())
PAPERS = json.loads((Path(__file__).parent / "reference" / "papers.json").read_text())
EFFECTS = json.loads((Path(__file__).parent / "reference" / "effects.json").read_text())
COEFFICIENTS = json.loads((Path(__file__).parent / "reference" / "coefficients.json").read_text())


def close(actual, expected, tol=1e-9):
    """Equal to `tol`, relative to the largest expected value."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape or expected.ndim == 0
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0) or 1
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * size)


def close_up_to_sign(actual, expected, tol=1e-8):
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    close(actual * np.sign(np.sum(actual * expected, axis=0)), expected, tol)


def projector(design, metric=None):
    """G (G'KG)^+ G'K."""
    design = np.asarray(design, float).reshape(len(design), -1)
    metric = np.eye(len(design)) if metric is None else metric
    inverse = np.linalg.pinv(design.T @ metric @ design, rcond=1e-11, hermitian=True)
    return design @ inverse @ design.T @ metric


def dummies(values):
    return pd.get_dummies(pd.Series(np.asarray(values))).to_numpy(float)


def ss(matrix, k=None, m=None):
    left = matrix if k is None else k @ matrix
    return float(np.sum(left * (matrix if m is None else matrix @ m)))


def singular_values(matrix):
    values = np.linalg.svd(matrix, compute_uv=False)
    return values[values > 1e-9 * values[0]]


def sample(seed=0, rows=40, width=5):
    """Responses y1, y2, ..., two unbalanced factors, two covariates and weights."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "g": rng.permutation(np.array(list("aaabbc"))[np.arange(rows) % 6]),
            "h": np.array(list("uv"))[np.arange(rows) % 2],
            "x": rng.normal(size=rows),
            "z": rng.normal(size=rows),
            "w": rng.uniform(0.2, 3, rows),
        }
    )
    signal = np.column_stack([dummies(frame.g), frame.x]) @ rng.normal(size=(4, width))
    values = signal + rng.normal(size=(rows, width)) + 3
    responses = pd.DataFrame(values, columns=[f"y{k + 1}" for k in range(width)])
    return pd.concat([frame, responses], axis=1)


def long_scores():
    """O'Brien and Kaiser's data, with a row for each measurement."""
    wide, cells = datasets.load("obrien_kaiser"), datasets.load("obrien_kaiser_columns")
    long = wide.reset_index(names="id").melt(["id", "treatment", "gender"], value_name="y")
    return long.join(cells, on="variable")


def block(frame, stem="y"):
    return frame.filter(regex=rf"^{stem}[\d.]").to_numpy(float)


def same_fit(first, second, tol=1e-9):
    close(first.anova(), second.anova(), tol)
    close(first.components(1).loadings, second.components(1).loadings, tol)
