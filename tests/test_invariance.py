"""Results must not depend on units, coding, order, or which other rows are present."""

import numpy as np
import pandas as pd
import pytest
from support import close, sample

from cpca import CPCAError, CPCAWarning, cpca, datasets, gmanova, pairs


@pytest.fixture
def curves():
    long = datasets.load("growth_long")
    return gmanova("distance ~ sex | age", long, subject="subject").fit()


def test_a_hypothesis_value_is_in_the_units_and_labels_of_params(curves):
    m = curves.params
    for value in (m, m.iloc[::-1, ::-1], m.to_numpy()):
        close(curves.hypothesis(value=value).mv_test()["PR(>F)"], np.ones(4))
    close(curves.hypothesis(cols="age", value=0.5).params["age"], [0.5, 0.5])
    close(curves.hypothesis(cols="age", value=m["age"].iloc[::-1]).params, m)
    close(curves.hypothesis(rows="sex", value=m.iloc[1, ::-1]).params, m)
    with pytest.raises(CPCAError, match="Relabel"):
        curves.hypothesis(value=m.add_prefix("x"))
    with pytest.raises(CPCAError, match="shape"):
        curves.hypothesis(value=[1, 2])


def test_restricted_estimates_ignore_the_predictors_units(df):
    def restricted(data):
        return gmanova("y ~ x + z | trend(1)", data).fit().hypothesis(["x", "z"]).params.iloc[0]

    close(restricted(df.assign(x=df.x * 1e8, z=df.z / 1e8)), restricted(df))


def test_multivariate_tests_ignore_the_responses_units(df):
    extreme = df.assign(y1=df.y1 * 1e6, y2=df.y2 / 1e6)
    close(cpca("y ~ g", extreme).fit().mv_test(), cpca("y ~ g", df).fit().mv_test())


def test_varimax_gives_no_direction_to_rounding_noise():
    def rotated(step):
        context = {"at": step * np.arange(1, 6)}
        res = cpca("y ~ g + x + z | trend(3, at=at)", sample(width=5), context=context).fit()
        return res.components(2, cols=["linear", "cubic"]).rotate().ss

    close(rotated(0.1), rotated(1))
    close(rotated(10), rotated(1))


@pytest.mark.parametrize("design", ["0 + g * h", "0 + h * g", "C(g, Sum) * C(h, Helmert)"])
def test_type_3_adjusts_the_intercept_however_it_is_coded(df, design):
    def table(rows):
        return cpca(f"y ~ {rows} | trend(1)", df).fit().anova(typ=3)

    close(table(design).loc["Intercept"], table("g * h").loc["Intercept"])
    close(np.sort(table(design).sum_sq), np.sort(table("g * h").sum_sq))


def test_type_3_says_when_an_empty_cell_defeats_it(df):
    with pytest.warns(CPCAWarning, match="Aliased"):
        res = cpca("y ~ g * h", df[(df.g != df.g.iloc[0]) | (df.h != df.h.iloc[0])]).fit()
    with pytest.warns(CPCAWarning, match="Type 3 leaves"):
        res.anova(typ=3)


def test_what_a_singular_metric_ignores_stays_in_the_residual():
    growth = datasets.load("growth")
    res = cpca("distance ~ sex | trend(2)", growth, col_metric=[1, 1, 1, 0]).fit()
    close(res.fittedvalues + res.resid, growth.filter(like="distance"))
    close(res.anova().sum_sq.xs("Residual", level="cols"), np.zeros(3))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "{x / x.max()}", "I(x.rank())"])
def test_a_term_that_reads_other_rows_cannot_predict(df, term):
    with pytest.raises(CPCAError, match="depends on the other rows"):
        cpca(f"y ~ {term}", df).fit().predict(df.head(5))


def test_terms_that_remember_or_go_row_by_row_can(df):
    res = cpca("y ~ scale(x) + bs(z, df=4) + C(g) + I(x**2) + I(z > 0)", df).fit()
    close(res.predict(df.head(1)), res.fittedvalues.head(1))


def test_responses_that_read_other_rows_cannot_be_transformed(df):
    with pytest.raises(CPCAError, match="depends on the other rows"):
        cpca("{y - y.mean()} ~ 1", df).fit().components(2).transform(df.head(1))
    for responses in ("scale(y)", "np.exp(y)", "chord(y)"):
        pcs = cpca(f"{responses} ~ 1", df).fit().components(2)
        close(pcs.transform(df.head(1)), pcs.scores.head(1))


@pytest.mark.parametrize("function", ["hellinger", "chord", "clr"])
def test_row_profiles_refuse_a_long_column(function):
    long = datasets.load("growth_long")
    with pytest.raises(CPCAError, match="pivot"):
        cpca(f"{function}(distance) ~ sex | age", long, subject="subject")


def test_tests_of_the_mean_that_would_mislead_are_declined():
    growth = datasets.load("growth")
    scaled = cpca("distance ~ sex | trend(1)", growth, scale=True).fit()
    for by in ("model", "component"):
        with pytest.raises(CPCAError, match="intercept has no test"):
            scaled.permutation_test(by, rows="Intercept", cols="linear")
    table = cpca("distance ~ sex | trend(1)", growth).fit().permutation_test(strata="sex")
    assert "too few strata" in table.scheme["Intercept", "linear"]
    with pytest.raises(CPCAError, match="one row a permutation"):
        scaled.permutation_test(permutations=[[0, 1], [1]])


def test_unlabelled_features_say_which_order_they_take():
    with pytest.warns(CPCAWarning, match="taken as 'b', 'c', 'a'"):
        design = pairs(pd.Index(["b-c", "a-c", "a-b"]), features=np.array([[1.0], [2], [4]]))
    close(design.iloc[:, 0], [-1, 2, 3])
