"""missing="available", against statsmodels on each response's own rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from support import close, close_up_to_sign

from cpca import AvailableResults, CPCAError, CPCAWarning, Results, cpca

Y = ["y0", "y1", "y2"]
RIGHT = "C(g, Sum) * C(h, Sum) + x"


def table(rows=48, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"g": np.resize(list("aabc"), rows), "h": np.repeat(["u", "v"], rows // 2)})
    d["x"] = rng.normal(size=rows) + (d.g == "a")
    d["w"] = rng.uniform(0.5, 2, rows)
    d[Y] = (
        1e3 + rng.normal(size=(rows, 3)) + np.outer(d.g == "b", [1, 0.5, 0]) + d[["x"]].to_numpy()
    )
    gaps = rng.random((rows, 3)) < np.where(d[["g"]] == "a", 0.3, 0.08)
    gaps[gaps.all(axis=1), 0] = False
    d[Y] = d[Y].mask(gaps)
    d["w"] /= d.w.mean()
    return d


def fit(d, right=RIGHT, **options):
    return cpca(f"y ~ {right}", d, missing="available", **options).fit()


def test_each_response_has_its_own_least_squares():
    d = table()
    res = fit(d, weights="w")
    for name in Y:
        peer = smf.wls(f"{name} ~ {RIGHT}", d, weights=d.w).fit()
        order = np.argsort(peer.params.to_numpy())
        ours = np.argsort(res.params[name].to_numpy())
        for member in ("params", "bse", "pvalues"):
            close(getattr(res, member)[name].iloc[ours], getattr(peer, member).iloc[order], 1e-8)
        close(res.predict(d)[name], peer.predict(d), 1e-10)
        assert res.df_resid[name] == peer.df_resid
    assert res.resid.isna().equals(d[Y].isna())


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_the_anova_adds_up_the_responses_own(typ):
    d = table()
    right = "C(g, Sum) + C(h, Sum) + C(g, Sum):C(h, Sum) + x" if typ > 1 else "g + h + x"
    res = fit(d, right)
    peers = [anova_lm(smf.ols(f"{name} ~ {right}", d).fit(), typ=typ) for name in Y]
    ours = res.anova(typ).droplevel("cols").drop("Total")
    for column in ("sum_sq", "df"):
        close(ours[column], sum(peer[column] for peer in peers)[ours.index], 1e-8)
    term = ours.index[0]
    tests = res.response_tests(term, typ=typ, permutations=9)
    close(tests["F"], [peer.loc[term, "F"] for peer in peers], 1e-8)
    alone = cpca(f"y0 ~ {right}", d.assign(y1=0), missing="available").fit()
    close(alone.anova(typ).loc[term, "PR(>F)"].iloc[0], peers[0].loc[term, "PR(>F)"], 1e-8)


def test_means_and_contrasts_are_those_of_the_rows_seen():
    d = table()
    res = fit(d, "g * h", scale=True)
    for name in Y:
        alone = cpca(f"{name} ~ g * h", d).fit()
        close(res.means("g").xs(name, level="response"), alone.means("g"), 1e-8)
        close(res.contrasts("h").xs(name, level="response"), alone.contrasts("h"), 1e-8)
        close(res.params[name] * d[name].std(), alone.params[name], 1e-8)


def test_the_components_are_those_of_the_fitted_values():
    d = table()
    fitted = np.column_stack([smf.ols(f"{name} ~ {RIGHT}", d).fit().predict(d) for name in Y])
    fitted = (fitted - fitted.mean(axis=0)) / d[Y].std().to_numpy()
    _, values, right = np.linalg.svd(fitted)
    two = fit(d, scale=True).components(2)
    close_up_to_sign(two.loadings, right[:2].T * values[:2] / np.sqrt(47), 1e-8)
    counts = np.bincount(np.random.default_rng(3).integers(48, size=48), minlength=48)
    again = fit(d.loc[d.index.repeat(counts)], scale=True).components(2)
    close_up_to_sign(two.bootstrap(2, seed=3, align="sign").replicates[0], again.loadings, 1e-8)


def test_the_test_flips_each_rows_scores():
    d = table(rows=12).drop(columns=["y1", "y2"])
    d["y0"] = np.random.default_rng(1).normal(size=12) + d.x
    d["y1"] = np.where(d.index < 2, np.nan, 0.0)
    line = fit(d, "x").permutation_test(permutations=999).iloc[0]
    x, e = (one - one.mean() for one in (d.x.to_numpy(), d.y0.to_numpy()))
    x /= np.linalg.norm(x)
    trust = 2 / 22
    spreads = 1 - trust + trust * e**2 / np.mean(e**2)
    signs = 1 - 2 * (np.arange(2**12)[:, None] >> np.arange(12) & 1)
    flipped = signs * x - (signs * x).mean(axis=1, keepdims=True)
    values = (flipped @ e) ** 2 / (flipped**2 @ spreads)
    assert line["PR(>F)"] == pytest.approx(np.mean(values >= values[0] * (1 - 1e-9)))


def test_strata_and_clusters_reach_the_test():
    d = table().assign(s=lambda d: d.index // 4)
    res = fit(d, "x")
    within = res.permutation_test(strata="g", seed=0)["PR(>F)"].iloc[0]
    assert within == fit(d, "x + Condition(g)").permutation_test(seed=0)["PR(>F)"].iloc[0]
    assert "whole clusters, all 4,096" in res.permutation_test(clusters="s")["scheme"].iloc[0]
    with pytest.raises(CPCAError, match="flips signs"):
        res.permutation_test(series=True)


def test_a_group_without_any_value_has_no_mean():
    d = table()
    d["y2"] = d.y2.mask(d.g == "c")
    res = fit(d, "g")
    assert res.predict({"g": ["a", "c"]})["y2"].isna().tolist() == [False, True]
    assert res.anova().loc[("g", "Total"), "df"] == 5
    moved = fit(d.assign(y2=d.y2 + 500), "g")
    close(moved.components(2).loadings, res.components(2).loadings, 1e-6)
    assert "lacks a whole group" in str(res.summary(permutations=19, seed=0))


def test_refusals_and_the_way_to_it():
    d = table().assign(s=lambda d: d.index // 4)
    assert type(fit(d.dropna())) is Results and type(fit(d)) is AvailableResults
    assert "missing='available'" in " ".join(str(cpca("y ~ g", d).fit().summary()).split())
    for right, words in (("g + Error(s)", r"\(1 \| s\)"), ("g | response", "column design")):
        with pytest.raises(CPCAError, match=words):
            fit(d, right)
    with pytest.raises(CPCAError, match="Too few values of 'y2'"):
        fit(d.assign(y2=d.y2.where(d.index < 1)), "x")
    assert fit(d, "g + (1 | s)").converged.all()


@pytest.mark.parametrize("error", ["id", "site/id"])
def test_imputation_keeps_the_sum_of_squares_within_the_units(error):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"id": np.repeat(range(40), 4), "time": np.tile(list("abcd"), 40)})
    d["site"] = d.id // 8
    whole = 3 * rng.normal(size=(40, 20))[d.id] + 0.5 * rng.normal(size=(160, 20))
    gaps = np.where(rng.random(whole.shape) < 0.05, np.nan, whole)
    gaps[:4, 0] = np.nan
    formula = f"Z ~ time + Error({error})"
    complete = cpca(formula, d, context={"Z": whole}).fit().part("Residual")
    res = cpca(formula, d, context={"Z": gaps}, missing="impute").fit()
    filled = res.part("Residual")
    assert res.converged and filled.ss / filled.df == pytest.approx(complete.ss / complete.df, 0.05)


def unequal_groups(seed):
    """A group of 20 has three times the SD of one of 40, and lacks half its values."""
    rng = np.random.default_rng(seed)
    is_small = np.arange(60)[:, None] < 20
    values = rng.normal(size=(60, 8)) * np.where(is_small, 3, 1) + 1.5 * is_small
    values[rng.random(values.shape) < np.where(is_small, 0.5, 0.05)] = np.nan
    return pd.DataFrame(values).add_prefix("y").assign(g=np.where(is_small[:, 0], "a", "b"))


def test_unequal_spread_is_named_and_the_remedy_is_welchs_test():
    data = unequal_groups(0)
    res = cpca("y ~ g", data, missing="available").fit()
    with pytest.warns(CPCAWarning, match="much too small.*permutation_test"):
        res.anova()
    with pytest.warns(CPCAWarning, match="equal_var=False"):
        res.contrasts("g")
    table = res.contrasts("g", equal_var=False)
    a, b = (part.filter(like="y") for _, part in data.groupby("g"))
    welch = stats.ttest_ind(a, b, equal_var=False, nan_policy="omit")
    close(table["t"], welch.statistic)
    close(table["PR(>|t|)"], welch.pvalue)


def test_components_predict_nothing_for_a_group_that_a_response_lacks(df):
    df = df.assign(y2=df["y2"].mask(df["g"] == "c"))
    res = cpca("y ~ g", df, missing="available").fit()
    close(res.components().fittedvalues, res.fittedvalues)
    assert res.components().predict({"g": ["c"]})["y2"].isna().all()
