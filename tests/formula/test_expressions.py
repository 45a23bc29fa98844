"""What an expression learns, from which rows, and how it serves new ones."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import block, close, same_fit

from cpca import CPCAError, CPCAWarning, cpca, mca, pls


def test_each_transform_has_its_own_state(doubs):
    slopes = cpca("oxy ~ scale(alt) + scale(pH)", doubs).fit().params["oxy"]
    close(
        slopes[1:], smf.ols("oxy ~ alt + pH", doubs).fit().params[1:] * doubs[["alt", "pH"]].std()
    )
    assert round(slopes["scale(pH)"], 3) == 4.225
    centred = doubs.assign(alt=doubs.alt - doubs.alt.mean(), pH=doubs.pH - doubs.pH.mean())
    fits = cpca("fish ~ center(alt) * center(pH)", doubs), cpca("fish ~ alt * pH", centred)
    close(*(model.fit().anova(3) for model in fits))
    responses = cpca("scale(alt) + scale(pH) ~ 1", doubs).fit().responses
    close(responses.std(), [1, 1])


@pytest.mark.parametrize(
    "term",
    [
        "I(center(x) * center(x))",
        "{np.column_stack([scale(v) for v in (x, z)])}",
        "{x.map(lambda v: v > cut)}",
        "scale(bs(x, df=4))",
        "{pd.get_dummies(g).reindex(columns=['b', 'c'], fill_value=False)}",
    ],
)
def test_awkward_expressions_serve_new_rows(term, df):
    res = cpca(f"y ~ {term}", df, context={"cut": 0.3, "pd": pd}).fit()
    close(res.predict(df.iloc[[4, 9]].assign(cut=99)), res.fittedvalues.iloc[[4, 9]])


@pytest.mark.parametrize(
    "term",
    [
        "{x.clip(upper=np.quantile(x, 0.98))}",
        "{x > np.median(x)}",
        "{x.groupby(g).transform('mean')}",
        "{g.astype('category').cat.codes}",
        "C(pd.qcut(x, 3))",
        "{np.arange(len(x))}",
        "{np.linspace(0, 1, 40)}",
        "{x.fillna(x.mean())}",
    ],
)
def test_an_expression_that_reads_other_rows_refuses_new_ones(term, df):
    with pytest.raises(CPCAError, match="depends on the other rows"):
        cpca(f"y ~ {term}", df).fit().predict(df)


@pytest.mark.filterwarnings("error")
def test_probing_an_expression_makes_no_noise(df):
    same_fit(
        cpca("y ~ stats.zscore(x)", df, context={"stats": stats}).fit(), cpca("y ~ x", df).fit()
    )


def test_binned_items_are_not_binned_afresh(df):
    two = mca("pd.qcut(x, 3, labels=False) + g + h ~ 1", df).fit().components(2)
    with pytest.raises(CPCAError, match="depends on the other rows"):
        two.transform(df.nsmallest(9, "x"))


@pytest.mark.parametrize(
    "right",
    [
        "center(x) * g",
        "poly(x, 3) + bs(z, df=6)",
        "cr(x, df=3, constraints='center') + cc(z, df=3, constraints='center')",
        "{x - x.mean()} * g + {z.rank()}",
    ],
)
def test_transforms_count_freq_weights(right, df):
    df["f"] = np.where(df.x > 0, 6, 1)
    fits = [
        cpca(f"scale(y) ~ {right}", d, freq_weights=f).fit()
        for d, f in ((df, "f"), (df.loc[df.index.repeat(df.f)], None))
    ]
    close(fits[0].params, fits[1].params)
    close(fits[0].anova(3), fits[1].anova(3))


def test_a_census_is_not_written_out_row_by_row(df):
    df["f"] = np.where(df.x > 0, 6e9, 1e9)
    res = cpca("y ~ center(x) + poly(z, 2) + bs(w, df=5)", df, freq_weights="f").fit()
    assert res.nobs == df.f.sum()
    slope = cpca("y1 ~ center(x)", df, freq_weights="f").fit().params
    close(slope.loc["Intercept"], [np.average(df.y1, weights=df.f)])
    with pytest.raises(CPCAError, match="would differ among the individuals"):
        cpca("y ~ {x.cumsum()}", df.assign(f=2), freq_weights="f")


@pytest.mark.parametrize(
    "left", ["thresholds(q)", "C(q)", "scale(q)", "{q - q.values.mean()}", "scale(Q.T)"]
)
def test_responses_learn_from_the_analysed_rows(left, df):
    df[["q1", "q2"]] = np.random.default_rng(0).integers(1, 4, (40, 2)).astype(float)
    df.loc[0, ["q1", "q2"]], df.loc[1, ["q1", "x"]] = [7, np.nan], [9, np.nan]
    fits = [
        cpca(f"{left} ~ x", d, context={"Q": d[["q1", "q2"]].T}).fit() for d in (df, df.dropna())
    ]
    pd.testing.assert_frame_equal(fits[0].responses, fits[1].responses)


def test_long_responses_learn_from_the_analysed_subjects():
    long = pd.MultiIndex.from_product([range(8), range(3)], names=["id", "t"]).to_frame(index=False)
    long = long.assign(v=np.arange(24.0) ** 1.5, f=long.id % 3 + 1).drop(22)
    res = cpca("scale(v) ~ 1 | t", long, subject="id", freq_weights="f").fit()
    kept = long[long.id < 7]
    every = kept.v.repeat(kept.f)
    close(res.responses.to_numpy().ravel(), (kept.v - every.mean()) / every.std())


def test_a_level_of_a_dropped_row_makes_no_indicator(df):
    df.loc[0, ["g", "x"]] = ["rare", np.nan]
    assert list(pls("g ~ x + z", df, scale=True).fit().y_weights.index) == ["g[a]", "g[b]", "g[c]"]


@pytest.mark.parametrize(
    "formula",
    [
        "{y1 > 3} + y2 ~ g",
        "{(y > 3) * 1} ~ g",
        "np.where(y1 > 3, 1, 0) ~ g",
        "y2 ~ {d.y1 > 3}",
        "y2 ~ d.y1",
        "{y.mean(axis=1, skipna=False) > 3} ~ g",
        "{(y > 3).sum(axis=1)} ~ g",
        "{y.gt(3)} ~ g",
        "y2 ~ {y1.fillna(y1 * 2) > 3}",
        "y2 ~ np.argmax(d[['y1', 'x']].to_numpy(), axis=1)",
        "y2 ~ {z.fillna(0) * (y1 > 3)}",
        "y2 ~ scale(d['y1'])",
    ],
)
def test_a_comparison_does_not_hide_a_gap(formula, df):
    df.loc[5, "y1"], df.loc[6, "w"], df.loc[7, "z"] = np.nan, np.nan, np.nan
    res = cpca(formula, df, context={"d": df}).fit()
    assert list(df.index.difference(res.fittedvalues.index)) == [5]


def test_a_new_rows_gap_is_not_hidden_either(df):
    with pytest.raises(CPCAError, match="'x' is missing at 0"):
        cpca("y ~ {x > 0}", df).fit().predict({"x": [np.nan]})


def test_a_lag_keeps_its_first_gap_and_tells_of_others(df):
    close(cpca("{y1.diff()} ~ x", df).fit().responses.squeeze(), np.diff(df.y1))
    with pytest.warns(CPCAWarning, match="steps over"):
        cpca("{y1.diff()} ~ x", df.assign(x=df.x.mask(df.index == 9)))


def test_scale_leaves_gaps_to_imputation_and_refuses_a_constant(df):
    df.loc[:3, "y1"] = np.nan
    res = cpca("scale(y) ~ g", df, missing="impute").fit(1)
    close(res.responses.y1[4:], ((df.y1 - df.y1.mean()) / df.y1.std())[4:])
    with pytest.raises(CPCAError, match="constant"):
        cpca("y2 ~ scale(x)", df.assign(x=0.1))


def test_a_vector_in_scope_is_a_variable_within_a_response(df):
    context = {"base": df.x.iloc[::-1], "means": block(df).mean(axis=0)}
    same_fit(cpca("{y1 - base} ~ g", df, context=context).fit(), cpca("{y1 - x} ~ g", df).fit())
    close(cpca("{y - means} ~ g", df, context=context).fit().responses.mean() + 1, np.ones(5))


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
