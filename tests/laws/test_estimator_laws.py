"""The laws for the scikit-learn estimators, whose answers are arrays and not tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import close, close_up_to_sign, sample

from cpca import ConstrainedPCA, CPCAError, ReducedRankRegression

FORMULA = "g * h + scale(x) + Condition(w)"
CASES = {
    "transformer": lambda Z, d: ConstrainedPCA(FORMULA).fit(Z, d).transform(Z),
    "scaled": lambda Z, d: ConstrainedPCA(FORMULA, 3, scale=True).fit(Z, d).transform(Z),
    "regressor": lambda Z, d: ReducedRankRegression(FORMULA, 2).fit(d, Z).predict(d),
}


@pytest.fixture(params=[0, 1])
def data(request):
    table = sample(request.param)
    return table.filter(regex="^y"), table[["g", "h", "x", "w"]]


@pytest.mark.parametrize("name", CASES)
def test_order_coding_units_and_containers(name, data):
    Z, design = data
    run = CASES[name]
    expected = run(Z, design)
    is_regressor = name == "regressor"
    close(run(Z[::-1], design[::-1])[::-1], expected)
    close_up_to_sign(run(Z.iloc[:, ::-1], design), expected[:, ::-1] if is_regressor else expected)
    close(run(Z, design.replace({"g": {"a": "z"}}).assign(w=design["w"] * 1e9)), expected)
    for unit in (1e-15, 1e15):
        close(run(Z * unit, design), expected * (1 if name == "scaled" else unit))
    close(run(Z.to_numpy(), pl.from_pandas(design)), expected)
    close(run(pl.from_pandas(Z), design.convert_dtypes(dtype_backend="pyarrow")), expected)


@pytest.mark.parametrize("name", CASES)
def test_a_gap_is_refused(name, data):
    Z, design = data
    with pytest.raises(CPCAError, match="'x'"):
        CASES[name](Z, design.assign(x=design["x"].mask(design.index == 3)))


def test_new_rows_and_snapshot(data):
    Z = data[0].to_numpy(copy=True)
    design = data[1].copy()
    pca = ConstrainedPCA(FORMULA).fit(Z, design)
    regressor = ReducedRankRegression(FORMULA, 2)
    scores = pca.transform(Z)
    fitted = regressor.fit(design, Z).predict(design)
    Z[:] = np.nan
    design["x"] = 0.0
    close(pca.transform(data[0].to_numpy()[3:4]), scores[3:4])
    close(regressor.predict(pd.DataFrame(data[1][3:4])), fitted[3:4])
