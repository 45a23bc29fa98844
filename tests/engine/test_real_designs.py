"""Error() on the designs that studies have, against aov, lmer, emmeans and clubSandwich."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from laws.designs import STUDIES, grid, named
from scipy import stats
from support import close, dummies

from cpca import CPCAError, CPCAWarning, cpca
from cpca.engine import absorbed_side

R = json.loads((Path(__file__).parents[1] / "reference" / "real_designs.json").read_text())
FEW = {"permutations": 99, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore:The p of")


def table_of(name):
    return pd.DataFrame(R["studies"][name]["data"])


def fitted(name, right=None):
    return cpca(f"y0 ~ {right or R['studies'][name]['formula']}", table_of(name), context={}).fit()


def same_as_aov(res, lines):
    """aov gives a term a line in each stratum that it reaches, and ours is one of them."""
    ours = res.anova().droplevel("cols").dropna(subset="F").drop("Intercept")
    theirs = pd.DataFrame(lines)
    theirs.index = [
        (frozenset(term.split(":")), stratum)
        for term, stratum in zip(theirs.term, theirs.stratum, strict=True)
    ]
    assert {key[0] for key in theirs.index} == {frozenset(term.split(":")) for term in ours.index}
    for term, line in ours.iterrows():
        stratum = line.get("error", "Residual").removeprefix("Error(").removesuffix(")")
        if stratum == "Residual":
            stratum = res._analysis.rows.design.single_rows[6:-1] or "Within"
        expected = theirs.loc[[(frozenset(term.split(":")), stratum)]].iloc[0]
        close(line["F"], expected["F"], 1e-7)
        close(line["PR(>F)"], expected["p"], 1e-5)


@pytest.mark.parametrize("fewest", [200, 1])
@pytest.mark.parametrize("name", [name for name in R["studies"] if "dropout" not in name])
def test_complete_designs_agree_with_aov(name, fewest, monkeypatch):
    monkeypatch.setattr(absorbed_side, "FEWEST_LEVELS", fewest)
    same_as_aov(fitted(name), R["aov"][name])


def test_type_1_takes_a_later_covariate_in_its_turn():
    res = fitted("covariate at each level", "g + x + Error(s)")
    same_as_aov(res, R["later_covariate"])
    close(res.permutation_test(**FEW)["F"], res.anova()["F"].dropna().iloc[1:])
    fewer = cpca("y0 ~ g + x + Error(s)", table_of("covariate at each level").iloc[1:]).fit()
    close(fewer.anova().F["g"], res.anova().F["g"], 0.1)


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("coding", ["{}", "C({}, Sum)", "C({}, Treatment('b'))"])
def test_a_confounded_interaction_lies_between_the_blocks_in_any_coding(coding, typ):
    d = table_of("confounded interaction")
    terms = [coding.format(name) for name in "ght"]
    res = cpca(f"y0 ~ {' * '.join(terms)} + Error(s)", d).fit()
    means = d.groupby("s").y0.mean()
    expected = stats.ttest_ind(means[::2], means[1::2]).statistic ** 2
    for table in (res.anova(typ), res.permutation_test(typ=typ, **FEW)):
        line = table.loc[":".join(terms)].iloc[0]
        close(line["F"], expected)
        assert line["error"] == "Error(s)"
    close(res.anova()["sum_sq"].iloc[1:-1].sum(), res.total_ss)


def test_carry_over_as_a_variable_of_its_own():
    d = table_of("carry-over")
    d["carry"] = np.where(d.t == "b", d.g == "a", False)
    lines = cpca("y0 ~ t + g + carry + Error(s)", d).fit().anova().droplevel("cols")
    close(lines.F[["carry", "t", "g"]], [line["F"] for line in R["aov"]["carry-over"]])


def test_a_subject_who_changes_group_leaves_the_test_between_the_subjects():
    res = fitted("one subject changes group")
    assert res.anova().error["g"].item() == "Error(s)"
    assert res.permutation_test(**FEW).scheme["g"].item().endswith("whole s")
    assert "'g' changes within a few" in " ".join(str(res.summary()).split())


def test_an_effect_only_between_the_units_is_announced_and_the_remedy_finds_it():
    rng = np.random.default_rng(0)
    d = grid(s=30, t=4).assign(level=lambda d: rng.normal(size=30)[d.s])
    d = d.assign(x=d.level + 0.05 * rng.normal(size=120), y=2 * d.level + rng.normal(size=120))
    with pytest.warns(CPCAWarning, match="add each unit's mean of it"):
        assert cpca("y ~ x + Error(s)", d).fit().anova()["PR(>F)"]["x"].item() > 0.05
    d["mean_x"] = d.groupby("s").x.transform("mean")
    assert cpca("y ~ mean_x + x + Error(s)", d).fit().anova()["PR(>F)"]["mean_x"].item() < 1e-9


@pytest.mark.parametrize("term", ["time", "center(time)", "{3 * time + 100}"])
@pytest.mark.parametrize("trials", [1, 3])
def test_a_numeric_time_in_error_is_the_test_of_the_subjects_slopes(term, trials):
    d = table_of("own slopes").iloc[:: 3 // trials]
    slopes = [np.polyfit(own.time, own.y0, 1)[0] for _, own in d.groupby("s")]
    res = cpca(f"y0 ~ {term} + Error(s/time)", d).fit()
    expected = stats.ttest_1samp(slopes, 0)
    close(res.effect_table()[["F", "PR(>F)"]].iloc[0], [expected.statistic**2, expected.pvalue])
    close(res.pvalues.iloc[1], expected.pvalue)
    signs = 1 - 2 * np.indices([2] * 12).reshape(12, -1).T
    close(
        res.permutation_test()["PR(>F)"], np.mean(np.abs(signs @ slopes) > abs(sum(slopes)) - 1e-9)
    )
    left = res.components(1, "Residual")
    close(left.transform(d), left.scores)


def test_whole_plots_at_numeric_doses_keep_their_stratum_for_the_subplots():
    d = table_of("split plot in blocks").assign(dose=lambda d: d.g.map({"a": 0, "b": 1, "c": 5}))
    lines = cpca("y0 ~ dose + h + Error(s/dose)", d).fit().anova().droplevel("cols")
    close(lines.F["h"], cpca("y0 ~ g + h + Error(s/g)", d).fit().anova().F["h"].item())
    assert lines.df["Error(s:dose)"] == 5 and lines.df["Error(s:C(dose))"] == 6


@pytest.mark.parametrize("factor", ["g", "t"])
@pytest.mark.parametrize("name", list(R["lmer"]))
def test_contrasts_beside_a_covariate_are_close_to_lmers(name, factor):
    """The variances come from mean squares here, and from REML there."""
    ours = fitted(name).contrasts(factor)
    theirs = pd.DataFrame(R["lmer"][name][factor])
    assert np.abs((ours["estimate"].to_numpy() - theirs.estimate) / theirs.SE).max() < 0.1
    close(ours["se"].to_numpy() / theirs.SE, 1, 0.05)


@pytest.mark.parametrize("error", ["s", "s + t"])
def test_those_contrasts_are_generalised_least_squares(error):
    d = table_of("covariate at each level, dropout")
    res = cpca(f"y0 ~ x + g + Error({error})", d).fit()
    error_strata = res._analysis.error_strata
    X = res.G.to_numpy()
    y = d.y0.to_numpy()
    sums = [np.sum(error_strata.side.project(one, y[:, None]) ** 2) for one in error_strata.spaces]
    *of_units, residual = error_strata.variances(np.array(sums) / error_strata.dfs)
    V = residual * np.eye(len(d))
    for variance, units in zip(of_units, error.split(" + "), strict=True):
        V += variance * dummies(d[units]) @ dummies(d[units]).T
    covariance = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    estimate = (covariance @ X.T @ np.linalg.solve(V, y))[2]
    close(res.contrasts("g")[["estimate", "se"]].iloc[0], [-estimate, covariance[2, 2] ** 0.5])


def test_contrasts_under_unequal_spread_are_welchs_and_clubsandwichs():
    columns = ["estimate", "se", "df"]
    ours = fitted("covariate at each level", "g + x").contrasts("g", reference="a", equal_var=False)
    close(ours[columns], pd.DataFrame(R["hc2"]).iloc[[1], :3])
    d = table_of("split plot, unequal spread")
    ours = fitted("split plot, unequal spread").contrasts("t", reference="a", equal_var=False)
    close(ours[columns], pd.DataFrame(R["cr2"]).iloc[2:, :3])
    means = d.groupby("s").agg({"g": "first", "y0": "mean"})
    welch = stats.ttest_ind(means.y0[:6], means.y0[6:], equal_var=False)
    for right, data in (("g", means), ("g * t + Error(s)", d)):
        ours = cpca(f"y0 ~ {right}", data).fit().contrasts("g", equal_var=False)
        close(ours[["t", "PR(>|t|)"]].iloc[0], [welch.statistic, welch.pvalue])
    with pytest.raises(CPCAError, match="are crossed"):
        fitted("subjects and items").contrasts("g", equal_var=False)


@pytest.mark.parametrize("right", ["genotype / strain", "genotype / number", "genotype + strain"])
@pytest.mark.filterwarnings("ignore:Aliased columns of the row term 'strain'")
def test_means_beside_a_nested_factor_agree_with_emmeans(right):
    d = pd.DataFrame(R["plants"])
    d["number"] = d.groupby("genotype").strain.transform(
        lambda x: list("pqrs"[k] for k in pd.factorize(x)[0])
    )
    res = cpca(f"y ~ bed + {right}", d).fit()
    for factor, expected in R["nested"].items():
        close(res.means(factor)[["mean", "se"]], pd.DataFrame(expected)[["emmean", "SE"]])


@pytest.mark.parametrize("trials", [1, 2])
def test_a_factor_named_only_in_error_is_announced(trials):
    d = grid(s=8, visit=3, trial=trials).assign(y=lambda d: np.sin(d.index), g=lambda d: d.s % 2)
    d["phase"] = np.array(["pre", "mid", "post"])[d.visit]
    with pytest.warns(CPCAWarning, match=r"'phase' is named only in Error\(\).* \* C\(phase\)"):
        cpca("y ~ g + Error(s/phase)", d)
    assert "C(phase)" in cpca("y ~ g * C(phase) + Error(s/phase)", d).fit().anova().index
    cpca("y ~ g + Error(s/cask)", named(grid(s=8, cask=3, trial=2), "cask").assign(y=1.0, g=0.0))


def test_dropout_that_distorts_the_components_is_announced_and_the_remedy_works():
    rng = np.random.default_rng(0)
    d = named(grid(s=200, t=3), "t")
    Y = np.outer(rng.normal(size=200)[d.s], [1, 1, 1, 0, 0, 0]) + 0.3 * rng.normal(size=(600, 6))
    Y += np.outer(d.t == "c", [0, 0, 0, 0.3, 0.3, 0.3])
    is_seen = ~((d.t == "c") & (Y[::3, 0][d.s] > 0.25))
    res = cpca("y ~ t + Error(s)", d.join(pd.DataFrame(Y).add_prefix("y"))[is_seen]).fit()
    for call in (res.anova, res.components, lambda: res.permutation_test(**FEW)):
        with pytest.warns(CPCAWarning, match=r"components\(rows=\['t'\]\)"):
            call()
    assert "distorts" in str(res.summary())
    assert np.sum(res.components(1, rows=["t"]).v.to_numpy()[:3] ** 2) < 0.1


@pytest.mark.parametrize("name", ["random slopes", "trials without their error"])
@pytest.mark.parametrize("kept", [1, 0.85])
def test_an_effect_that_differs_among_subjects_is_announced(name, kept):
    study = STUDIES[name]
    res = study.fit(study.draw(np.random.default_rng(0)).sample(frac=kept, random_state=0))
    for call in (res.anova, lambda: res.permutation_test(**FEW)):
        with pytest.warns(CPCAWarning, match=f"'{study.term}'.* differs among the units of Error"):
            call()
    assert "differs among" in " ".join(str(res.summary()).split())
    assert res.permutation_test(equal_var=False, **FEW)["PR(>F)"][study.term].item() > 0.05


def test_a_later_curve_leaves_the_test_of_the_slopes_as_it_is():
    d = table_of("own slopes").assign(time=lambda d: 2 * d.time + 2)
    expected = cpca("y0 ~ time + Error(s/time)", d).fit().anova().F["time"].item()
    res = cpca("y0 ~ time + I(time**2) + Error(s/time)", d).fit()
    close(res.anova().F["time"], expected)
    close(res.permutation_test(**FEW).F["time"], expected)


def test_means_beside_own_slopes_are_those_of_the_subjects_lines():
    d = table_of("own slopes").assign(time=lambda d: 2 * d.time + 2)
    lines = np.array([np.polyfit(own.time, own.y0, 1) for _, own in d.groupby("s")])
    res = cpca("y0 ~ time + Error(s/time)", d).fit()
    close(res.means("time")["se"], stats.sem(lines @ [np.arange(5), np.ones(5)]))
    close(res.bse["y0"], stats.sem(lines)[::-1])


def test_a_carry_over_that_is_written_first_is_announced():
    d = table_of("carry-over").assign(carry=lambda d: 1.0 * ((d.t == "b") & (d.g == "a")))
    with pytest.warns(CPCAWarning, match="write it last"):
        cpca("y0 ~ carry + t + g + Error(s)", d).fit()
    with pytest.warns(CPCAWarning, match="Type 2 leaves 't', 'g' too few df.*typ=1"):
        cpca("y0 ~ t + g + carry + Error(s)", d).fit().anova(2)


@pytest.mark.parametrize("right", ["g + Error(s/(g * h))", "1 + Error(s/h)"])
def test_a_lettered_factor_in_error_is_announced_if_it_is_crossed_or_has_an_effect(right):
    with pytest.warns(CPCAWarning, match="'h' is named only in Error"):
        cpca(f"y0 ~ {right}", table_of("few subjects, many trials")).fit()
