"""Components regressed on a further design."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close

from cpca import CPCAError, cpca, datasets


def test_regression_of_components_is_equation_37(df):
    two = cpca("y ~ g + x", df, weights="w").fit().components(2)
    t, k = np.column_stack([np.ones(40), df.z]), np.diag(df.w)
    expected = np.linalg.solve(t.T @ k @ t, t.T @ k @ two.u)
    close(two.regress("z").params, expected)
    close(two.regress(t).params, expected)
    close(
        two.regress("z").rsquared["PC1"],
        smf.wls("u ~ z", df.assign(u=two.u.PC1), weights=df.w).fit().rsquared,
    )
    design = pd.DataFrame({"factor": [0, 1.0, 1]}, index=["x", "g[T.b]", "g[T.c]"])
    close(two.regress(design, on="g_weights").params.iloc[0], two.g_weights.iloc[:2].mean())


def test_regress_reads_the_whole_formula_language(df):
    two = cpca("y ~ 1", df).fit().components(2)
    d = df.assign(u=two.u.PC1)
    full, partial = (smf.ols(f"u ~ {right}", d).fit().rsquared for right in ("g + x", "g"))
    close(two.regress("x + Condition(g)").rsquared.PC1, full - partial)
    close(two.regress(". - h - z - w").rsquared.PC1, full)
    close(two.regress("0 + g + x").rsquared.PC1, full)
    trend = smf.ols("v ~ t", pd.DataFrame({"v": two.v.PC1, "t": range(5)})).fit().rsquared
    close(two.regress("trend(1)", on="v").rsquared.PC1, trend)
    close(two.regress(np.c_[np.ones(5), range(5)], on="v").rsquared.PC1, trend)
    with pytest.raises(CPCAError, match="only the right side"):
        two.regress("u ~ x")


def test_the_dot_of_regress_leaves_out_keys_and_weights():
    long = datasets.load("growth_long").assign(w=2.0)
    one = cpca("distance ~ 1 | age", long, subject="subject", weights="w").fit().components(1)
    assert list(one.regress(".").params.index) == ["Intercept", "sex[T.Male]"]
