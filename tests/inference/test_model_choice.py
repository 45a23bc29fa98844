"""Cross-validation, influence and forward selection."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import block, close, sample

from cpca import cpca


@pytest.mark.parametrize("rows", [None, "Residual"])
def test_cross_validation_finds_the_true_rank(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 6))
    hidden = x[:, :2] if rows is None else rng.normal(size=(200, 2))
    z = hidden @ rng.normal(size=(2, 14)) + 0.5 * rng.normal(size=(200, 14))
    table = cpca("Z ~ X", context={"Z": z, "X": x}).fit().cross_validate(5, rows, seed=0)
    assert table["best"].idxmax() == 2


def test_cross_validation_keeps_preprocessing_inside_the_folds():
    df = sample(rows=18)
    table = cpca("y ~ x + z", df, scale=True).fit().cross_validate(folds=18)
    press = 0
    for row in df.index:
        train = df.drop(row)
        predicted = cpca("y ~ x + z", train).fit().predict(df.loc[[row]])
        press += np.sum(
            ((block(df.loc[[row]]) - predicted.to_numpy()) / block(train).std(axis=0, ddof=1)) ** 2
        )
    close(table.loc[2, "press"], press)


def test_influence_agrees_with_statsmodels_and_with_deletion(df):
    ours, theirs = (
        cpca("y1 ~ g + x", df).fit().influence(),
        smf.ols("y1 ~ g + x", df).fit().get_influence(),
    )
    close(ours["leverage"], theirs.hat_matrix_diag)
    close(ours["cooks_d"], theirs.cooks_distance[0])
    whole, less = (cpca("y ~ Condition(z) + g", d, row_metric="w").fit() for d in (df, df.drop(4)))
    close(whole.influence().loc[4, "model_ss_change"], less.part().ss - whole.part().ss)


def test_forward_selection_keeps_the_real_terms(df):
    res = cpca("y ~ z + h + x + g + w + x:h", df).fit()
    capped = res.forward_select(permutations=199, seed=0)
    assert capped.loc["g", "rsquared_adj"] > res.rsquared_adj
    assert capped["stop"].tolist() == ["", "", "over the cap"]
    steps = res.forward_select(permutations=199, seed=0, cap=False)
    assert set(steps.index[steps["selected"]]) == {"g", "x"}
    close(steps["rsquared_adj"].iloc[2], cpca("y ~ g + x", df).fit().rsquared_adj)
    noise = cpca("y ~ z + h + w", df).fit().forward_select(permutations=199, seed=0)
    assert list(noise.index) == ["All terms"] and not noise["selected"].any()
