"""Means under Error() with many units, whose cells hold unequal numbers of trials."""

import numpy as np
import pandas as pd
import pytest

from cpca import cpca
from cpca.engine import absorbed_side

pytestmark = pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")


def trials(lacks_cells):
    rng = np.random.default_rng(0)
    places = np.indices((40, 2, 3, 3)).reshape(4, -1).T
    data = pd.DataFrame(places, columns=["subject", "a", "b", "trial"])
    data = data[(rng.random(len(data)) > 0.35) | ((data.trial == 0) & (not lacks_cells))]
    return data.assign(
        a=np.array(["u", "v"])[data.a],
        b=np.array(["p", "q", "r"])[data.b],
        group=np.where(data.subject % 2, "c", "t"),
        w=rng.uniform(0.5, 2, len(data)),
        y=rng.normal(size=len(data)) + rng.normal(size=40)[data.subject],
    )


def test_a_mean_is_that_of_the_subjects_own_means():
    data = trials(lacks_cells=False)
    res = cpca("y ~ a * b + Error(subject/(a*b))", data).fit()
    expected = data.groupby(["a", "b", "subject"]).y.mean().groupby(["a", "b"]).mean()
    np.testing.assert_allclose(res.means("a", "b").iloc[:, 0], expected, rtol=1e-8)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("lacks_cells", [False, True])
@pytest.mark.parametrize("design", ["a * b", "group * a * b", "group + a"])
def test_absorbed_units_give_the_contrasts_of_a_column_for_each(
    design, lacks_cells, weights, monkeypatch
):
    def tables(data):
        res = cpca(f"y ~ {design} + Error(subject/(a*b))", data, weights=weights).fit()
        return res.means("a"), res.contrasts("a")

    data = trials(lacks_cells)
    absorbed = tables(data[::-1])
    monkeypatch.setattr(absorbed_side, "FEWEST_LEVELS", np.inf)
    for ours, plain in zip(absorbed, tables(data), strict=True):
        pd.testing.assert_frame_equal(ours, plain, rtol=1e-8, atol=1e-10)
