"""How often each test rejects a true null, and how often bootstrap intervals cover the truth.

python benchmarks/calibration.py [SIMULATIONS [WORDS]]

With WORDS, only the cases whose name matches that pattern are run. The generated designs all match
"generated".
"""

import os
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cases run side by side instead

import calibration_coefficients as coefficients
import calibration_components as components
import calibration_contrasts as contrasts
import calibration_dependent as dependent
import calibration_estimates as estimates
import calibration_follow_ups as follow_ups
import calibration_generated as generated
import calibration_independent as independent
import calibration_mixed as mixed
import calibration_ridge_and_gaps as ridge_and_gaps
import numpy as np

import cpca as cp

INTERVALS = {
    f"`{formula}`, {align}": partial(independent.coverage, formula=formula, align=align)
    for formula in ("Z ~ X", "Z ~ 1")
    for align in ("procrustes", "sign")
} | dependent.INTERVALS
INTERVALS |= components.INTERVALS | coefficients.INTERVALS | mixed.INTERVALS
INTERVALS |= estimates.INTERVALS | ridge_and_gaps.INTERVALS | contrasts.INTERVALS
WITH_POWER = (
    dependent.TESTS | components.TESTS | coefficients.TESTS | dependent.SLOPES | mixed.TESTS
)
WITH_POWER |= estimates.TESTS | ridge_and_gaps.TESTS | follow_ups.TESTS | contrasts.TESTS


def share(simulate, count, seed):
    warnings.simplefilter("ignore", cp.CPCAWarning)
    rng = np.random.default_rng(seed)
    values = np.array([simulate(rng) for _ in range(count)], float)
    assert np.isfinite(values).all()
    return values


def rejected(test, count, seed):
    return f"{100 * np.mean(share(test, count, seed) <= 0.05):.1f}%"


def level(count, name):
    seed = list(independent.TESTS).index(name)
    return f"| {name} | {rejected(independent.TESTS[name], count, seed)} |"


def level_and_power(count, name):
    test, effect = WITH_POWER[name]
    seed = list(WITH_POWER).index(name)
    null = rejected(lambda rng: test(rng, 0.0), count, seed)
    return f"| {name} | {null} | {rejected(lambda rng: test(rng, effect), count // 10, seed)} |"


def covered(count, name):
    return f"| {name} | {100 * share(INTERVALS[name], count // 10, 0).mean():.1f}% |"


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    words = sys.argv[2] if len(sys.argv) > 2 else ""
    error = 100 * np.sqrt(0.05 * 0.95 / count)
    print(f"{count} simulations, a tenth for power and coverage. A level's SE is {error:.1f}.")
    tables = [
        ("| True null | Rejected at 5% |\n|---|--:|", level, independent.TESTS),
        ("| Case | Rejected at 5% | Power |\n|---|--:|--:|", level_and_power, WITH_POWER),
        ("| Loadings | Covered |\n|---|--:|", covered, INTERVALS),
    ]
    with ProcessPoolExecutor() as pool:
        for header, run, cases in tables:
            print(f"\n{header}")
            for line in pool.map(
                partial(run, count), [name for name in cases if re.search(words, name)]
            ):
                print(line, flush=True)
        names = [name for name in generated.STUDIES if re.search(words, f"generated {name}")]
        if not generated.report(names, count // 2, pool):
            raise SystemExit("Some generated cells are outside their bounds.")


if __name__ == "__main__":
    main()
