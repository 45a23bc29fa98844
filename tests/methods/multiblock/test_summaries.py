"""What the summaries of the block methods print."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.cross_decomposition import PLSRegression
from support import block, close

from cpca import CPCAError, cancorr, gcca, latent, pls, pls_path

BLOCKS = {"X": "x + z", "A": "y1 + y2", "B": "y3 + y4 + y5"}
FITS = {
    "cancorr": lambda data=None, **options: cancorr("y ~ x + z", data, **options).fit(),
    "pls": lambda data=None, **options: pls("y ~ x + z", data, **options).fit(),
    "gcca": lambda data: gcca(BLOCKS, data).fit(),
    "path": lambda data=None, **options: pls_path(
        "A ~ X; B ~ X + A", BLOCKS, data, **options
    ).fit(),
    "latent": lambda data=None, **options: latent("y ~ x + z", data, **options).fit(),
}
FIXED_POSITIONS = {
    "cancorr": [
        "Correlations and sequential tests",
        "Redundancy",
        "Loadings of y",
        "Loadings of x",
    ],
    "pls": ["Components", "Saliences of y", "Saliences of x"],
    "gcca": ["Components", "Squared correlations of the blocks", "Loadings"],
    "path": ["Inner relations", "R-squared", "Outer relations"],
    "latent": ["Tests of rank", "Loadings of y", "Loadings of x"],
}


def first_table(summary):
    """The printed cells, read from the text."""
    above, below, *_ = re.split(r"^-{5,}$", str(summary), flags=re.M)
    header = above.splitlines()[-1]
    body = below.split("\n\n")[0]
    lines = [re.split(r"\s{2,}", line.strip()) for line in body.strip().splitlines()]
    names = re.split(r"\s{2,}", header.strip())[1 - len(lines[0]) :]
    return pd.DataFrame([line[1:] for line in lines], columns=names).replace("<.0001", "0")


def check_short(summary):
    text = str(summary)
    assert len(text.splitlines()) <= 48, text
    assert max(map(len, text.splitlines())) <= 80
    assert text.isascii()


@pytest.mark.parametrize("name", FITS)
def test_a_summary_is_short_and_reports_dropped_rows(df, name):
    df.loc[[2, 5], "x"] = np.nan
    res = FITS[name](df)
    check_short(res.summary())
    assert repr(res) == str(res.summary())
    for full in (False, True):
        assert "Dropped 2 of 40 rows" in str(res.summary(full=full))


@pytest.mark.filterwarnings("ignore:Component . did not converge")
def test_a_large_model_has_a_short_summary():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(200, 1))
    names = {
        f"block_{k}": pd.DataFrame(common + rng.normal(size=(200, 20))).add_prefix(f"variable_{k}_")
        for k in range(12)
    }
    chain = [f"block_{k + 1} ~ block_{k}" for k in range(11)]
    fits = [
        cancorr("block_0 ~ block_1", context=names).fit(),
        pls("block_0 ~ block_1", context=names).fit(15),
        latent("block_0 ~ block_1", rank=9, context=names).fit(),
        gcca(list(names), context=names).fit(9),
        pls_path(chain, {name: name for name in names}, context=names).fit(2),
    ]
    for res in fits:
        check_short(res.summary())
        assert "(first " in str(res.summary())
        assert "(first " not in str(res.summary(full=True))


@pytest.mark.parametrize("name", FITS)
def test_tables_keep_their_positions_and_full_prints_them_all(df, name):
    res = FITS[name](df)
    titles = [table.title for table in res.summary().tables[1:]]
    assert titles[: len(FIXED_POSITIONS[name])] == FIXED_POSITIONS[name]
    assert titles == [table.title for table in res.summary(full=True).tables[1:]]
    assert set(titles) <= set(str(res.summary(full=True)).splitlines())


def test_every_p_follows_from_the_statistic_and_df_beside_it(df):
    df["x"] = df.w  # a weak association, so that the p-values have digits to compare
    table = first_table(FITS["cancorr"](df).summary()).astype(float)
    p = stats.f.sf(table["F"], table["df_num"], table["df_den"])
    np.testing.assert_allclose(table["PR(>F)"], p, atol=2e-4)
    table = first_table(FITS["latent"](df).summary()).astype(float)
    p = stats.chi2.sf(table["chi2"], table["df"])
    np.testing.assert_allclose(table["PR(>chi2)"], p, atol=2e-4)


@pytest.mark.parametrize("name", ["cancorr", "pls", "gcca", "path"])
def test_permutations_give_the_p_values_of_permutation_test(df, name):
    res = FITS[name](df.assign(x=df.w))
    summary = res.summary(permutations=99, seed=3)
    check_short(summary)
    expected = res.permutation_test(permutations=99, seed=3)["PR(>F)"]
    close(first_table(summary)["PR(perm)"], expected)
    assert "PR(perm)" not in str(res.summary())


def test_permutations_are_refused_where_there_is_no_such_test(df):
    with pytest.raises(CPCAError, match="no permutation test.*cancorr"):
        FITS["latent"](df).summary(permutations=99)
    for name in ("cancorr", "pls", "path"):
        res = FITS[name](cov=df.cov(numeric_only=True))
        check_short(res.summary())
        with pytest.raises(CPCAError, match="pass the data"):
            res.summary(permutations=99)


def test_the_explained_variance_of_pls_is_that_of_scikit_learn(df):
    x = df[["x", "z", "w"]].to_numpy()
    y = np.asarray(block(df))
    other = PLSRegression(2, scale=False, tol=1e-14, max_iter=5000).fit(x, y)
    table = first_table(pls("y ~ x + z + w", df, method="regression", context={}).fit(2).summary())
    for side, values, loadings in (("x", x, other.x_loadings_), ("y", y, other.y_loadings_)):
        explained = np.sum(other.x_scores_**2, axis=0) * np.sum(loadings**2, axis=0)
        expected = 100 * explained / np.sum((values - values.mean(axis=0)) ** 2)
        np.testing.assert_allclose(table[f"% of {side}"].astype(float), expected, atol=0.051)
    assert "% of cov" not in table


@pytest.mark.parametrize("design", [None, "equal(y1, y2, y3)"])
def test_redundancy_is_the_variance_that_the_other_variate_explains(df, design):
    res = cancorr("y ~ x + z", df, y_design=design).fit()
    responses = df.filter(regex="^y")
    expected = [(responses.corrwith(scores) ** 2).mean() for _, scores in res.x_scores.items()]
    close(res.redundancy["y"], expected)
