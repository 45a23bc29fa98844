"""Data that are not what the user thinks: margins, IDs, transposes and slips in long tables."""

import numpy as np
import pandas as pd
import pytest
from support import block

from cpca import CPCAError, CPCAWarning, ca, cancorr, cpca, datasets, pls


@pytest.fixture
def long():
    cells = pd.MultiIndex.from_product([list("uv"), range(5), [0, 3, 6]], names=["g", "id", "t"])
    return cells.to_frame(index=False).assign(y=np.random.default_rng(0).normal(size=30))


@pytest.mark.parametrize("name", ["All", "n"])
@pytest.mark.parametrize("left", [".", "table", "hellinger(table)"])
def test_margins_are_named(name, left, df):
    table = pd.crosstab(df.g, df.h, margins=True, margins_name=name)
    with pytest.warns(CPCAWarning, match=f"'{name}', which looks like a total"):
        ca(f"{left} ~ 1", table.iloc[:-1], context={"table": table.iloc[:-1]})
    if left != "hellinger(table)":
        with pytest.warns(CPCAWarning, match=f"row '{name}' looks like a total"):
            ca(f"{left} ~ 1", table.iloc[:, :-1], context={"table": table.iloc[:, :-1]})


def test_a_stem_can_take_in_a_total_but_named_columns_are_trusted(df):
    df["y_total"] = block(df).sum(axis=1)
    with pytest.warns(CPCAWarning, match="'y' took in 'y_total'"):
        cpca("y ~ g", df)
    assert cpca("y - y_total ~ g", df).fit().nobs == cpca("y1 + y2 + y_total ~ g", df).fit().nobs


def test_an_id_inside_a_block_from_scope(df):
    frame = df.filter(like="y").assign(ID=np.arange(40) + 1)
    for formula in ("Y ~ g", "np.abs(Y) ~ g", "A ~ g"):
        with pytest.warns(CPCAWarning, match="looks like an ID"):
            cpca(formula, df[["g"]], context={"Y": frame, "A": frame.to_numpy()})
    with pytest.warns(CPCAWarning, match="'X' holds the column 'ID'"):
        cpca("z ~ X", df, context={"X": frame})
    assert cpca("Y[['y1', 'y2']] ~ g", df, context={"Y": frame}).fit().nobs == 40


@pytest.mark.parametrize("function", [cpca, pls, cancorr])
@pytest.mark.parametrize("formula", ["Y ~ .", "A ~ .", "np.exp(Y) ~ .", ". ~ Y", "y1 + y2 ~ Y"])
def test_responses_among_the_predictors(function, formula, df):
    context = {"Y": df[["y1", "y2"]], "A": df[["y1", "y2"]].to_numpy()}
    with pytest.warns(CPCAWarning, match="both a response and"):
        function(formula, df[["y1", "y2", "x"]], context=context)


def test_chi_square_needs_counts():
    counts = pd.DataFrame([[4, 2, 1], [2, 3, 2], [1, 2, 4]])
    percent = 100 * counts.div(counts.sum(axis=1), axis=0)
    res = ca(". ~ 1", percent).fit()
    with pytest.warns(CPCAWarning, match="whole numbers"):
        assert res.chi2_test()["PR(>chi2)"].isna().all()
    assert "Chi-square" not in str(res.summary())
    for table in (percent.round(), percent.round().T):
        with pytest.warns(CPCAWarning, match="percentages"):
            ca(". ~ 1", table).fit().chi2_test()


def test_a_transposed_table_is_named_so(df):
    df = df.rename(index="site{}".format)
    turned = df.filter(like="y").T
    for formula, data, context in [
        ("Y ~ x", df[["x"]], {"Y": turned}),
        ("Y ~ x", df[["x"]], {"Y": turned.to_numpy()}),
        ("Y ~ x", None, {"Y": turned, "x": df.x}),
        ("y ~ X", df, {"X": df[["x", "z"]].T}),
    ]:
        with pytest.raises(CPCAError, match="transposed"):
            cpca(formula, data, context=context)


@pytest.mark.parametrize("right", ["g", "1"])
def test_subject_numbers_that_start_again(right, long):
    with pytest.raises(CPCAError, match=r"subject=\['g', 'id'\]"):
        cpca(f"y ~ {right} | C(t)", long, subject="id")
    assert cpca(f"y ~ {right} | C(t)", long, subject=["g", "id"]).fit().nobs == 10


def test_one_mistyped_occasion(long):
    long.loc[4, "t"] = 4
    message = r"Only subject \('u', 1\) has a row with t = 4"
    with pytest.raises(CPCAError, match=message):
        cpca("y ~ 1 | t", long, subject=["g", "id"])
    with pytest.warns(CPCAWarning, match=message):
        cpca("y ~ 1 | t", long, subject=["g", "id"], missing="impute")


def test_a_name_alone_is_no_margin(df):
    names = ["none", "ALL", "cholesterol_total", "average", "all"]
    table = pd.DataFrame(np.abs(block(df))[:5], names[::-1], names)
    assert ca(". ~ 1", table).fit().nobs == 5


def test_margins_in_long_records_and_out_of_place(df):
    table = pd.crosstab(df.g, df.h, margins=True)
    with pytest.warns(CPCAWarning, match="row 'All'"):
        ca("u + v ~ 1", table.sort_index())
    with pytest.warns(CPCAWarning, match="category 'All'"):
        ca("n ~ 1", table[:-1].stack().rename("n").reset_index(), subject="g", category="h")


def test_a_repeated_measurement_is_not_blamed_on_the_numbering():
    long = datasets.load("growth_long")
    with pytest.raises(CPCAError, match="average the repeats"):
        cpca(
            "distance ~ sex | age",
            pd.concat([long, long[5:6].assign(distance=9)]),
            subject="subject",
        )
