"""Every test on every design of the generator in tests/laws/designs.py.

A cell passes if it rejects 3.5% to 6.5% of its true nulls; or if it rejects more, but no more than
6.5% without a warning; or if it rejects fewer, and docs/benchmarks.md lists it as conservative.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from laws.designs import STUDIES, applicable, is_conservative, is_doubt, outcomes

LOWEST = 3.5
HIGHEST = 6.5
_MOST_ROUNDS = 5  # a cell outside its bounds gets more simulations, since one in 30 is by chance


def simulate(name, tests, seeds):
    """For each test, a line for each simulation: whether it rejected, and whether it warned."""
    draws = [outcomes(name, seed, tests) for seed in seeds]
    assert all(np.isfinite(p) for draw in draws for p, _ in draw.values()), name
    return {
        test: np.array([(d[test][0] <= 0.05, any(map(is_doubt, d[test][1]))) for d in draws])
        for test in tests
    }


def verdict(name, test, draws):
    """The cell's text, and whether it passes."""
    rejects, warns = draws.T
    rate = 100 * rejects.mean()
    if rate > HIGHEST:
        unwarned = 100 * np.mean(rejects & ~warns)
        return f"{rate:.0f} ({unwarned:.1f})", unwarned <= HIGHEST
    if rate < LOWEST:
        return f"{rate:.1f}†", is_conservative(name, test)
    return f"{rate:.1f}", True


def cells_of(count, name):
    draws = simulate(name, applicable(STUDIES[name]), range(count))
    for done in range(1, _MOST_ROUNDS):
        failing = [test for test in draws if not verdict(name, test, draws[test])[1]]
        if not failing:
            break
        more = simulate(name, failing, range(done * count, (done + 1) * count))
        draws |= {test: np.vstack([draws[test], more[test]]) for test in failing}
    return {test: verdict(name, test, draws[test]) for test in draws}


def report(names, count, pool):
    """Prints a line for each design, and says whether every cell passed."""
    passed = True
    if names:
        print(f"\n{count} simulations. In brackets, the rate without a warning. † is conservative.")
    for name, cells in zip(names, pool.map(partial(cells_of, count), names), strict=True):
        texts = (f"{test}: {text}{'' if ok else ' FAILS'}" for test, (text, ok) in cells.items())
        print(f"| {name} | {' | '.join(texts)} |", flush=True)
        passed &= all(ok for _, ok in cells.values())
    return passed
