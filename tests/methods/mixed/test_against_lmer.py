"""The fit and its tests by response, against lmerTest and emmeans."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import close

from cpca import cpca

STUDIES = json.loads((Path(__file__).parents[2] / "reference" / "mixed.json").read_text())
each_study = pytest.mark.parametrize("name", STUDIES)


@cache
def fitted(name):
    study = STUDIES[name]
    data = pd.DataFrame(study["data"])
    return cpca(f"y ~ {study['right']}", data, weights="w").fit()


def regular(name):
    """The responses for which lmer converged, off the boundary."""
    answers = {y: lmer for y, lmer in STUDIES[name]["lmer"].items() if lmer["is_regular"]}
    assert answers
    return answers.items()


@each_study
def test_the_criterion_is_never_worse_than_lmers(name):
    res = fitted(name)
    assert res.converged.all()
    for y, lmer in STUDIES[name]["lmer"].items():
        assert lmer["criterion"] - 0.5 < -2 * res.llf[y] < lmer["criterion"] + 1e-6
    for y, lmer in regular(name):
        assert -2 * res.llf[y] == pytest.approx(lmer["criterion"], abs=1e-6)


@each_study
def test_coefficients_errors_and_df(name):
    res = fitted(name)
    for y, lmer in regular(name):
        estimate, se, df = np.transpose(lmer["coefficients"])
        close(res.params[y], estimate, 1e-5)
        np.testing.assert_allclose(res.bse[y], se, 1e-5)
        np.testing.assert_allclose(res.df_resid[y], df, 1e-3)
        np.testing.assert_allclose(
            res.pvalues[y], 2 * stats.t.sf(abs(estimate / se), df), 1e-3, 1e-6
        )
        close(res.conf_int(0.1)[y, "upper"], estimate + se * stats.t.ppf(0.95, df), 1e-4)


@each_study
def test_variances_and_predicted_effects(name):
    """lmer orders its terms by their number of units, so both sides are sorted."""
    res = fitted(name)
    for y, lmer in regular(name):
        close(np.sort(res.variance_components[y]), np.sort(lmer["variances"]), 1e-4)
        close(res.scale[y], lmer["variances"][-1], 1e-4)
        close(np.sort(res.random_effects[y]), np.sort(lmer["effects"]), 1e-4)


def test_the_variances_and_effects_have_the_right_labels():
    res = fitted("slopes")
    y, lmer = next(iter(regular("slopes")))
    effects = ["Intercept", "time", "cov(Intercept, time)"]
    assert list(res.variance_components.index) == [*(("s", e) for e in effects), ("Residual",) * 2]
    close(res.variance_components[y], lmer["variances"], 1e-4)
    slopes = res.random_effects.loc[("s", "time"), y]
    assert list(slopes.index) == list(range(16))
    close(slopes, lmer["effects"][16:], 1e-4)


@each_study
@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.filterwarnings("ignore:Type 3 tests 'g' where 'time' is 0")
def test_the_f_of_each_term(name, typ):
    res = fitted(name)
    for y, lmer in regular(name):
        for line in lmer["anova"][typ - 1]:
            if (name, typ, line["term"]) == ("slopes", 2, "g"):
                continue  # see the next test
            test = res.response_tests(line["term"], typ=typ).loc[y]
            assert test.F == pytest.approx(line["F"], rel=1e-4)
            # With several df, lmerTest's depend on the coding, and ours do not.
            assert test.df_den == pytest.approx(line["df"], rel=1e-3 if test.df_num == 1 else 0.02)


def test_type_2_does_not_depend_on_the_origin_of_a_covariate():
    """lmerTest's compares the groups at time 0. Ours is that of car and statsmodels."""
    data = pd.DataFrame(STUDIES["slopes"]["data"])
    later = cpca("y ~ g * time + (1 + time | s)", data.assign(time=data.time + 50)).fit()
    close(later.response_tests("g"), fitted("slopes").response_tests("g"), 1e-5)
    swapped = cpca("y ~ time * g + (1 + time | s)", data).fit()
    close(swapped.response_tests("g", typ=1), fitted("slopes").response_tests("g"), 1e-5)


def test_p_values_are_adjusted_over_the_responses():
    table = fitted("intercepts").response_tests("visit")
    close(table["PR(>F)"], stats.f.sf(table.F, 2, table.df_den))
    close(table.p_adj, multipletests(table["PR(>F)"], method="fdr_bh")[1])


@pytest.mark.parametrize("name", ["intercepts", "gaps"])
def test_means_and_contrasts_are_emmeans(name):
    res = fitted(name)
    means = res.means("g", "visit")
    contrasts = res.contrasts("visit", by="g")
    for y, lmer in regular(name):
        own = means.xs(y, level="response")[["mean", "se", "df"]]
        np.testing.assert_allclose(own, pd.DataFrame(lmer["means"]), 1e-3)
        own = contrasts.xs(y, level="response")[["estimate", "se", "df"]]
        np.testing.assert_allclose(own.abs(), pd.DataFrame(lmer["contrasts"]).abs(), 1e-3)
