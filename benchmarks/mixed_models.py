"""Mixed models of many responses, beside a loop over lme4's lmer. Both give standard errors."""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import PEERS, measure

from cpca import cpca

INTERCEPTS = "group * time + (1 | subject)"
SLOPES = "group * time + (1 + time | subject)"
CROSSED = "condition + (1 | subject) + (1 | item)"
LOOPED = 200  # responses. The loop's time for more is in proportion.


def visits(subjects, width):
    """Four visits, of which 15% are missing."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame(np.indices((subjects, 4)).reshape(2, -1).T, columns=["subject", "time"])
    d = d[rng.random(len(d)) > 0.15].reset_index(drop=True)
    d["group"] = np.where(d.subject % 2, "treated", "control")
    y = rng.normal(size=(len(d), width))
    y += rng.normal(size=(subjects, width))[d.subject]
    y += 0.4 * rng.normal(size=(subjects, width))[d.subject] * d[["time"]].to_numpy()
    return d, y


def answers(subjects, items, width):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(np.indices((subjects, items)).reshape(2, -1).T, columns=["subject", "item"])
    d["condition"] = np.where((d.subject + d["item"]) % 2, "a", "b")
    y = rng.normal(size=(len(d), width))
    y += rng.normal(size=(subjects, width))[d.subject]
    y += 0.5 * rng.normal(size=(items, width))[d["item"]]
    return d, y


def ours(right, d, y, repeats=PEERS):
    def run():
        res = cpca(f"y ~ {right}", d, context={"y": y}).fit()
        assert res.bse.notna().to_numpy().all()
        return -2 * res.llf.to_numpy()[:LOOPED]

    return measure("cpca", run, repeats)


def beside_lmer(right, simulate):
    d, y = simulate()
    result = ours(right, d, y)
    yield result
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        d.join(pd.DataFrame(y[:, :LOOPED]).add_prefix("y")).to_csv(path, index=False)
        script = Path(__file__).with_name("lmer.R")
        loop = json.loads(subprocess.check_output(["Rscript", script, path, right]))
    assert (result["answer"] < np.array(loop["answer"]) + 1e-6).all()
    loop["seconds"] *= y.shape[1] / LOOPED
    yield loop


def alone(subjects, width):
    yield ours(SLOPES, *visits(subjects, width), repeats=1)


STUDY = partial(visits, 200, 5000)
CASES = {
    "mixed-intercepts": (
        "Intercepts, 200 subjects × 5,000 responses",
        partial(beside_lmer, INTERCEPTS, STUDY),
    ),
    "mixed-slopes": ("Intercepts and slopes", partial(beside_lmer, SLOPES, STUDY)),
    "mixed-crossed": (
        "Crossed, 60 subjects × 40 items × 200 responses",
        partial(beside_lmer, CROSSED, partial(answers, 60, 40, 200)),
    ),
    "mixed-subjects": ("Slopes, 2,000 subjects × 5,000 responses", partial(alone, 2000, 5000)),
    "mixed-responses": ("Slopes, 200 subjects × 100,000 responses", partial(alone, 200, 100_000)),
}
