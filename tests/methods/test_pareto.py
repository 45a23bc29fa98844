"""scale="pareto", against vegan and against data that were scaled by hand."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, close_up_to_sign, sample

from cpca import ConstrainedPCA, CPCAError, CPCAWarning, cpca, dcdd, pls, pls_path, serial
from cpca.cli import main
from cpca.inference.resampling.batch_refit import BatchRefit
from cpca.methods.ridge.components import _replicate

R = json.loads((Path(__file__).parents[1] / "reference" / "spatial.json").read_text())
Y = ["y1", "y2", "y3", "y4", "y5"]


@pytest.fixture
def d():
    frame = sample(3, 48)
    frame[Y] *= [1, 30, 0.02, 5, 400]
    frame["z"] *= 50
    frame["s"] = np.arange(48) // 4
    return frame


def by_hand(frame, names=Y):
    return frame.assign(**{name: frame[name] / np.sqrt(frame[name].std()) for name in names})


def test_an_rda_is_vegans():
    data = pd.DataFrame(R["data"])
    held = data.astype(dict.fromkeys(data.filter(regex="^n"), pd.SparseDtype(float, 0)))
    for table in (data, held, dd.from_pandas(data, 3)):
        res = cpca("n ~ depth + soil", table, scale="pareto").fit()
        close(res.components(3).eigenvalues, R["pareto"]["eigenvalues"])
        close_up_to_sign(res.components(3).v, R["pareto"]["v"])
        close(res.total_ss / (len(data) - 1), R["pareto"]["total"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g + x", {}),
        ("y ~ g + x", {"col_metric": "residual"}),
        ("y ~ g + x", {"col_metric": "blocks"}),
        ("y ~ g + x + z", {"ridge": 4}),
        ("y ~ g + x + z", {"ridge": "cv"}),
        ("y ~ g + x + (1 | s)", {}),
        ("y ~ g + x", {"missing": "available"}),
    ],
)
def test_a_fit_is_that_of_scaled_responses(d, formula, options):
    if "missing" in options or "|" in formula:
        d.loc[[3, 9, 20], "y2"] = np.nan
    res = cpca(formula, d, scale="pareto", **options).fit()
    expected = cpca(formula, by_hand(d), **options).fit()
    close(res.params, expected.params, 1e-6)
    close(res.components(2).loadings, expected.components(2).loadings, 1e-6)
    close(res.components(2).eigenvalues, expected.components(2).eigenvalues, 1e-6)
    close(res.predict(d), expected.predict(d) * np.sqrt(d[Y].std()), 1e-6)
    text = str(res.summary(full=True))
    assert "Pareto scaled" in text and "SD units" not in text


def test_one_responses_summary_names_its_units(d):
    assert "Pareto-scaled units" in str(cpca("y1 ~ x", d, scale="pareto").fit().summary())


def test_serial_correlation_is_estimated_from_the_scaled_responses(d):
    formula = "y ~ x | Condition(1)"
    fits = [
        cpca(formula, d, scale="pareto", row_metric=serial()).fit(),
        cpca(formula, by_hand(d), row_metric=serial()).fit(),
    ]
    close(fits[0]._analysis.problem.K.rho, fits[1]._analysis.problem.K.rho, 1e-6)


def test_multivariate_tests_are_free_of_units(d):
    expected = cpca("y ~ g + x", d, scale=True).fit().mv_test()
    d[Y] *= [1e-14, 1, 1e14, 1, 1]
    close(cpca("y ~ g + x", d, scale="pareto").fit().mv_test(), expected, 1e-7)


def test_a_constant_response_stays_at_zero(d):
    with pytest.warns(CPCAWarning, match="constant"):
        res = cpca("y ~ x", d.assign(y6=7.0), scale="pareto").fit()
    close(res.total_ss, (len(d) - 1) * d[Y].std().sum())


def test_each_bootstrap_sample_is_scaled_afresh(d):
    counts = np.random.default_rng(0).multinomial(len(d), np.full(len(d), 1 / len(d))) * 1.0
    drawn = by_hand(d.loc[d.index.repeat(counts.astype(int))])
    expected = cpca("y ~ g + x", drawn).fit().components(2)
    gsvd = cpca("y ~ g + x", d, scale="pareto").fit().components(2)._gsvd
    replicates, regular = BatchRefit(gsvd).run(counts[None], None)
    assert regular.all()
    close_up_to_sign(replicates.loadings[0] / np.sqrt(len(d) - 1), expected.loadings)

    # A factor's penalty does not depend on the sample's spread, as a number's does.
    expected = cpca("y ~ g", drawn, ridge=3).fit().components(2)
    gsvd = cpca("y ~ g", d, scale="pareto", ridge=3).fit().components(2)._gsvd
    close(
        _replicate(gsvd, counts, gsvd.v).loadings[0] ** 2,
        (expected._gsvd.v * expected._gsvd.d) ** 2,
    )


def test_a_resample_or_a_fold_has_its_own_divisors(d):
    problem = cpca("y ~ x", d, scale="pareto").fit()._analysis.problem
    factors = problem.resample(np.arange(len(d)) < 30).preprocess().factors
    close(factors, d[Y].iloc[:30].std() ** -0.5)
    blocks = pls("y ~ x + z", d, scale="pareto")._blocks
    fold = blocks.standardised("pareto", (np.arange(len(d)) < 30) * 1.0)
    close(fold.rules[1].spread, d[Y].iloc[:30].std() ** 0.5)


@pytest.mark.parametrize("method", ["svd", "w2a", "regression"])
def test_pls_scales_both_blocks(d, method):
    res = pls("y ~ x + z + w", d, scale="pareto", method=method).fit()
    expected = pls("y ~ x + z + w", by_hand(d, [*Y, *"xzw"]), method=method).fit()
    close(res.x_weights, expected.x_weights)
    close(res.y_scores, expected.y_scores)
    assert "Pareto scaled" in str(res.summary())
    covariances = d[[*Y, *"xzw"]].cov()
    from_covariances = pls("y ~ x + z + w", cov=covariances, scale="pareto", method=method).fit()
    close(from_covariances.x_weights, expected.x_weights, 1e-7)


def test_paths_and_dimensions_take_it_too(d):
    blocks = {"Y": "y", "X": "x + z"}
    res = pls_path("Y ~ X", blocks, d, scale="pareto").fit()
    close(res.scores, pls_path("Y ~ X", blocks, by_hand(d, [*Y, *"xz"])).fit().scores, 1e-6)
    formulas = ["y ~ g", "y ~ x + z"]
    res = dcdd(formulas, d, ranks=[1, 1], scale="pareto").fit(seed=0)
    close(res.rsquared, dcdd(formulas, by_hand(d), ranks=[1, 1]).fit(seed=0).rsquared, 1e-6)


def test_weights_give_the_weighted_deviations(d):
    counts = np.arange(len(d)) % 3 + 1
    repeated = d.loc[d.index.repeat(counts)]
    res = cpca("y ~ g", d, scale="pareto", freq_weights=counts).fit()
    close(res.params, cpca("y ~ g", by_hand(repeated)).fit().params)
    fitted = ConstrainedPCA("g", scale="pareto").fit(d[Y], d.g, sample_weight=counts)
    expected = ConstrainedPCA("g").fit(by_hand(repeated)[Y], repeated.g)
    close(fitted.scale_, np.sqrt(repeated[Y].std()))
    close(fitted.explained_variance_, expected.explained_variance_)
    close(fitted.transform(repeated[Y]), expected.transform(by_hand(repeated)[Y]))


def test_the_command_takes_it(d, tmp_path, capsys):
    path = str(tmp_path / "d.csv")
    d.to_csv(path, index=False)
    assert main(["y ~ g", path, "--pareto"]) == 0
    assert str(cpca("y ~ g", d, scale="pareto").fit().summary()) in capsys.readouterr().out
    assert main(["y ~ g", path, "--pareto", "--scale"]) == 2
    assert main(["y ~ g", path, "--pareto", "--method", "ca"]) == 2
    assert "--pareto does not go" in capsys.readouterr().err


def test_another_word_is_refused(d):
    with pytest.raises(CPCAError, match="'pareto'"):
        cpca("y ~ g", d, scale="range")
