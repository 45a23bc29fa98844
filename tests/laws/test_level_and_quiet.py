"""The laws of level and of quiet, on a few draws of each generated design.

So few draws find only a test that is far off. `make calibrate` holds each cell to its bounds.
"""

import warnings

import numpy as np
import pytest
from laws.designs import STUDIES, is_doubt, outcomes
from scipy import stats

from cpca import cpca, datasets


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_level(name, round_of_seeds):
    draws = [outcomes(name, 12 * round_of_seeds + seed) for seed in range(12)]
    for test in draws[0]:
        assert all(0 < draw[test][0] <= 1 for draw in draws), test
        unwarned = [p for p, said in (draw[test] for draw in draws) if not any(map(is_doubt, said))]
        assert np.sum(np.array(unwarned) <= 0.05) <= stats.binom.isf(1e-4, 12, 0.05), test


@pytest.mark.parametrize("name", [name for name, study in STUDIES.items() if study.is_textbook])
def test_quiet(name, round_of_seeds):
    """A warning that rests on the data is wrong once in a few hundred, but not in both draws."""
    study = STUDIES[name]
    said = []
    for seed in (2 * round_of_seeds, 2 * round_of_seeds + 1):
        results = outcomes(name, seed, effect=2.0)
        said.append([message for _, messages in results.values() for message in messages])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = study.fit(study.draw(np.random.default_rng(seed), 2.0))
            said[-1] += [
                line for line in str(res.summary()).split("*") if is_doubt(" ".join(line.split()))
            ]
            res.components(1)
        said[-1] += [str(one.message) for one in caught]
        if not said[-1]:
            return
    raise AssertionError(said)


@pytest.mark.parametrize("right", ["sex * C(age)", "sex * age"])
def test_the_growth_data_are_quiet(right):
    res = cpca(f"distance ~ {right} + Error(subject)", datasets.load("growth_long")).fit()
    tables = res.anova(), res.effect_table(), res.permutation_test(seed=1), res.contrasts("sex")
    assert all(len(table) for table in tables)
    assert "too small" not in str(res.summary())
