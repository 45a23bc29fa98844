"""What a fit keeps, and what it leaves alone."""

import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import block, close

from cpca import CPCAError, cpca


def test_the_callers_table_may_change(df):
    design = df[["w", "z", "x", "g"]].copy()
    two = cpca("Y ~ g", design, context={"Y": block(df)}).fit().components(2)
    before = two.regress("z").params
    del design["w"]
    design["z"] = 0
    close(two.regress("z").params, before)


def test_the_callers_lists_and_arrays_may_change(df):
    base, cuts, coding = df.x.to_numpy().copy(), [0.0], [[1, 0], [0, 1], [-1, -1]]
    table = pd.DataFrame({"x": base, "g": df.g}, copy=False)
    context = {"Y": block(df), "cuts": cuts, "coding": coding}

    def fit():
        return cpca("Y ~ C(g, coding) * x + np.digitize(x, cuts)", table, context=context).fit()

    res, expected = fit(), fit().anova(3)
    base[:], cuts[0], coding[0][0] = 7, 99, 5
    close(res.anova(3), expected)
    close(res.predict(df), res.fittedvalues)


def test_a_fit_keeps_nothing_that_it_does_not_use(df):
    large = np.random.default_rng(0).normal(size=(40, 20_000))
    context = {"g": large, "M": large, "bs": None, "x": large}
    res = cpca("y ~ g + np.exp(x) + {M[:, 0]}", df, context=context).fit()
    assert len(pickle.dumps(res)) < 100_000


def test_threads_leave_the_warning_filters_alone(df):
    res = cpca("y ~ poly(x, 2) + {z.clip(0)} + g", df).fit()
    two, new = res.components(2, "Residual"), df.head()
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: (res.predict(new), two.transform(new)), range(60)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


@pytest.mark.parametrize("column", [0, 3])
@pytest.mark.parametrize("gap", [False, True])
def test_a_change_to_large_data_is_noticed_beside_a_huge_column(column, gap):
    z = np.random.default_rng(0).normal(size=(21_000, 50))
    z[:, 0] += 1.7e15
    z[7, column] *= np.nan if gap else 1
    res = cpca("Z ~ 1", context={"Z": z}).fit()
    z[100, column] += 1
    with pytest.raises(CPCAError, match="changed after"):
        res.components(2).scores  # noqa: B018


def test_a_pickle_of_another_version_says_so(df, monkeypatch):
    model = cpca("y ~ g", df)
    pickles = [pickle.dumps(thing) for thing in (model, model.fit(), model.fit().components(1))]
    assert pickle.loads(pickles[1]).rsquared == model.fit().rsquared
    monkeypatch.setattr("cpca.__version__", "9.0.0")
    for stored in pickles:
        with pytest.raises(CPCAError, match=r"pickled by cpca 0\.\d.*this is 9\.0\.0"):
            pickle.loads(stored)
    # Earlier versions left it to pickle to make the object, as these two opcodes do.
    with pytest.raises(CPCAError, match=r"0\.2\.0 or earlier"):
        pickle.loads(b"\x80\x02ccpca.results.results\nResults\n)\x81.")
