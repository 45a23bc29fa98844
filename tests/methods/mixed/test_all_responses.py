"""The test over all responses, and the components, against the papers' formulas."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy.linalg import sqrtm
from support import close, close_up_to_sign, dummies
from visits import covariance, gls, trial

from cpca import CPCAError, CPCAWarning, cpca

SLOPES = "y ~ arm * time + (1 + time | s)"
Y = ["y0", "y1", "y2", "y3"]


def test_the_test_flips_the_standardised_scores_of_whole_subjects():
    d = trial(subjects=12)
    d = d[d.groupby("s").time.transform("size") == 4].assign(s=lambda d: pd.factorize(d.s)[0])
    res = cpca(SLOPES, d).fit()
    X = model_matrix("arm * time", d).to_numpy()
    signs = np.array(list(product([1, -1], repeat=d.s.max() + 1)))
    by_response = []
    sums = []
    for y in Y:
        whitening = np.linalg.inv(sqrtm(covariance(res, d, y)))
        reduced = whitening @ X[:, :3]
        rest = np.eye(len(d)) - reduced @ np.linalg.pinv(reduced)
        tested = rest @ whitening @ X[:, 3]
        residuals = rest @ whitening @ d[y]
        scores = dummies(d.s).T @ (tested * residuals)
        # Under each flip the reduced model is fitted again, for the scores' sum of squares.
        refitted = ((signs[:, d.s] * residuals) @ rest * tested) @ dummies(d.s)
        sums.append((signs @ scores) ** 2 / np.sum(refitted**2, axis=1))
        by_response.append((tested / np.linalg.norm(tested), rest, scores / np.linalg.norm(scores)))
    carried = sum(dummies(d.s).T @ tested**2 for tested, _, _ in by_response)
    spreads = 1 + 4 / 24 * (sum(scores**2 for _, _, scores in by_response) / carried - 1)
    statistics = np.zeros(len(signs))
    for (tested, rest, _), ratios in zip(by_response, sums, strict=True):
        flipped = signs[:, d.s] * tested
        taken = flipped - flipped @ rest
        lost = np.sum(taken * (2 * flipped * spreads[d.s] - spreads.mean() * taken), axis=1)
        variances = 1 - lost / (spreads[d.s] @ tested**2)
        variances[1:-1] /= variances.mean()
        statistics += ratios / variances / len(Y)
    line = res.permutation_test(permutations=999).loc["arm:time"]
    close(line.F, statistics[0], 1e-7)
    close(line["PR(>F)"], np.mean(statistics >= statistics[0] * (1 - 1e-9)))
    close(np.sort(res.permutation_test().attrs["null"]["arm:time"]), np.sort(statistics[1:]), 1e-6)
    assert "whole s" in line.scheme


def crossed_study():
    rng = np.random.default_rng(0)
    s, item = np.divmod(np.arange(140), 10)
    d = pd.DataFrame({"s": s, "item": item, "arm": s % 2, "kind": item % 2})
    d["x"] = rng.normal(size=140)
    values = rng.normal(size=(14, 2))[s] + rng.normal(size=(10, 2))[item]
    return d.join(pd.DataFrame(values + rng.normal(size=(140, 2))).add_prefix("y"))


def test_with_crossed_units_those_that_a_term_varies_over_are_flipped():
    res = cpca("y ~ arm + kind + (1 | s) + (1 | item)", crossed_study()).fit()
    schemes = res.permutation_test(permutations=99, seed=0).scheme
    assert "whole s, with the effects of item as fixed" in schemes["arm"]
    assert "whole item, with the effects of s as fixed" in schemes["kind"]


def test_a_slope_that_varies_over_both_crossed_factors_has_no_test():
    res = cpca("y ~ x + (1 + x | s) + (1 + x | item)", crossed_study()).fit()
    with pytest.warns(CPCAWarning, match="s and item are crossed.*response_tests"):
        assert np.isnan(res.permutation_test().loc["x", "PR(>F)"])
    assert res.response_tests("x")["PR(>F)"].notna().all()


@pytest.mark.parametrize("terms", [["visit"], ["arm:visit"], ["arm", "arm:visit"]])
def test_components_of_fixed_terms_are_those_of_rm_asca(terms):
    d = trial()
    res = cpca("y ~ arm * visit + (1 + time | s)", d).fit()
    X = model_matrix("C(arm, contr.sum) * C(visit, contr.sum)", d).to_numpy()
    B = np.column_stack([gls(X, covariance(res, d, y), d[y]) for y in Y])
    columns = {"arm": [1], "visit": [2, 3, 4], "arm:visit": [5, 6, 7]}
    own = [column for term in terms for column in columns[term]]
    effect = X[:, own] @ B[own]
    effect -= effect.mean(axis=0)
    _, values, axes = np.linalg.svd(effect)
    components = res.components(2, terms)
    close(components.singular_values, values[:2], 1e-7)
    close_up_to_sign(components.loadings, axes[:2].T * values[:2] / np.sqrt(len(d) - 1), 1e-7)
    close(components.scores @ components.loadings.T, effect @ axes[:2].T @ axes[:2], 1e-7)
    close(components.proportion, values[:2] ** 2 / len(d) / res.anova().variance["Total"], 1e-7)


def test_components_of_predicted_effects_and_of_residuals():
    d = trial()
    res = cpca(SLOPES, d).fit()
    marginal = res.resid.to_numpy()
    left = [res.scale[y] * np.linalg.solve(covariance(res, d, y), res.resid[y]) for y in Y]
    residuals = np.column_stack(left)
    for name, matrix in (("s", marginal - residuals), ("Residual", residuals)):
        components = res.components(rows=name)
        close(components.scores @ components.loadings.T, matrix - matrix.mean(axis=0), 1e-7)
    close(res.components(2, "(time|s)").loadings, res.components(2, "s").loadings)
    with pytest.raises(CPCAError, match="Only the components of fixed terms"):
        res.components(1, "s").means("arm")


def test_the_bands_have_the_errors_of_the_model_when_it_is_right():
    d = trial(subjects=120, width=1)
    res = cpca("y ~ arm * time + (1 + time | s)", d).fit()
    components = res.components(1, "time")
    bands = components.bootstrap(400, seed=0).means("time")
    close(bands["mean"], components.means("time")["mean"])
    centred = cpca("y ~ C(arm, contr.sum) * time + (1 + time | s)", d).fit()
    relative = abs(1 / centred.tvalues.loc["time", "y0"])
    np.testing.assert_allclose(bands.se / bands["mean"].abs(), relative, 0.15)


def test_the_effects_plot_draws_the_means_and_their_bands():
    res = cpca("y ~ arm * visit + (1 | s)", trial()).fit()
    components = res.components(1)
    bootstrap = components.bootstrap(30, seed=0, strata="arm")
    ax = components.plot("effects", over="visit", color="arm", bootstrap=bootstrap)
    table = bootstrap.means("arm", "visit")
    drawn = np.concatenate([line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 4])
    close(drawn, table["mean"])
    edges = np.concatenate([band.get_paths()[0].vertices[:, 1] for band in ax.collections])
    close([edges.min(), edges.max()], [table.lower.min(), table.upper.max()])
    with pytest.raises(CPCAError, match="drawn whole"):
        components.bootstrap(5, strata="visit")
    with pytest.raises(CPCAError, match="these same components"):
        res.components(2).plot("effects", bootstrap=bootstrap)


def test_the_plot_of_shares_has_a_line_for_each_term():
    ax = cpca(SLOPES, trial(width=30)).fit().plot()
    labels = {label.get_text() for label in ax.get_yticklabels()}
    assert labels == {"arm", "time", "arm × time", "(1 + time | s)", "Residual"}


def test_the_summary_and_the_export(tmp_path):
    res = cpca(SLOPES, trial()).fit()
    text = str(res.summary(permutations=99, seed=0))
    assert all(word in text for word in ("16 of s", "PR(perm)", "responses at FDR 5%"))
    assert len(text.splitlines()) < 45
    res.export(tmp_path / "fit.xlsx")
    close(pd.read_excel(tmp_path / "fit.xlsx", "bse", index_col=0, engine="openpyxl").T, res.bse)
    one = str(cpca("y0 ~ arm * time + (1 + time | s)", trial()).fit().summary())
    assert "cov(Intercept, time)" in one and "PR(>|t|)" in one
