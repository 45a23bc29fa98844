"""Simple effects and the MSE, against emmeans' joint_tests() and afex."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import STRATA, close, long_scores, sample

from cpca import CPCAError, CPCAWarning, cpca, datasets

R = json.loads((Path(__file__).parents[1] / "reference" / "contrasts.json").read_text())
STUDY = pd.DataFrame(R["study"])
PLOTS = pd.DataFrame(STRATA["plots"])
# Cells of two to four rows differ in spread, and R does not say so.
despite_spread = pytest.mark.filterwarnings("ignore:.*may be much too small")
BETWEEN = "treatment * gender"


def fit(layout):
    if layout == "strata":
        return cpca(f"y ~ {BETWEEN} * phase * hour + Error(id/(phase * hour))", long_scores()).fit()
    if layout == "long":
        return cpca(f"y ~ {BETWEEN} | phase * hour", long_scores(), subject="id").fit()
    tables = datasets.load("obrien_kaiser"), datasets.load("obrien_kaiser_columns")
    return cpca(f". ~ {BETWEEN} | phase * hour", *tables).fit()


def key(level, effect):
    return level.replace("X", ""), ":".join(sorted(effect.split(":")))


def agrees(ours, theirs, only=None):
    """R rounds F to three decimals and its df to two, but not p."""
    ours = ours.set_axis([str(key(" ".join(map(str, k[:-1])), k[-1])) for k in ours.index])
    theirs = pd.DataFrame(theirs)
    theirs.index = [str(key(*pair)) for pair in zip(theirs.level, theirs.effect, strict=True)]
    assert sorted(ours.index) == sorted(theirs.index)
    theirs = theirs if only is None else theirs[theirs.effect.map(only)]
    ours = ours.loc[theirs.index]
    assert len(ours) > 2
    close(ours["df_num"], theirs["df_num"])
    np.testing.assert_allclose(ours["df_den"], theirs["df_den"], rtol=0, atol=0.0051)
    np.testing.assert_allclose(ours["F"], theirs["F"], rtol=0, atol=0.00051)
    np.testing.assert_allclose(ours["p_uncorrected"], theirs["p"], rtol=1e-6)


@pytest.mark.parametrize("layout", ["wide", "long", "strata"])
def test_the_mse_and_the_corrected_df_are_afexs(layout):
    theirs = pd.DataFrame(R["afex"]).set_index("effect")
    ours = fit(layout).effect_table(3).loc[theirs.index]
    for column in theirs:
        close(ours[column], theirs[column], 1e-8)


@despite_spread
def test_between_subjects_they_agree_with_joint_tests():
    res = cpca("y ~ a * b * C(dose) + x", STUDY).fit()
    agrees(res.effect_table(by="a"), R["plain"]["a"])
    agrees(res.effect_table(3, by=["dose", "b"]), R["plain"]["both"])
    agrees(cpca("y ~ a * b * x", STUDY).fit().effect_table(by="a"), R["slopes"])


@pytest.mark.parametrize("by", ["V", "N"])
def test_in_a_split_plot_they_agree_with_joint_tests(by):
    agrees(cpca("y1 ~ V * N + Error(B/V)", PLOTS).fit().effect_table(by=by), R["strata"][by])


@despite_spread
def test_under_error_they_agree_with_afexs_univariate_model():
    res = fit("strata")
    agrees(res.effect_table(by="treatment"), R["univariate"]["treatment"])
    agrees(res.effect_table(by="phase"), R["univariate"]["phase"])
    agrees(res.effect_table(by=["gender", "hour"]), R["univariate"]["both"])


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_in_wide_data_each_level_has_its_own_error(layout):
    res = fit(layout)
    agrees(res.effect_table(by="treatment"), R["univariate"]["treatment"])
    agrees(res.effect_table(by=["phase", "hour"]), R["multivariate"]["cells"])
    table = res.effect_table(by="phase")
    agrees(table, R["multivariate"]["phase"], lambda effect: "hour" not in effect)
    theirs = pd.DataFrame(R["post"]).set_index("effect").rename(columns={"p": "PR(>F)"})
    for column in theirs:
        close(table.loc["post"].loc[theirs.index, column], theirs[column], 1e-8)


@despite_spread
def test_within_groups_long_and_wide_data_have_one_correction():
    wide, strata = (fit(layout).effect_table(by="treatment") for layout in ("wide", "strata"))
    close(strata.loc[wide.index], wide, 1e-8)
    close(wide.loc[("A", "hour"), "epsilon"], fit("wide").effect_table().loc["hour", "epsilon"])


@despite_spread
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"center": "both"}])
def test_an_effect_of_two_levels_is_the_square_of_its_contrast(seed, options):
    data = sample(seed, 60)
    data[["y1", "y2", "y3", "y4", "y5"]] += 1e5
    columns = pd.DataFrame({"k": list("iijjj")}, ["y1", "y2", "y3", "y4", "y5"])
    res = cpca("y ~ g * h + x | k", data, columns=columns, **options).fit()
    for factor, by in (("h", "g"), ("k", "g"), ("h", "k"), ("k", ["h", "g"]), ("h", ["k", "g"])):
        ours = res.effect_table(by=by).xs(factor, level="effect")
        contrast = res.contrasts(factor, by)
        close(ours["F"], contrast["t"] ** 2, 1e-7)
        close(ours["PR(>F)"], contrast["PR(>|t|)"], 1e-7)


@despite_spread
@pytest.mark.parametrize("right", ["sex * C(age)", "sex * C(age) + x"])
def test_with_missing_visits_they_are_the_squares_of_the_contrasts(right):
    visits = datasets.load("growth_long").drop([3, 6, 7, 50])
    visits["x"] = np.random.default_rng(0).normal(size=len(visits))
    res = cpca(f"distance ~ {right} + Error(subject)", visits).fit()
    ours = res.effect_table(by="age").xs("sex", level="effect")
    close(ours["F"], res.contrasts("sex", "age")["t"] ** 2, 1e-8)


def test_by_response_each_has_its_own_anova(df):
    table = cpca("y ~ g * h", df).fit().effect_table(by="response")
    alone = cpca("y3 ~ g * h", df).fit().effect_table(3)
    close(table.loc["y3"], alone.drop(columns="generalized_eta_sq"))


def test_the_sums_of_squares_are_those_of_each_level_alone():
    """With all interactions, only the error differs from that of a fit to one level."""
    for right, own in (
        ("a * poly(x, 2)", "poly(x, 2)"),
        ("a * (x + I(x**2))", "poly(x, 2)"),
        ("a / strain", "strain"),
    ):
        data = STUDY.assign(strain=STUDY.a + (STUDY.dose > 0).astype(str), x=STUDY.x * 1e3)
        data.loc[(data.a == "a1") & (data.dose == 10), "strain"] = "third"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*[Aa]liased")
            res = cpca(f"y ~ {right}", data).fit()
        table = res.effect_table(by="a").droplevel("effect")
        for level, line in table.iterrows():
            alone = cpca(f"y ~ {own}", data[data.a == level]).fit().anova().iloc[1]
            close(line["F"] * line["df_num"] * line["MSE"], alone["sum_sq"], 1e-7)
            assert line["df_num"] == alone["df"]


def test_an_empty_cell_takes_its_df(df):
    data = df[(df.g != "c") | (df.h != "v")]
    with pytest.warns(CPCAWarning, match="Aliased"):
        res = cpca("y1 ~ g * h", data).fit()
    with pytest.warns(CPCAWarning, match="the data lack"):
        assert res.effect_table(by="h")["df_num"].tolist() == [2, 1]
    with pytest.warns(CPCAWarning, match="the data lack"):
        assert res.effect_table(by="g")["F"].isna().tolist() == [False, False, True]


def test_a_small_group_of_large_spread_is_pointed_out():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(70, 3)) * np.repeat([5, 1], [10, 60])[:, None] + [0, 0, 9]
    res = cpca("Z ~ g | response", context={"Z": Z, "g": np.repeat(["few", "many"], [10, 60])})
    with pytest.warns(CPCAWarning, match=r"much too small.*contrasts\(equal_var=False\)"):
        res.fit().effect_table(by="g")


def test_what_cannot_be_right_is_refused(df, growth):
    visits = datasets.load("growth_long")
    context = {"k": list("iijjj"), "t": [0, 1, 0, 1, 2], "X": df[["x", "z"]].to_numpy()}
    for model, arguments, message in (
        (cpca("y1 ~ g * h", df), {"by": "g", "typ": 1}, "typ=3"),
        (cpca("y1 ~ g * h", df), {"by": "g", "typ": 2}, "typ=3"),
        (cpca("y1 ~ g * h", df), {"by": "gg"}, "Did you mean 'g'"),
        (cpca("y1 ~ g", df), {"by": "g"}, "no other variable"),
        (cpca("y1 ~ g * X", df, context=context), {"by": "g"}, "cannot follow 'X'"),
        (cpca("y ~ g | k * t", df, context=context), {"by": "k"}, "plain factors"),
        (cpca("distance ~ sex | response", growth, scale=True), {"by": "sex"}, "own units"),
        (cpca("distance ~ sex * age + Error(subject/age)", visits), {"by": "sex"}, "slopes"),
    ):
        with pytest.raises(CPCAError, match=message):
            model.fit().effect_table(**arguments)
