"""Masked, Arrow, Polars, sparse and Dask input, where it differs from plain pandas."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from support import block, close, same_fit, sample

from cpca import CPCAError, ca, cpca


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ v", {}),
        ("y ~ np.exp(v)", {}),
        ("y ~ M", {}),
        ("y ~ x", {"weights": "v"}),
        ("y ~ x", {"row_metric": "v"}),
        ("chord(M) ~ g", {}),
        ("v ~ g", {}),
    ],
)
def test_a_masked_cell_is_missing(formula, options, df):
    def fit(v):
        context = {"v": v, "M": np.ma.column_stack([v, df.z])}
        return cpca(formula, df, context=context, **dict.fromkeys(options, v)).fit()

    res = fit(np.ma.masked_equal(np.r_[9999.0, df.w[1:]], 9999.0))
    assert res.nobs == 39
    same_fit(res, fit(np.r_[np.nan, df.w[1:]]))


def test_an_input_without_labels_goes_by_position(df):
    shuffled = df.sample(frac=1, random_state=0)
    expected = cpca("y1 ~ x + g", shuffled).fit()
    for convert in (pl.Series, pa.array, np.array, pd.array):
        context = {
            name: convert(shuffled[c].tolist()) for name, c in dict(v="y1", u="x", k="g").items()
        }
        same_fit(cpca("v ~ u + k", shuffled, context=context).fit(), expected)
        same_fit(cpca("v ~ x + g", context={**shuffled, "v": context["v"]}).fit(), expected)
    table = pl.from_pandas(shuffled[["x"]])
    same_fit(cpca("y1 ~ X + g", shuffled, context={"X": table}).fit(), expected)


def test_the_values_of_a_text_column_lose_a_dropped_row(df):
    df.loc[3, "y1"] = np.nan
    same_fit(cpca("y ~ v", df, context={"v": df.g.values}).fit(), cpca("y ~ g", df).fit())


def test_the_order_of_foreign_categories():
    frame = pl.DataFrame({"g": ["k3", "k1", "k2"] * 4, "y1": np.arange(12.0) ** 2})
    for kind, others in [(pl.Categorical, "23"), (pl.Enum(["k2", "k3", "k1"]), "31")]:
        res = cpca("y1 ~ g", frame.with_columns(pl.col("g").cast(kind))).fit()
        assert list(res.params.index[1:]) == [f"g[T.k{k}]" for k in others]
    coded = pa.DictionaryArray.from_arrays([0, 1, 2] * 4, ["low", "mid", "high"], ordered=True)
    table = frame.to_pandas().assign(g=pd.arrays.ArrowExtensionArray(coded))
    assert list(cpca("y1 ~ g", table).fit().params.index[1:]) == ["g[T.mid]", "g[T.high]"]


def test_arrow_can_hold_a_nan_that_is_not_null(df):
    values = pa.array(np.r_[np.nan, df.x[1:]], from_pandas=False)
    df["x"] = pd.arrays.ArrowExtensionArray(values)
    assert cpca("y ~ x", df).fit().nobs == cpca("y ~ {x > 0}", df).fit().nobs == 39


def test_a_gap_in_sparse_columns_survives_a_comparison(df):
    df.loc[8, "y1"] = np.nan
    thin = df.astype(dict.fromkeys(df.filter(like="y"), pd.SparseDtype(float, 0)))
    same_fit(cpca("{y > 3} ~ x", thin).fit(), cpca("{y > 3} ~ x", df.dropna()).fit())


def test_boolean_sparse_columns_and_sparse_chunks(df):
    dummies = pd.get_dummies(df[["g", "h"]], sparse=True)
    same_fit(
        *(
            cpca("hellinger(S) ~ x", df, context={"S": s}).fit()
            for s in (dummies, dummies.sparse.to_dense())
        )
    )
    counts = np.abs(block(df)).round()
    chunks = da.from_array(counts, (15, 5)).map_blocks(sparse.csr_matrix)
    same_fit(*(cpca("chord(Z) ~ x", df, context={"Z": z}).fit() for z in (chunks, counts)))


@pytest.fixture
def wide():
    d = sample(rows=240).assign(id=np.random.default_rng(1).permutation(240))
    return d.assign(
        **{f"n{k}": np.random.default_rng(k).poisson(5 * d.w**k) + 1 for k in (1, 2, 3)}
    )


FITS = [
    lambda d: cpca("y ~ g + x", d, weights="w").fit(),
    lambda d: cpca("y ~ g + center(x)", d, freq_weights="n1", scale=True).fit(),
    lambda d: ca("n ~ g + x", d).fit(),
]


@pytest.mark.parametrize("fit", FITS)
def test_dask_rows_may_come_in_a_new_order_at_each_pass(fit, wide):
    rng = np.random.default_rng(0)
    restless = dd.from_map(
        lambda k: wide.iloc[60 * k + rng.permutation(60)], range(4), meta=wide.iloc[:0]
    )
    halves = (dd.from_pandas(d, 4) for d in (wide[["id", "g", "w"]], wide.drop(columns=["g", "w"])))
    with dask.config.set(scheduler="threads", num_workers=2):
        same_fit(fit(dd.merge(*halves, on="id")), fit(wide))
        res = fit(restless)
        same_fit(res, fit(wide))
        scores = res.components(1, "Residual").scores.compute().sort_index()
        close(scores, fit(wide).components(1, "Residual").scores)


def test_dask_rows_that_change_are_refused(wide):
    rng = np.random.default_rng(0)
    drawn = dd.from_map(lambda k: wide.sample(50, random_state=rng), range(2), meta=wide.iloc[:0])
    with pytest.raises(CPCAError, match="persist"):
        cpca("y ~ g", drawn, weights="w").fit()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ {x.fillna(0)}",
        "{y1 - y2} ~ g + x",
        "{y1 - y2} + y3 ~ g",
        "{(y > 3) * 1} ~ C(id % 2)",
        "{y.gt(3)} ~ g",
        "{y1.between(2, 4)} ~ g",
        "{(y > 3).sum(axis=1)} ~ g",
    ],
)
def test_dask_drops_the_rows_that_pandas_does(formula, wide):
    wide.loc[[3, 70], "x"], wide.loc[9, "y1"] = np.nan, np.nan
    wide.loc[:1, ["g", "n1"]] = ["unseen", 0]
    fits = [cpca(formula, d, freq_weights="n1").fit() for d in (dd.from_pandas(wide, 3), wide)]
    same_fit(*fits)
    assert fits[0].components(1).scores.compute().index.equals(fits[1].fittedvalues.index)


@pytest.mark.parametrize(
    "formula", ["y ~ {x / x.max()}", "y ~ {x / np.max(x)}", "{y1 - y1.mean()} ~ z", "scale(y) ~ x"]
)
def test_dask_refuses_what_would_differ_between_partitions(formula, wide):
    wide.loc[5, "z"] = np.nan
    with pytest.raises(CPCAError, match="Dask"):
        cpca(formula, dd.from_pandas(wide.sort_values("x", ignore_index=True), 3))


def in_memory_and_on_dask(formula, values):
    """Two calls that build the model: with pandas or NumPy, and with Dask."""
    table = pd.DataFrame(values, columns=["y1", "y2"]).assign(g=list("ab") * 20)
    lazy = table if "A" in formula else dd.from_pandas(table, npartitions=3)
    return (
        lambda: cpca(formula, table, context={"A": values}),
        lambda: cpca(formula, lazy, context={"A": da.from_array(values, (15, 2))}),
    )


@pytest.mark.filterwarnings("ignore:invalid value encountered")
@pytest.mark.parametrize("response", ["np.log(y)", "np.sqrt(y1) + y2", "np.log(A)"])
def test_dask_refuses_an_undefined_response_as_pandas_does(response):
    values = np.random.default_rng(0).uniform(1, 2, (40, 2))
    values[33, 0] = -1
    for model in in_memory_and_on_dask(f"{response} ~ g", values):
        with pytest.raises(CPCAError, match="not defined for some values"):
            model()
    values[33, 0] = np.nan  # as the message advises
    eager, lazy = (model().fit() for model in in_memory_and_on_dask(f"{response} ~ g", values))
    assert lazy.nobs == 39
    close(lazy.anova()["sum_sq"], eager.anova()["sum_sq"])
