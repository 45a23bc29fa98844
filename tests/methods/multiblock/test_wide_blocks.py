"""Wide blocks are narrowed, once or in each sample. The answers are those without any narrowing."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from sklearn.cross_decomposition import PLSRegression

from cpca import CPCAWarning, cpca, pls, pls_path
from cpca.engine.ridge import Penalised
from cpca.methods.multiblock import path_algorithm, pls_algorithm
from cpca.methods.multiblock.narrowing import Narrowed, narrowed
from cpca.methods.multiblock.penalty_fold import PenaltyFold
from cpca.methods.multiblock.short_blocks import ShortBlocks

ROWS = 24
KINDS = ["usual", "means", "units", "collinear", "low rank", "rare", "outlier", "both wide"]
OPTIONS = {
    "plain": ("", {}),
    "scaled": ("", {"scale": True, "weights": "w"}),
    "weights": (" + Condition(age)", {"weights": "w", "freq_weights": "times"}),
    "clusters": (" + Condition(site) + Error(site)", {}),
}


def awkward(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    hidden = rng.normal(size=(ROWS, 2)) * [2, 1]
    widths = (90, 70 if kind == "both wide" else 4, 3)
    x, y, z = (rng.normal(size=(ROWS, k)) + hidden @ rng.normal(size=(2, k)) for k in widths)
    if kind == "means":
        x += 1e7
    if kind == "units":
        x *= np.geomspace(1e-6, 1, 90) ** 3
    if kind == "collinear":
        x = x[:, :3] @ rng.normal(size=(3, 90)) + 1e-4 * x
    if kind == "low rank":
        x = np.tile(x[:, :3], 30)
    if kind == "rare":  # a sample without the first row has only one dimension
        x = np.outer(x[:, 0], x[1])
        x[0] = rng.normal(size=90)
    if kind == "outlier":
        x[0] *= 1e5
    weights = rng.uniform(0.2, 3, ROWS) * (np.arange(ROWS) != 5)
    data = pd.DataFrame({"w": weights, "times": np.arange(ROWS) % 3 + 1})
    data = data.assign(age=rng.normal(50, 9, ROWS), site=list("abcdefgh") * 3)
    return data, {"X": x, "Y": y, "Z": z}


def replicates(boot):
    return [[boot.failed], *(boot[name].replicates for name in boot.keys())]


def pls_answers(kind, option, method):
    data, scope = awkward(kind)
    terms, options = OPTIONS[option]
    res = pls(f"Y ~ X{terms}", data, method=method, context=scope, **options).fit(2)
    errors = res.cross_validate(2, folds=4, seed=1)["press"]
    return [res.x_weights, res.y_scores, errors, *replicates(res.bootstrap(8, seed=1))]


def path_answers(kind, option):
    data, scope = awkward(kind)
    blocks = {"A": "X", "B": "Y", "C": "Z"}
    options = OPTIONS[option][1]
    res = pls_path("B ~ A; C ~ A + B", blocks, data, mode={"C": "B"}, context=scope, **options)
    res = res.fit(2)
    boot = res.bootstrap(6, seed=1, clusters="site" if option == "clusters" else None)
    return [res.weights, res.scores, res.params, *replicates(boot)]


def check_against_plain(answers, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CPCAWarning)  # of few clusters, and of lost samples
        quick = answers()
        monkeypatch.setattr(ShortBlocks, "of", lambda *_: None)
        for module in (pls_algorithm, path_algorithm):
            monkeypatch.setattr(module, "narrowed", lambda block, *_: Narrowed(block))
        plain = answers()
    for ours, theirs in zip(quick, plain, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-8 * np.nanmax(np.abs(theirs)))


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_pls_samples_and_folds(kind, option, monkeypatch):
    method = ["svd", "regression", "w2a"][(KINDS.index(kind) + list(OPTIONS).index(option)) % 3]
    check_against_plain(lambda: pls_answers(kind, option, method), monkeypatch)


@pytest.mark.parametrize("option", ["scaled", "weights", "clusters"])
@pytest.mark.parametrize("kind", KINDS)
def test_path_fit_and_samples(kind, option, monkeypatch):
    check_against_plain(lambda: path_answers(kind, option), monkeypatch)


@pytest.mark.parametrize("kind", KINDS)
def test_narrowing_keeps_the_block(kind):
    x = awkward(kind)[1]["X"]
    x = x - x.mean(axis=0)
    axes = narrowed(x)
    assert axes.short.shape == (ROWS, ROWS)
    assert_allclose(axes.widened(axes.short.T).T, x, atol=1e-11 * np.abs(x).max())
    assert_allclose(axes.short @ axes.shortened(x[3]), x @ x[3], atol=1e-11 * np.sum(x**2))


@pytest.mark.parametrize("scale", [False, True])
def test_leave_one_out_error_is_scikit_learns(scale):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 3000))  # enough columns to be standardised in several steps
    y = x[:, :1] + rng.normal(size=(12, 1))
    res = pls("Y ~ X", method="regression", scale=scale, context={"X": x, "Y": y}).fit(2)
    press = 0
    for row in range(12):
        others = np.arange(12) != row
        peer = PLSRegression(2, scale=scale).fit(x[others], y[others])
        error = (peer.predict(x[[row]]) - y[row]).item()
        press += (error / (y[others].std(ddof=1) if scale else 1)) ** 2
    assert_allclose(res.cross_validate(2, folds=12, seed=0)["press"].iloc[2], press, rtol=1e-9)


@pytest.mark.parametrize("widths", [(3, 5), (40, 2), (3, 4, 2), (40, 4, 30)])
def test_held_out_scores_follow_from_explicit_smoothers(widths):
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(20, width)) for width in widths]
    penalties = [0.5, 7.0, 2.0][: len(widths)]
    pairs = zip(blocks, penalties, strict=True)
    solvers = [np.linalg.solve(x[5:].T @ x[5:] + a * np.eye(x.shape[1]), x[5:].T) for x, a in pairs]
    smoothers = [x[5:] @ solver for x, solver in zip(blocks, solvers, strict=True)]
    targets = [eigh(sum(smoothers))[1][:, -1]] * len(widths)
    if len(widths) == 2:  # each block is fitted to the other's variate
        values, vectors = np.linalg.eig(smoothers[0] @ smoothers[1])
        variate = vectors[:, np.argmax(values.real)].real
        targets = [smoothers[1] @ variate, variate]
    expected = np.column_stack(
        [
            x[:5] @ solver @ target / np.linalg.norm(smoother @ target)
            for x, solver, smoother, target in zip(blocks, solvers, smoothers, targets, strict=True)
        ]
    )
    scores = PenaltyFold([(Penalised(x[5:]), x[:5]) for x in blocks]).first_scores(penalties)
    assert_allclose(scores * np.sign(np.vdot(scores, expected)), expected, atol=1e-9)


def test_ridge_predicts_many_responses_as_its_coefficients_do():
    _, scope = awkward("both wide")
    res = cpca("Y ~ X", context=scope, ridge=3).fit()
    new = scope["X"][:4] ** 2
    params = res.params.to_numpy()
    assert_allclose(res.predict({"X": new}), params[0] + new @ params[1:], atol=1e-9)
