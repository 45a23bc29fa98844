"""No word of a formula is dropped or misread in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import block, close, same_fit

from cpca import CPCAError, CPCAWarning, cancorr, clr, cpca, latent, mca, pls, pls_path


def test_a_minus_between_responses_is_not_a_silent_choice(growth):
    with pytest.raises(CPCAError, match=r"'distance8' out of the responses.*\{a - b\}"):
        cpca("distance14 - distance8 ~ sex", growth)
    change = growth.distance14 - growth.distance8
    expected = stats.ttest_ind(*(values for _, values in change.groupby(growth.sex))).pvalue
    for left in ("{distance14 - distance8}", "cbind(distance14 - distance8)"):
        close(cpca(f"{left} ~ sex", growth).fit().anova()["PR(>F)"]["sex"], [expected])


@pytest.mark.parametrize("left", ["y - x", "y1 + y2 - y3", "y - t", "hellinger(y - x)"])
def test_a_removal_must_meet_what_came_before(left, df):
    with pytest.raises(CPCAError, match="Cannot take"):
        cpca(f"{left} ~ g", df.assign(t1=df.z, t2=df.w))


@pytest.mark.parametrize("function", [cancorr, pls, latent])
def test_a_difference_among_a_blocks_variables(function, df):
    with pytest.raises(CPCAError, match="Cannot take 'z'"):
        function("y ~ x - z", df)


def test_removing_what_the_call_uses_elsewhere_is_no_fault(df):
    expected = cpca("y ~ g + x", df, weights="w").fit()
    df = df.rename_axis("site")
    same_fit(cpca(". - g - x - h - z - w - site ~ g + x", df, weights="w").fit(), expected)
    same_fit(cpca("y ~ . - h - z - w - y1", df, weights="w").fit(), expected)


@pytest.mark.parametrize("removed", ["t", "starts_with('t')", "names", "frame"])
def test_a_block_after_a_minus_takes_out_its_columns(removed, df):
    d = df.drop(columns="h").rename(columns={"z": "t1", "w": "t_2"})
    context = {"names": ["t1", "t_2"], "frame": d[["t1", "t_2"]]}
    for formula in (f"y ~ . - {removed}", f". - {removed} ~ g + x"):
        same_fit(cpca(formula, d, context=context).fit(), cpca("y ~ g + x", d).fit())


@pytest.mark.parametrize("right", [". - X", "(. - X)**2", "g + Condition(. - X)", "g * x - g:X"])
def test_removing_an_unknown_name_is_an_error(right, df):
    with pytest.raises(CPCAError, match="Cannot take 'X' out.*Did you mean 'x'"):
        cpca(f"y ~ {right}", df, context={})


def test_words_without_effect_are_pointed_out(df):
    for formula, message in [
        ("y ~ x - z", "removes nothing"),
        ("y ~ g + x - g:x", "removes nothing"),
        ("y ~ x - 1", "centring puts it back"),
        ("y ~ g | .", "stands for nothing"),
    ]:
        with pytest.warns(CPCAWarning, match=message):
            cpca(formula, df)
    with pytest.warns(CPCAWarning, match="max_iter and tol"):
        two = cpca("y ~ g", df).fit(tol=1e-3).components(2)
    with pytest.warns(CPCAWarning, match="power="):
        two.rotate("varimax", power=3)
    with pytest.raises(CPCAError, match="no bar"):
        pls_path("B ~ A | C", {"A": "x", "B": "y"}, df)
    with pytest.raises(CPCAError, match="only once"):
        mca("g + h ~ 1", df, row_designs={"g": "."})


@pytest.mark.parametrize(
    "term", ["x^2", "x**3", "x:x", "x*x", "np.exp(x)^2", "Condition(x^2)", "(x-1)^2", "g*x*x"]
)
def test_a_power_of_one_variable_gets_our_spelling(term, df):
    with pytest.raises(CPCAError, match=r"I\(.*x.*\*\*2\)"):
        cpca(f"y ~ z + {term}", df)


def test_arithmetic_that_python_or_formulaic_would_read_otherwise(df):
    with pytest.raises(CPCAError, match=r"I\(1 / x\)"):
        cpca("y ~ z + 1/x", df)
    counted = df.assign(k=(df.x > 0) * 1 + (df.z > 0) + (df.w > 1))
    same_fit(cpca("y ~ I((x > 0) + (z > 0) + (w > 1))", df).fit(), cpca("y ~ k", counted).fit())
    with pytest.raises(CPCAError, match="matches columns by name"):
        cpca("{y - t} ~ g", df.join(df.filter(like="y").add_prefix("t_")))


def test_arithmetic_inside_cbind_and_block_functions(df):
    sums = pd.DataFrame({"a": df.y1 + df.y2, "b": df.y3 - df.y4, "c": df.y5})
    same_fit(
        cpca("cbind(y1 + y2, y3 - y4, y5) ~ g", df).fit(),
        cpca("Z ~ g", df, context={"Z": sums}).fit(),
    )
    counts = np.abs(block(df)).round()
    df[["y1", "y2", "y3", "y4", "y5"]] = counts
    for left, added in [("y + 1", 1), ("0.5 + y", 0.5), ("y + 1e-3", 1e-3), ("y + eps", 2)]:
        res = cpca(f"clr({left}) ~ g", df, context={"eps": 2}).fit()
        close(res.responses, clr(counts + added))
        two = res.components(2, "Residual")
        close(two.transform(df.tail(3)), two.scores.tail(3))
    close(cpca("np.log(. + 1) ~ 1", df.filter(like="y")).fit().responses, np.log1p(counts))


def test_c_around_an_item_changes_nothing(df):
    df["k"] = (df.x > 0) + 2 * (df.z > 0)
    plain = mca("g + h + k ~ 1", df).fit()
    for left in ("C(g) + C(h) + C(k)", "C(g + h) + k"):
        same_fit(mca(f"{left} ~ 1", df).fit(), plain)


def test_dotted_names_work_inside_functions(df):
    names = {"y1": "leaf.size", "y2": "leaf.1", "x": "soil.pH", "g": "in.plot"}
    d = df.rename(columns=names)
    res = cpca("np.exp(leaf.1) + {y3 / leaf.size} ~ scale(soil.pH) + C(in.plot)", d).fit()
    same_fit(res, cpca("np.exp(y2) + {y3 / y1} ~ scale(x) + g", df).fit())
    assert "scale(soil.pH)" in res.params.index
    two = res.components(2, "Residual")
    close(two.transform(d.tail(2)), two.scores.tail(2))


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ as.factor(g)", r"Write C\(\)"),
        ("as.factor(g) ~ x", r"Write C\(\)"),
        ("y ~ as.numeric(x)", "astype"),
        ("y ~ relevel(g, 'b')", "contr.treatment"),
        ("y ~ poly(x, 2, raw=TRUE)", "write True"),
        ("y ~ df$x", "data="),
    ],
)
def test_more_of_rs_spellings_get_ours(formula, hint, df):
    with pytest.raises(CPCAError, match=hint):
        cpca(formula, df)


def test_formulaics_other_transforms_mean_what_they_say(df):
    same_fit(cpca("y ~ exp10(x)", df).fit(), cpca("y ~ {10**x}", df).fit())
    assert cpca("y ~ hashed(g, levels=1000)", df).fit().part().df == 2 * 5
