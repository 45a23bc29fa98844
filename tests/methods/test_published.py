"""Figures printed in the papers, to the printed precision."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import close

from cpca import CPCAError, ca, cpca, datasets, gmanova, latent


def signed_like(found, printed):
    found, printed = np.asarray(found), np.array(printed)
    return found * np.sign(np.sum(found * printed, axis=0)), printed


@pytest.mark.parametrize("long", [False, True])
def test_growth_sums_of_squares(long, growth):
    model = cpca("distance ~ sex | trend(1)", growth)
    if long:
        data = datasets.load("growth_long").sample(frac=1, random_state=0)
        model = cpca("distance ~ sex | poly(age, 1)", data, subject="subject")
    printed = [62328.058, 235.356, 1.836, 140.465, 12.114, 1.878, 377.915, 59.167, 88.961, 680.5]
    assert_allclose(model.fit().anova()["sum_sq"], printed, atol=5e-4, rtol=0)


def test_growth_lines():
    data = datasets.load("growth_long")
    params = gmanova("distance ~ 0 + sex | age", data, subject="subject").fit().params
    assert_allclose(params, [[17.4254, 0.4764], [15.8423, 0.8268]], atol=5e-5, rtol=0)


def test_successive_categories_table_1():
    ratings = datasets.load("nishisato_sheu")  # noqa: F841
    res = cpca("thresholds(ratings) ~ 0 | successive()", center=False).fit()
    two = res.components(2)
    assert round(100 * res.part().proportion, 1) == 88.9
    assert list((100 * two.proportion_of_part).round()) == [54, 27]
    assert list(two.h_weights.index) == ["t1", "t2", "m1", "m2", "m3"]
    weights = [[0.230, -0.329], [-0.273, 0.287], [-0.367, -0.359], [-0.004, 0.163], [0.414, 0.238]]
    assert_allclose(*signed_like(two.h_weights, weights), atol=5e-4, rtol=0)
    vectors = (two.u * two.singular_values).loc[["s1", "s2", "s3", "s5", "s8"]]
    printed = [
        [-2.067, -0.577],
        [-1.511, 1.850],
        [-1.878, 0.716],
        [-1.598, -1.560],
        [-1.160, 0.308],
    ]
    assert_allclose(*signed_like(vectors, printed), atol=5e-4, rtol=0)


def test_shoplifting_table_11():
    data = datasets.load("shoplifting")
    plain, res = ca(". - sex - age ~ 1", data).fit(), ca(". ~ sex + age", data).fit()
    parts = [plain.part(), res.part(), res.part("Residual")]
    found = [[part.ss, *part.components(2).eigenvalues] for part in parts]
    printed = [[0.603, 0.350, 0.119], [0.546, 0.349, 0.115], [0.057, 0.038, 0.010]]
    assert_allclose(found, printed, atol=5e-4, rtol=0)
    close(plain.chi2, 33101 * plain.total_ss)


def wegelin(matrix, p):
    names = [f"x{k}" for k in range(p)] + [f"y{k}" for k in range(len(matrix) - p)]
    return latent("y ~ x", cov=pd.DataFrame(matrix, names, names)).fit()


MATRIX_4_22 = np.array(
    [[7, 0, 0, 1, 0.5], [0, 7, 0, 2, 1], [0, 0, 7, 3, 1.5], [1, 2, 3, 9, 0], [0.5, 1, 1.5, 0, 5]]
)


def test_wegelin_feasible_sets():
    res = wegelin(MATRIX_4_22, 3)
    close([res.alpha_min, res.alpha_max, res.rho_min], np.sqrt([203 / 90, 7, 290 / 900]))
    res = wegelin([[2, 1, 1, 1], [1, 1, 1, 1], [1, 1, 2, 1], [1, 1, 1, 1]], 2)
    close([res.alpha_min, res.alpha_max], np.sqrt([2, 2]))
    res = wegelin([[2, 1, 1, 1], [1, 2, 1, 1], [1, 1, 1, 1], [1, 1, 1, 1]], 2)
    close([res.alpha_min, res.alpha_max], np.sqrt([2, 3]))
    with pytest.raises(CPCAError, match="not a covariance matrix.*-1.62"):
        wegelin([[2, 1, 2, 2], [1, 1, 2, 2], [2, 2, 2, 1], [2, 2, 1, 1]], 2)


def test_wegelin_section_5_3():
    order = [3, 4, 0, 1, 2]
    single = wegelin(MATRIX_4_22[np.ix_(order, order)], 2).single()
    assert_allclose(single.x_loadings["LV1"], [1.87705, 0.93853], atol=5e-6, rtol=0)
    assert_allclose(single.y_loadings["LV1"], [0.53275, 1.0655, 1.59825], atol=5e-6, rtol=0)
    assert_allclose(single.x_error, [[5.47668, -1.76166], [-1.76166, 4.11917]], atol=5e-6, rtol=0)
