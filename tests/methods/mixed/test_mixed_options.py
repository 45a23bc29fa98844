"""What a mixed model takes, what it refuses, and its hard cases."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close
from visits import covariance, gls, trial

import cpca as cp
from cpca import CPCAError, CPCAWarning, cpca

SLOPES = "y ~ arm * time + (1 + time | s)"
Y = ["y0", "y1", "y2", "y3"]


def test_it_agrees_with_statsmodels():
    d = trial(subjects=40)
    res = cpca("y ~ arm + time + (1 | s)", d).fit()
    assert isinstance(res, cp.MixedResults)
    other = smf.mixedlm("y1 ~ arm + time", d, groups="s").fit(method="bfgs", gtol=1e-9)
    close(res.params.y1, other.fe_params, 1e-6)
    close(res.llf.y1, other.llf, 1e-8)
    close(res.variance_components.y1, [other.cov_re.iloc[0, 0], other.scale], 1e-5)


def test_a_balanced_split_plot_has_the_tests_of_error_strata():
    visits = cp.datasets.load("growth_long")
    mixed = cpca("distance ~ sex * C(age) + (1 | subject)", visits).fit()
    strata = cpca("distance ~ sex * C(age) + Error(subject)", visits).fit().anova()
    for term, df in (("sex", 25), ("C(age)", 75), ("sex:C(age)", 75)):
        line = mixed.response_tests(term, typ=1).iloc[0]
        close([line.F, line.df_den], [strata.loc[(term, "Total"), "F"], df], 1e-6)


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_a_response_with_gaps_has_the_fit_that_it_would_have_alone(typ):
    d = trial(subjects=24)
    d[Y] = d[Y].mask(np.random.default_rng(1).random((len(d), 4)) < 0.15)
    together = cpca("y ~ arm * visit + (1 | s)", d).fit()
    alone = cpca("y2 ~ arm * visit + (1 | s)", d.dropna(subset="y2")).fit()
    for name in ("params", "bse", "df_resid", "llf", "variance_components"):
        close(getattr(together, name).y2, getattr(alone, name).y2, 1e-6)
    for term in ("arm", "visit", ["visit", "arm:visit"]):
        tests = (res.response_tests(term, typ=typ, adjust="none") for res in (together, alone))
        close(*(table.loc["y2"] for table in tests), 1e-6)
    assert "4 of 4 responses have gaps" in str(together.summary())


def test_gaps_that_empty_a_cell_take_a_df_and_leave_its_mean_open():
    d = trial(subjects=24)
    is_lost = (d.arm == "drug") & (d.visit == "v3")
    res = cpca("y ~ arm * visit + (1 | s)", d.assign(y0=d.y0.mask(is_lost))).fit()
    with pytest.warns(CPCAWarning, match="Aliased"):
        alone = cpca("y0 ~ arm * visit + (1 | s)", d[~is_lost]).fit()
    tests = res.response_tests("arm:visit", adjust="none")
    assert list(tests.df_num) == [2, 3, 3, 3]
    close(tests.loc["y0"], alone.response_tests("arm:visit", adjust="none").loc["y0"], 1e-6)
    assert list(res.response_tests("arm", typ=3).F.isna()) == [True, False, False, False]
    with pytest.warns(CPCAWarning, match="not estimable"):
        means = res.means("arm", "visit")["mean"]
    assert list(means.index[means.isna()]) == [("drug", "v3", "y0")]
    assert res.predict().y0.isna().equals(is_lost.rename("y0"))


def test_a_column_design_makes_its_scores_the_responses():
    d = trial()
    contrasts = {"gain": [-1, 0, 0, 1], "step": [-1, 1, 0, 0]}
    res = cpca(f"{SLOPES} | c", d, context={"c": contrasts}).fit()
    scores = d.assign(gain=d.y3 - d.y0, step=d.y1 - d.y0)
    expected = cpca("gain + step ~ arm * time + (1 + time | s)", scores).fit()
    assert list(res.params.columns) == ["gain", "step"]
    close(res.params, expected.params, 1e-6)
    close(res.bse, expected.bse, 1e-6)


def test_scaling_changes_the_shares_but_no_test_or_mean():
    d = trial()
    d["y0"] *= 1000
    raw = cpca(SLOPES, d).fit()
    scaled = cpca(SLOPES, d, scale=True).fit()
    close(scaled.params, raw.params / d[Y].std(), 1e-6)
    close(scaled.pvalues, raw.pvalues, 1e-6)
    close(scaled.means("arm"), raw.means("arm"), 1e-6)
    close(scaled.predict(), raw.predict(), 1e-6)
    close(scaled.anova(), cpca(SLOPES, d.assign(**(d[Y] / d[Y].std()))).fit().anova(), 1e-6)


def test_a_condition_is_fitted_first_and_gets_no_test():
    d = trial()
    res = cpca("y ~ time + Condition(x) + (1 | s)", d).fit()
    plain = cpca("y ~ x + time + (1 | s)", d).fit()
    close(res.response_tests(), plain.response_tests("time"), 1e-6)
    close(res.components().loadings, plain.components(rows="time").loadings, 1e-6)
    assert list(res.permutation_test(permutations=19, seed=0).index) == ["time"]


def test_the_shares_are_the_variances_of_the_model():
    d = trial()
    res = cpca(SLOPES, d).fit()
    table = res.anova()
    close(table.variance.drop("Total").sum(), table.variance["Total"])
    fixed = table.variance[["arm", "time", "arm:time"]].sum()
    close(fixed, res.fittedvalues.var(ddof=0).sum())
    close(table.variance["Residual"], res.scale.sum())
    at_random = sum(np.diag(covariance(res, d, y)).mean() for y in Y)
    close(table.variance["(1 + time | s)"] + table.variance["Residual"], at_random)


def test_the_equal_baseline_model():
    d = trial(subjects=24)
    d["treated"] = 1.0 * ((d.arm == "drug") & (d.visit != "v0"))
    res = cpca("y ~ visit + visit:treated + (1 + time | s)", d).fit()
    visits = pd.get_dummies(d.visit).to_numpy(float)
    X = np.hstack([visits, visits[:, 1:] * d[["treated"]].to_numpy()])
    V = covariance(res, d, "y0")
    effects = gls(X, V, d.y0)[4:]
    close(res.params.y0.iloc[-3:], effects, 1e-8)
    spread = np.linalg.inv(X.T @ np.linalg.solve(V, X))[4:, 4:]
    test = res.response_tests("visit:treated").loc["y0"]
    close([test.F, test.df_num], [effects @ np.linalg.solve(spread, effects) / 3, 3], 1e-8)
    assert res.permutation_test(permutations=19, seed=0).loc["visit:treated", "df"] == 3


def test_variances_of_zero_are_counted_and_give_least_squares():
    rng = np.random.default_rng(0)
    d = trial(width=60)
    noise = d.filter(like="y").columns
    d[noise] = rng.normal(size=(len(d), 60))
    res = cpca("y ~ time + (1 | s)", d).fit()
    is_zero = res.variance_components.loc[("s", "Intercept")] == 0
    assert 20 < is_zero.sum() < 45 and res.converged.all()
    assert f"a variance of 0 in {is_zero.sum()} of 60 responses" in " ".join(
        str(res.summary()).split()
    )
    ols = cpca("y ~ time", d).fit()
    close(res.pvalues.loc[:, is_zero], ols.pvalues.loc[:, is_zero], 1e-6)


def test_a_response_that_does_not_converge_is_named_and_has_no_p():
    d = trial()
    d["y1"] = d.groupby("s").y1.transform("mean")
    with pytest.warns(CPCAWarning, match="did not converge for 1 response.*y1"):
        res = cpca("y ~ time + (1 | s)", d).fit()
    assert list(res.converged) == [True, False, True, True]
    assert list(res.pvalues.isna().all()) == [False, True, False, False]
    assert list(res.response_tests().p_adj.isna()) == [False, True, False, False]
    others = cpca("y0 + y2 + y3 ~ time + (1 | s)", d).fit()
    close(res.anova(), others.anova(), 1e-6)
    tests = (one.permutation_test(permutations=99, seed=0) for one in (res, others))
    close(*(table[["F", "PR(>F)"]] for table in tests), 1e-6)
    with pytest.warns(CPCAWarning, match="max_iter"):
        assert not cpca(SLOPES, trial()).fit(max_iter=1).converged.any()


def test_responses_with_nothing_to_fit_do_not_disturb_the_others():
    d = trial()
    d = d.assign(y4=7.0, y5=d.y0.where(d.time == 0), y6=d.y0.where(d.index < 1))
    with pytest.warns(CPCAWarning) as caught:
        res = cpca("y ~ time + (1 | s)", d).fit()
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(name in messages for name in ("y4", "y5", "y6"))
    assert res.pvalues[["y4", "y5", "y6"]].isna().all(axis=None)
    close(res.bse[Y], cpca("y ~ time + (1 | s)", trial()).fit().bse, 1e-6)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("time + (1 | row)", "each row has one row"),
        ("time + (1 | one)", "only one one"),
        ("C(s) + (1 | s)", "cannot identify.*fixed terms"),
        ("time + (1 + visit | s)", "cannot identify.*slope"),
        ("time + (1 + arm | s)", "cannot identify.*must vary within each s"),
        ("time + (1 + one | s)", "constant"),
        ("time + (1 | s) + (1 | again)", "cannot identify"),
        ("time + (1 | s) + Error(s)", "not both"),
        ("time * (1 | s)", "must stand alone"),
        ("time + ( | s)", "Cannot read the random term"),
        ("time + (1 | nobody)", "nobody"),
        ("time + (1 | s) | equal(y0, y1)", "takes no equal"),
        ("time | (1 | s)", "row design"),
    ],
)
def test_a_formula_that_cannot_be_fitted_says_why(right, message):
    d = trial().assign(row=lambda d: d.index, one=1.0, again=lambda d: -d.s)
    with pytest.raises(CPCAError, match=message):
        cpca(f"y ~ {right}", d)


@pytest.mark.parametrize(
    "options",
    [
        {"freq_weights": "f"},
        {"row_metric": "f"},
        {"col_metric": "residual"},
        {"center": "rows"},
        {"missing": "impute"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_options_are_refused_with_the_reason(options):
    with pytest.raises(CPCAError, match="A mixed model"):
        cpca(SLOPES, trial().assign(f=2), **options)


def test_other_fits_and_containers_are_refused():
    d = trial()
    for options in ({"n": 1}, {"robust": "huber"}, {"monotone": True}):
        with pytest.raises(CPCAError, match="A mixed model"):
            cpca(SLOPES, d).fit(**options)
    with pytest.raises(CPCAError, match="in memory"):
        cpca("Z ~ time + (1 | s)", d, context={"Z": da.from_array(d[Y].to_numpy())})
    with pytest.raises(CPCAError, match="missing values"):
        cpca(SLOPES, d.assign(y0=d.y0.mask(d.index == 0)), missing="raise")
    with pytest.raises(CPCAError, match="Only fixed terms"):
        cpca(SLOPES, d).fit().response_tests("s")


@pytest.mark.parametrize("method", [cp.ca, cp.mca, cp.dbrda, cp.permanova])
@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")  # the data have random slopes
def test_in_other_methods_an_intercept_is_an_error_stratum(method):
    d = trial()
    d[Y] = 1 + (d[Y] > 0) + 1.0 * (d[Y] > 1)

    def table(units):
        if method is cp.permanova:
            return method(f"y ~ arm + time + {units}", d, permutations=19, seed=0)
        return method(f"y ~ arm + time + {units}", d).fit().anova()

    with pytest.raises(CPCAError, match=r"no random slopes.*equal_var=False"):
        table("(1 + time | s)")
    pd.testing.assert_frame_equal(table("(1 | s)"), table("Error(s)"))


def test_the_warnings_of_error_strata_name_a_mixed_formula_that_works():
    d = trial(subjects=40)
    with pytest.warns(CPCAWarning, match=r"\(1 \+ time \| s\)"):
        cpca("y ~ arm * time + Error(s)", d).fit().anova()
    assert cpca(SLOPES, d).fit().converged.all()


def test_both_arms_of_an_equal_baseline_model_start_from_one_point():
    d = trial(subjects=24)
    res = cpca("y ~ C(time) + C(time):I((arm == 'drug') & (time > 0)) + (1 | s)", d).fit()
    means = res.means("time", "arm")["mean"].unstack("arm")
    first = means.xs(d.time.min(), level="time")
    close(first.iloc[:, 0], first.iloc[:, 1])
    assert means.notna().to_numpy().all() and not np.allclose(means.iloc[:, 0], means.iloc[:, 1])


def test_an_interaction_may_be_named_without_its_coding():
    res = cpca("y ~ arm * C(time) + (1 | s)", trial()).fit()
    close(res.response_tests("time:arm"), res.response_tests("arm:C(time)"))


def test_no_origin_moves_the_components_or_their_bootstrap():
    d = trial(subjects=16)
    d["y0"] = d.y0.mask((d.arm == "drug") & (d.visit == d.visit.max()))
    moved = d.assign(y0=d.y0 + 100, time=d.time + 2000)
    drug = "visit:I((arm == 'drug') & (visit != 'v0'))"
    for right, term in (
        ("arm * visit", "arm:visit"),
        ("arm * time", "arm"),
        (f"visit + {drug}", drug),
    ):
        first, second = (
            cpca(f"y ~ {right} + (1 | s)", one).fit().components(1, term) for one in (d, moved)
        )
        close(first.loadings, second.loadings, 1e-6)
        close(first.bootstrap(5, seed=0).se, second.bootstrap(5, seed=0).se, 1e-6)


def test_a_response_of_too_few_values_has_no_estimates_and_no_loadings():
    d = trial()
    d["y8"] = (50 * d.y0).where(d.index.isin(d.groupby(["arm", "visit"]).head(1).index[:3]))
    d["y9"] = np.nan
    with pytest.warns(CPCAWarning, match="Too few rows.*'y8', 'y9'"):
        res = cpca("y ~ arm * visit + (1 | s)", d).fit()
    for table in (res.params, res.variance_components, res.random_effects, res.predict()):
        assert table[["y8", "y9"]].isna().to_numpy().all()
    without = cpca("y ~ arm * visit + (1 | s)", d.drop(columns=["y8", "y9"])).fit()
    close(res.components(2).proportion, without.components(2).proportion)


def test_the_overall_test_warns_where_it_cannot_hold_its_level():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"s": np.repeat(range(80), 4), "time": np.tile(range(4), 80)})
    d["arm"] = np.where(d.s < 4, "a", "b")
    y = rng.normal(size=(320, 3)) + rng.normal(size=(80, 3))[d.s]
    wider = y * np.where(d[["s"]] < 4, 3, 1)
    with pytest.warns(CPCAWarning, match="fewer than six units"):
        cpca("y ~ arm + (1 | s)", d, context={"y": wider}).fit().permutation_test(permutations=9)
    stays = (d.time < 2) | (y[::4, 0][d.s] < 0)
    with pytest.warns(CPCAWarning, match="as under dropout"):
        cpca("y ~ time + (1 | s)", d, subset=stays).fit().permutation_test(permutations=9)
    cpca("y ~ arm + time + (1 | s)", d).fit().permutation_test(permutations=9)
    for random in ("(1 | s) + (time | s)", "(C(time) || s)"):
        with pytest.raises(CPCAError, match="the same intercept"):
            cpca(f"y ~ time + {random}", d)
