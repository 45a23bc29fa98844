"""Effects, marginal means and contrasts, against afex and emmeans."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import EFFECTS, STRATA, block, close, long_scores

from cpca import CPCAError, CPCAWarning, cpca, datasets, gmanova
from cpca.inference.adjustment import adjusted

PLOTS = pd.DataFrame(STRATA["plots"])
BETWEEN = "treatment * gender"


def fit(layout="wide"):
    if layout == "strata":
        return cpca(f"y ~ {BETWEEN} * phase * hour + Error(id/(phase * hour))", long_scores()).fit()
    if layout == "long":
        return cpca(f"y ~ {BETWEEN} | phase * hour", long_scores(), subject="id").fit()
    tables = datasets.load("obrien_kaiser"), datasets.load("obrien_kaiser_columns")
    return cpca(f". ~ {BETWEEN} | phase * hour", *tables).fit()


def agrees(ours, name):
    theirs = pd.DataFrame(EFFECTS[name]).iloc[:, ours.index.nlevels :]
    ours = ours.drop(columns="PR(>|t|)", errors="ignore")
    ours = (
        ours if "t" not in ours else ours[["estimate", "se", "df", "lower", "upper", "t", "p_adj"]]
    )
    for own, other in zip(ours, theirs, strict=True):
        close(ours[own], theirs[other], 1e-8)


@pytest.mark.parametrize("layout", ["wide", "long", "strata"])
@pytest.mark.parametrize("typ", [2, 3])
def test_the_effect_table_agrees_with_afex(layout, typ):
    ours, theirs = fit(layout).effect_table(typ), pd.DataFrame(EFFECTS[f"afex{typ}"])
    theirs = theirs.set_index("effect").rename(columns={"p_gg": "PR(>F)"})
    theirs[["epsilon", "epsilon_hf"]] = theirs[["epsilon", "epsilon_hf"]].fillna(1)
    for df in ("df_num", "df_den"):
        theirs[f"{df}_corrected"] = theirs[df] * theirs["epsilon"]
    assert sorted(ours.index) == sorted(theirs.index)
    assert sorted(ours) == sorted([*theirs, "MSE", "MSE_uncorrected"])
    for column in theirs:
        close(ours.loc[theirs.index, column], theirs[column], 1e-8)


def test_effects_have_plain_names_and_the_p_of_anova(growth):
    res = cpca("distance ~ sex | trend(1)", growth).fit()
    table = res.effect_table()
    assert list(table.index) == ["sex", "linear", "sex:linear"]
    close(table["PR(>F)"], res.anova()["PR(>F)"].iloc[[3, 1, 4]])
    gaps = cpca("y1 ~ V * N + Error(B:V)", PLOTS.iloc[3:]).fit()
    close(gaps.effect_table()["PR(>F)"], gaps.anova()["PR(>F)"].iloc[[1, 3, 4]])
    assert gaps.effect_table()["epsilon"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_means_and_contrasts_agree_with_emmeans(layout):
    res = fit(layout)
    agrees(res.means("treatment", "phase"), "means")
    agrees(res.contrasts("treatment", by="phase"), "between")
    agrees(res.contrasts("hour", "gender", adjust="fdr"), "within")
    control = res.contrasts("treatment", reference="control", adjust="bonferroni")
    agrees(control, "control")
    assert list(control.index) == ["A - control", "B - control"]
    for weights in ([1, -2, 1], {"post": -2, "pre": 1, "fup": 1}):
        agrees(res.contrasts("phase", coefficients={"bend": weights}, adjust="none"), "custom")


def test_strata_are_pooled_as_emmeans_pools_them():
    res = cpca("y ~ V * N + Error(B/V)", PLOTS).fit()
    agrees(res.means("V", "N").xs("y1", level="response"), "strata_means")
    agrees(res.contrasts("V", by="N").xs("y1", level="response"), "strata_pairs")


def test_a_covariate_stands_at_its_mean(dune):
    res = cpca("`species.Poaprat` ~ Management * np.log(A1) + Use", dune).fit()
    agrees(res.means("Management"), "covariate")


def test_with_missing_visits_a_contrast_is_taken_within_subjects():
    two = PLOTS[PLOTS.N < "n3"].drop([0, 5, 9])
    res = cpca("y1 ~ V + N + Error(B:V)", two).fit()
    pairs = two.pivot(index=["B", "V"], columns="N", values="y1").dropna()
    paired = stats.ttest_rel(pairs.n1, pairs.n2)
    close(res.contrasts("N")[["t", "df", "PR(>|t|)"]].iloc[0], [paired[0], paired.df, paired[1]])


def test_means_are_in_the_datas_units_under_any_scale(df):
    res = cpca("y ~ g", df, scale=True, col_metric=[1, 2, 3, 4, 5]).fit()
    close(res.means("g")["mean"].unstack(), df.groupby("g")[list(res.params)].mean())
    trend = cpca("y ~ g | t", df, scale=True, context={"t": [0, 0, 1, 1, 2]}).fit()
    close(trend.means("g", "t")["mean"]["a", 1], block(df)[df.g == "a", 2:4].mean())


def test_an_empty_cell_has_no_mean(df):
    with pytest.warns(CPCAWarning, match="Aliased"):
        res = cpca("y1 ~ g * h", df[(df.g != "c") | (df.h != "u")]).fit()
    with pytest.warns(CPCAWarning, match="not estimable"):
        assert res.means("g")["mean"].isna().tolist() == [False, False, True]
    with pytest.warns(CPCAWarning, match="not estimable"):
        assert res.contrasts("g")["p_adj"].notna().tolist() == [True, False, False]


def test_growth_curves_take_named_contrasts():
    res = gmanova("distance ~ sex | age", datasets.load("growth_long"), subject="subject").fit()
    slope = res.contrasts("age", coefficients={"a year": {10: 0.5, 8: -0.5}}, by="sex").loc[
        "Female"
    ]
    own = [table.loc["Intercept", "age"] for table in (res.params, res.bse, res.pvalues)]
    close(slope[["estimate", "se", "PR(>|t|)"]].iloc[0], own)
    named = res.hypothesis({"boys": {"sex[T.Male]": 1}}, {"at 8": [1, 8]}).mv_test()
    close(named["PR(>F)"], res.contrasts("sex", by="age")["PR(>|t|)"].iloc[0])


def test_response_curves_agree_with_vegan():
    res = cpca("taxon ~ week:dose + Condition(week)", datasets.load("pyrifos")).fit()
    two, theirs = res.components(2), EFFECTS["prc"]
    close(two.eigenvalues, theirs["eigenvalues"])
    means = two.means("dose", "week")["mean"].xs("PC1", level="component")
    close((means[44] - means[0]) * two.loadings.PC1["taxon.caenhora"], theirs["caenhora"])
    first = res.permutation_test("component", clusters="ditch", permutations=199, seed=1).iloc[0]
    close(first[["F", "PR(>F)"]], [theirs["F"], theirs["p"]])


def test_scores_have_means_by_any_variable(df):
    two = cpca("y ~ 1", df).fit().components(2)
    expected = cpca("PC1 ~ g", two.scores.assign(g=df.g)).fit().means("g")
    close(two.means("g").xs("PC1", level="component"), expected)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("holm",) * 2, ("bonferroni",) * 2, ("fdr", "fdr_bh")]
)
def test_adjustments_agree_with_statsmodels(ours, theirs):
    p = np.random.default_rng(0).uniform(0, 0.2, (9, 3))
    p[4] = np.nan
    expected = [multipletests(np.delete(column, 4), method=theirs)[1] for column in p.T]
    close(adjusted(p, ours), np.insert(np.transpose(expected), 4, np.nan, axis=0))


@pytest.mark.parametrize("how", ["mean", "median"])
def test_trials_are_aggregated(how):
    trials = long_scores().assign(y=lambda d: d.y.mask(d.index == 3))
    cells = trials.groupby(["id", "treatment", "phase"], observed=True).y.agg(how).reset_index()
    res = cpca("y ~ treatment | phase", trials, subject="id", aggregate=how).fit()
    close(res.anova(), cpca("y ~ treatment | phase", cells, subject="id").fit().anova())
    assert f"{how} of 5 rows" in str(res.summary())
    with pytest.warns(CPCAWarning, match="no effect"):
        cpca("y ~ treatment | phase", cells, subject="id", aggregate=how)


def test_type_3_warns_of_an_uncentred_variable(df):
    df["age"] = df.x * 5 + 40
    for design in ("g * age", "g + g:age"):
        with pytest.warns(CPCAWarning, match="'g' where 'age' is 0"):
            cpca(f"y ~ {design}", df).fit().anova(3)
    with pytest.warns(CPCAWarning, match="'linear' where 'age' is 0"):
        cpca("y ~ age | trend(1)", df).fit().effect_table(3)
    centred = cpca("y ~ g * center(age) | trend(1)", df).fit().effect_table(3)
    assert centred["F"].notna().all()


def test_an_error_that_is_pooled_gets_no_epsilon():
    with pytest.warns(CPCAWarning, match="'phase' differs among the units"):
        table = cpca("y ~ gender + phase + hour + Error(id)", long_scores()).fit().effect_table()
    assert table["epsilon"].isna().tolist() == [False, True, True]


def test_the_mean_of_several_measures_is_announced():
    long = long_scores().query("hour == 1").assign(v=lambda d: d.y**2)
    with pytest.warns(CPCAWarning, match="mean of 'y', 'v'"):
        cpca("y + v ~ gender | phase", long, subject="id").fit().effect_table()


def test_subjects_keep_their_weights_in_strata():
    long = long_scores().query("hour == 1").assign(w=lambda d: 1 + d.id % 3)
    wide = cpca("y ~ gender | phase", long, subject="id", weights="w").fit()
    strata = cpca("y ~ gender * phase + Error(id)", long, weights="w").fit()
    close(strata.means("gender", "phase")["mean"], wide.means("gender", "phase")["mean"])


def test_a_constant_response_has_no_test_and_a_separating_one_the_least_p(df):
    res = cpca("y ~ h", df.assign(y1=np.log2(5), y2=(df.h == "u") * 1.0)).fit()
    assert res.contrasts("h")[["estimate", "se"]].iloc[0].tolist() == [0, 0]
    table = res.response_tests(permutations=99, seed=0)
    assert np.isnan(table.p_adj["y1"]) and table.loc["y2", ["F", "p_adj"]].tolist() == [
        np.inf,
        0.01,
    ]


def test_bad_requests_name_their_cause(df):
    res = cpca("y ~ g + x | t", df, context={"t": list("iijjj")}).fit()
    for call, message in (
        (lambda: res.means("gg"), "Did you mean 'g'"),
        (lambda: res.means("g", "g"), "twice"),
        (lambda: res.contrasts("g", reference="d"), "levels are 'a', 'b', 'c'"),
        (lambda: res.contrasts("g", coefficients={"w": [1, -1]}), "a number for each"),
        (lambda: cpca("y ~ g", df, aggregate="mean"), "needs subject="),
        (lambda: cpca("y ~ 1", df).fit().effect_table(), "no effect"),
    ):
        with pytest.raises(CPCAError, match=message):
            call()


def test_a_mean_that_lacks_a_cell_of_the_column_design_is_not_given():
    cells = pd.DataFrame({"drug": list("AAABB"), "dose": list("lmhlm"), "item": list("pqrss")})
    Z = np.random.default_rng(0).normal(size=(30, 5)) + [0, 0, 9, 0, 0]
    res = cpca("Z ~ 1 | drug + dose", columns=cells).fit()
    with pytest.warns(CPCAWarning, match="not estimable"):
        means, contrast = res.means("drug")["mean"], res.contrasts("drug")["estimate"]
    close(means, [Z[:, :3].mean(), np.nan])
    assert contrast.isna().all()
    with pytest.warns(CPCAWarning, match="[Aa]liased"):
        nested = cpca("Z ~ 1 | drug + item", columns=cells).fit()
    close(nested.means("drug")["mean"], [Z[:, :3].mean(), Z[:, 3:].mean()])


@pytest.mark.parametrize("center", ["rows", "both"])
def test_centring_the_rows_leaves_the_effect_sizes_alone(growth, center):
    plain, own = (cpca("distance ~ sex | trend(3)", growth, center=c).fit() for c in (True, center))
    close(*(res.effect_table()["generalized_eta_sq"] for res in (own, plain)))


@pytest.mark.parametrize(
    "right",
    [
        "g + t + I((g == 'a') & (t == 'post')) + I((g == 'b') & (t == 'post'))",
        "I(g == 'a') * t + I(g == 'b') * t",
        "g + t + C(g, Sum):t",
        "g + t + I((g == 'a') * (t == 'post') * 1.0) + I(g == 'b'):t",
    ],
)
def test_a_computed_factor_follows_its_variables(right):
    data = pd.DataFrame([(g, t) for g in "abc" for t in ("post", "pre")] * 4, columns=["g", "t"])
    data["y"] = np.random.default_rng(0).normal(size=24)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*alias")
        res = cpca(f"y ~ {right}", data).fit()
    close(res.means("g", "t")["mean"], data.groupby(["g", "t"]).y.mean())


def test_a_threshold_follows_its_number():
    data = pd.DataFrame({"dose": [0, 1, 2, 5] * 6, "h": np.repeat(["u", "v"], 12)})
    data["y"] = np.random.default_rng(0).normal(size=24)
    res = cpca("y ~ dose + I(dose > 0)", data).fit()
    close(res.means("dose")["mean"], res.predict({"dose": [0, 1, 2, 5]})["y"])
    res = cpca("y ~ h + dose + I(dose > 0)", data).fit()
    close(res.means("h")["mean"], res.predict({"h": ["u", "v"], "dose": [2, 2]})["y"])
    alone = cpca("y ~ I(dose > 0)", data).fit()
    close(alone.means("dose")["mean"], data.groupby(data.dose > 0).y.mean())
    names = {"x": data.dose.to_numpy()}
    with pytest.raises(CPCAError, match="cannot be computed there"):
        cpca("y ~ h + I((h == 'u') * (x - x.mean()))", data, context=names).fit().means("h")


@pytest.mark.parametrize(
    ("cells", "right", "effect"),
    [
        ([(a, b) for a in "pqr" for b in "uv"], "a/b", "a:b"),
        ([(a, b) for a in "pqr" for b in "uvw"], "a/b", "a:b"),
        ([(a, b) for a in "pq" for b in "uvw"][:-1], "a + b", "b"),
    ],
)
def test_epsilon_is_that_of_whole_subjects(cells, right, effect):
    rng, cells = np.random.default_rng(0), pd.DataFrame(cells, columns=["a", "b"])
    Z = rng.normal(size=(15, len(cells))) @ rng.normal(size=(len(cells),) * 2)
    long = pd.concat([cells.assign(id=k, y=y) for k, y in enumerate(Z)], ignore_index=True)
    both = cells.a + cells.b if "/" in right else cells
    full, less = (pd.get_dummies(x).to_numpy(float) for x in (both, cells.a))
    P = full @ np.linalg.pinv(full) - less @ np.linalg.pinv(less)
    E = P @ np.cov(Z.T) @ P
    found = cpca(f"y ~ {right} + Error(id/({right}))", long).fit().effect_table()
    close(found.loc[effect, "epsilon"], np.trace(E) ** 2 / np.trace(P) / np.trace(E @ E))


@pytest.fixture
def uneven():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": rng.choice(list("aaabc"), 90), "h": rng.choice(list("uuv"), 90)})
    return data.assign(b=rng.binomial(1, 0.25, 90), x=rng.gamma(2, size=90), y=rng.normal(size=90))


@pytest.mark.parametrize("form", ["{0}_", "e.{0}", "e['{0}']"])
@pytest.mark.parametrize("right", ["h * np.log({x}) + I({x}**2)", "h + C({g}) * C({b})"])
def test_means_do_not_mind_where_a_variable_is_kept(uneven, form, right):
    names = {"e": uneven} | {f"{name}_": uneven[name].to_numpy() for name in uneven}
    inside, outside = (right.format(**{n: f.format(n) for n in "xgb"}) for f in ("{0}", form))
    found = cpca(f"y ~ {outside}", uneven[["y", "h"]], context=names).fit()
    close(found.means("h"), cpca(f"y ~ {inside}", uneven).fit().means("h"))


@pytest.mark.parametrize(
    ("right", "same"),
    [
        ("h * scale(b)", "h * C(b)"),
        ("h * I(b - b.mean())", "h * b"),
        ("h * I(3 * b * x)", "h + b:x + h:b:x"),
    ],
)
def test_two_values_count_equally_within_an_expression(uneven, right, same):
    found, wanted = (cpca(f"y ~ {text}", uneven).fit().means("h") for text in (right, same))
    close(found, wanted)


def test_levels_count_equally_within_a_number(uneven):
    res = cpca("y ~ h + I(x * (g == 'a'))", uneven).fit()
    new = pd.DataFrame([(h, g, uneven.x.mean()) for h in "uv" for g in "abc"], columns=[*"hgx"])
    close(res.means("h")["mean"], res.predict(new)["y"].groupby(new.h).mean())


def test_a_variable_within_a_factor_of_its_own_has_no_means(uneven):
    res = cpca("y ~ C(g + h)", uneven).fit()
    close(res.means("C(g + h)")["mean"], uneven.groupby(uneven.g + uneven.h).y.mean())
    with pytest.raises(CPCAError, match=r"no variable.*C\(g \+ h\)"):
        res.means("g")


def test_crossed_units_have_no_epsilon():
    rng = np.random.default_rng(0)
    rows = [(s, p, "abc"[(s + p) % 3]) for s in range(9) for p in range(3)]
    data = pd.DataFrame(rows, columns=["s", "period", "drug"]).assign(y=rng.normal(size=27))
    res = cpca("y ~ drug + Error(s + period)", data).fit()
    line = res.effect_table().loc["drug"]
    assert np.isnan(line["epsilon"])
    close(line["PR(>F)"], line["p_uncorrected"])


@pytest.mark.parametrize("picked", ["e['x']", "space.x", "M[:, 0]", "records['x']"])
def test_a_transform_of_a_hidden_variable_is_warned_of(uneven, picked):
    x = uneven[["x"]]
    names = {"e": {"x": x.x.to_numpy()}, "space": SimpleNamespace(x=x.x), "M": x.to_numpy()}
    names["records"] = x.to_records()
    plain = cpca(f"y ~ h + {picked}", uneven, context=names).fit()
    close(plain.means("h"), cpca("y ~ h + x", uneven).fit().means("h"))
    with pytest.warns(CPCAWarning, match="cannot follow the variable"):
        cpca(f"y ~ h + np.log({picked})", uneven, context=names).fit().means("h")


def test_a_covariate_does_not_take_the_epsilon_of_its_stratum():
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(s, a) for s in range(12) for a in "pqrs"], columns=["s", "a"])
    data = data.assign(x=rng.normal(size=48), y=rng.normal(size=48))
    table = cpca("y ~ a + x + Error(s/a)", data).fit().effect_table()
    assert table["epsilon"].isna().to_dict() == {"a": False, "x": True}
