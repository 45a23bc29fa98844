"""relative() and wisconsin(). tests/reference/spatial.R has vegan's numbers."""

import json
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from support import close, same_fit

from cpca import CPCAError, cpca, permanova, pls, relative, wisconsin

R = json.loads((Path(__file__).parents[1] / "reference" / "spatial.json").read_text())
CONTAINERS = {
    "pandas": lambda Z: Z,
    "bytes": lambda Z: Z.fillna(0).to_numpy(np.uint8) if Z.notna().all(axis=None) else Z.to_numpy(),
    "nullable": lambda Z: Z.convert_dtypes(),
    "polars": pl.from_pandas,
    "masked": lambda Z: np.ma.masked_invalid(Z.to_numpy(float)),
    "sparse": lambda Z: sparse.csc_matrix(Z.to_numpy()),
    "sparse columns": lambda Z: Z.astype(pd.SparseDtype(float, 0)),
    "dask array": lambda Z: da.from_array(Z.to_numpy(), (10, 4)),
    "dask table": lambda Z: dd.from_pandas(Z, 3),
}
both = pytest.mark.parametrize("function", [relative, wisconsin])


@pytest.fixture
def d():
    return pd.DataFrame(R["data"])


@pytest.fixture
def Z(d):
    """With an empty row and an empty column."""
    counts = d.filter(regex="^n").assign(n5=0)
    counts.iloc[2] = 0
    return counts


def cells(value):
    value = value.compute() if hasattr(value, "compute") else value
    return value.toarray() if sparse.issparse(value) else np.asarray(value, float)


@both
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_vegans_values(function, kind, Z):
    given = CONTAINERS[kind](Z)
    result = function(given)
    close(cells(result), R[function.__name__])
    assert sparse.issparse(result) == sparse.issparse(given)
    assert hasattr(result, "compute") == hasattr(given, "compute")
    close(cells(given), Z)


@both
@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_row_with_a_gap_is_missing_and_changes_no_other(function, kind, Z):
    Z = Z.astype(float)
    Z.loc[len(Z)] = [np.nan, 200, 1, 1, 9, 1, 1]
    result = cells(function(CONTAINERS[kind](Z)))
    close(result[:-1], R[function.__name__])
    assert np.isnan(result[-1]).any()


@both
@pytest.mark.parametrize("kind", ["pandas", "sparse", "sparse columns", "dask array"])
def test_a_formula_learns_from_the_analysed_rows(function, kind, d, Z):
    Z.loc[len(Z)] = 200
    design = d[["depth"]].reindex(Z.index)
    context = {"Z": CONTAINERS[kind](Z), "done": np.array(R[function.__name__])}
    res = cpca(f"{function.__name__}(Z) ~ depth", design, context=context).fit()
    same_fit(res, cpca("done ~ depth", d, context=context).fit())


def test_new_rows_get_the_maxima_of_the_fit(d, Z):
    axes = cpca("wisconsin(n) ~ 1", Z).fit().components(2)
    close(axes.transform(Z.iloc[:4, ::-1]), axes.scores.iloc[:4])
    close(axes.transform(Z.iloc[:4].assign(n5=3)), axes.scores.iloc[:4])
    new = Z.iloc[:4] * [9, 1, 1, 1, 1, 1, 1]
    done = (new / Z.max()).fillna(0)
    done = done.div(done.sum(axis=1), axis=0).fillna(0)
    expected = cpca("n ~ 1", pd.DataFrame(R["wisconsin"], columns=Z.columns)).fit().components(2)
    close(axes.transform(new), expected.transform(done))


def test_permanova_is_vegans(d):
    table = permanova("wisconsin(n) ~ depth + soil", d, permutations=9, seed=0)
    close(table.loc[["depth", "soil"], "F"], R["wisconsin_F"])


@both
def test_a_sum_chooses_columns_on_either_side_of_pls(function, d):
    done = function(d[["n1", "n2", "n3"]])
    res = pls(f"x + y ~ {function.__name__}(n1 + n2 + n3)", d).fit()
    close(res.x_weights, pls("x + y ~ done", d, context={"done": done}).fit().x_weights)


@both
def test_negative_values_and_single_columns_are_refused(function, Z):
    with pytest.raises(CPCAError, match="negative values"):
        function(Z - 1)
    with pytest.raises(CPCAError, match="one column"):
        function(Z.n1)


def test_a_dask_table_is_transformed_beforehand(Z):
    lazy = dd.from_pandas(Z, 3)
    with pytest.raises(CPCAError, match="Transform the table first"):
        cpca("wisconsin(n) ~ 1", lazy)
    same_fit(cpca("n ~ 1", wisconsin(lazy)).fit(), cpca("wisconsin(n) ~ 1", Z).fit())


def test_the_callers_functions_of_these_names_still_win(d):
    context = {"relative": lambda v: v / 2, "mem": lambda v: v**2}
    res = cpca("relative(n1 + n2) ~ mem(x)", d, context=context).fit()
    expected = cpca("{(n1 + n2) / 2} ~ {x**2}", d).fit()
    close(res.params, expected.params)
    close(res.components(1).transform(d, scores="wa"), expected.components(1).wa_scores)
