"""Standard errors, predictions and nested fits, against statsmodels, lmerTest and vegan."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg, sparse, stats
from support import COEFFICIENTS, block, close

import cpca as cp
from cpca import CPCAError, CPCAWarning, cpca, datasets

NEW = pd.DataFrame({"g": list("abc"), "h": list("uvu"), "x": [-1.0, 0, 4], "z": [0.0, 1, 2]})


def check_against(res, column, theirs):
    names = theirs.params.index
    for name in ("params", "bse", "tvalues", "pvalues"):
        close(getattr(res, name).loc[names, column], getattr(theirs, name))
    close(res.conf_int(0.1)[column].loc[names], theirs.conf_int(0.1))
    cells = [(name, column) for name in names]
    close(res.cov_params().loc[cells, cells], theirs.cov_params())
    assert (res.df_model, res.df_resid) == (theirs.df_model, theirs.df_resid)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "design, options",
    [
        ("g * x + h", {}),
        ("0 + g + x", {}),
        ("0 + x + z", {"center": False}),
        ("g + x", {"col_metric": "residual"}),
        ("g + x", {"col_metric": [1, 0, 2, 3, 4]}),
    ],
)
def test_each_response_has_the_results_of_statsmodels(df, design, options, weights):
    res = cpca(f"y ~ {design}", df, weights=weights, **options).fit()
    for column in ("y1", "y2"):
        theirs = smf.wls(f"{column} ~ {design}", df, weights=df.w if weights else 1.0).fit()
        check_against(res, column, theirs)
        for new in (NEW, None):
            expected = theirs.get_prediction(new).summary_frame(0.1)
            ours = res.get_prediction(new).summary_frame(0.1)[column]
            assert list(ours) == list(expected)
            close(ours, expected)


def test_one_response_has_the_shapes_of_statsmodels(df):
    res = cpca("y1 ~ g + x", df, weights="w").fit()
    theirs = smf.wls("y1 ~ g + x", df, weights=df.w).fit()
    pd.testing.assert_frame_equal(res.cov_params(), theirs.cov_params(), check_index_type=False)
    ours = res.get_prediction(NEW, weights=[1, 2, 3]).summary_frame()
    pd.testing.assert_frame_equal(
        ours, theirs.get_prediction(NEW, weights=[1, 2, 3]).summary_frame()
    )
    assert res.model.formula == "y1 ~ g + x"


def test_scaling_far_means_and_sparse_data_change_no_test(df):
    plain = cpca("y ~ g + x", df).fit()
    scaled = cpca("y ~ g + x", df, scale=True).fit()
    close(scaled.tvalues, plain.tvalues)
    close(scaled.get_prediction(NEW).summary_frame(), plain.get_prediction(NEW).summary_frame())
    for values, tol in ((block(df) + 1e8, 1e-6), (sparse.csr_array(block(df)), 1e-9)):
        close(cpca("Z ~ g + x", df, context={"Z": values}).fit().bse, plain.bse, tol)


@pytest.mark.parametrize("metric", [None, [1.0, 2, 3, 1, 2]])
def test_with_a_column_design_each_coefficient_is_a_regression(df, metric):
    res = cpca("y ~ g + x | t", df, pd.DataFrame({"t": [0, 1, 3, 4, 9]}), col_metric=metric).fit()
    H, L = res.H.to_numpy(), np.diag(metric or np.ones(5))
    curves = block(df) @ L @ H @ np.linalg.inv(H.T @ L @ H)
    for k, column in enumerate(res.H):
        check_against(res, column, smf.ols("own ~ g + x", df.assign(own=curves[:, k])).fit())
    close(res.G @ res.params @ res.H.T, res.fittedvalues)
    errors = curves - res.G.to_numpy() @ res.params.to_numpy()
    close(res.cov_params(), np.kron(np.linalg.inv(res.G.T @ res.G), errors.T @ errors / 36))
    smooth = smf.ols("own ~ g + x", df.assign(own=(curves @ H.T)[:, 2])).fit()
    expected = smooth.get_prediction(NEW).summary_frame().iloc[:, :4]
    close(res.get_prediction(NEW).summary_frame()["y3"].iloc[:, :4], expected)


def test_a_serial_metric_gives_generalised_least_squares(df):
    res = cpca("y ~ x", df, row_metric=cp.serial(0.6)).fit()
    covariance = linalg.toeplitz(0.6 ** np.arange(len(df)))
    check_against(res, "y1", sm.GLS(df.y1, res.G, covariance).fit())
    assert res.get_prediction(NEW).se_obs.isna().all(axis=None)


def test_under_error_they_are_those_of_lmertest():
    res = cpca("distance ~ sex * age + Error(subject)", datasets.load("growth_long")).fit()
    lmer = COEFFICIENTS["lmer"]
    for name in ("params", "bse", "pvalues"):
        close(getattr(res, name)["distance"], lmer[name], 1e-6)
    close(res.cov_params(), lmer["cov"], 1e-6)
    half = stats.t.ppf(0.975, lmer["df"]) * lmer["bse"]
    close(res.conf_int()["distance", "upper"], lmer["params"] + half, 1e-6)
    new = res.get_prediction({"sex": ["Female", "Male"], "age": [15, 15]})
    for name in ("mean_se", "mean_ci_lower"):
        close(new.summary_frame()[name], lmer[name], 1e-6)
    close(new.se_obs**2 - new.se_mean**2, lmer["total_variance"], 1e-6)


def test_an_undetermined_coefficient_has_no_error(df):
    with pytest.warns(CPCAWarning, match="aliased"):
        res = cpca("y ~ z + x + twice", df.assign(twice=2 * df.x)).fit()
    assert res.bse.loc[["x", "twice"]].isna().all(axis=None)
    close(res.bse.loc["z"], cpca("y ~ z + x", df).fit().bse.loc["z"])


def test_a_fit_without_errors_says_where_to_get_them(df):
    robust = cpca("y ~ g", df).fit(robust="huber")
    assert not hasattr(robust, "bse")
    with pytest.raises(CPCAError, match="bootstrap"):
        robust.conf_int()
    with pytest.raises(CPCAError, match="gmanova"):
        cpca("y ~ g | trend(1)", df, col_metric="residual").fit().conf_int()


@pytest.mark.parametrize(
    "small, large", [("1", "g"), ("x", "g * x + h"), ("I(x + z)", "x + z"), ("g", "0 + g:h")]
)
def test_two_fits_of_one_response_compare_as_in_statsmodels(df, small, large):
    ours = [cpca(f"y1 ~ {design}", df, weights="w").fit() for design in (large, small)]
    theirs = [smf.wls(f"y1 ~ {design}", df, weights=df.w).fit() for design in (large, small)]
    close(
        ours[0].compare(ours[1]).iloc[0][["F", "PR(>F)", "df"]], theirs[0].compare_f_test(theirs[1])
    )


@pytest.mark.parametrize("name, entry", [("rda", cpca), ("cca", cp.ca), ("dbrda", cp.dbrda)])
def test_two_ordinations_compare_as_in_vegan(dune, name, entry):
    small = entry("species ~ A1", dune).fit()
    large = entry("species ~ A1 + Management + Use", dune).fit()
    line = large.compare(small, permutations=99, seed=1).iloc[0]
    close(line[["F", "df_num", "df_den"]], list(COEFFICIENTS[name].values()))
    partial = entry("species ~ Condition(A1) + Management + Use", dune).fit()
    assert line["PR(>F)"] == partial.permutation_test("model", permutations=99, seed=1).iloc[0, 3]
    with pytest.warns(CPCAWarning, match="permutations=999"):
        large.compare(small)


def test_a_comparison_is_the_last_line_of_the_larger_fit():
    long = datasets.load("growth_long")
    large, small = (
        cpca(f"distance ~ {rows} + Error(subject)", long).fit() for rows in ("age + sex", "age")
    )
    columns = ["sum_sq", "F", "PR(>F)", "df_num", "df_den"]
    close(large.compare(small).iloc[0][columns], large.anova().loc[("sex", "Total"), columns])
    with pytest.raises(CPCAError, match="different Error"):
        large.compare(cpca("distance ~ 1 + Error(subject)", long).fit())


def test_column_designs_compare_on_what_the_larger_adds(growth):
    large, small = (cpca(f"distance ~ sex | trend({k})", growth).fit() for k in (2, 1))
    bend = smf.ols("bend ~ sex", growth.assign(bend=block(growth, "distance") @ [1, -1, -1, 1]))
    expected = bend.fit().f_test(np.eye(2))
    close(large.compare(small).iloc[0][["F", "PR(>F)"]], [expected.fvalue, expected.pvalue])
    free, cubic = (cpca(f"distance ~ sex {bar}", growth).fit() for bar in ("", "| trend(3)"))
    close(free.compare(small), cubic.compare(small))


def test_fits_that_cannot_be_compared_say_why(df):
    res = cpca("y ~ g + x", df).fit()
    for other, message in [
        (cpca("y ~ g * x", df).fit(), "This fit is the smaller"),
        (cpca("y ~ z", df).fit(), "not nested"),
        (cpca("y ~ x + g", df).fit(), "same model"),
        (cpca("y ~ g | trend(1)", df).fit(), "both designs"),
        (cpca("y ~ g", df, scale=True).fit(), "total sums of squares"),
        (cpca("y1 ~ g", df).fit(), "different responses"),
        (cpca("y ~ g", df), r"\.fit\(\)"),
    ]:
        with pytest.raises(CPCAError, match=message):
            res.compare(other)
    with pytest.raises(CPCAError, match=r"larger\.compare\(smaller\)"):
        res.anova(res)


def test_the_remedy_for_different_rows_works(df):
    df.loc[3, "x"] = np.nan
    larger = cpca("y ~ g + x", df).fit()
    with pytest.raises(CPCAError, match=r"subset=larger\.G\.index"):
        larger.compare(cpca("y ~ g", df).fit())
    table = larger.compare(cpca("y ~ g", df, subset=larger.G.index).fit())
    close(table["PR(>F)"], larger.anova().loc[[("x", "Total")], "PR(>F)"])


@pytest.mark.parametrize(
    "habit, spelling",
    [
        ("loadings", r"components\(2\)\.loadings"),
        ("scores", r"components\(2\)\.scores"),
        ("explained_variance_ratio_", r"components\(2\)\.proportion"),
        ("t_test", "contrasts"),
        ("aic", "compare"),
        ("save", "export"),
        ("coef_", "params"),
        ("pvalue", "anova"),
        ("sumary", "Did you mean summary"),
    ],
)
def test_a_habit_is_told_our_spelling(df, habit, spelling):
    with pytest.raises(AttributeError, match=spelling):
        getattr(cpca("y ~ g", df).fit(), habit)


@pytest.mark.parametrize(
    "call, spelling",
    [
        (lambda res: res.anova(type="III"), "Use typ="),
        (lambda res: res.anova(by="margin"), "permutation_test"),
        (lambda res: res.summary(alpha=0.1), "conf_int"),
        (lambda res: res.permutation_test(random_state=1), "Use seed="),
        (lambda res: res.model.fit(n_components=2), r"components\(2\)"),
        (lambda res: res.model.fit(cov_type="HC3"), "equal_var=False"),
        (lambda res: res.components(n_components=2), "Use n="),
        (lambda res: res.vif(1.5, cut=2), "no arguments"),
        (lambda res: cpca("y ~ 1", standardize=True), "Use scale="),
        (lambda res: cp.permanova("y ~ 1", method="bray"), "Use distance="),
        (lambda res: cp.pls("y ~ 1", weigths="w"), "Did you mean 'weights'"),
    ],
)
def test_a_keyword_is_told_our_spelling_and_is_still_a_type_error(df, call, spelling):
    with pytest.raises(TypeError, match=spelling):
        call(cpca("y ~ g", df).fit())


def test_a_slope_that_differs_between_the_units_warns_and_the_remedy_works():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"id": np.repeat(range(30), 4)})
    level = rng.normal(size=30)[d.id]
    d["x"] = level + rng.normal(size=120)
    d["y"] = 3 * level - 0.5 * d.x + rng.normal(size=120)
    res = cpca("y ~ x + Error(id)", d).fit()
    with pytest.warns(CPCAWarning, match="each unit's mean of 'x'"):
        res.conf_int()
    assert "blends" in str(res.summary())
    d["mean_x"] = d.groupby("id").x.transform("mean")
    within = smf.ols("y ~ x + C(id)", d).fit()
    res = cpca("y ~ x + mean_x + Error(id)", d).fit()
    close([res.params.y.x, res.bse.y.x], [within.params.x, within.bse.x])


def test_predictions_from_contrasts_alone_warn_and_the_remedy_works(df):
    context = {"c": {"slope": [-2, -1, 0, 1, 2]}}
    res = cpca("y ~ g | c", df, context=context).fit()
    with pytest.warns(CPCAWarning, match=r"'1 \+'"):
        assert res.get_prediction(NEW).se_obs.isna().all(axis=None)
    level = cpca("y ~ g | 1 + c", df, context=context).fit().predict(NEW).mean(axis=1)
    close(level, df.groupby("g")[["y1", "y2", "y3", "y4", "y5"]].mean().mean(axis=1))
