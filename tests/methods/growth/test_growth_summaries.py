"""What the summaries of a growth curve model print, and what it shares with statsmodels."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import close, sample

from cpca import CPCAError, cpca, datasets, gmanova


@pytest.fixture
def long():
    return datasets.load("growth_long")


@pytest.fixture
def res(long):
    return gmanova("distance ~ sex | age", long, subject="subject").fit()


def last_numbers(text, label, count):
    line = next(line for line in text.splitlines() if re.match(label, line))
    return [float(cell) for cell in line.split()[-count:]]


def test_every_p_follows_from_the_statistic_and_the_df_beside_it(res):
    text = res.summary().as_text()
    t, p, df = last_numbers(text, re.escape("sex[T.Male]"), 3)
    assert p == pytest.approx(2 * stats.t.sf(abs(t), df), abs=3e-4)  # t has three decimals
    df_num, df_den, f, p = map(
        float, re.search(r"F\((.+), (.+)\) = (.+), p = (\S+)", text).groups()
    )
    assert p == pytest.approx(stats.f.sf(f, df_num, df_den), abs=1e-4)
    f, df_num, df_den, p = last_numbers(res.hypothesis("sex").summary().as_text(), "Wilks", 4)
    assert p == pytest.approx(stats.f.sf(f, df_num, df_den), abs=1e-4)


def test_a_large_model_has_a_short_summary_that_reports_dropped_rows():
    data = sample(rows=60)
    data.loc[3, "y2"] = np.nan
    res = gmanova("y ~ g * h + x + z | trend(3)", data).fit()
    for thing in (res, res.hypothesis("g:h")):
        text = thing.summary().as_text()
        assert text.isascii()
        assert len(text.splitlines()) <= 45
        assert max(map(len, text.splitlines())) <= 80
        assert "Dropped 1 of 60 rows" in text
    assert "the first only" in res.summary().as_text()
    assert "the first only" not in res.summary(full=True).as_text()
    assert "Roy's p is only a lower" in " ".join(str(res.hypothesis("g:h")).split())


@pytest.mark.parametrize("full", [False, True])
def test_tables_keep_their_positions(res, full):
    def titles(thing):
        return [table.title for table in thing.summary(full=full).tables[1:]]

    assert titles(res) == [
        "Maximum-likelihood estimates",
        "Lack of fit of the column design (Grizzle and Allen)",
    ]
    assert titles(res.hypothesis("sex"))[:3] == ["Tests", "Estimates under the hypothesis", "Parts"]


def test_a_hypothesis_is_stated(res):
    text = str(res.hypothesis("sex", "age", 0.25))
    assert re.search(r"Tested rows +'sex\[T.Male\]'\nTested cols +'age'\n.* is 0.25\n", text)
    assert re.search(r"1 contrast, given as numbers\nTested cols +all", str(res.hypothesis([1, 1])))


def test_permutations_are_refused_with_a_remedy(res, long):
    for thing in (res, res.hypothesis("sex")):
        with pytest.raises(CPCAError, match=r"cpca\(\) in place of gmanova\(\)"):
            thing.summary(permutations=99)
    fitted = cpca("distance ~ sex | age", long, subject="subject").fit()
    assert fitted.permutation_test(permutations=19, seed=1)["PR(>F)"].notna().any()


@pytest.mark.parametrize("design", ["g + x", "0 + g", "0 + x", "1"])
def test_the_designs_and_their_df_are_those_of_statsmodels(df, design):
    res = gmanova(f"y ~ {design} | trend(1)", df).fit()
    ols = smf.ols(f"y1 ~ {design}", df).fit()
    close(res.G, ols.model.exog)
    assert res.df_model == ols.df_model
    close(res.G @ res.params @ res.H.T, res.fittedvalues)
