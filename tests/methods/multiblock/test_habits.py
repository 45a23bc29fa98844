"""subset=, model and nobs, and the names that users bring from other libraries."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.multivariate.cancorr import CanCorr
from support import close, close_up_to_sign

from cpca import CPCAError, cancorr, gcca, latent, pls, pls_path

BLOCKS = {"X": "x + z", "Y": "y"}
MODELS = {
    "cancorr": lambda data=None, **options: cancorr("y ~ x + z", data, **options),
    "pls": lambda data=None, **options: pls("y ~ x + z", data, scale=True, **options),
    "gcca": lambda data=None, **options: gcca(BLOCKS, data, **options),
    "path": lambda data=None, **options: pls_path("Y ~ X", BLOCKS, data, scale=True, **options),
    "latent": lambda data=None, **options: latent("y ~ x + z", data, **options),
}
HABITS = """coef_ x_loadings_ x_weights_ x_scores_ score explained_variance_ratio_ loadings scores
bse pvalues t_test aic anova conf_int params predict""".split()


def check_same(res, expected):
    assert res.nobs == expected.nobs
    for name, table in expected._tables().items():
        pd.testing.assert_frame_equal(
            pd.DataFrame(res._tables()[name]), pd.DataFrame(table), rtol=1e-9, atol=1e-12
        )


@pytest.mark.parametrize("name", MODELS)
def test_subset_is_filtering_first(df, name):
    df.index = df.index[::-1] + 100
    limit = 0.8
    mask = df.w > limit
    df.loc[df.index[mask][0], "x"] = np.nan
    df.loc[df.index[~mask][0], "z"] = np.inf  # a row that is left out is never looked at
    expected = MODELS[name](df[mask]).fit()
    for subset in (mask, mask.to_numpy(), list(df.index[mask]), "w > @limit"):
        res = MODELS[name](df, subset=subset, context={"limit": limit}).fit()
        check_same(res, expected)
        assert f"Used {mask.sum()} of 40 rows" in str(res.summary())


def test_subset_drops_a_level_and_reaches_weights_conditions_and_tests(df):
    formula = "scale(y) ~ g + x + Condition(h)"
    least = 0.3  # found by the query in this function's scope
    res = pls(formula, df, weights="w", subset="g != 'c' and w > @least").fit()
    expected = pls(formula, df[(df.g != "c") & (df.w > least)], weights="w").fit()
    check_same(res, expected)
    tests = [fit.permutation_test(permutations=49, strata="h", seed=1) for fit in (res, expected)]
    pd.testing.assert_frame_equal(*tests)


@pytest.mark.parametrize("container", [pd.DataFrame, np.asarray])
@pytest.mark.parametrize(
    "model",
    [
        lambda **options: gcca(["A", "B"], **options),
        lambda **options: gcca({"first": "A", "second": "B"}, **options),
        lambda **options: pls_path("Y ~ X", {"X": "A", "Y": "B"}, **options),
        lambda **options: cancorr("A ~ B", **options),
        lambda **options: pls("A ~ B", **options),
        lambda **options: latent("A ~ B", **options),
    ],
)
def test_subset_chooses_the_rows_of_ready_blocks(df, model, container):
    mask = np.arange(40) < 30
    blocks = {"A": container(df[["x", "z"]]), "B": container(df[["y1", "y2", "y3"]])}
    filtered = {name: values[mask] for name, values in blocks.items()}
    check_same(model(context=blocks, subset=mask).fit(), model(context=filtered).fit())


@pytest.mark.parametrize("name", ["cancorr", "pls", "path", "latent"])
def test_subset_is_refused_with_a_covariance_matrix(df, name):
    with pytest.raises(CPCAError, match="subset= chooses rows"):
        MODELS[name](cov=df.cov(numeric_only=True), subset="x > 0")


@pytest.mark.parametrize("name", MODELS)
def test_results_know_their_model_and_their_rows(df, name):
    model = MODELS[name](df)
    res = model.fit()
    assert res.model is model
    assert res.nobs == 40
    check_same(pickle.loads(pickle.dumps(res)).model.fit(), res)


def test_the_rows_of_a_latent_model_are_not_its_df(df):
    assert latent("y ~ x + Condition(g)", df).fit().nobs == 40
    cov = df.cov(numeric_only=True)
    assert latent("y ~ x", cov=cov, nobs=25).fit().nobs == 25
    assert not hasattr(latent("y ~ x", cov=cov).fit(), "nobs")


@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")  # of the few bootstrap samples
@pytest.mark.parametrize("name", MODELS)
def test_every_remedy_for_another_librarys_name_works(df, name):
    res = MODELS[name](df).fit()
    assert not [habit for habit in type(res)._spellings if hasattr(res, habit)]
    remedies = set()
    for habit in [*HABITS, *type(res)._spellings]:
        if hasattr(res, habit):
            continue
        with pytest.raises(AttributeError) as error:
            getattr(res, habit)
        advice = str(error.value).replace(f"Use {habit[:-1]}.", f"Use res.{habit[:-1]}.")
        calls = re.findall(r"\b(?:res|pls|cancorr)(?:\.\w+|\([^()]*\)|\['\w+'\])+", advice)
        assert calls, advice
        remedies.update(calls)
    names = {"res": res, "new": df, "data": df, "formula": "y ~ x + z"}
    for call in remedies:
        quick = call.replace("bootstrap()", "bootstrap(20, seed=0)")
        assert eval(quick, names | {"pls": pls, "cancorr": cancorr}) is not None


def test_the_weights_relate_to_those_of_statsmodels_as_the_advice_says(df):
    other = CanCorr(df.filter(regex="^y"), df[["x", "z"]])
    res = MODELS["cancorr"](df).fit()
    close_up_to_sign(res.x_weights, other.x_cancoef * np.sqrt(res.nobs - 1))
    close(res.correlations, other.cancorr)
