"""Samples, folds and iterations of the block methods on wide data, beside their bare algebra."""

from contextlib import suppress

import numpy as np
from timing import OURS, measure

from cpca import CPCAError, cancorr, pls, pls_path

SAMPLES = 20


def _blocks(rows=200, width=20_000):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(rows, 2))
    return {
        name: hidden @ rng.normal(size=(2, count)) + rng.normal(size=(rows, count))
        for name, count in {"X": width, "Y": 10, "Z": 10}.items()
    }


def _narrowed(blocks):
    squares, vectors = np.linalg.eigh(blocks["X"] @ blocks["X"].T)
    return blocks | {"X": vectors * np.sqrt(squares)}


def _bootstrap(scale):
    blocks = _blocks()
    res = pls("Y ~ X", scale=scale, context=blocks).fit(2)

    def ours():
        res.bootstrap(SAMPLES, seed=1)
        return []

    def bare():
        rng = np.random.default_rng(1)
        x = blocks["X"]
        squares = x**2 if scale else None
        for shares in rng.multinomial(len(x), np.full(len(x), 1 / len(x)), SAMPLES) / len(x):
            cross = x.T @ (shares[:, None] * (blocks["Y"] - shares @ blocks["Y"]))
            if scale:
                cross /= np.sqrt(shares @ squares - (shares @ x) ** 2)[:, None]
            np.linalg.svd(cross, full_matrices=False)
        return []

    yield measure("cpca", ours, OURS)
    yield measure("one product and SVD for each sample", bare, OURS)


def pls_folds():
    blocks = _blocks()

    def press(given):
        res = pls("Y ~ X", method="regression", context=given).fit(3)
        return res.cross_validate(3, seed=1)["press"].to_numpy()

    yield measure("cpca", lambda: press(blocks), OURS)
    yield measure("narrowed by hand", lambda: press(_narrowed(blocks)), OURS)


def path_fit():
    blocks = _blocks()

    def rsquared(given):
        model = pls_path("B ~ A; C ~ A + B", {"A": "X", "B": "Y", "C": "Z"}, context=given)
        return model.fit().rsquared.to_numpy()

    yield measure("cpca", lambda: rsquared(blocks), OURS)
    yield measure("narrowed by hand", lambda: rsquared(_narrowed(blocks)), OURS)


def cancorr_refusal():
    blocks = _blocks(rows=30)

    def refuse():
        with suppress(CPCAError):
            cancorr("Y ~ X", context=blocks).fit()
        return []

    def rank():
        np.linalg.matrix_rank(blocks["X"])
        return []

    yield measure("cpca", refuse, OURS)
    yield measure("the block's rank", rank, OURS)


CASES = {
    "pls_bootstrap": (f"PLS, {SAMPLES} samples, 200 × 20,000", lambda: _bootstrap(False)),
    "pls_scaled": (f"Scaled PLS, {SAMPLES} samples, 200 × 20,000", lambda: _bootstrap(True)),
    "pls_folds": ("PLS, fit and 10 folds, 200 × 20,000", pls_folds),
    "path_wide": ("PLS path model, one block of 200 × 20,000", path_fit),
    "cancorr_refusal": ("Refusal of a canonical correlation, 30 × 20,000", cancorr_refusal),
}
