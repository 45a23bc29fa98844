"""Contrasts in every container, the factor `response`, and sets of predictors."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from formulaic.transforms.contrasts import ContrastsRegistry as contr
from statsmodels.stats.anova import AnovaRM
from support import block, close, dummies, projector, same_fit

from cpca import CPCAError, CPCAWarning, cpca, datasets

Y = ["y1", "y2", "y3", "y4", "y5"]
NAMED = {"slope": [-2, -1, 0, 1, 2], "last": [-1, 0, 0, 0, 1]}
TABLE = pd.DataFrame(NAMED, Y)
CONTAINERS = {
    "dict": NAMED,
    "dict of arrays": {name: np.array(weights) for name, weights in NAMED.items()},
    "dict of dicts": {"slope": {"y5": 2, "y4": 1, "y2": -1, "y1": -2}, "last": {"y1": -1, "y5": 1}},
    "dict of series": {name: TABLE[name].iloc[::-1] for name in TABLE},
    "dict by response": TABLE.T.to_dict(),
    "list of contrasts": list(NAMED.values()),
    "list of responses": TABLE.to_numpy().tolist(),
    "list of series": [TABLE[name].iloc[::-1] for name in TABLE],
    "tuples": tuple(map(tuple, NAMED.values())),
    "array": TABLE.to_numpy(),
    "array, turned": TABLE.to_numpy().T,
    "matrix": np.asmatrix(TABLE.to_numpy()),
    "table": TABLE,
    "table, shuffled": TABLE.iloc[::-1],
    "table, turned": TABLE.T.iloc[:, ::-1],
    "table by position": TABLE.reset_index(drop=True),
    "table by position, turned": TABLE.reset_index(drop=True).T,
    "table from a file": TABLE.iloc[::-1].reset_index(),
    "table from a file, turned": TABLE.T.reset_index(),
    "polars": pl.DataFrame(NAMED),
    "polars, turned": pl.from_pandas(TABLE.T.iloc[:, ::-1]),
    "patsy": patsy.ContrastMatrix(TABLE.to_numpy(), ["[slope]", "[last]"]),
    "formulaic": contr.custom(NAMED),
}


def fit(df, contrasts, bar="contrasts"):
    return cpca(f"y ~ g | {bar}", df, context={"contrasts": contrasts, "np": np}).fit()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_one_matrix_gives_one_answer_in_any_container(df, kind):
    res = fit(df, CONTAINERS[kind])
    H = TABLE.to_numpy(float)
    close(res.H, H)
    close(res.fittedvalues, projector(dummies(df.g)) @ block(df) @ projector(H))
    close(res.planned_contrasts(), fit(df, TABLE).planned_contrasts())


@pytest.mark.parametrize(
    "bar", [str(NAMED), str(list(NAMED.values())), f"np.array({list(NAMED.values())})"]
)
def test_contrasts_written_in_the_formula(df, bar):
    close(fit(df, None, bar).H, TABLE)


@pytest.mark.parametrize("bar", ["[-1, 0, 0, 0, 1]", "np.array([-1, 0, 0, 0, 1])", "contrasts"])
def test_one_list_that_sums_to_zero_is_its_own_contrast(df, bar):
    table = fit(df, [-1, 0, 0, 0, 1], bar).planned_contrasts()
    close(table["estimate"].iloc[0], (df.y5 - df.y1).mean())


def test_a_square_table_is_turned_by_its_labels(df):
    rows = np.vstack([np.ones(5), np.eye(5)[1:] - np.eye(5)[0]])
    close(fit(df, pd.DataFrame(rows, columns=Y)).H, rows.T)
    close(fit(df, pl.DataFrame(rows, schema=Y, orient="row")).H, rows.T)
    close(fit(df, rows.T).H, rows.T)
    with pytest.warns(CPCAWarning, match="rows that sum to zero"):
        close(fit(df, rows.tolist()).H, rows)


@pytest.mark.parametrize(
    "coding", ["helmert", "Helmert", "contr.helmert", patsy.Helmert, patsy.Helmert(), contr.helmert]
)
def test_a_coding_is_its_matrix(df, coding):
    res = fit(df, coding)
    close(res.H, patsy.Helmert().code_without_intercept(Y).matrix)
    assert list(res.H.columns) == ["y2 - y1", "y3 vs earlier", "y4 vs earlier", "y5 vs earlier"]


@pytest.mark.parametrize("bar", ["helmert", "'helmert'", "Helmert", "contr.helmert", "Helmert()"])
def test_a_coding_may_be_named_in_the_formula(df, bar):
    close(fit(df, None, bar).H, fit(df, "helmert").H)


@pytest.mark.parametrize(
    "coding, name, score",
    [
        ("treatment", "y3 - y1", "y3 - y1"),
        (patsy.Treatment("y2"), "y3 - y2", "y3 - y2"),
        (patsy.Treatment().code_without_intercept(Y), "y3 - y1", "y3 - y1"),
        ("diff", "y3 - y2", "y3 - y2"),
        (patsy.Diff, "y3 - y2", "y3 - y2"),
        ("sum", "y3 - mean", "y3 - (y1 + y2 + y3 + y4 + y5) / 5"),
        ("poly", "linear", "(2 * y5 + y4 - y2 - 2 * y1) / 10 ** 0.5"),
        (patsy.Poly(), "linear", "(2 * y5 + y4 - y2 - 2 * y1) / 10 ** 0.5"),
    ],
)
def test_a_codings_contrasts_mean_what_their_names_say(df, coding, name, score):
    table = fit(df, coding).planned_contrasts()
    close(table.loc[(name, "Intercept"), "estimate"], df.eval(score).mean())


@pytest.mark.parametrize(
    "contrasts, message",
    [
        ("helmet", "Did you mean 'helmert'"),
        ({}, "is empty"),
        ({"a": [1, -1]}, "'a' of 'contrasts' has 2 weights, but there are 5"),
        ({"a": {"y1": 1, "y6": -1}}, "'y6', which is no response"),
        ({"a": list("abcde")}, "list of numbers"),
        ({"a": [1, np.nan, 0, 0, -1]}, "finite"),
        ({"y1": 1, "y2": 2}, "leaves out some responses"),
        ([[1, -1, 0, 0, 0], [1, -1]], "differ in length"),
        (TABLE.rename({"y5": "y6"}), "lacks 'y5'"),
        (np.ones((3, 2)), "3 entries, but there are 5"),
    ],
)
def test_bad_contrasts_are_named(df, contrasts, message):
    with pytest.raises(CPCAError, match=message):
        fit(df, contrasts)


def test_one_way_repeated_measures_need_no_table_of_columns(df):
    long = df[Y].reset_index().melt("index")
    expected = AnovaRM(long, "value", "index", ["variable"]).fit().anova_table.iloc[0]
    table = cpca("y ~ 1 | response", df).fit().effect_table().loc["response"]
    close(table[["F", "df_num", "df_den", "p_uncorrected"]], expected)


def test_response_keeps_the_order_of_the_responses(growth):
    res = cpca("distance ~ sex | C(response, Helmert)", growth).fit()
    close(res.H.iloc[:, 1:], patsy.Helmert().code_without_intercept(range(4)).matrix)
    close(res.means("response")["mean"], growth.groupby("sex").mean().mean())


def test_a_variable_named_response_wins(df):
    dose = [1.0, 2, 4, 8, 16]
    for options in (
        {"context": {"response": dose}},
        {"columns": pd.DataFrame({"response": dose})},
    ):
        close(cpca("y ~ g | response", df, **options).fit().H.iloc[:, 1], dose)
    assert cpca("y ~ g | response", df, context={"response": "stale"}).fit().H.shape == (5, 5)


@pytest.mark.parametrize(
    "coding",
    [
        "helmert",
        patsy.Helmert,
        pd.DataFrame({"c": [0, 2], "a": [-1, -1], "b": [1, -1]}),
        pd.DataFrame([[0, 2], [-1, -1], [1, -1]], list("cab")),
    ],
)
def test_a_row_factor_takes_the_same_codings(df, coding):
    res = cpca("y ~ C(g, coding)", df, context={"coding": coding}).fit()
    close(res.params, cpca("y ~ C(g, contr.helmert)", df).fit().params)


@pytest.mark.parametrize("name", ["e", "names", "starts_with('e')", "matches('^e')"])
def test_a_set_of_predictors_is_their_sum(df, name):
    df = df.assign(e1=df.x, e2=df.z)
    for design in ("{}", "g * {}", "g + Condition({})", "{} - e2"):
        res = cpca(f"y ~ {design.format(name)}", df, context={"names": ["e1", "e2"]}).fit()
        same_fit(res, cpca(f"y ~ {design.format('(e1 + e2)')}", df).fit())
    close(res.predict(df[["e1"]]), res.fittedvalues)


def test_a_set_of_predictors_leaves_out_the_responses(df):
    same_fit(cpca("y1 + y2 ~ y", df).fit(), cpca("y1 + y2 ~ y3 + y4 + y5", df).fit())


def test_a_list_with_a_value_for_each_row_stays_a_variable(df):
    kind = ["x", "z"] * 20
    assert list(cpca("y ~ kind", df, context={"kind": kind}).fit().G) == ["Intercept", "kind[T.z]"]


@pytest.mark.parametrize(
    "formula, remedy",
    [
        ("y ~ g | poly(2)", r"write trend\(2\)"),
        ("x ~ scale(y)", "only as a term of its own"),
        ("x ~ names", "Did you mean 'y1'"),
        ("y1 ~ g | trend(1)", "subject="),
        ("y ~ g | time", r"'\| response' for the responses"),
        ("y ~ g | contr.poly(5)", "without the number"),
        ("y ~ g | h", r"'\| response'"),
    ],
)
def test_a_habit_is_told_its_spelling(df, formula, remedy):
    with pytest.raises(CPCAError, match=remedy):
        cpca(formula, df, context={"names": ["y2", "yy1"]})


@pytest.mark.parametrize("left", ["[y1, y2]", "['y1', 'y2']"])
def test_a_list_of_responses_in_the_formula(df, left):
    same_fit(cpca(f"{left} ~ g", df).fit(), cpca("y1 + y2 ~ g", df).fit())


def test_one_is_added_to_numbered_columns():
    counts = datasets.load("dune").filter(regex="species|A1").iloc[:, [1, 2, 3]]
    data = counts.set_axis([1, 2, 3], axis=1).assign(x=np.arange(20))
    close(cpca("log(. + 1) ~ x", data).fit().responses, np.log1p(counts))


def test_weights_by_position_warn_where_a_stem_is_out_of_order(df):
    shuffled = df[["y3", "y1", "y2", "y4", "y5", "g"]]
    with pytest.warns(CPCAWarning, match="table's order"):
        fit(shuffled, NAMED)
    close(fit(shuffled, TABLE).planned_contrasts(), fit(df, NAMED).planned_contrasts())


def test_weights_that_hold_the_level_are_noted(df):
    assert "'ramp' do not sum to zero" in str(fit(df, {"ramp": [1, 2, 3, 4, 5]}).summary())


def test_a_response_that_predicts_itself_warns(df):
    with pytest.warns(CPCAWarning, match="'y1' is both a response and a predictor"):
        cpca("y1 + y2 ~ g + y1", df)


@pytest.mark.parametrize(
    "formula, remedy",
    [
        ("y ~ contrasts", "right of the bar"),
        ("y ~ g + Error(id/time)", "long data"),
        ("y ~ g | poly(time, 2)", "define it first"),
    ],
)
def test_a_design_on_the_wrong_side_is_told_so(df, formula, remedy):
    with pytest.raises(CPCAError, match=remedy):
        cpca(formula, df, context={"contrasts": NAMED})
